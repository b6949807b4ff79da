"""Thousands of small minimisations at once. SciPy would spend its time in Python on each."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from qmt_plugin.base._types import IntArray, RealArray

# Takes points and the number of the problem that each belongs to. Returns values and gradients.
BatchedLoss: TypeAlias = Callable[[RealArray, IntArray], tuple[RealArray, RealArray]]

_LONGEST_STEP = 0.5
_NEGLIGIBLE_GAIN = 1e-12


def descend(objective: BatchedLoss, starts: RealArray, steps: int) -> tuple[RealArray, RealArray]:
    """Run BFGS from each row of ``starts``, and return the points and their values."""
    points, live = starts.copy(), np.arange(len(starts))
    values, gradients = objective(points, live)
    inverses = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
    damping = np.ones(len(points))
    for _ in range(steps):
        step = -np.einsum("mab,mb->ma", inverses, gradients)
        step *= (damping / np.maximum(1, np.linalg.norm(step, axis=1) / _LONGEST_STEP))[:, None]
        expected = -np.vecdot(step, gradients)
        try:
            trial_values, trial_gradients = objective(points[live] + step, live)
        except np.linalg.LinAlgError:
            # Some step has reached a singular point, such as a measurement that is incomplete.
            damping /= 4
            continue
        accepted = trial_values <= values[live] - 1e-4 * expected

        change = np.where(accepted[:, None], trial_gradients - gradients, 0)
        curvature = np.vecdot(step, change)
        # An update without positive curvature would stop later steps from going downhill.
        scaled = step / np.where(curvature > _NEGLIGIBLE_GAIN**2, curvature, np.inf)[:, None]
        image = np.einsum("mab,mb->ma", inverses, change)
        partner = ((curvature + np.vecdot(change, image)) / 2)[:, None] * scaled - image
        update = scaled[:, :, None] * partner[:, None, :]
        inverses += update + update.swapaxes(1, 2)

        points[live[accepted]] += step[accepted]
        values[live[accepted]] = trial_values[accepted]
        gradients += change
        # A rejected step is retried shorter in the next round, so no problem waits for another.
        damping = np.where(accepted, 1, damping / 4)
        moving = expected > _NEGLIGIBLE_GAIN
        if not moving.any():
            break
        if not moving.all():
            live, inverses, gradients, damping = (
                array[moving] for array in (live, inverses, gradients, damping)
            )
    return points, values
