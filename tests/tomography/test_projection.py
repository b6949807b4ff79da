import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits
from truth import assert_physical, flipped, hermitian_noise, largest_subset_norm, sampled

import qmt_plugin as qmt

FAST = ["average", "frobenius"]


def by_cvxpy(matrices, distance):
    """Return the least distance's optimiser and value, from the definitions."""
    outcomes, dim, _ = matrices.shape
    effects = [cp.Variable((dim, dim), hermitian=True) for _ in matrices]
    deltas = [effect - matrix for effect, matrix in zip(effects, matrices, strict=True)]
    if distance == "operational":
        subsets = list(itertools.product([0, 1], repeat=outcomes))[1:]
        cost = cp.maximum(*(cp.sigma_max(sum(itertools.compress(deltas, x))) for x in subsets))
    elif distance == "spectral":
        cost = sum(map(cp.sigma_max, deltas))
    else:
        cost = sum(cp.sum_squares(cp.real(x)) + cp.sum_squares(cp.imag(x)) for x in deltas)
        if distance == "average":
            cost += sum(cp.square(cp.real(cp.trace(delta))) for delta in deltas)
    constraints = [sum(effects) == np.eye(dim), *(effect >> 0 for effect in effects)]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(cp.SCS, eps=1e-11 if distance in FAST else 1e-8)
    assert problem.status == cp.OPTIMAL
    return np.array([effect.value for effect in effects]), problem.value


def least_squares(povm, shots, seed=1):
    return qmt.reconstruct(sampled(povm, qmt.probes.pauli(povm.num_qubits), shots, seed)).raw


def hard_cases():
    basis = qmt.povms.random(4, 4, rank=1, seed=1)
    dead = qmt.POVM([*basis.effects[:2], np.zeros((4, 4)), basis.effects[2:].sum(axis=0)])
    return {
        "typical": least_squares(flipped(qmt.povms.random(8, 8, rank=1, seed=2)), 200),
        "starved": least_squares(basis, 1),
        "dead outcome": least_squares(dead, 30),
        "almost noiseless": least_squares(basis, 10**10),
        "many outcomes": least_squares(qmt.povms.sic(4), 20),
        "unbalanced qutrit": hermitian_noise((5, 3, 3), 3),
        "all negative": -qmt.povms.random(3, 4, seed=4).effects,
        "zero": np.zeros((3, 2, 2)),
    }


@pytest.mark.parametrize("distance", FAST)
@pytest.mark.parametrize("case", hard_cases())
def test_own_solver_equals_cvxpy(case, distance):
    matrices = hard_cases()[case]
    povm = qmt.project(matrices, distance)
    assert_physical(povm)
    np.testing.assert_allclose(povm.effects, by_cvxpy(matrices, distance)[0], rtol=0, atol=1e-9)


@given(
    st.integers(2, 12),
    st.integers(2, 9),
    st.integers(-9, 1),
    st.sampled_from(FAST),
    st.integers(0, 10**6),
)
def test_planted_solution_is_found(dim, outcomes, exponent, distance, seed):
    # A = Z - Λ - N + μ I satisfies the optimality conditions if N ≥ 0, N Z = 0, μ = tr(Z - A).
    rank = -(-dim // outcomes)
    effects = qmt.povms.random(dim, outcomes, rank=rank, seed=seed).effects
    kernels = np.linalg.eigh(effects)[1][:, :, : dim - rank]
    weights = np.random.default_rng(seed).exponential(size=(outcomes, 1, dim - rank))
    push = (kernels * weights) @ kernels.conj().swapaxes(1, 2) + hermitian_noise((dim, dim), seed)
    if distance == "average":
        push -= np.einsum("jaa->j", push)[:, None, None] / (dim + 1) * np.eye(dim)
    povm = qmt.project(effects - 10.0**exponent * push, distance)
    assert np.linalg.norm(povm.effects - effects) < 1e-9


@given(st.integers(1, 10), st.integers(1, 10), st.integers(-3, 3), st.sampled_from(FAST))
def test_any_input_gives_a_povm(dim, outcomes, exponent, distance):
    matrices = 10.0**exponent * hermitian_noise((outcomes, dim, dim), dim * outcomes)
    assert_physical(qmt.project(matrices, distance))


@pytest.mark.parametrize("distance", [*FAST, "operational", "spectral"])
@pytest.mark.parametrize("povm", [qmt.povms.computational(2), qmt.povms.sic(3), qmt.povms.pauli(1)])
def test_a_povm_is_its_own_projection(povm, distance):
    projected = qmt.project(povm, distance)
    np.testing.assert_allclose(projected.effects, povm.effects, rtol=0, atol=1e-12)
    assert projected.labels == povm.labels


@pytest.mark.slow
@pytest.mark.parametrize("distance", ["operational", "spectral"])
@pytest.mark.parametrize("case", ["starved", "dead outcome", "unbalanced qutrit"])
def test_convex_projections_reach_the_least_distance(case, distance):
    matrices = hard_cases()[case]
    povm = qmt.project(matrices, distance)
    assert_physical(povm)
    least = by_cvxpy(matrices, distance)[1]
    assert qmt.distance(povm, matrices, distance) == pytest.approx(least, abs=2e-6)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Objective contains too many")
def test_operational_projection_finds_the_subsets_that_bind():
    matrices = qmt.povms.random(2, 7, rank=1, seed=1).effects + 0.1 * hermitian_noise((7, 2, 2), 2)
    reached = largest_subset_norm(qmt.project(matrices, "operational").effects - matrices)
    assert reached == pytest.approx(by_cvxpy(matrices, "operational")[1], abs=2e-6)


def test_threads_change_neither_the_result_nor_blas():
    matrices = least_squares(qmt.povms.random(32, 40, rank=1, seed=1), 100)
    serial = qmt.project(matrices)
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        assert qmt.project(matrices) == serial
        assert threadpool_info() == before


def test_unreachable_tolerance_raises():
    with pytest.raises(qmt.SolverError, match="check the scale"):
        qmt.project(1e12 * hermitian_noise((3, 4, 4), 1))


def test_bad_requests_are_refused():
    with pytest.raises(qmt.InputError, match="'trace'; choose one of"):
        qmt.project(np.zeros((2, 2, 2)), "trace")
    with pytest.raises(qmt.InputError, match="too many for the operational"):
        qmt.project(np.zeros((17, 2, 2)), "operational")
    with pytest.raises(qmt.InputError, match="not Hermitian"):
        qmt.project([[[0, 1], [0, 0]]])
