"""How a circuit carries its axis corrections.

A correction is written as ``barrier, frame change, gates, barrier, measure``. The barriers keep an
optimiser from merging the gates away, or from dropping the last Z rotation, which a tilted detector
does see. The first one's label says what the gates must multiply to. So the record travels with
the instructions, and any later edit of them shows.

The frame change brings the qubit's frame to zero at the measurement. It commutes with the Z
measurement that is meant, so its angle is free. It stands inside the barriers so that it is taken
out with the correction, since it would turn the X and Y of the state.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import UGate
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import Target

from qmt_plugin.base._checks import instance_of
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray
from qmt_plugin.circuits._clbits import clbit_sources
from qmt_plugin.circuits._flow import Address, Scope, blocks_of
from qmt_plugin.circuits._frames import (
    cancelling_gates,
    frames_at,
    generic_value,
    is_whole_turn,
    warn_of_frames,
    without_frame_change,
)
from qmt_plugin.circuits._instructions import STANDARD
from qmt_plugin.readout._qubits import MeasuredQubits

_LABEL = re.compile(r"qmt_turn\((\S+),(\S+),(\S+)\)")
# A second witness in the metadata, for when the barriers or their labels have been removed.
_COUNT = "qmt_turns"
# The label has five decimals.
_TOLERANCE = 1e-4
_RECOMPILE = "Edit the circuit as it was before compiling, and then compile it again."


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
    Its ``steering`` holds the clbits whose final value a later condition or store read, and
    its ``instructions`` tell which come from a reading such as ``measure_2``.

    It gives a ``QMTWarning`` if an axis correction would be wrong on hardware, because the qubit's
    ``rz`` angles do not sum to zero in every shot.

    Raises:
        InputError: The circuit was edited between an axis correction and its measurement, or a
            clbit is not read from one and the same qubit in every shot.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> circuit = QuantumCircuit(5, 3)
        >>> _ = circuit.measure([4, 1], [0, 2])
        >>> list(qmt.qiskit.measured_qubits(circuit))
        [4, None, 1]
    """
    turns = _intact_turns(instance_of(circuit, "circuit", QuantumCircuit))
    qubits = clbit_sources(circuit, turns)
    _check_frames(circuit, turns)
    return qubits


def with_corrections(
    circuit: QuantumCircuit, correction: Callable[[int], ComplexArray | None]
) -> QuantumCircuit:
    """Return a copy with each qubit's ``correction`` before its measurements, and no other."""
    _intact_turns(circuit)
    rotated = _rewritten(circuit, range(circuit.num_qubits), correction)
    metadata = {key: value for key, value in circuit.metadata.items() if key != _COUNT}
    count = len(_turns(Scope.of(rotated)))
    rotated.metadata = metadata | {_COUNT: count} if count else metadata
    return rotated


def with_zero_frames(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """Return a circuit in native gates with a frame change at the start of each correction."""
    scope = Scope.of(circuit)
    turns = _turns(scope)
    changes = {
        address: cancelling_gates(frame, target, qubit)
        for address, (qubit, frame) in frames_at(circuit, turns, cancelled=True).items()
        if frame is not None
    }
    balanced = _with_frame_changes(scope, changes)
    _check_frames(balanced, _turns(Scope.of(balanced)))
    return balanced


def _with_frame_changes(scope: Scope, changes: Mapping[Address, list[Gate]]) -> QuantumCircuit:
    after = {
        rotation.steps[0]: changes.get((*scope.address, index), [])
        for index, rotation in find_corrections(scope.circuit).items()
    }
    new = scope.circuit.copy_empty_like()
    for index, step in enumerate(scope.circuit.data):
        if step.is_control_flow():
            blocks = [_with_frame_changes(inner, changes) for inner in scope.inner(index)]
            step = step.replace(operation=step.operation.replace_blocks(blocks))
        new.append(step, copy=False)
        for gate in after.get(index, ()):
            new.append(gate, step.qubits, copy=False)
    return new


def _check_frames(circuit: QuantumCircuit, turns: Mapping[Address, ComplexArray]) -> None:
    found = frames_at(circuit, turns, cancelled=False).values()
    varying = {qubit for qubit, frame in found if frame is None}
    off = {qubit for qubit, frame in found if frame and not is_whole_turn(frame.sampled())}
    warn_of_frames(
        sorted(varying),
        "depend on a branch or a loop",
        "Unroll the loop, or give every branch the same sum of rz angles on that qubit.",
    )
    warn_of_frames(
        sorted(off - varying),
        "do not sum to zero",
        "Compile the circuit again with pass_manager, and do not edit or optimise it afterwards.",
    )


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
        if step.name == "measure":
            rotation.matrix = without_frame_change(rotation.matrix, rotation.meant)
            if not Operator(rotation.matrix).equiv(rotation.meant, atol=_TOLERANCE):
                raise _edited(circuit, qubit)
            found[index] = pending.pop(qubit)
        elif step.name in ("barrier", "delay") and not label:
            rotation.steps += [index] if alone else []
        elif alone and (matrix := _matrix(step)) is not None:
            rotation.matrix = matrix @ rotation.matrix
            rotation.steps.append(index)
        else:
            raise _edited(circuit, qubit)
    if pending:
        raise _edited(circuit, next(iter(pending)))
    return found


def _matrix(step: Any) -> ComplexArray | None:
    """Return a gate's matrix. That of a frame change may wait for the circuit's parameters."""
    gate = step.operation
    if step.is_standard_gate() and step.is_parameterized():
        gate = STANDARD[step.name].base_class(*map(generic_value, step.params))
    return Operator(gate).data if isinstance(gate, Gate) and not gate.is_parameterized() else None


def _edited(circuit: QuantumCircuit, qubit: Any) -> InputError:
    return InputError(
        f"The axis correction on qubit {circuit.find_bit(qubit).index} was changed, or no longer "
        f"comes just before a measurement. {_RECOMPILE}"
    )


def _turns(scope: Scope) -> dict[Address, ComplexArray]:
    """Return the rotation before each corrected measurement, in blocks too."""
    found = find_corrections(scope.circuit)
    turns = {(*scope.address, index): rotation.matrix for index, rotation in found.items()}
    for index, step in enumerate(scope.circuit.data):
        if blocks_of(step):
            for inner in scope.inner(index):
                turns |= _turns(inner)
    return turns


def _intact_turns(circuit: QuantumCircuit) -> dict[Address, ComplexArray]:
    """Return a whole circuit's rotations, and refuse it if some have been lost."""
    turns, expected = _turns(Scope.of(circuit)), circuit.metadata.get(_COUNT, 0)
    if len(turns) < expected:
        raise InputError(
            f"The circuit was compiled with {expected} axis corrections, but only {len(turns)} "
            f"still have the barriers that mark them. {_RECOMPILE}"
        )
    return turns
