"""The size of rounds that each hold their own calibration, for a precision or for a budget.

Such a round is an estimate of its own. With the variance ``P`` so far and ``N`` from a new round,
the share ``P / (P + N)`` for that round gives the least variance, ``1 / (1 / P + 1 / N)``.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import RealArray
from qmt_plugin.estimation.planning._design import MOST_ROWS, Design
from qmt_plugin.estimation.planning._paired_design import PAIR_TWIRL
from qmt_plugin.estimation.planning._planner import HEADROOM
from qmt_plugin.estimation.planning._split import ShotSplit, ShotVariances, guessed
from qmt_plugin.estimation.planning._tailor import bar_margin, rows_for
from qmt_plugin.experiments.states._acquisition import Acquisition
from qmt_plugin.experiments.states._overhead import least_chances, require_hope
from qmt_plugin.experiments.states._twirl_calibrator import TwirlCalibrator
from qmt_plugin.jobs._journal import Entry
from qmt_plugin.jobs._plan import MAX_PADDING
from qmt_plugin.probes._bell_bases import bell_probes
from qmt_plugin.probes._twirling import sets_per_array
from qmt_plugin.uncertainty._sources import Role

# A round before the last takes this share of what seems to be missing. With one setting it only has
# to pin the variances down, and with more it also improves their design.
_MIDDLE_SHARES = 0.7, 0.3
# A forecast from few shots can be far too high, so such a round is at most so many times the rest.
_MOST_GROWTH = 100
# The noise gets at least this share of a precision's variance, whatever the gauge takes.
_LEAST_ROOM = 0.25
# What a set of four leaves of second order is far below the noise of so many shots.
_MOST_SHOTS_PER_SET = 1024
# So many sets make the rounding of a split cheap.
_FEWEST_SETS = 32
# With so many, masks that deserve less than one set cost little when they get a whole one.
_SETS_WITH_MASKS = 256


def first_round(parts: Sequence[Acquisition], calibrator: TwirlCalibrator, later: int) -> Entry:
    """Plan a round with so many ``later`` ones, from what is typical of a device."""
    is_warm, goal = calibrator.protocol is not None, parts[0].goal
    for part in parts:
        if part.sampler.are_chances_known:
            require_hope(part, part.sampler.chances, _most(parts))
    variances = ShotVariances.of(
        [
            guessed(
                part.observables[row], part.planners[row].forecast, is_warm, part.sampler.overheads
            )
            for part, row in _rows(parts)
        ]
    )
    if goal.budget is not None:
        split = variances.for_total(_most(parts))
    else:
        split = variances.for_variances(_squared_precisions(parts) / HEADROOM)
    total, count = min(split.total, _most(parts)), len(split.states)
    if later:
        # Knowledge of the state often lowers what a sum's precision takes tenfold.
        is_sum = goal.budget is None and max(max(part.covers) for part in parts) > 1
        covering = PAIR_TWIRL * bell_probes(_pair_needs(parts, calibrator, split))[1].sum()
        pilot = count * (total / count / (10 if is_sum and not covering else 1)) ** (2 / 3)
        pilot = max(pilot + covering, 2 * _fewest(parts, calibrator))
        total = pilot if 3 * pilot < total or goal.budget is None else total
        for part in parts:
            part.has_pilot = total < split.total
    return _planned(parts, calibrator, split.scaled(total), 1.0, not parts[0].has_pilot)


def next_round(parts: Sequence[Acquisition], calibrator: TwirlCalibrator, later: int) -> Entry:
    """Plan a further round with so many ``later`` ones, if one is needed and allowed."""
    nothing: Entry = {"rows": [[] for _ in parts], "calibration": [], "checks": [0] * len(parts)}
    spent = sum(request.taken for part in parts for request in part.spent)
    goal, left = parts[0].goal, _most(parts) - spent
    if left < _fewest(parts, calibrator):
        return nothing
    assert calibrator.calibration is not None
    found = [part.found(row) for part, row in _rows(parts)]
    sums = np.vstack([values.calibration for values in found])
    wholes = np.concatenate([values.variances for values in found])
    missing = np.concatenate([values.unmeasured for values in found])
    fixed = sums[:, Role.FIXED] + sums[:, Role.BOUND] ** 2
    # The allowance for excited qubits that no shot has shown falls as the square of the shots.
    unseen, had = sums[:, Role.Z_POLES], calibrator.excitation_shots
    past = (wholes - missing - fixed - unseen).clip(1e-300)
    if goal.budget is None:
        wanted = _squared_precisions(parts)
        if np.all((wholes <= wanted) | (wholes - fixed <= _LEAST_ROOM * wanted)):
            return nothing
    starts = calibrator.calibration, *calibrator.calibration.variants.values()
    for part in parts:
        if (steering := part.calibration.steering) is not None:
            part.sampler.chances, shots = steering.chances, min(start.shots for start in starts)
            require_hope(part, least_chances(steering.chances, shots), _most(parts))
    forecasts = np.concatenate([part.forecast(row) for part, row in _rows(parts)])
    if any(part.goal.pairs for part in parts):
        # How much the values rest on the plain readout depends on the pairs that are planned.
        sums[:, Role.TWIRL] = np.concatenate(
            [part.readout_forecast(row) for part, row in _rows(parts)]
        )
    each = [sum(start.shots for start in starts), had]
    by_shot = np.vstack([forecasts, (sums[:, [Role.TWIRL, Role.DESIGN]] * each).T])
    if not calibrator.knows_excitations:
        # Those shots were too few to tell their own variance, which is near that of the factors.
        by_shot[2] = by_shot[1]
    rows = np.arange(len(found)).repeat([len(estimates.values) for estimates in found])
    variances = ShotVariances(rows, by_shot)
    is_sum = max(max(part.covers) for part in parts) > 1

    def settled(split_of: Callable[[ShotVariances], ShotSplit], share: float) -> ShotSplit:
        more = float(had)
        for _ in range(5):
            extra = unseen * more * (had / (had + more or 1) / share) ** 2
            split = split_of(ShotVariances(rows, by_shot + np.outer([0, 0, 1], extra)))
            more = max(split.excitation, had)
        return split

    # A pilot tries pairs before it knows their gates, which may leave too little to correct.
    is_void = parts[0].has_pilot and [*map(bool, calibrator.calibration.pairs)] == [True]
    if goal.budget is not None:
        split = settled(lambda trial: trial.for_total(left), 1)
    else:
        slack = np.concatenate([part.planners[row].slack for part, row in _rows(parts)])
        allowed = np.maximum(wanted - fixed - slack**2, _LEAST_ROOM * wanted)
        allowed /= bar_margin(spent / len(found), is_last=not later)
        # Strings that no shot has measured still need a round of their own.
        kept = min(float(np.min(allowed / past)), 0.1 if np.any(missing > wanted / 4) else 0.9)
        kept *= not is_void
        needed = (allowed - kept**2 * past) / (1 - kept) ** 2
        split = settled(lambda trial: trial.for_variances(needed), 1 - kept)
        total = split.total
        if later and total > spent:
            total = max(min(total * _MIDDLE_SHARES[is_sum] / later, _MOST_GROWTH * spent), spent)
        split = split.scaled(max(min(total, left / (1 + bool(later))), _fewest(parts, calibrator)))
    new = variances.variances(split)
    # Each value counts by its own scale, unless it is the sum of the variances that is to be least.
    weights = 1 / wanted if goal.budget is None else np.ones(len(past))
    share = 1.0 if is_void else float(weights @ past / (weights @ (past + new)))
    if goal.budget is None and not later and split.total < left:
        share = max(share, 1 - kept)
    return _planned(parts, calibrator, split, share, True)


def _planned(
    parts: Sequence[Acquisition],
    calibrator: TwirlCalibrator,
    split: ShotSplit,
    share: float,
    covers: bool,
) -> Entry:
    """Cut a split into sets of four circuits, whose shots are all multiples of one unit."""
    spent = sum(request.taken for part in parts for request in part.spent)
    cover = max(max(part.covers) for part in parts)
    samplers = [part.sampler for part in parts]
    array = max(
        sets_per_array(len(sampler.qubits) + len(sampler.chances), len(sampler.spectators))
        for sampler in samplers
    )
    sets = _SETS_WITH_MASKS if any(sampler.has_masks for sampler in samplers) else _FEWEST_SETS
    sets = max(array, sets, rows_for(cover, draws=False) * (cover > 1))
    needs = _pair_needs(parts, calibrator, split)
    covering = int(bell_probes(needs)[1].sum())
    if (
        covering
        and 4 * _fewest(parts, calibrator) + PAIR_TWIRL * covering > (_most(parts) - spent) / 2
    ):
        for part, row in _rows(parts):
            part.planners[row].drop_pairs()
        return _planned(parts, calibrator, split, share, covers)
    states = split.states / [1 + design.calibration_share for design in _designs(parts)]
    sets, size = max(sets, rows_for(covering, draws=False) * bool(covering)), float(states.mean())
    size = max(min(size / sets, _MOST_SHOTS_PER_SET), states.max() / MOST_ROWS)
    # A job may play each circuit in two halves.
    unit = max(4, 8 * math.floor(size / 32)) if covering else max(1, 2 * math.floor(size / 8))
    fewest = np.array(
        [1] * len(states) + [covering, len(calibrator.starts), _fewest_heat_sets(calibrator)]
    )
    shots = np.array([*states, np.sum(split.states - states), split.factors, split.excitation])
    counts = np.maximum(np.ceil(shots / (4 * unit)), fewest).astype(np.int64) * (fewest > 0)
    # Rounding up must not exceed what is left, and the largest parts can spare a set best.
    for _ in range(int(counts.sum() - (_most(parts) - spent) // (4 * unit))):
        if (counts <= fewest).all():
            raise InputError(
                f"{_most(parts):,} shots are too few for {len(split.states)} states and their "
                f"calibration. Allow at least {_fewest(parts, calibrator):,}."
            )
        counts[(counts - fewest).argmax()] -= 1
    for (part, row), count in zip(_rows(parts), counts.tolist(), strict=False):
        part.plan_rows(row, count, 4 * unit, share, covers)
    return {
        "rows": [part.planned for part in parts],
        "calibration": [
            [
                *counts[-2:].tolist(),
                unit,
                *(bell_probes(needs, int(counts[-3])) if covering else ()),
            ]
        ],
        "checks": [0] * len(parts),
        "chances": [sampler.chances for sampler in samplers],
    }


def _rows(parts: Sequence[Acquisition]) -> list[tuple[Acquisition, int]]:
    return [(part, row) for part in parts for row in range(len(part.planners))]


def _designs(parts: Sequence[Acquisition]) -> list[Design]:
    return [part.planners[row].design for part, row in _rows(parts)]


def _pair_needs(
    parts: Sequence[Acquisition], calibrator: TwirlCalibrator, split: ShotSplit
) -> RealArray:
    """Return those of all rows together, on the qubits that the calibration reads."""
    read = calibrator.starts[0].qubits
    squares = np.zeros((len(read), len(read), 3))
    for (part, _), design, shots in zip(_rows(parts), _designs(parts), split.states, strict=True):
        if design.needs.size:
            places = [*map(read.index, part.sampler.qubits)]
            squares[np.ix_(places, places)] += shots * design.needs**2
    # With a pair's qubits in the other order, its two bits change places.
    both = squares + squares.swapaxes(0, 1)[..., [1, 0, 2]]
    return np.sqrt(both) * np.tri(len(read), k=-1).T[..., None]


def _squared_precisions(parts: Sequence[Acquisition]) -> RealArray:
    sizes = [len(part.observables[row]) for part, row in _rows(parts)]
    return np.repeat([part.goal.precision or np.inf for part, _ in _rows(parts)], sizes) ** 2


def _most(parts: Sequence[Acquisition]) -> int:
    """Return the shots that the call may take in all."""
    most = parts[0].goal.budget or parts[0].most * len(_rows(parts))
    return int(most / (1 + MAX_PADDING * parts[0].may_pad))


def _fewest_heat_sets(calibrator: TwirlCalibrator) -> int:
    return 0 if calibrator.protocol is None else -(-calibrator.protocol.fewest_units // 4)


def _fewest(parts: Sequence[Acquisition], calibrator: TwirlCalibrator) -> int:
    """Return the shots of the smallest round."""
    return 4 * (len(_rows(parts)) + len(calibrator.starts) + _fewest_heat_sets(calibrator))
