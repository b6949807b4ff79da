"""Duals from the frequencies of outcomes, on blocks of correlated qubits."""

import itertools
import math
from collections.abc import Iterable
from numbers import Real
from typing import TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import is_iterable, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.duals._closed_form import per_outcome
from qmt_plugin.duals._system import Block, BlockDuals, Product, Single, System
from qmt_plugin.estimation.drawn._blocks import best_blocks, hedged_frequencies, information_terms
from qmt_plugin.operators._linalg import TOLERANCE

Blocks: TypeAlias = int | Iterable[Iterable[int]] | None


@overload
def empirical(
    povm: Single, counts: ArrayLike, *, blocks: Blocks = None, bias: float | None = None
) -> ComplexArray: ...
@overload
def empirical(
    povm: Product, counts: ArrayLike, *, blocks: Blocks = None, bias: float | None = None
) -> BlockDuals: ...
def empirical(
    povm: Single | Product, counts: ArrayLike, *, blocks: Blocks = None, bias: float | None = None
) -> ComplexArray | BlockDuals:
    """Return the duals that are optimal for observed frequencies (Eqs. 14 to 17).

    Applying them to the very shots that gave ``counts`` biases the estimate. Use other shots, or
    ``Shadow.estimate(..., duals="empirical")``, which sees to that.

    Args:
        povm: The measurement.
        counts: Whole counts or exact probabilities, one per joint outcome, with the first qubit's
            outcome varying fastest.
        blocks: The most qubits in a block, which are then grouped by mutual information (Eqs. 18,
            19), or a list of tuples of qubits. The default is one block of all qubits.
        bias: The number of imagined shots of the maximally mixed state to add to the counts
            (Eq. 15). The default is each block's number of outcomes, and none for probabilities.

    Example:
        >>> povm, state = qmt.povms.pauli(1), [0.6, 0.8]
        >>> learnt = qmt.duals.empirical(povm, [122, 209, 331, 6, 170, 162])
        >>> [round(qmt.duals.variance(povm, "X", state, duals), 2) for duals in (None, learnt)]
        [2.08, 0.24]
    """
    system = System(povm)
    observed = per_outcome(counts, system, "counts")
    bias = _checked_bias(observed, bias)
    return system.result(
        (block, block.optimal(_frequencies(system, block, observed, bias)))
        for block in partition(system, blocks, observed, bias)
    )


def partition(
    system: System, blocks: Blocks, counts: RealArray, bias: float | None = 0.0
) -> list[Block]:
    """Return the blocks that a user named, or those of a given size that share most information."""
    if blocks is None:
        return [system]
    if is_iterable(blocks):
        return system.blocks(blocks)
    limit, parts = whole_number(blocks, "blocks"), system.parts
    widths = [len(part.qubits) for part in parts]
    if max(widths) > limit:
        raise InputError(
            f"blocks is {limit}, but one POVM is joint over {max(widths)} qubits. Allow larger "
            "blocks, or give the measurement as a ProductPOVM."
        )
    information = np.zeros((len(parts), len(parts)))
    for i, j in itertools.combinations(range(len(parts)), 2):
        if widths[i] + widths[j] <= limit:
            pair = _frequencies(system, Block([parts[i], parts[j]]), counts, bias)
            joint = pair.reshape(-1, len(parts[i].effects))
            information[i, j] = information_terms(joint, joint.sum(axis=1), joint.sum(axis=0)).sum()
    return [Block(parts[i] for i in group) for group in best_blocks(information, widths, limit)]


def _frequencies(system: System, block: Block, counts: RealArray, bias: float | None) -> RealArray:
    shots = block.size if bias is None else bias
    return hedged_frequencies(system.marginal(counts, block), block.prior, shots)


def _checked_bias(counts: RealArray, bias: object) -> float | None:
    """Check counts and bias together, and return the bias: 0 for exact probabilities."""
    if counts.min() < 0:
        raise InputError(f"counts[{counts.argmin()}] is {counts.min():g}; none may be negative.")
    if bias is not None and not (isinstance(bias, Real) and 0 <= float(bias) < math.inf):
        raise InputError(f"bias is {bias!r}; give a number of shots, at least 0.")
    if not (counts % 1).any():
        if bias == 0 and not counts.any():
            raise InputError("counts and bias are all zero; give some shots, or a positive bias.")
        return None if bias is None else float(bias)
    if abs(counts.sum() - 1) > TOLERANCE:
        raise InputError(
            f"counts holds fractions that sum to {counts.sum():.7g}; give whole counts, or "
            "probabilities that sum to 1."
        )
    if bias:
        raise InputError(
            f"bias is {bias!r} shots, but counts holds probabilities, which have no number of "
            "shots. Give whole counts, or leave bias out."
        )
    return 0.0
