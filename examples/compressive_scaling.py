"""Figs. 2 and 3 of Gianani et al.: the probes that certify a detector, without noise.

The arguments are the detectors behind each point, and the largest dimension.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import qmt_plugin as qmt

REPEATS, LARGEST = map(int, sys.argv[1:]) if sys.argv[1:] else (1, 4)
NOISELESS = 10**15
DIMS = [dim for dim in (2, 3, 4, 6, 8, 9, 10, 12, 16) if dim <= LARGEST]
# The rank, the outcomes over the dimension, and whether probes are entangled.
CURVES = [(1, 1, True), (1, 3, True), (1, 16, True), (2, 3, True), (1, 3, False), (2, 3, False)]
# A round's time grows as outcomes × d⁶, so the curve with the most outcomes ends here.
MOST_OUTCOMES = 100


def probes_needed(dim, rank, outcomes, entangled, seed):
    """Return those of a random detector, or NaN."""
    if outcomes > MOST_OUTCOMES:
        return np.nan
    detector = qmt.SimulatedDetector(qmt.povms.random(dim, outcomes, rank=rank, seed=seed))
    experiment = qmt.CompressiveTomography(dim=dim, entangled=entangled)
    result = experiment.run(detector, shots=NOISELESS, seed=seed)
    return result.num_probes if result.certified else np.nan


rows = {}
for rank, factor, entangled in CURVES:
    runs = [
        [probes_needed(dim, rank, factor * dim, entangled, seed) for seed in range(REPEATS)]
        for dim in DIMS
    ]
    kind = "entangled" if entangled else "product"
    rows[f"rank {rank}, {factor}d outcomes, {kind}"] = np.mean(runs, axis=1)
limits = {
    f"phase retrieval, rank {rank}": [qmt.phase_retrieval_probes(dim, rank) for dim in DIMS]
    for rank in (1, 2)
}

figure = Figure(figsize=(6, 4.5), layout="constrained")
ax = figure.subplots()
print(f"{'dimension':32}", *(f"{dim:5}" for dim in DIMS))
for label, counts in (rows | limits).items():
    print(f"{label:32}", *(f"{count:5.1f}" for count in counts))
    ax.plot(DIMS, counts, "--" if label in limits else "o-", label=label)
ax.set(xlabel="dimension", ylabel="probes until certified", xticks=DIMS)
ax.legend(fontsize="small")
figure.savefig("compressive_scaling.png")
