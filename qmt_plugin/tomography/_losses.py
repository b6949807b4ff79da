"""Convex measures of misfit between probabilities and counts, on the scale of a log-likelihood."""

from typing import Protocol

import numpy as np

from qmt_plugin._types import ComplexArray, IntArray, RealArray
from qmt_plugin.operators._linalg import hermitian_part

_SMALLEST_PROBABILITY = 1e-30


class Loss(Protocol):
    """A sum of one convex function per entry of a table of probabilities ``(probes, outcomes)``."""

    def __call__(self, probabilities: RealArray) -> tuple[float, RealArray]:
        """Return the loss, and its derivative by each entry."""

    def curvature(self, probabilities: RealArray) -> RealArray:
        """Return the second derivative by each entry."""


class Deviance:
    """The log-likelihood that the observed frequencies have, minus that of the probabilities."""

    def __init__(self, counts: IntArray) -> None:
        self._counts = counts.astype(float)
        self._shots = self._counts.sum(axis=1, keepdims=True)
        self._divisors = np.maximum(self._counts, 1)

    def __call__(self, probabilities: RealArray) -> tuple[float, RealArray]:
        """Return the loss, and its derivative by each entry."""
        probabilities = np.maximum(probabilities, _SMALLEST_PROBABILITY)
        expected = self._shots * probabilities
        # The excess sums to zero, but cancels each term's rounding, which grows with the shots.
        excess = expected - self._counts
        ratios = excess / self._divisors
        logs = np.log1p(np.maximum(ratios, -1 + 1e-16))
        return float((excess - self._counts * logs).sum()), excess / probabilities

    def curvature(self, probabilities: RealArray) -> RealArray:
        """Return the second derivative by each entry."""
        return self._counts / np.maximum(probabilities, _SMALLEST_PROBABILITY) ** 2


class Squares:
    """Half the weighted sum of squared differences from the observed frequencies."""

    def __init__(self, frequencies: RealArray, weights: RealArray) -> None:
        self._frequencies, self._weights = frequencies, weights

    def __call__(self, probabilities: RealArray) -> tuple[float, RealArray]:
        """Return the loss, and its derivative by each entry."""
        residuals = probabilities - self._frequencies
        slopes = self._weights * residuals
        return 0.5 * float(np.vdot(slopes, residuals)), slopes

    def curvature(self, probabilities: RealArray) -> RealArray:
        """Return the second derivative by each entry."""
        return np.broadcast_to(self._weights, probabilities.shape)


def slacks(effects: ComplexArray, gradients: ComplexArray) -> ComplexArray:
    """Return ``G_j - Λ``, where ``G_j`` are the loss's gradients and ``Λ = Re Σ G_j E_j``."""
    return gradients - hermitian_part((gradients @ effects).sum(axis=0))


def optimality_gap(slack: ComplexArray) -> float:
    """Return the most by which any POVM ``Z`` can have a lower loss than ``E``.

    A convex loss lies above its tangent, so it falls by at most ``-Σ tr((G_j - Λ) Z_j)``, and the
    traces of the ``Z_j`` sum to the dimension.
    """
    return max(0.0, -slack.shape[1] * float(np.linalg.eigvalsh(slack).min()))
