"""The parts of an error bar that the scatter between random settings cannot show."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qmt_plugin.base._types import Bits, RealArray
from qmt_plugin.detectors._local_povm import JointPOVM
from qmt_plugin.estimation._settings import one_hot
from qmt_plugin.estimation.drawn._coverage import informative_shots
from qmt_plugin.estimation.drawn._records import Records
from qmt_plugin.estimation.drawn._terms import Terms, term_means
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.uncertainty._allowances import UNLIKE_THE_REST, unseen, unseen_in_sum

# A bound that adds less than this share to a variance is not worth a pass over the shots.
_NOT_WORTH_REFINING = 0.05
# A qubit counts as certain in a basis if its mean is this near ±1. What that neglects is added.
_NEARLY_CERTAIN = 0.15


def rare_flips(hits: RealArray, means: RealArray, scatter: RealArray) -> RealArray:
    """Return what ``Unseen.rare_outcomes`` gives for single strings, from their shots."""
    hits = hits.clip(1)
    return np.minimum(unseen(2 * np.abs(means).clip(0, 1) / hits), (1 / hits - scatter).clip(0))


class Unseen:
    """What is unknown of some terms, given what ``informative_shots`` says of them."""

    def __init__(
        self,
        terms: Terms,
        singles: Sequence[JointPOVM],
        records: Records,
        hits: RealArray,
        chances: RealArray,
    ) -> None:
        self._terms, self._singles, self._records = terms, singles, records
        self._hits, self._chances = hits, chances

    def rare_outcomes(self, scatter: float) -> float:
        """Return the variance of outcomes that were too rare to occur, beside that ``scatter``."""
        hits = self._hits.clip(1)
        jumps = 2 * np.abs(self._terms.coefficients) * (self._hits > 0) / hits
        most = max(0.0, float(jumps**2 @ hits) / 4 - scatter)
        squares = np.ones(len(jumps))
        if unseen(jumps.max()) > _NOT_WORTH_REFINING * scatter:
            # Flips scale a term's mean, so one that is near zero hides nothing.
            squares = self._squared_means
        together = (jumps * squares) @ np.nan_to_num(self._chances, nan=1)
        return min(float(unseen_in_sum(np.max(jumps * np.sqrt(squares)), together, scatter)), most)

    def unmeasured_terms(self, scatter: float) -> float:
        """Return the expected square of the terms that no shot measured."""
        missing = self._hits == 0
        squares = self._terms.coefficients[missing] ** 2
        if (total := float(squares.sum())) <= _NOT_WORTH_REFINING * scatter:
            return total
        return float(squares @ self._squared_means[missing])

    @cached_property
    def _squared_means(self) -> RealArray:
        """The likely square of each term's value.

        A qubit that is all but certain in a basis hardly changes the size of a term with that
        factor. So a term is judged by its other factors, which many more shots have measured. Where
        those are few too, it is taken to resemble the other terms.
        """
        letters = self._terms.observable.letters
        qubits, bases = np.divmod(factors := np.flatnonzero(one_hot(letters).any(axis=0)), 3)
        doubts = np.ones(3 * letters.shape[1])
        singles = np.eye(letters.shape[1], dtype=np.uint8)[qubits] * (bases[:, None] + 1)
        means, hits = self._measured(singles.astype(np.uint8))
        doubts[factors] = 1 - np.abs(means) * hits / (hits + 2)
        certain = one_hot(letters) & (doubts < _NEARLY_CERTAIN)
        cores = letters * ~certain.reshape(len(letters), -1, 3).any(axis=2)
        means, hits = self._measured(cores)
        weights, excess = (hits - 1).clip(0) / 2, (means**2 * hits - 1) / (hits - 1).clip(1)
        known = weights.clip(0, 1) * cores.any(axis=1)
        typical = (max(0.0, known @ excess) + 1) / (known.sum() + 1)
        # A few such terms may well be unlike the others, and count in full.
        squares = self._terms.coefficients[hits == 0] ** 2
        few = UNLIKE_THE_REST * (squares @ squares) / max(squares.sum() ** 2, 1e-300)
        priors = np.where(hits == 0, max(typical, few**2), typical)
        sizes = np.sqrt(((weights * excess + priors) / (weights + 1)).clip(0))
        return np.minimum(sizes + np.sqrt(certain @ doubts**2), 1) ** 2

    def _measured(self, letters: Bits) -> tuple[RealArray, RealArray]:
        """Return each string's mean over the shots that measured it, and their number."""
        records, acts = self._records, letters.any(axis=1)
        means, hits = np.ones(len(letters)), np.full(len(letters), records.shots.shape[1])
        if acts.any():
            terms = Terms(PauliSum(letters, np.ones(len(letters))), self._singles)
            informative, chances = informative_shots(terms, records)
            luck = np.nan_to_num(chances * hits[acts] / informative.clip(1), nan=1)
            means[acts], hits[acts] = term_means(terms, records) * luck, informative
        return means.clip(-1, 1), hits.astype(float)
