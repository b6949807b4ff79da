"""An estimator of either SDK, without the PUBs and results of any."""

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._checks import generator, whole_number
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._types import CircuitBackend, RealArray, Seed
from qmt_plugin.circuits._digest import circuit_digest
from qmt_plugin.circuits._expansion import UnboundError
from qmt_plugin.circuits._state import State
from qmt_plugin.estimation.drawn._estimator import Duals
from qmt_plugin.estimation.planning._design import MOST_ROWS
from qmt_plugin.estimation.planning._planner import Goal, PriorCache
from qmt_plugin.experiments.states._acquisition import Acquisition
from qmt_plugin.experiments.states._calibrator import Calibrator
from qmt_plugin.experiments.states._loop import acquire
from qmt_plugin.experiments.states._overhead import largest_overhead
from qmt_plugin.experiments.states._readout_calibrator import UNPAIRED_SHARE
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._plan import MAX_PADDING, largest_cost
from qmt_plugin.jobs._resume import resumable
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.uncertainty._sources import digest

# An estimator's rounds, if a precision needs them all.
_MOST_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Task:
    """A state with rows of parameter values, and what is asked of each row.

    Attributes:
        state: The circuit. Its qubits of interest are those on which some observable acts.
        values: The parameter values, of shape ``(rows, parameters)``.
        observables: Those of each row, on the qubits of interest alone.
        precision: The standard error to reach, if any.
        shots: Those of each row, if it is a sampler's.
    """

    state: State
    values: RealArray
    observables: list[list[PauliSum]]
    precision: float | None = None
    shots: int | None = None

    def by_row(self) -> list[Self]:
        """Return a task for each row of parameters."""
        pairs = zip(self.values, self.observables, strict=True)
        return [replace(self, values=values[None], observables=[row]) for values, row in pairs]

    def facts(self) -> list[Any]:
        """Return what a checkpoint must agree on."""
        terms = [
            part
            for row in self.observables
            for observable in row
            for part in (observable.letters, observable.coefficients.round(12))
        ]
        state = self.state
        return [
            circuit_digest(state),
            state.qubits,
            state.ends,
            self.values,
            digest(terms).hex(),
            self.precision,
            self.shots,
        ]


class Estimation:
    """Takes the shots of one call after another, and keeps what they share.

    Threads may share it: their calls take turns. A call that fails leaves it as it was.

    Args:
        backend: Where the circuits run.
        calibrator: What calibrates them.
        goal: What each row gets at the least, the most that a precision may take, and the rounds.
        seed: Fixes a sequence of calls. Without one, each call draws afresh.
        relaxation_time: On Qibolab, the nanoseconds between shots.
        is_drawn: Whether the settings are drawn at random, and not tailored.
        duals: As in ``Shadow.estimate``.
    """

    _calls = 0

    def __init__(
        self,
        backend: CircuitBackend,
        calibrator: Calibrator[Any],
        goal: Goal,
        seed: Seed,
        relaxation_time: float | None,
        is_drawn: bool = False,
        duals: Duals = "auto",
    ) -> None:
        CircuitDevice.of(backend, relaxation_time)
        self.backend, self.calibrator, self._relaxation_time = backend, calibrator, relaxation_time
        rounds = None if goal.rounds is None else whole_number(goal.rounds, "rounds")
        self._goal = replace(goal, most=whole_number(goal.most, "max_shots"), rounds=rounds)
        self._rng = None if seed is None else generator(seed)
        self._is_drawn, self._duals, self._priors = is_drawn, duals, PriorCache()
        self._lock, self._costed = threading.RLock(), list[Acquisition]()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def twin(self) -> Self:
        """Return a copy whose calls leave this one as it is."""
        twin = copy.copy(self)
        twin._rng = copy.deepcopy(self._rng)
        return twin

    def side_generator(self, may_resume: bool) -> np.random.Generator:
        """Return one for choices before the next call, which a resumed call makes alike."""
        with self._lock:
            if self._rng is None:
                return np.random.default_rng(self._calls if may_resume else None)
            return np.random.default_rng(copy.deepcopy(self._rng).integers(2**63))

    @property
    def overhead(self) -> float:
        """The most by which steering readings raise the shots of the call that was last costed."""
        return max(
            map(largest_overhead, self._costed if self.calibrator.is_paired else ()), default=1.0
        )

    def with_later_rounds(self, first: Cost) -> Cost:
        """Return the most that a call can take, whose first round was costed as this."""
        parts, rounds = self._costed, (self._goal.rounds or _MOST_ROUNDS) - 1
        if not parts or not (
            rounds or self.calibrator.options.calibrates > self.calibrator.is_paired
        ):
            return first
        states, sampler = sum(len(part.planners) for part in parts), parts[0].sampler
        left = max(0, (parts[0].goal.budget or parts[0].most * states) - first.shots)
        rows = 4 * (states + 1) * MOST_ROWS
        later = largest_cost(left, min(left, rows), sampler.limits, rounds or 1)
        return first._with_later(replace(later, shots=left))

    @contextmanager
    def acquired(
        self,
        owner: object,
        groups: Sequence[Sequence[Task]],
        checkpoint: FilePath | None = None,
        budget: int | None = None,
    ) -> Iterator[tuple[list[list[Acquisition]], np.random.Generator]]:
        """Take groups of tasks, and yield their parts. An error in the block carries the shots."""
        # The backend's options may have changed since the last call.
        device = CircuitDevice.of(self.backend, self._relaxation_time)
        tasks = [task for group in groups for task in group]
        with (
            self._lock,
            resumable(
                owner, partial(self._facts, device, tasks, budget), self._rng, checkpoint
            ) as rng,
        ):
            calibrator, priors = self.calibrator.copied(), copy.copy(self._priors)
            calibrator.preview([task.state for task in tasks])
            goal = self._goal if budget is None else _within(self._goal, budget, calibrator, tasks)
            compiled = partial(self._compiled, device, calibrator, priors, rng, goal)
            plans = [
                [part for task in group for part in _planned(task, compiled)] for group in groups
            ]
            parts = [part for plan in plans for part in plan]
            # Without a queue there is nothing to share, and each task may need its own calibration.
            is_shared = device.is_remote or calibrator.is_paired or budget is not None
            self._costed = parts if journal().purpose == "cost" else []
            for wave in filter(None, [parts] if is_shared else [[part] for part in parts]):
                acquire(wave, calibrator, rng, goal.rounds or _MOST_ROUNDS)
            calibrator.conclude()
            yield plans, rng
            self.calibrator, self._priors, self._calls = calibrator, priors, self._calls + 1

    def _facts(
        self, device: CircuitDevice, tasks: Sequence[Task], budget: int | None
    ) -> dict[str, Any]:
        goal, options = self._goal, self.calibrator.options
        qubits = tuple(dict.fromkeys(q for task in tasks for q in task.state.qubits or ()))
        return {
            "circuit": [task.facts() for task in tasks],
            "shots": [goal.shots, goal.unit, goal.most, goal.rounds, options.shots, budget],
            "twirl": options.twirls,
            "entangled": self.calibrator.entangles,
            **options.choice.facts(),
            **device.facts(qubits),
        }

    def _compiled(
        self,
        device: CircuitDevice,
        calibrator: Calibrator[Any],
        priors: PriorCache,
        rng: np.random.Generator,
        goal: Goal,
        task: Task,
    ) -> Acquisition:
        queues = device.is_remote
        goal = replace(
            goal,
            precision=task.precision,
            rounds=goal.rounds or (1 if queues and task.precision is None else None),
            queues=queues,
            may_repeat=goal.budget is None,
            per_setting=goal.per_setting and task.precision is None,
        )
        if task.shots is not None:
            goal = Goal(task.shots, rounds=1, unit=task.shots, queues=queues)
        sampler = calibrator.sampler(device, task.state, task.values)
        return Acquisition(
            task.observables, sampler, calibrator, goal, rng, self._is_drawn, self._duals, priors
        )


def _within(goal: Goal, budget: int, calibrator: Calibrator[Any], tasks: Sequence[Task]) -> Goal:
    """Return the goal of each row, in a call that may take so many shots in all."""
    left = (
        budget if calibrator.is_paired else budget * (1 - UNPAIRED_SHARE) / (1 + MAX_PADDING) ** 2
    )
    shots = max(1, int(left) // max(1, sum(len(task.values) for task in tasks)))
    # The variances at the start of a budget's second round are known well enough.
    return replace(goal, shots=shots, budget=budget, rounds=min(goal.rounds or 2, 2))


def _planned(task: Task, compiled: Callable[[Task], Acquisition]) -> list[Acquisition]:
    """Compile a task whole if that can be, and else row by row."""
    if not task.state.ends or not task.observables:
        return []
    try:
        return [compiled(task)]
    except UnboundError:
        return [*map(compiled, task.by_row())]
