"""How far each qubit may have been measured from the axis that was meant."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._types import RealArray
from qmt_plugin.readout._cluster import QubitReadout

# In units of its variance, a square of two components is 2 by noise alone. These are taken off the
# qubits' mean tilt and one qubit's own, so that noise seldom widens an error bar.
_NOISE_OF_ALL = 4
_NOISE_OF_ONE = 8


@dataclass(frozen=True, eq=False)
class AxisErrors:
    """The squared angles by which the measured axes may be off.

    Attributes:
        own: Each qubit's, which are independent.
        common: That of all faint tilts together.
        is_faint: Which qubits have a tilt too small to detect, if any.
    """

    own: RealArray
    common: float
    is_faint: NDArray[np.bool_]

    @classmethod
    def of(cls, detectors: Sequence[QubitReadout], turned: Sequence[bool]) -> Self:
        """Judge the detectors that one circuit reads.

        A turned axis is off by the error of its calibration. A faint tilt is shrunk towards what
        all the qubits show together, but never taken for zero: one qubit shows little.
        """
        usable = np.array([d.knows_tilt and d.variances.any() and not d.dead for d in detectors])
        is_faint = usable & ~np.array(turned) & [one.correction is None for one in detectors]
        lengths = np.where(usable, [one.axis @ one.axis for one in detectors], np.inf)
        noise = np.array([one.axis_variances[:2].max() for one in detectors]) / lengths
        own = noise * turned
        if not (count := int(is_faint.sum())):
            return cls(own, 0.0, is_faint)
        tilts = (np.array([one.axis[:2] for one in detectors]) / lengths[:, None] ** 0.5)[is_faint]
        squares, noise = np.vecdot(tilts, tilts), noise[is_faint]
        typical = max(0.0, np.mean(squares / 2 - noise)) + noise.mean() / count**0.5
        trust = typical / (typical + noise)
        own[is_faint] = np.maximum(
            trust**2 * squares / 2 + trust * noise, squares - _NOISE_OF_ONE * noise
        )
        mean = tilts.mean(axis=0)
        return cls(own, max(0.0, mean @ mean - _NOISE_OF_ALL * noise.mean() / count), is_faint)

    def variance(self, levers: RealArray) -> float:
        """Return that of a value which moves by ``levers`` for each radian of each axis."""
        return float(levers**2 @ self.own + levers[self.is_faint].sum() ** 2 * self.common)
