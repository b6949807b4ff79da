"""The planner and its duals, against brute force and CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qmt_plugin as qmt
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.estimation._settings import greedy_settings, measures, survey
from qmt_plugin.estimation._shots import Stage, StateShots
from qmt_plugin.estimation.chosen._duals import SettingDuals
from qmt_plugin.estimation.chosen._estimator import ChosenEstimator
from qmt_plugin.estimation.chosen._moments import Moments, Strings
from qmt_plugin.estimation.chosen._reader import Reader
from qmt_plugin.estimation.chosen._weighting import WeightedShots, fitted_weights
from qmt_plugin.estimation.planning._design import Design, Targets
from qmt_plugin.operators._observables import PauliSum

BLOCH = np.array([[0.1, -0.3, 0.9], [0.6, 0.5, -0.4], [-0.8, 0.2, 0.3]])
IDEAL = Reader(Calibration(qmt.Shadow.from_pauli([[0] * 3], [[0] * 3])._sites), range(3))


def parity(outcomes, letters):
    return 1 - 2.0 * (outcomes.astype(int) @ (letters.T > 0) % 2)


def strings(rng, count, width):
    letters = np.unique(rng.integers(4, size=(count, width), dtype=np.uint8), axis=0)
    return letters[letters.any(axis=1)]


def product_shots(bases, shots, rng):
    chances = (1 - BLOCH[np.arange(3), np.repeat(bases, shots, axis=0)]) / 2
    bits = (rng.random(chances.shape) < chances).astype(np.uint8)
    return StateShots(bases, np.full(len(bases), shots), bits)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([2, 5, 70]))
def test_greedy_settings_measure_every_string(seed, width):
    rng = np.random.default_rng(seed)
    letters = strings(rng, 30, width)
    bases, cover = greedy_settings(letters, rng.random(len(letters)) ** 8 + 1e-30, 1000)
    brute = ((letters == 0) | (letters == bases[:, None] + 1)).all(axis=2)
    assert (measures(bases, letters).toarray() == brute).all()
    assert brute[:cover].any(axis=0).all()
    assert not brute[: cover - 1].any(axis=0).all()


@pytest.mark.parametrize(("width", "size"), [(1, 3), (2, 9), (3, 27), (13, 27), (14, 81)])
def test_a_survey_holds_every_pair_of_bases_equally_often(width, size):
    bases = survey(width, np.random.default_rng(1))
    assert bases.shape == (size, width)
    for first, second in itertools.combinations(bases.T, 2):
        assert (np.bincount(3 * first + second, minlength=9) == size // 9).all()


def test_the_duals_are_the_unbiased_weights_of_least_variance():
    rng = np.random.default_rng(2)
    letters, bases = strings(rng, 25, 3), survey(3, rng)
    joint = Strings.largest_joint(letters, np.ones(len(letters)), bases)
    (moments,) = Moments.of(joint, product_shots(bases, 20_000, rng), IDEAL)
    pattern, shots = measures(bases, letters), rng.integers(1, 50, len(bases)).astype(float)
    coefficients = rng.normal(size=len(letters))
    duals = SettingDuals(pattern, moments)
    found = duals.weights(duals.multipliers(shots, coefficients[:, None]))[:, 0]

    weights, variance, total = cp.Variable(pattern.nnz), 0, 0
    for setting, own in enumerate(np.split(pattern.indices, pattern.indptr[1:-1])):
        # The exact covariance of the product state, from all eight outcomes.
        outcomes = np.arange(8)[:, None] >> np.arange(3) & 1
        chances = np.prod((1 + (1 - 2 * outcomes) * BLOCH[range(3), bases[setting]]) / 2, axis=1)
        values = parity(outcomes, letters[own])
        root = np.sqrt(chances)[:, None] * (values - chances @ values)
        mine = weights[pattern.indptr[setting] : pattern.indptr[setting + 1]]
        variance += shots[setting] * cp.sum_squares(root @ mine)
        total += shots[setting] * np.eye(len(letters))[:, own] @ mine
    least = cp.Problem(cp.Minimize(variance), [total == coefficients]).solve()
    weights.value = found
    np.testing.assert_allclose(total.value, coefficients, atol=1e-9)
    assert variance.value == pytest.approx(least, rel=0.002)


def test_shots_follow_the_spread_of_each_setting():
    sizes = np.array([3.0, 1.0, 0.5])
    targets = Targets.of([PauliSum(np.array([[1], [2], [3]], dtype=np.uint8), sizes)])
    design = Design(targets, [], None, 1000)
    bases, rows = design.rows(900, covers=True)
    assert rows[np.argsort(bases[:, 0])].tolist() == [600, 200, 100]
    assert design.variances == pytest.approx(sizes.sum() ** 2)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("rounds", [1, 2])
def test_weights_that_are_learnt_from_very_few_shots_add_no_bias(rounds):
    """With a nearly certain qubit, any weight that saw its own shot would show here."""
    rng = np.random.default_rng(3)
    letters = np.array([[3, 0, 0], [3, 1, 0], [0, 1, 0], [3, 2, 0], [3, 0, 1]], dtype=np.uint8)
    coefficients = np.array([2.0, 1.0, -0.7, 0.5, 0.8])
    means = np.where(letters, BLOCH[range(3), letters.astype(int) - 1], 1).prod(axis=1)
    bases, errors = np.array([[2, 0, 0], [2, 1, 0], [0, 0, 2], [2, 0, 2]], dtype=np.uint8), []
    for _ in range(1500):
        batches = [product_shots(bases, 5, rng) for _ in range(rounds)]
        stages = [Stage(20, 5, 1 / rounds, letters)] * rounds
        found = WeightedShots(letters, coefficients[:, None], batches, stages, IDEAL, True)
        errors.append(found.values[0])
    assert abs(np.mean(errors) - coefficients @ means) < 3 * np.std(errors) / np.sqrt(len(errors))


def test_no_shot_of_a_fold_bears_on_that_folds_weights():
    """Reversing all its outcomes moves the weights of the other folds alone."""
    rng = np.random.default_rng(4)
    letters = np.array([[3, 0, 0], [3, 1, 0], [0, 1, 0], [3, 2, 0], [3, 0, 1]], dtype=np.uint8)
    shots = product_shots(np.array([[2, 0, 0], [2, 1, 0], [0, 0, 2]], dtype=np.uint8), 30, rng)
    folds, pattern = shots.folds(3), measures(shots.settings, letters)
    joint = Strings.largest_joint(letters, np.ones(5), shots.settings)

    def weights(bits):
        own = StateShots(shots.bases, shots.sizes, bits)
        parts = Moments.of(joint, own, IDEAL, folds)
        return fitted_weights(own, pattern, np.ones((5, 1)) / 90, folds, parts, [])

    before, after = weights(shots.bits), weights(shots.bits ^ (folds == 1)[:, None])
    np.testing.assert_allclose(after[1], before[1], atol=1e-12)
    assert np.abs(after - before)[[0, 2]].max(axis=1).min() > 1e-3


def test_shots_that_share_their_flips_do_not_count_as_independent():
    """Each draw of flips shifts all of its shots, as a lopsided readout does."""
    rng, found = np.random.default_rng(5), []
    calibration, rows = Calibration(qmt.Shadow.from_pauli([[0]], [[0]])._sites), 40
    for _ in range(200):
        chances = np.repeat(0.3 + rng.choice([-0.1, 0.1], rows), 200)
        bits = (rng.random(len(chances)) < chances).astype(np.uint8)[:, None]
        shots = StateShots(
            np.full((rows, 1), 2, np.uint8), np.full(rows, 200), bits, np.arange(rows)
        )
        estimator = ChosenEstimator([shots], [Stage(len(bits), 200)], calibration)
        own = estimator([PauliSum(np.array([[3]], np.uint8), np.ones(1))])
        found.append((own.values[0], own.variances[0]))
    values, variances = np.transpose(found)
    assert 0.85 < np.sqrt(variances.mean()) / np.sqrt(np.mean((values - 0.4) ** 2)) < 1.2
