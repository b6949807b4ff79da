"""The covariances of strings in settings that may have pairs, for plans and for duals.

Two strings that a pair measures together need not agree on each qubit, and the errors that they
share are those of their common bits. With ``C`` and ``μ`` the state's own covariances and means,
a setting has ``N ∘ (C + μμᵀ) - μμᵀ``, where ``N`` is one over the squared factors of those bits.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.detectors._pair_factors import PairNoise
from qmt_plugin.estimation.chosen._moments import RIDGE, UNSEEN_SHOTS, Moments
from qmt_plugin.probes._bell_bases import are_paired, parities, partners_of

# The product of two letters IXYZ, and its phase in quarter turns.
_PRODUCTS = np.arange(4)[:, None] ^ np.arange(4)
_PHASES = np.array([[0, 0, 0, 0], [0, 0, 1, 3], [0, 3, 0, 1], [0, 1, 3, 0]])
# A pair's calibration gets about a third of the state's shots, for each of three stabilisers in
# turn. So its noise counts so many times that of the same errors in the state's own shots.
CALIBRATION_NOISE = 9.0


class PairCovariances:
    """A model of the state with measured variances, and the correlations of a product state.

    Args:
        moments: What is known of the state.
        noise: The errors of the readout and of the pairs.
        doubt: As in ``SettingDuals``.

    Attributes:
        joint: Marks the strings whose covariances with each other are used.
        gains: The factor of each string in single bases. ``Moments`` hold values times this.
        means: Each string's own mean.
    """

    def __init__(self, moments: Moments, noise: PairNoise, doubt: float = 0.0) -> None:
        self._letters, self._noise = moments.strings.letters, noise
        self.joint = moments.strings.joint & moments.hits.any()
        self.gains = np.where(self._letters, noise.gains, 1).prod(axis=1)
        self._places = np.cumsum(self.joint) - 1
        self._known: dict[bytes, RealArray] = {}
        self._known_variances: dict[bytes, RealArray] = {}
        shots = moments.factor_sums[0].max(axis=1, keepdims=True)
        bloch = moments.bloch[0] / noise.gains[:, None]
        longest = shots / (shots + UNSEEN_SHOTS)
        bloch *= np.minimum(1, longest / np.linalg.norm(bloch, axis=1, keepdims=True).clip(1e-9))
        least = 1 / (moments.hits + UNSEEN_SHOTS)
        variances = (1 - (1 - moments.variances) / self.gains**2).clip(UNSEEN_SHOTS * least, 1)
        self.means = np.sign(moments.means) * np.minimum(
            np.abs(moments.certainties) / self.gains, np.sqrt(1 - variances)
        )
        self._variances = variances + doubt
        scales, joint_means = np.sqrt(variances[self.joint]), self.means[self.joint]
        self._seconds = scales[:, None] * _correlations(self._letters[self.joint], bloch) * scales
        self._seconds += np.diag((RIDGE * variances + least + doubt)[self.joint]) + np.outer(
            joint_means, joint_means
        )

    def variances(self, setting: NDArray[Any], strings: IntArray) -> RealArray:
        """Return those of all the strings that a setting measures."""
        if (found := self._known_variances.get(key := setting.astype(np.uint16).tobytes())) is None:
            bits, squares = parities(setting, self._letters[strings])[0], self.means[strings] ** 2
            logs, paired = self.bit_noise(setting)
            found = np.exp(bits @ logs) * (self._variances[strings] + squares) - squares
            found += CALIBRATION_NOISE * squares * (bits @ paired)
            found = self._known_variances[key] = self.gains[strings] ** 2 * found
        return found

    def inverse(self, setting: NDArray[Any], strings: IntArray) -> RealArray:
        """Return the inverse covariance of all the joint strings that a setting measures."""
        if (found := self._known.get(key := setting.astype(np.uint16).tobytes())) is None:
            bits, (logs, paired) = (
                parities(setting, self._letters[strings])[0],
                self.bit_noise(setting),
            )
            places, gains = self._places[strings], self.gains[strings]
            matrix = np.exp(bits * logs @ bits.T) * self._seconds[places[:, None], places]
            shared = CALIBRATION_NOISE * (bits * paired @ bits.T) - 1
            matrix += shared * np.outer(self.means[strings], self.means[strings])
            found = self._known[key] = np.linalg.inv(matrix) / np.outer(gains, gains)
        return found

    def bit_noise(self, setting: NDArray[Any]) -> tuple[RealArray, RealArray]:
        """Return each bit's ``-2 log`` of its factor, and its variance if it is a pair's."""
        is_paired = are_paired(setting)
        losses = self._noise.losses[np.arange(len(setting)), partners_of(setting)]
        logs = 2 * (np.where(is_paired, losses, 0) - np.log(self._noise.gains))
        return logs, np.expm1(logs) * is_paired

    def with_own_bits(self) -> tuple[RealArray, RealArray]:
        """Return the joint covariance and all variances, if each qubit had a bit of its own."""
        bits, logs = self._letters > 0, -2 * np.log(self._noise.gains)
        squares, joint_means = self.means**2, self.means[self.joint]
        matrix = np.exp(bits[self.joint] * logs @ bits[self.joint].T) * self._seconds - np.outer(
            joint_means, joint_means
        )
        variances = np.exp(bits @ logs) * (self._variances + squares) - squares
        variances[self.joint] = matrix.diagonal()
        return matrix, variances


def _correlations(letters: NDArray[Any], bloch: RealArray) -> RealArray:
    """Return those of some strings in the product state with these Bloch vectors."""
    values = np.pad(bloch, ((0, 0), (1, 0)), constant_values=1)[:, _PRODUCTS]
    tables = np.log(np.abs(values).clip(1e-9)), _PHASES + 2.0 * (values < 0)
    # The identity comes first, and its products are the means.
    letters = np.pad(letters, ((1, 0), (0, 0)))
    marks = np.eye(4)[letters].reshape(len(letters), -1)
    logs, turns = (
        table[np.arange(len(bloch)), letters].reshape(marks.shape) @ marks.T for table in tables
    )
    products = np.exp(logs) * np.array([1, 0, -1, 0])[turns.astype(np.intp) & 3]
    means = products[0, 1:]
    scales = np.sqrt(1 - means**2)
    return (products[1:, 1:] - np.outer(means, means)) / np.outer(scales, scales)
