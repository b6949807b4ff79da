"""Dynamic circuits with eight steering readings on Aer: raw values, ours, and what they cost.

Needs the extra ``dev``. Give ``prices`` or ``coverage`` to run one part.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from _timing import note, report
from joblib import Parallel, delayed
from qiskit.primitives import BackendEstimatorV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

import qmt_plugin as qmt

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from steered_device import constant_depth_ghz, injected_t_gates, long_range_cnot, teleportation

UP, DOWN, READINGS = 0.02, 0.05, 8
BUDGET, SMALL_BUDGET, RUNS = 100_000, 4000, 200
CASES = {
    "Teleportation": teleportation,
    "GHZ state": constant_depth_ghz,
    "Long-range CNOT": long_range_cnot,
    "Injected T gates": injected_t_gates,
}


def device() -> AerSimulator:
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[1 - UP, UP], [DOWN, 1 - DOWN]]))
    return AerSimulator(noise_model=noise, max_parallel_threads=1)


def ours(name: str, seed: int, budget: int) -> tuple[float, float]:
    circuit, label, _ = CASES[name](READINGS)
    found = qmt.Estimator(device(), seed=seed).estimate(circuit, label, budget=budget)
    return found.value, found.stderr


def implied(value: float, readings: int, known: float = 0.0) -> float:
    """Return the shots times the variance from γ² and a calibration, with the best split.

    A state whose value is ``known`` to be near ±1 scatters by less than γ².
    """
    each = (1 - UP - DOWN) ** -2
    return (np.sqrt(each**readings - known**2) + abs(value) * np.sqrt(readings * (each - 1))) ** 2


def prices() -> list[bool]:
    met = []
    for name, case in CASES.items():
        circuit, label, truth = case(READINGS)
        plain = BackendEstimatorV2(backend=device(), options={"seed_simulator": 1})
        raw = plain.run([(circuit, label)], precision=0.007).result()[0].data.evs
        values, bars = np.transpose(Parallel(2)(delayed(ours)(name, k, BUDGET) for k in range(2)))
        note(f"{name}: true {truth:.3f}, raw {raw:.3f}, ours {values[0]:.3f} ± {bars[0]:.3f}")
        cost, readings = np.mean(bars**2) * BUDGET, READINGS + len(label.replace("I", ""))
        met.append(
            report("our shots / those implied", cost / implied(truth, readings), at_most=1.5)
        )
        report("the same, with the state's own scatter", cost / implied(truth, readings, truth))
    return met


def coverage() -> list[bool]:
    met = []
    for name, case in CASES.items():
        runs = Parallel(2)(delayed(ours)(name, seed, SMALL_BUDGET) for seed in range(RUNS))
        values, bars = np.transpose(runs)
        errors = values - case(READINGS)[2]
        note(f"{name}: bias {errors.mean():+.4f} ± {errors.std() / RUNS**0.5:.4f} in {RUNS} runs")
        covered = 100 * np.mean(np.abs(errors) < 1.96 * bars)
        met.append(report("coverage of 95% intervals, %", covered, at_least=92) and covered <= 98)
    return met


PARTS = {part.__name__: part for part in (prices, coverage)}


def main(names=tuple(PARTS)) -> bool:
    warnings.simplefilter("ignore")
    return all([met for name in names for met in PARTS[name]()])  # noqa: C419


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] or PARTS))
