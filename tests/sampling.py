"""Shadow data from exact states, without the library."""

from functools import reduce
from itertools import pairwise

import numpy as np
from qiskit.quantum_info import Pauli, SparsePauliOp

AXES = np.array([[(np.eye(2) + s * Pauli(p).to_matrix()) / 2 for s in (1, -1)] for p in "XYZ"])


class Sampler:
    """Draws Pauli shadows. ``effects[q]`` has shape ``(bases, 2, 2, 2)``."""

    def __init__(self, state, effects=None):
        state = np.asarray(state)
        table = np.outer(state, state.conj()) if state.ndim == 1 else state
        self.width = width = len(table).bit_length() - 1
        table = table[None]
        for qubit in range(width):
            rest = table.shape[1] // 2
            own = (AXES if effects is None else effects[qubit]).reshape(6, 2, 2)
            split = table.reshape(-1, rest, 2, rest, 2)
            table = np.einsum("kba,txayb->ktxy", own, split).reshape(-1, rest, rest)
        table = table.real.reshape([3, 2] * width)
        table = table.transpose(*range(0, 2 * width, 2), *range(1, 2 * width, 2))
        self.cumulative = np.clip(table.reshape(3**width, -1), 0, None).cumsum(axis=1)

    def __call__(self, settings, shots, seed, probabilities=None):
        rng = np.random.default_rng(seed)
        bases = settings
        if np.ndim(settings) == 0:
            bases = rng.choice(3, (settings, self.width), p=probabilities)
        rows = bases @ 3 ** np.arange(self.width)
        ladder = (self.cumulative + np.arange(len(self.cumulative))[:, None] * 2).ravel()
        found = np.searchsorted(ladder, 2 * rows[:, None] + rng.random((len(rows), shots)))
        return bases, found[..., None] >> np.arange(self.width) & 1


def ising_chain(order):
    """Return -ΣZZ - ΣX along the qubits in ``order``, its ground state, and that energy."""
    terms = [("ZZ", list(pair), -1) for pair in pairwise(order)]
    terms += [("X", [qubit], -1) for qubit in order]
    hamiltonian = SparsePauliOp.from_sparse_list(terms, len(order))
    energies, states = np.linalg.eigh(hamiltonian.to_matrix())
    return hamiltonian, states[:, 0], energies[0]


def noisy_axes(up, down, tilt):
    """Return one qubit's three bases with bit flips, after a turn about a skew axis."""
    generator = reduce(
        np.add, (w * Pauli(p).to_matrix() for w, p in zip((0.6, 0.8), "XY", strict=True))
    )
    turn = np.cos(tilt / 2) * np.eye(2) - 1j * np.sin(tilt / 2) * generator
    return np.einsum("ot,btxy->boxy", [[1 - up, down], [up, 1 - down]], turn @ AXES @ turn.conj().T)
