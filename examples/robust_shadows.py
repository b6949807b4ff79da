"""Plain against calibrated shadows under a faulty readout, in Qiskit and in Qibo."""

import qibo
from qibo import gates
from qibo.hamiltonians import SymbolicHamiltonian
from qibo.symbols import X, Y, Z
from qiskit import QuantumCircuit
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error

import qmt_plugin as qmt


def compare(circuit, backend, observable):
    experiment = qmt.ShadowExperiment(circuit)
    for name, calibration in (("plain", False), ("calibrated", True)):
        shadow = experiment.run(backend, settings=10_000, shots=5, seed=1, calibration=calibration)
        print(f"  {name:<12}{shadow.estimate(observable)}")


circuit = QuantumCircuit(3)
circuit.ry(1.1, 0)
circuit.cx([0, 1], [1, 2])
circuit.rx(0.6, 2)
energy = SparsePauliOp(["IZZ", "XXX", "YII"], [1.0, 0.5, -0.7])
print(f"Exact energy  {Statevector(circuit).expectation_value(energy).real:.3f}")

noise = NoiseModel(basis_gates=["u", "rx", "ry", "cx"])
noise.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.15, 0.85]]))
noise.add_all_qubit_quantum_error(coherent_unitary_error(RYGate(0.15).to_matrix()), "measure")
print("Aer, with lopsided errors and a tilted axis")
compare(circuit, AerSimulator(noise_model=noise), energy)

simulator = qibo.construct_backend("numpy")
in_qibo = qibo.Circuit(3)
in_qibo.add([gates.RY(0, 1.1), gates.CNOT(0, 1), gates.CNOT(1, 2), gates.RX(2, 0.6)])
in_qibo.add(gates.M(0, 1, 2, p0=0.05, p1=0.15))
form = Z(0) * Z(1) + 0.5 * X(0) * X(1) * X(2) - 0.7 * Y(2)
print("Qibo, with lopsided errors")
compare(in_qibo, simulator, SymbolicHamiltonian(form, backend=simulator))
