"""Control variates: functions of the outcomes whose mean is zero in every state.

Subtracting one from an unbiased estimator leaves it unbiased, and every dual frame arises so.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from qmt_plugin.base._types import RealArray
from qmt_plugin.detectors._local_povm import (
    MAX_JOINT_OUTCOMES,
    JointPOVM,
    LocalPOVM,
    inverse_weights,
)
from qmt_plugin.estimation.drawn._records import Records
from qmt_plugin.estimation.drawn._terms import Terms
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.operators._outcomes import distinct

_MAX_WINDOWS = 40
_SWEEPS = 2


class BasisControlVariate:
    """Corrects each term for its bases being drawn more or less often than expected.

    Given the setting, a term's mean weight is ``g <P>``, where ``g`` averages to 1. The control is
    ``μ (g - 1)``, with ``μ`` an estimate of ``<P>``. It leaves a stabiliser with no variance.
    """

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        local_povms = [joint_povm.local_povms[0] for joint_povm in terms.joint_povms]
        self._responses = terms.used(
            [
                np.repeat(local_povm.responses, local_povm.conditional.shape[1], axis=1)
                for local_povm in local_povms
            ]
        )

    def fit(self, records: Records) -> tuple[RealArray, RealArray]:
        """Return each shot's canonical estimate, and each term's ``μ``."""
        (_, ww, wg, gg, total_response), values = self._terms.moments(records, self._responses)
        gg = np.maximum(gg, 1e-30)
        slopes = wg / gg
        hits = np.maximum(total_response**2 / gg, 1e-9)
        # Shrinking what is mostly noise keeps rarely measured terms from gaining variance.
        noise = (np.maximum(ww - slopes * wg, 0) / gg + 1 / (hits * records.repeats)) / hits
        trust = np.maximum(0, 1 - noise / np.maximum(slopes**2, 1e-30))
        return values, np.clip(slopes * trust, -1, 1)

    def values(self, means: RealArray, records: Records) -> RealArray:
        """Return the control in each shot."""
        coefficients = means * self._terms.coefficients
        settings = records if records.repeats == 1 else Records(records.codes[:, :, :1])
        per_unit = self._terms.values(self._responses, settings, coefficients) - coefficients.sum()
        return np.repeat(per_unit, records.repeats)


def control_windows(
    terms: Terms, local_povms: Sequence[LocalPOVM], samples: int
) -> list[JointPOVM]:
    """Choose overlapping windows around the largest terms, as many as ``samples`` can fit."""
    rows = np.sort(np.append(terms.members, -1)[terms.factors], axis=1)
    first, kinds = distinct(rows)
    largest = np.argsort(-np.bincount(kinds, terms.coefficients**2), kind="stable")
    ranked = [frozenset(row) - {-1} for row in rows[first[largest[: 4 * _MAX_WINDOWS]]].tolist()]
    sizes = [local_povm.size for local_povm in local_povms]

    def size(members: frozenset[int]) -> int:
        return math.prod(map(sizes.__getitem__, members))

    # A window can grow over its neighbours while it stays far smaller than the sample.
    chosen, room = [], min(MAX_JOINT_OUTCOMES, samples / 100)
    small = [support for support in ranked if size(support) <= room]
    for support in ranked:
        if size(support) * min(sizes) <= room:
            for other in small:
                if not support.isdisjoint(other) and size(support | other) <= room:
                    support |= other
        chosen.append(support)
    whole = frozenset(terms.members.tolist())
    joint_povms, budget = [], samples / 4
    for members in dict.fromkeys([*chosen, whole]):
        if size(members) <= min(MAX_JOINT_OUTCOMES, samples / 10, budget) and not any(
            members < other and size(other) <= samples / 100 for other in chosen
        ):
            joint_povm = JointPOVM.over(local_povms, sorted(members))
            if any(
                local_povm.span.shape[1] < local_povm.size for local_povm in joint_povm.local_povms
            ):
                joint_povms.append(joint_povm)
                budget -= joint_povm.size
    return sorted(joint_povms[:_MAX_WINDOWS], key=lambda joint_povm: joint_povm.size)


def fit_windows(problems: Sequence["WindowFit"], values: RealArray) -> list[RealArray]:
    """Return one zero-mean table per window, which together explain most of ``values``.

    Args:
        problems: Their windows may overlap, so each is fitted in turn to what the others leave.
        values: The estimate from each shot.
    """
    residual = values - values.mean()
    tables = [np.zeros(len(problem.counts)) for problem in problems]
    for _ in range(_SWEEPS if len(problems) > 1 else 1):
        for table, problem in zip(tables, problems, strict=True):
            sums = np.bincount(problem.outcomes, residual, len(table)) + problem.counts * table
            fitted = problem.solve(sums, noise=float(residual @ residual) / len(residual))
            residual -= (fitted - table).take(problem.outcomes)
            table[:] = fitted
    return tables


class WindowFit:
    """Least squares, on some shots, among the tables that are orthogonal to a window's effects."""

    def __init__(self, joint_povm: JointPOVM, records: Records) -> None:
        self.outcomes = joint_povm.outcomes(records.shots)
        self.counts = np.bincount(self.outcomes, minlength=joint_povm.size)
        self._span = _span(joint_povm.local_povms)
        self._inverse = inverse_weights(self.counts + joint_povm.size / 4 * joint_povm.prior)
        self._gram = self._span.T @ (self._inverse[:, None] * self._span)

    def solve(self, sums: RealArray, noise: float) -> RealArray:
        means = self._inverse * sums
        table = means - self._inverse * (
            self._span @ np.linalg.solve(self._gram, self._span.T @ means)
        )
        # As James and Stein would: pure noise explains this much, so it is taken off.
        explained = float(table @ sums)
        by_chance = noise * (self._span.shape[0] - self._span.shape[1])
        return table * (1 - by_chance / explained) if explained > by_chance else 0 * table


@lru_cache(maxsize=_MAX_WINDOWS)
def _span(local_povms: tuple[LocalPOVM, ...]) -> RealArray:
    return tensor([local_povm.span for local_povm in local_povms])
