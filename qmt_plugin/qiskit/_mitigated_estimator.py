"""Qiskit's estimator interface on top of readout mitigation."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from qmt_plugin._checks import instance_of, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._types import Group, IntArray, Seed
from qmt_plugin.backends._identity import backend_name, fingerprint
from qmt_plugin.experiments._readout import ReadoutCalibration
from qmt_plugin.qiskit._mitigated_setup import Setup
from qmt_plugin.qiskit._pubs import (
    MAX_TOP_UPS,
    Answer,
    PubEstimator,
    Task,
    calibration_goal,
    row_goals,
    warn_if_missed,
)
from qmt_plugin.readout._expectation import PartialEstimate
from qmt_plugin.readout._model import ReadoutModel


class MitigatedEstimator(PubEstimator):
    """An ``EstimatorV2`` that groups commuting terms, and corrects the readout of each group.

    The rotations into each basis also turn tilted axes back. Circuits may be transpiled or not. As
    in Qiskit, observables are as wide as the circuit that is passed. Results have ``evs``,
    ``stds``, and the calibration's part of those as ``calibration_stds``.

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
        backend: object,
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

    def _prepare(self, task: Task) -> Callable[[], Answer]:
        setup = Setup(self._backend, task, None if self._calibrates else self._model)
        if not self._calibrates and (reason := self._mismatch(setup.qubits)):
            raise InputError(
                f"The model does not fit this run: {reason}. Leave it out to take a new one."
            )
        goals = np.full(len(task.values), self._shots)
        setup.require_room(goals)
        return partial(self._answer, task, setup, goals)

    def _mismatch(self, qubits: Group) -> str | None:
        """Say why the model does not hold for these qubits here, if it does not."""
        model = self._model
        if model is None or not set(qubits) <= model._cluster_of.keys():
            return "it does not cover the qubits"
        # Only a model that was taken by this library knows its backend for certain.
        if not model._fingerprints:
            return None
        if model.backend != (name := backend_name(self._backend)):
            return f"it was taken on {model.backend}, and this is {name}"
        for qubit in qubits:
            if model._fingerprints[qubit] != fingerprint(self._backend, [qubit]):
                return (
                    f"it measured qubit {qubit!r} under other simulated noise or twirling options"
                )
        return None

    def _answer(self, task: Task, setup: Setup, goals: IntArray) -> Answer:
        if self._calibrates:
            if self._mismatch(setup.qubits):
                # More qubits take no more circuits, so the earlier ones are renewed with them.
                known = () if self._model is None else self._model.physical_qubits
                experiment = ReadoutCalibration(list(dict.fromkeys([*known, *setup.qubits])))
                self._model = experiment.run(
                    self._backend, shots=self._calibration_shots, seed=self._rng
                )
            assert self._model is not None
            setup.aim(self._model)
        setup.fill(goals, self._rng)
        tallies = setup.tallies()
        for _ in range(0 if task.precision is None else MAX_TOP_UPS):
            assert task.precision is not None
            if not self._top_up(setup, tallies, task.precision):
                break
            tallies = setup.tallies()
        estimates = [[one.reported(stacklevel=5) for one in row] for row in tallies]
        if task.precision is not None:
            warn_if_missed(estimates, task.precision)
        return estimates, {
            "groups": [len(one.bases) for one in setup.groups],
            "shots": setup.shots.tolist(),
            "physical_qubits": list(setup.qubits),
        }

    def _top_up(self, setup: Setup, tallies: list[list[PartialEstimate]], precision: float) -> bool:
        """Take the shots that the error bars call for, and tell whether there were any."""
        # Variances in units of the one to reach, of shape (rows, observables).
        scatter = np.array([[one.variance for one in row] for row in tallies]) / precision**2
        fixed = np.array([[one.estimate().calibration_stderr for one in row] for row in tallies])
        fixed = fixed**2 / precision**2
        if (scatter + fixed).max() <= 1:
            return False
        before, extra = setup.shots, 0
        if self._calibrates:
            assert self._model is not None
            record = self._model._record
            assert record is not None
            experiment = ReadoutCalibration(record.qubits)
            had, circuits = int(record.shots.sum()), len(experiment.probes)
            extra = math.ceil((calibration_goal(fixed, had, self._max_shots) - had) / circuits)
            if extra:
                self._model = experiment._run(self._backend, extra, self._rng, record)
                setup.aim(self._model)
                fixed *= had / (had + extra * circuits)
        most = self._max_shots // np.array([len(one.bases) for one in setup.groups])
        goals = row_goals(scatter, fixed, before, most)
        setup.fill(goals, self._rng)
        return bool(extra or (goals > before).any())
