"""Qiskit's estimator interface on top of readout mitigation."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from qmt_plugin._checks import flag, instance_of, require_room, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._estimate import Estimate
from qmt_plugin._provenance import other_device
from qmt_plugin._types import (
    Bits,
    CircuitBackend,
    ComplexArray,
    Flips,
    Group,
    IntArray,
    Qubit,
    RealArray,
    Seed,
)
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.circuits._basis_change import BasisChange, BasisChangeLayer
from qmt_plugin.experiments._readout import ReadoutCalibration
from qmt_plugin.experiments._state_sampler import StateSampler
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._grouping import CommutingGroups
from qmt_plugin.qiskit._acquisition import Acquisition, Answer, Calibrator, calibration_goal
from qmt_plugin.qiskit._pubs import PubEstimator, Task
from qmt_plugin.readout._expectation import Corrector, PartialEstimate
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._qubits import MeasuredQubits
from qmt_plugin.readout._shots import Shots
from qmt_plugin.shadows._measurement import RandomizedMeasurement

_PAULI_BASES = BasisChange.of(RandomizedMeasurement.pauli().effects)


class MitigatedEstimator(PubEstimator):
    """An ``EstimatorV2`` that groups commuting terms, and corrects the readout of each group.

    An axis correction follows the change of basis where a detector is tilted. Circuits may be
    transpiled or not. As in Qiskit, observables are as wide as the circuit that is passed. Results
    have ``evs``, ``stds``, and the calibration's part of those as ``calibration_stds``.

    Args:
        backend: A Qiskit ``BackendV2`` or ``SamplerV2``, or a Qibo or Qibolab backend.
        model: The calibration to use. By default each qubit is calibrated alone when it is first
            measured, and that is kept for later calls.
        shots: The shots of each group of terms. With a precision, the fewest.
        default_precision: The standard error to reach, where a call names none. Shots of the
            circuits and of the calibration are added until every error bar is below it.
        max_shots: The most shots that a precision may spend on one row of parameters, or on a
            calibration.
        calibration_shots: The shots of each calibration circuit. The default is ``shots``, but at
            least 1,000.
        seed: Fixes the results of a sequence of calls on a simulator.
        relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.
        check_calibration: ``False`` uses a given calibration although the backend or its settings
            differ from those that it was taken with.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> job = MitigatedEstimator(AerSimulator(), seed=1).run([(bell, ["XX", "YY"])])
        >>> job.result()[0].data.evs.round().tolist()
        [1.0, -1.0]
    """

    def __init__(
        self,
        backend: CircuitBackend,
        model: ReadoutModel | None = None,
        *,
        shots: int = 4096,
        default_precision: float | None = None,
        max_shots: int = 10**7,
        calibration_shots: int | None = None,
        seed: Seed = None,
        relaxation_time: float | None = None,
        check_calibration: bool = True,
    ) -> None:
        super().__init__(backend, default_precision, seed, relaxation_time)
        self._shots = whole_number(shots, "shots", minimum=2)
        self._max_shots = whole_number(max_shots, "max_shots")
        self._checks = flag(check_calibration, "check_calibration")
        self._calibrator: _ReadoutCalibrator = _ReadoutCalibrator(
            None if model is None else instance_of(model, "model", ReadoutModel),
            max(self._shots, 1000)
            if calibration_shots is None
            else whole_number(calibration_shots, "calibration_shots"),
            self._max_shots,
        )

    @property
    def model(self) -> ReadoutModel | None:
        """The calibration of all qubits so far."""
        return self._calibrator.model

    def _compiled(self, device: CircuitDevice, task: Task) -> Acquisition:
        return _GroupedAcquisition(self, task, StateSampler(device, task.state, task.values))


class _GroupedAcquisition(Acquisition):
    """One circuit for each group of terms in each row of a task."""

    _shots: IntArray

    def __init__(self, estimator: MitigatedEstimator, task: Task, sampler: StateSampler) -> None:
        super().__init__(task.precision, np.full(len(task.values), estimator._shots))
        self.sampler, self._max_shots = sampler, estimator._max_shots
        model = None if estimator._calibrator.calibrates else estimator.model
        # A qubit's readout depends on the rest of its cluster, so that is read too.
        self.qubits = tuple(dict.fromkeys([*sampler.qubits, *_mates(sampler.qubits, model)]))
        # Rows mostly ask for the very same observables.
        asked = set(map(tuple, task.observables))
        grouped = {row: CommutingGroups.of(row, len(self.qubits)) for row in asked}
        self._groups = [grouped[tuple(row)] for row in task.observables]
        self._num_groups = np.array([len(one.bases) for one in self._groups])
        self._rows = np.repeat(np.arange(len(self._groups)), self._num_groups)
        self._bases = np.vstack([one.bases for one in self._groups]).astype(np.int64)
        if sampler.device.is_remote:
            likely = np.minimum(task.likely_shots(), self.largest()).astype(np.int64)
            self.goals = np.maximum(self.goals, likely)
        self._compile({})
        if model is not None:
            self.follow(model)
            if estimator._checks and (reason := self.mismatch(model)):
                raise InputError(
                    f"The model does not fit this run: {reason}. Leave it out to take a new one, "
                    "or pass check_calibration=False to use it anyway."
                )
        self._require_room()

    def request(self) -> Request | None:
        self._require_room()
        missing = (self.goals - self._shots).clip(0)[self._rows]
        if not missing.any():
            return None

        def add(bits: Bits) -> None:
            pieces = np.split(bits, np.cumsum(missing)[:-1])
            for circuit in np.flatnonzero(missing).tolist():
                old, new = self._taken.get(circuit), Shots.merged(pieces[circuit])
                self._taken[circuit] = new if old is None else old + new
            self._shots = self.goals

        return Request(self._runner, missing, len(self.qubits), {"bases": self._bases}, add)

    def estimates(self) -> list[list[Estimate]]:
        circuits = (Corrector(self._taken[k], self._readouts) for k in range(len(self._rows)))
        self._sums: list[list[PartialEstimate]] = []
        for groups in self._groups:
            correctors = [next(circuits) for _ in groups.bases]
            self._sums.append([PartialEstimate() for _ in groups.parts])
            for total, parts in zip(self._sums[-1], groups.parts, strict=True):
                for group, terms in parts.items():
                    correctors[group].add(terms, total)
        return [[total.estimate() for total in row] for row in self._sums]

    def largest(self) -> IntArray:
        return self._max_shots // self._num_groups

    def answer(self, estimates: list[list[Estimate]]) -> Answer:
        return [[total.reported(stacklevel=6) for total in row] for row in self._sums], {
            "groups": self._num_groups.tolist(),
            "shots": self._shots.tolist(),
            "physical_qubits": list(self.qubits),
        }

    def mismatch(self, model: ReadoutModel) -> str | None:
        """Say why a model does not hold for these qubits here, if it does not."""
        # Only a model that was taken by this library knows its backend for certain.
        if not model._fingerprints:
            return None
        device = self.sampler.device
        now = device.name, device.fingerprints(self.qubits, self.sampler.flips)
        return other_device((model.backend, model._fingerprints), now)

    def follow(self, model: ReadoutModel) -> None:
        """Correct the axes that a model finds tilted, and refuse what it cannot correct."""
        detectors = enumerate(model._detectors.get(qubit) for qubit in self.qubits)
        found = {clbit: one.correction for clbit, one in detectors if one is not None}
        corrections = {clbit: one for clbit, one in found.items() if one is not None}
        self._readouts = model._sites(MeasuredQubits(self.qubits, corrections))[1]
        for readout in self._readouts:
            _ = readout.inverse
        # Shots that were taken under other corrections are dropped.
        if corrections or self._is_corrected:
            self._compile(corrections)

    def _compile(self, corrections: Mapping[int, ComplexArray]) -> None:
        sampler, changes = self.sampler, (_PAULI_BASES,) * len(self.qubits)
        layer = BasisChangeLayer(self.qubits, changes, (), sampler.flips, corrections)
        self._runner = sampler.device.runner(sampler.table(layer, self._rows, self._bases))
        self._is_corrected = bool(corrections)
        self._taken: dict[int, Shots] = {}
        self._shots = np.zeros(len(self._groups), dtype=np.int64)

    def _require_room(self) -> None:
        shape = int(self.goals[self._rows].sum()), -(-len(self.qubits) // 16)
        require_room(shape, "The shots", "Take fewer shots, or split the PUB.")


class _ReadoutCalibrator(Calibrator[_GroupedAcquisition]):
    """The model of all qubits so far, unless one was given."""

    def __init__(self, model: ReadoutModel | None, shots: int, max_shots: int) -> None:
        self.model, self.calibrates = model, model is None
        self._shots, self._max_shots = shots, max_shots
        self._parts: Sequence[_GroupedAcquisition] = ()
        # The readout errors of a Qibo circuit under which the model was taken.
        self._flips: Flips = {}

    def first(
        self, parts: Sequence[_GroupedAcquisition]
    ) -> list[tuple[_GroupedAcquisition, Request]]:
        self._parts, model = parts, self.model
        if not self.calibrates:
            return []
        if model is not None and not any(part.mismatch(model) for part in parts):
            self._adopt(model)
            return []
        # More qubits take no more circuits, so the earlier ones are renewed with them.
        device = parts[0].sampler.device
        known = [] if model is None else list(model.physical_qubits)
        known = [qubit for qubit in known if qubit not in device.capabilities.faulty]
        qubits = tuple(dict.fromkeys([*known, *(qubit for part in parts for qubit in part.qubits)]))
        self._flips = parts[0].sampler.flips
        experiment = ReadoutCalibration(qubits)
        return [
            (parts[0], experiment._request(device, self._shots, self._flips, None, self._adopt))
        ]

    def more(
        self, fixed: Mapping[_GroupedAcquisition, RealArray]
    ) -> tuple[list[tuple[_GroupedAcquisition, Request]], dict[_GroupedAcquisition, float]]:
        record = self.model._record if self.calibrates and self.model is not None else None
        if record is None or not fixed:
            return [], {}
        experiment, had = ReadoutCalibration(record.qubits), int(record.shots.sum())
        part = max(fixed, key=lambda part: fixed[part].max())
        goal, circuits = calibration_goal(fixed[part], had, self._max_shots), len(experiment.probes)
        if not (extra := math.ceil((goal - had) / circuits)):
            return [], {}
        request = experiment._request(part.sampler.device, extra, self._flips, record, self._adopt)
        return [(part, request)], dict.fromkeys(fixed, had / (had + extra * circuits))

    def must_come_first(self, queues: bool) -> bool:
        # A tilt changes the states' circuits. Most detectors have none, which is worth a bet only
        # where it saves a wait.
        detectors = () if self.model is None else self.model._detectors.values()
        return not queues or any(one.correction is not None for one in detectors)

    def _adopt(self, model: ReadoutModel) -> None:
        self.model = model
        for part in self._parts:
            part.follow(model)


def _mates(qubits: Group, model: ReadoutModel | None) -> list[Qubit]:
    """Return the working qubits that share a cluster with these."""
    if model is None:
        return []
    known, dead = set(model.physical_qubits), set(model.dead_qubits)
    clusters = (model.cluster(qubit) for qubit in qubits if qubit in known)
    return [qubit for cluster in clusters for qubit in cluster if qubit not in dead]
