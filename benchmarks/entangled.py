"""Ground energies with Bell-type bases: their errors, their shots under noise, and their CPU time.

Needs the molecules in ../shared/data. It takes about half an hour of CPU.
"""

import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from unittest.mock import patch

import numpy as np
from _hamiltonians import MOLECULES, ground_state, many_strings
from _timing import note, report
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_hermitian
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, depolarizing_error
from scipy.linalg import expm

import qmt_plugin as qmt
from qmt_plugin.estimation.planning._tailor import Tailor

SHOTS, RUNS = 10**5, 10
# The most RMS error in millihartree, on a line and with any pairs.
LIMITS = {"H2": (2.2, 1.9), "LiH": (2.0, 1.5), "BeH2": (3.8, 2.5), "H2O": (7.0, 4.2)}
# The variances of one shot that Yen et al. give: by sorted insertion, and by coefficient splitting.
PUBLISHED = {"Yen's LiH": (0.882, 0.232), "Yen's BeH2": (1.11, 0.459), "Yen's H2O": (7.59, 1.50)}
# A precision, and the most shots for it over those of single bases.
RATIOS = {"H2": (2e-3, 0.55), "LiH": (2e-3, 0.7), "Heisenberg": (0.02, 1.1), "Hubbard": (0.02, 1.1)}


def noisy(angle: float = 0.0) -> AerSimulator:
    """Return a device with flips of 1% and 3%, and a CZ that depolarises by 0.5% and may turn."""
    noise, turn = NoiseModel(), expm(1j * angle * random_hermitian(4, seed=1).data)
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.03, 0.97]]))
    error = coherent_unitary_error(turn).compose(depolarizing_error(0.005, 2))
    noise.add_all_qubit_quantum_error(error, "cz")
    return AerSimulator(noise_model=noise, max_parallel_threads=1)


def errors_and_bars(name: str, backend: AerSimulator, runs: int) -> np.ndarray:
    operator, energy, circuit = ground_state(name)
    estimators = (qmt.Estimator(backend, entangled=True, seed=seed) for seed in range(runs))
    found = [one.estimate(circuit, operator, budget=SHOTS) for one in estimators]
    return np.array([(one.value - energy, one.stderr) for one in found]).T


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def without_noise() -> list[bool]:
    met, scores = [], []
    for name, limits in LIMITS.items():
        line = CouplingMap.from_line(ground_state(name)[0].num_qubits)
        for label, coupling, limit in zip(
            ("a line", "any pairs"), (line, None), limits, strict=True
        ):
            errors, bars = errors_and_bars(name, AerSimulator(coupling_map=coupling), RUNS)
            met.append(
                report(f"{name}, {label}: RMS error bar in mHa", 1e3 * rms(bars), at_most=limit)
            )
            scores += [*errors / bars]
    label = f"RMS of error / error bar, in all {len(scores)} runs"
    return [*met, report(label, rms(np.array(scores)), at_least=0.8, at_most=1.2)]


def published() -> list[bool]:
    for name, (sorted_insertion, splitting) in PUBLISHED.items():
        variance = SHOTS * rms(errors_and_bars(name, AerSimulator(), 3)[1]) ** 2
        note(f"{name}: {variance:.3f} for one shot, against {sorted_insertion} and {splitting}")
    return []


def shots() -> list[bool]:
    met = []
    for name, (precision, limit) in RATIOS.items():
        (operator, _, circuit), spent = ground_state(name), np.zeros(2)
        for seed, entangled in np.ndindex(3, 2):
            estimator = qmt.Estimator(noisy(), entangled=bool(entangled), seed=seed)
            result = estimator.run([(circuit, operator)], precision=precision).result()
            spent[entangled] += result[0].metadata["total_shots"] / 3
        label = f"{name}: {spent[1]:,.0f} shots with pairs, over {spent[0]:,.0f} without"
        met.append(report(label, spent[1] / spent[0], at_most=limit))
    return met


def coverage() -> list[bool]:
    errors, bars = errors_and_bars("H2", noisy(angle=0.05), 150)
    bias = abs(errors.mean()) / (errors.std() / len(errors) ** 0.5)
    covered = 100 * np.mean(np.abs(errors) < 1.96 * bars)
    return [
        report("H2 with a coherent error too: bias in its standard errors", bias, at_most=3),
        report("coverage of 95% intervals in 150 runs, in %", covered, at_least=92, at_most=98),
    ]


def seconds() -> list[bool]:
    ground_state("LiH")
    start = time.process_time()
    errors_and_bars("LiH", AerSimulator(), 1)
    met = [report("CPU seconds of a LiH run", time.process_time() - start, at_most=30)]
    spent, learn = [], Tailor.learn

    def timed(*arguments: object) -> None:
        start = time.process_time()
        learn(*arguments)
        spent.append(time.process_time() - start)
        if len(spent) == 2:
            # Both rounds are planned, and the simulation of the second is not what is timed.
            raise StopIteration

    state = QuantumCircuit(30)
    state.x(range(0, 30, 3))
    with patch.object(Tailor, "learn", timed), suppress(StopIteration, RuntimeError):
        qmt.Estimator(AerSimulator(), entangled=True, seed=1).estimate(
            state, many_strings(), budget=10**6
        )
    assert len(spent) == 2
    return [
        *met,
        report("CPU seconds to plan 5,000 terms on 30 qubits, twice", sum(spent), at_most=30),
    ]


def main(names: Sequence[str] = ()) -> bool:
    if not MOLECULES.exists():
        note("The molecules are not in ../shared/data.")
        return True
    parts = {one.__name__: one for one in (seconds, without_noise, published, shots, coverage)}
    met = [one for name in names or parts for one in parts[name]()]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
