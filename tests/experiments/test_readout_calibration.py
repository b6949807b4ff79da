import csv
import itertools
import pickle
import re
import warnings
from collections import defaultdict

import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from readout_truth import (
    BLOCH,
    classical,
    detector,
    lopsided_assignment,
    noisy_aer,
    probe_shots,
)

import qmt_plugin as qmt
from qmt_plugin.qiskit import noise_model

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")


def rates(width, rng):
    return rng.uniform(0.002, 0.03, width), rng.uniform(0.01, 0.07, width)


def flip_scores(model, up, down):
    table = np.array([[(e.value, e.stderr) for e in pair] for pair in model.flips.values()])
    return (table[..., 0] - np.stack([up, down], axis=1)) / table[..., 1]


@pytest.mark.parametrize(
    ("clusters", "circuits"), [(None, 24), ([(0, 1), (2, 3), (9, 8)], 72), ([(4, 2, 3)], 432)]
)
def test_neighbours_are_maximally_mixed_for_every_probe_of_a_cluster(clusters, circuits):
    edges = CouplingMap.from_heavy_hex(3).get_edges()
    probes = qmt.ReadoutCalibration(range(19), clusters, coupling_map=edges).probes
    assert len(probes) == circuits
    home = {q: (q,) for q in range(19)} | {q: group for group in clusters or () for q in group}
    for inside, outside in edges:
        if outside not in home[inside]:
            sums = defaultdict(int)
            for probe in probes:
                sums[tuple(probe[~q] for q in home[inside])] += np.array(BLOCH[probe[~outside]])
            assert len(sums) == 6 ** len(home[inside])
            assert not np.any(list(sums.values()))


def test_auto_shows_every_pair_every_product_in_logarithmically_many_circuits():
    probes = qmt.ReadoutCalibration(range(28), "auto").probes
    for first, second in itertools.combinations(range(28), 2):
        assert len({(probe[first], probe[second]) for probe in probes}) == 36
    sizes = [len(qmt.ReadoutCalibration(range(n), "auto").probes) for n in (1, 2, 27, 28, 1000)]
    assert sizes == [6, 36, 108, 144, 252]


def test_127_qubits_of_an_ibm_device_in_one_job(caplog):
    from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

    up, down = rates(127, np.random.default_rng(0))
    noise = noisy_aer({q: (up[q], down[q], 0, 0) for q in range(127)}).options.noise_model
    backend = AerSimulator.from_backend(FakeSherbrooke(), noise_model=noise)
    with caplog.at_level("INFO", "qmt_plugin"):
        model = qmt.ReadoutCalibration(range(127)).run(backend, shots=500, seed=1)
    assert sum(r.getMessage().startswith("Job") for r in caplog.records) == 1
    scores = flip_scores(model, up, down)
    assert np.abs(scores).max() < 4.5
    assert 0.85 < scores.std() < 1.2
    assert "sherbrooke" in model.backend
    assert model.time.tzinfo is not None
    assert len(model._couplings) == 144
    assert not model.dead_qubits


def test_a_simulated_ibm_device_with_all_its_noise():
    from qiskit_ibm_runtime import SamplerV2
    from qiskit_ibm_runtime.fake_provider import FakeJakartaV2

    backend, qubits = FakeJakartaV2(), [6, 2, 0, 5, 1, 3]
    up, down = (
        [backend.properties().qubit_property(qubit, name)[0] for qubit in qubits]
        for name in ("prob_meas1_prep0", "prob_meas0_prep1")
    )
    model = qmt.ReadoutCalibration(qubits).run(backend, shots=1000, seed=1)
    assert np.abs(flip_scores(model, up, down)).max() < 3.5
    # The sampler simulates both flips as their mean.
    model = qmt.ReadoutCalibration(qubits[:2]).run(SamplerV2(backend), shots=1000, seed=1)
    mean = np.add(up, down)[:2] / 2
    assert np.abs(flip_scores(model, mean, mean)).max() < 3.5


def test_1000_qubits():
    rng = np.random.default_rng(1)
    up, down = rates(1000, rng)
    experiment = qmt.ReadoutCalibration(range(1000))
    results = probe_shots(experiment.probes, up, down, 1000, rng)

    model = experiment.analyze(results)
    assert 0.95 < flip_scores(model, up, down).std() < 1.1
    assert sum(one.correction is not None for one in model._detectors.values()) <= 1


def test_tilted_povms_on_scattered_qubits_and_their_noise_model():
    truth = {5: (0.02, 0.08, 0.3, 2.0), 0: (0.05, 0.01, 0, 0), 3: (0.0, 0.03, 0.2, -0.9)}
    truth |= {qubit: (0.01 * qubit, 0.02, 0, 0) for qubit in (9, 1, 7)}
    experiment = qmt.ReadoutCalibration(truth)
    model = experiment.run(noisy_aer(truth), shots=2000, seed=2)
    again = experiment.run(AerSimulator(noise_model=noise_model(model)), shots=2000, seed=3)
    for qubit, numbers in truth.items():
        effects = model.povms[qubit,].effects
        assert np.abs(effects - detector(*numbers).effects).max() < 0.025
        assert abs(model.tilts[qubit].value - numbers[2]) < 4 * model.tilts[qubit].stderr
        qmt.POVM(effects)
    assert not again.compare(model).drifted
    assert str(model.table()).count("tilted") == str(again.table()).count("tilted") == 2
    assert pickle.loads(pickle.dumps(model)).flips == model.flips


def test_crosstalk_of_three_kinds_is_found_among_60_qubits():
    rng = np.random.default_rng(2)
    up, down = rates(60, rng)
    experiment = qmt.ReadoutCalibration(range(60), "auto")
    faults = {
        "pushes": [(3, 4, 0.04), (50, 7, 0.5)],
        "together": [(20, 41, 0.005)],
        "follows": [(30, 12, 0.05)],
    }
    model = experiment.analyze(probe_shots(experiment.probes, up, down, 2000, rng, **faults))
    assert model.clusters == [(3, 4), (7, 50), (12, 30), (20, 41)]
    # Qubit 50 is the pair's higher bit.
    pushed = model.povms[7, 50].assignment_matrix()[[1, 3]].sum(axis=0)
    assert pushed[[0, 2]] == pytest.approx([up[7], 0.5 + up[7] / 2], abs=0.03)


@pytest.mark.parametrize(("width", "shots", "scale"), [(12, 300, 1), (12, 100, 0.05)])
def test_a_clean_device_gives_no_cluster(width, shots, scale):
    rng = np.random.default_rng(3)
    experiment = qmt.ReadoutCalibration(range(width), "auto")
    probes, alarms = experiment.probes, 0
    for _ in range(40):
        up, down = np.multiply(rates(width, rng), scale)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = experiment.analyze(probe_shots(probes, up, down, shots, rng))
        alarms += bool(model.clusters or caught)
    assert alarms <= 2


@pytest.mark.parametrize("source", range(1, 7))
def test_crosstalk_neither_biases_a_lone_qubit_nor_goes_unseen(source):
    rng = np.random.default_rng(source)
    up, down = rates(7, rng)
    experiment = qmt.ReadoutCalibration(range(7))
    results = probe_shots(experiment.probes, up, down, 4000, rng, pushes=[(source, 0, 0.2)])
    with pytest.warns(qmt.QMTWarning, match=rf"crosstalk between qubits \(0, {source}\),"):
        model = experiment.analyze(results)
    assert model.flips[0][0].value == pytest.approx(up[0] + 0.1 * (1 - up[0]), abs=0.01)
    assert model._detectors[0].correction is None


def test_drift_within_a_run_is_no_crosstalk():
    rng = np.random.default_rng(4)
    experiment = qmt.ReadoutCalibration(range(30), "auto")
    up, down = rates(30, rng)
    results = []
    for probe in experiment.probes:
        up[5] = rng.uniform(0.01, 0.2)
        results += probe_shots([probe], up, down, 1000, rng)
    with pytest.warns(qmt.QMTWarning, match="Qubits 5 answered the same probe differently"):
        assert not experiment.analyze(results).crosstalk


@pytest.mark.parametrize("clusters", ["auto", [(2, 0, 1)]])
def test_a_cluster_of_three(clusters):
    joint = classical(lopsided_assignment(3, np.random.default_rng(5)))
    truth = qmt.ProductPOVM([joint, detector(0.02, 0.05, 0.2, 1.0)])
    model = qmt.ReadoutCalibration(range(4), clusters).run(
        qmt.SimulatedDetector(truth), shots=20000, seed=1
    )
    (group,) = model.clusters
    assert sorted(group) == [0, 1, 2]
    order = [sum((x >> q & 1) << k for k, q in enumerate(group)) for x in range(8)]
    effects = model.povms[group].effects[np.ix_(order, order, order)]
    assert np.abs(effects - joint.effects).max() < 0.02


def test_drift_between_models():
    rng = np.random.default_rng(6)
    up, down = rates(20, rng)
    experiment = qmt.ReadoutCalibration(range(20))

    def calibrated():
        return experiment.analyze(probe_shots(experiment.probes, up, down, 1000, rng))

    models = [calibrated() for _ in range(40)]
    alarms = [bool(a.compare(b).drifted) for a, b in zip(models[::2], models[1::2], strict=True)]
    assert sum(alarms) <= 3
    down[13] += 0.05
    drift = calibrated().compare(models[0])
    assert drift.drifted == (13,)
    assert drift.changes[13][1] == pytest.approx(0.05, abs=0.02)
    assert "1 qubit changed" in str(drift)


def test_ibm_perth(device_data):
    folder = device_data / "ibm_perth_7q"
    lines = re.findall(r"^\| P\(\d given \d\) \|(.*)\|$", (folder / "SOURCE.md").read_text(), re.M)
    published = np.array([line.split("|") for line in lines], dtype=float).T
    by_probe = defaultdict(dict)
    with (folder / "counts.csv").open() as file:
        for row in csv.DictReader(file):
            by_probe[row["probe"]][row["outcome"]] = int(row["count"])
    for counts in (by_probe, qmt.read_counts(folder / "counts.csv")):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is crosstalk")
            model = qmt.ReadoutModel.from_counts(counts, backend="ibm_perth")
        flips = [[one.value for one in pair] for pair in model.flips.values()]
        assert np.abs(flips - published).max() < 5.1e-5
    with pytest.raises(qmt.InputError, match="do not determine"):
        qmt.ReadoutModel.from_counts(by_probe, clusters=[(0, 1)])


def test_circuits_that_users_run_themselves():
    truth = {2: (0.1, 0.0, 0, 0), 0: (0.0, 0.2, 0, 0)}
    experiment, backend = qmt.ReadoutCalibration(truth), noisy_aer(truth)
    circuits = experiment.circuits(backend=backend)
    result = backend.run(circuits[::-1], shots=2000, seed_simulator=1).result()
    scores = flip_scores(experiment.analyze(result), [0.1, 0], [0, 0.2])
    assert np.abs(scores).max() < 4
    sampler = StatevectorSampler(seed=np.random.default_rng(1))
    model = experiment.analyze(sampler.run(experiment.circuits(), shots=200).result())
    assert not np.any([one.flips for one in model._detectors.values()])
    with pytest.raises(qmt.InputError, match="give 12, one for each circuit"):
        experiment.analyze(result.get_counts()[1:])


def test_qibo_at_any_width_and_the_emulator():
    import qibo

    backend = qibo.construct_backend("numpy")
    backend.set_seed(1)
    experiment = qmt.ReadoutCalibration([2, 0, 1])
    results = [backend.execute_circuit(c, nshots=300) for c in experiment.circuits("qibo")]
    models = [
        experiment.analyze(results),
        qmt.ReadoutCalibration(range(100)).run(backend, shots=300, seed=1),
        qmt.ReadoutCalibration([0]).run(qmt.qibo.emulator(1), shots=300, seed=1),
    ]
    for model in models:
        assert np.max([one.flips for one in model._detectors.values()]) < 0.02
        assert max(tilt.value for tilt in model.tilts.values()) < 0.15


def test_plot_marks_every_kind_of_fault():
    joint = classical(lopsided_assignment(2, np.random.default_rng(0)))
    povms = {("$a",): detector(0.5, 0.5), ("b",): detector(0, 0, 0.2), ("c", "d"): joint}
    for edges in ([], [("$a", "b"), ("b", "c")]):
        figure = qmt.plot(qmt.ReadoutModel(povms, coupling_map=edges))
        assert figure._repr_png_()
        labels = [text.get_text() for text in figure.subfigs[0].legends[0].get_texts()]
        assert labels == ["crosstalk", "tilted", "dead"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qmt.ReadoutCalibration([0, 0]), "each once"),
        (lambda: qmt.ReadoutCalibration([0, 1], "all"), "None, 'auto' or a list"),
        (lambda: qmt.ReadoutCalibration([0, 1], [(0, 2)]), "not among"),
        (lambda: qmt.ReadoutCalibration([0, 1, 2], [(0, 1), (1, 2)]), "each qubit once"),
        (lambda: qmt.ReadoutCalibration(range(5), [range(5)]), "1 to 4 qubits"),
        (lambda: qmt.ReadoutCalibration([0, 1], [0, 1]), "give a list"),
        (lambda: qmt.ReadoutCalibration([0], max_cluster_size=5), "at most 4"),
        (lambda: qmt.ReadoutCalibration([0]).run(AerSimulator(), shots=0), "shots is 0"),
        (lambda: qmt.ReadoutCalibration([0]).run(AerSimulator(), shots=10**12), "Take fewer"),
        (lambda: qmt.ReadoutCalibration([0]).run("aer", shots=1), "runs no circuits"),
        (lambda: qmt.ReadoutModel({(0, 1): detector(0, 0)}), "has 4 of each"),
        (lambda: qmt.ReadoutModel({}), "dictionary"),
        (lambda: qmt.ReadoutModel.from_counts({"0": {"0": 5}, "+": {"1": 5}}), "do not determine"),
        (lambda: qmt.ReadoutModel.from_counts({"x": {"0": 5}}), "Probe 'x'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qmt.InputError, match=message):
        call()
