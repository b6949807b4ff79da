"""The state that a circuit prepares, worked out without the library and never from a name."""

import copy
import operator
from functools import cache, reduce
from itertools import product

import numpy as np
import qibo
from qibo import gates
from qiskit import circuit as qk
from qiskit.circuit.classical import expr
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford, DensityMatrix, Operator, Pauli, partial_trace

STANDARD = {gate.base_class for gate in get_standard_gate_name_mapping().values()}
IDLE = (qk.Barrier, qk.Delay)
PROJECTORS = [np.diag([1.0, 0.0]), np.diag([0.0, 1.0])]
BINARY = {
    expr.Binary.Op.EQUAL: operator.eq,
    expr.Binary.Op.NOT_EQUAL: operator.ne,
    expr.Binary.Op.LOGIC_AND: operator.and_,
    expr.Binary.Op.LOGIC_OR: operator.or_,
    expr.Binary.Op.BIT_XOR: operator.xor,
}


def matrix(operation):
    """Return an operation's unitary, by expanding definitions to standard gates or matrices."""
    if isinstance(operation, IDLE):
        return np.eye(2**operation.num_qubits)
    if isinstance(operation, Clifford):
        return _circuit_matrix(operation.to_circuit())
    if isinstance(operation, qk.AnnotatedOperation):
        return reduce(_modified, operation.modifiers, matrix(operation.base_op))
    is_leaf = operation.base_class in STANDARD and hasattr(operation, "__array__")
    if is_leaf or isinstance(operation, UnitaryGate) or operation.definition is None:
        return np.array(operation.to_matrix(), order="C")
    return _circuit_matrix(operation.definition)


def _circuit_matrix(circuit):
    total = Operator(np.exp(1j * float(circuit.global_phase)) * np.eye(2**circuit.num_qubits))
    for step in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        factor = matrix(step.operation)
        total = total.compose(Operator(factor), qubits) if qubits else total * factor[0, 0]
    return total.data


def _modified(base, modifier):
    if isinstance(modifier, qk.InverseModifier):
        return base.conj().T
    if isinstance(modifier, qk.PowerModifier):
        return Operator(base).power(modifier.power).data
    active = np.diag(np.arange(2**modifier.num_ctrl_qubits) == modifier.ctrl_state) * 1.0
    return np.kron(base, active) + np.kron(np.eye(len(base)), np.eye(len(active)) - active)


def _is_measurement(operation):
    # A provider's own measurement is opaque, and takes one qubit to one clbit.
    return (
        not isinstance(operation, qk.ControlFlowOp)
        and (operation.num_qubits, operation.num_clbits) == (1, 1)
        and operation.definition is None
    )


def _value(node, record, clbits):
    """Evaluate a condition, given the set of clbits that hold 1."""

    def value(part):
        return _value(part, record, clbits)

    match node:
        case (target, wanted):
            return value(target) == wanted
        case qk.Clbit():
            return int(clbits[node] in record)
        case qk.ClassicalRegister():
            return sum(value(bit) << place for place, bit in enumerate(node))
        case expr.Var():
            return value(node.var)
        case expr.Value():
            return node.value
        case expr.Cast():
            return bool(value(node.operand))
        case expr.Unary(op=expr.Unary.Op.LOGIC_NOT):
            return not value(node.operand)
    return BINARY[node.op](value(node.left), value(node.right))


def _run(steps, qubits, clbits, branches):
    """Evolve ``branches``, which maps each record of clbits to its unnormalised state."""
    for step in steps:
        evolved = {}
        for record, state in branches.items():
            for new_record, part in _step(step, qubits, clbits, record, state).items():
                evolved[new_record] = evolved[new_record] + part if new_record in evolved else part
        branches = evolved
    return branches


def _step(step, qubits, clbits, record, state):
    operation, branches = step.operation, {record: state}
    wires = [qubits[qubit] for qubit in step.qubits]
    bits = [clbits[clbit] for clbit in step.clbits]

    def enter(body, branches):
        inner_qubits = dict(zip(body.qubits, wires, strict=True))
        inner_clbits = dict(zip(body.clbits, bits, strict=True))
        return _run(body.data, inner_qubits, inner_clbits, branches)

    if isinstance(operation, IDLE) or not wires:
        return branches
    if isinstance(operation, qk.Gate | qk.AnnotatedOperation | Clifford):
        return {record: state.evolve(Operator(matrix(operation)), wires)}
    if isinstance(operation, qk.Reset):
        return {record: state.reset(wires)}
    if isinstance(operation, qk.BoxOp):
        return enter(operation.blocks[0], branches)
    if isinstance(operation, qk.IfElseOp):
        body = operation.params[0 if _value(operation.condition, record, clbits) else 1]
        return branches if body is None else enter(body, branches)
    if isinstance(operation, qk.ForLoopOp):
        indices, counter, body = operation.params
        for index in indices:
            bound = {counter: index} if counter in set(body.parameters) else {}
            branches = enter(body.assign_parameters(bound), branches)
        return branches
    if _is_measurement(operation):
        zero, one = (state.evolve(Operator(projector), wires) for projector in PROJECTORS)
        return {record - {bits[0]}: zero, record | {bits[0]}: one}
    return enter(operation.definition, branches)


def _without_final_measurements(steps):
    kept, needed = [], set()
    for step in reversed(steps):
        bits = {*step.qubits, *step.clbits}
        if isinstance(step.operation, IDLE):
            continue
        if not isinstance(step.operation, qk.Measure) or bits & needed:
            kept.append(step)
            needed |= bits
    return kept[::-1]


def detached(circuit):
    """Return a copy that can be read and bound without leaving a trace in the circuit.

    Qiskit caches a definition when it is read. Its deep copy shares the gates inside control flow,
    and binding then overwrites the parameters of their definitions.
    """
    if not circuit.has_control_flow_op():
        return copy.deepcopy(circuit)
    result = circuit.copy_empty_like()
    for step in circuit.data:
        if step.is_control_flow():
            blocks = [detached(block) for block in step.operation.blocks]
            operation = step.operation.replace_blocks(blocks)
        else:
            operation = copy.deepcopy(step.operation)
        result.append(operation, step.qubits, step.clbits, copy=False)
    return result


def qiskit_state(circuit, values=(), ending=0):
    bound = detached(circuit).assign_parameters(list(values))
    qubits = {qubit: index for index, qubit in enumerate(bound.qubits)}
    clbits = {clbit: index for index, clbit in enumerate(bound.clbits)}
    start = {frozenset(): DensityMatrix.from_label("0" * bound.num_qubits)}
    branches = _run(
        _without_final_measurements(bound.data[: len(bound) - ending]), qubits, clbits, start
    )
    return _checked(reduce(operator.add, branches.values()))


def qibo_state(circuit, values=None):
    """Return the state in Qiskit's order, without final measurements and their readout errors."""
    circuit = copy.deepcopy(circuit)
    if values is not None:
        circuit.set_parameters(values)
    rotations = [gate for final in circuit.measurements for gate in final.basis]
    steps = []
    for gate in circuit.queue:
        if isinstance(gate, gates.M):
            if gate.collapse:
                steps += [gates.KrausChannel([(qubit,)] * 2, PROJECTORS) for qubit in gate.qubits]
        elif not isinstance(gate, gates.ReadoutErrorChannel) and gate not in rotations:
            steps.append(gate)
    mixed = any(isinstance(gate, gates.Channel) for gate in steps)
    bare = qibo.Circuit(circuit.nqubits, density_matrix=mixed)
    bare.add(steps)
    state = qibo.construct_backend("numpy").execute_circuit(bare).state()
    return _checked(DensityMatrix(state).reverse_qargs())


def _checked(state):
    if not state.is_valid(atol=1e-6):
        raise ValueError("the SDK's own state is not physical")
    return state


@cache
def _paulis(width):
    labels = ["".join(letters) for letters in product("IXYZ", repeat=width)][1:]
    return labels, np.array([Pauli(label).to_matrix() for label in labels])


def pauli_values(state, wires):
    """Return the value of every Pauli label but the identity, whose qubit k is ``wires[k]``."""
    others = [wire for wire in range(state.num_qubits) if wire not in wires]
    labels, matrices = _paulis(len(wires))
    values = np.einsum("pij,ji->p", matrices, partial_trace(state, others).data).real
    places = [-1 - sorted(wires).index(wire) for wire in reversed(wires)]
    return {
        "".join(label[place] for place in places): float(value)
        for label, value in zip(labels, values, strict=True)
    }
