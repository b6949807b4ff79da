"""Products of block duals that are tuned to observables."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import flag, require_room
from qmt_plugin.base._errors import InputError, SolverError
from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import ComplexArray, Observable, RealArray
from qmt_plugin.duals._empirical import Blocks, partition
from qmt_plugin.duals._system import Block, BlockDuals, Product, Single, System, observable_matrix
from qmt_plugin.operators._contraction import Contraction
from qmt_plugin.operators._observables import as_list

_MAX_STEPS = 5000
# The share of the maximally mixed state in the frequencies that precondition the search.
_HEDGE = 0.01


@overload
def optimized(
    povm: Single,
    observable: Observable | Sequence[Observable],
    state: ArrayLike,
    *,
    blocks: Blocks = None,
    unit_trace: bool = True,
) -> ComplexArray: ...
@overload
def optimized(
    povm: Product,
    observable: Observable | Sequence[Observable],
    state: ArrayLike,
    *,
    blocks: Blocks = None,
    unit_trace: bool = True,
) -> BlockDuals: ...
def optimized(
    povm: Single | Product,
    observable: Observable | Sequence[Observable],
    state: ArrayLike,
    *,
    blocks: Blocks = None,
    unit_trace: bool = True,
) -> ComplexArray | BlockDuals:
    """Return the product of block duals with the least variance for an observable.

    On one block the answer is ``state_optimal``. On several it is a local minimum, and no worse
    than average-optimal or empirical duals on the same blocks.

    Args:
        povm: The measurement.
        observable: An observable, or a list of them whose variances are added.
        state: A ket or a density matrix.
        blocks: The most qubits in a block, which are then grouped by mutual information, or a list
            of tuples of qubits. The default is one block of all qubits.
        unit_trace: Keep ``tr(D_k) = 1``, which ``Shadow`` assumes of every block that a term does
            not act on. Without it each block may take any of its dual frames.

    Raises:
        SolverError: The search did not settle.

    Example:
        >>> povm, state = [qmt.povms.pauli(1)] * 2, [0.6, 0, 0, 0.8]
        >>> tuned = qmt.duals.optimized(povm, "ZZ", state, blocks=1)
        >>> [round(qmt.duals.variance(povm, "ZZ", state, duals), 1) for duals in (None, tuned)]
        [8.0, 7.6]
    """
    system, unit_trace = System(povm), flag(unit_trace, "unit_trace")
    probabilities = system.probabilities(state)
    matrices = observable_matrices(observable, system.dim)
    chosen = partition(system, blocks, probabilities)
    marginals = [system.marginal(probabilities, block) for block in chosen]
    if len(chosen) == 1:
        return system.result([(chosen[0], chosen[0].optimal(marginals[0]))])
    require_room((len(matrices), system.size), "The estimates", "Use fewer qubits or observables.")
    whole = Block(part for block in chosen for part in block.parts)
    targets = whole.basis.overlaps(whole.arranged(matrices)).T
    tables = _search(chosen, marginals, system.marginal(probabilities, whole), targets, unit_trace)
    return system.result(zip(chosen, tables, strict=True))


def observable_matrices(observables: Any, dim: int) -> ComplexArray:
    """Return one observable, or a list of them, as a stack of matrices."""
    many = as_list(observables)
    if not many:
        raise InputError("The list of observables is empty; give at least one.")
    require_room((len(many), dim, dim), "The observables", "Use fewer qubits or observables.")
    return np.array([observable_matrix(each, dim) for each in many])


def _search(
    blocks: Sequence[Block],
    marginals: Sequence[RealArray],
    probabilities: RealArray,
    targets: RealArray,
    unit_trace: bool,
) -> list[RealArray]:
    """Descend from the best of the closed forms, along directions that keep every table a dual."""
    from scipy.optimize import minimize

    def spread(tables: Sequence[RealArray]) -> tuple[float, Contraction, RealArray]:
        estimates = Contraction([table.T for table in tables], targets)
        centred = estimates.value - (estimates.value @ probabilities)[:, None]
        slope = 2 * probabilities * centred
        return float(np.vdot(slope, centred)) / 2, estimates, slope

    pairs = list(zip(blocks, marginals, strict=True))
    hedged = [marginal + _HEDGE * block.sizes / block.dim for block, marginal in pairs]
    candidates = [
        [b.with_unit_trace(b.canonical()) if unit_trace else b.canonical() for b in blocks],
        [block.weighted(1 / block.sizes) for block in blocks],
        [block.with_unit_trace(block.optimal(marginal)) for block, marginal in pairs],
    ]
    variances = [spread(tables)[0] for tables in candidates]
    start, scale = candidates[np.argmin(variances)], min(variances)
    if scale <= 1e-20 * np.vdot(targets, targets):
        return start

    # In units of 1/√p every outcome bends the variance about equally.
    units = [frequencies**-0.5 for frequencies in hedged]
    spans = [
        np.linalg.qr(unit[:, None] * block.coordinates).Q
        for block, unit in zip(blocks, units, strict=True)
    ]
    ends = np.cumsum([table.size for table in start])

    def allowed(move: RealArray, index: int) -> RealArray:
        block, span = blocks[index], spans[index]
        if unit_trace:
            move = move - np.outer(block.identity, block.identity @ move) / block.dim
        return move - move @ span @ span.T

    def tables_at(point: RealArray) -> list[RealArray]:
        return [
            start[i] + allowed(piece.reshape(start[i].shape), i) * units[i]
            for i, piece in enumerate(np.split(point, ends[:-1]))
        ]

    def objective(point: RealArray) -> tuple[float, RealArray]:
        value, estimates, slope = spread(tables_at(point))
        pieces = [
            allowed(gradient.sum(axis=0).T * units[i], i).ravel()
            for i, gradient in enumerate(estimates.gradients(slope))
        ]
        return value / scale, np.concatenate(pieces) / scale

    options = {"maxiter": _MAX_STEPS, "ftol": 1e-9, "gtol": 1e-7}
    with serial_blas:
        found = minimize(
            objective, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=options
        )
    if not found.success:
        raise SolverError(
            f"The duals did not settle in {found.nit} steps ({found.message}). Use smaller "
            "blocks, or qmt.duals.empirical."
        )
    return tables_at(found.x)
