"""The error that an uncertain calibration leaves in an estimate.

If the true effects differ from the calibrated ones by ``δe``, the estimate is off by
``Σ_k ω(k) δp(k)`` to first order. For one block's ``δe[k, P]``, that is the mean over shots of the
estimator with the block's outcome replaced by ``k``, times the shot's own weight for ``P``.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmt_plugin.base._types import RealArray
from qmt_plugin.detectors._local_povm import JointPOVM, LocalPOVM
from qmt_plugin.estimation.drawn._records import Records
from qmt_plugin.estimation.drawn._terms import Terms
from qmt_plugin.uncertainty._sources import Shifts, add_shifts

# The slopes only scale an error bar, so on large problems a part of the shots is enough.
_CHEAP_PRODUCTS = 2 * 10**7
_THINNING = 16


class Sensitivity:
    """Slopes of an estimate by every uncertain block's effects, from two halves of the shots."""

    def __init__(self, local_povms: Sequence[LocalPOVM], records: Records, letters: int) -> None:
        self._sites = local_povms
        total = records.units * records.repeats
        wanted = max(total // _THINNING, _CHEAP_PRODUCTS // letters, 2 * records.period)
        rounds = min(records.rounds, wanted // records.period)
        codes = records.codes[:, : rounds * records.period, : max(1, wanted // records.units)]
        sample = replace(records.part(slice(codes.shape[1])), codes=codes)
        self._halves = [sample.part(half) for half in sample.splits(2)]
        self._slopes: dict[int, RealArray] = {}

    def add_products(self, terms: Terms, tables: Sequence[RealArray], share: float = 1.0) -> None:
        """Count an estimator that multiplies the factors in ``tables``, with this weight."""
        for half, records in enumerate(self._halves if share else ()):
            sums = terms.derivatives(tables, records)
            for joint_povm, table, povm_sums in zip(terms.joint_povms, tables, sums, strict=True):
                self._add(half, joint_povm, share * table, povm_sums)

    def add_table(self, joint_povm: JointPOVM, table: RealArray) -> None:
        """Count a function of one joint POVM's outcome that is added to the estimator."""
        for half, records in enumerate(self._halves):
            counts = np.bincount(
                joint_povm.outcomes(records.shots), records.shot_weights, joint_povm.size
            )
            self._add(half, joint_povm, table[None], counts[None].astype(float))

    def shifts(self) -> tuple[Shifts, Shifts]:
        """Return those of the estimate from each half, whose product leaves out their noise."""
        halves = Shifts(), Shifts()
        for member, slopes in self._slopes.items():
            site = self._sites[member]
            # The slopes are by the true effects, and a mode moves the calibrated ones.
            moved = -np.einsum("hkp,ekp->he", slopes, site.joint(site.all_modes[0]))
            for total, half_moved in zip(halves, moved, strict=True):
                add_shifts(total, site.by_source(half_moved[None]))
        return halves

    def _add(self, half: int, joint_povm: JointPOVM, tables: RealArray, sums: RealArray) -> None:
        shots = max(1, self._halves[half].units * self._halves[half].repeats)
        faster = 1
        for member, local_povm in zip(joint_povm.members, joint_povm.local_povms, strict=True):
            if local_povm.modes:
                shape = (-1, local_povm.size, faster)
                pairs = np.einsum("akb,alb->kl", tables.reshape(shape), sums.reshape(shape))
                slopes = self._slopes.setdefault(member, np.zeros((2, *local_povm.effects.shape)))
                slopes[half] += pairs @ local_povm.canonical.T / shots
            faster *= local_povm.size
