"""Sharing shots between the states and the parts of their calibration."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import IntArray, RealArray

# Error bars are estimates too, so a round aims past the precision, which spares a further one.
MARGIN = 1.15
# More shots are futile once what they can lower is this share of the variance that they cannot.
_FUTILE = 0.05
# A calibration leaves at least this share of max_shots to the state.
_STATES_SHARE = 0.1


class Growth(NamedTuple):
    """How a calibration can grow. It has one part for each role that more counts can lower.

    Attributes:
        had: The shots that each part has in each of its circuits.
        costs: What one more of those costs in all, or 0 if the part cannot grow.
        part_of: The part that lowers each role.
        is_paced: The parts that a drift affects, which should grow in step with the state.
    """

    had: IntArray
    costs: RealArray
    part_of: IntArray
    is_paced: NDArray[np.bool_]

    def by_part(self, variances: RealArray) -> RealArray:
        """Sum variances ``(values, roles)`` by the parts that can lower them."""
        return variances.clip(0) @ np.eye(len(self.had))[self.part_of] * (self.costs > 0)

    def paced(self, targets: RealArray, share: float, reached: float, most: float) -> RealArray:
        """Return the targets of a round, so that a drift hits state and calibration alike.

        Args:
            targets: The shots that each part is to end with.
            share: The round's part in the estimates.
            reached: That of all rounds up to it.
            most: What the round may spend on no other ground than this.
        """
        matched = self.had * share / max(reached - share, 1e-9)
        affordable = most / max(float(self.costs @ self.is_paced), 1)
        paced = np.maximum(reached * targets, self.had + np.minimum(matched, affordable))
        return np.where(self.is_paced, paced, targets)


@dataclass(frozen=True, eq=False)
class VarianceBudget:
    """What keeps a task from its goal, in units of the variance that is to be left.

    Without a precision, that is the variance which the state's shots will leave.

    Attributes:
        states: For each row, the shots at which its own variance alone would be that.
        calibration: The variance from each part of the calibration.
        floor: A least total variance, which falls with the first part.
    """

    states: RealArray
    calibration: RealArray
    floor: float = 0.0

    def targets(self, growth: Growth, spent: int, most: int | None) -> RealArray:
        """Return the shots that each part should have in each of its circuits.

        A part with the variance ``B / N`` gets ``N ∝ √B``, and so does the state. That makes the
        sum of all shots least.

        Args:
            growth: The calibration.
            spent: What the call has spent on it so far.
            most: With a precision, the most that it may spend on that and on one row together.
        """
        had, state = growth.had * growth.costs, math.sqrt(self.states.sum())
        roots, grows, price = np.sqrt(self.calibration * had), had > 0, state
        # A part that has enough already leaves the others less than all of the variance.
        for _ in range(len(had) if most else 0):
            room = 1 - self.calibration[~grows].sum()
            price = MARGIN * (state + roots[grows].sum()) / (room if room > 0 else 1)
            grows &= price * roots > had
        extra = (price * roots * grows - had).clip(0)
        extra[0] = max(extra[0], (MARGIN * self.floor - 1) * had[0])
        if most is None:
            # A budget's calibration takes no more than its state.
            allowed = self.states.sum() - had.sum()
        else:
            wanted, row = spent + extra.sum(), price * self.states.max() / (state or 1)
            allowed = most * min(wanted / (wanted + row or 1), 1 - _STATES_SHARE) - spent
        extra *= np.clip(allowed / (extra.sum() or 1), 0, 1)
        return growth.had + extra / np.where(growth.costs, growth.costs, np.inf)


def room_beside(fixed: RealArray) -> RealArray:
    """Return the variance to aim at beside a part that no shots lower, in squared precisions."""
    return np.where(fixed < 1 - _FUTILE, 1 - fixed, np.maximum(1, _FUTILE * fixed))
