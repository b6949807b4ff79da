"""Ground energies from tailored settings, against the best published schemes, without noise.

Needs the molecules in ../shared/data. It takes about half an hour of CPU.
"""

import sys
import time
import warnings

import numpy as np
from _hamiltonians import MOLECULES, ground_state, many_strings
from _timing import note, report
from joblib import Parallel, delayed
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

import qmt_plugin as qmt

# In millihartree: the best published error at 1,000 shots, then our limit and our aim at 100,000.
TARGETS = {"H2": (52, 4, 3), "LiH": (30, 2.7, 2), "BeH2": (60, 5.8, 4.5), "H2O": (110, 10.5, 8)}
RUNS = {"H2": 600, "LiH": 250, "BeH2": 200, "H2O": 200, "chain": 600, "cluster": 600}


def runs(name: str, seeds: range, sizes: dict) -> list[tuple[float, float]]:
    """Return each run's error and error bar. Without a total, the settings are random."""
    operator, energy, circuit = ground_state(name)
    observables = operator if "total_shots" in sizes else None
    experiment = qmt.ShadowExperiment(circuit, observables=observables)
    backend = AerSimulator(max_parallel_threads=1)
    with warnings.catch_warnings():
        # Random settings leave long terms without shots.
        warnings.simplefilter("error" if observables else "ignore", qmt.QMTWarning)
        shadows = (experiment.run(backend, seed=s, calibration=False, **sizes) for s in seeds)
        return [(one.value - energy, one.stderr) for one in (s.estimate(operator) for s in shadows)]


def errors_of(name: str, count: int, **sizes: int) -> tuple[float, float, float]:
    """Return the RMS error in thousandths, the median error bar over it, and the coverage."""
    halves = (delayed(runs)(name, range(half, count, 2), sizes) for half in (0, 1))
    errors, bars = np.vstack(Parallel(2)(halves)).T
    rms = np.sqrt(np.mean(errors**2))
    return 1e3 * rms, np.median(bars) / rms, 100 * np.mean(np.abs(errors) < 1.96 * bars)


def planning_seconds() -> float:
    terms = many_strings()
    start = time.process_time()
    experiment = qmt.ShadowExperiment(QuantumCircuit(30), observables=terms)
    experiment.cost(AerSimulator(), total_shots=10**5, rounds=1)
    return time.process_time() - start


def main() -> bool:
    if not MOLECULES.exists():
        note("The molecules are not in ../shared/data.")
        return True
    operator, _, circuit = ground_state("LiH")
    start = time.process_time()
    experiment = qmt.ShadowExperiment(circuit, observables=operator)
    experiment.run(AerSimulator(), total_shots=10**5, seed=1).estimate(operator)
    met = [report("CPU seconds of a calibrated LiH run", time.process_time() - start, at_most=20)]
    met.append(report("CPU seconds to plan 5,000 terms", planning_seconds(), at_most=10))
    for name, count in RUNS.items():
        for shots in (1000, 10**5):
            note(f"{name}, {shots:,} shots, {count} runs")
            rms, ratio, coverage = errors_of(name, count, total_shots=shots)
            if name in TARGETS:
                published, limit, aim = TARGETS[name]
                limit = round(1.15 * published, 1) if shots == 1000 else limit
                label = "RMS error in mHa" + f" (aim {aim})" * (shots > 1000)
                met.append(report(label, rms, at_most=limit))
            met.append(report("median error bar / RMS error", ratio, at_most=1.3, at_least=0.8))
            met.append(report("coverage of 95% intervals, in %", coverage, at_least=92))
    for name in ("H2", "LiH", "chain", "cluster"):
        note(f"{name}, 1,000 random settings of 10 shots, 200 runs")
        _, ratio, coverage = errors_of(name, 200, settings=1000, shots=10)
        met.append(report("median error bar / RMS error", ratio, at_most=1.3, at_least=0.8))
        met.append(report("coverage of 95% intervals, in %", coverage, at_least=92))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
