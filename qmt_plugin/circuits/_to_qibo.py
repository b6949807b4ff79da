"""A table's rows as Qibo circuits."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from qibo import Circuit, gates
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.circuits._from_qibo import QIBO_NAMES, QiboSource
from qmt_plugin.circuits._measurement import Measurement, SharedCircuit
from qmt_plugin.circuits._pulses import NativeGates, Purpose, choose, sequences
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._translation import seconds

# Turns a Qiskit operation on the given wires into Qibo gates.
GateRule: TypeAlias = Callable[[Any, list[int]], list[Any]]

# Qibo's Clifford simulator runs these for Pauli probes, and no U3.
SIMULATOR_GATES = NativeGates({"rz", "ry"})
PULSE_GATES = NativeGates({"gpi", "gpi2"})
_FRAMES = NativeGates({"rz"})
_ROTATIONS = {"rz": gates.RZ, "ry": gates.RY, "gpi": gates.GPI, "gpi2": gates.GPI2}


def generic_circuits(table: CircuitTable, rows: IntArray, wires: Sequence[int]) -> list[Circuit]:
    """Return rows in Qibo's general gates, with qubit ``k`` of the measurement on ``wires[k]``."""
    preparations = table.preparations
    inputs = [wires[qubit] for qubit in table.measurement.inputs]

    def opening(index: int) -> list[Any]:
        if isinstance(preparations, StateRows):
            return shared_gates(preparations.variant(index), wires)
        return list(converted(preparations[index], inputs, generic_gates))

    def pair_gates(row: int) -> Iterator[Any]:
        assert table.pair_gates is not None
        for pair, option in table.pair_gates.played(row):
            circuit = table.pair_gates.circuits[option]
            yield from converted(circuit, [wires[qubit] for qubit in pair], generic_gates)

    body = shared_gates(table.measurement, wires)
    circuits = []
    for queue in row_gates(table, rows, wires, SIMULATOR_GATES, opening, body, pair_gates):
        # Without a density matrix, Qibo reruns a noisy circuit for every shot, or refuses it.
        circuits.append(Circuit(max(wires) + 1, density_matrix=table.is_mixed))
        circuits[-1].add(queue)
    return circuits


def with_deferred_readings(table: CircuitTable) -> CircuitTable:
    """Return a table with each reading in mid-circuit copied to a spare qubit, and read last.

    Qibo's results leave out a reading in mid-circuit. To a simulator, the copy is the same thing,
    and so is a swap with a spare qubit for a reset.
    """
    measurement, width = table.measurement, len(table.qubits)
    measurement.require_unitary("Qibo", but=("measure", "reset"))
    old, readout = measurement.body, dict(measurement.readout)
    total = width + sum(step.name in ("measure", "reset") for step in old.data)
    body, origins = QuantumCircuit(QuantumRegister(total), *old.cregs), list(range(width))
    for step in old.data:
        qubits = [old.find_bit(qubit).index for qubit in step.qubits]
        if step.name in ("measure", "reset"):
            (body.cx if step.clbits else body.swap)(qubits[0], len(origins))
            readout |= {old.find_bit(clbit).index: len(origins) for clbit in step.clbits}
            origins += qubits
        else:
            body.append(step.operation, qubits)
    if (source := measurement.source) is not None:
        spares = itertools.count(width)
        copies = [
            gates.CNOT(gate.qubits[0], next(spares)) if isinstance(gate, gates.M) else gate
            for gate in source.gates
        ]
        flips = {
            qubit: source.flips.get(qubit, source.flips.get(origin, (0.0, 0.0)))
            for qubit, origin in enumerate(origins)
        }
        source = QiboSource(tuple(copies or converted(body, range(total), generic_gates)), flips)
    deferred = Measurement(body, dict(sorted(readout.items())), measurement.inputs, source)
    first = 1 + max((qubit for qubit in table.qubits if isinstance(qubit, int)), default=-1)
    wider = (*table.qubits, *range(first, first + total - width))
    return replace(table, qubits=wider, measurement=deferred, qubitwise=False, reads_midway=False)


def row_gates(
    table: CircuitTable,
    rows: IntArray,
    wires: Sequence[int],
    natives: NativeGates,
    opening: Callable[[int], list[Any]],
    body: list[Any],
    pair_gates: Callable[[int], Iterable[Any]],
) -> Iterator[list[Any]]:
    """Yield the gates of each row.

    Args:
        table: The circuits.
        rows: Those that are wanted.
        wires: The wire of each qubit of the table.
        natives: The gates for product probes and basis changes.
        opening: Returns the gates of a state's variant, or of an entangled probe.
        body: The gates of the measurement.
        pair_gates: Returns those of a row, if the table has any.
    """
    preparations, measurement, opening = table.preparations, table.measurement, cache(opening)
    openings: Iterable[list[Any]]
    if isinstance(preparations, np.ndarray):
        inputs = [wires[qubit] for qubit in measurement.inputs]
        openings = rotation_gates(preparations[rows], inputs, natives, "probe")
    else:
        indices = preparations.variants[rows] if isinstance(preparations, StateRows) else rows
        openings = map(opening, indices.tolist())
    layers = [
        rotation_gates(
            layer.of_rows(rows), [wires[q] for q in layer.qubits], natives, layer.purpose
        )
        for layer in table.rotations
    ]
    at_start = [layer.at_start for layer in table.rotations]
    at_end = [not is_first for is_first in at_start]
    for row, first, *rotations in zip(rows.tolist(), openings, *layers, strict=True):
        early, late = (itertools.compress(rotations, mask) for mask in (at_start, at_end))
        middle = [
            *first,
            *body,
            *itertools.chain(*late),
            *(pair_gates(row) if table.pair_gates else ()),
        ]
        yield [*itertools.chain(*early), *middle, readout_gate(measurement, wires)]


def rotation_gates(
    directions: RealArray, wires: Sequence[int], natives: NativeGates, purpose: Purpose
) -> Iterator[list[Any]]:
    """Yield a layer of rotations for each row of ``directions``, of shape ``(rows, wires, 2)``."""
    options = sequences({"pulse": PULSE_GATES, "frame": _FRAMES}.get(purpose, natives), purpose)
    kinds, angles = choose(options, directions.reshape(-1, 2))
    cells = zip(kinds.tolist(), angles.tolist(), strict=True)
    for _ in directions:
        yield [
            _ROTATIONS[name](wire, angle, trainable=False)
            for wire, (kind, wire_angles) in zip(wires, cells, strict=False)
            for name, angle in zip(options[kind].names, wire_angles, strict=False)
            if angle or name != "rz"
        ]


def shared_gates(part: SharedCircuit, wires: Sequence[int]) -> list[Any]:
    """Return a user's gates, as they were written if that was in Qibo and on these wires."""
    if part.source is None or list(wires) != list(range(len(wires))):
        return list(converted(part.body, wires, generic_gates))
    written = []
    for gate in copy.deepcopy(part.source.gates):
        if isinstance(gate, gates.M):
            # A measurement whose outcome nothing reads only dephases.
            written += [gates.PauliNoiseChannel(qubit, [("Z", 0.5)]) for qubit in gate.qubits]
        else:
            written.append(gate)
    return written


def readout_gate(measurement: Measurement, wires: Sequence[int]) -> Any:
    """Return a new ``M`` gate. It stores the shots, so no two circuits may share one.

    It is one gate because separate ones do not start together on hardware. It lists the highest
    clbit first, so Qibo's keys read exactly like Qiskit's and the two cannot be confused.
    """
    qubits = list(reversed(measurement.readout.values()))
    noise = {}
    if measurement.source is not None and any(map(any, measurement.source.flips.values())):
        from_zero, from_one = zip(*(measurement.source.flips[q] for q in qubits), strict=True)
        noise = {"p0": list(from_zero), "p1": list(from_one)}
    return gates.M(*(wires[qubit] for qubit in qubits), **noise)


def converted(circuit: QuantumCircuit, wires: Sequence[int], rule: GateRule) -> Iterator[Any]:
    """Yield the Qibo gates for a Qiskit circuit whose qubit ``k`` is on ``wires[k]``."""
    for step in circuit.data:
        if targets := [wires[circuit.find_bit(qubit).index] for qubit in step.qubits]:
            yield from rule(step.operation, targets)


def generic_gates(operation: Any, wires: list[int]) -> list[Any]:
    """Return Qibo's gate of the same name, or else the matrix."""
    if operation.name == "barrier":
        return []
    if operation.name == "delay":
        return [gates.Align(wires[0], _nanoseconds(operation))]
    if operation.name in QIBO_NAMES:
        return [getattr(gates, QIBO_NAMES[operation.name])(*wires, *map(float, operation.params))]
    try:
        matrix = Operator(operation).data
    except QiskitError as error:
        raise InputError(
            f"{operation.name!r} has no matrix, so Qibo cannot run it. Use a Qiskit backend."
        ) from error
    # Qibo lists the highest bit of a matrix first.
    return [gates.Unitary(matrix, *reversed(wires), trainable=False)]


def _nanoseconds(delay: Any) -> int:
    if delay.unit == "dt":
        raise InputError("A delay is in units of 'dt', which Qibo does not know; give it in 'ns'.")
    return round(1e9 * seconds(delay))
