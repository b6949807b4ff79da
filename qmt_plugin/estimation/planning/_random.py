"""The rounds of a state whose settings are drawn at random."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import RealArray
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.estimation._shots import Stage
from qmt_plugin.estimation.planning._budget import MARGIN
from qmt_plugin.estimation.planning._planner import (
    Goal,
    Planner,
    PriorShots,
    RoundPlan,
    likely_shots,
)
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.uncertainty._linearised import Linearised

# A term must be met in about this many random settings before its error bar can steer a run.
_SETTINGS_PER_TERM = 20
# Terms count as negligible while their sizes sum to less than this share of the precision.
_NEGLIGIBLE = 0.3


class RandomPlanner(Planner):
    """Plans only how many settings to draw from each qubit's measurement."""

    def __init__(self, goal: Goal, povms: Sequence[LocalPOVM]) -> None:
        super().__init__(goal)
        self._unit, self._povms = goal.unit or 1, povms

    @cached_property
    def _rarities(self) -> RealArray:
        """The variance of a letter on a mixed state: for a basis, one over its probability."""
        return np.array(
            [
                np.where(povm.reachable, povm.canonical**2 @ povm.effects[:, 0], np.inf)
                for povm in self._povms
            ]
        )

    def learn(
        self,
        observables: Sequence[PauliSum],
        prior: PriorShots | None,
        found: Linearised | None = None,
    ) -> None:
        """Note how many settings the observables take, and refuse terms that none can inform."""
        goal = self.goal
        if found is not None:
            self.forecast = found.state_variances * self.shots
            return
        needed = likely = 0.0
        for observable in observables:
            rarities = self._rarities[np.arange(len(self._rarities)), observable.letters]
            if np.isinf(rarities).any():
                missing = ", ".join(np.array(list("IXYZ"))[np.isinf(self._rarities).any(axis=0)])
                raise InputError(f"The measurement cannot reach {missing}; choose a complete one.")
            if goal.precision is not None:
                costs, sizes = rarities.prod(axis=1), np.abs(observable.coefficients)
                order = np.argsort(-costs, kind="stable")
                kept = order[np.cumsum(sizes[order]) > _NEGLIGIBLE * goal.precision]
                needed = max(needed, _SETTINGS_PER_TERM * costs[kept].max(initial=0))
                terms = PauliSum(observable.letters[kept], observable.coefficients[kept])
                likely = max(likely, likely_shots(terms, goal.precision, costs[kept]))
        if needed * self._unit > goal.most:
            raise InputError(
                f"A term is so long that a precision takes {needed:.2g} settings or more, which "
                "is beyond max_shots. Raise that, or leave measurement out."
            )
        shots = max(goal.shots, min(likely, goal.most) * goal.queues)
        self._first = max(int(shots // self._unit), math.ceil(needed))

    def plan(
        self, rng: np.random.Generator, room: RealArray | float = 1.0, recalibrates: bool = False
    ) -> RoundPlan | None:
        count = self._first
        if self.stages:
            wanted = np.max(self.forecast / room) / (self.goal.precision or np.inf) ** 2
            more = min(MARGIN * wanted, self.goal.most) - self.shots
            count = math.ceil(more / self._unit) if wanted > self.shots else 0
        if count < 1:
            return None
        shots = count * self._unit
        stage = Stage(shots, self._unit, shots / (shots + self.shots))
        return RoundPlan(stage, np.zeros((0, 0), dtype=np.uint8), np.array([count]))
