"""Masks, which make a steering reading's errors on purpose: which to run, and how they scatter.

A mask that is drawn at random adds its own scatter however many shots it gets. So each likely mask
gets a fixed share of a setting's rows, and only the unlikely rest is drawn.
"""

import heapq
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, Self

import numpy as np

from qmt_plugin.base._types import Bits, IntArray, RealArray

# The scatter of the drawn masks can be told from so many.
_FEWEST_DRAWS = 2


@dataclass(frozen=True, eq=False)
class Masks:
    """The mask of each row of a plan.

    Attributes:
        errors: What it does to each reading, as in ``Steering``.
        scales: Its setting's rows, over those that such a mask gets on average.
        strata: A number for its setting and its mask, or for its setting and all drawn masks.
        draws: A number for each draw, or -1 for a fixed share.
    """

    errors: Bits
    scales: RealArray
    strata: IntArray
    draws: IntArray

    @classmethod
    def stratified(
        cls, chances: RealArray, rows: IntArray, shots: int, rng: np.random.Generator
    ) -> Self:
        """Choose them for some settings.

        Args:
            chances: Those of each reading's masks, of shape ``(readings, 4)``.
            rows: How many each setting has.
            shots: Those of a row.
            rng: The source of the draws.
        """
        design = cache(lambda count: _SettingMasks(chances, count, shots))
        parts = [design(count).drawn(rng) for count in rows.tolist()]
        errors, scales, strata, is_drawn = map(np.concatenate, zip(*parts, strict=True))
        strata += np.repeat(np.cumsum(rows) - rows, rows)
        return cls(errors, scales, strata, np.where(is_drawn, np.arange(len(strata)), -1))

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))

    def modes(self, parts: RealArray, sizes: IntArray) -> RealArray:
        """Return the independent errors of a sum, from what each shot adds ``(shots, values)``.

        Under a fixed mask each shot is one such error, and otherwise each draw is.
        """
        strata, draws = self.strata.repeat(sizes), self.draws.repeat(sizes)
        units = np.where(draws < 0, -1 - np.arange(len(draws)), draws)
        _, first, unit_of = np.unique(units, return_index=True, return_inverse=True)
        sums, strata = _sums(parts, unit_of), strata[first]
        counts = np.bincount(strata)[strata, None]
        # A lone draw shows no scatter, and its whole size stands for that.
        means = _sums(sums, strata)[strata] / counts * (counts > 1)
        return (sums - means) * np.sqrt(counts / (counts - 1).clip(1))


class _SettingMasks:
    """The masks of so many rows of one setting.

    The masks that are left to chance form branches. A branch fixes the readings before some
    ``start``, and its likeliest mask does nothing from there on.
    """

    def __init__(self, chances: RealArray, rows: int, shots: int) -> None:
        self._chances, self._rows = chances, rows
        clean = np.append(np.cumprod(chances[::-1, 0])[::-1], 1)
        # The shots of a drawn row share its mask's variance, taken as half of a shot's.
        boost, left = np.sqrt(1 + shots / 2), 1.0
        branches: list[tuple[float, tuple[int, ...], float]] = [(-clean[0], (), 1.0)]
        fixed: dict[tuple[int, ...], float] = {}
        while branches and len(fixed) + _FEWEST_DRAWS < rows:
            if -branches[0][0] * boost * rows < 1 + left * (boost - 1):
                break
            likeliest, start, mass = heapq.heappop(branches)
            fixed[start], left = -likeliest, left + likeliest
            for reading in range(len(start), len(chances)):
                for error in 1 + np.flatnonzero(chances[reading, 1:]):
                    branch_mass = mass * chances[reading, error]
                    longer = *start, *[0] * (reading - len(start)), int(error)
                    heapq.heappush(
                        branches, (-branch_mass * clean[reading + 1], longer, branch_mass)
                    )
                mass *= chances[reading, 0]
        self._fixed, self._branches = list(fixed), [start for _, start, _ in branches]
        self._masses = np.array([mass for *_, mass in branches])
        # Each further row goes where it lowers the variance most.
        sizes = np.array([*fixed.values(), boost * self._masses.sum()])
        self._counts = np.array([1] * len(fixed) + [min(_FEWEST_DRAWS, rows) * bool(branches)])
        for _ in range(rows - self._counts.sum()):
            self._counts[np.argmax(sizes**2 / (self._counts * (self._counts + 1)).clip(1))] += 1

    def drawn(self, rng: np.random.Generator) -> tuple[Any, ...]:
        """Return each row's errors, scale and stratum, and whether it was drawn."""
        chances, counts, whole = self._chances, self._counts, self._masses.sum()
        strata = np.arange(len(counts)).repeat(counts)
        is_drawn = strata == len(self._fixed)
        starts = [self._fixed[stratum] for stratum in strata[~is_drawn]]
        if counts[-1]:
            chosen = rng.choice(len(self._masses), counts[-1], p=self._masses / whole)
            starts += [self._branches[branch] for branch in chosen]
        lots = rng.random((self._rows, len(chances), 1)) * is_drawn[:, None, None]
        errors = np.argmax(lots < chances.cumsum(axis=1), axis=2).astype(np.uint8)
        for row, start in zip(errors, starts, strict=True):
            row[: len(start)] = start
        mask_chances = chances[np.arange(len(chances)), errors].prod(axis=1)
        return (
            errors,
            self._rows / counts[strata] * np.where(is_drawn, whole / mask_chances, 1),
            strata,
            is_drawn,
        )


def _sums(parts: RealArray, groups: IntArray) -> RealArray:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ parts
