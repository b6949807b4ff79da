"""Convex measures of misfit between probabilities and counts, on the scale of a log-likelihood."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import ComplexArray, IntArray, RealArray
from qmt_plugin.operators._linalg import hermitian_part, lifted, output_traced

# From a change of probabilities, how far the loss is above its tangent, and the derivative of that.
# Both are small where the change is, so single precision is enough.
Remainder: TypeAlias = Callable[[NDArray[Any]], tuple[float, NDArray[Any]]]

_SMALLEST_PROBABILITY = 1e-30
_MANY_SHOTS = 10**6


class Loss(Protocol):
    """A sum of one convex function per entry of a table of probabilities ``(probes, outcomes)``."""

    def __call__(self, probabilities: RealArray) -> tuple[float, RealArray]:
        """Return the loss, and its derivative by each entry."""

    def curvature(self, probabilities: RealArray) -> RealArray:
        """Return the second derivative by each entry."""

    def remainder(self, probabilities: RealArray, outcomes: slice) -> Remainder:
        """Return the part of some outcomes in the loss's rise above its tangent there."""


class Deviance:
    """The log-likelihood that the observed frequencies have, minus that of the probabilities.

    Args:
        counts: Of shape ``(probes, outcomes)``.
        shots: Those behind each row, as a column, if several rows share them.
        background: What is added to the probabilities.
    """

    def __init__(
        self, counts: IntArray, shots: RealArray | None = None, background: RealArray | float = 0.0
    ) -> None:
        self._counts, self._background = counts.astype(float), background
        self._shots = self._counts.sum(axis=1, keepdims=True) if shots is None else shots
        self._divisors = np.maximum(self._counts, 1)

    def __call__(self, probabilities: RealArray) -> tuple[float, RealArray]:
        """Return the loss, and its derivative by each entry."""
        probabilities = np.maximum(probabilities + self._background, _SMALLEST_PROBABILITY)
        expected = self._shots * probabilities
        # The excess sums to zero, but cancels each term's rounding, which grows with the shots.
        excess = expected - self._counts
        ratios = excess / self._divisors
        logs = np.log1p(np.maximum(ratios, -1 + 1e-16))
        return float((excess - self._counts * logs).sum()), excess / probabilities

    def curvature(self, probabilities: RealArray) -> RealArray:
        """Return the second derivative by each entry."""
        return (
            self._counts / np.maximum(probabilities + self._background, _SMALLEST_PROBABILITY) ** 2
        )

    def remainder(self, probabilities: RealArray, outcomes: slice) -> Remainder:
        """Return the part of some outcomes in the loss's rise above its tangent there."""
        # With very many counts, the ratios are too near their logarithms for single precision.
        precision = np.float32 if self._shots.max() < _MANY_SHOTS else np.float64
        counts: NDArray[Any] = self._counts[:, outcomes].astype(precision)
        background = np.broadcast_to(self._background, probabilities.shape)[:, outcomes]
        expected = np.maximum(probabilities[:, outcomes] + background, _SMALLEST_PROBABILITY**0.5)
        inverses = (np.minimum(self._counts[:, outcomes], 1) / expected).astype(precision)
        slopes = counts * inverses

        def above_tangent(change: NDArray[Any]) -> tuple[float, NDArray[Any]]:
            ratios = change * inverses
            np.maximum(ratios, -1 + 1e-7, out=ratios)
            value = float(np.vdot(counts, ratios - np.log1p(ratios)))
            ratios /= 1 + ratios
            return value, (slopes * ratios).astype(np.float32, copy=False)

        return above_tangent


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

    def remainder(self, probabilities: RealArray, outcomes: slice) -> Remainder:
        """Return the part of some outcomes in the loss's rise above its tangent there."""
        weights = self.curvature(probabilities)[:, outcomes].astype(np.float32)

        def above_tangent(change: NDArray[Any]) -> tuple[float, NDArray[Any]]:
            slopes = weights * change
            return 0.5 * float(np.vdot(slopes, change)), slopes

        return above_tangent


def slacks(effects: ComplexArray, gradients: ComplexArray, output_dim: int = 1) -> ComplexArray:
    """Return ``G_j - Λ``, where ``G_j`` are the loss's gradients and ``Λ = Re Σ G_j E_j``.

    For an instrument, the output is traced out of that sum, and ``Λ ⊗ I`` is taken off.
    """
    multiplier = hermitian_part(output_traced((gradients @ effects).sum(axis=0), output_dim))
    return gradients - lifted(multiplier, output_dim)


def optimality_gap(slack: ComplexArray, output_dim: int = 1) -> float:
    """Return the most by which any POVM or instrument ``Z`` can have a lower loss than ``E``.

    A convex loss lies above its tangent, so it falls by at most ``-Σ tr((G_j - Λ) Z_j)``. The
    eigenvalues of the ``Z_j`` are at most ``output_dim``, and sum to the input's dimension.
    """
    lowest = np.sort(np.linalg.eigvalsh(slack), axis=None)[: slack.shape[1] // output_dim**2]
    return max(0.0, -output_dim * float(lowest.sum()))
