"""A state's shots, one round at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._types import Bits, IntArray, RealArray
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.preparation._excitations import Excitations

_Z = 2


@dataclass(frozen=True, eq=False)
class Stage:
    """One round of chosen settings, as far as its analysis needs to know it.

    Attributes:
        shots: Its shots.
        unit: Those of each of its rows.
        share: Its part in the estimate of each planned string, which was fixed before it was taken.
        planned: The strings that it was planned for, if any.
        slack: The most that the terms which it left out on purpose can add up to.
    """

    shots: int
    unit: int
    share: float = 1.0
    planned: Bits | None = None
    slack: float = 0.0

    def on(self, columns: Sequence[int]) -> Self:
        """Return it with the planned strings that act on these columns alone."""
        if self.planned is None:
            return self
        planned = _widened(self.planned, columns, 0)
        is_inside = ~np.delete(planned, columns, axis=1).any(axis=1)
        return replace(self, planned=planned[is_inside][:, columns])


@dataclass(frozen=True, eq=False)
class SettingShots:
    """All shots of one setting in a round.

    Attributes:
        bases: The setting.
        entries: Their places in the round.
        outcomes: The different outcomes.
        kinds: Which of those each entry has.
        repeats: How many shots each entry stands for, unless that is one.
    """

    bases: Bits
    entries: IntArray
    outcomes: Bits
    kinds: IntArray
    repeats: IntArray | None

    def counts(self, weights: NDArray[Any] | None = None) -> RealArray:
        """Return how often each outcome occurred. Each entry of the round may have a weight."""
        own = self.repeats if weights is None else weights[self.entries]
        return np.bincount(self.kinds, own, len(self.outcomes)).astype(float)


@dataclass(frozen=True, eq=False)
class StateShots:
    """Shots whose settings were all fixed before any of them was taken, without a twirl's flips.

    Attributes:
        bases: The setting of each row, of shape ``(rows, qubits)``. Settings may repeat.
        sizes: The entries of each row.
        bits: The outcomes, row after row. Any columns beyond the qubits' were read along Z.
        draws: For each row, a number that it shares with the rows that drew the same random flips.
        excitations: The flips at the start of each row, if the initial excitation is undone.
        repeats: If each row has a setting of its own, how many shots each entry may stand for.
    """

    bases: Bits
    sizes: IntArray
    bits: Bits
    draws: IntArray | None = None
    excitations: Excitations | None = None
    repeats: IntArray | None = None

    @classmethod
    def counted(cls, bits: Bits, counts: IntArray) -> Self:
        """Return the counts of one circuit, which reads all its qubits along Z."""
        bases = np.full((1, bits.shape[1]), _Z, dtype=np.uint8)
        return cls(bases, np.array([len(bits)]), bits, repeats=counts)

    @classmethod
    def joined(cls, rounds: Sequence["StateShots"], unit: int) -> Self:
        """Return the shots of some rounds in rows of one size, which divides all of theirs."""
        cuts = np.concatenate([part.sizes for part in rounds]) // unit
        bases = np.repeat(np.vstack([part.bases for part in rounds]), cuts, axis=0)
        excitations = rounds[0].excitations
        if excitations is not None:
            flips = np.vstack([part.excitations.flips for part in rounds if part.excitations])
            excitations = replace(excitations, flips=np.repeat(flips, cuts, axis=0))
        bits = np.vstack([part.bits for part in rounds])
        return cls(bases, np.full(len(bases), unit), bits, None, excitations)

    @cached_property
    def settings(self) -> Bits:
        """The different settings, in the order in which they first appear."""
        return self.bases[self._distinct[0]]

    @cached_property
    def setting_of(self) -> IntArray:
        """Which of those each entry has."""
        return np.repeat(self._distinct[1], self.sizes)

    @cached_property
    def setting_shots(self) -> RealArray:
        """The shots of each of those."""
        return np.bincount(self.setting_of, self.repeats).astype(float)

    @cached_property
    def merged(self) -> "StateShots":
        """The same with each setting's outcomes listed once, if the order tells nothing."""
        if not (self.draws is None and self.excitations is None and self.repeats is None):
            return self
        groups = [self.group(setting) for setting in range(len(self.settings))]
        sizes = np.array([len(group.outcomes) for group in groups])
        bits = np.vstack([group.outcomes for group in groups])
        repeats = np.concatenate([group.counts() for group in groups]).astype(np.int64)
        return StateShots(self.settings, sizes, bits, repeats=repeats)

    def group(self, setting: int) -> SettingShots:
        """Return the shots of one of ``settings``."""
        if setting not in self._groups:
            order, starts = self._sorted
            entries = order[starts[setting] : starts[setting + 1]]
            bits, kinds = self.bits[entries], np.arange(len(entries))
            if self.repeats is None:
                first, kinds = distinct(np.packbits(bits, axis=1))
                bits = bits[first]
            repeats = None if self.repeats is None else self.repeats[entries]
            self._groups[setting] = SettingShots(
                self.settings[setting], entries, bits, kinds, repeats
            )
        return self._groups[setting]

    def folds(self, count: int) -> IntArray:
        """Deal the shots of each setting out evenly to independent parts, and return each one's."""
        draws = np.arange(len(self.bits)) if self.draws is None else self.draws.repeat(self.sizes)
        _, first, draw_of = np.unique(draws, return_index=True, return_inverse=True)
        # Other people's shots are often sorted by their outcome.
        order = np.lexsort([np.random.default_rng(0).random(len(first)), self.setting_of[first]])
        return (np.argsort(order) % count)[draw_of]

    def on(self, columns: Sequence[int]) -> Self:
        """Return the shots of some columns."""
        if list(columns) == list(range(self.bits.shape[1])) and len(columns) == self.bases.shape[1]:
            return self
        bases = _widened(self.bases, columns, _Z)[:, columns]
        return replace(self, bases=bases, bits=self.bits[:, columns])

    @cached_property
    def _distinct(self) -> tuple[IntArray, IntArray]:
        return distinct(self.bases)

    @cached_property
    def _sorted(self) -> tuple[IntArray, IntArray]:
        starts = np.append(0, np.cumsum(np.bincount(self._distinct[1], self.sizes)))
        return np.argsort(self.setting_of, kind="stable"), starts.astype(np.int64)

    @cached_property
    def _groups(self) -> dict[int, SettingShots]:
        return {}


def _widened(table: Bits, columns: Sequence[int], filling: int) -> Bits:
    missing = max(columns) + 1 - table.shape[1]
    return np.pad(table, ((0, 0), (0, missing)), constant_values=filling) if missing > 0 else table
