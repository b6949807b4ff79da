import itertools

import cvxpy as cp
import numpy as np
import pytest
from truth import assert_physical, born, random_states, sampled

import qmt_plugin as qmt
from qmt_plugin.tomography._compressive import _interior
from qmt_plugin.tomography._compressive._uniqueness import Certifier, Fit

NOISELESS = 10**15
QUTRIT = qmt.povms.random(3, 4, rank=1, seed=5)


def counts_of(povm, count, shots=NOISELESS, seed=1, rank=1):
    return sampled(povm, qmt.ProbeSet(random_states(count, povm.dim, seed + 50, rank)), shots, seed)


def variables(data):
    dim = data.probes.dim
    effects = [cp.Variable((dim, dim), hermitian=True) for _ in data.outcome_labels]
    table = cp.bmat([[cp.real(cp.trace(rho @ e)) for e in effects] for rho in data.probes.states])
    return effects, table, [sum(effects) == np.eye(dim), *(e >> 0 for e in effects)]


def true_width(data, direction):
    effects, table, povm = variables(data)
    f = sum(cp.real(cp.trace(z @ e)) for z, e in zip(direction, effects, strict=True))
    fitted = [*povm, table[:, 1:] == (data.counts / data.shots[:, None])[:, 1:]]
    low, high = (cp.Problem(g(f), fitted).solve(cp.CLARABEL) for g in (cp.Minimize, cp.Maximize))
    return high - low


@pytest.mark.parametrize("count", [7, 12])
def test_the_fit_is_least_squares_weighted_by_shots(count):
    data = counts_of(QUTRIT, count, shots=30 * np.arange(1, count + 1))
    _, table, povm = variables(data)
    weights, seen = np.sqrt(data.shots / 30)[:, None], data.counts / data.shots[:, None]
    cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(weights, table - seen))), povm).solve(
        cp.CLARABEL
    )
    result = qmt.certify(data, seed=1)
    assert_physical(result.povm)
    assert born(data.probes.states, result.povm.effects) == pytest.approx(table.value, abs=1e-4)


@pytest.mark.parametrize(("count", "rank"), [(1, 1), (4, 1), (7, 2)])
def test_the_width_is_a_tight_upper_bound(count, rank):
    data = counts_of(qmt.povms.random(3, 4, rank=2, seed=3), count, rank=rank)
    direction = random_states(4, 3, seed=2, rank=3)
    truth = true_width(data, direction)
    assert truth * (1 - 1e-6) <= Fit(data).width(direction, 1e-4).bound <= 1.02 * truth + 1e-4


def test_s_cvx_is_relative_to_the_first_probe():
    history = qmt.certify(counts_of(QUTRIT, 8), batch_size=1, seed=1).history
    assert [entry.num_probes for entry in history] == list(range(1, 9))
    assert 1 <= history[0].s_cvx < 1.03
    assert history[-1].s_cvx < 1e-3 < history[3].s_cvx < history[1].s_cvx


def test_a_solver_that_is_cut_short_only_loosens_the_bound(monkeypatch):
    data = counts_of(qmt.povms.random(3, 4, rank=2, seed=3), 5)
    direction = random_states(4, 3, seed=2, rank=3)
    fit, truth = Fit(data), true_width(data, direction)
    for steps in range(4):
        monkeypatch.setattr(_interior, "_STEPS", steps)
        assert fit.width(direction, 1e-4).bound >= truth


def test_a_solver_that_returns_nonsense_never_certifies(monkeypatch):
    data, rng = counts_of(QUTRIT, 3), np.random.default_rng(1)
    certifier, fit = Certifier(data._rows([0]), 1e-3, rng), Fit(data)

    def converged_in_name(program, point, cost):
        noise = 1e-9 * rng.normal(size=point.residuals.shape)
        return _interior.Point(point.scaling, 1e-12 * point.diagonal, noise, 0 * point.shift)

    honest = certifier.s_cvx(fit)
    monkeypatch.setattr(_interior, "_advance", converged_in_name)
    assert certifier.s_cvx(fit) >= 0.98 * honest > 0.1


def test_a_failed_fit_is_not_certified_even_with_complete_probes(monkeypatch):
    monkeypatch.setattr(_interior, "_STEPS", 3)
    result = qmt.certify(counts_of(QUTRIT, 12), seed=1)
    assert not result.certified
    assert "did not converge" in str(result)
    qmt.plot(result)


def test_a_wrong_fit_on_the_boundary_is_not_certified():
    # QUTRIT alone gives its own probabilities, but a wide set fits these data better.
    data = counts_of(qmt.POVM(0.99 * QUTRIT.effects + 0.0025 * np.eye(3)), 8)
    assert qmt.certify(counts_of(QUTRIT, 8), seed=1).certified
    fit = Fit(data)
    direction = random_states(4, 3, seed=2, rank=3)
    fit.effects = QUTRIT.effects
    assert fit.width(direction, 1e-4).bound >= true_width(data, direction) > 1e-3


def test_a_direction_that_misses_a_thin_set_does_not_certify():
    # Without a Y probe, the fits form a segment, which a real direction cannot see.
    povm = qmt.povms.random(2, 2, seed=4)
    data = sampled(povm, qmt.probes.pauli(1).subset([0, 1, 2]), NOISELESS, seed=1)
    certifier, fit = Certifier(data._rows([0]), 1e-3, np.random.default_rng(1)), Fit(data)
    certifier._direction = certifier._direction.real + 1e-4j * certifier._direction.imag
    assert fit.width(certifier._direction, 1e-4).bound / certifier._unit < 1e-3
    assert certifier.s_cvx(fit) > 0.1


@pytest.mark.parametrize(("dim", "outcomes"), [(2, 2), (3, 2), (3, 5), (4, 3)])
def test_full_rank_is_not_certified_below_dim_squared(dim, outcomes):
    for seed in range(6):
        povm = qmt.povms.random(dim, outcomes, seed=seed)
        result = qmt.certify(counts_of(povm, dim**2, seed=seed), batch_size=dim**2 - 1, seed=seed)
        assert [entry.s_cvx < 1e-3 for entry in result.history] == [False, True]


def test_many_probes_that_do_not_span_are_not_enough():
    real = np.random.default_rng(1).normal(size=(30, 3))
    probes = qmt.ProbeSet(real / np.linalg.norm(real, axis=1, keepdims=True))
    result = qmt.certify(sampled(qmt.povms.random(3, 3, seed=1), probes, 10**4, 1), seed=1)
    assert not result.certified
    assert "NOT CERTIFIED" in str(result)


def test_exact_probabilities_give_the_truth_and_its_ranks():
    povm = qmt.POVM([*QUTRIT.effects[:2], QUTRIT.effects[2:].sum(axis=0), np.zeros((3, 3))])
    probes = qmt.probes.haar(3, 8, seed=1)
    result = qmt.certify(qmt.TomographyData(probes, np.rint(1e15 * probes.probabilities(povm))))
    assert result.certified
    assert qmt.distance(result.povm, povm) < 1e-4
    assert result.ranks.tolist() == [1, 1, 2, 0]
    assert result.spectra == pytest.approx(np.linalg.eigvalsh(povm.effects)[:, ::-1], abs=1e-4)


def test_incomplete_probes_give_no_figure_that_needs_complete_ones():
    basis = qmt.povms.random(3, 3, rank=1, seed=1)
    result = qmt.certify(counts_of(basis, 8, shots=1000), ideal=basis, seed=1)
    assert result.certified
    assert np.isnan(result.raw).all()
    assert result.assignment_fidelity is None
    assert result.error_bound() == 1
    assert "Unique does not mean accurate" in str(result)
    assert "Error bound" in result._repr_html_()
    for refused in (result.diagnostics, lambda: result.interval("effects")):
        with pytest.raises(qmt.InputError):
            refused()


def test_complete_probes_keep_the_usual_guarantees():
    data = counts_of(QUTRIT, 30, shots=10**5)
    result = qmt.certify(data, seed=1)
    assert result.raw == pytest.approx(qmt.reconstruct(data).raw)
    assert qmt.distance(result.povm, QUTRIT) < result.error_bound() < 0.1
    assert result.error_bound() > qmt.TomographyResult.error_bound(result)
    assert "Fit test" in str(result)


def test_prediction_error_is_out_of_sample_and_meets_shot_noise():
    data = counts_of(QUTRIT, 200, shots=1000)
    last = qmt.certify(data, seed=1).history[-1]
    earlier = qmt.certify(data._rows(np.arange(180)), seed=1).povm
    misses = born(data.probes.states[180:], earlier.effects) - data.counts[180:] / 1000
    assert last.prediction_error == pytest.approx(np.abs(misses).sum() / 40)
    assert last.prediction_error == pytest.approx(last.shot_noise, rel=0.3)


@pytest.mark.parametrize("outcomes", [1, 3])
def test_sparse_counts_and_probes_without_shots(outcomes):
    povm = qmt.povms.random(2, outcomes, seed=1)
    for shots, seed in itertools.product(([1], [0, 1, 0, 2], [1] * 6), range(2)):
        result = qmt.certify(counts_of(povm, len(shots), shots, seed), seed=seed)
        assert result.num_probes == np.count_nonzero(shots)
        assert np.isfinite(result.history[-1].s_cvx)
        assert_physical(result.povm)
        assert str(result)


def test_phase_retrieval_count():
    assert [qmt.phase_retrieval_probes(dim) for dim in (2, 3, 4, 16)] == [4, 8, 12, 60]
    assert [qmt.phase_retrieval_probes(5, rank) for rank in (2, 3, 5)] == [24, 25, 25]
    with pytest.raises(qmt.InputError, match="rank is 3"):
        qmt.phase_retrieval_probes(2, 3)
