"""Minimising a convex loss over POVMs, by L-BFGS on square roots of the effects.

Any matrices ``B_j`` give the POVM ``E_j = R_j† R_j``, with ``R_j = B_j S^-½`` and
``S = Σ B_j† B_j``. That removes the constraints, and a step costs a few matrix products.
"""

import logging

import numpy as np
from scipy.optimize import minimize

from qmt_plugin._progress import progress
from qmt_plugin._threads import serial_blas
from qmt_plugin._types import ComplexArray, RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import dagger, from_spectrum, hermitian_part
from qmt_plugin.tomography._losses import Loss, optimality_gap, slacks

logger = logging.getLogger(__name__)

_ROUNDS = 100
_FIRST_STEPS = 30
_MEMORY = 6


def minimise_factored(
    frame: Frame, loss: Loss, start: ComplexArray, tolerance: float
) -> tuple[ComplexArray, float]:
    """Return the best effects found, and their optimality gap, which may exceed ``tolerance``."""
    effects, best = start, (start, np.inf)
    with serial_blas, progress(None, "Fitting") as bar:
        for done in range(_ROUNDS):
            probabilities = frame.overlaps(effects)
            slack = slacks(effects, frame.combine(loss(probabilities)[1]))
            gap = optimality_gap(slack)
            logger.debug("Optimality gap %.2g after %d rounds", gap, done)
            best = (effects, gap) if gap < best[1] else best
            if gap <= tolerance:
                break
            chart = _Chart(frame, loss, effects, slack, loss.curvature(probabilities))
            # Early rounds are short because the scales change; later ones keep their memory.
            options = {"maxiter": _FIRST_STEPS + 5 * done, "maxcor": _MEMORY, "ftol": 0, "gtol": 0}
            found = minimize(chart, chart.origin, jac=True, method="L-BFGS-B", options=options)
            effects = chart.effects(found.x)
            bar.update()
    return best


class _Chart:
    """Coordinates around given effects, scaled so that the loss curves alike in all of them.

    Row ``k`` of ``B_j`` starts as the ``k``-th eigenvector of ``E_j``, times the root of its
    eigenvalue. Unscaled, the rows of small eigenvalues would converge far more slowly.
    """

    def __init__(
        self,
        frame: Frame,
        loss: Loss,
        effects: ComplexArray,
        slack: ComplexArray,
        curvature: RealArray,
    ) -> None:
        self._frame, self._loss, self._shape = frame, loss, effects.shape
        values, vectors = np.linalg.eigh(effects)
        slopes = _diagonals(slack, vectors)
        stiffness = _diagonals(frame.combine(curvature), vectors) / frame.dim
        stiffness = np.maximum(stiffness, 1e-3 * stiffness.mean())
        # A row of zeros has no gradient, so one that ought to grow is given a start.
        descents = np.maximum(-slopes, 0)
        values = np.maximum(values, 0.1 * descents / stiffness)
        floor = 0.02 * np.abs(slopes).mean() + np.sqrt(np.mean(descents**2))
        self._scales = (stiffness * values + np.abs(slopes) + floor)[..., None] ** -0.5
        rows = np.sqrt(values)[..., None] * dagger(vectors)
        self.origin = np.ascontiguousarray(rows / self._scales).view(np.float64).ravel()

    def _unpack(self, point: RealArray) -> tuple[ComplexArray, RealArray, ComplexArray]:
        """Return all rows of the ``B_j``, and the spectrum of ``S^½``."""
        rows = point.view(np.complex128).reshape(self._shape) * self._scales
        rows = rows.reshape(-1, self._frame.dim)
        values, vectors = np.linalg.eigh(dagger(rows) @ rows)
        return rows, np.sqrt(values), vectors

    def effects(self, point: RealArray) -> ComplexArray:
        """Return the POVM at a point."""
        rows, lengths, vectors = self._unpack(point)
        roots = (rows @ from_spectrum(1 / lengths, vectors)).reshape(self._shape)
        return hermitian_part(dagger(roots) @ roots)

    def __call__(self, point: RealArray) -> tuple[float, RealArray]:
        """Return the loss at a point, and its gradient."""
        rows, lengths, vectors = self._unpack(point)
        whitener = from_spectrum(1 / lengths, vectors)
        roots = (rows @ whitener).reshape(self._shape)
        value, slopes = self._loss(self._frame.overlaps(dagger(roots) @ roots))
        by_roots = (roots @ self._frame.combine(slopes)).reshape(rows.shape)
        # The whitener depends on the rows too, through the divided differences of s^-½.
        rotated = 2 * hermitian_part(dagger(vectors) @ (dagger(rows) @ by_roots) @ vectors)
        rotated /= np.outer(lengths, lengths) * np.add.outer(lengths, lengths)
        by_rows = by_roots @ whitener - rows @ (vectors @ rotated @ dagger(vectors))
        return value, (by_rows.reshape(self._shape) * (2 * self._scales)).view(np.float64).ravel()


def _diagonals(matrices: ComplexArray, bases: ComplexArray) -> RealArray:
    return np.einsum("jak,jak->jk", bases.conj(), matrices @ bases).real
