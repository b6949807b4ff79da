"""What compiling with a calibration gains: against M3 under a tilt, and against Qiskit's layout."""

import copy
import sys

import mthree
import numpy as np
from _timing import note, report
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RYGate, real_amplitudes
from qiskit.quantum_info import Pauli, Statevector
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeManilaV2

import qmt_plugin as qmt
from qmt_plugin.qiskit import measured_qubits, pass_manager

# The largest that the published data of ibm_perth show.
TILT = 0.02
RUNS = 20
SHOTS = 100_000
CALIBRATION_SHOTS = 20_000
DEVICES = 8
GHZ_SHOTS = 20_000


def flips(up: float, down: float) -> ReadoutError:
    return ReadoutError([[1 - up, up], [down, 1 - down]])


def tilted_axes() -> bool:
    """Estimate each qubit's Z. Both sides calibrate, with the same number of shots."""
    noise, turn, readout = NoiseModel(), RYGate(TILT).to_matrix(), flips(0.01, 0.03)
    noise.add_all_qubit_quantum_error(coherent_unitary_error(turn), "measure")
    noise.add_all_qubit_readout_error(readout)
    device = AerSimulator(noise_model=noise, method="density_matrix")
    backend = FakeManilaV2()

    ansatz = real_amplitudes(4, reps=1, entanglement="full")
    state = ansatz.assign_parameters(np.random.default_rng(1).uniform(0, 1.5, 8))
    circuit = state.measure_all(inplace=False)
    labels = ["IIIZ", "IIZI", "IZII", "ZIII", "ZZZZ"]
    truth = np.array([Statevector(state).expectation_value(Pauli(one)).real for one in labels])

    plain, experiment = (
        transpile(circuit, backend, seed_transpiler=1),
        qmt.ReadoutCalibration(range(5)),
    )
    assignment, rng = readout.probabilities.T @ np.abs(turn) ** 2, np.random.default_rng(1)
    # M3 needs only all qubits in 0 and all in 1, so each of those gets more shots.
    each = len(experiment.probes) * CALIBRATION_SHOTS // 2
    errors, stderrs = np.zeros((2, RUNS, len(labels))), np.zeros((RUNS, len(labels)))
    for run in range(RUNS):
        model = experiment.run(device, shots=CALIBRATION_SHOTS, seed=run)
        compiled = pass_manager(backend, model, seed_transpiler=1).run(circuit)
        job = device.run([compiled, plain], shots=SHOTS, seed_simulator=10**6 * run)
        own, theirs = job.result().get_counts()
        ours = model.expectation_value(own, labels, measured_qubits(compiled))
        m3, found = mthree.M3Mitigation(), rng.multinomial(each, assignment.T, (5, 2)) / each
        m3.cals_from_matrices(list(found.swapaxes(1, 2).astype(np.float32)))
        quasi = m3.apply_correction(theirs, list(measured_qubits(plain)))
        errors[:, run] = np.array([[one.value for one in ours], quasi.expval(labels)]) - truth
        stderrs[run] = [one.stderr for one in ours]
    mine, peer = np.sqrt(np.mean(errors**2, axis=(1, 2)))
    note(f"RMS error over {RUNS} runs: ours {mine:.4f}, M3 {peer:.4f}")
    scores = np.sqrt(np.mean((errors[0] / stderrs) ** 2))
    is_honest = report("Our RMS error, in error bars", scores, at_most=1.3)
    return report("RMS error, ours / M3's", mine / peer, at_most=1) and is_honest


def drifted_readout(
    backend: FakeGuadalupeV2, rng: np.random.Generator
) -> tuple[NoiseModel, Target]:
    """Multiply each published readout error by about e or 1/e, and publish the result anew."""
    noise, fresh = NoiseModel(), copy.deepcopy(backend.target)
    for qubits, measure in backend.target["measure"].items():
        error = min(0.2, measure.error * rng.lognormal(sigma=1))
        noise.add_readout_error(flips(error / 2, 3 * error / 2), qubits)
        properties = InstructionProperties(measure.duration, error)
        fresh.update_instruction_properties("measure", qubits, properties)
    return noise, fresh


def layouts() -> bool:
    """Count the wrong shots of a GHZ state, without any mitigation."""
    backend, rng = FakeGuadalupeV2(), np.random.default_rng(1)
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx(range(3), range(1, 4))
    circuit.measure_all()
    default = transpile(circuit, backend, optimization_level=3, seed_transpiler=1)

    wrong = np.zeros((DEVICES, 3))
    for row in wrong:
        noise, fresh = drifted_readout(backend, rng)
        # The calibration has no CX, and Aer is far faster on 16 qubits before their errors are in.
        wide = AerSimulator(noise_model=noise, method="matrix_product_state")
        model = qmt.ReadoutCalibration(range(backend.num_qubits)).run(wide, shots=500, seed=1)
        for pair, gate in backend.target["cx"].items():
            noise.add_quantum_error(depolarizing_error(4 / 3 * gate.error, 2), "cx", pair)
        device = AerSimulator(noise_model=noise, method="density_matrix", seed_simulator=1)
        ours = pass_manager(backend, model, 3, seed_transpiler=1).run(circuit)
        informed = transpile(circuit, target=fresh, optimization_level=3, seed_transpiler=1)
        for column, compiled in enumerate((default, informed, ours)):
            counts = device.run(compiled, shots=GHZ_SHOTS).result().get_counts()
            row[column] = 1 - (counts["0000"] + counts["1111"]) / GHZ_SHOTS
    stale, exact, own = wrong.mean(axis=0)
    note(
        f"Wrong shots on {DEVICES} devices: Qiskit {stale:.1%} with stale errors and {exact:.1%} "
        f"with the exact ones, ours {own:.1%}"
    )
    report("Ours / Qiskit's with the exact errors", own / exact)
    return report("Ours / Qiskit's with stale errors", own / stale, at_most=0.9)


def main() -> bool:
    verdicts = [tilted_axes(), layouts()]
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main())
