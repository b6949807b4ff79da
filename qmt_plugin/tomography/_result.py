"""What tomography returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import fraction, one_of
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._provenance import provenance
from qmt_plugin.base._types import ComplexArray, IntArray, RealArray, Seed
from qmt_plugin.operators._channel import measurement_channel
from qmt_plugin.operators._distances import (
    NORMS,
    Distance,
    distance,
    paired_effects,
)
from qmt_plugin.operators._linalg import TOLERANCE, inner, projectors, traces
from qmt_plugin.operators._newton import nearest_effects
from qmt_plugin.operators._operational import largest_partial_sum
from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, dense
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.preparation._probes import PreparedProbes, ProbeErrors
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, Tabulated
from qmt_plugin.tomography._bootstrap import Bootstrap, Quantity
from qmt_plugin.tomography._bounds import BOUNDS, Bound, fixed_shot_radius, theorem
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._diagnostics import Diagnostics, diagnose, readout_basis
from qmt_plugin.tomography._estimators import Method
from qmt_plugin.tomography._goodness import GoodnessOfFit, goodness_of_fit
from qmt_plugin.tomography._least_squares import LinearFit, fixed_shot_fit, random_draw_effects
from qmt_plugin.tomography._result_summary import describe, effect_table
from qmt_plugin.tomography._unconstrained import UnconstrainedFit
from qmt_plugin.uncertainty._interval import Interval, clipped

LinearQuantity: TypeAlias = Literal["effects", "assignment"]

# The share of a bound's risk that goes to the errors of a measured preparation.
_RISK_OF_PREPARATION = 0.2
_LINEAR: dict[LinearQuantity, Quantity] = {
    "effects": lambda effects: effects,
    "assignment": lambda effects: np.einsum("...kk->...k", effects).real,
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TomographyResult(Tabulated):
    """A reconstructed measurement. ``qmt.reconstruct`` and the experiments make these.

    Attributes:
        povm: The physical estimate.
        raw: The least-squares estimate, which need not be positive.
        data: The probes and counts.
        ideal: The measurement that was meant, if it is known.
        method: The estimator that gave ``povm``.
        optimality_gap: For ``"mle"``, the most by which any POVM's log-likelihood is higher. For
            ``"wls"``, the same for ``-χ² / 2``. Otherwise ``None``.
        physical_qubits: The device's qubit behind each qubit of the POVM, if that is known.
        provenance: The library's version, the time of the fit, and the backend if one was run.

    Example:
        >>> counts = [[980, 20], [50, 950], [515, 485], [515, 485], [515, 485], [515, 485]]
        >>> result = qmt.reconstruct(qmt.TomographyData(qmt.probes.pauli(1), counts))
        >>> round(result.assignment_fidelity, 3), round(result.error_bound(0.95), 3)
        (0.965, 0.065)
    """

    povm: POVM
    raw: ComplexArray
    data: TomographyData
    ideal: POVM | None
    method: Method | Literal["per-effect", "compressive"]
    optimality_gap: float | None = None
    physical_qubits: tuple[int | str, ...] = ()
    provenance: dict[str, str] = field(default_factory=provenance)
    _prepared: PreparedProbes | None = None

    @property
    def preparation(self) -> Preparation | None:
        """The errors with which the probes were prepared, if those were measured."""
        return None if self._prepared is None else self._prepared.preparation

    def error_bound(self, confidence: float = 0.95, *, bound: Bound = "fixed-shot") -> float:
        """Return a distance within which the true POVM lies, with at least this probability.

        It is the guaranteed error of least squares plus the distance from there to ``povm``, so
        it holds whichever fit was made. It counts shot noise, and the uncertainty and the gauge of
        a measured preparation. Without one the probes must be exact, and the detector must not
        drift. A bound of 1 says nothing.

        Args:
            confidence: A probability strictly between 0 and 1.
            bound: ``"fixed-shot"`` holds for any probes and is the tightest. ``"theorem-3"`` and
                ``"theorem-4"`` are those of Zambrano et al., for 2-designs and their products.
                Theorem 4 is in the ``"average-tv"`` distance, the others in the operational one.
        """
        confidence = fraction(confidence, "confidence")
        fit, outcomes = self._fixed_shot_fit, self.povm.num_outcomes
        if one_of(bound, "bound", BOUNDS) == "fixed-shot":
            radius = 1.0 if fit is None else self._fixed_shot_radius(fit, confidence)
            return min(1.0, radius + self._moved_from_fit) if radius < 1 else 1.0
        data = self.data._independent()
        guarantee = theorem(bound, data.probes, outcomes, confidence)
        drawn = data.sampling == "random"
        # More shots on some probes cannot widen the spread that the fewest would give on all.
        total = float(data.shots.sum() if drawn else data.shots.min() * len(data.shots))
        radius = guarantee.radius(total) if total else 1.0
        if radius >= 1:
            return 1.0
        linear = random_draw_effects(data) if drawn else self._determined_fit().effects
        if bound == "theorem-4":
            return min(1.0, radius + distance(linear, self.povm, "average-tv"))
        return min(1.0, radius + largest_partial_sum(linear - self.povm.effects)[1])

    @cached_property
    def goodness_of_fit(self) -> GoodnessOfFit:
        """A test of whether shot noise explains the misfit. It does not depend on the method."""
        fit = self._determined_fit()
        return goodness_of_fit(
            fit, nearest_effects(fit.effects, trace_weight=1.0), self._probe_errors
        )

    def interval(
        self,
        quantity: LinearQuantity | Distance | Callable[[POVM], ArrayLike],
        confidence: float = 0.95,
        *,
        reference: POVM | ProductPOVM | None = None,
        samples: int = 400,
        seed: Seed = None,
    ) -> Interval:
        """Return a bootstrap confidence interval for a property of the true POVM.

        Positivity biases every physical fit, so the interval is built around an unbiased estimate.
        It is the same for all methods, and its ``value`` can differ from what ``povm`` gives. Like
        ``error_bound``, it counts shot noise and what is unknown of a measured preparation.

        Args:
            quantity: ``"effects"``; ``"assignment"`` for the assignment matrix; a kind of
                ``qmt.distance``; or a smooth function from a ``POVM`` to a number or an array.
                Ask for distances by name: a function cannot be corrected for their kink at zero.
            confidence: The probability that each entry's interval holds its true value.
            reference: The POVM that a distance is taken to. The default is ``ideal``.
            samples: The number of bootstrap samples, which ``joblib.parallel_config`` can spread.
            seed: An integer or a NumPy generator.
        """
        if not callable(quantity):
            one_of(quantity, "quantity, unless it is a function,", (*_LINEAR, *NORMS))
        if isinstance(quantity, str) and quantity in NORMS:
            target = self._ideal_for("A distance") if reference is None else reference
            _, effects = paired_effects(self.povm, dense(target, "reference"))
            bootstrap = Bootstrap(self._unconstrained, confidence, samples, seed)
            ties = quantity in ("operational", "spectral")
            found = bootstrap.size(lambda estimate: estimate - effects, NORMS[quantity], ties=ties)
            return clipped(found, 0, 1) if quantity == "operational" else found
        if reference is not None:
            raise InputError("reference is only for distances. Leave it out.")
        bootstrap = Bootstrap(self._unconstrained, confidence, samples, seed)
        if callable(quantity):
            return bootstrap.smooth(quantity, self.povm.labels)
        interval = bootstrap.linear(_LINEAR[cast(LinearQuantity, quantity)])
        return clipped(interval, 0, 1) if quantity == "assignment" else interval

    def diagnostics(
        self, confidence: float = 0.95, *, samples: int = 400, seed: Seed = None
    ) -> Diagnostics:
        """Return each qubit's assignment errors and tilt, the coherent part, and the crosstalk.

        This is for a readout with one bit per qubit. The arguments are those of ``interval``.
        """
        basis = readout_basis(self.povm, self.ideal)
        return diagnose(
            Bootstrap(self._unconstrained, confidence, samples, seed), basis, self.physical_qubits
        )

    def channel(self) -> RealArray:
        """Return the half-sided noisy channel, as in ``qmt.measurement_channel``."""
        return measurement_channel(self.povm, self._ideal_for("The channel"))

    @property
    def assignment_fidelity(self) -> float | None:
        """The mean probability of the right outcome on the states of the ideal basis.

        Without an ideal, that is the computational basis, if the outcomes are numbers. ``None`` for
        any other measurement. It is taken from least squares: a physical fit biases it downwards.
        """
        dim = self.povm.dim
        numbered = self.povm.labels in (default_labels(dim), tuple(map(str, range(dim))))
        if self.povm.num_outcomes != dim or (self.ideal is None and not numbered):
            return None
        basis = projectors(np.eye(dim, dtype=complex)) if self.ideal is None else self.ideal.effects
        if np.abs(traces(basis) - 1).max() > TOLERANCE or inner(basis, basis) < dim - TOLERANCE:
            return None
        return float(np.clip(inner(basis, self._unbiased) / dim, 0, 1))

    @property
    def _is_readout(self) -> bool:
        """Whether it is meant to read each qubit into its own bit, in the computational basis."""
        povm, ideal = self.povm, self.ideal
        if povm.num_qubits is None or povm.num_outcomes != povm.dim:
            return False
        if ideal is None:
            return povm.labels == default_labels(povm.dim)
        return bool(np.einsum("kkk->k", ideal.effects).real.min() > 1 - TOLERANCE)

    @property
    def _unbiased(self) -> ComplexArray:
        """The effects from least squares. A physical fit raises small errors."""
        return self.raw if self._fixed_shot_fit is None else self._fixed_shot_fit.effects

    def _ideal_for(self, purpose: str) -> POVM:
        if self.ideal is None:
            raise InputError(
                f"{purpose} needs the ideal measurement, and this result has none. "
                "Use qmt.reconstruct(result.data, ideal=...)."
            )
        return self.ideal

    def _fixed_shot_radius(self, fit: LinearFit, confidence: float) -> float:
        if self._prepared is None:
            return fixed_shot_radius(fit.data, confidence)
        risk = _RISK_OF_PREPARATION * (1 - confidence)
        of_probes = self._prepared.radius(risk, self._fitted_rows)
        return fixed_shot_radius(fit.data, confidence + risk) + of_probes

    @property
    def _fitted_rows(self) -> IntArray | None:
        """The probes that bounds and intervals use, unless they use all."""
        rows = np.flatnonzero(self.data.shots)
        rows = rows[rows >= self.data.adapted_from]
        return None if len(rows) == len(self.data.shots) else rows

    @property
    def _probe_errors(self) -> ProbeErrors | None:
        if self._prepared is None:
            return None
        return partial(self._prepared.drawn_errors, rows=self._fitted_rows)

    def _determined_fit(self) -> LinearFit:
        """Return the fixed-shot fit, or raise the error that says why there is none."""
        return self._fixed_shot_fit or fixed_shot_fit(self.data._independent())

    @cached_property
    def _unconstrained(self) -> UnconstrainedFit:
        fit = self._determined_fit()
        return UnconstrainedFit(
            fit.data, nearest_effects(fit.effects, trace_weight=1.0), self._probe_errors
        )

    @cached_property
    def _fixed_shot_fit(self) -> LinearFit | None:
        """The fit that the fixed-shot bound is about. Drawn probes count as fixed, once drawn."""
        try:
            return fixed_shot_fit(self.data._independent())
        except InputError:
            return None

    @cached_property
    def _moved_from_fit(self) -> float:
        assert self._fixed_shot_fit is not None
        return largest_partial_sum(self._fixed_shot_fit.effects - self.povm.effects)[1]

    def table(self) -> ResultTable:
        """Return each effect's trace, its top eigenvalue and its distance from the ideal one."""
        return effect_table(self)

    def _summary(self) -> Summary:
        return describe(self)

    def __repr__(self) -> str:
        return (
            f"<TomographyResult: {self.povm.num_outcomes} outcomes, dimension {self.povm.dim}, "
            f"method {self.method!r}>"
        )
