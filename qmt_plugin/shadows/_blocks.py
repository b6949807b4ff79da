"""Empirical frequencies, and blocks of sites whose outcomes are correlated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._types import RealArray

_CHUNK = 2**13


def hedged_frequencies(counts: NDArray[Any], prior: RealArray, bias: float) -> RealArray:
    """Return frequencies as if ``bias`` more shots had followed ``prior`` exactly (Eq. 15)."""
    return (counts + bias * prior) / (counts.sum() + bias)


def mutual_information(codes: NDArray[Any], sizes: Sequence[int]) -> RealArray:
    """Return the mutual information of each pair of rows of outcomes (Eq. 18)."""
    starts = np.cumsum([0, *sizes])
    joint = np.zeros((starts[-1], starts[-1]))
    for first in range(0, codes.shape[1], _CHUNK):
        rows = codes[:, first : first + _CHUNK] + starts[:-1, None]
        seen = np.zeros((starts[-1], rows.shape[1]), dtype=np.float32)
        np.put_along_axis(seen, rows, 1, axis=0)
        joint += seen @ seen.T
    joint /= codes.shape[1]
    independent = np.outer(joint.diagonal(), joint.diagonal())
    terms = joint * np.log(np.divide(joint, independent, out=np.ones_like(joint), where=joint > 0))
    return np.add.reduceat(np.add.reduceat(terms, starts[:-1], axis=0), starts[:-1], axis=1)


def greedy_blocks(
    information: RealArray, sizes: Sequence[int], limit: int
) -> list[tuple[int, ...]]:
    """Partition sites, always merging the two blocks with the most information between them.

    That raises Eq. 19 fastest. The ``sizes`` in a merged block sum to at most ``limit``.
    """
    blocks = [[site] for site in range(len(sizes))]
    between, totals = np.array(information, dtype=float), np.array(sizes, dtype=float)
    while True:
        allowed = np.triu(totals[:, None] + totals <= limit, 1)
        if not allowed.any():
            return [tuple(sorted(block)) for block in blocks if block]
        kept, gone = divmod(int(np.where(allowed, between, -np.inf).argmax()), len(blocks))
        blocks[kept], blocks[gone] = blocks[kept] + blocks[gone], []
        between[kept] += between[gone]
        between[:, kept] += between[:, gone]
        totals[kept], totals[gone] = totals[kept] + totals[gone], np.inf
