"""The weighted sum of all shots of chosen settings.

Nothing that weights a shot depends on that shot, so the estimate is unbiased. A round's share was
fixed before it was taken, and its duals come from earlier rounds. The first round has none before
it, so each third of it gets the duals of the other two.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.detectors._pair_factors import PairedTerms
from qmt_plugin.estimation._settings import measures, one_hot, positions
from qmt_plugin.estimation._shots import Stage, StateShots
from qmt_plugin.estimation.chosen._duals import SettingDuals
from qmt_plugin.estimation.chosen._moments import Moments, Strings
from qmt_plugin.estimation.chosen._pair_covariances import PairCovariances
from qmt_plugin.estimation.chosen._reader import Piece, Reader
from qmt_plugin.probes._bell_bases import are_paired
from qmt_plugin.uncertainty._allowances import unseen_in_sum

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FOLDS = 3
# A first round with a smaller share is not worth the work.
_LEAST_SHARE_TO_FOLD = 0.2


class WeightedShots:
    """Some sums of strings, as far as any shot measured those.

    Args:
        letters: The strings, without the identity.
        coefficients: Of shape ``(strings, values)``.
        rounds: The shots.
        stages: What was fixed before each round.
        reader: Gives the shots' values.
        optimise: Whether to fit duals to a single sum. If not, a string's shots count alike.

    Attributes:
        values: The sums.
        deviations: For each round, by how much each entry's part in them differs from its mean.
            Under masks, whose means differ, it is that whole part.
        moments: Those of all shots.
        by_cell: As in ``Reader.shifts``.
        joint: As in ``Reader.shifts``.
        paired: The part of the values from each setting that has pairs.
    """

    def __init__(
        self,
        letters: Bits,
        coefficients: RealArray,
        rounds: Sequence[StateShots],
        stages: Sequence[Stage],
        reader: Reader,
        optimise: bool,
    ) -> None:
        patterns = [measures(shots.settings, letters) for shots in rounds]
        # Where each string has just one setting, its weights are forced.
        optimise = optimise and any((pattern.sum(axis=0) > 1).any() for pattern in patterns)
        strings, folds = Strings.apart(letters), None
        if optimise:
            strings = Strings.largest_joint(letters, np.abs(coefficients[:, 0]), rounds[0].settings)
            if len(rounds) == 1 or stages[0].share >= _LEAST_SHARE_TO_FOLD:
                folds = rounds[0].folds(_FOLDS)
        parts = [
            Moments.of(strings, shots, reader, None if number else folds, pattern=patterns[number])
            for number, shots in enumerate(rounds)
        ]
        self.moments = Moments.pooled(
            strings, (part for round_parts in parts for part in round_parts)
        )
        self.values, self.deviations = np.zeros(coefficients.shape[1]), list[RealArray]()
        self.by_cell = np.zeros((reader.num_cells, len(letters)))
        self.joint: list[tuple[Bits, IntArray, RealArray]] = []
        self.paired: list[PairedTerms] = []
        self._reader, self._coefficients, self._marks = reader, coefficients, one_hot(letters)
        if np.count_nonzero(coefficients, axis=0).max() < 2:
            # To reverse a qubit is then the same as to reverse a string.
            self._marks = self._marks[:, :0]
        # A product of projectors that was never met can still be, and then jumps from 0 to 1.
        self._sizes = np.where((letters > 3).any(axis=1), 0.5, self.moments.certainties)
        self._jumps = np.zeros((len(letters) + self._marks.shape[1], coefficients.shape[1]))
        self._chances = np.zeros_like(self._jumps)

        hits = np.array([sum(part.hits for part in round_parts) for round_parts in parts])
        each = _shares(letters, stages, hits) / hits.clip(1)
        for number, (shots, pattern) in enumerate(zip(rounds, patterns, strict=True)):
            fold_of = np.zeros(len(shots.bits), dtype=np.intp) if folds is None or number else folds
            weights = coefficients * each[number, :, None]
            fitted = None
            if optimise:
                earlier = [part for round_parts in parts[:number] for part in round_parts]
                fitted = fitted_weights(
                    shots, pattern, weights, fold_of, parts[number], earlier, reader
                )
            size, count = len(shots.outcomes.bits), len(parts[number])
            places = fold_of * size + shots.outcomes.kinds
            counts = (
                np.bincount(places, shots.repeats, count * size).reshape(count, size).astype(float)
            )
            centred = np.empty((count, size, coefficients.shape[1]))
            for piece in reader.pieces(shots, letters, pattern):
                factors = (
                    piece.measured[None].astype(float) if fitted is None else piece.spread(fitted)
                )
                piece_weights = (
                    weights[piece.strings] if fitted is None else np.ones((len(piece.strings), 1))
                )
                centred[:, piece.rows] = self._add(piece, shots, counts, factors, piece_weights)
            self.deviations.append(centred.reshape(count * size, -1)[places])

    def unseen(self, scatter: RealArray) -> RealArray:
        """Return the variance of outcomes that were too rare to occur, beside that ``scatter``."""
        moments, sizes = self.moments, np.abs(self._coefficients)
        each = sizes.T * (moments.hits > 0) / moments.hits.clip(1)
        jumps = np.sqrt(np.max(self._jumps / self._chances.clip(1), axis=0))
        # Only a term that is all but certain can hide a flip. Its fourth power says how nearly.
        rare = unseen_in_sum(jumps, 2 * each @ (moments.certainties**4).clip(0, 1), scatter)
        # One shot of a string shows no scatter at all.
        single = (moments.means**2 * (moments.hits == 1)) @ sizes**2
        return single + np.minimum(rare, np.vecdot(each, sizes.T))

    def _add(
        self,
        piece: Piece,
        shots: StateShots,
        counts: RealArray,
        factors: RealArray,
        weights: RealArray,
    ) -> RealArray:
        """Count a piece that is ``weighted`` so, and return each fold's deviations."""
        strings, values = piece.strings, piece.values
        hits, means = self.moments.hits[strings], self.moments.means[strings]
        self.values += np.sum(piece.by_setting(counts, values) * factors, axis=(0, 1)) @ weights
        parts = piece.by_cell(counts[:, piece.rows].sum(axis=0)) / hits
        self.by_cell[:, strings] += parts
        if self._reader.has_joint_blocks:
            self.joint.append((shots.settings[piece.settings.start], strings, parts))
        # What one shot would change if a string were reversed in it, or one qubit.
        taken = piece.by_setting(counts, np.ones((len(values), 1)))
        if piece.gains is not None:
            terms = (np.sum(taken * factors, axis=(0, 1)) * means)[:, None] * weights
            setting, letters = shots.settings[piece.settings.start], self.moments.strings.letters
            if terms.any():
                self.paired += [(setting, letters[strings], terms)]
        jumps, used = 2 * weights * self._sizes[strings, None], 1.0 * (weights != 0)
        self._jumps[strings] += np.sum(taken * factors**2, axis=(0, 1))[:, None] * jumps**2
        self._chances[strings] += np.sum(taken * piece.measured, axis=(0, 1))[:, None] * used
        if len(marks := self._marks[strings].T):
            moved = factors[:, :, None] * marks @ jumps
            self._jumps[-len(marks) :] += np.tensordot(taken[..., 0], moved**2)
            can_move = piece.measured[:, None] * marks @ used > 0
            self._chances[-len(marks) :] += np.tensordot(taken.sum(axis=(0, 2)), can_move, 1)
        if shots.masks is not None:
            return piece.weighted(values, factors, weights)
        # A string's mean comes from the same shots, which hides one shot's worth of their scatter.
        widened = weights * np.sqrt(hits / (hits - 1).clip(1))[:, None]
        return piece.weighted(values - means, factors, widened)


def fitted_weights(
    shots: StateShots,
    pattern: "csr_array",
    plain: RealArray,
    fold_of: IntArray,
    folds: Sequence[Moments],
    earlier: Sequence[Moments],
    reader: Reader | None = None,
) -> RealArray:
    """Return each fold's weights of the entries of ``pattern``, fitted to all shots but its own."""
    weights = []
    for fold, held_out in enumerate(folds):
        others = [*earlier, *(other for other in folds if other is not held_out)]
        moments, pairs = Moments.pooled(held_out.strings, others), None
        if reader is not None and reader.pairs is not None and are_paired(shots.settings).any():
            pairs = PairCovariances(moments, reader.pairs.noise), shots.settings
        duals = SettingDuals(pattern, moments, pairs=pairs)
        taken = np.bincount(shots.setting_of, fold_of == fold).astype(float)
        weights.append(
            duals.weights(duals.multipliers(taken, plain * held_out.hits[:, None]))[:, 0]
        )
    return np.array(weights)


def _shares(letters: Bits, stages: Sequence[Stage], hits: RealArray) -> RealArray:
    """Return each round's share in each string, from its shots of them ``(rounds, strings)``.

    A string that was planned for gets the shares that were fixed then, and what is left of it goes
    to the last round that measured it. Any other string counts all of its shots alike.
    """
    if len(stages) == 1:
        return np.sign(hits)
    planned = np.array(
        [
            (round_hits > 0)
            & (stage.planned is not None and positions(letters, stage.planned) >= 0)
            for stage, round_hits in zip(stages, hits, strict=True)
        ]
    )
    shares, left = np.zeros(hits.shape), np.ones(len(letters))
    for number, stage in enumerate(stages):
        later = sum(other.share for other in stages[number:])
        fraction = np.where(planned[number + 1 :].any(axis=0), stage.share / later, 1)
        shares[number] = left * fraction * planned[number]
        left -= shares[number]
    return shares + left * hits / hits.sum(axis=0).clip(1)
