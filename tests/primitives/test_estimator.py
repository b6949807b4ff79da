"""``qmt.Estimator`` as a user meets it: its inputs, its budget, and every kind of backend."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import qibo
from clifford_line import CliffordLine, ghz
from fake_service import ibm_backend
from faulty_device import Faults, FaultyDevice, really_prepared
from lab_drivers import DRIVERS, lab
from qibo.symbols import X, Y, Z
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp, StabilizerState, Statevector, random_clifford
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error

import qmt_plugin as qmt
from qmt_plugin.operators._stabilisers import with_stabilisers

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

LABELS = ["ZII", "IXI", "XZY", "IYX", "ZXI"]
WARM = [Faults(thermal=p, flips=(0.015, 0.04 + p)) for p in (0.03, 0.01, 0.02)]


def state():
    circuit = QuantumCircuit(3)
    for qubit, angles in enumerate([(1.1, 0.4, 0), (0.7, -1.3, 0), (2.0, 0.9, 0)]):
        circuit.u(*angles, qubit)
    circuit.cx(0, 1)
    circuit.rz(0.8, 1)
    circuit.cx(1, 2)
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cx"])


def truths(labels=LABELS, faults=None):
    prepared = Statevector(state()) if faults is None else really_prepared(state(), faults)
    return [prepared.expectation_value(SparsePauliOp(one)).real for one in labels]


def noisy(**options):
    noise = NoiseModel()
    for qubit in range(8):
        up, down = 0.01 + qubit / 100, 0.09 - qubit / 100
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return AerSimulator(noise_model=noise, **options)


def assert_near(estimates, values, most):
    for estimate, value in zip(np.ravel(estimates), np.ravel(values), strict=True):
        assert abs(estimate.value - value) < 3.7 * estimate.stderr <= 3.7 * most


def test_lists_of_circuits_rows_and_observables_nest_in_that_order():
    plain, turned, rows = QuantumCircuit(2), QuantumCircuit(2), [[0.4], [1.1], [2.0]]
    plain.ry(Parameter("a"), 0)
    turned.rx(Parameter("b"), 1)
    estimator, (sin, cos) = qmt.Estimator(noisy(), seed=1), (np.sin(rows), np.cos(rows))
    found = estimator.estimate([plain, turned], ["IZ", {"YI": 2, "II": 1}], rows, precision=0.02)
    assert np.shape(found) == (2, 3, 2)
    assert_near(found, [np.hstack([cos, 1 + 0 * cos]), np.hstack([1 + 0 * cos, 1 - 2 * sin])], 0.02)
    assert qmt.covariance([found[0][0][0], found[1][0][0]])[0, 1] > 0
    assert_near(estimator.estimate(plain, "IX", {"a": 0.4}), np.sin(0.4), 0.015)
    assert estimator.estimate(plain, {"II": 3}, [0.1]) == qmt.Estimate(3, 0)


@pytest.mark.parametrize("budget", [300, 5000, 123_457])
@pytest.mark.parametrize("options", [{}, {"rounds": 1}, {"preparation": "ideal"}])
def test_a_budget_counts_every_shot_and_is_used(budget, options):
    warnings.filterwarnings("ignore", ".*too little signal")
    device = FaultyDevice(WARM)
    estimator = qmt.Estimator(device, seed=1, **options)
    cost = estimator.cost(state(), LABELS, budget=budget)
    assert not device.jobs
    estimator.estimate(state(), LABELS, budget=budget)
    spent = sum(len(circuits) * shots for circuits, shots in device.jobs)
    assert 0.93 * budget <= spent <= cost.shots <= budget


def test_sizes_that_cannot_work_are_refused():
    estimator = qmt.Estimator(device := FaultyDevice(WARM))
    with pytest.raises(qmt.InputError, match=r"too few.*at least"):
        estimator.estimate(state(), "ZZZ", budget=10)
    with pytest.raises(qmt.InputError, match="not both"):
        estimator.estimate(state(), "ZZZ", budget=1000, precision=0.1)
    assert not device.jobs
    with pytest.warns(qmt.QMTWarning, match="above the precision"):
        qmt.Estimator(device, max_shots=20_000).estimate(state(), "ZZZ", precision=0.001)
    assert sum(len(circuits) * shots for circuits, shots in device.jobs) <= 20_000


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"twirl": False},
        {"preparation": qmt.Preparation({0: 0.03, 1: 0.01, 2: 0.02})},
        {"preparation": "corrected"},
    ],
    ids=["default", "untwirled", "given", "corrected"],
)
def test_each_option_gives_its_own_truth(options):
    faults = None if options.get("preparation") == "corrected" else WARM
    found = qmt.Estimator(FaultyDevice(WARM), seed=1, **options).estimate(
        state(), LABELS, budget=300_000
    )
    assert_near(found, truths(faults=faults), 0.012 if options.get("twirl", True) else 0.02)


def test_a_model_takes_the_place_of_the_calibration():
    device = FaultyDevice(WARM)
    model = qmt.ReadoutCalibration(range(3), tilts=False, preparation="measured").run(
        device, shots=30_000, seed=1
    )
    assert sum(len({str(one) for one in circuits}) for circuits, _ in device.jobs) <= 30
    assert_near([model.flips[q] for q in range(3)], [one.flips for one in WARM], 0.003)
    assert np.isnan(model.tilts[0].value) or model.tilts[0].stderr == np.inf
    device.jobs.clear()
    found = qmt.Estimator(device, model=model, seed=2).estimate(state(), LABELS, budget=100_000)
    assert_near(found, truths(faults=WARM), 0.015)
    assert sum(len(circuits) * shots for circuits, shots in device.jobs) <= 100_000


def test_shadows_take_the_cheap_measurement_of_the_populations(tmp_path):
    experiment = qmt.ShadowExperiment(state(), preparation="populations")
    shadow = experiment.run(FaultyDevice(WARM), settings=3000, shots=60, seed=1)
    assert_near(shadow.estimate(LABELS), truths(faults=WARM), 0.04)
    qmt.save(shadow, tmp_path / "file")
    populations = qmt.load(tmp_path / "file").preparation.populations
    assert_near(list(populations.values()), [one.thermal for one in WARM], 0.002)


def test_a_backend_that_reads_once_warns_or_takes_cnots():
    device = FaultyDevice(WARM, reads_twice=False)
    with pytest.warns(qmt.QMTWarning, match="cannot read a qubit in mid-circuit"):
        assert qmt.Estimator(device).preparation is None
    estimator = qmt.Estimator(device, preparation="measured", seed=1)
    assert_near(estimator.estimate(state(), LABELS, budget=400_000), truths(faults=WARM), 0.02)
    with pytest.raises(qmt.BackendError, match="does not collapse"):
        qmt.Estimator(FaultyDevice(WARM, collapses=False)).estimate(state(), "ZZZ", budget=10**5)


def test_it_is_an_estimator_primitive_with_a_checkpoint(tmp_path):
    device, pubs = FaultyDevice(WARM), [(state(), LABELS), (state(), "IIZ", None, 0.005)]
    estimator = qmt.Estimator(device, seed=1)
    results = estimator.run(pubs, precision=0.02, checkpoint=tmp_path / "run").result()
    assert isinstance(estimator, BaseEstimatorV2)
    assert_near(results[0].estimates, truths(faults=WARM), 0.02)
    assert_near(results[1].estimates, truths(["IIZ"], WARM), 0.005)
    assert results.metadata["total_shots"] == sum(len(one) * n for one, n in device.jobs)
    assert 0 < results[0].metadata["calibration_shots"] < results.metadata["total_shots"]
    jobs, lines = len(device.jobs), (tmp_path / "run").read_bytes().splitlines(keepends=True)
    for kept in (len(lines), len(lines) // 2):
        (tmp_path / "part").write_bytes(b"".join(lines[:kept]))
        again = qmt.Estimator(device, seed=1).run(
            pubs, precision=0.02, checkpoint=tmp_path / "part"
        )
        np.testing.assert_array_equal(again.result()[0].data.evs, results[0].data.evs)
        assert (len(device.jobs) == jobs) == (kept == len(lines))
    assert pickle.loads(pickle.dumps(estimator)).preparation.populations[0].stderr < 0.003


@pytest.mark.slow
@pytest.mark.parametrize(("rounds", "size"), [(1, {"budget": 30_000}), (3, {"precision": 0.02})])
def test_on_ibms_service_it_waits_at_most_so_often(rounds, size, tmp_path):
    backend, api = ibm_backend("kingston")
    compiled = transpile(state(), backend, initial_layout=[3, 16, 23], seed_transpiler=1)
    estimator, arguments = qmt.Estimator(backend, rounds=rounds, seed=1), (compiled, LABELS)
    waits, size = 0, size | {"checkpoint": tmp_path / "run"}
    while estimator.submit(*arguments, **size):
        waits += 1
    assert 1 <= waits <= rounds
    jobs = len(api.jobs)
    assert_near(estimator.estimate(*arguments, **size), truths(), 0.025)
    assert len(api.jobs) == jobs
    laid_out = SparsePauliOp("XZY").apply_layout(compiled.layout)
    assert_near(estimator.estimate(compiled, laid_out), truths(["XZY"]), 0.02)


def test_the_released_estimators_warn_once_of_heat_on_a_real_device():
    backend, _ = ibm_backend("kingston")
    circuit = QuantumCircuit(2)
    circuit.x(0)
    pub = transpile(circuit, backend, initial_layout=[0, 1])
    pub = pub, SparsePauliOp("ZZ").apply_layout(pub.layout)
    estimator = qmt.qiskit.MitigatedEstimator(backend, seed=1)
    with pytest.warns(qmt.QMTWarning, match="If they are warm"):
        estimator.run([pub])
    estimator.run([pub])
    model = qmt.ReadoutCalibration([0, 1], tilts=False).run(backend, shots=4000)
    with pytest.warns(qmt.QMTWarning, match="If they are warm"):
        model.expectation_value({"01": 65_000, "00": 35_000}, "ZZ", [0, 1])
    shadow = qmt.ShadowExperiment(circuit, observables="ZZ").run(backend, total_shots=20_000)
    with pytest.warns(qmt.QMTWarning, match="If they are warm"):
        shadow.estimate("ZZ")
    assert abs(shadow.estimate("ZZ").value + 1) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS)
def test_it_runs_on_qibolabs_own_drivers(name, monkeypatch):
    warnings.filterwarnings("ignore", ".*cannot read a qubit in mid-circuit")
    backend, _ = lab(name, monkeypatch)
    estimator = qmt.Estimator(backend, seed=1)
    assert_near(estimator.estimate(state(), LABELS[2:], budget=30_000), truths()[2:], 0.03)
    assert (estimator.preparation is None) == (name == "RFSoC")


def qibo_ansatz():
    circuit = qibo.Circuit(3)
    circuit.add([qibo.gates.U3(0, 0.1, 0.2, 0.3), qibo.gates.CNOT(0, 1), qibo.gates.RX(2, 0.0)])
    return circuit


def test_qibo_takes_rows_narrow_hamiltonians_and_its_own_readout_errors():
    backend, circuit = qibo.construct_backend("numpy"), qibo_ansatz()
    form, rows = X(0) * Y(1) + 0.5 * Z(0), [[0.9, 0.7, 0.1, 0.4], [2.0, -0.5, 0.3, 1.0]]
    narrow = qibo.hamiltonians.SymbolicHamiltonian(form, backend=backend)
    dense = qibo.hamiltonians.Hamiltonian(2, narrow.matrix, backend=backend)
    values = [np.sin(a) * np.sin(b) + 0.5 * np.cos(a) for a, b, *_ in rows]
    circuit.add(qibo.gates.M(0, 1, 2, p0=0.03, p1=0.1))
    found = qmt.Estimator(backend, seed=1).estimate(circuit, [narrow, dense], rows, precision=0.015)
    assert_near(found, np.repeat(values, 2), 0.015)


def test_qibos_vqe_runs_without_the_qiskit_namespace():
    code = """
import sys, qibo, qmt_plugin as qmt
backend, circuit = qibo.construct_backend("numpy"), qibo.Circuit(2)
circuit.add([qibo.gates.RY(0, 0.0), qibo.gates.CNOT(0, 1)])
loss = qmt.qibo.vqe_loss(qmt.Estimator(backend, seed=1), budget=20_000)
vqe = qibo.models.VQE(circuit, qibo.hamiltonians.Z(2, backend=backend))
best, *_ = vqe.minimize([2.0], method="COBYLA", loss_func=loss, options={"maxiter": 12})
assert abs(best + 2) < 0.1 and "qmt_plugin.qiskit" not in sys.modules, best
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("on_platform", [False, True])
def test_a_qibo_circuit_is_compiled_with_a_model_in_one_call(on_platform, monkeypatch):
    backend = lab("Qblox", monkeypatch)[0] if on_platform else qibo.construct_backend("numpy")
    matrices = {q: [[1 - e, e], [e, 1 - e]] for q, e in enumerate([0.2, 0.01, 0.02])}
    circuit = qibo.Circuit(2)
    circuit.add([qibo.gates.RY(0, 0.8), qibo.gates.CNOT(0, 1), qibo.gates.X(1), qibo.gates.M(0, 1)])
    model = qmt.ReadoutModel.from_assignment(matrices)
    compiled, _ = qmt.qibo.pass_manager(backend, model, seed=1)(circuit)
    assert set(qmt.qibo.measured_qubits(compiled)) == {1, 2}
    found = qmt.Estimator(backend, seed=1).estimate(compiled, ["IZ", "ZI", "XX"], budget=30_000)
    assert_near(found, [np.cos(0.8), -np.cos(0.8), np.sin(0.8)], 0.02)


@pytest.mark.slow
def test_qiskits_vqe_and_neural_network_run_with_it():
    from qiskit_algorithms import VQE
    from qiskit_algorithms.optimizers import COBYLA
    from qiskit_machine_learning.neural_networks import EstimatorQNN

    energy, ansatz = SparsePauliOp(["ZZ", "XI", "IX"], [1, 0.4, 0.4]), real_amplitudes(2, reps=1)
    vqe = VQE(qmt.Estimator(noisy(), seed=1), ansatz, COBYLA(40), initial_point=[0.5, 2, 0.3, 1])
    assert vqe.compute_minimum_eigenvalue(energy).eigenvalue == pytest.approx(-1.2806, abs=0.12)
    circuit = QuantumCircuit(1)
    circuit.ry(weight := Parameter("w"), 0)
    network = EstimatorQNN(
        circuit=circuit, estimator=qmt.Estimator(noisy(), seed=2), weight_params=[weight]
    )
    assert network.forward(None, [0.7]).item() == pytest.approx(np.cos(0.7), abs=0.06)
    assert network.backward(None, [0.7])[1].item() == pytest.approx(-np.sin(0.7), abs=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_all_stabilisers_of_a_state_add_up_to_its_projector(seed):
    target, rng = StabilizerState(random_clifford(3, seed=seed)), np.random.default_rng(0)
    ket = Statevector(target.clifford.to_circuit()).data
    np.testing.assert_allclose(
        with_stabilisers(target, 3, 0.1, rng).matrix(), np.outer(ket, ket.conj()), atol=1e-12
    )


@pytest.mark.slow
def test_the_fidelity_with_a_wide_stabiliser_state_and_the_chance_of_a_long_bit_string():
    width = 20
    device, circuit = CliffordLine(width, 0.005, (0.01, 0.03), 0.01), ghz(width)
    generators = ["X" * width, *("I" * q + "ZZ" + "I" * (width - q - 2) for q in range(width - 1))]
    estimator = qmt.Estimator(device, seed=1)
    found = estimator.estimate(circuit, StabilizerState(circuit), precision=0.06)
    assert_near(found, device.prepared(circuit, generators)[1], 0.06)
    zeros = device.prepared(circuit, ["I" * q + "Z" + "I" * (width - q - 1) for q in range(width)])
    assert_near(estimator.estimate(circuit, "0" * width, precision=0.02), zeros[1], 0.02)
    mixed = QuantumCircuit(10)
    mixed.x([1, 4])
    mixed.h([0, 4, 9])
    mixed.s(9)
    found = qmt.Estimator(noisy(), seed=1).estimate(mixed, ["r0000-001X", "l0000-001+"])
    assert_near(found, [1, 0], 0.06)


def test_circuits_on_different_qubits_share_a_call():
    narrow = QuantumCircuit(2)
    narrow.ry(0.7, 0)
    result = qmt.Estimator(noisy(), seed=1).run([(narrow, "IZ"), (state(), "XZY")]).result()
    for part, truth in zip(result, [np.cos(0.7), *truths(["XZY"])], strict=True):
        assert abs(part.data.evs - truth) < 4 * part.data.stds < 0.08


def test_a_layout_that_keeps_the_width_is_not_passed_over_in_silence():
    compiled = transpile(state(), coupling_map=[[0, 1], [1, 2]], initial_layout=[2, 1, 0])
    laid_out = SparsePauliOp("ZXI").apply_layout(compiled.layout)
    estimator = qmt.Estimator(noisy(), seed=1)
    for observable in (laid_out, laid_out.to_matrix()):
        with pytest.warns(qmt.QMTWarning, match=r"moved the circuit's qubits to 2, 1, 0"):
            assert_near([estimator.estimate(compiled, observable)], truths(["ZXI"]), 0.03)
    assert_near([estimator.estimate(compiled, "IXI")], truths(["IXI"]), 0.03)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("seed", [1, None])
def test_no_two_values_share_a_sample_of_stabilisers(seed):
    circuit = QuantumCircuit(12)
    circuit.rx(Parameter("angle"), 0)
    estimator = qmt.Estimator(AerSimulator(), preparation="ideal", seed=seed)
    calls = [estimator.estimate(circuit, "0" * 12, [[np.pi]] * 4, budget=2000) for _ in range(2)]
    # No shot scatters here, so equal samples would give equal values.
    assert len({round(one.value, 9) for call in calls for one in call}) > 4
    assert [one.value for one in calls[0]] != [one.value for one in calls[1]]


def test_the_check_of_a_model_stays_within_a_small_budget():
    model = qmt.ReadoutCalibration(range(3)).run(CliffordLine(3, 0, (0.02, 0.05), 0), shots=500)
    device = CliffordLine(3, 0, (0.02, 0.05), 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qmt.QMTWarning)
        qmt.Estimator(device, model=model, seed=1).estimate(ghz(3), "XXX", budget=1000)
    assert 800 < device.shots <= 1000


def test_a_vector_of_parameters_can_be_a_key():
    circuit = real_amplitudes(2, reps=1)
    values = {circuit.parameters[0].vector: [0.3, 1.1, -0.4, 0.8]}
    truth = Statevector(circuit.assign_parameters(values)).expectation_value(SparsePauliOp("XZ"))
    assert_near(
        [qmt.Estimator(noisy(), seed=1).estimate(circuit, "XZ", values)], [truth.real], 0.03
    )


def tilted_qibo_pair():
    circuit = qibo.Circuit(2)
    circuit.add([qibo.gates.RY(0, 1.0), qibo.gates.RY(1, 2.0)])
    return circuit


def test_a_bare_matrix_beside_a_qibo_circuit_warns_only_if_its_order_matters():
    estimator = qmt.Estimator(qibo.construct_backend("numpy"), seed=1)
    z = np.diag([1.0, -1])
    for matrix in (np.kron(z, np.eye(2)), np.kron(z, np.eye(2)).tolist()):
        with pytest.warns(qmt.QMTWarning, match="read in Qiskit's order"):
            found = estimator.estimate(tilted_qibo_pair(), matrix)
        assert abs(found.value - np.cos(2.0)) < 4 * found.stderr
    found = estimator.estimate(tilted_qibo_pair(), np.kron(z, z))
    assert abs(found.value - np.cos(1.0) * np.cos(2.0)) < 4 * found.stderr


def test_a_qibo_subclass_without_spare_wires_is_told_the_remedy():
    class TwoWires(qibo.backends.NumpyBackend):
        def execute_circuit(self, circuit, initial_state=None, nshots=1000):
            wires = [wire for gate in circuit.measurements for wire in gate.qubits]
            flips = [(0.1, 0.03)[wire] for wire in wires]
            noisy = qibo.Circuit(circuit.nqubits)
            noisy.add(gate for gate in circuit.queue if not isinstance(gate, qibo.gates.M))
            noisy.add(qibo.gates.M(*wires, p0=flips, p1=flips))
            return super().execute_circuit(noisy, initial_state, nshots)

    with pytest.raises(qmt.BackendError, match=r'spare wire.*preparation="ideal"'):
        qmt.Estimator(TwoWires()).estimate(tilted_qibo_pair(), "ZZ")
    with pytest.raises(qmt.InputError, match=r'each reading.*preparation="ideal"'):
        qmt.Estimator(TwoWires()).estimate(qibo.Circuit(12), "Z" * 12)
    estimator = qmt.Estimator(TwoWires(), preparation="ideal", seed=1)
    found = estimator.estimate(tilted_qibo_pair(), "IZ")
    assert abs(found.value - np.cos(1.0)) < 4 * found.stderr < 0.08


def test_a_gauge_that_bars_a_precision_is_named_with_its_remedy():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(pauli_error([("X", 0.04), ("I", 0.96)]), "measure")
    backend, bell = AerSimulator(noise_model=noise), QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    with pytest.warns(qmt.QMTWarning, match=r'is a gauge.*preparation="ideal"'):
        found = qmt.Estimator(backend, seed=1).estimate(bell, "XX", precision=0.02)
    assert abs(found.value - 1) < 2 * found.stderr
    found = qmt.Estimator(backend, preparation="ideal", seed=1).estimate(bell, "XX", precision=0.02)
    assert abs(found.value - 1) < 4 * found.stderr <= 0.08


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("-ZZ",), r"give \{'ZZ': -1\}"),
        (("ZZ", 0.01), "precision= or budget="),
        ((Z(0) * Z(1),), "give SymbolicHamiltonian"),
        ((Z(0),), "give SymbolicHamiltonian"),
    ],
)
def test_a_slip_is_answered_with_what_was_meant(arguments, message):
    with pytest.raises(qmt.InputError, match=message):
        qmt.Estimator(qibo.construct_backend("numpy")).estimate(tilted_qibo_pair(), *arguments)
