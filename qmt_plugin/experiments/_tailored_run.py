"""A ``ShadowExperiment`` with observables: its arguments, its rounds and its cost."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qmt_plugin._checks import standard_error, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._types import RealArray
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.experiments._acquisition import acquire, warn_if_missed
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._plan import largest_cost
from qmt_plugin.operators._observables import PauliSum, as_list, pauli_sum, warn_of_reordered_qubits
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._shadow import Shadow
from qmt_plugin.tailoring._planner import MOST_ROWS
from qmt_plugin.tailoring._tailor import DEFAULT_ROUNDS, Goal, rows_for

if TYPE_CHECKING:
    from qmt_plugin.experiments._shadow_sampler import ShadowSampler

# More than a calibration has, with a twirl and a measured preparation.
_CALIBRATION_CIRCUITS = 500


def read_observables(
    observables: Any, measurement: object, measured: Sequence[int] | None, width: int
) -> list[PauliSum]:
    """Check what the settings are to be tailored to."""
    if measurement is not None:
        raise InputError(
            "Settings are either tailored to observables, or drawn from a measurement. Leave one "
            "of the two out."
        )
    given = as_list(observables)
    warn_of_reordered_qubits(measured, given)
    sums = [pauli_sum(one, width) for one in given]
    if not any(one.letters.any() for one in sums):
        raise InputError("No observable acts on any qubit, so there is nothing to tailor to.")
    return sums


def read_goal(
    tailors: bool,
    device: CircuitDevice,
    settings: int | None = None,
    shots: int | None = None,
    total_shots: int | None = None,
    precision: float | None = None,
    rounds: int | None = None,
    max_shots: int = 10**7,
) -> Goal:
    """Check how a run's size was given."""
    if not tailors and any(one is not None for one in (total_shots, precision, rounds)):
        raise InputError(
            "total_shots, precision and rounds are for tailored settings. Give the experiment "
            "observables=, or give run settings= and shots=."
        )
    ways = [
        settings is not None or shots is not None,
        total_shots is not None,
        precision is not None,
    ]
    if tailors and sum(ways) != 1:
        raise InputError("Give just one of total_shots, precision, and settings with shots.")
    rounds = None if rounds is None else whole_number(rounds, "rounds")
    most = whole_number(max_shots, "max_shots")
    goal = Goal(1, standard_error(precision), most, rounds, device.is_remote, surveys=True)
    if total_shots is not None:
        return replace(goal, shots=whole_number(total_shots, "total_shots"))
    if precision is not None:
        return goal
    unit = whole_number(shots, "shots")
    return replace(goal, shots=whole_number(settings, "settings") * unit, unit=unit)


def tailored_facts(
    sampler: "ShadowSampler", values: RealArray, observables: Sequence[PauliSum], goal: Goal
) -> dict[str, Any]:
    """Return what a checkpoint must agree on."""
    return sampler.facts(
        parameters=values,
        observables=[[one.letters, one.coefficients] for one in observables],
        total_shots=goal.shots,
        precision=goal.precision,
        rounds=goal.rounds,
    )


def tailored_shadow(
    observables: Sequence[PauliSum],
    sampler: "ShadowSampler",
    goal: Goal,
    choices: tuple[ShadowCalibration | None, bool, int | None, bool],
    measured: Sequence[int] | None,
    rng: np.random.Generator,
) -> Shadow:
    """Take a shadow in tailored settings.

    ``choices`` are the calibration to reuse, whether to take one, its shots, and whether to check
    for drift.
    """
    from qmt_plugin.experiments._shadow_acquisition import TailoredShadows
    from qmt_plugin.experiments._shadow_calibrator import ShadowCalibrator

    sampler.require_room_to_draw(1, goal.shots)
    calibrator = ShadowCalibrator(*choices[:3], goal.most, rng, choices[3])
    part = TailoredShadows([observables], sampler, calibrator, goal, rng)
    acquire([part], calibrator, goal.queues, rng, goal.rounds or DEFAULT_ROUNDS)
    if goal.precision is not None:
        warn_if_missed([one.estimate for one in part.found(0)], goal.precision)
    return part.shadow(0, measured)


def later_cost(
    observables: Sequence[PauliSum], sampler: "ShadowSampler", goal: Goal, calibration: object
) -> Cost:
    """Return the most that an experiment's rounds after the first can take."""
    rounds, shots = (goal.rounds or DEFAULT_ROUNDS) - 1, goal.most if goal.precision else goal.shots
    # A calibration can find tilts, which add strings.
    strings = MOST_ROWS if calibration else sum(len(one.letters) for one in observables)
    rows = shots // goal.unit if goal.unit else min(shots, 2 * rows_for(strings, draws=True))
    if calibration is True:
        # Each of its four parts may reach the limit of a precision.
        shots, rows = shots * (5 if goal.precision else 2), rows + _CALIBRATION_CIRCUITS
    nothing = np.zeros(1, dtype=np.int64)
    bases = np.zeros((1, len(sampler.qubits)), dtype=np.uint8)
    request = sampler.chosen_request(nothing, bases, nothing + 1, np.random.default_rng(0))
    return largest_cost(shots, rows, request.runner.limits, rounds)
