"""What some shots have shown of the means and covariances of Pauli strings."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.estimation._settings import commuting_sum, hits_of, measures, one_hot
from qmt_plugin.estimation._shots import StateShots
from qmt_plugin.estimation.chosen._reader import Reader

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Covariances are used for at most so many strings, and so many entries over all settings.
_MOST_JOINT, _MOST_ENTRIES = 1500, 2**22
# A string that never changed its sign counts as if half a shot had.
UNSEEN_SHOTS = 2.0
# In a string's variance, that in a product state counts as so many shots.
_PRIOR_SHOTS = 4.0
RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Strings:
    """Pauli strings without the identity.

    Attributes:
        letters: Of shape ``(strings, qubits)``.
        joint: Marks those whose covariances with each other are used.
    """

    letters: Bits
    joint: NDArray[np.bool_]

    @classmethod
    def largest_joint(cls, letters: Bits, sizes: RealArray, settings: Bits) -> Self:
        """Join as many of the largest strings as these settings leave affordable."""
        ranked = np.argsort(-sizes, kind="stable")[:_MOST_JOINT]
        # Each setting costs a few calls, whatever its size.
        count = len(ranked) if len(settings) <= _MOST_ENTRIES // 2**9 else 0
        if len(settings) * count**2 > _MOST_ENTRIES:
            pattern = measures(settings, letters[ranked])
            while count and np.sum(pattern[:, :count].sum(axis=1) ** 2) > _MOST_ENTRIES:
                count = count * 3 // 4
        return cls(letters, np.isin(np.arange(len(letters)), ranked[:count]))

    @classmethod
    def apart(cls, letters: Bits) -> Self:
        """Return strings of which none are joint."""
        return cls(letters, np.zeros(len(letters), dtype=bool))

    def __len__(self) -> int:
        return len(self.letters)


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums over shots, which add up.

    Attributes:
        strings: What they are of.
        sums: The number, the sum and the sum of squares of their values, and the sum of weights.
            A value from pairs has the square of its gain as its weight, and any other has 1.
        factor_sums: The first three for each qubit's own value by basis, as ``(3, qubits, 3)``.
    """

    strings: Strings
    sums: RealArray
    factor_sums: RealArray

    @classmethod
    def of(
        cls,
        strings: Strings,
        shots: StateShots,
        reader: Reader,
        folds: IntArray | None = None,
        weights: RealArray | None = None,
        pattern: "csr_array | None" = None,
    ) -> list[Self]:
        """Return those of a round, or of each of its folds. Each shot may have a weight.

        ``pattern`` tells which of its settings measure which strings, if that is at hand.
        """
        letters = strings.letters
        if pattern is None:
            pattern = measures(shots.settings[:, : letters.shape[1]], letters)
        parts = [weights] if folds is None else [folds == fold for fold in range(folds.max() + 1)]
        counts = np.array([shots.counts(part) for part in parts])
        squares = counts if weights is None else shots.counts(weights**2)[None]
        totals = shots.setting_shots[None]
        if folds is not None:
            totals = np.add.reduceat(counts, shots.outcomes.starts[:-1], axis=1)
        sums = np.zeros((len(parts), 4, len(letters)))
        occupied = np.zeros((*totals.shape, reader.num_cells))
        for piece in reader.pieces(shots, letters, pattern):
            values, piece_counts, seconds = piece.values, counts[:, piece.rows], piece.values**2
            if piece.gains is not None:
                values, seconds = values * piece.gains**2, seconds * piece.gains**4
                sums[:, 3, piece.strings] += np.outer(piece_counts.sum(axis=1), piece.gains**2 - 1)
            sums[:, 1, piece.strings] += piece_counts @ values
            sums[:, 2, piece.strings] += squares[:, piece.rows] @ seconds
            occupied[:, piece.settings] += piece.by_setting(counts, piece.cells)
        sums[:, 0] = [hits_of(pattern, setting_shots) for setting_shots in totals]
        sums[:, 3] += sums[:, 0]
        each = np.insert(reader.factor_sums(shots.settings, occupied), 0, totals[..., None], axis=2)
        by_basis = np.einsum("fskq,sqb->fkqb", each, 1.0 * (shots.settings[..., None] == range(3)))
        return [
            cls(strings, *tables)
            for tables in zip(sums, by_basis[:, :, : letters.shape[1]], strict=True)
        ]

    @classmethod
    def pooled(cls, strings: Strings, parts: Iterable[Self]) -> Self:
        """Return those of several parts together, or of no shots."""
        sums, factor_sums = np.zeros((4, len(strings))), np.zeros((3, strings.letters.shape[1], 3))
        for part in parts:
            sums, factor_sums = sums + part.sums, factor_sums + part.factor_sums
        return cls(strings, sums, factor_sums)

    @property
    def hits(self) -> RealArray:
        """The shots that measured each string."""
        return self.sums[0]

    @cached_property
    def means(self) -> RealArray:
        """Each string's mean over those shots, or 0."""
        return self.sums[1] / self.sums[3].clip(1)

    @cached_property
    def certainties(self) -> RealArray:
        """The means, shrunk towards 0 where the shots are too few to tell them from luck."""
        return self.means * self.hits / (self.hits + UNSEEN_SHOTS)

    @cached_property
    def bloch(self) -> RealArray:
        """The hedged mean and mean square of each qubit's value in each basis, as ``(2, n, 3)``."""
        shots, sums, squares = self.factor_sums
        # A mean that noise alone could give would invent correlations.
        return np.array([sums**3 / (sums**2 + squares + 1), squares + 1]) / (shots + 1)

    @cached_property
    def variances(self) -> RealArray:
        """Each string's variance in one shot. It is 1 without data, and never 0."""
        _, sums, squares, shots = self.sums
        marks = one_hot(self.strings.letters)
        means, seconds = np.exp(marks @ np.log(self.bloch.reshape(2, -1).T ** 2 + 1e-300) / 2).T
        scatter = (squares - sums**2 / shots.clip(1)).clip(0)
        prior = _PRIOR_SHOTS * (seconds - means**2).clip(0) + UNSEEN_SHOTS * (shots > 1)
        return (scatter + prior) / ((shots - 1).clip(0) + _PRIOR_SHOTS + UNSEEN_SHOTS * (shots > 1))

    @cached_property
    def _limits_by_qubit(self) -> RealArray:
        """The most that each string can be, as it anticommutes with two letters on each qubit."""
        squares = self.bloch[0] ** 2
        others = np.pad(squares.sum(axis=1, keepdims=True) - squares, ((0, 0), (1, 0)))
        letters = self.strings.letters
        return np.sqrt(1 - others[np.arange(len(squares)), letters * (letters < 4)].clip(0, 1))

    @property
    def limits(self) -> RealArray:
        """The largest size that the Bloch vectors leave to each string's value."""
        return self._limits_by_qubit.min(axis=1)

    def turn_bounds(self, coefficients: RealArray, refine: bool) -> RealArray:
        """Bound how a radian of each axis moves some sums, as ``(values, qubits, 3)``.

        The turn mixes in each term with another letter on that qubit. Such a string anticommutes
        with the term and with the old letter, so it is small wherever one of those is certain.
        To ``refine`` a single sum's bounds, only the terms that commute add up.
        """
        letters, by_qubit = self.strings.letters, self._limits_by_qubit
        # A product of projectors moves as the root of its value.
        variances = np.where((letters > 3).any(axis=1), np.abs(self.means), 1.0) - self.means**2
        least, second = np.partition(np.pad(by_qubit, ((0, 0), (0, 1)), constant_values=1), 1).T[
            :2, :, None
        ]
        sizes = np.minimum(
            np.where(by_qubit == least, second, least), np.sqrt(variances.clip(0))[:, None]
        )
        sizes = np.minimum(sizes[..., None], np.sqrt((1 - self.bloch[0] ** 2).clip(0)))
        sizes = sizes.reshape(len(letters), -1) * one_hot(letters)
        bounds = np.abs(coefficients).T @ sizes
        if refine:
            sizes *= np.abs(coefficients)
            for factor in np.flatnonzero(np.count_nonzero(sizes, axis=0) > 1):
                terms = np.flatnonzero(sizes[:, factor])
                bounds[0, factor] = commuting_sum(letters[terms], sizes[terms, factor])
        return bounds.reshape(len(bounds), -1, 3)

    def covariance(self, terms: IntArray) -> RealArray:
        """Return that of the strings ``own``, which one setting measures.

        Their variances are as measured, and their correlations are those of the product state with
        the measured Bloch vectors. A setting's own sample covariance would do worse: it misses rare
        outcomes, and the best weights would then lean on just those gaps.
        """
        marks, excess, halves, scales, ridge = (part[terms] for part in self._product_model)
        apart = halves[:, None] + halves
        matrix = scales[:, None] * (np.exp(excess @ marks.T - apart) - np.exp(-apart)) * scales
        matrix.flat[:: len(terms) + 1] += ridge
        return matrix

    @cached_property
    def _product_model(self) -> tuple[NDArray[Any], ...]:
        marks, (means, seconds) = 1.0 * one_hot(self.strings.letters), self.bloch.reshape(2, -1)
        # Where two strings overlap, a mean square takes the place of the square of a mean.
        excess = marks * np.log(seconds / np.maximum(means**2, 1e-18))
        signs, halves = 1 - 2 * (marks @ (means < 0) % 2), excess.sum(axis=1) / 2
        scales = signs * np.sqrt(self.variances / -np.expm1(-2 * halves))
        return (
            marks,
            excess,
            halves,
            scales,
            RIDGE * self.variances + 1 / (self.hits + UNSEEN_SHOTS),
        )
