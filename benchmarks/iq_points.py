"""Values from IQ points against a threshold in NumPy: their time, and their variance."""

import sys
from pathlib import Path

import numpy as np
from _timing import best_times, note, report

import qmt_plugin as qmt

QUBITS, SHOTS, SEPARATION = 20, 10**6, 5.0
REAL = Path(__file__).parents[2] / "shared" / "data" / "iq_points"


def speed() -> bool:
    rng, turns = np.random.default_rng(1), np.exp(1j * np.arange(QUBITS))

    def points(levels):
        return SEPARATION * levels + rng.normal(size=(*levels.shape, 2)).view(complex)[..., 0]

    probes = np.tile([[0], [1]], 10_000)
    model = qmt.ReadoutModel.from_iq({q: turn * points(probes) for q, turn in enumerate(turns)})
    shots = turns * points(rng.integers(2, size=(SHOTS, 1)).repeat(QUBITS, axis=1))
    weight = 1 / np.mean(np.sign(points(probes[1]).real - SEPARATION / 2))

    def threshold():
        return (
            np.where((shots * turns.conj()).real > SEPARATION / 2, -weight, weight).prod(1).mean()
        )

    def weighted():
        return model.expectation_value(shots, "Z" * QUBITS, range(QUBITS))

    ours, theirs = best_times({"ours": weighted, "threshold": threshold}, 4).values()
    note(f"A million shots of {QUBITS} qubits: ours {ours:.2f} s, a threshold {theirs:.2f} s")
    return report("our time / that of the threshold", ours / theirs, at_most=3)


def variances(points) -> tuple[float, float]:
    """Return those of one shot of a level, held out: with our weights, and the best threshold."""
    soft, hard = [], []
    for fold in range(5):
        train, test = np.delete(points, np.s_[fold::5], axis=1), points[:, fold::5]
        (cluster,) = qmt.ReadoutModel.from_iq({0: train})._level_clusters
        cells = cluster.clouds.cells(test.ravel()).reshape(test.shape)
        below = cluster.poles.frequencies.cumsum(axis=1)
        cut = np.argmax(np.diff(below, axis=0)[0] ** 2 / (np.sum(below * (1 - below), 0) + 1e-12))
        soft.append((cluster.duals[0] - cluster.duals[1])[cells])
        hard.append(cells > cut)
    both = np.hstack(soft), np.hstack(hard)
    return tuple(own.var(axis=1).mean() / (np.diff(own.mean(axis=1))[0] / 2) ** 2 for own in both)


def gains() -> None:
    def real(name):
        return np.load(REAL / f"{name}.npy") @ [1, 1j]

    detectors = {
        "iq_readout": real("iq_readout_three_states")[:2],
        "Qibocal, qubit 1": real("qibocal_2023_four_qubits")[0],
        "Qibocal, qubit 4": real("qibocal_2023_four_qubits")[3],
        "ibmq_bogota, qubit 1": real("ibmq_bogota_pairs")[1, :, :, 0].reshape(2, -1),
    }
    for name, points in detectors.items():
        soft, hard = variances(points)
        for weight in (4, 10):
            gain = ((1 + hard) ** weight - 1) / ((1 + soft) ** weight - 1)
            report(f"{name}: a threshold's shots / ours, at weight {weight}", gain)


def main() -> bool:
    if REAL.is_dir():
        gains()
    return speed()


if __name__ == "__main__":
    sys.exit(not main())
