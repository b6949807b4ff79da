"""The two-photon experiment of Gianani et al. (arXiv:2007.14713), simulated without noise.

The wave plate angles are that paper's Table I, and the measurements its Eq. 2. Its 12 probes for
rank one are 4d - 4, the count for many outcomes. Four outcomes constrain each other more.
"""

import numpy as np

import qmt_plugin as qmt

NOISELESS = 10**15
ORDERS = 3
PAPER = {1: "12", 2: "about 15"}
# Quarter-wave and half-wave plate of the first photon, then of the second, in degrees.
TABLE_I = [
    (-25.95, 27.46, -42.30, 76.53),
    (38.98, -9.14, 17.29, -36.51),
    (-19.24, 20.93, -1.52, -60.21),
    (-2.80, -35.81, 17.10, 4.65),
    (-14.86, 24.84, 1.90, -13.63),
    (-13.00, 68.55, -5.75, -42.08),
    (15.05, 10.52, -34.70, 57.50),
    (27.17, 30.09, -27.33, 50.72),
    (41.99, 7.78, 0.73, -80.72),
    (-18.63, 28.91, 0.49, 20.20),
    (-42.46, -8.43, 35.33, -58.36),
    (-0.42, -80.64, 6.60, -79.93),
    (36.78, 83.32, -20.74, 22.32),
    (24.02, -55.00, 9.93, -80.20),
    (21.65, 7.80, -10.16, 6.07),
    (-27.10, 76.29, -11.84, 75.04),
    (32.08, -39.84, -41.19, -86.63),
    (3.96, 86.10, 11.22, -1.26),
    (-21.22, 75.01, 35.88, 68.69),
    (14.54, 42.89, 41.69, 68.41),
]


def plate(degrees, phase):
    """Return the Jones matrix of a wave plate, with |0> vertical and |1> horizontal."""
    axis = np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
    return phase * np.eye(2) + (1 - phase) * np.outer(axis, axis)


def photon(quarter, half):
    return plate(half, -1) @ plate(quarter, 1j) @ [0, 1]


def measurement(degrees, rank):
    kets = (np.diag([1, -1, 1, 1]) @ np.kron(plate(22.5, -1), plate(degrees, -1))).T
    pure = np.einsum("ja,jb->jab", kets, kets.conj())
    return qmt.POVM(pure if rank == 1 else (pure + np.roll(pure, -1, axis=0)) / 2)


def probes_needed(povm, rng):
    experiment = qmt.CompressiveTomography(dim=4, probes=pool.subset(rng.permutation(len(pool))))
    result = experiment.run(qmt.SimulatedDetector(povm), shots=NOISELESS, seed=rng)
    return result.num_probes if result.certified else np.nan


pool = qmt.ProbeSet([np.kron(photon(*row[:2]), photon(*row[2:])) for row in TABLE_I])
rng = np.random.default_rng(1)
print("rank     0°     7°    14°  22.5°  paper")
for rank, quoted in PAPER.items():
    povms = [measurement(degrees, rank) for degrees in (0, 7, 14, 22.5)]
    means = [np.mean([probes_needed(povm, rng) for _ in range(ORDERS)]) for povm in povms]
    print(f"{rank:4}", *(f"{mean:6.1f}" for mean in means), "", quoted)
