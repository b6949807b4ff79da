"""A loop detector in bright light, whose time bins each click independently."""

import sys
import time

import numpy as np
from _timing import note, report

import qmt_plugin as qmt


def response(means: np.ndarray, bins: int) -> np.ndarray:
    """Return the chance of each number of clicks."""
    chances = np.eye(1, bins + 1).repeat(len(means), axis=0)
    shares = np.append(0.48, 0.004 * 0.83 ** np.arange(1, bins))
    for click in -np.expm1(-np.outer(shares, means))[..., None]:
        chances = chances * (1 - click) + np.roll(chances, 1, axis=1) * click
    return chances / chances.sum(axis=1, keepdims=True)


def main() -> bool:
    met = []
    for probes, bins in ((101, 30), (1076, 150)):
        means, start = np.arange(probes) ** 2.0, time.process_time()
        counts = np.random.default_rng(1).multinomial(500_000, response(means, bins))
        result = qmt.reconstruct_photon_counter(means, counts)
        seconds, unseen = time.process_time() - start, np.geomspace(10, 0.9 * means[-1], 50)
        distance = (
            np.abs(result.probabilities(unseen) - response(unseen, bins)).sum(axis=1).max() / 2
        )
        note(f"Up to {means[-1]:,.0f} photons, {bins + 1} outcomes")
        met.append(report("CPU seconds", seconds, at_most=60))
        met.append(report("total variation at unseen intensities, in %", 100 * distance, at_most=1))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
