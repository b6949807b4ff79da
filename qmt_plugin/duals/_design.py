"""The best one-qubit measurements for given observables and a given state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import (
    complex_array,
    flag,
    fraction,
    generator,
    one_of,
    require_room,
    whole_number,
)
from qmt_plugin.base._errors import InputError, SolverError
from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import ComplexArray, Observable, RealArray, Seed
from qmt_plugin.duals._closed_form import state_optimal, variance
from qmt_plugin.duals._families import FAMILIES, MeasurementFamily
from qmt_plugin.duals._objective import DUALS, DesignDuals, Objective
from qmt_plugin.duals._optimized import observable_matrices
from qmt_plugin.duals._system import BlockDuals, System
from qmt_plugin.operators._batched_bfgs import descend
from qmt_plugin.operators._linalg import density_matrix, traces
from qmt_plugin.operators._observables import as_list
from qmt_plugin.operators._outcomes import bit_count
from qmt_plugin.operators._pauli import pauli_coefficients
from qmt_plugin.shadows._measurement import RandomizedMeasurement

_SCOUTING_STEPS = 50
_STEPS = 100
_ROUNDS = 50
_SETTLED = 1e-5


@dataclass(frozen=True, eq=False)
class OptimizedMeasurement:
    """What ``optimize_measurement`` found.

    Attributes:
        measurement: One ``RandomizedMeasurement`` per qubit, qubit 0 first.
        duals: For each observable, the duals that go with it, by blocks of qubits.
        variances: The exact single-shot variance of each observable.
        performance: Their sum, over that of measuring each observable in its own eigenbasis
            (Eqs. 20, 21). It is at least 1, and NaN if the state is an eigenstate of them all.

    Example:
        >>> best = qmt.duals.optimize_measurement(["X", "Y"], [1, 0], family="biased", seed=1)
        >>> [round(variance, 1) for variance in best.variances], round(best.performance, 1)
        ([2.0, 2.0], 2.0)
    """

    measurement: tuple[RandomizedMeasurement, ...]
    duals: tuple[BlockDuals, ...] = field(repr=False)
    variances: tuple[float, ...]
    performance: float


def optimize_measurement(
    observables: Observable | Sequence[Observable],
    state: ArrayLike,
    *,
    family: MeasurementFamily = "projective",
    duals: DesignDuals = "average_optimal",
    unit_trace: bool = True,
    hedge: float = 0.01,
    starts: int = 8,
    seed: Seed = None,
) -> OptimizedMeasurement:
    """Find the one-qubit measurements with the least total variance (Eqs. 20, 21).

    The search is local, from several starts. The variances that it reports are exact for the
    measurement that it returns, and a poor guess of the state never causes a bias.

    Args:
        observables: An observable, or a list of them whose variances are added.
        state: A ket or a density matrix on qubits.
        family: ``"pauli"`` (X, Y, Z equally often), ``"biased"`` (with any probabilities),
            ``"mub"`` (and rotated together), ``"projective"`` (any three axes) or ``"dilation"``
            (four outcomes, read with an ancilla).
        duals: ``"canonical"``, ``"average_optimal"``, ``"state_optimal"``, ``"weighted"``
            (one-qubit weights tuned to each observable) or ``"shared_weighted"`` (to all at once).
        unit_trace: Shift the duals to ``tr(D_k) = 1``, as ``Shadow`` does, so that the variances
            are those of its estimates. The paper leaves the trace free.
        hedge: Keeps the measurement informationally complete: a direction that the observables do
            not need keeps roughly this share of the shots.
        starts: The number of starting points.
        seed: An integer or a NumPy generator.

    Raises:
        SolverError: The search did not settle.

    Example:
        >>> energy = {"X": 1, "Z": 2}
        >>> best = qmt.duals.optimize_measurement(energy, [1, 0], family="biased", seed=1)
        >>> best.measurement[0].probabilities.round(1)  # Of X, Y and Z.
        array([0.3, 0. , 0.7])
    """
    chosen, duals = FAMILIES[one_of(family, "family", FAMILIES)], one_of(duals, "duals", DUALS)
    unit_trace = flag(unit_trace, "unit_trace")
    hedge, starts, rng = fraction(hedge, "hedge"), whole_number(starts, "starts"), generator(seed)
    array = np.atleast_1d(complex_array(state, "state"))
    dim, width = len(array), bit_count(len(array))
    if width is None:
        raise InputError(f"state has dimension {dim}; give a ket or density matrix on qubits.")
    outcomes = len(chosen.coordinates(chosen.standard))
    count = len(as_list(observables))
    columns = max(count, dim**2 if duals == "state_optimal" else 1)
    shape = (starts, outcomes**width, 4 * columns)
    require_room(shape, f"The search on {width} qubits", "Use fewer qubits or starts.")
    matrices, rho = observable_matrices(observables, dim), density_matrix(array, dim)
    targets = pauli_coefficients(matrices)
    if not targets[:, 1:].any():
        raise InputError("Every observable is a multiple of the identity; nothing needs measuring.")

    objective = Objective(chosen, duals, dim * pauli_coefficients(rho), targets, hedge, unit_trace)
    with serial_blas:
        parameters, free = objective.split(_minimum(objective, starts, rng)[None])
    measurement = tuple(chosen.measurement(each) for each in parameters[:, 0, 0])
    if duals == "state_optimal":
        frames = [state_optimal(measurement, rho)]
    else:
        weights = objective.weights(chosen.coordinates(parameters), free)[:, 0].swapaxes(0, 1)
        frames = [_weighted_duals(System(measurement), each, unit_trace) for each in weights]
    frames *= len(matrices) // len(frames)
    variances = tuple(
        variance(measurement, matrix, rho, frame)
        for matrix, frame in zip(matrices, frames, strict=True)
    )
    return OptimizedMeasurement(
        measurement, tuple(frames), variances, sum(variances) / _least_variance(matrices, rho)
    )


def _minimum(objective: Objective, starts: int, rng: np.random.Generator) -> RealArray:
    """Scout from every start, and follow the best one until a fresh search gains nothing."""
    points = objective.starts(starts, rng)
    if not points.size:
        return points[0]
    points, values = descend(objective, points, _SCOUTING_STEPS)
    best, value = points[[np.nanargmin(values)]], np.nanmin(values)
    for _ in range(_ROUNDS):
        best, (lower,) = descend(objective, best, _STEPS)
        if value - lower < _SETTLED:
            return best[0]
        value = lower
    raise SolverError(
        f"The measurement did not settle in {_ROUNDS * _STEPS} steps. Raise hedge from "
        f"{objective.hedge:g}, or try another seed."
    )


def _weighted_duals(system: System, weights: RealArray, unit_trace: bool) -> BlockDuals:
    tables = [(b, b.weighted(each)) for b, each in zip(system.blocks(), weights, strict=True)]
    return system.result((b, b.with_unit_trace(t) if unit_trace else t) for b, t in tables)


def _least_variance(matrices: ComplexArray, rho: ComplexArray) -> float:
    """Return ``Σ <O²> - <O>²``, or NaN if that is only rounding."""
    centred = matrices - traces(matrices @ rho)[:, None, None] * np.eye(len(rho))
    total = float(np.vdot(centred, centred @ rho).real)
    return total if total > 1e-12 * np.vdot(centred, centred).real / len(rho) else math.nan
