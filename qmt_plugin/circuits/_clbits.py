"""Where the final value of each clbit comes from, and whether the circuit acted on it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ClassicalRegister, Clbit
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Operator

from qmt_plugin._errors import InputError
from qmt_plugin._types import ComplexArray
from qmt_plugin.circuits._flow import Address, Flow, Scope
from qmt_plugin.readout._qubits import MeasuredQubits


class _Source(NamedTuple):
    """The qubit that a clbit was last read from, and the axis correction before that."""

    qubit: int | None
    turn: ComplexArray | None = None
    steers: bool = False


_UNWRITTEN = _Source(None)
_UNKNOWN = _Source(-1)


def clbit_sources(circuit: QuantumCircuit, turns: Mapping[Address, ComplexArray]) -> MeasuredQubits:
    """Return what is behind each clbit, given the axis corrections of the measurements."""

    def act(scope: Scope, index: int, step: Any, held: list[_Source]) -> None:
        for clbit in map(scope.wires.__getitem__, _read_by(step)):
            if held[clbit] is not _UNWRITTEN and held[clbit] is not _UNKNOWN:
                held[clbit] = held[clbit]._replace(steers=True)
        if step.name == "measure":
            turn = turns.get((*scope.address, index))
            held[scope.wires[step.clbits[0]]] = _Source(scope.wires[step.qubits[0]], turn)
        elif not step.is_control_flow():
            for bit in _clbits_in(step.operation.lvalue) if step.name == "store" else step.clbits:
                held[scope.wires[bit]] = _UNKNOWN

    sources = Flow(act, _agreed).through(Scope.of(circuit), [_UNWRITTEN] * circuit.num_clbits)
    for clbit, source in enumerate(sources):
        if source is _UNKNOWN:
            raise InputError(
                f"No one detector is behind clbit {clbit}: it depends on a branch, or comes from "
                "something other than measure. Measure into it last, outside any branch."
            )
    return MeasuredQubits(
        [source.qubit for source in sources],
        {clbit: source.turn for clbit, source in enumerate(sources) if source.turn is not None},
        steering=[clbit for clbit, source in enumerate(sources) if source.steers],
    )


def _read_by(step: Any) -> Iterator[Clbit]:
    """Yield the clbits that an instruction reads. A variable gets their values by a store."""
    if step.name in ("if_else", "while_loop"):
        yield from _clbits_in(step.operation.condition)
    elif step.name == "switch_case":
        yield from _clbits_in(step.operation.target)
    elif step.name == "store":
        yield from _clbits_in(step.operation.rvalue)
        if isinstance(step.operation.lvalue, expr.Index):
            yield from _clbits_in(step.operation.lvalue.index)


def _clbits_in(node: Any) -> list[Clbit]:
    """Return the clbits of a register, a ``(target, value)`` test or an expression."""
    if isinstance(node, Clbit):
        return [node]
    if isinstance(node, ClassicalRegister):
        return list(node)
    if isinstance(node, tuple):
        return _clbits_in(node[0])
    if isinstance(node, expr.Var):
        return [] if node.standalone else _clbits_in(node.var)
    if isinstance(node, expr.Index):
        if isinstance(node.target, expr.Var) and isinstance(node.index, expr.Value):
            return _clbits_in(node.target)[node.index.value : node.index.value + 1]
        return _clbits_in(node.target) + _clbits_in(node.index)
    if isinstance(node, expr.Binary):
        return _clbits_in(node.left) + _clbits_in(node.right)
    if isinstance(node, expr.Unary | expr.Cast):
        return _clbits_in(node.operand)
    return [bit for variable in expr.iter_vars(node) for bit in _clbits_in(variable)]


def _agreed(sources: Sequence[_Source]) -> _Source:
    first, *others = (Operator(np.eye(2) if one.turn is None else one.turn) for one in sources)
    if len({one.qubit for one in sources}) > 1 or not all(map(first.equiv, others)):
        return _UNKNOWN
    return next((one for one in sources if one.steers), sources[0])
