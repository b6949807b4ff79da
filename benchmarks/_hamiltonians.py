"""Hamiltonians with their ground states, for the benchmarks of tailored settings."""

import csv
from functools import cache
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy.sparse.linalg import eigsh

MOLECULES = Path(__file__).parents[2] / "shared" / "data" / "molecules"
SPINS = 10


def hamiltonian(name: str) -> SparsePauliOp:
    """Return a molecule, the critical Ising chain, a cluster state in a field, or one of two more.

    Those are open chains of 12 qubits: Heisenberg's, and Hubbard's with U/t = 4 at half filling.
    """
    sites = range(SPINS)
    if name == "Heisenberg":
        terms = [(2 * letter, [q, q + 1], 1.0) for q in range(11) for letter in "XYZ"]
        return SparsePauliOp.from_sparse_list(terms, 12)
    if name == "Hubbard":
        terms = [(hop, [q, q + 1], -0.5) for q in range(11) if q != 5 for hop in ("XX", "YY")]
        return SparsePauliOp.from_sparse_list(terms + [("ZZ", [q, q + 6], 1) for q in range(6)], 12)
    if name == "chain":
        terms = [("ZZ", [q - 1, q], -1) for q in sites[1:]] + [("X", [q], -1) for q in sites]
    elif name == "cluster":
        terms = [("ZXZ", [q - 1, q, q + 1], -1) for q in sites[1:-1]]
        terms += [("XZ", [0, 1], -1), ("ZX", sites[-2:], -1), *(("Z", [q], 0.1) for q in sites)]
    else:
        with open(MOLECULES / f"{name.lower()}.csv", newline="") as file:
            rows = list(csv.reader(file))[1:]
        return SparsePauliOp.from_list([(label, float(value)) for label, value in rows])
    return SparsePauliOp.from_sparse_list(terms, SPINS)


@cache
def ground_state(name: str) -> tuple[SparsePauliOp, float, QuantumCircuit]:
    """Return a Hamiltonian, its lowest energy, and a circuit that is one ``initialize``."""
    operator = hamiltonian(name)
    start = np.random.default_rng(0).random(2**operator.num_qubits)
    energies, states = eigsh(operator.to_matrix(sparse=True), 1, which="SA", v0=start)
    circuit = QuantumCircuit(operator.num_qubits)
    circuit.initialize(states[:, 0], normalize=True)
    return operator, float(energies[0]), circuit
