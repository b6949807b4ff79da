"""The rounds in which one state's shots are taken: how many each gets, and what it counts for."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import Bits, RealArray
from qmt_plugin.estimation._settings import survey, survey_size
from qmt_plugin.estimation._shots import Stage, StateShots
from qmt_plugin.estimation.chosen._reader import Reader
from qmt_plugin.estimation.planning._budget import MARGIN
from qmt_plugin.estimation.planning._design import MOST_ROWS, Design, Targets
from qmt_plugin.estimation.planning._paired_design import PAIR_TWIRL, PairedDesign
from qmt_plugin.estimation.planning._planner import Goal, Planner, PriorShots, RoundPlan
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.uncertainty._linearised import Linearised

DEFAULT_ROUNDS = 3
_BAR_NOISE, _LAST_MARGIN = 6, 0.05
# Terms are left out while their sizes sum to less than this share of the error bar.
_NEGLIGIBLE = 0.15
# Fewer shots than this gain nothing from a second round, and so many are not worth a second queue.
_FEWEST_TO_SPLIT, _CHEAPER_THAN_A_WAIT = 300, 25_000
# The rounds between the first and the last take this share of the shots that are left. The last
# one takes them to have used at most that share of a precision's variance.
_MIDDLE_SHARE, _MOST_PAST = 0.3, 0.8
# Shots come in rows of equal size. So many for each setting of a cover make the rounding cheap.
_ROWS_PER_SETTING = 20
_FEWEST_ROWS, _FEWEST_RANDOM_ROWS = 64, 1000
_SHOTS_PER_DRAW = 10
_SURVEY_SHARE, _LARGEST_SURVEY_SHARE = 0.015, 0.05
# The variance that is added to each string, when the shots of another state plan a round.
_DOUBT = 0.015
_FEWEST_TWIRLS = 4


class Tailor(Planner):
    """Chooses the settings of each round for some observables.

    Attributes:
        slack: For each, the most that the terms which it leaves out can add up to.
    """

    _has_tilts = _surveys_again = False

    def learn(
        self,
        observables: Sequence[PauliSum],
        prior: PriorShots | None,
        found: Linearised | None = None,
    ) -> None:
        goal, reader, rounds, had_tilts = self.goal, None, [], self._has_tilts
        self._has_tilts = prior is not None and bool(prior.calibration.tilted_axes)
        if prior is not None:
            observables = [*map(prior.calibration.as_measured, observables)]
        if prior is not None and prior.rounds:
            reader = Reader.of(prior.calibration, range(observables[0].letters.shape[1]))
            rounds = [shots.on(reader.columns).merged for shots in prior.rounds]
        self._is_informed = bool(rounds)
        if found is not None:
            self._scatter, self._unseen = found.scatter.T, found.unseen
            self._lacks_strings = bool(np.any(found.unmeasured > found.state_variances / 10))
        if goal.precision is not None:
            errors = np.full(len(observables), goal.precision)
        elif found is not None:
            # Later rounds do better than the first, by up to this much.
            errors = np.sqrt(self._scatter.sum(axis=0) * self.shots / goal.shots) / 3
        else:
            sizes = (
                np.abs(observable.coefficients[observable.letters.any(axis=1)])
                for observable in observables
            )
            errors = np.array([magnitudes.max(initial=0) for magnitudes in sizes]) / goal.shots
        self.slack = _NEGLIGIBLE * errors
        if not any(observable.letters.any() for observable in observables):
            # A row of constants, among rows that measure, gets one setting like any other.
            along_z = np.full((1, observables[0].letters.shape[1]), 3, dtype=np.uint8)
            observables = [PauliSum(along_z, np.full(1, 1e-9))] * len(observables)
        self.design = self._single = Design(
            Targets.of(observables, self.slack),
            rounds,
            reader,
            goal.most if goal.precision or goal.per_setting else goal.shots,
            _DOUBT * (self._is_informed and found is None),
            evens=goal.precision is not None,
        )
        if goal.pairs is not None and len(self.design.targets) > 1:
            self._try_pairs(rounds, reader)
        if goal.per_setting:
            self.goal = replace(goal, shots=goal.shots * self.design.cover, per_setting=False)
        self.forecast = self.design.variances
        if not self.stages or (len(self.stages) == 1 and self.is_open):
            return
        # The last round was no pilot. Unless tilts have since added strings, it has shown what such
        # a plan really gives.
        last = self.stages[-1]
        if had_tilts or not self._has_tilts:
            shown = self._scatter[-1] * last.shots / (last.share + self.left) ** 2
            self.forecast = np.maximum(self.forecast, shown)

    def _try_pairs(self, rounds: Sequence[StateShots], reader: Reader | None) -> None:
        goal, single = self.goal, self._single
        assert goal.pairs is not None
        shots = goal.shots if goal.precision is None else single.variances.max() / goal.precision**2
        # Each setting of a cover must be able to have a few whole twirls.
        if min(shots, goal.most) >= _FEWEST_TWIRLS * PAIR_TWIRL * max(
            single.cover, len(goal.pairs.gains)
        ):
            noise = reader.pairs.noise if reader and reader.pairs else goal.pairs
            paired = PairedDesign(single, noise, rounds, reader, min(shots, goal.most))
            self.design = paired if paired.pays else single

    def drop_pairs(self) -> None:
        """Plan the next round in single bases after all."""
        self.design = self._single

    def plan(
        self, rng: np.random.Generator, room: RealArray | float = 1.0, recalibrates: bool = False
    ) -> RoundPlan | None:
        goal = self.goal
        # A tilt that the longer calibration finds mixes in strings that must have shots too.
        self._surveys_again = recalibrates and goal.precision is not None
        shots, share = (
            self._of_budget(recalibrates) if goal.precision is None else self._for_precision(room)
        )
        return self._rows(shots, share, rng) if shots >= 1 else None

    def plan_rows(self, count: int, unit: int, share: float, covers: bool) -> RoundPlan:
        """Return a round of so many equal rows, as in ``Design.rows``."""
        stage = Stage(
            count * unit, unit, share, self.design.targets.letters, float(self.slack.max())
        )
        return RoundPlan(stage, *self.design.rows(count, covers))

    def _of_budget(self, recalibrates: bool) -> tuple[int, float]:
        """Return the shots of the next round, and its share."""
        goal, taken = self.goal, self.shots
        if not self.is_open:
            return goal.shots, goal.shots / (taken + goal.shots)
        rounds = goal.rounds or (1 if self._is_informed and not taken else 2 + recalibrates)
        later = rounds - len(self.stages) - 1
        # The last round must keep a row for each setting of a cover.
        fewest = max(_FEWEST_TO_SPLIT, 2 * self.design.cover * (goal.unit or 1))
        if later < 1 or goal.shots - taken < fewest:
            return goal.shots - taken, self.left
        if not taken:
            return self._pilot(goal.shots)
        shots = _one_digit((goal.shots - taken) * _MIDDLE_SHARE / later)
        return shots, self.left * shots / (goal.shots - taken)

    def _pilot(self, total: float) -> tuple[int, float]:
        """Return a first round that is mostly there to learn from, of so many shots in all."""
        # Knowledge of the state often lowers what a precision takes tenfold.
        self._expected = total / 10 if self.goal.precision else total
        shots = _one_digit(self._expected ** (2 / 3)) + self._survey_shots()
        shots = max(shots, self.goal.unit or self.goal.least_unit)
        return shots, min(1, shots / total) / 2

    def _for_precision(self, room: RealArray | float) -> tuple[int, float]:
        """Return the shots of the next round, and its share."""
        goal, taken = self.goal, self.shots
        assert goal.precision is not None
        allowed = (room * goal.precision**2 - self.slack**2).clip(goal.precision**2 / 100) / MARGIN
        fewest = max(goal.shots - taken, 2 * self.design.cover * goal.least_unit)
        later = (goal.rounds or DEFAULT_ROUNDS) - len(self.stages) - 1
        if not self.stages:
            shots = np.max(self.forecast / allowed) * (1 if self._is_informed else goal.headroom)
            shots = int(min(max(shots, fewest), goal.most))
            cheap = max(goal.shots, _FEWEST_TO_SPLIT, _CHEAPER_THAN_A_WAIT * goal.queues)
            is_single = later < 1 or shots <= cheap or (self._is_informed and goal.rounds is None)
            return (shots, 1.0) if is_single else self._pilot(shots)
        is_enough = (self._scatter.sum(axis=0) + self._unseen <= allowed * MARGIN).all()
        if is_enough and not (self.is_open or self._lacks_strings or taken < goal.shots):
            return 0, 0.0
        shots, share = self._last_round(allowed, fewest)
        middle = int(shots * _MIDDLE_SHARE / max(later, 1))
        if not self.is_open or later < 1 or (goal.queues and middle <= max(taken, fewest)):
            return shots, share
        shots = min(max(middle, taken, fewest // 2), (goal.most - taken) // 2)
        # It counts for less than its shots, in case the first round missed some variance.
        return shots, share * _MIDDLE_SHARE / later * 2 / 3

    def _last_round(self, allowed: RealArray, fewest: int) -> tuple[int, float]:
        """Return the shots and the share of one more round that brings the variances so low."""
        taken, left, scatter = self.shots, self.left, self._scatter.sum(axis=0)
        most = self.goal.most - taken
        # The parts of a variance fall at different rates, so many numbers of shots are tried.
        more = np.geomspace(max(min(fewest, most), 1), max(most, 1), 1000)[:, None]
        if self.is_open:
            # So far, the latest round has stood in for those to come.
            last = self.stages[-1].share
            past = scatter - self._scatter[-1] * (1 - (last / (last + left)) ** 2)
            # Earlier shares stay, even if those rounds have used up what the precision allows.
            shares, past = np.full(more.shape, left), np.minimum(past, _MOST_PAST * allowed)
        else:
            shares = more / (more + taken)
            past = (1 - shares) ** 2 * scatter
        variances = past + shares**2 * self.forecast / more
        variances += (taken / (taken + more)) ** 2 * self._unseen
        # Few shots leave the error bar itself uncertain.
        variances *= 1 + _BAR_NOISE / np.sqrt(taken + more)
        at = np.append((variances[:-1] <= allowed).all(axis=1), True).argmax()
        return min(math.ceil(more[at, 0]), most), float(shares[at, 0])

    @property
    def _surveys(self) -> bool:
        return self.goal.surveys and (self._surveys_again or not (self.stages or self._is_informed))

    def _survey_shots(self, unit: int = 1) -> int:
        """Return those of a survey in rows of this size, or none if it would take too many."""
        size = survey_size(self.design.targets.letters.shape[1]) * unit
        if not self._surveys or size > _LARGEST_SURVEY_SHARE * self._expected:
            return 0
        # A thin survey leaves the effect of a tilt in doubt, which can cost a precision a wait.
        share = _LARGEST_SURVEY_SHARE if self.goal.queues and self.goal.precision else _SURVEY_SHARE
        return max(size, _one_digit(max(1.15 * size / unit, share * self._expected)))

    def _rows(self, shots: int, share: float, rng: np.random.Generator) -> RoundPlan:
        """Cut a round into rows of equal size, and give each a setting."""
        goal, design, width = self.goal, self.design, self.design.targets.letters.shape[1]
        is_last = not self.is_open or share > self.left - 1e-9
        self._expected = shots if is_last or self._surveys_again else self._expected
        rows = rows_for(design.cover, goal.draws_flips or self._surveys)
        if goal.draws_flips:
            rows = min(max(rows, shots // _SHOTS_PER_DRAW), MOST_ROWS)
        unit = goal.unit or goal.least_unit * _unit(shots // goal.least_unit, rows)
        count = max(shots // unit, design.cover if goal.least_unit > 1 else 1)
        repeats = min(self._survey_shots(unit) // unit, count // 2) // survey_size(width)
        if is_last and count - repeats * survey_size(width) < design.cover:
            repeats = 0
        settings, rows_of = design.rows(count - repeats * survey_size(width), covers=is_last)
        if repeats:
            settings = np.vstack([settings, survey(width, rng)])
            rows_of = np.append(rows_of, np.full(survey_size(width), repeats))
        stage = Stage(count * unit, unit, share, design.targets.letters, float(self.slack.max()))
        return RoundPlan(stage, settings, rows_of)


def bar_margin(shots: float, is_last: bool) -> float:
    """Return by how much to aim below a variance, whose forecast rests on so many shots."""
    return 1 + (_LAST_MARGIN + _BAR_NOISE / math.sqrt(shots)) * is_last


def rows_for(cover: int, draws: bool) -> int:
    """Return about how many rows a round has, if it takes so many settings to cover its strings."""
    fewest = _FEWEST_RANDOM_ROWS if draws else _FEWEST_ROWS
    return min(max(fewest, _ROWS_PER_SETTING * cover), MOST_ROWS)


def listed_settings(observables: Sequence[PauliSum], count: int, rng: np.random.Generator) -> Bits:
    """Return so many settings for one round in which all get the same shots."""
    tailor = Tailor(Goal(count, rounds=1, unit=1, surveys=True))
    with serial_blas:
        tailor.learn(observables, None)
    plan = tailor.plan(rng)
    assert plan is not None
    return np.repeat(plan.settings, plan.rows, axis=0)


def _one_digit(shots: float) -> int:
    """Round a number of shots, so that what is left of a round total divides into equal rows."""
    return max(1, int(float(f"{shots:.0e}")))


def _unit(shots: int, rows: int) -> int:
    """Return the shots of each of about so many rows, such that none are left over if possible."""
    largest = max(1, shots // rows)
    sizes = np.arange(largest, largest // 2, -1)
    return int(sizes[(shots % sizes == 0).argmax()])
