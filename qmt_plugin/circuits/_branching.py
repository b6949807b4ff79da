"""The effects of a noiseless circuit, found by following every branch of its measurements."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CASE_DEFAULT
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qmt_plugin.base._checks import require_room
from qmt_plugin.base._types import ComplexArray
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._conditions import NoIdealError, evaluate
from qmt_plugin.circuits._expansion import expanded
from qmt_plugin.circuits._instructions import AER_NOISE
from qmt_plugin.circuits._measurement import Measurement

_WITHOUT_EFFECT = AER_NOISE | {"barrier", "delay"}
_NOISELESS = Capabilities(unitary=True, ignored_delays=frozenset({"expr"}), simulated=True)
# A branch with this share of the norm adds about 1e-24 to an effect.
_NEGLIGIBLE = 1e-12


class _Branch(NamedTuple):
    """One history: its clbits, and its Kraus operator of shape ``(2**qubits, 2**inputs)``."""

    record: int
    kraus: ComplexArray


def ideal_effects(measurement: Measurement) -> ComplexArray:
    """Return the effects on the input qubits, of shape ``(2**clbits, dim, dim)``."""
    dim, outcomes = 2 ** len(measurement.inputs), 2**measurement.num_clbits
    require_room((outcomes, dim, dim), "The effects", "Use fewer qubits or clbits.")
    require_room((2**measurement.num_qubits, dim), "The circuit's matrix", "Use fewer qubits.")

    columns = np.arange(dim)
    embedding = np.zeros((2**measurement.num_qubits, dim), dtype=np.complex128)
    embedding[sum((columns >> k & 1) << q for k, q in enumerate(measurement.inputs)), columns] = 1
    branches = _follow(
        expanded(measurement.body, _NOISELESS),
        range(measurement.num_qubits),
        range(measurement.num_clbits),
        [_Branch(0, embedding)],
    )

    # The final readout only sorts the rows of each Kraus operator, so it needs no branching.
    rows = np.arange(len(embedding))
    readings = np.zeros_like(rows)
    for clbit, qubit in measurement.readout.items():
        readings |= (rows >> qubit & 1) << clbit
    overwritten = sum(1 << clbit for clbit in measurement.readout)
    effects = np.zeros((outcomes, dim, dim), dtype=np.complex128)
    for record, kraus in branches:
        for reading in np.unique(readings):
            part = kraus[readings == reading]
            effects[record & ~overwritten | reading] += part.conj().T @ part
    return effects


def _follow(
    circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int], branches: list[_Branch]
) -> list[_Branch]:
    """Apply a circuit, or a block whose bits stand for the given outer ones, to every branch."""
    position = dict(zip((*circuit.qubits, *circuit.clbits), (*qubits, *clbits), strict=True))
    for instruction in circuit.data:
        name, operation = instruction.name, instruction.operation
        targets = [position[qubit] for qubit in instruction.qubits]
        outputs = [position[clbit] for clbit in instruction.clbits]
        if name in _WITHOUT_EFFECT:
            continue
        if name == "measure":
            for qubit, clbit in zip(targets, outputs, strict=True):
                branches = [new for old in branches for new in _measure(old, qubit, clbit)]
        elif name == "reset":
            branches = [new for old in branches for new in _reset(old, targets[0])]
        elif instruction.is_control_flow():
            followed = []
            for branch in branches:
                bits = {bit: branch.record >> position[bit] & 1 for bit in circuit.clbits}
                offspring = [branch]
                for block in _blocks_taken(operation, bits):
                    offspring = _follow(block, targets, outputs, offspring)
                followed += offspring
            branches = followed
        else:
            matrix = _matrix(operation)
            branches = [_Branch(old.record, _apply(matrix, targets, old.kraus)) for old in branches]
        shape = (2 * len(branches), *branches[0].kraus.shape)
        require_room(shape, "The circuit's branches", "Use fewer measurements and resets.")
    return branches


def _blocks_taken(operation: Any, bits: dict[Any, int]) -> Sequence[QuantumCircuit]:
    if operation.name == "if_else":
        return operation.blocks[:1] if evaluate(operation.condition, bits) else operation.blocks[1:]
    if operation.name == "switch_case":
        cases = operation.cases()
        block = cases.get(evaluate(operation.target, bits), cases.get(CASE_DEFAULT))
        return [] if block is None else [block]
    raise _unsupported(operation)


def _matrix(operation: Any) -> ComplexArray:
    try:
        return Operator(operation).data
    except QiskitError as error:
        raise _unsupported(operation) from error


def _unsupported(operation: Any) -> NoIdealError:
    return NoIdealError(
        f"The ideal POVM cannot follow {operation.name!r}; use gates, measure, reset, if_test and "
        "switch."
    )


def _apply(matrix: ComplexArray, targets: Sequence[int], kraus: ComplexArray) -> ComplexArray:
    width = len(kraus).bit_length() - 1
    axes = [width - 1 - qubit for qubit in reversed(targets)]
    front = np.moveaxis(kraus.reshape(*[2] * width, -1), axes, range(len(axes)))
    product = (matrix @ front.reshape(len(matrix), -1)).reshape(front.shape)
    return np.moveaxis(product, range(len(axes)), axes).reshape(kraus.shape)


def _projections(kraus: ComplexArray, qubit: int) -> Iterator[tuple[int, ComplexArray]]:
    bits = np.arange(len(kraus))[:, None] >> qubit & 1
    for value in (0, 1):
        part = kraus * (bits == value)
        if np.linalg.norm(part) > _NEGLIGIBLE * np.linalg.norm(kraus):
            yield value, part


def _measure(branch: _Branch, qubit: int, clbit: int) -> Iterator[_Branch]:
    for value, part in _projections(branch.kraus, qubit):
        yield _Branch(branch.record & ~(1 << clbit) | value << clbit, part)


def _reset(branch: _Branch, qubit: int) -> Iterator[_Branch]:
    for value, part in _projections(branch.kraus, qubit):
        yield _Branch(branch.record, part[np.arange(len(part)) ^ (value << qubit)])
