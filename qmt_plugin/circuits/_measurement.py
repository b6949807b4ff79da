"""A measurement circuit from either SDK, in the one form that the runners read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ControlFlowOp, Gate
from qiskit.circuit.library import UnitaryGate

from qmt_plugin._checks import is_iterable, listed, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._extras import is_instance

if TYPE_CHECKING:
    from qmt_plugin.circuits._from_qibo import QiboSource

AER_NOISE = frozenset({"kraus", "qerror_loc", "quantum_channel", "roerror", "superop"})


class SharedCircuit:
    """A part that all rows of a program share."""

    # What error messages call it.
    noun: ClassVar[str]
    body: QuantumCircuit
    source: "QiboSource | None"

    @property
    def has_aer_noise(self) -> bool:
        """Whether the circuit holds noise instructions that only Aer understands."""
        return not AER_NOISE.isdisjoint(operation_names(self.body))

    @property
    def has_qibo_noise(self) -> bool:
        """Whether the circuit holds noise that only Qibo's simulators understand."""
        return self.source is not None and self.source.noisy


@dataclass(frozen=True)
class Measurement(SharedCircuit):
    """A private copy of a user's measurement.

    Attributes:
        body: Everything but the final readout, as a Qiskit circuit whose registers cover its
            clbits in order.
        readout: The qubit that each clbit is read from at the end, by rising clbit.
        inputs: The qubits that receive the probe. The others are ancillas.
        source: What ``body`` cannot hold of a measurement that was written in Qibo.
    """

    noun: ClassVar[str] = "The measurement"

    body: QuantumCircuit
    readout: dict[int, int]
    inputs: tuple[int, ...]
    source: "QiboSource | None" = None

    @property
    def num_qubits(self) -> int:
        """The number of qubits, ancillas included."""
        return self.body.num_qubits

    @property
    def num_clbits(self) -> int:
        """The number of bits in an outcome."""
        return self.body.num_clbits

    @property
    def registers(self) -> dict[str, int]:
        """The size of each classical register, lowest clbits first."""
        return {register.name: register.size for register in self.body.cregs}


def read_measurement(circuit: object, ancillas: Iterable[int] = ()) -> Measurement:
    """Check and copy a Qiskit or Qibo circuit. One that measures nothing measures every qubit."""
    source = None
    if is_instance(circuit, "qibo", "Circuit"):
        from qmt_plugin.circuits._from_qibo import from_qibo

        circuit, source = from_qibo(circuit)
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(
            f"The measurement has type {type(circuit).__name__}; give a Qiskit or Qibo circuit."
        )
    if circuit.parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters)
        raise InputError(f"The measurement has unbound parameters ({names}); assign them first.")
    inputs = _input_qubits(circuit.num_qubits, ancillas)
    body, readout = split_readout(with_plain_registers(inlined(circuit)))
    return Measurement(body, readout, inputs, source)


def _input_qubits(num_qubits: int, ancillas: Iterable[int]) -> tuple[int, ...]:
    if not is_iterable(ancillas):
        raise InputError(f"ancillas is {ancillas!r}; give a list of the circuit's qubits.")
    positions = [
        whole_number(qubit, "An ancilla", minimum=0) for qubit in listed(ancillas, "ancillas")
    ]
    if len(set(positions)) < len(positions) or any(qubit >= num_qubits for qubit in positions):
        raise InputError(
            f"ancillas is {positions}; give different qubits of the measurement circuit, from 0 "
            f"to {num_qubits - 1}. They are positions in the circuit, not physical qubits."
        )
    if len(positions) == num_qubits:
        raise InputError("No qubit is left to probe; at least one must not be an ancilla.")
    return tuple(qubit for qubit in range(num_qubits) if qubit not in positions)


def operation_names(circuit: QuantumCircuit) -> Iterator[str]:
    for instruction in circuit.data:
        yield instruction.name
        if instruction.is_control_flow():
            for block in instruction.operation.blocks:
                yield from operation_names(block)


def inlined(circuit: QuantumCircuit) -> QuantumCircuit:
    """Open up sub-circuits, which can hide measurements and noise. Other gates stay as written."""
    flat = circuit.copy_empty_like()
    for instruction in circuit.data:
        operation, qubits, clbits = instruction.operation, instruction.qubits, instruction.clbits
        if isinstance(operation, ControlFlowOp):
            flat.append(operation.replace_blocks(map(inlined, operation.blocks)), qubits, clbits)
        elif isinstance(operation, UnitaryGate):
            # Aer ignores strides, so it misreads a matrix that is a view of another.
            matrix = np.array(operation.to_matrix(), order="C")
            flat.append(UnitaryGate(matrix, operation.label, check_input=False), qubits)
        elif _is_subcircuit(operation):
            flat.compose(inlined(operation.definition), qubits, clbits, inplace=True)
        else:
            flat.append(operation, qubits, clbits)
    return flat


def _is_subcircuit(operation: Any) -> bool:
    # A sub-circuit can carry any name, and Aer would run one that is called "h" as a Hadamard.
    is_library_gate = isinstance(operation, Gate) and type(operation) is not Gate
    if is_library_gate or operation.name in AER_NOISE:
        return False
    return getattr(operation, "definition", None) is not None


def with_plain_registers(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return the circuit with registers that tile its clbits, as samplers and counts assume."""
    qubits = QuantumRegister(circuit.num_qubits, "q")
    if "measure" not in operation_names(circuit):
        if any(instruction.clbits for instruction in circuit.data):
            raise InputError("The measurement uses clbits that it never measures into; add those.")
        plain = QuantumCircuit(qubits, ClassicalRegister(qubits.size, "c"))
        for instruction in circuit.data:
            positions = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
            plain.append(instruction.operation, positions)
        plain.measure(qubits, plain.clbits)
        return plain
    registers = [register for register in circuit.cregs if register.size]
    if [bit for register in registers for bit in register] != list(circuit.clbits):
        registers = [ClassicalRegister(circuit.num_clbits, "c")]
    if any(register.name == qubits.name for register in registers):
        qubits = QuantumRegister(circuit.num_qubits)
    plain = QuantumCircuit(qubits, *registers).compose(circuit)
    if plain.cregs != registers:
        raise InputError(
            "The measurement branches on registers that overlap or leave clbits out, which Qiskit "
            "reports wrongly. Put every clbit in exactly one register, in order."
        )
    return plain


def split_readout(circuit: QuantumCircuit) -> tuple[QuantumCircuit, dict[int, int]]:
    """Take off each measurement after which nothing touches its qubit or its clbit."""
    readout: dict[int, int] = {}
    kept: list[Any] = []
    used_later: set[Any] = set()
    for instruction in reversed(circuit.data):
        bits = (*instruction.qubits, *instruction.clbits)
        if instruction.name == "barrier":
            if kept:
                kept.append(instruction)
            continue
        if instruction.name == "measure" and len(bits) == 2 and used_later.isdisjoint(bits):
            qubit, clbit = (circuit.find_bit(bit).index for bit in bits)
            readout[clbit] = qubit
        else:
            kept.append(instruction)
        used_later.update(bits)
        # Conditions and stores can read clbits without listing them.
        if instruction.is_control_flow() or instruction.name == "store":
            used_later.update(circuit.clbits)
    body = circuit.copy_empty_like()
    for instruction in reversed(kept):
        body.append(instruction)
    return body, dict(sorted(readout.items()))
