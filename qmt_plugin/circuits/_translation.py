"""Qiskit circuits on exactly the physical qubits that were asked for."""

import textwrap
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate
from qiskit.transpiler import CouplingMap, Target, TranspilerError, generate_preset_pass_manager
from qiskit.transpiler.exceptions import CouplingError

from qmt_plugin._errors import InputError
from qmt_plugin._types import Qubit
from qmt_plugin.circuits._measurement import Measurement


def assemble(
    preparation: QuantumCircuit,
    prepared: Sequence[int],
    measurement: Measurement,
    rotations: QuantumCircuit | None = None,
) -> QuantumCircuit:
    """Return a preparation, then the measurement with any rotations just before its readout."""
    circuit = measurement.body.copy_empty_like()
    for register in preparation.cregs:
        circuit.add_register(register)
    circuit.compose(preparation, prepared, preparation.clbits, inplace=True)
    # Without barriers, a transpiler merges the probe into the measurement, and deletes diagonal
    # gates before the readout, together with their noise.
    circuit.barrier()
    for instruction in measurement.body.data:
        circuit.append(instruction)
    if rotations is not None:
        circuit.compose(rotations, inplace=True)
    if measurement.body.data or rotations is not None:
        circuit.barrier()
    for clbit, qubit in measurement.readout.items():
        circuit.measure(qubit, clbit)
    return circuit


def widened(circuit: QuantumCircuit, positions: Sequence[int]) -> QuantumCircuit:
    """Return the circuit with its qubit ``k`` at ``positions[k]``."""
    qubits = QuantumRegister(max(positions) + 1, circuit.qregs[0].name)
    return QuantumCircuit(qubits, *circuit.cregs).compose(circuit, positions)


class Translator:
    """Rewrites circuits in a device's gates, and never optimises, routes or borrows a qubit.

    Args:
        target: The device.
        positions: The target's qubit for each qubit of the circuits.
        names: What the user calls those qubits.
        backend: The owner of the target, for its provider's own translation rules.
    """

    def __init__(
        self, target: Target, positions: Sequence[int], names: Sequence[Qubit], backend: Any = None
    ) -> None:
        self._positions, self._names = list(positions), list(names)
        self._pairs = coupled_pairs(target, positions)
        self._target, self._backend = target, backend

    @cached_property
    def _passes(self) -> Any:
        # Higher levels drop a swap and relabel the readout, so another detector feeds the clbit.
        return generate_preset_pass_manager(
            optimization_level=0,
            backend=self._backend,
            target=self._target,
            initial_layout=self._positions,
            routing_method="none",
            qubits_initially_zero=False,
            seed_transpiler=0,
        )

    def translate(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Return the circuit on the target's qubits and in its gates."""
        in_place = self._backend is None and self._positions == list(range(circuit.num_qubits))
        if in_place and is_native(circuit, self._target, self._positions):
            # Qiskit's first pass manager imports every installed plugin, which can take seconds.
            return circuit
        try:
            translated = self._passes.run(circuit)
        except TranspilerError as error:
            raise InputError(
                f"The circuit cannot run on physical qubits {self._names} as it is. "
                f"{self._coupling_advice()} Qiskit says: {textwrap.shorten(error.message, 300)}"
            ) from error
        used = {translated.find_bit(q).index for step in translated.data for q in step.qubits}
        if not used <= set(self._positions):
            raise InputError(
                f"Qiskit needs more qubits than {self._names} for this circuit. Write its large "
                "gates out in one- and two-qubit gates."
            )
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


def is_native(circuit: QuantumCircuit, target: Target, positions: Sequence[int]) -> bool:
    """Tell whether a target surely runs a circuit as it is, its qubit ``k`` at ``positions[k]``."""
    place = dict(zip(circuit.qubits, positions, strict=True))
    return not any(step.is_control_flow() for step in circuit.data) and all(
        target.instruction_supported(step.name, tuple(place[qubit] for qubit in step.qubits))
        for step in circuit.data
        if step.name != "barrier"
    )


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
