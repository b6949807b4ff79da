"""Measurements whose effects are known without the library, and a test of counts against them."""

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.quantum_info import Operator, random_statevector
from qiskit_aer.noise import NoiseModel, ReadoutError
from scipy.stats import binom

from qmt_plugin.probes._probe_set import ProbeSet


def lopsided():
    """Entangling, complex, and changed by swapping either the qubits or the clbits."""
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, 0)
    circuit.rx(0.4, 1)
    circuit.cx(1, 0)
    circuit.s(1)
    circuit.ry(1.1, 1)
    return circuit


def lopsided_qibo(**readout):
    from qibo import Circuit, gates

    circuit = Circuit(2)
    circuit.add([gates.RY(0, 0.7), gates.RX(1, 0.4), gates.CNOT(1, 0), gates.S(1)])
    circuit.add([gates.RY(1, 1.1), gates.M(0, 1, **readout)])
    return circuit


def effects_of(unitary):
    rows = Operator(unitary).data
    return np.einsum("ja,jb->jab", rows.conj(), rows)


LOPSIDED = effects_of(lopsided())


def scattered():
    """``lopsided`` read into two registers, with the clbits crossed and one between them unused."""
    circuit = QuantumCircuit(
        QuantumRegister(2), ClassicalRegister(2, "z"), ClassicalRegister(1, "a")
    )
    circuit.compose(lopsided(), inplace=True)
    circuit.measure([0, 1], [2, 0])
    effects = np.zeros((8, 4, 4), dtype=complex)
    effects[[0b000, 0b100, 0b001, 0b101]] = LOPSIDED
    return circuit, effects


def feed_forward():
    """Qubit 1 is read along Y if qubit 0, read along X, gave 1, and else along Z."""
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.sdg(1)
        circuit.h(1)
    circuit.measure(1, 1)
    return circuit, np.array([Operator.from_label(s).data for s in ("0+", "r-", "1+", "l-")])


def sic():
    """The SIC measurement of Zambrano et al., with qubit 0 as its ancilla."""
    circuit = QuantumCircuit(2)
    circuit.ry(np.arccos(1 / np.sqrt(3)), 0)
    circuit.rz(3 * np.pi / 4, 0)
    circuit.h(0)
    circuit.cz(0, 1)
    circuit.h([0, 1])
    return circuit, effects_of(circuit)[:, ::2, ::2]


def entangled_probes(dim):
    return ProbeSet([random_statevector(dim, seed=k).data for k in range(dim**2 + 2)])


def flip_matrix(from_zero, from_one):
    return np.array([[1 - from_zero, from_one], [from_zero, 1 - from_one]])


def with_flips(effects, flips):
    """Return the effects after clbit ``k`` is misread with the two chances in ``flips[k]``."""
    assignment = np.ones((1, 1))
    for pair in flips:
        assignment = np.kron(flip_matrix(*pair), assignment)
    return np.einsum("jk,kab->jab", assignment, effects)


def readout_noise(flips_by_qubit):
    model = NoiseModel()
    for qubit, pair in flips_by_qubit.items():
        model.add_readout_error(ReadoutError(flip_matrix(*pair).T), [qubit])
    return model


def assert_follows(result, effects):
    """Fail if any count is too unlikely under the Born rule. False alarms: under 1 in 10^4."""
    counts = result.data.counts
    born = np.einsum("iab,jba->ij", result.data.probes.states, effects).real.clip(0, 1)
    assert counts.shape == born.shape
    shots = counts.sum(axis=1, keepdims=True)
    tails = np.minimum(binom.cdf(counts, shots, born), binom.sf(counts - 1, shots, born))
    assert tails.min() > 5e-5 / counts.size


def tilted_chain(width):
    circuit = QuantumCircuit(width)
    circuit.u(0.7, 0.3, 1.1, 0)
    if width > 1:
        circuit.cx(0, 1)
        circuit.rx(0.5, 0)
    return circuit
