"""An observable's estimate from batches of chosen settings.

Nothing that weights a shot depends on that shot, so the estimate is unbiased. A batch's share was
fixed before it was taken, and its duals come from earlier batches. The first batch has none before
it, so each third of it gets the duals of the other two.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._summary import counted
from qmt_plugin._types import Bits, IntArray, RealArray
from qmt_plugin.probes._twirling import variance_of_mean
from qmt_plugin.tailoring._batch import Reader, RoundShots, SettingShots
from qmt_plugin.tailoring._duals import SettingDuals
from qmt_plugin.tailoring._itemised import StateVariance
from qmt_plugin.tailoring._moments import Moments, Strings, rows_of
from qmt_plugin.tailoring._settings import commuting_sum, measures, one_hot, positions
from qmt_plugin.tailoring._tailor import Stage

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FOLDS = 3
# A first batch with a smaller share is not worth the work.
_LEAST_SHARE_TO_FOLD = 0.2
# As in the Agresti-Coull interval. Fewer would let 95% intervals miss a value near ±1.
PSEUDO_FLIPS = 1.5


@dataclass(frozen=True, eq=False)
class WeightedShots:
    """The weighted sum of all shots, which estimates the strings that any shot measured.

    Attributes:
        value: That sum.
        variance: Its variance.
        deviations: For each batch, by how much each shot's part in it differs from its mean.
        moments: Those of all shots.
    """

    value: float
    variance: StateVariance
    deviations: list[RealArray]
    moments: Moments


def weighted_shots(
    letters: Bits,
    coefficients: RealArray,
    batches: Sequence[RoundShots],
    read: Reader,
    optimise: bool = True,
    runs: Sequence[RealArray] | None = None,
) -> WeightedShots:
    """Estimate a sum of strings.

    Args:
        letters: The strings, without the identity.
        coefficients: Theirs.
        batches: The shots.
        read: Gives their values.
        optimise: If not, a batch's shots of a string all count alike.
        runs: For each batch, a weight of each shot that undoes an initial excitation.
    """
    patterns = [measures(batch.settings, letters) for batch in batches]
    # Where each string has just one setting, its weights are forced.
    has_choice = optimise and any((one.sum(axis=0) > 1).any() for one in patterns)
    strings = Strings.apart(letters)
    folds = None
    if has_choice:
        strings = Strings.largest_joint(letters, np.abs(coefficients), batches[0].settings)
        if len(batches) == 1 or batches[0].share >= _LEAST_SHARE_TO_FOLD:
            folds = batches[0].folds(_FOLDS)
    parts = [Moments.of(strings, one, read, None if k else folds) for k, one in enumerate(batches)]
    whole = Moments.pooled(strings, (part for own in parts for part in own))
    hits = np.array([sum(part.hits for part in own) for own in parts])
    targets = coefficients * _shares(letters, batches, hits)

    total, deviations, rare = 0.0, [], _RareOutcomes(whole)
    for number, (batch, pattern) in enumerate(zip(batches, patterns, strict=True)):
        earlier = [part for own in parts[:number] for part in own] if has_choice else []
        fold_of = folds if folds is not None and not number else np.zeros(len(batch), dtype=int)
        weights = []
        for fold, own in enumerate(parts[number]):
            others = [one for one in parts[number] if one is not own]
            duals = SettingDuals(batch.settings, pattern, Moments.pooled(strings, earlier + others))
            shots = np.bincount(batch.setting_of, fold_of == fold).astype(float)
            target = targets[number] * own.hits / hits[number].clip(1)
            weights.append(duals.weights(duals.multipliers(shots, target[:, None]))[:, 0])
            rare.add(pattern, shots, weights[-1])
        value, own_deviations = _summed(batch, pattern, np.array(weights), fold_of, whole, read)
        total += value
        deviations.append(own_deviations)
    scatter = np.zeros(len(batches))
    for number, (batch, own_deviations) in enumerate(zip(batches, deviations, strict=True)):
        # Such weights average to 1, so they need only act on what differs between shots.
        weighted = own_deviations if runs is None else runs[number] * own_deviations
        total += float(np.sum(weighted - own_deviations))
        scatter[number] = _scatter(batch, weighted)
    unseen = float(np.sum((coefficients * whole.means)[whole.hits == 1] ** 2))
    unseen += rare.variance(coefficients, float(scatter.sum()))
    return WeightedShots(total, StateVariance(scatter, unseen), deviations, whole)


def rare_variance(jump: float, together: float, scatter: float) -> float:
    """Return the variance of an outcome that did not occur, and would move an estimate by ``jump``.

    Shots that show next to no ``scatter`` do not tell what a rare outcome looks like. It may then
    flip all certain terms at once, which moves the estimate by ``together``.
    """
    if jump and together > jump:
        jump += (together - jump) * math.exp(-scatter / jump**2)
    return PSEUDO_FLIPS * jump**2


def omitted(
    moments: Moments,
    coefficients: RealArray,
    variance: float,
    stages: Sequence[Stage],
    dropped: RealArray | None = None,
) -> tuple[float, bool]:
    """Return the variance that stands for the strings without shots, and whether they matter.

    Args:
        moments: Those of all shots.
        coefficients: Those of their strings.
        variance: That of the rest of the estimate.
        stages: The rounds, which may have left terms out on purpose.
        dropped: Bounds on further parts of the observable, which are not among the strings.
    """
    sizes, further = (
        np.abs(coefficients) * (moments.hits == 0),
        np.zeros(1) if dropped is None else dropped,
    )
    bound, slack = float(sizes.sum() + further.sum()), max(stage.slack for stage in stages)
    # A plan leaves out only the smallest terms. Otherwise the slack was another observable's.
    slack *= bool(np.abs(coefficients[moments.hits > 0]).max(initial=0) >= sizes.max(initial=0))
    if bound <= max(slack * (1 + 1e-9), math.sqrt(variance) / 2):
        return bound**2, False
    sizes *= moments.limits
    most = commuting_sum(moments.strings.letters, sizes) + float(further.max())
    return max(most**2, min(float(sizes.sum()) ** 2, variance / 4)), True


def unmeasured(labels: Sequence[str], count: int = 0) -> list[str]:
    """Return the warning, if any, about terms that no shot measured, or some of ``count``."""
    return [
        f"No shot measured {counted(count or len(labels), 'term')}, {label} for one, so the data "
        "say nothing of them, and the error bars are widened. Take more settings."
        for label in labels[:1]
    ]


def homes(
    letters: Bits, chosen: NDArray[np.bool_], batches: Sequence[RoundShots]
) -> Iterator[tuple[SettingShots, IntArray]]:
    """Give each chosen string to its setting with the most shots, and yield those that get any."""
    places = [(batch, setting) for batch in batches for setting in range(len(batch.settings))]
    order = np.argsort(-np.concatenate([one.setting_sizes for one in batches]), kind="stable")
    is_free = chosen.copy()
    settings = np.vstack([one.settings for one in batches])[order]
    for rank, own in rows_of(measures(settings, letters)):
        if len(own := own[is_free[own]]):
            is_free[own] = False
            batch, setting = places[order[rank]]
            yield batch.group(setting), own


def _scatter(batch: RoundShots, deviations: RealArray) -> float:
    """Return the variance of a batch's part in an estimate, from each shot's deviation."""
    # An outcome that occurred once or twice may well be more frequent than that.
    squares = deviations**2
    rare = PSEUDO_FLIPS * float(squares.max() - squares.mean())
    if batch.draws is None or len(batch) < 2:
        return float(deviations @ deviations) + rare
    shots, draws = np.ones(len(batch), dtype=np.int64), np.repeat(batch.draws, batch.sizes)
    return variance_of_mean(deviations * len(batch), shots, draws) + rare


def _shares(letters: Bits, batches: Sequence[RoundShots], hits: RealArray) -> RealArray:
    """Return each batch's share in each string, from its shots of them ``(batches, strings)``.

    A string that was planned for gets the shares that were fixed then, and what is left of it goes
    to the last batch that measured it. Any other string counts all of its shots alike.
    """
    planned = np.array(
        [
            (own > 0) & (one.planned is not None and positions(letters, one.planned) >= 0)
            for one, own in zip(batches, hits, strict=True)
        ]
    )
    shares, left = np.zeros(hits.shape), np.ones(len(letters))
    for number, batch in enumerate(batches):
        later = sum(one.share for one in batches[number:])
        fraction = np.where(planned[number + 1 :].any(axis=0), batch.share / later, 1)
        shares[number] = left * fraction * planned[number]
        left -= shares[number]
    return shares + left * hits / hits.sum(axis=0).clip(1)


def _summed(
    batch: RoundShots,
    pattern: "csr_array",
    weights: RealArray,
    fold_of: IntArray,
    whole: Moments,
    read: Reader,
) -> tuple[float, RealArray]:
    """Return a batch's weighted sum and each shot's deviation, for weights ``(folds, entries)``."""
    # A string's mean comes from the same shots, which hides one shot's worth of their scatter.
    widening = np.sqrt(whole.hits / (whole.hits - 1).clip(1))
    total, deviations = 0.0, np.zeros(len(batch))
    for setting, own in rows_of(pattern):
        group, first = batch.group(setting), pattern.indptr[setting]
        mine = weights[:, first : first + len(own)].T
        sums, centred = np.empty((2, len(group.outcomes), len(weights)))
        for part, values in group.values(read, whole.strings.letters[own]):
            sums[part] = values @ mine
            centred[part] = (values - whole.means[own]) * widening[own] @ mine
        total += float(sums[group.kinds, fold_of[group.shots]].sum())
        deviations[group.shots] = centred[group.kinds, fold_of[group.shots]]
    return total, deviations


class _RareOutcomes:
    """The variance of an outcome that is too rare to have occurred: a flipped qubit or string."""

    def __init__(self, moments: Moments) -> None:
        self._moments, letters = moments, moments.strings.letters
        self._marks = one_hot(letters).astype(float)
        # A product of projectors that was never met can still be, and then jumps from 0 to 1.
        self._sizes = np.where((letters > 3).any(axis=1), 0.5, moments.certainties)
        self._squares, self._shots = np.zeros((2, len(letters) + self._marks.shape[1]))

    def add(self, pattern: "csr_array", shots: RealArray, weights: RealArray) -> None:
        """Count settings with these shots, and these weights of their entries."""
        jumps = pattern.copy()
        jumps.data = 2 * weights * self._sizes[pattern.indices]
        self._squares += np.append(shots @ jumps**2, shots @ (jumps @ self._marks) ** 2)
        self._shots += np.append(shots @ pattern, shots @ (pattern @ self._marks > 0))

    def variance(self, coefficients: RealArray, scatter: float) -> float:
        """Return the variance to add to the ``scatter`` that the shots showed."""
        moments = self._moments
        each = np.abs(coefficients) * (moments.hits > 0) / moments.hits.clip(1)
        jump = math.sqrt(np.max(self._squares / self._shots.clip(1)))
        rare = rare_variance(jump, 2 * float(each @ moments.certainties**4), scatter)
        return min(rare, float(each @ np.abs(coefficients)))
