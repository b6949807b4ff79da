"""The shots of a task whose settings are tailored to its observables, whatever corrects them."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, TypeAlias

import numpy as np

from qmt_plugin._threads import serial_blas
from qmt_plugin._types import RealArray
from qmt_plugin.experiments._acquisition import Acquisition, Needs
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.tailoring._batch import Reader, RoundShots
from qmt_plugin.tailoring._itemised import Itemised
from qmt_plugin.tailoring._tailor import Goal, RoundPlan, Stage, Tailor

# The observables in the operators that are really measured, some shots, and their reader.
Lesson: TypeAlias = tuple[Sequence[PauliSum], Sequence[RoundShots], Reader]

_REMEMBERED = 16


class Memory:
    """What an estimator's latest calls have shown, by the strings that they were about."""

    def __init__(self) -> None:
        self._lessons: dict[tuple[bytes, ...], Lesson] = {}

    def recall(self, observables: Sequence[PauliSum]) -> Lesson | None:
        """Return the last that was learnt of these observables."""
        return self._lessons.get(_key(observables))

    def keep(self, observables: Sequence[PauliSum], lesson: Lesson) -> None:
        """Remember a lesson, and forget the oldest."""
        self._lessons.pop(_key(observables), None)
        self._lessons[_key(observables)] = lesson
        if len(self._lessons) > _REMEMBERED:
            del self._lessons[next(iter(self._lessons))]


class TailoredAcquisition(Acquisition):
    """One ``Tailor`` for each row of a task.

    Args:
        observables: Those of each row.
        goal: That of every row.
        rng: The source of the settings' random parts.
        memory: Where earlier calls' shots are found, and these are left.
    """

    def __init__(
        self,
        observables: Sequence[Sequence[PauliSum]],
        goal: Goal,
        rng: np.random.Generator,
        memory: Memory | None = None,
    ) -> None:
        super().__init__(goal.precision)
        self.observables = observables
        self.goal = goal
        self._rng = rng
        self._memory = memory or Memory()
        self._found: dict[int, list[Itemised]] = {}
        self._tailors: list[Tailor] = []
        self._plans: dict[int, RoundPlan] = {}

    @abstractmethod
    def _requests(self, plans: dict[int, RoundPlan]) -> list[Request]:
        """Return the requests for a round of some rows."""

    @abstractmethod
    def _itemised(self, row: int) -> list[Itemised]:
        """Return the estimate of each observable of a row, from the shots so far."""

    @abstractmethod
    def _lesson(self, row: int) -> Lesson:
        """Return what a row's shots so far can teach."""

    def _as_measured(self, observables: Sequence[PauliSum]) -> Sequence[PauliSum]:
        """Return observables in the operators that will be measured, as far as those are known."""
        return observables

    def _may_be_incomplete(self) -> bool:
        """Tell whether the calibration may have shown that further strings need shots."""
        return False

    def begin(self) -> None:
        """Plan each row's first round. Any earlier ones count only as a lesson."""
        first: dict[tuple[PauliSum, ...], tuple[Tailor, RoundPlan | None]] = {}
        self._tailors, self._plans, self._found = [], {}, {}
        for row, asked in enumerate(map(tuple, self.observables)):
            # Rows mostly ask for the very same observables.
            if asked not in first:
                tailor, lesson = Tailor(self.goal), self._memory.recall(asked)
                with serial_blas:
                    tailor.learn(self._as_measured(asked), *(lesson[1:] if lesson else ()))
                first[asked] = tailor, tailor.plan(self._rng)
            tailor, plan = first[asked]
            self._tailors.append(copy.copy(tailor))
            self._add(row, plan)

    @property
    def is_open(self) -> bool:
        """Whether any row is sure to take a further round."""
        return any(tailor.is_open for tailor in self._tailors)

    @property
    def state_shots(self) -> int:
        """The most shots that a row has been given, or is sure to get."""
        return max(max(tailor.goal.shots, tailor.shots) for tailor in self._tailors)

    def requests(self) -> list[Request]:
        """Return the requests for what has been planned, and not yet taken."""
        plans, self._plans = self._plans, {}
        for row, plan in plans.items():
            # Rounding could change a second choice, so a checkpoint keeps the first.
            kept = journal().choice(lambda plan=plan: asdict(plan))  # type: ignore[misc]
            plans[row] = plan = RoundPlan(Stage(**kept["stage"]), kept["settings"], kept["rows"])
            self._tailors[row].stages = (*self._tailors[row].stages[:-1], plan.stage)
        return self._requests(plans) if plans else []

    def refresh(self) -> None:
        """Note that there are new shots, of the state or of its calibration."""
        self._found = {}

    def found(self, row: int) -> list[Itemised]:
        """Return the estimate of each observable of a row."""
        if row not in self._found:
            with serial_blas:
                self._found[row] = self._itemised(row)
        return self._found[row]

    def needs(self) -> Needs | None:
        """Return what it needs, unless it is done."""
        self._short = [row for row in range(len(self._tailors)) if self._is_short(row)]
        state, parts = 0.0, []
        for row in self._short:
            tailor, found = self._tailors[row], self.found(row)
            with serial_blas:
                tailor.learn(*self._lesson(row), [one.state for one in found])
            unit = (self.precision or 0) ** 2 or tailor.forecast.sum() / tailor.goal.shots
            state += tailor.forecast.max() / unit if self.precision else tailor.goal.shots
            own = np.array(
                [
                    [*one.calibration.parts, one.calibration.gauge, one.calibration.floor]
                    for one in found
                ]
            )
            parts.append((own.max(axis=0) if self.precision else own.sum(axis=0)) / unit)
        if not parts:
            return None
        *calibration, fixed, floor = np.max(parts, axis=0)
        return Needs(state, np.array(calibration), fixed, floor)

    def _is_short(self, row: int) -> bool:
        if self._tailors[row].is_open:
            return True
        if self.precision is not None:
            return any(one.estimate.stderr > self.precision for one in self.found(row))
        may_repeat = self.goal.may_repeat and len(self._tailors[row].stages) == 1
        return (
            may_repeat
            and self._may_be_incomplete()
            and any(one.lacks_tilts for one in self.found(row))
        )

    def grow(self, shares: RealArray) -> bool:
        """Plan any more shots, if these shares of the calibration's variances will be left."""
        for row in self._short:
            room: RealArray | float = 1.0
            if self.precision is not None:
                found = (one.calibration for one in self.found(row))
                left = np.array([np.sum(one.parts * shares) + one.gauge for one in found])
                # Where the calibration alone misses the precision, no shots would reach it.
                room = np.where(left < self.precision**2, 1 - left / self.precision**2, 1)
            self._add(row, self._tailors[row].plan(self._rng, room, bool(shares[0] < 1 / 2)))
        return bool(self._plans)

    def _add(self, row: int, plan: RoundPlan | None) -> None:
        if plan is not None:
            self._plans[row] = plan
            self._tailors[row].stages += (plan.stage,)

    def _remember(self) -> None:
        """Leave the shots of the last row with each list of observables for later plans."""
        for asked, row in {tuple(one): row for row, one in enumerate(self.observables)}.items():
            self._memory.keep(asked, self._lesson(row))

    def _concluded(self) -> dict[str, Any]:
        """Return the metadata of the rounds, whose shots plan the next call."""
        self._remember()
        return {"rounds": [len(tailor.stages) for tailor in self._tailors]}


def _key(observables: Sequence[PauliSum]) -> tuple[bytes, ...]:
    return tuple(repr(one.letters.shape).encode() + one.letters.tobytes() for one in observables)
