"""Characterise a photon counter: python photon_counter.py [counts.csv].

The file has no header, and one row per probe: the mean photon number, then the counts of 0, 1, 2,
... clicks. Without a file, a detector that splits the light over 8 click detectors is simulated.
"""

import sys

import numpy as np
from scipy.stats import binom

import qmt_plugin as qmt

BINS, EFFICIENCY, PULSES = 8, 0.6, 50_000

if len(sys.argv) > 1:
    table = np.loadtxt(sys.argv[1], delimiter=",", ndmin=2)
    means, counts = table[:, 0], table[:, 1:]
else:
    means = np.geomspace(0.1, 80, 150)
    # Coherent light stays coherent when split, so the bins click independently.
    click = 1 - np.exp(-EFFICIENCY * means / BINS)
    probabilities = binom.pmf(np.arange(BINS + 1), BINS, click[:, None])
    counts = np.random.default_rng(1).multinomial(PULSES, probabilities)
    print(f"Simulated detector with P(1 click | 1 photon) = {EFFICIENCY}\n")

result = qmt.reconstruct_photon_counter(means, counts)
print(result)
qmt.plot(result).savefig("photon_counter.png", dpi=150)
print("\nThe outcome curves are in photon_counter.png")
