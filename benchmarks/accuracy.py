"""Error against shots for every estimator, beside the bounds. Saves accuracy.png."""

import sys
from collections import defaultdict

import numpy as np
from _detectors import noisy_basis_data
from _timing import note, report
from matplotlib.figure import Figure

import qmt_plugin as qmt

QUBITS = 3
SHOTS = 10 ** np.arange(2, 7)
RUNS = 5
METHODS = ("pls", "two-stage", "wls", "mle")
BOUNDS = ("fixed-shot", "theorem-3")


def errors(shots, seed):
    """Return each estimator's operational distance to the truth, and each bound on "pls"."""
    povm, data = noisy_basis_data(QUBITS, shots=shots, seed=seed)
    results = {method: qmt.reconstruct(data, method) for method in METHODS}
    found = {method: qmt.distance(result.povm, povm) for method, result in results.items()}
    return found | {bound: results["pls"].error_bound(0.95, bound=bound) for bound in BOUNDS}


def main() -> bool:
    table = defaultdict(list)
    for shots in SHOTS:
        for seed in range(RUNS):
            for name, value in errors(shots, seed).items():
                table[name].append(value)
    runs = {name: np.reshape(values, (len(SHOTS), RUNS)) for name, values in table.items()}

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax = figure.subplots()
    for name, values in runs.items():
        style, label = ("--", f"{name} bound, 95%") if name in BOUNDS else ("o-", name)
        ax.loglog(SHOTS, values.mean(axis=1), style, label=label)
    ax.set(xlabel="shots per probe", ylabel="operational distance to the truth")
    ax.set_title(f"{QUBITS} qubits, Pauli probes, mean of {RUNS} detectors")
    ax.legend()
    figure.savefig("accuracy.png", dpi=100)

    means = {name: values[2].mean() for name, values in runs.items()}
    note(f"{QUBITS} qubits, {SHOTS[2]:,} shots per probe: pls errs by {means['pls']:.4f}")
    for name in (*METHODS[1:], *BOUNDS):
        report(f"  {name} / pls", means[name] / means["pls"])
    worst = (runs["pls"] / runs["fixed-shot"]).max()
    return report("  largest error / its bound, over all shots", worst, at_most=1)


if __name__ == "__main__":
    sys.exit(not main())
