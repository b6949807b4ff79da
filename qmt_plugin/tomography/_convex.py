"""The nearest POVM in the operational or spectral distance, as semidefinite programs."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from qmt_plugin.base._errors import InputError, SolverError
from qmt_plugin.base._types import ComplexArray
from qmt_plugin.operators._linalg import hermitian_part
from qmt_plugin.operators._operational import EXACT_OUTCOMES, all_subsets, partial_sum_spectra

_MAX_OPERATIONAL_ENTRIES = 2**10
_MAX_SPECTRAL_ENTRIES = 2**15
_ACCURACY = 1e-7


def nearest_spectral(matrices: ComplexArray) -> ComplexArray:
    """Minimise ``Σ_j ‖Z_j - A_j‖`` over POVMs, to the solver's accuracy."""
    _require_small(matrices, "spectral", _MAX_SPECTRAL_ENTRIES)
    effects, constraints = _povm_variables(matrices)
    norms = cp.Variable(len(matrices))
    for index, (effect, matrix) in enumerate(zip(effects, matrices, strict=True)):
        constraints += _norm_at_most(effect - matrix, norms[index])
    _solve(cp.Problem(cp.Minimize(cp.sum(norms)), constraints), matrices.shape[1])
    return _values(effects)


def nearest_operational(matrices: ComplexArray) -> ComplexArray:
    """Minimise ``max_x ‖Σ_{j∈x} (Z_j - A_j)‖`` over POVMs, to the solver's accuracy.

    Few of the ``2^L`` subsets bind, so each round adds only the most violated ones.
    """
    outcomes, dim, _ = matrices.shape
    _require_small(matrices, "operational", _MAX_OPERATIONAL_ENTRIES, EXACT_OUTCOMES)
    effects, constraints = _povm_variables(matrices)
    radius = cp.Variable()
    # When the differences sum to zero, a subset and its complement have the same norm.
    balanced = outcomes > 1 and np.abs(matrices.sum(axis=0) - np.eye(dim)).max() < _ACCURACY / dim
    subsets = all_subsets(outcomes)[: 2 ** (outcomes - balanced) - 1]
    batch = 8 * outcomes
    chosen = np.argsort(subsets.sum(axis=1), kind="stable")[:batch]
    pending = np.ones(len(subsets), dtype=bool)
    while len(chosen):
        pending[chosen] = False
        for subset in subsets[chosen]:
            difference = sum(effects[j] - matrices[j] for j in np.flatnonzero(subset))
            constraints += _norm_at_most(difference, radius)
        _solve(cp.Problem(cp.Minimize(radius), constraints), dim)
        norms = np.abs(partial_sum_spectra(_values(effects) - matrices, subsets)).max(axis=1)
        violated = np.flatnonzero(pending & (norms > radius.value + 10 * _ACCURACY))
        chosen = violated[np.argsort(-norms[violated])[:batch]]
    return _values(effects)


def _require_small(
    matrices: ComplexArray, distance: str, max_entries: int, max_outcomes: float = np.inf
) -> None:
    if matrices.size > max_entries or len(matrices) > max_outcomes:
        limit = f" and {max_outcomes} outcomes" if np.isfinite(max_outcomes) else ""
        raise InputError(
            f"{len(matrices)} outcomes in dimension {matrices.shape[1]} are too many for the "
            f"{distance} projection, which takes up to {max_entries} matrix entries in all{limit}. "
            'Use distance="average".'
        )


def _povm_variables(matrices: ComplexArray) -> tuple[list[Any], list[Any]]:
    outcomes, dim, _ = matrices.shape
    effects = [cp.Variable((dim, dim), hermitian=dim > 1) for _ in range(outcomes)]
    return effects, [sum(effects) == np.eye(dim), *(effect >> 0 for effect in effects)]


def _norm_at_most(matrix: Any, radius: Any) -> list[Any]:
    ball = radius * np.eye(matrix.shape[0])
    return [ball - matrix >> 0, ball + matrix >> 0]


def _values(effects: list[Any]) -> ComplexArray:
    return hermitian_part(np.array([effect.value for effect in effects], dtype=np.complex128))


def _solve(problem: Any, dim: int) -> None:
    """Solve to full accuracy with one solver or the other, or raise."""
    solvers: list[dict[str, Any]] = [{"solver": cp.SCS, "eps": _ACCURACY}]
    if dim <= 8:
        # An interior-point step costs dim^6 per cone.
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), _ACCURACY)
        solvers.insert(0, {"solver": cp.CLARABEL, **tolerances})
    failures = []
    for options in solvers:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                warnings.filterwarnings("ignore", ".*too many subexpressions")
                problem.solve(**options)
        except cp.SolverError:
            failures.append(f"{options['solver']} failed")
            continue
        if problem.status == cp.OPTIMAL:
            return
        failures.append(f"{options['solver']} ended as {problem.status}")
    raise SolverError(
        f'The projection did not converge: {", and ".join(failures)}. Use distance="average".'
    )
