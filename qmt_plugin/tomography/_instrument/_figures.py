"""The figures of merit of Pereira, García-Ripoll and Ramos, arXiv:2204.10336.

They compare an instrument with projectors ``Π_m``, and are linear in its Choi matrices, or the norm
of something that is. A stack ``G`` stands for the value ``Σ_m tr(G_m J_m)``.
"""

import numpy as np

from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._linalg import unpacked
from qmt_plugin.tomography._instrument._errors import InstrumentErrors, estimate_from
from qmt_plugin.uncertainty._estimate import Estimate

# A circuit whose gates read every basis state this well is taken to be meant for reading those.
_NEARLY_DIAGONAL = 0.9
_ROUNDING = 1e-8


def meant_projectors(effects: ComplexArray) -> ComplexArray | None:
    """Return the projectors that a circuit with these noiseless effects stands for, if any."""
    chances = np.einsum("maa->ma", effects).real
    if chances.max(axis=0).min() >= _NEARLY_DIAGONAL:
        return (chances > 0.5)[..., None] * np.eye(effects.shape[1], dtype=complex)
    return effects if are_projectors(effects) else None


def are_projectors(effects: ComplexArray) -> bool:
    """Tell whether each effect is its own square."""
    return bool(np.abs(effects @ effects - effects).max() < _ROUNDING)


def joint(before: ComplexArray, after: ComplexArray) -> ComplexArray:
    """Return ``beforeᵀ ⊗ after``, for stacks that broadcast."""
    product = np.einsum("...ba,...cd->...acbd", before, after)
    return product.reshape(*product.shape[:-4], *[before.shape[-1] ** 2] * 2)


def values_of(stacks: ComplexArray, choi: ComplexArray) -> RealArray:
    """Return ``Σ_m tr(G_m J_m)`` for each stack."""
    return np.einsum("...mab,mba->...", stacks, choi).real


def fidelity_stack(projectors: ComplexArray) -> ComplexArray:
    """Return that of ``Σ_m tr 𝓔_m(Π_m) / d``."""
    return joint(projectors, np.eye(projectors.shape[1], dtype=complex)) / projectors.shape[1]


def qndness_stack(projectors: ComplexArray) -> ComplexArray:
    """Return that of ``Σ_m tr[Π_m 𝓔_m(Π_m)] / d``."""
    return joint(projectors, projectors) / projectors.shape[1]


def destructiveness(
    projectors: ComplexArray, choi: ComplexArray, errors: InstrumentErrors
) -> Estimate:
    """Return ``½ sqrt(Σ_m ‖Π_m - 𝓔†(Π_m)‖² / d)``, where ``𝓔`` is the sum of all ``𝓔_m``."""
    outcomes, dim, _ = projectors.shape
    used = projectors[np.abs(projectors).max(axis=(1, 2)) > _ROUNDING]
    basis = unpacked(np.eye(dim**2), dim) / (2 * np.sqrt(dim))
    stacks = np.repeat(joint(basis, used[:, None]).reshape(-1, 1, dim**2, dim**2), outcomes, axis=1)
    vector = values_of(stacks, choi) - np.einsum("kab,mba->mk", basis, used).real.ravel()
    covariance, shifts, gaps = errors.shifts(stacks)
    value = float(np.linalg.norm(vector))
    along = vector / value if value else np.eye(len(vector))[0]
    variance = max(0.0, float(along @ covariance @ along))
    moved = {source: along @ shift for source, shift in shifts.items()}
    # Noise at right angles only lengthens a vector, which matters for one that is all but zero.
    across = np.trace(covariance) - variance
    across += sum(np.sum(shift**2) - np.sum(moved[s] ** 2) for s, shift in list(shifts.items())[1:])
    excess = value - np.sqrt(max(0.0, value**2 - max(0.0, across)))
    return estimate_from(value, float(variance + excess**2 + (along @ gaps) ** 2), moved)
