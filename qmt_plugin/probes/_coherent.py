"""Coherent states of light, and their superpositions, in the photon-number basis."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import complex_array, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, IntArray, RealArray
from qmt_plugin.probes._probe_set import ProbeSet, require_room_for

MAX_LOSS = 1e-3
# Terms that cancel to less than this share of their weight leave mostly rounding error.
_CANCELLATION = 1e-10


def coherent(
    alphas: ArrayLike,
    dim: int,
    *,
    coefficients: ArrayLike | None = None,
    max_loss: float = MAX_LOSS,
) -> ProbeSet:
    """Return coherent states, or superpositions of them, on the photon numbers below ``dim``.

    Each state is cut off and normalised again. If that drops the weight ``w``, no probability of
    any detector changes by more than ``√w``, and none of a phase-insensitive one by more than
    ``w``.

    Args:
        alphas: One complex amplitude per probe, whose mean photon number is ``|α|²``. With
            ``coefficients``, an array ``(count, terms)``.
        dim: The number of photon numbers to keep.
        coefficients: Probe ``i`` is proportional to ``Σ_k coefficients[i, k] |alphas[i, k]>``.
        max_loss: The most weight that the cut-off may drop from a probe. 1 accepts any, which is
            right only if nothing above the cut-off can reach the detector.

    Raises:
        InputError: If a probe loses more than ``max_loss``.

    Example:
        >>> cat = qmt.probes.coherent([[1, -1]], dim=8, coefficients=[[1, 1]])
        >>> cat.states[0].diagonal().real[:5].round(3)
        array([0.648, 0.   , 0.324, 0.   , 0.027])
    """
    amplitudes, weights = _read_terms(alphas, coefficients)
    dim = whole_number(dim, "dim", minimum=2)
    if not isinstance(max_loss, Real) or not 0 < max_loss <= 1:
        raise InputError(f"max_loss is {max_loss!r}; give a number above 0 and at most 1.")
    require_room_for(len(amplitudes), dim)
    kets = superposed(amplitudes, normalised(amplitudes, weights), dim)
    kept = np.linalg.norm(kets, axis=1) ** 2
    worst = kept.argmin()
    if 1 - kept[worst] > max_loss or kept[worst] < 1e-100:
        from scipy.stats import poisson

        enough = poisson.isf(min(max_loss, MAX_LOSS), np.abs(amplitudes).max() ** 2) + 1
        raise InputError(
            f"Probe {worst} has {1 - kept[worst]:.3g} of its weight on {dim} photons or more, so "
            f"dim={dim} would misstate it. Raise dim to about {max(enough, dim + 1):.0f}, use "
            f"weaker probes, or accept the error with a max_loss above {max_loss:g}."
        )
    return ProbeSet(kets / np.sqrt(kept)[:, None])


def poisson_weights(means: RealArray, size: int) -> RealArray:
    """Return the probabilities of ``0 .. size - 1`` photons along a new last axis."""
    return poisson_chances(np.arange(size), means[..., None])


def poisson_chances(photons: IntArray, means: RealArray) -> RealArray:
    """Return the probabilities of some photon numbers."""
    from scipy.special import gammaln, xlogy

    return np.exp(xlogy(photons, means) - means - gammaln(photons + 1))


def superposed(alphas: ComplexArray, coefficients: ComplexArray, dim: int) -> ComplexArray:
    """Return the first ``dim`` amplitudes of each ``Σ_k c_k |α_k>``."""
    phases = np.exp(1j * np.angle(alphas)[..., None] * np.arange(dim))
    kets = np.sqrt(poisson_weights(np.abs(alphas) ** 2, dim)) * phases
    return np.einsum("mk,mkn->mn", coefficients, kets)


def gram(alphas: ComplexArray) -> ComplexArray:
    """Return the overlaps ``<α_k|α_l>`` within each row, with no cut-off."""
    left, right = alphas[:, :, None], alphas[:, None, :]
    return np.exp(1j * (left.conj() * right).imag - np.abs(left - right) ** 2 / 2)


def normalised(alphas: ComplexArray, coefficients: ComplexArray) -> ComplexArray:
    """Rescale the coefficients so that each whole superposition has norm 1."""
    norms = np.einsum("mk,mkl,ml->m", coefficients.conj(), gram(alphas), coefficients).real
    vanishing = norms <= _CANCELLATION * np.linalg.norm(coefficients, axis=1) ** 2
    if vanishing.any():
        raise InputError(
            f"The terms of probe {vanishing.argmax()} cancel, which leaves no state. Change its "
            "coefficients, or move its amplitudes apart."
        )
    return coefficients / np.sqrt(norms)[:, None]


def _read_terms(
    alphas: ArrayLike, coefficients: ArrayLike | None
) -> tuple[ComplexArray, ComplexArray]:
    amplitudes = complex_array(alphas, "alphas")
    if amplitudes.size == 0 or amplitudes.ndim != (1 if coefficients is None else 2):
        raise InputError(
            f"alphas has shape {amplitudes.shape}; give a list with one amplitude per probe, or "
            "an array (count, terms) together with coefficients."
        )
    if coefficients is None:
        return amplitudes[:, None], np.ones((len(amplitudes), 1), dtype=complex)
    weights = complex_array(coefficients, "coefficients")
    if weights.shape != amplitudes.shape:
        raise InputError(
            f"coefficients has shape {weights.shape}; give {amplitudes.shape}, like alphas."
        )
    return amplitudes, weights
