"""Corrected expectation values. They factorise shot by shot, so no width needs a truncation."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from qmt_plugin._errors import InputError, QMTWarning
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import Qubit, RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.readout._cluster import Cluster, QubitReadout
from qmt_plugin.readout._cluster_readout import ClusterReadout
from qmt_plugin.readout._qubits import first_few
from qmt_plugin.readout._shots import Shots

_FAINT_SIGMAS = 3


@dataclass(frozen=True, eq=False)
class _Factor:
    """A string of Z on one cluster, and each outcome's value that estimates it without bias."""

    readout: ClusterReadout
    bits: int
    weights: RealArray
    residual: float

    @classmethod
    def of(cls, readout: ClusterReadout, bits: int) -> "_Factor":
        signs = (-1.0) ** np.bitwise_count(np.arange(len(readout.inverse)) & bits)
        weights = signs @ readout.inverse
        return cls(readout, bits, weights, readout.residual(weights))


@dataclass
class PartialEstimate:
    """The parts of one estimate, summed over circuits that share a calibration.

    Attributes:
        value: The estimate.
        variance: Its variance from the circuits' own shots.
        gradients: Its derivative by each cluster's frequencies. Terms and circuits add up here,
            before the square, because an error of the calibration is common to them all.
        leverage: For each turned detector, the most that an error of its direction can move it.
        faint: The same for each detector whose tilt, if it has one, was too small to turn back.
        bias: The most that the parts of the POVMs that counts cannot undo can move it.
        culprits: The qubits with such parts.
    """

    value: float = 0.0
    variance: float = 0.0
    gradients: dict[Cluster, RealArray] = field(default_factory=dict)
    leverage: dict[QubitReadout, float] = field(default_factory=lambda: defaultdict(float))
    faint: dict[QubitReadout, float] = field(default_factory=lambda: defaultdict(float))
    bias: float = 0.0
    culprits: dict[Qubit, None] = field(default_factory=dict)

    def estimate(self) -> Estimate:
        """Return the value with its error bar."""
        shared = sum(one.variances(slope).sum() for one, slope in self.gradients.items())
        for detector, lever in self.leverage.items():
            shared += lever**2 * detector.axis_variances[:2].max() / (detector.axis**2).sum()
        return Estimate(self.value, math.sqrt(self.variance + shared), math.sqrt(shared))

    def reported(self, stacklevel: int) -> Estimate:
        """Return the estimate, with a warning if its error bar may not cover its bias."""
        estimate = self.estimate()
        warn_of_bias(self.bias, estimate.stderr, self.culprits, stacklevel + 1)
        if (bias := self._faint_bias()) > estimate.stderr:
            warnings.warn(
                "The calibration hints at tilted axes, too faintly to turn any one of them back. "
                f"They can bias the result by about {bias:.2g}, against an error bar of "
                f"{estimate.stderr:.2g}. Calibrate with more shots.",
                QMTWarning,
                stacklevel=stacklevel + 1,
            )
        return estimate

    def _faint_bias(self) -> float:
        """Return the bias of the small tilts, if together they stand out from the noise."""
        evidence = sum(detector.tilt_evidence for detector in self.faint)
        # The upper tail of χ² with two degrees of freedom per qubit, by Wilson and Hilferty.
        spread = 1 / (9 * max(1, len(self.faint)))
        if evidence <= 2 * len(self.faint) * (1 - spread + _FAINT_SIGMAS * spread**0.5) ** 3:
            return 0.0
        return sum(lever * abs(math.sin(one.tilt)) for one, lever in self.faint.items())


def warn_of_bias(bias: float, stderr: float, qubits: Iterable[Qubit], stacklevel: int) -> None:
    """Warn if what counts cannot undo may exceed an error bar."""
    if bias > stderr:
        warnings.warn(
            f"The readout of physical qubits {first_few(list(qubits))} has a coherent part, or "
            f"depends on a qubit that was not measured. That can bias the result by up to "
            f"{bias:.2g}, against an error bar of {stderr:.2g}, and no processing of counts "
            "removes it. Turn the axes back with pass_manager(backend, model) and give its "
            "measured_qubits, and measure clusters whole.",
            QMTWarning,
            stacklevel=stacklevel + 1,
        )


class Corrector:
    """The shots of one circuit, with the clusters that read them."""

    def __init__(self, shots: Shots, readouts: Sequence[ClusterReadout]) -> None:
        columns = np.ascontiguousarray(shots.bits.T)
        self._sites, self._total = readouts, shots.total
        self._shares = shots.counts / self._total
        self._outcomes = {readout: readout.outcomes(columns) for readout in readouts}
        self._places = {
            clbit: (readout, 1 << bit)
            for readout in readouts
            for bit, clbit in enumerate(readout.clbits)
        }
        self._factors: dict[tuple[ClusterReadout, int], _Factor] = {}

    def add(self, observable: PauliSum, partial: PartialEstimate) -> PartialEstimate:
        """Add an observable of I and Z to a partial estimate."""
        crooked = np.flatnonzero(
            ((observable.letters == 1) | (observable.letters == 2)).any(axis=1)
        )
        if len(crooked):
            raise InputError(
                f"The term {observable.labels(crooked[:1])[0]} has X or Y, which counts do not "
                "show. Rotate those qubits in the circuit and write Z, or use MitigatedEstimator."
            )
        values = np.zeros(len(self._shares))
        slopes: dict[_Factor, RealArray] = {}
        terms = []
        for letters, coefficient in zip(observable.letters, observable.coefficients, strict=True):
            factors = self._factors_of(np.flatnonzero(letters).tolist())
            product = self._product(factors)
            values += coefficient * product
            product *= self._shares
            for factor in factors:
                slope = coefficient * self._slope(factor, factors, product)
                slopes[factor] = slopes.get(factor, 0) + slope
            _add_bounds(partial, factors, abs(coefficient), float(product.sum()))
            terms.append((coefficient, factors))

        for factor, slope in slopes.items():
            # The weights are w = A^-T z, so dw = -A^-T dA^T w, and A is linear in the frequencies.
            readout = factor.readout
            step = -np.outer(readout.inverse @ slope @ readout.mixing, factor.weights[readout.seen])
            partial.gradients[readout.cluster] = partial.gradients.get(readout.cluster, 0) + step
        mean = float(values @ self._shares)
        partial.value += mean
        if values.min() < values.max():
            partial.variance += float((values - mean) ** 2 @ self._shares) / (self._total - 1)
        elif self._total > 1:
            # Shots that all agree show no scatter, but the readout is known to add some.
            partial.variance += sum(c**2 * _least_variance(f) for c, f in terms) / self._total
        elif any(factors for _, factors in terms):
            partial.variance = math.inf
        return partial

    def _factors_of(self, clbits: Sequence[int]) -> list[_Factor]:
        masks: dict[ClusterReadout, int] = defaultdict(int)
        for readout, bit in map(self._places.__getitem__, clbits):
            masks[readout] |= bit
        for key in masks.items():
            if key not in self._factors:
                self._factors[key] = _Factor.of(*key)
        return [self._factors[key] for key in masks.items()]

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


def _add_bounds(
    partial: PartialEstimate, factors: Sequence[_Factor], size: float, mean: float
) -> None:
    partial.bias += size * (math.prod(1 + factor.residual for factor in factors) - 1)
    # An inexact rotation mixes in the term with X or Y in place of one Z. Counts do not
    # show those, but they anticommute with the term, which bounds them.
    lever = size * math.sqrt(max(0.0, 1 - mean**2))
    for factor in factors:
        readout = factor.readout
        if factor.residual:
            partial.culprits.update(dict.fromkeys(readout.qubits))
        for bit, place in enumerate(readout.reads):
            detector = readout.detectors[place]
            if factor.bits >> bit & 1 and detector.variances.any():
                if place in readout.turns:
                    partial.leverage[detector] += lever
                elif detector.correction is None:
                    partial.faint[detector] += lever


def _least_variance(factors: Sequence[_Factor]) -> float:
    squares = [float((one.weights**2 @ one.readout.assignment).min()) for one in factors]
    return max(0.0, math.prod(squares) - 1)
