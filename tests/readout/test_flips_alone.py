"""Models from basis states, assignment matrices and published errors."""

import json
import pickle
import warnings
from collections import Counter
from itertools import product

import numpy as np
import pytest
import qibo
from fake_service import ibm_backend
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from readout_truth import (
    classical,
    detector,
    kron,
    lopsided_assignment,
    noisy_aer,
    probe_shots,
)

import qmt_plugin as qmt
from qmt_plugin.cli._figures import figures_of

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")
Model = qmt.ReadoutModel
UP, DOWN = np.array([0.02, 0.05, 0.08]), np.array([0.10, 0.20, 0.04])
SINGLES = [np.array([[1 - up, down], [up, 1 - down]]) for up, down in zip(UP, DOWN, strict=True)]
DEVICE = {q: (UP[q], DOWN[q], 0, 0) for q in range(3)}


def table(numbers):
    width = len(numbers).bit_length() - 1
    return {f"{k:0{width}b}": int(n) for k, n in enumerate(np.rint(numbers))}


def by_probe(matrix, probes, shots=10**6):
    return {probe: table(shots * matrix[:, int(probe, 2)]) for probe in probes}


def flips(model):
    return np.array([[one.value for one in pair] for pair in model.flips.values()])


def assert_near(model, up, down):
    errors = np.array([[one.stderr for one in pair] for pair in model.flips.values()])
    assert (np.abs(flips(model) - np.column_stack([up, down])) < 4.5 * errors).all()


@pytest.mark.parametrize(
    "probes",
    ["000 111", "000 001 010 100", "000 011 101 110", "000 001 010 011 100 101 110 111"],
)
def test_any_basis_states_give_the_flips(probes):
    matrix = kron(SINGLES)
    model = Model.from_counts(by_probe(matrix, probes.split()), [7, "A", 3])
    assert list(model.flips) == [7, "A", 3]
    assert flips(model) == pytest.approx(np.column_stack([UP, DOWN]), abs=1e-5)
    found = model.expectation_value(table(1e6 * matrix[:, 1]), ["IIZ", "IZI", "ZZZ"], [7, "A", 3])
    assert [one.value for one in found] == pytest.approx([-1, 1, -1], abs=1e-4)


def test_tomography_data_of_basis_states(tmp_path):
    counts = by_probe(kron(SINGLES[:2]), ["00", "11"])
    (tmp_path / "counts").write_text(json.dumps(counts))
    rows = [list(one.values()) for one in counts.values()]
    data = qmt.TomographyData(qmt.probes.pauli(2).subset([0, 7]), rows)
    for model in (Model.from_counts(data), qmt.read_calibration(tmp_path / "counts")):
        assert model.flips == Model.from_counts(counts).flips


def test_counters_may_be_qibos():
    with pytest.warns(qmt.QMTWarning, match="other order") as caught:
        Model.from_counts({"00": Counter({"00": 9, "01": 1}), "11": Counter({"11": 9})})
    assert caught[0].filename == __file__


def test_joint_matrices_keep_their_order():
    rng = np.random.default_rng(1)
    pair, state = lopsided_assignment(2, rng), rng.dirichlet(np.ones(8))
    # Qubit 2 is bit 0 of the pair, and qubit 0 is its bit 1.
    whole = np.einsum("acxz,by->cbazyx", pair.reshape(2, 2, 2, 2), SINGLES[1]).reshape(8, 8)
    counts = by_probe(whole, map("".join, product("01", repeat=3)), 10**8)
    for model in (
        Model.from_assignment({(2, 0): pair, 1: SINGLES[1]}),
        Model.from_counts(counts, clusters=[(2, 0)]),
        Model.from_counts(counts, clusters="auto"),
    ):
        assert [set(group) for group in model.clusters] == [{0, 2}]
        found = model.quasi_probabilities(table(1e8 * whole @ state), [0, 1, 2])
        assert list(found.values()) == pytest.approx(state, abs=1e-6)
        with pytest.warns(qmt.QMTWarning, match="depends on a qubit that was not measured"):
            model.expectation_value({"0": 10**6, "1": 10**6}, "Z", [0])
    assert Model.from_assignment({(2, 0): pair}).povms[2, 0] == classical(pair)


@pytest.mark.parametrize("route", ["counts", "matrix"])
def test_error_bars_cover_the_truth(route):
    rng = np.random.default_rng(2)
    matrix, state = kron([lopsided_assignment(2, rng), SINGLES[0]]), np.array([1, 6, 2, 1]) / 10
    pair, shots, pulls = matrix[:4, :4] / SINGLES[0][0, 0], [300, 2000, 700, 4000], []
    truth = state @ [2, -2, 0, 0]
    for _ in range(300):
        drawn = np.array([rng.multinomial(n, p) for n, p in zip(shots, pair.T, strict=True)])
        if route == "counts":
            counts = {f"{k:02b}": table(row) for k, row in enumerate(drawn)}
            model = Model.from_counts(counts, clusters=[(0, 1)])
        else:
            model = Model.from_assignment({(0, 1): drawn.T / shots}, shots={(0, 1): shots})
        seen = table(rng.multinomial(20_000, pair @ state))
        found = model.expectation_value(seen, {"ZZ": 1, "IZ": 1}, [0, 1])
        pulls.append((found.value - truth) / found.stderr)
    assert found.calibration_stderr > 0.6 * found.stderr
    assert abs(np.mean(pulls)) < 0.2
    assert 0.88 < np.std(pulls) < 1.12


def test_error_bars_of_single_qubits_are_binomial():
    up, down = Model.from_assignment({0: SINGLES[0]}, shots={0: [10**4, 10**5]}).flips[0]
    assert up.stderr == pytest.approx((0.02 * 0.98 / 1e4) ** 0.5, rel=0.01)
    assert down.stderr == pytest.approx((0.1 * 0.9 / 1e5) ** 0.5, rel=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model.from_assignment({0: SINGLES[0].T}), "transposed"),
        (lambda: Model.from_assignment({0: np.linalg.inv(SINGLES[0])}), "give its inverse"),
        (lambda: Model.from_assignment({0: [[98, 10], [2, 90]]}), "sums to 100"),
        (lambda: Model.from_assignment({(0, 1): SINGLES[0]}), "4 by 4"),
        (lambda: Model.from_assignment({0: np.eye(2), (0, 1): np.eye(4)}), "each qubit once"),
        (lambda: Model.from_assignment(SINGLES), "dictionary"),
        (lambda: Model.from_assignment({0: np.eye(2)}, shots={1: 5}), "each key"),
        (lambda: Model.from_assignment({0: np.eye(2)}, shots={0: [5] * 3}), "each of the 2"),
        (lambda: Model.from_counts({"00": {"00": 5}, "01": {"01": 5}}), r"\[1\].*never meet 1"),
        (
            lambda: Model.from_counts({"00": {"00": 5}, "11": {"11": 5}}, clusters=[(0, 1)]),
            "never meet 01",
        ),
        (lambda: Model.from_backend(AerSimulator()), "no usable readout error"),
        (lambda: Model.from_backend(GenericBackendV2(2, noise_info=False)), "no usable"),
        (lambda: Model.from_backend(StatevectorSampler()), "behind a sampler"),
        (lambda: Model.from_backend(qibo.construct_backend("numpy")), "publishes no"),
        (lambda: Model.from_backend(qmt.qibo.emulator(1)), "calibration.json"),
        (lambda: qmt.ReadoutCalibration([0], tilts=False, preparation="corrected"), "To find a"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qmt.InputError, match=message):
        call()


def test_published_flips_undo_the_fake_device():
    backend, circuit = FakeManilaV2(), QuantumCircuit(5)
    model = Model.from_backend(backend)
    assert flips(model)[0] == pytest.approx([0.0158, 0.0548])
    assert "symmetric" not in str(model)
    assert (model.backend, model.time.year) == ("fake_manila", 2024)
    circuit.x([0, 3])
    counts = backend.run(circuit.measure_all(False), shots=20_000, seed_simulator=1).result()
    [found] = model.expectation_value(counts, "IZZIZ", range(5))
    assert abs(found.value - 1) < 4 * found.stderr


def test_mean_errors_are_called_symmetric_and_placeholders_are_left_out():
    backend = GenericBackendV2(4, seed=1)
    for qubit, error in enumerate([0.03, 1.0, 0.0, None]):
        backend.target.update_instruction_properties(
            "measure", (qubit,), InstructionProperties(error=error)
        )
    model = Model.from_backend(backend)
    assert flips(model) == pytest.approx(np.array([[0.03, 0.03]]))
    assert "taken to be symmetric" in " ".join(str(model).split())
    assert "usable error: 1, 2, 3" in str(model)


@pytest.mark.parametrize("kind", ["counts", "shots", "exact"])
def test_the_model_says_what_it_does_not_know(kind, tmp_path):
    pair = kron(SINGLES[:2])
    model = {
        "counts": Model.from_counts(by_probe(pair, ["00", "01", "10", "11"]), clusters=[(0, 1)]),
        "shots": Model.from_assignment({(0, 1): pair}, shots=500, backend="lab"),
        "exact": Model.from_assignment({0: SINGLES[0], 1: SINGLES[1]}, coupling_map=[(0, 1)]),
    }[kind]
    qmt.save(model, tmp_path / "model")
    for again in (qmt.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert (str(again), again.flips, again._couplings) == (
            str(model),
            model.flips,
            model._couplings,
        )
        assert all(np.isnan(one.value) and np.isinf(one.stderr) for one in again.tilts.values())
    assert "knows nothing of tilts" in str(model)
    assert ("carry no uncertainty" in str(model)) == (kind == "exact")
    assert ("one standard error" in str(model)) == (kind != "exact")
    assert set(figures_of(model)["tilts"]["0"].values()) == {None}
    figure = qmt.plot(model)
    assert "tilts unknown" in figure.subfigs[0].get_suptitle()
    charts = [ax.get_ylabel().split()[0] for ax in figure.subfigs[1].axes]
    assert charts == ["flips"] + ["crosstalk"] * (kind == "counts")


def test_only_flips_are_compared():
    tilted = Model({(0,): detector(0.02, 0.1, 0.3), (1,): detector(0.05, 0.3)})
    matrices = {0: tilted.qubit(0).assignment_matrix(), 1: SINGLES[1]}
    model = Model.from_assignment(matrices, shots=10**4)
    for drift in (model.compare(tilted), tilted.compare(model)):
        assert drift.drifted == (1,)
        assert np.isnan(drift.changes[0][2])
        assert "Only the flips" in str(drift)
        assert "nan" not in str(drift)
    assert qmt.plot(drift)._repr_png_()

    rng = np.random.default_rng(3)

    def drawn():
        columns = [rng.multinomial(3000, column) / 3000 for column in SINGLES[1].T]
        return Model.from_assignment({0: np.transpose(columns)}, shots=3000)

    assert 0.42 < np.mean([drawn().compare(drawn()).p_values[0] for _ in range(200)]) < 0.58


def test_compiling_and_simulating():
    model, backend = Model.from_assignment(dict(enumerate(SINGLES))), GenericBackendV2(3, seed=1)
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.measure_all()
    compiled = qmt.qiskit.pass_manager(backend, model, seed_transpiler=1).run(circuit)
    qubits = qmt.qiskit.measured_qubits(compiled)
    assert qubits != [1]
    simulator = AerSimulator(noise_model=qmt.qiskit.noise_model(model), seed_simulator=1)
    counts = simulator.run(compiled, shots=20_000).result().get_counts()
    assert counts["0"] / 20_000 == pytest.approx(DOWN[qubits[0]], abs=0.01)
    assert model.expectation_value(counts, "Z", qubits).value == pytest.approx(-1, abs=0.03)

    tilted = Model({(q,): detector(0.02, 0.1, 0.3) for q in range(3)})
    turned = qmt.qiskit.measured_qubits(qmt.qiskit.pass_manager(backend, tilted).run(circuit))
    with pytest.raises(qmt.InputError, match="the model that compiled it"):
        model.expectation_value(counts, "Z", turned)


def test_the_estimator_checks_a_matrix_within_its_shots():
    circuit = QuantumCircuit(2)
    circuit.ry(1.0, 0)
    circuit.cx(0, 1)

    def estimate(model):
        estimator = qmt.qiskit.MitigatedEstimator(noisy_aer(DEVICE), model, shots=8000, seed=1)
        return estimator.run([(circuit, ["XX", "IZ"])]).result()[0].data

    data = estimate(Model.from_assignment(dict(enumerate(SINGLES))))
    assert (np.abs(data.evs - [np.sin(1), np.cos(1)]) < 4 * data.stds).all()
    # This is one standard error off at 100 shots.
    rough = {0: SINGLES[0], 1: [[0.95, 0.24], [0.05, 0.76]]}
    estimate(Model.from_assignment(rough, shots=100))
    with pytest.warns(qmt.QMTWarning, match="qubits 1 has drifted"):
        estimate(Model.from_assignment(rough))


@pytest.mark.parametrize(
    ("width", "clusters", "size"),
    [
        (1, None, 2),
        (3, None, 4),
        (500, None, 8),
        (50, [(1, 2), (7, 4)], 8),
        (50, [(1, 2, 3, 9)], 32),
        (127, "auto", 20),
    ],
)
def test_the_cheap_design(width, clusters, size):
    experiment = qmt.ReadoutCalibration(range(width), clusters, tilts=False)
    bits = np.array([list(map(int, probe[::-1])) for probe in experiment.probes])
    assert len(bits) == size
    assert (bits.mean(axis=0) == 0.5).all()
    together = bits.T @ bits / size
    if clusters == "auto":
        assert (together + np.eye(width) > 0).all()
        assert (together - np.eye(width) < 0.5).all()
        return
    assert (together.diagonal(1) == 0.25).all()
    for group in clusters or ():
        assert len(np.unique(bits[:, group], axis=0)) == 2 ** len(group)


def test_the_cheap_mode_runs_and_resumes(tmp_path):
    backend, experiment = noisy_aer(DEVICE), qmt.ReadoutCalibration([2, 0, 1], tilts=False)
    options = {"shots": 2000, "seed": 2, "checkpoint": tmp_path / "run"}
    model = experiment.run(backend, **options)
    assert_near(model, UP[[2, 0, 1]], DOWN[[2, 0, 1]])
    assert "8,000 shots in 4 circuits" in str(model)
    assert experiment.cost(backend, shots=2000).shots == 8000
    assert experiment.run(backend, **options).flips == model.flips
    full = qmt.ReadoutCalibration([2, 0, 1])
    with pytest.raises(qmt.InputError, match="checkpoint"):
        full.run(backend, **options)
    options["checkpoint"] = tmp_path / "full"
    assert not full.run(backend, **options).compare(model).drifted
    with pytest.raises(qmt.InputError, match="differs in tilts"):
        experiment.run(backend, **options)

    result = backend.run(experiment.circuits()[::-1], shots=2000, seed_simulator=1).result()
    for results in (result, result.get_counts()[::-1]):
        assert_near(experiment.analyze(results), UP[[2, 0, 1]], DOWN[[2, 0, 1]])


def test_the_cheap_mode_in_qibo():
    experiment = qmt.ReadoutCalibration([2, 0, 1], [(1, 2)], tilts=False)
    backend = qibo.construct_backend("numpy")
    results = [backend.execute_circuit(one, nshots=50) for one in experiment.circuits("qibo")]
    for model in (experiment.analyze(results), experiment.run(backend, shots=50, seed=1)):
        assert model.clusters == [(1, 2)]
        assert not flips(model).any()


def test_the_cheap_mode_on_ibm(tmp_path):
    backend, api = ibm_backend("manila", faulty_qubits=[1])
    published = Model.from_backend(backend)
    assert published.physical_qubits == (0, 2, 3, 4)
    experiment = qmt.ReadoutCalibration([4, 0, 2], tilts=False)
    options = {"shots": 3000, "checkpoint": tmp_path / "run"}
    assert len(experiment.submit(backend, **options)) == 1
    assert_near(experiment.run(api.connect(), **options), *flips(published)[[3, 0, 1]].T)
    assert [job.executions for job in api.jobs] == [12_000]


def test_the_cheap_mode_finds_crosstalk_and_invents_none():
    rng, width = np.random.default_rng(4), 40
    experiment = qmt.ReadoutCalibration(range(width), "auto", tilts=False)
    up, down = rng.uniform(0.005, 0.03, width), rng.uniform(0.02, 0.08, width)
    faults = {"pushes": [(3, 30, 0.05)], "together": [(8, 21, 0.02)]}
    model = experiment.analyze(probe_shots(experiment.probes, up, down, 4000, rng, **faults))
    assert model.clusters == [(3, 30), (8, 21)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shots = (probe_shots(experiment.probes, up, down, 500, rng) for _ in range(20))
        assert sum(bool(experiment.analyze(one).crosstalk) for one in shots) <= 1


def test_the_cheap_mode_grows_clusters_within_its_cost():
    matrix = kron([lopsided_assignment(3, np.random.default_rng(5)), SINGLES[0]])
    device = qmt.SimulatedDetector(classical(matrix))
    experiment = qmt.ReadoutCalibration(range(4), "auto", tilts=False)
    model = experiment.run(device, shots=10**6, seed=1)
    assert model.clusters == [(0, 1, 2)]
    assert model._record.shots.sum() <= experiment.cost(device, shots=10**6).shots <= 24 * 10**6
    found = model.quasi_probabilities(table(1e8 * matrix[:, 11]), range(4))
    assert found["1011"] == pytest.approx(1, abs=0.003)
