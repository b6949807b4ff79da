"""What the analysis of a shadow's shots needs to know of how they were taken."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from qmt_plugin.base._checks import frozen
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Bits, Group, IntArray
from qmt_plugin.circuits._basis_change import BasisChange
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.estimation._shots import Stage, StateShots
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.operators._pauli import EIGENSTATES
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._record import Record
from qmt_plugin.readout._shots import Shots
from qmt_plugin.shadows._calibration import CalibratedQubit, CalibrationKey, ShadowCalibration
from qmt_plugin.shadows._inputs import by_block
from qmt_plugin.shadows._measurement import RandomizedMeasurement
from qmt_plugin.shadows._shadow import Shadow
from qmt_plugin.summaries._summary import first_few

# The measurement of each qubit or pair, by its places among the measured qubits.
BlockMeasurements: TypeAlias = Mapping[tuple[int, ...], RandomizedMeasurement]


def basis_changes(
    measurements: Iterable[RandomizedMeasurement], twirled: bool = False
) -> tuple[BasisChange, ...]:
    """Return the gates of each measurement, and refuse one that has none."""
    return tuple(
        _gates(measurement).twirled() if twirled else _gates(measurement)
        for measurement in measurements
    )


@lru_cache(256)
def _gates(measurement: RandomizedMeasurement) -> BasisChange:
    return BasisChange.of(measurement.effects)


@dataclass(frozen=True, eq=False)
class ShadowReadout:
    """What a shadow is measured with, which is all that the analysis of its shots needs.

    Attributes:
        measurements: That of each block, which is a column of the shots.
        keys: What a calibration of each must match.
        backend: The name of the device.
        twirled: The qubits that are flipped before the readout, measured or not.
        prepared: The qubits whose preparation the calibration must know.
    """

    measurements: BlockMeasurements
    keys: Sequence[CalibrationKey]
    backend: str
    twirled: Group = ()
    prepared: Group = ()

    @property
    def qubits(self) -> Group:
        """The physical qubits that are measured. A pair is known by its first."""
        return tuple(key.qubit for key in self.keys)

    def mismatch(self, calibration: ShadowCalibration) -> str | None:
        """Say why a calibration does not hold here, if it does not."""
        return self._other_kind(calibration) or calibration._mismatch(self.keys, self.backend)

    def require(
        self, calibration: ShadowCalibration | ReadoutModel, check_device: bool = True
    ) -> None:
        """Refuse a calibration that does not hold here."""
        if isinstance(calibration, ReadoutModel):
            if self.twirled or any(key.ancilla is not None for key in self.keys):
                raise InputError(
                    "A ReadoutModel knows only the plain readout, and these shots are twirled or "
                    "measured by a dilation or in pairs. Pass calibration=True to take a new one."
                )
            calibration._applied(
                self.meant(calibration), self.qubits, [None] * len(self.keys), False
            )
            return
        other_kind = self._other_kind(calibration)
        if reason := other_kind or calibration._mismatch(self.keys, self.backend, check_device):
            overridable = not (other_kind or calibration._mismatch(self.keys, self.backend, False))
            raise InputError(
                f"The calibration does not fit this run: {reason}. Pass calibration=True to take "
                f"a new one{', or check_calibration=False to use it anyway' * overridable}."
            )

    def _other_kind(self, calibration: ShadowCalibration) -> str | None:
        twirl, preparation = calibration._twirl, calibration.preparation
        flipped = () if twirl is None else (*twirl.qubits, *twirl.spectators)
        if set(flipped) != set(self.twirled):
            return (
                f"it twirled physical qubits {list(flipped)}, and this twirls {list(self.twirled)}"
            )
        known = () if preparation is None else preparation.physical_qubits
        if missing := [qubit for qubit in self.prepared if qubit not in known]:
            return f"it did not measure the preparation of physical qubits {first_few(missing)}"
        return None

    def unflipped(self, codes: IntArray, outcomes: Bits) -> tuple[IntArray, Bits]:
        """Return the bases of some rows, and their outcomes without a twirl's flips."""
        if not self.twirled:
            return codes, outcomes
        bases, flips = np.divmod(codes[:, : len(self.keys)], 2)
        return bases, outcomes ^ flips[:, None].astype(np.uint8)

    def _relabelled(self, bases: Any, outcomes: Bits) -> Bits:
        """Return outcomes ``(rows, shots, blocks)`` with each pair's in its measurement's order."""
        pairs = [
            (k, measurement)
            for k, (block, measurement) in enumerate(self.measurements.items())
            if len(block) > 1
        ]
        outcomes = outcomes.copy() if pairs else outcomes
        for column, measurement in pairs:
            names: Any = _gates(measurement).outcomes
            outcomes[..., column] = names[bases[:, column, None], outcomes[..., column]]
        return outcomes

    def counts(
        self, probes: IntArray, codes: IntArray, outcomes: Sequence[Bits] | Bits
    ) -> list[IntArray]:
        """Return each block's counts by probe, basis and outcome, from the shots of some rows."""
        blocks = zip(self.measurements, self.keys, strict=True)
        counts = [
            np.zeros((6 ** len(block), *key.ideal.shape[:2]), np.int64) for block, key in blocks
        ]
        rows = [
            self.unflipped(code[None], shots[None])
            for code, shots in zip(codes, outcomes, strict=True)
        ]
        bases = np.vstack([basis for basis, _ in rows])
        seen = np.vstack([outcome_counts(self._relabelled(*row)) for row in rows])
        for column, (block, table) in enumerate(zip(self.measurements, counts, strict=True)):
            cells = probes[:, block] @ 6 ** np.arange(len(block)), bases[:, column]
            np.add.at(table, cells, seen[:, column, : table.shape[2]])
        return counts

    def calibration(
        self, counts: Sequence[IntArray], preparation: Preparation | None, twirl: TwirlRecord | None
    ) -> ShadowCalibration:
        """Return the calibration with these counts."""
        entries = map(CalibratedQubit, self.keys, map(frozen, counts))
        return ShadowCalibration._of(entries, self.backend, preparation, twirl)

    def records(
        self, probes: IntArray, codes: IntArray, outcomes: Sequence[Bits] | Bits
    ) -> list[Record]:
        """Return the rows as those of a plain readout, if its crosstalk is not twirled away."""
        if self.twirled or len(self.keys) < 2 or any(key.ideal.shape[1] > 2 for key in self.keys):
            return []
        # A probe that should give a certain outcome stands for that pole, and any other for +.
        relative = np.empty_like(probes)
        for column, key in enumerate(self.keys):
            kets, effects = EIGENSTATES[probes[:, column]], key.ideal[codes[:, column], 1]
            ones = np.einsum("ra,rab,rb->r", kets.conj(), effects, kets).real.round(9)
            if not np.isin(ones, [0, 0.5, 1]).all():
                return []
            relative[:, column] = np.where(ones == 0.5, 2, ones)
        return [Record.of(self.qubits, relative, [*map(Shots.merged, outcomes)])]

    def meant(self, calibration: object = None) -> list[LocalPOVM]:
        """Return the POVM that is meant on each block, or on each cluster of a model."""
        groups = [[block] for block in self.measurements]
        if isinstance(calibration, ReadoutModel):
            clusters = sorted(
                tuple(readout.clbits) for readout in calibration._sites(self.qubits)[1]
            )
            groups = [[(column,) for column in cluster] for cluster in clusters]
        return [
            LocalPOVM.of(
                [qubit for block in group for qubit in block],
                tensor([self.measurements[block].probabilities for block in group]),
                tensor([self.measurements[block].effects for block in group]),
            )
            for group in groups
        ]

    def shadow(
        self,
        rounds: Sequence[StateShots],
        calibration: ShadowCalibration | ReadoutModel | None,
        measured: Sequence[int] | None = None,
        stages: Sequence[Stage] | None = None,
        drifts: Sequence[Drift | None] = (),
    ) -> Shadow:
        """Return a state's rounds as a shadow. Chosen settings have ``stages``."""
        unit = (
            int(rounds[0].sizes[0])
            if stages is None
            else math.gcd(*(stage.unit for stage in stages))
        )
        shots, meant = StateShots.joined(rounds, unit), self.meant(calibration)
        bases = shots.bases
        bits = self._relabelled(bases, shots.bits.reshape(len(bases), unit, -1))
        if isinstance(calibration, ReadoutModel):
            num_bases = [
                len(measurement.probabilities) for measurement in self.measurements.values()
            ]
            bases, bits = by_block([list(povm.qubits) for povm in meant], num_bases, bases, bits)
        qubits = self.qubits if isinstance(calibration, ReadoutModel) else None
        if isinstance(calibration, ShadowCalibration):
            calibration = calibration._on(self.qubits)
        checked = list(drifts) if any(drifts) else None
        return Shadow._assembled(
            meant, bases, bits, calibration, measured, shots.excitations, stages, qubits, checked
        )


def outcome_counts(outcomes: Bits) -> IntArray:
    """Count outcomes ``(..., shots, qubits)`` over the shots, as ``(..., qubits, 4)``."""
    return np.stack([(outcomes == value).sum(axis=-2) for value in range(4)], axis=-1)
