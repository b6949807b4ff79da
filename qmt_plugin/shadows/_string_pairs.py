"""A purity from qubits that are each measured along three axes, string by string.

Given the bases, all shots that measured a string are independent, in one setting or not. So their
pairs estimate its square, and dividing by the pairs that there are removes the luck of the draw.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qmt_plugin.base._threads import parallel_map
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.estimation._reporting import unmeasured
from qmt_plugin.estimation.drawn._coverage import require_fair_draw
from qmt_plugin.estimation.drawn._records import Records
from qmt_plugin.operators._contraction import Contraction
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.shadows._unit_sums import ThreeAxes, UnitSums, set_bits
from qmt_plugin.uncertainty._allowances import (
    SURVIVAL_POWER,
    TELLING_SQUARES,
    UNLIKE_THE_REST,
    unseen,
)

_FIGURES = 9
_MOST_OUTCOMES = 6**9
_TASKS = 8
# Below so many products of a shot and a support, threads cost more than they save.
_SMALL_JOB = 2 * 10**6


@dataclass(frozen=True, eq=False)
class PairSum:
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
        self._axes, self._is_drawn = axes, is_drawn
        self._units = records.units if draws is None else len(draws)
        self._repeats = records.repeats if draws is None else 1
        self._metrics = np.array([axis.metric for axis in axes])
        self._chances = np.array([axis.chances if is_drawn else np.ones(3) for axis in axes])

    def __call__(self, scales: RealArray) -> PairSum:
        """Estimate the purity, with the strings of each support multiplied by its scale."""
        dim, records = len(scales), self._records
        outcomes = math.prod(len(axis.values) for axis in self._axes)
        is_dense = outcomes <= min(_MOST_OUTCOMES, dim * records.units / 3)
        is_single = records.repeats == 1 and self._draws is None
        summed = self._by_histogram if is_dense and is_single else self._by_support
        rows, changes = summed(scales**2 / dim)
        parts, nulls, flips, largest, luck, unknown, odd, hits, chances = rows.T
        parts[0] = 1 / dim
        value, null = float(parts.sum()), float(nulls.sum())
        variance = max((self._units - 1) * changes.var() - null, null + luck.sum())
        variance += unseen(flips.max())
        if self._is_drawn:
            strings = self._strings(odd[1:])
            require_fair_draw(strings, hits[1:], chances[1:], self._units, among=dim**2)
            variance += self._unlucky(value, variance, largest)
            hidden = self._hidden(parts, unknown) ** 2
            caution = (
                f"The {self._units} settings leave some Pauli strings on qubits "
                f"{list(self._qubits)} unmeasured, and show little in the others. The error "
                "bar allows for a large one among them. Take more settings."
            )
            return PairSum(value, variance + hidden, parts, [caution] if hidden > variance else [])
        # A square needs two shots. The strings without can make up the rest of a pure state.
        most = float(unknown.sum())
        variance += np.clip(1 - value, min(most, 1 / dim), most) ** 2
        labels = self._strings(odd[1:]).labels(np.flatnonzero(unknown[1:])[:1])
        return PairSum(value, variance, parts, unmeasured(labels, max(1, round(most * dim))))

    def _by_histogram(self, scales: RealArray) -> tuple[RealArray, RealArray]:
        """As ``_by_support``, through the counts of all joint outcomes of single shots."""
        sizes, shots = [len(axis.values) for axis in self._axes], self._records.shots
        joint = np.ravel_multi_index(tuple(shots[::-1]), sizes[::-1])
        counts = np.bincount(joint, minlength=math.prod(sizes)).astype(float)
        powers = [[axis.powers(power) for axis in self._axes] for power in range(3)]
        tables = np.stack([Contraction(factors, counts).value for factors in powers], axis=-1)
        tables, rows = tables.reshape(*[4] * len(sizes), 3), np.zeros((len(scales), _FIGURES))
        tables[(0,) * len(sizes)] = 0
        for support in range(1, len(scales)):
            cells = [slice(1, 4) if support >> j & 1 else 0 for j in reversed(range(len(sizes)))]
            table = (selected := tables[tuple(cells)]).reshape(-1, 3).copy()
            rows[support], selected[:] = (
                self._squared(table, support, scales),
                table.reshape(selected.shape),
            )
        parts = zip(powers, tables.reshape(-1, 3).T * [[1], [1], [2]], strict=True)
        changes = sum(
            Contraction([factor.T for factor in factors], part).value for factors, part in parts
        )
        return rows, np.take(changes, joint)

    def _by_support(self, scales: RealArray) -> tuple[RealArray, RealArray]:
        """Return each support's figures, and the estimate's change without each unit."""
        from qmt_plugin.shadows._pair_kernels import add_changes, tally

        dim, sums = len(scales), UnitSums(self._axes, self._records, self._draws)
        rows = np.zeros((dim, _FIGURES))

        def changes_in(supports: range) -> RealArray:
            changes = np.zeros(self._units)
            for support, support_sums in zip(supports, sums(supports), strict=True):
                table = tally(*support_sums, 3 ** support.bit_count())
                rows[support] = self._squared(table, support, scales)
                add_changes(*support_sums, table, changes)
            return changes

        tasks = 1 if dim * self._records.shots.shape[1] < _SMALL_JOB else min(_TASKS, dim // 2)
        edges = np.linspace(1, dim, tasks + 1).astype(int).tolist()
        # The largest tables come first, so that the threads end together.
        spans = list(itertools.starmap(range, itertools.pairwise(edges)))[::-1]
        with parallel_map(tasks) as mapper:
            return rows, sum(mapper(changes_in, spans), np.zeros(self._units))

    def _squared(self, table: RealArray, support: int, scales: RealArray) -> tuple[float, ...]:
        from qmt_plugin.shadows._pair_kernels import sum_squares

        members = set_bits(support)
        measurement = self._metrics[members], self._chances[members], self._survival(len(members))
        return sum_squares(table, self._units, self._repeats, *measurement, scales[support])

    def _survival(self, weight: int) -> float:
        """Return the thinning at which a string's shots begin to show a square of typical size.

        With fewer, a string counts as its pairs do, which is best for noise. With more, all count
        alike, which is best for signal.
        """
        if not self._is_drawn:
            return 1.0
        return min(
            1.0,
            max(2 ** (-SURVIVAL_POWER * weight), 3**weight / self._units / self._repeats / 100),
        )

    def _unlucky(self, value: float, variance: float, largest: RealArray) -> float:
        """Return the variance of large strings that the draw missed, as far as there is room.

        Those leave the value and its scatter both too small. They are taken to be as large as the
        largest correlations that were seen.
        """
        from qmt_plugin.shadows._pair_kernels import mean_worth, worth_of

        width = len(self._metrics)
        # Rare strings jump furthest, so the mean over strings is the harmonic one.
        chance, survival = 1 / (1 / self._chances).mean(axis=1).prod(), self._survival(width)
        jump = worth_of(max(2.0, self._repeats), survival) / 2**width
        jump /= mean_worth(max(chance, 1e-30), self._units, self._repeats, survival)
        missed = (1 - chance) ** self._units
        weights = np.bitwise_count(np.arange(len(largest)))
        size = min(1.0, largest[weights >= min(2, width)].max())
        return min(missed * (size * jump) ** 2, max(0.0, max(0.0, 1 - value) ** 2 / 3 - variance))

    def _hidden(self, parts: RealArray, unknown: RealArray) -> float:
        """Return the error from a few large strings that no shots show, if nothing hints at them.

        A mixture of all even bit strings, say, differs from noise in one string alone.
        """
        dim, weights = len(parts), np.bitwise_count(np.arange(len(parts)))
        correlations = dim * parts[weights >= min(2, len(self._metrics))].sum()
        share = np.clip(dim * unknown / 3.0**weights, 1e-300, 1 - 1e-9).max()
        # So many strings all escape in one draw of twenty.
        strings = min(
            max(1, math.log(0.05) / math.log(share)), dim * unknown.sum(), UNLIKE_THE_REST
        )
        return float(np.clip(1 - correlations / TELLING_SQUARES, 0, 1) * strings / dim / 2)

    def _strings(self, cells: RealArray) -> PauliSum:
        """Return the string that one cell of each support, but the empty one, stands for."""
        supports, rest = np.arange(1, len(cells) + 1), cells.astype(np.int64)
        letters = np.zeros((len(cells), max(self._qubits) + 1), dtype=np.uint8)
        for j, qubit in enumerate(self._qubits):
            acts = supports >> j & 1
            letters[:, qubit], rest = acts * (rest % 3 + 1), rest // 3**acts
        return PauliSum(letters, np.ones(len(cells)))
