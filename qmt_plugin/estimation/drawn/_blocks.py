"""Empirical frequencies, and blocks of local POVMs whose outcomes are correlated."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import RealArray

Partition: TypeAlias = tuple[tuple[int, ...], ...]

_CHUNK = 2**13
_EXHAUSTIVE_POVMS = 10


def hedged_frequencies(counts: NDArray[Any], prior: RealArray, bias: float) -> RealArray:
    """Return frequencies as if ``bias`` more shots had followed ``prior`` exactly (Eq. 15)."""
    return (counts + bias * prior) / (counts.sum() + bias)


def information_terms(joint: RealArray, rows: RealArray, columns: RealArray) -> RealArray:
    """Return each term of a mutual information (Eq. 18), from a distribution and its marginals."""
    independent = np.outer(rows, columns)
    return joint * np.log(np.divide(joint, independent, out=np.ones_like(joint), where=joint > 0))


def mutual_information(codes: NDArray[Any], sizes: Sequence[int]) -> RealArray:
    """Return the mutual information of each pair of rows of outcomes."""
    starts = np.cumsum([0, *sizes])
    joint = np.zeros((starts[-1], starts[-1]))
    outcomes = (np.arange(starts[-1]) - starts[:-1].repeat(sizes)).astype(codes.dtype)
    for first in range(0, codes.shape[1], _CHUNK):
        rows = codes[:, first : first + _CHUNK].repeat(sizes, axis=0)
        seen = (rows == outcomes[:, None]).astype(np.float32)
        joint += seen @ seen.T
    joint /= codes.shape[1]
    terms = information_terms(joint, joint.diagonal(), joint.diagonal())
    return np.add.reduceat(np.add.reduceat(terms, starts[:-1], axis=0), starts[:-1], axis=1)


def best_blocks(information: RealArray, widths: Sequence[int], limit: int) -> Partition:
    """Partition local POVMs into blocks of at most ``limit`` qubits, to maximise Eq. 19."""
    if len(widths) <= _EXHAUSTIVE_POVMS:
        return _exhaustive(information, widths, limit)
    return _swapped(_greedy(information, widths, limit), information, widths)


def _exhaustive(information: RealArray, widths: Sequence[int], limit: int) -> Partition:
    @cache
    def within(group: tuple[int, ...]) -> float:
        return sum(information[pair] for pair in itertools.combinations(group, 2))

    @cache
    def best(left: tuple[int, ...]) -> tuple[float, Partition]:
        if not left:
            return 0.0, ()
        options = []
        for count in reversed(range(min(limit, len(left)))):
            for partners in itertools.combinations(left[1:], count):
                group = (left[0], *partners)
                if not partners or sum(widths[i] for i in group) <= limit:
                    score, rest = best(tuple(i for i in left if i not in group))
                    options.append((within(group) + score, (group, *rest)))
        return max(options, key=lambda option: option[0])

    return best(tuple(range(len(widths))))[1]


def _swapped(blocks: Partition, information: RealArray, widths: Sequence[int]) -> Partition:
    """Exchange equally wide POVMs between blocks while that helps: greed strands some of them."""
    home = np.empty(len(widths), dtype=np.intp)
    for number, block in enumerate(blocks):
        home[list(block)] = number
    between = information - np.diag(information.diagonal())
    while True:
        with_block_of = between @ (home[:, None] == home)
        moves = with_block_of - with_block_of.diagonal()[:, None] - between
        gains = (moves + moves.T) * np.equal.outer(widths, widths) * (home[:, None] != home)
        if gains.max() <= 1e-12:
            return tuple(tuple(np.flatnonzero(home == b).tolist()) for b in range(len(blocks)))
        first, second = divmod(int(gains.argmax()), len(widths))
        home[[first, second]] = home[[second, first]]


def _greedy(information: RealArray, widths: Sequence[int], limit: int) -> Partition:
    """Keep merging the two blocks with the most information between them."""
    blocks = [[member] for member in range(len(widths))]
    between, totals = np.array(information, dtype=float), np.array(widths, dtype=float)
    while True:
        allowed = np.triu(totals[:, None] + totals <= limit, 1)
        if not allowed.any():
            return tuple(tuple(sorted(block)) for block in blocks if block)
        kept, gone = divmod(int(np.where(allowed, between, -np.inf).argmax()), len(blocks))
        blocks[kept], blocks[gone] = blocks[kept] + blocks[gone], []
        between[kept] += between[gone]
        between[:, kept] += between[:, gone]
        totals[kept], totals[gone] = totals[kept] + totals[gone], np.inf
