"""The nearest POVM to a stack of matrices."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from qmt_plugin.base._checks import one_of
from qmt_plugin.base._types import ComplexArray
from qmt_plugin.operators._distances import Effects, effects_of
from qmt_plugin.operators._newton import nearest_effects
from qmt_plugin.operators._povm import POVM

ProjectionDistance: TypeAlias = Literal["average", "frobenius", "operational", "spectral"]
DISTANCES: tuple[ProjectionDistance, ...] = get_args(ProjectionDistance)


def project(matrices: Effects, distance: ProjectionDistance = "average") -> POVM:
    """Return the POVM nearest to Hermitian ``matrices`` of shape ``(outcomes, dim, dim)``.

    Args:
        matrices: The unphysical effects. They need not sum to the identity.
        distance: One of the distances of ``qmt.distance``. ``"average"`` and ``"frobenius"`` are
            fast, and exact to 1e-9. ``"operational"`` and ``"spectral"`` go through CVXPY, reach
            the least distance to about 1e-6, and may have several nearest POVMs.

    Raises:
        SolverError: If the solver does not converge.

    Example:
        >>> raw = [[[1.1, 0], [0, 0.2]], [[-0.1, 0], [0, 0.8]]]
        >>> qmt.project(raw, "frobenius").assignment_matrix().round(6)
        array([[1. , 0.2],
               [0. , 0.8]])
    """
    labels = matrices.labels if isinstance(matrices, POVM) else None
    return POVM._trusted(projected_effects(effects_of(matrices, "matrices"), distance), labels)


def projected_effects(matrices: ComplexArray, distance: ProjectionDistance) -> ComplexArray:
    """Project matrices that are known to be finite and Hermitian."""
    one_of(distance, "distance", DISTANCES)
    effects = nearest_effects(matrices, trace_weight=float(distance == "average"))
    if distance in ("average", "frobenius") or np.abs(effects - matrices).max() < 1e-9:
        return effects
    from qmt_plugin.tomography._convex import nearest_operational, nearest_spectral

    solver = nearest_operational if distance == "operational" else nearest_spectral
    # A convex solver meets the constraints only to its own accuracy.
    return nearest_effects(solver(matrices), trace_weight=0.0)
