"""The shots of one round of chosen settings."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._types import Bits, IntArray, RealArray
from qmt_plugin.operators._outcomes import distinct

# From a setting, outcomes (outcomes, clbits) and the letters of strings that it measures, the
# unbiased value of each string in each outcome.
Reader: TypeAlias = Callable[[Bits, Bits, Bits], RealArray]

_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class SettingShots:
    """All shots of one setting in a batch.

    Attributes:
        bases: The setting.
        shots: Their places in the batch.
        outcomes: The different outcomes.
        kinds: Which of those each shot gave.
    """

    bases: Bits
    shots: IntArray
    outcomes: Bits
    kinds: IntArray

    def values(self, read: Reader, letters: NDArray[Any]) -> Iterator[tuple[slice, RealArray]]:
        """Yield some of the outcomes at a time, with the value of each string in each."""
        step = max(1, _VALUES_AT_ONCE // len(letters))
        for start in range(0, len(self.outcomes), step):
            part = slice(start, start + step)
            yield part, read(self.bases, self.outcomes[part], letters)

    def counts(self, weights: NDArray[Any] | None = None, power: int = 1) -> RealArray:
        """Return how often each outcome occurred. Each shot of the batch may have a weight."""
        own = None if weights is None else weights[self.shots].astype(float) ** power
        return np.bincount(self.kinds, own, len(self.outcomes)).astype(float)


@dataclass(frozen=True, eq=False)
class RoundShots:
    """Shots whose settings were all chosen before any of them was taken.

    Attributes:
        bases: The setting of each row, of shape ``(rows, qubits)``. Settings may repeat.
        sizes: The shots of each row.
        bits: The outcomes, row after row. Any clbits beyond the qubits' are for the reader.
        share: Its part in the estimate of each planned string, which was fixed in advance too.
        planned: The strings that it was planned for, if any.
        draws: For each row, a number that it shares with the rows that drew the same random flips.
    """

    bases: Bits
    sizes: IntArray
    bits: Bits
    share: float = 1.0
    planned: Bits | None = None
    draws: IntArray | None = None

    def __len__(self) -> int:
        return len(self.bits)

    @cached_property
    def settings(self) -> Bits:
        """The different settings, in the order in which they first appear."""
        return self.bases[self._distinct[0]]

    @cached_property
    def setting_of(self) -> IntArray:
        """Which of those each shot had."""
        return np.repeat(self._distinct[1], self.sizes)

    @cached_property
    def setting_sizes(self) -> RealArray:
        """The shots of each of those."""
        return np.bincount(self._distinct[1], self.sizes).astype(float)

    def group(self, setting: int) -> SettingShots:
        """Return the shots of one of ``settings``."""
        if setting not in self._groups:
            order, starts = self._sorted
            shots = order[starts[setting] : starts[setting + 1]]
            bits = self.bits[shots]
            first, kinds = distinct(np.packbits(bits, axis=1))
            self._groups[setting] = SettingShots(self.settings[setting], shots, bits[first], kinds)
        return self._groups[setting]

    def folds(self, count: int) -> IntArray:
        """Deal the shots of each setting out evenly to independent parts, and return each one's."""
        draws = np.arange(len(self)) if self.draws is None else np.repeat(self.draws, self.sizes)
        _, first, draw_of = np.unique(draws, return_index=True, return_inverse=True)
        # Other people's shots are often sorted by their outcome.
        order = np.lexsort([np.random.default_rng(0).random(len(first)), self.setting_of[first]])
        return (np.argsort(order) % count)[draw_of]

    def on(self, qubits: Sequence[int] | IntArray) -> Self:
        """Return the shots of some qubits, with the planned strings that act on no others."""
        if len(qubits) == self.bases.shape[1]:
            return self
        planned = self.planned
        if planned is not None:
            planned = planned[~np.delete(planned, qubits, axis=1).any(axis=1)][:, qubits]
        return replace(
            self, bases=self.bases[:, qubits], bits=self.bits[:, qubits], planned=planned
        )

    @cached_property
    def _distinct(self) -> tuple[IntArray, IntArray]:
        return distinct(self.bases)

    @cached_property
    def _sorted(self) -> tuple[IntArray, IntArray]:
        starts = np.append(0, np.cumsum(self.setting_sizes)).astype(np.int64)
        return np.argsort(self.setting_of, kind="stable"), starts

    @cached_property
    def _groups(self) -> dict[int, SettingShots]:
        return {}
