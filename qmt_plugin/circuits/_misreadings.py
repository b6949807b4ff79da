"""What a wrong record, or a qubit that its reading flips, does to the end of a dynamic circuit.

Each such error is followed as a Pauli frame. Where it meets a gate that takes it out of the Paulis,
or changes a condition that is more than a parity before Paulis, only masks can undo it.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Reset

from qmt_plugin.base._types import Bits, ComplexArray, Group, IntArray
from qmt_plugin.circuits._conditions import parity_bits, read_by, written_by
from qmt_plugin.circuits._instructions import STANDARD, is_reading, standard_form
from qmt_plugin.circuits._steering import DynamicCircuit
from qmt_plugin.detectors._steering import Steering
from qmt_plugin.operators._pauli import PAULI_MATRICES

_IDLE = ("barrier", "delay")
_WIDEST_GATE = 3
_ROUNDING = 1e-9
# With I, X, Y and Z as 0 to 3, the product of two Paulis is the exclusive or of their numbers.
_X = 1


def steering_of(dynamic: DynamicCircuit, qubits: Group, ends: Sequence[int]) -> Steering:
    """Follow the errors of a circuit on these physical qubits to those of its wires that count."""
    circuit, readings = dynamic.circuit, dynamic.readings
    number_at = {reading.position: number for number, reading in enumerate(readings)}
    errors, layers = _Errors(circuit, 2 * len(readings)), _layers(circuit)
    for position in _light_cone(circuit, ends):
        errors.follow(step := circuit.data[position])
        if (number := number_at.get(position)) is not None:
            errors.records[2 * number, errors.wires[step.clbits[0]]] = True
            errors.frames[2 * number + 1, readings[number].qubit] = not readings[number].resets
    frames = errors.frames[:, list(ends)].reshape(len(readings), 2, len(ends))
    are_lost = errors.are_lost.reshape(-1, 2)
    masked = (are_lost | frames.any(axis=2)) & are_lost.any(axis=1, keepdims=True)
    return Steering(
        tuple(qubits[reading.qubit] for reading in readings),
        tuple(reading.instruction for reading in readings),
        np.array([layers[reading.position] for reading in readings]),
        frames * ~masked[..., None],
        masked,
    )


class _Errors:
    """Some errors on their way through a circuit.

    Attributes:
        frames: The Pauli that each has left on each qubit.
        records: The clbits that each has inverted.
        are_lost: Marks those that no such frame describes.
    """

    def __init__(self, circuit: QuantumCircuit, count: int) -> None:
        self.wires = _wires(circuit)
        self.frames = np.zeros((count, circuit.num_qubits), dtype=np.uint8)
        self.records = np.zeros((count, circuit.num_clbits), dtype=bool)
        self.are_lost = np.zeros(count, dtype=bool)

    def follow(self, step: Any) -> None:
        """Take them past one instruction."""
        qubits, written = self._places(step.qubits), self._places(written_by(step))
        resets = step.name == "reset" or Reset() in (standard_form(step) or ())
        if is_reading(step) or resets:
            flips = np.isin(self.frames[:, qubits], (1, 2))
            self.records[:, written] = flips[:, : len(written)]
            self.frames[:, qubits] = flips * _X * (not resets)
        elif step.is_control_flow():
            self._branch(step, qubits)
        elif step.name not in _IDLE:
            self.are_lost |= self.records[:, self._places([*read_by(step)])].any(axis=1)
            self.records[:, written] = False
            self.frames[:, qubits] = self._images(step, qubits)

    def _branch(self, step: Any, qubits: list[int]) -> None:
        operation = step.operation
        paulis = [*map(_pauli_of, operation.blocks)]
        is_pauli = step.name == "if_else" and all(pauli is not None for pauli in paulis)
        if is_pauli and (bits := parity_bits(operation.condition)) is not None:
            toggled = self.records[:, self._places([*bits])].sum(axis=1) % 2 == 1
            self.frames[np.ix_(toggled, qubits)] ^= np.bitwise_xor.reduce(np.array(paulis))
            return
        used = self._places([*step.clbits, *read_by(step)])
        self.are_lost |= self.records[:, used].any(axis=1)
        for block, pauli in zip(operation.blocks, paulis, strict=True):
            outer = dict(zip(block.qubits, qubits, strict=True))
            for inner in (
                inner for inner in block.data if pauli is None and inner.name not in _IDLE
            ):
                inner_wires = [outer[qubit] for qubit in inner.qubits]
                self.are_lost |= (
                    self._images(inner, inner_wires) != self.frames[:, inner_wires]
                ).any(axis=1)

    def _images(self, step: Any, qubits: list[int]) -> Bits:
        """Return the frames after a gate, and note those that it makes no Paulis."""
        before = self.frames[:, qubits]
        if not before.any() or (matrix := _matrix(step)) is None:
            self.are_lost |= before.any(axis=1)
            return before
        digits = 2 * np.arange(len(qubits))
        images = _conjugation(matrix.tobytes(), len(qubits))[before @ (1 << digits)]
        self.are_lost |= images < 0
        return (images.clip(0)[:, None] >> digits & 3).astype(np.uint8)

    def _places(self, bits: Sequence[Any]) -> list[int]:
        return [self.wires[bit] for bit in bits]


def _wires(circuit: QuantumCircuit) -> dict[Any, int]:
    return {bit: wire for kind in (circuit.qubits, circuit.clbits) for wire, bit in enumerate(kind)}


def _light_cone(circuit: QuantumCircuit, ends: Sequence[int]) -> list[int]:
    """Return the positions of the instructions that can bear on some qubits."""
    live, found = {circuit.qubits[end] for end in ends}, []
    for position, step in reversed(list(enumerate(circuit.data))):
        # Control flow and stores can write variables, which are not followed.
        if step.name == "store" or (step.is_control_flow() and circuit.num_vars):
            live.update(step.qubits)
        elif step.name in _IDLE or live.isdisjoint((*step.qubits, *_may_write(step))):
            continue
        found.append(position)
        live.difference_update(step.qubits if step.name == "reset" else written_by(step))
        live.update(() if step.name == "reset" else (*step.qubits, *read_by(step)))
        live.update(step.clbits if step.is_control_flow() else ())
    return found[::-1]


def _may_write(step: Any) -> Sequence[Any]:
    if not step.is_control_flow():
        return step.clbits
    steps = (inner for block in step.operation.blocks for inner in block.data)
    return step.clbits if any(inner.clbits or inner.name == "store" for inner in steps) else ()


def _layers(circuit: QuantumCircuit) -> list[int]:
    """Return the length of the longest chain of readings that ends in each instruction."""
    depths: dict[Any, int] = {}
    layers = []
    for step in circuit.data:
        bits = *step.qubits, *step.clbits
        reads = bool(step.clbits) and not step.is_control_flow()
        layers.append(max((depths.get(bit, 0) for bit in bits), default=0) + reads)
        depths |= dict.fromkeys(bits, layers[-1])
    return layers


def _matrix(step: Any) -> ComplexArray | None:
    """Return a small gate's matrix. What holds at unrelated angles holds at all of them."""
    if len(step.qubits) > _WIDEST_GATE or not (step.is_standard_gate() or step.name == "unitary"):
        return None
    if step.is_parameterized():
        return STANDARD[step.name].base_class(*np.log([2, 3, 5, 7][: len(step.params)])).to_matrix()
    return np.asarray(step.operation.to_matrix(), dtype=complex)


def _paulis(width: int) -> ComplexArray:
    """Return all strings, with the first qubit as the lowest digit of their numbers."""
    return reduce(np.kron, [PAULI_MATRICES] * width)


@lru_cache(maxsize=1024)
def _conjugation(matrix: bytes, width: int) -> IntArray:
    """Return the string that a gate makes of each string, or -1."""
    gate, paulis = np.frombuffer(matrix, complex).reshape(2**width, -1), _paulis(width)
    overlaps = np.abs(np.einsum("pab,qba->pq", gate @ paulis @ gate.conj().T, paulis)) / 2**width
    return np.where(overlaps.max(axis=1) > 1 - _ROUNDING, overlaps.argmax(axis=1), -1)


def _pauli_of(block: QuantumCircuit) -> Bits | None:
    """Return the Pauli that a block of one-qubit gates amounts to, if it does."""
    products = {qubit: np.eye(2, dtype=complex) for qubit in block.qubits}
    for step in (step for step in block.data if step.name not in _IDLE):
        if len(step.qubits) != 1 or step.is_parameterized() or (matrix := _matrix(step)) is None:
            return None
        products[step.qubits[0]] = matrix @ products[step.qubits[0]]
    stack = np.reshape([*products.values()], (-1, 2, 2))
    overlaps = np.abs(np.einsum("qab,pba->qp", stack, PAULI_MATRICES)) / 2
    is_pauli = np.all(overlaps.max(axis=1) > 1 - _ROUNDING)
    return overlaps.argmax(axis=1).astype(np.uint8) if is_pauli else None
