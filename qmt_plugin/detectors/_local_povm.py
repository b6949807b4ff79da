"""Blocks of qubits that are measured together, and their duals, in Pauli coordinates.

An outcome ``k`` names a basis and its result. With ``E_k = Σ_P e[k, P] P``, a dual is a table of
weights ``w[P, k]`` with ``w @ e = 1``: the mean of ``w[P]`` over the outcomes is then ``<P>``.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, IntArray, RealArray
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.operators._pauli import pauli_coefficients
from qmt_plugin.uncertainty._sources import ErrorSource, Role, Shifts

_RANK_TOLERANCE = 1e-7
# The most joint outcomes for which duals are fitted: those of Pauli shadows on four qubits.
MAX_JOINT_OUTCOMES = 6**4
# A frame operator with such a ratio of eigenvalues is solved to 11 digits, faster than by an SVD.
_WELL_POSED = 1e-5


def weighted_duals(effects: RealArray, weights: RealArray) -> RealArray:
    """Return ``w[P, k]`` for the frame operator ``Σ_k weights[k] |E_k)(E_k|``.

    The weights are positive. If the effects are incomplete, the rows of the Paulis that they do not
    span are a least-squares compromise, and not unbiased.
    """
    frame = effects.T * weights @ effects
    least, *_, most = np.linalg.eigvalsh(frame)
    if least > _WELL_POSED * most:
        return np.linalg.solve(frame, effects.T * weights).astype(float, copy=False)
    roots = np.sqrt(weights)
    return np.linalg.pinv(roots[:, None] * effects, rcond=_RANK_TOLERANCE) * roots


def inverse_weights(probabilities: RealArray) -> RealArray:
    """Return ``1 / p``, or 0 for an outcome that cannot occur."""
    possible = probabilities > 1e-14 * probabilities.max()
    return np.divide(1, probabilities, out=np.zeros_like(probabilities), where=possible)


@dataclass(frozen=True, eq=False)
class LocalPOVM:
    """One randomised measurement.

    Attributes:
        qubits: The qubits that it acts on, its own qubit 0 first.
        probabilities: The probability of each basis.
        conditional: ``e`` given the basis, of shape ``(bases, outcomes, paulis)``. A calibration's
            estimate stays as it is, even if not positive, because projecting it would bias it.
        ideal: The same for the measurement that was meant.
        modes: For each source of its errors, how that source's modes move ``conditional``, of shape
            ``(modes, bases, outcomes, paulis)``.
    """

    qubits: tuple[int, ...]
    probabilities: RealArray
    conditional: RealArray
    ideal: RealArray
    modes: Mapping[ErrorSource, RealArray] = field(default_factory=dict)

    @classmethod
    def of(cls, qubits: Sequence[int], probabilities: RealArray, effects: ComplexArray) -> Self:
        """Return the POVM whose effects, of shape ``(bases, outcomes, dim, dim)``, are as meant."""
        conditional = pauli_coefficients(effects)
        return cls(tuple(qubits), probabilities, conditional, conditional)

    def measured_as(self, effects: ComplexArray) -> Self:
        """Return this POVM with the effects that it really has."""
        return replace(self, conditional=pauli_coefficients(effects))

    def checked(self, drifts: Sequence[Drift | None]) -> Self:
        """Return it with the modes of each qubit's drift, if it was checked and gives one bit."""
        modes, outcomes = dict(self.modes), self.conditional.shape[1]
        for place, drift in enumerate(drifts):
            if drift is not None and outcomes == 2 ** len(self.qubits):
                flips = drift.flips(place, len(self.qubits))
                modes[drift.source] = np.einsum("eok,bkp->ebop", flips, self.conditional)
        return replace(self, modes=modes)

    @cached_property
    def all_modes(self) -> tuple[RealArray, IntArray]:
        """The modes of all its sources in turn, and their roles."""
        roles = (np.broadcast_to(source.roles, len(modes)) for source, modes in self.modes.items())
        modes = np.concatenate([np.zeros((0, *self.conditional.shape)), *self.modes.values()])
        return modes, np.concatenate([np.zeros(0, dtype=np.int64), *roles])

    @property
    def noise(self) -> RealArray:
        """The modes that more shots of the calibration would shrink."""
        modes, roles = self.all_modes
        return modes[roles < Role.FIXED]

    def by_source(self, shifts: RealArray) -> Shifts:
        """Divide shifts ``(..., modes)`` by ``all_modes`` among their sources."""
        edges = np.cumsum([len(modes) for modes in self.modes.values()])
        return dict(zip(self.modes, np.split(shifts, edges[:-1], axis=-1), strict=False))

    @cached_property
    def mixings(self) -> RealArray:
        """How much of each Pauli each mode adds to the estimate of each, as ``(modes, P, P)``."""
        return -self.canonical @ self.joint(self.all_modes[0])

    def require_reachable(self, paulis: NDArray[np.intp]) -> None:
        """Refuse Pauli strings that no combination of its effects gives."""
        if len(missing := paulis[~self.reachable[paulis]]):
            places = reversed(range(len(self.qubits)))
            label = "".join("IXYZ"[missing[0] >> 2 * k & 3] for k in places)
            fewest = "three" if len(self.qubits) == 1 else 2 ** len(self.qubits) + 1
            cause = (
                "Its calibration shows no clear signal there: the qubit may be dead, the "
                f"calibration too short, or the bases fewer than {fewest}"
                if self.modes
                else "No combination of its effects gives that operator"
            )
            raise InputError(
                f"The measurement of qubits {list(self.qubits)} cannot reach {label}. "
                f"{cause}. Use an informationally complete measurement, or leave out those terms."
            )

    @property
    def size(self) -> int:
        """The number of outcomes over all bases."""
        return self.conditional.shape[0] * self.conditional.shape[1]

    def joint(self, conditional: RealArray) -> RealArray:
        """Weight coordinates by the probability of their basis, and list them by outcome."""
        weighted = self.probabilities[:, None, None] * conditional
        return weighted.reshape(*conditional.shape[:-3], self.size, conditional.shape[-1])

    @cached_property
    def effects(self) -> RealArray:
        """``e[k, P]``."""
        return self.joint(self.conditional)

    @cached_property
    def canonical(self) -> RealArray:
        """The canonical dual."""
        return weighted_duals(self.effects, np.ones(self.size))

    @cached_property
    def span(self) -> RealArray:
        """An orthonormal basis of the distributions that states can give."""
        left, singular, _ = np.linalg.svd(self.effects, full_matrices=False)
        return left[:, singular > _RANK_TOLERANCE * singular[0]]

    @cached_property
    def reachable(self) -> NDArray[np.bool_]:
        """Whether each Pauli is a combination of the effects."""
        bias = self.canonical @ self.effects - np.eye(self.effects.shape[1])
        if not self.modes:
            return np.abs(bias).max(axis=1) < 1e-6
        # A calibration must show the detector to see it, well above its noise.
        noise = np.sqrt(np.sum((self.canonical @ self.joint(self.noise)) ** 2, axis=0))
        return (np.abs(bias).max(axis=1) < 1e-6) & (noise.max(axis=1) < 1 / 3)

    @cached_property
    def responses(self) -> RealArray:
        """How much of ``<P>`` the canonical weights return in each basis: 1 on average."""
        bases, outcomes, paulis = self.conditional.shape
        weights = self.canonical.reshape(paulis, bases, outcomes)
        return np.einsum("pbo,bop->pb", weights, self.conditional)


@dataclass(frozen=True, eq=False)
class JointPOVM:
    """Local POVMs taken as one measurement. The first one's outcome and Pauli vary fastest.

    Attributes:
        members: The positions of the local POVMs in their shadow.
        local_povms: Those POVMs.
    """

    members: tuple[int, ...]
    local_povms: tuple[LocalPOVM, ...]

    @classmethod
    def over(cls, local_povms: Sequence[LocalPOVM], members: Sequence[int]) -> Self:
        """Return the joint POVM of some of a shadow's local ones."""
        return cls(tuple(members), tuple(local_povms[member] for member in members))

    @classmethod
    def singles(cls, local_povms: Sequence[LocalPOVM]) -> list[Self]:
        """Return each of a shadow's local POVMs on its own."""
        return [cls.over(local_povms, [member]) for member in range(len(local_povms))]

    @cached_property
    def prior(self) -> RealArray:
        """The distribution of outcomes on the maximally mixed state."""
        return tensor([np.maximum(local_povm.effects[:, 0], 0) for local_povm in self.local_povms])

    @cached_property
    def size(self) -> int:
        """The number of joint outcomes."""
        return math.prod(local_povm.size for local_povm in self.local_povms)

    @cached_property
    def qubits(self) -> list[int]:
        """The qubits, fastest first."""
        return [qubit for local_povm in self.local_povms for qubit in local_povm.qubits]

    @cached_property
    def effects(self) -> RealArray:
        """``e[k, P]`` of the joint measurement."""
        return tensor([local_povm.effects for local_povm in self.local_povms])

    def outcomes(self, codes: NDArray[Any]) -> NDArray[np.intp]:
        """Return the joint outcome of each shot, from all local outcomes ``(blocks, shots)``."""
        joint = codes[self.members[-1]].astype(np.intp)
        for member, local_povm in zip(self.members[-2::-1], self.local_povms[-2::-1], strict=True):
            joint *= local_povm.size
            joint += codes[member]
        return joint

    def paulis(self, letters: NDArray[np.uint8]) -> NDArray[np.intp]:
        """Return the index of each term's Pauli string on these qubits."""
        return letters[:, self.qubits] @ 4 ** np.arange(len(self.qubits))
