"""Figs. 2 to 10 of Xiao et al.: the infidelity of each effect against the shots.

The first argument is the number of runs behind each point. The paper has 100.
"""

import sys
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from qiskit.quantum_info import random_unitary

import qmt_plugin as qmt

RUNS = int(sys.argv[1]) if sys.argv[1:] else 1
SHOTS = 10 ** np.arange(3, 10, 1 if RUNS > 1 else 3)
SMALL = 0.001
SPECTRA = {
    33: [[1, 0, 0, 0]],
    34: [[0.6, SMALL, SMALL, SMALL]],
    35: [[0.4, 0, 0, 0], [0, 0.5, 0, 0]],
    36: [[0.4, SMALL, SMALL, SMALL], [SMALL, 0.5, SMALL, SMALL]],
}


def povm_with(spectra, seed=0):
    """Return effects with these eigenvalues in random bases, and the one that completes them."""
    rng = np.random.default_rng(seed)
    bases = [random_unitary(4, seed=rng).data for _ in spectra]
    effects = [basis * row @ basis.conj().T for basis, row in zip(bases, spectra, strict=True)]
    return qmt.POVM([*effects, np.eye(4) - sum(effects)])


def superposed(targets, terms):
    """Approximate probes by coherent states, which the paper cuts off at four levels."""
    fit = qmt.probes.fit_coherent(targets, terms, loss_weight=0, starts=4, seed=1)
    return fit.probes(max_loss=1)


def fixed(povm, shots, seed, probes=None):
    probes = probes or qmt.probes.haar(4, 48, seed=seed)
    experiment = qmt.MeasurementTomography(dim=4, probes=probes)
    detector = qmt.SimulatedDetector(povm)
    return experiment.run(detector, shots=shots // len(probes), seed=seed, method="two-stage")


def adaptive(povm, shots, seed, method="per-effect", **options):
    experiment = qmt.AdaptiveTomography(dim=4, **options)
    return experiment.run(qmt.SimulatedDetector(povm), total_shots=shots, seed=seed, method=method)


def curve(protocol, spectra, *, new_detectors=False, runs=RUNS):
    """Return the mean infidelities, of shape ``(shots, effects)``."""
    povms = [povm_with(spectra, seed if new_detectors else 0) for seed in range(runs)]
    fidelities = [
        [qmt.effect_fidelities(protocol(povm, n, k).povm, povm) for k, povm in enumerate(povms)]
        for n in SHOTS.tolist()
    ]
    return 1 - np.mean(fidelities, axis=1)


def compared(equation, protocols, **options):
    return {name: curve(run, SPECTRA[equation], **options) for name, run in protocols.items()}


BOTH = {"48 random probes": fixed, "adaptive GPB": adaptive}
FAMILIES = {f"adaptive {name.upper()}": partial(adaptive, family=name) for name in ("sic", "mub")}
OUR_DEFAULT = {"adaptive GPB, likelihood": partial(adaptive, method="mle")}
COHERENT, RANDOM = {}, qmt.probes.haar(4, 48, seed=1)
for terms in (1, 2, 3) if RUNS > 1 else (1,):
    nearest = partial(superposed, terms=terms)
    COHERENT[f"{terms}-coherent"] = partial(fixed, probes=nearest(RANDOM))
    COHERENT[f"{terms}-coherent, adaptive"] = partial(adaptive, probes=RANDOM, approximate=nearest)

FIGURES = {
    2: compared(33, BOTH | FAMILIES | OUR_DEFAULT),
    3: {f"μ = {mu}": curve(fixed, [[mu, 0, 0, 0]]) for mu in (0.25, 0.5, 0.75, 1)},
    4: compared(33, BOTH, new_detectors=True, runs=2 * RUNS),
    5: compared(34, BOTH | FAMILIES),
    6: compared(35, BOTH),
    7: compared(35, BOTH, new_detectors=True, runs=2 * RUNS),
    8: compared(36, BOTH),
    # Each adaptive run fits its own superpositions, which takes far longer.
    9: compared(33, COHERENT, runs=-(-RUNS // 10)),
    10: compared(34, COHERENT, runs=-(-RUNS // 10)),
}

figure = Figure(figsize=(13, 11), layout="constrained")
RANGES = {"all": SHOTS > 0, "to 1e6": SHOTS <= 10**6, "from 1e6": SHOTS >= 10**6}
print("For each effect: the slopes over", ", ".join(RANGES), "shots, and the infidelity at 1e6")
for ax, (number, curves) in zip(figure.subplots(3, 3).flat, FIGURES.items(), strict=True):
    print(f"Fig. {number}")
    for colour, (label, errors) in enumerate(curves.items()):
        logs = np.log10(errors.clip(1e-16))
        slopes = [np.polyfit(np.log10(SHOTS[at]), logs[at], 1)[0] for at in RANGES.values()]
        columns = zip(np.transpose(slopes), errors[SHOTS == 10**6][0], strict=True)
        cells = [" ".join(f"{s:.2f}" for s in row) + f" {error:.0e}" for row, error in columns]
        print(f"  {label:26}", " | ".join(cells))
        for effect, style in zip(errors.T, ("-", "--", ":"), strict=False):
            ax.loglog(SHOTS, effect, f"C{colour}{style}", label=label if style == "-" else None)
    ax.set(title=f"Fig. {number}", xlabel="shots", ylabel="infidelity")
    ax.legend(fontsize="small")
figure.suptitle("The first effect is solid, the second dashed and the third dotted")
figure.savefig("adaptive_scaling.png")
