"""Dynamic circuits: their exact branches, a device that misreads them, and some of note."""

import operator
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CASE_DEFAULT, ClassicalRegister, Clbit, Instruction
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RYGate, XGate
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, SparsePauliOp
from qiskit.result import Result
from qiskit_aer import AerSimulator

OPERATORS = {"LOGIC_AND": operator.and_, "LOGIC_OR": operator.or_, "BIT_XOR": operator.xor}
OPERATORS |= {"BIT_AND": operator.and_, "BIT_OR": operator.or_, "LESS": operator.lt}
OPERATORS |= {"EQUAL": operator.eq, "NOT_EQUAL": operator.ne, "GREATER": operator.gt}
MEASURE_2 = Instruction("measure_2", 1, 1, [])


def value_of(node, record):
    """Work out a condition from the value of each clbit and variable, or from arrays of those."""
    if isinstance(node, Clbit) or getattr(node, "standalone", False):
        return record(node)
    if isinstance(node, ClassicalRegister):
        return sum(record(bit) << place for place, bit in enumerate(node))
    if isinstance(node, tuple):
        return 1 * (value_of(node[0], record) == node[1])
    if isinstance(node, expr.Value):
        return int(node.value)
    if isinstance(node, expr.Var):
        return value_of(node.var, record)
    if isinstance(node, expr.Index):
        return value_of(node.target, record) >> value_of(node.index, record) & 1
    if isinstance(node, expr.Binary):
        return 1 * OPERATORS[node.op.name](
            value_of(node.left, record), value_of(node.right, record)
        )
    return 1 * ((value_of(node.operand, record) != 0) == isinstance(node, expr.Cast))


def ways(step, record):
    """Return each block of some control flow, with whether it is taken."""
    operation = step.operation
    if step.name == "if_else":
        holds = value_of(operation.condition, record)
        return zip(operation.blocks, (holds != 0, holds == 0), strict=False)
    target, cases = value_of(operation.target, record), list(operation.cases_specifier())
    named = [value for values, _ in cases for value in values if value is not CASE_DEFAULT]
    return [
        (block, ~np.isin(target, named) if CASE_DEFAULT in own else np.isin(target, own))
        for own, block in cases
    ]


def inside(block, step, places):
    outer = (places[bit] for bit in (*step.qubits, *step.clbits))
    return places | dict(zip((*block.qubits, *block.clbits), outer, strict=True))


def places_of(circuit):
    return {bit: k for bits in (circuit.qubits, circuit.clbits) for k, bit in enumerate(bits)}


def exact_state(circuit, heat=0.0):
    """Return what a circuit prepares with perfect readings, as the sum of its branches."""
    start = np.ones((1, 1))
    for _ in circuit.qubits:
        start = np.kron(np.diag([1 - heat, heat]), start)
    branches = _branches(circuit, places_of(circuit), [({}, DensityMatrix(start))])
    return DensityMatrix(sum(state.data for _, state in branches))


def exact_values(circuit, labels, heat=0.0):
    state = exact_state(circuit, heat)
    return np.array([state.expectation_value(SparsePauliOp(one)).real for one in labels])


def _branches(circuit, places, branches):
    for step in circuit.data:
        branches = [new for old in branches for new in _after(step, places, *old)]
    return branches


def _after(step, places, bits, state):
    def record(bit):
        return bits.get(places.get(bit, bit), 0)

    qubits = [places[qubit] for qubit in step.qubits]
    if step.is_control_flow():
        taken = [block for block, is_taken in ways(step, record) if is_taken]
        return (
            _branches(taken[0], inside(taken[0], step, places), [(bits, state)])
            if taken
            else [(bits, state)]
        )
    if step.name == "store":
        return [(bits | {step.operation.lvalue: value_of(step.operation.rvalue, record)}, state)]
    if step.name.startswith("measure"):
        parts = [state.evolve(Kraus([np.diag(row)]), qubits) for row in np.eye(2)]
        found = [(bits | {places[step.clbits[0]]: bit}, part) for bit, part in enumerate(parts)]
        return [branch for branch in found if branch[1].trace().real > 1e-14]
    if step.name == "reset":
        return [(bits, state.reset(qubits))]
    return [(bits, state if step.name == "barrier" else state.evolve(step.operation, qubits))]


@dataclass(frozen=True)
class Reading:
    """The faults of one instruction, on every qubit."""

    flips: tuple[float, float] = (0.02, 0.05)
    # The qubit is flipped before its record is taken, or after, or decays after.
    early: float = 0.0
    late: float = 0.0
    decay: float = 0.0
    tilt: float = 0.0
    # Qubits 0 and 1 are both misread, if one is read right after the other.
    together: float = 0.0


class SteeredDevice(AerSimulator):
    """It follows every shot on its own, with none of our machinery."""

    def __init__(self, heat=0.0, is_virtual=True, **readings):
        super().__init__(basis_gates=["rz", "sx", "x", "cx", "if_else", "switch_case"])
        self.heat, self.is_virtual, self.readings = (
            heat,
            is_virtual,
            {"measure": Reading()} | readings,
        )
        self.shots = 0

    @property
    def target(self):
        if not hasattr(self, "_own_target"):
            self._own_target = super().target
            self._own_target.add_instruction(MEASURE_2)
        return self._own_target

    def run(self, circuits, shots=1024, seed_simulator=None, **_):
        rng = np.random.default_rng(seed_simulator)
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else circuits
        self.shots += shots * len(circuits)
        fields = {"backend_name": self.name, "backend_version": "1", "job_id": "job"}
        results = [self._result(circuit, shots, rng) for circuit in circuits]
        result = Result.from_dict({**fields, "success": True, "results": results})
        return SimpleNamespace(result=lambda: result, job_id=lambda: "job")

    def _result(self, circuit, shots, rng):
        run = _Shots(self, circuit, shots, rng)
        run.follow(circuit, places_of(circuit), np.ones(shots, bool))
        keys, counts = np.unique(run.bits @ 2 ** np.arange(circuit.num_clbits), return_counts=True)
        data = {"counts": dict(zip(map(hex, keys), counts.tolist(), strict=True))}
        header = {"name": circuit.name, "memory_slots": circuit.num_clbits}
        header["creg_sizes"] = [[one.name, one.size] for one in circuit.cregs]
        return {"shots": shots, "success": True, "data": data, "header": header}


class _Shots:
    def __init__(self, device, circuit, shots, rng):
        self.device, self.rng, width = device, rng, circuit.num_qubits
        self.kets = np.eye(2**width, dtype=complex)[
            (rng.random((shots, width)) < device.heat) @ 2 ** np.arange(width)
        ].reshape(shots, *[2] * width)
        self.bits = np.zeros((shots, circuit.num_clbits), int)
        # A virtual rz leaves the qubit behind the frame in which its ket is written.
        self.frames, self.last = np.zeros((shots, width)), None

    def lots(self, chance):
        return self.rng.random(len(self.bits)) < chance

    def apply(self, matrix, qubits, where=slice(None)):
        axes, last = [-1 - qubit for qubit in qubits], range(-1, -1 - len(qubits), -1)
        moved = np.moveaxis(self.kets, axes, last)
        part = moved[where]
        flat = part.reshape(len(part), 2 ** (part.ndim - 1 - len(qubits)), matrix.shape[-1])
        moved[where] = (flat @ matrix.mT).reshape(part.shape)

    def follow(self, circuit, places, where):
        for step in circuit.data:
            qubits = [places[qubit] for qubit in step.qubits]
            if step.is_control_flow():
                for block, taken in ways(step, lambda bit: self.bits[:, places[bit]]):
                    self.follow(block, inside(block, step, places), where & taken)
            elif step.name.startswith("measure"):
                self.read(qubits[0], places[step.clbits[0]], self.device.readings[step.name])
            elif step.name == "reset":
                self.apply(XGate().to_matrix(), qubits, self.collapse(qubits[0]))
            elif step.name != "barrier":
                self.apply(
                    step.matrix if step.matrix is not None else Operator(step.operation).data,
                    qubits,
                    where,
                )
                if step.name == "rz" and self.device.is_virtual:
                    self.frames[where, qubits[0]] += step.params[0]

    def collapse(self, qubit):
        view = np.moveaxis(self.kets, -1 - qubit, 1)
        weights = np.sum(np.abs(view.reshape(len(view), 2, -1)) ** 2, axis=2)
        ones = self.lots(weights[:, 1] / weights.sum(axis=1))
        view[ones, 0] = view[~ones, 1] = 0
        return ones

    def read(self, qubit, clbit, faults):
        phases = np.exp(1j * np.outer(self.frames[:, qubit], [0, 1]))
        turn = phases[:, :, None] * RYGate(faults.tilt).to_matrix() * phases[:, None].conj()
        if faults.tilt:
            self.apply(turn, [qubit])
        ones, early = self.collapse(qubit), self.lots(faults.early)
        ones ^= early
        wrong = self.lots(np.where(ones, *faults.flips[::-1]))
        if faults.together and qubit < 2:
            is_second = self.last is not None and self.last[0] == 1 - qubit
            both = self.last[1] if is_second else self.lots(faults.together)
            wrong, self.last = wrong ^ both, None if is_second else (qubit, both)
        self.bits[:, clbit] = ones ^ wrong
        flipped = early ^ self.lots(faults.late) ^ (ones & self.lots(faults.decay))
        if flipped.any():
            self.apply(XGate().to_matrix(), [qubit], flipped)
        if faults.tilt:
            self.apply(turn.conj().mT, [qubit])


def teleportation(readings):
    """Return a circuit, an observable and its value."""
    circuit = QuantumCircuit(readings + 1, readings)
    circuit.u(1.3, 1.9, 0, 0)
    circuit.h(range(1, readings, 2))
    circuit.cx(range(1, readings, 2), range(2, readings + 1, 2))
    circuit.cx(range(0, readings, 2), range(1, readings, 2))
    circuit.h(range(0, readings, 2))
    circuit.measure(range(readings), range(readings))
    for clbit in range(readings):
        with circuit.if_test((clbit, 1)):
            (circuit.x if clbit % 2 else circuit.z)(readings)
    return circuit, "Y" + "I" * readings, np.sin(1.3) * np.sin(1.9)


def parity_of(bits):
    return expr.lift(bits[0]) if len(bits) == 1 else expr.bit_xor(parity_of(bits[1:]), bits[0])


def constant_depth_ghz(readings):
    circuit = QuantumCircuit(2 * readings + 1, readings)
    data, checks = range(0, 2 * readings + 1, 2), range(1, 2 * readings, 2)
    circuit.h(data)
    circuit.cx(data[:-1], checks)
    circuit.cx(data[1:], checks)
    circuit.measure(checks, range(readings))
    for count, qubit in enumerate(data[1:], 1):
        with circuit.if_test(parity_of(circuit.clbits[:count])):
            circuit.x(qubit)
    return circuit, "Z" + "I" * (2 * readings - 1) + "Z", 1.0


def long_range_cnot(readings):
    circuit = QuantumCircuit(readings + 2, readings)
    circuit.h([0, *range(1, readings, 2)])
    circuit.cx(range(1, readings, 2), range(2, readings + 1, 2))
    circuit.cx(range(0, readings + 1, 2), range(1, readings + 2, 2))
    circuit.h(range(2, readings + 1, 2))
    circuit.measure(range(1, readings + 1), range(readings))
    with circuit.if_test(parity_of(circuit.clbits[::2])):
        circuit.x(readings + 1)
    with circuit.if_test(parity_of(circuit.clbits[1::2])):
        circuit.z(0)
    return circuit, "Y" + "I" * readings + "Y", -1.0


def injected_t_gates(readings):
    circuit = QuantumCircuit(2, readings)
    circuit.u(np.pi / 2, 0.3, 0, 0)
    for clbit in range(readings):
        circuit.h(1)
        circuit.t(1)
        circuit.cx(0, 1)
        circuit.measure(1, clbit)
        with circuit.if_test((clbit, 1)):
            circuit.s(0)
        circuit.reset(1) if clbit < readings - 1 else None
    return circuit, "IX", np.cos(0.3 + readings * np.pi / 4)


def active_reset(then=0.0):
    """A rotation that is no Clifford gate afterwards makes it need masks."""
    circuit = QuantumCircuit(1, 1)
    circuit.ry(2.0, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(0)
    if then:
        circuit.rx(then, 0)
    return circuit, "Z", np.cos(then)
