"""A program's rows as Qiskit circuits."""

import math
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterVector
from qiskit.transpiler import Target

from qmt_plugin._errors import InputError
from qmt_plugin._types import IntArray, RealArray
from qmt_plugin.backends._placement import Translator, assemble, widened
from qmt_plugin.backends._preparation import layer_circuit
from qmt_plugin.backends._program import Program, qubit_numbers
from qmt_plugin.backends._sdk import is_instance


class QiskitRows:
    """A program on its physical qubits, in a backend's gates if one is given.

    Attributes:
        template: One circuit with parameters that serves every row, if the rows differ only in a
            layer of one-qubit gates.
    """

    def __init__(self, program: Program, backend: Any = None) -> None:
        measurement = program.measurement
        if measurement.has_qibo_noise:
            raise InputError(
                "The measurement holds Qibo noise (a channel, or p0 or p1), which Qiskit would "
                "drop. Run it on a Qibo simulator, or remove it and give Aer a noise model."
            )
        self._program = program
        self._positions = qubit_numbers(program.qubits, "Qiskit numbers its qubits from 0.")
        self._translator, self._in_place = self._translator_for(backend)
        self._circuits = []
        self.template: QuantumCircuit | None = None
        if isinstance(program.preparations, np.ndarray):
            angles = ParameterVector("angle", 3 * len(measurement.inputs))
            triples = [angles[start : start + 3] for start in range(0, len(angles), 3)]
            self.template = self._compiled(layer_circuit(triples))
        else:
            self._circuits = [self._compiled(row) for row in program.preparations]

    def values(self, rows: IntArray) -> RealArray:
        """Return the template's parameter values, of shape ``(rows, parameters)``."""
        return np.asarray(self._program.preparations)[rows].reshape(len(rows), -1)

    def circuits(self, rows: IntArray) -> list[QuantumCircuit]:
        """Return a new circuit without parameters for each row, each with a name of its own."""
        if self.template is None:
            circuits = [self._circuits[row].copy() for row in rows]
        else:
            circuits = [self.template.assign_parameters(values) for values in self.values(rows)]
        for position, circuit in enumerate(circuits):
            circuit.name = f"probe_{position}"
        return circuits

    def _translator_for(self, backend: Any) -> tuple[Translator | None, bool]:
        """Return the translator, and whether it puts circuits on their physical qubits itself."""
        if backend is None:
            return None, False
        target, names = backend.target, self._program.qubits
        # A plain simulator has any qubit that its noise model names. Its target's width only says
        # how many fit in memory at once, so the circuit is placed after translation.
        plain = not target.num_qubits or _is_plain_aer(backend, target)
        coupling = target.build_coupling_map()
        size = target.num_qubits if not plain else coupling.size() if coupling else math.inf
        if max(self._positions) >= size:
            raise InputError(
                f"{backend.name} has no qubit {max(self._positions)}; its qubits are 0 to "
                f"{size - 1}."
            )
        if plain:
            narrow = _narrow_target(target, self._positions, coupling)
            return Translator(narrow, range(len(names)), names), False
        return Translator(target, self._positions, names, backend), True

    def _compiled(self, preparation: QuantumCircuit) -> QuantumCircuit:
        measurement = self._program.measurement
        if self._translator is None:
            return widened(assemble(preparation, measurement), self._positions)
        preparation = self._translator.bridged(preparation, measurement.inputs)
        circuit = self._translator.translate(assemble(preparation, measurement))
        return circuit if self._in_place else widened(circuit, self._positions)


def _is_plain_aer(backend: Any, target: Target) -> bool:
    """Tell whether this is an Aer simulator that was not made from a device."""
    gates = set(target.operation_names) - {"measure", "delay"}
    everywhere = all(target.qargs_for_operation_name(name) is None for name in gates)
    return everywhere and is_instance(backend, "qiskit_aer", "AerSimulator")


def _narrow_target(target: Target, positions: list[int], coupling: Any) -> Target:
    """Return a simulator's gates on just these qubits. Its own target ignores its coupling map."""
    edges = coupling.get_edges() if coupling else ()
    pairs = [tuple(map(positions.index, edge)) for edge in edges if set(edge) <= set(positions)]
    places: dict[int, list[Any]] = {1: [(qubit,) for qubit in range(len(positions))], 2: pairs}
    narrow = Target(num_qubits=len(positions))
    for name in target.operation_names:
        operation = target.operation_from_name(name)
        if not edges or not isinstance(operation, Gate):
            narrow.add_instruction(operation, name=name)
        elif places.get(operation.num_qubits):
            narrow.add_instruction(
                operation, dict.fromkeys(places[operation.num_qubits]), name=name
            )
    return narrow
