"""Qiskit circuits on exactly the physical qubits that were asked for."""

import inspect
import math
import textwrap
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Delay, Gate
from qiskit.transpiler import (
    CouplingMap,
    PassManager,
    Target,
    TranspilerError,
    generate_preset_pass_manager,
)
from qiskit.transpiler.exceptions import CouplingError
from qiskit.transpiler.passes import Optimize1qGatesDecomposition

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Group
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._editing import active_qubits
from qmt_plugin.circuits._expansion import UnboundError
from qmt_plugin.circuits._instructions import operation_names, steps_within
from qmt_plugin.layout._costs import BROKEN

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class Translator:
    """Rewrites circuits in a device's gates, and never optimises, routes or borrows a qubit.

    Args:
        device: What it can run.
        names: The physical qubit behind each qubit of the circuits.
        positions: The same as numbers, which are the qubits of the circuits that come out.
    """

    def __init__(self, device: Capabilities, names: Group, positions: Sequence[int]) -> None:
        self.positions, self._names = list(positions), list(names)
        self._owner = device.owner
        # A simulator is asked about just these qubits: its width says only how many fit in memory.
        self._places = list(positions if device.owner is not None else range(len(names)))
        self.target = device.target
        if device.target is not None and device.owner is None:
            self.target = _among(device.target, self.positions, everywhere=not device.qubits)
        self._pairs = None if self.target is None else coupled_pairs(self.target, self._places)

    def one_qubit_gates(self, qubit: int) -> dict[str, Gate]:
        """Return the gates that the device has on one qubit of the circuits."""
        assert self.target is not None
        operations = ((name, self.target.operation_from_name(name)) for name in self.target)
        return {
            name: gate
            for name, gate in operations
            if isinstance(gate, Gate)
            and gate.num_qubits == 1
            and self.target.instruction_supported(name, (self._places[qubit],))
        }

    @cached_property
    def _passes(self) -> Any:
        # Higher levels drop a swap and relabel the readout, so another detector feeds the clbit.
        return preset_passes(
            0,
            self._owner,
            self.target,
            self._places,
            routing_method="none",
            qubits_initially_zero=False,
        )

    def translate(self, circuit: QuantumCircuit, *, merge: bool = False) -> QuantumCircuit:
        """Return the circuit on the physical qubits, in the device's gates.

        Args:
            circuit: What is translated.
            merge: Whether to join runs of one-qubit gates, which suits only circuits of our own.
        """
        if self.target is not None:
            circuit = _aligned(circuit, self.target)
            # Qiskit's first pass manager imports every installed plugin, which can take seconds.
            if self._owner is not None or not is_native(circuit, self.target, self._places):
                circuit = self._transpiled(circuit)
                if merge:
                    circuit = PassManager(Optimize1qGatesDecomposition(target=self.target)).run(
                        circuit
                    )
        if self._owner is not None:
            return circuit
        qubits = QuantumRegister(max(self.positions) + 1, circuit.qregs[0].name)
        return QuantumCircuit(qubits, *circuit.cregs).compose(circuit, self.positions)

    def _transpiled(self, circuit: QuantumCircuit) -> QuantumCircuit:
        assert self.target is not None
        try:
            translated = self._passes.run(circuit)
        except TranspilerError as error:
            raise InputError(
                f"The circuit cannot run on physical qubits {self._names} as it is. "
                f"{self._coupling_advice()} {refusal(error, circuit, self.target)}"
            ) from error
        if not active_qubits(translated) <= set(self._places):
            raise InputError(
                f"Qiskit needs more qubits than {self._names} for this circuit. Write its large "
                "gates out in one- and two-qubit gates."
            )
        if self.target.has_angle_bounds():
            for step in steps_within(translated):
                if step.is_parameterized() and self.target.gate_has_angle_bounds(step.name):
                    raise UnboundError(f"{step.name} takes only some angles, so it needs numbers.")
        return translated

    def bridged(self, preparation: QuantumCircuit, inputs: Sequence[int]) -> QuantumCircuit:
        """Return a preparation of ``inputs`` whose CX gates join only coupled qubits.

        A distant CX becomes a chain through the other inputs, which leaves every qubit in place.
        """
        if self._pairs is None:
            return preparation
        graph = CouplingMap()
        for qubit in range(len(inputs)):
            graph.add_physical_qubit(qubit)
        for pair in self._pairs:
            if set(pair) <= set(inputs):
                graph.add_edge(*map(inputs.index, pair))
        circuit = preparation.copy_empty_like()
        for instruction in preparation.data:
            if instruction.name != "cx":
                circuit.append(instruction)
                continue
            ends = [preparation.find_bit(qubit).index for qubit in instruction.qubits]
            try:
                path = list(graph.shortest_undirected_path(*ends))
            except CouplingError as error:
                first, second = (self._names[inputs[end]] for end in ends)
                raise InputError(
                    f"A probe entangles physical qubits {first!r} and {second!r}, which no chain "
                    "of probed qubits couples. Use product probes, or connected qubits."
                ) from error
            _chain(circuit, path)
        return circuit

    def _coupling_advice(self) -> str:
        if self._pairs is None or len(self._names) == 1:
            return "Use only instructions that the backend has."
        pairs = [(self._names[first], self._names[second]) for first, second in self._pairs]
        return (
            f"Among them, the coupled pairs are: {pairs or 'none'}. Routing would measure other "
            "qubits, so choose coupled ones, and use only instructions that the backend has."
        )


def preset_passes(
    level: int, owner: Any, target: Target, layout: Sequence[int], **options: Any
) -> Any:
    """Return Qiskit's passes from a fixed layout, with a fixed seed and a provider's own rules."""
    passes = generate_preset_pass_manager(
        level, owner, target, initial_layout=list(layout), seed_transpiler=0, **options
    )
    if level or not hasattr(owner, "get_scheduling_stage_plugin"):
        # All that it would do is refuse delays that are not yet bound or aligned.
        passes.scheduling = None
    return passes


def refusal(error: TranspilerError, circuit: QuantumCircuit, target: Target) -> str:
    """Say which instructions a transpiler could not fit to a device, and how it put that."""
    foreign = sorted(operation_names(circuit) - {"barrier", *target.operation_names})
    lacks = f"The backend does not have {', '.join(foreign)}. " if foreign else ""
    return f"{lacks}Qiskit says: {textwrap.shorten(error.message, 300)}"


def seconds(delay: Delay) -> float:
    """Return the length of a delay whose unit is not ``dt``."""
    return float(delay.params[0]) * _SECONDS[delay.unit]


def is_native(circuit: QuantumCircuit, target: Target, positions: Sequence[int]) -> bool:
    """Tell whether a target surely runs a circuit as it is, its qubit ``k`` at ``positions[k]``."""
    place = dict(zip(circuit.qubits, positions, strict=True))
    return not any(step.is_control_flow() for step in circuit.data) and all(
        target.instruction_supported(step.name, tuple(place[qubit] for qubit in step.qubits))
        for step in circuit.data
        if step.name != "barrier"
    )


def without_broken_gates(target: Target) -> tuple[Target, frozenset[frozenset[Any]]]:
    """Return a target without its two-qubit gates of error 1, and the pairs that then have none."""
    errors = {
        (name, pair): getattr(properties, "error", None) or 0.0
        for name in target
        for pair, properties in target[name].items()
        if len(pair or ()) == 2
    }
    if max(errors.values(), default=0.0) < BROKEN:
        return target, frozenset()

    def works(name: str, properties: dict[Any, Any]) -> dict[Any, Any]:
        return {
            at: instruction
            for at, instruction in properties.items()
            if errors.get((name, at), 0.0) < BROKEN
        }

    pairs = {frozenset(pair) for _, pair in errors}
    working = {frozenset(pair) for (_, pair), error in errors.items() if error < BROKEN}
    return rebuilt(target, works), frozenset(pairs - working)


def rebuilt(target: Target, edit: Callable[[str, dict[Any, Any]], dict[Any, Any]]) -> Target:
    """Return a target whose instructions are on other qubits, or have other properties."""
    settings = ("description", "num_qubits", "dt", "qubit_properties", "concurrent_measurements")
    new = Target(
        **{name: getattr(target, name) for name in settings}, **vars(target.timing_constraints())
    )
    for name in target.operation_names:
        operation = target.operation_from_name(name)
        if inspect.isclass(operation):
            new.add_instruction(operation, name=name)
        elif properties := edit(name, dict(target[name])):
            new.add_instruction(operation, properties, name, angle_bounds=_bounds(target, name))
    return new


def _bounds(target: Target, name: str) -> Any:
    """Return the ranges of a gate's angles. A target shows them only to be pickled."""
    if not target.gate_has_angle_bounds(name):
        return None
    return target.__getstate__()["base"]["gate_map"][name]["angle_bounds"]


def coupled_pairs(target: Target, positions: Sequence[int]) -> list[tuple[int, int]] | None:
    """Return the pairs of circuit qubits that the device couples, or ``None`` if all are."""
    index = {position: qubit for qubit, position in enumerate(positions)}
    pairs = set()
    for name in target.operation_names:
        gate = target.operation_from_name(name)
        if isinstance(gate, Gate) and gate.num_qubits == 2:
            edges = target.qargs_for_operation_name(name)
            if edges is None:
                return None
            inside = [(index[a], index[b]) for a, b in edges if a in index and b in index]
            pairs |= {(min(edge), max(edge)) for edge in inside}
    return sorted(pairs)


def _chain(circuit: QuantumCircuit, path: Sequence[int]) -> None:
    """Add a CX from the first qubit of ``path`` to the last, from CX gates between neighbours."""
    if len(path) == 2:
        circuit.cx(*path)
        return
    for _ in range(2):
        circuit.cx(*path[:2])
        _chain(circuit, path[1:])


def _aligned(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """Round each delay to the grid on which a device starts its pulses and readings."""
    if "delay" not in operation_names(circuit):
        return circuit
    grid = math.lcm(target.pulse_alignment, target.acquire_alignment)
    aligned = circuit.copy_empty_like()
    for step in circuit.data:
        operation = step.operation
        if step.is_control_flow():
            operation = operation.replace_blocks([_aligned(b, target) for b in operation.blocks])
        elif step.name == "delay" and (operation.unit == "dt" or target.dt):
            in_dt = operation.unit == "dt"
            samples = float(operation.params[0]) if in_dt else seconds(operation) / target.dt
            operation = Delay(grid * round(samples / grid), "dt")
        aligned.append(operation, step.qubits, step.clbits, copy=False)
    return aligned


def _among(target: Target, positions: Sequence[int], everywhere: bool) -> Target:
    """Return a target's instructions on just these qubits, which are numbered anew."""
    index = {position: qubit for qubit, position in enumerate(positions)}
    narrow = Target(num_qubits=len(positions), dt=target.dt)
    for name in target.operation_names:
        operation, places = target.operation_from_name(name), target.qargs_for_operation_name(name)
        if everywhere or places is None:
            narrow.add_instruction(operation, name=name)
        elif inside := [tuple(map(index.get, at)) for at in places if set(at) <= index.keys()]:
            narrow.add_instruction(operation, dict.fromkeys(inside), name=name)
    return narrow
