"""How a circuit carries its axis corrections, and which qubits it measures.

A correction is written as ``barrier, gates, barrier, measure``. The barriers keep an optimiser
from merging the gates away, or from dropping the last Z rotation, which a tilted detector does
see. The first one's label says what the gates must multiply to. So the record travels with the
instructions, and any later edit of them shows.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CASE_DEFAULT, Clbit, Gate
from qiskit.circuit.classical import expr
from qiskit.circuit.library import UGate
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer

from qmt_plugin._checks import instance_of
from qmt_plugin._errors import InputError
from qmt_plugin._types import ComplexArray
from qmt_plugin.circuits._instructions import operation_names
from qmt_plugin.readout._qubits import MeasuredQubits

_LABEL = re.compile(r"qmt_turn\((\S+),(\S+),(\S+)\)")
# A second witness in the metadata, for when the barriers or their labels have been removed.
_COUNT = "qmt_turns"
# The label has five decimals.
_TOLERANCE = 1e-4
_JUMPS = frozenset({"break_loop", "continue_loop"})
_RECOMPILE = "Edit the circuit as it was before compiling, and then compile it again."

# The qubit that a clbit was last read from, and the axis correction before that.
_Source: TypeAlias = tuple[int | None, ComplexArray | None]
_UNWRITTEN: _Source = (None, None)
_UNKNOWN: _Source = (-1, None)


@dataclass
class _Correction:
    """A correction as it was found: what it should be, what it is, and its instructions."""

    meant: ComplexArray
    matrix: ComplexArray = field(default_factory=lambda: np.eye(2, dtype=complex))
    steps: list[int] = field(default_factory=list)


def measured_qubits(circuit: QuantumCircuit) -> MeasuredQubits:
    """Return the physical qubit behind each clbit of a compiled circuit.

    The list also knows the axis corrections in the circuit, so hand it to a ``ReadoutModel`` as
    it is: a slice or ``list(...)`` of it forgets them. A clbit that nothing writes has ``None``.

    Raises:
        InputError: The circuit was edited between an axis correction and its measurement, or a
            clbit is not read from one and the same qubit in every shot.
    """
    _require_all_corrections(instance_of(circuit, "circuit", QuantumCircuit))
    sources = _sources(circuit, range(circuit.num_qubits), [_UNWRITTEN] * circuit.num_clbits)
    for clbit, source in enumerate(sources):
        if source is _UNKNOWN:
            raise InputError(
                f"No one detector is behind clbit {clbit}: it depends on a branch, or comes from "
                "something other than measure. Measure into it last, outside any branch."
            )
    rotations = {
        clbit: rotation for clbit, (_, rotation) in enumerate(sources) if rotation is not None
    }
    return MeasuredQubits([qubit for qubit, _ in sources], rotations)


def with_corrections(
    circuit: QuantumCircuit, correction: Callable[[int], ComplexArray | None]
) -> QuantumCircuit:
    """Return a copy with each qubit's ``correction`` before its measurements, and no other."""
    _require_all_corrections(circuit)
    rotated = _rewritten(circuit, range(circuit.num_qubits), correction)
    metadata = {key: value for key, value in circuit.metadata.items() if key != _COUNT}
    count = _count(rotated)
    rotated.metadata = metadata | {_COUNT: count} if count else metadata
    return rotated


def _rewritten(
    circuit: QuantumCircuit, wires: Sequence[int], correction: Callable[[int], ComplexArray | None]
) -> QuantumCircuit:
    wire = dict(zip(circuit.qubits, wires, strict=True))
    old = {index for rotation in find_corrections(circuit).values() for index in rotation.steps}
    new = circuit.copy_empty_like()
    for index, step in enumerate(circuit.data):
        if index in old:
            continue
        if step.is_control_flow():
            inner = [wire[qubit] for qubit in step.qubits]
            blocks = [_rewritten(block, inner, correction) for block in step.operation.blocks]
            step = step.replace(operation=step.operation.replace_blocks(blocks))
        elif step.name == "measure" and (matrix := correction(wire[step.qubits[0]])) is not None:
            angles = OneQubitEulerDecomposer("U").angles(np.ascontiguousarray(matrix, complex))
            new.barrier(step.qubits, label="qmt_turn({:.5f},{:.5f},{:.5f})".format(*angles))
            new.u(*angles, step.qubits)
            new.barrier(step.qubits)
        new.append(step, copy=False)
    return new


def find_corrections(circuit: QuantumCircuit) -> dict[int, _Correction]:
    """Return the correction before each measurement that has one, by the measurement's index."""
    found: dict[int, _Correction] = {}
    pending: dict[Any, _Correction] = {}
    for index, step in enumerate(circuit.data):
        label = _LABEL.fullmatch(step.label or "") if step.name == "barrier" else None
        qubit = next((qubit for qubit in step.qubits if qubit in pending), None)
        if qubit is None:
            if label:
                meant = UGate(*map(float, label.groups())).to_matrix()
                pending[step.qubits[0]] = _Correction(meant, steps=[index])
            continue
        rotation, alone = pending[qubit], len(step.qubits) == 1
        if step.name == "measure" and Operator(rotation.matrix).equiv(
            rotation.meant, atol=_TOLERANCE
        ):
            found[index] = pending.pop(qubit)
        elif step.name in ("barrier", "delay") and not label:
            rotation.steps += [index] if alone else []
        elif alone and isinstance(step.operation, Gate) and not step.is_parameterized():
            rotation.matrix = Operator(step.operation).data @ rotation.matrix
            rotation.steps.append(index)
        else:
            raise _edited(circuit, qubit)
    if pending:
        raise _edited(circuit, next(iter(pending)))
    return found


def _edited(circuit: QuantumCircuit, qubit: Any) -> InputError:
    return InputError(
        f"The axis correction on qubit {circuit.find_bit(qubit).index} was changed, or no longer "
        f"comes just before a measurement. {_RECOMPILE}"
    )


def _count(circuit: QuantumCircuit) -> int:
    inside = sum(_count(block) for step in circuit.data for block in _blocks(step))
    return inside + len(find_corrections(circuit))


def _require_all_corrections(circuit: QuantumCircuit) -> None:
    expected = circuit.metadata.get(_COUNT, 0)
    if expected and (count := _count(circuit)) < expected:
        raise InputError(
            f"The circuit was compiled with {expected} axis corrections, but only {count} still "
            f"have the barriers that mark them. {_RECOMPILE}"
        )


def _blocks(step: Any) -> Sequence[QuantumCircuit]:
    """Return the circuits inside an instruction that can measure."""
    if step.is_control_flow():
        return step.operation.blocks
    definition = getattr(step.operation, "definition", None) if step.clbits else None
    return () if definition is None else (definition,)


def _sources(
    circuit: QuantumCircuit, wires: Sequence[int], before: Sequence[_Source]
) -> list[_Source]:
    """Return what each clbit holds after a circuit, given what it held before."""
    wire = dict(zip(circuit.qubits, wires, strict=True))
    held = dict(zip(circuit.clbits, before, strict=True))
    rotations = find_corrections(circuit)
    for index, step in enumerate(circuit.data):
        if step.name == "measure":
            rotation = rotations[index].matrix if index in rotations else None
            held[step.clbits[0]] = (wire[step.qubits[0]], rotation)
        elif blocks := _blocks(step):
            inner, entry = [wire[qubit] for qubit in step.qubits], [held[c] for c in step.clbits]
            paths = [_sources(block, inner, entry) for block in blocks]
            paths += [entry] if _may_skip(step) else []
            held.update(zip(step.clbits, map(_agreed, zip(*paths, strict=True)), strict=True))
        elif step.name == "store":
            for variable in expr.iter_vars(step.operation.lvalue):
                bits = [variable.var] if isinstance(variable.var, Clbit) else variable.var
                held.update(dict.fromkeys(() if variable.standalone else bits, _UNKNOWN))
        elif step.name not in _JUMPS:
            held.update(dict.fromkeys(step.clbits, _UNKNOWN))
    return list(held.values())


def _may_skip(step: Any) -> bool:
    """Tell whether a shot can pass an instruction without running one of its blocks to the end."""
    operation = step.operation
    if step.name == "if_else":
        return len(operation.blocks) == 1
    if step.name == "switch_case":
        return CASE_DEFAULT not in operation.cases()
    if step.name == "for_loop":
        indices, _, body = operation.params
        jumps = not _JUMPS.isdisjoint(operation_names(body))
        return jumps or not (isinstance(indices, Sequence) and indices)
    return step.name == "while_loop"


def _agreed(sources: Sequence[_Source]) -> _Source:
    qubits = {qubit for qubit, _ in sources}
    first, *others = (
        Operator(np.eye(2) if rotation is None else rotation) for _, rotation in sources
    )
    return sources[0] if len(qubits) == 1 and all(map(first.equiv, others)) else _UNKNOWN
