"""The rounds in which the states' shots and their calibration's are taken."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from qmt_plugin.base._errors import warn
from qmt_plugin.base._types import IntArray
from qmt_plugin.detectors._axis_errors import SIGNIFICANT_TILT
from qmt_plugin.experiments.states._acquisition import Acquisition
from qmt_plugin.experiments.states._calibrator import Calibrator, Work
from qmt_plugin.experiments.states._paired_rounds import first_round, next_round
from qmt_plugin.experiments.states._twirl_calibrator import TwirlCalibrator
from qmt_plugin.jobs._journal import Entry, journal
from qmt_plugin.jobs._plan import MAX_PADDING
from qmt_plugin.jobs._rounds import take
from qmt_plugin.shadows._calibration import POLES
from qmt_plugin.uncertainty._sources import Role

# Against a drift, a round may spend this share of its state's shots on the calibration.
_PACING_SHARE = 1 / 3
# A tilt that widens an error bar has a χ² of about 5. With so many times the shots it is gone, or
# it is significant and gets corrected, and either way the calibration need not grow much further.
_LOOK_AGAIN = SIGNIFICANT_TILT / 5


def acquire(
    parts: Sequence[Acquisition], calibrator: Calibrator[Any], rng: np.random.Generator, rounds: int
) -> None:
    """Take the shots of some tasks together, in at most so many rounds."""
    if journal().revision == 1:
        # The first release took the calibration after the state.
        _take_round(parts, calibrator, [], [], rng)
    first = calibrator.first(parts, rng)
    if isinstance(calibrator, TwirlCalibrator):
        opening = journal().choice(partial(first_round, parts, calibrator, rounds - 1))
        for part, rows in zip(parts, opening["rows"], strict=True):
            part.expect(rows)
        first = calibrator.more({parts[0]: opening["calibration"][0]}, rng)
    beside = calibrator.beside({part: part.state_shots for part in parts}, rng, is_first=True)
    _take_round(parts, calibrator, first, beside, rng)
    first_cost = _calibration_shots(parts)
    for later in reversed(range(rounds - 1)):
        decide = partial(_decided, parts, calibrator, first_cost, later)
        if isinstance(calibrator, TwirlCalibrator):
            decide = partial(next_round, parts, calibrator, later)
        is_unrecorded = journal().revision < 4 and bool(journal().upcoming())
        if journal().revision > 3:
            decision = journal().choice(decide)
        else:
            decision = _inferred(journal().upcoming()) if is_unrecorded else decide()
        for part, rows in zip(parts, decision["rows"], strict=True):
            # A checkpoint of an earlier release goes on in its own form.
            part.expect(rows if journal().revision > 3 else [[row, None] for row, _ in rows])
        for part, chances in zip(parts, decision.get("chances", ()), strict=False):
            part.sampler.chances = chances
        extra = dict(zip(parts, decision["calibration"], strict=False))
        more = calibrator.more(extra, rng) if extra else []
        if not more and not any(decision["rows"]):
            break
        for _, request in more:
            request.is_open_ended = is_unrecorded
        unwatched = dict(zip(parts, decision["checks"], strict=True))
        beside = calibrator.beside({p: n for p, n in unwatched.items() if n}, rng, is_first=False)
        _take_round(parts, calibrator, more, beside, rng)


def _take_round(
    parts: Sequence[Acquisition],
    calibrator: Calibrator[Any],
    calibrations: Work,
    beside: Work,
    rng: np.random.Generator,
) -> None:
    states_wait = bool(calibrations) and calibrator.must_come_first(parts[0].goal.queues)
    while True:
        of_states = (
            []
            if states_wait
            else [(part, request) for part in parts for request in part.requests()]
        )
        if not (work := [*of_states, *calibrations, *([] if states_wait else beside)]):
            return
        for part, request in work:
            part.spent.append(request)
        take([request for _, request in work], rng)
        for part in parts:
            part.refresh()
        calibrator.fresh = {}
        # A calibration that finds a tilt makes the states' shots useless, so look again.
        calibrations, beside, states_wait = [], beside if states_wait else [], False


def _decided(
    parts: Sequence[Acquisition], calibrator: Calibrator[Any], first_cost: int, later: int
) -> Entry:
    """Plan a round with so many ``later`` ones. It rests on error bars, so checkpoints keep it."""
    decision: Entry = {"rows": [], "calibration": [], "checks": []}
    spent = _calibration_shots(parts)
    for part in parts:
        growth, rows, checks = calibrator.growth(part), list[Any](), 0
        targets, most = growth.had * 1.0, None if part.goal.precision is None else part.most
        if (budget := part.budget(growth)) is not None:
            targets = budget.targets(growth, spent, most)
            # A calibration of a given size can exceed max_shots by itself, and counts for half.
            charged = (
                spent - max(0, first_cost - part.most // 2) + (targets - growth.had) @ growth.costs
            )
            # Jobs may take a little more than they were asked for.
            left = (part.most - charged) / (1 + MAX_PADDING * part.may_pad)
            rows = part.grow(growth, targets, int(left))
            if later > 1 and not part.is_drawn:
                targets[Role.DESIGN] = min(targets[0], _LOOK_AGAIN * growth.had[Role.DESIGN])
            if part.sampler.device.may_drift and rows and part.goal.budget is None:
                shots, share, reached = part.coming
                spare = min(
                    _PACING_SHARE * shots * len(rows), float(part.most - charged - part.state_shots)
                )
                used = growth._replace(is_paced=growth.is_paced & (budget.calibration > 0))
                targets = used.paced(targets, share, reached, max(float(spare), 0))
                checks = 0 if (targets - growth.had) @ used.is_paced >= 1 else shots
        extra: IntArray = np.ceil(targets - growth.had - 1e-6).clip(0).astype(np.int64)
        for name, value in zip(decision, (rows, extra, checks), strict=True):
            decision[name].append(value)
    return decision


def _inferred(entries: Sequence[Entry]) -> Entry:
    """Return what an earlier release decided for a tailored shadow's round, from its entries.

    Each part of the calibration that it has gets one shot, which its jobs then multiply.
    """
    has_state, extra = entries[0]["kind"] == "choice", np.zeros(5, dtype=np.int64)
    for stage in [entry for entry in entries if entry["kind"] == "stage"][has_state:]:
        poles = [np.isin(stage.get("paulis", -1), poles).all() for poles in POLES]
        extra[1 + np.argmax(poles) if any(poles) else 0] = 1
    # The whole design's shots are taken off those of the poles.
    extra[1:4] += extra[0] * (extra[1:4] > 0)
    return {"rows": [[[0, None]] if has_state else []], "calibration": [extra], "checks": [0]}


def _calibration_shots(parts: Sequence[Acquisition]) -> int:
    return shots_spent(parts)["calibration_shots"]


def shots_spent(parts: Sequence[Acquisition]) -> dict[str, int]:
    """Return the metadata of what some tasks have cost."""
    spent = [request for part in parts for request in part.spent]
    return {
        "total_shots": sum(request.taken for request in spent),
        "calibration_shots": sum(request.taken for request in spent if request.calibrates),
    }


def warn_if_missed(parts: Sequence[Acquisition]) -> None:
    """Warn if an error bar is above the precision that was asked for, any drift apart."""
    found = [
        (part.found(row), precision)
        for part in parts
        for row in range(len(part.observables))
        if (precision := part.goal.precision) is not None
    ]
    if not found:
        return
    worst, precision = max(found, key=lambda pair: pair[0].variances.max() / pair[1] ** 2)
    place = worst.variances.argmax()
    if (stderr := worst.variances[place] ** 0.5) <= precision:
        return
    missed = f"An error bar is {stderr:.5g}, above the precision {precision:.5g}"
    if (gauge := worst.calibration[place, Role.BOUND]) > precision:
        warn(
            f"{missed}, and {gauge:.3g} of it is a gauge that more shots do not lower. One cause "
            "is a reading that flips the qubit, as a Pauli error on Aer's measure does, which "
            "cannot be fully told from heat. If you know the initial excitation, give it as a "
            'Preparation, or as preparation="ideal".'
        )
        return
    warn(
        f"{missed}, and {worst.calibration_variances[place] ** 0.5:.3g} of it is the "
        "calibration's. Raise max_shots or rounds, or give a longer calibration. With a "
        "preparation, its gauge and any given populations set a limit that more shots do not "
        "lower, and so does the sample of a wide state's stabilisers."
    )
