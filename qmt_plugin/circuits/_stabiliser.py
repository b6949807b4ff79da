"""Clifford circuits for the kets that have one."""

import itertools

import numpy as np
from qiskit import QuantumCircuit

from qmt_plugin.base._types import ComplexArray


def clifford_circuit(ket: ComplexArray, infidelity: float) -> QuantumCircuit | None:
    """Return Clifford gates that prepare a ket, or ``None`` if it is no stabiliser state.

    A stabiliser state is uniform on an affine space of bit strings. Its phases are powers of ``i``
    linear in the free bits, and signs quadratic in them. So a few amplitudes fix the only
    candidate, and the others test it.
    """
    support = np.flatnonzero(np.abs(ket) > np.abs(ket).max() / 2)
    rank = len(support).bit_length() - 1
    if len(support) != 2**rank:
        return None
    # In rising order, an affine space counts in binary through a basis in reduced echelon form.
    units = 2 ** np.arange(rank)
    basis = support[units] ^ support[0]
    bits = np.arange(len(support))[:, None] >> np.arange(rank) & 1
    quarters = np.rint(np.angle(ket[support] / ket[support[0]]) / (np.pi / 2)).astype(int)
    linear = quarters[units]
    edges = np.triu((quarters[units[:, None] | units] - linear[:, None] - linear) % 4 == 2, 1)
    candidate = np.zeros_like(ket)
    phases = 1j ** ((bits @ linear + 2 * np.sum(bits @ edges * bits, axis=1)) % 4)
    candidate[np.bitwise_xor.reduce(bits * basis, axis=1) ^ support[0]] = phases
    if abs(np.vdot(candidate, ket)) ** 2 / len(support) < 1 - infidelity:
        return None

    circuit = QuantumCircuit(len(ket).bit_length() - 1)
    free = [int(vector).bit_length() - 1 for vector in basis]
    for qubit, power in zip(free, linear % 4, strict=True):
        circuit.h(qubit)
        if power:
            (circuit.s, circuit.z, circuit.sdg)[power - 1](qubit)
    for first, second in np.argwhere(edges):
        circuit.cz(free[first], free[second])
    qubits = range(circuit.num_qubits)
    for (control, vector), target in itertools.product(zip(free, basis, strict=True), qubits):
        if vector >> target & 1 and target != control:
            circuit.cx(control, target)
    for qubit in qubits:
        if support[0] >> qubit & 1:
            circuit.x(qubit)
    return circuit
