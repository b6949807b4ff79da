"""Weights for measured shots, under which their means are the corrected ones.

A shot with the signs ``s`` gets the weight ``exp(h·s + s·Js + a)``, where each frequent string has
an ``a`` of its own. These minimise the convex ``log Σ weights - θ·t + λ θ² / 2``, whose gradient is
the weighted means less their unbiased targets ``t``. The ridge keeps every weight above zero where
no weights reach those targets.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.detectors._cluster_readout import ClusterReadout
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.readout._quasi import some_strings
from qmt_plugin.readout._shots import Shots

# The ridge leaves a bias of λθ. With this λ over √shots, that is far below their noise.
_RIDGE = 0.03
# The fit ends when no mean is further from its optimum than this, over the root of the shots.
_TOLERANCE = 0.003
_MOST_STEPS = 300
# Up to so many strings count as frequent, if each was seen so often.
_MOST_PEAKS, _LEAST_COUNT = 256, 10
_FALSE_ALARM = 1e-3


class Corrected:
    """A base of shots and counts whose readout errors have been removed."""


def reweighted(
    bits: Bits, readouts: Sequence[ClusterReadout], rng: np.random.Generator
) -> tuple[RealArray, Bits]:
    """Return the weight of each of some shots, and as many shots that are drawn with those."""
    first, kinds = distinct(np.packbits(bits, axis=1))
    shots = Shots(bits[first], np.bincount(kinds))
    with serial_blas:
        moments = _Moments(shots, readouts)
        shares = moments.fitted()
        moments.warn_if_biased(shares)
    # Evenly spaced draws from like strings in turn add the least noise of their own.
    order = np.lexsort(np.packbits(shots.bits, axis=1).T)
    edges = np.cumsum(shares[order])
    draws = np.searchsorted(edges, (np.arange(len(bits)) + rng.random()) / len(bits) * edges[-1])
    return (shares / shots.counts)[kinds], moments.strings[order[rng.permutation(draws)]]


class _Moments:
    """The means of all Z and ZZ as one matrix, whose first row has a 1 and then each Z.

    Attributes:
        strings: The different shots, with the bits of any inverted detector put right.
    """

    def __init__(self, shots: Shots, readouts: Sequence[ClusterReadout]) -> None:
        self._shots, self._shares = shots, shots.counts / shots.total
        columns, width = np.ascontiguousarray(shots.bits.T), shots.bits.shape[1]
        self._unbiased, self._noise = np.ones((len(self._shares), 1 + width)), np.zeros(1 + width)
        self.strings, joint = shots.bits.copy(), []
        for readout in readouts:
            places, outcomes = np.add(readout.clbits, 1), readout.outcomes(columns)
            signs = 1 - 2 * (np.arange(len(readout.inverse)) >> np.arange(len(places))[:, None] & 1)
            self._unbiased[:, places] = (signs @ readout.inverse).T[outcomes]
            chances = readout.inverse @ np.bincount(outcomes, self._shares, len(readout.inverse))
            joint.append((np.ix_(places, places), signs * chances @ signs.T))
            for clbit, place in zip(readout.clbits, readout.reads, strict=True):
                detector = readout.detectors[place]
                contrast = detector.ones[1] - detector.ones[0]
                self.strings[:, clbit] ^= bool(contrast < 0)
                self._noise[1 + clbit] = 4 * detector.variances[:2].max() / contrast**2
        self._targets = self._means(self._unbiased, self._shares)
        for block, means in joint:
            self._targets[block] = means
        self._signs = np.pad(1 - 2.0 * self.strings, ((0, 0), (1, 0)), constant_values=1)
        frequent = np.argsort(-shots.counts, kind="stable")[:_MOST_PEAKS]
        self._peaks: IntArray = frequent[shots.counts[frequent] >= _LEAST_COUNT]
        listed = Shots(
            np.vstack([shots.bits, self.strings[self._peaks]]),
            np.pad(shots.counts, (0, len(self._peaks))),
        )
        self._chances = some_strings(
            listed, readouts, len(self._shares) + np.arange(len(self._peaks))
        )

    def fitted(self) -> RealArray:
        """Return the share of each of the different shots."""
        from scipy.optimize import minimize
        from scipy.special import logsumexp

        signs, upper = self._signs, np.triu_indices(len(self._targets), 1)
        targets, size = np.append(self._targets[upper], 2 * self._chances), len(upper[0])
        root = self._shots.total**-0.5

        def weighted(parameters: RealArray) -> tuple[float, RealArray]:
            couplings = np.zeros_like(self._targets)
            couplings[upper] = parameters[:size]
            logs = np.vecdot(signs @ couplings, signs) + np.log(self._shares)
            logs[self._peaks] += 2 * parameters[size:]
            return (total := logsumexp(logs)), np.exp(logs - total)

        def loss(parameters: RealArray) -> tuple[float, RealArray]:
            total, shares = weighted(parameters)
            means = np.append(self._means(signs, shares)[upper], 2 * shares[self._peaks])
            ridge = _RIDGE * root * parameters
            return total + parameters @ (ridge / 2 - targets), means - targets + ridge

        options = {"gtol": _TOLERANCE * root, "ftol": 0, "maxiter": _MOST_STEPS}
        found = minimize(loss, 0 * targets, jac=True, method="L-BFGS-B", options=options)
        return weighted(found.x)[1].clip(np.finfo(float).tiny)

    def warn_if_biased(self, shares: RealArray) -> None:
        """Test each mean, and their sum along the readout's bias and along the largest means."""
        from scipy.special import ndtri

        targets, shots, noise = self._targets, self._shots.total, self._noise
        # What a target has beyond ±1 is noise.
        left = np.triu(self._means(self._signs, shares) - targets.clip(-1, 1), 1)
        spreads = self._means(self._unbiased**2, self._shares) - targets**2
        # One more shot, or one that no weight removes, moves a mean by 2 / shots.
        variances = spreads.clip(0) / shots + (2 / shots) ** 2 + noise + noise[:, None]
        limit = -ndtri(_FALSE_ALARM / len(targets) ** 2)
        raw = np.triu(self._means(self._signs, self._shares), 1)
        # Far more small means than large ones would drown those in their noise.
        least = np.sort(np.abs(raw), axis=None)[-len(raw)]
        directions = raw - np.triu(targets, 1), -raw * (np.abs(raw) >= least)
        is_clear = any(self._is_clear(left, direction) for direction in directions)
        if is_clear or (left**2 > limit**2 * variances).any():
            warn(
                "No weights on the measured shots remove all of the readout's bias: the corrected "
                f"bit arrays keep up to {np.abs(left).max():.2g} of it in a mean of Z or ZZ. Take "
                "more shots, measure fewer qubits, or take expectation values from an estimator."
            )

    def _is_clear(self, left: RealArray, direction: RealArray) -> bool:
        """Tell whether what is ``left`` of the bias is significant along a direction."""
        from scipy.special import ndtri

        each = np.vecdot(self._unbiased @ direction, self._unbiased)
        slopes = np.sum((direction + direction.T) * self._targets, axis=1)
        scatter = self._shares @ (each - self._shares @ each) ** 2 / self._shots.total
        stderr = np.sqrt(scatter + self._noise @ slopes**2 + 1e-24)
        return bool(np.vdot(left, direction) > -ndtri(_FALSE_ALARM / 2) * stderr)

    @staticmethod
    def _means(values: RealArray, shares: RealArray) -> RealArray:
        scaled = values * np.sqrt(shares)[:, None]
        return scaled.T @ scaled


def require_uncorrected(counts: Any) -> None:
    """Refuse a sampler's result or bit array whose readout errors have been removed."""
    data = counts.data.values() if hasattr(counts, "join_data") else [counts]
    if any(isinstance(bits, Corrected) for bits in data):
        raise InputError(
            "These shots are MitigatedSampler's, which has corrected them already. Give the "
            "measured ones, which its result has in metadata['raw']."
        )
