"""The one rule that tells which measurements are final, for the circuits of both SDKs.

A reading is final if nothing later uses its clbit, and its qubit is then only padded: by barriers,
waits, one-qubit gates that undo each other, further readings, and resets at the very end. A
condition uses its clbit, so an active reset belongs to the state.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Reset
from qiskit.circuit.classical import expr
from qiskit.circuit.controlflow import condition_resources, node_resources
from qiskit.quantum_info import Operator

from qmt_plugin.base._types import ComplexArray
from qmt_plugin.circuits._instructions import is_aer_noise, is_reading, measures, standard_form

# Rounding errors in a product of gates stay far below this.
_SAME_GATE = 1e-8
_RESETS = "reset", "active reset"

StepKind = Literal[
    "reading",
    "reading and reset",
    "reset",
    "active reset",
    "barrier",
    "wait",
    "gate",
    "noise",
    "other",
]


class Step(NamedTuple):
    """An instruction, as far as the rule looks at it. Only "other" and barriers are wider than one.

    Attributes:
        kind: What it does.
        qubits: Where.
        clbits: Those that it reads or writes.
        matrix: That of a gate.
    """

    kind: StepKind
    qubits: Sequence[int]
    clbits: frozenset[Hashable] = frozenset()
    matrix: ComplexArray | None = None


@dataclass
class Ending:
    """The steps of a circuit that come after its state.

    Attributes:
        readings: The positions of the final measurements.
        padding: The positions of whatever else follows them, apart from barriers.
        doubts: For some qubits, how else the circuit may have been meant.
    """

    readings: set[int] = field(default_factory=set)
    padding: set[int] = field(default_factory=set)
    doubts: dict[int, str] = field(default_factory=dict)

    @property
    def steps(self) -> set[int]:
        """The positions of both."""
        return self.readings | self.padding


@dataclass
class _Tail:
    """What follows on one qubit, up to its next reading or reset."""

    positions: list[int] = field(default_factory=list)
    kinds: set[StepKind] = field(default_factory=set)
    product: ComplexArray = field(default_factory=lambda: np.eye(2, dtype=complex))
    is_read_later: bool = False

    @property
    def is_diagonal(self) -> bool:
        return abs(self.product[0, 1]) < _SAME_GATE

    @property
    def is_padding(self) -> bool:
        is_identity = abs(self.product[0, 0] - self.product[1, 1]) < _SAME_GATE
        return self.is_diagonal and is_identity and "noise" not in self.kinds


def ending(steps: Sequence[Step], of_state: bool = True) -> Ending:
    """Apply the rule. Unless it is ``of_state``, only the circuit's clbits matter."""
    found, tails = Ending(), defaultdict[int, _Tail](_Tail)
    busy, used, reset = set[int](), set[Hashable](), set[int]()
    for position, step in reversed(list(enumerate(steps))):
        if step.kind == "barrier":
            continue
        if step.kind == "other" or not busy.isdisjoint(step.qubits):
            busy.update(step.qubits)
            used |= step.clbits
            continue
        (qubit,) = step.qubits
        tail, reads, resets = tails[qubit], "reading" in step.kind, "reset" in step.kind
        # An active reset is often repeated. Any other reset before a reading is there for it.
        is_repeated = of_state and qubit in reset
        may_end = used.isdisjoint(step.clbits) and (
            is_repeated or not (resets and tail.is_read_later)
        )
        if (reads or resets) and not (may_end and tail.is_padding):
            if reads and may_end and (tail.is_diagonal or "wait" in tail.kinds):
                found.doubts[qubit] = (
                    "is measured and then gets what looks like padding, but can change its state. "
                    "So that measurement is kept, and erases the qubit's X and Y correlations. "
                    "Remove it if it was meant as the readout"
                )
            busy.add(qubit)
            used |= step.clbits
        elif reads:
            found.readings.add(position)
            found.padding.update(tail.positions)
            reset |= {qubit} if resets or not tail.kinds.isdisjoint(_RESETS) else set()
            tails[qubit] = _Tail(is_read_later=True)
        else:
            tail.positions.append(position)
            tail.kinds.add(step.kind)
            tail.product = tail.product if step.matrix is None else tail.product @ step.matrix
    working = {q for step in steps if step.kind not in ("barrier", "wait") for q in step.qubits}
    is_whole_readout = working <= {steps[position].qubits[0] for position in found.readings}
    if not of_state or is_whole_readout or not reset:
        return found
    # While other qubits go on unread, a reset may well be meant to leave an ancilla in |0>.
    found = ending(
        [step._replace(kind="other") if "reset" in step.kind else step for step in steps]
    )
    found.doubts |= dict.fromkeys(
        reset,
        "ends in a measurement and a reset, while other qubits are not measured. Both are kept, so "
        "it is read in |0>. Remove them if they were meant as the readout",
    )
    return found


def ending_of(circuit: QuantumCircuit, of_state: bool = True) -> Ending:
    """Apply the rule to a Qiskit circuit whose boxes are open."""
    if not measures(circuit):
        return Ending()
    steps = list(_steps(circuit))
    literal = [
        step._replace(kind="other") if step.kind == "active reset" else step for step in steps
    ]
    padded = ending(steps, of_state)
    if not of_state or all(step.kind != "active reset" for step in steps):
        return padded
    # Feed-forward is written to change the state. On every qubit, it may just end the shot.
    found = ending(literal)
    reset = {steps[at].qubits[0] for at in padded.padding if steps[at].kind == "active reset"}
    found.doubts |= dict.fromkeys(
        reset if len(reset) > 1 else (),
        "ends in a measurement and an active reset. Both are kept, so it is read in |0>. Remove "
        "them if they were meant as the readout",
    )
    return found


def _steps(circuit: QuantumCircuit) -> Iterator[Step]:
    place = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    # Matrices count only after a reading, and a deep circuit has many before.
    was_read = set[int]()
    # The qubit whose level each clbit holds right now.
    holds: dict[Any, int] = {}
    for step in circuit.data:
        qubits, form = [place[qubit] for qubit in step.qubits], standard_form(step)
        clbits = frozenset(_clbits(step))
        if step.name in ("barrier", "delay") or step.name.startswith("save_"):
            yield Step("wait" if step.name == "delay" else "barrier", qubits)
            continue
        is_active_reset = _flips_if_one(step) and [*map(holds.get, clbits)] == qubits
        if holds:
            holds = {bit: q for bit, q in holds.items() if q not in qubits and bit not in clbits}
        if is_reading(step) or (form and clbits):
            was_read.update(qubits)
            holds[step.clbits[0]] = qubits[0]
            yield Step("reading" if is_reading(step) else "reading and reset", qubits, clbits)
        elif len(qubits) != 1 or qubits[0] not in was_read:
            yield Step("other", qubits, clbits)
        elif is_active_reset:
            yield Step("active reset", qubits, clbits)
        elif step.name == "reset" or form == [Reset()]:
            yield Step("reset", qubits)
        elif is_aer_noise(step.operation):
            yield Step("noise", qubits)
        elif (step.is_standard_gate() or step.name == "unitary") and not step.is_parameterized():
            yield Step("gate", qubits, matrix=Operator(step.operation).data)
        else:
            yield Step("other", qubits, clbits)


def _clbits(step: Any) -> set[Any]:
    """Return an instruction's clbits. Conditions and stores need not list those that they read."""
    clbits = set(step.clbits)
    if not step.is_control_flow() and step.name != "store":
        return clbits
    operation = step.operation
    for name in ("condition", "target", "lvalue", "rvalue"):
        if (part := getattr(operation, name, None)) is None:
            continue
        if isinstance(part, tuple) or hasattr(part, "accept"):
            read = condition_resources(part) if isinstance(part, tuple) else node_resources(part)
            clbits.update(read.clbits, *read.cregs)
        else:
            clbits.update(part if hasattr(part, "size") else [part])
    return clbits


def _flips_if_one(step: Any) -> bool:
    """Tell whether an instruction is an X if its clbit is 1, and otherwise at most waits."""
    if step.name != "if_else":
        return False
    idle = ("delay", "barrier", "id")
    then, otherwise, *_ = (
        *([s.name for s in b.data if s.name not in idle] for b in step.operation.blocks),
        [],
    )
    by_value = [then if _holds(step.operation.condition, bit) else otherwise for bit in (0, 1)]
    return by_value == [[], ["x"]]


def _holds(condition: Any, bit: int) -> int | None:
    """Evaluate a condition on one clbit. One that is too involved holds for neither value."""
    match condition:
        case (_, value):
            return bit == value
        case expr.Var():
            return bit
        case expr.Value():
            return int(condition.value)
        case expr.Cast():
            return _holds(condition.operand, bit)
        case expr.Unary(op=expr.Unary.Op.LOGIC_NOT | expr.Unary.Op.BIT_NOT):
            return not _holds(condition.operand, bit)
        case expr.Binary(op=expr.Binary.Op.EQUAL | expr.Binary.Op.NOT_EQUAL):
            are_equal = _holds(condition.left, bit) == _holds(condition.right, bit)
            return are_equal == (condition.op is expr.Binary.Op.EQUAL)
    return None
