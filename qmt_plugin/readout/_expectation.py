"""Corrected expectation values. They factorise shot by shot, so no width needs a truncation."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._errors import InputError
from qmt_plugin._types import Bits, RealArray
from qmt_plugin.operators._axis_errors import AxisErrors
from qmt_plugin.operators._observables import OUTCOME_VALUES, PAULI_OF, PauliSum
from qmt_plugin.preparation._fit import PreparedQubit
from qmt_plugin.probes._twirling import UNSEEN_SHOTS, TwirlRecord, variance_of_mean
from qmt_plugin.readout._cluster import QubitReadout
from qmt_plugin.readout._cluster_readout import ClusterReadout, perfect_readout
from qmt_plugin.readout._partial import PartialEstimate, add_to
from qmt_plugin.readout._shots import Shots


@dataclass(frozen=True, eq=False)
class _Factor:
    """A term's letters on one cluster, and each outcome's value that estimates it without bias."""

    readout: ClusterReadout
    weights: RealArray
    residual: float

    @classmethod
    def of(cls, readout: ClusterReadout, letters: Sequence[int]) -> "_Factor":
        weights = _ideal_values(np.array([letters]))[0] @ readout.inverse
        return cls(readout, weights, readout.residual(weights))


@dataclass(frozen=True, eq=False)
class KnownPulses:
    """What the pulses before the readout do to each clbit, in the basis of one circuit.

    Attributes:
        scales: The factors on their signals.
        shifts: For the clbits whose preparation was measured, how its steps move that factor.
        squared_misses: Those of the angles by which they may miss their bases.
    """

    scales: RealArray
    shifts: dict[int, tuple[PreparedQubit, RealArray]]
    squared_misses: RealArray


class Corrector:
    """The shots of one circuit, with the clusters that read them.

    The calibration of a ``twirl`` corrects the readout in place of those.
    """

    def __init__(
        self,
        shots: Shots,
        readouts: Sequence[ClusterReadout],
        pulses: KnownPulses | None = None,
        twirl: TwirlRecord | None = None,
    ) -> None:
        columns = np.ascontiguousarray(shots.bits.T)
        self._counts, self._total = shots.counts, shots.total
        self._pulses, self._twirl, self._shares = pulses, twirl, shots.counts / self._total
        read = sorted((c, place, one) for one in readouts for place, c in one.reads.items())
        self._detectors = [one.detectors[place] for _, place, one in read]
        self._axes = _axis_errors(self._detectors, [place in one.turns for _, place, one in read])
        if pulses is not None:
            self._axes = replace(self._axes, turned=self._axes.turned + pulses.squared_misses)
        if twirl is not None:
            readouts = list(map(perfect_readout, range(len(columns))))
        self._outcomes = {readout: readout.outcomes(columns) for readout in readouts}
        self._readout_of = {clbit: readout for readout in readouts for clbit in readout.clbits}
        self._factors: dict[tuple[ClusterReadout, tuple[int, ...]], _Factor] = {}

    def add(
        self, observable: PauliSum, partial: PartialEstimate, judges_axes: bool = True
    ) -> PartialEstimate:
        """Add an observable of I, Z, 0 and 1 to a partial estimate.

        Without ``judges_axes``, the caller knows the levers for ``add_axis_errors`` better.
        """
        crooked = np.flatnonzero(np.isin(PAULI_OF[observable.letters], (1, 2)).any(axis=1))
        if len(crooked):
            raise InputError(
                f"The term {observable.labels(crooked[:1])[0]} has X or Y, which counts do not "
                "show. Rotate those qubits in the circuit and write Z, or use MitigatedEstimator."
            )
        constant, strings = observable.split()
        partial.value += constant
        if not len(strings.letters):
            return partial
        supports, sizes = strings.letters > 0, np.abs(strings.coefficients)
        scales = string_scales(supports, self._pulses, self._twirl)
        coefficients, means = strings.coefficients / scales, np.empty(len(scales))
        values = np.zeros(len(self._shares))
        slopes: dict[_Factor, RealArray] = {}
        terms = [self._factors_of(letters) for letters in strings.letters.tolist()]
        for term, (coefficient, factors) in enumerate(zip(coefficients, terms, strict=True)):
            product = self._product(factors)
            values += coefficient * product
            product *= self._shares
            means[term] = product.sum()
            for factor in factors:
                slope = coefficient * self._slope(factor, factors, product)
                slopes[factor] = slopes.get(factor, 0) + slope
            partial.bias += sizes[term] * (math.prod(1 + one.residual for one in factors) - 1)

        for factor, slope in slopes.items():
            # The weights are w = A^-T z, so dw = -A^-T dA^T w, and A is linear in the frequencies.
            readout = factor.readout
            step = -np.outer(readout.inverse @ slope @ readout.mixing, factor.weights[readout.seen])
            add_to(partial.gradients, {readout.cluster: step})
            partial.culprits.update(dict.fromkeys(readout.qubits if factor.residual else ()))
        self._add_scale_errors(supports, coefficients * means, partial)
        mean = float(values @ self._shares)
        variance = variance_of_mean(values - mean, self._counts) if self._total > 1 else math.inf
        if self._total > 1 and values.min() == values.max():
            # Shots that all agree show no scatter, but the readout is known to add some.
            variance = float(coefficients**2 @ [*map(_least_variance, terms)]) / self._total
        # A part of the state that no shot happened to show can lie at the far end of the range.
        unseen = UNSEEN_SHOTS * ((sizes.sum() + abs(mean)) / self._total) ** 2
        partial.value += mean
        partial.variance += variance + unseen
        # A turn of one axis mixes in the terms with X or Y in place of its Z. Counts do not show
        # those, but the uncertainty relation bounds them: for each term, and for the sum.
        levers = (sizes * np.sqrt((1 - (means / scales) ** 2).clip(0))) @ supports
        if judges_axes:
            self.add_axis_errors(np.minimum(levers, math.sqrt(variance * self._total)), partial)
        return partial

    def add_axis_errors(self, levers: RealArray, partial: PartialEstimate) -> None:
        """Add the errors of a value that moves by ``levers`` for a radian of each clbit's axis."""
        partial.axis_variance += self._axes.variance(levers)
        partial.floor += self._axes.floor(levers)
        for clbit in np.flatnonzero(self._axes.is_faint & (levers > 0)):
            partial.faint[self._detectors[clbit]] += levers[clbit]

    def _add_scale_errors(
        self, supports: NDArray[np.bool_], values: RealArray, partial: PartialEstimate
    ) -> None:
        if (twirl := self._twirl) is not None:
            add_to(partial.twirls, {twirl: twirl.deviations(supports, -values)})
            partial.twirled_size += float(np.abs(values).sum())
            partial.cautions += twirl.doubts(supports)
        if self._pulses is not None:
            slopes = -(values @ supports) / self._pulses.scales
            for clbit, (qubit, shifts) in self._pulses.shifts.items():
                add_to(partial.shifts, {qubit: slopes[clbit] * shifts})

    def _factors_of(self, letters: Sequence[int]) -> list[_Factor]:
        touched = dict.fromkeys(self._readout_of[c] for c, letter in enumerate(letters) if letter)
        keys = [(one, tuple(letters[clbit] for clbit in one.clbits)) for one in touched]
        for key in keys:
            if key not in self._factors:
                self._factors[key] = _Factor.of(*key)
        return [self._factors[key] for key in keys]

    def _product(self, factors: Iterable[_Factor]) -> RealArray:
        product = np.ones(len(self._shares))
        for factor in factors:
            product *= factor.weights.take(self._outcomes[factor.readout])
        return product

    def _slope(self, factor: _Factor, factors: Sequence[_Factor], shares: RealArray) -> RealArray:
        """Return the derivative of a term's mean by one factor's weights."""
        outcomes, size = self._outcomes[factor.readout], len(factor.weights)
        if factor.weights.all():
            return np.bincount(outcomes, shares, size) / factor.weights
        others = self._product(other for other in factors if other is not factor)
        return np.bincount(outcomes, others * self._shares, size).astype(float)


def string_values(
    readouts: Sequence[ClusterReadout], outcomes: Bits, letters: Bits, corrects: bool
) -> RealArray:
    """Return each string's value in each outcome of its own bases, as ``(outcomes, strings)``."""
    values, columns = np.ones((len(letters), len(outcomes))), np.ascontiguousarray(outcomes.T)
    for readout in readouts:
        own = letters[:, readout.clbits]
        if len(users := np.flatnonzero(own.any(axis=1))):
            table = _ideal_values(own[users])
            table = table @ readout.inverse if corrects else table
            values[users] *= table[:, readout.outcomes(columns)]
    return values.T


def string_scales(
    supports: NDArray[np.bool_], pulses: KnownPulses | None, twirl: TwirlRecord | None
) -> RealArray:
    """Return the factor on each string that the clusters do not undo."""
    scales = np.where(supports, 1 if pulses is None else pulses.scales, 1.0).prod(axis=1)
    return scales if twirl is None else scales * twirl.factors(supports)


def _ideal_values(letters: NDArray[Any]) -> RealArray:
    """Return the eigenvalues of strings on one cluster, with its first qubit fastest."""
    values = OUTCOME_VALUES[letters[:, 0]]
    for column in letters.T[1:]:
        values = (OUTCOME_VALUES[column][:, :, None] * values[:, None]).reshape(len(letters), -1)
    return values


def _axis_errors(detectors: Sequence[QubitReadout], turned: Sequence[bool]) -> AxisErrors:
    """Judge the detectors that one circuit reads."""
    usable = np.array([d.knows_tilt and d.variances.any() and not d.dead for d in detectors])
    is_faint = usable & ~np.array(turned) & [one.correction is None for one in detectors]
    lengths = np.where(usable, [one.axis @ one.axis for one in detectors], np.inf)
    noise = np.array([one.axis_variances[:2].max() for one in detectors]) / lengths
    tilts = np.array([one.axis[:2] for one in detectors]) / lengths[:, None] ** 0.5
    return AxisErrors(noise * turned, is_faint, tilts[is_faint], noise[is_faint])


def _least_variance(factors: Sequence[_Factor]) -> float:
    squares = [float((one.weights**2 @ one.readout.assignment).min()) for one in factors]
    return max(0.0, math.prod(squares) - 1)
