import itertools

import numpy as np
import pytest
from truth import hermitian_noise, random_states

import qmt_plugin as qmt
from qmt_plugin import duals
from qmt_plugin.duals import _design, _optimized
from qmt_plugin.duals._families import FAMILIES
from qmt_plugin.duals._objective import DUALS, Objective
from qmt_plugin.operators._pauli import pauli_coefficients

OBSERVABLES, STATE = hermitian_noise((2, 4, 4), 1), random_states(1, 4, 2)[0]


@pytest.mark.parametrize("unit_trace", [True, False])
@pytest.mark.parametrize(("family", "kind"), list(itertools.product(list(FAMILIES)[1:], DUALS)))
def test_gradient_matches_finite_differences(family, kind, unit_trace):
    state, targets = 4 * pauli_coefficients(STATE), pauli_coefficients(OBSERVABLES)
    objective = Objective(FAMILIES[family], kind, state, targets, 0.05, unit_trace)
    point = objective.starts(2, np.random.default_rng(3))[1:]
    steps = 1e-6 * np.eye(point.size)
    slopes = (objective(point + steps, None)[0] - objective(point - steps, None)[0]) / 2e-6
    np.testing.assert_allclose(objective(point, None)[1][0], slopes, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("unit_trace", [True, False])
@pytest.mark.parametrize("kind", DUALS)
def test_the_search_minimises_the_variance_that_it_reports(kind, unit_trace, monkeypatch):
    def anywhere(objective, starts, rng):
        point = objective.starts(2, rng)[1:]
        searched.append(np.exp(objective(point, None)[0][0]) - objective._offset)
        return point[0]

    searched = []
    monkeypatch.setattr(_design, "_minimum", anywhere)
    observables, state = hermitian_noise((2, 8, 8), 1), random_states(1, 8, 2, rank=2)[0]
    found = duals.optimize_measurement(
        observables, state, family="mub", duals=kind, unit_trace=unit_trace, hedge=1e-12, seed=1
    )
    assert sum(found.variances) == pytest.approx(searched[0], rel=1e-4)


def test_biased_probabilities_follow_the_coefficients():
    # The second moment is Σ c² / q, which is least where q goes as |c|.
    observable = {"IX": 1, "IY": -2, "IZ": 5, "XI": 3, "YI": 3, "ZI": -2}
    found = duals.optimize_measurement(
        observable, np.eye(4) / 4, family="biased", hedge=1e-6, seed=1
    )
    shares = [each.probabilities for each in found.measurement]
    np.testing.assert_allclose(shares, np.array([[1, 2, 5], [3, 3, 2]]) / 8, atol=1e-4)
    assert found.variances == pytest.approx([128])
    assert found.performance == pytest.approx(128 / 52)


@pytest.mark.parametrize("family", ["mub", "projective", "dilation"])
def test_one_qubit_reaches_the_eigenbasis(family):
    observable, state = hermitian_noise((2, 2), 1), random_states(1, 2, 2)[0]
    found = duals.optimize_measurement(
        observable, state, family=family, duals="state_optimal", hedge=1e-5, seed=1
    )
    assert 1 <= found.performance < 1.001


def test_more_freedom_never_does_worse():
    families = ["pauli", "biased", "mub", "projective"]
    kinds = ["average_optimal", "shared_weighted", "weighted", "state_optimal"]
    table = [
        [
            duals.optimize_measurement(
                OBSERVABLES, STATE, family=family, duals=kind, hedge=1e-4, seed=1
            ).performance
            for family in families
        ]
        for kind in kinds
    ]
    assert np.diff(table, axis=0).max() < 1e-3
    assert np.diff(table, axis=1).max() < 1e-3
    assert 1 < table[-1][-1] < table[0][0] / 1.5


@pytest.mark.parametrize("kind", DUALS)
@pytest.mark.parametrize("family", ["biased", "mub", "projective", "dilation"])
def test_measurement_stays_complete_for_an_eigenstate(family, kind):
    found = duals.optimize_measurement("Z", [1, 0], family=family, duals=kind, starts=3, seed=1)
    assert np.isnan(found.performance)
    assert found.variances[0] < 0.1
    assert duals.variance(found.measurement, "X", [1, 0]) < 1000
    if family == "mub":
        effects = found.measurement[0].effects
        np.testing.assert_allclose(np.einsum("iab,jba->ij", effects[0], effects[1]), 0.5)


def test_a_search_that_does_not_settle_gives_no_result(monkeypatch):
    monkeypatch.setattr(_optimized, "_MAX_STEPS", 1)
    for name in ("_SCOUTING_STEPS", "_STEPS", "_ROUNDS"):
        monkeypatch.setattr(_design, name, 2)
    with pytest.raises(qmt.SolverError, match="did not settle"):
        duals.optimize_measurement(OBSERVABLES, STATE, seed=1)
    with pytest.raises(qmt.SolverError, match="did not settle"):
        duals.optimized([qmt.povms.pauli(1)] * 2, OBSERVABLES, STATE, blocks=1)


@pytest.mark.parametrize(
    ("observable", "state", "options", "message"),
    [
        ("Z", [1, 0], {"family": "sic"}, "family is 'sic'"),
        ("Z", [1, 0], {"duals": "best"}, "duals is 'best'"),
        ("Z", [1, 0], {"hedge": 0}, "hedge is 0"),
        ("Z", [1, 0, 0], {}, "dimension 3"),
        ("ZZ", [1, 0], {}, "acts on 2 qubits"),
        ("I", [1, 0], {}, "multiple of the identity"),
        ("Z" * 12, np.full(4096, 1 / 64), {}, "GiB"),
    ],
)
def test_bad_input_is_named(observable, state, options, message):
    with pytest.raises(qmt.InputError, match=message):
        duals.optimize_measurement(observable, state, **options)
