"""Shots, arranged by what is statistically independent."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.uncertainty._sources import ErrorSource, Role

_FEWEST_CHUNK_SHOTS = 2**12
_TRANSPOSED_SHOTS = 2**11


@dataclass(frozen=True, eq=False)
class Records:
    """Every block's outcome in every shot, grouped into independent units.

    With random settings, a unit is a setting with all its shots. With a complete list of settings,
    nothing about them is random: a unit is one shot, and consecutive units go round the list.

    Attributes:
        codes: ``basis * outcomes + outcome``, of shape ``(blocks, units, repeats)``.
        period: The length of the list of settings, or 1 if they are random.
        weights: That of each unit, unless all count alike. They average to 1 in the long run.
    """

    codes: NDArray[Any]
    period: int = 1
    weights: RealArray | None = None

    @classmethod
    def arrange(
        cls, local_povms: Sequence[LocalPOVM], bases: NDArray[Any], outcomes: NDArray[Any]
    ) -> Self:
        """Arrange bases ``(settings, blocks)`` and outcomes ``(settings, shots, blocks)``."""
        order, period = _complete_list(local_povms, bases)
        # Data are often sorted. Any stretch of the units must be a fair sample all the same.
        rng = np.random.default_rng(0)
        if period and outcomes.size > period * len(local_povms):
            by_setting = _codes(local_povms, bases, outcomes, order)
            size = by_setting.shape[1] // period
            orders = np.argsort(rng.random((period, size)), axis=1).T + size * np.arange(period)
            return cls(by_setting.take(orders.reshape(-1, 1), axis=1), period)
        kinds, order = _row_kinds(bases), np.arange(len(bases))
        # Runs of equal rows are shots of one setting, however they were laid out.
        changes = np.flatnonzero(np.diff(kinds)) + 1
        repeats = int(np.gcd.reduce(changes, initial=len(kinds))) if len(changes) else 1
        if _too_alike(local_povms, kinds[::repeats]):
            order = np.argsort(kinds, kind="stable")
            repeats = np.gcd.reduce(np.unique(kinds, return_counts=True)[1])
            if not len(changes) or _too_alike(local_povms, kinds[order][::repeats]):
                raise InputError(
                    "Settings repeat far more often than independent draws would. If shots share "
                    "a setting, give bits as (settings, shots, n). Each qubit's basis must be "
                    "drawn independently: if not uniformly, give the real probabilities=, and for "
                    "a list that was chosen, fixed=True."
                )
        units = len(bases) // repeats
        order = order.reshape(units, -1)[rng.permutation(units)].ravel()
        return cls(_codes(local_povms, bases, outcomes, order).reshape(len(local_povms), units, -1))

    @classmethod
    def drawn(
        cls,
        local_povms: Sequence[LocalPOVM],
        bases: NDArray[Any],
        outcomes: NDArray[Any],
        weights: RealArray | None,
    ) -> Self:
        """Take each setting for a unit, whatever its bases: it also drew flips, which they hide."""
        codes = _codes(local_povms, bases, outcomes, np.arange(len(bases)))
        return cls(codes.reshape(len(local_povms), len(bases), -1), 1, weights)

    @cached_property
    def source(self) -> ErrorSource:
        """The shots, with a mode for each unit."""
        return ErrorSource((self.codes,), Role.STATE)

    @property
    def shot_weights(self) -> RealArray | None:
        """The weight of each shot."""
        return None if self.weights is None else np.repeat(self.weights, self.repeats)

    @property
    def units(self) -> int:
        """The number of independent units."""
        return self.codes.shape[1]

    @property
    def repeats(self) -> int:
        """The number of shots in a unit."""
        return self.codes.shape[2]

    @property
    def rounds(self) -> int:
        """The number of identically distributed stretches of units."""
        return self.units // self.period

    @cached_property
    def shots(self) -> NDArray[Any]:
        """The codes, of shape ``(blocks, shots)``."""
        return np.ascontiguousarray(self.codes).reshape(len(self.codes), -1)

    def is_complete(self, local_povms: Sequence[LocalPOVM]) -> bool:
        """Tell whether the units go round a list of all settings, if only once."""
        shapes = np.array([local_povm.conditional.shape[:2] for local_povm in local_povms])
        if self.repeats > 1 or self.units != math.prod(shapes[:, 0].tolist()):
            return self.period > 1
        return _complete_list(local_povms, self.shots.T // shapes[:, 1])[1] > 1

    def part(self, units: slice) -> Self:
        """Return some of the units."""
        weights = None if self.weights is None else self.weights[units]
        return replace(self, codes=self.codes[:, units], weights=weights)

    def splits(self, count: int) -> list[slice]:
        """Divide the units into ``count`` fair samples."""
        edges = self.period * (self.rounds * np.arange(count + 1) // count)
        return list(map(slice, edges[:-1].tolist(), edges[1:].tolist()))

    def chunks(self, shots: int) -> Iterator[Self]:
        """Yield the units in equal pieces, of at most about so many shots."""
        pieces = -(-self.units * self.repeats // max(shots, _FEWEST_CHUNK_SHOTS))
        if (step := -(-self.units // max(pieces, 1))) >= self.units:
            return iter([self])
        return (self.part(slice(start, start + step)) for start in range(0, self.units, step))

    def per_unit(self, values: RealArray) -> RealArray:
        """Average values, whose last axis runs over shots, within each unit."""
        if self.repeats == 1:
            return values
        return values.reshape(*values.shape[:-1], -1, self.repeats) @ np.full(
            self.repeats, 1 / self.repeats
        )

    def variance_of_mean(self, values: RealArray) -> float:
        """Return the variance of the mean of one value per unit."""
        if len(values) < 2 * self.period:
            return math.inf
        return float(values.reshape(-1, self.period).var(axis=0, ddof=1).mean() / len(values))


def _codes(
    local_povms: Sequence[LocalPOVM], bases: NDArray[Any], outcomes: NDArray[Any], order: IntArray
) -> NDArray[Any]:
    """Return the codes of the settings in some order, of shape ``(blocks, shots)``."""
    kind = np.min_scalar_type(max(local_povm.size for local_povm in local_povms))
    steps = np.array([[local_povm.conditional.shape[1]] for local_povm in local_povms], dtype=kind)
    codes = np.empty((len(steps), len(order), outcomes.shape[1]), dtype=kind)
    # One transposition of a large array would miss the cache.
    step = max(1, _TRANSPOSED_SHOTS // outcomes.shape[1])
    is_alike = np.ptp(steps) == 0
    for start in range(0, len(order), step):
        rows = order[start : start + step]
        firsts = bases.take(rows, 0).astype(kind, copy=False) * (steps[0] if is_alike else steps.T)
        chunk_codes = firsts[:, None] + outcomes.take(rows, 0).astype(kind, copy=False)
        codes[:, start : start + step] = chunk_codes.transpose(2, 0, 1)
    return codes.reshape(len(steps), -1)


def packed(marks: NDArray[np.bool_]) -> NDArray[np.uint64]:
    """Pack the last axis into words of 64 bits."""
    size = -(-marks.shape[-1] // 8)
    words = np.zeros((*marks.shape[:-1], size + -size % 8), dtype=np.uint8)
    words[..., :size] = np.packbits(marks, axis=-1)
    return words.view(np.uint64)


def _row_kinds(bases: NDArray[Any]) -> NDArray[np.uint64]:
    """Name the different rows by a hash: sorting the rows themselves is ten times slower."""
    rows = np.ascontiguousarray(bases).view(np.uint8)
    words = (np.pad(rows, ((0, 0), (0, -rows.shape[1] % 4))) if rows.shape[1] % 4 else rows).view(
        "u4"
    )
    weights = np.random.default_rng(0).integers(2**63, size=words.shape[1], dtype=np.uint64)
    return np.einsum("sb,b->s", words, weights | np.uint64(1), dtype=np.uint64)


def _too_alike(local_povms: Sequence[LocalPOVM], kinds: NDArray[np.uint64]) -> bool:
    """Tell whether more pairs of settings are equal than chance allows, at a risk of about 1e-7."""
    pair, triple = (
        math.prod(np.sum(s.probabilities**k).item() for s in local_povms) for k in (2, 3)
    )
    counts, size = np.unique(kinds, return_counts=True)[1], len(kinds)
    excess = (np.sum(counts * (counts - 1.0)) - size * (size - 1) * pair) / 2
    # The excess is a χ² variable for uniform draws, with a normal part on top for others.
    spread = math.sqrt(size**2 * pair / 2 + size**3 * max(triple - pair**2, 0))
    return bool(excess > 6 * spread + 16 * size * pair + 10)


def _complete_list(
    local_povms: Sequence[LocalPOVM], bases: NDArray[Any]
) -> tuple[NDArray[np.intp], int]:
    """If all possible settings occur equally often, return an order and their number, or else 0."""
    drawn = [local_povm.probabilities[local_povm.probabilities > 0] for local_povm in local_povms]
    possible = math.prod(map(len, drawn))
    if len(bases) % possible == 0 and all(np.ptp(shares) < 1e-12 for shares in drawn):
        _, setting, counts = np.unique(bases, axis=0, return_inverse=True, return_counts=True)
        if len(counts) == possible and np.ptp(counts) == 0:
            return np.argsort(setting.ravel(), kind="stable"), possible
    return np.empty(0, dtype=np.intp), 0
