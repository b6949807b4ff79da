"""The error that an uncertain calibration leaves in an estimate.

If the true effects differ from the calibrated ones by ``δe``, the estimate is off by
``Σ_k ω(k) δp(k)`` to first order. For one site's ``δe[k, P]``, that is the mean over shots of the
estimator with the site's outcome replaced by ``k``, times the shot's own weight for ``P``.
"""

from collections.abc import Sequence

import numpy as np

from qmt_plugin._types import RealArray
from qmt_plugin.shadows._local_povm import JointPOVM, LocalPOVM
from qmt_plugin.shadows._records import Records
from qmt_plugin.shadows._terms import Terms

# The slopes only scale an error bar, so on large problems a part of the shots is enough.
_CHEAP_PRODUCTS = 2 * 10**7
_THINNING = 16


class Sensitivity:
    """Slopes of an estimate by every uncertain site's effects, from two halves of the shots."""

    def __init__(self, sites: Sequence[LocalPOVM], records: Records, letters: int) -> None:
        self._sites = sites
        total = records.units * records.repeats
        wanted = max(total // _THINNING, _CHEAP_PRODUCTS // letters, 2 * records.period)
        rounds = min(records.rounds, wanted // records.period)
        codes = records.codes[:, : rounds * records.period, : max(1, wanted // records.units)]
        sample = Records(codes, records.period)
        self._halves = [sample.part(half) for half in sample.splits(2)]
        self._slopes: dict[int, RealArray] = {}

    def add_products(self, terms: Terms, tables: Sequence[RealArray], share: float = 1.0) -> None:
        """Count an estimator that multiplies the factors in ``tables``, with this weight."""
        for half, records in enumerate(self._halves if share else ()):
            for chunk in records.chunks():
                codes = chunk.shots
                derivatives = terms.derivatives(terms.look_up(tables, codes))
                for window, table, rows in zip(terms.windows, tables, terms.rows, strict=True):
                    seen = window.outcomes(codes)
                    sums = np.array([np.bincount(seen, r, window.size) for r in derivatives[rows]])
                    self._add(half, window, share * table, sums.astype(float))

    def add_table(self, window: JointPOVM, table: RealArray) -> None:
        """Count a function of one window's outcome that is added to the estimator."""
        for half, records in enumerate(self._halves):
            counts = np.bincount(window.outcomes(records.shots), minlength=window.size)
            self._add(half, window, table[None], counts[None].astype(float))

    def variance(self) -> float:
        """Return the variance. A product of independent halves does not count the slopes' noise."""
        total = 0.0
        for member, slopes in self._slopes.items():
            site = self._sites[member]
            assert site.uncertainty is not None
            first, second = np.einsum("hkp,ekp->he", slopes, site.joint(site.uncertainty))
            total += float(first @ second)
        return max(total, 0.0)

    def _add(self, half: int, window: JointPOVM, tables: RealArray, sums: RealArray) -> None:
        shots = max(1, self._halves[half].units * self._halves[half].repeats)
        faster = 1
        for member, site in zip(window.members, window.sites, strict=True):
            if site.uncertainty is not None:
                shape = (-1, site.size, faster)
                pairs = np.einsum("akb,alb->kl", tables.reshape(shape), sums.reshape(shape))
                slopes = self._slopes.setdefault(member, np.zeros((2, *site.effects.shape)))
                slopes[half] += pairs @ site.canonical.T / shots
            faster *= site.size
