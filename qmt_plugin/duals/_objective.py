"""The variance of a product of one-qubit measurements, with its gradient, for many at once.

Arrays run over ``(qubit, candidate, observable, ...)``, with length 1 on axes that do not matter.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np

from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.duals._families import Parametrisation
from qmt_plugin.operators._contraction import Contraction

DesignDuals: TypeAlias = Literal[
    "canonical", "average_optimal", "state_optimal", "weighted", "shared_weighted"
]
DUALS: tuple[DesignDuals, ...] = get_args(DesignDuals)
# Keeps weights finite where the best one belongs to an outcome that cannot occur.
_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Objective:
    """``log(variance + offset) - hedge · Σ_qubits log det(frame operator)``.

    A point holds each qubit's parameters of the family, and then those of any free weights.

    Attributes:
        family: The class of measurements.
        duals: One of ``DUALS``.
        state: ``<P>`` for every Pauli string.
        targets: The Pauli coefficients of the observables, of shape ``(observables, 4**qubits)``.
        hedge: The strength of the barrier that keeps the measurement complete.
        unit_trace: Whether the identity has weight 1 in every outcome, whatever the duals say.
    """

    family: Parametrisation
    duals: str
    state: RealArray
    targets: RealArray
    hedge: float
    unit_trace: bool

    @cached_property
    def width(self) -> int:
        """The number of qubits."""
        return len(self.state).bit_length() // 2

    @cached_property
    def outcomes(self) -> int:
        """The number of outcomes on each qubit."""
        return len(self.family.coordinates(self.family.standard))

    @cached_property
    def weight_sets(self) -> int:
        """How many sets of weights are free. Four outcomes have only one dual frame."""
        sets = {"weighted": len(self.targets), "shared_weighted": 1}.get(self.duals, 0)
        return sets if self.outcomes > 4 else 0

    @cached_property
    def _offset(self) -> float:
        """The variance in a typical state. Without it, a variance of 0 would beat the barrier."""
        return float((self.targets[:, 1:] ** 2).sum())

    def starts(self, count: int, rng: np.random.Generator) -> RealArray:
        """Return even measurements with average-optimal weights, and random points around them."""
        measurements = np.tile(self.family.standard, (count, self.width))
        weights = np.ones((count, self.width * self.weight_sets * self.outcomes))
        measurements[1:] += rng.normal(scale=0.6, size=measurements[1:].shape)
        weights[1:] += rng.normal(scale=0.2, size=weights[1:].shape)
        return np.hstack([measurements, weights])

    def split(self, points: RealArray) -> tuple[RealArray, RealArray]:
        """Return the parameters of the measurements, and those of the weights."""
        count, leading = len(self.family.standard), (len(points), self.width)
        measurements = points[:, : self.width * count].reshape(*leading, 1, count)
        weights = points[:, self.width * count :].reshape(*leading, self.weight_sets, self.outcomes)
        return measurements.swapaxes(0, 1), weights.swapaxes(0, 1)

    def weights(self, effects: RealArray, free: RealArray) -> RealArray:
        """Return the weights of each qubit's frame operator."""
        if self.duals == "canonical":
            return np.ones(effects.shape[:-1])
        return 1 / effects[..., 0] / (free**2 + _FLOOR if self.weight_sets else 1)

    def __call__(self, points: RealArray, _: IntArray) -> tuple[RealArray, RealArray]:
        parameters, free = self.split(points)
        effects = self.family.coordinates(parameters)
        if self.duals == "state_optimal" and self.outcomes > 4:
            variance, by_effects = self._joint(effects)
            by_free = free
        else:
            variance, by_effects, by_free = self._product(effects, free)
        total = variance + self._offset

        scaled = effects / effects[..., :1]
        frame = effects.mT @ scaled
        pulled = scaled @ np.linalg.inv(frame)
        by_volume = 2 * pulled
        by_volume[..., 0] -= np.vecdot(pulled, scaled)
        values = np.log(total) - self.hedge * np.linalg.slogdet(frame)[1].sum(axis=(0, 2))

        by_effects = by_effects / total[:, None, None, None] - self.hedge * by_volume
        derivatives = self.family.derivatives(parameters)
        gradients = [
            np.einsum("qcoxkp,qcokp->cqx", derivatives, by_effects),
            (by_free / total[:, None, None]).swapaxes(0, 1),
        ]
        return values, np.hstack([each.reshape(len(points), -1) for each in gradients])

    def _product(
        self, effects: RealArray, free: RealArray
    ) -> tuple[RealArray, RealArray, RealArray]:
        """Return the variance under one-qubit duals, and its gradient by effects and weights."""
        weights = self.weights(effects, free)
        pulled = effects @ np.linalg.inv(effects.mT @ (weights[..., None] * effects))
        duals = weights[..., None] * pulled
        born = Contraction(list(effects), self.state)
        applied = duals.copy()
        if self.unit_trace:
            applied[..., 0] = 1
        estimates = Contraction(list(applied), self.targets)
        centred = estimates.value - (self.targets @ self.state)[:, None]
        squares = (centred**2).sum(axis=1, keepdims=True)
        variance = np.vecdot(born.value, squares)[:, 0]

        by_duals = np.array(estimates.gradients(2 * born.value * centred))
        if self.weight_sets <= 1:
            by_duals = by_duals.sum(axis=2, keepdims=True)
        if self.unit_trace:
            by_duals[..., 0] = 0
        # Back through duals = α e F⁻¹ with F = eᵀ α e, using F⁻¹ = pulledᵀ duals.
        residual = by_duals - effects @ (duals.mT @ by_duals)
        by_effects = weights[..., None] * residual @ (pulled.mT @ duals)
        by_effects -= duals @ (by_duals.mT @ duals)
        by_log_weights = np.vecdot(residual, duals)
        if self.duals != "canonical":
            by_effects[..., 0] -= by_log_weights / effects[..., 0]
        by_effects = by_effects.sum(axis=2, keepdims=True) + np.array(born.gradients(squares))
        by_free = -2 * free / (free**2 + _FLOOR) * by_log_weights if self.weight_sets else free
        return variance, by_effects, by_free

    def _joint(self, effects: RealArray) -> tuple[RealArray, RealArray]:
        """Return the variance under state-optimal duals, and its gradient by the effects."""
        mixed = (1 - _FLOOR) * self.state
        mixed[0] = 1
        joint = effects[0, :, 0]
        for high in effects[1:, :, 0]:
            product = high[:, :, None, :, None] * joint[:, None, :, None, :]
            joint = product.reshape(len(joint), -1, 4 * joint.shape[-1])
        born = Contraction(list(effects), mixed)
        # These duals have unit trace, so removing the mean leaves the variance as it is.
        targets = self.targets.copy()
        targets[:, 0] -= targets @ mixed
        multipliers = np.asarray(
            np.linalg.solve(joint.mT / born.value @ joint, targets.T).mT, float
        )
        numerators = Contraction(list(effects), multipliers)
        estimates = numerators.value / born.value
        # The duals are at their optimum, so their own change adds nothing to the gradient.
        gradient = np.array(born.gradients((estimates**2).sum(axis=1, keepdims=True)))
        gradient -= 2 * np.array(numerators.gradients(estimates)).sum(axis=2, keepdims=True)
        return np.vecdot(multipliers, targets).sum(axis=1), gradient
