"""A circuit means what its definition says, on every backend."""

import copy

import numpy as np
import pytest
import qibo
from backends import cases
from qibo import Circuit, gates
from qibo.noise import NoiseModel, PauliError, ReadoutError
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import (
    HamiltonianGate,
    PauliEvolutionGate,
    get_standard_gate_name_mapping,
)
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector
from qiskit.synthesis import QDrift
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer_noise
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.circuit import MeasureReset, MidCircuitMeasure
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from readout_truth import detector

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator, noise_model, pass_manager

pytestmark = pytest.mark.filterwarnings("ignore:.*has no QubitProperties")
BACKENDS = {
    "aer": AerSimulator,
    "sampler": SamplerV2,
    "statevector": StatevectorSampler,
    "device": lambda: GenericBackendV2(3, noise_info=False, seed=1),
    "qibo": lambda: qibo.construct_backend("numpy"),
}
every_backend = pytest.mark.parametrize("make", BACKENDS.values(), ids=BACKENDS)


def assert_values(backend, pub, truth, kind=MitigatedEstimator):
    data = kind(backend, seed=1).run([pub]).result()[0].data
    assert (np.abs(data.evs - truth) < 4.5 * data.stds + 1e-9).all(), data.evs
    assert (data.stds < 0.06).all()


def exact(circuit, labels):
    return [Statevector(circuit).expectation_value(Pauli(label)).real for label in labels]


def qibo_circuit(*queue, **options):
    circuit = Circuit(2, **options)
    circuit.add(queue)
    return circuit


@pytest.mark.parametrize("make", [AerSimulator, SamplerV2])
@pytest.mark.parametrize(
    "name",
    [n for n, g in get_standard_gate_name_mapping().items() if g.params and isinstance(g, Gate)],
)
def test_every_standard_gate_is_swept_rightly(make, name):
    gate, circuit = get_standard_gate_name_mapping()[name], cases.lopsided()
    circuit.append(gate, range(gate.num_qubits))
    circuit.rx(0.8, 0)
    values = np.random.default_rng(1).uniform(0.5, 5.5, (3, len(gate.params)))
    labels = ["ZX", "XY", "YZ", "IZ"]
    truth = [exact(circuit.assign_parameters(row), labels) for row in values]
    assert_values(make(), (circuit, labels, values[:, None]), truth)


@every_backend
@pytest.mark.parametrize("kind", [MitigatedEstimator, ShadowEstimator])
def test_a_gate_that_has_no_definition_until_it_is_bound(make, kind):
    circuit = QuantumCircuit(2)
    circuit.append(HamiltonianGate(SparsePauliOp(["XY", "IX"]).to_matrix(), Parameter("t")), [0, 1])
    times, labels = np.array([[0.3], [0.9]]), ["ZI", "IY", "XX"]
    truth = [exact(circuit.assign_parameters(time), labels) for time in times]
    assert_values(make(), (circuit, labels, times[:, None]), truth, kind)


@pytest.mark.parametrize("wrap", [lambda aer: aer, SamplerV2.from_backend], ids=["aer", "sampler"])
def test_a_swept_delay_decays_by_its_own_length(wrap):
    device, circuit = FakeManilaV2(), QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(Parameter("t"), 0, "us")
    times = np.array([0.01, 40.0, 150.0])
    decayed = 1 - 2 * np.exp(-1e-6 * times / device.qubit_properties(0).t1)
    assert_values(wrap(AerSimulator.from_backend(device)), (circuit, "Z", times[:, None]), decayed)
    with pytest.raises(qmt.InputError, match="delay"):
        MitigatedEstimator(device).run([(circuit, "Z", [-1.0])])


def test_a_noise_pass_sees_the_angles_of_a_sweep():
    def over_rotated(operation, _):
        return type(operation)(0.5 * float(operation.params[0]))

    circuit, model = QuantumCircuit(1), aer_noise.NoiseModel(basis_gates=["ry", "rz", "sx", "x"])
    circuit.ry(Parameter("a"), 0)
    # Aer runs noise passes only on circuits with a delay.
    circuit.delay(1, 0)
    model._custom_noise_passes.append(
        aer_noise.LocalNoisePass(over_rotated, type(circuit[0].operation))
    )
    model.add_all_qubit_readout_error(aer_noise.ReadoutError([[0.99, 0.01], [0.01, 0.99]]))
    angles = np.array([0.5, 1.5])
    assert_values(
        AerSimulator(noise_model=model), (circuit, "Z", angles[:, None]), np.cos(1.5 * angles)
    )


class Impostor(Gate):
    def _define(self):
        self.definition = QuantumCircuit(1)
        self.definition.u(0.9, 0.4, 0, 0)


@every_backend
@pytest.mark.parametrize(
    "name", ["h", "id", "unitary", "delay", "measure", "barrier", "kraus", "qft"]
)
def test_a_gate_is_its_definition_and_the_users_gate_is_left_alone(make, name):
    circuit, truth = QuantumCircuit(1), QuantumCircuit(1)
    circuit.append(gate := Impostor(name, 1, []), [0], copy=False)
    truth.u(0.9, 0.4, 0, 0)
    assert_values(make(), (circuit, list("XYZ")), exact(truth, "XYZ"))
    result = qmt.MeasurementTomography([0], circuit).run(make(), shots=300, seed=1)
    cases.assert_follows(result, cases.effects_of(truth))
    np.testing.assert_allclose(result.ideal.effects, cases.effects_of(truth), atol=1e-12)
    assert gate._definition is None


@every_backend
def test_a_pauli_evolution_is_its_product_formula(make):
    circuit = QuantumCircuit(1)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["X", "Z"]), 0.9), [0])
    assert_values(make(), (circuit, list("XYZ")), exact(circuit.decompose(), "XYZ"))
    ideal = qmt.povms.from_circuit(circuit).effects
    np.testing.assert_allclose(ideal, cases.effects_of(circuit.decompose()), atol=1e-12)


def test_a_random_product_formula_keeps_its_generator():
    def circuit():
        gate = PauliEvolutionGate(SparsePauliOp(["X", "Z"]), 0.9, synthesis=QDrift(seed=3))
        return QuantumCircuit(1).compose(gate)

    own, truth = circuit(), exact(circuit().decompose(), "XYZ")
    for _ in range(2):
        assert_values(AerSimulator(), (own, list("XYZ")), truth)
    assert exact(own.decompose(), "XYZ") == truth


@every_backend
@pytest.mark.parametrize("method", ["asap", "alap"])
def test_waits_after_the_final_measurements_change_nothing(make, method):
    ghz = QuantumCircuit(3)
    ghz.h(0), ghz.cx([0, 1], [1, 2]), ghz.measure_all()
    compiled = transpile(
        ghz, GenericBackendV2(3, seed=1), scheduling_method=method, seed_transpiler=1
    )
    assert_values(make(), (compiled, "XXX"), 1)
    measurement = cases.lopsided()
    measurement.measure_all()
    measurement.delay(160, 0)
    result = qmt.MeasurementTomography([0, 1], measurement).run(make(), shots=200, seed=1)
    cases.assert_follows(result, cases.LOPSIDED)


def test_a_delay_is_rounded_to_the_devices_grid():
    device, wait = FakeManilaV2(), QuantumCircuit(1)
    wait.delay(1, 0, "us")
    (delay,) = (
        qmt.MeasurementTomography([0], wait).circuits(backend=device)[0].get_instructions("delay")
    )
    assert (delay.params, delay.operation.unit) == ([16 * round(1e-6 / device.dt / 16)], "dt")


def test_a_stretch_runs_where_no_time_passes_and_is_refused_elsewhere():
    circuit = QuantumCircuit(1)
    circuit.ry(0.7, 0)
    circuit.delay(circuit.add_stretch("gap"), 0)
    for name in ("aer", "statevector", "qibo"):
        assert_values(BACKENDS[name](), (circuit, "Z"), np.cos(0.7))
    with pytest.raises(qmt.InputError, match="stretch"):
        MitigatedEstimator(FakeManilaV2()).run([(circuit, "Z")])


@every_backend
def test_openqasm_with_physical_qubits(make):
    bell = qasm3.loads('OPENQASM 3; include "stdgates.inc"; h $1; cx $1, $2;')
    assert_values(make(), (bell, ["XXI", "YYI"]), [1, -1])
    placed = qmt.MeasurementTomography([2, 1], bell).run(make(), shots=200, seed=1)
    truth = QuantumCircuit(2)
    truth.h(1), truth.cx(1, 0)
    cases.assert_follows(placed, cases.effects_of(truth))
    with pytest.raises(qmt.InputError, match=r"placed on physical qubits \[1, 2\]"):
        qmt.MeasurementTomography([0, 1], bell)


@every_backend
def test_resets_and_a_providers_own_measurements_in_a_state(make):
    circuit = QuantumCircuit(3, 3)
    circuit.initialize([0.6, 0.8j], 0)
    circuit.cx(0, 1), circuit.reset(0), circuit.ry(1.0, [0, 2])
    circuit.append(MidCircuitMeasure(), [2], [0])
    circuit.h(2)
    circuit.append(MidCircuitMeasure(), [0], [1])
    labels = ["IIX", "IZI", "IYI", "XII", "ZII"]
    assert_values(make(), (circuit, labels), [np.sin(1), -0.28, 0, np.cos(1), 0])
    circuit.append(MeasureReset(), [1], [2])
    assert_values(make(), (circuit, "IZI"), 1)


def test_a_providers_own_measurement_is_exported_as_it_is_and_simulated_with_a_warning():
    device, readout = GenericBackendV2(2, noise_info=False, seed=1), QuantumCircuit(1, 1)
    device.target.add_instruction(MidCircuitMeasure(), {(0,): None, (1,): None})
    readout.append(MidCircuitMeasure(), [0], [0])
    experiment, truth = qmt.MeasurementTomography([1], readout), cases.effects_of(np.eye(2))
    for circuit in experiment.circuits(backend=device):
        assert [step.name for step in circuit.data if step.clbits] == ["measure_2"]
    with pytest.warns(qmt.QMTWarning, match="no noise for 'measure_2'"):
        cases.assert_follows(experiment.run(device, shots=200, seed=1), truth)
    for name in ("aer", "qibo"):
        cases.assert_follows(experiment.run(BACKENDS[name](), shots=200, seed=1), truth)


def test_a_reset_in_a_measurement_is_refused_where_one_outcome_would_serve_all_shots():
    circuit = cases.lopsided()
    circuit.reset(0)
    with pytest.raises(qmt.InputError, match="'reset' in mid-circuit"):
        qmt.MeasurementTomography([0, 1], circuit).run(StatevectorSampler(), shots=10)


def test_the_axis_corrections_of_a_compiled_circuit_are_no_part_of_its_state():
    model, circuit = qmt.ReadoutModel({(0,): detector(0.01, 0.02, 0.4, 1.0)}), QuantumCircuit(1)
    backend = AerSimulator(noise_model=noise_model(model))
    circuit.ry(0.7, 0)
    circuit.measure_all()
    compiled = pass_manager(GenericBackendV2(1, ["rz", "sx", "x"]), model).run(circuit)
    assert_values(backend, (compiled, ["X", "Y", "Z"]), [np.sin(0.7), 0, np.cos(0.7)])


@every_backend
def test_qibos_barriers_and_collapsing_measurements(make):
    barrier = getattr(gates, "Barrier", lambda *qubits: gates.I(*qubits))
    bell = qibo_circuit(gates.H(0), barrier(0, 1), gates.CNOT(0, 1), gates.M(0, 1))
    assert_values(make(), (bell, ["XX", "YY"]), [1, -1])
    collapsed = qibo_circuit(gates.RY(0, 1.0), gates.M(0, collapse=True), gates.H(1))
    assert_values(make(), (collapsed, ["IX", "XZ"]), [0, np.cos(1)])


def test_a_gate_after_a_barrier_waits_on_qibolab():
    import qibolab

    measurement = QuantumCircuit(2)
    measurement.delay(2000, 1, "ns"), measurement.barrier(), measurement.x(0)
    backend = qibo.construct_backend("qibolab", platform="dummy")
    circuit = qmt.MeasurementTomography([0, 1], measurement).circuits("qibo", backend=backend)[0]
    sequence, _ = backend.compiler.compile(circuit, backend.platform)
    events = list(sequence.align_to_delays().channel(backend.platform.qubits[0].drive))
    first = next(k for k, event in enumerate(events) if isinstance(event, qibolab.Pulse))
    assert sum(event.duration for event in events[:first]) == 2000


FIRST, SECOND = cases.flip_matrix(0.05, 0.15).T, cases.flip_matrix(0.2, 0.02).T
RULES = {
    "each M": ([(FIRST, 0), (SECOND, 1)], lambda: [gates.M(0), gates.M(1)]),
    "one M, a rule for each qubit": ([(FIRST, 0), (SECOND, 1)], lambda: [gates.M(1, 0)]),
    "one M, one rule": ([(np.kron(FIRST, SECOND), None)], lambda: [gates.M(0, 1)]),
}


@pytest.mark.parametrize(("rules", "readout"), RULES.values(), ids=RULES)
def test_the_readout_errors_of_qibos_noise_model_are_calibrated(rules, readout):
    noise, backend = NoiseModel(), qibo.construct_backend("numpy")
    for matrix, qubit in rules:
        noise.add(ReadoutError(matrix), gates.M, qubit)
    noise.add(PauliError([("Z", 0.1)]), gates.H)
    noisy = noise.apply(qibo_circuit(gates.H(0), gates.CNOT(0, 1), *readout(), density_matrix=True))
    before = copy.copy(noisy.queue)
    calibration = (
        qmt.ShadowExperiment(noisy).run(backend, settings=9000, shots=9, seed=1).calibration
    )
    found = [np.diagonal(effects[2], axis1=1, axis2=2).real.T for effects in calibration.effects]
    np.testing.assert_allclose(found, [FIRST, SECOND], atol=0.025)
    for kind in (MitigatedEstimator, ShadowEstimator):
        assert_values(backend, (noisy, ["IZ", "ZI"]), [0, 0], kind)
    assert_values(backend, (noisy, ["XX", "ZZ"]), [0.8, 1])
    assert noisy.queue == before


def test_qibo_noise_that_is_no_readout_error_of_one_qubit_is_refused():
    correlated, late = NoiseModel(), NoiseModel()
    correlated.add(ReadoutError(0.9 * np.eye(4) + 0.1 * np.eye(4)[::-1]), gates.M)
    late.add(PauliError([("X", 0.1)]), gates.M)
    for noise, cause in [(correlated, "correlated"), (late, "followed only by noise")]:
        with pytest.raises(qmt.InputError, match=cause):
            qmt.ShadowExperiment(noise.apply(qibo_circuit(gates.H(0), gates.M(0, 1))))


def test_a_qibo_hamiltonian_on_a_subset_is_warned_of():
    from qibo.hamiltonians import SymbolicHamiltonian
    from qibo.symbols import Z

    backend = qibo.construct_backend("numpy")
    experiment = qmt.ShadowExperiment(qibo_circuit(gates.X(1)), measured=[1, 0])
    shadow = experiment.run(backend, settings=300, shots=1, seed=1)
    with pytest.warns(qmt.QMTWarning, match=r"\[1, 0\]"):
        assert (
            shadow.estimate(SymbolicHamiltonian(Z(0, backend=backend), backend=backend)).value
            < -0.9
        )
