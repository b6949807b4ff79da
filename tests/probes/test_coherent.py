import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.special import factorial

import qmt_plugin as qmt
from qmt_plugin import probes


def displaced_vacuum(alpha):
    lower = np.diag(np.arange(1, 70) ** 0.5, 1)
    return expm(alpha * lower.T - np.conj(alpha) * lower)[:, 0]


def whole_state(alphas, coefficients):
    return coefficients @ np.array([displaced_vacuum(alpha) for alpha in alphas])


def test_coherent_states_are_displaced_vacua():
    alphas = [0, 0.3 - 1.1j, -2]
    expected = [displaced_vacuum(alpha)[:40] for alpha in alphas]
    np.testing.assert_allclose(probes.coherent(alphas, 40).kets, expected, atol=1e-12)
    bright = probes.coherent([30j], 1100).kets[0]
    assert abs(bright) ** 2 @ np.arange(1100) == pytest.approx(900)


def test_superpositions():
    alphas, coefficients = [0.5j, 1 - 0.2j], [2, 1 - 3j]
    state = whole_state(alphas, coefficients)
    ket = probes.coherent([alphas], 30, coefficients=[coefficients]).kets[0]
    np.testing.assert_allclose(ket, state[:30] / np.linalg.norm(state), atol=1e-12)


def test_truncation_is_never_silent():
    with pytest.raises(qmt.InputError, match=r"Probe 1 has 0.567 .* dim to about 12"):
        probes.coherent([0.1, 2], 4)
    probes.coherent([0.1, 2], 12)
    part = displaced_vacuum(2)[:4]
    np.testing.assert_allclose(
        probes.coherent([2], 4, max_loss=1).kets[0], part / np.linalg.norm(part)
    )


def test_a_fit_reports_the_states_that_its_recipe_gives():
    targets = probes.haar(4, 4, seed=1)
    fit = probes.fit_coherent(targets, 2, seed=1)
    states = np.array(list(map(whole_state, fit.alphas, fit.coefficients)))
    np.testing.assert_allclose(np.linalg.norm(states, axis=1), 1)
    np.testing.assert_allclose(np.vecdot(targets.kets, states[:, :4]), fit.fidelities**0.5)
    np.testing.assert_allclose(np.linalg.norm(states[:, 4:], axis=1) ** 2, fit.losses)
    np.testing.assert_allclose(fit.probes(50).kets, states[:, :50], atol=1e-9)
    with pytest.raises(qmt.InputError, match="would misstate"):
        fit.probes()
    assert np.array_equal(fit.alphas, probes.fit_coherent(targets, 2, seed=1).alphas)


@pytest.mark.parametrize(("terms", "loss_weight"), [(1, 0), (2, 0), (2, 1)])
def test_equation_19_is_minimised_as_well_as_scipy_does(terms, loss_weight):
    target, photons = probes.haar(5, 1, seed=4).kets[0], np.arange(60)

    def cost(point):
        alphas, coefficients = point.view(complex).reshape(2, terms, 1)
        kets = np.exp(-(abs(alphas) ** 2) / 2) * alphas**photons / factorial(photons) ** 0.5
        state = np.sum(coefficients * kets, axis=0)
        part = state[:5] / np.linalg.norm(state)
        kept = np.linalg.norm(part) ** 2
        return (np.linalg.norm(part / kept**0.5 - target) ** 2 + loss_weight * (1 - kept)) / kept

    fit = probes.fit_coherent([target], terms, loss_weight=loss_weight, seed=1)
    starts = np.random.default_rng(0).normal(size=(8, 4 * terms))
    best = min(minimize(cost, start).fun for start in starts)
    assert cost(np.r_[fit.alphas[0], fit.coefficients[0]].view(float)) <= best + 1e-6


def test_enough_terms_reach_any_target():
    fit = probes.fit_coherent(probes.gpb(4), 4, seed=1)
    assert fit.fidelities.min() > 0.999
    assert abs(fit.coefficients).max() < 100
    assert fit.probes().mse_factor == pytest.approx(640, rel=0.01)
    assert fit.probes().labels == probes.gpb(4).labels


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: probes.coherent([[1, 2]], 20), "together with coefficients"),
        (lambda: probes.coherent([[1, 1]], 20, coefficients=[[1, -1]]), "cancel"),
        (lambda: probes.coherent([[1, 1]], 20, coefficients=[1, -1]), "like alphas"),
        (lambda: probes.coherent([100], 4, max_loss=1), "misstate"),
        (lambda: probes.fit_coherent(probes.pauli(1).thermal(0.1), 2), "mixed"),
        (lambda: probes.fit_coherent(probes.pauli(1), 2, loss_weight=-1), "loss_weight"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qmt.InputError, match=message):
        call()
