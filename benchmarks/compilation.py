"""What compiling with a calibration gains: against M3 under a tilt, and against a stale layout."""

import sys

import mthree
import numpy as np
from _timing import note, report
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RYGate, real_amplitudes
from qiskit.quantum_info import Pauli, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeManilaV2

import qmt_plugin as qmt
from qmt_plugin.qiskit import measured_qubits, pass_manager

TILT = 0.2
SHOTS = 100_000
DEVICES = 8
GHZ_SHOTS = 20_000


def flips(up: float, down: float) -> ReadoutError:
    return ReadoutError([[1 - up, up], [down, 1 - down]])


def tilted_axes() -> bool:
    """Estimate each qubit's Z. M3 is given the exact assignment matrices, and we calibrate."""
    noise, turn, readout = NoiseModel(), RYGate(TILT).to_matrix(), flips(0.01, 0.03)
    noise.add_all_qubit_quantum_error(coherent_unitary_error(turn), "measure")
    noise.add_all_qubit_readout_error(readout)
    device = AerSimulator(noise_model=noise, method="density_matrix", seed_simulator=1)
    backend = FakeManilaV2()

    ansatz = real_amplitudes(4, reps=1, entanglement="full")
    state = ansatz.assign_parameters(np.random.default_rng(1).uniform(0, 1.5, 8))
    circuit = state.measure_all(inplace=False)
    labels = ["IIIZ", "IIZI", "IZII", "ZIII", "ZZZZ"]
    truth = np.array([Statevector(state).expectation_value(Pauli(one)).real for one in labels])

    model = qmt.ReadoutCalibration(range(5)).run(device, shots=20_000, seed=1)
    compiled = pass_manager(backend, model, seed_transpiler=1).run(circuit)
    counts = device.run(compiled, shots=SHOTS).result().get_counts()
    ours = model.expectation_value(counts, labels, measured_qubits(compiled))

    plain = transpile(circuit, backend, seed_transpiler=1)
    counts = device.run(plain, shots=SHOTS).result().get_counts()
    m3 = mthree.M3Mitigation()
    m3.cals_from_matrices([(readout.probabilities.T @ np.abs(turn) ** 2).astype(np.float32)] * 5)
    quasi = m3.apply_correction(counts, list(measured_qubits(plain)))
    theirs = np.array([quasi.expval(label) for label in labels])

    for label, exact, estimate, value in zip(labels, truth, ours, theirs, strict=True):
        print(f"{label}: exact {exact:.4f}, ours {estimate}, M3 {value:.4f}")
    values, stderrs = np.array([(one.value, one.stderr) for one in ours]).T
    verdicts = [
        report("Our worst error, in error bars", max(abs(values - truth) / stderrs), at_most=3),
        report("M3's worst error, in the same", max(abs(theirs - truth) / stderrs), at_least=10),
    ]
    return all(verdicts)


def drifted_readout(backend: FakeGuadalupeV2, rng: np.random.Generator) -> NoiseModel:
    """Return the published readout errors, each times a random factor of the order of e or 1/e."""
    noise = NoiseModel()
    for qubits, measure in backend.target["measure"].items():
        error = min(0.2, measure.error * rng.lognormal(sigma=1))
        noise.add_readout_error(flips(error / 2, 3 * error / 2), qubits)
    return noise


def stale_errors() -> bool:
    """Count the wrong shots of a GHZ state, without any mitigation."""
    backend, rng = FakeGuadalupeV2(), np.random.default_rng(1)
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx(range(3), range(1, 4))
    circuit.measure_all()
    default = transpile(circuit, backend, optimization_level=3, seed_transpiler=1)

    wrong = np.zeros((DEVICES, 2))
    for row in wrong:
        noise = drifted_readout(backend, rng)
        # The calibration has no CX, and Aer is far faster on 16 qubits before their errors are in.
        wide = AerSimulator(noise_model=noise, method="matrix_product_state")
        model = qmt.ReadoutCalibration(range(backend.num_qubits)).run(wide, shots=500, seed=1)
        for pair, gate in backend.target["cx"].items():
            noise.add_quantum_error(depolarizing_error(4 / 3 * gate.error, 2), "cx", pair)
        device = AerSimulator(noise_model=noise, method="density_matrix", seed_simulator=1)
        ours = pass_manager(backend, model, 3, seed_transpiler=1).run(circuit)
        for column, compiled in enumerate((default, ours)):
            counts = device.run(compiled, shots=GHZ_SHOTS).result().get_counts()
            row[column] = 1 - (counts["0000"] + counts["1111"]) / GHZ_SHOTS
        print(f"Wrong shots: default {row[0]:.1%}, ours {row[1]:.1%} on {measured_qubits(ours)}")
    before, after = wrong.mean(axis=0)
    note(f"Mean of {DEVICES} devices: default {before:.1%}, ours {after:.1%}")
    return report("Wrong shots, ours / default", after / before, at_most=0.9)


def main() -> bool:
    verdicts = [tilted_axes(), stale_errors()]
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main())
