"""An estimate that is free of the bias which positivity brings, and samples of its shot noise.

Every physical estimate is pushed inwards from the boundary, for several qubits by more than its
own spread. A bootstrap around it would give narrow intervals in the wrong place.
"""

import numpy as np

from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._linalg import packed, unpacked
from qmt_plugin.preparation._probes import ProbeErrors
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._estimators import hedged_probabilities, maximum_likelihood

# Weighting needs one dense normal matrix per effect. This allows five qubits.
_MAX_WEIGHTING_WORK = 3e11
# As in the Agresti-Coull interval: an outcome that was never seen still gets an error bar.
_PSEUDO_COUNTS_PER_OUTCOME = 2


class UnconstrainedFit:
    """The unconstrained least-squares fit, weighted by the variances of the most likely POVM.

    Args:
        data: Counts in which every probe has shots.
        physical: Effects that fit them roughly.
        probe_errors: What is unknown of the probes, if they were measured.
    """

    def __init__(
        self, data: TomographyData, physical: ComplexArray, probe_errors: ProbeErrors | None = None
    ) -> None:
        self._probes, self._shots = data.probes, data.shots[:, None]
        size, outcomes = data.counts.shape
        unknowns = data.probes.dim**2
        affordable = outcomes * size * unknowns**2 <= _MAX_WEIGHTING_WORK
        if affordable:
            physical = maximum_likelihood(data, physical)[0]
        self._physical, self._probe_errors = physical, probe_errors
        doubt = min(_PSEUDO_COUNTS_PER_OUTCOME * outcomes, max(4.0, data.shots.mean() / 8))
        self._model = hedged_probabilities(data, physical, doubt)
        self._covariances = None
        # With as many probes as unknowns, all weights give the same fit.
        if affordable and size > unknowns:
            design = packed(data.probes.states)
            roots = np.sqrt(self._shots / self._model).T[:, :, None]
            weighted = (root * design for root in roots)
            self._covariances = np.array([np.linalg.inv(rows.T @ rows) for rows in weighted])
            self._total_precision = np.linalg.inv(self._covariances.sum(axis=0))
        residuals = data._frequencies() - data.probes._frame.overlaps(physical)
        self.effects = physical + self._response(residuals[:, None])[0]

    def noise(self, samples: int, rng: np.random.Generator) -> ComplexArray:
        """Draw errors of the estimate from simulated counts, of shape ``(samples, L, d, d)``."""
        model = self._model[:, None]
        counts = rng.multinomial(self._shots, model, (len(model), samples))
        residuals = counts / self._shots[..., None] - model
        if self._probe_errors is not None:
            residuals += self._probe_errors(self._physical, samples, rng)
        return self._response(residuals)

    def _response(self, residuals: RealArray) -> ComplexArray:
        """Return the change of the effects for each table in ``residuals[:, table, :]``."""
        size, tables, outcomes = residuals.shape
        shape = (tables, outcomes, self._probes.dim, self._probes.dim)
        if self._covariances is None:
            return self._probes._duals.combine(residuals.reshape(size, -1)).reshape(shape)
        weighted = residuals * (self._shots / self._model)[:, None]
        scores = packed(self._probes._frame.combine(weighted.reshape(size, -1)))
        free = scores.reshape(tables, outcomes, -1).swapaxes(0, 1) @ self._covariances
        # The changes must sum to zero, and the least certain effects give way most.
        changes = free - free.sum(axis=0) @ self._total_precision @ self._covariances
        return unpacked(changes.swapaxes(0, 1), self._probes.dim)
