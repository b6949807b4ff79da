"""Duals that are fitted to the shots, without the bias that this would bring.

The units are cut into three folds, and each is evaluated with the mean of the duals fitted to the
other two. Those two also test each other's fits, so even the choice among duals never sees the fold
that it is applied to.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qmt_plugin._types import RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.shadows._controls import BasisControlVariate, control_windows, fit_windows
from qmt_plugin.shadows._duals import empirical_duals, unbiased_tables
from qmt_plugin.shadows._local_povm import LocalPOVM
from qmt_plugin.shadows._records import Records
from qmt_plugin.shadows._sensitivity import Sensitivity
from qmt_plugin.shadows._terms import Terms

FOLDS = 3
_OTHERS = [(1, 2), (0, 2), (0, 1)]


@dataclass(frozen=True)
class Candidate:
    """One kind of duals, fitted to each fold.

    Attributes:
        values: ``values[i][j]`` is the estimate from each shot of fold ``i``, with the duals of
            fold ``j``.
        canonical: Whether these are the canonical weights, less some controls.
        add_slopes: Counts all else that depends on the calibration, given each fold's share.
    """

    values: Sequence[Sequence[RealArray] | RealArray]
    canonical: bool = True
    add_slopes: Callable[[Sensitivity, RealArray], None] = lambda *_: None


def controlled(
    terms: Terms, local_povms: Sequence[LocalPOVM], folds: Sequence[Records]
) -> list[Candidate]:
    """Return canonical duals: plain, with the basis control variate, and with all controls."""
    period, control = folds[0].period, BasisControlVariate(terms)
    canonical, means = zip(*map(control.fit, folds), strict=True)
    plain = [np.broadcast_to(values, (FOLDS, len(values))) for values in canonical]
    steadied = plain
    # A complete list of settings holds each basis exactly as often as expected.
    if period == 1:
        steadied = [
            v - control.values(np.array(means), f) for v, f in zip(plain, folds, strict=True)
        ]

    joint_povms = control_windows(terms, local_povms, folds[0].units)
    outcomes = [[joint_povm.outcomes(fold.shots) for joint_povm in joint_povms] for fold in folds]
    rounds = (values[i].reshape(-1, period) for i, values in enumerate(steadied))
    # Differences between listed settings add nothing to the error, so they are not fitted.
    scatter = [(values - values.mean(axis=0)).ravel() for values in rounds]
    tables = [fit_windows(joint_povms, *pair) for pair in zip(outcomes, scatter, strict=True)]
    optimized = [np.array(values, order="C") for values in steadied]
    for i, others in enumerate(_OTHERS):
        for j in others:
            for table, seen in zip(tables[j], outcomes[i], strict=True):
                optimized[i][j] -= table.take(seen)

    def add_slopes(sensitivity: Sensitivity, shares: RealArray) -> None:
        # The basis control variate is a function of the bases alone, which no calibration can bias.
        for joint_povm, *fitted in zip(joint_povms, *tables, strict=True):
            sensitivity.add_table(joint_povm, -shares @ np.array(fitted))

    return [Candidate(plain), Candidate(steadied), Candidate(optimized, add_slopes=add_slopes)]


def empirical(
    observable: PauliSum,
    local_povms: Sequence[LocalPOVM],
    members: Sequence[int],
    folds: Sequence[Records],
    block_size: int,
) -> Candidate:
    """Return the duals of the observed frequencies, on blocks of the local POVMs ``members``."""
    fits = []
    for fold in folds:
        duals = empirical_duals(local_povms, members, fold, block_size)
        terms = Terms(observable, list(duals))
        fits.append((terms, unbiased_tables(terms, duals)))
    values = [
        [np.empty(0) if i == j else t.values(tables, fold) for j, (t, tables) in enumerate(fits)]
        for i, fold in enumerate(folds)
    ]

    def add_slopes(sensitivity: Sensitivity, shares: RealArray) -> None:
        for (terms, tables), share in zip(fits, shares, strict=True):
            sensitivity.add_products(terms, tables, share)

    return Candidate(values, canonical=False, add_slopes=add_slopes)


def cross_fit(
    candidates: Sequence[Candidate], terms: Terms, records: Records, slopes: Sensitivity | None
) -> list[RealArray]:
    """Return each fold's estimate per unit, with the candidate that does best on the other two."""
    parts, shares = [], np.zeros((len(candidates), FOLDS))
    for i, (j, k) in enumerate(_OTHERS):
        tests = [(each.values[j][k], each.values[k][j]) for each in candidates]
        best = int(
            np.argmin([sum(map(records.variance_of_mean, map(records.per_unit, t))) for t in tests])
        )
        values = candidates[best].values[i]
        parts.append(records.per_unit((values[j] + values[k]) / 2))
        shares[best, [j, k]] += 1 / (2 * FOLDS)
    if slopes is not None:
        canonical = terms.used(
            [joint_povm.local_povms[0].canonical for joint_povm in terms.joint_povms]
        )
        slopes.add_products(terms, canonical, shares[[c.canonical for c in candidates]].sum())
        for candidate, share in zip(candidates, shares, strict=True):
            if share.any():
                candidate.add_slopes(slopes, share)
    return parts
