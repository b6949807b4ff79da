"""The shots of a round that holds its own calibration, shared out to make their sum least.

Parts with the variances ``V_i`` for one shot reach the variance ``ε²`` with ``(Σ √V_i)² / ε²``
shots, in proportion to ``√V_i``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qmt_plugin.base._types import Bits, RealArray
from qmt_plugin.operators._observables import PauliSum

# Before any shot, a qubit is taken to keep this much of its signal, and to start with this
# variance of its polarisation in one shot. They are typical of transmons, and decide only the cost.
_TYPICAL_GAIN, _TYPICAL_HEAT = 0.96, 0.04


class ShotSplit(NamedTuple):
    """The shots of each row's state, of the twirl's factors, and of the initial excitation."""

    states: RealArray
    factors: float
    excitation: float

    @property
    def total(self) -> float:
        """Their sum."""
        return float(self.states.sum() + self.factors + self.excitation)

    def scaled(self, total: float) -> "ShotSplit":
        """Return the same shares of another total."""
        scale = total / self.total
        return ShotSplit(scale * self.states, scale * self.factors, scale * self.excitation)


@dataclass(frozen=True, eq=False)
class ShotVariances:
    """The variances of some values for one shot of each part.

    Attributes:
        rows: The row of each value.
        parts: Of shape ``(3, values)``, in the order of ``ShotSplit``.
    """

    rows: np.typing.NDArray[np.intp]
    parts: RealArray

    @classmethod
    def of(cls, by_row: Sequence[RealArray]) -> Self:
        """Join the parts of some rows."""
        rows = np.arange(len(by_row)).repeat([table.shape[1] for table in by_row])
        return cls(rows, np.hstack(by_row))

    def variances(self, split: ShotSplit) -> RealArray:
        """Return those that a round would give."""
        shots = np.broadcast_arrays(split.states[self.rows], split.factors, split.excitation)
        return np.sum(self.parts / np.maximum(shots, 1), axis=0)

    def for_total(self, total: float) -> ShotSplit:
        """Return the split that makes the sum of all variances least."""
        factors, excitation = np.sqrt(self.parts[1:].sum(axis=1))
        states = np.sqrt(np.bincount(self.rows, self.parts[0])).clip(1e-300)
        return ShotSplit(states, factors, excitation).scaled(total)

    def for_variances(self, allowed: RealArray) -> ShotSplit:
        """Return the fewest shots with which no value has more than its ``allowed`` variance."""
        needs, states = self.parts / allowed, np.full(self.rows[-1] + 1, 1e-300)
        np.maximum.at(states, self.rows, needs[0])
        roots = np.sqrt([states.sum(), *needs[1:].max(axis=1)])
        return ShotSplit(states / roots[0] * roots.sum(), *roots[1:] * roots.sum())


def guessed(
    observables: Sequence[PauliSum],
    forecast: RealArray,
    is_warm: bool,
    overheads: Callable[[Bits], RealArray],
) -> RealArray:
    """Return a row's ``parts`` before any shot.

    Args:
        observables: Those of the row.
        forecast: Their variances for one shot with a perfect readout.
        is_warm: Whether the excitation is measured.
        overheads: Gives the factor by which steering readings raise each string's shots.
    """
    parts = np.zeros((3, len(observables)))
    for place, observable in enumerate(observables):
        weights = np.count_nonzero(observable.letters, axis=1)
        squares = observable.coefficients**2 * (weights > 0)
        excess = squares @ (_TYPICAL_GAIN ** (-2.0 * weights) * overheads(observable.letters) - 1)
        # Half of a term's mean square is taken to be the square of its mean.
        parts[1:, place] = excess / 2, is_warm * _TYPICAL_HEAT * squares @ weights / 2
        parts[0, place] = forecast[place] * (1 / 2 + excess / (squares.sum() or 1))
    return parts
