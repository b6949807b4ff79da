"""An estimate with the parts of its variance, which tell where more shots would help."""

import math
from dataclasses import dataclass, field

import numpy as np

from qmt_plugin._estimate import Estimate
from qmt_plugin._types import RealArray


@dataclass(frozen=True, eq=False)
class StateVariance:
    """The variance of an estimate from the state's own shots.

    Attributes:
        scatter: That which each batch shows.
        unseen: That of rare outcomes, and of strings with one shot. It falls faster than the rest.
        unmeasured: What stands for the strings that no shot measured.
    """

    scatter: RealArray
    unseen: float = 0.0
    unmeasured: float = 0.0

    @property
    def total(self) -> float:
        """The sum of the parts."""
        return float(self.scatter.sum()) + self.unseen + self.unmeasured


@dataclass(frozen=True, eq=False)
class CalibrationVariance:
    """The variance of an estimate from its calibration.

    Attributes:
        parts: That from each part which can be given more shots by itself. The first part is the
            whole design, and any others are the two eigenstates of the bases X, Y and Z.
        gauge: What no shots lower.
        floor: The least total variance that the noise of the measured axes allows.
    """

    parts: RealArray = field(default_factory=lambda: np.zeros(1))
    gauge: float = 0.0
    floor: float = 0.0

    @property
    def total(self) -> float:
        """The sum of the parts, without the floor."""
        return float(self.parts.sum()) + self.gauge


@dataclass(frozen=True, eq=False)
class Itemised:
    """A value with its variances.

    Attributes:
        cautions: The warnings that go with it.
        lacks_tilts: Whether most of its variance is from the strings that tilts mix in.
    """

    value: float
    state: StateVariance
    calibration: CalibrationVariance
    cautions: list[str] = field(default_factory=list)
    lacks_tilts: bool = False

    @property
    def estimate(self) -> Estimate:
        """The value with its error bar."""
        shared = max(self.calibration.total, self.calibration.floor - self.state.total)
        return Estimate(self.value, math.sqrt(self.state.total + shared), math.sqrt(shared))
