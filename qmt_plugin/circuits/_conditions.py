"""The values that Qiskit's control flow branches on."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

from qiskit.circuit import ClassicalRegister, Clbit
from qiskit.circuit.classical import expr, types

from qmt_plugin._errors import InputError

_BINARY: dict[str, Callable[[int, int], int]] = {
    "BIT_AND": operator.and_,
    "BIT_OR": operator.or_,
    "BIT_XOR": operator.xor,
    "LOGIC_AND": operator.and_,
    "LOGIC_OR": operator.or_,
    "EQUAL": operator.eq,
    "NOT_EQUAL": operator.ne,
    "LESS": operator.lt,
    "LESS_EQUAL": operator.le,
    "GREATER": operator.gt,
    "GREATER_EQUAL": operator.ge,
    "SHIFT_LEFT": operator.lshift,
    "SHIFT_RIGHT": operator.rshift,
}


class NoIdealError(InputError):
    """The circuit may run, but its ideal POVM cannot be worked out."""


def evaluate(node: Any, bits: Mapping[Clbit, int]) -> int:
    """Return the value of a clbit, a register, a ``(target, value)`` test or an expression."""
    if isinstance(node, Clbit):
        return bits[node]
    if isinstance(node, ClassicalRegister):
        return sum(bits[bit] << position for position, bit in enumerate(node))
    if isinstance(node, tuple):
        return int(evaluate(node[0], bits) == node[1])
    if isinstance(node, expr.Expr) and node.type.kind is types.Bool:
        return int(_unbounded(node, bits) != 0)
    if isinstance(node, expr.Expr) and node.type.kind is types.Uint:
        return _unbounded(node, bits) % 2**node.type.width
    raise _unsupported(node)


def _unbounded(node: Any, bits: Mapping[Clbit, int]) -> int:
    """Evaluate an expression, leaving it to the caller to fit the value into its type."""
    if isinstance(node, expr.Value):
        return int(node.value)
    if isinstance(node, expr.Var) and not node.standalone:
        return evaluate(node.var, bits)
    if isinstance(node, expr.Cast):
        return evaluate(node.operand, bits)
    if isinstance(node, expr.Index):
        return evaluate(node.target, bits) >> evaluate(node.index, bits) & 1
    if isinstance(node, expr.Unary) and node.op.name in ("BIT_NOT", "LOGIC_NOT"):
        operand = evaluate(node.operand, bits)
        return 1 - operand if node.type.kind is types.Bool else ~operand
    if isinstance(node, expr.Binary) and node.op.name in _BINARY:
        return int(_BINARY[node.op.name](evaluate(node.left, bits), evaluate(node.right, bits)))
    raise _unsupported(node)


def _unsupported(node: Any) -> NoIdealError:
    return NoIdealError(
        f"The ideal POVM cannot follow the condition {node}; use comparisons and bit logic on "
        "clbits and registers."
    )
