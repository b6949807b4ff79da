"""How far each qubit may have been measured from the axis that was meant."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.uncertainty._allowances import beyond_floor, beyond_noise

# How often noise alone may pass for a coherent part, on one qubit.
FALSE_ALARM = 1e-4
# The χ² of a tilt's two components that noise alone exceeds so seldom.
SIGNIFICANT_TILT = -2 * np.log(FALSE_ALARM)


class QubitAxes(NamedTuple):
    """What is known of one qubit's axis in each of the bases X, Y and Z. Angles are in radians.

    Attributes:
        misses: The squared angle by which an axis that was turned back or aimed may still be off.
        tilts: The two components of a tilt that is too faint to count on, of shape ``(3, 2)``.
        noise: The variance of such a component, or 0 where there is no faint tilt.
    """

    misses: RealArray
    tilts: RealArray
    noise: RealArray


@dataclass(frozen=True, eq=False)
class AxisErrors:
    """The fields of ``QubitAxes`` for some qubits, and what they do to values.

    A value's tilt slopes, of shape ``(values, qubits, 3)``, are the most that a radian of each
    axis moves it. With ``are_alike``, each qubit has one detector for all its bases.
    """

    misses: RealArray
    tilts: RealArray
    noise: RealArray
    are_alike: bool = False

    def variances(self, slopes: RealArray, qubits: IntArray) -> tuple[RealArray, RealArray]:
        """Return the variances of values on some qubits, and the least that they can have.

        That floor is there because a tilt within its noise is never excluded.
        """
        squares = slopes**2
        common = np.sum(slopes * (self.noise[qubits] > 0), axis=1) ** 2 @ self._common
        variances = np.sum(squares * (self.misses + self._faint_squares)[qubits], axis=(1, 2))
        return variances + common, np.sum(squares * self.noise[qubits], axis=(1, 2)) + common

    def evident_biases(self, slopes: RealArray, qubits: IntArray) -> RealArray:
        """Return each value's bias from its faint tilts, if together they stand out from noise."""
        from scipy.special import chdtri

        noise, tilts = self.noise[qubits], self.tilts[qubits]
        counts: NDArray[np.bool_] = (slopes > 0) & (noise > 0)
        squares = np.vecdot(tilts, tilts)
        if self.are_alike:
            counts = counts.any(axis=2, keepdims=True) & (np.arange(3) == 2)
        evidence = np.sum(counts * squares / np.where(noise, noise, np.inf), axis=(1, 2))
        is_evident = evidence > chdtri(2 * counts.sum(axis=(1, 2)).clip(1), FALSE_ALARM)
        return np.sum(slopes * np.sqrt(squares) * (noise > 0), axis=(1, 2)) * is_evident

    @cached_property
    def _faint_squares(self) -> RealArray:
        """The likely square of each faint tilt, shrunk towards what all the qubits show."""
        is_faint, squares = self.noise > 0, np.vecdot(self.tilts, self.tilts)
        typical = max(0.0, np.sum((squares / 2 - self.noise)[is_faint]) / max(is_faint.sum(), 1))
        trust = typical / np.where(is_faint, typical + self.noise, np.inf)
        shrunk = trust**2 * squares / 2 + trust * self.noise
        return np.maximum(shrunk, beyond_noise(squares, self.noise, 2, 3) * is_faint)

    @cached_property
    def _common(self) -> RealArray:
        """The square of a tilt that the faint axes of each basis share."""
        is_faint = self.noise > 0
        count = is_faint.sum(axis=0).clip(1)
        mean = np.sum(self.tilts * is_faint[..., None], axis=0) / count[:, None]
        noise = self.noise.sum(axis=0) / count**2
        return beyond_floor(np.vecdot(mean, mean), noise, 1 if self.are_alike else 3)
