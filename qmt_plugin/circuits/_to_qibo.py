"""A program's rows as Qibo circuits."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from qibo import Circuit, gates
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qmt_plugin._checks import qubit_numbers
from qmt_plugin._errors import InputError
from qmt_plugin._types import IntArray
from qmt_plugin.circuits._from_qibo import QIBO_NAMES
from qmt_plugin.circuits._measurement import Measurement, SharedCircuit
from qmt_plugin.circuits._table import CircuitTable, StateRows

# Turns a Qiskit operation on the given wires into Qibo gates.
GateRule: TypeAlias = Callable[[Any, list[int]], list[Any]]

_NANOSECONDS = {"s": 1e9, "ms": 1e6, "us": 1e3, "ns": 1, "ps": 1e-3}


def portable_circuits(program: CircuitTable) -> list[Circuit]:
    """Return every row for no backend in particular, with each physical qubit at its number."""
    wires = qubit_numbers(
        program.qubits, "Its place depends on the platform, so pass backend= as well."
    )
    if program.measurement.has_qibo_noise:
        # Only a simulator applies such noise, and all of a simulator's qubits are alike.
        wires = list(range(len(wires)))
    return generic_circuits(program, np.arange(len(program)), wires)


def generic_circuits(program: CircuitTable, rows: IntArray, wires: Sequence[int]) -> list[Circuit]:
    """Return rows in Qibo's general gates, with qubit ``k`` of the measurement on ``wires[k]``."""
    measurement, preparations = program.measurement, program.preparations
    require_qibo_can_run(program)
    body = block_gates(measurement, wires)
    inputs = [wires[qubit] for qubit in measurement.inputs]

    @cache
    def state_gates(variant: int) -> list[Any]:
        assert isinstance(preparations, StateRows)
        state = preparations.state
        return block_gates(replace(state, body=state.bound(preparations.values[variant])), wires)

    circuits = []
    for row in rows:
        # Without a density matrix, Qibo reruns a noisy circuit for every shot, or refuses it.
        circuit = Circuit(max(wires) + 1, density_matrix=program.has_channels)
        if isinstance(preparations, StateRows):
            circuit.add(state_gates(preparations.variants[row]))
        elif isinstance(preparations, np.ndarray):
            circuit.add(map(_rotations, inputs, *preparations[row].T.tolist()))
        else:
            circuit.add(converted(preparations[row], inputs, generic_gates))
        circuit.add(body)
        if program.rotations is not None:
            turned = [wires[qubit] for qubit in program.rotations.qubits]
            circuit.add(map(_rotations, turned, *program.rotations.angles(row).T.tolist()))
        circuit.add(readout_gate(measurement, wires))
        circuits.append(circuit)
    return circuits


def block_gates(block: SharedCircuit, wires: Sequence[int]) -> list[Any]:
    """Return a block's gates, as they were written if that was in Qibo and on these wires."""
    if block.source is not None and list(wires) == list(range(len(wires))):
        return list(copy.deepcopy(block.source.gates))
    return list(converted(block.body, wires, generic_gates))


def require_qibo_can_run(program: CircuitTable) -> None:
    """Refuse a program that Qibo would change."""
    for block in program.blocks:
        if block.has_aer_noise:
            raise InputError(
                f"{block.noun} holds Aer's noise instructions, which Qibo would drop. Run it on "
                "Aer, or write it in Qibo with Qibo's channels."
            )
        for step in block.body.data:
            if step.is_control_flow() or step.name in ("measure", "reset", "store"):
                raise InputError(
                    f"{block.noun} has {step.name!r} in mid-circuit, which Qibo backends cannot "
                    "run or leave out of their results. Use a Qiskit backend."
                )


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
        targets = [wires[circuit.find_bit(qubit).index] for qubit in step.qubits]
        if step.name == "delay":
            yield gates.Align(targets[0], _nanoseconds(step.operation))
        elif targets and step.name != "barrier":
            yield from rule(step.operation, targets)


def generic_gates(operation: Any, wires: list[int]) -> list[Any]:
    """Return Qibo's gate of the same name, or else the matrix."""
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


def _rotations(wire: int, theta: float, phi: float, lam: float) -> list[Any]:
    """Return a U gate as rotations, which Qibo's Clifford simulator runs for Pauli probes."""
    steps = ((gates.RZ, lam), (gates.RY, theta), (gates.RZ, phi))
    return [kind(wire, angle, trainable=False) for kind, angle in steps if angle]


def _nanoseconds(delay: Any) -> int:
    if delay.unit not in _NANOSECONDS:
        raise InputError(
            f"A delay is in units of {delay.unit!r}, which Qibo does not know; give it in 'ns'."
        )
    return round(delay.params[0] * _NANOSECONDS[delay.unit])
