"""The shots that calibrate Bell-type bases."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, Group, IntArray, Qubit, RealArray
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.probes._bell_bases import are_paired, pairs_of, probed_stabilisers
from qmt_plugin.uncertainty._sources import ErrorSource, Role

# A pair's physical qubits, and one of its stabilisers.
Probe: TypeAlias = tuple[Qubit, Qubit, int]


@dataclass(frozen=True, eq=False)
class PairRecord:
    """One round of ``bell_probes``.

    Attributes:
        probes: All that it probed.
        signs: For each different shot, each probe's outcome, or 0 if its setting had another.
        counts: How often each such shot occurred.
        alone: For each qubit that was ever left without a partner, its shots and their signs' sum.
    """

    probes: Sequence[Probe]
    signs: NDArray[np.int8]
    counts: IntArray
    alone: Mapping[Qubit, RealArray]

    @classmethod
    def of(cls, qubits: Group, settings: NDArray[Any], shots: IntArray, bits: Bits) -> Self:
        """Read the outcomes of some settings, each with its shots, without the twirl's flips."""
        places, parts = dict[Probe, int](), []
        for setting, setting_bits in zip(
            settings, np.split(bits, np.cumsum(shots)[:-1]), strict=True
        ):
            (first, second), probed = pairs_of(setting), probed_stabilisers(setting)
            probes = (
                (qubits[a], qubits[b], k)
                for a, b, k in zip(first, second, probed.tolist(), strict=True)
            )
            columns = [places.setdefault(probe, len(places)) for probe in probes]
            errors = (setting_bits[:, first] & probed) ^ (setting_bits[:, second] & probed >> 1)
            kinds, kind_of = distinct(errors)
            parts.append((columns, 1 - 2 * errors[kinds], np.bincount(kind_of)))
        blocks = [np.zeros((len(counts), len(places)), dtype=np.int8) for *_, counts in parts]
        for block, (columns, signs, _) in zip(blocks, parts, strict=True):
            block[:, columns] = signs
        is_alone = ~are_paired(settings).repeat(shots, axis=0)
        sums = np.column_stack([is_alone.sum(axis=0), np.sum(is_alone * (1 - 2.0 * bits), axis=0)])
        alone = {qubit: totals for qubit, totals in zip(qubits, sums, strict=True) if totals[0]}
        return cls(
            list(places), np.vstack(blocks), np.concatenate([counts for *_, counts in parts]), alone
        )

    @cached_property
    def source(self) -> ErrorSource:
        """Its shots, with a mode for each different one."""
        return ErrorSource((self.signs, self.counts), Role.PAIRS)

    @cached_property
    def shots(self) -> RealArray:
        """Those of each probe."""
        return (self.counts @ np.abs(self.signs)).astype(float)

    @cached_property
    def means(self) -> RealArray:
        """The mean outcome of each."""
        return self.counts @ self.signs / self.shots
