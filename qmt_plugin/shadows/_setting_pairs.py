"""A purity from the pairs of shots within each setting.

For uniform axes this is the estimator of Brydges et al., Science 364, 260 (2019), which weights a
pair by its Hamming distance. Here the weights are solved for, so any axes and detectors will do.
"""

import math
from collections.abc import Sequence

import numpy as np

from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.estimation.drawn._records import Records

_ENTRIES = 2**18


def purities_by_setting(sites: Sequence[LocalPOVM], records: Records) -> RealArray | None:
    """Return an unbiased estimate from each setting, if the measurement allows one."""
    tables = [table for site in sites if (table := _pair_weights(site)) is not None]
    if len(tables) < len(sites) or (repeats := records.repeats) < 2:
        return None
    sizes = np.array([table.shape[1] for table in tables])
    cells = math.prod(sizes.tolist())
    summed = _by_pairs if repeats**2 < cells else _by_histograms
    step, sums = max(1, _ENTRIES // max(repeats, min(repeats**2, cells))), []
    for start in range(0, records.units, step):
        bases, outcomes = np.divmod(records.codes[:, start : start + step], sizes[:, None, None])
        weights = [table[basis[:, 0]] for table, basis in zip(tables, bases, strict=True)]
        units = np.arange(bases.shape[1])[:, None]
        selves = math.prod(weight[units, o, o] for weight, o in zip(weights, outcomes, strict=True))
        sums.append(summed(weights, outcomes) - np.sum(selves, axis=1))
    return np.concatenate(sums) / (repeats * (repeats - 1))


def _pair_weights(site: LocalPOVM) -> RealArray | None:
    """Return the least weights ``(bases, outcomes, outcomes)`` whose mean is a qubit's purity."""
    if len(site.qubits) > 1:
        return None
    effects = site.conditional
    frames = effects.swapaxes(1, 2) @ effects
    moments = np.einsum("b,bij,bkl->ikjl", site.probabilities, frames, frames, optimize=True)
    moments, target = moments.reshape(16, 16), np.eye(4).ravel() / 2
    solution = np.linalg.lstsq(moments, target, rcond=1e-9)[0]
    if np.abs(moments @ solution - target).max() > 1e-7:
        return None
    return effects @ solution.reshape(4, 4) @ effects.swapaxes(1, 2)


def _by_pairs(weights: Sequence[RealArray], outcomes: IntArray) -> RealArray:
    units = np.arange(outcomes.shape[1])[:, None, None]
    pairs = zip(weights, outcomes, strict=True)
    return np.sum(
        math.prod(weight[units, o[..., None], o[:, None]] for weight, o in pairs), axis=(1, 2)
    )


def _by_histograms(weights: Sequence[RealArray], outcomes: IntArray) -> RealArray:
    shape = outcomes.shape[1], *(weight.shape[1] for weight in weights)
    cells = np.ravel_multi_index((np.arange(shape[0])[:, None], *outcomes), shape)
    counts = np.bincount(cells.ravel(), minlength=math.prod(shape)).reshape(shape[0], -1)
    mixed = counts.astype(float)
    for site_weights in weights:
        mixed = mixed.reshape(shape[0], site_weights.shape[1], -1).swapaxes(1, 2) @ site_weights
    return np.einsum("uc,uc->u", counts, mixed.reshape(counts.shape))
