"""The means and the peaks of MitigatedSampler's shots, beside raw shots and M3's distribution."""

import sys
import time

import numpy as np
from _timing import note, report
from mthree import M3Mitigation
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedSampler

RUNS = 10


def qaoa(width: int) -> tuple[QuantumCircuit, float, float]:
    """Return one layer on a line, with its mean Z and the mean ZZ of its edges.

    An inner edge has -1/2, and each of the two outer ones has -(1 + √2) / 4.
    """
    circuit = QuantumCircuit(width)
    circuit.h(range(width))
    circuit.rzz(-np.pi / 4, range(width - 1), range(1, width))
    circuit.rx(np.pi / 4, range(width))
    return circuit, 0.0, -(width - 2 + 2**0.5) / (2 * width - 2)


def product(width: int) -> tuple[QuantumCircuit, float, float]:
    circuit, angles = QuantumCircuit(width), np.linspace(0.4, 1.6, width)
    for qubit, angle in enumerate(angles):
        circuit.ry(angle, qubit)
    return circuit, np.cos(angles).mean(), np.mean(np.cos(angles[1:]) * np.cos(angles[:-1]))


def ghz(width: int) -> tuple[QuantumCircuit, float, float]:
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit, 0.0, 1.0


def figures(chances: dict[str, float]) -> np.ndarray:
    """Return the mean Z, the mean ZZ of neighbours, and the population of equal bits."""
    signs = np.where(np.array([*map(list, chances)]) == "0", 1.0, -1)
    each = signs.mean(axis=1), np.mean(signs[:, 1:] * signs[:, :-1], axis=1), np.ptp(signs, 1) == 0
    return np.array(each) @ [*chances.values()] / sum(chances.values())


def shot_noise(counts: dict[str, int], assignment: np.ndarray) -> np.ndarray:
    """Return the standard errors of the unbiased mean Z and mean ZZ, from one run's raw counts."""
    bits = np.repeat(np.array([*map(list, counts)]).astype(int), [*counts.values()], axis=0)
    z = ([1, -1] @ np.linalg.inv(assignment))[bits]
    return np.std([z.mean(axis=1), np.mean(z[:, 1:] * z[:, :-1], axis=1)], axis=1) / len(z) ** 0.5


def compare(name: str, circuit: QuantumCircuit, z: float, zz: float, shots: int) -> list[bool]:
    """All sides know the exact flips, of 1% and 3%."""
    width, matrix, noise = circuit.num_qubits, np.array([[0.99, 0.03], [0.01, 0.97]]), NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError(matrix.T))
    backend = AerSimulator(noise_model=noise, method="matrix_product_state")
    model = qmt.ReadoutModel.from_assignment(dict.fromkeys(range(width), matrix))
    m3, found, seconds = M3Mitigation(), [], []
    m3.cals_from_matrices([matrix.astype(np.float32)] * width)
    for seed in range(RUNS if width < 100 else 2):
        sampler = MitigatedSampler(backend, model, seed=seed, check_drift=False)
        start = time.process_time()
        (result,) = sampler.run([circuit.measure_all(inplace=False)], shots=shots).result()
        seconds.append(time.process_time() - start)
        raw = result.metadata["raw"]["meas"].get_counts()
        theirs = m3.apply_correction(raw, list(range(width))).nearest_probability_distribution()
        found.append([*map(figures, (raw, theirs, result.data.meas.get_counts()))])
    errors = np.array(found) - [z, zz, 0]
    means, noise_of_means = errors.mean(axis=0), shot_noise(raw, matrix)
    text = "; ".join(
        f"{who} {own[0]:+.4f}, {own[1]:+.4f}"
        for who, own in zip(("raw", "M3", "ours"), means, strict=True)
    )
    note(f"{name}, {width} qubits, {shots:,} shots. Bias of Z and ZZ: {text}")
    if width >= 100:
        return [report("CPU seconds, the simulation's too", min(seconds), at_most=10)]
    met = [
        report(
            "our larger bias / shot noise", np.max(np.abs(means[2, :2]) / noise_of_means), at_most=1
        )
    ]
    if name == "GHZ":
        note(f"Population in %: raw {100 * means[0, 2]:.1f}, M3 {100 * means[1, 2]:.1f}")
        met.append(report("our population in %", 100 * means[2, 2], at_least=98))
    return met


def main() -> bool:
    met = [one for width in (12, 16, 20, 24) for one in compare("QAOA", *qaoa(width), 4096)]
    met += compare("Product", *product(30), 8192) + compare("GHZ", *ghz(30), 10_000)
    return all(met + compare("Product", *product(100), 8192))


if __name__ == "__main__":
    sys.exit(not main())
