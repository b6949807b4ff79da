"""Estimates from a shadow whose settings were chosen, and not drawn."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._checks import one_of, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import Bits, RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.shadows._axes import MeasuredAxes, require_single_qubits
from qmt_plugin.shadows._corrections import Corrections
from qmt_plugin.shadows._duals import FIXED_DUALS
from qmt_plugin.shadows._estimation import FITTED_DUALS
from qmt_plugin.shadows._fixed_sensitivity import calibration_errors, unseen_flip_variance
from qmt_plugin.shadows._local_povm import LocalPOVM
from qmt_plugin.tailoring._batch import RoundShots
from qmt_plugin.tailoring._estimation import (
    omitted,
    unmeasured,
    weighted_shots,
)
from qmt_plugin.tailoring._itemised import CalibrationVariance, Itemised, StateVariance
from qmt_plugin.tailoring._moments import Moments, Strings
from qmt_plugin.tailoring._tailor import Stage

_TILT_CAUTION = (
    "Tilted detectors mix in strings that no shot measured, and their bound widens the error bar. "
    "Allow more rounds or shots, or use MitigatedEstimator, which turns the axes back."
)


class FixedRecords:
    """The shots of fixed settings, round by round, with what measured them."""

    def __init__(
        self,
        sites: Sequence[LocalPOVM],
        bases: NDArray[Any],
        outcomes: NDArray[Any],
        stages: Sequence[Stage],
        corrections: Corrections,
    ) -> None:
        self._sites, self._corrections, self._stages = sites, corrections, stages
        self.axes = MeasuredAxes(sites)
        repeats, weights = outcomes.shape[1], corrections.weights()
        edges = np.cumsum([0, *(stage.shots // repeats for stage in stages)]).tolist()
        is_drawn = corrections.twirl is not None or weights is not None
        self.batches: list[RoundShots] = []
        self._weights: list[RealArray] = []
        for stage, (start, end) in zip(stages, itertools.pairwise(edges), strict=True):
            rows = bases[start : end : stage.unit // repeats].astype(np.uint8)
            bits = outcomes[start:end].reshape(stage.shots, -1).astype(np.uint8, copy=False)
            draws = np.arange(len(rows)) if is_drawn else None
            sizes = np.full(len(rows), stage.unit)
            self.batches.append(RoundShots(rows, sizes, bits, stage.share, stage.planned, draws))
            if weights is not None:
                self._weights.append(np.repeat(weights[start:end], repeats))
        self._repeats = repeats

    @staticmethod
    def require_consistent(
        sites: Sequence[LocalPOVM], outcomes: NDArray[Any], stages: Sequence[Stage]
    ) -> None:
        """Refuse rounds that do not describe these shots."""
        require_single_qubits(sites)
        rows, repeats, width = outcomes.shape
        fits = sum(stage.shots for stage in stages) == rows * repeats and all(
            0 < stage.share <= 1 + 1e-9
            and 0 < stage.unit <= stage.shots
            and stage.unit % repeats == stage.shots % stage.unit == 0
            and (stage.planned is None or stage.planned.shape[1:] == (width,))
            for stage in stages
        )
        if not fits:
            raise InputError(f"The rounds do not fit {rows} settings of {repeats} shots.")

    def itemised(self, observable: PauliSum, optimise: bool = True) -> Itemised:
        """Estimate an observable. Without ``optimise``, the shots of a string count alike."""
        corrections, nothing = self._corrections, CalibrationVariance(np.zeros(4))
        constant, terms = observable.split()
        terms = corrections.rescaled(terms)
        if not len(terms.letters):
            return Itemised(constant, StateVariance(np.zeros(len(self.batches))), nothing)
        qubits: list[int] = np.flatnonzero(terms.letters.any(axis=0)).tolist()
        axes, batches = self.axes, [batch.on(qubits) for batch in self.batches]
        if len(qubits) < len(self._sites):
            axes = MeasuredAxes([self._sites[qubit] for qubit in qubits])
        found = axes.rewritten(terms.letters[:, qubits], np.abs(terms.coefficients))
        coefficients = terms.coefficients @ found.matrix
        shots = weighted_shots(
            found.letters, coefficients, batches, axes.read, optimise, self._weights or None
        )
        moments, state = shots.moments, shots.variance
        runs = moments.hits / max(stage.unit for stage in self._stages)
        seen = PauliSum(found.letters, coefficients * (moments.hits > 0))
        unseen = corrections.unseen_variance(seen, runs)
        if corrections.twirl is not None:
            unseen += unseen_flip_variance(axes, coefficients, moments, batches, runs)
        state = replace(state, unseen=state.unseen + unseen)

        bias, calibration, cautions = 0.0, nothing, []
        if any(map(len, axes.errors)):
            rows = np.concatenate(shots.deviations).reshape(-1, self._repeats).sum(axis=1)
            prepared = [corrections.prepared[qubit] for qubit in qubits if corrections.prepared]
            bias, calibration = calibration_errors(
                axes, coefficients, moments, batches, prepared, corrections.shifts(rows * len(rows))
            )
        if corrections.twirl is not None:
            twirled = corrections.twirl_variance(terms, found.matrix @ moments.means)
            calibration = replace(calibration, parts=calibration.parts + twirled * np.eye(4)[0])
            cautions += corrections.twirl_doubts(terms)
        variance, dropped = (
            state.total + calibration.total,
            np.abs(terms.coefficients) * found.dropped,
        )
        missing, matters = omitted(moments, coefficients, variance, self._stages, dropped)
        absent = (abs(found.matrix[:, moments.hits == 0]) > 0.5).sum(axis=1) > 0
        lacking = unmeasured(terms.labels(absent)) * matters
        cautions += lacking or [_TILT_CAUTION] * bool(matters and missing > variance)
        mixed = abs(found.matrix).max(axis=0).toarray().ravel() < 0.5
        lacks_tilts = coefficients**2 @ (mixed / moments.hits.clip(1)) > (variance + missing) / 2
        state = replace(state, unmeasured=missing)
        return Itemised(
            constant + shots.value - bias, state, calibration, cautions, bool(lacks_tilts)
        )

    def string_means(self, letters: Bits) -> tuple[RealArray, RealArray]:
        """Return each string's mean, and the weight of its part without shots."""
        terms = self._corrections.rescaled(PauliSum(letters, np.ones(len(letters))))
        found = self.axes.rewritten(letters, terms.coefficients)
        strings = Strings.apart(found.letters)
        weights: Sequence[RealArray | None] = self._weights or [None] * len(self.batches)
        parts = (
            Moments.of(strings, batch, self.axes.read, weights=own)[0]
            for batch, own in zip(self.batches, weights, strict=True)
        )
        moments = Moments.pooled(strings, parts)
        matrix = found.matrix * terms.coefficients[:, None]
        unknown = abs(matrix) @ (moments.hits == 0) + found.dropped
        return matrix @ moments.means, unknown


class FixedEstimator:
    """One choice of duals on fixed settings, for any number of observables."""

    def __init__(
        self, records: FixedRecords, duals: str | Mapping[tuple[int, ...], Any], groups: int = 1
    ) -> None:
        if isinstance(duals, Mapping) or whole_number(groups, "groups") > 1:
            raise InputError(
                "Your own duals and groups= need settings that were drawn at random, and these "
                "were chosen. Leave them out."
            )
        self._records = records
        self._optimises = one_of(duals, "duals", (*FITTED_DUALS, *FIXED_DUALS)) in FITTED_DUALS

    def __call__(self, observable: PauliSum) -> tuple[Estimate, list[str]]:
        """Return the estimate, and the warnings that go with it."""
        found = self._records.itemised(observable, self._optimises)
        return found.estimate, found.cautions
