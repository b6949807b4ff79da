"""The runner for Qibolab platforms."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from qibo import Circuit, gates
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Parameter
from qiskit.circuit.library import CXGate, CZGate, UGate, iSwapGate
from qiskit.transpiler import Target

from qmt_plugin._errors import InputError
from qmt_plugin._types import IntArray, Qubit, RealArray
from qmt_plugin.backends._qibo import BlockingRunner, finished_job, seeded
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._to_qibo import (
    converted,
    generic_gates,
    readout_gate,
    require_qibo_can_run,
)
from qmt_plugin.circuits._translation import Translator
from qmt_plugin.jobs._runner import Job, Limits

_SAME_ANGLE = 1e-9


class QibolabRunner(BlockingRunner):
    """Runs in a platform's native gates, on the qubits named."""

    limits = Limits()

    def __init__(self, backend: Any, program: CircuitTable) -> None:
        measurement = program.measurement
        require_qibo_can_run(program)
        for block in program.blocks:
            if block.has_qibo_noise:
                raise InputError(
                    f"{block.noun} holds simulated noise (a channel, or p0 or p1), which Qibolab "
                    "cannot apply. Remove it, or run on a Qibo simulator."
                )
        self._backend, self._program = backend, program
        self._wire_names = _wire_names(backend.platform, program.qubits)
        self._wires = [self._wire_names.index(qubit) for qubit in program.qubits]
        self._translator = Translator(
            platform_target(backend.platform, program.qubits),
            range(len(self._wires)),
            program.qubits,
        )
        self._body = self._translator.translate(measurement.body)
        rows = program.preparations
        self._prepared: list[QuantumCircuit] = []
        if isinstance(rows, StateRows):
            blank = QuantumCircuit(len(self._wires))
            states = (blank.compose(rows.state.bound(values)) for values in rows.values)
            self._prepared = [self._translator.translate(state) for state in states]
        elif isinstance(rows, list):
            self._prepared = [self._translated_preparation(row) for row in rows]

    def circuits(self, rows: IntArray) -> list[Any]:
        """Return a new circuit for each of these rows."""
        measurement, preparations = self._program.measurement, self._program.preparations
        rotations = self._program.rotations
        body = self._natives(self._body)
        prepared = cache(lambda index: self._natives(self._prepared[index]))
        circuits = []
        for row in rows:
            circuit = Circuit(len(self._wire_names), wire_names=list(self._wire_names))
            if isinstance(preparations, np.ndarray):
                circuit.add(self._layer(measurement.inputs, preparations[row]))
            elif isinstance(preparations, StateRows):
                circuit.add(prepared(preparations.variants[row]))
            else:
                circuit.add(prepared(row))
            circuit.add(body)
            if rotations is not None:
                circuit.add(self._layer(rotations.qubits, rotations.angles(row)))
            circuit.add(readout_gate(measurement, self._wires))
            circuits.append(circuit)
        return circuits

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Run one job to its end, and leave the platform connected only if it was."""
        circuits, platform = self.circuits(rows), self._backend.platform
        was_connected = platform.is_connected
        try:
            with seeded(self._backend, rng):
                results = self._backend.execute_circuits(circuits, nshots=shots)
        finally:
            # Qibolab disconnects after a job that succeeds, and not after one that fails.
            if was_connected and not platform.is_connected:
                platform.connect()
            elif platform.is_connected and not was_connected:
                platform.disconnect()
        # A result shares the M gate of its circuit, which tells its place whatever the order.
        places = {id(circuit.measurements[0]): place for place, circuit in enumerate(circuits)}
        results = sorted(results, key=lambda result: places.get(id(result.measurements[0]), 0))
        samples = [np.asarray(result.samples()) for result in results]
        return finished_job(samples, shots, self._program.measurement)

    def _translated_preparation(self, preparation: QuantumCircuit) -> QuantumCircuit:
        inputs = self._program.measurement.inputs
        local = self._translator.bridged(preparation, inputs)
        return self._translator.translate(QuantumCircuit(len(self._wires)).compose(local, inputs))

    def _layer(self, qubits: Sequence[int], angles: RealArray) -> list[Any]:
        wires = [self._wires[qubit] for qubit in qubits]
        return [gate for turn in map(pulses, wires, *angles.T.tolist()) for gate in turn]

    def _natives(self, circuit: QuantumCircuit) -> list[Any]:
        return list(converted(circuit, self._wires, self._native_gates))

    def _native_gates(self, operation: Any, wires: list[int]) -> list[Any]:
        if operation.name == "u":
            return pulses(wires[0], *map(float, operation.params))
        # Where a pair also has a CNOT, Qibolab finds even its symmetric gates in one order only.
        if tuple(self._wire_names[wire] for wire in wires) not in self._backend.platform.pairs:
            wires = wires[::-1]
        return generic_gates(operation, wires)


def pulses(wire: int, theta: float, phi: float, lam: float) -> list[Any]:
    """Return ``U(theta, phi, lam)``, up to a phase, in as few pulses as it takes."""
    theta = math.remainder(theta, math.tau)
    if theta < 0:
        theta, phi, lam = -theta, phi + math.pi, lam - math.pi
    if theta < _SAME_ANGLE:
        return _frame_change(wire, phi + lam)
    if abs(theta - math.pi / 2) < _SAME_ANGLE:
        return [gates.GPI2(wire, math.pi / 2 - lam), *_frame_change(wire, phi + lam)]
    if abs(theta - math.pi) < _SAME_ANGLE:
        return [gates.GPI(wire, (math.pi + phi - lam) / 2)]
    return [
        gates.GPI2(wire, -lam),
        gates.GPI2(wire, math.pi - theta - lam),
        *_frame_change(wire, theta + phi + lam),
    ]


def _frame_change(wire: int, angle: float) -> list[Any]:
    angle = math.remainder(angle, math.tau)
    return [gates.RZ(wire, angle)] if abs(angle) > _SAME_ANGLE else []


def _wire_names(platform: Any, qubits: Sequence[Qubit]) -> list[Qubit]:
    """Name the wires so that each qubit sits at the index by which the platform knows it.

    Qibolab sends a gate's pulses to the wire's name, but the wait after them to the wire's index.
    Unless both mean the same qubit, later pulses start too early.
    """
    known = list(platform.qubits)
    numbers = [name for name in known if isinstance(name, int)]
    names = known if len(numbers) < len(known) else list(range(max(numbers) + 1))
    for qubit in qubits:
        if qubit not in known:
            raise InputError(f"{platform.name} has no qubit {qubit!r}; its qubits are {known}.")
        if platform.qubit(names.index(qubit))[0] != qubit:
            raise InputError(
                f"Qibolab would mistime the pulses of qubit {qubit!r}, because {platform.name} "
                f"mixes names and numbers in {known}. Give its qubits ids of one kind."
            )
    return names


def platform_target(platform: Any, qubits: Sequence[Qubit]) -> Target:
    """Describe the gates that are calibrated among ``qubits``, numbered as in that list."""
    target = Target(num_qubits=len(qubits))
    each_qubit = [(index,) for index in range(len(qubits))]
    target.add_instruction(UGate(*map(Parameter, "abc")), dict.fromkeys(each_qubit))
    target.add_instruction(Delay(Parameter("t")), dict.fromkeys(each_qubit))
    for name, gate in (("CZ", CZGate()), ("CNOT", CXGate()), ("iSWAP", iSwapGate())):
        pairs = [
            tuple(map(qubits.index, pair))
            for pair, natives in platform.natives.two_qubit.items()
            if set(pair) <= set(qubits) and getattr(natives, name) is not None
        ]
        if name != "CNOT":
            pairs += [pair[::-1] for pair in pairs]
        if pairs:
            target.add_instruction(gate, dict.fromkeys(pairs))
    return target
