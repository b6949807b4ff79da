"""The factor by which a fully twirled readout scales each string, from rounds of its own shots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Group, RealArray
from qmt_plugin.detectors._pair_record import PairRecord
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.preparation._sequences import Z
from qmt_plugin.probes._twirling import LEAST_SIGNAL, TwirlRecord
from qmt_plugin.uncertainty._sources import ErrorSource, Role, Shifts, add_shifts


@dataclass(frozen=True, eq=False)
class TwirledFactors:
    """A string on the qubits ``S`` is scaled by ``c_S / Π (1 - 2 p_q)``.

    Here ``c_S`` is its twirled mean on the start, and ``p_q`` are the initial excitations.

    Attributes:
        records: The start in each round. If it was read twice, they list each qubit twice.
        shares: Each round's part in the states' values. Weighted alike, a drift cancels.
        preparation: The excitations, unless they are taken to be zero.
        variants: The same for a device's other readings, by the names of their instructions.
        pairs: The probes of Bell-type bases in each round, if it had any.
    """

    records: Sequence[TwirlRecord]
    shares: RealArray
    preparation: Preparation | None
    variants: Mapping[str, "TwirledFactors"] = field(default_factory=dict)
    pairs: Sequence[PairRecord | None] = ()

    @cached_property
    def qubits(self) -> Group:
        """Those that were read."""
        return tuple(dict.fromkeys(self.records[0].qubits))

    def on(self, qubits: Group) -> "TwirledFactors":
        """Return those of some of the qubits."""
        return TwirledFactors(
            [record.on(qubits) for record in self.records], self.shares, self.preparation
        )

    @property
    def sources(self) -> list[ErrorSource]:
        """The shots of its rounds."""
        return [source for record in self.records for source in record.sources]

    @cached_property
    def shots(self) -> float:
        """The shots that would give its variance if they all counted alike."""
        return float(1 / np.sum(self.shares**2 / [record.counts.sum() for record in self.records]))

    def factors(self, supports: NDArray[np.bool_]) -> RealArray:
        """Return those of some strings."""
        signals = self._signals(supports).sum(axis=0)
        # An exact zero is luck, and cannot be divided by.
        signals = np.where(np.abs(signals) * self.shots < 1, 1 / self.shots, signals)
        return signals / self.polarisation_of(supports)

    def shifts(
        self,
        supports: NDArray[np.bool_],
        terms: RealArray,
        with_gains: bool,
        starts: RealArray | float = 0.0,
    ) -> tuple[Shifts, RealArray]:
        """As in ``TwirlRecord``. Further terms may be proportional to each qubit's polarisation."""
        shifts, allowance = Shifts(), np.zeros(terms.shape[1])
        wholes = self.factors(supports) * self.polarisation_of(supports)
        for record, part in zip(self.records, self._signals(supports) / wholes, strict=True):
            more, rare = record.shifts(supports, terms * part[:, None], with_gains)
            shifts, allowance = add_shifts(shifts, more), np.maximum(allowance, rare)
        if self.preparation is not None:
            slopes = (self._on_start(supports).T @ terms + starts) / self._polarisations[:, None]
            qubits = self.preparation._of(self.qubits)
            # Each qubit's error allows for excitations that no shot showed. A product over many
            # qubits needs that once, since their counts add up.
            rare = np.array([qubit.unseen_polarisation for qubit in qubits])
            for qubit, slope, part in zip(qubits, slopes, rare, strict=True):
                steps = qubit.steps[:, Z].copy()
                steps[Z] = np.sqrt(max(steps[Z] ** 2 - part, 0)) * np.sign(steps[Z])
                shifts[qubit.source] = np.outer(slope, steps)
            source = ErrorSource((qubits[0].source.key, "unseen"), Role.Z_POLES)
            shifts[source] = np.sqrt(np.max(rare[:, None] * slopes**2, axis=0))[:, None]
        return shifts, allowance

    def are_too_faint(self, supports: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """As in ``TwirlRecord``."""
        return self._signals(supports).sum(axis=0) ** 2 * self.shots < LEAST_SIGNAL**2

    def _on_start(self, supports: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return the qubits whose start each string depends on. Two readings of one cancel."""
        return np.logical_xor.reduce(np.hsplit(supports, supports.shape[1] // len(self.qubits)))

    def polarisation_of(self, supports: NDArray[np.bool_]) -> RealArray:
        """Return the mean of some strings of Z in the start."""
        return np.where(self._on_start(supports), self._polarisations, 1).prod(axis=1)

    def _signals(self, supports: NDArray[np.bool_]) -> RealArray:
        """Return each round's part in each ``c_S``."""
        # The rows of a sweep all ask for the same strings, several times over.
        if (found := self._latest.get(key := supports.tobytes())) is None:
            self._latest.clear()
            found = self.shares[:, None] * [record.signals(supports) for record in self.records]
            self._latest[key] = found
        return found

    @cached_property
    def _latest(self) -> dict[bytes, RealArray]:
        return {}

    @cached_property
    def _polarisations(self) -> RealArray:
        if self.preparation is None:
            return np.ones(len(self.qubits))
        return np.array([qubit.parameters[Z] for qubit in self.preparation._of(self.qubits)])
