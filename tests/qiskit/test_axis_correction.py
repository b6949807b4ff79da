import io
import pickle

import numpy as np
import pytest
from devices import DEAD, TILTED, Fault, ghz, line, model_of, simulator, tangle
from qiskit import ClassicalRegister, QuantumCircuit, qpy, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, Statevector
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import RemoveBarriers
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qmt_plugin as qmt
from qmt_plugin.qiskit import AxisCorrection, measured_qubits, pass_manager

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")
MODEL = model_of(TILTED)
LABELS = ["IIZ", "IZI", "ZII", "ZIZ", "ZZZ"]
STATE = tangle(3)
CIRCUIT = STATE.measure_all(inplace=False)


def assert_right(compiled, state=STATE, model=MODEL, shots=200_000):
    counts = simulator(TILTED).run(compiled, shots=shots).result().get_counts()
    estimates = model.expectation_value(counts, LABELS, measured_qubits(compiled))
    for label, estimate in zip(LABELS, estimates, strict=True):
        truth = Statevector(state).expectation_value(Pauli(label)).real
        assert estimate.value == pytest.approx(truth, abs=4 * estimate.stderr)
        assert estimate.stderr < 0.01


def assert_native(circuit, target):
    for step in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        assert step.name == "barrier" or target.instruction_supported(step.name, qubits)


@pytest.mark.parametrize("level", range(4))
def test_compiled_and_mitigated_values_are_right(level):
    backend, original = FakeManilaV2(), CIRCUIT.copy()
    compiled = pass_manager(backend, MODEL, level, seed_transpiler=level).run(CIRCUIT)
    assert_native(compiled, backend.target)
    assert_right(compiled)
    assert (original, {}) == (CIRCUIT, CIRCUIT.metadata)


def test_they_are_wrong_without_the_correction():
    with pytest.warns(qmt.QMTWarning, match="coherent part"), pytest.raises(AssertionError):
        assert_right(transpile(CIRCUIT, line(5), seed_transpiler=1))


def test_a_measured_calibration_serves_as_well():
    backend = simulator(TILTED)
    model = qmt.ReadoutCalibration(range(5)).run(backend, shots=20_000, seed=1)
    assert_right(pass_manager(backend, model).run(CIRCUIT), model=model)


def test_only_significant_tilts_are_turned():
    backend = simulator([Fault(0.02, 0.05), TILTED[1], Fault(0.02, 0.05, 0.002)])
    model = qmt.ReadoutCalibration(range(3)).run(backend, shots=1000, seed=1)
    qubits = measured_qubits(pass_manager(line(3), model).run(ghz(3)))
    assert [qubits[clbit] for clbit in qubits.turns] == [1]


def test_the_correction_survives_optimising_saving_and_composing():
    compiled = pass_manager(line(5), MODEL, seed_transpiler=1).run(CIRCUIT)
    stream = io.BytesIO()
    qpy.dump(compiled, stream)
    stream.seek(0)
    # The optimiser picks other rz angles, which a simulator forgives and hardware does not.
    with pytest.warns(qmt.QMTWarning, match="do not sum to zero"):
        assert_right(transpile(compiled, line(5), initial_layout=range(5), optimization_level=3))
    assert_right(qpy.load(stream)[0])
    assert_right(pickle.loads(pickle.dumps(compiled)))
    assert_right(QuantumCircuit(5, 3).compose(compiled))


def test_lists_and_parameters():
    state = STATE.copy()
    state.ry(Parameter("angle"), 1)
    circuits = [state.measure_all(inplace=False), CIRCUIT]
    first, second = pass_manager(line(5), MODEL).run(circuits, num_processes=1)
    assert_right(first.assign_parameters([0.8]), state.assign_parameters([0.8]))
    assert_right(second.copy())


def test_compiling_again_never_turns_twice():
    other = model_of(TILTED[::-1])
    stale = pass_manager(line(5), other, scheduling_method="alap").run(CIRCUIT)
    assert_right(pass_manager(line(5), MODEL).run(stale))
    twice = PassManager([AxisCorrection(other, line(5)), AxisCorrection(MODEL, line(5))])
    assert_right(twice.run(transpile(CIRCUIT, line(5))))
    upright = pass_manager(line(5), model_of([Fault()] * 5)).run(stale)
    assert not measured_qubits(upright).turns


def test_an_edit_never_goes_unnoticed():
    manager = pass_manager(line(5), MODEL)
    compiled = manager.run(CIRCUIT)
    unmeasured = compiled.remove_final_measurements(inplace=False)
    rotated = QuantumCircuit(5).compose(unmeasured)
    rotated.h(range(5))
    rotated.measure_all()
    for edited in (unmeasured, rotated, RemoveBarriers()(compiled)):
        for use in (measured_qubits, manager.run):
            with pytest.raises(qmt.InputError, match="before compiling"):
                use(edited)


@pytest.mark.parametrize("method", ["alap", "asap"])
def test_the_schedule_includes_the_correction(method):
    backend = FakeManilaV2()
    manager = pass_manager(backend, MODEL, scheduling_method=method)
    compiled = manager.run(CIRCUIT)
    clocks = dict.fromkeys(compiled.qubits, 0)
    for step, start in zip(compiled.data, compiled.op_start_times, strict=True):
        qubits = [compiled.find_bit(qubit).index for qubit in step.qubits]
        assert {clocks[qubit] for qubit in step.qubits} == {start}
        for qubit in step.qubits:
            clocks[qubit] += backend.target.durations().get(step.operation, qubits)
        if step.name == "measure":
            assert start % backend.target.acquire_alignment == 0
    assert len(set(clocks.values())) == 1
    assert_right(compiled)
    manager.post_scheduling = PassManager([AxisCorrection(MODEL, backend)])
    with pytest.raises(qmt.InputError, match="after scheduling"):
        manager.run(CIRCUIT)


def test_mid_circuit_measurements_repeat_and_steer_as_ideal_ones():
    faults = [Fault(tilt=0.6, azimuth=1.0), Fault(tilt=0.5, azimuth=-2.0)]
    circuit = QuantumCircuit(2, 3)
    circuit.u(1.0, 0.4, 0, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.x(1)
        circuit.measure(1, 2)
    with otherwise:
        circuit.measure(1, 2)
    circuit.measure(0, 1)
    compiled = pass_manager(line(2), model_of(faults), initial_layout=[1, 0]).run(circuit)
    qubits = measured_qubits(compiled)
    assert (qubits, sorted(qubits.turns)) == ([1, 1, 0], [0, 1, 2])
    counts = simulator(faults).run(compiled, shots=2000).result().get_counts()
    assert set(counts) == {"000", "111"}
    assert counts["111"] / 2000 == pytest.approx(np.sin(0.5) ** 2, abs=0.04)


def test_measured_qubits_follows_the_last_write_of_each_clbit():
    circuit = QuantumCircuit(4, 2)
    circuit.add_register(ClassicalRegister(2, "more"))
    circuit.measure([0, 3, 2], [0, 3, 0])
    with circuit.for_loop(range(2)):
        circuit.measure(1, 1)
    assert measured_qubits(circuit) == [2, 1, None, 3]
    with circuit.if_test((0, 1)):
        circuit.measure(0, 3)
    with pytest.raises(qmt.InputError, match="behind clbit 3"):
        measured_qubits(circuit)


def test_the_pass_alone_refuses_a_dead_qubit():
    with pytest.raises(qmt.InputError, match="qubit 1, whose detector is dead"):
        AxisCorrection(model_of([Fault(), DEAD]), line(2))(transpile(ghz(2), line(2)))
