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
# The molecules of Yen, Ganeshram and Izmaylov, arXiv:2201.01471, with bonds of 1 Å.
_X, _Z = np.sin(np.radians(107.6 / 2)), np.cos(np.radians(107.6 / 2))
YEN = {
    "Yen's LiH": "Li 0 0 0; H 0 0 1",
    "Yen's BeH2": "Be 0 0 0; H 0 0 1; H 0 0 -1",
    "Yen's H2O": f"O 0 0 0; H {_X} 0 {_Z}; H {-_X} 0 {_Z}",
}


def hamiltonian(name: str) -> SparsePauliOp:
    """Return a molecule, the critical Ising chain, a cluster state in a field, or one of two more.

    Those are open chains of 12 qubits: Heisenberg's, and Hubbard's with U/t = 4 at half filling.
    """
    sites = range(SPINS)
    if name in YEN:
        return _computed(YEN[name])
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


def _computed(atoms: str) -> SparsePauliOp:
    """Return a molecule in the STO-3G basis and the Jordan-Wigner encoding, up spins first."""
    from pyscf import ao2mo, gto, scf

    field = scf.RHF(gto.M(atom=atoms, basis="sto-3g", symmetry=True, verbose=0)).run()
    size = len(orbitals := field.mo_coeff)
    two = ao2mo.restore(1, ao2mo.kernel(field.mol, orbitals), size)
    one = orbitals.T @ field.get_hcore() @ orbitals - np.einsum("prrq->pq", two) / 2
    lower = [
        SparsePauliOp.from_sparse_list(
            [("Z" * k + "X", range(k + 1), 0.5), ("Z" * k + "Y", range(k + 1), 0.5j)], 2 * size
        )
        for k in range(2 * size)
    ]
    hops = [
        sum(lower[p + spin].adjoint() @ lower[q + spin] for spin in (0, size))
        for p, q in np.ndindex(size, size)
    ]

    def summed(weights: np.ndarray) -> SparsePauliOp:
        return SparsePauliOp.sum([*map(SparsePauliOp.__mul__, hops, weights.flat)]).simplify()

    pairs = (
        hop @ summed(own) / 2 for hop, own in zip(hops, two.reshape(-1, size, size), strict=True)
    )
    return SparsePauliOp.sum([summed(one), *pairs]).simplify(1e-9)


@cache
def ground_state(name: str) -> tuple[SparsePauliOp, float, QuantumCircuit]:
    """Return a Hamiltonian, its lowest energy, and a circuit that is one ``initialize``."""
    operator = hamiltonian(name)
    start = np.random.default_rng(0).random(2**operator.num_qubits)
    energies, states = eigsh(operator.to_matrix(sparse=True), 1, which="SA", v0=start)
    circuit = QuantumCircuit(operator.num_qubits)
    circuit.initialize(states[:, 0], normalize=True)
    return operator, float(energies[0]), circuit


def many_strings() -> dict[str, float]:
    """Return 5,000 Jordan-Wigner strings on 30 qubits, with coefficients over three decades."""
    rng, terms = np.random.default_rng(0), {}
    while len(terms) < 5000:
        letters, ends = np.full(30, "I"), np.sort(rng.choice(30, 4, replace=False))
        letters[ends[0] : ends[1]] = letters[ends[2] : ends[3]] = "Z"
        letters[ends] = rng.choice(["X", "Y"], 4)
        terms["".join(letters)] = rng.normal() * 10 ** rng.uniform(-3, 0)
    return terms
