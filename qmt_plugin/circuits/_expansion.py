"""A user's circuit in instructions that mean the same to every backend.

Backends and transpilers go by names, and some run a library gate other than it is defined. So each
gate that is not one of Qiskit's standard gates is replaced by its definition.
"""

from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlModifier,
    Delay,
    Gate,
    InverseModifier,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import (
    DiagonalGate,
    Initialize,
    MCPhaseGate,
    MCXGate,
    PauliEvolutionGate,
    PauliGate,
    PermutationGate,
    UnitaryGate,
)
from qiskit.quantum_info import Clifford, Operator
from qiskit.synthesis import LieTrotter, SuzukiTrotter, synth_permutation_basic

from qmt_plugin.base._errors import InputError, QMTError
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._instructions import (
    is_aer_noise,
    matrix_gate,
    package_of,
    standard_form,
    standard_namesake,
    written_out,
)

# Aer and the transpiler take these as they are defined, in far fewer gates than their definitions.
_LEFT_WHOLE = {"diagonal": DiagonalGate, "mcphase": MCPhaseGate, "mcx": MCXGate, "pauli": PauliGate}


class UnboundError(InputError):
    """A circuit cannot be compiled as long as its parameters have no values."""


def expanded(circuit: QuantumCircuit, device: Capabilities) -> QuantumCircuit:
    """Return a circuit in standard gates, matrices, and whatever else is native to a device."""
    flat = QuantumCircuit(circuit.qubits, circuit.clbits, *circuit.qregs, *circuit.cregs)
    for variable in circuit.iter_input_vars():
        raise InputError(f"The circuit has the input variable {variable.name!r}; give it a value.")
    for variable in circuit.iter_captured_vars():
        flat.add_capture(variable)
    _extend(flat, circuit, flat.qubits, flat.clbits, device)
    return flat


def _extend(
    flat: QuantumCircuit, circuit: QuantumCircuit, qubits: Any, clbits: Any, device: Capabilities
) -> None:
    """Add the expansion of a circuit whose bits stand for the given ones."""
    flat.global_phase += circuit.global_phase
    for variable in circuit.iter_declared_vars():
        if not flat.has_var(variable):
            flat.add_uninitialized_var(variable)
    bit = dict(zip((*circuit.qubits, *circuit.clbits), (*qubits, *clbits), strict=True))
    for step in circuit.data:
        targets, outputs = [bit[q] for q in step.qubits], [bit[c] for c in step.clbits]
        for part in [step.operation] if step.is_standard_gate() else _parts(step, device):
            if not isinstance(part, QuantumCircuit):
                flat.append(part, targets, outputs[: part.num_clbits], copy=False)
            elif outputs:
                # Only compose moves the conditions inside to other clbits.
                flat.compose(
                    expanded(part, device), targets, outputs, inline_captures=True, inplace=True
                )
            else:
                _extend(flat, part, targets, outputs, device)


def _parts(step: Any, device: Capabilities) -> list[Any]:
    """Return what an instruction stands for: operations that stay, or circuits to expand."""
    operation = step.operation
    if step.is_control_flow():
        return _control_flow(operation, device)
    if isinstance(operation, Delay):
        return _wait(operation, device)
    if isinstance(operation, UnitaryGate):
        return [matrix_gate(operation.to_matrix(), operation.label)]
    if _stays_whole(operation, device):
        return [operation]
    try:
        meaning = _meaning(operation)
    except QMTError:
        raise
    except Exception as error:
        # A definition is its author's code, and may fail in any way.
        unbound = step.is_parameterized()
        raise (UnboundError if unbound else InputError)(
            f"The definition of {step.name!r} fails with {type(error).__name__}: {error}"
        ) from error
    if meaning is not None:
        return [meaning]
    if (
        step.is_parameterized()
        and not device.has(step.name)
        and package_of(operation) != "qiskit_aer"
    ):
        raise UnboundError(
            f"{step.name!r} has no definition as long as its parameters are unbound."
        )
    if device.simulated and not device.has(step.name):
        return standard_form(step) or [operation]
    return [operation]


def _meaning(operation: Any) -> Any:
    """Return a circuit or a standard gate that does the same, or ``None`` if nothing says."""
    if isinstance(operation, AnnotatedOperation):
        return _modified(operation)
    if isinstance(operation, Clifford):
        return operation.to_circuit()
    if type(operation) is PermutationGate:
        return synth_permutation_basic(operation.pattern)
    if isinstance(operation, Gate) and (namesake := standard_namesake(operation)) is not None:
        # The phase matters once the gate is controlled.
        overlap = Operator(namesake).adjoint().dot(operation.definition or operation).data[0, 0]
        circuit = QuantumCircuit(operation.num_qubits, global_phase=np.angle(overlap))
        circuit.append(namesake, circuit.qubits)
        return circuit
    if (definition := getattr(operation, "definition", None)) is not None:
        return definition
    if isinstance(operation, Gate) and hasattr(operation, "__array__"):
        return matrix_gate(UnitaryGate(operation.to_matrix()).to_matrix(), operation.label)
    return None


def _stays_whole(operation: Any, device: Capabilities) -> bool:
    """Tell whether an operation can be left to a device and its transpiler."""
    name, kind = operation.name, type(operation)
    if is_aer_noise(operation) or (kind is Initialize and device.initializes):
        return True
    if device.target is None:
        return False
    if kind is PauliEvolutionGate and name == "PauliEvolution":
        formula = operation.synthesis
        # Another formula may be random, or hold gates of the user's own.
        return type(formula) in (LieTrotter, SuzukiTrotter) and formula.atomic_evolution is None
    listed = device.target.operation_from_name(name) if device.has(name) else None
    is_providers = package_of(operation) != "qiskit" and kind in (listed, type(listed))
    return is_providers or _LEFT_WHOLE.get(name) is kind


def _modified(operation: AnnotatedOperation) -> QuantumCircuit:
    circuit = QuantumCircuit(operation.base_op.num_qubits)
    circuit.append(operation.base_op, circuit.qubits)
    for modifier in operation.modifiers:
        # Qiskit goes by names when it adds a control, so it gets standard gates alone.
        circuit = expanded(circuit, Capabilities())
        if isinstance(modifier, InverseModifier):
            circuit = circuit.inverse()
        elif isinstance(modifier, ControlModifier):
            state = modifier.ctrl_state
            circuit = circuit.control(modifier.num_ctrl_qubits, ctrl_state=state, annotated=False)
        elif modifier.power == int(modifier.power):
            base = circuit if modifier.power > 0 else circuit.inverse()
            circuit = base.repeat(abs(int(modifier.power)))
        else:
            power = Operator(circuit).power(modifier.power, assume_unitary=True)
            circuit = QuantumCircuit(circuit.num_qubits)
            circuit.append(matrix_gate(power.data), circuit.qubits)
    return circuit


def _control_flow(operation: Any, device: Capabilities) -> list[Any]:
    """Write out what is known before the run, which few backends take as control flow."""
    is_wanted = operation.name == "box" or device.unitary or device.target is not None
    if is_wanted and (blocks := written_out(operation)) is not None:
        return blocks
    return [operation.replace_blocks([expanded(block, device) for block in operation.blocks])]


def _wait(delay: Delay, device: Capabilities) -> list[Delay]:
    duration = delay.params[0]
    if isinstance(duration, expr.Value):
        delay = Delay(duration.value.value(), duration.value.unit())
    if delay.unit in device.ignored_delays:
        return []
    if delay.unit == "expr":
        raise InputError(
            "A delay's length is a stretch or an expression, and the noise depends on how that is "
            "resolved. Give it as a number or a Parameter."
        )
    return [delay]
