"""The known states that are sent into a detector."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin.base._checks import (
    complex_array,
    distinct_labels,
    frozen,
    instance_of,
    listed,
    require_room,
)
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, IntArray, RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import TOLERANCE, density_matrices, tensor
from qmt_plugin.operators._outcomes import bit_count
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, dense, product_labels
from qmt_plugin.probes._duals import least_squares_duals
from qmt_plugin.probes._scores import MseEstimate, ScoreSlopes, Spectrum
from qmt_plugin.probes._separable import (
    are_separable,
    bloch_vectors,
    product_states,
    read_populations,
)

_KEEP_PRODUCT = "Give every probe of the product some shots, so that it can stay a product."


class ProbeSet:
    """An immutable list of probe states.

    Args:
        states: Kets of shape ``(count, dim)`` or density matrices ``(count, dim, dim)``.
        labels: One name per state. The default is their numbers.

    Example:
        >>> probes = qmt.ProbeSet([[1, 0], [0.6, 0.8]], labels=["zero", "tilted"])
        >>> probes.probabilities(qmt.povms.computational(1)).round(3)
        array([[1.  , 0.  ],
               [0.36, 0.64]])
    """

    def __init__(self, states: ArrayLike, labels: Iterable[object] | None = None) -> None:
        array = complex_array(states, "states")
        self._frame = Frame([frozen(density_matrices(array, "states"))])
        self._given_kets = array if array.ndim == 2 else None
        self._factors: tuple[ProbeSet, ...] = ()
        names = range(len(self)) if labels is None else labels
        self._labels: tuple[str, ...] | None = distinct_labels(names, "labels", len(self))

    @classmethod
    def product(cls, factors: Iterable["ProbeSet"]) -> Self:
        """Return every combination of one state from each factor, without multiplying them out.

        Args:
            factors: One set per subsystem. The first is qubit 0: it varies fastest, and is the
                last Kronecker factor and the rightmost part of a label.
        """
        probes = cls.__new__(cls)
        probes._factors = tuple(
            part
            for factor in listed(factors, "factors")
            for part in instance_of(factor, "A factor", ProbeSet).factors
        )
        if not probes._factors:
            raise InputError("factors is empty; give at least one ProbeSet.")
        probes._frame = Frame([factor.states for factor in probes._factors])
        probes._given_kets = probes._labels = None
        return probes

    @property
    def factors(self) -> tuple["ProbeSet", ...]:
        """The sets of which this is the product, qubit 0 first, or else this set alone."""
        return self._factors or (self,)

    @property
    def dim(self) -> int:
        """The dimension of the states."""
        return self._frame.dim

    @property
    def num_qubits(self) -> int | None:
        """The number of qubits, or ``None`` if the dimension is not a power of two."""
        return bit_count(self.dim)

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each state."""
        if self._labels is None:
            self._require_room(4)
            self._labels = product_labels([factor.labels for factor in self._factors])
        return self._labels

    @property
    def states(self) -> ComplexArray:
        """The density matrices, of shape ``(count, dim, dim)``. Products are built on demand."""
        self._require_room(self.dim**2)
        return frozen(tensor(self._frame.factors))

    @property
    def kets(self) -> ComplexArray:
        """The state vectors, of shape ``(count, dim)``. Mixed probes have none, and raise."""
        if self._factors:
            self._require_room(self.dim)
            return tensor([factor.kets for factor in self._factors])
        if self._given_kets is not None:
            return self._given_kets / np.linalg.norm(self._given_kets, axis=1, keepdims=True)
        weights, vectors = np.linalg.eigh(self.states)
        if weights[:, -1].min() < 1 - TOLERANCE:
            raise InputError(
                f"Probe {self.labels[weights[:, -1].argmin()]!r} is a mixed state, so it has no "
                "ket and no circuit prepares it. Use pure probes here."
            )
        return np.ascontiguousarray(vectors[:, :, -1])

    @property
    def mse_factor(self) -> float:
        r"""$M \operatorname{tr}[(X^T X)^{-1}]$, which scales the mean squared error.

        $X$ has the coordinates of one of the $M$ probes in each row. The least possible value is
        $d^4 + d^3 - d^2$, and $20^n$ for products on $n$ qubits. Incomplete probes give infinity.
        """
        return self._spectrum.mse_factor

    @property
    def condition_number(self) -> float:
        r"""The ratio of the extreme singular values of $X$. Infinite if incomplete.

        The least possible value is $\sqrt{d + 1}$, and $3^{n/2}$ for products on $n$ qubits.
        """
        return self._spectrum.condition_number

    def mse_bound(
        self, num_outcomes: int, total_shots: int, *, estimate: MseEstimate = "raw"
    ) -> float:
        r"""Bound the mean of $\sum_j \lVert \hat E_j - E_j \rVert_F^2$, given exact probes.

        It holds for any detector. These are Eqs. 8 and 9 of Xiao et al. with $1 - 1/L$ for their
        $(L - 1)/4$, which is too small for $L$ = 2 and 3 outcomes, and needlessly large above 4.

        Args:
            num_outcomes: The detector's number of outcomes.
            total_shots: The shots of all probes together, shared equally.
            estimate: ``"raw"`` for unconstrained least squares, where a detector that answers at
                random attains the bound. ``"two-stage"`` holds to leading order in 1 / shots.
        """
        return self._spectrum.mse_bound(num_outcomes, total_shots, estimate)

    def sensitivity(self, error: float) -> ScoreSlopes:
        """Bound how far preparation errors can move the two scores (Theorem 3 of Xiao et al.).

        This is not the bias of a fit that takes wrong probes for right ones.

        Args:
            error: The largest Frobenius distance between a probe and the state really prepared.

        Returns:
            The named pair ``(mse_factor, condition_number)`` of largest changes. Both are infinite
            once ``error`` reaches half the least eigenvalue of ``XᵀX / M``, as the theorem ends.
        """
        return self._spectrum.sensitivity(error)

    def thermal(self, populations: ArrayLike) -> "ProbeSet":
        """Return the states that these probes' gates prepare if qubits do not all start in ``|0>``.

        Args:
            populations: The probability of starting in ``|1>``: one number for all qubits, or one
                per qubit with qubit 0 first.

        Raises:
            InputError: If a probe is mixed already, or entangled. What becomes of an entangled
                probe depends on its circuit.
        """
        if self.num_qubits is None:
            raise InputError(
                f"The probes have dimension {self.dim}, and thermal needs qubits. Give the mixed "
                "states themselves to ProbeSet."
            )
        remaining = read_populations(populations, self.num_qubits)
        factors = []
        for factor in self.factors:
            bloch = bloch_vectors(factor.kets)
            if not (separable := are_separable(bloch)).all():
                raise InputError(
                    f"Probe {factor.labels[separable.argmin()]!r} is entangled, so its thermal "
                    "state depends on the circuit that prepares it. Apply your circuits to the "
                    "thermal start, and give those density matrices to ProbeSet."
                )
            heat, remaining = np.split(remaining, [bloch.shape[1]])
            # Any gate that takes |0> to a state takes |1> to the opposite Bloch vector.
            factors.append(ProbeSet(product_states(bloch * (1 - 2 * heat[:, None])), factor.labels))
        return ProbeSet.product(factors) if self._factors else factors[0]

    def probabilities(self, povm: POVM | ProductPOVM) -> RealArray:
        """Return the probability of each outcome for each probe, of shape ``(count, outcomes)``."""
        effects = dense(povm).effects
        if povm.dim != self.dim:
            raise InputError(f"The POVM has dimension {povm.dim}, but the probes have {self.dim}.")
        self._require_room(math.ceil(len(effects) / 2))
        born = self._frame.overlaps(effects)
        # Rounding must not stop a row from being sampled as it is.
        np.maximum(born, 0, out=born)
        born /= born.sum(axis=1, keepdims=True)
        return born

    def subset(self, indices: ArrayLike) -> "ProbeSet":
        """Return the probes that a list of different positions, or a Boolean mask, picks."""
        if isinstance(indices, range):
            indices = listed(indices, "indices", len(self))
        try:
            rows = np.arange(len(self))[np.asarray(indices)].reshape(-1)
        except (IndexError, ValueError) as error:
            raise InputError(f"indices do not pick from {len(self)} probes: {error}") from error
        require_room((len(rows), self.dim, self.dim), f"{len(rows)} separate probes", _KEEP_PRODUCT)
        return ProbeSet(self._pick(rows), [self.labels[row] for row in rows])

    def _require_complete(self) -> None:
        """Raise an ``InputError`` unless these probes determine every POVM."""
        _ = self._duals

    @cached_property
    def _duals(self) -> Frame:
        """The least-squares dual of each probe. A product's duals are products too."""
        return Frame([least_squares_duals(states) for states in self._frame.factors])

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum.of_product(self._frame.factors)

    def _pick(self, rows: IntArray) -> ComplexArray:
        """Multiply out only the states at ``rows``, as kets where those were given."""
        pure = all(factor._given_kets is not None for factor in self.factors)
        picked: NDArray[Any] = np.ones((len(rows), 1, 1))
        for factor in self.factors:
            rows, digits = np.divmod(rows, len(factor))
            members = (factor.kets[..., None] if pure else factor.states)[digits]
            picked = np.einsum("mab,mcd->macbd", members, picked).reshape(
                len(digits), members.shape[1] * picked.shape[1], members.shape[2] * picked.shape[2]
            )
        return picked[..., 0] if pure else picked

    def _require_room(self, entries_per_probe: int) -> None:
        what = f"An array over {self.__len__()} probes of dimension {self.dim}"
        require_room((self.__len__(), entries_per_probe), what, "Use fewer qubits.")

    def __len__(self) -> int:
        return self._frame.size

    def __repr__(self) -> str:
        return f"<ProbeSet: {self.__len__()} states, dimension {self.dim}>"


def require_room_for(count: int, dim: int) -> None:
    """Refuse a family whose density matrices would not fit in memory."""
    what = f"{count} probes of dimension {dim}"
    require_room((count, dim, dim), what, "Use a smaller dimension, or ProbeSet.product.")
