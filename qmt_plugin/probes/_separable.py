"""Probes that single-qubit gates prepare, and what a thermal start makes of them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin.base._checks import complex_array
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._pauli import PAULI_MATRICES

# A qubit whose Bloch vector is shorter than 1 by more than this is entangled.
_IMPURITY = 1e-12


def bloch_vectors(kets: ComplexArray) -> RealArray:
    """Return each qubit's Bloch vector in each ket, of shape ``(count, qubits, 3)``."""
    count, dim = kets.shape
    vectors = np.empty((count, dim.bit_length() - 1, 3))
    for qubit in range(vectors.shape[1]):
        split = kets.reshape(count, -1, 2, 2**qubit)
        reduced = np.einsum("maib,majb->mij", split, split.conj())
        vectors[:, qubit] = np.einsum("mij,pji->mp", reduced, PAULI_MATRICES[1:]).real
    return vectors


def are_separable(bloch: RealArray) -> NDArray[np.bool_]:
    """Tell which kets, given by their Bloch vectors, are products of single-qubit states."""
    return np.all(np.linalg.norm(bloch, axis=-1) > 1 - _IMPURITY, axis=-1)


def product_states(bloch: RealArray) -> ComplexArray:
    """Return the density matrices of independent qubits with these Bloch vectors."""
    qubits = (np.eye(2) + np.tensordot(bloch, PAULI_MATRICES[1:], 1)) / 2
    states = np.ones((len(bloch), 1, 1), dtype=complex)
    for qubit in qubits.swapaxes(0, 1):
        dim = 2 * states.shape[1]
        states = np.einsum("mab,mcd->macbd", qubit, states).reshape(-1, dim, dim)
    return states


def read_populations(populations: ArrayLike, num_qubits: int) -> RealArray:
    """Return each qubit's excited population, from one number for all or from a list."""
    values = complex_array(populations, "populations")
    if values.shape not in ((), (num_qubits,)):
        raise InputError(
            f"populations has shape {values.shape}; give one number, or {num_qubits}: one per "
            "qubit, with qubit 0 first."
        )
    if values.imag.any() or values.real.min() < 0 or values.real.max() >= 0.5:
        raise InputError(
            f"populations is {populations!r}; give probabilities of starting in |1> that are at "
            "least 0 and below 0.5."
        )
    return np.full(num_qubits, values.real)
