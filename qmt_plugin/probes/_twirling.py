"""Random flips before the readout, after which any readout error only scales each string of Z.

The method is that of van den Berg, Minev and Temme, arXiv:2012.09738.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._types import Bits, Group, IntArray, RealArray
from qmt_plugin.probes._simultaneous import hadamard_signs

# Up to so many qubits get all their patterns of flips, and more get so many sets of four.
_COMPLETE_QUBITS = 5
_SETS = 8
# As in the Agresti-Coull interval: an outcome that was never seen can still occur.
UNSEEN_SHOTS = 2


def balanced_flips(width: int, rng: np.random.Generator) -> tuple[IntArray, IntArray]:
    """Return flips ``(rows, qubits)``, and the set that each row belongs to.

    Within a set, each qubit is flipped in half of the rows, independently of the next qubit. A flip
    is 1 or 2 for its two senses, which alternate so that an over-rotation cancels. The sets are
    independent draws, numbered from 1. A complete list is no draw, and has the number 0.
    """
    if width <= _COMPLETE_QUBITS:
        flips = hadamard_signs(2 ** max(width, 2), 1 << np.arange(width))[None]
        numbers = np.zeros(1, dtype=np.int64)
    else:
        # The last row of each set is the complement of the first, so all odd products cancel.
        signs = hadamard_signs(4, 1 + np.arange(width) % 2)
        flips, numbers = signs ^ rng.integers(2, size=(_SETS, 1, width)), 1 + np.arange(_SETS)
    senses = (flips.cumsum(axis=1) + rng.integers(2, size=(len(flips), 1, width))) % 2
    return (flips * (1 + senses)).reshape(-1, width), np.repeat(numbers, flips.shape[1])


def flips_per_draw(width: int) -> int:
    """Return the number of rows that ``balanced_flips`` has."""
    return 2 ** max(width, 2) if width <= _COMPLETE_QUBITS else 4 * _SETS


def variance_of_mean(
    deviations: RealArray, counts: IntArray, sets: IntArray | None = None
) -> float:
    """Return the variance of a mean over shots, of which those in one set share their flips."""
    total = float(counts.sum())
    shots = float(deviations**2 @ counts) / (total * (total - 1))
    if sets is None or not shots:
        return shots
    # Sets that hold little of the variance say little about it.
    own = np.bincount(sets, deviations**2 * counts)
    if (drawn := float(own.sum() ** 2 / (own @ own))) < 2:
        return shots
    between = float(np.sum(np.bincount(sets, deviations * counts) ** 2)) / total**2
    # A few sets can agree by luck, and the shots' own noise is there whatever they do.
    excess = max(0.0, between * drawn / (drawn - 1) - shots)
    # The excess is known from few sets, and so has the variance of Student's t.
    return shots + excess * (drawn - 1) / max(drawn - 3, 1)


@dataclass(frozen=True, eq=False)
class TwirlRecord:
    """The twirled readout of qubits that were left as they start, with the flips taken back out.

    Attributes:
        qubits: The physical qubits that were read.
        spectators: Those that were only flipped, since a state leaves them in no known level.
        bits: The outcomes, of shape ``(outcomes, qubits)``.
        counts: How often each occurred.
        sets: The set of flips under which it did.
    """

    qubits: Group
    spectators: Group
    bits: Bits
    counts: IntArray
    sets: IntArray

    def __add__(self, more: Self) -> "TwirlRecord":
        sets = np.append(self.sets, np.where(more.sets, more.sets + self.sets.max(), 0))
        bits, counts = np.vstack([self.bits, more.bits]), np.append(self.counts, more.counts)
        return TwirlRecord(self.qubits, self.spectators, bits, counts, sets)

    def on(self, qubits: Group) -> "TwirlRecord":
        """Return the record of some of the qubits, with the others as spectators."""
        if qubits == self.qubits:
            return self
        others = (*self.spectators, *(qubit for qubit in self.qubits if qubit not in qubits))
        bits = self.bits[:, [*map(self.qubits.index, qubits)]]
        return TwirlRecord(qubits, others, bits, self.counts, self.sets)

    def factors(self, supports: NDArray[np.bool_], *, relative: bool = False) -> RealArray:
        """Return what the readout scales a string of Z by, for supports ``(terms, qubits)``.

        With ``relative``, that is divided by its qubits' own factors, which leaves correlations.
        """
        factors = np.concatenate([self._mean(self._signs(part)) for part in _pieces(supports)])
        return factors / np.where(supports, self._singles, 1).prod(axis=1) if relative else factors

    def deviations(
        self, supports: NDArray[np.bool_], slopes: RealArray, *, relative: bool = False
    ) -> RealArray:
        """Return each outcome's effect on ``slopes @ log(factors)``."""
        total = np.zeros(len(self.counts))
        for part, own in zip(_pieces(supports), _pieces(slopes), strict=True):
            signs = self._signs(part)
            total += (signs / self._mean(signs) - 1) @ own
        if relative:
            total -= ((1 - 2.0 * self.bits) / self._singles - 1) @ (slopes @ supports)
        return total

    def variance(self, deviations: RealArray, reach: float) -> float:
        """Return the variance of a value that one unseen flip could move by ``2 reach / shots``."""
        unseen = UNSEEN_SHOTS * (2 * reach / self.counts.sum()) ** 2
        return variance_of_mean(deviations, self.counts, self.sets) + float(unseen)

    def doubts(self, supports: NDArray[np.bool_]) -> list[str]:
        """Return the warning, if any, about factors that are too faint to divide by."""
        if np.min(self.factors(supports) ** 2, initial=1) * self.counts.sum() >= 25:
            return []
        return [
            "The twirled readout leaves a term too little signal for its calibration to measure, "
            "so its value and its error bar mean nothing. Raise calibration_shots."
        ]

    @cached_property
    def _singles(self) -> RealArray:
        return self._mean(1 - 2.0 * self.bits)

    def _signs(self, supports: NDArray[np.bool_]) -> RealArray:
        return 1 - 2.0 * (self.bits.astype(np.float32) @ supports.T.astype(np.float32) % 2)

    def _mean(self, signs: RealArray) -> RealArray:
        sums = self.counts @ signs
        # An exact zero is luck, and cannot be divided by.
        return np.where(sums, sums, 1) / self.counts.sum()


def _pieces(terms: NDArray[Any]) -> list[NDArray[Any]]:
    return np.split(terms, range(256, len(terms), 256))
