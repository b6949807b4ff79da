"""Estimates from settings that were drawn at random."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from qmt_plugin.base._checks import one_of, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._parallel import run_tasks
from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._local_povm import MAX_JOINT_OUTCOMES, JointPOVM
from qmt_plugin.estimation._reporting import unmeasured
from qmt_plugin.estimation.drawn._coverage import informative_shots, require_fair_draw
from qmt_plugin.estimation.drawn._cross_fitting import (
    FOLDS,
    Folds,
    controlled,
    cross_fit,
    empirical,
)
from qmt_plugin.estimation.drawn._duals import (
    FIXED_DUALS,
    fits_empirical,
    given_duals,
    unbiased_tables,
)
from qmt_plugin.estimation.drawn._records import Records
from qmt_plugin.estimation.drawn._sensitivity import Sensitivity
from qmt_plugin.estimation.drawn._strings import StringEstimator, suits_strings
from qmt_plugin.estimation.drawn._terms import Terms, term_means
from qmt_plugin.estimation.drawn._unseen import Unseen, rare_flips
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.uncertainty._estimate import Derivation
from qmt_plugin.uncertainty._linearised import Linearised
from qmt_plugin.uncertainty._sources import Shifts, add_shifts

Duals: TypeAlias = Literal[
    "auto", "optimized", "empirical", "canonical", "average_optimal", "half_sided"
]
FITTED_DUALS = ("auto", "optimized", "empirical")
_FEWEST_ROUNDS = 4 * FOLDS
_NO_SCATTER = 1e-24
_HITS_PER_GROUP = 5
_OBSERVABLES_PER_TASK = 16


class DrawnEstimator:
    """One choice of duals on one set of records, for any number of observables.

    Args:
        records: The shots.
        calibration: What measured them, as local POVMs.
        excitations: The flips at the start of each setting, if the initial excitation is undone.
        duals: As in ``Shadow.estimate``, like the rest.
    """

    def __init__(
        self,
        records: Records,
        calibration: Calibration,
        excitations: Excitations | None = None,
        duals: str | Mapping[tuple[int, ...], Any] = "canonical",
        block_size: int = 2,
        groups: int = 1,
    ) -> None:
        self._sites, self._records = calibration.sites, records
        self._calibration, self._excitations = calibration, excitations
        self._singles = JointPOVM.singles(self._sites)
        self._block_size = whole_number(block_size, "block_size")
        self._groups = whole_number(groups, "groups")
        if self._groups > records.rounds:
            raise InputError(f"groups is {groups}; these shots allow at most {records.rounds}.")
        self._given = given_duals(self._sites, duals) if isinstance(duals, Mapping) else None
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

    def origin(self, observables: Sequence[PauliSum]) -> Derivation:
        """Return what finds the shifts of these observables' values again."""
        # The fits that this call has kept are not worth their memory.
        vars(self).pop("_folds", None)
        return Derivation(
            lambda row: self([observables[row]], keeps_shifts=True).shifts,
            lambda: [self._records.source, *self._calibration.sources()],
        )

    def __call__(self, observables: Sequence[PauliSum], keeps_shifts: bool = False) -> Linearised:
        """Estimate some observables. With ``keeps_shifts`` there is just one."""
        found = Linearised.exact(np.zeros(len(observables)))
        places, strings = self._strings(observables, keeps_shifts)
        found.put(places, strings)
        others = np.delete(np.arange(len(observables)), places)
        if keeps_shifts:
            return self._sum(observables[0], keeps_shifts) if len(others) else found
        tasks = np.split(others, range(_OBSERVABLES_PER_TASK, len(others), _OBSERVABLES_PER_TASK))
        if len(others):
            batches = [[observables[place] for place in task] for task in tasks]
            answers = run_tasks(self._sums, batches, "Estimating")
            for place, answer in zip(others, (a for task in answers for a in task), strict=True):
                found.put([int(place)], answer)
        return found

    def string_means(self, letters: Bits) -> tuple[RealArray, RealArray]:
        """Return each string's canonical estimate, and 1 for those that no shot measured."""
        scaled = self._calibration.rescaled(PauliSum(letters, np.ones(len(letters))))
        terms = Terms(scaled, self._singles)
        hits, _ = informative_shots(terms, self._records)
        return terms.coefficients * term_means(terms, self._records), 1.0 * (hits == 0)

    def _strings(
        self, observables: Sequence[PauliSum], keeps_shifts: bool
    ) -> tuple[IntArray, Linearised]:
        """Estimate the observables that are one short string with shots, and tell their places."""
        records, nothing = self._records, (np.zeros(0, dtype=np.int64), Linearised.exact([]))
        sizes = np.array([len(observable.coefficients) for observable in observables])
        singles, constants = list(observables), np.zeros(len(observables))
        for place in np.flatnonzero(sizes == 2).tolist():
            constants[place], singles[place] = observables[place].split()
            sizes[place] = len(singles[place].coefficients)
        if not (
            len(places := np.flatnonzero(sizes == 1))
            and self._kind in ("auto", *FIXED_DUALS)
            and records.period == 1
            and records.weights is None
            and records.units >= _FEWEST_ROUNDS
            and self._groups <= 2
            and all(map(suits_strings, self._sites))
        ):
            return nothing
        estimator = StringEstimator(self._sites, records, self._kind)
        letters = np.concatenate([singles[place].letters for place in places.tolist()])
        lengths = (letters > 0).sum(axis=1)
        if not (is_short := (lengths > 0) & (lengths <= estimator.most_qubits)).any():
            return nothing
        places, letters = places[is_short], letters[is_short]
        coefficients = np.concatenate([singles[place].coefficients for place in places.tolist()])
        terms, moments = (
            self._calibration.rescaled(PauliSum(letters, coefficients)),
            estimator(letters),
        )
        require_fair_draw(terms, moments.hits, moments.chances, records.units)
        seen = np.flatnonzero(moments.hits > 0)
        scales, means, variances = (
            terms.coefficients[seen],
            moments.means[seen],
            moments.variances[seen],
        )
        found = Linearised.exact(means)
        found.scatter[:, 0], found.calibration = variances, moments.calibration[seen]
        if self._kind == "auto":
            found.unseen = rare_flips(moments.hits[seen] * records.repeats, means, variances)
        if keeps_shifts and len(seen):
            deviations, shifts = estimator.shifts(letters)
            found.shifts = shifts | {records.source: deviations[None]}
        if self._calibration.twirl is not None:
            for rows in np.array_split(np.arange(len(seen)), len(seen) // 256 + 1):
                part, supports = Linearised.exact(means[rows]), letters[seen[rows]] > 0
                shifts = self._calibration.twirl_shifts(
                    part, supports, np.diag(means[rows]), np.eye(len(rows))
                )
                found.calibration[rows] += part.calibration + self._calibration.propagated(
                    shifts, len(rows)
                )
                found.cautions += [(int(rows[row]), text) for row, text in part.cautions]
                found.shifts |= shifts if keeps_shifts else {}
        found.scale(scales)
        found.values += constants[places[seen]]
        return places[seen], found

    def _sums(self, observables: Sequence[PauliSum]) -> list[Linearised]:
        return list(map(self._sum, observables))

    def _sum(self, observable: PauliSum, keeps_shifts: bool = False) -> Linearised:
        records, calibration = self._records, self._calibration
        observable = calibration.rescaled(observable)
        terms = Terms(observable, self._singles)
        if not terms.num_factors:
            return Linearised.exact([terms.constant])
        hits, chances = informative_shots(terms, records)
        sensitivity = None
        if any(joint_povm.local_povms[0].modes for joint_povm in terms.joint_povms):
            sensitivity = Sensitivity(self._sites, records, terms.num_letters)
        if self._kind in FITTED_DUALS:
            parts = self._fitted(observable, terms, chances, sensitivity)
        else:
            parts = [records.per_unit(self._fixed(observable, terms, sensitivity))]

        values, shifts, found = np.concatenate(parts), Shifts(), Linearised.exact([0.0])
        if records.weights is not None and self._excitations and calibration.preparation:
            deviations = values - values.mean()
            shifts = self._excitations.shifts(
                calibration.preparation, deviations[:, None] / len(values)
            )
            runs = hits / records.repeats
            found.unseen += terms.coefficients**2 @ self._excitations.unseen_variances(
                calibration.preparation, runs
            )
            # The weights average to 1, so they need only act on what differs between settings.
            parts = [values := values.mean() + records.weights * deviations]
        found.values[0] = values.mean()
        found.scatter += sum(
            records.variance_of_mean(p) * (len(p) / len(values)) ** 2 for p in parts
        )
        self._allow(found, terms, values, hits, chances)
        if calibration.twirl is not None:
            each = (terms.coefficients * term_means(terms, records))[:, None]
            shifts |= calibration.twirl_shifts(
                found, terms.observable.letters > 0, each, np.ones_like(each)
            )
        first, second = (
            add_shifts(half, shifts) for half in (sensitivity.shifts() if sensitivity else ({}, {}))
        )
        found.calibration += calibration.propagated(first, 1, second)
        if keeps_shifts:
            found.shifts = {source: (shift + second[source]) / 2 for source, shift in first.items()}
            rounds = (part.reshape(-1, records.period) for part in parts)
            centred = np.concatenate([(values - values.mean(axis=0)).ravel() for values in rounds])
            found.shifts[records.source] = centred[None] / len(values)
        return found

    def _allow(
        self,
        found: Linearised,
        terms: Terms,
        values: RealArray,
        hits: RealArray,
        chances: RealArray,
    ) -> None:
        """Add what the scatter between the settings cannot show, and take any median."""
        records, seen = self._records, hits > 0
        cautions = unmeasured(terms.observable.labels(~seen))
        unseen, scatter = Unseen(terms, self._singles, records, hits, chances), found.scatter.item()
        if self._kind in FITTED_DUALS or scatter < _NO_SCATTER * np.sum(terms.coefficients**2):
            # Nearly certain outcomes leave little scatter, and too few rare ones to measure it by.
            found.unseen += unseen.rare_outcomes(scatter)
        drawn = seen & (chances < 1 - 1e-9)
        if records.period == 1 and records.units < _FEWEST_ROUNDS and drawn.any():
            found.scatter += np.sum(terms.coefficients[drawn] ** 2 / chances[drawn]) / records.units
            cautions.append(
                f"{records.units} random settings are too few to average out their draw, "
                "so the error bars are widened. Take more settings."
            )
        if self._groups > 2:
            found.values[0] = np.median([values[g].mean() for g in records.splits(self._groups)])
            found.scatter += (math.pi / 2 - 1) * found.state_variances
            if hits[seen].min(initial=math.inf) < _HITS_PER_GROUP * self._groups * records.repeats:
                cautions.append(
                    f"Most of the {self._groups} groups hold too few settings that measure a term, "
                    "which pulls the median towards zero. Lower groups."
                )
        found.unmeasured += unseen.unmeasured_terms(found.state_variances.item())
        found.cautions += [(0, text) for text in cautions]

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
