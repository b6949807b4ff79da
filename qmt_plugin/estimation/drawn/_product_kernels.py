"""Compiled products of factors that are looked up from each shot's outcomes.

A ``layout`` holds four arrays. ``members`` and ``strides``, of shape ``(joint POVMs, most
members)``, make each joint outcome from the codes. ``edges`` says where each joint POVM's factors
begin, and ``offsets`` where each factor's weights begin in the tables. ``factors`` has the shape
``(terms, a multiple of 4)``, and is filled up with the number of a further factor that is always 1.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._compiled import compiled
from qmt_plugin.base._types import IntArray, RealArray

FactorLayout: TypeAlias = tuple[IntArray, IntArray, IntArray, IntArray]

# All factors, over so many shots, stay in cache.
_SHOTS = 256


@compiled
def _rows(count: int, like: NDArray[Any]) -> NDArray[Any]:
    """Return rows of ones that start on a cache line, so that no vector load straddles two."""
    raw = np.ones(count * _SHOTS + 16, dtype=like.dtype)
    start = -np.int64(raw.ctypes.data) % 64 // raw.itemsize
    return raw[start : start + count * _SHOTS].reshape(count, _SHOTS)


@compiled
def _outcomes(
    codes: NDArray[Any], layout: FactorLayout, start: int, size: int, outcomes: NDArray[np.uint32]
) -> None:
    members, strides, _, _ = layout
    for block in range(len(members)):
        joint = outcomes[block]
        joint[:] = 0
        for place in range(members.shape[1]):
            row, stride = codes[members[block, place], start:], np.uint32(strides[block, place])
            for shot in range(size):
                joint[shot] += row[shot] * stride


@compiled
def _look_up(
    outcomes: NDArray[np.uint32], layout: FactorLayout, tables: RealArray, values: RealArray
) -> None:
    _, _, edges, offsets = layout
    for block in range(len(outcomes)):
        for factor in range(edges[block], edges[block + 1]):
            table = tables[offsets[factor] :]
            for shot in range(_SHOTS):
                values[factor, shot] = table[outcomes[block, shot]]


@compiled
def _multiply(values: RealArray, factors: IntArray, term: int, product: RealArray) -> None:
    unity = len(values) - 1
    a, b, c, d = factors[term, 0], factors[term, 1], factors[term, 2], factors[term, 3]
    for shot in range(_SHOTS):
        product[shot] = values[a, shot] * values[b, shot] * values[c, shot] * values[d, shot]
    for at in range(4, factors.shape[1], 4):
        a, b = factors[term, at], factors[term, at + 1]
        c, d = factors[term, at + 2], factors[term, at + 3]
        if a == unity:
            break
        for shot in range(_SHOTS):
            product[shot] *= values[a, shot] * values[b, shot] * values[c, shot] * values[d, shot]


@compiled
def weighted_sums(
    codes: NDArray[Any],
    layout: FactorLayout,
    tables: RealArray,
    factors: IntArray,
    coefficients: RealArray,
) -> RealArray:
    """Return ``coefficients @ products`` for each shot of ``codes`` ``(sites, shots)``."""
    sums, unity = np.empty(codes.shape[1]), len(layout[3])
    values, total, product = _rows(unity + 1, tables), _rows(1, tables)[0], _rows(1, tables)[0]
    outcomes = np.empty((len(layout[0]), _SHOTS), dtype=np.uint32)
    for start in range(0, codes.shape[1], _SHOTS):
        size = min(_SHOTS, codes.shape[1] - start)
        _outcomes(codes, layout, start, size, outcomes)
        _look_up(outcomes, layout, tables, values)
        total[:] = 0
        for term, coefficient in enumerate(coefficients):
            a, b, c, d = factors[term, 0], factors[term, 1], factors[term, 2], factors[term, 3]
            if factors.shape[1] > 4 and factors[term, 4] != unity:
                _multiply(values, factors, term, product)
                for shot in range(_SHOTS):
                    total[shot] += coefficient * product[shot]
            else:
                # Not to store the product saves a third of the time.
                for shot in range(_SHOTS):
                    pair = coefficient * values[a, shot] * values[b, shot]
                    total[shot] += pair * values[c, shot] * values[d, shot]
        for shot in range(size):
            sums[start + shot] = total[shot]
    return sums


@compiled
def unit_moments(
    codes: NDArray[Any],
    layout: FactorLayout,
    tables: RealArray,
    partners: RealArray,
    factors: IntArray,
    coefficients: RealArray,
    weights: RealArray,
) -> tuple[RealArray, RealArray]:
    """Return sums over the units of each term's ``w``, ``w²``, ``w g``, ``g²`` and ``g``.

    Here ``w`` is a unit's mean of the product from ``tables``, times its entry of ``weights``. The
    product ``g`` from ``partners`` must depend on the bases alone. ``coefficients @ products``, for
    each shot, comes with the sums.
    """
    shots, repeats = codes.shape[1], codes.shape[1] // len(weights)
    moments, sums = np.zeros((len(factors), 5)), np.empty(shots)
    values, others, work = (
        _rows(len(layout[3]) + 1, tables),
        _rows(len(layout[3]) + 1, tables),
        _rows(4, tables),
    )
    product, partner, total, scale = work[0], work[1], work[2], work[3]
    outcomes, open_units = np.empty((len(layout[0]), _SHOTS), np.uint32), np.zeros(len(factors))
    for start in range(0, shots, _SHOTS):
        size = min(_SHOTS, shots - start)
        _outcomes(codes, layout, start, size, outcomes)
        _look_up(outcomes, layout, tables, values)
        if len(partners):
            _look_up(outcomes, layout, partners, others)
        for shot in range(size):
            scale[shot] = weights[(start + shot) // repeats] / repeats
        total[:] = 0
        for term in range(len(factors)):
            _multiply(values, factors, term, product)
            if len(partners):
                _multiply(others, factors, term, partner)
            coefficient, w1, ww, wg, gg, g1 = coefficients[term], 0.0, 0.0, 0.0, 0.0, 0.0
            for shot in range(_SHOTS):
                total[shot] += coefficient * product[shot]
            if repeats == 1:
                for shot in range(size):
                    w, g = product[shot] * scale[shot], partner[shot]
                    w1, ww, wg, gg, g1 = w1 + w, ww + w * w, wg + w * g, gg + g * g, g1 + g
            else:
                begin, running = 0, open_units[term]
                for end in range(repeats - start % repeats, size + repeats, repeats):
                    piece = product[begin : min(end, size)]
                    for shot in range(len(piece)):
                        running += piece[shot]
                    if end <= size:
                        w, g = running * scale[begin], partner[begin]
                        w1, ww, wg, gg, g1 = w1 + w, ww + w * w, wg + w * g, gg + g * g, g1 + g
                        begin, running = end, 0.0
                open_units[term] = running
            for column, part in enumerate((w1, ww, wg, gg, g1)):
                moments[term, column] += part
        for shot in range(size):
            sums[start + shot] = total[shot]
    return moments, sums


@compiled
def derivative_sums(
    codes: NDArray[Any],
    layout: FactorLayout,
    tables: RealArray,
    factors: IntArray,
    coefficients: RealArray,
    weights: RealArray,
) -> RealArray:
    """Return the derivative of ``coefficients @ products @ weights`` by each table's entries."""
    _, _, edges, offsets = layout
    sums, unity = np.zeros(len(tables)), len(offsets)
    values, slopes, before = (
        _rows(unity + 1, tables),
        _rows(unity + 1, tables),
        _rows(factors.shape[1], tables),
    )
    after, outcomes = _rows(1, tables)[0], np.empty((len(edges) - 1, _SHOTS), dtype=np.uint32)
    for start in range(0, codes.shape[1], _SHOTS):
        size = min(_SHOTS, codes.shape[1] - start)
        _outcomes(codes, layout, start, size, outcomes)
        _look_up(outcomes, layout, tables, values)
        slopes[:] = 0
        for term in range(len(factors)):
            length = 1
            while length < factors.shape[1] and factors[term, length] != unity:
                factor = factors[term, length - 1]
                for shot in range(_SHOTS):
                    before[length, shot] = before[length - 1, shot] * values[factor, shot]
                length += 1
            after[:] = coefficients[term]
            for place in range(length - 1, -1, -1):
                factor = factors[term, place]
                for shot in range(_SHOTS):
                    slopes[factor, shot] += before[place, shot] * after[shot]
                    after[shot] *= values[factor, shot]
        for block in range(len(outcomes)):
            for factor in range(edges[block], edges[block + 1]):
                factor_sums = sums[offsets[factor] :]
                for shot in range(size):
                    factor_sums[outcomes[block, shot]] += (
                        slopes[factor, shot] * weights[start + shot]
                    )
    return sums
