"""Each qubit's initial excitation, from three readings in a row.

The circuits are ``a M M c M``, where ``a`` and ``c`` are a half turn or nothing. A reading leaves
the level 0 alone, so in that level the first record is independent of all that follows. With
``T_a`` the means of ``(1, m₁)ᵀ (c m₃, c m₂ m₃)``, that level has ``T₀ - t T₁`` for
``t = p / (1 - p)``, and its determinant vanishes. This is exact under decay. A leaked qubit does
not follow ``c``, so it drops out of every entry whatever it reads.
"""

from typing import Any, NamedTuple

import numpy as np

from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.uncertainty._allowances import GAUGE_ALARM, hedged

_FIRST, _SECOND, _LAST = 1 - 2 * (np.arange(8) >> np.arange(3)[:, None] & 1)
_FOLLOWS = np.array([[1], [-1]]) * _LAST
# What is averaged over ``c`` and the outcomes, as ``(c, outcomes, means)``.
_FEATURES = np.stack(
    np.broadcast_arrays(
        *(first * later for first in (1, _FIRST) for later in (_FOLLOWS, _SECOND * _FOLLOWS)),
        _FIRST,
        _SECOND,
    ),
    axis=-1,
)
_DIFFERENCE = 1e-6
# The standard error of a population of which the counts say nothing.
UNKNOWN_POPULATION = 0.5


class Excitation(NamedTuple):
    """The populations of ``|1>`` of some qubits, their standard errors, and their gauges."""

    populations: RealArray
    stderrs: RealArray
    gauges: RealArray


def excitation(counts: IntArray) -> Excitation:
    """Analyse counts of shape ``(qubits, a, c, 8)``, with the first reading as the lowest bit.

    A reading that excites a share ``u`` of the qubits may do so before its record or after, so the
    population is between the pencil's less ``u`` and the pencil's. This gives the middle of that.
    """
    from scipy.special import ndtri

    shots = counts.sum(axis=-1, keepdims=True)
    offsets = _DIFFERENCE * np.eye(33, 32, -1).reshape(33, 1, 2, 2, 8)
    figures, contrast = _figures(counts / shots + offsets)
    slopes = np.moveaxis(figures[:, 1:] - figures[:, :1], 1, -1).reshape(2, *counts.shape)
    chances = hedged(counts)
    slopes = (slopes - np.vecdot(slopes, chances)[..., None]) / _DIFFERENCE
    variances, noise = np.sum(slopes**2 * chances / shots, axis=(2, 3, 4))
    populations, gauges = figures[:, 0]
    is_seen = contrast[0] ** 2 * shots.min(axis=(1, 2, 3)) > 4
    # Gauges add up over the qubits, so noise must not pass for one.
    is_own = gauges > -ndtri(GAUGE_ALARM / len(counts)) * np.sqrt(noise)
    pooled = is_seen & ~is_own
    is_common = gauges[pooled].sum() > -ndtri(GAUGE_ALARM) * np.sqrt(noise[pooled].sum())
    gauges = np.where(is_own, gauges, is_common * gauges[pooled].sum() / max(pooled.sum(), 1))
    return Excitation(
        populations * is_seen,
        np.where(is_seen, variances**0.5, UNKNOWN_POPULATION),
        gauges * is_seen,
    )


def first_ones(counts: IntArray) -> RealArray:
    """Return the most that each population can be, from how often the first reading gives 1."""
    plain, flipped = (counts.sum(axis=2) @ (1 - _FIRST) / 2 / counts.sum(axis=(2, 3))).T
    rare, usual = np.where(plain < flipped, [plain, flipped], [1 - plain, 1 - flipped])
    return rare / (rare + usual).clip(_DIFFERENCE)


def within_physical(populations: Any, gauges: Any, most: Any) -> tuple[RealArray, RealArray]:
    """Cut the gauges' intervals at 0 and at ``most``, and return their middles and half-widths.

    Only the gauge is cut. To cut the noise would bias a product over many qubits.
    """
    below = np.clip(gauges - populations, 0, 2 * gauges)
    above = np.clip(populations + gauges - most, 0, 2 * gauges - below)
    return populations + (below - above) / 2, gauges - (below + above) / 2


def _figures(frequencies: RealArray) -> tuple[RealArray, RealArray]:
    """Return the populations and the gauges, and the product of two readings' contrasts."""
    plain, flipped = np.einsum("...aco,cof->af...", frequencies, _FEATURES) / 2

    def determinant(left: RealArray, right: RealArray) -> RealArray:
        return left[0] * right[3] - left[1] * right[2]

    low, high = determinant(plain, plain), determinant(flipped, flipped)
    middle = (determinant(plain, flipped) + determinant(flipped, plain)) / 2
    root = np.sqrt((middle**2 - low * high).clip(0))
    odds = (low / np.where(middle, middle + np.sign(middle) * root, 1)).clip(-0.9, 0.9)
    last, both_later, both_ends, _, first, second = (plain - odds * flipped) / (1 - odds)
    contrast = (plain[0] - flipped[0]) * (plain[4] - flipped[4]) * ((1 + odds) / (1 - odds)) ** 2
    # A kick between the first two records joins the second to the last, and not the first.
    kicks = (both_later - both_ends - (second - first) * last) / np.where(contrast, contrast, 1)
    return np.array([odds / (1 + odds) - kicks / 2, kicks / 2]), contrast
