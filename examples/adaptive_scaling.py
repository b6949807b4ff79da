"""Infidelity against shots, with and without adaptivity, on the detectors of Xiao et al."""

import numpy as np
from matplotlib.figure import Figure

import qmt_plugin as qmt

SHOTS = 10 ** np.arange(4, 9)
REPEATS = 10

first, second = (qmt.povms.random(4, 4, rank=1, seed=seed).effects for seed in (1, 2))
RANK_ONE_EFFECTS = {"Eq. 33": [first[0]], "Eq. 35": [0.4 * first[0], 0.5 * second[1]]}


def fixed(detector, shots, seed):
    experiment = qmt.MeasurementTomography(dim=4, probes=qmt.probes.haar(4, 48, seed=seed))
    return experiment.run(detector, shots=shots // 48, seed=seed, method="two-stage")


def per_effect(detector, shots, seed):
    experiment = qmt.AdaptiveTomography(dim=4)
    return experiment.run(detector, total_shots=shots, seed=seed, method="per-effect")


def likelihood(detector, shots, seed):
    return qmt.AdaptiveTomography(dim=4).run(detector, total_shots=shots, seed=seed)


PROTOCOLS = {
    "48 random probes": fixed,
    "adaptive GPB, per effect": per_effect,
    "adaptive GPB, likelihood": likelihood,
}

figure = Figure(figsize=(9, 3.8), layout="constrained")
for ax, (name, effects) in zip(figure.subplots(1, 2), RANK_ONE_EFFECTS.items(), strict=True):
    povm = qmt.POVM([*effects, np.eye(4) - sum(effects)])
    detector = qmt.SimulatedDetector(povm)
    print(f"{name}, first effect")
    for label, protocol in PROTOCOLS.items():
        fits = [[protocol(detector, n, seed).povm for seed in range(REPEATS)] for n in SHOTS]
        errors = [np.mean([1 - qmt.effect_fidelities(f, povm)[0] for f in row]) for row in fits]
        slope = np.polyfit(np.log(SHOTS), np.log(errors), 1)[0]
        print(f"  {label:26} slope {slope:.2f}, infidelity {errors[2]:.1e} at 1e6 shots")
        ax.loglog(SHOTS, errors, "o-", label=f"{label} ({slope:.2f})")
    ax.set(title=f"Detector of {name}", xlabel="shots", ylabel="infidelity of the first effect")
    ax.legend()
figure.savefig("adaptive_scaling.png")
