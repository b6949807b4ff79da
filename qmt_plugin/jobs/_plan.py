"""Splitting wanted shots into jobs. All circuits of one job take the same number of shots."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from qmt_plugin.base._checks import require_room
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._runner import MAX_EXECUTIONS, Limits

# Months on the fastest devices.
MAX_RUN_SHOTS = 10**11
# The most shots that are taken and thrown away, as a share of those that are kept.
MAX_PADDING = 0.1

# Rows are sorted by their shots into at most so many classes, each with its own number per circuit.
_MOST_CLASSES = 20
# Where classes may be merged, every range of them is tried, so they are fewer.
_MOST_MERGED = 8
# Where a state and its calibration cannot share jobs, each is cut into so many, which alternate.
_ALTERNATIONS = 4
# Fewer circuits than this are each played in two halves, early and late.
_FEW_CIRCUITS = 200
# To spare padding, circuits are not cut shorter than this share of the longest.
_SHORTEST_SHARE = 0.1
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class PlannedJob:
    """One job.

    Attributes:
        rows: The row behind each circuit. A row can recur, here and in other jobs.
        shots: Those of every circuit.
        wanted: How many of each circuit's first shots were asked for. The rest is padding.
    """

    rows: IntArray
    shots: int
    wanted: IntArray

    def split(self, parts: IntArray) -> list["PlannedJob"]:
        """Return a job for each part, given the part of each circuit."""
        masks = (parts == part for part in np.unique(parts))
        return [PlannedJob(self.rows[mask], self.shots, self.wanted[mask]) for mask in masks]


def plan(
    shots: IntArray,
    limits: Limits,
    *,
    spread: bool = False,
    exact: bool = False,
    padding: float = MAX_PADDING,
) -> list[PlannedJob]:
    """Return the cheapest jobs that give each row its shots, within a device's limits.

    Args:
        shots: Those of each row.
        limits: The device's.
        spread: Whether to mix the rows over the run, so that a steady drift hits all alike.
        exact: Whether rows with different shots get different jobs, so that none needs padding.
        padding: The most shots to throw away, as a share of those that are kept.
    """
    require_feasible(shots.sum(dtype=float))
    classes = _classes(*np.unique(shots[shots > 0], return_counts=True), limits, exact, padding)
    jobs = []
    for number, (least, most, unit) in enumerate(classes):
        in_range = np.where((shots >= least) & (shots <= most), shots, 0)
        unit = _halved(in_range, unit, padding) if spread else unit
        rows, wanted, times = _repeated(in_range, unit)
        size = _circuits_per_job(unit, limits)
        if spread:
            order = np.argsort(times, kind="stable")
            rows, wanted = rows[order], wanted[order]
            size = min(size, -(-len(rows) // _ALTERNATIONS)) if len(classes) > 1 else size
        starts = range(0, len(rows), size)
        for turn, start in enumerate(starts):
            job = PlannedJob(rows[start : start + size], unit, wanted[start : start + size])
            # In the order ABBA, a steady drift hits two classes alike.
            place = (turn + 0.5) / len(starts), number * (-1) ** turn
            jobs.append((place if spread else (number, turn), job))
    return [job for _, job in sorted(jobs, key=lambda pair: pair[0])]


def first_revision_plan(shots: IntArray, limits: Limits) -> list[PlannedJob]:
    """Return the jobs that the first release planned, which its checkpoints hold."""
    require_feasible(shots.sum(dtype=float))
    units = _likely_units(shots[shots > 0], min(limits.shots, MAX_EXECUTIONS))
    costs = [np.ceil(shots / unit).sum() * (unit + limits.first_load) for unit in units]
    unit = int(units[np.argmin(costs)])
    rows, wanted, _ = _repeated(shots, unit)
    size = min(limits.circuits, MAX_EXECUTIONS // unit)
    parts = (slice(start, start + size) for start in range(0, len(rows), size))
    return [PlannedJob(rows[part], unit, wanted[part]) for part in parts]


def largest_cost(shots: int, rows: int, limits: Limits, rounds: int) -> Cost:
    """Return the most that so many shots in all can take, with at most ``rows`` in each round."""
    shots = math.ceil(shots * (1 + MAX_PADDING))
    # A row is cut where it is too long for a circuit, and in two against drift.
    circuits = min(shots, 2 * rounds * max(rows, _FEW_CIRCUITS) + 2 * shots // limits.shots)
    jobs = rounds * _MOST_MERGED * _ALTERNATIONS + 2 * shots // limits.executions
    jobs += circuits // min(limits.circuits, limits.loaded_circuits)
    jobs += int(2 * circuits * (limits.circuit_share + limits.row_share))
    seconds = None
    if limits.seconds_per_shot is not None:
        seconds = jobs * limits.seconds_per_job + shots * limits.seconds_per_shot
    return Cost(jobs, shots if limits.randomises else circuits, shots, seconds)


def require_feasible(total_shots: float) -> None:
    """Refuse more shots of circuits than a backend could finish."""
    if total_shots > MAX_RUN_SHOTS:
        raise InputError(
            f"The run would take {total_shots:.3g} shots in all, and the limit for circuits is "
            f"{MAX_RUN_SHOTS:.0e}. Take fewer shots."
        )


def _classes(
    values: IntArray, counts: IntArray, limits: Limits, exact: bool, padding: float
) -> list[tuple[int, int, int]]:
    """Return ranges of shots, and the shots per circuit of each, from the rows with each value."""
    most = _MOST_CLASSES if exact else _MOST_MERGED
    cuts = np.unique(np.linspace(0, len(values), most + 1).round().astype(int)).tolist()
    # The cheapest way to cover the values below each cut.
    best: dict[int, tuple[float, list[tuple[int, int, int]]]] = {0: (0.0, [])}
    pairs = itertools.pairwise(cuts) if exact else itertools.combinations(cuts, 2)
    for start, end in sorted(pairs, key=lambda pair: pair[::-1]):
        cost, unit = _best_unit(values[start:end], counts[start:end], limits, padding)
        total, earlier = best[start][0] + cost, best[start][1]
        if end not in best or total < best[end][0]:
            best[end] = total, [*earlier, (int(values[start]), int(values[end - 1]), unit)]
    return best[len(values)][1]


def _best_unit(
    values: IntArray, counts: IntArray, limits: Limits, padding: float
) -> tuple[float, int]:
    """Return the least cost in shots, and the shots per circuit with which it is reached."""
    most = min(limits.shots, limits.executions)
    divisor = int(np.gcd.reduce(values))
    ladder = np.geomspace(1, min(most, values[-1]), 40).astype(np.int64)
    units = np.unique([*_likely_units(values, most), *ladder, min(divisor, most)])
    if not padding and divisor > most:
        largest = np.flatnonzero(divisor % np.arange(1, most + 1) == 0)[-1] + 1
        units = np.union1d(units, largest)
        padding = MAX_PADDING * (largest < _SHORTEST_SHARE * most)
    circuits = np.ceil(values / units[:, None]) @ counts
    jobs = np.ceil(circuits / [_circuits_per_job(unit, limits) for unit in units.tolist()])
    costs = circuits * (units + limits.load) + jobs * limits.job_load
    costs[circuits * units > (1 + padding) * (values.astype(float) @ counts)] = np.inf
    return float(costs.min()), int(units[costs.argmin()])


def _halved(shots: IntArray, unit: int, padding: float) -> int:
    """Return half the shots per circuit, if the circuits are few and that pads little."""
    half = -(-unit // 2)
    is_tight = np.ceil(shots / half).sum() * half <= (1 + padding) * shots.sum(dtype=float)
    return half if is_tight and np.ceil(shots / unit).sum() < _FEW_CIRCUITS else unit


def _likely_units(shots: IntArray, most: int) -> IntArray:
    sizes = np.quantile(shots, np.linspace(0, 1, 9), method="higher")
    fewest_parts = -(-sizes // most)
    return np.unique(-(-sizes // (fewest_parts * np.arange(1, 9)[:, None])))


def _circuits_per_job(unit: int, limits: Limits) -> int:
    return min(limits.circuits, limits.loaded_circuits, limits.executions // unit)


def _repeated(shots: IntArray, unit: int) -> tuple[IntArray, IntArray, RealArray]:
    """Express shots as repeats of one number.

    Returns:
        The row of each circuit, the shots wanted from it, and a time for it from 0 to 1.
        Each two repeats of a row mirror each other in time, and neighbouring rows lie far apart.
    """
    repeats = -(-shots // unit)
    require_room((int(repeats.sum(dtype=float)),), "The list of circuits", "Take fewer shots.")
    rows = np.repeat(np.arange(len(shots)), repeats)
    earlier = np.arange(len(rows)) - (np.cumsum(repeats) - repeats)[rows]
    offsets = (rows + 0.5) * _GOLDEN_RATIO % 1
    times = (earlier + np.where(earlier % 2, 1 - offsets, offsets)) / repeats[rows]
    return rows, np.minimum(unit, shots[rows] - unit * earlier), times
