"""What a state's shots are to achieve, and what every way of planning its rounds has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._pair_factors import PairNoise
from qmt_plugin.estimation._shots import Stage, StateShots
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.uncertainty._linearised import Linearised

# What a round that knows nothing yet allows for the readout's errors, and for the calibration's.
HEADROOM = 1.5
# Undoing a few qubits' readout errors widens a variance up to twofold, and calibrations add theirs.
_BLIND_HEADROOM = 2.5
_REMEMBERED = 16


@dataclass(frozen=True)
class Goal:
    """What a state's shots are to achieve.

    Attributes:
        shots: Their number. With a precision, the fewest.
        precision: The standard error that each observable is to reach, if any.
        most: The most that a precision may take.
        rounds: The rounds to plan for. By default there are as many as pay.
        queues: Whether each round waits in a queue.
        unit: The shots of each row of a round, if they are prescribed.
        may_repeat: Whether a single round is taken again if it finds tilts.
        per_setting: Whether ``shots`` are those of each setting that it takes to cover the terms.
        headroom: By how much the readout and its calibration may raise the variances.
        least_unit: A number by which those must divide.
        draws_flips: Whether each row draws flips, so that it takes many rows to average them.
        surveys: Whether a few shots go to all pairs of bases, for other questions and for tilts.
        budget: The shots of all states of a call and of their calibration, if those are limited.
        pairs: The errors that are expected of pairs, if settings may have any.
    """

    shots: int
    precision: float | None = None
    most: int = 10**7
    rounds: int | None = None
    queues: bool = False
    unit: int | None = None
    may_repeat: bool = False
    per_setting: bool = False
    headroom: float = HEADROOM
    least_unit: int = 1
    draws_flips: bool = False
    surveys: bool = False
    budget: int | None = None
    pairs: PairNoise | None = None


@dataclass(frozen=True, eq=False)
class RoundPlan:
    """A round to take: its different ``settings``, and the ``rows`` of each.

    Without settings, that many are to be drawn.
    """

    stage: Stage
    settings: Bits
    rows: IntArray

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> Self:
        """Return the plan that a checkpoint holds."""
        return cls(Stage(**fields["stage"]), fields["settings"], fields["rows"])


class PriorShots(NamedTuple):
    """Rounds from which a plan can learn, with what measured them."""

    rounds: Sequence[StateShots]
    calibration: Calibration


class PriorCache:
    """The shots of an estimator's latest calls, by the strings that they were about."""

    def __init__(self) -> None:
        self._priors: dict[tuple[bytes, ...], PriorShots] = {}

    def recall(self, observables: Sequence[PauliSum]) -> PriorShots | None:
        """Return the last shots of these observables."""
        return self._priors.get(_key(observables)) if self._priors else None

    def keep(self, observables: Sequence[PauliSum], prior: PriorShots) -> None:
        """Remember some shots, and forget the oldest."""
        others = [pair for pair in self._priors.items() if pair[0] != _key(observables)]
        self._priors = dict([*others, (_key(observables), prior)][-_REMEMBERED:])


class Planner(ABC):
    """Plans one state's rounds. ``learn`` comes before each ``plan``.

    Attributes:
        stages: The rounds that have been added.
        forecast: Each observable's variance in the next round, times its shots.
    """

    forecast: RealArray

    def __init__(self, goal: Goal) -> None:
        self.goal = goal
        self.stages: tuple[Stage, ...] = ()

    @property
    def shots(self) -> int:
        """Those of the rounds so far."""
        return sum(stage.shots for stage in self.stages)

    @property
    def left(self) -> float:
        """The part of the estimate that has been left for later rounds."""
        return 1 - sum(stage.share for stage in self.stages)

    @property
    def is_open(self) -> bool:
        """Whether there is such a part."""
        return self.left > 1e-9

    def add(self, stage: Stage) -> None:
        """Add a round. Once no part is left, it takes its share from the earlier ones."""
        kept = 1 if self.is_open else 1 - stage.share
        self.stages = (*(replace(stage, share=stage.share * kept) for stage in self.stages), stage)

    @abstractmethod
    def learn(
        self,
        observables: Sequence[PauliSum],
        prior: PriorShots | None,
        found: Linearised | None = None,
    ) -> None:
        """Design the next round. Shots that come without the values so far are another state's."""

    @abstractmethod
    def plan(
        self, rng: np.random.Generator, room: RealArray | float = 1.0, recalibrates: bool = False
    ) -> RoundPlan | None:
        """Return the next round, if one is needed and allowed.

        Args:
            rng: Draws any survey.
            room: The share of each squared precision that the calibration leaves for the state.
            recalibrates: Whether the calibration grows in this round, and so may find tilts
                that the last round should know of.
        """


def likely_shots(observable: PauliSum, precision: float, costs: RealArray | float = 1.0) -> float:
    """Return shots that usually reach a precision, if each term takes ``costs`` to measure once.

    Terms count as uncorrelated. Large coefficients are scaled down, since near an eigenstate they
    need far less than that says, and further rounds can add what is missing.
    """
    squares = observable.coefficients**2 * observable.letters.any(axis=1)
    return _BLIND_HEADROOM * float(np.sum(squares * costs) / max(squares.sum(), 1)) / precision**2


def _key(observables: Sequence[PauliSum]) -> tuple[bytes, ...]:
    return tuple(
        repr(observable.letters.shape).encode() + observable.letters.tobytes()
        for observable in observables
    )
