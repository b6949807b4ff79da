"""The values that Qiskit's control flow branches on."""

import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from qiskit.circuit import CASE_DEFAULT, ClassicalRegister, Clbit, Store, SwitchCaseOp
from qiskit.circuit.classical import expr, types

from qmt_plugin.base._errors import InputError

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


def read_by(step: Any) -> Iterator[Clbit]:
    """Yield the clbits that an instruction reads. A variable gets their values by a store."""
    if step.name in ("if_else", "while_loop"):
        yield from _clbits_in(step.operation.condition)
    elif step.name == "switch_case":
        yield from _clbits_in(step.operation.target)
    elif step.name == "store":
        yield from _clbits_in(step.operation.rvalue)
        if isinstance(step.operation.lvalue, expr.Index):
            yield from _clbits_in(step.operation.lvalue.index)


def written_by(step: Any) -> Sequence[Clbit]:
    """Return the clbits that an instruction writes, apart from what its blocks do."""
    if step.name == "store":
        return _clbits_in(step.operation.lvalue)
    return () if step.is_control_flow() else step.clbits


def parity_bits(node: Any) -> frozenset[Clbit] | None:
    """Return the clbits whose parity, or its opposite, a condition is. Any other gives ``None``."""
    if isinstance(node, tuple):
        bits = _clbits_in(node)
        return frozenset(bits) if len(bits) == 1 and node[1] in (0, 1) else None
    if len(bits := _clbits_in(node)) <= 1 and all(not v.standalone for v in expr.iter_vars(node)):
        with suppress(NoIdealError):
            values = {evaluate(node, defaultdict(int, dict.fromkeys(bits, bit))) for bit in (0, 1)}
            return frozenset(bits if len(values) > 1 else ())
    if isinstance(node, expr.Cast | expr.Unary) and node.operand.type.kind is types.Bool:
        return parity_bits(node.operand)
    is_xor = isinstance(node, expr.Binary) and node.op.name in ("BIT_XOR", "EQUAL", "NOT_EQUAL")
    if is_xor and node.left.type.kind is types.Bool:
        left, right = parity_bits(node.left), parity_bits(node.right)
        return None if left is None or right is None else left ^ right
    return None


def reading_inverted(operation: Any, bits: Collection[Clbit], blocks: Sequence[Any]) -> Any:
    """Return control flow with these blocks, or a store, that takes some clbits to be inverted."""
    if operation.name == "store":
        target = operation.lvalue
        if isinstance(target, expr.Index):
            target = expr.Index(target.target, _inverted(target.index, bits), target.type)
        return Store(target, _inverted(operation.rvalue, bits))
    if operation.name == "switch_case":
        target = operation.target
        target = target.var if isinstance(target, expr.Var) and not target.standalone else target
        is_plain = not isinstance(target, expr.Expr)
        mask = _mask(target, bits) if is_plain else 0
        cases = [
            ([value if value is CASE_DEFAULT else value ^ mask for value in values], block)
            for (values, _), block in zip(operation.cases_specifier(), blocks, strict=True)
        ]
        return SwitchCaseOp(target if is_plain else _inverted(target, bits), cases)
    rewritten = operation.replace_blocks(blocks)
    if bits:
        rewritten.condition = _inverted(operation.condition, bits)
    return rewritten


def _inverted(node: Any, bits: Collection[Clbit]) -> Any:
    if isinstance(node, tuple):
        return node[0], int(node[1]) ^ _mask(node[0], bits)
    if not any(bit in bits for bit in _clbits_in(node)):
        return node
    is_one_bit = isinstance(node, expr.Index) and isinstance(node.index, expr.Value)
    if isinstance(node, expr.Var) or (is_one_bit and isinstance(node.target, expr.Var)):
        if node.type.kind is types.Bool:
            return expr.logic_not(node)
        return expr.bit_xor(node, expr.Value(_mask(node.var, bits), node.type))
    if isinstance(node, expr.Index):
        return expr.Index(_inverted(node.target, bits), _inverted(node.index, bits), node.type)
    if isinstance(node, expr.Binary):
        sides = _inverted(node.left, bits), _inverted(node.right, bits)
        return expr.Binary(node.op, *sides, node.type)
    if isinstance(node, expr.Unary):
        return expr.Unary(node.op, _inverted(node.operand, bits), node.type)
    return expr.Cast(_inverted(node.operand, bits), node.type, implicit=node.implicit)


def _mask(target: Clbit | ClassicalRegister, bits: Collection[Clbit]) -> int:
    return sum(1 << place for place, bit in enumerate(_clbits_in(target)) if bit in bits)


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
