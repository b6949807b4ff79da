"""A state's shots, one round at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.estimation._masks import Masks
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


class SettingOutcomes(NamedTuple):
    """The different outcomes of each setting of a round, one setting after another.

    Attributes:
        bits: Those outcomes.
        starts: Where each setting's begin, and at last their number.
        kinds: Which of them each entry of the round has.
    """

    bits: Bits
    starts: IntArray
    kinds: IntArray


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
        masks: Those of each row, if its circuit has steering readings that need any.
    """

    bases: Bits
    sizes: IntArray
    bits: Bits
    draws: IntArray | None = None
    excitations: Excitations | None = None
    repeats: IntArray | None = None
    masks: Masks | None = None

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
        if any(
            array is not None for array in (self.draws, self.excitations, self.repeats, self.masks)
        ):
            return self
        bits, starts, _ = self.outcomes
        return StateShots(self.settings, np.diff(starts), bits, repeats=self.counts().astype(int))

    @cached_property
    def outcomes(self) -> SettingOutcomes:
        """Its different outcomes."""
        first = kinds = np.arange(len(self.bits))
        if self.repeats is None:
            # The cells of IQ points take a byte each.
            packed = self.bits if self.bits.max(initial=0) > 1 else np.packbits(self.bits, axis=1)
            size = packed.shape[1] + 4
            keys = np.zeros((len(self.bits), max(size, 8)), dtype=np.uint8)
            keys[:, :4] = self.setting_of.astype(">u4")[:, None].view(np.uint8)
            keys[:, 4:size] = packed
            # Whole numbers sort much faster than bytes.
            lines = keys.view(f"V{size}") if size > 8 else keys.view(">u8").astype(np.uint64)
            _, first, kinds = np.unique(lines[:, 0], return_index=True, return_inverse=True)
        starts = np.searchsorted(self.setting_of[first], np.arange(len(self.settings) + 1))
        return SettingOutcomes(self.bits[first], starts, kinds)

    def counts(self, weights: NDArray[Any] | None = None) -> RealArray:
        """Return how often each of ``outcomes`` occurred. Each entry may have a weight."""
        shot_weights = self.repeats if weights is None else weights
        return np.bincount(self.outcomes.kinds, shot_weights, len(self.outcomes.bits)).astype(float)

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


def _widened(table: Bits, columns: Sequence[int], filling: int) -> Bits:
    missing = max(columns) + 1 - table.shape[1]
    return np.pad(table, ((0, 0), (0, missing)), constant_values=filling) if missing > 0 else table
