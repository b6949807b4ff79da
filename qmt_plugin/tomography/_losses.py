"""Convex measures of misfit between probabilities and counts, on the scale of a log-likelihood."""

from functools import cached_property
from typing import Protocol, Self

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

    def of_outcomes(self, outcomes: slice) -> Self:
        """Return the part of the sum that some columns make up."""


class Deviance:
    """The log-likelihood that the observed frequencies have, minus that of the probabilities."""

    def __init__(self, counts: IntArray | RealArray, shots: RealArray | None = None) -> None:
        self._counts = np.array(counts, dtype=float)
        self._shots = self._counts.sum(axis=1, keepdims=True) if shots is None else shots

    def __call__(self, probabilities: RealArray) -> tuple[float, RealArray]:
        """Return the loss, and its derivative by each entry."""
        probabilities = np.maximum(probabilities, _SMALLEST_PROBABILITY)
        shots, inverses = self._factors
        # The excess sums to zero, but cancels each term's rounding, which grows with the shots.
        excess = shots * probabilities
        excess -= self._counts
        terms = excess * inverses
        np.log1p(np.maximum(terms, -1 + 1e-16, out=terms), out=terms)
        terms *= self._counts
        terms -= excess
        return -float(terms.sum()), np.divide(excess, probabilities, out=excess)

    @cached_property
    def _factors(self) -> tuple[RealArray, RealArray]:
        # Broadcasting over a few columns is slower than reading a whole table.
        shots = np.repeat(self._shots, self._counts.shape[1], axis=1)
        return shots, 1 / np.maximum(self._counts, 1)

    def of_outcomes(self, outcomes: slice) -> Self:
        """Return the part of the sum that some columns make up."""
        return type(self)(self._counts[:, outcomes], self._shots)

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

    def of_outcomes(self, outcomes: slice) -> Self:
        """Return the part of the sum that some columns make up."""
        weights = np.broadcast_to(self._weights, self._frequencies.shape)
        return type(self)(self._frequencies[:, outcomes].copy(), weights[:, outcomes].copy())


def slacks(effects: ComplexArray, gradients: ComplexArray) -> ComplexArray:
    """Return ``G_j - Λ``, where ``G_j`` are the loss's gradients and ``Λ = Re Σ G_j E_j``."""
    return gradients - hermitian_part((gradients @ effects).sum(axis=0))


def optimality_gap(slack: ComplexArray) -> float:
    """Return the most by which any POVM ``Z`` can have a lower loss than ``E``.

    A convex loss lies above its tangent, so it falls by at most ``-Σ tr((G_j - Λ) Z_j)``, and the
    traces of the ``Z_j`` sum to the dimension.
    """
    return max(0.0, -slack.shape[1] * float(np.linalg.eigvalsh(slack).min()))
