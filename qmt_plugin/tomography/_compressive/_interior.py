"""An interior-point method for ``min ½ Σ_ij (tr ρ_i E_j - f_ij)² + Σ_j tr C_j E_j`` over POVMs.

It is Mehrotra's predictor-corrector in Nesterov-Todd scaling. Each effect's data are eliminated
apart, which leaves one system of size ``dim²`` for completeness. The scaling is kept as a factor,
so that gaps near the rounding error are in reach: a certificate needs the square of its threshold.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._linalg import dagger, hermitian_part, packed, unpacked

_STEPS = 80
_TO_BOUNDARY = 0.98
_LAGGING = 0.2
_RECENTRING = 0.1
# Normal equations square the condition number. Beyond this one, they give way to QR.
_CHOLESKY_CONDITION = 1e5


@dataclass(frozen=True)
class Point:
    """An iterate, with effects ``R D R†`` and dual slacks ``R^-† D R^-1``.

    Attributes:
        scaling: ``R``, of shape ``(outcomes, dim, dim)``.
        diagonal: ``D``, of shape ``(outcomes, dim)``.
        residuals: The multipliers of the data, ``(outcomes, probes)``. They end as the residuals.
        shift: The multiplier of completeness, ``(dim, dim)``.
    """

    scaling: ComplexArray
    diagonal: RealArray
    residuals: RealArray
    shift: ComplexArray

    @cached_property
    def effects(self) -> ComplexArray:
        """The primal point."""
        return (self.scaling * self.diagonal[:, None, :]) @ dagger(self.scaling)

    @cached_property
    def barrier(self) -> float:
        """The mean product of an effect's eigenvalue and its slack's."""
        return float(np.mean(self.diagonal**2))


@dataclass(frozen=True)
class SemidefiniteProgram:
    """The packed probes ``(probes, dim²)`` and the frequencies ``(outcomes, probes)``."""

    dim: int
    probes: RealArray
    frequencies: RealArray

    def misfit(self, effects: ComplexArray) -> RealArray:
        """Return the probabilities minus the frequencies."""
        return packed(effects) @ self.probes.T - self.frequencies

    def slack(self, point: Point, cost: ComplexArray | float) -> ComplexArray:
        """Return ``C_j + Σ_i y_ij ρ_i - Λ``, from the multipliers alone."""
        return unpacked(point.residuals @ self.probes, self.dim) - point.shift + cost

    def centre(self) -> Point:
        """Return the detector that answers at random, with slacks of the size of a gradient."""
        outcomes, identity = len(self.frequencies), np.eye(self.dim, dtype=complex)
        size = 0.1 * len(self.probes) / self.dim
        return Point(
            np.tile(identity * (outcomes * size) ** -0.25, (outcomes, 1, 1)),
            np.full((outcomes, self.dim), (size / outcomes) ** 0.5),
            np.zeros_like(self.frequencies),
            (-size * identity).astype(complex),
        )

    def path(self, point: Point, cost: ComplexArray | float) -> Iterator[Point]:
        """Yield ever better points until the caller has enough, or rounding stops the method."""
        for _ in range(_STEPS):
            try:
                with np.errstate(divide="raise", over="raise", invalid="raise"):
                    point = _advance(self, point, cost)
            except (np.linalg.LinAlgError, FloatingPointError):
                return
            yield point


class _Newton:
    """The linearised optimality conditions at a point, factorised once for both of its steps."""

    def __init__(
        self, program: SemidefiniteProgram, point: Point, cost: ComplexArray | float
    ) -> None:
        self._dim, size, count = program.dim, program.dim**2, len(program.probes)
        congruence = _congruence(point.scaling)
        outcomes = len(congruence)
        rows = np.empty((outcomes, size + count, count))
        rows[:, :size], rows[:, size:] = congruence @ program.probes.T, np.eye(count)
        # Steps that keep the data equations lie in the null space of these orthonormal columns.
        self._basis = np.linalg.qr(rows).Q
        coupling = self._basis @ -(self._basis[:, :size].mT @ congruence)
        coupling[:, :size] += congruence
        self._coupling = coupling.reshape(-1, size)
        self._triangle = _triangular_factor(self._coupling)

        self._slack = dagger(point.scaling) @ program.slack(point, cost) @ point.scaling
        self._unfitted = program.misfit(point.effects) - point.residuals
        self._incomplete = packed(np.eye(program.dim) - point.effects.sum(axis=0))

    def step(self, target: ComplexArray) -> tuple[ComplexArray, RealArray, ComplexArray]:
        """Return the changes of the scaled effects and of both multipliers.

        ``target`` is the new scaled slack plus the change of the scaled effects.
        """
        size = self._dim**2
        step = np.hstack([packed(hermitian_part(target - self._slack)), self._unfitted])
        shift = np.zeros(size)
        # The second pass wins back the digits that the first has lost to cancellation.
        for _ in range(2):
            step -= (self._basis @ (step[:, None] @ self._basis).mT)[..., 0]
            missing = self._incomplete - step.ravel() @ self._coupling
            change = lapack.dpotrs(self._triangle, missing)[0]
            step += (self._coupling @ change).reshape(step.shape)
            shift += change
        residuals = self._unfitted - step[:, size:]
        return unpacked(step[:, :size], self._dim), residuals, unpacked(shift, self._dim)


def _advance(program: SemidefiniteProgram, point: Point, cost: ComplexArray | float) -> Point:
    newton, diagonal = _Newton(program, point, cost), point.diagonal
    identity = np.eye(program.dim)
    current = diagonal[..., None] * identity

    primal = newton.step(np.zeros_like(point.scaling))[0]
    dual = -current - primal
    length = min(1.0, _room(diagonal, primal, dual))
    # An eigenvalue that nears the boundary ahead of the others would block later steps.
    lagging = diagonal.min() ** 2 < _LAGGING * point.barrier
    centring = max((1 - length) ** 2, _RECENTRING * lagging)
    wanted = centring * point.barrier * identity - hermitian_part(primal @ dual)
    target = 2 * wanted / (diagonal[:, :, None] + diagonal[:, None, :])
    primal, residuals, shift = newton.step(target)
    dual = target - current - primal
    length = min(1.0, _TO_BOUNDARY * _room(diagonal, primal, dual))

    root = np.linalg.cholesky(current + length * primal)
    squares, rotation = np.linalg.eigh(dagger(root) @ (current + length * dual) @ root)
    return Point(
        point.scaling @ root @ (rotation * squares[:, None, :] ** -0.25),
        np.sqrt(squares),
        point.residuals + length * residuals,
        point.shift + length * shift,
    )


def _room(diagonal: RealArray, primal: ComplexArray, dual: ComplexArray) -> float:
    """Return the longest step that keeps the effects and the slacks positive."""
    roots = diagonal**-0.5
    relative = np.stack([primal, dual]) * (roots[:, :, None] * roots[:, None, :])
    return 1 / max(-float(np.linalg.eigvalsh(relative).min()), 1e-9)


def _congruence(scaling: ComplexArray) -> RealArray:
    """Return the matrix of ``H → R† H R`` in packed coordinates, for each ``R``."""
    outcomes, dim = scaling.shape[:2]
    columns = np.ascontiguousarray(scaling.mT)
    products = columns.conj()[:, :, None, :, None] * columns[:, None, :, None, :]
    return (products.real + products.imag.mT).reshape(outcomes, dim**2, dim**2)


def _triangular_factor(matrix: RealArray) -> RealArray:
    """Return an upper triangle ``U`` with ``UᵀU = matrixᵀ matrix``."""
    triangle, failed = lapack.dpotrf(matrix.T @ matrix)
    if not failed and lapack.dtrcon(triangle)[0] * _CHOLESKY_CONDITION > 1:
        return triangle
    return np.asarray(np.linalg.qr(matrix, mode="r"))
