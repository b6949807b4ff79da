import numpy as np
import pytest
from qiskit.quantum_info import random_unitary

import qmt_plugin as qmt
from qmt_plugin import probes


@pytest.mark.parametrize("dim", [2, 3, 4, 5, 7, 8, 9, 11, 16, 25, 27, 32])
def test_mub_overlaps(dim):
    kets = probes.mub(dim).kets
    expected = np.eye(len(kets)) + np.kron(1 - np.eye(dim + 1), np.ones((dim, dim))) / dim
    np.testing.assert_allclose(abs(kets.conj() @ kets.T) ** 2, expected, atol=1e-13)


@pytest.mark.parametrize(
    ("solid", "vertices", "neighbours", "cosine"),
    [
        ("tetrahedron", 4, 3, -1 / 3),
        ("octahedron", 6, 4, 0),
        ("cube", 8, 3, 1 / 3),
        ("icosahedron", 12, 5, 5**-0.5),
        ("dodecahedron", 20, 3, 5**0.5 / 3),
    ],
)
def test_solids_are_regular(solid, vertices, neighbours, cosine):
    kets = probes.platonic(solid).kets
    cosines = np.sort(2 * abs(kets.conj() @ kets.T) ** 2 - 1, axis=1)
    assert len(kets) == vertices
    np.testing.assert_allclose(cosines[:, -1 - neighbours : -1], cosine, atol=1e-13)
    assert len(probes.platonic(solid, 3).factors) == 3


def test_gpb_uses_the_columns_of_its_basis():
    basis = random_unitary(3, seed=1).data
    states = probes.gpb(3, basis)
    kets = dict(zip(states.labels, states.kets, strict=True))
    np.testing.assert_allclose(kets["1"], basis[:, 1])
    np.testing.assert_allclose(kets["1+2"], (basis[:, 1] + basis[:, 2]) / 2**0.5)
    np.testing.assert_allclose(kets["0+i2"], (basis[:, 0] + 1j * basis[:, 2]) / 2**0.5)


def test_haar_states_have_the_second_moment_of_the_haar_measure():
    kets = probes.haar(3, 20_000, seed=1).kets
    pairs = np.einsum("ma,mb->mab", kets, kets).reshape(-1, 9)
    swap = np.eye(9).reshape(3, 3, 9).swapaxes(0, 1).reshape(9, 9)
    np.testing.assert_allclose(pairs.T @ pairs.conj() / 20_000, (np.eye(9) + swap) / 12, atol=0.006)
    assert np.array_equal(probes.haar(3, 5, seed=1).kets, kets[:5])


def test_random_products_put_the_first_subsystem_last():
    states = probes.random_product(2, 50, dims=[2, 3], seed=1)
    assert (np.linalg.matrix_rank(states.kets.reshape(-1, 3, 2)) == 1).all()
    assert (np.linalg.matrix_rank(states.kets.reshape(-1, 2, 3)) == 2).all()
    states._require_complete()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: probes.mub(6), "powers of a prime"),
        (lambda: probes.mub(1024), "GiB"),
        (lambda: probes.gpb(2, [[1, 1], [0, 1]]), "away from unitary"),
        (lambda: probes.gpb(3, np.eye(2)), "shape"),
        (lambda: probes.platonic("sphere"), "choose one of"),
        (lambda: probes.haar(2, 0), "count is 0"),
        (lambda: probes.random_product(3, 5, dims=[2, 3]), "one per subsystem"),
        (lambda: probes.random_product(40, 5), "GiB"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qmt.InputError, match=message):
        call()
