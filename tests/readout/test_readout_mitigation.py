import warnings
from collections import Counter

import numpy as np
import pytest
from backends import cases
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.primitives import StatevectorSampler
from qiskit.result import QuasiDistribution
from readout_truth import (
    classical,
    detector,
    ghz_shots,
    kron,
    lopsided_assignment,
    noisy_aer,
    probe_shots,
    rotation,
)

import qmt_plugin as qmt
from qmt_plugin.readout._qubits import MeasuredQubits

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")


def counts_of(probabilities, shots=10**12):
    return {x: round(p * shots) for x, p in enumerate(probabilities)}


@pytest.fixture
def lopsided():
    """A model, the qubits behind four clbits, a true distribution and its counts."""
    rng = np.random.default_rng(0)
    pair, first, second = (lopsided_assignment(width, rng) for width in (2, 1, 1))
    povms = {(7, 2): pair, (4,): first, ("a",): second}
    model = qmt.ReadoutModel({key: classical(matrix) for key, matrix in povms.items()})
    truth = rng.dirichlet(np.ones(16))
    # The axes are clbits 3 to 0, and the pair has qubit 2 as its higher bit.
    noisy = np.einsum(
        "dbDB,cC,aA,ABCD->abcd", pair.reshape(2, 2, 2, 2), first, second, truth.reshape(2, 2, 2, 2)
    )
    return model, [2, 4, 7, "a"], truth, counts_of(noisy.ravel())


def test_values_and_distributions_are_exact(lopsided):
    model, qubits, truth, counts = lopsided
    diagonals = {"I": [1, 1], "Z": [1, -1], "0": [1, 0], "1": [0, 1]}
    labels = ["ZZZZ", "IIIZ", "IZII", "ZIZI", "01ZI", "IIII"]
    exact = [kron([diagonals[letter] for letter in label[::-1]]) @ truth for label in labels]
    values = [one.value for one in model.expectation_value(counts, labels, qubits)]
    assert values == pytest.approx(exact, abs=1e-9)
    full = model.quasi_probabilities(counts, qubits)
    assert [full[f"{x:04b}"] for x in range(16)] == pytest.approx(truth, abs=1e-9)
    assert not full.truncated
    part = model.quasi_probabilities(counts, qubits, max_outcomes=5)
    assert part.truncated
    assert part == pytest.approx({key: full[key] for key in part})
    assert part.omitted == pytest.approx(sum(full[key] for key in full.keys() - part.keys()))
    with pytest.warns(qmt.QMTWarning, match="left out a weight"):
        part.nearest_distribution()


def test_nearest_distribution_agrees_with_qiskit():
    model = qmt.ReadoutModel({(q,): detector(0.1, 0.2) for q in range(3)})
    with pytest.warns(qmt.QMTWarning, match="String 011: .* outside its possible range, 0 to 1"):
        quasi = model.quasi_probabilities({"000": 500, "111": 300, "010": 190, "001": 10}, range(3))
    assert min(quasi.values()) < 0
    expected = QuasiDistribution(dict(quasi)).nearest_probability_distribution()
    assert quasi.nearest_distribution() == pytest.approx(expected.binary_probabilities(3))


def test_ghz_of_40_qubits():
    up, down = np.full(40, 0.01), np.full(40, 0.03)
    model = qmt.ReadoutModel({(q,): detector(0.01, 0.03) for q in range(40)})
    shots = ghz_shots(up, down, 10**5, np.random.default_rng(1))
    parity = model.expectation_value(shots.get_counts(), "Z" * 40, range(40))
    assert abs(parity.value - 1) < 3 * parity.stderr
    squares = (1 + 4 * p * (1 - p) / 0.96**2 for p in (0.01, 0.03))
    variance = sum(square**40 for square in squares) / 2 - 1
    assert parity.stderr == pytest.approx(np.sqrt(variance / 10**5), rel=0.03)
    assert model.expectation_value(shots, "Z" * 40, range(40)).value == pytest.approx(parity.value)
    quasi = model.quasi_probabilities(shots, range(40), max_outcomes=300)
    assert [quasi["0" * 40], quasi["1" * 40]] == pytest.approx([0.5, 0.5], abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("clusters", [None, [(1, 0)]])
def test_error_bars_cover_with_one_calibration_shared_by_all_terms(clusters):
    rng = np.random.default_rng(2)
    up, down = np.array([0.1, 0.02, 0.05]), np.array([0.15, 0.08, 0.03])
    experiment = qmt.ReadoutCalibration(range(3), clusters)
    observable = {"IZZ": 1, "ZIZ": 1, "IIZ": 0.5, "ZZZ": 0.5, "ZZI": 0.2}
    probes, estimates = experiment.probes, []
    for _ in range(200):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qmt.QMTWarning)
            model = experiment.analyze(probe_shots(probes, up, down, 300, rng))
        estimates.append(
            model.expectation_value(ghz_shots(up, down, 8000, rng), observable, range(3))
        )
    scores = np.array([(one.value - 2.2) / one.stderr for one in estimates])
    assert abs(scores.mean()) < 0.2
    assert 0.85 < scores.std() < 1.13
    assert estimates[0].calibration_stderr > 0.8 * estimates[0].stderr


def test_a_tilt_warns_until_it_is_turned_back():
    povm = detector(0.02, 0.06, 0.2, 0.9)
    model = qmt.ReadoutModel({(0,): povm, (1,): detector(0.01, 0.02)})
    ket = rotation(1.1, 0.4)[:, 0]
    counts = counts_of(povm.probabilities(ket))
    with pytest.warns(qmt.QMTWarning, match="qubits 0 has a coherent part.*up to 0.2") as caught:
        assert abs(model.expectation_value(counts, "IZ", [0, 1]).value - np.cos(1.1)) > 0.1
    assert caught[0].filename == __file__
    with pytest.warns(qmt.QMTWarning, match="coherent part"):
        model.quasi_probabilities(counts, [0])
    model.expectation_value({"00": 700, "11": 300}, "ZI", [0, 1])
    model.expectation_value({"0": 3, "1": 4}, "Z", [0])

    turn = model._detectors[0].correction
    counts = counts_of(povm.probabilities(turn @ ket))
    turned = model.expectation_value(counts, "Z", MeasuredQubits([0], {0: turn}).copy())
    assert turned.value == pytest.approx(np.cos(1.1))


def test_error_bars_cover_the_error_of_a_turn():
    povm, ket = detector(0.02, 0.06, 0.4, 0.9), rotation(1.3, 2.0)[:, 0]
    experiment, rng = qmt.ReadoutCalibration([0]), np.random.default_rng(3)
    scores = []
    for _ in range(200):
        model = experiment.run(qmt.SimulatedDetector(povm), shots=2000, seed=rng)
        turn = model._detectors[0].correction
        counts = counts_of(povm.probabilities(turn @ ket))
        estimate = model.expectation_value(counts, "Z", MeasuredQubits([0], {0: turn}))
        scores.append((estimate.value - np.cos(1.3)) / estimate.stderr)
    assert 0.85 < np.sqrt(np.mean(np.square(scores))) < 1.15


def test_a_cluster_that_is_measured_in_part(lopsided):
    apart = qmt.ProductPOVM([detector(0.1, 0.3), detector(0.2, 0.05)]).to_povm()
    model = qmt.ReadoutModel({(1, 2): apart})
    assert model.expectation_value({"0": 800, "1": 200}, "Z", [2]).value == pytest.approx(1)
    with pytest.warns(qmt.QMTWarning, match="not measured"):
        lopsided[0].expectation_value({"0": 10**6, "1": 10**6}, "Z", [7])


def test_one_qubit_in_two_clbits_and_a_clbit_that_nothing_writes():
    circuit = QuantumCircuit(1, 3)
    circuit.ry(1.0, 0)
    circuit.measure([0, 0], [0, 2])
    job = noisy_aer({0: (0.1, 0.2, 0, 0)}).run(circuit, shots=20000, seed_simulator=1)
    model = qmt.ReadoutModel({(0,): detector(0.1, 0.2)})
    estimates = model.expectation_value(job.result().get_counts(), ["ZIZ", "ZZI"], [0, None, 0])
    for estimate, exact in zip(estimates, [1, np.cos(1.0)], strict=True):
        assert abs(estimate.value - exact) < 4 * estimate.stderr


@pytest.mark.parametrize("clusters", [None, [(0, 1)]])
def test_a_dead_qubit_blocks_only_what_needs_it(clusters):
    truth = qmt.ProductPOVM([detector(0.02, 0.05), detector(0.97, 0.03)])
    model = qmt.ReadoutCalibration([0, 1], clusters).run(
        qmt.SimulatedDetector(truth), shots=1000, seed=1
    )
    assert model.dead_qubits == [1]
    assert "dead" in str(model)
    counts = {"10": 980, "11": 20}
    assert model.expectation_value(counts, "IZ", [0, 1]).value == pytest.approx(1, abs=0.03)
    with pytest.raises(qmt.InputError, match="qubit 1 is dead"):
        model.expectation_value(counts, "ZZ", [0, 1])
    with pytest.raises(qmt.InputError, match="cannot be inverted"):
        qmt.ReadoutModel({(0,): detector(0, 0, np.pi / 2)}).expectation_value({0: 5}, "Z", [0])


def test_one_bit_string_and_perfect_data():
    perfect = qmt.ReadoutModel({(0,): detector(0, 0), (1,): detector(0, 0)})
    # Nine equal shots do not rule the other outcome out: it counts as 1.5 that were not seen.
    # Such a shot would move the mean by 2 / 9, times a certainty of 9 / 11.
    certain = perfect.expectation_value({"10": 9}, "ZI", [0, 1])
    assert (certain.value, certain.stderr) == pytest.approx((-1, np.sqrt(1.5) * 2 / 11))
    assert perfect.quasi_probabilities({"10": 9}, [0, 1]) == {"10": 1}
    noisy = qmt.ReadoutModel({(0,): detector(0.1, 0.1)})
    # A reading counts 1.25 here, so one that was not seen moves the mean by so much more.
    estimate = noisy.expectation_value({"0": 18}, "Z", [0])
    assert (estimate.value, estimate.stderr) == pytest.approx((1.25, np.sqrt(1.5) * 2.5 / 20))
    assert noisy.expectation_value({"0": 1}, "Z", [0]).stderr > 1.25


def test_every_form_of_counts():
    model = qmt.ReadoutModel({(q,): detector(0.01 * q, 0.1 - 0.02 * q) for q in range(3)})
    circuit = QuantumCircuit(QuantumRegister(3), ClassicalRegister(2), ClassicalRegister(1))
    circuit.x([0, 1])
    circuit.measure(range(3), range(3))
    pub = StatevectorSampler().run([circuit], shots=10).result()[0]
    forms = [{"0 11": 10}, {"0x3": 10.0}, {3: 10, 5: 0}, {"11": 4, "011": 6}, pub, pub.join_data()]
    expected = model.quasi_probabilities({"011": 10}, range(3))
    for counts in forms:
        assert model.quasi_probabilities(counts, range(3)) == pytest.approx(expected)


def test_qibo_results():
    import qibo

    backend = qibo.construct_backend("numpy")
    backend.set_seed(1)
    circuit = qibo.Circuit(3)
    circuit.add([qibo.gates.X(2), qibo.gates.M(2, 0, p0=[0.02, 0.2], p1=[0.1, 0.05])])
    result = backend.execute_circuit(circuit, nshots=5000)
    model = qmt.ReadoutModel({(2,): detector(0.02, 0.1), (0,): detector(0.2, 0.05)})
    values = [one.value for one in model.expectation_value(result, ["IZ", "ZI"], [2, 0])]
    assert values == pytest.approx([-1, 1], abs=0.05)
    assert isinstance(result.frequencies(), Counter)
    with pytest.warns(qmt.QMTWarning, match="give the Qibo result itself"):
        model.expectation_value(result.frequencies(), "IZ", [2, 0])


@pytest.mark.parametrize(
    ("counts", "observable", "qubits", "message"),
    [
        ({"0": 1}, "X", [0], "has X or Y"),
        ({"0": 1}, "ZZ", [0], "acts on 2 qubits"),
        ({"0": 1}, "Z", [3], "3 is not calibrated"),
        ({"0": 1}, "Z", {0}, "give a list"),
        ({"01": 1}, "Z", [0], "has 2 bits"),
        ({"2": 1}, "Z", [0], "not a bit string"),
        ({"0": 0.5, "1": 0.5}, "Z", [0], "whole number"),
        ({"0": -1, "1": 5}, "Z", [0], "whole number"),
        ({}, "Z", [0], "0 shots"),
        ("0", "Z", [0], "one circuit's"),
    ],
)
def test_bad_input(counts, observable, qubits, message):
    with pytest.raises(qmt.InputError, match=message):
        qmt.ReadoutModel({(0,): detector(0.1, 0.2)}).expectation_value(counts, observable, qubits)


def test_a_qubit_of_a_cluster_has_the_povm_that_a_mixed_neighbour_leaves():
    effects = cases.with_flips(cases.LOPSIDED, [(0.02, 0.1), (0.07, 0.01)])
    model = qmt.ReadoutModel({(5, 2): qmt.POVM(effects), (0,): qmt.povms.computational(1)})
    assert (model.cluster(2), model.cluster(0)) == ((5, 2), (0,))
    # Qubit 2 is the slower index, of outcomes and of states.
    expected = np.einsum("jkacbc->jab", effects.reshape([2] * 6)) / 2
    np.testing.assert_allclose(model.qubit(2).effects, expected, atol=1e-9)
    assert model.qubit(0) is model.povms[0,]
    with pytest.raises(qmt.InputError, match="qubit 7"):
        model.qubit(7)
