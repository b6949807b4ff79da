"""Simulated devices with known detectors: a rotation, and then lopsided flips."""

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ForLoopOp, IfElseOp
from qiskit.circuit.library import RGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import random_unitary
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error

import qmt_plugin as qmt


@dataclass
class Fault:
    up: float = 0.0
    down: float = 0.0
    tilt: float = 0.0
    azimuth: float = 0.0

    @property
    def rotation(self):
        return RGate(self.tilt, self.azimuth).to_matrix()

    @property
    def assignment(self):
        return np.array([[1 - self.up, self.down], [self.up, 1 - self.down]])

    @property
    def povm(self):
        turn = self.rotation
        return qmt.POVM([turn.conj().T @ np.diag(row) @ turn for row in self.assignment])


DEAD = Fault(0.3, 0.7)
TILTED = [Fault(0.01 + 0.01 * q, 0.09 - 0.01 * q, 0.3 + 0.03 * q, 0.7 + 1.1 * q) for q in range(5)]


def model_of(faults):
    faults = faults if isinstance(faults, dict) else dict(enumerate(faults))
    return qmt.ReadoutModel({(qubit,): fault.povm for qubit, fault in faults.items()})


def simulator(faults):
    noise = NoiseModel()
    for qubit, fault in enumerate(faults):
        noise.add_readout_error(ReadoutError(fault.assignment.T), [qubit])
        if fault.tilt:
            noise.add_quantum_error(coherent_unitary_error(fault.rotation), "measure", [qubit])
    return AerSimulator(noise_model=noise, method="density_matrix", seed_simulator=7)


def line(size, pair_errors=None):
    """Return a chain with gates that are all alike, but for ``pair_errors``."""
    backend = GenericBackendV2(size, coupling_map=CouplingMap.from_line(size), seed=1)
    target = backend.target
    target.add_instruction(IfElseOp, name="if_else")
    target.add_instruction(ForLoopOp, name="for_loop")
    for name, usual in (("cx", 1e-3), ("sx", 1e-4), ("x", 1e-4), ("id", 1e-4)):
        for qubits, old in list(target[name].items()):
            error = (pair_errors or {}).get(tuple(sorted(qubits)), usual)
            new = InstructionProperties(old.duration, error)
            target.update_instruction_properties(name, qubits, new)
    return backend


def ghz(size):
    circuit = QuantumCircuit(size)
    circuit.h(0)
    for qubit in range(1, size):
        circuit.cx(qubit - 1, qubit)
    circuit.measure_all()
    return circuit


def tangle(size):
    """Return a complex state that couples all pairs, and ends with a swap."""
    circuit = QuantumCircuit(size)
    for first in range(size):
        for second in range(first):
            circuit.unitary(random_unitary(4, seed=10 * first + second), [first, second])
    circuit.swap(0, size - 1)
    return circuit
