"""The duals of a detector that has more outcomes than levels, or three levels.

The weights of least variance are ``F⁻¹ s``, where ``s`` holds each level's posterior given the
outcome, and ``F`` its mean after each level. Any other ``s`` is unbiased too, if ``F`` comes from
shots that ``s`` was not fitted to. So each fold of a calibration is scored by the other folds.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Bits, Qubit, RealArray
from qmt_plugin.detectors._axis_errors import QubitAxes
from qmt_plugin.detectors._cluster import CONTRAST_SIGMAS, LEAST_CONTRAST, Cluster
from qmt_plugin.detectors._detector import Setting
from qmt_plugin.uncertainty._sources import ErrorSource, Shifts

FOLDS = 5
# The populations for which the weights are best. They decide only the variance.
_PRIOR = np.array([1, 1, 0.1])
# Real clouds have a bridge of decays between them, which blunter posteriors than a Gaussian's fit.
_SHARPNESSES = 1, 1 / 2, 2, 1 / 4, 1 / 8

# Takes the frequencies of each level's outcomes to scores, both of shape (levels, outcomes).
Scorer: TypeAlias = Callable[[RealArray], RealArray]


def cloud_scorers(log_likelihoods: RealArray) -> list[Scorer]:
    """Return ever more flexible ones for the cells of some clouds, from a threshold onwards."""
    from scipy.special import softmax

    levels = log_likelihoods.shape[1]
    logs = log_likelihoods + np.log(_PRIOR[:levels])
    shapes = [softmax(sharpness * logs, axis=1) for sharpness in _SHARPNESSES]
    hard = _best_threshold if levels == 2 else partial(_within, np.eye(levels)[logs.argmax(axis=1)])
    spans = [np.hstack(shapes[: count + 1]) for count in range(len(shapes))]
    return [hard, *(partial(_within, span) for span in spans), _posteriors]


def outcome_scorers() -> list[Scorer]:
    """Return those for outcomes in no order."""
    return [_likeliest, _posteriors]


class LevelDuals(NamedTuple):
    """The weights ``(levels, outcomes)``, and their mean squares after each level when held out."""

    weights: RealArray
    squares: RealArray


def cross_fitted(folds: RealArray, scorers: Sequence[Scorer]) -> LevelDuals:
    """Return the duals whose held-out variance is least.

    Args:
        folds: Counts of shape ``(folds, levels, outcomes)``. A single fold counts as exact.
        scorers: Those to choose from.
    """
    shares = folds / folds.sum(axis=(0, 2))[:, None]
    others = shares.sum(axis=0) - shares * (len(folds) > 1)
    others /= others.sum(axis=2, keepdims=True).clip(1e-300)
    levels = folds.shape[1]
    best = LevelDuals(np.zeros(folds.shape[1:]), np.full((levels, levels), np.inf))
    for scorer in scorers:
        scores = np.array([*map(scorer, others)])
        means = np.einsum("fbx,fax->ba", scores, shares)
        if np.linalg.cond(means) < 1e9:
            duals = np.linalg.inv(means) @ scores
            squares = np.einsum("fbx,fax->ba", shares, duals**2)
            if np.sum(_PRIOR[:levels] @ squares) < np.sum(_PRIOR[:levels] @ best.squares):
                best = LevelDuals(duals.mean(axis=0), squares)
    return best


def _likeliest(frequencies: RealArray) -> RealArray:
    return np.eye(len(frequencies))[frequencies.argmax(axis=0)].T


def _posteriors(frequencies: RealArray) -> RealArray:
    joint = _PRIOR[: len(frequencies), None] * frequencies + 1e-300
    return joint / joint.sum(axis=0)


def _within(span: RealArray, frequencies: RealArray) -> RealArray:
    """Return the posteriors, as far as the functions ``(outcomes, functions)`` can show them."""
    joint = _PRIOR[: len(frequencies), None] * frequencies
    gram = (span.T * joint.sum(axis=0)) @ span
    scores = (joint @ span @ np.linalg.pinv(gram, 1e-9, hermitian=True) @ span.T).clip(0, 1)
    return scores + (1 - scores.sum(axis=0)) / len(scores)


def _best_threshold(frequencies: RealArray) -> RealArray:
    below = frequencies.cumsum(axis=1)
    spreads = np.sum(below * (1 - below), axis=0) + 1e-12
    is_above = np.arange(below.shape[1]) > np.argmax((below[0] - below[1]) ** 2 / spreads)
    return np.array([~is_above, is_above], dtype=float)


@dataclass(frozen=True, eq=False)
class LevelDetector:
    """A ``Detector`` of one qubit, whose assignment matrix may be rectangular.

    Attributes:
        columns: Its place in a shot.
        counted: The frequencies of its outcomes after each level.
        duals: Of shape ``(levels, outcomes)``.
        squares: As in ``LevelDuals``. On the shots that fitted them, noise passes for contrast.
    """

    columns: Sequence[int]
    counted: Cluster
    duals: RealArray
    squares: RealArray

    @property
    def names(self) -> Sequence[Qubit]:
        """Its physical qubit."""
        return self.counted.qubits

    @property
    def sources(self) -> Sequence[ErrorSource]:
        return list(self.counted.shifts(np.zeros((1, *self.duals.shape))))

    @property
    def qubit_axes(self) -> Sequence[QubitAxes]:
        return [QubitAxes(np.zeros(3), np.zeros((3, 2)), np.zeros(3))]

    @property
    def fault(self) -> str:
        """Why it cannot tell its levels apart, if it cannot."""
        counted, levels, squares = self.counted, len(self.duals), self.squares
        # Where folds score each other, a chance likeness of two of them counts twice.
        variances = 2 * np.sum((squares - np.eye(levels)) / counted.shots[:, None], axis=0)
        noise = CONTRAST_SIGMAS**2 * variances.max()
        if self.duals.any() and squares.max() < LEAST_CONTRAST**-2 and noise < 1:
            return ""
        return (
            f"The detector of physical qubit {self.names[0]!r} is dead: its outcomes hardly tell "
            f"{'0 from 1' if levels == 2 else 'the three levels apart'}. Tune its readout and its "
            "pulses, or calibrate with more shots if there were few."
        )

    def require(self, letters: Bits) -> None:
        """Refuse strings on a dead detector."""
        if letters.any() and self.fault:
            raise InputError(self.fault)

    def inverse(self, setting: Setting) -> RealArray:
        return self.duals

    def residual(self, setting: Setting, weights: RealArray) -> float:
        return 0.0

    def shifts(self, slopes: Mapping[Setting, RealArray]) -> Shifts:
        return self.counted.shifts(np.sum([*slopes.values()], axis=0).mT)
