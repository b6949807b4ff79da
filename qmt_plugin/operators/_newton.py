"""The nearest POVM in the Frobenius or average distance, by a semismooth Newton method.

The POVM that minimises ``Σ_j ‖Z_j - A_j‖_F² + w tr(Z_j - A_j)²`` is ``Z_j = (A_j + Λ - μ_j I)_+``,
with ``μ_j = w tr(Z_j - A_j)`` and the Hermitian ``Λ`` for which ``Σ_j Z_j = I``. Given the spectra
of ``A_j + Λ``, the ``μ_j`` and the best multiple of ``I`` to add to ``Λ`` cost almost nothing. What
is left is a smooth convex function of ``Λ`` with gradient ``Σ_j Z_j - I``, and each evaluation of
it is one batched eigendecomposition.

An instrument's Choi matrices need only sum to ``I`` once their output is traced out. For those,
``Λ ⊗ I`` takes the place of ``Λ``.
"""

import logging
import math
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import SolverError
from qmt_plugin.base._progress import progress
from qmt_plugin.base._threads import Mapper, parallel_map
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._linalg import (
    dagger,
    hermitian_part,
    inner,
    inverse_sqrt,
    lifted,
    output_traced,
    traces,
)

logger = logging.getLogger(__name__)

_TOLERANCE = 1e-10
_MAX_EVALUATIONS = 300
_MAX_CG_STEPS = 200
_STAGE_FACTOR = 4.0
# A chunk of effects is one thread's task. This size stays in cache, yet hides Python's overhead.
_CHUNK_ENTRIES = 2**15
# Rounding in single precision hides the weak curvature that far-away input brings.
_SINGLE_PRECISION_SPREAD = 100.0


def nearest_effects(
    matrices: ComplexArray, trace_weight: float, output_dim: int = 1
) -> ComplexArray:
    """Return the effects of the POVM nearest to Hermitian ``matrices`` of shape ``(L, d, d)``.

    Args:
        matrices: The ``A_j``.
        trace_weight: ``w``, which is 0 for the Frobenius distance and 1 for the average one.
        output_dim: Above 1, the matrices are an instrument's, with an output of this dimension.

    Raises:
        SolverError: If the tolerance is not reached.
    """
    outcomes, dim, _ = matrices.shape
    size = max(1, _CHUNK_ENTRIES // dim**2)
    largest = float(np.abs(matrices).max())
    # Far-away input makes the function nearly piecewise linear, where Newton's method crawls.
    # Shrunken copies of it are easier, and each one's solution is a good start for the next.
    stages = math.floor(math.log(max(1.0, largest), _STAGE_FACTOR))
    mean = output_traced(matrices.mean(axis=0), output_dim) / _STAGE_FACTOR**stages
    multiplier = (np.eye(len(mean)) / outcomes - mean) / output_dim
    with parallel_map(math.ceil(outcomes / size)) as mapper, progress(None, "Projecting") as bar:
        for stage in range(stages, -1, -1):
            scaled = matrices / _STAGE_FACTOR**stage if stage else matrices
            chunks = [scaled[start : start + size] for start in range(0, outcomes, size)]
            evaluate = partial(_Point, chunks, trace_weight, mapper)
            point = _minimise(evaluate, multiplier, 1e-2 if stage else _TOLERANCE, bar)
            if point is None:
                raise SolverError(
                    f"The projection did not converge. The largest entry of its input is "
                    f"{largest:.2g}, and effects have none above 1: check the scale."
                )
            multiplier = _STAGE_FACTOR * point.multiplier
        assert point is not None
        return point.effects()


def _minimise(
    evaluate: Callable[[ComplexArray], "_Point"], start: ComplexArray, tolerance: float, bar: Any
) -> "_Point | None":
    """Take Newton steps with backtracking, until the gradient is within ``tolerance``."""
    point, step = evaluate(start), None
    for evaluation in range(1, _MAX_EVALUATIONS):
        if point.residual <= tolerance:
            logger.debug("Reached %.0e in %d batched eigendecompositions", tolerance, evaluation)
            return point
        is_new = step is None
        step = point.newton_step() if step is None else step / 4
        # Convergence is quadratic, so from here one step should do.
        if is_new and point.residual**2 <= tolerance == _TOLERANCE and point.finish(step):
            return point
        trial = evaluate(point.multiplier + step)
        if trial.value <= point.value + 1e-4 * inner(point.gradient, step) + point.rounding:
            point, step = trial, None
        bar.update()
    return None


class _Point:
    """The dual function at one ``Λ``, with its gradient and Hessian."""

    def __init__(
        self, chunks: list[ComplexArray], weight: float, mapper: Mapper, multiplier: ComplexArray
    ) -> None:
        self._map, self._output_dim = mapper, chunks[0].shape[1] // len(multiplier)
        identity, whole = np.eye(len(multiplier)), lifted(multiplier, self._output_dim)
        values, vectors = zip(
            *mapper(lambda chunk: np.linalg.eigh(chunk + whole), chunks), strict=True
        )
        spectra = np.concatenate(values)
        targets = np.concatenate([traces(chunk) for chunk in chunks])
        shift, excess = _balance_traces(spectra, targets, weight, len(identity))
        spectra += (shift - weight * excess)[:, None]
        self.multiplier = multiplier + shift * identity

        self._least, self._spread = float(np.abs(spectra).min()), float(np.abs(spectra).max())
        precision = np.complex64 if self._spread < _SINGLE_PRECISION_SPREAD else np.complex128
        pieces = np.split(spectra, np.cumsum([len(chunk) for chunk in chunks[:-1]], dtype=int))
        self._parts = [
            _PositiveParts(*pair, weight, precision) for pair in zip(pieces, vectors, strict=True)
        ]
        self._roots = [part.roots() for part in self._parts]
        self.gradient = self._incompleteness(self._roots)
        self.residual = float(np.linalg.norm(self.gradient))

        squares = 0.5 * np.sum(np.maximum(spectra, 0) ** 2)
        penalties = weight * excess * (targets + 0.5 * excess)
        self.value = float(squares + penalties.sum() - traces(self.multiplier))
        # Near the optimum, true decreases are smaller than the rounding of the value.
        self.rounding = 1e-14 * (len(identity) * (1 + self._spread) + np.abs(penalties).sum())

    def newton_step(self) -> ComplexArray:
        """Solve the Newton equation just well enough to keep convergence quadratic."""
        # The Hessian can be singular away from the optimum, and is about 1 / spread near it.
        damping = 0.1 * min(1.0, self.residual) / max(1.0, self._spread)

        def hessian(direction: ComplexArray) -> ComplexArray:
            whole = lifted(direction, self._output_dim)
            half = reduce(np.add, self._map(lambda part: part.half_derivative(whole), self._parts))
            return 2 * hermitian_part(output_traced(half, self._output_dim)) + damping * direction

        goal = max(0.1 * self.residual * min(0.3, self.residual), 0.2 * _TOLERANCE)
        return _conjugate_gradients(hessian, -hermitian_part(self.gradient), goal)

    def finish(self, step: ComplexArray) -> bool:
        """Take a last step by perturbation theory, if that reaches the tolerance.

        It saves an eigendecomposition. By Weyl's inequality, no eigenvalue changes its sign.
        """
        if 2 * np.linalg.norm(step, 2) >= self._least:
            return False
        whole = lifted(step, self._output_dim)
        roots = list(self._map(lambda part: part.moved_roots(whole), self._parts))
        gradient = self._incompleteness(roots)
        if np.linalg.norm(gradient) > _TOLERANCE:
            return False
        self._roots, self.gradient = roots, gradient
        return True

    def _incompleteness(self, roots: list[ComplexArray]) -> ComplexArray:
        def total(chunk: ComplexArray) -> ComplexArray:
            rows = chunk.reshape(-1, chunk.shape[-1])
            return dagger(rows) @ rows

        traced = output_traced(reduce(np.add, self._map(total, roots)), self._output_dim)
        return traced - np.eye(len(traced))

    def effects(self) -> ComplexArray:
        """Return the ``Z_j``, with the last trace of incompleteness scaled away."""
        whitener = inverse_sqrt(self.gradient + np.eye(len(self.gradient)))
        whitener = lifted(whitener, self._output_dim)

        def squared(roots: ComplexArray) -> ComplexArray:
            scaled = roots @ whitener
            return hermitian_part(dagger(scaled) @ scaled)

        return np.concatenate(list(self._map(squared, self._roots)))


class _PositiveParts:
    """The positive parts of a chunk of matrices, from their ascending spectra.

    Only the ``r`` top eigenvectors of each matrix enter, where ``r`` is the chunk's largest rank.
    """

    def __init__(
        self, values: RealArray, vectors: ComplexArray, trace_weight: float, precision: type
    ) -> None:
        self._values, self._vectors = values, vectors
        self._trace_weight, self._precision = trace_weight, precision
        self._ranks = (values > 0).sum(axis=1)
        self._top = slice(values.shape[1] - max(1, self._ranks.max()), None)

    def roots(self) -> ComplexArray:
        """Return ``R_j`` of shape ``(r, d)`` with ``Z_j = R_j† R_j``."""
        lengths = np.sqrt(np.maximum(self._values[:, self._top, None], 0))
        return np.multiply(lengths, dagger(self._vectors[:, :, self._top]), order="C")

    def moved_roots(self, step: ComplexArray) -> ComplexArray:
        """Return the roots after a small step, to first order."""
        lengths = np.sqrt(np.where((top := self._values[:, self._top, None]) > 0, top, np.inf))
        return self.roots() + self._row_derivatives(step) / lengths

    @cached_property
    def _derivative_data(self) -> tuple[NDArray[Any], ...]:
        vectors: NDArray[Any] = self._vectors.astype(self._precision)
        adjoints = np.ascontiguousarray(dagger(vectors))
        rows = adjoints[:, self._top].reshape(-1, vectors.shape[1])
        top, every = self._values[:, self._top, None], self._values[:, None, :]
        # Divided differences of max(λ, 0). Pairs of positive eigenvalues come twice, so count half.
        gaps = np.where(top > 0, top - np.minimum(every, 0), np.inf)
        slopes = np.where(every > 0, 0.5, 1.0) * top / gaps
        return vectors, adjoints, rows, dagger(rows), slopes.astype(vectors.real.dtype)

    def half_derivative(self, direction: ComplexArray) -> ComplexArray:
        """Return ``K`` such that ``K + K†`` is the derivative of ``Σ_j Z_j`` along a direction."""
        *_, rows, columns, _ = self._derivative_data
        moves = self._row_derivatives(direction).reshape(rows.shape)
        return (columns @ moves).astype(np.complex128)

    def _row_derivatives(self, direction: ComplexArray) -> NDArray[Any]:
        """Return each matrix's ``K``, as its rows along the top eigenvectors."""
        vectors, adjoints, rows, _, slopes = self._derivative_data
        rotated = (rows @ direction.astype(rows.dtype)).reshape(slopes.shape) @ vectors
        rotated *= slopes
        if self._trace_weight:
            diagonal = np.einsum("jaa->ja", rotated[:, :, self._top])
            share = self._trace_weight / (1 + self._trace_weight * self._ranks)
            response = share * diagonal.real.sum(axis=1)
            diagonal -= response[:, None] * (self._values[:, self._top] > 0)
        return rotated @ adjoints


def _balance_traces(
    spectra: RealArray, targets: RealArray, weight: float, total: int
) -> tuple[float, RealArray]:
    """Return the ``s`` that makes the traces of ``(A_j + Λ + (s - μ_j) I)_+`` sum to ``total``.

    Each ``tr Z_j - tr A_j`` comes with it. The total trace is a convex, piecewise linear function
    of ``s``, so Newton's method from the right ends on its root.
    """
    outcomes, dim = spectra.shape
    ranks = np.arange(dim + 1)
    top_sums = np.zeros((outcomes, dim + 1))
    np.cumsum(spectra[:, ::-1], axis=1, out=top_sums[:, 1:])
    # If Z_j has rank k, its trace is offsets[j, k] + s slopes[k]. The true rank maximises that.
    slopes = ranks / (1 + weight * ranks)
    offsets = top_sums / (1 + weight * ranks) + weight * targets[:, None] * slopes
    rows, active, shift = np.arange(outcomes), np.full(outcomes, dim), np.inf
    while active.any():
        root = float((total - offsets[rows, active].sum()) / slopes[active].sum())
        if root >= shift:
            break
        shift = root
        active = (offsets + shift * slopes).argmax(axis=1)
    return shift, offsets[rows, active] + shift * slopes[active] - targets


def _conjugate_gradients(
    operator: Callable[[ComplexArray], ComplexArray], target: ComplexArray, goal: float
) -> ComplexArray:
    """Solve ``operator(X) = target`` among Hermitian matrices, to a residual of ``goal``.

    These form a real vector space, and importing SciPy's solver takes longer than a whole fit.
    """
    solution, residual, direction = np.zeros_like(target), target, target
    square = inner(residual, residual)
    for _ in range(_MAX_CG_STEPS):
        image = operator(direction)
        curvature = inner(direction, image)
        if curvature <= 0:
            return solution if solution.any() else target
        solution = solution + square / curvature * direction
        residual = residual - square / curvature * image
        previous, square = square, inner(residual, residual)
        if square <= goal**2:
            break
        direction = residual + square / previous * direction
    return solution
