"""The error bars and the fit test of an instrument, from the likelihood's quadratic form.

That is weighted least squares with the sum's constraint, but without positivity. Positivity narrows
the spread but biases a nearly pure instrument, so how far it moved a value joins the error bar.
"""

import zlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import ComplexArray, IntArray, RealArray
from qmt_plugin.operators._contraction import Contraction
from qmt_plugin.operators._pauli import pauli_coefficients
from qmt_plugin.preparation._fit import PreparedQubit
from qmt_plugin.tomography._goodness import GoodnessOfFit, tail_chance
from qmt_plugin.tomography._instrument._model import InstrumentModel, as_table, shots_of_rows
from qmt_plugin.uncertainty._estimate import Estimate
from qmt_plugin.uncertainty._sources import ErrorSource, Role, Shifts, by_role, calibration_variance

# An outcome that the fit rules out is given so many counts.
_PSEUDO_COUNTS = 0.5
# Every Pauli coordinate is of order 1. Saying so keeps those of a dead qubit finite.
_PRIOR_PRECISION = 0.1
_SIMULATED_CELLS = 2**18
_FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 16, 200
_SMALL = 1e-3


class InstrumentErrors:
    """What shot noise and the preparation's errors do to the most likely Choi matrices."""

    def __init__(
        self,
        model: InstrumentModel,
        counts: IntArray,
        choi: ComplexArray,
        prepared: Sequence[PreparedQubit],
    ) -> None:
        self._model, self._counts, self._choi, self._prepared = model, counts, choi, prepared
        self._shots, self._chances = shots_of_rows(counts), model.chances(choi).clip(0)
        self._weights = self._shots / (self._chances + _PSEUDO_COUNTS / self._shots)

    def shifts(self, observables: ComplexArray) -> tuple[RealArray, Shifts, RealArray]:
        """Return how the values ``Σ_m tr(G_m J_m)`` of some stacks ``G`` err.

        Returns:
            Their covariance from shot noise, their shifts, and how far they would move in a fit
            without positivity.
        """
        gradients = pauli_coefficients(observables)
        responses = self._solved(gradients)
        covariance = np.einsum("amp,bmp->ab", gradients, responses)
        slopes = self._weights.T * self._predicted(responses)
        shifts = {self._source: (slopes / np.sqrt(self._weights.T)).reshape(len(slopes), -1)}
        for qubit, moves in zip(self._prepared, self._moves, strict=True):
            shifts[qubit.source] = -np.einsum("erm,amr->ae", moves, slopes)
        deviations = as_table(self._counts) / self._shots - self._chances
        return covariance, shifts, np.einsum("rm,amr->a", deviations, slopes)

    def estimate(self, value: float, observable: ComplexArray, gap: float = 0.0) -> Estimate:
        """Give the value of one such stack its error bar, with any further ``gap`` in it."""
        covariance, shifts, gaps = self.shifts(observable[None])
        return estimate_from(value, max(0.0, covariance.item()) + gaps.item() ** 2 + gap**2, shifts)

    @cached_property
    def _source(self) -> ErrorSource:
        return ErrorSource((self._counts,), Role.STATE)

    def goodness_of_fit(self) -> GoodnessOfFit:
        """Test the residuals of the unconstrained fit, and how far that is from being positive."""
        counts, shots = self._counts, self._shots
        runs = int(np.clip(_SIMULATED_CELLS // counts.size, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS))
        # Seeding from the data makes the answer repeatable, without one error shared by all data.
        rng = np.random.default_rng(zlib.crc32(counts.tobytes()))
        chances = self._chances + 0.1 / shots + np.zeros((runs, 1, 1))
        gauges = rng.normal(size=(runs, 1))
        for moves in self._moves:
            draws = np.hstack([rng.normal(size=(runs, len(moves) - 1)), gauges])
            chances += np.tensordot(draws, moves, 1)
        cells = np.argsort(as_table(np.arange(counts.size).reshape(counts.shape)), axis=None)
        circuits = chances.reshape(runs, -1)[:, cells].reshape(runs, *counts.shape[:2], -1).clip(0)
        drawn = rng.multinomial(counts.sum(axis=(2, 3)), circuits / circuits.sum(-1, keepdims=True))
        tables = np.array([as_table(table.reshape(counts.shape)) for table in (counts, *drawn)])

        deviations, weights = (tables / shots - self._chances).mT, self._weights.T
        scores = Contraction(
            [factor.T for factor in self._model.coefficients], weights * deviations
        )
        explained = self._predicted(self._solved(scores.value))
        residuals, distances = (
            np.sum(weights * part**2, axis=(1, 2)) for part in (deviations - explained, explained)
        )
        # The fit is no further from the unconstrained one than the true instrument is.
        p_value = min(
            tail_chance(statistics[0], statistics[1:]) for statistics in (residuals, distances)
        )
        dim, outcomes = self._model.dim, counts.shape[2]
        freedom = counts.size - counts[..., 0, 0].size - (outcomes * dim**4 - dim**2)
        return GoodnessOfFit(p_value, float(residuals[0] / residuals[1:].mean()), freedom)

    @cached_property
    def _moves(self) -> list[RealArray]:
        """How each step of each qubit's preparation moves the chances."""
        moves = []
        for place, qubit in enumerate(self._prepared):
            steps = np.vstack([0 * qubit.parameters, _SMALL * qubit.steps])
            tables = np.array([self._model.moved(place, s).chances(self._choi) for s in steps])
            moves.append((tables[1:] - tables[0]) / _SMALL)
        return moves

    def _predicted(self, coordinates: RealArray) -> RealArray:
        """Take the ``tr(P J_m)`` to their chances, with the rows last."""
        return Contraction(self._model.coefficients, coordinates).value

    def _solved(self, vectors: RealArray) -> RealArray:
        """Apply the covariance of the ``tr(P J_m)`` to vectors ``(count, outcomes, paulis)``."""
        from scipy.linalg import cho_solve

        sums = slice(None, None, self._model.dim**2)
        factors, reactions = self._factorised
        with serial_blas:
            pairs = zip(factors, vectors.transpose(1, 2, 0), strict=True)
            free = np.array(
                [cho_solve(factor, block, check_finite=False) for factor, block in pairs]
            )
            multipliers = np.linalg.solve(reactions[:, sums].sum(0), free[:, sums].sum(0))
            return (free - reactions @ multipliers).transpose(2, 0, 1)

    @cached_property
    def _factorised(self) -> tuple[list[tuple[RealArray, bool]], RealArray]:
        """Each outcome's information, and how its coordinates answer the constraint's forces."""
        from scipy.linalg import cho_factor, cho_solve

        coefficients, size = self._model.coefficients, self._model.dim**4
        squares = [
            np.einsum("ra,rb->abr", factor, factor).reshape(16, 6) for factor in coefficients
        ]
        rows_then_columns = *range(0, 2 * len(coefficients), 2), *range(1, 2 * len(coefficients), 2)
        factors = []
        with serial_blas:
            for weights in self._weights.T:
                pairs = Contraction(squares, weights).value.reshape([4] * 2 * len(coefficients))
                information = pairs.transpose(rows_then_columns).reshape(size, size)
                information[np.diag_indices(size)] += _PRIOR_PRECISION
                factors.append(cho_factor(information, overwrite_a=True, check_finite=False))
            sums = np.kron(np.eye(self._model.dim**2), np.eye(self._model.dim**2, 1))
            return factors, np.array([cho_solve(factor, sums) for factor in factors])


def estimate_from(value: float, variance: float, shifts: Shifts) -> Estimate:
    """Return a value with this variance from its own shots, and with that of the preparation."""
    sums = sum(by_role(shift.ravel(), source.roles) for source, shift in shifts.items())
    calibration = float(calibration_variance(np.asarray(sums)))
    return Estimate._shifted(value, (variance + calibration) ** 0.5, calibration**0.5, shifts)
