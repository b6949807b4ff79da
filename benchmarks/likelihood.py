"""Maximum likelihood: its cost in batched eigendecompositions, and its gain over projection."""

import sys
from functools import partial

import numpy as np
from _detectors import noisy_basis_data
from _timing import best_times, note, report

import qmt_plugin as qmt


def main() -> bool:
    met, seconds = [], []
    for qubits in (4, 5):
        povm, data = noisy_basis_data(qubits)
        results = {method: qmt.reconstruct(data, method) for method in ("pls", "mle", "wls")}
        errors = {name: qmt.distance(r.povm, povm, "frobenius") for name, r in results.items()}
        tasks = {method: partial(qmt.reconstruct, data, method) for method in ("mle", "wls")}
        times = best_times(tasks, repeats=3)
        times |= best_times({"eigh": partial(np.linalg.eigh, results["pls"].raw)}, repeats=30)
        seconds.append(times["mle"])
        gap = results["mle"].optimality_gap
        note(f"{qubits} qubits: mle {times['mle']:.2f} s to a certified gap of {gap:.2f}")
        limit = 800 if qubits == 4 else 150
        met += [
            report("  mle / eigh", times["mle"] / times["eigh"], at_most=limit),
            report("  wls / eigh", times["wls"] / times["eigh"]),
            report("  error of mle / pls", errors["mle"] / errors["pls"], at_most=0.8),
            report("  error of wls / pls", errors["wls"] / errors["pls"]),
        ]
    report("  time at 5 qubits / at 4, with 12 times the counts", seconds[1] / seconds[0])
    povm, data = noisy_basis_data(6)
    fits = []
    time = best_times({"mle": lambda: fits.append(qmt.reconstruct(data, "mle"))}, repeats=1)["mle"]
    note(f"6 qubits: mle {time:.0f} s")
    mle, pls = (qmt.distance(r.povm, povm, "frobenius") for r in (fits[0], qmt.reconstruct(data)))
    met.append(report("  certified gap", fits[0].optimality_gap, at_most=1))
    met.append(report("  error of mle / pls", mle / pls, at_most=0.8))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
