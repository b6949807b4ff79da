"""Qiskit's estimator interface on top of robust shadows."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import get_args

import numpy as np

from qmt_plugin._checks import flag, instance_of, one_of, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import CircuitBackend, IntArray, Qubit, RealArray, Seed
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.experiments._shadow import read_calibration
from qmt_plugin.experiments._shadow_sampler import ShadowSampler, Snapshots, style_for
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.qiskit._acquisition import Acquisition, Answer, Calibrator, calibration_goal, then
from qmt_plugin.qiskit._pubs import PubEstimator, Task
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._estimation import Duals
from qmt_plugin.shadows._local_povm import LocalPOVM
from qmt_plugin.shadows._measurement import RandomizedMeasurement

# A term must be met in about this many settings before its error bar can steer a run.
_SETTINGS_PER_TERM = 20
# A Pauli calibration needs about so many times the shots that would measure a short term directly.
_CALIBRATION_FACTOR = 24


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
        relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.
        check_calibration: ``False`` uses a given calibration although the backend or its settings
            differ from those that it was taken with.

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
        relaxation_time: float | None = None,
        check_calibration: bool = True,
    ) -> None:
        super().__init__(backend, default_precision, seed, relaxation_time)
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
        self._calibrator: _ShadowCalibrator = _ShadowCalibrator(
            *read_calibration(calibration, calibration_shots), self._max_shots
        )
        self._checks = flag(check_calibration, "check_calibration")
        self._was_wide = False

    @property
    def calibration(self) -> ShadowCalibration | None:
        """The calibration of all qubits so far, for another estimator or a ``ShadowExperiment``."""
        return self._calibrator.calibration

    def _preview(self, tasks: Sequence[Task]) -> None:
        # A calibration holds for one style of pulses, so going back would take another.
        self._was_wide |= any(style_for(len(task.state.ends)) == "uniform" for task in tasks)

    def _compiled(self, device: CircuitDevice, task: Task) -> Acquisition:
        measurements, calibrator = [self._measurement] * len(task.state.ends), self._calibrator
        sampler = ShadowSampler(device, task.state, task.values, measurements)
        if calibrator.calibration is not None and not calibrator.calibrates:
            sampler.follow(calibrator.calibration)
            sampler.readout.require(calibrator.calibration, self._checks)
        elif self._was_wide:
            sampler.style = "uniform"
        return _ShadowAcquisition(self, task, sampler)

    def _first_settings(self, task: Task, queues: bool) -> IntArray:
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
        if not queues:
            return np.array(settings)
        likely = np.minimum(task.likely_shots(rarity), self._max_shots) // self._shots
        return np.maximum(settings, likely.astype(np.int64))


class _ShadowAcquisition(Acquisition):
    """One shadow for each row of a task."""

    def __init__(self, estimator: ShadowEstimator, task: Task, sampler: ShadowSampler) -> None:
        queues = sampler.device.is_remote
        super().__init__(task.precision, estimator._first_settings(task, queues))
        likely = _CALIBRATION_FACTOR * task.likely_shots().max() * queues
        self.likely_calibration = int(min(likely, estimator._max_shots))
        self.sampler, self.shots = sampler, estimator._shots
        self._estimator, self._task = estimator, task
        self._snapshots: list[Snapshots] = []
        self._asked = np.zeros_like(self.goals)
        # Compiling it now refuses what the device cannot run.
        self._first: Request | None = None
        self._first = self.request()

    def request(self) -> Request | None:
        first, self._first = self._first, None
        missing, self._asked = self.goals - self._asked, self.goals
        if not missing.any():
            return first
        return then(
            self.sampler.state_request(missing, self.shots, self._estimator._rng), self._add
        )

    def _add(self, added: list[Snapshots]) -> None:
        pairs = zip(self._snapshots, added, strict=False)
        self._snapshots = [old + new for old, new in pairs] or added

    def estimates(self) -> list[list[Estimate]]:
        estimator, readout = self._estimator, self.sampler.readout
        return [
            readout.shadow(snapshots, self._calibration()).estimate(row, estimator._duals)
            for snapshots, row in zip(self._snapshots, self._task.observables, strict=True)
        ]

    def _calibration(self) -> ShadowCalibration | None:
        """Return the estimator's, unless another task's has since replaced its own qubits' part."""
        calibrator = self._estimator._calibrator
        if not calibrator.calibrates:
            return calibrator.calibration
        return calibrator.fitting(self.sampler)

    def largest(self) -> int:
        return self._estimator._max_shots // self.shots

    def answer(self, estimates: list[list[Estimate]]) -> Answer:
        return estimates, {
            "settings": self.goals.tolist(),
            "shots": self.shots,
            "physical_qubits": list(self.sampler.qubits),
        }


@dataclass
class _ShadowCalibrator(Calibrator[_ShadowAcquisition]):
    """The calibration of all qubits so far."""

    calibration: ShadowCalibration | None
    calibrates: bool
    shots: int | None
    max_shots: int
    # Each qubit's calibration with each ancilla, of which ``calibration`` holds only the latest.
    _parts: dict[tuple[Qubit, Qubit | None], ShadowCalibration] = field(default_factory=dict)

    def fitting(self, sampler: ShadowSampler) -> ShadowCalibration | None:
        """Return the calibration of a state's qubits and ancillas, if there is one that holds."""
        readout = sampler.readout
        parts = [self._parts.get((key.qubit, key.ancilla)) for key in readout.keys]
        if None in parts:
            return None
        entries = [entry for part in parts if part for entry in part._entries.values()]
        whole = ShadowCalibration._of(entries, readout.backend)
        return None if readout.mismatch(whole) else whole

    def first(
        self, parts: Sequence[_ShadowAcquisition]
    ) -> list[tuple[_ShadowAcquisition, Request]]:
        wanted = {}
        for part in parts if self.calibrates else ():
            if self.fitting(part.sampler) is None:
                total = max(int(part.goals.max()) * part.shots, part.likely_calibration)
                wanted[part] = self.shots or part.sampler.calibration_shots(total)
        return self._requests(wanted)

    def more(
        self, fixed: Mapping[_ShadowAcquisition, RealArray]
    ) -> tuple[list[tuple[_ShadowAcquisition, Request]], dict[_ShadowAcquisition, float]]:
        if not self.calibrates:
            return [], {}
        wanted, shares = {}, {}
        for part, variances in fixed.items():
            own = self.fitting(part.sampler)
            assert own is not None
            counts = own.counts
            had = min(int(table.sum(axis=-1).min()) for table in counts)
            most = self.max_shots // counts[0][..., 0].size
            wanted[part] = math.ceil(calibration_goal(variances, had, most)) - had
            shares[part] = had / (had + wanted[part])
        return self._requests(wanted), shares

    def _requests(
        self, wanted: Mapping[_ShadowAcquisition, int]
    ) -> list[tuple[_ShadowAcquisition, Request]]:
        """Return requests that give each task's qubits these shots. One can serve many tasks."""
        coming: Counter[tuple[Qubit, Qubit | None]] = Counter()
        requests = []
        for part in sorted(wanted, key=lambda part: (-len(part.sampler.qubits), -wanted[part])):
            keys = [(key.qubit, key.ancilla) for key in part.sampler.readout.keys]
            if (missing := wanted[part] - min(coming[key] for key in keys)) > 0:
                coming.update(dict.fromkeys(keys, missing))
                requests.append((part, then(part.sampler.calibration_request(missing), self._add)))
        return requests

    def _add(self, taken: ShadowCalibration) -> None:
        self.calibration = taken if self.calibration is None else self.calibration._with(taken)
        for key in zip(taken.physical_qubits, taken.ancillas, strict=True):
            new, old = taken._on(key[:1]), self._parts.get(key)
            self._parts[key] = new if old is None else old._with(new)
