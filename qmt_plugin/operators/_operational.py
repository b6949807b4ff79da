"""The largest norm of a partial sum of Hermitian matrices, by branch and bound."""

from functools import cache

import numpy as np

from qmt_plugin.base._checks import frozen
from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import positive_part, projectors, spectral_norms, traces

EXACT_OUTCOMES = 16
# Beyond that, the search stops after this many matrix entries: a fraction of a second.
_SEARCH_ENTRIES = 2**19
_BATCH_ENTRIES = 2**20
# Up to this size, trying every subset is faster than searching.
_ENUMERATED_ENTRIES = 2**12
_STARTS = 8
_ROUNDING = 1e-12


def largest_partial_sum(deltas: ComplexArray) -> tuple[float, float]:
    """Bracket ``max_x ‖Σ_{j∈x} Δ_j‖`` over all subsets ``x`` of the matrices ``Δ``.

    The two ends are equal up to ``EXACT_OUTCOMES`` matrices, and whenever the search completes.
    """
    if deltas.size << len(deltas) <= _ENUMERATED_ENTRIES:
        sums = all_subsets(len(deltas)) @ deltas.reshape(len(deltas), -1)
        largest = float(spectral_norms(sums.reshape(-1, *deltas.shape[1:])).max())
        return largest, largest
    with serial_blas:
        lower, upper = _largest_eigenvalue(deltas)
        imbalance = float(np.linalg.norm(deltas.sum(axis=0)))
        if imbalance < _ROUNDING * len(deltas):
            # A subset's lowest eigenvalue is minus the highest of its complement.
            return lower, upper
        other_lower, other_upper = _largest_eigenvalue(-deltas)
    return max(lower, other_lower), max(upper, other_upper)


@cache
def all_subsets(size: int) -> RealArray:
    """Return a 0/1 row for each nonempty subset. Those with the last member come last."""
    return frozen((np.arange(1, 2**size)[:, None] >> np.arange(size) & 1).astype(float))


def partial_sum_spectra(
    deltas: ComplexArray, subsets: RealArray, offset: ComplexArray | float = 0.0
) -> RealArray:
    """Return the eigenvalues of ``offset + Σ_{j∈x} Δ_j`` for each 0/1 row ``x`` of ``subsets``."""
    frame = Frame([deltas])
    batches = np.array_split(subsets, 1 + len(subsets) * frame.dim**2 // _BATCH_ENTRIES)
    return np.concatenate(
        [np.linalg.eigvalsh(frame.combine(batch.T) + offset) for batch in batches if len(batch)]
    )


def _largest_eigenvalue(deltas: ComplexArray) -> tuple[float, float]:
    """Bracket the largest eigenvalue of any partial sum."""
    positive = positive_part(deltas)
    largest_first = np.argsort(-traces(positive))
    deltas, positive = deltas[largest_first], positive[largest_first]
    # However the open outcomes are decided, they add at most the sum of their positive parts.
    undecided = positive.sum(axis=0)
    ceilings, directions = np.linalg.eigh(undecided)
    upper = float(ceilings[-1])
    starts = np.concatenate([projectors(directions.T[-_STARTS:]), positive[:_STARTS]])
    lower = _ascend(deltas, starts)

    budget = np.inf if len(deltas) <= EXACT_OUTCOMES else _SEARCH_ENTRIES / undecided.size
    subsets = np.zeros((1, 0))
    for depth in range(len(deltas)):
        budget -= 2 * len(subsets)
        if budget < 0:
            return lower, max(lower, upper)
        choices = np.repeat([0.0, 1.0], len(subsets))
        subsets = np.column_stack([np.tile(subsets, (2, 1)), choices])
        undecided = undecided - positive[depth]
        bounds = partial_sum_spectra(deltas[: depth + 1], subsets, undecided)[:, -1]
        upper = float(bounds.max())
        subsets = subsets[bounds > lower + _ROUNDING]
        if not len(subsets):
            return lower, lower
    return upper, upper


def _ascend(deltas: ComplexArray, states: ComplexArray) -> float:
    """Alternate between the best subset for each state and the best state for each subset."""
    frame = Frame([deltas])
    best = np.zeros(len(states))
    while True:
        values, vectors = np.linalg.eigh(frame.combine((frame.overlaps(states) > 0).astype(float)))
        if (values[:, -1] <= best * (1 + 1e-4) + _ROUNDING).all():
            return float(max(best.max(), values.max()))
        best, states = np.maximum(best, values[:, -1]), projectors(vectors[:, :, -1])
