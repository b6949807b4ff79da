"""A purity from any measurement, as the overlap of snapshots from different settings.

With many shots in a setting, their own pairs give a second estimate. The luck of the draw moves the
first twice as far, so the best mixture can lie beyond both.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._threads import parallel_map
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.estimation.drawn._records import Records
from qmt_plugin.shadows._setting_pairs import purities_by_setting
from qmt_plugin.shadows._string_pairs import PairSum
from qmt_plugin.uncertainty._allowances import ENOUGH_HITS, LOPSIDED_RARITY

# Shots are paired between so many groups of settings, whose scatter gives the error bar.
_GROUPS = 64
_FEWEST_TO_MIX = 16
_CHUNK = 512
# A table holds so many strings at a time, as a product of two factors.
_TABLE, _FACTOR = 4**8, 4**4
# Beyond so many qubits, pairs within settings leave the others nothing to add.
_MIXED_QUBITS = 10
# A pair of shots takes as long, for each qubit, as so many entries of a table take for one shot.
_PAIR_COST = 12


class SnapshotPairs:
    """The snapshots of some qubits. Bit ``j`` of a support stands for the ``j``-th of them.

    Args:
        sites: The blocks that hold them.
        records: The shots of those blocks alone.
        qubits: Which they are.
    """

    def __init__(self, sites: Sequence[LocalPOVM], records: Records, qubits: Sequence[int]) -> None:
        self._sites, self._records, self._width = sites, records, len(qubits)
        self._duals, self._supports = [], []
        for site, codes in zip(sites, records.codes[:, :, 0], strict=True):
            duals = site.canonical.T * (_overfitting(site, codes) if records.period == 1 else 1)
            supports = pauli_supports(site, qubits)
            duals[:, 0] = 1
            self._duals.append(duals[:, supports >= 0].astype(np.float32))
            self._supports.append(supports[supports >= 0])

    def __call__(self, scales: RealArray | None, is_independent: bool) -> PairSum:
        """Estimate the purity.

        Args:
            scales: What the strings of each support are multiplied by, if anything.
            is_independent: Whether the shots of a setting are, given its bases.
        """
        records, dim = self._records, 2**self._width
        groups = records.splits(count := min(_GROUPS, records.rounds))
        within = purities_by_setting(self._sites, records) if is_independent else None
        by_support = np.zeros(dim)
        if within is not None and self._width > _MIXED_QUBITS:
            values, null = within, 0.0
        else:
            pair_cost = _PAIR_COST * self._width * records.units * records.repeats
            if scales is None and pair_cost < dim**2:
                overlaps = self._overlaps_by_pairs(groups)
            else:
                overlaps, by_support = self._overlaps_by_tables(groups, scales)
            values, null = _pseudovalues(overlaps / dim)
            if within is not None and count >= _FEWEST_TO_MIX:
                values, null = _mixed(values, np.array([within[g].mean() for g in groups]), null)
        variance = values.var(ddof=1) / len(values)
        variance = max(variance - null, null, variance / 2)
        # The scatter of a few values has the variance of Student's t.
        variance *= (len(values) - 1) / max(len(values) - 3, 1 / 8)
        value = float(values.mean())
        variance = variance if count > 2 else (1 + abs(value)) ** 2
        if (unlucky := self._unlucky(value)) < variance / 4:
            return PairSum(value, variance + unlucky, by_support / dim)
        caution = (
            f"The axes are lopsided, so {records.units} settings hardly measure some strings. "
            "The purity's error bar allows for that. Take more settings, or uniform axes."
        )
        return PairSum(value, variance + unlucky, by_support / dim, [caution])

    def _unlucky(self, value: float) -> float:
        """Return the variance of large strings along directions that the axes seldom come near."""
        rarity, dim = math.prod(map(_rarity, self._sites)), 2**self._width
        if self._records.period > 1 or rarity < LOPSIDED_RARITY**self._width:
            return 0.0
        hits, room = self._records.units / rarity, np.clip(1 - value, 0, 2 * max(value, 1 / dim))
        # A stabiliser state can have half of its strings there.
        return float(min(room**2 / 3, 4 / (hits * dim) * math.exp(-hits / ENOUGH_HITS)))

    def table(self, units: slice, fixed: Sequence[int] = ()) -> NDArray[np.float32]:
        """Return the mean of every string, with the first site's Pauli slowest.

        The Paulis of the first sites can be ``fixed``.
        """
        free, records = range(len(fixed), len(self._duals)), self._records.part(units)
        sizes = np.cumprod([self._duals[site].shape[1] for site in free][::-1])
        cut = len(free) - int(np.sum(sizes <= min(_FACTOR, math.isqrt(sizes[-1]))))
        weights = _shot_weights(records)
        for site, pauli in enumerate(fixed):
            weights = weights * self._duals[site][records.shots[site], pauli]
        total: Any = 0.0
        for start in range(0, len(weights), step := max(_CHUNK, _CHUNK**2 // int(sizes[-1]))):
            shots = records.shots[:, start : start + step]
            slow = self._rows(free[:cut], shots) * weights[start : start + step]
            total = total + slow @ self._rows(free[cut:], shots).T
        return total.ravel()

    def _rows(self, sites: Sequence[int], shots: NDArray[Any]) -> NDArray[np.float32]:
        """Return the value of each string of some sites in each shot."""
        rows = np.ones((1, shots.shape[1]), dtype=np.float32)
        for site in sites:
            site_duals = np.ascontiguousarray(self._duals[site].take(shots[site], axis=0).T)
            rows = (rows[:, None] * site_duals).reshape(-1, shots.shape[1])
        return rows

    def _overlaps_by_tables(
        self, groups: Sequence[slice], scales: RealArray | None
    ) -> tuple[RealArray, RealArray]:
        """Return the products of the groups' tables, and the mean one for each support."""
        sizes = [len(support) for support in self._supports]
        lead = int(np.sum(np.cumprod(sizes[::-1])[1:] > _TABLE))
        rest = reduce(np.add.outer, self._supports[lead:]).ravel()

        def part(fixed: tuple[int, ...]) -> tuple[RealArray, NDArray[Any]]:
            tables = np.array([self.table(group, fixed) for group in groups], dtype=float)
            supports = rest + sum(self._supports[site][pauli] for site, pauli in enumerate(fixed))
            if scales is not None:
                tables *= scales[supports]
            pairs = tables.sum(axis=0) ** 2 - np.einsum("gs,gs->s", tables, tables)
            return tables @ tables.T, np.bincount(supports, pairs, 2**self._width)

        overlaps, by_support = np.zeros((len(groups), len(groups))), np.zeros(2**self._width)
        with parallel_map(math.prod(sizes[:lead])) as mapper:
            for overlap, pairs in mapper(part, itertools.product(*map(range, sizes[:lead]))):
                overlaps, by_support = overlaps + overlap, by_support + pairs
        return overlaps, by_support / (len(groups) * (len(groups) - 1))

    def _overlaps_by_pairs(self, groups: Sequence[slice]) -> RealArray:
        """Return the same products from each pair of shots, which needs no table."""
        sites = range(len(self._duals))
        pieces = []
        for place, group in enumerate(map(self._records.part, groups)):
            weights = _shot_weights(group)
            for start in range(0, len(weights), _CHUNK):
                shots = group.shots[:, start : start + _CHUNK]
                factors = [self._rows(sites[j : j + 2], shots) for j in sites[::2]]
                factors[0] *= weights[start : start + _CHUNK]
                pieces.append((place, factors))

        def row(piece: tuple[int, list[NDArray[np.float32]]]) -> RealArray:
            sums = np.zeros(len(groups))
            for place, factors in pieces:
                if place > piece[0]:
                    products = (a.T @ b for a, b in zip(piece[1], factors, strict=True))
                    sums[place] += reduce(np.ndarray.__imul__, products).sum()
            return sums

        overlaps = np.zeros((len(groups), len(groups)))
        with parallel_map(len(pieces)) as mapper:
            for (place, _), sums in zip(pieces, mapper(row, pieces), strict=True):
                overlaps[place] += sums
        return overlaps + overlaps.T


def pauli_supports(site: LocalPOVM, qubits: Sequence[int]) -> IntArray:
    """Return which of ``qubits`` each of a block's Paulis acts on, or -1 if on any other."""
    acts = np.arange(4 ** len(site.qubits))[:, None] >> 2 * np.arange(len(site.qubits)) & 3 > 0
    bits = np.array([1 << qubits.index(qubit) if qubit in qubits else 0 for qubit in site.qubits])
    return np.where(acts @ (bits == 0), -1, acts @ bits)


def _overfitting(site: LocalPOVM, codes: NDArray[Any]) -> float:
    """Return the factor that makes up for duals of the axes that occurred.

    Those tie the settings together, which lowers the overlap of different ones.
    """
    bases, outcomes, _ = site.conditional.shape
    shares = np.bincount(codes // outcomes, minlength=bases) / len(codes)
    is_fitted = len(codes) > 4 and bases > 1 and np.abs(shares - site.probabilities).max() < 1e-12
    return math.sqrt((len(codes) - 1) / (len(codes) - 3)) if is_fitted else 1.0


def _rarity(site: LocalPOVM) -> float:
    """Return how many settings are worth one along the Pauli that the axes measure least."""
    gains = site.responses[site.reachable]
    return float(np.max(gains**2 @ site.probabilities / (gains @ site.probabilities) ** 2))


def _shot_weights(records: Records) -> NDArray[np.float32]:
    """Return each shot's share of a mean."""
    shots, weights = records.units * records.repeats, records.shot_weights
    return ((np.ones(shots) if weights is None else weights) / shots).astype(np.float32)


def _pseudovalues(overlaps: RealArray) -> tuple[RealArray, float]:
    """Return the jackknife's value for each group, and the variance that it counts twice."""
    count = len(overlaps)
    apart = 1 - np.eye(count)
    rows = (overlaps * apart).sum(axis=1) / (count - 1)
    effects = (rows - rows.mean()) * (count - 1) / max(count - 2, 1)
    residuals = (overlaps - rows.mean() - effects - effects[:, None]) * apart
    twice = 2 * np.sum(residuals**2) / (count**2 * (count - 1) * max(count - 3, 1))
    return rows.mean() + 2 * effects, float(twice)


def _mixed(between: RealArray, within: RealArray, twice: float) -> tuple[RealArray, float]:
    """Mix each group's two values in the ratio that is best for the other groups."""
    gaps = between - within
    centred = gaps - gaps.mean()
    products = np.array([centred * (between - between.mean()), centred**2])
    covariance, variance = products.sum(axis=1, keepdims=True) - products * len(gaps) / (
        len(gaps) - 1
    )
    shares = np.clip(covariance / variance.clip(1e-300), 0, 2)
    return between - shares * gaps, twice * (1 - float(shares.mean())) ** 2
