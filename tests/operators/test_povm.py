import copy
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Operator, Pauli
from truth import born, random_states

import qmt_plugin as qmt


@pytest.mark.parametrize(
    ("effects", "cause"),
    [
        (np.eye(2), "shape"),
        (np.zeros((0, 2, 2)), "shape"),
        ([[[1, 0], [0, 1]], [[1]]], "regular array"),
        ([[[np.nan, 0], [0, 1]]], "NaN"),
        ([[[0.5, 0.1j], [0.1j, 0.5]], [[0.5, -0.1j], [-0.1j, 0.5]]], "not Hermitian"),
        ([np.diag([1.1, 0]), np.diag([-0.1, 1])], r"effects\[1\] is not positive"),
        ([np.diag([0.9, 0]), np.diag([0, 1])], "sum to the identity"),
    ],
)
def test_invalid_effects_are_named(effects, cause):
    with pytest.raises(qmt.QMTError, match=cause) as caught:
        qmt.POVM(effects)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(("labels", "cause"), [("aa", "repeats 'a'"), ("abc", "exactly 2")])
def test_invalid_labels_are_named(labels, cause):
    with pytest.raises(qmt.InputError, match=cause):
        qmt.POVM(qmt.povms.computational(1).effects, labels)


def test_povm_is_immutable_even_when_copied():
    source = qmt.povms.sic().effects.copy()
    povm = qmt.POVM(source, "wxyz")
    source[0] = 0
    for twin in (povm, copy.deepcopy(povm), pickle.loads(pickle.dumps(povm))):
        assert twin == qmt.POVM(qmt.povms.sic().effects, "wxyz")
        with pytest.raises(ValueError, match="read-only"):
            twin.effects[0, 0, 0] = 0
    with pytest.raises(AttributeError):
        povm.effects = source


def test_probabilities_follow_the_born_rule():
    povm, states = qmt.povms.random(3, 5, seed=1), random_states(1, 3, seed=2, rank=2)
    np.testing.assert_allclose(povm.probabilities(states[0]), born(states, povm.effects)[0])
    ket = np.array([1, 2j, -2]) / 3
    np.testing.assert_allclose(povm.probabilities(ket), (ket.conj() @ povm.effects @ ket).real)


def test_assignment_matrix_has_prepared_states_as_columns():
    povm = qmt.POVM([np.diag([0.98, 0.05]), np.diag([0.02, 0.95])])
    np.testing.assert_allclose(povm.assignment_matrix(), [[0.98, 0.05], [0.02, 0.95]])


def test_pauli_basis_has_qubit_zero_rightmost():
    povm = qmt.povms.pauli_basis("XZY")
    for qubit, label in enumerate(["IIY", "IZI", "XII"]):
        signs = 1 - 2 * (np.arange(8) >> qubit & 1)
        observable = np.tensordot(signs, povm.effects, 1)
        np.testing.assert_allclose(observable, Pauli(label).to_matrix(), atol=1e-14)


def test_random_pauli_measurement_is_labelled_by_eigenstate():
    povm = qmt.povms.pauli(2)
    effect = povm.effects[povm.labels.index("r-")]
    np.testing.assert_allclose(effect, DensityMatrix.from_label("r-").data / 9, atol=1e-15)


def test_bell_is_cx_then_h():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.h(0)
    rows = Operator(circuit).data
    expected = np.einsum("ja,jb->jab", rows.conj(), rows)
    np.testing.assert_allclose(qmt.povms.bell().effects, expected, atol=1e-15)


@pytest.mark.parametrize("dim", range(2, 18))
def test_sic_effects_have_equal_overlaps(dim):
    effects = qmt.povms.sic(dim).effects.reshape(dim**2, -1)
    expected = (1 + dim * np.eye(dim**2)) / (dim**2 * (dim + 1))
    np.testing.assert_allclose(effects @ effects.conj().T, expected, atol=1e-14)


@pytest.mark.parametrize(("dim", "outcomes", "rank"), [(4, 4, 1), (4, 12, 2), (3, 2, 3)])
def test_random_povm_has_its_rank_and_follows_its_seed(dim, outcomes, rank):
    povm = qmt.povms.random(dim, outcomes, rank=rank, seed=3)
    assert np.linalg.matrix_rank(povm.effects, tol=1e-10).tolist() == [rank] * outcomes
    assert povm == qmt.povms.random(dim, outcomes, rank=rank, seed=3)
    assert povm != qmt.povms.random(dim, outcomes, rank=rank, seed=4)


def test_impossible_rank_is_refused():
    with pytest.raises(qmt.InputError, match="3 effects of rank 1"):
        qmt.povms.random(4, 3, rank=1)


def test_product_places_each_block_on_its_qubits():
    pair, single = qmt.povms.random(4, 3, seed=1), qmt.povms.random(2, 2, seed=2)
    product = qmt.ProductPOVM({(2, 0): pair, (1,): single})
    identity = Operator(np.eye(8))
    expected = [
        identity.compose(Operator(low), [2, 0]).compose(Operator(high), [1]).data
        for high in single.effects
        for low in pair.effects
    ]
    np.testing.assert_allclose(product.to_povm().effects, expected, atol=1e-15)
    assert product.to_povm().labels == ("00", "01", "02", "10", "11", "12")
    states = random_states(1, 8, seed=3)
    np.testing.assert_allclose(product.probabilities(states[0]), born(states, expected)[0])


def test_wide_product_is_never_multiplied_out():
    product = qmt.ProductPOVM([qmt.povms.sic()] * 200)
    assert (product.num_qubits, product.num_outcomes) == (200, 4**200)
    with pytest.raises(qmt.InputError, match="block by block"):
        product.to_povm()


@pytest.mark.parametrize("keys", [[(0,), (2,)], [(0, 1)], [(-1,)], [0], []])
def test_blocks_must_cover_the_qubits(keys):
    with pytest.raises(qmt.InputError):
        qmt.ProductPOVM(dict.fromkeys(keys, qmt.povms.sic()))
