"""Qiskit's estimator interface on top of readout mitigation."""

import math
from collections.abc import Mapping

import numpy as np

from qmt_plugin._checks import instance_of, require_room, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._estimate import Estimate
from qmt_plugin._provenance import other_device
from qmt_plugin._types import (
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
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._runner import take_shots
from qmt_plugin.operators._grouping import CommutingGroups
from qmt_plugin.qiskit._acquisition import Acquisition, Answer, calibration_goal
from qmt_plugin.qiskit._pubs import PubEstimator, Task
from qmt_plugin.readout._expectation import Corrector, PartialEstimate
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._qubits import MeasuredQubits
from qmt_plugin.readout._record import Record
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
    ) -> None:
        super().__init__(backend, default_precision, seed)
        self._model = None if model is None else instance_of(model, "model", ReadoutModel)
        self._calibrates = model is None
        # The readout errors of a Qibo circuit under which its own model was taken.
        self._flips: Flips = {}
        self._shots = whole_number(shots, "shots", minimum=2)
        self._max_shots = whole_number(max_shots, "max_shots")
        self._calibration_shots = (
            max(self._shots, 1000)
            if calibration_shots is None
            else whole_number(calibration_shots, "calibration_shots")
        )

    @property
    def model(self) -> ReadoutModel | None:
        """The calibration of all qubits so far."""
        return self._model

    def _compiled(self, device: CircuitDevice, task: Task) -> Acquisition:
        return _GroupedAcquisition(self, task, StateSampler(device, task.state, task.values))


class _GroupedAcquisition(Acquisition):
    """One circuit for each group of terms in each row of a task. The estimator keeps the model."""

    _shots: IntArray

    def __init__(self, estimator: MitigatedEstimator, task: Task, sampler: StateSampler) -> None:
        self._estimator, self._sampler = estimator, sampler
        model = None if estimator._calibrates else estimator._model
        # A qubit's readout depends on the rest of its cluster, so that is read too.
        self._qubits = tuple(dict.fromkeys([*sampler.qubits, *_mates(sampler.qubits, model)]))
        # Rows mostly ask for the very same observables.
        asked = set(map(tuple, task.observables))
        grouped = {row: CommutingGroups.of(row, len(self._qubits)) for row in asked}
        self._groups = [grouped[tuple(row)] for row in task.observables]
        self._num_groups = np.array([len(one.bases) for one in self._groups])
        self._rows = np.repeat(np.arange(len(self._groups)), self._num_groups)
        self._bases = np.vstack([one.bases for one in self._groups]).astype(np.int64)
        self._compile({})
        if model is not None:
            self._follow(model)
            if reason := self._mismatch(model):
                raise InputError(
                    f"The model does not fit this run: {reason}. Leave it out to take a new one."
                )
        self._require_room(np.full(len(self._groups), estimator._shots))

    def start(self) -> None:
        estimator, model = self._estimator, self._estimator._model
        if estimator._calibrates and (model is None or self._mismatch(model)):
            # More qubits take no more circuits, so the earlier ones are renewed with them.
            known = () if model is None else model.physical_qubits
            qubits = tuple(dict.fromkeys([*known, *self._qubits]))
            self._calibrate(qubits, estimator._calibration_shots)
        elif estimator._calibrates and model is not None:
            self._follow(model)
        self.grow(np.full(len(self._groups), estimator._shots))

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

    def sizes(self) -> tuple[IntArray, IntArray]:
        return self._shots, self._estimator._max_shots // self._num_groups

    def grow(self, goals: IntArray) -> None:
        self._require_room(goals)
        if (missing := (goals - self._shots).clip(0)[self._rows]).any():
            journal().stage(bases=self._bases)
            for circuit, bits in take_shots(self._runner, missing, self._estimator._rng):
                old, new = self._taken.get(circuit), Shots.merged(bits)
                self._taken[circuit] = new if old is None else old + new
        self._shots = np.maximum(self._shots, goals)

    def extend_calibration(self, fixed: RealArray) -> float:
        estimator = self._estimator
        record = None if estimator._model is None else estimator._model._record
        if not estimator._calibrates or record is None:
            return 1.0
        had, circuits = int(record.shots.sum()), len(ReadoutCalibration(record.qubits).probes)
        if extra := math.ceil(
            (calibration_goal(fixed, had, estimator._max_shots) - had) / circuits
        ):
            self._calibrate(record.qubits, extra, record)
        return had / (had + extra * circuits)

    def answer(self, estimates: list[list[Estimate]]) -> Answer:
        return [[total.reported(stacklevel=6) for total in row] for row in self._sums], {
            "groups": self._num_groups.tolist(),
            "shots": self._shots.tolist(),
            "physical_qubits": list(self._qubits),
        }

    def _calibrate(self, qubits: Group, shots: int, earlier: Record | None = None) -> None:
        estimator, sampler = self._estimator, self._sampler
        # Added shots must meet the readout errors that the earlier ones met.
        estimator._flips = sampler.flips if earlier is None else estimator._flips
        experiment = ReadoutCalibration(qubits)
        model = experiment._run(sampler.device, shots, estimator._rng, estimator._flips, earlier)
        estimator._model = model
        self._follow(model)

    def _mismatch(self, model: ReadoutModel) -> str | None:
        """Say why a model does not hold for these qubits here, if it does not."""
        # Only a model that was taken by this library knows its backend for certain.
        if not model._fingerprints:
            return None
        device = self._sampler.device
        now = device.name, device.fingerprints(self._qubits, self._sampler.flips)
        return other_device((model.backend, model._fingerprints), now)

    def _follow(self, model: ReadoutModel) -> None:
        """Correct the axes that a model finds tilted, and refuse what it cannot correct."""
        detectors = enumerate(model._detectors.get(qubit) for qubit in self._qubits)
        found = {clbit: one.correction for clbit, one in detectors if one is not None}
        corrections = {clbit: one for clbit, one in found.items() if one is not None}
        self._readouts = model._sites(MeasuredQubits(self._qubits, corrections))[1]
        for readout in self._readouts:
            _ = readout.inverse
        # Shots that were taken under other corrections are dropped.
        if corrections or self._is_corrected:
            self._compile(corrections)

    def _compile(self, corrections: Mapping[int, ComplexArray]) -> None:
        sampler, changes = self._sampler, (_PAULI_BASES,) * len(self._qubits)
        layer = BasisChangeLayer(self._qubits, changes, (), sampler.flips, corrections)
        self._runner = sampler.device.runner(sampler.table(layer, self._rows, self._bases))
        self._is_corrected = bool(corrections)
        self._taken: dict[int, Shots] = {}
        self._shots = np.zeros(len(self._groups), dtype=np.int64)

    def _require_room(self, goals: IntArray) -> None:
        shape = int(goals[self._rows].sum()), -(-len(self._qubits) // 16)
        require_room(shape, "The shots", "Take fewer shots, or split the PUB.")


def _mates(qubits: Group, model: ReadoutModel | None) -> list[Qubit]:
    """Return the working qubits that share a cluster with these."""
    if model is None:
        return []
    clusters = (model._cluster_of[qubit] for qubit in qubits if qubit in model._cluster_of)
    return [q for cluster in clusters for q in cluster.qubits if not model._detectors[q].dead]
