"""Qiskit's estimator interface on top of robust shadows."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias, get_args

import numpy as np

from qmt_plugin._checks import flag, instance_of, one_of, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import CircuitBackend, IntArray, Qubit, RealArray, Seed
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.experiments._preparation_protocol import PreparationProtocol
from qmt_plugin.experiments._shadow import read_calibration
from qmt_plugin.experiments._shadow_readout import Snapshots
from qmt_plugin.experiments._shadow_sampler import ShadowSampler, basis_changes, style_for
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.preparation._preparation import (
    Preparation,
    PreparationChoice,
    PreparationLike,
    truth_of,
)
from qmt_plugin.qiskit._acquisition import Acquisition, Answer, Calibrator, calibration_goal
from qmt_plugin.qiskit._pubs import PubEstimator, Task
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._estimation import Duals
from qmt_plugin.shadows._local_povm import LocalPOVM
from qmt_plugin.shadows._measurement import RandomizedMeasurement

# A term must be met in about this many settings before its error bar can steer a run.
_SETTINGS_PER_TERM = 20
# A Pauli calibration needs about so many times the shots that would measure a short term directly.
_CALIBRATION_FACTOR = 24

_Scope: TypeAlias = tuple[tuple[Qubit | None, ...], ...]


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
        preparation: As in ``ShadowExperiment``. Each result's metadata say which truth it reports.
        twirl: Whether to flip qubits at random before the readout, and calibrate each term on its
            own qubits. That removes readout errors however they are correlated.
        check_drift: Whether a few circuits in each call check a calibration from before that call,
            and warn if it has changed.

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
        preparation: PreparationLike = "ideal",
        twirl: bool = False,
        check_drift: bool = True,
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
        self._choice, self._twirl = (
            PreparationChoice.of(preparation, has_state=True),
            flag(twirl, "twirl"),
        )
        basis_changes([self._measurement], self._twirl)
        self._calibrator: _ShadowCalibrator = _ShadowCalibrator(
            *read_calibration(calibration, calibration_shots, self._choice, self._twirl),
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
        self._was_wide |= any(style_for(len(task.state.ends)) == "uniform" for task in tasks)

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
        self._first: list[Request] = []
        self._first = self.requests()

    def requests(self) -> list[Request]:
        first, self._first = self._first, []
        missing, self._asked = self.goals - self._asked, self.goals
        if not missing.any():
            return first
        return [
            self.sampler.state_request(missing, self.shots, self._estimator._rng).then(self._add)
        ]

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
        calibration = self._calibration()
        return estimates, {
            "settings": self.goals.tolist(),
            "shots": self.shots,
            "physical_qubits": list(self.sampler.qubits),
            "preparation": truth_of(
                getattr(calibration, "preparation", None), self.sampler.undoes_excitation
            ),
        }


@dataclass
class _ShadowCalibrator(Calibrator[_ShadowAcquisition]):
    """The calibration of all qubits so far."""

    calibration: ShadowCalibration | None
    calibrates: bool
    shots: int | None
    max_shots: int
    rng: np.random.Generator
    check_drift: bool
    # The calibrations that tasks can share, of which ``calibration`` holds only the latest.
    _parts: dict[_Scope, ShadowCalibration] = field(default_factory=dict)
    # Those that the present call has taken or checked.
    _fresh: set[_Scope] = field(default_factory=set)

    def fitting(self, sampler: ShadowSampler) -> ShadowCalibration | None:
        """Return the calibration of a state's qubits and ancillas, if there is one that holds."""
        readout = sampler.readout
        parts = [self._parts[scope] for scope in _scopes(sampler) if scope in self._parts]
        if len(parts) < len(_scopes(sampler)):
            return None
        whole = parts[0]
        if len(parts) > 1:
            entries = [entry for part in parts for entry in part._entries.values()]
            whole = ShadowCalibration._of(entries, readout.backend)
        return None if readout.mismatch(whole) else whole

    def begin_call(self) -> None:
        self._fresh.clear()

    def checks(
        self, parts: Sequence[_ShadowAcquisition]
    ) -> list[tuple[_ShadowAcquisition, Request]]:
        work = []
        for part in (
            sorted(parts, key=lambda part: -len(part.sampler.qubits)) if self.check_drift else ()
        ):
            scopes, reused = _scopes(part.sampler), part._calibration()
            if reused is not None and not self._fresh.issuperset(scopes):
                self._fresh.update(scopes)
                shots = int(part.goals.max()) * part.shots
                work += [(part, one) for one in part.sampler.check_requests(reused, shots)]
        return work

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
        coming: Counter[_Scope] = Counter()
        work = []
        for part in sorted(wanted, key=lambda part: (-len(part.sampler.qubits), -wanted[part])):
            scopes = _scopes(part.sampler)
            if (missing := wanted[part] - min(coming[scope] for scope in scopes)) > 0:
                coming.update(dict.fromkeys(scopes, missing))
                checks = self.check_drift and not self._fresh.issuperset(scopes)
                self._fresh.update(scopes)
                requests = part.sampler.calibration_requests(
                    missing, partial(self._add, part.sampler), self.rng, checks
                )
                work += [(part, request) for request in requests]
        return work

    def _add(self, sampler: ShadowSampler, taken: ShadowCalibration) -> None:
        scopes = _scopes(sampler)
        if not sampler.twirls and sampler.choice.is_ideal:
            self.calibration = taken if self.calibration is None else self.calibration._with(taken)
            for scope, qubit in zip(scopes, taken.physical_qubits, strict=True):
                new, old = taken._on([qubit]), self._parts.get(scope)
                self._parts[scope] = new if old is None else old._with(new)
            return
        old = self.fitting(sampler)
        self.calibration = self._parts[scopes[0]] = taken if old is None else old._with(taken)


def _scopes(sampler: ShadowSampler) -> list[_Scope]:
    """Return the parts of a state's calibration that other states can share.

    Each qubit with its ancilla is one. A twirl or a measured preparation involves the state's other
    qubits too, so such a calibration is shared only whole.
    """
    readout = sampler.readout
    pairs = [(key.qubit, key.ancilla) for key in readout.keys]
    if readout.twirled or readout.prepared:
        return [(*pairs, readout.twirled, readout.prepared)]
    return [(pair,) for pair in pairs]
