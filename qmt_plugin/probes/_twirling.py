"""Random flips before the readout, after which any readout error only scales each string of Z.

The method is that of van den Berg, Minev and Temme, arXiv:2012.09738.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, Group, IntArray, RealArray
from qmt_plugin.probes._simultaneous import hadamard_signs
from qmt_plugin.uncertainty._allowances import shared_draws, unseen_in_sum
from qmt_plugin.uncertainty._sources import ErrorSource, Role, Shifts

# Up to so many qubits get all their patterns of flips, and more get so many sets of four.
_COMPLETE_QUBITS = 5
_SETS = 8
# A factor must be so many standard errors from zero to be divided by.
LEAST_SIGNAL = 5
# The products in the field of four elements, whose sums are exclusive ors.
_TIMES = np.array([[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]], dtype=np.uint8)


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


def sets_per_array(read: int, spectators: int) -> int:
    """Return the sets of four after which ``twirl_variants`` has balanced every pair of qubits."""
    return int(4 ** (((read + bool(spectators) - 1).bit_length() + 1) // 2))


def twirl_variants(read: int, spectators: int, places: IntArray, rng: np.random.Generator) -> Bits:
    """Return each qubit's variant, ``2 × z + flip``, in the four circuits of some sets.

    Within a set every qubit has each variant once, so all errors of first order cancel. The sets
    whose ``places`` run through ``sets_per_array`` are an orthogonal array, in which any qubit that
    is read meets every variant of any other, so those of second order cancel too. Each array is
    shifted at random, which leaves no bias at any order.
    """
    size = sets_per_array(read, spectators)
    columns = np.append(np.arange(read), read + np.arange(spectators) % max(size - read, 1))
    shifts = rng.integers(
        4, size=(np.count_nonzero(places % size == 0), len(columns)), dtype=np.uint8
    )
    variants = shifts[np.cumsum(places % size == 0) - 1]
    for digit in range(0, size.bit_length() - 1, 2):
        variants ^= _TIMES[places[:, None] >> digit & 3, columns >> digit & 3]
    return (variants[:, None] ^ np.arange(4, dtype=np.uint8)[:, None]).reshape(-1, len(columns))


def flips_per_draw(width: int) -> int:
    """Return the number of rows that ``balanced_flips`` has."""
    return 2 ** max(width, 2) if width <= _COMPLETE_QUBITS else 4 * _SETS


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
        whole = TwirlRecord(self.qubits, self.spectators, bits, counts, sets)
        for source, older in zip(whole.sources, self.sources, strict=True):
            source.includes(older, 1.0)
        return whole

    @cached_property
    def sources(self) -> tuple[ErrorSource, ErrorSource]:
        """Its shots, with a mode for each outcome, and its draws, with a mode for each set."""
        return ErrorSource((self.bits, self.counts), Role.TWIRL), ErrorSource(
            (self.bits, self.sets, "sets"), Role.TWIRL
        )

    def on(self, qubits: Group) -> "TwirlRecord":
        """Return the record of some of the qubits, with the others as spectators."""
        if qubits == self.qubits:
            return self
        others = (*self.spectators, *(qubit for qubit in self.qubits if qubit not in qubits))
        bits = self.bits[:, [*map(self.qubits.index, qubits)]]
        part = TwirlRecord(qubits, others, bits, self.counts, self.sets)
        vars(part)["sources"] = self.sources
        return part

    @cached_property
    def gains(self) -> RealArray:
        """What the readout scales each qubit's own Z by."""
        return self._mean(1 - 2.0 * self.bits)

    @property
    def offsets(self) -> RealArray:
        """The most that each qubit's corrected reading is off by under a single draw of flips."""
        return (1 / np.abs(self.gains) - 1).clip(0)

    def pole_counts(self) -> RealArray:
        """Return the counts that the probes 0 and 1 would give, as ``(qubits, 2, 2)``."""
        signs = np.multiply.outer(self.gains, [[1, -1], [-1, 1]])
        return (1 + signs) / 4 * self.counts.sum()

    def factors(self, supports: NDArray[np.bool_]) -> RealArray:
        """Return what correlations scale strings of Z by, beyond the ``gains`` of their qubits."""
        return self.signals(supports) / np.where(supports, self.gains, 1).prod(axis=1)

    def signals(self, supports: NDArray[np.bool_]) -> RealArray:
        """Return the mean of each string of Z."""
        return np.concatenate([self._mean(self._signs(part)) for part in _pieces(supports)])

    def shifts(
        self, supports: NDArray[np.bool_], terms: RealArray, with_gains: bool
    ) -> tuple[Shifts, RealArray]:
        """Return the shifts of values that are divided by those factors, and an allowance.

        Args:
            supports: Those of some strings.
            terms: What each string adds to each value, of shape ``(strings, values)``.
            with_gains: Whether the values are divided by its ``gains`` too.
        """
        total, deviations = self.counts.sum(), np.zeros((len(self.counts), terms.shape[1]))
        for part, piece_terms in zip(_pieces(supports), _pieces(terms), strict=True):
            signs = self._signs(part)
            deviations -= (signs / self._mean(signs) - 1) @ piece_terms / total
        if not with_gains:
            deviations += ((1 - 2.0 * self.bits) / self.gains - 1) @ (supports.T @ terms) / total
        excess, sums = shared_draws(deviations, self.counts, self.sets)
        sums *= np.sqrt(excess / np.sum(sums**2, axis=0).clip(1e-300))
        shifts = deviations.T * np.sqrt(self.counts), sums.T
        sizes = 2 * np.abs(terms) * (supports.sum(axis=1) > (not with_gains))[:, None] / total
        scatter = self.counts @ deviations**2
        allowance = unseen_in_sum((supports.T @ sizes).max(axis=0), sizes.sum(axis=0), scatter)
        return dict(zip(self.sources, shifts, strict=True)), allowance

    def are_too_faint(self, supports: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Tell which strings keep a signal of under five standard errors."""
        return self.signals(supports) ** 2 * self.counts.sum() < LEAST_SIGNAL**2

    def _signs(self, supports: NDArray[np.bool_]) -> RealArray:
        return 1 - 2.0 * (self.bits.astype(np.float32) @ supports.T.astype(np.float32) % 2)

    def _mean(self, signs: RealArray) -> RealArray:
        sums = self.counts @ signs
        # An exact zero is luck, and cannot be divided by.
        return np.where(sums, sums, 1) / self.counts.sum()


def _pieces(terms: NDArray[Any]) -> list[NDArray[Any]]:
    return np.split(terms, range(256, len(terms), 256))
