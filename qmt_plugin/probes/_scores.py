"""How well a set of probes determines a detector (Xiao et al., Automatica 141, 110296)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from qmt_plugin.base._checks import one_of, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._linalg import packed
from qmt_plugin.probes._duals import is_two_design, rank_of

MseEstimate: TypeAlias = Literal["raw", "two-stage"]


class ScoreSlopes(NamedTuple):
    """The most by which each score can change."""

    mse_factor: float
    condition_number: float


@dataclass(frozen=True)
class Spectrum:
    """What the scores need of the eigenvalues ``λ`` of ``XᵀX / M``.

    ``X`` has the coordinates of one probe in each of its ``M`` rows.
    """

    dim: int
    smallest: float
    largest: float
    mse_factor: float
    condition_number: float

    @classmethod
    def of_product(cls, factors: Sequence[ComplexArray]) -> "Spectrum":
        """Combine the factors' eigenvalues, which multiply."""
        dim = math.prod(states.shape[-1] for states in factors)
        spectra = [_eigenvalues(states) for states in factors]
        largest = math.prod(float(values[0]) for values in spectra)
        if not all(values[-1] for values in spectra):
            return cls(dim, 0.0, largest, math.inf, math.inf)
        return cls(
            dim,
            math.prod(float(values[-1]) for values in spectra),
            largest,
            math.prod(float(np.sum(1 / values)) for values in spectra),
            math.prod(math.sqrt(values[0] / values[-1]) for values in spectra),
        )

    def mse_bound(self, num_outcomes: int, total_shots: int, estimate: MseEstimate) -> float:
        """Return Eq. 8 or 9, with a variance that holds for every number of outcomes."""
        outcomes = whole_number(num_outcomes, "num_outcomes", minimum=2)
        # One shot has the total variance Σ p (1 - p), which equal probabilities maximise.
        bound = (1 - 1 / outcomes) * self.mse_factor / whole_number(total_shots, "total_shots")
        if one_of(estimate, "estimate", get_args(MseEstimate)) == "raw":
            return bound
        return (self.dim * outcomes + 2 * math.sqrt(self.dim) * outcomes + 1) * bound

    def sensitivity(self, error: float) -> ScoreSlopes:
        """Return the bounds of Theorem 3."""
        if not isinstance(error, int | float | np.floating | np.integer) or not error >= 0:
            raise InputError(f"error is {error!r}; give a Frobenius distance of at least 0.")
        margin = self.smallest - 2 * float(error)
        if margin <= 0:
            return ScoreSlopes(math.inf, math.inf)
        scale = float(error) / margin / margin
        return ScoreSlopes(2 * self.dim**2 * scale, (self.largest + self.smallest) * scale)


def _eigenvalues(states: ComplexArray) -> RealArray:
    """Return the ``dim²`` eigenvalues in falling order, with zeros for unseen directions."""
    size, dim, _ = states.shape
    if is_two_design(states):
        return np.r_[1 / dim, np.full(dim**2 - 1, 1 / (dim * (dim + 1)))]
    singular = np.asarray(np.linalg.svdvals(packed(states)), dtype=float)
    rank = rank_of(singular)
    return np.pad(singular[:rank] ** 2 / size, (0, dim**2 - rank))
