"""A user's circuit as a digest that is the same in every process.

QPY and OpenQASM will not do: they hold generated names and ids, or refuse noise.
"""

import hashlib
import json
from numbers import Number
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ClassicalRegister, Clbit, ParameterExpression
from qiskit.circuit.classical import expr

from qmt_plugin.base._extras import is_instance
from qmt_plugin.circuits._instructions import definition_of
from qmt_plugin.circuits._measurement import SharedCircuit

_OPERATION = ("name", "label", "params", "condition", "target", "unit", "lvalue", "rvalue")
_EXPRESSION = ("op", "left", "right", "operand", "target", "index", "value", "var")
_QIBO_GATE = ("qubits", "init_args", "init_kwargs", "coefficients")


def circuit_digest(block: SharedCircuit) -> str:
    """Digest a measurement or a state, with any noise that was written into it."""
    facts = [_facts(block.body, block.body)]
    if block.source is not None and block.source.noisy:
        facts.append(_facts([block.source.gates, block.source.flips], block.body))
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def _facts(value: Any, scope: QuantumCircuit) -> Any:
    """Return a part of the circuit ``scope`` as JSON, with its bits by position."""
    if isinstance(value, QuantumCircuit):
        return [value.num_qubits, value.num_clbits, [_step(step, value) for step in value.data]]
    if isinstance(value, ParameterExpression):
        return str(value)
    if isinstance(value, Number | np.ndarray):
        # Adding zero turns -0.0 into 0.0.
        rounded = np.round(np.asarray(value, dtype=complex), 12) + 0
        return hashlib.sha256(rounded.astype("<c16").tobytes()).hexdigest()
    if isinstance(value, Clbit):
        return scope.find_bit(value).index
    if isinstance(value, dict):
        return _facts(sorted(value.items()), scope)
    if isinstance(value, list | tuple | range | ClassicalRegister):
        return [_facts(item, scope) for item in value]
    if isinstance(value, expr.Expr):
        # A variable with a name has a random id for its "var".
        names = ["name"] if getattr(value, "name", None) else _EXPRESSION
        return [type(value).__name__, _fields(value, names, scope)]
    if is_instance(value, "qibo.gates.abstract", "Gate"):
        return [type(value).__name__, _fields(value, _QIBO_GATE, scope)]
    return str(value)


def _step(step: Any, scope: QuantumCircuit) -> list[Any]:
    operation = step.operation
    facts = [[scope.find_bit(bit).index for bit in bits] for bits in (step.qubits, step.clbits)]
    if hasattr(operation, "_quantum_error"):
        return [facts, _facts(operation._quantum_error.to_quantumchannel().data, scope)]
    more = []
    if step.name == "switch_case":
        more = [values for values, _ in operation.cases_specifier()]
    elif not step.is_standard_gate() and step.name != "unitary":
        # A library gate's name and parameters need not say what it does.
        more = [definition_of(operation)]
    return [facts, _fields(operation, _OPERATION, scope), _facts(more, scope)]


def _fields(value: Any, names: Any, scope: QuantumCircuit) -> dict[str, Any]:
    found = {name: getattr(value, name, None) for name in names}
    return {name: _facts(field, scope) for name, field in found.items() if field is not None}
