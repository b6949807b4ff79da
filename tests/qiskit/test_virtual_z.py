"""Axis corrections on a device that plays no Z rotation, and shifts later pulses instead."""

import io
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from devices import TILTED, line, model_of, simulator, tangle
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.circuit import BreakLoopOp, ForLoopOp, IfElseOp, Parameter, SwitchCaseOp, WhileLoopOp
from qiskit.circuit.library import RZGate, UnitaryGate, efficient_su2
from qiskit.quantum_info import Operator, Pauli, Statevector
from qiskit.transpiler import CouplingMap, PassManager, Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qmt_plugin as qmt
from qmt_plugin.qiskit import AxisCorrection, MitigatedEstimator, measured_qubits, pass_manager

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")
# Without flips, corrected readings must be exactly the ideal ones.
FAULTS = [replace(fault, up=0.0, down=0.0) for fault in TILTED]
MODEL = model_of(FAULTS)
STATE = tangle(3)
CIRCUIT = STATE.measure_all(inplace=False)
VIRTUAL = {"rz", "p", "u1", "z", "s", "sdg", "t", "tdg"}


def device(*gates):
    basis = [*(gates or ("rz", "sx", "x")), "cz", "measure", "reset"]
    target = Target.from_configuration(basis, 3, CouplingMap.from_line(3))
    kinds = IfElseOp, ForLoopOp, WhileLoopOp, SwitchCaseOp, BreakLoopOp
    names = "if_else", "for_loop", "while_loop", "switch_case", "break_loop"
    for kind, name in zip(kinds, names, strict=True):
        target.add_instruction(kind, name=name)
    return target


def compile_for(target, circuit, **options):
    return pass_manager(target, model_of(FAULTS[:3]), seed_transpiler=1, **options).run(circuit)


def phase_of(gate):
    matrix = gate.to_matrix()
    return np.angle(matrix[1, 1] / matrix[0, 0])


def flattened(circuit, qubits, clbits):
    wire = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *clbits], strict=True))
    return [
        (step.operation, [wire[q] for q in step.qubits], [wire[c] for c in step.clbits], wire)
        for step in circuit.data
    ]


def chances(circuit, faults=FAULTS, virtual=True):
    """Return the exact distribution of the clbits, following each shot's own frames."""
    found, width = Counter(), circuit.num_qubits
    steps = flattened(circuit, range(width), range(circuit.num_clbits))
    shots = [(steps, Statevector.from_int(0, 2**width), np.zeros(width), 0)]
    while shots:
        steps, state, frames, bits = shots.pop()
        while steps:
            (operation, qubits, clbits, wire), *steps = steps
            if operation.name == "if_else":
                clbit, value = operation.condition
                for block in operation.blocks[(bits >> wire[clbit] & 1) != value :][:1]:
                    steps = flattened(block, qubits, clbits) + steps
            elif operation.name == "for_loop":
                indices, _, body = operation.params
                steps = flattened(body, qubits, clbits) * len(indices) + steps
            elif operation.name == "measure":
                if faults:
                    state = state.evolve(Operator(faults[qubits[0]].rotation), qubits)
                one = state.evolve(Operator(np.diag([0, 1])), qubits)
                shots.append((steps, one, frames.copy(), bits | 1 << clbits[0]))
                state, bits = state - one, bits & ~(1 << clbits[0])
            elif virtual and operation.name in VIRTUAL:
                frames[qubits[0]] += phase_of(operation)
            elif operation.name not in ("barrier", "delay"):
                for qubit in qubits:
                    state = state.evolve(RZGate(frames[qubit]), [qubit])
                state = state.evolve(operation, qubits)
                for qubit in qubits:
                    state = state.evolve(RZGate(-frames[qubit]), [qubit])
        found[bits] += np.linalg.norm(state.data) ** 2
    return np.array([found[bits] for bits in range(2**circuit.num_clbits)])


def assert_right(compiled, truth=None):
    truth = Statevector(STATE).probabilities() if truth is None else truth
    assert measured_qubits(compiled).turns
    for virtual in (True, False):
        np.testing.assert_allclose(chances(compiled, virtual=virtual), truth, atol=1e-6)


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize(
    "gates",
    [
        ("rz", "sx", "x"),
        ("p", "sx"),
        ("u1", "u2", "u3"),
        ("rz", "rx"),
        ("rz", "p", "u1", "sx", "z", "s", "sdg", "t", "tdg"),
        ("rx", "ry", "t", "z"),
        ("r",),
        ("u",),
    ],
    ids="-".join,
)
def test_both_conventions_give_the_ideal_readings(gates, level):
    state = STATE.copy()
    for qubit, name in enumerate(("t", "s", "z")):
        getattr(state, name)(qubit)
        state.sx(qubit)
        state.p(0.3 + qubit, qubit)
    target = device(*gates)
    compiled = compile_for(target, state.measure_all(inplace=False), optimization_level=level)
    assert set(compiled.count_ops()) <= {"barrier", *target.operation_names}
    assert_right(compiled, Statevector(state).probabilities())


@pytest.mark.parametrize("method", ["alap", "asap"])
def test_scheduling_and_compiling_again(method):
    manager = pass_manager(FakeManilaV2(), MODEL, scheduling_method=method, seed_transpiler=1)
    assert_right(manager.run(CIRCUIT))
    once = compile_for(device(), CIRCUIT)
    assert_right(manager.run(once))
    assert AxisCorrection(MODEL, device())(once).count_ops() == once.count_ops()


def test_the_frame_change_is_no_part_of_the_recorded_turn():
    qubits = measured_qubits(compile_for(device(), CIRCUIT))
    for clbit, turn in qubits.turns.items():
        assert Operator(FAULTS[qubits[clbit]].rotation @ turn).equiv(np.eye(2), atol=1e-4)


def test_parameters_can_be_bound_later_and_saved():
    state = efficient_su2(3, reps=2)
    first, second = state.parameters[:2]
    state.rz(first * second - first.sin(), 1)
    state.sx(1)
    compiled = compile_for(device(), state.measure_all(inplace=False))
    assert compiled.parameters == state.parameters
    stream = io.BytesIO()
    qpy.dump(compiled, stream)
    stream.seek(0)
    for circuit in (compiled, qpy.load(stream)[0], compile_for(device("p", "sx"), compiled)):
        assert len(measured_qubits(circuit).turns) == 3
        values = np.random.default_rng(1).uniform(-4, 4, state.num_parameters)
        truth = Statevector(state.assign_parameters(values)).probabilities()
        assert_right(circuit.assign_parameters(values), truth)


def test_a_deep_ansatz_gets_no_long_expression():
    # Qiskit would take minutes to build the sum of all its angles.
    compiled = compile_for(device(), efficient_su2(2, reps=30).measure_all(inplace=False))
    angles = (step.params[0] for step in compiled.data if step.is_parameterized())
    assert {len(angle.parameters) for angle in angles} == {1}


def opening():
    circuit = QuantumCircuit(3, 3).compose(STATE)
    circuit.measure(0, 0)
    return circuit


def test_each_measurement_of_a_qubit_has_its_own_frame():
    circuit = opening()
    for clbit in (1, 2):
        circuit.u(0.9, 0.4 * clbit, 1.7, 0)
        circuit.cz(0, 1)
        circuit.measure(0, clbit)
    assert_right(compile_for(device(), circuit), chances(circuit, None, False))


def test_branches_and_loops_that_agree_on_the_frame():
    circuit, angle = opening(), Parameter("angle")
    circuit.rz(angle, 1)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.u(0.9, 0.4, 1.7, 1)
        circuit.measure(1, 1)
    with otherwise:
        circuit.measure(1, 1)
    with circuit.for_loop(range(2)):
        circuit.u(0.5, 1.1, 0.2, 1)
        circuit.measure(1, 1)
    with circuit.if_test((1, 1)):
        circuit.x(2)
    circuit.measure(2, 2)
    compiled = compile_for(device(), circuit)
    assert len(measured_qubits(compiled).turns) == 3
    truth = chances(circuit.assign_parameters([0.7]), None, False)
    assert_right(compiled.assign_parameters([0.7]), truth)


@pytest.mark.parametrize("kind", ["if", "switch", "for", "while", "inside", "break"])
def test_a_frame_that_depends_on_the_shot_is_warned_of(kind):
    circuit = QuantumCircuit(3, 2)
    circuit.sx([0, 1])
    circuit.measure(0, 0)
    if kind == "switch":
        with circuit.switch(circuit.clbits[0]) as case, case(1):
            circuit.rz(0.8, 1)
    elif kind == "if":
        with circuit.if_test((0, 1)):
            circuit.rz(0.8, 1)
    else:
        with circuit.while_loop((0, 1)) if kind == "while" else circuit.for_loop(range(2)):
            circuit.measure(*((1, 1) if kind == "inside" else (0, 0)))
            circuit.rz(0.8, 1)
            if kind == "break":
                with circuit.if_test((0, 1)):
                    circuit.break_loop()
                circuit.rz(-0.8, 1)
    if kind != "inside":
        circuit.measure(1, 1)
    with pytest.warns(qmt.QMTWarning, match="qubit 1 depend on a branch or a loop"):
        compiled = PassManager([AxisCorrection(MODEL, device())]).run(circuit)
    with pytest.warns(qmt.QMTWarning, match="qubit 1 depend on a branch or a loop"):
        assert measured_qubits(compiled) == [0, 1]


def test_a_later_change_of_frame_is_warned_of_and_can_be_mended():
    compiled = compile_for(device(), CIRCUIT)
    shifted = compiled.copy_empty_like()
    # On |0> this changes nothing but the frame.
    shifted.rz(2.0, 1)
    shifted.compose(compiled, inplace=True)
    with_cx = compile_for(line(3), CIRCUIT)
    again = transpile(with_cx, line(3), initial_layout=range(3), optimization_level=3)
    for circuit in (shifted, again):
        assert np.abs(chances(circuit) - chances(circuit, virtual=False)).max() > 0.01
        with pytest.warns(qmt.QMTWarning, match="do not sum to zero") as caught:
            measured_qubits(circuit)
        assert caught[0].filename == __file__
        assert_right(compile_for(device(), circuit))


def test_a_circuit_of_the_first_release_is_accepted_with_a_warning():
    with (Path(__file__).parents[1] / "released" / "compiled.qpy").open("rb") as file:
        (compiled,) = qpy.load(file)
    with pytest.warns(qmt.QMTWarning, match="qubit 0 do not sum to zero"):
        assert measured_qubits(compiled).turns


class VirtualZ(AerSimulator):
    def run(self, circuits, parameter_binds=None, **options):
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else circuits
        bound = [
            circuit.assign_parameters(dict(zip(binds, values, strict=True)))
            for circuit, binds in zip(
                circuits, parameter_binds or [{}] * len(circuits), strict=True
            )
            for values in (zip(*binds.values(), strict=True) if binds else [()])
        ]
        return super().run(list(map(self.played, bound)), **options)

    @staticmethod
    def played(circuit):
        new, frames = circuit.copy_empty_like(), Counter()
        for step in circuit.data:
            if step.name in VIRTUAL:
                frames[step.qubits[0]] += phase_of(step.operation)
                continue
            shifted = () if step.name in ("measure", "barrier") else step.qubits
            for qubit in shifted:
                new.append(UnitaryGate(RZGate(frames[qubit])), [qubit])
            new.append(step)
            for qubit in shifted:
                new.append(UnitaryGate(RZGate(-frames[qubit])), [qubit])
        return new


def hardware():
    noise = simulator(TILTED).options.noise_model
    noise.add_basis_gates(["cz"])
    return VirtualZ(noise_model=noise, method="density_matrix", seed_simulator=1)


def test_calibrating_compiling_and_mitigating_on_such_a_device():
    backend, labels = hardware(), ["IIZ", "IZI", "ZII", "ZZZ"]
    model = qmt.ReadoutCalibration(range(3)).run(backend, shots=50_000, seed=1)
    compiled = pass_manager(device(), model, seed_transpiler=1).run(CIRCUIT)
    counts = backend.run(compiled, shots=200_000).result().get_counts()
    estimates = model.expectation_value(counts, labels, measured_qubits(compiled))
    for label, estimate in zip(labels, estimates, strict=True):
        truth = Statevector(STATE).expectation_value(Pauli(label)).real
        assert abs(estimate.value - truth) < 4 * estimate.stderr < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
def test_the_estimator_on_such_a_device(compiled):
    labels = [Pauli(label) for label in ("IIX", "IYI", "ZII", "XYZ")]
    truth = [Statevector(STATE).expectation_value(label).real for label in labels]
    circuit = transpile(STATE, basis_gates=["rz", "sx", "cz"], optimization_level=1)
    if compiled:
        circuit = compile_for(device(), CIRCUIT, optimization_level=1)
        labels = [label.apply_layout(circuit.layout) for label in labels]
    estimator = MitigatedEstimator(hardware(), model_of(TILTED[:3]), shots=100_000, seed=1)
    data = estimator.run([(circuit, labels)]).result()[0].data
    np.testing.assert_array_less(np.abs(data.evs - truth), 4 * data.stds)
