"""Families of Hermitian operators that are stored and applied one tensor factor at a time."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._linalg import tensor

# Two qubits at a time halve the passes over memory; three cost more arithmetic than that saves.
_MERGED_SIZE = 36 * 4 * 4


class Frame:
    """The operators ``O_i = ... ⊗ B_b ⊗ A_a`` of factors ``[A, B, ...]``, with ``a`` fastest.

    Args:
        factors: Hermitian stacks, each of shape ``(count, dim, dim)``.
        precision: The complex type to work in.
    """

    def __init__(self, factors: Sequence[ComplexArray], precision: type = np.complex128) -> None:
        self.factors, self._complex, self._real = (
            tuple(factors),
            precision,
            np.finfo(precision).dtype,
        )
        self.size = math.prod(len(factor) for factor in factors)
        self.dim = math.prod(factor.shape[-1] for factor in factors)

    @cached_property
    def _stages(self) -> list[ComplexArray]:
        """The factors, with small neighbours merged, as matrices ``(count, dim²)``."""
        # From the last, so that a factor left alone is applied to the smallest arrays.
        merged = [self.factors[-1]]
        for factor in reversed(self.factors[:-1]):
            if merged[0].size * factor.size <= _MERGED_SIZE:
                merged[0] = tensor([factor, merged[0]])
            else:
                merged.insert(0, factor)
        return [
            np.ascontiguousarray(duals, self._complex).reshape(len(duals), -1) for duals in merged
        ]

    @cached_property
    def _stage_dims(self) -> list[int]:
        """The dimension of each stage, leftmost Kronecker factor first."""
        return [math.isqrt(stage.shape[1]) for stage in reversed(self._stages)]

    @cached_property
    def in_single_precision(self) -> "Frame":
        """The same frame, which takes and returns arrays of single precision."""
        return Frame(self.factors, np.complex64)

    def combine(self, weights: RealArray) -> ComplexArray:
        """Return ``Σ_i weights[i, j] O_i`` for each ``j``, of shape ``(columns, dim, dim)``."""
        *rest, first = self._stages
        # Each product consumes the slowest axis and appends a stage's (row, column) pair.
        # The first and largest one stays in real arithmetic.
        work: ComplexArray = (weights.reshape(len(first), -1).T @ first.view(self._real)).view(
            self._complex
        )
        for stage in reversed(rest):
            work = work.reshape(len(stage), -1).T @ stage
        work = work.reshape(-1, *np.repeat(self._stage_dims, 2))
        rows_then_columns = (0, *range(1, work.ndim, 2), *range(2, work.ndim, 2))
        return work.transpose(rows_then_columns).reshape(-1, self.dim, self.dim)

    def overlaps(self, matrices: ComplexArray) -> RealArray:
        """Return ``tr(O_i X_j)`` for Hermitian ``X``, of shape ``(size, len(matrices))``."""
        *rest, last = self._stages
        count = len(self._stages)
        pairs = (0, *(axis for row in range(1, count + 1) for axis in (row, row + count)))
        work = matrices.reshape(-1, *self._stage_dims, *self._stage_dims).transpose(pairs)
        work = np.ascontiguousarray(work, dtype=self._complex)
        for stage in rest:
            work = stage.conj() @ work.reshape(-1, stage.shape[1]).T
        flat = work.reshape(-1, last.shape[1]).view(self._real)
        return (last.view(self._real) @ flat.T).reshape(self.size, -1)

    def squared(self) -> "Frame":
        """Return the frame of the operators ``O_i²``."""
        return Frame([factor @ factor for factor in self.factors])
