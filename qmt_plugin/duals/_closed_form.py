"""Dual frames in closed form, and their exact variance.

Equation numbers are those of Fischer et al., Phys. Rev. A 109, 062415 (2024).
"""

from collections.abc import Mapping
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import real_array
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, Observable, RealArray
from qmt_plugin.duals._system import (
    Block,
    BlockDuals,
    BlockValues,
    Product,
    Single,
    System,
    observable_matrix,
)
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import TOLERANCE


@overload
def canonical(povm: Single) -> ComplexArray: ...
@overload
def canonical(povm: Product) -> BlockDuals: ...
def canonical(povm: Single | Product) -> ComplexArray | BlockDuals:
    r"""Return the canonical duals, from the frame operator $\sum_k |E_k)(E_k|$ (Eqs. 6, 7).

    Args:
        povm: An informationally complete ``POVM`` or ``RandomizedMeasurement``, a list of them on
            consecutive qubits, or a ``ProductPOVM``.

    Returns:
        An array ``(outcomes, dim, dim)``. For a list or a ``ProductPOVM``, a dict from blocks of
        qubits to such arrays. All the duals of this module come in that form.

    Example:
        >>> qmt.duals.canonical(qmt.povms.pauli(1))[0].real.diagonal().round(9)
        array([ 2., -1.])
    """
    system = System(povm)
    return system.result((block, block.canonical()) for block in system.blocks())


@overload
def average_optimal(povm: Single) -> ComplexArray: ...
@overload
def average_optimal(povm: Product) -> BlockDuals: ...
def average_optimal(povm: Single | Product) -> ComplexArray | BlockDuals:
    r"""Return the duals with the least variance on average over all states.

    Their weights are $1 / \operatorname{tr} E_k$, and they are the usual classical shadows.

    Example:
        >>> biased = qmt.RandomizedMeasurement.pauli([0.25, 0.25, 0.5])
        >>> qmt.duals.average_optimal(biased)[4].real.diagonal().round(6)
        array([ 1.5, -0.5])
    """
    system = System(povm)
    return system.result((block, block.weighted(1 / block.sizes)) for block in system.blocks())


@overload
def state_optimal(povm: Single, state: ArrayLike) -> ComplexArray: ...
@overload
def state_optimal(povm: Product, state: ArrayLike) -> BlockDuals: ...
def state_optimal(povm: Single | Product, state: ArrayLike) -> ComplexArray | BlockDuals:
    """Return the duals with the least variance in ``state``, for every observable (Eq. 10).

    They are joint over all qubits; ``empirical`` and ``optimized`` give duals on blocks. Outcomes
    may have probability zero: the state is mixed with at most 1e-12 of the identity, and the duals
    are unbiased in any state.

    Args:
        povm: The measurement.
        state: A ket or a density matrix.

    Example:
        >>> povm, state = qmt.povms.pauli(1), [0.6, 0.8]
        >>> best = qmt.duals.state_optimal(povm, state)
        >>> [round(qmt.duals.variance(povm, "X", state, duals), 3) for duals in (None, best)]
        [2.078, 0.235]
    """
    system = System(povm)
    system.require_room()
    return system.result([(system, system.optimal(system.probabilities(state)))])


@overload
def weighted(povm: Single, weights: BlockValues) -> ComplexArray: ...
@overload
def weighted(povm: Product, weights: BlockValues) -> BlockDuals: ...
def weighted(povm: Single | Product, weights: BlockValues) -> ComplexArray | BlockDuals:
    r"""Return the duals of the frame operator $\sum_k w_k |E_k)(E_k|$ (Eq. 13).

    Args:
        povm: The measurement.
        weights: One real $w_k$ per outcome, or a dict of them for blocks of qubits. Qubits that
            the dict leaves out get canonical duals.

    Example:
        >>> povm, state = qmt.povms.pauli(1), [0.6, 0.8]
        >>> duals = qmt.duals.weighted(povm, 1 / povm.probabilities(state))
        >>> round(qmt.duals.variance(povm, "X", state, duals), 3)
        0.235
    """

    def table(block: Block, values: ArrayLike | None) -> RealArray:
        if values is None:
            return block.canonical()
        return block.weighted(per_outcome(values, block, "weights"))

    system = System(povm)
    return system.result((block, table(block, each)) for block, each in system.assigned(weights))


@overload
def general(povm: Single, matrices: BlockValues) -> ComplexArray: ...
@overload
def general(povm: Product, matrices: BlockValues) -> BlockDuals: ...
def general(povm: Single | Product, matrices: BlockValues) -> ComplexArray | BlockDuals:
    r"""Return the duals nearest to any Hermitian ``matrices``, which reaches every dual frame.

    With canonical duals $C_k$ this is $D_k = C_k + H_k - \sum_j \operatorname{tr}(C_k E_j) H_j$.
    It is Appendix D with $s = U^\dagger H V$ on the null space of the frame, and needs no choice of
    singular vectors. Zeros give the canonical duals, and a dual frame gives itself.

    Args:
        povm: The measurement.
        matrices: The $H_k$, of shape ``(outcomes, dim, dim)``, or a dict of them for blocks of
            qubits. Qubits that the dict leaves out get canonical duals.

    Example:
        >>> import numpy as np
        >>> povm = qmt.povms.pauli(1)
        >>> duals = qmt.duals.general(povm, np.zeros((6, 2, 2)))
        >>> np.allclose(duals, qmt.duals.canonical(povm))
        True
    """
    system, tables = System(povm), []
    for block, stack in _stacks(system, matrices, "matrices"):
        table = block.canonical()
        if stack is not None:
            free = block.basis.overlaps(stack)
            table = table + free - free @ block.coordinates @ table
        tables.append((block, table))
    return system.result(tables)


@overload
def half_sided(noisy: Single, ideal: Single) -> ComplexArray: ...
@overload
def half_sided(noisy: Product, ideal: Product) -> BlockDuals: ...
def half_sided(noisy: Single | Product, ideal: Single | Product) -> ComplexArray | BlockDuals:
    r"""Return the inverse of the half-sided channel, applied to the ideal effects.

    The channel is $\sum_k |E_k^\text{ideal})(E_k^\text{noisy}|$.
    These robust shadows (Zambrano et al., Eq. 53) are duals of ``noisy``.

    Args:
        noisy: The measurement that takes place.
        ideal: The one that was meant, with the same blocks and outcomes.

    Example:
        >>> import numpy as np
        >>> ideal = qmt.povms.pauli(1)
        >>> noisy = qmt.POVM(0.8 * ideal.effects + 0.2 * np.eye(2) / 6)  # 10% of flips.
        >>> qmt.duals.half_sided(noisy, ideal)[0].real.diagonal().round(6)
        array([ 2.375, -1.375])
    """
    system, meant = System(noisy, "noisy"), System(ideal, "ideal")
    shapes, meant_shapes = (
        {part.qubits: part.effects.shape for part in each.parts} for each in (system, meant)
    )
    if shapes != meant_shapes:
        raise InputError(
            f"noisy has effects of shapes {shapes}, but ideal has {meant_shapes}. Give both the "
            "same blocks and outcomes."
        )
    targets = {part.qubits: part.effects for part in meant.parts}
    tables = []
    for block in system.blocks():
        # Orthonormal rows of the same span give the same duals, with better conditioning.
        target = np.linalg.qr(block.basis.overlaps(targets[block.qubits]).T).Q.T
        cosines = np.linalg.svdvals(target @ np.linalg.qr(block.coordinates).Q)
        if cosines[-1] < TOLERANCE:
            raise InputError(
                f"The half-sided channel on qubits {block.qubits} is singular. Check that noisy "
                "and ideal list their outcomes in the same order, or use canonical(noisy)."
            )
        tables.append((block, np.linalg.solve(target @ block.coordinates, target)))
    return system.result(tables)


def variance(
    povm: Single | Product,
    observable: Observable,
    state: ArrayLike,
    duals: BlockValues | None = None,
) -> float:
    r"""Return the exact variance of the estimate from a single shot (Eq. 9).

    That is $\sum_k p_k \operatorname{tr}(O D_k)^2 - \langle O \rangle^2$, where outcome $k$ has
    the probability $p_k$. ``Shadow`` takes $\operatorname{tr} D_k$ to be 1 on blocks that a term
    does not act on, so this is the variance of its estimates if the duals have unit trace.

    Args:
        povm: The measurement.
        observable: A Pauli label, a dict of them, an operator of Qiskit or Qibo, or a matrix.
        state: A ket or a density matrix.
        duals: An array ``(outcomes, dim, dim)``, or a dict of them for blocks of qubits. Canonical
            duals stand in for whatever is left out.

    Raises:
        InputError: The arrays are no dual frame of ``povm``, so their estimates would be biased.

    Example:
        >>> round(qmt.duals.variance(qmt.povms.pauli(1), "X", [1, 0]), 9)
        3.0
    """
    system = System(povm)
    blocks, factors = [], []
    for block, stack in _stacks(system, {} if duals is None else duals, "duals"):
        if stack is None:
            stack = block.matrices(block.canonical())
        elif (bias := block.bias(block.basis.overlaps(stack))) > TOLERANCE:
            raise InputError(
                f"duals on qubits {block.qubits} are no dual frame of povm: Σ |D_k)(E_k| is "
                f"{bias:.3g} away from the identity, so estimates would be biased. Check the "
                "order of outcomes and qubits, or take qmt.duals.general(povm, duals)."
            )
        blocks.append(block)
        factors.append(stack)
    whole = Block(part for block in blocks for part in block.parts)
    probabilities = whole.probabilities(state)
    matrix = whole.arranged(observable_matrix(observable, whole.dim)[None])
    values = Frame(factors).overlaps(matrix)[:, 0]
    # Centring first keeps the digits of a small variance about a large mean.
    values -= probabilities @ values
    return float(probabilities @ values**2)


def per_outcome(values: ArrayLike, block: Block, name: str) -> RealArray:
    """Return a user's real numbers, one for each outcome."""
    array = real_array(values, name)
    if array.shape != (block.size,):
        raise InputError(
            f"{name} has shape {array.shape}; give one number for each of the {block.size} "
            f"outcomes of qubits {block.qubits}, with the first one's outcome varying fastest."
        )
    return array


def _stacks(
    system: System, values: BlockValues, name: str
) -> list[tuple[Block, ComplexArray | None]]:
    """Pair each block with a user's matrices, in the block's order of qubits."""
    if isinstance(values, Mapping):
        return [
            (block, None if each is None else block.stack(each, f"{name}[{block.qubits}]"))
            for block, each in system.assigned(values)
        ]
    # A plain array has no key to name its qubits, so they are in their usual order.
    return [(system, system.arranged(system.stack(values, name)))]
