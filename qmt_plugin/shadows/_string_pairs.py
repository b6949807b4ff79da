"""A purity from qubits that are each measured along three axes, string by string.

Given the bases, all shots that measured a string are independent, in one setting or not. So their
pairs estimate its square, and dividing by the pairs that there are removes the luck of the draw.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._threads import parallel_map
from qmt_plugin._types import Bits, IntArray, RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.shadows._axes import signs_of
from qmt_plugin.shadows._coverage import require_fair_draw
from qmt_plugin.shadows._local_povm import LocalPOVM
from qmt_plugin.shadows._records import Records
from qmt_plugin.tailoring._estimation import PSEUDO_FLIPS, unmeasured

_ROUNDING = 1e-9
_TASKS = 8
# Below so many products of a shot and a support, threads cost more than they save.
_SMALL_JOB = 2 * 10**6
# A square of weight w is about 2^-w in a random state, and 1 with that chance in a stabiliser
# state. In simulations, this power of 2^-w does well on both.
_SURVIVAL_POWER = 0.75


@dataclass(frozen=True, eq=False)
class Pairs:
    """A purity as the shots give it, with no error of the calibration.

    Attributes:
        value: The estimate.
        variance: Its variance.
        by_support: The part of the value from the strings on each subset of the qubits.
        cautions: The warnings that go with it.
    """

    value: float
    variance: float
    by_support: RealArray
    cautions: list[str] = field(default_factory=list)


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


class StringPairs:
    """The sum over all strings on some qubits. Bit ``j`` of a support stands for the ``j``-th.

    Args:
        qubits: Their numbers, for messages.
        axes: Their measurements.
        records: Their shots alone.
        is_drawn: Whether the settings were drawn, and not listed.
        draws: If shots share random flips, the first unit of each draw. Only those of different
            draws are then paired.
    """

    def __init__(
        self,
        qubits: Sequence[int],
        axes: Sequence[ThreeAxes],
        records: Records,
        is_drawn: bool,
        draws: IntArray | None,
    ) -> None:
        self._qubits, self._records, self._draws = qubits, records, draws
        self._is_drawn = is_drawn
        self._units = records.units if draws is None else len(draws)
        self._repeats = records.repeats if draws is None else 1
        self._metrics = np.array([one.metric for one in axes])
        self._chances = np.array([one.chances if is_drawn else np.ones(3) for one in axes])
        firsts = records.codes[:, :, 0] if draws is None else records.codes[:, draws, 0]
        self._bases = [one.axis.take(codes) for one, codes in zip(axes, firsts, strict=True)]
        # With many shots in a unit, a transform of its histogram gives the low qubits' strings.
        self._low = low = min(len(axes), records.repeats.bit_length() - 1)
        self._factors = [one.values.take(records.shots[j]) for j, one in enumerate(axes[low:], low)]
        self._sides = [
            one.values.reshape(-1, 2).T.take(codes >> 1, axis=1).astype(float)
            for one, codes in zip(axes[:low], records.codes[:, :, 0], strict=False)
        ]
        if low:
            bits = sum((records.codes[j] & 1).astype(np.intp) << j for j in range(low))
            self._bins = (bits * records.units + np.arange(records.units)[:, None]).ravel()

    def __call__(self, scales: RealArray) -> Pairs:
        """Estimate the purity, with the strings of each support multiplied by its scale."""
        dim, records = len(scales), self._records
        tasks = 1 if dim * records.units * records.repeats < _SMALL_JOB else min(_TASKS, dim // 2)
        edges = np.linspace(1, dim, tasks + 1).astype(int).tolist()
        # The largest tables come first, so that the threads end together.
        spans = list(itertools.starmap(range, itertools.pairwise(edges)))[::-1]
        rows, changes = np.zeros((dim, 9)), np.zeros(self._units)
        with parallel_map(tasks) as mapper:
            found = mapper(lambda span: self._span(span, scales**2 / dim), spans)
            for span, (own, changed) in zip(spans, found, strict=True):
                rows[span] = own
                changes += changed
        parts, nulls, flips, largest, luck, unknown, odd, hits, chances = rows.T
        parts[0] = 1 / dim
        value, null = float(parts.sum()), float(nulls.sum())
        variance = max((self._units - 1) * changes.var() - null, null + luck.sum())
        variance += PSEUDO_FLIPS * flips.max() ** 2
        if self._is_drawn:
            strings = self._strings(odd[1:])
            require_fair_draw(strings, hits[1:], chances[1:], self._units, among=dim**2)
            return Pairs(value, variance + self._unlucky(value, variance, largest), parts)
        # A square needs two shots. The strings without can make up the rest of a pure state.
        most = float(unknown.sum())
        variance += np.clip(1 - value, min(most, 1 / dim), most) ** 2
        labels = self._strings(odd[1:]).labels(np.flatnonzero(unknown[1:])[:1])
        return Pairs(value, variance, parts, unmeasured(labels, max(1, round(most * dim))))

    def _span(self, supports: range, scales: RealArray) -> tuple[list[Any], RealArray]:
        from qmt_plugin.shadows._pair_kernels import add_support

        rows, changes = [], np.zeros(self._units)
        cells = _Products(self._bases, np.zeros(self._units, np.uint32), _next_digit)
        for support, sums, squares in self._sums(supports):
            members = _members(support)
            rows.append(
                add_support(
                    cells(support),
                    sums,
                    squares,
                    self._repeats,
                    self._metrics[members],
                    self._chances[members],
                    self._survival(len(members)),
                    scales[support],
                    changes,
                )
            )
        return rows, changes

    def _sums(self, supports: range) -> Iterator[tuple[int, NDArray[Any], NDArray[Any] | None]]:
        """Yield each support, with each unit's sum of its values and of their squares."""
        records, low, draws = self._records, self._low, self._draws
        shots = records.units * records.repeats
        values = _Products(self._factors, np.ones(shots, np.float32), np.multiply)
        for high, own in itertools.groupby(supports, lambda support: support >> low):
            sums, squares = values(high)[None], None
            if low:
                squares = self._transformed(sums[0], 2) if draws is None else None
                sums = self._transformed(sums[0], 1)
            if draws is not None:
                weighted = sums * (1.0 if records.weights is None else records.weights)
                sizes = np.diff(draws, append=records.units) * records.repeats
                sums = np.ascontiguousarray(np.add.reduceat(weighted, draws, axis=1) / sizes)
            for support in own:
                row = support % 2**low
                yield support, sums[row], None if squares is None else squares[row]

    def _transformed(self, values: NDArray[Any], power: int) -> RealArray:
        """Sum a power of some values times each string of the low qubits, in each unit."""
        units = self._records.units
        table: NDArray[Any] = np.bincount(self._bins, values**power, units << self._low)
        for j, sides in enumerate(self._sides):
            up, down = table.reshape(-1, 2, 2**j, units).swapaxes(0, 1)
            up[:], down[:] = up + down, up * sides[0] ** power + down * sides[1] ** power
        return table.reshape(-1, units)

    def _survival(self, weight: int) -> float:
        """Return the thinning at which a string's shots begin to show a square of typical size.

        With fewer, a string counts as its pairs do, which is best for noise. With more, all count
        alike, which is best for signal.
        """
        if not self._is_drawn:
            return 1.0
        return min(
            1.0,
            max(2 ** (-_SURVIVAL_POWER * weight), 3**weight / self._units / self._repeats / 100),
        )

    def _unlucky(self, value: float, variance: float, largest: RealArray) -> float:
        """Return the variance of large strings that the draw missed, as far as there is room.

        Those leave the value and its scatter both too small. They are taken to be as large as the
        largest correlations that were seen.
        """
        from qmt_plugin.shadows._pair_kernels import mean_worth, worth_of

        width = len(self._metrics)
        chance, survival = 3.0**-width, self._survival(width)
        jump = worth_of(max(2.0, self._repeats), survival) / 2**width
        jump /= mean_worth(chance, self._units, self._repeats, survival)
        missed = (1 - chance) ** self._units
        weights = np.bitwise_count(np.arange(len(largest)))
        size = min(1.0, largest[weights >= min(2, width)].max())
        return min(missed * (size * jump) ** 2, max(0.0, max(0.0, 1 - value) ** 2 / 3 - variance))

    def _strings(self, cells: RealArray) -> PauliSum:
        """Return the string that one cell of each support, but the empty one, stands for."""
        supports, rest = np.arange(1, len(cells) + 1), cells.astype(np.int64)
        letters = np.zeros((len(cells), max(self._qubits) + 1), dtype=np.uint8)
        for j, qubit in enumerate(self._qubits):
            acts = supports >> j & 1
            letters[:, qubit], rest = acts * (rest % 3 + 1), rest // 3**acts
        return PauliSum(letters, np.ones(len(cells)))


class _Products:
    """Combines the rows that a number's bits select, and reuses what the last number shares."""

    def __init__(self, rows: Sequence[NDArray[Any]], empty: NDArray[Any], combine: Any) -> None:
        self._rows, self._combine = rows, combine
        self._stack, self._path = [empty], list[int]()

    def __call__(self, number: int) -> NDArray[Any]:
        path = _members(number)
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


def _members(number: int) -> list[int]:
    """Return the places of the set bits, the highest first."""
    return [j for j in reversed(range(number.bit_length())) if number >> j & 1]
