"""The simulated detector that the benchmarks share."""

from functools import reduce

import numpy as np

import qmt_plugin as qmt


def noisy_basis_data(qubits, *, shots=1000, seed=1, family=qmt.probes.pauli):
    """Return a Haar-random basis with 1.5% and 3% bit flips, and counts from it."""
    rng = np.random.default_rng(seed)
    basis = qmt.povms.random(2**qubits, 2**qubits, rank=1, seed=rng)
    confusion = reduce(np.kron, [np.array([[0.985, 0.03], [0.015, 0.97]])] * qubits)
    povm, probes = qmt.POVM(np.tensordot(confusion, basis.effects, 1)), family(qubits)
    return povm, qmt.TomographyData(probes, rng.multinomial(shots, probes.probabilities(povm)))
