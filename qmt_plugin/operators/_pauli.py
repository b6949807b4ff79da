"""Pauli matrices and their eigenstates."""

import numpy as np

from qmt_plugin._checks import frozen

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
