"""The error that an uncertain calibration leaves in an estimate from fixed settings.

Offsets and gains act through values that the shots show. A turn of an axis mixes in strings that
they may not show, so those are measured where they can be, and bounded elsewhere.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from qmt_plugin._types import Bits, RealArray
from qmt_plugin.preparation._fit import PreparedQubit, shared_variance
from qmt_plugin.shadows._axes import OTHER_BASES, MeasuredAxes, signs_of
from qmt_plugin.tailoring._batch import Batch
from qmt_plugin.tailoring._estimation import homes
from qmt_plugin.tailoring._itemised import CalibrationVariance
from qmt_plugin.tailoring._moments import Moments, Strings, rows_of
from qmt_plugin.tailoring._settings import measures, one_hot

# A survey measures the neighbours of strings on up to so many qubits.
_SHORT = 2


def calibration_variance(
    axes: MeasuredAxes,
    coefficients: RealArray,
    moments: Moments,
    batches: Sequence[Batch],
    prepared: Sequence[tuple[PreparedQubit, RealArray]],
    others: Mapping[PreparedQubit, RealArray],
) -> CalibrationVariance:
    """Return it for the strings of ``moments`` with these coefficients.

    Args:
        axes: The calibration.
        coefficients: Those of the strings.
        moments: Those of all shots.
        batches: The shots.
        prepared: As in ``Corrections``, for the qubits of ``axes``.
        others: How each qubit's steps move the estimate, other than through the effects.
    """
    letters = moments.strings.letters
    by_offset = _offset_slopes(axes, coefficients, moments, batches)
    by_gain = ((coefficients * moments.means) @ one_hot(letters)).reshape(-1, 3)
    slopes = np.concatenate([by_offset[..., None], by_gain[..., None] * axes.axes], axis=-1)
    poles = sum(
        np.sum(np.vecdot(errors, slope) ** 2, axis=0)
        for errors, slope in zip(axes.errors, slopes, strict=True)
    )
    levers = _levers(axes, coefficients, moments, batches)
    shifts, general = dict(others), 0.0
    for number, (qubit, moves) in enumerate(prepared):
        # The slopes are by the true effects, and a step moves the calibrated ones.
        moved = signs_of(moves) / axes.gains[number][:, None]
        shifts[qubit] = shifts.get(qubit, 0) - np.einsum("ebp,bp->e", moved, slopes[number])
        turns = moved[:, np.arange(3)[:, None], 1 + OTHER_BASES]
        general += float(levers[number] ** 2 @ np.sum(turns**2, axis=0).max(axis=1))
    gauge = shared_variance([one[-1:] for one in shifts.values()])
    general += shared_variance(list(shifts.values())) - gauge
    errors = [(axes.axis_errors(basis), levers[:, basis]) for basis in range(3)]
    general += sum(one.variance(own) for one, own in errors)
    floor = sum(one.floor(own) for one, own in errors)
    return CalibrationVariance(np.append(general, poles), gauge, floor)


def _offset_slopes(
    axes: MeasuredAxes, coefficients: RealArray, moments: Moments, batches: Sequence[Batch]
) -> RealArray:
    """Return, for each qubit and basis, the value of the terms that have it, without that factor."""
    letters, each = moments.strings.letters, coefficients / moments.hits.clip(1)
    slopes = np.zeros((letters.shape[1], 3))
    for batch in batches:
        for setting, own in rows_of(measures(batch.settings, letters)):
            group, weights = batch.group(setting), each[own, None] * (letters[own] > 0)
            counts = group.counts()
            for part, values in group.values(axes.read, letters[own]):
                without = values @ weights / axes.factors(group.bases, group.outcomes[part])
                slopes[np.arange(len(slopes)), group.bases] += counts[part] @ without
    return slopes


def _levers(
    axes: MeasuredAxes, coefficients: RealArray, moments: Moments, batches: Sequence[Batch]
) -> RealArray:
    """Return by how much a radian of each qubit's axis in each basis can move the value."""
    letters = moments.strings.letters
    marks, is_short = one_hot(letters), np.count_nonzero(letters, axis=1) <= _SHORT
    # A string with another letter on one qubit anticommutes with the term, and with that factor.
    certain = np.maximum(moments.means[:, None] ** 2, moments.bloch[0].ravel() ** 2)
    bounds = np.abs(coefficients)[:, None] * np.sqrt((1 - certain).clip(0)) * marks
    short = _neighbours(axes, letters[is_short], coefficients[is_short], batches)
    long = _spreads(axes, coefficients * ~is_short, moments, batches)
    return np.hypot(
        np.minimum(short, bounds[is_short].sum(axis=0).reshape(-1, 3)),
        np.minimum(long, bounds[~is_short].sum(axis=0).reshape(-1, 3)),
    )


def _neighbours(
    axes: MeasuredAxes, letters: Bits, coefficients: RealArray, batches: Sequence[Batch]
) -> RealArray:
    """Return the levers of some terms, from the strings with one letter changed."""
    terms, qubits = (np.repeat(one, 2) for one in np.nonzero(letters))
    bases, sides = letters[terms, qubits].astype(np.intp) - 1, np.arange(len(terms)) % 2
    changed = letters[terms]
    changed[np.arange(len(terms)), qubits] = 1 + OTHER_BASES[bases, sides]
    strings = Strings.apart(changed)
    found = Moments.pooled(strings, (Moments.of(strings, one, axes.read)[0] for one in batches))
    cells, sizes = (qubits * 3 + bases) * 2 + sides, coefficients[terms]
    noise = sizes**2 * found.variances / found.hits.clip(1) * (found.hits > 0)
    values, variances, unmeasured = (
        np.bincount(cells, one, 6 * letters.shape[1]).reshape(-1, 3, 2)
        for one in (sizes * found.means, noise, np.abs(sizes) * (found.hits == 0))
    )
    return np.linalg.norm(np.sqrt(np.maximum(values**2, variances)) + unmeasured, axis=-1)


def _spreads(
    axes: MeasuredAxes, coefficients: RealArray, moments: Moments, batches: Sequence[Batch]
) -> RealArray:
    """Return the largest spread of the terms that one setting has on each qubit.

    By the uncertainty relation, that bounds their lever. The strings of different settings mostly
    anticommute, so no state reaches the bounds of several at once.
    """
    letters = moments.strings.letters
    squares = np.zeros((letters.shape[1], 3))
    for group, own in homes(letters, coefficients != 0, batches):
        weights, counts = coefficients[own, None] * (letters[own] > 0), group.counts()
        total = sum(
            counts[part] @ ((values - moments.certainties[own]) @ weights) ** 2
            for part, values in group.values(axes.read, letters[own])
        )
        cells = np.arange(len(squares)), group.bases
        squares[cells] = np.maximum(squares[cells], total / counts.sum())
    return np.sqrt(squares)
