"""Fig. 2 of Fischer et al.: the best variance within each class of measurements and of duals.

The first argument is the number of random problems. The paper has 200.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from qiskit.quantum_info import random_statevector, random_unitary

import qmt_plugin as qmt

REPEATS = int(sys.argv[1]) if sys.argv[1:] else 1
FAMILIES = ["pauli", "biased", "mub", "projective", "dilation"]
COLOURS = {
    "canonical": "tab:blue",
    "average_optimal": "lightskyblue",
    "shared_weighted": "darkgreen",
    "weighted": "yellowgreen",
    "state_optimal": "tab:orange",
}
rng = np.random.default_rng(1)


def random_observable(dim):
    basis = random_unitary(dim, seed=rng).data
    return basis * rng.uniform(-5, 5, dim) @ basis.conj().T


def performance(observables, state, family, duals):
    return qmt.duals.optimize_measurement(
        observables,
        state,
        family=family,
        duals=duals,
        unit_trace=False,
        hedge=1e-3,
        starts=3,
        seed=1,
    ).performance


figure = Figure(figsize=(10, 7), layout="constrained")
panels = [(1, 1), (2, 1), (1, 5), (2, 5)]
for ax, (qubits, count) in zip(figure.subplots(2, 2).flat, panels, strict=True):
    dim, title = 2**qubits, f"qubits: {qubits}, observables: {count}"
    problems = [
        ([random_observable(dim) for _ in range(count)], random_statevector(dim, seed=rng))
        for _ in range(REPEATS)
    ]
    # On one qubit the best weights are the state-optimal ones, and one observable shares with none.
    shown = {"weighted": qubits > 1, "shared_weighted": qubits > 1 and count > 1}
    kinds = [duals for duals in COLOURS if shown.get(duals, True)]
    print(f"{title:26}", *(f"{family:>10}" for family in FAMILIES))
    for index, duals in enumerate(kinds):
        # Four outcomes leave no choice of duals.
        families = FAMILIES if duals == "canonical" else FAMILIES[:-1]
        values = np.array(
            [[performance(*p, family, duals) for family in families] for p in problems]
        )
        medians = np.median(values, axis=0)
        # The quantiles that lie one standard error to either side of a median.
        low, high = np.quantile(values, 0.5 + np.array([-0.5, 0.5]) / REPEATS**0.5, axis=0)
        cells = zip(medians, (high - low) / 2, strict=True)
        print(f"  {duals:24}", *(f"{median:5.2f}±{error:.2f}" for median, error in cells))
        places = np.arange(len(families), dtype=float)
        places[:4] += 0.16 * (index - (len(kinds) - 1) / 2)
        ax.plot(places, values.T, ".", color=COLOURS[duals], alpha=0.5)
        ax.plot(places, medians, "_", color=COLOURS[duals], ms=12, mew=3, label=duals)
    ax.axhline(1, color="red", linestyle="--")
    ax.set_xticks(range(len(FAMILIES)), FAMILIES)
    ax.set(title=title, yscale="log", ylabel="variance / variance in the eigenbasis")
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=len(COLOURS))
figure.savefig("duals_measurement_classes.png")
