"""Finite-sample guarantees for least squares, and the shots that they ask for.

Theorem and equation numbers are those of Zambrano, Ramos-Calderer and Kueng (2025).
"""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from qmt_plugin.base._checks import fraction, instance_of, one_of, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.operators._linalg import spectral_norms
from qmt_plugin.probes._duals import is_two_design
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import TomographyData

Bound: TypeAlias = Literal["fixed-shot", "theorem-3", "theorem-4"]
BOUNDS: tuple[Bound, ...] = get_args(Bound)


def variance_proxy(data: TomographyData) -> float:
    """Return ``σ² = ¼ ‖Σ_i D_i² / n_i‖``, which bounds the spread of least squares."""
    squares = data.probes._duals.squared()
    return float(spectral_norms(squares.combine(1 / data.shots[:, None]))[0]) / 4


def fixed_shot_radius(data: TomographyData, confidence: float) -> float:
    """Bound the operational distance from the truth to the fixed-shot least-squares fit.

    This is the matrix Hoeffding inequality, with a union over the subsets of outcomes.
    """
    outcomes = data.counts.shape[1]
    return _hoeffding_radius(variance_proxy(data), data.probes.dim, outcomes, confidence)


def _hoeffding_radius(variance: float, dim: int, outcomes: int, confidence: float) -> float:
    return math.sqrt(2 * variance * (outcomes * math.log(2) + math.log(dim / (1 - confidence))))


@dataclass(frozen=True)
class Theorem:
    """With ``N = (quadratic + linear ε) / ε²`` shots, least squares errs by at most ``ε / 2``."""

    quadratic: float
    linear: float

    def total_shots(self, error: float) -> float:
        """Return ``N`` for a given ``ε``."""
        return (self.quadratic + self.linear * error) / error**2

    def radius(self, total_shots: float) -> float:
        """Return ``ε / 2`` for a given ``N``."""
        root = math.sqrt(self.linear**2 + 4 * total_shots * self.quadratic)
        return (self.linear + root) / (4 * total_shots)


def theorem(name: str, probes: ProbeSet, outcomes: int, confidence: float) -> Theorem:
    """Return Theorem 3 or 4 for probes that are a 2-design or a product of qubit 2-designs."""
    dim, factors = probes.dim, probes._frame.factors
    local = len(factors) > 1
    if not all(is_two_design(states) and (states.shape[1] == 2 or not local) for states in factors):
        raise InputError(
            f"{name} holds only for a 2-design, or a ProbeSet.product of one-qubit 2-designs, and "
            'these probes are neither. Use the "fixed-shot" bound, which holds for any probes.'
        )
    variance = 10 ** len(factors) if local else dim**3 + dim**2
    if name == "theorem-3":
        scale = 8 * ((outcomes + 1) * math.log(2) + math.log(dim / (1 - confidence)))
        return Theorem(scale * variance, scale * dim**2 / 6)
    scale = 8 * outcomes**2 * math.log(4 * outcomes * dim / (1 - confidence))
    # The statement (Eqs. 27, 28) and the proof (Eq. 36) differ in this term: take the larger.
    stated, proved = 1 / 6 if local else 1 / (3 * outcomes), math.sqrt(dim) / (6 * outcomes)
    return Theorem(scale * variance / dim, scale * dim * max(stated, proved))


def plan_shots(
    probes: ProbeSet,
    num_outcomes: int,
    *,
    error: float,
    confidence: float = 0.95,
    bound: Bound = "fixed-shot",
) -> int:
    """Return the shots per probe with which projected least squares reaches ``error``.

    Half of ``error`` is for shot noise, and half for the projection. A projection in the bound's
    own distance never moves further than that. The default one seldom does, and
    ``result.error_bound`` counts what it really did.

    Args:
        probes: The probes that will be used.
        num_outcomes: The number of outcomes of the measurement.
        error: The largest acceptable distance to the true POVM.
        confidence: The probability with which that must hold.
        bound: As in ``TomographyResult.error_bound``.

    Example:
        >>> qmt.plan_shots(qmt.probes.pauli(2), num_outcomes=4, error=0.05)
        15900
    """
    instance_of(probes, "probes", ProbeSet)
    outcomes = whole_number(num_outcomes, "num_outcomes")
    error, confidence = fraction(error, "error"), fraction(confidence, "confidence")
    if error < 1e-12:
        raise InputError(f"error is {error}, below what any number of shots can reach. Raise it.")
    if one_of(bound, "bound", BOUNDS) != "fixed-shot":
        total = theorem(bound, probes, outcomes, confidence).total_shots(error)
        return math.ceil(total / probes._frame.size)
    # With equal shots the variance is a product over the factors, so any width can be planned.
    squares = [factor.sum(axis=0) for factor in probes._duals.squared().factors]
    variance = float(np.prod([spectral_norms(square) for square in squares])) / 4
    return math.ceil(
        (2 * _hoeffding_radius(variance, probes.dim, outcomes, confidence) / error) ** 2
    )
