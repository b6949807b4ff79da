import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import DensityMatrix, Pauli, Statevector
from truth import born, random_states

import qmt_plugin as qmt


def test_pauli_probes_match_qiskits_labels():
    probes = qmt.probes.pauli(3)
    assert probes.labels[:7] == ("000", "001", "00+", "00-", "00r", "00l", "010")
    expected = [DensityMatrix.from_label(label).data for label in probes.labels]
    np.testing.assert_allclose(probes.states, expected, atol=1e-15)
    kets = [Statevector.from_label(label).data for label in probes.labels]
    np.testing.assert_allclose(probes.kets, kets, atol=1e-15)


def test_tetrahedron_has_its_documented_bloch_vectors():
    paulis = np.array([Pauli(letter).to_matrix() for letter in "XYZ"])
    corners = [[1, 1, 1], [-1, -1, 1], [1, -1, -1], [-1, 1, -1]]
    np.testing.assert_allclose(born(qmt.probes.tetrahedron(1).states, paulis) * 3**0.5, corners)


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(2, 3)), min_size=1, max_size=4))
def test_product_probabilities_equal_the_dense_ones(shapes):
    factors = [random_states(*shape, seed=seed, rank=2) for seed, shape in enumerate(shapes)]
    probes = qmt.ProbeSet.product(map(qmt.ProbeSet, factors))
    states = [np.eye(1)]
    for factor in factors:
        states = [np.kron(high, low) for high in factor for low in states]
    povm = qmt.povms.random(probes.dim, 3, seed=1)
    np.testing.assert_allclose(probes.states, states, atol=1e-14)
    np.testing.assert_allclose(probes.probabilities(povm), born(states, povm.effects), atol=1e-13)
    np.testing.assert_allclose(probes.subset([-1]).states, states[-1:], atol=1e-14)


def test_subset_keeps_labels_and_kets():
    probes = qmt.probes.pauli(2).subset([29, 3])
    assert probes.labels == ("rl", "0-")
    np.testing.assert_allclose(probes.kets[0], Statevector.from_label("rl").data, atol=1e-15)


def test_wide_products_cost_nothing_until_multiplied_out():
    probes = qmt.probes.pauli(20)
    assert (len(probes), probes.dim) == (6**20, 2**20)
    with pytest.raises(qmt.InputError, match="GiB"):
        _ = probes.states


@pytest.mark.parametrize(
    ("states", "cause"),
    [
        ([1, 0], "shape"),
        ([[1, 0], [1, 1]], r"states\[1\] is not normalised"),
        ([np.diag([1.2, -0.2])], "not positive"),
        ([[np.inf, 0]], "infinite"),
    ],
)
def test_invalid_states_are_named(states, cause):
    with pytest.raises(qmt.InputError, match=cause):
        qmt.ProbeSet(states)


def test_mixed_probes_have_no_kets():
    with pytest.raises(qmt.InputError, match="'warm' is a mixed state"):
        _ = qmt.ProbeSet([np.diag([1, 0]), np.diag([0.9, 0.1])], ["cold", "warm"]).kets
