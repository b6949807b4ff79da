"""Duals that are fitted to the shots, without the bias that this would bring.

The units are cut into three folds, and each is evaluated with the mean of the duals fitted to the
other two. Those two also test each other's fits, so even the choice among duals never sees the fold
that it is applied to. With so many shots that pilots serve, one fit is as good as the mean of two.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np

from qmt_plugin.base._types import RealArray
from qmt_plugin.detectors._local_povm import JointPOVM, LocalPOVM
from qmt_plugin.estimation.drawn._controls import (
    BasisControlVariate,
    WindowFit,
    control_windows,
    fit_windows,
)
from qmt_plugin.estimation.drawn._duals import correlated_blocks, empirical_duals, unbiased_tables
from qmt_plugin.estimation.drawn._records import Records
from qmt_plugin.estimation.drawn._sensitivity import Sensitivity
from qmt_plugin.estimation.drawn._terms import Terms
from qmt_plugin.operators._observables import PauliSum

FitT = TypeVar("FitT")

FOLDS = 3
_OTHERS = [(1, 2), (0, 2), (0, 1)]
# A pilot has so many settings, and so many that measure the rarest term.
_PILOT_UNITS, _PILOT_HITS = 3000, 36
# Below so many products of a letter and a shot, a pilot would save no time worth having.
_CHEAP_PRODUCTS = 10**8
# Windows are not worth a pass over all shots if their terms hold less of the variance than this.
_WINDOWS_SHARE = 0.4
# Fits are kept for further observables while they hold about so many shots in all.
_KEPT_SHOTS = 10**7


class Folds:
    """The folds of some records, with the fits to them that observables can share."""

    def __init__(self, local_povms: Sequence[LocalPOVM], records: Records) -> None:
        self.sites, self.records = local_povms, records
        self.parts = [records.part(fold) for fold in records.splits(FOLDS)]
        self._fits: dict[Any, Any] = {}

    def fit(
        self, fitter: Callable[[JointPOVM, Records], FitT], block: JointPOVM, fold: int
    ) -> FitT:
        """Return what ``fitter`` makes of one block's outcomes in one fold."""
        key, part = (fitter, block.members, fold), self.parts[fold]
        if (found := self._fits.get(key)) is None:
            if len(self._fits) * max(part.units * part.repeats, 2**16) > _KEPT_SHOTS:
                self._fits = {}
            found = self._fits[key] = fitter(block, part)
        return found

    def pilots(self, terms: Terms, chances: RealArray) -> list[Records]:
        """Return the starts of the folds, if duals can be chosen by those, or else the folds.

        Args:
            terms: Those of the observable.
            chances: That of a setting to measure each term, or NaN.
        """
        records, units = self.records, max(_PILOT_UNITS, _PILOT_HITS / chances.min().clip(1e-30))
        products = terms.num_letters * records.units * records.repeats
        is_worth_it = products > _CHEAP_PRODUCTS and 2 * FOLDS * units < records.units
        if records.period > 1 or not np.isfinite(chances).all() or not is_worth_it:
            return self.parts
        members = np.append(terms.members, -1)[terms.factors]
        inside = np.zeros(len(members), dtype=bool)
        for window in control_windows(terms, self.sites, self.parts[0].units):
            holds = np.zeros(len(self.sites) + 1, dtype=bool)
            holds[[*window.members, -1]] = True
            inside |= holds[members].all(axis=1)
        variances = terms.coefficients**2 / chances
        if variances @ inside > _WINDOWS_SHARE * variances.sum():
            return self.parts
        return [part.part(slice(int(units))) for part in self.parts]


@dataclass(frozen=True)
class Candidate:
    """One kind of duals, fitted to each fold.

    Attributes:
        values: Gives the estimate from each shot of a fold or a pilot, with the duals of a fold.
        canonical: Whether these are the canonical weights, less some controls.
        add_slopes: Counts all else that depends on the calibration, given each fold's share.
    """

    values: Callable[[Records, int], RealArray]
    canonical: bool = True
    add_slopes: Callable[[Sensitivity, RealArray], None] = lambda *_: None


def controlled(terms: Terms, folds: Folds, pilots: Sequence[Records]) -> list[Candidate]:
    """Return canonical duals: plain, with the basis control variate, and with all controls."""
    period, control = folds.records.period, BasisControlVariate(terms)
    fitted = cache(lambda fold: control.fit(pilots[fold]))

    @cache
    def plain(records: Records, _: int) -> RealArray:
        if records in pilots[: FOLDS if pilots is folds.parts else -1]:
            return fitted(pilots.index(records))[0]
        return terms.values(terms.canonical, records)

    @cache
    def steadied(records: Records, fit: int) -> RealArray:
        # A complete list of settings holds each basis exactly as often as expected.
        if period > 1:
            return plain(records, fit)
        return plain(records, fit) - control.values(fitted(fit)[1], records)

    if pilots is not folds.parts:
        return [Candidate(plain), Candidate(steadied)]
    windows = control_windows(terms, folds.sites, pilots[0].units)
    problems = {
        fold: [folds.fit(WindowFit, window, i) for window in windows]
        for i, fold in enumerate(pilots)
    }
    tables = []
    for i, fold in enumerate(pilots if windows else ()):
        rounds = steadied(fold, i).reshape(-1, period)
        # Differences between listed settings add nothing to the error, so they are not fitted.
        tables.append(fit_windows(problems[fold], (rounds - rounds.mean(axis=0)).ravel()))

    def optimized(records: Records, fit: int) -> RealArray:
        controls = (
            tables[fit][k].take(problem.outcomes) for k, problem in enumerate(problems[records])
        )
        return steadied(records, fit) - sum(controls)

    def add_slopes(sensitivity: Sensitivity, shares: RealArray) -> None:
        # The basis control variate is a function of the bases alone, which no calibration can bias.
        for window, *fitted in zip(windows, *tables, strict=True):
            sensitivity.add_table(window, -shares @ np.array(fitted))

    return [Candidate(plain), Candidate(steadied), Candidate(optimized, add_slopes=add_slopes)]


def empirical(
    observable: PauliSum,
    members: Sequence[int],
    folds: Folds,
    pilots: Sequence[Records],
    block_size: int,
) -> Candidate:
    """Return the duals of the observed frequencies, on blocks of the local POVMs ``members``."""

    @cache
    def fitted(fold: int) -> tuple[Terms, list[RealArray]]:
        blocks = correlated_blocks(folds.sites, members, pilots[fold], block_size)
        terms = Terms(observable, blocks)
        duals = {block: folds.fit(empirical_duals, block, fold) for block in blocks}
        return terms, unbiased_tables(terms, duals)

    def values(records: Records, fit: int) -> RealArray:
        terms, tables = fitted(fit)
        # Single precision halves the time of many shots, and errs far less than any number of them.
        kind: Any = float if pilots is folds.parts else np.float32
        return terms.values([table.astype(kind) for table in tables], records)

    def add_slopes(sensitivity: Sensitivity, shares: RealArray) -> None:
        for fold in np.flatnonzero(shares).tolist():
            sensitivity.add_products(*fitted(fold), shares[fold])

    return Candidate(values, canonical=False, add_slopes=add_slopes)


def cross_fit(
    candidates: Sequence[Candidate],
    terms: Terms,
    folds: Folds,
    pilots: Sequence[Records],
    slopes: Sensitivity | None,
) -> list[RealArray]:
    """Return each fold's estimate per unit, with the candidate that does best on the other two."""
    records, parts, shares = folds.records, [], np.zeros((len(candidates), FOLDS))

    @cache
    def tried(candidate: int, pilot: int, fit: int) -> RealArray:
        return records.per_unit(candidates[candidate].values(pilots[pilot], fit))

    for i, (j, k) in enumerate(_OTHERS):
        fits = {j: k, k: j} if pilots is folds.parts else {j: k}
        scores = [
            sum(records.variance_of_mean(tried(c, test, fit)) for fit, test in fits.items())
            for c in range(len(candidates))
        ]
        best = int(np.argmin(scores))
        if pilots is folds.parts:
            parts.append((tried(best, i, j) + tried(best, i, k)) / 2)
        else:
            parts.append(records.per_unit(candidates[best].values(folds.parts[i], j)))
        shares[best, list(fits)] += 1 / (len(fits) * FOLDS)
    if slopes is not None:
        slopes.add_products(terms, terms.canonical, shares[[c.canonical for c in candidates]].sum())
        for candidate, share in zip(candidates, shares, strict=True):
            if share.any():
                candidate.add_slopes(slopes, share)
    return parts
