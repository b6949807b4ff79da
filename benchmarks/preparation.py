"""How well, and how fast, a measured preparation tells a warm qubit from its detector."""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from _timing import best_times, note, report
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from faulty_device import WARM, Faults, FaultyDevice

SHOTS = 4000
QUBIT = replace(WARM, tilt=0.02)


def errors_and_coverage(fault: Faults) -> tuple[np.ndarray, np.ndarray]:
    """Return the bias and the coverage of the population and both flips, over 1,200 qubits."""
    experiment = qmt.ReadoutCalibration(range(60), preparation="measured")
    truth, errors, widths = np.append(fault.thermal, fault.true_flips), [], []
    for seed in range(20):
        model = experiment.run(FaultyDevice([fault] * 60), shots=SHOTS, seed=seed)
        found, flips, gauges = model.preparation.populations, model.flips, model.preparation.gauges
        for qubit in range(60):
            estimates = found[qubit], *flips[qubit]
            errors.append([one.value for one in estimates] - truth)
            widths.append([1.96 * one.stderr for one in estimates] + np.eye(3)[0] * gauges[qubit])
    return np.mean(errors, axis=0), 100 * (np.abs(errors) < widths).mean(axis=0)


def coverage() -> bool:
    bias, covered = errors_and_coverage(QUBIT)
    note("Population, P(1 given 0) and P(0 given 1) of 1,200 qubits")
    met = report("Largest bias, in thousandths", 1000 * np.abs(bias).max(), at_most=1)
    met &= report("Least coverage of a 95% interval, %", covered.min(), at_least=92)
    met &= report("Most coverage, %", covered.max(), at_most=98)
    kicked = [replace(QUBIT, early_kick=0.01), replace(QUBIT, late_kick=0.01)]
    least = min(errors_and_coverage(fault)[1].min() for fault in kicked)
    return met & report("Least coverage if readings flip 1% of qubits, %", least, at_least=92)


def parities() -> bool:
    ghz, device = QuantumCircuit(8), FaultyDevice([QUBIT] * 8)
    ghz.h(0)
    ghz.cx(range(7), range(1, 8))
    mostly_x, scores, widths = qmt.RandomizedMeasurement.pauli([0.98, 0.01, 0.01]), [], []
    for preparation, truth in {"ideal": None, "measured": 0.96, "corrected": 1.0}.items():
        experiment = qmt.ShadowExperiment(ghz, measurement=mostly_x, preparation=preparation)
        shadow = experiment.run(device, settings=600, shots=40, seed=1, calibration_shots=10_000)
        estimator = MitigatedEstimator(device, shots=20_000, seed=1, preparation=preparation)
        data = estimator.run([(ghz, "X" * 8)]).result()[0].data
        both = shadow.estimate("X" * 8), qmt.Estimate(float(data.evs), float(data.stds))
        note(f"GHZ parity, {preparation}: shadows {both[0]}, MitigatedEstimator {both[1]}")
        scores += [abs(one.value - truth) / one.stderr for one in both if truth]
        widths += [one.stderr for one in both if truth]
    met = report("Worst distance from 0.96 and from 1, in error bars", max(scores), at_most=3)
    return met & report("Widest of those error bars, in hundredths", 100 * max(widths), at_most=3)


def bound() -> bool:
    device = FaultyDevice([QUBIT])
    experiment = qmt.MeasurementTomography([0], preparation="measured")
    results = [experiment.run(device, shots=20_000, seed=seed) for seed in range(100)]
    errors = [qmt.distance(one.povm, qmt.POVM(QUBIT.effects), "operational") for one in results]
    bounds = np.array([one.error_bound() for one in results])
    note(f"One qubit, 20,000 shots a probe: error {np.mean(errors):.4f}, bound {bounds.mean():.4f}")
    return report("Runs of 100 in which the bound holds", np.sum(errors <= bounds), at_least=95)


def fit_time() -> bool:
    experiment = qmt.ReadoutCalibration(range(127), preparation="measured")
    device, rng = FaultyDevice([QUBIT] * 127), np.random.default_rng(0)
    bits = [device.bits(circuit, SHOTS, rng) for circuit in experiment.circuits()]
    results = [BitArray.from_bool_array(one, "little") for one in bits]
    (seconds,) = best_times({"qmt": lambda: experiment.analyze(results)}, repeats=3).values()
    return report("Seconds to analyse 127 qubits", seconds, at_most=1)


def main() -> bool:
    with warnings.catch_warnings():
        # Ideal probes give an impossible parity, and many calibrations name a pair by chance.
        warnings.simplefilter("ignore", qmt.QMTWarning)
        return coverage() & parities() & bound() & fit_time()


if __name__ == "__main__":
    sys.exit(not main())
