import numpy as np
import pytest
from qiskit.quantum_info import (
    Operator,
    Pauli,
    PauliList,
    SparseObservable,
    SparsePauliOp,
    random_hermitian,
)

import qmt_plugin as qmt
from qmt_plugin.operators._observables import is_many, pauli_sum

TERMS = {"XYI": 0.5, "IZY": -2.0, "III": 1.5}
MATRIX = SparsePauliOp.from_list(TERMS.items()).to_matrix()


def test_every_form_gives_the_same_operator():
    from qibo.hamiltonians import Hamiltonian, SymbolicHamiltonian
    from qibo.symbols import X, Y, Z

    symbolic = SymbolicHamiltonian(0.5 * X(2) * Y(1) + 2j * Z(1) * Z(0) * X(0) + 1.5, nqubits=3)
    operator = SparsePauliOp.from_list([*TERMS.items(), ("ZZZ", 1j), ("ZZZ", -1j)])
    forms = [TERMS, MATRIX, MATRIX.tolist(), Operator(MATRIX), operator, symbolic]
    forms += [SparseObservable.from_list(list(TERMS.items())), Hamiltonian(3, symbolic.matrix)]
    for form in forms:
        assert not is_many(form)
        np.testing.assert_allclose(pauli_sum(form, 3).matrix(), MATRIX, atol=1e-14)
    assert is_many(forms)
    assert is_many([MATRIX, MATRIX])


def test_a_pauli_list_is_a_list():
    bases = np.random.default_rng(1).integers(3, size=(600, 2))
    shadow = qmt.Shadow.from_pauli(bases, 0 * bases + [0, 1])
    assert shadow.estimate(PauliList(["IX", "-YI"])) == shadow.estimate(["IX", {"YI": -1}])


@pytest.mark.parametrize("label", ["r0-", "1lX", "+IZ"])
def test_projector_labels(label):
    np.testing.assert_allclose(pauli_sum(label, 3).matrix(), Operator.from_label(label), atol=1e-14)


def test_signed_paulis_and_dense_matrices():
    np.testing.assert_allclose(pauli_sum(Pauli("-YX"), 2).matrix(), Pauli("-YX").to_matrix())
    matrix = random_hermitian(8, seed=1).data
    np.testing.assert_allclose(pauli_sum(matrix, 3).matrix(), matrix, atol=1e-14)


@pytest.mark.parametrize(
    ("observable", "cause"),
    [
        ("ZZ", "acts on 2 qubits, but 3"),
        ("ZAZ", "no Pauli label"),
        ({"ZZZ": 1j}, "not Hermitian"),
        ({"ZZZ": np.nan}, "NaN"),
        (np.triu(np.ones((8, 8))), "not Hermitian"),
        (np.eye(4), "square matrix on 3"),
        (object(), "must be numbers"),
    ],
)
def test_bad_observables_are_named(observable, cause):
    with pytest.raises(qmt.InputError, match=cause):
        pauli_sum(observable, 3)
