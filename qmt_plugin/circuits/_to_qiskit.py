"""A program's rows as Qiskit circuits."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterVector
from qiskit.transpiler import Target

from qmt_plugin._checks import qubit_numbers
from qmt_plugin._errors import InputError
from qmt_plugin._extras import is_instance
from qmt_plugin._types import IntArray, RealArray
from qmt_plugin.circuits._preparation import layer_circuit
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._translation import Translator, assemble, widened


class QiskitRows:
    """A program on its physical qubits, in a backend's gates if one is given.

    Attributes:
        template: One circuit with parameters that serves every row, if the rows differ only in
            angles.
        num_clbits: The clbits of the measurement, and after them those of a state.
    """

    def __init__(self, program: CircuitTable, backend: Any = None) -> None:
        for block in program.blocks:
            if block.has_qibo_noise:
                raise InputError(
                    f"{block.noun} holds Qibo noise (a channel, or p0 or p1), which Qiskit would "
                    "drop. Run it on a Qibo simulator, or remove it and give Aer a noise model."
                )
        self._program = program
        self._positions = qubit_numbers(program.qubits, "Qiskit numbers its qubits from 0.")
        self._translator, self._in_place = self._translator_for(backend)
        self.num_clbits = sum(block.body.num_clbits for block in program.blocks)
        self.template: QuantumCircuit | None = None
        if isinstance(program.preparations, list):
            self._circuits = [self._compiled_probe(row) for row in program.preparations]
            return
        template, parameters = self._template()
        column = {parameter: place for place, parameter in enumerate(parameters)}
        self._columns = [column[parameter] for parameter in template.parameters]
        if self._columns:
            self.template = template
        else:
            self._circuits = [template] * len(program)

    def values(self, rows: IntArray) -> RealArray:
        """Return the template's parameter values, of shape ``(rows, parameters)``."""
        preparations, rotations = self._program.preparations, self._program.rotations
        if isinstance(preparations, StateRows):
            parts = [preparations.values[preparations.variants[rows]]]
        else:
            parts = [np.asarray(preparations)[rows]]
        if rotations is not None:
            parts.append(rotations.angles(rows))
        return np.hstack([part.reshape(len(rows), -1) for part in parts])[:, self._columns]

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
        plain = _is_plain(backend)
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

    def _template(self) -> tuple[QuantumCircuit, list[Any]]:
        """Return the circuit for all rows, and its parameters in the order of the program."""
        rows, measurement = self._program.preparations, self._program.measurement
        prepared: Sequence[int] = measurement.inputs
        if isinstance(rows, StateRows):
            # With one set of values, binding now spares the backend doing so for every row.
            preparation = (
                rows.state.body if len(rows.values) > 1 else rows.state.bound(*rows.values)
            )
            parameters, prepared = list(rows.state.parameters), range(preparation.num_qubits)
        else:
            preparation, parameters = _open_layer("angle", len(prepared))
        turns = None
        if (rotations := self._program.rotations) is not None:
            layer, angles = _open_layer("qmt_rotation", len(rotations.qubits))
            turns = QuantumCircuit(measurement.num_qubits).compose(layer, rotations.qubits)
            parameters += angles
        template = self._compiled(assemble(preparation, prepared, measurement, turns))
        # It shows in no shot, and Aer would work it out for every row.
        template.global_phase = 0
        return template, parameters

    def _compiled_probe(self, preparation: QuantumCircuit) -> QuantumCircuit:
        measurement = self._program.measurement
        if self._translator is not None:
            preparation = self._translator.bridged(preparation, measurement.inputs)
        return self._compiled(assemble(preparation, measurement.inputs, measurement))

    def _compiled(self, circuit: QuantumCircuit) -> QuantumCircuit:
        if self._translator is not None:
            circuit = self._translator.translate(circuit)
        return circuit if self._in_place else widened(circuit, self._positions)


def device_target(backend: Any) -> Target | None:
    """Return a backend's gates and couplings, or ``None`` for a simulator that couples all."""
    if not _is_plain(backend):
        return backend.target
    coupling = backend.target.build_coupling_map()
    if not coupling:
        return None
    return _narrow_target(backend.target, list(range(coupling.size())), coupling)


def _open_layer(name: str, num_qubits: int) -> tuple[QuantumCircuit, list[Any]]:
    """Return one U gate per qubit with parameters for angles, and those parameters."""
    angles = list(ParameterVector(name, 3 * num_qubits))
    return layer_circuit([angles[start : start + 3] for start in range(0, len(angles), 3)]), angles


def _is_plain(backend: Any) -> bool:
    """Tell whether this is a simulator that was not made from a device."""
    target = backend.target
    if not target.num_qubits:
        return True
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
