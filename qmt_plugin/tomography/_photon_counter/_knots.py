"""The photon numbers between which a counter's effects are taken to be linear."""

import math

import numpy as np

from qmt_plugin.base._checks import require_room
from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.probes._coherent import poisson_chances

# So many knots are cheap whatever the data show. They reach about 1,400 photons.
_FEW_KNOTS = 160
# More begin with this ratio between neighbours, less one.
_FIRST_STEP = 0.15
# A further knot must explain so many times the squares that noise alone would give it.
_SIGNIFICANT = 12
# The noise of a probe's frequencies is also told from so many of its neighbours.
_NEIGHBOURS = 15


def finest_knots(cutoff: int) -> IntArray:
    """Return knots that lose nothing that coherent light can see.

    A probe of ``k`` photons blurs over ``±√k`` of them, so they are half that far apart.
    """
    knots = [0]
    while knots[-1] < cutoff:
        knots.append(min(cutoff, knots[-1] + max(1, math.isqrt(knots[-1]) // 2)))
    return np.array(knots)


def knot_weights(means: RealArray, knots: IntArray) -> RealArray:
    """Return the weight of each knot in each probe. The last one has all beyond it too."""
    from scipy.special import pdtrc

    require_room((len(means), len(knots)), "The photon statistics", "Check the units of the means.")
    means, below = means[:, None], knots[1:] - 1
    beyond = np.pad(pdtrc(below, means), ((0, 0), (1, 0)), constant_values=1)
    between = -np.diff(beyond, axis=1)
    # Over a range of photon numbers, (k - mean) P(k) sums to a difference of its two ends.
    ends = np.pad(poisson_chances(below, means), ((0, 0), (1, 0)))
    upward = ((means - knots[:-1]) * between - means * np.diff(ends, axis=1)) / np.diff(knots)
    upward = upward.clip(0, between.clip(0)) * (np.diff(knots) > 1)
    return np.hstack([between - upward, beyond[:, -1:]]) + np.pad(upward, ((0, 0), (1, 0)))


def resolved_knots(
    means: RealArray, shots: IntArray, frequencies: RealArray, cutoff: int
) -> IntArray:
    """Return knots that follow the data. A gap is halved for as long as that fits them better."""
    finest = finest_knots(cutoff)
    if len(finest) <= _FEW_KNOTS:
        return finest
    order = np.flatnonzero(shots)[np.argsort(means[shots > 0], kind="stable")]
    steps = np.floor(np.log(finest + 0.1) / np.log1p(_FIRST_STEP))
    places = np.union1d(np.unique(steps, return_index=True)[1], len(finest) - 1)
    along = np.searchsorted(finest, _along_the_response(means[order], frequencies[order]))
    places = np.union1d(places, along.clip(max=len(finest) - 1))
    while True:
        middles = ((places[1:] + places[:-1]) // 2)[np.diff(places) > 1]
        finer = np.union1d(places, middles)
        added = knot_weights(means[order], finest[finer])[:, np.isin(finer, middles)]
        with serial_blas:
            design = knot_weights(means[order], finest[places])
            are_needed = _explain_more(added, design, frequencies[order], shots[order])
        if not are_needed.any():
            return finest[places]
        places = np.union1d(places, middles[are_needed])


def _along_the_response(means: RealArray, frequencies: RealArray) -> RealArray:
    """Return photon numbers between which the outcomes change equally, in Hellinger distance.

    Least squares alone would fit a step with too few knots, by values beyond 0 and 1. A few more
    lie in the photons that only the tails of the outermost probes hold.
    """
    steps = np.linalg.norm(np.diff(np.sqrt(frequencies), axis=0), axis=1)
    path, roots = np.append(0, np.cumsum(steps)), np.sqrt(means)
    inner = np.interp(np.linspace(0, path[-1], _FEW_KNOTS // 2), path, roots)
    # The root of a probe's photon number has the standard deviation 1/2.
    tails = np.arange(5) / 2
    return np.concatenate([(roots[0] - tails).clip(0), inner, roots[-1] + tails]) ** 2


def _explain_more(
    added: RealArray, design: RealArray, frequencies: RealArray, shots: IntArray
) -> np.typing.NDArray[np.bool_]:
    """Tell which further columns would each lower the least squares significantly."""
    from scipy.linalg import orth
    from scipy.ndimage import median_filter

    roots = np.sqrt(shots)[:, None]
    span = orth(roots * design, 1e-9)
    residuals, new = (
        table - span @ (span.T @ table) for table in (roots * frequencies, roots * added)
    )
    # Errors of the intensities scatter more than shots do, and a misfit is alike in neighbours.
    scatter = np.sum(np.diff(residuals, axis=0, prepend=0) ** 2, axis=1) / 2
    noise = 1 - np.sum(frequencies**2, axis=1) + 1 / shots
    noise = np.maximum(noise, median_filter(scatter, _NEIGHBOURS))
    is_seen = np.sum(new**2, axis=0) > 1e-12 * shots.max()
    return is_seen & (np.sum((new.T @ residuals) ** 2, axis=1) > _SIGNIFICANT * noise @ new**2)
