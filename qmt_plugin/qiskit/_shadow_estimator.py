"""Qiskit's estimator interface on top of robust shadows."""

import math
from typing import get_args

import numpy as np

from qmt_plugin._checks import instance_of, one_of, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import CircuitBackend, IntArray, RealArray, Seed
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.experiments._shadow import read_calibration
from qmt_plugin.experiments._shadow_sampler import ShadowSampler
from qmt_plugin.qiskit._acquisition import Acquisition, Answer, calibration_goal
from qmt_plugin.qiskit._pubs import PubEstimator, Task
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._estimation import Duals
from qmt_plugin.shadows._local_povm import LocalPOVM
from qmt_plugin.shadows._measurement import RandomizedMeasurement

# A term must be met in about this many settings before its error bar can steer a run.
_SETTINGS_PER_TERM = 20


class ShadowEstimator(PubEstimator):
    """An ``EstimatorV2`` that takes one calibrated shadow for each row of parameters.

    Circuits may be transpiled or not. As in Qiskit, observables are as wide as the circuit that is
    passed, and only the qubits on which they act are measured. Results have ``evs``, ``stds``, and
    the calibration's part of those as ``calibration_stds``.

    Args:
        backend: A Qiskit ``BackendV2`` or ``SamplerV2``, or a Qibo or Qibolab backend.
        settings: The settings of each shadow. With a precision, the fewest.
        shots: The shots of each setting.
        default_precision: The standard error to reach, where a call names none. Settings and
            calibration shots are added until every error bar is below it.
        max_shots: The most shots that a precision may spend on one shadow, or on a calibration.
        measurement: The measurement of every qubit. The default is Pauli shadows.
        duals: As in ``Shadow.estimate``, by name.
        calibration: ``True`` calibrates each qubit when it is first measured, and keeps that for
            later calls. ``False`` takes the measurement to be ideal. A given one is used as it is.
        calibration_shots: As in ``ShadowExperiment.run``.
        seed: Fixes the results of a sequence of calls on a simulator.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> job = ShadowEstimator(AerSimulator(), seed=1).run([(bell, ["XX", "YY"])])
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
    ) -> None:
        super().__init__(backend, default_precision, seed)
        self._settings, self._shots = (
            whole_number(settings, "settings"),
            whole_number(shots, "shots"),
        )
        self._max_shots = whole_number(max_shots, "max_shots")
        self._duals: Duals = one_of(duals, "duals", get_args(Duals))
        self._measurement = instance_of(
            RandomizedMeasurement.pauli() if measurement is None else measurement,
            "measurement",
            RandomizedMeasurement,
        )
        self._calibration, self._calibrates, self._calibration_shots = read_calibration(
            calibration, calibration_shots
        )
        self._was_wide = False

    @property
    def calibration(self) -> ShadowCalibration | None:
        """The calibration of all qubits so far, for another estimator or a ``ShadowExperiment``."""
        return self._calibration

    def _compiled(self, device: CircuitDevice, task: Task) -> Acquisition:
        measurements = [self._measurement] * len(task.state.ends)
        sampler = ShadowSampler(device, task.state, task.values, measurements)
        if self._calibration is not None and not self._calibrates:
            sampler.follow(self._calibration)
            sampler.readout.require(self._calibration)
        else:
            # Going back to other pulses would take another calibration.
            self._was_wide |= sampler.style == "uniform"
            sampler.style = "uniform" if self._was_wide else sampler.style
        return _ShadowAcquisition(self, task, sampler)

    def _first_settings(self, task: Task) -> list[int]:
        """Return each row's settings, and refuse terms that the measurement cannot inform."""
        povm = LocalPOVM.of((0,), self._measurement.probabilities, self._measurement.effects)
        # The variance of a letter on a mixed state: for a basis, one over its probability.
        rarity = np.where(povm.reachable, povm.canonical**2 @ povm.effects[:, 0], np.inf)
        settings = []
        for row in task.observables:
            letters = np.vstack([one.letters for one in row])
            if not povm.reachable[letters].all():
                missing = ", ".join(np.array(list("IXYZ"))[~povm.reachable])
                raise InputError(f"The measurement cannot reach {missing}; choose a complete one.")
            needed = _SETTINGS_PER_TERM * rarity[letters].prod(axis=1).max(initial=0)
            if task.precision is not None and needed * self._shots > self._max_shots:
                raise InputError(
                    f"A term is so long that a precision takes {needed:.2g} settings or more, "
                    f"beyond max_shots={self._max_shots}. Raise that, or bias the measurement."
                )
            wanted = 0 if task.precision is None else math.ceil(needed)
            settings.append(max(self._settings, wanted))
        return settings


class _ShadowAcquisition(Acquisition):
    """One shadow for each row of a task. The estimator keeps the calibration."""

    def __init__(self, estimator: ShadowEstimator, task: Task, sampler: ShadowSampler) -> None:
        self._estimator, self._task, self._sampler = estimator, task, sampler
        settings = np.array(estimator._first_settings(task))
        self._first = sampler.draw(settings, estimator._shots, estimator._rng)

    def start(self) -> None:
        estimator, sampler = self._estimator, self._sampler
        self._snapshots, known = self._first(), estimator._calibration
        if estimator._calibrates and (known is None or sampler.readout.mismatch(known)):
            usual = sampler.calibration_shots(int(self.sizes()[0].max()) * estimator._shots)
            self._calibrate(estimator._calibration_shots or usual)

    def estimates(self) -> list[list[Estimate]]:
        estimator, readout = self._estimator, self._sampler.readout
        return [
            readout.shadow(snapshots, estimator._calibration).estimate(row, estimator._duals)
            for snapshots, row in zip(self._snapshots, self._task.observables, strict=True)
        ]

    def sizes(self) -> tuple[IntArray, int]:
        most = self._estimator._max_shots // self._estimator._shots
        return np.array([len(one.bases) for one in self._snapshots]), most

    def grow(self, goals: IntArray) -> None:
        if (missing := goals - self.sizes()[0]).any():
            added = self._sampler.draw(missing, self._estimator._shots, self._estimator._rng)()
            self._snapshots = [old + new for old, new in zip(self._snapshots, added, strict=True)]

    def extend_calibration(self, fixed: RealArray) -> float:
        estimator = self._estimator
        if not estimator._calibrates or estimator._calibration is None:
            return 1.0
        counts = estimator._calibration._on(self._sampler.qubits).counts
        had = min(int(table.sum(axis=-1).min()) for table in counts)
        most = estimator._max_shots // counts[0][..., 0].size
        if extra := math.ceil(calibration_goal(fixed, had, most)) - had:
            self._calibrate(extra)
        return had / (had + extra)

    def answer(self, estimates: list[list[Estimate]]) -> Answer:
        return estimates, {
            "settings": self.sizes()[0].tolist(),
            "shots": self._estimator._shots,
            "physical_qubits": list(self._sampler.qubits),
        }

    def _calibrate(self, shots: int) -> None:
        estimator = self._estimator
        taken, known = self._sampler.calibrate(shots, estimator._rng), estimator._calibration
        estimator._calibration = taken if known is None else known._with(taken)
