"""Qiskit's estimator interface on top of robust shadows."""

from typing import Any, get_args

from qmt_plugin.base._checks import flag, instance_of, one_of, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import CircuitBackend, Seed
from qmt_plugin.estimation.drawn._estimator import Duals
from qmt_plugin.estimation.planning._planner import Goal
from qmt_plugin.experiments.states._acquisition import Acquisition
from qmt_plugin.experiments.states._calibrator import CalibrationOptions, Calibrator
from qmt_plugin.experiments.states._estimation import Estimation
from qmt_plugin.experiments.states._readout_calibrator import ReadoutCalibrator
from qmt_plugin.experiments.states._shadow_calibrator import ShadowCalibrator
from qmt_plugin.experiments.states._shadow_readout import basis_changes
from qmt_plugin.experiments.states._shadow_sampler import FEWEST_CALIBRATION_SHOTS
from qmt_plugin.preparation._preparation import PreparationChoice, PreparationLike
from qmt_plugin.primitives._pubs import PubEstimator
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._measurement import RandomizedMeasurement


class ShadowEstimator(PubEstimator):
    """An ``EstimatorV2`` that takes one calibrated shadow for each row of parameters.

    Its settings are tailored to the observables, and what a call learns of them plans the next.
    Circuits may be transpiled or not. As in Qiskit, observables are as wide as the circuit that is
    passed, and only the qubits on which they act are measured. Results have ``evs``, ``stds``, and
    the calibration's part of those as ``calibration_stds``.

    Args:
        backend: A Qiskit ``BackendV2`` or ``SamplerV2``, or a Qibo or Qibolab backend.
        settings: Each shadow has ``settings * shots`` shots. With a precision, at least.
        shots: With a ``measurement``, the shots of each setting.
        default_precision: The standard error to reach, where a call names none. Shots of the
            state and of the calibration are added until every error bar is below it.
        max_shots: The most shots that a precision may spend on one shadow and its calibration.
        measurement: A measurement of every qubit to draw at random, in place of tailored settings.
        duals: As in ``Shadow.estimate``, by name.
        calibration: ``True`` calibrates each qubit when it is first measured, and keeps that for
            later calls. ``False`` takes the measurement to be ideal. A given one, which may be
            a ``ReadoutModel``, is used as it is.
        calibration_shots: As in ``ShadowExperiment.run``.
        seed: Fixes the results of a sequence of calls on a simulator.
        relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.
        check_calibration: ``False`` uses a given calibration although the backend or its settings
            differ from those that it was taken with.
        preparation: As in ``ShadowExperiment``. Each result's metadata say which truth it reports.
        twirl: Whether to flip qubits at random before the readout, and calibrate each term on its
            own qubits. That removes readout errors however they are correlated.
        check_drift: Whether a few circuits in each call check a calibration from before that call,
            and warn if it has changed.
        rounds: The rounds of a call, each of which learns from those before it. By default there
            are as many as pay, and without a precision a device's queue is met once.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> job = qmt.qiskit.ShadowEstimator(AerSimulator(), seed=1).run([(bell, ["XX", "YY"])])
        >>> job.result()[0].data.evs.round().tolist()
        [1.0, -1.0]
    """

    def __init__(
        self,
        backend: CircuitBackend,
        *,
        settings: int = 1000,
        shots: int = 10,
        default_precision: float | None = None,
        max_shots: int = 10**7,
        measurement: RandomizedMeasurement | None = None,
        duals: Duals = "auto",
        calibration: bool | ShadowCalibration | ReadoutModel = True,
        calibration_shots: int | None = None,
        seed: Seed = None,
        relaxation_time: float | None = None,
        check_calibration: bool = True,
        preparation: PreparationLike = "ideal",
        twirl: bool = False,
        check_drift: bool = True,
        rounds: int | None = None,
    ) -> None:
        self._shots, is_drawn = whole_number(shots, "shots"), measurement is not None
        measurement = RandomizedMeasurement.pauli() if measurement is None else measurement
        (change,) = basis_changes(
            [instance_of(measurement, "measurement", RandomizedMeasurement)], flag(twirl, "twirl")
        )
        if change.circuits:
            raise InputError("This measurement is on two qubits; run it with a ShadowExperiment.")
        choice = PreparationChoice.of(preparation, has_state=True)
        options = CalibrationOptions.of(
            calibration, calibration_shots, choice, twirl, check_calibration, check_drift
        )
        calibrator: Calibrator[Any] = ShadowCalibrator(options, measurement)
        if isinstance(calibration, ReadoutModel) and not is_drawn:
            calibrator = ReadoutCalibrator(options, FEWEST_CALIBRATION_SHOTS)
        size, unit = (
            whole_number(settings, "settings") * self._shots,
            self._shots if is_drawn else None,
        )
        goal, duals = (
            Goal(size, None, max_shots, rounds, unit=unit),
            one_of(duals, "duals", get_args(Duals)),
        )
        estimation = Estimation(backend, calibrator, goal, seed, relaxation_time, is_drawn, duals)
        super().__init__(estimation, default_precision)

    @property
    def calibration(self) -> ShadowCalibration | ReadoutModel | None:
        """The ``ShadowCalibration`` of all qubits so far, or whatever calibration was given."""
        return self._estimation.calibrator.calibration

    def _sizes(self, part: Acquisition) -> dict[str, Any]:
        settings = [-(-planner.shots // self._shots) for planner in part.planners]
        return {"settings": settings, "shots": self._shots}
