"""The factors by which twirled Bell-type bases scale the stabilisers of their pairs.

A probe of stabiliser ``k`` on the qubits ``a`` and ``b`` shows ``F (1 - 2 p_a) (1 - 2 p_b)``, where
``F`` holds the gates and the readout. The gates' own factor is ``F`` over the readout's factor of
the same bits. A string is scaled by the readout's factor of all its bits, which holds any
correlations, times the gates' factor of each pair that it acts on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.detectors._pair_record import PairRecord, Probe
from qmt_plugin.detectors._twirled_factors import TwirledFactors
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.probes._bell_bases import are_paired, pairs_of, parities, stabilisers_of
from qmt_plugin.probes._twirling import LEAST_SIGNAL
from qmt_plugin.uncertainty._allowances import UNSEEN, unseen_in_sum
from qmt_plugin.uncertainty._sources import Shifts

# A paired setting, its strings, and what each adds to each value there.
PairedTerms: TypeAlias = tuple[NDArray[Any], Bits, RealArray]

# Plans take a pair to be like the others, unless it is so many standard errors from them.
_STANDS_OUT = 3


class PairNoise(NamedTuple):
    """What plans and duals take the errors to be, which decides only the variance.

    Attributes:
        gains: The factor of each qubit's own readout.
        losses: For any two qubits, the logarithm of one over their gates' factor. It is infinite
            where they are not coupled.
    """

    gains: RealArray
    losses: RealArray


@dataclass(frozen=True, eq=False)
class PairFactors:
    """Those of the pairs among a state's columns.

    Attributes:
        records: That of each round, if it had any pairs.
        readout: The factors of the same rounds' plain readout, on those columns.
        guess: The errors that were expected.
    """

    records: Sequence[PairRecord | None]
    readout: TwirledFactors
    guess: PairNoise

    def gains(self, setting: NDArray[Any], letters: Bits) -> tuple[NDArray[np.bool_], RealArray]:
        """Return the bits of a setting's strings, and their signals over those in single bases."""
        bits, signs = parities(setting, letters)
        whole, single = np.split(self.readout.factors(np.vstack([bits, letters > 0])), 2)
        return bits, signs * whole / single * self._gates[self._numbers(setting, bits)].prod(axis=1)

    def shifts(
        self, supports: NDArray[np.bool_], terms: RealArray, paired: Sequence[PairedTerms]
    ) -> tuple[Shifts, RealArray, RealArray, RealArray]:
        """Return the shifts of some values by the readout's factors, and by those of the pairs.

        Args:
            supports: Those of their strings.
            terms: What each string adds to each value, of shape ``(strings, values)``.
            paired: The part of that from each paired setting.

        Returns:
            The shifts, the allowances of the readout and of the pairs, and the bias that may come
            from pairs with too little signal, or from gates that disturb other qubits.
        """
        slopes = np.zeros((len(self._places) + 1, terms.shape[1]))
        every, parts, disturbed = [supports], [terms], np.zeros(terms.shape[1])
        for setting, letters, chances in paired:
            bits = parities(setting, letters)[0]
            disturbed += (bits & ~are_paired(setting)) @ self._disturbances @ chances
            np.add.at(slopes, self._numbers(setting, bits), chances[:, None])
            every, parts = [*every, bits, letters > 0], [*parts, chances, -chances]
        slopes = slopes[:-1]
        first, kinds = distinct(stacked := np.vstack([*every, self._bits]))
        sums = np.zeros((len(first), terms.shape[1]))
        np.add.at(sums, kinds, np.vstack([*parts, -slopes]))
        shifts, allowance = self.readout.shifts(stacked[first], sums, True, self._qubits.T @ slopes)
        rare, by_signal = np.zeros(terms.shape[1]), slopes / self._signals[:, None]
        for record, (columns, places), weights in zip(
            self._taken, self._columns, self._weights, strict=True
        ):
            shots, signs = record.shots[columns], record.signs[:, columns]
            each = by_signal[places] * (weights[places] / np.sqrt(shots * (shots - 1)))[:, None]
            moves = -(signs - np.abs(signs) * record.means[columns]) @ each
            shifts[record.source] = moves.T * np.sqrt(record.counts)
            jumps = 2 * np.abs(each)
            together = np.max(np.abs(signs) @ jumps, axis=0)
            chances = unseen_in_sum(
                jumps.max(axis=0, initial=0), together, record.counts @ moves**2
            )
            rare = np.maximum(rare, chances)
        is_faint = self._means**2 < LEAST_SIGNAL**2 * self._variances
        # Such a factor may well be off by as much as it has lost.
        faint = is_faint * (1 - self._signals).clip(0, 1) @ np.abs(slopes)
        return shifts, allowance, rare, faint + np.abs(disturbed)

    @cached_property
    def _disturbances(self) -> RealArray:
        """The share of each unpaired qubit's signal that others' gates clearly take."""
        qubits, marks = self.readout.qubits, np.eye(len(self.readout.qubits), dtype=bool)
        shots, sums = sum(
            np.array([taken.alone.get(q, (0, 0)) for q in qubits]) for taken in self._taken
        ).T  # type: ignore[union-attr]
        due = self.readout.factors(marks) * self.readout.polarisation_of(marks)
        losses = due - sums / shots.clip(1)
        lowest = np.minimum(np.abs(due), np.abs(due - losses))
        variances = (1 - lowest**2 + 4 * UNSEEN / shots.clip(1)) * (
            1 / shots.clip(1) + 1 / self.readout.shots
        )
        return np.where(
            (shots > 0) & (losses**2 > (1 + _STANDS_OUT) ** 2 * variances), losses / due, 0
        )

    @cached_property
    def noise(self) -> PairNoise:
        """The errors as they were found, and as they were expected where nothing was."""
        width, losses = len(self.readout.qubits), self.guess.losses.copy()
        gains = np.abs(self.readout.factors(np.eye(width, dtype=bool))).clip(0.1, 1)
        if not self._places:
            return PairNoise(gains, losses)
        pairs, pair_of = np.unique(np.array([*self._places])[:, :2], return_inverse=True, axis=0)
        shots, sums = np.zeros((2, len(self._places)))
        for record, (columns, places) in zip(self._taken, self._columns, strict=True):
            shots[places] += record.shots[columns]
            sums[places] += (record.shots * record.means)[columns]
        due = shots * self._without_gates

        def factor(chosen: Any) -> float:
            return float(np.clip(sums[chosen].sum() / (due[chosen].sum() + UNSEEN), 0.01, 1))

        typical = factor(slice(None))
        variances = shots * (1 - (typical * self._without_gates) ** 2).clip(0)
        found, stands_out = np.ones(len(pairs)), np.zeros(len(pairs), dtype=bool)
        # A pair counts as its worst stabiliser, if one is clearly worse than the rest.
        for groups in (pair_of, np.arange(len(pair_of))):
            seen, expected, noise = (
                np.bincount(groups, values)[groups] for values in (sums, due, variances)
            )
            is_clear = (seen - typical * expected) ** 2 > _STANDS_OUT**2 * (noise + 4 * UNSEEN)
            np.minimum.at(found, pair_of[is_clear], (seen / expected)[is_clear].clip(0.01, 1))
            stands_out[pair_of[is_clear]] = True
        losses[np.isfinite(losses)] = -np.log(
            typical if stands_out.all() else factor(~stands_out[pair_of])
        )
        first, second = pairs[stands_out].T
        losses[first, second] = losses[second, first] = -np.log(found[stands_out])
        return PairNoise(gains, losses)

    @cached_property
    def _taken(self) -> list[PairRecord]:
        return [record for record in self.records if record is not None]

    @cached_property
    def _places(self) -> Mapping[tuple[int, int, int], int]:
        """A number for each probe of two of its columns."""
        cells = (self._cell(probe) for record in self._taken for probe in record.probes)
        return {cell: place for place, cell in enumerate(dict.fromkeys(filter(None, cells)))}

    def _cell(self, probe: Probe) -> tuple[int, int, int] | None:
        qubits, (first, second, stabiliser) = self.readout.qubits, probe
        if first not in qubits or second not in qubits:
            return None
        low, high = qubits.index(first), qubits.index(second)
        return (low, high, stabiliser) if low < high else (high, low, (0, 2, 1, 3)[stabiliser])

    @cached_property
    def _columns(self) -> list[IntArray]:
        """For each record, which of its probes are of use, and their numbers here."""
        cells = (enumerate(map(self._cell, record.probes)) for record in self._taken)
        found = (
            [(k, self._places[cell]) for k, cell in setting_cells if cell]
            for setting_cells in cells
        )
        return [np.array(entries, dtype=np.int64).reshape(-1, 2).T for entries in found]

    @cached_property
    def _weights(self) -> RealArray:
        """Each round's part in each factor. It follows its part in the values, so drift cancels."""
        shares = [
            share for share, record in zip(self.readout.shares, self.records, strict=True) if record
        ]
        weights = np.zeros((len(self._taken), len(self._places)))
        for round_weights, share, record, (columns, places) in zip(
            weights, shares, self._taken, self._columns, strict=True
        ):
            round_weights[places] = max(share, 1e-12) * record.shots[columns] / record.counts.sum()
        return weights / weights.sum(axis=0)

    def _pooled(self, power: int, figures: Sequence[RealArray]) -> RealArray:
        total = np.zeros(len(self._places))
        for round_values, weights, (columns, places) in zip(
            figures, self._weights, self._columns, strict=True
        ):
            total[places] += weights[places] ** power * round_values[columns]
        return total

    @cached_property
    def _means(self) -> RealArray:
        return self._pooled(1, [record.means for record in self._taken])

    @cached_property
    def _variances(self) -> RealArray:
        return self._pooled(2, [(1 - taken.means**2) / (taken.shots - 1) for taken in self._taken])

    @cached_property
    def _signals(self) -> RealArray:
        """The means, raised so that their reciprocals are unbiased to second order."""
        return self._means + self._variances / np.where(self._means, self._means, 1e-9)

    @cached_property
    def _qubits(self) -> NDArray[np.bool_]:
        """Marks the two columns of each probe."""
        cells = np.array([*self._places], dtype=np.int64).reshape(-1, 3)
        return np.eye(len(self.readout.qubits), dtype=bool)[cells[:, :2]].sum(axis=1) > 0

    @cached_property
    def _bits(self) -> NDArray[np.bool_]:
        """Marks those whose parity it reads."""
        bits = np.zeros_like(self._qubits)
        for support, (first, second, stabiliser) in zip(bits, self._places, strict=True):
            support[[first, second]] = stabiliser & 1, stabiliser >> 1
        return bits

    @cached_property
    def _without_gates(self) -> RealArray:
        """What each probe would show if its gates were perfect."""
        return self.readout.factors(self._bits) * self.readout.polarisation_of(self._qubits)

    @cached_property
    def _gates(self) -> RealArray:
        """The gates' factor of each probe, and at last 1 for a pair that is not acted on."""
        return np.append(self._signals / self._without_gates, 1)

    def _numbers(self, setting: NDArray[Any], bits: NDArray[np.bool_]) -> IntArray:
        """Return the probe of each pair in each of some parities, as ``(strings, pairs)``."""
        pairs = np.column_stack(pairs_of(setting)).tolist()
        table = np.array([[-1, *(self._places[a, b, k] for k in (1, 2, 3))] for a, b in pairs])
        return table[np.arange(len(pairs)), stabilisers_of(setting, bits)]
