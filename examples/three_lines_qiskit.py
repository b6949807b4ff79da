"""An ordinary Qiskit script, and the same with three lines changed to correct its readout."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RYGate
from qiskit.result import sampled_expectation_value
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error

import qmt_plugin as qmt
from qmt_plugin.qiskit import measured_qubits, pass_manager

# A stand-in for a device: every axis is tilted, and qubit 0 reads badly.
noise = NoiseModel()
for qubit, error in enumerate([0.12, 0.02, 0.01, 0.03]):
    noise.add_quantum_error(coherent_unitary_error(RYGate(0.2).to_matrix()), "measure", [qubit])
    noise.add_readout_error(ReadoutError([[1 - error, error], [2 * error, 1 - 2 * error]]), [qubit])
backend = AerSimulator(noise_model=noise, method="density_matrix", seed_simulator=1)

circuit = QuantumCircuit(2)
circuit.ry(1.0, 0)
circuit.cx(0, 1)
circuit.ry(0.8, 1)
circuit.measure_all()
print(f"Exact:     {np.cos(0.8):.3f}")

# Before.
compiled = transpile(circuit, backend)
counts = backend.run(compiled, shots=20_000).result().get_counts()
value = sampled_expectation_value(counts, "ZZ")
print(f"Ordinary:  {value:.3f}")

# After.
model = qmt.ReadoutCalibration(range(4)).run(backend, shots=4000, seed=1)  # 1: calibrate
compiled = pass_manager(backend, model).run(circuit)  # 2: compile
counts = backend.run(compiled, shots=20_000).result().get_counts()
value = model.expectation_value(counts, "ZZ", measured_qubits(compiled))  # 3: mitigate
print(f"Corrected: {value}, on qubits {measured_qubits(compiled)}")
