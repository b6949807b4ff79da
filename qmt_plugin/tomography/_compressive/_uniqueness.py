"""The least-squares POVM, and verified bounds on how far other best fits can lie from it.

The paper fixes the fitted probabilities and bounds ``f(E) = Σ_j tr Z_j E_j`` over the POVMs that
give them. A fit that is slightly off can make that set far too small. So the bounds here are over
all POVMs that fit at least as well as the estimate, which include every exact optimum: if no POVM
lowers ``loss + η f`` by more than ``g``, then none of those lowers ``f`` by more than ``g / η``.
Weak duality gives ``g`` from any multipliers, so a solver that fails only loosens the bound.
"""

import math
from dataclasses import dataclass

import numpy as np

from qmt_plugin.base._types import ComplexArray
from qmt_plugin.operators._linalg import (
    complete,
    complex_normal,
    dagger,
    inner,
    packed,
    traces,
)
from qmt_plugin.tomography._compressive._interior import Point, SemidefiniteProgram
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._losses import optimality_gap

_EPSILON = float(np.finfo(float).eps)
_FIT_GAP = 1e-14
_PATIENCE = 4
_WIDTH_ACCURACY = 0.01
_LEAST_UNIT = 0.1


@dataclass(frozen=True)
class Width:
    """An upper bound on ``f_max - f_min``, and the difference of two POVMs near those ends."""

    bound: float
    chord: ComplexArray


class Fit:
    """Least squares over POVMs, in which a probe's weight is its share of the shots.

    Attributes:
        effects: The estimate. Where many POVMs fit equally well, it is one from their middle.
        gap: The most by which any POVM has a lower loss. Infinite if the method broke down.
    """

    def __init__(self, data: TomographyData) -> None:
        weights = np.sqrt(data.shots / data.shots.mean())[:, None]
        probes, frequencies = packed(data.probes.states) * weights, data._frequencies() * weights
        if len(probes) > probes.shape[1]:
            # What no matrix can fit adds a constant to the loss, so dim² rows are enough.
            basis, probes = np.linalg.qr(probes)
            frequencies = basis.T @ frequencies
        self._program = program = SemidefiniteProgram(data.probes.dim, probes, frequencies.T.copy())
        self._points = [program.centre()]
        self.effects, self.gap, idle = self._points[0].effects, math.inf, 0
        for point in program.path(self._points[0], 0.0):
            self._points.append(point)
            # Verifying costs an eigendecomposition, and early points are never the last.
            if point.barrier > 1e-12:
                continue
            effects = complete(point.effects)
            gap, rounding = self._descent(effects, point, 0.0)
            idle = 0 if gap < self.gap else idle + 1
            if idle == 0:
                self.effects, self.gap = effects, gap
            if gap <= max(_FIT_GAP, 4 * rounding) or idle == _PATIENCE:
                break

    def linear_extent(self) -> float:
        """Bound the Frobenius distance between best fits without positivity, or give infinity."""
        count, size = self._program.probes.shape
        least = np.linalg.svd(self._program.probes, compute_uv=False)[-1] if count >= size else 0
        return 2 * math.sqrt(2 * self.gap) / least if least > 1e-12 else math.inf

    def width(self, direction: ComplexArray, resolution: float) -> Width:
        """Bound the range of ``Σ_j tr Z_j E_j`` over best fits, to about ``resolution`` or 1%."""
        tilt = 4 * max(self.gap, _FIT_GAP) / resolution
        (down, lowest), (up, highest) = (self._end(sign * tilt * direction) for sign in (1, -1))
        return Width((down + up) / tilt, highest - lowest)

    def _end(self, cost: ComplexArray) -> tuple[float, ComplexArray]:
        """Return how far ``loss + cost`` can fall below the estimate's, and where it is least."""
        # Until the barrier is as weak as the cost, the path is the one that the fit has taken.
        size = np.linalg.norm(cost) / math.sqrt(cost.size)
        start = next((p for p in reversed(self._points) if p.barrier >= size), self._points[0])
        best, end, idle = math.inf, start, 0
        for point in self._program.path(start, cost):
            descent = self._descent(self.effects, point, cost)[0]
            idle = 0 if descent < best else idle + 1
            if idle == 0:
                best, end = descent, point
            left = point.barrier * point.diagonal.size
            if left <= max(_WIDTH_ACCURACY * descent, self.gap) or idle == _PATIENCE:
                break
        return best, end.effects

    def _descent(
        self, effects: ComplexArray, dual: Point, cost: ComplexArray | float
    ) -> tuple[float, float]:
        """Bound how much lower ``loss + cost`` can be than at ``effects``, from any multipliers.

        With misfit ``r`` and slack ``S``, a move to the POVM ``E + Δ`` changes it by at least
        ``tr S Δ - ½ ‖y - r‖²``. The bound includes an allowance for rounding, also returned.
        """
        program = self._program
        slack, excess = program.slack(dual, cost), dual.residuals - program.misfit(effects)
        terms = np.abs(dual.residuals) @ np.linalg.norm(program.probes, axis=1)
        rounding = program.dim * _EPSILON * float(terms.max() + np.linalg.norm(dual.shift))
        bound = inner(slack, effects) + optimality_gap(slack) + 0.5 * inner(excess, excess)
        return max(bound, 0.0) + rounding, rounding


class Certifier:
    """Gives ``s_CVX`` for ever more data from one detector, along one random direction.

    Args:
        first: The counts of the first probe, whose width is the unit of ``s_CVX``.
        threshold: The value below which a fit counts as unique.
        rng: Draws the direction.
    """

    def __init__(self, first: TomographyData, threshold: float, rng: np.random.Generator) -> None:
        dim = first.probes.dim
        roots = complex_normal((first.counts.shape[1], dim, dim), rng)
        positive = roots @ dagger(roots)
        self._direction = positive / traces(positive)[:, None, None]
        self._threshold, self._resolution = threshold, 0.1 * min(threshold, 1e-3)
        # A chord is too short if anything, which errs on the safe side. The floor is for a first
        # probe that happens to settle everything.
        fit, self._unit = Fit(first), _LEAST_UNIT
        if fit.gap < math.inf:
            chord = fit.width(self._direction, 1e-4).chord
            self._unit = max(inner(self._direction, chord), _LEAST_UNIT)
        self._diameter = math.sqrt(2 * dim)

    def s_cvx(self, fit: Fit) -> float:
        """Return an upper bound on ``s_CVX``, or infinity for a fit that did not converge."""
        if fit.gap == math.inf:
            return math.inf
        steepest = max(float(np.linalg.norm(self._direction)) / self._unit, 1 / self._diameter)
        if (linear := steepest * fit.linear_extent()) < self._threshold:
            return linear
        width = fit.width(self._direction, self._resolution * self._unit)
        if (value := width.bound / self._unit) >= self._threshold:
            return value
        # A long, thin set looks like a point from a direction nearly at right angles to it. Its
        # chord still runs along it, so the width along the chord shows what the first one hid.
        length = float(np.linalg.norm(width.chord))
        if length == 0:
            return math.inf
        along = fit.width(width.chord / length, self._resolution * self._diameter)
        return max(value, along.bound / self._diameter)
