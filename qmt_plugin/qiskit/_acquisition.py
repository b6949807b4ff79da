"""Taking an estimator's shots, and adding to them until its error bars are small enough."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from qmt_plugin._errors import QMTWarning
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import IntArray, RealArray

# For each row of a task, the estimate of each of its observables; then the PUB's metadata.
Answer: TypeAlias = tuple[Sequence[Sequence[Estimate]], dict[str, Any]]

# Error bars are estimates too, so a top-up aims past the precision, which spares further jobs.
_MARGIN = 1.2
_MAX_TOP_UPS = 4


class Acquisition(ABC):
    """The shots of one compiled task. Its size is each row's settings, or its shots per circuit."""

    @abstractmethod
    def start(self) -> None:
        """Take the first shots, and calibrate if that is needed."""

    @abstractmethod
    def estimates(self) -> list[list[Estimate]]:
        """Return the estimate of each observable of each row, from the shots so far."""

    @abstractmethod
    def sizes(self) -> tuple[IntArray, IntArray | int]:
        """Return the size of each row, and the most that it may reach."""

    @abstractmethod
    def grow(self, goals: IntArray) -> None:
        """Bring each row up to a size."""

    @abstractmethod
    def extend_calibration(self, fixed: RealArray) -> float:
        """Add the shots that ``calibration_goal`` asks for. Return the earlier ones' share."""

    @abstractmethod
    def answer(self, estimates: list[list[Estimate]]) -> Answer:
        """Return the last estimates with the metadata, and give any warnings about them."""


def acquire(parts: Sequence[Acquisition], precision: float | None) -> Answer:
    """Take the shots of one PUB, which may have been compiled in parts."""
    rows: list[Sequence[Estimate]] = []
    metadata: dict[str, Any] = {}
    for part in parts:
        part.start()
        estimates = part.estimates()
        for _ in range(_MAX_TOP_UPS):
            if precision is None or not _top_up(part, estimates, precision):
                break
            estimates = part.estimates()
        found, facts = part.answer(estimates)
        rows += found
        for key, value in facts.items():
            metadata[key] = [*metadata.get(key, ()), *value] if isinstance(value, list) else value
    metadata["physical_qubits"] = list(dict.fromkeys(metadata["physical_qubits"]))
    if precision is not None:
        _warn_if_missed(rows, precision)
    return rows, metadata


def _top_up(part: Acquisition, estimates: Sequence[Sequence[Estimate]], precision: float) -> bool:
    """Take the shots that the error bars call for, and tell whether there were any."""
    errors = np.array([[(one.stderr, one.calibration_stderr) for one in row] for row in estimates])
    # Variances in units of the one to reach, of shape (rows, observables).
    total, fixed = np.moveaxis(errors**2 / precision**2, -1, 0)
    if total.max() <= 1:
        return False
    sizes, most = part.sizes()
    share = part.extend_calibration(fixed)
    goals = _row_goals((total - fixed).clip(0), fixed * share, sizes, most)
    part.grow(goals)
    return bool(share < 1 or (goals > sizes).any())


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
            "a longer calibration.",
            QMTWarning,
            stacklevel=4,
        )
