"""Figs. 3 and 4 of Fischer et al.: empirical duals against the width, and against the shots.

The first argument is the number of random problems. The paper has 200.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from qiskit.quantum_info import random_statevector, random_unitary

import qmt_plugin as qmt

DRAWS = int(sys.argv[1]) if sys.argv[1:] else 3
REPEATS = min(DRAWS // 2, 15)
SHOTS = 10 ** np.arange(1, 6)
COLOURS = {"1-local": "C3", "2-local": "C2", "3-local": "C1", "global": "C0"}
rng = np.random.default_rng(1)


def random_problem(qubits):
    povm = qmt.ProductPOVM([qmt.povms.pauli(1)] * qubits)
    basis = random_unitary(povm.dim, seed=rng).data
    observable = basis * rng.uniform(-5, 5, povm.dim) @ basis.conj().T
    return povm, observable, random_statevector(povm.dim, seed=rng)


def empirical_variance(povm, observable, state, counts, size, bias=None):
    duals = qmt.duals.empirical(povm, counts, blocks=size, bias=bias)
    return qmt.duals.variance(povm, observable, state, duals)


figure = Figure(figsize=(6, 4), layout="constrained")
ax = figure.subplots()
print("Median variance relative to canonical duals, from exact probabilities")
for qubits in range(1, 5):
    problems = [random_problem(qubits) for _ in range(DRAWS)]
    canonical = np.array([qmt.duals.variance(*problem) for problem in problems])
    for size in range(1, qubits + 1):
        name = "global" if size == qubits else f"{size}-local"
        variances = [empirical_variance(m, o, s, m.probabilities(s), size) for m, o, s in problems]
        ratios = variances / canonical
        print(f"  {qubits} qubits, {name:8}{np.median(ratios):.2f}")
        place = qubits + 0.2 * (size - (qubits + 1) / 2)
        violin = ax.violinplot(ratios, [place], widths=0.18, showextrema=False)
        violin["bodies"][0].set_facecolor(COLOURS[name])
        label = name if qubits == 4 else None
        ax.plot(place, np.median(ratios), "_", color=COLOURS[name], ms=14, mew=2, label=label)
ax.axhline(1, color="grey", linestyle=":")
ax.set(xticks=range(1, 5), xlabel="qubits", ylabel="variance / canonical variance")
figure.legend(loc="outside upper center", ncols=4)
figure.savefig("duals_empirical_width.png")

figure = Figure(figsize=(6, 4), layout="constrained")
ax = figure.subplots()
povm, observable, state = problem = random_problem(4)
samples = [rng.multinomial(shots, povm.probabilities(state), REPEATS) for shots in SHOTS]
print(f"Variance on four qubits after {SHOTS.tolist()} shots")
for size, (name, colour) in enumerate(COLOURS.items(), start=1):
    for bias, style in [(1296, "-"), (128, "--")]:
        values = np.array(
            [
                [empirical_variance(*problem, counts, size, bias) for counts in row]
                for row in samples
            ]
        )
        means, label = values.mean(axis=1), f"{name}, bias {bias}"
        print(f"  {label:20}", *(f"{mean:6.1f}" for mean in means))
        ax.errorbar(SHOTS, means, values.std(axis=1), color=colour, linestyle=style, label=label)
ax.axhline(qmt.duals.variance(*problem), color="grey", linestyle=":", label="canonical")
ax.set(xscale="log", xlabel="shots behind the duals", ylabel="single-shot variance")
ax.legend(fontsize="small")
figure.savefig("duals_empirical_shots.png")
