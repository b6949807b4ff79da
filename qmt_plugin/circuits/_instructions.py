"""Telling what an instruction is. Any gate can carry any name, so a name alone proves nothing."""

import copy
from collections.abc import Iterator
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import (
    CONTROL_FLOW_OP_NAMES,
    ControlFlowOp,
    Gate,
    Instruction,
    Measure,
    Parameter,
    Reset,
)
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qmt_plugin.base._errors import InputError, warn

AER_NOISE = frozenset({"kraus", "qerror_loc", "quantum_channel", "roerror", "superop"})
STANDARD = get_standard_gate_name_mapping()
# The names on which this library, a transpiler or a backend acts without looking further.
_RESERVED = AER_NOISE | CONTROL_FLOW_OP_NAMES | STANDARD.keys() | {"barrier", "store"}


def steps_within(circuit: QuantumCircuit) -> Iterator[Any]:
    """Yield every instruction, with those inside control flow."""
    for step in circuit.data:
        yield step
        if step.is_control_flow():
            for block in step.operation.blocks:
                yield from steps_within(block)


def operation_names(circuit: QuantumCircuit) -> set[str]:
    """Return the names of all instructions, with those inside control flow."""
    return {step.name for step in steps_within(circuit)}


def is_provider_variant(name: str) -> bool:
    """Tell whether a name is that of a provider's own measurement or reset."""
    return name.startswith(("measure_", "reset_"))


def standard_form(step: Any) -> list[Instruction] | None:
    """Return what a provider's own measurement or reset does, such as IBM's ``measure_2``."""
    shape = len(step.qubits), len(step.clbits)
    if shape == (1, 1) and step.name.startswith("measure_"):
        return [Measure(), Reset()] if step.name.startswith("measure_reset") else [Measure()]
    return [Reset()] if shape == (1, 0) and step.name.startswith("reset_") else None


def reading(name: str) -> Instruction:
    """Return the instruction of this name that reads one qubit."""
    return Measure() if name == "measure" else Instruction(name, 1, 1, [])


def is_reading(step: Any) -> bool:
    """Tell whether an instruction measures one qubit, and does nothing else."""
    if step.name == "measure":
        return len(step.qubits) == 1
    return standard_form(step) == [Measure()]


def measures(circuit: QuantumCircuit) -> bool:
    """Tell whether a circuit measures any qubit."""
    return any(
        step.name == "measure" or Measure() in (standard_form(step) or ())
        for step in steps_within(circuit)
    )


def written_out(operation: ControlFlowOp) -> list[QuantumCircuit] | None:
    """Return the blocks that a box or a loop runs in turn, if they are known before the run."""
    if operation.name == "box":
        return list(operation.blocks)
    if operation.name != "for_loop":
        return None
    indices, counter, body = operation.params
    jumps = operation_names(body) & {"break_loop", "continue_loop"}
    if jumps or not isinstance(indices, range | tuple) or not isinstance(counter, Parameter | None):
        return None
    values = ({} if counter is None else {counter: index} for index in indices)
    return [body.assign_parameters(value, strict=False) for value in values]


def warn_of_annotations(circuit: QuantumCircuit) -> None:
    """Name what a circuit's boxes ask for, since only their gates are run."""
    asked = set[str]()
    for box in (step.operation for step in steps_within(circuit) if step.name == "box"):
        asked.update(
            f"the annotation {type(annotation).__name__}" for annotation in box.annotations
        )
        asked.update([] if box.duration is None else ["a duration"])
    if asked:
        warn(
            f"The circuit has boxes with {' and '.join(sorted(asked))}, which this library does "
            "not honour: their gates run as they are written. Apply what they ask for first, or "
            "give a sampler whose options do."
        )


def definition_of(operation: Any) -> QuantumCircuit | None:
    """Return an operation's definition, unless it has none, or none until it is bound."""
    try:
        return getattr(operation, "definition", None)
    except Exception as error:
        # A definition is its author's code, and may fail in any way.
        if operation.is_parameterized() and not operation.num_clbits:
            return None
        raise InputError(
            f"The definition of {operation.name!r} fails with {type(error).__name__}: {error}"
        ) from error


def inlined(circuit: QuantumCircuit) -> QuantumCircuit:
    """Open up sub-circuits, which can hide measurements and noise, and gates with false names.

    Checkpoints hold a digest of the result, so whatever was read rightly must stay as it is.
    """
    flat = circuit.copy_empty_like()
    for step in circuit.data:
        operation, qubits, clbits = _own_copy(step), step.qubits, step.clbits
        if isinstance(operation, ControlFlowOp):
            flat.append(operation.replace_blocks(map(inlined, operation.blocks)), qubits, clbits)
        elif isinstance(operation, UnitaryGate):
            flat.append(matrix_gate(operation.to_matrix(), operation.label), qubits)
        elif step.is_standard_gate() or not (_is_subcircuit(operation) or _is_misnamed(operation)):
            flat.append(operation, qubits, clbits)
        elif operation.definition is None:
            flat.append(matrix_gate(operation.to_matrix(), operation.label), qubits)
        else:
            flat.compose(inlined(operation.definition), qubits, clbits, inplace=True)
    return flat


def matrix_gate(matrix: Any, label: str | None = None) -> UnitaryGate:
    """Return a gate with its own copy of a matrix. Aer ignores strides, and misreads views."""
    return UnitaryGate(matrix.astype(complex, order="C"), label, check_input=False)


def package_of(operation: Any) -> str:
    """Return the package that defines an operation."""
    # A singleton's own class is made on the fly, in no module.
    return getattr(operation, "base_class", type(operation)).__module__.partition(".")[0]


def is_aer_noise(operation: Any) -> bool:
    """Tell whether an operation is one of Aer's noise instructions."""
    return operation.name in AER_NOISE and package_of(operation) == "qiskit_aer"


def _own_copy(step: Any) -> Any:
    """Copy an operation, since Qiskit stores a definition on it and later binds that in place."""
    operation = step.operation
    if step.is_standard_gate() and operation.name != step.name:
        return STANDARD[step.name].base_class(*step.params, label=step.label)
    is_safe = step.is_standard_gate() or step.is_control_flow() or is_aer_noise(operation)
    if is_safe:
        return operation
    copied = copy.deepcopy(operation)
    if isinstance(copied, PauliEvolutionGate):
        # Copies share the formula, and a random one holds a generator.
        copied.synthesis = copy.deepcopy(copied.synthesis)
    return copied


def _is_subcircuit(operation: Any) -> bool:
    has_own_class = isinstance(operation, Gate) and type(operation) is not Gate
    if has_own_class or is_aer_noise(operation):
        return False
    return definition_of(operation) is not None


def _is_misnamed(operation: Any) -> bool:
    """Tell whether a gate that is ready to be opened does other than its reserved name says."""
    if operation.name not in _RESERVED or not isinstance(operation, Gate):
        return False
    if operation.is_parameterized():
        # It is opened once it can be. Until then, only a gate's name is harmless.
        return not isinstance(STANDARD.get(operation.name), Gate) and bool(definition_of(operation))
    has_meaning = definition_of(operation) is not None or hasattr(operation, "__array__")
    return has_meaning and standard_namesake(operation) is None


def standard_namesake(gate: Gate) -> Gate | None:
    """Return the standard gate of a gate's name, if that does the same up to a phase.

    OpenQASM files define such gates anew, and a device's native one should stay native.
    """
    model = STANDARD.get(gate.name)
    if not isinstance(model, Gate) or model.num_qubits != gate.num_qubits:
        return None
    try:
        namesake = model.base_class(*map(float, gate.params))
        definition = gate.definition
        defined = Operator(gate if definition is None else definition)
    except (QiskitError, TypeError):
        return None
    # Only a standard gate's matrix is sure to be that of its definition.
    is_plain = definition is None or all(
        step.is_standard_gate() or standard_namesake(step.operation) for step in definition.data
    )
    return namesake if is_plain and defined.equiv(namesake, rtol=0, atol=1e-10) else None
