"""The dual frame of chosen settings with the least variance.

With ``K_s`` the covariance of the strings that setting ``s`` measures and ``m_s`` its shots, solve
``(Σ m_s K_s^-1) λ = c``. Each shot then gives its strings the weights ``K_s^-1 λ`` (Yen, Ganeshram
and Izmaylov, arXiv:2201.01471). They add up to ``c`` whatever ``K`` is, so no ``K`` adds a bias.
"""

from typing import TYPE_CHECKING

import numpy as np

from qmt_plugin._types import Bits, RealArray
from qmt_plugin.estimation.chosen._moments import Moments, rows_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SettingDuals:
    """The best weights of some settings, for any shots and coefficients.

    An entry is one string in one setting that measures it, in the order of ``pattern.data``.

    Args:
        settings: Of shape ``(settings, qubits)``.
        pattern: The strings that each measures.
        moments: What is known of the state.
        doubt: A variance to add to each string, if that knowledge is of another state.

    Attributes:
        scales: A factor on each setting's covariance. All are 1 at first.
    """

    def __init__(
        self, settings: Bits, pattern: "csr_array", moments: Moments, doubt: float = 0.0
    ) -> None:
        from scipy.sparse import csr_array, diags_array

        self.pattern, self._variances = pattern, moments.variances + doubt
        self._joint = moments.strings.joint & moments.sums[0].any()
        is_joint = self._joint[pattern.indices]
        self._inverse = diags_array(~is_joint / self._variances[pattern.indices], format="csr")
        blocks, entries = [], []
        for setting, own in rows_of(pattern) if is_joint.any() else ():
            if len(places := np.flatnonzero(self._joint[own])):
                matrix = moments.covariance(settings[setting], own[places])
                blocks.append(np.linalg.inv(matrix + doubt * np.eye(len(places))).ravel())
                entries.append(pattern.indptr[setting] + places)
        self.scales = np.ones(len(settings))
        self._settings = np.repeat(np.arange(len(settings)), np.diff(pattern.indptr))
        if blocks:
            rows = np.concatenate([np.repeat(one, len(one)) for one in entries])
            columns = np.concatenate([np.tile(one, len(one)) for one in entries])
            self._values = np.concatenate(blocks)
            self._inverse += csr_array((self._values, (rows, columns)), self._inverse.shape)
            place = (np.cumsum(self._joint) - 1)[pattern.indices]
            self._cells = place[rows] * self._joint.sum() + place[columns]
            self._owners = self._settings[rows]
        else:
            self._joint = np.zeros_like(self._joint)

    def multipliers(self, shots: RealArray, coefficients: RealArray) -> RealArray:
        """Return ``λ`` for coefficients ``(strings, observables)``. Without shots it is 0."""
        from scipy.linalg import cho_factor, cho_solve

        shots = shots / self.scales
        hits = shots @ self.pattern
        solution = coefficients * (self._variances / np.where(hits, hits, np.inf))[:, None]
        if (size := int(self._joint.sum())) and (kept := hits[self._joint] > 0).any():
            information = np.bincount(self._cells, self._values * shots[self._owners], size**2)
            matrix = information.reshape(size, size)
            matrix = matrix if kept.all() else matrix[np.ix_(kept, kept)]
            solved = self._joint & (hits > 0)
            solution[solved] = cho_solve(
                cho_factor(matrix, check_finite=False), coefficients[solved]
            )
        return solution

    def weights(self, multipliers: RealArray) -> RealArray:
        """Return each entry's weight in one shot, of shape ``(entries, observables)``."""
        return self._inverse @ multipliers[self.pattern.indices] / self.scales[self._settings, None]

    def shot_variances(self, multipliers: RealArray) -> RealArray:
        """Return the variance of one shot of each setting, summed over the observables."""
        each = np.vecdot(self.weights(multipliers), multipliers[self.pattern.indices])
        return np.bincount(self._settings, each, self.pattern.shape[0]).clip(0)
