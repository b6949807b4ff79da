import numpy as np
import pytest
from truth import assert_physical, born, random_states, sampled

import qmt_plugin as qmt

PROBES = {
    "pauli": qmt.probes.pauli(3),
    "tetrahedron": qmt.probes.tetrahedron(2),
    "2-design": qmt.probes.sic(5),
    "mixed": qmt.ProbeSet(random_states(20, 3, seed=1, rank=2)),
    "qutrit and qubit": qmt.ProbeSet.product(
        [qmt.ProbeSet(random_states(11, 3, seed=2)), qmt.probes.pauli(1).subset([0, 1, 2, 4])]
    ),
}


def by_lstsq(states, frequencies):
    design = states.conj().reshape(len(states), -1)
    return np.linalg.lstsq(design, frequencies)[0].T.reshape(-1, *states.shape[1:])


@pytest.mark.parametrize("name", PROBES)
def test_raw_is_least_squares_with_unequal_shots(name):
    probes = PROBES[name]
    shots = np.random.default_rng(3).integers(5, 500, len(probes))
    data = sampled(qmt.povms.random(probes.dim, 3, seed=4), probes, shots, seed=5)
    result = qmt.reconstruct(data)
    expected = by_lstsq(probes.states, data.counts / shots[:, None])
    np.testing.assert_allclose(result.raw, expected, atol=1e-12)
    assert_physical(result.povm)


@pytest.mark.parametrize("name", PROBES)
def test_noiseless_counts_give_the_povm_back(name):
    probes = PROBES[name]
    povm = qmt.povms.random(probes.dim, probes.dim + 1, rank=1, seed=1)
    counts = np.rint(1e13 * born(probes.states, povm.effects))
    result = qmt.reconstruct(qmt.TomographyData(probes, counts))
    np.testing.assert_allclose(result.povm.effects, povm.effects, rtol=0, atol=1e-9)


def test_probes_without_shots_are_left_out():
    probes = qmt.probes.pauli(2)
    shots = np.where(np.arange(36) % 7 == 3, 0, 100)
    data = sampled(qmt.povms.random(4, 3, seed=1), probes, shots, seed=2)
    expected = by_lstsq(probes.states[shots > 0], data.counts[shots > 0] / 100)
    np.testing.assert_allclose(qmt.reconstruct(data).raw, expected, atol=1e-12)


def test_random_draws_use_the_papers_estimator():
    probes = qmt.probes.pauli(2)
    shots = np.random.default_rng(1).multinomial(60, np.full(36, 1 / 36))
    counts = sampled(qmt.povms.bell(), probes, shots, seed=2).counts
    single = 6 * qmt.probes.pauli(1).states - 2 * np.eye(2)
    duals = [np.kron(high, low) for high in single for low in single]
    result = qmt.reconstruct(qmt.TomographyData(probes, counts, sampling="random"))
    np.testing.assert_allclose(result.raw, np.tensordot(counts.T / 60, duals, 1), atol=1e-13)
    assert_physical(result.povm)


@pytest.mark.parametrize(
    ("probes", "shots", "cause"),
    [
        (qmt.probes.pauli(1).subset([0, 1, 2, 3]), 10, "span 3 of the 4"),
        (qmt.ProbeSet(random_states(15, 4, seed=1)), 10, "span 15 of the 16"),
        (qmt.probes.pauli(1), [9, 9, 9, 9, 0, 0], "2 of the 6 probes have no shots, 'r'"),
    ],
)
def test_probes_that_do_not_determine_the_povm_say_so(probes, shots, cause):
    data = sampled(qmt.povms.random(probes.dim, 2, seed=1), probes, shots, seed=1)
    with pytest.raises(qmt.InputError, match="do not determine the POVM") as caught:
        qmt.reconstruct(data)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        (np.ones((2, 6)), "one row per probe"),
        (np.full((6, 2), 0.5), "Probabilities"),
        (np.full((6, 2), np.nan), "nan"),
        (-np.eye(6, 2, k=-2, dtype=int), r"counts\[2, 0\] is -1"),
        (np.zeros((6, 2)), "at least one shot"),
        ([{"0": 1}] * 6, "whole numbers"),
    ],
)
def test_invalid_counts_are_named(counts, cause):
    with pytest.raises(qmt.InputError, match=cause):
        qmt.TomographyData(qmt.probes.pauli(1), counts)
