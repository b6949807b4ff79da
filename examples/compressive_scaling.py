"""Without noise, rank-one detectors need about 4d - 4 probes once they have many outcomes."""

import numpy as np
from matplotlib.figure import Figure

import qmt_plugin as qmt

NOISELESS = 10**15
DIMS = (2, 3, 4)
OUTCOMES_PER_DIM = (1, 3, 16)
REPEATS = 2


def probes_needed(dim, outcomes, seed):
    detector = qmt.SimulatedDetector(qmt.povms.random(dim, outcomes, rank=1, seed=seed))
    experiment = qmt.CompressiveTomography(dim=dim, entangled=True)
    result = experiment.run(detector, shots=NOISELESS, seed=seed)
    return result.num_probes if result.certified else np.nan


figure = Figure(figsize=(5, 3.8), layout="constrained")
ax = figure.subplots()
print("dimension   ", *(f"{dim:5}" for dim in DIMS))
rows = {
    f"{factor}d outcomes": [
        np.mean([probes_needed(dim, factor * dim, seed) for seed in range(REPEATS)]) for dim in DIMS
    ]
    for factor in OUTCOMES_PER_DIM
}
limits = {"4d - 4": [qmt.phase_retrieval_probes(dim) for dim in DIMS], "d²": np.square(DIMS)}
for label, counts in (rows | limits).items():
    print(f"{label:12}", *(f"{count:5.1f}" for count in counts))
    ax.plot(DIMS, counts, "--" if label in limits else "o-", label=label)
ax.set(xlabel="dimension", ylabel="probes until certified", xticks=DIMS)
ax.legend()
figure.savefig("compressive_scaling.png")
