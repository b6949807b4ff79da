"""Quadratic programs over probability distributions, by an interior-point method.

The outcomes are coupled only by their sum, so a Newton step takes one small factorisation per
outcome and one more for the sum. A general solver cannot use that.
"""

from functools import reduce

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from qmt_plugin.base._errors import SolverError
from qmt_plugin.base._types import RealArray

_MAX_STEPS = 80
_TO_BOUNDARY = 0.995


def minimise_on_simplices(
    hessian: RealArray, linear: RealArray, tolerance: float
) -> tuple[RealArray, float]:
    """Minimise ``Σ_j (x_j H x_j - 2 c_j x_j)`` over ``x ≥ 0`` with ``Σ_j x_j = 1``.

    Args:
        hessian: The positive semidefinite ``H``, of shape ``(size, size)``, or one per outcome.
        linear: The ``c_j``, of shape ``(outcomes, size)``.
        tolerance: The most by which the objective may exceed its minimum.

    Returns:
        The ``x_j``, and a proven bound on that excess.
    """
    point = np.full(linear.shape, 1 / len(linear))
    gradient = _times(hessian, point) - linear
    slack = gradient - gradient.min(axis=0) + np.ptp(gradient, axis=0).mean() + tolerance
    for _ in range(_MAX_STEPS):
        gradient = _times(hessian, point) - linear
        gradient -= gradient.min(axis=0)
        # A convex function lies above its tangent, whose minimum is at a corner of each simplex.
        gap = 2 * float(np.vdot(gradient, point))
        if gap <= tolerance:
            return point, gap
        try:
            point, slack = _step(hessian, gradient, point, slack)
        except np.linalg.LinAlgError:
            break
    raise SolverError(
        f"The photon counter's fit could not be certified: its loss may be {gap:.2g} above the "
        "optimum. Give a less extreme smoothing, or probes of more intensities."
    )


def _times(hessian: RealArray, point: RealArray) -> RealArray:
    return point @ hessian if hessian.ndim == 2 else (point[:, None] @ hessian)[:, 0]


def _step(
    hessian: RealArray, gradient: RealArray, point: RealArray, slack: RealArray
) -> tuple[RealArray, RealArray]:
    """Take one of Mehrotra's predictor-corrector steps."""
    hessians = np.broadcast_to(hessian, (*point.shape, point.shape[1]))
    blocks = list(map(_cholesky, hessians, slack / point))
    coupling = _cholesky(reduce(np.add, (dpotri(block, lower=1)[0] for block in blocks)), 0.0)
    # Taking out the multipliers of the sum leaves small numbers, which solve accurately.
    gradient = gradient - np.sum(point * (gradient - slack), axis=0)

    def solve(rows: RealArray) -> RealArray:
        return np.array([dpotrs(b, row, lower=1)[0] for b, row in zip(blocks, rows, strict=True)])

    def direction(products: RealArray) -> tuple[RealArray, RealArray]:
        force = products / point - gradient
        move = solve(force - dpotrs(coupling, solve(force).sum(axis=0), lower=1)[0])
        return move, (products - slack * move) / point - slack

    def reach(move: RealArray, shift: RealArray) -> float:
        return 1 / max(
            1.0, -(move / point).min() / _TO_BOUNDARY, -(shift / slack).min() / _TO_BOUNDARY
        )

    move, shift = direction(np.zeros_like(point))
    length, centre = reach(move, shift), np.mean(point * slack)
    predicted = np.mean((point + length * move) * (slack + length * shift))
    move, shift = direction(centre * (predicted / centre) ** 3 - length * move * shift)
    length = reach(move, shift)
    point = point + length * move
    return point / point.sum(axis=0), slack + length * shift


def _cholesky(matrix: RealArray, diagonal: RealArray | float) -> RealArray:
    """Factorise ``matrix + diag(diagonal)``, reading its lower triangle."""
    work = np.array(matrix, order="F")
    np.einsum("ii->i", work)[:] += diagonal
    factor, failed = dpotrf(work, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError
    return factor
