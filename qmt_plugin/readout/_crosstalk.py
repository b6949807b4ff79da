"""Tests of all pairs of qubits for crosstalk.

Independent detectors give product probes independent outcomes, whose chances follow each qubit's
own probe alone. One test looks for a breach of each. Flips are rare, so their coincidences are far
from normal: tails come from Bennett's inequality, and are shared out over all tests by Bonferroni.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Group, Qubit, RealArray
from qmt_plugin.readout._record import Record

# The sign of each of the probes 0 1 + - r l along Z, X and Y.
_AXES = np.kron(np.eye(3), [1, -1])
# Circuits are pooled by a qubit's probe in these ways: with a sign, at one pole, or on the equator.
_POOLS = np.vstack([_AXES, np.eye(6)[:2], [0, 0, 1, 1, 1, 1]])
# The most counts of coincidences that are held at once.
_MAX_CELLS = 2**25
_PAIRS_AT_ONCE = 2**13


@dataclass(frozen=True)
class CrosstalkTest:
    """What the tests found.

    Attributes:
        pairs: The pairs with crosstalk, strongest first, each with a bound on its p-value that
            allows for the number of tests.
        unsteady: The qubits whose outcomes differ between circuits that gave them the same probe.
    """

    pairs: dict[tuple[Qubit, Qubit], float]
    unsteady: list[Qubit]


def screen(record: Record, significance: float, probes_are_alike: bool = True) -> CrosstalkTest:
    """Find crosstalk, with a chance of at most ``significance`` of any false pair.

    Unless equal probes are made by equal pulses, circuits are not compared with each other.
    """
    width = len(record.qubits)
    tests = max(1, math.comb(width, 2)) * len(_POOLS) * (len(_POOLS) + 2 * len(_AXES))
    penalty = math.log(2 * tests)
    threshold = penalty - math.log(significance)
    found = _correlated(record, threshold)
    dependent, unsteady = (
        _dependent(record, threshold, significance) if probes_are_alike else ([], [])
    )
    for pair, exponent in dependent:
        found[pair] = max(exponent, found.get(pair, 0.0))
    names = record.qubits
    pairs = {
        (names[first], names[second]): math.exp(penalty - found[first, second])
        for first, second in sorted(found, key=lambda pair: -found[pair])
    }
    return CrosstalkTest(pairs, [names[column] for column in unsteady])


def joined(
    pairs: Sequence[tuple[Qubit, Qubit]],
    qubits: Group,
    largest: int,
    allowed: Callable[[list[int]], bool] = bool,
) -> list[Group]:
    """Join pairs in the order given, into clusters whose positions are few enough and allowed."""
    position = {qubit: column for column, qubit in enumerate(qubits)}
    home: dict[Qubit, Group] = {qubit: (qubit,) for qubit in qubits}
    for first, second in pairs:
        columns = sorted({position[qubit] for qubit in home[first] + home[second]})
        if len(columns) <= largest and allowed(columns):
            group = tuple(qubits[column] for column in columns)
            home |= dict.fromkeys(group, group)
    return list(dict.fromkeys(home.values()))


def _bennett(excess: RealArray, variance: RealArray, step: float) -> RealArray:
    """Return ``-log`` of a bound on the tail of a sum, no term of which strays beyond ``step``."""
    ratio = step * np.abs(excess) / variance
    return variance / step**2 * ((1 + ratio) * np.log1p(ratio) - ratio)


def _correlated(record: Record, threshold: float) -> dict[tuple[int, int], float]:
    """Return the pairs whose outcomes are correlated within circuits.

    Given each qubit's total in a circuit, the number of coincidences is hypergeometric, and so
    distributed as a sum of independent coins. The bound therefore holds at any number of shots.
    """
    width, shots = len(record.qubits), record.shots[:, None]
    spread = record.ones * (shots - record.ones) / (shots * np.sqrt(np.maximum(shots - 1, 1)))
    # A circuit's variance is the product of two spreads.
    spreads = (np.abs(_POOLS).T[record.probes] * spread[..., None]).reshape(len(shots), -1)
    pools = np.kron(_POOLS, _POOLS).T.astype(np.float32)
    found: dict[tuple[int, int], float] = {}
    height = max(1, _MAX_CELLS // (36 * width))
    for top in range(0, width - 1, height):
        cells = _covariances(record, top, min(top + height, width))
        lines = max(1, _PAIRS_AT_ONCE // width)
        for start in range(0, len(cells), lines):
            first = top + start
            excess = cells[start : start + lines, start:] @ pools
            variance = spreads[:, 6 * first : 6 * (first + len(excess))].T @ spreads[:, 6 * first :]
            variance = variance.reshape(len(excess), 6, -1, 6).swapaxes(1, 2).reshape(excess.shape)
            # The bound is never below the normal one, which is cheap to rule out.
            where = np.nonzero((excess**2 > 2 * threshold * variance) & (variance > 0))
            exponents = _bennett(excess[where].astype(float), variance[where], 1)
            for i, j, exponent in zip(where[0] + first, where[1] + first, exponents, strict=True):
                if i < j and exponent > found.get((int(i), int(j)), threshold):
                    found[int(i), int(j)] = float(exponent)
    return found


def _covariances(record: Record, top: int, bottom: int) -> NDArray[np.float32]:
    """Return the coincidences beyond chance of qubits ``top:bottom`` with ``top:``, by probes."""
    height, width = bottom - top, len(record.qubits) - top
    cells = np.zeros((height, 6, 6, width), dtype=np.float32)
    lines, columns = np.arange(height), np.arange(width)
    for row, probes in enumerate(record.probes[:, top:]):
        shots = record.circuit(row)
        # Centred first, so that single precision has nothing to cancel.
        centred = shots.bits[:, top:] - (record.ones[row, top:] / shots.total).astype(np.float32)
        if shots.counts.max() > 1:
            centred *= np.sqrt(shots.counts, dtype=np.float32)[:, None]
        covariance = centred[:, :height].T @ centred
        starts = (6 * lines + probes[:height]) * 6 * width
        index = starts[:, None] + (probes.astype(np.intp) * width + columns)
        np.add.at(cells.reshape(-1), index.ravel(), covariance.ravel())
    return cells.reshape(height, 36, width).swapaxes(1, 2)


def _dependent(
    record: Record, threshold: float, significance: float
) -> tuple[list[tuple[tuple[int, int], float]], list[int]]:
    """Return the pairs in which one qubit follows the other's probe, and the unsteady qubits."""
    from scipy.special import chdtri, xlogy

    width, shots = len(record.qubits), record.shots.astype(float)
    signs = _AXES.T[record.probes].reshape(len(shots), -1)
    pairs, unsteady = [], []
    for victim, (probes, ones) in enumerate(zip(record.probes.T, record.ones.T, strict=True)):
        member = np.eye(6)[probes].T
        totals = np.maximum(member @ shots, 1)
        chances = member @ ones / totals
        expected = chances[probes] * shots
        deviance = 2 * sum(
            xlogy(seen, seen / np.maximum(due, 1e-300))
            for seen, due in ((ones, expected), (shots - ones, shots - expected))
        )
        freedom = len(shots) - int(member.any(axis=1).sum())
        # With few flips per circuit, the deviance is too large on average and Pearson's statistic
        # has too long a tail, so both must be large.
        limit = chdtri(freedom, significance / (10 * width))
        if freedom and np.sum(deviance) > limit and _pearson(probes, ones, shots) > limit:
            unsteady.append(victim)

        excess = _POOLS @ (member * (ones - expected)) @ signs
        weights = member * shots
        spread = weights @ signs**2 - (weights @ signs) ** 2 / totals[:, None]
        variance = np.abs(_POOLS) @ ((chances * (1 - chances))[:, None] * spread)
        scores = excess**2 / np.where(variance > 1e-6, variance, np.inf)
        pool, column = np.unravel_index(scores.argmax(), scores.shape)
        if scores[pool, column] <= 2 * threshold:
            continue
        # Among few circuits, many qubits' probes resemble those of the true partner, or a drift.
        # So a partner must stand out from the scatter that it leaves, and from every other qubit.
        partner, rows = int(column) // 3, np.abs(_POOLS[pool])[probes] > 0
        cells = 6 * probes[rows] + record.probes[rows, partner]
        left = max(1, len(cells) - len(np.unique(cells)))
        scatter = max(1.0, _pearson(cells, ones[rows], shots[rows]) / left)
        exponent = float(_bennett(excess[pool, column], variance[pool, column], 2)) / scatter
        rivals = np.delete(scores.reshape(len(_POOLS), width, 3), partner, axis=1).max(initial=0)
        if exponent > threshold and scores[pool, column] - rivals > scatter * threshold:
            pairs.append(((min(victim, partner), max(victim, partner)), exponent))
    return pairs, unsteady


def _pearson(cells: NDArray[np.uint8], ones: RealArray, shots: RealArray) -> float:
    """Return Pearson's χ² for the claim that all circuits of one cell have the same chances."""
    chances = np.bincount(cells, ones)[cells] / np.bincount(cells, shots)[cells]
    noise = shots * chances * (1 - chances)
    return float(((ones - shots * chances) ** 2 / np.where(noise > 0, noise, np.inf)).sum())
