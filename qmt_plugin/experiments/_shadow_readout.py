"""What the analysis of a shadow's shots needs to know of how they were taken."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._summary import first_few
from qmt_plugin._types import Bits, Group, IntArray
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.shadows._calibration import CalibrationKey, ShadowCalibration
from qmt_plugin.shadows._local_povm import LocalPOVM
from qmt_plugin.shadows._measurement import RandomizedMeasurement
from qmt_plugin.shadows._shadow import Shadow
from qmt_plugin.tailoring._tailor import Stage


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The shots of one state.

    Attributes:
        bases: Of shape ``(settings, qubits)``.
        outcomes: Of shape ``(settings, shots, qubits)``.
        excitations: The flips at each setting's start, if the initial excitation is undone.
    """

    bases: IntArray
    outcomes: Bits
    excitations: Excitations | None = None

    def in_rows_of(self, shots: int) -> "Snapshots":
        """Return the same shots with each setting cut into rows of so many."""
        parts, excitations = self.outcomes.shape[1] // shots, self.excitations
        if excitations is not None:
            excitations = replace(excitations, flips=np.repeat(excitations.flips, parts, axis=0))
        outcomes = self.outcomes.reshape(-1, shots, self.outcomes.shape[2])
        return Snapshots(np.repeat(self.bases, parts, axis=0), outcomes, excitations)

    def __add__(self, more: "Snapshots") -> "Snapshots":
        excitations = self.excitations
        if excitations is not None and more.excitations is not None:
            excitations = replace(
                excitations, flips=np.vstack([excitations.flips, more.excitations.flips])
            )
        return Snapshots(
            np.vstack([self.bases, more.bases]),
            np.vstack([self.outcomes, more.outcomes]),
            excitations,
        )


@dataclass(frozen=True, eq=False)
class ShadowReadout:
    """What a shadow is measured with, which is all that the analysis of its shots needs.

    Attributes:
        measurements: That of each measured qubit.
        keys: What a calibration of each must match.
        backend: The name of the device.
        twirled: The qubits that are flipped before the readout, measured or not.
        prepared: The qubits whose preparation the calibration must know.
    """

    measurements: Sequence[RandomizedMeasurement]
    keys: Sequence[CalibrationKey]
    backend: str
    twirled: Group = ()
    prepared: Group = ()

    def mismatch(self, calibration: ShadowCalibration) -> str | None:
        """Say why a calibration does not hold here, if it does not."""
        return self._other_kind(calibration) or calibration._mismatch(self.keys, self.backend)

    def require(self, calibration: ShadowCalibration, check_device: bool = True) -> None:
        """Refuse a calibration that does not hold here."""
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

    def counts(
        self, probes: IntArray, codes: IntArray, outcomes: Sequence[Bits] | Bits
    ) -> list[IntArray]:
        """Return each qubit's counts by probe, basis and outcome, from the shots of some rows."""
        counts = [np.zeros((6, *key.ideal.shape[:2]), dtype=np.int64) for key in self.keys]
        rows = [
            self.unflipped(code[None], shots[None])
            for code, shots in zip(codes, outcomes, strict=True)
        ]
        bases = np.vstack([basis for basis, _ in rows])
        seen = np.vstack([outcome_counts(shots) for _, shots in rows])
        for column, table in enumerate(counts):
            cells = probes[:, column], bases[:, column]
            np.add.at(table, cells, seen[:, column, : table.shape[2]])
        return counts

    def calibration(
        self, counts: Sequence[IntArray], preparation: Preparation | None, twirl: TwirlRecord | None
    ) -> ShadowCalibration:
        """Return the calibration with these counts."""
        entries = list(zip(self.keys, counts, strict=True))
        return ShadowCalibration._of(entries, self.backend, preparation, twirl)

    def sites(self, calibration: ShadowCalibration | None, by_poles: bool) -> list[LocalPOVM]:
        """Return each qubit's POVM, with a calibration that holds here or with none."""
        povms = [
            LocalPOVM.of((column,), one.probabilities, one.effects)
            for column, one in enumerate(self.measurements)
        ]
        return povms if calibration is None else self._own(calibration)._applied(povms, by_poles)

    def shadow(
        self,
        snapshots: Snapshots,
        calibration: ShadowCalibration | None,
        measured: Sequence[int] | None = None,
        stages: Sequence[Stage] | None = None,
    ) -> Shadow:
        """Return snapshots as a shadow. Chosen settings have ``stages``."""
        sites = self.sites(calibration, stages is not None)
        shots = (snapshots.bases, snapshots.outcomes)
        own = calibration and self._own(calibration)
        return Shadow._assembled(sites, *shots, own, measured, snapshots.excitations, stages)

    def _own(self, calibration: ShadowCalibration) -> ShadowCalibration:
        return calibration._on([key.qubit for key in self.keys])


def outcome_counts(outcomes: Bits) -> IntArray:
    """Count outcomes ``(..., shots, qubits)`` over the shots, as ``(..., qubits, 4)``."""
    return np.stack([(outcomes == value).sum(axis=-2) for value in range(4)], axis=-1)
