"""Qiskit's estimator interface on top of robust shadows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

from qmt_plugin._checks import flag, instance_of, one_of, whole_number
from qmt_plugin._types import CircuitBackend, Seed
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.experiments._acquisition import Acquisition
from qmt_plugin.experiments._preparation_protocol import PreparationProtocol
from qmt_plugin.experiments._shadow import calibration_choice
from qmt_plugin.experiments._shadow_acquisition import RandomShadows, TailoredShadows
from qmt_plugin.experiments._shadow_calibrator import ShadowCalibrator
from qmt_plugin.experiments._shadow_sampler import ShadowSampler, basis_changes, style_for
from qmt_plugin.preparation._preparation import Preparation, PreparationChoice, PreparationLike
from qmt_plugin.qiskit._pubs import PubEstimator, Task
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._estimation import Duals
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
        max_shots: The most shots that a precision may spend on one shadow, or on a calibration.
        measurement: A measurement of every qubit to draw at random, in place of tailored settings.
        duals: As in ``Shadow.estimate``, by name.
        calibration: ``True`` calibrates each qubit when it is first measured, and keeps that for
            later calls. ``False`` takes the measurement to be ideal. A given one is used as it is.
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
        calibration: bool | ShadowCalibration = True,
        calibration_shots: int | None = None,
        seed: Seed = None,
        relaxation_time: float | None = None,
        check_calibration: bool = True,
        preparation: PreparationLike = "ideal",
        twirl: bool = False,
        check_drift: bool = True,
        rounds: int | None = None,
    ) -> None:
        super().__init__(backend, default_precision, seed, relaxation_time, max_shots, rounds)
        self._settings = whole_number(settings, "settings")
        self._shots = whole_number(shots, "shots")
        self._tailors = measurement is None
        self._duals: Duals = one_of(duals, "duals", get_args(Duals))
        self._measurement = instance_of(
            RandomizedMeasurement.pauli() if measurement is None else measurement,
            "measurement",
            RandomizedMeasurement,
        )
        self._choice = PreparationChoice.of(preparation, has_state=True)
        self._twirl = flag(twirl, "twirl")
        basis_changes([self._measurement], self._twirl)
        self._calibrator: ShadowCalibrator = ShadowCalibrator(
            *calibration_choice(calibration, calibration_shots, self._choice, self._twirl),
            self._max_shots,
            self._rng,
            flag(check_drift, "check_drift"),
        )
        self._checks = flag(check_calibration, "check_calibration")
        self._was_wide = False

    @property
    def calibration(self) -> ShadowCalibration | None:
        """The calibration of all qubits so far, for another estimator or a ``ShadowExperiment``."""
        return self._calibrator.calibration

    @property
    def preparation(self) -> Preparation | None:
        """The errors of preparation that this calibration knows, if any."""
        return None if self.calibration is None else self.calibration.preparation

    def _preview(self, tasks: Sequence[Task]) -> None:
        # A calibration holds for one style of pulses, so going back would take another.
        self._was_wide |= any(style_for(task.state) == "uniform" for task in tasks)

    def _compiled(self, device: CircuitDevice, task: Task) -> Acquisition:
        measurements, calibrator = [self._measurement] * len(task.state.ends), self._calibrator
        sampler = ShadowSampler(
            device, task.state, task.values, measurements, None, self._choice, self._twirl
        )
        if calibrator.calibrates:
            # This refuses a device that cannot measure the preparation.
            PreparationProtocol.on(device, sampler.readout.prepared, self._choice)
        if calibrator.calibration is not None and not calibrator.calibrates:
            sampler.follow(calibrator.calibration)
            sampler.readout.require(calibrator.calibration, self._checks)
        elif self._was_wide:
            sampler.style = "uniform"
        goal, rows = self._goal(device, task, self._settings * self._shots), task.observables
        if not self._tailors:
            goal = replace(goal, unit=self._shots)
            return RandomShadows(rows, sampler, calibrator, goal, self._duals, self._rng)
        # Its shots answer no other questions, so only a calibration has use for a survey.
        goal = replace(goal, surveys=calibrator.calibrates or calibrator.calibration is not None)
        return TailoredShadows(
            rows, sampler, calibrator, goal, self._rng, self._memory, self._duals, self._shots
        )
