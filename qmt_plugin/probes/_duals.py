"""Dual operators: the matrices that turn probe frequencies back into effects."""

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import complex_normal, hermitian_part, packed, unpacked

# A direction that the probes see this faintly is amplified past any number of shots.
_RANK_TOLERANCE = 1e-7


def rank_of(singular: RealArray) -> int:
    """Count the directions that probes see, from their design matrix's falling singular values."""
    return int(np.sum(singular > _RANK_TOLERANCE * singular[0]))


def is_two_design(states: ComplexArray) -> bool:
    """Tell whether ``Σ_i tr(ρ_i X) ρ_i`` is ``M (X + tr X) / d (d + 1)`` for all ``X``."""
    size, dim, _ = states.shape
    # Two different linear maps disagree on almost every input, so one generic input decides.
    generic = hermitian_part(complex_normal((1, dim, dim), np.random.default_rng(0)))
    frame = Frame([states])
    image = frame.combine(frame.overlaps(generic)) * dim * (dim + 1) / size
    return bool(np.abs(image - generic - np.trace(generic[0]) * np.eye(dim)).max() < 1e-11)


def least_squares_duals(states: ComplexArray) -> ComplexArray:
    """Return the ``D_i`` for which ``Σ_i f_i D_i`` is the least-squares fit of ``tr(ρ_i E) = f_i``.

    Raises:
        InputError: If the states do not span all Hermitian matrices.
    """
    size, dim, _ = states.shape
    if is_two_design(states):
        return dim * ((dim + 1) * states - np.eye(dim)) / size
    left, singular, right = np.linalg.svd(packed(states), full_matrices=False)
    rank = rank_of(singular)
    if rank < dim**2:
        raise InputError(
            f"The probes do not determine the POVM: they are not informationally complete. "
            f"{size} states of dimension {dim} span {rank} of the {dim**2} directions that an "
            "effect has. Add probes, superpositions with complex phases among them, or use "
            "qmt.probes.pauli."
        )
    return unpacked((left / singular) @ right, dim)
