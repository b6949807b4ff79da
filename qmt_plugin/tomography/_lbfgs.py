"""L-BFGS without bounds. SciPy's keeps track of bounds, which takes longer than our whole loss."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from qmt_plugin.base._types import RealArray

_MEMORY = 6
_BACKTRACKS = 20


def descent(
    objective: Callable[[RealArray], tuple[float, RealArray]], point: RealArray
) -> Iterator[RealArray]:
    """Yield the point after each step, until none lowers the objective any more."""
    value, gradient = objective(point)
    history: deque[tuple[RealArray, RealArray, float]] = deque(maxlen=_MEMORY)
    scale = 1 / max(1.0, float(np.linalg.norm(gradient)))
    while True:
        step = _quasi_newton_step(gradient, history, scale)
        for _ in range(_BACKTRACKS):
            slope = float(gradient @ step)
            reached, next_gradient = objective(point + step)
            if reached <= value + 1e-4 * slope:
                break
            # The lowest point of the parabola through both values, within safe limits.
            step *= min(0.5, max(0.1, slope / (2 * (slope + value - reached))))
        else:
            return
        if not reached < value:
            return
        change = next_gradient - gradient
        if (curvature := float(step @ change)) > 0:
            history.append((step, change, curvature))
            scale = curvature / float(change @ change)
        else:
            scale *= 2
        point, value, gradient = point + step, reached, next_gradient
        yield point


def _quasi_newton_step(
    gradient: RealArray, history: deque[tuple[RealArray, RealArray, float]], scale: float
) -> RealArray:
    """Apply the inverse Hessian that the last steps imply, by Nocedal's two loops."""
    step, shares = -gradient, []
    for moved, change, curvature in reversed(history):
        shares.append(moved @ step / curvature)
        step -= shares[-1] * change
    step *= scale
    for (moved, change, curvature), share in zip(history, reversed(shares), strict=True):
        step += (share - change @ step / curvature) * moved
    return step
