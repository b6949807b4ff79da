"""Qibolab's platforms."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from qibo import Circuit, gates
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Parameter
from qiskit.circuit.library import CXGate, CZGate, UGate, iSwapGate
from qiskit.transpiler import Target

from qmt_plugin._errors import InputError
from qmt_plugin._types import IntArray, Qubit, Sdk
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.backends._qibo_runner import BlockingRunner, finished_job, seeded
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._editing import narrowed
from qmt_plugin.circuits._preparation import split_product
from qmt_plugin.circuits._pulses import NativeGates
from qmt_plugin.circuits._routing import positions
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._to_qibo import (
    converted,
    generic_gates,
    rotation_gates,
    row_gates,
)
from qmt_plugin.circuits._translation import Translator
from qmt_plugin.jobs._runner import Job, Limits, Runner

_SAME_ANGLE = 1e-9
_PULSES = NativeGates({"gpi", "gpi2"})


class _Barrier(NamedTuple):
    qubits: list[int]


class QibolabDevice(CircuitDevice):
    """A Qibolab platform, behind Qibo's backend."""

    sdk: ClassVar[Sdk] = "qibo"

    @property
    def name(self) -> str:
        """The platform's name."""
        return f"qibolab({self.backend.platform.name})"

    @cached_property
    def capabilities(self) -> Capabilities:
        """Its qubits and calibrated gates."""
        platform = self.backend.platform
        names = list(platform.qubits)
        if all(isinstance(name, int) for name in names):
            names.sort()
        return Capabilities(platform.name, _target(platform, names), tuple(names), unitary=True)

    def runner(self, table: CircuitTable) -> Runner:
        """Compile a table, and refuse whatever the device cannot run."""
        return QibolabRunner(self, table)

    def wire_names(self, qubits: Sequence[Qubit]) -> list[Qubit]:
        """Name the wires so that each qubit sits at the index by which the platform knows it.

        Qibolab sends a gate's pulses to the wire's name, but the wait after them to the wire's
        index. Unless both mean the same qubit, later pulses start too early.
        """
        positions(qubits, self.capabilities)
        platform = self.backend.platform
        known = list(platform.qubits)
        numbers = [name for name in known if isinstance(name, int)]
        names = known if len(numbers) < len(known) else list(range(max(numbers) + 1))
        for qubit in qubits:
            if platform.qubit(names.index(qubit))[0] != qubit:
                raise InputError(
                    f"Qibolab would mistime the pulses of qubit {qubit!r}, because {platform.name} "
                    f"mixes names and numbers in {known}. Give its qubits ids of one kind."
                )
        return names


class QibolabRunner(BlockingRunner):
    """Runs in a platform's native gates, on the qubits named."""

    limits = Limits()

    def __init__(self, device: QibolabDevice, table: CircuitTable) -> None:
        capabilities = device.capabilities
        table = replace(table, measurement=table.measurement.expanded(capabilities))
        for part in table.shared:
            part.require_unitary("Qibolab")
            if part.has_qibo_noise:
                raise InputError(
                    f"{part.noun} holds simulated noise (a channel, or p0 or p1), which Qibolab "
                    "cannot apply. Remove it, or run on a Qibo simulator."
                )
        self._backend, self._table = device.backend, table
        self._wire_names = device.wire_names(table.qubits)
        self._wires = [self._wire_names.index(qubit) for qubit in table.qubits]
        self._translator = Translator(
            capabilities, table.qubits, positions(table.qubits, capabilities)
        )
        self._body = self._natives(table.measurement.body)
        rows = table.preparations
        self._openings: list[list[Any]] = []
        if isinstance(rows, StateRows):
            states = map(rows.variant, range(len(rows.values)))
            self._openings = [_without_net_phase(self._natives(state.body)) for state in states]
        elif isinstance(rows, list):
            self._openings = list(map(self._entangled_probe, rows))

    def circuits(self, rows: IntArray) -> list[Any]:
        """Return a new circuit for each of these rows."""
        opening, circuits = self._openings.__getitem__, []
        for queue in row_gates(self._table, rows, self._wires, _PULSES, opening, self._body):
            circuits.append(Circuit(len(self._wire_names), wire_names=list(self._wire_names)))
            circuits[-1].add(self._with_waits(queue))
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
        return finished_job(samples, shots, self._table.measurement)

    def _entangled_probe(self, preparation: QuantumCircuit) -> list[Any]:
        inputs = self._table.measurement.inputs
        directions, rest = split_product(preparation)
        wires = [self._wires[qubit] for qubit in inputs]
        (layer,) = rotation_gates(directions[None], wires, _PULSES, "probe")
        queue = self._natives(self._translator.bridged(rest, inputs), inputs, merge=True)
        return layer + _without_net_phase(queue)

    def _natives(self, part: QuantumCircuit, qubits: Any = None, merge: bool = False) -> list[Any]:
        whole = QuantumCircuit(len(self._wires))
        whole.compose(narrowed(part, range(part.num_qubits)), qubits, inplace=True)
        translated = self._translator.translate(whole, merge=merge)
        local = narrowed(translated, self._translator.positions)
        return list(converted(local, self._wires, self._native_gates))

    def _with_waits(self, queue: list[Any]) -> Iterator[Any]:
        """Turn each barrier into waits, since Qibolab starts every pulse as early as it can."""
        if not any(isinstance(gate, _Barrier) for gate in queue):
            yield from queue
            return
        backend, clock = self._backend, dict.fromkeys(self._wires, 0.0)
        for gate in queue:
            end = max(clock[wire] for wire in gate.qubits)
            if isinstance(gate, _Barrier):
                waits = {wire: math.ceil(end - clock[wire]) for wire in gate.qubits}
                yield from (gates.Align(wire, wait) for wire, wait in waits.items() if wait)
            else:
                end += backend.compiler.get_sequence(
                    gate, backend.platform, self._wire_names
                ).duration
                yield gate
            clock.update(dict.fromkeys(gate.qubits, end))

    def _native_gates(self, operation: Any, wires: list[int]) -> list[Any]:
        if operation.name == "barrier":
            return [_Barrier(wires)]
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


def _without_net_phase(queue: list[Any]) -> list[Any]:
    """Cancel each qubit's frame changes at the start, where it is in ``|0>`` and feels none."""
    totals: dict[int, float] = defaultdict(float)
    for gate in queue:
        if isinstance(gate, gates.RZ):
            totals[gate.qubits[0]] += gate.parameters[0]
    return [gate for wire, total in totals.items() for gate in _frame_change(wire, -total)] + queue


def _frame_change(wire: int, angle: float) -> list[Any]:
    angle = math.remainder(angle, math.tau)
    return [gates.RZ(wire, angle)] if abs(angle) > _SAME_ANGLE else []


def _target(platform: Any, qubits: Sequence[Qubit]) -> Target:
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
