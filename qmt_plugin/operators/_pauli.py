"""Pauli matrices and their eigenstates."""

import numpy as np

from qmt_plugin.base._checks import frozen
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._frame import Frame

PAULI_LETTERS = "IXYZ"
PAULI_MATRICES = frozen(
    np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
)

# The +1 and -1 eigenstates of Z, X and Y in turn.
EIGENSTATE_LABELS = "01+-rl"
EIGENSTATE_BASES = "ZXY"
EIGENSTATES = frozen(
    np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    / np.sqrt([1, 1, 2, 2, 2, 2])[:, None]
)


def pauli_frame(dim: int) -> Frame:
    """Return the Pauli strings of a system of qubits, through I, X, Y, Z with qubit 0 fastest."""
    return Frame([PAULI_MATRICES] * (dim.bit_length() - 1))


def pauli_coefficients(matrices: ComplexArray) -> RealArray:
    """Return the ``c`` with ``X = Σ c_P P``, for Hermitian ``X`` of shape ``(..., dim, dim)``."""
    dim = matrices.shape[-1]
    overlaps = pauli_frame(dim).overlaps(matrices.reshape(-1, dim, dim))
    return overlaps.T.reshape(*matrices.shape[:-2], dim**2) / dim
