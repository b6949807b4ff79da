"""Values with the parts of their variances, which tell where more shots would help."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from qmt_plugin.base._types import RealArray
from qmt_plugin.uncertainty._estimate import Derivation, Estimate
from qmt_plugin.uncertainty._sources import (
    CHECKS,
    Role,
    Shifts,
    calibration_variance,
    drift_variance,
)

# The chance that a check warns of drift without cause, as one runs with each use of a calibration.
DRIFT_ALARM = 1e-3


@dataclass(eq=False)
class Linearised:
    """Some values, to first order in all their errors. Each array has a row for each value.

    Attributes:
        values: The estimates.
        scatter: The variance that each round of the state's shots shows.
        unseen: That of rare outcomes, and of strings with one shot. It falls faster than the rest.
        unmeasured: What stands for the strings that no shot measured.
        calibration: The calibration's shifts, summed ``by_role``.
        floor: The least variance that the noise of the measured axes allows.
        lacks_tilts: Whether most of the variance is from the strings that tilts mix in.
        cautions: The warnings, with the row that each is about.
        shifts: Those by every source, if they were asked for.
    """

    values: RealArray
    scatter: RealArray
    unseen: RealArray
    unmeasured: RealArray
    calibration: RealArray
    floor: RealArray
    lacks_tilts: np.typing.NDArray[np.bool_]
    cautions: list[tuple[int, str]] = field(default_factory=list)
    shifts: Shifts = field(default_factory=dict)

    @classmethod
    def exact(cls, values: Sequence[float] | RealArray, rounds: int = 1) -> Self:
        """Return values that have no errors yet."""
        count = len(values)
        unseen, unmeasured, floor = np.zeros((3, count))
        scatter, calibration = np.zeros((count, rounds)), np.zeros((count, len(Role)))
        numbers = np.array(values, dtype=float)
        return cls(numbers, scatter, unseen, unmeasured, calibration, floor, np.zeros(count, bool))

    def put(self, rows: Sequence[int] | np.typing.NDArray[np.intp], part: "Linearised") -> None:
        """Set some of the rows. Shifts carry over only if that is all of them."""
        for name in (column.name for column in fields(self)[:-2]):
            getattr(self, name)[rows] = getattr(part, name)
        self.cautions += [(int(rows[row]), text) for row, text in part.cautions]
        self.shifts = part.shifts if len(rows) == len(self.values) else {}

    def scale(self, factors: RealArray) -> None:
        """Multiply each value by a factor."""
        squares, column = factors**2, factors[:, None]
        by_role = np.repeat(column**2, len(Role), axis=1)
        by_role[:, Role.BOUND], by_role[:, Role.DRIFT] = np.abs(factors), factors
        self.values, self.calibration = factors * self.values, by_role * self.calibration
        self.scatter, self.unseen = column**2 * self.scatter, squares * self.unseen
        self.unmeasured, self.floor = squares * self.unmeasured, squares * self.floor
        self.shifts = {source: column * shift for source, shift in self.shifts.items()}

    def caution(self, concerned: np.typing.NDArray[np.bool_], text: str) -> None:
        """Note a warning about the rows that are marked."""
        self.cautions += [(row, text) for row in np.flatnonzero(concerned).tolist()]

    @property
    def state_variances(self) -> RealArray:
        """Those from the state's own shots."""
        return self.scatter.sum(axis=1) + self.unseen + self.unmeasured

    @property
    def calibration_variances(self) -> RealArray:
        """Those from the calibration, as long as it has not drifted."""
        return np.fmax(calibration_variance(self.calibration), self.floor - self.state_variances)

    @property
    def variances(self) -> RealArray:
        """Both together."""
        return self.state_variances + self.calibration_variances

    def estimates(self, origin: Derivation) -> list[Estimate]:
        """Return the values with their error bars, which any sign of a drift widens."""
        calibration = self.calibration_variances + drift_variance(self.calibration)
        errors = np.sqrt([self.state_variances + calibration, calibration]).tolist()
        rows = enumerate(zip(self.values.tolist(), *errors, strict=True))
        return [
            Estimate._of(value, stderr, from_calibration, origin, row)
            for row, (value, stderr, from_calibration) in rows
        ]

    def drift_cautions(self) -> list[str]:
        """Return the warning, if any, that a check of the calibration moves one of the values."""
        drifts, noise, shared = self.calibration[:, CHECKS].T
        if not drifts.any():
            return []
        from scipy.special import chdtri

        is_clear = drifts**2 > chdtri(1, DRIFT_ALARM / len(drifts)) * (noise + shared).clip(0)
        if not (is_clear := is_clear & (drifts**2 > self.variances)).any():
            return []
        row = int(np.abs(drifts * is_clear).argmax())
        return [
            f"The readout has drifted since the calibration. A new one would move the value "
            f"{self.values[row]:.4g} by about {drifts[row]:+.2g}, and the error bars are widened "
            "to allow for that. Calibrate again."
        ]
