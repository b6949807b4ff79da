"""Smoothed least squares for effects that are diagonal in photon number."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmt_plugin.base._checks import require_room
from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.tomography._photon_counter._knots import knot_weights

_FOLDS = 5
# Half a decade apart: the error of a fit changes little over one step.
_SMOOTHINGS = 10.0 ** np.arange(3, -10.5, -0.5)
_FIRST_TRY = 10
# Of the loss that shot noise alone causes.
_RELATIVE_GAP = 1e-6
_RELATIVE_GAP_OF_FOLDS = 1e-3
# Beyond this product of the outcomes and the cube of the knots, the folds' fits would take minutes.
# They then leave out that effects are positive, which matters least where outcomes are many.
_MOST_WORK_OF_FOLDS = 5e7
# Of the Hessian's size: rounding in the gradient allows no tighter certificate.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class CounterModel:
    """All that a fit needs besides the frequencies.

    Attributes:
        means: Each probe's mean photon number.
        shots: Each probe's pulses.
        knots: The photon numbers at which the effects are unknowns.
        design: The weight of each knot in each probe, of shape ``(probes, knots)``.
        roughness: The matrix of ``Σ_k (k + 1) (x_{k+1} - x_k)²`` on the knots.
    """

    means: RealArray
    shots: IntArray
    knots: IntArray
    design: RealArray
    roughness: RealArray

    @classmethod
    def build(cls, means: RealArray, shots: IntArray, knots: IntArray) -> "CounterModel":
        """Average the photon statistics over the knots."""
        design = knot_weights(means, knots)
        # This is roughness along log k. An even weight would flatten the sharp features at a few
        # photons before it calmed the noise at many.
        stiffness = (knots[1:] + knots[:-1] + 1) / 2 / np.diff(knots)
        differences = np.diff(np.eye(len(knots)), axis=0)
        return cls(means, shots, knots, design, differences.T * stiffness @ differences)

    @property
    def weights(self) -> RealArray:
        """Each probe's shots, relative to the mean of the probes that have any."""
        return self.shots / self.shots[self.shots > 0].mean()

    def fit(self, frequencies: RealArray, smoothing: float) -> tuple[RealArray, float]:
        """Return the effects at the knots, ``(outcomes, knots)``, and the certified gap."""
        return self._solve(frequencies, self.weights, smoothing, _RELATIVE_GAP)

    def expand(self, at_knots: RealArray, photons: IntArray | None = None) -> RealArray:
        """Interpolate each row to some photon numbers, by default to all."""
        photons = np.arange(self.knots[-1] + 1) if photons is None else photons
        require_room(
            (len(at_knots), len(photons)), "The diagonals", "Use .table() or .probabilities()."
        )
        found = np.empty((len(at_knots), len(photons)))
        for row, values in zip(found, at_knots, strict=True):
            row[:] = np.interp(photons, self.knots, values)
        return found

    def resolution(self, smoothing: float) -> RealArray:
        """Return the number of photon numbers that the estimate at each one averages over."""
        seen = self.design.T * self.weights @ self.design
        # Were it not for the constraints, the mean estimate would be this matrix times the truth.
        own_share = np.linalg.solve(seen + smoothing * self.roughness, seen).diagonal()
        density = self.expand((own_share / np.gradient(self.knots))[None])[0]
        return 1 / np.clip(density, 1 / len(density), 1)

    def cross_validate(
        self, frequencies: RealArray, rng: np.random.Generator, tick: Callable[[], object]
    ) -> float:
        """Return the strongest smoothing that predicts left-out probes as well as the best one.

        Whole probes are left out, so that errors in their intensities count as noise too.
        """
        folds, weights = self._folds(rng), self.weights
        errors: dict[int, RealArray] = {}
        is_large = frequencies.shape[1] * len(self.knots) ** 3 > _MOST_WORK_OF_FOLDS
        gap = None if is_large else _RELATIVE_GAP_OF_FOLDS

        def total(index: int) -> float:
            if index not in errors:
                predicted = frequencies.copy()
                for fold in range(folds.max() + 1):
                    out = folds == fold
                    # Fewer probes would otherwise be smoothed harder.
                    rest = weights * ~out * (weights.sum() / weights[~out].sum())
                    fit, _ = self._solve(frequencies, rest, _SMOOTHINGS[index], gap)
                    predicted[out] = self.design[out] @ fit.T
                    tick()
                errors[index] = (weights * np.sum((predicted - frequencies) ** 2, 1))[folds >= 0]
            return float(errors[index].sum())

        # Downhill from a typical value, a decade at a time.
        best = _FIRST_TRY
        for stride in (-2, 2):
            while 0 <= best + stride < len(_SMOOTHINGS) and total(best + stride) < total(best):
                best += stride

        # Prediction hardly suffers from too little smoothing, but the effects do.
        def is_as_good(index: int) -> bool:
            excess = total(index) - total(best)
            return bool(excess <= np.std(errors[index] - errors[best]) * np.sum(folds >= 0) ** 0.5)

        choice = best
        while choice > 0 and is_as_good(choice - 1):
            choice -= 1
        return float(_SMOOTHINGS[choice])

    def _folds(self, rng: np.random.Generator) -> IntArray:
        """Deal neighbouring probes to different folds. The two ends get -1, and always stay in."""
        used = np.flatnonzero(self.shots)
        inner = used[np.argsort(self.means[used], kind="stable")][1:-1]
        count = min(_FOLDS, len(inner))
        deals = np.tile(np.arange(count), (math.ceil(len(inner) / count), 1))
        folds = np.full(len(self.means), -1)
        folds[inner] = rng.permuted(deals, axis=1).ravel()[: len(inner)]
        return folds

    def _solve(
        self,
        frequencies: RealArray,
        weights: RealArray,
        smoothing: float,
        relative_gap: float | None,
    ) -> tuple[RealArray, float]:
        """Return a fit and its gap. If none is asked for, the effects may be negative."""
        from qmt_plugin.tomography._photon_counter._solver import minimise_on_simplices

        weighted = self.design.T * weights
        hessian = weighted @ self.design + smoothing * self.roughness
        if relative_gap is None:
            return np.linalg.lstsq(hessian, weighted @ frequencies)[0].T.astype(float), np.inf
        noise = float(np.sum(weights / np.maximum(self.shots, 1)))
        tolerance = max(relative_gap * noise, _ROUNDING * float(np.abs(hessian).sum()))
        with serial_blas:
            return minimise_on_simplices(hessian, (weighted @ frequencies).T, tolerance)
