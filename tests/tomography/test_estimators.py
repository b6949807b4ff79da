import json

import cvxpy as cp
import numpy as np
import pytest
from truth import assert_physical, born, flipped, random_states, sampled

import qmt_plugin as qmt
from qmt_plugin.tomography import _factored

METHODS = ["pls", "mle", "wls", "two-stage"]
LOPSIDED = flipped(qmt.povms.random(4, 4, rank=1, seed=1))
UNEQUAL = np.random.default_rng(1).integers(0, 400, 36) * (np.arange(36) != 7)
CASES = {
    "unequal shots": sampled(LOPSIDED, qmt.probes.pauli(2), UNEQUAL, seed=1),
    "mixed qutrit probes": sampled(
        qmt.povms.random(3, 4, rank=1, seed=2), qmt.ProbeSet(random_states(14, 3, 3, rank=2)), 90, 4
    ),
    "projective": sampled(qmt.povms.computational(2), qmt.probes.pauli(2), 200, seed=2),
    "starved": sampled(LOPSIDED, qmt.probes.tetrahedron(2), 1, seed=3),
    "dead outcome": sampled(
        qmt.POVM([*qmt.povms.sic().effects, np.zeros((2, 2))]), qmt.probes.pauli(1), 50, seed=4
    ),
}


def least_cost(data, cost):
    dim, outcomes = data.probes.dim, data.counts.shape[1]
    effects = [cp.Variable((dim, dim), hermitian=True) for _ in range(outcomes)]
    design = data.probes.states.conj().reshape(len(data.probes), -1)
    probabilities = cp.vstack([cp.real(design @ cp.vec(effect, "C")) for effect in effects]).T
    constraints = [sum(effects) == np.eye(dim), *(effect >> 0 for effect in effects)]
    return cp.Problem(cp.Minimize(cost(probabilities)), constraints).solve(cp.SCS, eps=1e-8)


def log_likelihood(data, effects):
    seen = data.counts > 0
    return data.counts[seen] @ np.log(born(data.probes.states, effects)[seen])


@pytest.mark.parametrize("case", CASES)
def test_likelihood_is_within_its_certificate_of_cvxpys(case):
    data = CASES[case]
    seen, total = data.counts > 0, data.counts.sum()
    best = -total * least_cost(data, lambda p: -data.counts[seen] / total @ cp.log(p[seen]))
    result = qmt.reconstruct(data, "mle")
    assert_physical(result.povm)
    assert -1e-3 < best - log_likelihood(data, result.povm.effects) < result.optimality_gap + 1e-3
    assert result.optimality_gap < 0.01


@pytest.mark.parametrize("case", CASES)
def test_weighted_least_squares_equals_cvxpys(case):
    data = CASES[case]
    shots = data.shots[:, None]
    pilot = born(data.probes.states, qmt.reconstruct(data).povm.effects)
    weights = shots * (shots + 1) / (shots * pilot + 1 / pilot.shape[1])
    frequencies = data.counts / np.maximum(shots, 1)
    best = least_cost(data, lambda p: cp.sum_squares(cp.multiply(weights**0.5, p - frequencies)))
    result = qmt.reconstruct(data, "wls")
    assert_physical(result.povm)
    reached = np.sum(weights * (born(data.probes.states, result.povm.effects) - frequencies) ** 2)
    assert -1e-4 < reached - best < 2 * result.optimality_gap + 1e-4


def test_two_stage_follows_its_formula():
    from scipy.linalg import fractional_matrix_power, polar

    result = qmt.reconstruct(CASES["unequal shots"], "two-stage")
    positive = np.array([(matrix + polar(matrix)[1]) / 2 for matrix in result.raw])
    root = fractional_matrix_power(positive.sum(axis=0), -0.5)
    np.testing.assert_allclose(result.povm.effects, root @ positive @ root, atol=1e-12)


@pytest.mark.parametrize(("qubits", "seed"), [(4, 1), (4, 2), (5, 1)])
def test_likelihood_beats_projection_on_many_qubits(qubits, seed):
    povm = flipped(qmt.povms.random(2**qubits, 2**qubits, rank=1, seed=seed))
    probes = qmt.probes.pauli(qubits)
    data = qmt.TomographyData(probes, qmt.SimulatedDetector(povm)(probes, 1000, seed=seed))
    pls, mle = qmt.reconstruct(data), qmt.reconstruct(data, "mle")
    errors = [qmt.distance(result.povm, povm, "frobenius") for result in (pls, mle)]
    assert errors[1] < 0.8 * errors[0]
    assert mle.optimality_gap <= 1


@pytest.mark.parametrize("method", ["mle", "wls"])
@pytest.mark.parametrize("povm", [qmt.povms.bell(), LOPSIDED, flipped(qmt.povms.computational(2))])
def test_a_billion_shots_are_certified(povm, method):
    result = qmt.reconstruct(sampled(povm, qmt.probes.pauli(2), 10**9, seed=1), method)
    assert qmt.distance(result.povm, povm) < min(1e-4, result.error_bound())


def test_an_uncertified_fit_raises(monkeypatch):
    monkeypatch.setattr(_factored, "_ROUNDS", 1)
    with pytest.raises(qmt.SolverError, match="could not be certified"):
        qmt.reconstruct(CASES["unequal shots"], "mle")


@pytest.mark.parametrize("method", METHODS)
def test_known_preparation_errors_are_not_blamed_on_the_detector(method):
    single = qmt.probes.pauli(1).states
    warm = [qmt.ProbeSet((1 - p) * single + p * (np.eye(2) - single)) for p in (0.02, 0.08)]
    counts = sampled(LOPSIDED, qmt.ProbeSet.product(warm), 10**6, seed=1).counts
    data = qmt.TomographyData(qmt.probes.pauli(2), counts)
    assert qmt.distance(qmt.reconstruct(data, method).povm, LOPSIDED) > 0.04
    result = qmt.reconstruct(data, method, probes=data.probes.thermal([0.02, 0.08]))
    assert qmt.distance(result.povm, LOPSIDED) < result.error_bound() < 0.006


def test_replacement_probes_must_match():
    data = CASES["projective"]
    with pytest.raises(qmt.InputError, match="one for each of the data's 36"):
        qmt.reconstruct(data, probes=qmt.probes.tetrahedron(2))
    with pytest.raises(qmt.InputError, match="another order"):
        qmt.reconstruct(data, probes=data.probes.subset(range(35, -1, -1)))


@pytest.mark.parametrize("pair", ["q0_q1", "q1_q2"])
def test_ibm_perth_matches_the_authors_fit(device_data, pair):
    folder = device_data / "ibm_perth_2q"
    reference = json.loads((folder / "reference.json").read_text())
    data = qmt.read_counts(folder / f"{pair}.csv")
    fitted = [reference["fitted_probes"][qubit] for qubit in (pair[1], pair[4])]
    factors = [np.array([states[label] for label in "01+-rl"]) @ [1, 1j] for states in fitted]
    result = qmt.reconstruct(data, "mle", probes=qmt.ProbeSet.product(map(qmt.ProbeSet, factors)))
    difference = result.povm.effects - np.array(reference["pairs"][pair]) @ [1, 1j]
    assert np.linalg.norm(difference, 2, axis=(1, 2)).max() < 0.001
