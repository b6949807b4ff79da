"""Minimising a convex loss over POVMs, by L-BFGS on square roots of the effects.

Any matrices ``B_j`` give the POVM ``E_j = R_j† R_j``, with ``R_j = B_j S^-½`` and
``S = Σ B_j† B_j``. That removes the constraints, and a step costs a few matrix products. For an
instrument, ``S`` has its output traced out, and ``S^-½ ⊗ I`` takes the place of ``S^-½``.
"""

import itertools
import logging
from collections.abc import Sequence

import numpy as np

from qmt_plugin.base._progress import progress
from qmt_plugin.base._threads import Mapper, parallel_map
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import (
    dagger,
    from_spectrum,
    hermitian_part,
    inner,
    lifted,
    output_traced,
)
from qmt_plugin.tomography._lbfgs import descent
from qmt_plugin.tomography._losses import Loss, Remainder, optimality_gap, slacks

logger = logging.getLogger(__name__)

_ROUNDS = 100
_FIRST_STEPS = 30
_SPARE_ROWS = 4
# Within this factor of the tolerance, the gap is checked during a round too.
_NEAR, _STEPS_PER_CHECK = 30, 12
# The outcomes of one task have about so many probabilities. Smaller tasks wait on each other.
_CHUNK_ENTRIES = 2**17


def minimise_factored(
    frame: Frame, loss: Loss, start: ComplexArray, tolerance: float, output_dim: int = 1
) -> tuple[ComplexArray, float]:
    """Return the best effects found, and their optimality gap, which may exceed ``tolerance``."""
    effects, best = start, (start, np.inf)
    size = max(1, _CHUNK_ENTRIES // frame.size)
    chunks = [slice(first, first + size) for first in range(0, len(start), size)]

    def slack_and_gap(effects: ComplexArray) -> tuple[ComplexArray, float]:
        slack = slacks(effects, frame.combine(loss(frame.overlaps(effects))[1]), output_dim)
        return slack, optimality_gap(slack, output_dim)

    with parallel_map(len(chunks)) as mapper, progress(None, "Fitting") as bar:
        for done in range(_ROUNDS):
            slack, gap = slack_and_gap(effects)
            logger.debug("Optimality gap %.2g after %d rounds", gap, done)
            best = (effects, gap) if gap < best[1] else best
            if gap <= tolerance:
                break
            chart = _Chart(frame, loss, effects, slack, chunks, mapper, output_dim)
            # Early rounds are short because the scales change; later ones keep their memory.
            steps = itertools.islice(descent(chart, point := chart.origin), _FIRST_STEPS + 5 * done)
            for step, point in enumerate(steps, 1):
                may_end = gap < _NEAR * tolerance and step % _STEPS_PER_CHECK == 0
                if may_end and slack_and_gap(chart.effects(point))[1] <= tolerance:
                    break
            effects = chart.effects(point)
            bar.update()
    return best


class _Chart:
    """Coordinates around given effects, scaled so that the loss curves alike in all of them.

    Row ``k`` of ``B_j`` starts as the ``k``-th eigenvector of ``E_j``, times the root of its
    eigenvalue. Unscaled, the rows of small eigenvalues would converge far more slowly. Rows
    that should stay zero, which are often half of them, are left out.
    """

    def __init__(
        self,
        frame: Frame,
        loss: Loss,
        effects: ComplexArray,
        slack: ComplexArray,
        chunks: Sequence[slice],
        mapper: Mapper,
        output_dim: int,
    ) -> None:
        self._output_dim = output_dim
        self._frame, self._centre, self._slack, self._map = frame, effects, slack, mapper
        probabilities = frame.overlaps(effects)
        self._parts = [(chunk, loss.remainder(probabilities, chunk)) for chunk in chunks]
        stiffnesses = frame.combine(loss.curvature(probabilities)) / frame.dim
        # After a short step downhill, the eigenvalues that should stay at zero are negative.
        steepest = np.linalg.norm(stiffnesses, axis=(1, 2), keepdims=True)
        step = 0.03 / np.maximum(steepest, 1e-3 * steepest.mean())
        values, vectors = np.linalg.eigh(effects - step * slack)
        rank = min(frame.dim, int((values > 0).sum(axis=1).max()) + _SPARE_ROWS)
        values, vectors = values[:, -rank:], vectors[..., -rank:]
        slopes, stiffness = _diagonals(slack, vectors), _diagonals(stiffnesses, vectors)
        stiffness = np.maximum(stiffness, 1e-3 * stiffness.mean())
        # A row of zeros has no gradient, so one that ought to grow is given a start.
        descents = np.maximum(-slopes, 0)
        values = np.maximum(values, 0.1 * descents / stiffness)
        floor = 0.02 * np.abs(slopes).mean() + np.sqrt(np.mean(descents**2))
        self._scales = (stiffness * values + np.abs(slopes) + floor)[..., None] ** -0.5
        rows = np.sqrt(values)[..., None] * dagger(vectors)
        self._shape = rows.shape
        self.origin = np.ascontiguousarray(rows / self._scales).view(np.float64).ravel()

    def _unpack(self, point: RealArray) -> tuple[ComplexArray, RealArray, ComplexArray]:
        """Return all rows of the ``B_j``, and the spectrum of ``S^½``."""
        scaled = point.reshape(*self._shape[:2], -1) * self._scales
        rows = scaled.view(np.complex128).reshape(-1, self._frame.dim)
        values, vectors = np.linalg.eigh(output_traced(dagger(rows) @ rows, self._output_dim))
        return rows, np.sqrt(values), vectors

    def effects(self, point: RealArray) -> ComplexArray:
        """Return the POVM at a point."""
        rows, lengths, vectors = self._unpack(point)
        whitener = lifted(from_spectrum(1 / lengths, vectors), self._output_dim)
        roots = (rows @ whitener).reshape(self._shape)
        return hermitian_part(dagger(roots) @ roots)

    def __call__(self, point: RealArray) -> tuple[float, RealArray]:
        """Return the loss at a point, less that of the given effects, and its gradient."""
        rows, lengths, vectors = self._unpack(point)
        whitener = lifted(from_spectrum(1 / lengths, vectors), self._output_dim)
        by_roots = np.empty(self._shape, dtype=complex)

        def evaluate(part: tuple[slice, Remainder]) -> tuple[float, ComplexArray]:
            (chunk, remainder), frame = part, self._frame.in_single_precision
            chunk_rows = rows.reshape(self._shape)[chunk].reshape(-1, len(whitener))
            roots = (chunk_rows @ whitener).reshape(-1, *self._shape[1:])
            change, slack = dagger(roots) @ roots - self._centre[chunk], self._slack[chunk]
            value, slopes = remainder(frame.overlaps(change))
            np.matmul(roots, np.add(slack, frame.combine(slopes)), out=by_roots[chunk])
            # The slack serves as the gradient, since the changes sum to zero.
            value += inner(slack, change)
            return value, dagger(chunk_rows) @ by_roots[chunk].reshape(chunk_rows.shape)

        values, products = zip(*self._map(evaluate, self._parts), strict=True)
        # The whitener depends on the rows too, through the divided differences of s^-½.
        by_whitener = output_traced(np.sum(products, axis=0), self._output_dim)
        rotated = 2 * hermitian_part(dagger(vectors) @ by_whitener @ vectors)
        rotated /= np.outer(lengths, lengths) * np.add.outer(lengths, lengths)
        by_rows = by_roots.reshape(rows.shape) @ whitener
        by_rows -= rows @ lifted(vectors @ rotated @ dagger(vectors), self._output_dim)
        gradient = by_rows.view(np.float64).reshape(*self._shape[:2], -1) * (2 * self._scales)
        return sum(values), gradient.ravel()


def _diagonals(matrices: ComplexArray, bases: ComplexArray) -> RealArray:
    return np.einsum("jak,jak->jk", bases.conj(), matrices @ bases).real
