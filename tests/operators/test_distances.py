import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import PTM, SuperOp
from truth import born, hermitian_noise, largest_subset_norm, random_states

import qmt_plugin as qmt
from qmt_plugin.operators import _operational


@given(st.integers(1, 4), st.integers(1, 10), st.integers(0, 10**6), st.booleans())
def test_operational_distance_is_the_largest_subset_norm(dim, outcomes, seed, balanced):
    deltas = hermitian_noise((outcomes, dim, dim), seed)
    deltas -= balanced * deltas.mean(axis=0)
    assert qmt.distance(deltas, 0 * deltas) == pytest.approx(largest_subset_norm(deltas), abs=1e-10)


def test_sixteen_outcomes_are_exact():
    first, second = (qmt.povms.random(4, 16, rank=1, seed=seed) for seed in (1, 2))
    expected = largest_subset_norm(first.effects - second.effects)
    assert qmt.operational_interval(first, second) == pytest.approx((expected, expected))


@pytest.mark.parametrize("entries", [0, 200, 2000])
@pytest.mark.parametrize("balanced", [True, False])
def test_interval_of_an_unfinished_search_holds_the_truth(monkeypatch, entries, balanced):
    monkeypatch.setattr(_operational, "EXACT_OUTCOMES", 2)
    monkeypatch.setattr(_operational, "_SEARCH_ENTRIES", entries)
    for seed in range(10):
        deltas = hermitian_noise((11, 6, 6), seed)
        deltas -= balanced * deltas.mean(axis=0)
        lower, upper = qmt.operational_interval(deltas, 0 * deltas)
        exact = largest_subset_norm(deltas)
        assert 0.9 * exact <= lower <= exact + 1e-12 <= upper + 2e-12


def test_many_outcomes_give_an_interval_and_never_a_guess():
    first, second = (qmt.povms.random(8, 64, rank=2, seed=seed) for seed in (1, 2))
    lower, upper = qmt.operational_interval(first, second)
    deltas = first.effects - second.effects
    witnessed = np.abs(born(random_states(500, 8, seed=3), deltas)).sum(axis=1).max() / 2
    values, vectors = np.linalg.eigh(deltas)
    ceiling = np.einsum("jak,jk,jbk->ab", vectors, np.abs(values), vectors.conj())
    assert witnessed <= lower < upper <= np.linalg.norm(ceiling, 2) / 2 + 1e-12
    with pytest.raises(qmt.InputError, match="operational_interval"):
        qmt.distance(first, second)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("operational", 1),
        ("average", 5**0.5),
        ("average-tv", 5**0.5 / 2),
        ("frobenius", 8**0.5),
        ("spectral", 2),
    ],
)
def test_opposite_detectors(kind, expected):
    effects = np.array([np.eye(4), np.zeros((4, 4))])
    assert qmt.distance(qmt.POVM(effects), qmt.POVM(effects[::-1]), kind) == pytest.approx(expected)


def test_different_shapes_are_refused():
    with pytest.raises(qmt.InputError, match="4 outcomes in dimension 2"):
        qmt.distance(qmt.povms.sic(), qmt.povms.bell())


@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_channel_equals_qiskits_transfer_matrix(qubits):
    noisy, ideal = (qmt.povms.random(2**qubits, 5, seed=seed) for seed in (1, 2))
    superoperator = sum(
        np.outer(out.ravel("F"), into.ravel("F").conj())
        for out, into in zip(ideal.effects, noisy.effects, strict=True)
    )
    expected = PTM(SuperOp(superoperator)).data
    np.testing.assert_allclose(qmt.measurement_channel(noisy, ideal), expected, atol=1e-14)


def test_sic_channel_is_proportional_to_depolarising():
    channel = qmt.measurement_channel(qmt.povms.sic(), qmt.povms.sic())
    np.testing.assert_allclose(channel, np.diag([1, 1 / 3, 1 / 3, 1 / 3]) / 2, atol=1e-15)


def test_qutrits_have_no_pauli_channel():
    with pytest.raises(qmt.InputError, match="not made of qubits"):
        qmt.measurement_channel(qmt.povms.sic(3), qmt.povms.sic(3))
