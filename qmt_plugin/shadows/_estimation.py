"""From records and an observable to an estimate."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from qmt_plugin._checks import one_of, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.shadows._corrections import Corrections
from qmt_plugin.shadows._coverage import informative_shots, require_fair_draw
from qmt_plugin.shadows._cross_fitting import FOLDS, Folds, controlled, cross_fit, empirical
from qmt_plugin.shadows._duals import FIXED_DUALS, fits_empirical, given_duals, unbiased_tables
from qmt_plugin.shadows._local_povm import MAX_JOINT_OUTCOMES, JointPOVM, LocalPOVM
from qmt_plugin.shadows._records import Records
from qmt_plugin.shadows._sensitivity import Sensitivity
from qmt_plugin.shadows._strings import StringEstimator, suits_strings
from qmt_plugin.shadows._terms import Terms, term_means
from qmt_plugin.shadows._unseen import Unseen, rare_flips
from qmt_plugin.tailoring._estimation import unmeasured

Duals: TypeAlias = Literal[
    "auto", "optimized", "empirical", "canonical", "average_optimal", "half_sided"
]
FITTED_DUALS = ("auto", "optimized", "empirical")
_FEWEST_ROUNDS = 4 * FOLDS
_NO_SCATTER = 1e-24
_HITS_PER_GROUP = 5


class DualEstimator:
    """One choice of duals on one set of records, for any number of observables."""

    def __init__(
        self,
        local_povms: Sequence[LocalPOVM],
        records: Records,
        duals: str | Mapping[tuple[int, ...], Any],
        block_size: int = 2,
        groups: int = 1,
        corrections: Corrections | None = None,
    ) -> None:
        self._sites, self._records = local_povms, records
        self._corrections = corrections or Corrections()
        self._singles = JointPOVM.singles(local_povms)
        self._block_size = whole_number(block_size, "block_size")
        self._groups = whole_number(groups, "groups")
        if self._groups > records.rounds:
            raise InputError(f"groups is {groups}; these shots allow at most {records.rounds}.")
        self._given = given_duals(local_povms, duals) if isinstance(duals, Mapping) else None
        self._kind = "given"
        if self._given is None:
            self._kind = one_of(duals, "duals", (*FITTED_DUALS, *FIXED_DUALS))
        if self._kind in FITTED_DUALS and records.rounds < _FEWEST_ROUNDS:
            if self._kind != "auto":
                raise InputError(
                    f"Fitting duals takes at least {_FEWEST_ROUNDS} settings, or as many shots of "
                    f'a complete list, and here are {records.rounds}. Use duals="canonical".'
                )
            self._kind = "canonical"

    def strings(self, observables: Sequence[PauliSum]) -> dict[int, tuple[Estimate, list[str]]]:
        """Estimate, by their places, those observables that are one short string with shots."""
        records, corrections = self._records, self._corrections
        places = np.flatnonzero([len(one.coefficients) == 1 for one in observables])
        if not (
            len(places)
            and self._kind in ("auto", *FIXED_DUALS)
            and records.period == 1
            and records.weights is None
            and records.units >= _FEWEST_ROUNDS
            and self._groups <= 2
            and all(map(suits_strings, self._sites))
        ):
            return {}
        estimator = StringEstimator(self._sites, records, self._kind, corrections)
        letters = np.concatenate([observables[i].letters for i in places.tolist()])
        lengths = (letters > 0).sum(axis=1)
        if not (short := (lengths > 0) & (lengths <= estimator.most_qubits)).any():
            return {}
        places, letters = places[short], letters[short]
        coefficients = np.concatenate([observables[i].coefficients for i in places.tolist()])
        terms, found = corrections.rescaled(PauliSum(letters, coefficients)), estimator(letters)
        require_fair_draw(terms, found.hits, found.chances, records.units)
        variances, sizes = found.variances, np.abs(terms.coefficients)
        if self._kind == "auto":
            variances = variances + rare_flips(found.hits * records.repeats, variances)
        calibration = found.calibration * sizes**2
        cautions: list[list[str]] = [[] for _ in places]
        for row in range(len(places)) if corrections.twirl is not None else ():
            term = PauliSum(letters[row, None], terms.coefficients[row, None])
            calibration[row] += corrections.twirl_variance(term, found.means[row, None])
            cautions[row] = corrections.twirl_doubts(term)
        columns = np.array(
            [
                terms.coefficients * found.means,
                np.sqrt(variances * sizes**2 + calibration),
                np.sqrt(calibration),
            ]
        )
        rows = zip(places.tolist(), columns.T.tolist(), cautions, found.hits > 0, strict=True)
        return {place: (Estimate(*row), own) for place, row, own, is_seen in rows if is_seen}

    def __call__(self, observable: PauliSum) -> tuple[Estimate, list[str]]:
        """Return the estimate, and the warnings that go with it."""
        records, corrections = self._records, self._corrections
        observable = corrections.rescaled(observable)
        terms = Terms(observable, self._singles)
        if not terms.num_factors:
            return Estimate(terms.constant, 0.0), []
        hits, chances = informative_shots(terms, records)
        sensitivity = None
        if any(
            joint_povm.local_povms[0].uncertainty is not None for joint_povm in terms.joint_povms
        ):
            sensitivity = Sensitivity(self._sites, records, terms.num_letters)

        if self._kind in FITTED_DUALS:
            parts = self._fitted(observable, terms, chances, sensitivity)
        else:
            parts = [records.per_unit(self._fixed(observable, terms, sensitivity))]
        values = np.concatenate(parts)
        shifts = corrections.shifts(values - values.mean()) if records.weights is not None else {}
        if records.weights is not None:
            # The weights average to 1, so they need only act on what differs between settings.
            values = values.mean() + records.weights * (values - values.mean())
            parts = [values]
        variance = sum(records.variance_of_mean(p) * (len(p) / len(values)) ** 2 for p in parts)
        seen, cautions = hits > 0, unmeasured(terms.observable.labels(hits == 0))
        unseen = Unseen(terms, self._singles, records, hits, chances)
        if self._kind in FITTED_DUALS or variance < _NO_SCATTER * np.sum(terms.coefficients**2):
            # Nearly certain outcomes leave little scatter, and too few rare ones to measure it by.
            variance += unseen.rare_outcomes(variance)
        drawn = seen & (chances < 1 - 1e-9)
        if records.period == 1 and records.units < _FEWEST_ROUNDS and drawn.any():
            variance += np.sum(terms.coefficients[drawn] ** 2 / chances[drawn]) / records.units
            cautions.append(
                f"{records.units} random settings are too few to average out their draw, "
                "so the error bars are widened. Take more settings."
            )
        value = float(values.mean())
        if self._groups > 2:
            value = float(np.median([values[g].mean() for g in records.splits(self._groups)]))
            variance *= math.pi / 2
            if hits[seen].min(initial=math.inf) < _HITS_PER_GROUP * self._groups * records.repeats:
                cautions.append(
                    f"Most of the {self._groups} groups hold too few settings that measure a term, "
                    "which pulls the median towards zero. Lower groups."
                )
        variance += unseen.unmeasured_terms(variance)
        variance += corrections.unseen_variance(terms.observable, hits / records.repeats)
        calibration = (
            0.0 if sensitivity is None else sensitivity.variance(corrections.prepared, shifts)
        )
        if corrections.twirl is not None:
            calibration += corrections.twirl_variance(terms.observable, term_means(terms, records))
            cautions += corrections.twirl_doubts(terms.observable)
        estimate = Estimate(value, math.sqrt(variance + calibration), math.sqrt(calibration))
        return estimate, cautions

    def _fixed(
        self, observable: PauliSum, terms: Terms, sensitivity: Sensitivity | None
    ) -> RealArray:
        duals = self._given
        if duals is None:
            duals = {
                joint_povm: FIXED_DUALS[self._kind](joint_povm.local_povms[0])
                for joint_povm in terms.joint_povms
            }
        else:
            terms = Terms(observable, list(duals))
        tables = unbiased_tables(terms, duals)
        if sensitivity is not None:
            sensitivity.add_products(terms, tables)
        return terms.values(tables, self._records)

    def _fitted(
        self, observable: PauliSum, terms: Terms, chances: RealArray, slopes: Sensitivity | None
    ) -> list[RealArray]:
        folds = self._folds
        pilots = folds.pilots(terms, chances) if self._kind == "auto" else folds.parts
        candidates = [] if self._kind == "empirical" else controlled(terms, folds, pilots)
        members = [joint_povm.members[0] for joint_povm in terms.joint_povms]
        if self._kind == "optimized":
            candidates = candidates[-1:]
        elif fits_empirical([self._sites[member] for member in members], self._block_size):
            candidates.append(empirical(observable, members, folds, pilots, self._block_size))
        if not candidates:
            raise InputError(
                f"With block_size={self._block_size}, a block can have over {MAX_JOINT_OUTCOMES} "
                'outcomes, too many for empirical duals. Lower it, or use duals="auto".'
            )
        return cross_fit(candidates, terms, folds, pilots, slopes)

    @cached_property
    def _folds(self) -> Folds:
        return Folds(self._sites, self._records)
