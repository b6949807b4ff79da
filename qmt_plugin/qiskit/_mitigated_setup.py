"""One PUB on one backend: where it sits, and its shots in the bases that its terms need."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit.synthesis import OneQubitEulerDecomposer

from qmt_plugin._checks import require_room
from qmt_plugin._types import ComplexArray, IntArray
from qmt_plugin.backends._dispatch import runner_for
from qmt_plugin.backends._routing import Device
from qmt_plugin.circuits._basis_change import BasisChange, BasisChangeLayer
from qmt_plugin.circuits._table import StateRows
from qmt_plugin.experiments._readout_jobs import take_shots
from qmt_plugin.jobs._runner import Runner
from qmt_plugin.operators._grouping import CommutingGroups
from qmt_plugin.operators._pauli import EIGENSTATES
from qmt_plugin.qiskit._pubs import Task
from qmt_plugin.readout._expectation import Corrector, PartialEstimate
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._qubits import MeasuredQubits
from qmt_plugin.readout._shots import Shots

# The unitaries that take the eigenstates of X, Y and Z to |0> and |1>.
_TO_Z = EIGENSTATES.reshape(3, 2, 2)[[1, 2, 0]].conj()


class Setup:
    """A task that is routed on a backend, with the shots that it has so far.

    Attributes:
        qubits: The physical qubits that are read: those of the observables, and then the rest of
            their clusters, on whose states their readout depends.
        groups: The grouped terms of each row of parameters.
        shots: The shots of each of a row's circuits.
    """

    def __init__(self, backend: Any, task: Task, model: ReadoutModel | None) -> None:
        self._backend, self._values = backend, task.values
        self._state = Device.of(backend).routed(task.state)
        busy = self._state.qubits or ()
        read = [busy[end] for end in self._state.ends]
        if model is not None:
            mates = (
                q for one in read if one in model._cluster_of for q in model._cluster_of[one].qubits
            )
            read += [qubit for qubit in mates if not model._detectors[qubit].dead]
        self.qubits = tuple(dict.fromkeys(read))
        self._wires = tuple(dict.fromkeys([*busy, *read]))
        # Rows mostly ask for the very same observables.
        grouped = {
            row: CommutingGroups.of(row, len(self.qubits))
            for row in set(map(tuple, task.observables))
        }
        self.groups = [grouped[tuple(row)] for row in task.observables]
        self._rows = np.repeat(np.arange(len(self.groups)), [len(g.bases) for g in self.groups])
        self._compile({})
        if model is not None:
            self.aim(model)

    def aim(self, model: ReadoutModel) -> None:
        """Turn back the axes that a model finds tilted, and refuse what it cannot correct."""
        corrections = (
            model._detectors[q].correction if q in model._cluster_of else None for q in self.qubits
        )
        turns = {clbit: turn for clbit, turn in enumerate(corrections) if turn is not None}
        self._sites = model._sites(MeasuredQubits(self.qubits, turns))[1]
        for site in self._sites:
            _ = site.inverse
        # Shots that were taken under other turns are dropped.
        if turns or self._turned:
            self._compile(turns)

    def _compile(self, turns: Mapping[int, ComplexArray]) -> None:
        angles = OneQubitEulerDecomposer("U").angles
        schemes = tuple(
            BasisChange(np.array([angles(gate) for gate in turns.get(clbit, np.eye(2)) @ _TO_Z]))
            for clbit in range(len(self.qubits))
        )
        program = BasisChangeLayer(schemes, ((0.0, 0.0),) * len(schemes)).program(
            self._wires,
            [self._wires.index(qubit) for qubit in self.qubits],
            StateRows(self._state, self._values, self._rows),
            np.vstack([one.bases for one in self.groups]).astype(np.int64),
        )
        self._runner: Runner = runner_for(self._backend, program)
        self._turned = bool(turns)
        self._taken: dict[int, Shots] = {}
        self.shots: IntArray = np.zeros(len(self.groups), dtype=np.int64)

    def require_room(self, goals: IntArray) -> None:
        """Refuse shots that would not fit in memory."""
        shape = int(goals[self._rows].sum()), -(-len(self.qubits) // 16)
        require_room(shape, "The shots", "Take fewer shots, or split the PUB.")

    def fill(self, goals: IntArray, rng: np.random.Generator) -> None:
        """Bring the shots of each row's circuits up to ``goals[row]``."""
        self.require_room(goals)
        missing = (goals - self.shots).clip(0)[self._rows]
        for circuit, new in take_shots(self._runner, missing, rng).items():
            old = self._taken.get(circuit)
            self._taken[circuit] = new if old is None else old + new
        self.shots = np.maximum(self.shots, goals)

    def tallies(self) -> list[list[PartialEstimate]]:
        """Return the tally of each observable of each row."""
        circuits = (Corrector(self._taken[k], self._sites) for k in range(len(self._rows)))
        tallies = []
        for groups in self.groups:
            correctors = [next(circuits) for _ in groups.bases]
            tallies.append([PartialEstimate() for _ in groups.parts])
            for tally, parts in zip(tallies[-1], groups.parts, strict=True):
                for group, terms in parts.items():
                    correctors[group].add(terms, tally)
        return tallies
