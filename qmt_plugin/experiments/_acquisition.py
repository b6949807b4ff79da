"""Taking shots in rounds, and sharing them between the states and their calibration."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from qmt_plugin._errors import warn
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import RealArray
from qmt_plugin.jobs._rounds import Request, take
from qmt_plugin.tailoring._tailor import MARGIN

# For each row of a task, the estimate of each of its observables; then the PUB's metadata.
Answer: TypeAlias = tuple[Sequence[Sequence[Estimate]], dict[str, Any]]

# An estimator's rounds, if a precision needs them all.
MOST_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Needs:
    """What keeps a task from its precision. Variances are in units of the one to reach.

    Without a precision, that is the variance which the state's shots will leave.

    Attributes:
        state: The shots at which the states' variance alone would reach it.
        calibration: The variance from each part of the calibration that can grow by itself.
        fixed: That which no shots lower.
        floor: A least total variance, which falls with the first part.
    """

    state: float
    calibration: RealArray
    fixed: float = 0.0
    floor: float = 0.0

    def growth(self, spent: RealArray, has_precision: bool) -> RealArray:
        """Return the factor by which each part's shots should grow, unless it has ``spent`` none.

        A part with the variance ``B / N`` gets ``N ∝ √B``, and so does the state. That makes the
        sum of all shots least.
        """
        roots, grows = np.sqrt(self.calibration * spent), spent > 0
        price = math.sqrt(self.state)
        for _ in spent if has_precision else ():
            room = 1 - self.fixed - self.calibration[~grows].sum()
            price = (
                MARGIN * (math.sqrt(self.state) + roots[grows].sum()) / (room if room > 0 else 1)
            )
            grows &= price * roots > spent
        wanted = np.maximum(spent, price * roots * grows)
        wanted[0] = max(wanted[0], MARGIN * self.floor * spent[0])
        if not has_precision and (extra := np.sum(wanted - spent)):
            # A budget's calibration takes no more than its state.
            wanted = spent + (wanted - spent) * np.clip((self.state - spent.sum()) / extra, 0, 1)
        return np.divide(wanted, spent, out=np.ones(len(spent)), where=spent > 0)


class Acquisition(ABC):
    """The shots of one compiled task.

    Attributes:
        precision: The standard error to reach, if any.
        spent: The requests for its state, and for the calibrations that are charged to it.
    """

    def __init__(self, precision: float | None) -> None:
        self.precision = precision
        self.spent: list[Request] = []

    @property
    @abstractmethod
    def state_shots(self) -> int:
        """The most shots that a row has been given, or is sure to get."""

    @abstractmethod
    def requests(self) -> list[Request]:
        """Return the requests for what has been planned, and not yet taken."""

    @abstractmethod
    def refresh(self) -> None:
        """Note that there are new shots, of the state or of its calibration."""

    @abstractmethod
    def needs(self) -> Needs | None:
        """Return what it needs, unless it is done."""

    @abstractmethod
    def grow(self, shares: RealArray) -> bool:
        """Plan any more shots, if these shares of the calibration's variances will be left."""

    @abstractmethod
    def answer(self) -> Answer:
        """Return the estimates with the metadata, and give any warnings about them."""


PartT = TypeVar("PartT", bound=Acquisition)


class Calibrator(ABC, Generic[PartT]):
    """An estimator's calibration. Each request comes with the task that pays for it."""

    @abstractmethod
    def first(self, parts: Sequence[PartT]) -> list[tuple[PartT, Request]]:
        """Return the requests for whatever these tasks need, and is not calibrated yet."""

    @abstractmethod
    def more(
        self, needs: Mapping[PartT, Needs]
    ) -> tuple[list[tuple[PartT, Request]], dict[PartT, RealArray]]:
        """Return the requests that some needs call for, and the earlier shots' shares."""

    @abstractmethod
    def begin_call(self) -> None:
        """Note that whatever is calibrated by now is reused, and so due for a check."""

    @abstractmethod
    def checks(self, parts: Sequence[PartT]) -> list[tuple[PartT, Request]]:
        """Return the requests that look for drift in what these tasks reuse."""

    def must_come_first(self, queues: bool) -> bool:
        """Tell whether the states' circuits had better wait for the calibration's result."""
        return False


def acquire(
    parts: Sequence[PartT],
    calibrator: Calibrator[PartT],
    queues: bool,
    rng: np.random.Generator,
    rounds: int,
) -> None:
    """Take the shots of some tasks together, in at most so many rounds."""

    def fulfil(
        calibrations: list[tuple[PartT, Request]], checks: Sequence[tuple[PartT, Request]] = ()
    ) -> None:
        states_wait = bool(calibrations) and calibrator.must_come_first(queues)
        while True:
            own = [] if states_wait else [(part, one) for part in parts for one in part.requests()]
            if not (work := [*own, *calibrations, *checks]):
                break
            for part, request in work:
                part.spent.append(request)
            take([request for _, request in work], rng)
            # A calibration that finds a tilt makes the states' shots useless, so look again.
            states_wait, calibrations, checks = False, [], ()
        for part in parts:
            part.refresh()

    fulfil(calibrator.first(parts), calibrator.checks(parts))
    for _ in range(rounds - 1):
        needs = {part: found for part in parts if (found := part.needs()) is not None}
        calibrations, shares = calibrator.more(needs)
        grown = [part.grow(shares.get(part, np.ones(1))) for part in needs]
        if not any(grown) and not calibrations:
            break
        fulfil(calibrations)


def answer_of(parts: Sequence[Acquisition]) -> Answer:
    """Return the answer to one PUB, which may have been compiled in parts."""
    rows: list[Sequence[Estimate]] = []
    metadata: dict[str, Any] = {}
    for part in parts:
        found, facts = part.answer()
        rows += found
        for key, value in facts.items():
            metadata[key] = [*metadata.get(key, ()), *value] if isinstance(value, list) else value
    metadata["physical_qubits"] = list(dict.fromkeys(metadata["physical_qubits"]))
    metadata |= shots_spent(parts)
    if parts[0].precision is not None:
        warn_if_missed([one for row in rows for one in row], parts[0].precision)
    return rows, metadata


def shots_spent(parts: Sequence[Acquisition]) -> dict[str, int]:
    """Return the metadata of what some tasks have cost."""
    spent = [request for part in parts for request in part.spent]
    return {
        "total_shots": sum(request.taken for request in spent),
        "calibration_shots": sum(request.taken for request in spent if request.calibrates),
    }


def warn_if_missed(estimates: Sequence[Estimate], precision: float) -> None:
    """Warn if an error bar is above the precision that was asked for."""
    worst = max(estimates, key=lambda one: one.stderr)
    if worst.stderr > precision:
        warn(
            f"An error bar is {worst.stderr:.5g}, above the precision {precision:.5g}, and "
            f"{worst.calibration_stderr:.3g} of it is the calibration's. Raise max_shots or "
            "rounds, or give a longer calibration. With a preparation, its gauge and any given "
            "populations set a limit that more shots do not lower."
        )
