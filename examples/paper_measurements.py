"""The five measurements of Zambrano et al. (2025), on a simulation of the paper's device.

Appendix D of that paper gives the coherence times, readout fidelities and one-qubit gate errors
used here. It gives no figures for the CZ or for the asymmetry of the readout: those are guesses.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import average_gate_fidelity, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, thermal_relaxation_error

import qmt_plugin as qmt

TOTAL_SHOTS = 10**6

T1_NS = (33_600, 30_600)
T2_NS = (13_000, 9_100)
READOUT_FIDELITY = (0.969, 0.980)
PULSE_INFIDELITY = (1.3e-3, 6.7e-3)
PULSE_NS = 40

GUESSED_CZ_NS = 70
GUESSED_CZ_DEPOLARIZATION = 0.02
GUESSED_SHARE_OF_MISREAD_ONES = 0.75


def device() -> AerSimulator:
    noise = NoiseModel(basis_gates=["rz", "sx", "cz"])
    for qubit in (0, 1):
        decay = thermal_relaxation_error(T1_NS[qubit], T2_NS[qubit], PULSE_NS)
        # Whatever part of the measured infidelity decay does not explain is depolarising.
        unexplained = max(PULSE_INFIDELITY[qubit] - (1 - average_gate_fidelity(decay)), 0)
        noise.add_quantum_error(
            decay.compose(depolarizing_error(2 * unexplained, 1)), "sx", [qubit]
        )

        both_errors = 2 * (1 - READOUT_FIDELITY[qubit])
        from_one = GUESSED_SHARE_OF_MISREAD_ONES * both_errors
        from_zero = both_errors - from_one
        readout = ReadoutError([[1 - from_zero, from_zero], [from_one, 1 - from_one]])
        noise.add_readout_error(readout, [qubit])

    decays = [thermal_relaxation_error(T1_NS[q], T2_NS[q], GUESSED_CZ_NS) for q in (0, 1)]
    depolarization = depolarizing_error(GUESSED_CZ_DEPOLARIZATION, 2)
    for first, second in ((0, 1), (1, 0)):
        error = decays[first].expand(decays[second]).compose(depolarization)
        noise.add_quantum_error(error, "cz", [first, second])
    return AerSimulator(noise_model=noise)


def experiments() -> dict[str, qmt.MeasurementTomography]:
    sic, identity, hadamard, haar, bell = (QuantumCircuit(2) for _ in range(5))
    sic.ry(np.arccos(1 / np.sqrt(3)), 0)
    sic.rz(3 * np.pi / 4, 0)
    sic.h(0)
    sic.cz(0, 1)
    sic.h([0, 1])

    hadamard.h([0, 1])

    for qubit in (0, 1):
        haar.unitary(random_unitary(2, seed=qubit), [qubit])

    bell.cx(0, 1)
    bell.h(0)

    return {
        "SIC": qmt.MeasurementTomography([0, 1], sic, ancillas=[0]),
        "Identity": qmt.MeasurementTomography([0, 1], identity),
        "Hadamard": qmt.MeasurementTomography([0, 1], hadamard),
        "Haar": qmt.MeasurementTomography([0, 1], haar),
        "Bell": qmt.MeasurementTomography([0, 1], bell),
    }


def main() -> None:
    backend, rng = device(), np.random.default_rng(1)
    print(f"About {TOTAL_SHOTS:,} randomly drawn probes each. Distances are operational.")
    print(f"{'Measurement':<12}{'Dimension':>10}{'From ideal':>12}{'95% bound':>11}")
    for name, experiment in experiments().items():
        shots = TOTAL_SHOTS // len(experiment.probes)
        result = experiment.run(backend, shots=shots, seed=rng, sampling="random")
        distance = qmt.distance(result.povm, result.ideal)
        print(f"{name:<12}{result.povm.dim:>10}{distance:>12.3f}{result.error_bound(0.95):>11.3f}")


if __name__ == "__main__":
    main()
