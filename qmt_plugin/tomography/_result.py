"""What tomography returns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmt_plugin._checks import fraction, one_of
from qmt_plugin._errors import InputError
from qmt_plugin._summary import Summarised, Summary
from qmt_plugin._types import ComplexArray, RealArray
from qmt_plugin.operators._channel import measurement_channel
from qmt_plugin.operators._distances import distance
from qmt_plugin.operators._linalg import TOLERANCE, inner, traces
from qmt_plugin.operators._operational import largest_partial_sum
from qmt_plugin.operators._povm import POVM
from qmt_plugin.tomography._bounds import BOUNDS, fixed_shot_radius, theorem
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._least_squares import LinearFit, fixed_shot_fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TomographyResult(Summarised):
    """A reconstructed measurement. ``qmt.reconstruct`` and the experiments make these.

    Attributes:
        povm: The physical estimate.
        raw: The least-squares estimate, which need not be positive.
        data: The probes and counts.
        ideal: The measurement that was meant, if it is known.
        method: The estimator that gave ``povm``.
    """

    povm: POVM
    raw: ComplexArray
    data: TomographyData
    ideal: POVM | None
    method: str

    def error_bound(self, confidence: float = 0.95, *, bound: str = "fixed-shot") -> float:
        """Return a distance within which the true POVM lies, with at least this probability.

        It is the guaranteed error of least squares plus the distance from there to ``povm``, so
        it holds whichever fit was made. It counts shot noise alone: the probes must be exact, and
        the detector must not drift. A bound of 1 says nothing.

        Args:
            confidence: A probability strictly between 0 and 1.
            bound: ``"fixed-shot"`` holds for any probes and is the tightest. ``"theorem-3"`` and
                ``"theorem-4"`` are those of Zambrano et al., for 2-designs and their products.
                Theorem 4 is in the ``"average-tv"`` distance, the others in the operational one.
        """
        confidence = fraction(confidence, "confidence")
        outcomes, shots = self.povm.num_outcomes, self.data.shots
        if one_of(bound, "bound", BOUNDS) == "fixed-shot":
            fit = self._fixed_shot_fit
            if fit is None:
                return 1.0
            radius = fixed_shot_radius(fit.duals, fit.shots, outcomes, confidence)
            return min(1.0, radius + self._moved_from_fit) if radius < 1 else 1.0
        # More shots on some probes cannot widen the spread that the fewest would give on all.
        total = shots.sum() if self.data.sampling == "random" else shots.min() * len(shots)
        guarantee = theorem(bound, self.data.probes, outcomes, confidence)
        radius = guarantee.radius(float(total)) if total else 1.0
        if radius >= 1:
            return 1.0
        if bound == "theorem-4":
            return min(1.0, radius + distance(self.raw, self.povm, "average-tv"))
        return min(1.0, radius + largest_partial_sum(self.raw - self.povm.effects)[1])

    def channel(self) -> RealArray:
        """Return the half-sided noisy channel, as in ``qmt.measurement_channel``."""
        if self.ideal is None:
            raise InputError(
                "The channel needs the ideal measurement, and this result has none. "
                "Use qmt.reconstruct(result.data, ideal=...)."
            )
        return measurement_channel(self.povm, self.ideal)

    @property
    def assignment_fidelity(self) -> float | None:
        """The mean probability of the right outcome on the states of the ideal basis.

        Without an ideal, that is the computational basis. ``None`` for what is no basis
        measurement.
        """
        dim = self.povm.dim
        if self.povm.num_outcomes != dim:
            return None
        if self.ideal is None:
            return float(np.trace(self.povm.assignment_matrix()) / dim)
        basis = self.ideal.effects
        if np.abs(traces(basis) - 1).max() > TOLERANCE or inner(basis, basis) < dim - TOLERANCE:
            return None
        return inner(basis, self.povm.effects) / dim

    @cached_property
    def _fixed_shot_fit(self) -> LinearFit | None:
        """The fit that the fixed-shot bound is about. Drawn probes count as fixed, once drawn."""
        try:
            return fixed_shot_fit(self.data)
        except InputError:
            return None

    @cached_property
    def _moved_from_fit(self) -> float:
        assert self._fixed_shot_fit is not None
        return largest_partial_sum(self._fixed_shot_fit.effects - self.povm.effects)[1]

    def _summary(self) -> Summary:
        from qmt_plugin.tomography._description import describe

        return describe(self)

    def __repr__(self) -> str:
        return (
            f"<TomographyResult: {self.povm.num_outcomes} outcomes, dimension {self.povm.dim}, "
            f"method {self.method!r}>"
        )
