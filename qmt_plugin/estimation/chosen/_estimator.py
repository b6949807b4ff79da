"""Estimates from settings that were chosen, and not drawn. Plain counts are one such setting."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import Bits, RealArray
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._measured_axes import MeasuredAxes
from qmt_plugin.detectors._steering import Divisor
from qmt_plugin.estimation._reporting import coherent_bias, unmeasured
from qmt_plugin.estimation._settings import commuting_sum
from qmt_plugin.estimation._shots import Stage, StateShots
from qmt_plugin.estimation.chosen._moments import Moments, Strings
from qmt_plugin.estimation.chosen._reader import Reader
from qmt_plugin.estimation.chosen._tilts import tilt_slopes
from qmt_plugin.estimation.chosen._weighting import WeightedShots
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.uncertainty._allowances import hidden_by_mean, shared_draws, unseen
from qmt_plugin.uncertainty._estimate import Derivation
from qmt_plugin.uncertainty._linearised import Linearised
from qmt_plugin.uncertainty._sources import (
    ErrorSource,
    Role,
    Shifts,
    add_shifts,
    calibration_variance,
)

# Values are estimated together up to this number, and this many products of one with an entry.
_MOST_VALUES, _MOST_DEVIATIONS = 512, 2**23
# The scatter between so many draws of flips tells all, and single shots add nothing to it.
_MANY_DRAWS = 30
_TILT_CAUTION = (
    "Tilted detectors mix in strings that no shot measured, and their bound widens the error bar. "
    "Allow more rounds or shots, or use MitigatedEstimator, which turns the axes back."
)


@dataclass(frozen=True, eq=False)
class ChosenEstimator:
    """The rounds of one state, with what measured them.

    Attributes:
        rounds: The shots.
        stages: What was fixed before each round.
        calibration: What reads them.
        optimises: Whether the duals are fitted. If not, a round's shots of a string count alike.
        given_source: The shots as a source of errors, if more than their bits tells them apart.
    """

    rounds: Sequence[StateShots]
    stages: Sequence[Stage]
    calibration: Calibration
    optimises: bool = True
    given_source: ErrorSource | None = None

    @cached_property
    def source(self) -> ErrorSource:
        """The shots."""
        return self.given_source or ErrorSource(
            tuple(part for shots in self.rounds for part in (shots.bases, shots.bits)), Role.STATE
        )

    def origin(self, observables: Sequence[PauliSum]) -> Derivation:
        """Return what finds the shifts of these observables' values again."""
        return Derivation(
            lambda row: self([observables[row]], keeps_shifts=True).shifts,
            lambda: [self.source, *self.calibration.sources()],
        )

    def __call__(self, observables: Sequence[PauliSum], keeps_shifts: bool = False) -> Linearised:
        """Estimate some observables. Each gets the value that it would get alone."""
        parts = [observable.split() for observable in observables]
        found = Linearised.exact([0.0] * len(parts), len(self.rounds))
        has_choice = self.optimises and any(len(shots.settings) > 1 for shots in self.rounds)
        sizes = np.array([len(terms.letters) for _, terms in parts], dtype=np.intp)
        # The best duals of a single string count all its shots alike.
        is_fitted = (sizes > 1) & has_choice
        plain = np.flatnonzero((sizes > 0) & ~is_fitted)
        entries = sum(len(shots.bits) for shots in self.rounds)
        if len(plain) * entries > _MOST_DEVIATIONS:
            entries = sum(len(shots.merged.bits) for shots in self.rounds)
        step = int(np.clip(_MOST_DEVIATIONS // max(entries, 1), 1, _MOST_VALUES))
        batches = [
            *(plain[at : at + step] for at in range(0, len(plain), step)),
            *np.argwhere(is_fitted),
        ]
        with serial_blas:
            for rows in batches:
                sums = _Sums(
                    self, [parts[row][1] for row in rows], bool(is_fitted[rows[0]]), keeps_shifts
                )
                found.put(rows, sums.found)
                for column, row in enumerate(rows):
                    if observables[row].draws:
                        found.unmeasured[row] += sums.sampling_variance(column, observables[row])
        found.values += [constant for constant, _ in parts]
        return found

    def string_means(self, letters: Bits) -> tuple[RealArray, RealArray]:
        """Return each string's mean, and the weight of its part without shots."""
        calibration = self.calibration
        scales = calibration.rescaled(PauliSum(letters, np.ones(len(letters)))).coefficients
        found = calibration.rewritten(letters, scales)
        reader = Reader(calibration, np.flatnonzero(letters.any(axis=0)).tolist())
        reader.require(letters[:, reader.columns])
        strings = Strings.apart(found.letters[:, reader.columns])
        moments = self.moments(strings, [shots.on(reader.columns) for shots in self.rounds], reader)
        means, unknown = moments.means, 1.0 * (moments.hits == 0)
        if found.matrix is not None:
            means, unknown = found.matrix @ means, abs(found.matrix) @ unknown
        return scales * means, np.abs(scales) * unknown + found.dropped

    def moments(self, strings: Strings, rounds: Sequence[StateShots], reader: Reader) -> Moments:
        """Return those of some strings, in which each shot has its weight."""
        parts = (
            Moments.of(strings, shots, reader, weights=self.weights(shots))[0] for shots in rounds
        )
        return Moments.pooled(strings, parts)

    def weights(self, shots: StateShots) -> RealArray | None:
        """Return the weight of each shot of a round, from its masks and its flips at the start."""
        starts, steering = self.start_weights(shots), self.calibration.steering
        if shots.masks is None or steering is None:
            return starts
        mask_weights = (shots.masks.scales * steering.mask_weights(shots.masks.errors)).repeat(
            shots.sizes
        )
        return mask_weights if starts is None else mask_weights * starts

    def start_weights(self, shots: StateShots) -> RealArray | None:
        """Return the weight of each shot of a round that undoes the initial excitation, if any."""
        if shots.excitations is None or self.calibration.preparation is None:
            return None
        return shots.excitations.weights(self.calibration.preparation).repeat(shots.sizes)


class _Sums:
    """Some observables without constants, which are estimated in one pass.

    Attributes:
        found: Their values.
    """

    def __init__(
        self, estimator: ChosenEstimator, sums: Sequence[PauliSum], fits: bool, keeps_shifts: bool
    ) -> None:
        self._estimator, self._fits = estimator, fits
        calibration = self._calibration = estimator.calibration
        first, kinds = distinct(every := np.vstack([terms.letters for terms in sums]))
        owners = np.repeat(np.arange(len(sums)), [len(terms.letters) for terms in sums])
        self._terms = calibration.rescaled(PauliSum(every[first], np.ones(len(first))))
        self._asked = np.zeros((len(first), len(sums)))
        self._asked[kinds, owners] = np.concatenate([terms.coefficients for terms in sums])
        self._asked *= self._terms.coefficients[:, None]
        self._qubits = np.flatnonzero(every.any(axis=0) | (calibration.pairs is not None))
        reader = self._reader = Reader.of(calibration, self._qubits.tolist())
        reader.require(self._terms.letters[:, self._qubits])
        self._measured = calibration.rewritten(self._terms.letters, np.abs(self._asked).max(axis=1))
        matrix, letters = self._measured.matrix, self._measured.letters[:, self._qubits]
        self._coefficients = self._asked if matrix is None else matrix.T @ self._asked
        letters = np.pad(letters, ((0, 0), (0, len(reader.columns) - len(self._qubits))))
        self._rounds = [shots.on(reader.columns) for shots in estimator.rounds]
        if not fits and not keeps_shifts:
            self._rounds = [shots.merged for shots in self._rounds]
        stages = [stage.on(reader.columns) for stage in estimator.stages]
        self._shots = WeightedShots(letters, self._coefficients, self._rounds, stages, reader, fits)

        self.found = Linearised.exact(self._shots.values, len(self._rounds))
        self._means, self._divisors = self._shots.moments.means, list[Divisor]()
        if self._rounds[0].masks is not None:
            self._means = estimator.moments(self._shots.moments.strings, self._rounds, reader).means
        shifts, deviations = self._add_scatter(keeps_shifts)
        self._add_calibration(shifts)
        self._add_unmeasured()
        if keeps_shifts:
            by_shots = np.vstack(deviations).T
            # By the uncertainty relation, what a tilt can do to any combination of values goes as
            # that combination's spread. So their allowances are correlated as their shots are.
            family = min((source.first_key for source in self._reader.sources), default=b"")
            unit = by_shots / np.linalg.norm(by_shots, axis=1, keepdims=True).clip(1e-300)
            self.found.shifts = shifts | {estimator.source: by_shots}
            for role, allowance in ((Role.TILT, self._from_tilts), (Role.FLOOR, self.found.floor)):
                source = ErrorSource((estimator.source.key, role), role, family=family)
                self.found.shifts[source] = np.sqrt(allowance)[:, None] * unit

    def sampling_variance(self, column: int, sample: PauliSum) -> float:
        """Return the variance of a mean of sampled strings, from the choice of those strings."""
        moments, constant = self._shots.moments, sample.split()[0]
        # The square of a string's mean, less what its own noise adds to that.
        squares = (self._means**2 * moments.hits - 1) / (moments.hits - 1).clip(1)
        sizes = np.abs(self._asked[:, column] * self._terms.coefficients) * (moments.hits > 1)
        second = np.abs(sample.coefficients).sum() * (sizes @ squares + abs(constant))
        return max(0.0, float(second - (self.found.values[column] + constant) ** 2)) / sample.draws

    def _add_scatter(self, keeps_shifts: bool) -> tuple[Shifts, list[RealArray]]:
        """Count the state's shots. Return the shifts by the populations, and those by the shots."""
        found, shifts, kept = self.found, Shifts(), list[RealArray]()
        preparation, moments = self._calibration.preparation, self._shots.moments
        for number, (shots, deviations) in enumerate(
            zip(self._rounds, self._shots.deviations, strict=True)
        ):
            weights = self._estimator.start_weights(shots)
            if shots.masks is not None:
                deviations = self._add_masks(shots, deviations, shifts)
            elif weights is not None and shots.excitations and preparation:
                by_row = np.add.reduceat(deviations, np.cumsum(shots.sizes) - shots.sizes)
                add_shifts(shifts, shots.excitations.shifts(preparation, by_row))
                # Such weights average to 1, so they need only act on what differs between shots.
                found.values += (weights - 1) @ deviations
                deviations = deviations * weights[:, None]
            repeats = np.ones(len(deviations)) if shots.repeats is None else shots.repeats
            squares = deviations**2
            scatter = repeats @ squares
            # An outcome that occurred once or twice may well be more frequent than that.
            rare = unseen(np.sqrt((squares.max(axis=0) - scatter / repeats.sum()).clip(0)))
            found.unseen = np.maximum(found.unseen, rare)
            excess, sums = np.zeros_like(scatter), deviations[:0]
            if shots.draws is not None:
                numbers = np.unique(shots.draws, return_inverse=True)[1]
                excess, sums = shared_draws(deviations, 1, numbers.repeat(shots.sizes))
            found.scatter[:, number] = scatter + excess
            if keeps_shifts:
                are_many = len(sums) >= _MANY_DRAWS
                sums = sums * np.sqrt(
                    (excess + scatter * are_many) / np.sum(sums**2, 0).clip(1e-300)
                )
                kept += [sums] if are_many else [deviations * np.sqrt(repeats)[:, None], sums]
        found.unseen = np.maximum(found.unseen, self._shots.unseen(found.scatter.sum(axis=1)))
        shared = max(1 if shots.draws is None else shots.sizes.max() for shots in self._rounds)
        hidden, draws, twirl = np.zeros(1), moments.hits / float(shared), self._calibration.twirl
        if (excitations := self._rounds[0].excitations) is not None and preparation is not None:
            hidden = excitations.unseen_variances(preparation, draws)
        if isinstance(twirl, TwirlRecord) and self._calibration.sites:
            offsets = (moments.strings.letters > 0) @ twirl.offsets[self._reader.columns] ** 2
            hidden = hidden + hidden_by_mean(offsets, draws)
        found.unseen += (hidden * (moments.hits > 0)) @ self._coefficients**2
        return shifts, kept

    def _add_masks(self, shots: StateShots, parts: RealArray, shifts: Shifts) -> RealArray:
        """Weight each shot's part in the values, and return the independent errors of that."""
        masks, steering = shots.masks, self._calibration.steering
        assert masks is not None
        assert steering is not None
        by_row = (
            np.add.reduceat(parts, np.cumsum(shots.sizes) - shots.sizes) * masks.scales[:, None]
        )
        if shots.excitations and (preparation := self._calibration.preparation):
            masked = by_row * steering.mask_weights(masks.errors)[:, None]
            add_shifts(shifts, shots.excitations.shifts(preparation, masked))
            by_row *= shots.excitations.weights(preparation)[:, None]
        self._divisors += steering.mask_divisors(masks.errors, by_row)
        weighted = parts * np.asarray(self._estimator.weights(shots))[:, None]
        self.found.values += np.sum(weighted - parts, axis=0)
        return masks.modes(weighted, shots.sizes)

    def _add_calibration(self, shifts: Shifts) -> None:
        found, shots, calibration = self.found, self._shots, self._calibration
        moments, matrix, coefficients = shots.moments, self._measured.matrix, self._coefficients
        letters = moments.strings.letters
        add_shifts(shifts, self._reader.shifts(letters, coefficients, shots.by_cell, shots.joint))
        if calibration.twirl is not None:
            supports = _padded(self._terms.letters, calibration.width) > 0
            terms = self._asked * (self._means if matrix is None else matrix @ self._means)[:, None]
            add_shifts(
                shifts, calibration.twirl_shifts(found, supports, terms, self._asked, shots.paired)
            )
            if calibration.steering is not None:
                self._divisors += calibration.steering.divisors(self._terms.letters, terms)
                add_shifts(shifts, calibration.steering_shifts(found, self._divisors))
        axes, columns = calibration.axis_errors, np.array(self._reader.columns)
        axis_variances = faint_biases = np.zeros(len(found.values))
        if axes.noise[columns].any() or axes.misses[columns].any():
            slopes = self._tilt_slopes(shifts)
            axis_variances, found.floor = axes.variances(slopes, columns)
            faint_biases = axes.evident_biases(slopes, columns)
        found.calibration += calibration.propagated(shifts, len(found.values))
        rest = found.state_variances + calibration_variance(found.calibration)
        found.calibration[:, Role.DESIGN] += axis_variances
        errors, self._from_tilts = np.sqrt(found.variances), axis_variances
        biases, culprits = self._reader.biases(letters)
        for row in np.flatnonzero((biases := biases @ np.abs(coefficients)) > errors).tolist():
            found.cautions.append((row, coherent_bias(biases[row], errors[row], culprits)))
        for row in np.flatnonzero(np.square(faint_biases) * axes.are_alike > rest).tolist():
            text = (
                "The calibration hints at tilted axes, too faintly to turn any one of them back. "
                f"They can bias the result by about {faint_biases[row]:.2g}, and widen its "
                f"error bar to {errors[row]:.2g}. Calibrate with more shots."
            )
            found.cautions.append((row, text))

    def _tilt_slopes(self, shifts: Shifts) -> RealArray:
        """Take off what the shots show of faint tilts, and return a size for the other slopes."""
        calibration, moments, reader = self._calibration, self._shots.moments, self._reader
        if not calibration.sites:
            bounds = moments.turn_bounds(self._coefficients, self._fits)
            if any(len(shots.settings) > 1 for shots in self._rounds):
                return bounds
            # The uncertainty relation bounds the slope of the whole sum too.
            spreads = np.sqrt(self.found.state_variances * moments.hits.max())
            return np.minimum(bounds, spreads[:, None, None])
        shown, rest = tilt_slopes(self._coefficients, moments, self._rounds, reader, self._fits)
        self.found.values -= np.tensordot(shown, calibration.axis_errors.tilts[reader.columns], 3)
        for place, detector in reader.singles:
            if isinstance(detector, MeasuredAxes) and shown[:, place].any():
                add_shifts(shifts, detector.turn_shifts(shown[:, place]))
        return rest

    def _add_unmeasured(self) -> None:
        """Bound the strings that no shot measured, and warn where they matter."""
        found, moments, matrix = self.found, self._shots.moments, self._measured.matrix
        is_missing, variances = moments.hits == 0, found.variances
        dropped = np.abs(self._asked) * self._measured.dropped[:, None]
        sizes = np.abs(self._coefficients) * is_missing[:, None]
        bounds = sizes.sum(axis=0) + dropped.sum(axis=0)
        # A plan leaves out only the smallest terms. Otherwise the slack was another observable's.
        is_planned = np.max(np.abs(self._coefficients) - sizes, axis=0) >= sizes.max(axis=0)
        slack = max(stage.slack for stage in self._estimator.stages) * is_planned
        found.unmeasured = bounds**2
        is_absent = is_missing if matrix is None else (abs(matrix) > 0.5) @ is_missing
        for row in np.flatnonzero(bounds > np.maximum(slack * (1 + 1e-9), np.sqrt(variances) / 2)):
            term_limits = sizes[:, row] * moments.limits
            most = commuting_sum(moments.strings.letters, term_limits) + dropped[:, row].max()
            found.unmeasured[row] = max(
                most**2, min(math.fsum(term_limits) ** 2, variances[row] / 4)
            )
            cautions = unmeasured(self._terms.labels(is_absent & (self._asked[:, row] != 0)))
            if not cautions and found.unmeasured[row] > variances[row]:
                cautions = [_TILT_CAUTION]
            found.cautions += [(int(row), text) for text in cautions]
        if matrix is not None:
            asked = (abs(matrix) > 0.5).T @ (self._asked != 0)
            mixed_in = (self._coefficients * ~asked).T ** 2 @ (1 / moments.hits.clip(1))
            found.lacks_tilts = mixed_in > (variances + found.unmeasured) / 2


def _padded(letters: Bits, width: int) -> Bits:
    return np.pad(letters, ((0, 0), (0, width - letters.shape[1])))
