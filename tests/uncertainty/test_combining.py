"""Differences, ratios and extrapolations of estimates, against their real scatter."""

import copy
import pickle
from functools import cache, reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from sampling import Sampler

import qmt_plugin as qmt
from qmt_plugin import Estimate
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator

# Among hundreds of calibrations, the screens for crosstalk give a false alarm or two.
pytestmark = pytest.mark.filterwarnings(
    "error::qmt_plugin.QMTWarning", "ignore:.*(crosstalk|same probe):qmt_plugin.QMTWarning"
)

MATRICES = [np.array([[1 - up, down], [up, 1 - down]]) for up, down in ((0.04, 0.12), (0.06, 0.09))]
FIRST = {"IZ": 1.0, "XY": 0.8, "ZZ": -0.3}
SECOND = {"IZ": 0.9, "XY": 0.7, "ZI": 0.4}


def state(angle=0.5):
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    circuit.s(0)
    circuit.rx(0.3, 1)
    return circuit


def exact(observable, angle=0.5):
    terms = observable if isinstance(observable, dict) else {observable: 1}
    operator = SparsePauliOp.from_list(terms.items())
    return Statevector(state(angle)).expectation_value(operator).real


@cache
def backend():
    noise = NoiseModel()
    for qubit, matrix in enumerate(MATRICES):
        noise.add_readout_error(ReadoutError(matrix.T), [qubit])
    return AerSimulator(noise_model=noise)


def extrapolated(once, twice, thrice):
    return once**3 * thrice / twice**3 * 0.5 + np.exp(once - twice)


def combinations(first, second, third):
    if not isinstance(first, Estimate):
        return [first - second, first / second, first + third, extrapolated(first, second, third)]
    fitted = qmt.propagate(extrapolated, [first, second, third])
    return [first - second, first / second, first + third, fitted]


def assert_honest(runs, truths):
    """Error bars are 0.8 to 1.3 times the real error, and some would not be without covariances."""
    found = [combinations(*run) for run in runs]
    errors = np.array([[one.value for one in row] for row in found]) - combinations(*truths)
    bars = np.array([[one.stderr for one in row] for row in found])
    ratios = np.sqrt(np.mean(bars**2, axis=0) / np.mean(errors**2, axis=0))
    assert ((ratios > 0.8) & (ratios < 1.3)).all(), ratios
    apart = np.mean([np.hypot(run[0].stderr, run[1].stderr) for run in runs])
    assert apart > 1.3 * bars[:, 0].mean()


@pytest.mark.slow(cases=2)
@pytest.mark.parametrize(
    ("shots", "duals", "fixed"),
    [(1, "auto", False), (8, "canonical", False), (8, "auto", False), (1, "auto", True)],
)
def test_estimates_of_one_shadow(shots, duals, fixed):
    sampler, asked = Sampler(Statevector(state()).data), [FIRST, SECOND, "IZ"]
    listed = np.repeat([[2, 2], [1, 0], [2, 0], [1, 2]], [900, 700, 300, 100], axis=0)
    runs = [
        qmt.Shadow.from_pauli(*sampler(listed if fixed else 2000, shots, seed), fixed=fixed)
        for seed in range(120)
    ]
    assert_honest([shadow.estimate(asked, duals) for shadow in runs], [*map(exact, asked)])


def test_a_mutual_information_from_purities_of_one_shadow():
    ket = Statevector(state(0.9)).data
    sampler = Sampler(0.8 * np.outer(ket, ket.conj()) + 0.05 * np.eye(4))
    found = []
    for seed in range(120):
        first, second, both = qmt.Shadow.from_pauli(*sampler(3000, 1, seed)).entropy(
            [[0], [1], [0, 1]]
        )
        found.append(first + second - both)
    ratio = np.mean([one.stderr for one in found]) / np.std([one.value for one in found])
    assert 0.8 < ratio < 1.3


def counts(angle, shots, rng):
    chances = reduce(np.kron, MATRICES[::-1]) @ Statevector(state(angle)).probabilities()
    return dict(enumerate(rng.multinomial(shots, chances).tolist()))


def model(shots, rng):
    drawn = [rng.multinomial(shots, matrix.T).T / shots for matrix in MATRICES]
    return qmt.ReadoutModel.from_assignment(dict(enumerate(drawn)), shots=shots)


@pytest.mark.slow
def test_values_of_different_counts_share_their_model():
    rng, runs, angles = np.random.default_rng(1), [], (0.4, 0.5, 0.6)
    for _ in range(200):
        own = model(1500, rng)
        runs.append([own.expectation_value(counts(a, 20_000, rng), "ZZ", [0, 1]) for a in angles])
    assert_honest(runs, [exact("ZZ", angle) for angle in angles])


@pytest.mark.slow
def test_values_of_the_same_counts_share_them_across_calls():
    rng, runs, asked = np.random.default_rng(2), [], ["IZ", {"IZ": 1, "ZI": 0.2}, "00"]
    for _ in range(200):
        own, taken = model(20_000, rng), counts(0.5, 4000, rng)
        runs.append([own.expectation_value(taken, one, [0, 1]) for one in asked])
    truths = [*map(exact, asked[:2]), Statevector(state()).probabilities()[0]]
    assert_honest(runs, truths)


ESTIMATORS = {
    "mitigated": lambda seed: MitigatedEstimator(backend(), seed=seed),
    "twirled": lambda seed: MitigatedEstimator(backend(), seed=seed, twirl=True),
    "tailored": lambda seed: ShadowEstimator(backend(), seed=seed, settings=2000),
    "drawn": lambda seed: ShadowEstimator(
        backend(), seed=seed, measurement=qmt.RandomizedMeasurement.pauli()
    ),
}


@pytest.mark.slow(cases=2)
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_estimates_of_an_estimator_across_pubs_and_calls(kind):
    runs = []
    for seed in range(80):
        estimator = ESTIMATORS[kind](seed)
        (result,) = estimator.run([(state(), [FIRST, SECOND])]).result()
        (later,) = estimator.run([(state(0.7), "IZ")]).result()
        runs.append([*result.estimates, later.estimates])
    assert_honest(runs, [exact(FIRST), exact(SECOND), exact("IZ", 0.7)])


@pytest.mark.slow
def test_shadows_share_a_calibration_that_one_reuses_from_the_other():
    runs, sizes = [], {"settings": 3000, "shots": 20}
    for seed in range(80):
        first = qmt.ShadowExperiment(state()).run(
            backend(), **sizes, calibration_shots=300, seed=seed
        )
        reused = {"calibration": first.calibration, "seed": seed + 1000}
        second = qmt.ShadowExperiment(state(0.6)).run(backend(), **sizes, **reused)
        runs.append([first.estimate("ZZ"), second.estimate("ZZ"), second.estimate("IZ")])
    assert_honest(runs, [exact("ZZ"), exact("ZZ", 0.6), exact("IZ", 0.6)])


@cache
def shadow():
    return qmt.ShadowExperiment(state()).run(backend(), settings=600, shots=4, seed=1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3))
def test_a_sum_of_estimates_has_the_variance_that_their_covariance_gives(weights):
    parts = shadow().estimate(["IZ", FIRST, SECOND])
    matrix, total = (
        qmt.covariance(parts),
        sum(w * one for w, one in zip(weights, parts, strict=True)),
    )
    np.testing.assert_allclose(matrix.diagonal(), [one.stderr**2 for one in parts])
    assert np.linalg.eigvalsh(matrix).min() > 0
    assert total.stderr**2 == pytest.approx(weights @ matrix @ weights, abs=1e-12)


def test_an_estimate_cancels_itself_and_its_repetition():
    one = shadow().estimate(FIRST)
    for twin in (one, copy.deepcopy(one), shadow().estimate(FIRST)):
        assert (one - twin).stderr < 1e-6 * one.stderr
    assert (one / one).stderr < 1e-9
    assert (2 - 3 * one).stderr == pytest.approx(3 * one.stderr)
    assert (np.float64(2) * one).stderr == pytest.approx(2 * one.stderr)


def test_typed_estimates_are_independent_of_all_others():
    first, second, own = Estimate(2.0, 0.03), Estimate(2.0, 0.03), shadow().estimate("IZ")
    assert (first - second).stderr == pytest.approx(0.03 * np.sqrt(2))
    assert (first * own).stderr == pytest.approx(np.hypot(0.03 * own.value, 2 * own.stderr))
    assert (1 / first).stderr == pytest.approx(0.03 / 4)
    assert qmt.propagate(np.log, [first]).stderr == pytest.approx(0.015, rel=1e-4)


def test_an_estimate_that_lost_its_sources_does_not_pass_for_independent(tmp_path):
    first, second = shadow().estimate([FIRST, SECOND])
    qmt.save(first, tmp_path / "file")
    for lost in (qmt.load(tmp_path / "file"), pickle.loads(pickle.dumps(first))):
        assert lost == first
        with pytest.warns(qmt.QMTWarning, match="not known what these estimates share"):
            assert (lost + second).stderr == pytest.approx(first.stderr + second.stderr)
        with pytest.warns(qmt.QMTWarning, match="not known"):
            assert np.isnan(qmt.covariance([lost, second])[0, 1])
        assert (lost + Estimate(0, 0.1)).stderr == pytest.approx(np.hypot(first.stderr, 0.1))


def test_a_shadow_that_was_saved_still_shares_its_shots(tmp_path):
    qmt.save(shadow(), tmp_path / "file")
    first, second = shadow().estimate([FIRST, SECOND])
    again = qmt.load(tmp_path / "file").estimate(SECOND)
    assert (first - again).stderr == pytest.approx((first - second).stderr)


def test_a_ratio_whose_divisor_may_be_zero_warns():
    with pytest.warns(qmt.QMTWarning, match="bends too much"):
        _ = Estimate(1, 0.01) / Estimate(0.1, 0.05)
    with pytest.warns(qmt.QMTWarning, match="bends too much"):
        qmt.propagate(np.cos, [Estimate(0, 0.1)])
    with pytest.raises(qmt.InputError, match="real number"):
        qmt.propagate(lambda value: 1j * value, [Estimate(1, 0.1)])
