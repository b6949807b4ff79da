"""What IBM's guide "Execute dynamic circuits" allows. Neither a target nor the client checks it."""

from collections.abc import Iterable, Iterator
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr, types

from qmt_plugin.circuits._instructions import is_provider_variant

# A job can send about 2,400 single bits to its conditions, or 300 times 60 bits.
MOST_BROADCASTS = 2400
_LOAD_OF_A_FURTHER_BIT = (MOST_BROADCASTS / 300 - 1) / 59
_WIDEST_OPERAND = 32
_ARITHMETIC = ("ADD", "SUB", "MUL", "DIV")


def forbidden(circuit: QuantumCircuit, results: Iterable[Clbit]) -> Iterator[str]:
    """Yield what IBM's devices cannot do of a circuit, with the remedy.

    Args:
        circuit: In the device's instructions.
        results: The clbits whose last values are wanted.
    """
    stored: set[Clbit] = set()
    for step, is_inside in _steps(circuit):
        if step.is_control_flow() and step.name != "if_else":
            yield f"runs no {step.name}. Write it out, with if_test for any condition."
        elif is_inside and step.name == "if_else":
            yield "runs no condition inside a condition. Join the two with expr.logic_and."
        elif is_inside and (step.name in ("measure", "reset") or is_provider_variant(step.name)):
            yield f"runs no {step.name} inside a condition. Move it out, and condition only gates."
        for node in _nodes(_tested(step)):
            if node.type.kind is types.Uint and node.type.width > _WIDEST_OPERAND:
                yield (
                    f"takes operands of at most {_WIDEST_OPERAND} bits, and one has "
                    f"{node.type.width}. Test single clbits, or smaller registers."
                )
            if isinstance(node, expr.Binary) and node.op.name in _ARITHMETIC:
                yield f"does no arithmetic, such as {node.op.name}. Use comparisons and bit logic."
        stored = stored | _written(step) if step.name == "store" else stored - _written(step)
    if not stored.isdisjoint(results):
        yield (
            "does not return what store writes to a clbit, so the outcomes would be wrong. Store "
            "into a variable, and measure into the clbits."
        )


def broadcast_load(circuit: QuantumCircuit) -> float:
    """Return the number of single bits that are as much as what a circuit sends to conditions."""
    load, sent = 0.0, set[frozenset[Clbit]]()
    for step, _ in _steps(circuit):
        # Bits that have not changed are not sent again.
        if (bits := _clbits(_tested(step))) and bits not in sent:
            load += 1 + _LOAD_OF_A_FURTHER_BIT * (len(bits) - 1)
            sent.add(bits)
        if written := _written(step):
            sent = {earlier for earlier in sent if earlier.isdisjoint(written)}
    return load


def _steps(circuit: QuantumCircuit, is_inside: bool = False) -> Iterator[tuple[Any, bool]]:
    """Yield all but the gates, in the circuit's own bits, and whether each is in a condition."""
    for step in circuit.data:
        if not step.is_standard_gate():
            yield step, is_inside
        if step.is_control_flow():
            for block in step.operation.blocks:
                if block.clbits != list(step.clbits):
                    outer = circuit.copy_empty_like(vars_mode="drop")
                    block = outer.compose(block, step.qubits, step.clbits)
                yield from _steps(block, True)


def _tested(step: Any) -> expr.Expr | None:
    """Return the classical value that an instruction works out."""
    if step.name != "if_else":
        return step.operation.rvalue if step.name == "store" else None
    condition = step.operation.condition
    return expr.lift(condition[0]) if isinstance(condition, tuple) else condition


def _written(step: Any) -> frozenset[Clbit]:
    if step.name == "store":
        return _clbits(step.operation.lvalue)
    return frozenset(() if step.is_control_flow() else step.clbits)


def _nodes(node: expr.Expr | None) -> Iterator[Any]:
    """Yield an expression and its operands. One bit of a register is an operand of its own."""
    if isinstance(node, expr.Index) and isinstance(node.target, expr.Var):
        is_fixed = isinstance(node.index, expr.Value) and not node.target.standalone
        yield from [expr.lift(node.target.var[node.index.value])] if is_fixed else [node.target]
    elif node is not None:
        yield node
        for name in ("operand", "left", "right", "target"):
            yield from _nodes(getattr(node, name, None))


def _clbits(value: expr.Expr | None) -> frozenset[Clbit]:
    named = [n.var for n in _nodes(value) if isinstance(n, expr.Var) and not n.standalone]
    return frozenset(bit for var in named for bit in ([var] if isinstance(var, Clbit) else var))
