"""Compiled counts of joint outcomes, from masks that hold one bit for each shot."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._compiled import compiled
from qmt_plugin.base._types import IntArray, RealArray

# The masks of half a string, over so many words, stay in cache.
_WORDS = 1024


@compiled
def _ones(word: np.uint64) -> np.uint64:
    """Count the set bits. The compiler knows this form, and uses one instruction for it."""
    word -= (word >> np.uint64(1)) & np.uint64(0x5555555555555555)
    pairs = np.uint64(0x3333333333333333)
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return (word * np.uint64(0x0101010101010101)) >> np.uint64(56)


@compiled
def _meet(masks: NDArray[Any], rows: IntArray, start: int, size: int, met: NDArray[Any]) -> None:
    """Fill ``met`` with the AND of one mask for each position, in every way."""
    positions, classes = rows.shape
    met[0, :size] = ~np.uint64(0)
    filled = 1
    for position in range(positions):
        for cell in range(filled - 1, -1, -1):
            for kind in range(classes - 1, -1, -1):
                mask, target = masks[rows[position, kind], start:], met[cell * classes + kind]
                if cell or kind:
                    source = met[cell]
                    for word in range(size):
                        target[word] = source[word] & mask[word]
                else:
                    for word in range(size):
                        target[word] &= mask[word]
        filled *= classes


@compiled
def joint_counts(masks: NDArray[np.uint64], rows: IntArray) -> RealArray:
    """Count the shots in each cell, which has one class at every position of a string.

    Args:
        masks: Of shape ``(rows, words)``.
        rows: The mask of each class, of shape ``(strings, positions, classes)``.

    Returns:
        Counts of shape ``(strings, classes**positions)``, with the last position fastest.
    """
    strings, positions, classes = rows.shape
    half, words = positions // 2, masks.shape[1]
    slow = np.empty((classes**half, min(words, _WORDS)), dtype=np.uint64)
    fast = np.empty((classes ** (positions - half), min(words, _WORDS)), dtype=np.uint64)
    counts = np.zeros((strings, len(slow), len(fast)))
    for start in range(0, words, _WORDS):
        size = min(_WORDS, words - start)
        for string in range(strings):
            _meet(masks, rows[string, :half], start, size, slow)
            _meet(masks, rows[string, half:], start, size, fast)
            for first in range(0, len(slow), 3):
                # Three at a time share each load of the other half.
                a, b, c = slow[first], slow[(first + 1) % len(slow)], slow[(first + 2) % len(slow)]
                for second in range(len(fast)):
                    other, x, y, z = fast[second], np.uint64(0), np.uint64(0), np.uint64(0)
                    for word in range(size):
                        x += _ones(a[word] & other[word])
                        y += _ones(b[word] & other[word])
                        z += _ones(c[word] & other[word])
                    counts[string, first, second] += x
                    if first + 1 < len(slow):
                        counts[string, first + 1, second] += y
                    if first + 2 < len(slow):
                        counts[string, first + 2, second] += z
    return counts.reshape(strings, -1)


@compiled
def outcome_counts(codes: NDArray[np.uint8], sites: IntArray) -> RealArray:
    """As ``joint_counts`` of all six outcomes, from ``(sites, shots)``: faster for many cells."""
    counts = np.zeros((len(sites), 6 ** sites.shape[1]), dtype=np.uint32)
    cells = np.empty(8 * _WORDS, dtype=np.uint16)
    for start in range(0, codes.shape[1], len(cells)):
        size = min(len(cells), codes.shape[1] - start)
        for string in range(len(sites)):
            cells[:] = 0
            for site in sites[string]:
                row = codes[site, start:]
                for shot in range(size):
                    cells[shot] = cells[shot] * np.uint16(6) + row[shot]
            tally = counts[string]
            for shot in range(size):
                tally[cells[shot]] += np.uint32(1)
    return counts.astype(np.float64)


@compiled
def unit_squares(
    codes: NDArray[np.uint8], sites: IntArray, offsets: IntArray, classes: int, tables: RealArray
) -> RealArray:
    """Return, for each string, the sum of the squares of its table's mean in each unit.

    Args:
        codes: Of shape ``(sites, units, repeats)``.
        sites: Of shape ``(strings, positions)``.
        offsets: For each position, the code that has class 0. Codes past the last class join it.
        classes: The number of classes at a position.
        tables: A value for each cell, as ``joint_counts`` orders them.
    """
    _, units, repeats = codes.shape
    shots, step = codes.reshape(len(codes), -1), max(1, 4096 // repeats)
    cells, squares = np.empty(step * repeats, dtype=np.uint16), np.zeros(len(sites))
    last, base = np.uint8(classes - 1), np.uint16(classes)
    for start in range(0, units, step):
        count = min(step, units - start)
        for string in range(len(sites)):
            cells[:] = 0
            for position in range(sites.shape[1]):
                row = shots[sites[string, position], start * repeats :]
                offset = np.uint8(offsets[string, position])
                for shot in range(count * repeats):
                    cells[shot] = cells[shot] * base + min(np.uint8(row[shot] - offset), last)
            table, total = tables[string], 0.0
            for unit in range(count):
                unit_cells, value = cells[unit * repeats :], 0.0
                for shot in range(repeats):
                    value += table[unit_cells[shot]]
                total += value * value
            squares[string] += total
    return squares / repeats**2
