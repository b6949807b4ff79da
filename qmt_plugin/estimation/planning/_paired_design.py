"""A design that adds settings with pairs to one of single bases, where they lower its cost.

With the variances ``V`` for one shot of the state, ``B`` for one of the pairs' calibration and
``R`` for one of the readout's, a precision takes shots in proportion to ``(√V + √B + √R)²``.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.detectors._pair_factors import PairNoise
from qmt_plugin.estimation._settings import hits_of, measures
from qmt_plugin.estimation._shots import StateShots
from qmt_plugin.estimation.chosen._duals import SettingDuals
from qmt_plugin.estimation.chosen._moments import UNSEEN_SHOTS
from qmt_plugin.estimation.chosen._pair_covariances import CALIBRATION_NOISE, PairCovariances
from qmt_plugin.estimation.chosen._reader import Reader
from qmt_plugin.estimation.planning._bell_search import BellSearch
from qmt_plugin.estimation.planning._design import TRUSTED_SHOTS, Design
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.probes._bell_bases import (
    are_paired,
    pairs_of,
    parities,
    probe_shares,
    stabilisers_of,
)

# The twirl of a pair has so many circuits.
PAIR_TWIRL = 16
_GENERATIONS, _BLIND_GENERATIONS, _SWEEPS = 8, 2, 4
# Each generation grows as many settings as it takes to cover the strings, within these limits.
_FEWEST_GROWN, _MOST_GROWN = 12, 100
# One in so many of them has no pairs.
_SINGLE_EVERY = 6
# A setting stays while it has this part of an equal share, or is worth more than the average.
_IDLE = 0.03
# Pairs are taken if they promise this ratio of shots or less, which allows for the model's errors.
_WORTH_IT = 0.9
# The scatter of earlier shots overrules the model from so many standard errors on.
_CLEAR = 2
# A pair's calibration holds its own readout, but not what that shares with other qubits.
_LEAST_READOUT_SHARE = 0.1


class PairedDesign(Design):
    """The same with pairs. Without any shots to learn from, half of it stays as it was.

    Args:
        single: The design in single bases.
        noise: The errors of the readout and of the pairs.
        batches: Earlier shots.
        reader: Gives their values.
        shots: About how many the state will get.

    Attributes:
        pays: Whether it promises to take fewer shots than ``single``.
    """

    def __init__(
        self,
        single: Design,
        noise: PairNoise,
        batches: Sequence[StateShots],
        reader: Reader | None,
        shots: float,
    ) -> None:
        vars(self).update(vars(single))
        self._model = PairCovariances(self.moments, noise, self._doubt)
        self._scales = np.ones(2)
        search = BellSearch(self.targets.letters, self._model, noise.losses)
        # The search is fixed, so that a plan is a function of the shots so far.
        rng, count = np.random.default_rng(0), int(np.clip(self.cover, _FEWEST_GROWN, _MOST_GROWN))
        self._use(single._settings, single._shares)
        multipliers = self._multipliers()
        without = self.variances
        for generation in range(_GENERATIONS if batches else _BLIND_GENERATIONS):
            grown = [
                search.grown(multipliers, rng, bool((k + 1) % _SINGLE_EVERY)) for k in range(count)
            ]
            self._renew(np.array(grown), multipliers)
            for _ in range(_SWEEPS):
                self._sweep()
            multipliers = self._multipliers()
            if generation == _GENERATIONS // 4 and reader and not self._doubt:
                self._scales = self._surprise_by_kind(multipliers, batches, reader)
        self._renew(self._settings[:0], multipliers)
        for _ in range(_SWEEPS):
            self._sweep()
        if not batches:
            self._use(
                np.vstack([single._settings, self._settings]),
                np.append(single._shares, self._shares),
            )
        readout = self._count_calibration(self._multipliers(), shots) * self.variances
        costs = (
            (
                np.sqrt(self.variances) * (1 + self.calibration_share)
                + np.sqrt(self.readout_share * readout)
            )
            ** 2,
            (np.sqrt(self._scales[0] * without) + np.sqrt(readout)) ** 2,
        )
        paired, alone = (np.max(cost) if self._evens else np.sum(cost) for cost in costs)
        self.pays = bool(self.needs.any() and paired < alone * (_WORTH_IT if batches else np.inf))

    def _use(self, settings: NDArray[Any], shares: RealArray) -> None:
        """Take up some settings, which may repeat."""
        first, kinds = distinct(settings)
        self._settings, self._shares = settings[first], np.bincount(kinds, shares) / shares.sum()
        self._pattern = measures(self._settings, self.targets.letters)
        self._duals = self._duals_of(self._settings, self._pattern)
        self._duals.scales = self._scales[are_paired(self._settings).any(axis=1) * 1]

    def _duals_of(self, settings: NDArray[Any], pattern: Any) -> SettingDuals:
        return SettingDuals(pattern, self.moments, pairs=(self._model, settings))

    def _renew(self, grown: NDArray[Any], multipliers: RealArray) -> None:
        """Add the new settings that are worth more than the average, and drop the idle ones."""
        prices = self._duals.shot_variances(multipliers)
        average, equal = prices @ self._shares, 1 / len(prices)
        stays = (self._shares > _IDLE * equal) | (prices > average)
        # A small term's only settings are idle by those measures, and needed all the same.
        missing = hits_of(self._pattern, 1.0 * stays) == 0
        while missing.any():
            stays[np.argmax((self._pattern @ missing) * (self._shares + equal))] = True
            missing &= hits_of(self._pattern, 1.0 * stays) == 0
        if len(grown):
            duals = self._duals_of(grown, measures(grown, self.targets.letters))
            duals.scales = self._scales[are_paired(grown).any(axis=1) * 1]
            grown = grown[duals.shot_variances(multipliers) > average]
        settings = np.vstack([self._settings[stays], grown])
        self._use(settings, np.append(self._shares[stays], np.full(len(grown), equal / 2)))

    def _surprise_by_kind(
        self, multipliers: RealArray, batches: Sequence[StateShots], reader: Reader
    ) -> RealArray:
        """Return the real variance over the model's, for settings without pairs and with them."""
        tried = np.vstack([batch.settings for batch in batches])
        tried = tried[distinct(tried)[0]]
        duals = self._duals_of(tried, measures(tried, self.targets.letters))
        seen, shots, noise = self._scatter(tried, duals, multipliers, batches, reader)
        expected, kinds = duals.shot_variances(multipliers), are_paired(tried).any(axis=1) * 1
        expected -= self._allowed(tried, duals, multipliers)
        seen, due, noise = (
            np.bincount(kinds, values, 2) for values in (seen, shots * expected, noise)
        )
        # Near an eigenstate a few rare outcomes make up the scatter, which then says little.
        trust = (1 - _CLEAR**2 * noise / ((seen - due) ** 2).clip(1e-300)).clip(0)
        shots = np.bincount(kinds, shots, 2)
        # A pilot can miss them altogether.
        trust *= (seen > due) | (len(batches) > 1)
        return 1 + trust * shots / (shots + TRUSTED_SHOTS) * (seen - due) / due.clip(1e-300)

    def _paired_weights(
        self, settings: NDArray[Any], duals: SettingDuals, multipliers: RealArray
    ) -> Iterator[tuple[int, IntArray, NDArray[np.bool_], RealArray]]:
        """Yield each setting with pairs: its number, its strings, their bits and their weights."""
        pattern = duals.pattern
        weights = duals.weights(multipliers) * self._model.gains[pattern.indices, None]
        for number in np.flatnonzero(are_paired(settings).any(axis=1)).tolist():
            entries = slice(*pattern.indptr[number : number + 2])
            strings = pattern.indices[entries]
            bits = parities(settings[number], self.targets.letters[strings])[0]
            yield number, strings, bits, weights[entries]

    def _allowed(
        self, settings: NDArray[Any], duals: SettingDuals, multipliers: RealArray
    ) -> RealArray:
        """Return the part of each setting's variance that the model allows for its calibration."""
        allowed = np.zeros(len(settings))
        for number, strings, bits, weights in self._paired_weights(settings, duals, multipliers):
            slopes = bits.T * self._model.means[strings] @ weights
            allowed[number] = np.sum(self._model.bit_noise(settings[number])[1] @ slopes**2)
        return CALIBRATION_NOISE * allowed * duals.scales

    def _count_calibration(self, multipliers: RealArray, shots: float) -> float:
        """Find what the calibrations need, and return ``R / V`` for the ``R`` without pairs."""
        parts, width = (self._settings, self._duals, multipliers), self._settings.shape[1]
        whole = self._duals.shot_variances(multipliers) @ self._shares
        state = whole - self._allowed(*parts) @ self._shares
        self.variances = self.variances * state / whole
        slopes, doubts = np.zeros((2, width, width, 3, multipliers.shape[1]))
        model, letters, pattern = self._model, self.targets.letters, self._pattern
        terms = (
            self._duals.weights(multipliers) * (model.gains * model.means)[pattern.indices, None]
        )
        terms *= self._shares.repeat(np.diff(pattern.indptr))[:, None]
        by_qubit = (letters[pattern.indices] > 0).T @ terms
        unpaired = by_qubit.copy()
        for number, strings, bits, weights in self._paired_weights(*parts):
            setting, weights = self._settings[number], self._shares[number] * weights
            pairs, terms = pairs_of(setting), model.means[strings, None] * weights
            unpaired -= ((letters[strings] > 0) & are_paired(setting)).T @ terms
            first, second = self._model.bit_noise(setting)[1][np.array(pairs)]
            sizes = np.sqrt([first, second, first + second]).T
            marks = np.eye(4)[stabilisers_of(setting, bits), 1:] * sizes
            slopes[pairs] += np.tensordot(marks, terms, (0, 0))
            unknown = weights**2 / (self.moments.hits[strings, None] + UNSEEN_SHOTS)
            # Other strings than those of the plan may use any stabiliser, so none is left out.
            doubts[pairs] += np.tensordot(marks**2, unknown, (0, 0)) + 1e-12 * state
        self.needs = np.sqrt(np.sum(slopes**2 + doubts, axis=-1) / state)
        is_used = self.needs > 0
        best = np.sqrt(np.sum(self.needs[is_used] ** 2 / probe_shares(self.needs)[is_used]))
        fewest = PAIR_TWIRL * np.max(is_used.sum(axis=(0, 2)) + is_used.sum(axis=(1, 2)))
        self.calibration_share = max(best, fewest / shots)
        noise = model.bit_noise(np.zeros(width, dtype=np.uint8))[0]
        whole, left = (float(np.sum(noise @ slopes**2)) for slopes in (by_qubit, unpaired))
        self.readout_share = max(left / whole if whole else 1.0, _LEAST_READOUT_SHARE)
        return whole / state
