"""What each setting measured of the Pauli strings on each subset of some qubits."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.detectors._measured_axes import signs_of
from qmt_plugin.estimation.drawn._records import Records

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class ThreeAxes:
    """A qubit whose bases lie along three independent axes, in either sense.

    Attributes:
        axis: That of each outcome.
        values: For each outcome, the unbiased estimate of the state's component along its axis.
        chances: That of each axis.
        metric: Gives the squared Bloch vector from those components.
    """

    axis: Bits
    values: NDArray[np.float32]
    chances: RealArray
    metric: RealArray

    @classmethod
    def of(cls, site: LocalPOVM) -> Self | None:
        """Describe a site, or return ``None`` if it is of another kind."""
        if site.conditional.shape[1:] != (2, 4) or not site.probabilities.all():
            return None
        offsets, vectors = np.split(signs_of(site.conditional), [1], axis=1)
        gains = np.linalg.norm(vectors, axis=1, keepdims=True)
        if gains.min() < _ROUNDING:
            return None
        directions, axes = vectors / gains, np.empty((3, 3))
        free = np.ones(len(directions), dtype=bool)
        for place in range(3):
            axes[place] = directions[free.argmax()]
            free &= np.abs(directions @ axes[place]) < 1 - _ROUNDING
        if free.any() or abs(np.linalg.det(axes)) < _ROUNDING:
            return None
        overlaps = directions @ axes.T
        axis = np.abs(overlaps).argmax(axis=1)
        senses = np.sign(np.take_along_axis(overlaps, axis[:, None], 1))
        values = senses * (np.array([1, -1]) - offsets) / gains
        return cls(
            np.repeat(axis, 2).astype(np.uint8),
            values.ravel().astype(np.float32),
            site.probabilities @ np.eye(3)[axis],
            np.asarray(np.linalg.inv(axes @ axes.T), dtype=float),
        )

    def powers(self, power: int) -> RealArray:
        """Return that power of the value of I and of each axis, in the outcomes that show it."""
        shown = self.axis == np.arange(3)[:, None]
        return np.vstack([np.ones(len(self.axis)), shown * self.values.astype(float) ** power])


class UnitSums:
    """The arguments of ``tally`` for any supports. With ``draws``, a unit is a draw's mean."""

    def __init__(self, axes: Sequence[ThreeAxes], records: Records, draws: IntArray | None) -> None:
        self._records, self._draws = records, draws
        firsts = records.codes[:, :, 0] if draws is None else records.codes[:, draws, 0]
        self._bases = [qubit.axis.take(codes) for qubit, codes in zip(axes, firsts, strict=True)]
        # With many shots in a unit, a transform of its histogram gives the low qubits' strings.
        self._low = low = min(len(axes), records.repeats.bit_length() - 1)
        self._factors = [
            qubit.values.take(records.shots[j]) for j, qubit in enumerate(axes[low:], low)
        ]
        self._sides = [
            qubit.values.reshape(-1, 2).T.take(codes >> 1, axis=1).astype(float)
            for qubit, codes in zip(axes[:low], records.codes[:, :, 0], strict=False)
        ]
        if low:
            bits = sum((records.codes[j] & 1).astype(np.intp) << j for j in range(low))
            self._bins = (bits * records.units + np.arange(records.units)[:, None]).ravel()

    def __call__(
        self, supports: range
    ) -> Iterator[tuple[NDArray[Any], NDArray[Any], NDArray[Any] | None]]:
        """Yield each unit's string on each support, the sum of its values, and of their squares."""
        records, low, draws = self._records, self._low, self._draws
        cells = _Products(self._bases, np.zeros(len(self._bases[0]), np.uint32), _next_digit)
        values = _Products(self._factors, np.ones(records.shots.shape[1], np.float32), np.multiply)
        for high, group in itertools.groupby(supports, lambda support: support >> low):
            sums, squares = values(high)[None], None
            if low:
                squares = self._transformed(sums[0], 2) if draws is None else None
                sums = self._transformed(sums[0], 1)
            if draws is not None:
                weighted = sums * (1.0 if records.weights is None else records.weights)
                sizes = np.diff(draws, append=records.units) * records.repeats
                sums = np.ascontiguousarray(np.add.reduceat(weighted, draws, axis=1) / sizes)
            for support in group:
                row = support % 2**low
                yield cells(support), sums[row], None if squares is None else squares[row]

    def _transformed(self, values: NDArray[Any], power: int) -> RealArray:
        """Sum a power of some values times each string of the low qubits, in each unit."""
        units = self._records.units
        table: NDArray[Any] = np.bincount(self._bins, values**power, units << self._low)
        for j, sides in enumerate(self._sides):
            up, down = table.reshape(-1, 2, 2**j, units).swapaxes(0, 1)
            up[:], down[:] = up + down, up * sides[0] ** power + down * sides[1] ** power
        return table.reshape(-1, units)


class _Products:
    """Combines the rows that a number's bits select, and reuses what the last number shares."""

    def __init__(self, rows: Sequence[NDArray[Any]], empty: NDArray[Any], combine: Any) -> None:
        self._rows, self._combine = rows, combine
        self._stack, self._path = [empty], list[int]()

    def __call__(self, number: int) -> NDArray[Any]:
        path = set_bits(number)
        for depth, member in enumerate(path):
            if len(self._stack) == depth + 1:
                self._stack.append(np.empty_like(self._stack[0]))
            if path[: depth + 1] != self._path[: depth + 1]:
                self._combine(self._stack[depth], self._rows[member], self._stack[depth + 1])
        self._path = path
        return self._stack[len(path)]


def _next_digit(cells: NDArray[Any], bases: Bits, out: NDArray[Any]) -> None:
    np.multiply(cells, 3, out=out)
    out += bases


def set_bits(number: int) -> list[int]:
    """Return the places of the set bits, the highest first."""
    return [j for j in reversed(range(number.bit_length())) if number >> j & 1]
