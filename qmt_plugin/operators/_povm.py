"""A measurement as a set of effects."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import distinct_labels, frozen
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import (
    TOLERANCE,
    density_matrix,
    hermitian_stack,
    require_positive,
)
from qmt_plugin.operators._outcomes import bit_count, default_labels

_REMEDY = "qmt.project(effects) gives the nearest POVM."


class POVM:
    """Positive matrices that sum to the identity, validated and immutable.

    Args:
        effects: An array of shape ``(outcomes, dim, dim)``.
        labels: One name per outcome. The default is bit strings if the number of outcomes is a
            power of two, and numbers otherwise.

    Example:
        >>> povm = qmt.POVM([[[0.98, 0], [0, 0.05]], [[0.02, 0], [0, 0.95]]])
        >>> povm.probabilities([0, 1])
        array([0.05, 0.95])
    """

    __slots__ = ("_effects", "_labels")

    def __init__(self, effects: ArrayLike, labels: Iterable[object] | None = None) -> None:
        matrices = hermitian_stack(effects, "effects")
        require_positive(matrices, "effects", _REMEDY)
        gap = np.abs(matrices.sum(axis=0) - np.eye(matrices.shape[1])).max()
        if gap > TOLERANCE:
            raise InputError(
                f"The effects do not sum to the identity: an entry is off by {gap:.3g}. {_REMEDY}"
            )
        self._store(matrices, labels)

    @classmethod
    def _trusted(cls, effects: ComplexArray, labels: Iterable[object] | None = None) -> Self:
        """Adopt effects that are valid by construction: checking them costs as much as a fit."""
        povm = cls.__new__(cls)
        povm._store(effects, labels)
        return povm

    def _store(self, effects: ComplexArray, labels: Iterable[object] | None) -> None:
        size = len(effects)
        self._effects = frozen(np.ascontiguousarray(effects, dtype=np.complex128))
        self._labels = (
            default_labels(size) if labels is None else distinct_labels(labels, "labels", size)
        )

    @property
    def effects(self) -> ComplexArray:
        """The read-only effects, of shape ``(outcomes, dim, dim)``."""
        return self._effects

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each outcome."""
        return self._labels

    @property
    def dim(self) -> int:
        """The dimension of the measured system."""
        return self._effects.shape[1]

    @property
    def num_outcomes(self) -> int:
        """The number of effects."""
        return len(self._effects)

    @property
    def num_qubits(self) -> int | None:
        """The number of qubits, or ``None`` if the dimension is not a power of two."""
        return bit_count(self.dim)

    def probabilities(self, state: ArrayLike) -> RealArray:
        """Return the probability of each outcome for one ket or density matrix."""
        born = Frame([self._effects]).overlaps(density_matrix(state, self.dim)[None])
        return np.maximum(born[:, 0], 0)

    def assignment_matrix(self) -> RealArray:
        """Return ``A[outcome, prepared]`` for the computational basis states."""
        return np.einsum("jkk->jk", self._effects).real.copy()

    def _ordered_as(self, labels: tuple[str, ...]) -> "POVM":
        """Return this POVM in the order of ``labels``, if those name the same outcomes."""
        if labels == self._labels or set(labels) != set(self._labels):
            return self
        return POVM._trusted(self._effects[[*map(self._labels.index, labels)]], labels)

    def __len__(self) -> int:
        return self.num_outcomes

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, POVM):
            return NotImplemented
        return self._labels == other._labels and np.array_equal(self._effects, other._effects)

    def __hash__(self) -> int:
        return hash((self._labels, self.dim))

    def __reduce__(self) -> tuple[Any, ...]:
        # NumPy drops the read-only flag when it copies or pickles.
        return self._trusted, (self._effects, self._labels)

    def __repr__(self) -> str:
        return f"<POVM: {self.num_outcomes} outcomes, dimension {self.dim}>"
