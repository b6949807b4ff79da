"""Whether any POVM explains the counts, within shot noise."""

import zlib
from dataclasses import dataclass

import numpy as np

from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import ComplexArray, IntArray, RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import packed
from qmt_plugin.preparation._probes import ProbeErrors
from qmt_plugin.tomography._bounds import variance_proxy
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._estimators import hedged_probabilities
from qmt_plugin.tomography._least_squares import LinearFit

ALARM = 0.05
_SIMULATED_CELLS = 2**20
_FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 16, 1000
_MOST_WITH_MEASURED_PROBES = 200
_BATCH_CELLS = 2**20
# Beyond this many probes in one factor, their mutual influence is not stored.
_MAX_STORED_PROBES = 4000


@dataclass(frozen=True)
class GoodnessOfFit:
    """A test of the assumptions: exact probes, and one detector that did not drift.

    Attributes:
        p_value: The probability that shot noise alone fits this badly.
        misfit: The mean square residual over what shot noise gives, like ``χ² / dof``. It is NaN
            without degrees of freedom.
        degrees_of_freedom: How many independent frequencies there are beyond the unknowns. With
            none, only a negative effect can fail the test.
    """

    p_value: float
    misfit: float
    degrees_of_freedom: int

    @property
    def _has_failed(self) -> bool:
        return self.p_value < ALARM

    @property
    def _verdict(self) -> str:
        chance = "p < 1e-10" if self.p_value < 1e-10 else f"p = {self.p_value:.2g}"
        verdict = "FAILED" if self._has_failed else "passed"
        if self.degrees_of_freedom == 0:
            return f"{verdict} ({chance}); with no spare probes, only positivity is tested"
        return f"{verdict} ({chance}); squared residuals are {self.misfit:.3g} times shot noise"


def goodness_of_fit(
    fit: LinearFit, physical: ComplexArray, probe_errors: ProbeErrors | None = None
) -> GoodnessOfFit:
    """Test the residuals of least squares, and the positivity of its effects.

    Residuals of a constrained fit have no known distribution near a projective detector. Those of
    least squares do not feel the constraints, and are cheap to simulate from the fitted POVM.
    """
    data = fit.data
    size, outcomes = data.counts.shape
    freedom = (size - data.probes.dim**2) * (outcomes - 1)
    positivity = _positivity_p_value(fit)
    if freedom == 0:
        return GoodnessOfFit(positivity, np.nan, 0)

    runs = int(
        np.clip(_SIMULATED_CELLS // data.counts.size, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS)
    )
    # Each draw of measured probes costs far more than one of counts.
    runs = runs if probe_errors is None else min(runs, _MOST_WITH_MEASURED_PROBES)
    # Seeding from the data makes the answer repeatable, without one error shared by all data.
    rng = np.random.default_rng(zlib.crc32(data.counts.tobytes()))
    model = hedged_probabilities(data, physical, pseudo_counts=0.1)[:, None]
    batches = np.array_split(np.arange(runs), min(runs, 1 + runs * model.size // _BATCH_CELLS))

    def chances(count: int) -> RealArray:
        if probe_errors is None:
            return model
        moved = (model + probe_errors(physical, count, rng)).clip(0)
        return moved / moved.sum(axis=-1, keepdims=True)

    with serial_blas:
        statistic = _Statistic(data)
        observed = statistic(data.counts[:, None])[0]
        draws = (
            rng.multinomial(data.shots[:, None], chances(len(part)), (size, len(part)))
            for part in batches
        )
        simulated = np.concatenate([statistic(counts) for counts in draws])
    misfit = float(observed / max(simulated.mean(), 1e-300))
    return GoodnessOfFit(min(tail_chance(observed, simulated), positivity), misfit, freedom)


def tail_chance(observed: float, simulated: RealArray) -> float:
    """Return the chance of so large a sum of squares, from some that were simulated."""
    from scipy.special import stdtr

    # Its cube root is close to normal (Wilson and Hilferty).
    roots = np.cbrt(simulated)
    spread = max(roots.std(ddof=1), 1e-12) * np.sqrt(1 + 1 / len(roots))
    return float(stdtr(len(roots) - 1, (roots.mean() - np.cbrt(observed)) / spread))


def _positivity_p_value(fit: LinearFit) -> float:
    """Bound the chance of so negative an eigenvalue. This is too cautious to add false alarms."""
    depth = min(0.0, float(np.linalg.eigvalsh(fit.effects).min()))
    outcomes, dim, _ = fit.effects.shape
    return min(1.0, outcomes * dim * float(np.exp(-(depth**2) / (2 * variance_proxy(fit.data)))))


class _Statistic:
    """The sum of squared residuals, each over its variance as the counts themselves show it."""

    def __init__(self, data: TomographyData) -> None:
        self._frame: Frame = data.probes._frame
        self._duals: Frame = data.probes._duals
        self._shots = data.shots[:, None, None]
        pairs = zip(self._frame.factors, self._duals.factors, strict=True)
        designs = [(packed(states), packed(duals)) for states, duals in pairs]
        leverages = np.ones(1)
        for states, duals in designs:
            leverages = np.kron(np.einsum("ia,ia->i", states, duals), leverages)
        self._leverages = leverages[:, None]
        stored = all(len(states) <= _MAX_STORED_PROBES for states, _ in designs)
        self._squared_hats = [(states @ duals.T) ** 2 for states, duals in designs if stored]

    def __call__(self, counts: IntArray) -> RealArray:
        """Return the statistic of each of the tables in ``counts[:, table, :]``."""
        size, tables, outcomes = counts.shape
        frequencies = (counts / self._shots).reshape(size, -1)
        residuals = frequencies - self._frame.overlaps(self._duals.combine(frequencies))
        hedged = (counts + 1 / outcomes) / (self._shots + 1)
        variances = self._residual_variances(
            (hedged * (1 - hedged) / self._shots).reshape(size, -1)
        )
        # A probe that the fit always matches exactly has no residual to test.
        tested = self._leverages[:, 0] < 1 - 1e-6
        terms = residuals[tested] ** 2 / variances[tested]
        return terms.reshape(-1, tables, outcomes).sum(axis=(0, 2))

    def _residual_variances(self, variances: RealArray) -> RealArray:
        """Apply the entrywise square of ``I - H``, where the hat matrix ``H`` is a product."""
        diagonal = (1 - self._leverages) ** 2 * variances
        if not self._squared_hats:
            return diagonal + self._leverages * (1 - self._leverages) * variances.mean(axis=0)
        spread = variances
        for hat in reversed(self._squared_hats):
            spread = spread.reshape(len(hat), -1).T @ hat
        return diagonal + np.maximum(
            spread.reshape(-1, len(variances)).T - self._leverages**2 * variances, 0
        )
