"""Corrected distributions of bit strings."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import real_array
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import RealArray
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._cluster_readout import ClusterReadout
from qmt_plugin.detectors._rotated_readout import RotatedReadout
from qmt_plugin.estimation._reporting import coherent_bias
from qmt_plugin.operators._linalg import nearest_distribution, tensor
from qmt_plugin.operators._observables import pauli_sum
from qmt_plugin.operators._range import impossible
from qmt_plugin.readout._corrected import estimator_of
from qmt_plugin.readout._shots import Shots
from qmt_plugin.uncertainty._estimate import Estimate

# A dictionary of every string on more clbits takes gigabytes.
EXACT_CLBITS = 20
DEFAULT_OUTCOMES = 4096
_ROUNDING = 1e-15
# Clusters are merged into tables of this many bits, and applied to tiles that stay in the cache.
_TABLE_BITS = 8
_TILE = 256
_NOTABLE_WEIGHT = 0.01
_TESTED_CLBITS = 10


class QuasiProbabilities(dict[str, float]):
    """Corrected probabilities by bit string, with clbit 0 rightmost. Some may be negative.

    Attributes:
        truncated: Whether only the most frequent observed strings are listed. Each value is the
            same as without a truncation. If false, a string that is absent has the value zero.
        omitted: The sum of the values that are not listed. It is often negative.

    Example:
        >>> model = qmt.ReadoutModel.from_assignment({0: [[0.9, 0.2], [0.1, 0.8]]})
        >>> quasi = model.quasi_probabilities({"0": 907, "1": 93}, [0])
        >>> {bits: round(value, 3) for bits, value in quasi.items()}
        {'0': 1.01, '1': -0.01}
        >>> {bits: round(value, 3) for bits, value in quasi.nearest_distribution().items()}
        {'0': 1.0}
    """

    def __init__(
        self, values: Mapping[str, float], *, truncated: bool = False, omitted: float = 0.0
    ) -> None:
        if not isinstance(values, Mapping) or not all(isinstance(key, str) for key in values):
            raise InputError("values must be a dictionary from bit strings to numbers.")
        real_array(list(values.values()), "values")
        super().__init__(values)
        self.truncated, self.omitted = truncated, omitted

    def nearest_distribution(self) -> dict[str, float]:
        """Return the true distribution on the listed strings that is nearest in Euclidean norm.

        Expectation values from it are biased: take those from ``expectation_value``.
        """
        if self.omitted > _NOTABLE_WEIGHT:
            warn(
                f"The truncation left out a weight of {self.omitted:.2g}, which is now spread over "
                "the listed strings. Raise max_outcomes."
            )
        nearest = nearest_distribution(np.fromiter(self.values(), float, len(self)))
        return {key: p for key, p in zip(self, nearest.tolist(), strict=True) if p > 0}


def quasi_probabilities(
    shots: Shots, readouts: Sequence[ClusterReadout], max_outcomes: int | None
) -> QuasiProbabilities:
    """Invert the readout on all strings if they fit, and else on the most frequent ones."""
    width = shots.bits.shape[1]
    residuals = [max(map(readout.residual, readout.inverse)) for readout in readouts]
    culprits = [
        q for readout, size in zip(readouts, residuals, strict=True) if size for q in readout.qubits
    ]
    bias = math.prod(1 + size for size in residuals) - 1
    if bias > (stderr := 0.5 / math.sqrt(shots.total)):
        warn(coherent_bias(bias, stderr, culprits))

    if width <= EXACT_CLBITS and (max_outcomes is None or 2**width <= max_outcomes):
        values = _all_strings(shots, readouts)
        _warn_of_impossible(values, shots, readouts)
        kept = np.flatnonzero(np.abs(values) > _ROUNDING)
        bits = np.unpackbits(
            kept.astype("<u4")[:, None].view(np.uint8), axis=1, count=width, bitorder="little"
        )
        return QuasiProbabilities(_labelled(bits, values[kept]))
    kept = np.argsort(-shots.counts, kind="stable")[: max_outcomes or DEFAULT_OUTCOMES]
    values = some_strings(shots, readouts, kept)
    listed = _labelled(shots.bits[kept], values)
    return QuasiProbabilities(listed, truncated=True, omitted=1 - float(values.sum()))


def _warn_of_impossible(
    values: RealArray, shots: Shots, readouts: Sequence[ClusterReadout]
) -> None:
    """Give the lowest value an error bar, and warn if it is negative beyond doubt."""
    width, lowest = shots.bits.shape[1], int(values.argmin())
    # The error bar is above one shot's share, and takes a term for every string.
    if values[lowest] * shots.total > -5 or width > _TESTED_CLBITS:
        return
    projector = pauli_sum(format(lowest, f"0{width}b"), width)
    found = estimator_of(shots, Calibration([*map(RotatedReadout, readouts)]))([projector])
    # It is the lowest of many.
    doubtful = Estimate(found.values.item(), math.sqrt(found.variances.item() * (1 + width / 8)))
    for caution in impossible(doubtful, 0, 1):
        warn(f"String {lowest:0{width}b}: {caution}")


def _all_strings(shots: Shots, readouts: Sequence[ClusterReadout]) -> RealArray:
    order = [clbit for readout in readouts for clbit in readout.clbits]
    width = len(order)
    index = shots.bits[:, order] @ (1 << np.arange(width))
    values = np.bincount(index, shots.counts / shots.total, 2**width).astype(float)
    for readout in readouts:
        # Each product consumes the fastest axis, and makes it the slowest.
        values = readout.inverse @ values.reshape(-1, len(readout.inverse)).T
    axes = width - 1 - np.argsort(order)[::-1]
    return values.reshape([2] * width).transpose(axes).ravel()


def some_strings(
    shots: Shots, readouts: Sequence[ClusterReadout], kept: NDArray[np.intp]
) -> RealArray:
    """Return the quasi-probabilities of some of the observed strings."""
    groups: list[list[ClusterReadout]] = [[]]
    for readout in readouts:
        if sum(len(member.reads) for member in (*groups[-1], readout)) > _TABLE_BITS:
            groups.append([])
        groups[-1].append(readout)
    tables, outcomes = [], []
    for group in groups:
        tables.append(tensor([readout.inverse.T for readout in group]))
        clbits = [clbit for readout in group for clbit in readout.clbits]
        outcomes.append(np.packbits(shots.bits[:, clbits], axis=1, bitorder="little")[:, 0])
    shares = shots.counts / shots.total
    values = np.zeros(len(kept))
    for start in range(0, len(kept), _TILE):
        wanted = kept[start : start + _TILE]
        columns = [t.take(seen[wanted], axis=1) for t, seen in zip(tables, outcomes, strict=True)]
        for first in range(0, len(shares), _TILE):
            part = slice(first, first + _TILE)
            kernel = columns[0].take(outcomes[0][part], axis=0)
            for column, seen in zip(columns[1:], outcomes[1:], strict=True):
                kernel *= column.take(seen[part], axis=0)
            values[start : start + _TILE] += shares[part] @ kernel
    return values


def _labelled(bits: NDArray[np.uint8], values: RealArray) -> dict[str, float]:
    width = bits.shape[1]
    text = (bits[:, ::-1] + ord("0")).tobytes().decode()
    labels = (text[start : start + width] for start in range(0, len(text), width))
    return dict(zip(labels, values.tolist(), strict=True))
