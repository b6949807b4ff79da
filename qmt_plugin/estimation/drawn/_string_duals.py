"""The duals of least variance for one Pauli string, from counts of its outcomes.

In a shot, each of the string's qubits shows +1, shows -1, or was measured in another basis: those
are the classes 0, 1 and 2, and a cell has one class for each qubit. A pattern has a sign for each
qubit. Cells that miss some qubits still tell about the others, and so narrow the estimate.
"""

from functools import cache

import numpy as np

from qmt_plugin.base._types import RealArray
from qmt_plugin.operators._linalg import tensor

_RAREST = 1e-10


def outer(tables: RealArray) -> RealArray:
    """Multiply ``(..., positions, classes)`` out into cells, with the last position fastest."""
    cells = np.ones((*tables.shape[:-2], 1))
    for position in reversed(range(tables.shape[-2])):
        cells = (tables[..., position, :, None] * cells[..., None, :]).reshape(
            *cells.shape[:-1], -1
        )
    return cells


def control_table(counts: RealArray, values: RealArray, chances: RealArray) -> RealArray:
    """Return a table over the cells, of mean zero in every state, to add to the plain estimate.

    Args:
        counts: Those of other shots, of shape ``(..., cells)``.
        values: What either sign of each qubit counts for, of shape ``(..., positions, 2)``.
        chances: That of each qubit's basis, of shape ``(..., positions)``.
    """
    fits, whole, _ = _cells(values.shape[-2])
    drawn = outer(np.stack([chances, chances, 1 - chances], axis=-1))
    target, likely = outer(values), _likely_patterns(counts, values.shape[-2])
    masses = (likely[..., None, :] @ fits.T)[..., 0, :]
    # The best table is a cell's mean of some function of the patterns. Being unbiased fixes which.
    frame = (fits.T * (drawn / masses)[..., None, :]) @ fits
    table = (fits @ np.linalg.solve(frame, target[..., None]))[..., 0] / masses
    # Whatever the rounding, the cells that show every qubit then cancel the others' mean.
    table[..., whole] = 0
    table[..., whole] = -((drawn * table)[..., None, :] @ fits)[..., 0, :] / drawn[..., whole]
    return table


def _likely_patterns(counts: RealArray, positions: int) -> RealArray:
    """Return the chance of each pattern: as for independent qubits, unless the counts differ."""
    _, whole, classes = _cells(positions)
    ups, downs = np.moveaxis((counts @ classes).reshape(*counts.shape[:-1], -1, 2), -1, 0)
    means = _moved(np.zeros_like(ups), ups - downs, ups + downs) * (ups + downs) / (ups + downs + 1)
    prior = outer(np.stack([1 + means, 1 - means], axis=-1) / 2)

    # The parity is what a stabiliser fixes, and a few shots are enough to show that.
    seen, parities = counts[..., whole], outer(np.tile([1.0, -1], (positions, 1)))
    hits, expected = seen.sum(axis=-1, keepdims=True), means.prod(axis=-1, keepdims=True)
    parity = _moved(expected, (seen * parities).sum(axis=-1, keepdims=True), hits)
    prior = (prior * (1 + parity * parities) / (1 + expected * parities)).clip(_RAREST)

    shares = seen / hits.clip(1)
    deviance = 2 * (seen * np.log(shares.clip(_RAREST) / prior)).sum(axis=-1, keepdims=True)
    # As James and Stein would: chance alone gives a deviance of about the number of patterns.
    kept = 1.5 * len(whole) / deviance.clip(1.5 * len(whole))
    return (kept * prior + (1 - kept) * shares).clip(_RAREST)


def _moved(expected: RealArray, total: RealArray, shots: RealArray) -> RealArray:
    """Return the mean of some signs, drawn back to ``expected`` as far as chance explains it."""
    means = total / shots.clip(1)
    evidence = shots * (means - expected) ** 2 / (1 - expected**2)
    return means + (expected - means) * (2 / evidence.clip(2)) ** 2


@cache
def _cells(positions: int) -> tuple[RealArray, np.typing.NDArray[np.intp], RealArray]:
    """Return which patterns fit each cell, each pattern's own cell, and each cell's signs."""
    fits = tensor([np.array([[1.0, 0], [0, 1], [1, 1]])] * positions)
    digits = np.arange(3**positions)[:, None] // 3 ** np.arange(positions)[::-1] % 3
    classes = (digits[..., None] == np.arange(2)).reshape(len(digits), -1).astype(float)
    return fits, np.flatnonzero((digits < 2).all(axis=1)), classes
