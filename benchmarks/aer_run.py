"""A whole 4-qubit run, from probes to POVM, against Aer's own time for the same circuits."""

import sys

from _timing import best_times, note, report
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import qmt_plugin as qmt

QUBITS = [0, 1, 2, 3]
SHOTS = 1000


def ghz_measurement() -> QuantumCircuit:
    circuit = QuantumCircuit(len(QUBITS))
    for qubit in reversed(QUBITS[1:]):
        circuit.cx(qubit - 1, qubit)
    circuit.h(0)
    return circuit


def device_noise() -> NoiseModel:
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(1e-3, 1), "sx")
    model.add_all_qubit_quantum_error(depolarizing_error(1e-2, 2), "cx")
    model.add_all_qubit_readout_error(ReadoutError([[0.985, 0.015], [0.03, 0.97]]))
    return model


def compare(name: str, backend: AerSimulator) -> bool:
    def run() -> qmt.TomographyResult:
        experiment = qmt.MeasurementTomography(QUBITS, ghz_measurement())
        return experiment.run(backend, shots=SHOTS, seed=1)

    # Aer gets its circuits built and compiled beforehand, and its counts are not even read.
    circuits = qmt.MeasurementTomography(QUBITS, ghz_measurement()).circuits(backend=backend)
    seconds = best_times(
        {"run": run, "aer": lambda: backend.run(circuits, shots=SHOTS).result()}, repeats=3
    )
    note(
        f"{name}, {len(circuits)} circuits: run {seconds['run']:.2f} s, Aer {seconds['aer']:.2f} s"
    )
    return report(f"{name}, run / Aer", seconds["run"] / seconds["aer"], at_most=1.25)


def main() -> bool:
    backends = {"No noise": AerSimulator(), "Noise": AerSimulator(noise_model=device_noise())}
    verdicts = [compare(name, backend) for name, backend in backends.items()]
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main())
