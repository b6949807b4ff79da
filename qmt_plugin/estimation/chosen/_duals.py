"""The dual frame of chosen settings with the least variance.

With ``K_s`` the covariance of the strings that setting ``s`` measures and ``m_s`` its shots, solve
``(Σ m_s K_s^-1) λ = c``. Each shot then gives its strings the weights ``K_s^-1 λ`` (Yen, Ganeshram
and Izmaylov, arXiv:2201.01471). They add up to ``c`` whatever ``K`` is, so no ``K`` adds a bias.
"""

from typing import TYPE_CHECKING

import numpy as np

from qmt_plugin._types import RealArray
from qmt_plugin.estimation._settings import hits_of
from qmt_plugin.estimation.chosen._moments import Moments

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SettingDuals:
    """The best weights of some settings, for any shots and coefficients.

    An entry is one string in one setting that measures it, in the order of ``pattern.data``.

    Args:
        pattern: The strings that each setting measures.
        moments: What is known of the state.
        doubt: A variance to add to each string, if that knowledge is of another state.

    Attributes:
        scales: A factor on each setting's covariance. All are 1 at first.
    """

    def __init__(self, pattern: "csr_array", moments: Moments, doubt: float = 0.0) -> None:
        from scipy.sparse import csr_array

        self.pattern, self._variances = pattern, moments.variances + doubt
        self.scales = np.ones(pattern.shape[0])
        self._settings = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        is_joint = (moments.strings.joint & moments.sums[0].any())[pattern.indices]
        self._joint = np.bincount(pattern.indices, is_joint, pattern.shape[1]) > 0
        self._diagonal, self._inverse = ~is_joint / self._variances[pattern.indices], None
        if not len(entries := np.flatnonzero(is_joint)):
            return
        sizes = np.bincount(self._settings[entries], minlength=pattern.shape[0])
        groups = np.split(entries, np.cumsum(sizes[sizes > 0])[:-1])
        matrices = (moments.covariance(pattern.indices[own]) for own in groups)
        inverses = (np.linalg.inv(own + doubt * np.eye(len(own))).ravel() for own in matrices)
        self._values, lengths = np.concatenate([*inverses]), sizes[self._settings] * is_joint
        rows, edges = np.arange(pattern.nnz).repeat(lengths), np.append(0, np.cumsum(lengths))
        self._owners = self._settings[rows]
        columns = entries[
            (np.cumsum(sizes) - sizes)[self._owners] + np.arange(len(rows)) - edges[rows]
        ]
        self._inverse = csr_array((self._values, columns, edges), (pattern.nnz, pattern.nnz))
        place = (np.cumsum(self._joint) - 1)[pattern.indices]
        self._cells = place[rows] * self._joint.sum() + place[columns]

    def multipliers(self, shots: RealArray, coefficients: RealArray) -> RealArray:
        """Return ``λ`` for coefficients ``(strings, observables)``. Without shots it is 0."""
        from scipy.linalg import cho_factor, cho_solve

        shots = shots / self.scales
        hits = hits_of(self.pattern, shots)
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
        own = multipliers[self.pattern.indices]
        joint = 0 if self._inverse is None else self._inverse @ own
        return (self._diagonal[:, None] * own + joint) / self.scales[self._settings, None]

    def shot_variances(self, multipliers: RealArray) -> RealArray:
        """Return the variance of one shot of each setting, summed over the observables."""
        each = np.vecdot(self.weights(multipliers), multipliers[self.pattern.indices])
        return np.bincount(self._settings, each, self.pattern.shape[0]).clip(0)
