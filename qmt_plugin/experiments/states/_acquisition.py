"""The shots of one compiled task: their plans, their rounds, and what they give."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import IntArray, Qubit, RealArray
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._drift import Drift, DriftTracker
from qmt_plugin.estimation._plan import Plan
from qmt_plugin.estimation._reporting import UnmeasuredHeat, reported
from qmt_plugin.estimation._shots import Stage, StateShots
from qmt_plugin.estimation.chosen._estimator import ChosenEstimator
from qmt_plugin.estimation.drawn._estimator import FITTED_DUALS, DrawnEstimator, Duals
from qmt_plugin.estimation.planning._budget import Growth, VarianceBudget, room_beside
from qmt_plugin.estimation.planning._planner import Goal, Planner, PriorCache, PriorShots, RoundPlan
from qmt_plugin.estimation.planning._random import RandomPlanner
from qmt_plugin.estimation.planning._tailor import Tailor
from qmt_plugin.experiments.states._calibrator import Calibrator
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.shadows._shadow import Shadow
from qmt_plugin.uncertainty._estimate import Estimate
from qmt_plugin.uncertainty._linearised import Linearised
from qmt_plugin.uncertainty._sources import GROWING, Role, calibration_variance

_VALUES_AT_ONCE = 512


class Acquisition:
    """One planner and its rounds for each row of a task. Making it refuses what cannot run.

    Args:
        observables: Those of each row.
        sampler: The state on its device, from the calibrator.
        calibrator: What calibrates it.
        goal: That of every row.
        rng: The source of the settings and their flips.
        is_drawn: Whether the settings are drawn at random, and not tailored.
        duals: As in ``Shadow.estimate``.
        priors: Where earlier calls' shots are found, and these are left.

    Attributes:
        held: The calibrator's calibration of its qubits.
        planners: That of each row.
        rounds: The shots of each row.
        spent: The requests for its state, and for the calibrations that are charged to it.
        has_pilot: Whether its first round is there only to plan the next.
    """

    def __init__(
        self,
        observables: Sequence[Sequence[PauliSum]],
        sampler: Any,
        calibrator: Calibrator[Any],
        goal: Goal,
        rng: np.random.Generator,
        is_drawn: bool = False,
        duals: Duals = "auto",
        priors: PriorCache | None = None,
    ) -> None:
        self.observables, self.sampler, self.is_drawn = observables, sampler, is_drawn
        self._calibrator, self._rng, self._duals = calibrator, rng, duals
        self._priors, self.most = priors or PriorCache(), goal.most
        # Until the calibration's needs are known, half of max_shots is kept for it.
        most = goal.most // 2 if calibrator.options.calibrates and goal.precision else goal.most
        self.goal = calibrator.suited(replace(goal, most=max(most, 1)), sampler)
        self.spent: list[Request] = []
        self._trackers = defaultdict[Qubit, DriftTracker](DriftTracker)
        self.held: Any = None
        self._calibration: Calibration | None = None
        self.rounds: list[list[StateShots]] = []
        self._plans: dict[int, RoundPlan] = {}
        self._decided: dict[int, RoundPlan] = {}
        self._found: dict[int, tuple[ChosenEstimator | DrawnEstimator, Linearised]] = {}
        self._latest_share, self.has_pilot = 0.0, False
        self._follow()
        self._begin()
        sampler.require_room(sum(plan.stage.shots for plan in self._plans.values()))
        self._ready = self._requests() if is_drawn else []
        if not is_drawn:
            rows, first = (
                np.array(list(self._plans)),
                [plan.settings[0] for plan in self._plans.values()],
            )
            sampler.request(
                Plan(rows, np.array(first), np.full(len(rows), self.goal.least_unit)), rng
            )

    @property
    def is_open(self) -> bool:
        """Whether any row is sure to take a further round."""
        return any(
            planner.left - (self._plans[row].stage.share if row in self._plans else 0) > 1e-9
            for row, planner in enumerate(self.planners)
        )

    @property
    def may_pad(self) -> bool:
        """Whether its circuits' shots are too ragged to be sent without a few to spare."""
        is_ragged = self.is_drawn or self.goal.draws_flips or len(self.observables) > 1
        return self.sampler.undoes_excitation or (is_ragged and not self._calibrator.is_paired)

    @property
    def row_shots(self) -> IntArray:
        """The shots that each row has been given, or is sure to get."""
        planned = [
            self._plans[row].stage.shots if row in self._plans else 0
            for row in range(len(self.planners))
        ]
        pairs = zip(self.planners, planned, strict=True)
        return np.array([max(planner.goal.shots, planner.shots + more) for planner, more in pairs])

    @property
    def state_shots(self) -> int:
        """The most of those."""
        return int(self.row_shots.max())

    @property
    def setting_shots(self) -> int:
        """The same for each setting that a row needs."""
        return int(np.max(self.row_shots // self.covers))

    @property
    def covers(self) -> list[int]:
        """The settings that it takes to measure all terms of each row."""
        return [
            planner.design.cover if isinstance(planner, Tailor) else 1 for planner in self.planners
        ]

    @property
    def coming(self) -> tuple[int, float, float]:
        """The planned round: a row's most shots, its share, and that of all rounds up to it."""
        stages = [plan.stage for plan in self._plans.values()]
        share = sum(stage.share for stage in stages) / len(self.planners)
        done = float(np.mean([1 - planner.left for planner in self.planners]))
        return max((stage.shots for stage in stages), default=0), share, min(1.0, done + share)

    @property
    def drifts(self) -> list[Drift | None]:
        """What the rounds have shown of each qubit's drift."""
        return [
            self._trackers[q].drift if q in self._trackers else None
            for q in self.sampler.layer.qubits
        ]

    @property
    def preparation(self) -> Preparation | None:
        """That of its calibration."""
        return getattr(self.held, "preparation", None)

    @property
    def calibration(self) -> Calibration:
        """What reads its shots in chosen settings."""
        if self._calibration is None:
            found = self.sampler.calibration(self.held, self.drifts)
            options = self._calibrator.options
            is_reused = not options.calibrates or options.choice.reused is not None
            self._calibration = replace(found, reuses_preparation=is_reused)
        return self._calibration

    def requests(self) -> list[Request]:
        """Return the requests for what has been planned, and not yet taken."""
        ready, self._ready = self._ready, []
        if ready:
            return ready
        for row, plan in self._plans.items():
            if plan is not self._decided.get(row):
                # Rounding could change a second choice, so a checkpoint keeps the first.
                self._plans[row] = RoundPlan.of(journal().choice(partial(asdict, plan)))
        return self._requests()

    @property
    def planned(self) -> list[Any]:
        """The rows that take the next round, each with its plan, as a checkpoint keeps them."""
        return [[row, asdict(plan)] for row, plan in self._plans.items()]

    def expect(self, planned: Sequence[Any]) -> None:
        """Take the round that was ``planned``. An earlier release kept each plan by itself."""
        self._decided = {row: RoundPlan.of(plan) for row, plan in planned if plan is not None}
        stand_in = RoundPlan(Stage(0, 0), np.zeros((0, 0), np.uint8), np.zeros(0, np.int64))
        self._plans = {
            row: self._decided.get(row) or self._plans.get(row, stand_in) for row, _ in planned
        }

    def refresh(self) -> None:
        """Note that there are new shots, of the state or of its calibration."""
        for qubit in self.sampler.layer.qubits:
            if qubit in self._calibrator.fresh and any(self.rounds):
                self._trackers[qubit].add(self._calibrator.fresh[qubit], self._latest_share)
        self._latest_share = 0.0
        self._found, self._calibration = {}, None
        if self._follow() and any(self.rounds):
            # Shots that were taken under other gates count only as a lesson.
            self._begin()

    def estimator(self, row: int) -> ChosenEstimator | DrawnEstimator:
        """Return what estimates from a row's shots so far."""
        if self.is_drawn:
            return self.shadow(row)._estimator(self._duals)
        planner = self.planners[row]
        # A budget's later rounds are sure to come, so until then plain duals tell enough.
        is_early = planner.is_open or (self.has_pilot and len(planner.stages) == 1)
        fits = self._duals in FITTED_DUALS and not (is_early and self.goal.precision is None)
        return ChosenEstimator(self.rounds[row], planner.stages, self.calibration, fits)

    def shadow(self, row: int, measured: Sequence[int] | None = None) -> Shadow:
        """Return a row's shots so far, if they are those of a shadow."""
        stages = None if self.is_drawn else self.planners[row].stages
        parts = self.rounds[row], self.held, measured, stages, self.drifts
        return self.sampler.readout.shadow(*parts)

    def found(self, row: int) -> Linearised:
        """Return the values of a row's observables."""
        if row not in self._found:
            estimator = self.estimator(row)
            self._found[row] = estimator, estimator(self.observables[row])
        return self._found[row][1]

    def estimates(self) -> list[list[Estimate]]:
        """Return each row's estimates, give any warnings, and leave the shots for later plans."""
        self._remember()
        parts = self.preparation, self.sampler.busy, not self._calibrator.has_warned
        rows = [
            reported(self.found(row), self._found[row][0].origin(observables), observables, *parts)
            for row, observables in enumerate(self.observables)
        ]
        if (heat := self.heat) is not None:
            for pair in zip(rows, self.observables, strict=True):
                heat.warn_if_it_matters(*pair, self.held._false_ones(self.sampler.qubits))
        return rows

    @property
    def heat(self) -> UnmeasuredHeat | None:
        """The doubt about its start, if that is a real device's and was not measured."""
        is_real = not self.sampler.device.is_simulator and self.held is not None
        return self._calibrator.heat if is_real and self.preparation is None else None

    def budget(self, growth: Growth) -> VarianceBudget | None:
        """Design the next round of each row that needs one, and return what they all need."""
        self._short = [row for row in range(len(self.planners)) if self._is_short(row, growth)]
        states, parts, floors = list[float](), [], [0.0]
        for row in self._short:
            planner, found = self.planners[row], self.found(row)
            with serial_blas:
                planner.learn(
                    self.observables[row], None if self.is_drawn else self._prior(row), found
                )
            variances = growth.by_part(found.calibration[:, GROWING])
            if self.goal.precision is None:
                unit = planner.forecast.sum() / planner.goal.shots
                states.append(planner.goal.shots)
                parts.append(variances.sum(axis=0) / unit)
                floors.append(found.floor.sum() / unit)
            else:
                room = self._room(found, growth, 0.0) * self.goal.precision**2
                states.append(np.max(planner.forecast / room))
                parts.append(np.max(variances / room[:, None], axis=0))
                floors.append(found.floor.max() / self.goal.precision**2)
        if not parts:
            return None
        return VarianceBudget(np.array(states, dtype=float), np.max(parts, axis=0), max(floors))

    def forecast(self, row: int) -> RealArray:
        """Design a row's next round, and return its observables' variances for one shot of it.

        The shots that calibrate any pairs count as the state's.
        """
        planner = self.planners[row]
        assert isinstance(planner, Tailor)
        with serial_blas:
            planner.learn(self.observables[row], self._prior(row), self.found(row))
        steering = self.sampler.steering
        masks = 1 if steering is None else steering.mask_overhead(self.sampler.chances)
        # What a pilot gave says little of a design that has learnt from it.
        likely = np.maximum(
            masks * planner.design.variances, planner.forecast * (len(planner.stages) > 1)
        )
        return likely * (1 + planner.design.calibration_share) ** 2

    def readout_forecast(self, row: int) -> RealArray:
        """Return what the twirl's factors so far would add to that design's variances."""
        design, calibration = self.planners[row].design, self.calibration
        supports, parts = design.targets.letters > 0, []
        for start in range(0, len(self.observables[row]), _VALUES_AT_ONCE):
            used = design.targets.coefficients[:, start : start + _VALUES_AT_ONCE].toarray()
            found, terms = (
                Linearised.exact(np.zeros(used.shape[1])),
                used * design.moments.means[:, None],
            )
            shifts = calibration.twirl_shifts(found, supports, terms, used)
            parts.append(found.calibration + calibration.propagated(shifts, used.shape[1]))
        return design.readout_share * np.vstack(parts)[:, Role.TWIRL]

    def plan_rows(self, row: int, count: int, unit: int, share: float, covers: bool) -> None:
        """Give a row a round of just this size."""
        planner = self.planners[row]
        assert isinstance(planner, Tailor)
        self._plans[row] = planner.plan_rows(count, unit, share, covers)

    def grow(self, growth: Growth, targets: RealArray, most: int) -> list[Any]:
        """Plan the rows' next round for a calibration with these targets, and return that."""
        left = growth.had / targets
        for row in self._short:
            planner, room = self.planners[row], np.ones(1)
            if self.goal.precision is not None:
                planner.goal = replace(planner.goal, most=most)
                room = self._room(self.found(row), growth, left)
            recalibrates = bool(left[0] < (1 if self.goal.precision else 1 / 2))
            if (plan := planner.plan(self._rng, room, recalibrates)) is not None:
                self._plans[row] = plan
        return self.planned

    def _room(self, found: Linearised, growth: Growth, left: RealArray | float) -> RealArray:
        """Return the share of a squared precision beside so much of each part's variance."""
        assert self.goal.precision is not None
        removed = growth.by_part(found.calibration[:, GROWING]) @ np.broadcast_to(1 - left, 5)
        fixed = (calibration_variance(found.calibration) - removed) / self.goal.precision**2
        # No shots of the state take an error bar below its floor.
        floor = (
            found.floor
            * np.broadcast_to(left if growth.costs[0] else 1, 5)[0]
            / self.goal.precision**2
        )
        return np.maximum(room_beside(fixed.clip(0)), floor - fixed)

    def _is_short(self, row: int, growth: Growth) -> bool:
        planner, precision = self.planners[row], self.goal.precision
        if planner.is_open:
            return True
        if precision is not None:
            found = self.found(row)
            rest = found.state_variances + growth.by_part(found.calibration[:, GROWING]).sum(axis=1)
            is_floored = growth.costs[0] and found.floor.max() > precision**2
            return bool(is_floored or np.any(rest > self._room(found, growth, 0.0) * precision**2))
        may_repeat = self.goal.may_repeat and len(planner.stages) == 1 and not self.is_drawn
        return bool(
            may_repeat and self.calibration.tilted_axes and self.found(row).lacks_tilts.any()
        )

    def _follow(self) -> bool:
        """Take up the calibrator's calibration, and tell whether the gates have changed for it."""
        held = self._calibrator.of(self.sampler)
        if held is self.held:
            return False
        self.held, letters = (
            held,
            [observable.letters for observable in set().union(*self.observables)],
        )
        has_changed = bool(letters) and self.sampler.follow(held, np.vstack(letters))
        if has_changed and any(self.rounds):
            self._remember()
        return has_changed

    def _begin(self) -> None:
        """Plan each row's first round."""
        first: dict[tuple[PauliSum, ...], tuple[Planner, RoundPlan | None]] = {}
        self.planners: list[Any] = []
        self.rounds, self._plans = [[] for _ in self.observables], {}
        for row, asked in enumerate(map(tuple, self.observables)):
            # Rows mostly ask for the very same observables.
            if asked not in first:
                first[asked] = self._first_plan(asked)
            planner, plan = first[asked]
            assert plan is not None
            self.planners.append(copy.copy(planner))
            self._plans[row] = plan

    def _first_plan(self, asked: Sequence[PauliSum]) -> tuple[Planner, RoundPlan | None]:
        planner: Planner = Tailor(self.goal)
        prior = self._priors.recall(asked)
        if self.is_drawn:
            planner = RandomPlanner(self.goal, self.sampler.readout.meant())
        elif prior is None and self.held is not None:
            prior = PriorShots((), self.calibration)
        with serial_blas:
            planner.learn(asked, prior)
        return planner, planner.plan(self._rng)

    def _requests(self) -> list[Request]:
        plans, self._plans = self._plans, {}
        if not plans:
            return []
        counts = [len(plan.rows) for plan in plans.values()]
        rows = np.concatenate([plan.rows for plan in plans.values()])
        units = np.repeat([plan.stage.unit for plan in plans.values()], counts)
        variants = np.repeat(list(plans), counts)
        if self.is_drawn:
            bases = self.sampler.drawn_bases(int(rows.sum()), self._rng)
            whole = Plan(variants.repeat(rows), bases, units.repeat(rows))
        else:
            whole = Plan(
                variants, np.vstack([plan.settings for plan in plans.values()]), rows * units
            )
            whole = whole.cut(rows) if self.goal.draws_flips else whole
        shares = []
        for row, plan in plans.items():
            self.planners[row].add(plan.stage)
            shares.append(plan.stage.share / (1 - self.planners[row].left))
        self._latest_share = sum(shares) / len(self.planners)

        def add(taken: dict[int, StateShots]) -> None:
            for row, shots in taken.items():
                self.rounds[row].append(shots)

        request = self.sampler.request(whole, self._rng).then(add)
        return [replace(request, may_pad=self.may_pad)]

    def _prior(self, row: int) -> PriorShots:
        return PriorShots(self.rounds[row], self.calibration)

    def _remember(self) -> None:
        """Leave the shots of the last row with each list of observables for later plans."""
        if not self.is_drawn:
            for asked, row in {
                tuple(observables): row for row, observables in enumerate(self.observables)
            }.items():
                self._priors.keep(asked, self._prior(row))
