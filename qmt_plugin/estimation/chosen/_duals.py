"""The dual frame of chosen settings with the least variance.

With ``K_s`` the covariance of the strings that setting ``s`` measures and ``m_s`` its shots, solve
``(Σ m_s K_s^-1) λ = c``. Each shot then gives its strings the weights ``K_s^-1 λ`` (Yen, Ganeshram
and Izmaylov, arXiv:2201.01471). They add up to ``c`` whatever ``K`` is, so no ``K`` adds a bias.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.estimation._settings import hits_of
from qmt_plugin.estimation.chosen._moments import Moments
from qmt_plugin.estimation.chosen._pair_covariances import PairCovariances

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SettingDuals:
    """The best weights of some settings, for any shots and coefficients.

    An entry is one string in one setting that measures it, in the order of ``pattern.data``.

    Args:
        pattern: The strings that each setting measures.
        moments: What is known of the state.
        doubt: A variance to add to each string, if that knowledge is of another state.
        pairs: A model to take the place of both, with the settings, if any may have pairs.

    Attributes:
        scales: A factor on each setting's covariance. All are 1 at first.
    """

    def __init__(
        self,
        pattern: "csr_array",
        moments: Moments,
        doubt: float = 0.0,
        pairs: tuple[PairCovariances, NDArray[Any]] | None = None,
    ) -> None:
        from scipy.sparse import csr_array

        self.pattern, self.scales = pattern, np.ones(pattern.shape[0])
        self._settings = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        is_joint = (moments.strings.joint & moments.sums[0].any())[pattern.indices]
        self._joint = np.bincount(pattern.indices, is_joint, pattern.shape[1]) > 0
        self._precisions = 1 / (moments.variances + doubt)[pattern.indices]
        if pairs is not None:
            for number in np.unique(self._settings[~is_joint]):
                span = slice(*pattern.indptr[number : number + 2])
                self._precisions[span] = 1 / pairs[0].variances(
                    pairs[1][number], pattern.indices[span]
                )
        self._diagonal, self._inverse = ~is_joint * self._precisions, None
        if not len(entries := np.flatnonzero(is_joint)):
            return

        def inverse(members: IntArray) -> NDArray[Any]:
            if pairs is not None:
                return pairs[0].inverse(
                    pairs[1][self._settings[members[0]]], pattern.indices[members]
                )
            return np.linalg.inv(
                moments.covariance(pattern.indices[members]) + doubt * np.eye(len(members))
            )

        sizes = np.bincount(self._settings[entries], minlength=pattern.shape[0])
        inverses = (
            inverse(members).ravel()
            for members in np.split(entries, np.cumsum(sizes[sizes > 0])[:-1])
        )
        self._values, lengths = np.concatenate([*inverses]), sizes[self._settings] * is_joint
        rows, edges = np.arange(pattern.nnz).repeat(lengths), np.append(0, np.cumsum(lengths))
        self._owners = self._settings[rows]
        columns = entries[
            (np.cumsum(sizes) - sizes)[self._owners] + np.arange(len(rows)) - edges[rows]
        ]
        self._inverse = csr_array((self._values, columns, edges), (pattern.nnz, pattern.nnz))
        place = (np.cumsum(self._joint) - 1)[pattern.indices]
        self._cells = place[rows] * self._joint.sum() + place[columns]

    def costs(self, shots: RealArray) -> RealArray:
        """Return the variance of each string's own best mean. Without shots it is 0."""
        each = (shots / self.scales)[self._settings] * self._precisions
        information = np.bincount(self.pattern.indices, each, self.pattern.shape[1])
        return 1 / np.where(information, information, np.inf)

    def multipliers(self, shots: RealArray, coefficients: RealArray) -> RealArray:
        """Return ``λ`` for coefficients ``(strings, observables)``. Without shots it is 0."""
        from scipy.linalg import cho_factor, cho_solve

        solution, shots = coefficients * self.costs(shots)[:, None], shots / self.scales
        hits = hits_of(self.pattern, shots)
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
        selected = multipliers[self.pattern.indices]
        joint = 0 if self._inverse is None else self._inverse @ selected
        return (self._diagonal[:, None] * selected + joint) / self.scales[self._settings, None]

    def shot_variances(self, multipliers: RealArray) -> RealArray:
        """Return the variance of one shot of each setting, summed over the observables."""
        each = np.vecdot(self.weights(multipliers), multipliers[self.pattern.indices])
        return np.bincount(self._settings, each, self.pattern.shape[0]).clip(0)
