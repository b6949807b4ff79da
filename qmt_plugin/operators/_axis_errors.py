"""How far each qubit may have been measured from the axis that was meant."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._types import IntArray, RealArray

# How often noise alone may pass for a coherent part, on one qubit.
FALSE_ALARM = 1e-4
# The χ² of a tilt's two components that noise alone exceeds so seldom.
SIGNIFICANT_TILT = -2 * np.log(FALSE_ALARM)
# In units of its variance, a square of two components is 2 by noise alone. These are taken off the
# qubits' mean tilt and one qubit's own, so that noise seldom widens an error bar.
_NOISE_OF_ALL = 3.5
_NOISE_OF_ONE = 8


@dataclass(frozen=True, eq=False)
class AxisErrors:
    """The squared angles by which the measured axes may be off.

    Attributes:
        turned: Each qubit's from the calibration that turned it back, if one did.
        is_faint: Which qubits have a tilt too small to detect, if any.
        tilts: The two components that were found for each of those.
        noise: The variance of such a component.
        kinds: Which of several bases each of those is, since only like axes share a tilt.
    """

    turned: RealArray
    is_faint: NDArray[np.bool_]
    tilts: RealArray
    noise: RealArray
    kinds: IntArray | None = None

    def variance(self, levers: RealArray) -> float:
        """Return that of a value which moves by ``levers`` for each radian of each axis.

        A faint tilt is shrunk towards what all the qubits show together.
        """
        variance, faint, noise = float(levers**2 @ self.turned), levers[self.is_faint], self.noise
        if not faint.any():
            return variance
        squares = np.vecdot(self.tilts, self.tilts)
        typical = max(0.0, np.mean(squares / 2 - noise))
        trust = typical / (typical + noise)
        own = np.maximum(trust**2 * squares / 2 + trust * noise, squares - _NOISE_OF_ONE * noise)
        return variance + float(faint**2 @ own) + self._common(faint)

    def floor(self, levers: RealArray) -> float:
        """Return the least variance of such a value: a tilt within its noise is never excluded."""
        faint = levers[self.is_faint]
        return float(faint**2 @ self.noise) + self._common(faint)

    def _common(self, levers: RealArray) -> float:
        """Return the variance from a tilt that the faint ones share, beyond its noise."""
        kinds = np.zeros(len(levers), dtype=np.int64) if self.kinds is None else self.kinds
        present, variance = np.unique(kinds[levers > 0]), 0.0
        for own in kinds == present[:, None]:
            # Each further basis is another chance for noise to stand out.
            noise = (_NOISE_OF_ALL + 2 * np.log(len(present))) * self.noise[own].mean() / own.sum()
            mean = self.tilts[own].mean(axis=0)
            variance += levers[own].sum() ** 2 * max(0.0, mean @ mean - noise)
        return float(variance)
