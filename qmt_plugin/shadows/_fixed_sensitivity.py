"""The error that an uncertain calibration leaves in an estimate from fixed settings.

Offsets and gains act through values that the shots show. A turn of an axis mixes in strings that
they may not show, so those are measured where they can be, and bounded elsewhere.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._types import Bits, RealArray
from qmt_plugin.preparation._fit import PreparedQubit, noise_and_gauge
from qmt_plugin.shadows._axes import OTHER_BASES, MeasuredAxes, signs_of
from qmt_plugin.tailoring._batch import RoundShots, SettingShots
from qmt_plugin.tailoring._itemised import CalibrationVariance
from qmt_plugin.tailoring._moments import Moments, Strings, rows_of
from qmt_plugin.tailoring._settings import measures, one_hot

# A survey measures the neighbours of strings on two qubits, and often those of longer ones.
_SHORT, _LONGEST_TRIED = 2, 4
_FEWEST_HITS = 10


def calibration_errors(
    axes: MeasuredAxes,
    coefficients: RealArray,
    moments: Moments,
    batches: Sequence[RoundShots],
    prepared: Sequence[tuple[PreparedQubit, RealArray]],
    others: Mapping[PreparedQubit, RealArray],
) -> tuple[float, CalibrationVariance]:
    """Return the bias of faint tilts as far as the shots show it, and the variance that is left.

    Args:
        axes: The calibration.
        coefficients: Those of the strings of ``moments``.
        moments: Those of all shots.
        batches: The shots.
        prepared: As in ``Corrections``, for the qubits of ``axes``.
        others: How each qubit's steps move the estimate, other than through the effects.
    """
    by_offset = _offset_slopes(axes, coefficients, moments, batches)
    by_gain = ((coefficients * moments.means) @ one_hot(moments.strings.letters)).reshape(-1, 3)
    by_turn, levers = _levers(axes, coefficients, moments, batches)
    slopes = np.concatenate([by_offset[..., None], by_gain[..., None] * axes.axes], axis=-1)
    turns = np.zeros_like(slopes)
    turns[:, np.arange(3)[:, None], 1 + OTHER_BASES] = by_turn
    poles, turned = np.sum(
        [
            np.sum(np.vecdot(one[:, None], [a, b]) ** 2, axis=0)
            for one, a, b in zip(axes.errors, slopes, turns, strict=True)
        ],
        axis=0,
    )
    general = float(turned.sum()) + axes.axis_errors.variance(levers.ravel())
    shifts = dict(others)
    for number, (qubit, moves) in enumerate(prepared):
        # The slopes are by the true effects, and a step moves the calibrated ones.
        moved = signs_of(moves) / axes.gains[number][:, None]
        shifts[qubit] = shifts.get(qubit, 0) - np.einsum(
            "ebp,bp->e", moved, (slopes + turns)[number]
        )
        across = moved[:, np.arange(3)[:, None], 1 + OTHER_BASES]
        general += float(levers[number] ** 2 @ np.sum(across**2, axis=0).max(axis=1))
    noise, gauge = noise_and_gauge(shifts.values())
    variance = CalibrationVariance(
        np.append(general + noise, poles), gauge, axes.axis_errors.floor(levers.ravel())
    )
    return float(np.sum(axes.faint_tilts * by_turn)), variance


def unseen_flip_variance(
    axes: MeasuredAxes,
    coefficients: RealArray,
    moments: Moments,
    batches: Sequence[RoundShots],
    draws: RealArray,
) -> float:
    """Return the variance from a twirl's flips that the scatter between their draws does not show.

    Under one draw a qubit keeps its offset, which is at most 1 - gain. A string's own mean hides
    that of one of its ``draws``, and so all of it if there is no other.
    """
    offsets, total = (1 / axes.gains - 1).clip(0), 0.0
    hidden = coefficients / np.sqrt(draws.clip(1))
    for batch, group, slopes in _setting_slopes(axes, hidden, moments, batches):
        moved = offsets[np.arange(len(slopes)), group.bases] * slopes
        total += float(moved @ moved * batch.sizes[0] / len(group.shots))
    return total


def _offset_slopes(
    axes: MeasuredAxes, coefficients: RealArray, moments: Moments, batches: Sequence[RoundShots]
) -> RealArray:
    """Return the value of the terms with each qubit and basis, without that factor."""
    slopes = np.zeros((moments.strings.letters.shape[1], 3))
    for _, group, own in _setting_slopes(axes, coefficients, moments, batches):
        slopes[np.arange(len(slopes)), group.bases] += own
    return slopes


def _setting_slopes(
    axes: MeasuredAxes, coefficients: RealArray, moments: Moments, batches: Sequence[RoundShots]
) -> Iterator[tuple[RoundShots, SettingShots, RealArray]]:
    """Yield each setting of each batch, with its part in the slope by each qubit's offset."""
    letters, each = moments.strings.letters, coefficients / moments.hits.clip(1)
    for batch in batches:
        for setting, own in rows_of(measures(batch.settings, letters)):
            group, weights = batch.group(setting), each[own, None] * (letters[own] > 0)
            counts, slopes = group.counts(), np.zeros(letters.shape[1])
            for part, values in group.values(axes.read, letters[own]):
                without = values @ weights / axes.factors(group.bases, group.outcomes[part])
                slopes += counts[part] @ without
            yield batch, group, slopes


def _levers(
    axes: MeasuredAxes, coefficients: RealArray, moments: Moments, batches: Sequence[RoundShots]
) -> tuple[RealArray, RealArray]:
    """Return by how much a radian of each qubit's axis in each basis moves the value.

    Returns:
        What the shots show of that, towards each of the two other bases, and a size for the rest.
    """
    letters = moments.strings.letters
    is_known, values, variances, unmeasured = _neighbours(axes, letters, coefficients, batches)
    most = moments.turn_bounds(coefficients * is_known)
    # What noise alone could give is no lever.
    shown = values * (1 - 2 * variances / np.maximum(values**2, 1e-300)).clip(0)
    doubt = np.linalg.norm(np.sqrt(variances) + unmeasured, axis=-1)
    shown, doubt = shown * (doubt < most)[..., None], np.minimum(doubt, most)
    return shown, np.hypot(doubt, moments.turn_bounds(coefficients * ~is_known))


def _neighbours(
    axes: MeasuredAxes, letters: Bits, coefficients: RealArray, batches: Sequence[RoundShots]
) -> tuple[NDArray[np.bool_], RealArray, RealArray, RealArray]:
    """Measure the strings with one letter of a short term changed.

    Returns:
        The terms that this is done for. Then the levers of shape ``(qubits, 3, 2)``, their
        variances, and the bounds on their parts that no shot measured.
    """
    lengths = np.count_nonzero(letters, axis=1)
    terms, qubits = (
        np.repeat(one, 2) for one in np.nonzero(letters * (lengths <= _LONGEST_TRIED)[:, None])
    )
    bases, sides = letters[terms, qubits].astype(np.intp) - 1, np.arange(len(terms)) % 2
    changed = letters[terms]
    changed[np.arange(len(terms)), qubits] = 1 + OTHER_BASES[bases, sides]
    hits = sum(one.setting_sizes @ measures(one.settings, changed) for one in batches)
    has_gaps = np.bincount(terms, hits < _FEWEST_HITS, len(letters)) > 0
    is_known = (lengths <= _SHORT) | ((lengths <= _LONGEST_TRIED) & ~has_gaps)
    kept = is_known[terms]
    strings, sizes = Strings.apart(changed[kept]), coefficients[terms[kept]]
    found = Moments.pooled(strings, (Moments.of(strings, one, axes.read)[0] for one in batches))
    noise = sizes**2 * found.variances / found.hits.clip(1) * (found.hits > 0)
    values, variances, unmeasured = (
        np.bincount(((qubits * 3 + bases) * 2 + sides)[kept], one, 6 * letters.shape[1])
        .astype(float)
        .reshape(-1, 3, 2)
        for one in (sizes * found.means, noise, np.abs(sizes) * (found.hits == 0))
    )
    return is_known, values, variances, unmeasured
