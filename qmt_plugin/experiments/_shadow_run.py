"""A run of a ``ShadowExperiment``: its size, its rounds and its cost."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._checks import standard_error, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import RealArray
from qmt_plugin.estimation.planning._design import MOST_ROWS
from qmt_plugin.estimation.planning._planner import Goal
from qmt_plugin.estimation.planning._tailor import DEFAULT_ROUNDS, rows_for
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._plan import largest_cost
from qmt_plugin.operators._observables import PauliSum, as_list, pauli_sum, warn_of_reordered_qubits
from qmt_plugin.shadows._shadow import Shadow

if TYPE_CHECKING:
    from qmt_plugin.experiments.states._calibrator import CalibrationOptions
    from qmt_plugin.experiments.states._shadow_calibrator import ShadowCalibrator
    from qmt_plugin.experiments.states._shadow_sampler import ShadowSampler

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
    sums = [pauli_sum(observable, width) for observable in given]
    if not any(observable.letters.any() for observable in sums):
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
    if not tailors and any(argument is not None for argument in (total_shots, precision, rounds)):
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


def checkpoint_facts(
    sampler: "ShadowSampler", values: RealArray, observables: Sequence[PauliSum] | None, goal: Goal
) -> dict[str, Any]:
    """Return what a checkpoint must agree on."""
    if observables is None:
        shots = goal.unit or 1
        return sampler.facts(parameters=values, settings=goal.shots // shots, shots=shots)
    return sampler.facts(
        parameters=values,
        observables=[[observable.letters, observable.coefficients] for observable in observables],
        total_shots=goal.shots,
        precision=goal.precision,
        rounds=goal.rounds,
    )


def taken_shadow(
    sampler: "ShadowSampler",
    calibrator: "ShadowCalibrator",
    observables: Sequence[PauliSum] | None,
    goal: Goal,
    measured: Sequence[int] | None,
    rng: np.random.Generator,
) -> Shadow:
    """Take a shadow, in settings that are tailored to any observables."""
    from qmt_plugin.experiments.states._acquisition import Acquisition
    from qmt_plugin.experiments.states._loop import acquire, warn_if_missed

    part = Acquisition([observables or []], sampler, calibrator, goal, rng, observables is None)
    acquire([part], calibrator, rng, 1 if observables is None else goal.rounds or DEFAULT_ROUNDS)
    calibrator.conclude()
    warn_if_missed([part])
    shadow = part.shadow(0, measured)
    shadow._heat = part.heat
    return shadow


def later_cost(
    observables: Sequence[PauliSum],
    sampler: "ShadowSampler",
    goal: Goal,
    options: "CalibrationOptions",
) -> Cost:
    """Return the most that an experiment's rounds after the first can take."""
    rounds, shots = (goal.rounds or DEFAULT_ROUNDS) - 1, goal.most if goal.precision else goal.shots
    # A calibration can find tilts, which add strings.
    is_ideal = not options.calibrates and options.given is None
    strings = sum(len(observable.letters) for observable in observables) if is_ideal else MOST_ROWS
    rows = shots // goal.unit if goal.unit else min(shots, 2 * rows_for(strings, draws=True))
    if options.calibrates or (not is_ideal and sampler.device.may_drift):
        # A budget's calibration takes no more than its state, and checks for drift take no more.
        shots = shots * (1 + (goal.precision is None) + sampler.device.may_drift)
        rows += _CALIBRATION_CIRCUITS
    return largest_cost(shots, rows, sampler.limits, rounds)
