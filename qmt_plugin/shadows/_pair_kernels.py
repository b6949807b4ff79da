"""The compiled sum of the squares of all Pauli strings that act on the same qubits.

A cell is one such string. It has a basis for each of those qubits, and the last varies fastest.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._compiled import compiled
from qmt_plugin.base._types import RealArray

_LISTED_HITS = 64
_RARE = 1e-8


@compiled
def _products(factors: RealArray) -> RealArray:
    """Multiply ``(qubits, 3)`` out into cells."""
    cells, filled = np.ones(3 ** len(factors)), 1
    for row in factors[::-1]:
        for basis in (2, 1, 0):
            for cell in range(filled):
                cells[basis * filled + cell] = cells[cell] * row[basis]
        filled *= 3
    return cells


@compiled
def _mixed(metrics: RealArray, cells: RealArray) -> RealArray:
    """Apply the Kronecker product of ``(qubits, 3, 3)``."""
    source, target, third = cells.copy(), np.empty_like(cells), len(cells) // 3
    for metric in metrics:
        for rest in range(third):
            x, y, z = source[rest], source[third + rest], source[2 * third + rest]
            for basis in range(3):
                row = metric[basis]
                target[3 * rest + basis] = row[0] * x + row[1] * y + row[2] * z
        source, target = target, source
    return source


@compiled
def worth_of(shots: float, survival: float) -> float:
    """Return the chance that two of so many shots survive."""
    if shots < 2:
        return 0.0
    return 1 - (1 - survival) ** (shots - 1) * (1 + (shots - 1) * survival)


@compiled
def mean_worth(chance: float, units: int, repeats: int, survival: float) -> float:
    """Return the mean of ``worth_of`` over the draw of the settings."""
    some = chance * (1 - (1 - survival) ** repeats)
    miss = (units - 1) * math.log1p(-some)
    # The survivors are in one setting, or in several. For rare strings, the logarithms cancel.
    alone = units * chance * worth_of(float(repeats), survival) * math.exp(miss)
    if units * some < _RARE:
        return alone + units * (units - 1) / 2 * some**2
    return alone - math.expm1(miss + math.log1p((units - 1) * some))


@compiled
def tally(
    cells: NDArray[np.uint32], sums: NDArray[Any], squares: NDArray[Any] | None, size: int
) -> RealArray:
    """Return each cell's units, the sum of its values, and that of their squares.

    Args:
        cells: The string that each unit measured.
        sums: The sum of its values over the unit's shots.
        squares: The sum of their squares, unless a unit is one shot.
        size: The number of cells.
    """
    table = np.zeros((size, 3))
    for unit in range(len(cells)):
        cell, value = cells[unit], np.float64(sums[unit])
        table[cell, 0] += 1
        table[cell, 1] += value
        table[cell, 2] += value * value if squares is None else squares[unit]
    return table


@compiled
def add_changes(
    cells: NDArray[np.uint32],
    sums: NDArray[Any],
    squares: NDArray[Any] | None,
    table: RealArray,
    changes: RealArray,
) -> None:
    """Add what the estimate changes by without each unit, from the table of ``sum_squares``."""
    for unit in range(len(cells)):
        cell, value = cells[unit], np.float64(sums[unit])
        both = value * value + (value * value if squares is None else squares[unit])
        changes[unit] += table[cell, 0] + table[cell, 1] * value + table[cell, 2] * both


@compiled
def sum_squares(
    table: RealArray,
    units: int,
    repeats: int,
    metrics: RealArray,
    chances: RealArray,
    survival: float,
    scale: float,
) -> tuple[float, float, float, float, float, float, int, int, float]:
    """Estimate ``scale m·(⊗ metrics) m`` for the strings' means ``m``, from pairs of shots.

    Args:
        table: A ``tally``. It becomes the change of the estimate without a unit, as coefficients of
            1, of that unit's sum, and of the square of that sum plus the sum of its squares.
        units: Their number.
        repeats: The shots in a unit.
        metrics: Of shape ``(qubits, 3, 3)``.
        chances: That of each qubit's bases, or ones if they were not drawn.
        survival: A string counts with the chance that two of its shots survive a thinning to this
            share, over the mean of that chance.
        scale: The factor.

    Returns:
        The estimate. The variance that pairs of units have with no signal, which a jackknife counts
        twice. The change from one flipped shot. The largest significant square. The variance from
        the chance of missing those. The weight of the strings without two shots. The cell with the
        most surprising hits, those hits, and its chance.
    """
    size = len(table)
    diagonals, is_tilted = np.empty((len(metrics), 3)), False
    for qubit in range(len(metrics)):
        for basis in range(3):
            diagonals[qubit, basis] = metrics[qubit, basis, basis]
            is_tilted |= abs(metrics[qubit, basis, basis - 1]) > 1e-12
    weights, likely, is_drawn = _products(diagonals), _products(chances), chances[0, 0] < 1
    total, null, flip, largest, luck, unknown = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    means, pulls = np.zeros(size * is_tilted), np.zeros(size * is_tilted)
    if is_tilted:
        for cell in range(size):
            if table[cell, 0]:
                seen = -math.expm1(units * math.log1p(-likely[cell])) if is_drawn else 1.0
                means[cell] = table[cell, 1] / (table[cell, 0] * repeats * seen)
        pulls = _mixed(metrics, means)
        for cell in range(size):
            pulls[cell] = scale * (pulls[cell] - weights[cell] * means[cell])
            total += pulls[cell] * means[cell]

    worths = np.empty(_LISTED_HITS)
    for hits in range(_LISTED_HITS):
        worths[hits] = worth_of(float(hits * repeats), survival)
    chance, norm, odd, odd_hits, surprise = -1.0, 1.0, 0, 0, -1.0
    for cell in range(size):
        hits, first, second = int(table[cell, 0]), table[cell, 1], table[cell, 2]
        shots, rest = float(hits * repeats), float((hits - 1) * repeats)
        expected = units * likely[cell]
        gap = (hits - expected) ** 2 / (hits + expected + 1) if is_drawn else 1.0 * (shots < 2)
        if gap > surprise:
            odd, odd_hits, surprise = cell, hits, gap
        table[cell, 0] = table[cell, 1] = table[cell, 2] = 0
        if shots < 2:
            unknown += scale * weights[cell]
        else:
            if is_drawn and likely[cell] != chance:
                chance = likely[cell]
                norm = mean_worth(chance, units, repeats, survival)
            is_listed = hits < _LISTED_HITS
            worth = worths[hits] if is_listed else worth_of(shots, survival)
            weight, pairs = scale * weights[cell] / norm, shots * (shots - 1)
            square = (first * first - second) / pairs
            total += weight * worth * square
            known = worth * min(max(square, 0.0), 1.0)
            noise = max(second / shots - known, 0.0)
            null += 2 * (weight * worth * noise / pairs) ** 2 * shots * rest
            flip = max(flip, 4 * weight * known / shots)
            if square * shots > 25 * second / shots:
                largest = max(largest, square)
                if is_drawn and expected < 40:
                    luck += (weight * worth * square) ** 2 * math.exp(-expected)
            fewer = 0.0
            if rest >= 2:
                fewer = worths[hits - 1] if is_listed else worth_of(rest, survival)
                fewer *= weight / (rest * (rest - 1))
            table[cell, 0] = fewer * (first * first - second) - weight * worth * square
            table[cell, 1], table[cell, 2] = -2 * fewer * first, fewer
        if is_tilted and hits == 1:
            table[cell, 0] -= 2 * pulls[cell] * means[cell]
        elif is_tilted and hits:
            table[cell, 0] += 2 * pulls[cell] * first / shots * repeats / rest
            table[cell, 1] -= 2 * pulls[cell] / rest
    return total, null, flip, largest, luck, unknown, odd, odd_hits, likely[odd]
