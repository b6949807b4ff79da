"""A state and its randomised measurement on one device: their circuits, and taking their shots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np

from qmt_plugin._checks import require_room
from qmt_plugin._errors import InputError
from qmt_plugin._provenance import Fingerprint
from qmt_plugin._types import Bits, Group, IntArray, RealArray
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.circuits._basis_change import (
    BasisChange,
    BasisChangeLayer,
    dilated,
    joined_outcomes,
)
from qmt_plugin.circuits._digest import circuit_digest
from qmt_plugin.circuits._preparation import pauli_preparations
from qmt_plugin.circuits._routing import free_neighbours
from qmt_plugin.circuits._state import State
from qmt_plugin.circuits._table import CircuitTable, PulseStyle
from qmt_plugin.experiments._state_sampler import StateSampler
from qmt_plugin.jobs._journal import Entry, journal
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.probes._simultaneous import ROWS_PER_PROBE, balanced_probes
from qmt_plugin.shadows._calibration import CalibrationKey, ShadowCalibration
from qmt_plugin.shadows._local_povm import LocalPOVM
from qmt_plugin.shadows._measurement import RandomizedMeasurement
from qmt_plugin.shadows._shadow import Shadow

_FEWEST_CALIBRATION_SHOTS = 1000
# With the fewest pulses, each pattern of Z bases is a circuit of its own: 16 on so many qubits.
_WIDEST_WITH_FEWEST_PULSES = 4
# A calibration's design is fixed, so that it is known before any job and changes no setting.
_SCRAMBLE = 0


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The bases ``(settings, qubits)`` and outcomes ``(settings, shots, qubits)`` of one state."""

    bases: IntArray
    outcomes: Bits

    def __add__(self, more: "Snapshots") -> "Snapshots":
        return Snapshots(
            np.vstack([self.bases, more.bases]), np.vstack([self.outcomes, more.outcomes])
        )


@dataclass(frozen=True, eq=False)
class ShadowReadout:
    """What a shadow is measured with, which is all that the analysis of its shots needs.

    Attributes:
        measurements: That of each measured qubit.
        keys: What a calibration of each must match.
        backend: The name of the device.
    """

    measurements: Sequence[RandomizedMeasurement]
    keys: Sequence[CalibrationKey]
    backend: str

    def mismatch(self, calibration: ShadowCalibration) -> str | None:
        """Say why a calibration does not hold here, if it does not."""
        return calibration._mismatch(self.keys, self.backend)

    def require(self, calibration: ShadowCalibration, check_device: bool = True) -> None:
        """Refuse a calibration that does not hold here."""
        if reason := calibration._mismatch(self.keys, self.backend, check_device):
            overridable = not calibration._mismatch(self.keys, self.backend, check_device=False)
            raise InputError(
                f"The calibration does not fit this run: {reason}. Pass calibration=True to take "
                f"a new one{', or check_calibration=False to use it anyway' * overridable}."
            )

    def calibration(self, probes: IntArray, bases: IntArray, seen: IntArray) -> ShadowCalibration:
        """Return the calibration from counts of each outcome, of shape ``(rows, qubits, 4)``."""
        counts = [np.zeros((6, *key.ideal.shape[:2]), dtype=np.int64) for key in self.keys]
        for column, table in enumerate(counts):
            cells = probes[:, column], bases[:, column]
            np.add.at(table, cells, seen[:, column, : table.shape[2]])
        return ShadowCalibration._of(list(zip(self.keys, counts, strict=True)), self.backend)

    def shadow(
        self,
        snapshots: Snapshots,
        calibration: ShadowCalibration | None,
        measured: Sequence[int] | None = None,
    ) -> Shadow:
        """Return snapshots as a shadow, with a calibration that holds here or with none."""
        povms = [
            LocalPOVM.of((column,), one.probabilities, one.effects)
            for column, one in enumerate(self.measurements)
        ]
        if calibration is not None:
            calibration = calibration._on([key.qubit for key in self.keys])
            povms = calibration._applied(povms)
        return Shadow._assembled(povms, snapshots.bases, snapshots.outcomes, calibration, measured)


class ShadowSampler(StateSampler):
    """A routed state, with a randomised measurement for each of its qubits of interest.

    Attributes:
        style: How the basis changes are played. A calibration holds for one style alone.
    """

    def __init__(
        self,
        device: CircuitDevice,
        state: State,
        values: RealArray,
        measurements: Sequence[RandomizedMeasurement],
        ancillas: Group | None = None,
    ) -> None:
        self._changes = basis_changes(measurements)
        super().__init__(device, state, values)
        self._written, self._measurements = state, measurements
        partners = tuple(self.qubits[column] for column in dilated(self._changes))
        if ancillas is None:
            ancillas = free_neighbours(partners, self.busy, device.capabilities) if partners else ()
        if set(ancillas) & set(self.busy):
            raise InputError(
                f"ancillas is {list(ancillas)}, but the circuit uses physical qubits "
                f"{list(self.busy)} once it is routed. Choose others, or leave ancillas out."
            )
        self._ancillas = dict(zip(partners, ancillas, strict=True))
        self.style = style_for(len(self.qubits))

    def follow(self, calibration: ShadowCalibration) -> None:
        """Play the basis changes as they were played for a calibration."""
        if not self.device.has_pulse_styles:
            return
        fingerprints = dict(zip(calibration.physical_qubits, calibration.fingerprints, strict=True))
        suffix = fingerprints.get(self.qubits[0], "").rpartition("/")[2]
        self.style = next((style for style in get_args(PulseStyle) if style == suffix), "u")

    @property
    def readout(self) -> ShadowReadout:
        """What the state is measured with."""
        # The style is part of the fingerprint, so that it survives wherever a calibration does.
        suffix = f"/{self.style}" if self.device.has_pulse_styles and self.style != "u" else ""
        parts = zip(self.qubits, self._fingerprints, self._measurements, strict=True)
        keys = [
            CalibrationKey(
                qubit,
                self._ancillas.get(qubit),
                fingerprint.text + suffix,
                one.effects,
                frozenset() if suffix else fingerprint.earlier,
            )
            for qubit, fingerprint, one in parts
        ]
        return ShadowReadout(self._measurements, keys, self.device.name)

    def facts(self, **options: Any) -> dict[str, Any]:
        """Return what a checkpoint of this state on this device must agree on."""
        used = (*self.busy, *self._ancillas.values())
        kinds = {one: number for number, one in enumerate(dict.fromkeys(self._measurements))}
        facts = {
            "qubits": used,
            "starts": self._written.qubits,
            "ends": self._written.ends,
            "measured": self.qubits,
            "circuit": circuit_digest(self._written),
            "measurements": [[one.effects, one.probabilities] for one in kinds],
            "measurement_of": [kinds[one] for one in self._measurements],
        }
        return facts | options | self.device.facts(used)

    def require_room_to_draw(self, settings: int, shots: int) -> None:
        """Refuse a record that would not fit in memory, with the copies made in sorting it."""
        shape = (settings, shots, -(-len(self.qubits) // 4))
        require_room(shape, "The shots", "Take fewer settings or shots.")

    def require_room_to_calibrate(self, shots: int) -> None:
        """Refuse a calibration that would not fit in memory."""
        shape = (6 * self._most_bases, shots, -(-len(self.qubits) // 4))
        require_room(shape, "The calibration's shots", "Lower calibration_shots.")

    def calibration_shots(self, state_shots: int) -> int:
        """Return the shots per probe and basis that cost as much as a state's, or more."""
        return max(_FEWEST_CALIBRATION_SHOTS, state_shots // (6 * self._most_bases))

    def drawn_bases(self, settings: int, rng: np.random.Generator) -> IntArray:
        """Return random bases, of shape ``(settings, qubits)``."""
        shape = settings, len(self.qubits)
        bases = np.empty(shape, dtype=np.min_scalar_type(self._most_bases - 1))
        for column, one in zip(bases.T, self._measurements, strict=True):
            column[:] = rng.choice(len(one.probabilities), settings, p=one.probabilities)
        return bases

    def state_table(self, variants: IntArray, bases: IntArray) -> CircuitTable:
        """Return the circuits that measure these variants of the state in these bases."""
        return self.table(self._layer(), variants, bases)

    def calibration_design(
        self, rng: np.random.Generator | None = None
    ) -> tuple[IntArray, IntArray]:
        """Return the Pauli probe and the basis of each qubit in each circuit of a calibration."""
        num_bases = [len(one.probabilities) for one in self._measurements]
        return balanced_probes(num_bases, rng or np.random.default_rng(_SCRAMBLE))

    def calibration_table(self, probes: IntArray, bases: IntArray) -> CircuitTable:
        """Return the circuits that measure these Pauli probes in these bases."""
        return self._layer().table(self.qubits, pauli_preparations(probes), bases)

    def state_request(self, settings: IntArray, shots: int, rng: np.random.Generator) -> Request:
        """Ask for the ``Snapshots`` of ``settings[k]`` random settings for each variant ``k``."""
        self.require_room_to_draw(sum(settings.tolist()), shots)
        bases = self.drawn_bases(int(settings.sum()), rng)
        variants = np.repeat(np.arange(len(settings)), settings)
        first, rows = distinct(np.hstack([variants[:, None].view(bases.dtype), bases]))
        cuts = np.cumsum(settings)[:-1]

        def snapshots(outcomes: Bits) -> list[Snapshots]:
            return list(map(Snapshots, np.split(bases, cuts), np.split(outcomes, cuts)))

        pulses = {} if journal().revision == 1 else {"pulses": self.style}
        table = self.state_table(variants[first], bases[first])
        return self._request(table, rows, shots, {"bases": bases[first], **pulses}, snapshots)

    def calibration_request(self, shots: int, rng: np.random.Generator | None = None) -> Request:
        """Ask for a calibration, from at least ``shots`` of each Pauli probe in each basis."""
        self.require_room_to_calibrate(shots)
        probes, bases = self.calibration_design(rng)
        first, rows = distinct(np.hstack([probes, bases]))
        request = self._request(
            self.calibration_table(probes[first], bases[first]),
            rows,
            -(-shots // ROWS_PER_PROBE),
            {"paulis": probes[first], "bases": bases[first]},
            lambda outcomes: self.readout.calibration(probes, bases, outcome_counts(outcomes)),
        )
        return replace(request, calibrates=True)

    def _request(
        self,
        table: CircuitTable,
        rows: IntArray,
        shots: int,
        stage: Entry,
        receive: Callable[[Bits], Any],
    ) -> Request:
        """Ask for ``shots`` outcomes of their own for each entry of ``rows``, which may repeat."""

        def by_entry(bits: Bits) -> Any:
            by_row = joined_outcomes(bits, self._changes).reshape(len(rows), shots, -1)
            outcomes = np.empty_like(by_row)
            outcomes[np.argsort(rows, kind="stable")] = by_row
            return receive(outcomes)

        runner, width = self.device.runner(table), table.measurement.num_clbits
        return Request(runner, np.bincount(rows) * shots, width, stage, by_entry)

    def _layer(self) -> BasisChangeLayer:
        ancillas = tuple(self._ancillas.values())
        return BasisChangeLayer(self.qubits, self._changes, ancillas, self.flips, style=self.style)

    @property
    def _most_bases(self) -> int:
        return max(len(one.probabilities) for one in self._measurements)

    @cached_property
    def _fingerprints(self) -> list[Fingerprint]:
        read = ((q, self._ancillas[q]) if q in self._ancillas else (q,) for q in self.qubits)
        return [self.device.fingerprint(own, self.flips.get(own[0], ())) for own in read]


def style_for(width: int) -> PulseStyle:
    """Return how the basis changes of so many qubits are played."""
    return "fewest" if width <= _WIDEST_WITH_FEWEST_PULSES else "uniform"


def basis_changes(measurements: Sequence[RandomizedMeasurement]) -> tuple[BasisChange, ...]:
    """Return the gates of each measurement, and refuse one that has none."""
    changes = {one: BasisChange.of(one.effects) for one in dict.fromkeys(measurements)}
    return tuple(changes[one] for one in measurements)


def outcome_counts(outcomes: Bits) -> IntArray:
    """Count outcomes ``(..., shots, qubits)`` over the shots, as ``(..., qubits, 4)``."""
    return np.stack([(outcomes == value).sum(axis=-2) for value in range(4)], axis=-1)
