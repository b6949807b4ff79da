"""Taking an estimator's shots, and adding to them until its error bars are small enough."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from qmt_plugin._errors import QMTWarning
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import IntArray, RealArray
from qmt_plugin.jobs._rounds import Request, take

# For each row of a task, the estimate of each of its observables; then the PUB's metadata.
Answer: TypeAlias = tuple[Sequence[Sequence[Estimate]], dict[str, Any]]

# Error bars are estimates too, so a top-up aims past the precision, which spares further jobs.
_MARGIN = 1.2
_MAX_TOP_UPS = 4


class Acquisition(ABC):
    """The shots of one compiled task. Its size is each row's settings, or its shots per circuit.

    Attributes:
        precision: The standard error to reach, if any.
        goals: The size that each row is to have.
        spent: The requests for its state, and for the calibrations that are charged to it.
    """

    def __init__(self, precision: float | None, goals: IntArray) -> None:
        self.precision, self.goals = precision, goals
        self.spent: list[Request] = []

    @abstractmethod
    def requests(self) -> list[Request]:
        """Return the requests that bring it up to its goals."""

    @abstractmethod
    def estimates(self) -> list[list[Estimate]]:
        """Return the estimate of each observable of each row, from the shots so far."""

    @abstractmethod
    def largest(self) -> IntArray | int:
        """Return the most that each row's size may reach."""

    @abstractmethod
    def answer(self, estimates: list[list[Estimate]]) -> Answer:
        """Return the last estimates with the metadata, and give any warnings about them."""


PartT = TypeVar("PartT", bound=Acquisition)


class Calibrator(ABC, Generic[PartT]):
    """An estimator's calibration. Each request comes with the task that pays for it."""

    @abstractmethod
    def first(self, parts: Sequence[PartT]) -> list[tuple[PartT, Request]]:
        """Return the requests for whatever these tasks need, and is not calibrated yet."""

    @abstractmethod
    def more(
        self, fixed: Mapping[PartT, RealArray]
    ) -> tuple[list[tuple[PartT, Request]], dict[PartT, float]]:
        """Return the requests that ``calibration_goal`` asks for, and the earlier shots' shares."""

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
    parts: Sequence[PartT], calibrator: Calibrator[PartT], queues: bool, rng: np.random.Generator
) -> dict[PartT, list[list[Estimate]]]:
    """Take the shots of some tasks in as few rounds as may be, and return their estimates."""

    def fulfil(
        calibrations: list[tuple[PartT, Request]], checks: Sequence[tuple[PartT, Request]] = ()
    ) -> dict[PartT, list[list[Estimate]]]:
        states_wait = bool(calibrations) and calibrator.must_come_first(queues)
        while True:
            own = [] if states_wait else [(part, one) for part in parts for one in part.requests()]
            work = [*own, *calibrations, *checks]
            if not work:
                return {part: part.estimates() for part in parts}
            for part, request in work:
                part.spent.append(request)
            take([request for _, request in work], rng)
            # A calibration that finds a tilt makes the states' shots useless, so look again.
            states_wait, calibrations, checks = False, [], ()

    estimates = fulfil(calibrator.first(parts), calibrator.checks(parts))
    for _ in range(_MAX_TOP_UPS):
        variances = {part: _variances(estimates[part], part.precision) for part in parts}
        short = {part: pair for part, pair in variances.items() if pair[0].max() > 1}
        calibrations, shares = calibrator.more({part: fixed for part, (_, fixed) in short.items()})
        grows = False
        for part, (total, fixed) in short.items():
            scatter, left = (total - fixed).clip(0), fixed * shares.get(part, 1.0)
            goals = _row_goals(scatter, left, part.goals, part.largest())
            grows, part.goals = grows or bool((goals > part.goals).any()), goals
        if not grows and not calibrations:
            break
        estimates = fulfil(calibrations)
    return estimates


def answer_of(parts: Sequence[PartT], estimates: Mapping[PartT, list[list[Estimate]]]) -> Answer:
    """Return the answer to one PUB, which may have been compiled in parts."""
    rows: list[Sequence[Estimate]] = []
    metadata: dict[str, Any] = {}
    for part in parts:
        found, facts = part.answer(estimates[part])
        rows += found
        for key, value in facts.items():
            metadata[key] = [*metadata.get(key, ()), *value] if isinstance(value, list) else value
    metadata["physical_qubits"] = list(dict.fromkeys(metadata["physical_qubits"]))
    spent = [request for part in parts for request in part.spent]
    metadata["total_shots"] = sum(request.taken for request in spent)
    metadata["calibration_shots"] = sum(request.taken for request in spent if request.calibrates)
    if parts[0].precision is not None:
        _warn_if_missed(rows, parts[0].precision)
    return rows, metadata


def _variances(estimates: list[list[Estimate]], precision: float | None) -> RealArray:
    """Return the whole variances and the calibration's, in units of the one to reach."""
    errors = np.array([[(one.stderr, one.calibration_stderr) for one in row] for row in estimates])
    return np.moveaxis(errors / (precision or np.inf), -1, 0) ** 2


def calibration_goal(fixed: RealArray, had: int, most: int) -> float:
    """Return the shots at which a calibration of ``had`` takes at most half of the variance.

    ``fixed`` is its variance in each estimate, in units of the one to reach.
    """
    return max(had, min(2 * _MARGIN * fixed.max() * had, most)) if fixed.max() > 1 / 2 else had


def _row_goals(
    scatter: RealArray, fixed: RealArray, sizes: IntArray, most: IntArray | int
) -> IntArray:
    """Return how far each row's data must grow from ``sizes``, up to ``most``.

    ``scatter`` and ``fixed`` are the variances from those data and from the calibration, in units
    of the one to reach, of shape ``(rows, observables)``.
    """
    # Where the calibration alone misses the precision, no number of shots would reach it.
    growth = (scatter / np.where(fixed < 1, 1 - fixed, 1)).max(axis=1)
    wanted = np.minimum(np.ceil(_MARGIN * growth * sizes), most)
    return np.where(growth > 1, np.maximum(wanted, sizes), sizes).astype(np.int64)


def _warn_if_missed(estimates: Sequence[Sequence[Estimate]], precision: float) -> None:
    """Warn if an error bar is above the precision that was asked for."""
    worst = max((one for row in estimates for one in row), key=lambda one: one.stderr)
    if worst.stderr > precision:
        warnings.warn(
            f"An error bar is {worst.stderr:.3g}, above the precision {precision:.3g}, and "
            f"{worst.calibration_stderr:.3g} of it is the calibration's. Raise max_shots, or give "
            "a longer calibration. No shots narrow a gauge, or the error of a given population.",
            QMTWarning,
            stacklevel=4,
        )
