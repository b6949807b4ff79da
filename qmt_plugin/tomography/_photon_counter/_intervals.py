"""Intervals that hold the bias of the smoothing as well as the shot noise.

The smoothed fit cannot show its own bias, so the intervals come from a second, looser fit. Its
penalty is read as a Gaussian prior on the curvature. Each refit draws the noise of the counts and
the curvature anew, so the refits also differ in whatever the probes do not resolve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin.base._errors import warn
from qmt_plugin.base._parallel import run_tasks
from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.tomography._photon_counter._model import CounterModel
from qmt_plugin.uncertainty._allowances import COUNTER_FLOOR, COUNTER_ONE_SIDED
from qmt_plugin.uncertainty._interval import Interval, finite_value

# The prior's standard deviation of k x''(k): in the first round, and at least.
_FIRST_BEND = 3.0
_LEAST_BEND = 0.1
_ROUNDS = 4
# In √k, where a coherent probe blurs over ±0.5.
_NEIGHBOURHOOD = 0.6
# In units of χ², and as a share of the terms in the gradient.
_GAP = 1e-3
_ROUNDING = 1e-13
# A response that bends this much, with entries this uncertain, can hide higher peaks.
_SHARP_BEND = 0.9
_UNRESOLVED_SPREAD = 0.02
_SCRAMBLES = 8
# Of an interval's width.
_NOTABLE_SHIFT = 0.1


@dataclass(frozen=True)
class LooseFit:
    """A fit that is weighted by the counts' variances, and smoothed only where it is straight.

    Attributes:
        model: The probes and the knots.
        effects: The fit, of shape ``(outcomes, knots)``.
        roots: One ``R`` per outcome, whose ``RᵀR`` is the Hessian of the counts and the prior.
        bends: The curvature ``k x''`` of the fit at the inner knots.
        dispersion: The variance of the counts relative to shot noise.
    """

    model: CounterModel
    effects: RealArray
    roots: RealArray
    bends: RealArray
    dispersion: float

    @classmethod
    def build(cls, model: CounterModel, counts: IntArray) -> "LooseFit":
        """Fit in rounds, each with the variances and the curvature that the last one found."""
        shots, observed = model.shots.astype(float), counts.T
        curvature, nearby = _curvature(model.knots)
        prior = np.full((len(observed), len(curvature)), _FIRST_BEND)
        expected, dispersion = observed.astype(float), 1.0
        for _ in range(_ROUNDS):
            # The extra count keeps an outcome that was never seen from being infinitely certain.
            precision = 1 / np.sqrt(dispersion * (expected + 1))
            seen = (precision * shots)[..., None] * model.design
            roots = np.concatenate([seen, curvature / prior[..., None]], axis=1)
            effects = _minimise(roots.mT @ roots, _times(precision * observed, seen))
            expected, bends = shots * (effects @ model.design.T), effects @ curvature.T
            dispersion = _dispersion(observed, expected, shots)
            prior = np.sqrt(bends**2 @ nearby + _LEAST_BEND**2)
        triangles = np.asarray(np.linalg.qr(roots, mode="r"))
        return cls(model, effects, triangles, bends, dispersion)

    def draw(self, rng: np.random.Generator) -> RealArray:
        """Refit with new noise in the counts and in the prior, and return the diagonals."""
        hessians = self.roots.mT @ self.roots
        noise = _times(rng.standard_normal(self.roots.shape[:2]), self.roots)
        effects = _minimise(hessians, _times(self.effects, hessians) + noise)
        # Refits stick at zero, although the counts cannot tell zero from a small probability.
        unseen = (
            COUNTER_FLOOR
            * abs(rng.standard_normal(effects.shape))
            / np.linalg.norm(self.roots, axis=1)
        )
        effects = np.maximum(effects, np.minimum(unseen, 1))
        return self.model.expand(effects / effects.sum(axis=0))


def counter_interval(
    fit: LooseFit,
    diagonals: RealArray,
    informed: NDArray[np.bool_],
    function: Callable[[RealArray], ArrayLike] | None,
    confidence: float,
    samples: int,
    rng: np.random.Generator,
) -> Interval:
    """Return the interval round the loose fit, stretched to reach the smoothed ``diagonals``."""

    def quantity(table: RealArray) -> NDArray[Any]:
        return finite_value(table if function is None else function(table))

    def refit(stream: np.random.Generator) -> tuple[NDArray[Any], RealArray]:
        table = fit.draw(stream)
        return quantity(table), table[:, fit.model.knots]

    estimate, centre = quantity(diagonals), fit.model.expand(fit.effects)
    refits = run_tasks(refit, rng.spawn(samples), "Bootstrap")
    values, at_knots = map(np.array, zip(*refits, strict=True))
    middle = quantity(centre)
    low, high = _ends(estimate, middle, values, confidence)

    def uses(columns: NDArray[np.bool_]) -> bool:
        if function is None or not columns.any():
            return bool(columns.any())
        # The function is opaque, so see whether random values in these columns move it.
        tables = rng.dirichlet(np.ones(len(centre)), (_SCRAMBLES, len(columns))).mT
        moved = np.array([function(np.where(columns, table, centre)) for table in tables])
        return not np.isclose(moved, middle, 1e-12, _NOTABLE_SHIFT * abs(high - low) + 1e-12).all()

    if fit.dispersion > 1:
        _warn(
            f"The counts scatter {fit.dispersion**0.5:.2g} times as much as shot noise explains. "
            "The intervals allow for that scatter, but not for drift or for errors that the "
            "probes' intensities share. Check the intensities."
        )
    if uses(blurred := informed & _blurred(fit, at_knots.std(axis=0))):
        _warn(
            f"The response is sharper than the probes resolve from about {blurred.argmax()} "
            "photons on. Its peaks may be higher than the intervals allow. Use more pulses."
        )
    if function is None:
        low, high = np.where(informed, low, 0).clip(0, 1), np.where(informed, high, 1).clip(0, 1)
    elif uses(~informed):
        _warn(
            "The function depends on photon numbers that are not informed, so its interval holds "
            "only if the response goes on smoothly there. Keep to the columns in .informed, add "
            "probes of those intensities, or lower the smoothing."
        )
    return Interval(estimate, low, high, confidence)


def _ends(
    estimate: NDArray[Any], middle: NDArray[Any], refits: NDArray[Any], confidence: float
) -> tuple[Any, Any]:
    """Return the ends of an interval that is centred on ``middle``, and reaches ``estimate``."""
    from scipy.special import stdtrit

    if np.iscomplexobj(refits):
        low, high = _ends(estimate.real, middle.real, refits.real, confidence)
        low_imag, high_imag = _ends(estimate.imag, middle.imag, refits.imag, confidence)
        return low + 1j * low_imag, high + 1j * high_imag
    # Near 0 or 1 the errors have one sign, and their mean shows more of them than their spread.
    error = np.maximum(
        refits.std(axis=0, ddof=1), COUNTER_ONE_SIDED * abs(refits.mean(axis=0) - middle)
    )
    reach = stdtrit(len(refits) - 1, (1 + confidence) / 2) * error
    return np.minimum(middle - reach, estimate), np.maximum(middle + reach, estimate)


def _curvature(knots: IntArray) -> tuple[RealArray, RealArray]:
    """Return the matrix of ``k x''`` at the inner knots, and one that averages over neighbours."""
    slopes = np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]
    inner = knots[1:-1, None]
    curvature = inner * np.diff(slopes, axis=0) / np.gradient(knots)[1:-1, None]
    nearby = np.exp(-0.5 * ((inner**0.5 - inner.T**0.5) / _NEIGHBOURHOOD) ** 2)
    return curvature, nearby / nearby.sum(axis=0)


def _dispersion(observed: IntArray, expected: RealArray, shots: RealArray) -> float:
    """Return Pearson's χ² over its mean if it is far too large for shot noise, and else 1."""
    chi_squared = np.sum((observed - expected) ** 2 / (expected + 1))
    mean = max(1, np.sum(expected * (1 - expected / np.maximum(shots, 1)) / (expected + 1)))
    return float(chi_squared / mean) if chi_squared > mean + 4 * np.sqrt(2 * mean) else 1.0


def _blurred(fit: LooseFit, spread: RealArray) -> NDArray[np.bool_]:
    """Mark the photon numbers where the fit bends sharply, and the refits disagree."""
    knots = fit.model.knots
    sharp = np.pad(abs(fit.bends) > _SHARP_BEND, ((0, 0), (1, 1))) & (knots > 2)
    marks = sharp & (spread > _UNRESOLVED_SPREAD)
    return fit.model.expand(marks.astype(float)).sum(axis=0) > 0


def _minimise(hessians: RealArray, linear: RealArray) -> RealArray:
    from qmt_plugin.tomography._photon_counter._solver import minimise_on_simplices

    with serial_blas:
        return minimise_on_simplices(hessians, linear, max(_GAP, _ROUNDING * abs(linear).sum()))[0]


def _times(rows: RealArray, matrices: RealArray) -> RealArray:
    return (rows[:, None] @ matrices)[:, 0]


def _warn(message: str) -> None:
    warn(message)
