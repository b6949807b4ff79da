"""A state and its randomised measurement on one device: their circuits, and taking their shots."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, get_args

import numpy as np

from qmt_plugin._checks import require_room
from qmt_plugin._errors import InputError
from qmt_plugin._provenance import Fingerprint
from qmt_plugin._types import Bits, Group, IntArray, RealArray
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.circuits._basis_change import (
    FLIPS,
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
from qmt_plugin.experiments._preparation_protocol import USUAL_CIRCUITS, PreparationStep
from qmt_plugin.experiments._readout_jobs import check_shots
from qmt_plugin.experiments._shadow_readout import ShadowReadout, Snapshots
from qmt_plugin.experiments._state_sampler import StateSampler, is_large
from qmt_plugin.jobs._journal import Entry, journal
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.operators._pauli import pauli_coefficients
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.preparation._preparation import PreparationChoice
from qmt_plugin.probes._simultaneous import (
    CHECKED,
    ROWS_PER_PROBE,
    balanced_probes,
    balanced_signs,
    check_probes,
)
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.readout._drift import warn_of_drift
from qmt_plugin.shadows._calibration import POLES, CalibrationKey, ShadowCalibration
from qmt_plugin.shadows._measurement import RandomizedMeasurement

FEWEST_CALIBRATION_SHOTS = 1000
# A twirl's calibration gets so many times the shots of one probe in one basis.
_TWIRL_SHOTS = 6
# With the fewest pulses, each pattern of Z bases is a circuit of its own: 16 on so many qubits.
_WIDEST_WITH_FEWEST_PULSES = 4
# A calibration's design is fixed, so that it is known before any job and changes no setting.
_SCRAMBLE = 0
# It marks the fingerprint of a twirled measurement.
_FLIPPED = "+flipped"


class ShadowSampler(StateSampler):
    """A routed state, with a randomised measurement for each of its qubits of interest."""

    def __init__(
        self,
        device: CircuitDevice,
        state: State,
        values: RealArray,
        measurements: Sequence[RandomizedMeasurement],
        ancillas: Group | None = None,
        choice: PreparationChoice | None = None,
        twirls: bool = False,
    ) -> None:
        self.choice = choice or PreparationChoice()
        self._changes = basis_changes(measurements, twirls)
        super().__init__(device, state, values, twirls, self.choice.truth == "corrected")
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
        self._style: PulseStyle | None = None

    @property
    def style(self) -> PulseStyle:
        """How the basis changes are played. A calibration holds for one style alone."""
        return self._style or style_for(self._written)

    @style.setter
    def style(self, style: PulseStyle) -> None:
        self._style = style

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
        suffix = _FLIPPED * self.twirls + suffix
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
        twirled = (*self.qubits, *self.spectators) if self.twirls else ()
        prepared = self.busy if self.undoes_excitation else self.qubits
        return ShadowReadout(
            self._measurements,
            keys,
            self.device.name,
            twirled,
            () if self.choice.is_ideal else prepared,
        )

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
            "twirl": self.twirls or None,
        }
        return facts | options | self.choice.facts() | self.device.facts(used)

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
        return max(FEWEST_CALIBRATION_SHOTS, state_shots // (6 * self._most_bases))

    @property
    def calibration_cost(self) -> int:
        """About what a calibration costs in all, for each shot of one probe in one basis."""
        measures = not self.choice.is_ideal and self.choice.reused is None
        return 6 * self._most_bases + _TWIRL_SHOTS * self.twirls + USUAL_CIRCUITS * measures

    def drawn_settings(
        self, settings: int, rng: np.random.Generator, bases: Bits | None = None
    ) -> tuple[IntArray, Bits]:
        """Return each setting's codes and its flips at the start, which may have no columns.

        A code is a qubit's basis. With a twirl it is twice that plus its flip, and the spectators'
        flips follow. Only the flips are drawn if ``bases`` are given.
        """
        shape = settings, len(self.qubits)
        codes = np.empty(shape, dtype=np.min_scalar_type((1 + self.twirls) * self._most_bases - 1))
        if bases is not None:
            codes[:] = bases
        for column, one in zip(codes.T, self._measurements, strict=True) if bases is None else ():
            column[:] = rng.choice(len(one.probabilities), settings, p=one.probabilities)
        if self.twirls:
            codes = 2 * np.pad(codes, ((0, 0), (0, len(self.spectators))))
            codes += rng.integers(2, size=codes.shape, dtype=codes.dtype)
        if self.undoes_excitation:
            return codes, Excitations.drawn(self.busy, settings, rng).flips
        return codes, np.zeros((settings, 0), dtype=np.uint8)

    def state_table(self, variants: IntArray, codes: IntArray, starts: Bits) -> CircuitTable:
        """Return the circuits that measure these variants of the state in these settings."""
        return self.table(self._layer(), variants, codes, starts)

    def calibration_design(
        self, rng: np.random.Generator | None = None
    ) -> tuple[IntArray, IntArray]:
        """Return the Pauli probe and the code of each qubit in each circuit of a calibration."""
        num_bases = [len(one.probabilities) for one in self._measurements] + [1] * len(
            self.spectators
        )
        return self._with_flips(
            *balanced_probes(num_bases, rng or np.random.default_rng(_SCRAMBLE))
        )

    def calibration_table(self, probes: IntArray, codes: IntArray, as_pulses: bool) -> CircuitTable:
        """Return the circuits that measure these Pauli probes with these codes."""
        directions, layers = pauli_preparations(probes, as_pulses)
        return self._layer().table(self.qubits, directions, codes, layers)

    @property
    def twirl_layer(self) -> BasisChangeLayer:
        """The readout along Z, with and without flips."""
        return replace(self._layer(), changes=(FLIPS,) * len(self.qubits))

    def state_request(self, settings: IntArray, shots: int, rng: np.random.Generator) -> Request:
        """Ask for the ``Snapshots`` of ``settings[k]`` random settings for each variant ``k``."""
        self.require_room_to_draw(sum(settings.tolist()), shots)
        variants = np.repeat(np.arange(len(settings)), settings)
        drawn = self.drawn_settings(len(variants), rng)
        return self._snapshots(
            variants, *drawn, np.full(len(variants), shots), range(len(settings))
        )

    def chosen_request(
        self, variants: IntArray, bases: Bits, shots: IntArray, rng: np.random.Generator
    ) -> Request:
        """Ask for the ``Snapshots`` of each variant that has rows, all of equal ``shots``."""
        self.require_room_to_draw(1, int(shots.sum()))
        drawn = self.drawn_settings(len(bases), rng, bases)
        listed = np.unique(variants).tolist()
        request = self._snapshots(variants, *drawn, shots, listed)
        return replace(request, may_pad=self.twirls or self.undoes_excitation or len(listed) > 1)

    def _snapshots(
        self,
        variants: IntArray,
        codes: IntArray,
        starts: Bits,
        shots: IntArray,
        listed: Sequence[int],
    ) -> Request:
        """Ask for the ``listed`` variants' snapshots, from rows in the order of their variants."""
        first, rows = distinct(np.hstack([variants[:, None].view(codes.dtype), codes, starts]))
        edges = np.searchsorted(variants, np.add.outer([0, 1], listed)).T.tolist()
        places = np.append(0, np.cumsum(shots))

        def snapshots(outcomes: Bits) -> list[Snapshots]:
            found = []
            for start, end in edges:
                size = int(shots[min(start, len(shots) - 1)])
                bits = outcomes[places[start] : places[end]].reshape(-1, size, outcomes.shape[1])
                flips = (
                    Excitations.of(self.busy, starts[start:end]) if self.undoes_excitation else None
                )
                found.append(Snapshots(*self.readout.unflipped(codes[start:end], bits), flips))
            return found

        stage = {"bases": codes[first]} | (
            {} if journal().revision == 1 else {"pulses": self.style}
        )
        table = self.state_table(variants[first], codes[first], starts[first])
        return self._request(table, rows, shots, stage, snapshots)

    def calibration_requests(
        self,
        shots: int,
        keep: Callable[[ShadowCalibration], None],
        rng: np.random.Generator,
        check_drift: bool = False,
        poles: Sequence[int] = (),
    ) -> list[Request]:
        """Ask for a calibration, from at least ``shots`` of each Pauli probe in each basis.

        The last request hands it to ``keep``. With ``check_drift``, a reused preparation is
        checked. The eigenstates of the bases X, Y and Z can get further shots, as ``poles``.
        """
        self.require_room_to_calibrate(shots)
        readout, twirls, counted = self.readout, list[TwirlRecord](), list[list[IntArray]]()
        step = PreparationStep(self.device, readout.prepared, self.choice, self.flips)
        requests = step.requests(shots, check_drift=check_drift) if shots else []
        if self.twirls and shots:
            requests.append(
                self.twirl_request(self.twirl_layer, _TWIRL_SHOTS * shots, rng).then(twirls.append)
            )

        def calibrated(_: None) -> None:
            counts = [np.sum(tables, axis=0) for tables in zip(*counted, strict=True)]
            keep(readout.calibration(counts, step.preparation, next(iter(twirls), None)))

        designs = []
        if shots:
            designs.append(
                (self.calibration_design(rng if journal().revision == 1 else None), shots)
            )
        designs += [(self._pole_design(basis), own) for basis, own in enumerate(poles) if own]
        for design, own in designs:
            each = -(-own // (ROWS_PER_PROBE * (1 + self.twirls)))
            requests.append(
                self._probing(*design, each, not self.choice.is_ideal).then(counted.append)
            )
        return [*requests[:-1], requests[-1].then(calibrated)]

    def _pole_design(self, basis: int) -> tuple[IntArray, IntArray]:
        """Return the probes and codes that measure the eigenstates of one basis in that basis."""
        signs = balanced_signs(len(self.qubits) + len(self.spectators))
        return self._with_flips(POLES[basis][signs], np.full(signs.shape, basis))

    def check_requests(self, calibration: ShadowCalibration, state_shots: int) -> list[Request]:
        """Ask for a warning if a few probes no longer give what a calibration holds."""
        readout = self.readout
        if not self.device.may_drift and not readout.mismatch(calibration):
            return []
        own = calibration._on(self.qubits)
        # For each qubit, the axis, the basis and the outcome that tell two probes apart best.
        contrasts = (
            np.abs(pauli_coefficients(one)[..., [3, 1, 2]]).transpose(2, 0, 1) for one in own.ideal
        )
        axes, bases, outcomes = np.array(
            [np.unravel_index(one.round(9).argmax(), one.shape) for one in contrasts]
        ).T

        padding = 0, len(self.spectators)
        # Each qubit's best axis takes the place of Z.
        probes = (2 * np.pad(axes, padding) + check_probes(len(axes) + len(self.spectators))) % 6
        asked = (2 * axes[:, None] + CHECKED) % 6

        def seen(counts: Sequence[IntArray]) -> RealArray:
            cells = [one[rows, b] for one, rows, b in zip(counts, asked, bases, strict=True)]
            hits = np.array([one[:, outcome] for one, outcome in zip(cells, outcomes, strict=True)])
            return np.stack([np.array([one.sum(axis=1) for one in cells]) - hits, hits], axis=-1)

        then = seen(own.counts)
        design = self._with_flips(probes, np.tile(np.pad(bases, padding), (len(probes), 1)))
        shots = -(-check_shots(then, state_shots) // (1 + self.twirls))
        request = self._probing(*design, shots, own.preparation is not None)
        requests = [request.then(lambda counts: warn_of_drift(self.qubits, then, seen(counts)))]
        # The excitation is undone on the qubits that are not read, too.
        if unread := tuple(qubit for qubit in readout.prepared if qubit not in self.qubits):
            reused = PreparationChoice("measured", calibration.preparation)
            requests += PreparationStep(self.device, unread, reused).requests(state_shots // 2)
        return requests

    def _with_flips(self, probes: IntArray, bases: IntArray) -> tuple[IntArray, IntArray]:
        """Return a design's probes and codes. A twirl runs it with and without flips.

        A spectator is flipped where its probe would have had the second sign.
        """
        if not self.twirls:
            return probes, bases
        width = len(self.qubits)
        codes = [np.hstack([2 * bases[:, :width] + flip, probes[:, width:] % 2]) for flip in (0, 1)]
        return np.tile(probes[:, :width], (2, 1)), np.vstack(codes)

    def _probing(self, probes: IntArray, codes: IntArray, shots: int, as_pulses: bool) -> Request:
        """Ask for each qubit's counts by probe, basis and outcome."""
        first, rows = distinct(np.hstack([probes, codes]))
        table = self.calibration_table(probes[first], codes[first], as_pulses)
        stage = {"paulis": probes[first], "bases": codes[first]}

        def counts(outcomes: Bits) -> list[IntArray]:
            return self.readout.counts(probes, codes, outcomes.reshape(len(rows), shots, -1))

        request = self._request(table, rows, np.full(len(rows), shots), stage, counts)
        return replace(request, calibrates=True)

    def _request(
        self,
        table: CircuitTable,
        rows: IntArray,
        shots: IntArray,
        stage: Entry,
        receive: Callable[[Bits], Any],
    ) -> Request:
        """Ask for outcomes of their own for each entry of ``rows``, one entry after another."""

        def by_entry(bits: Bits) -> Any:
            by_row = joined_outcomes(bits, self._changes)
            outcomes = np.empty_like(by_row)
            outcomes[np.argsort(np.repeat(rows, shots), kind="stable")] = by_row
            return receive(outcomes)

        runner, width = self.device.runner(table), table.measurement.num_clbits
        return Request(runner, np.bincount(rows, shots).astype(np.int64), width, stage, by_entry)

    def _layer(self) -> BasisChangeLayer:
        ancillas = tuple(self._ancillas.values())
        return BasisChangeLayer(
            self.qubits,
            self._changes,
            ancillas,
            self.flips,
            style=self.style,
            spectators=self.spectators,
        )

    @property
    def _most_bases(self) -> int:
        return max(len(one.probabilities) for one in self._measurements)

    @cached_property
    def _fingerprints(self) -> list[Fingerprint]:
        read = ((q, self._ancillas[q]) if q in self._ancillas else (q,) for q in self.qubits)
        return [self.device.fingerprint(own, self.flips.get(own[0], ())) for own in read]


def style_for(state: State) -> PulseStyle:
    """Return how the basis changes after a state are played."""
    is_wide = len(state.ends) > _WIDEST_WITH_FEWEST_PULSES
    return "uniform" if is_wide or is_large(state) else "fewest"


def basis_changes(
    measurements: Sequence[RandomizedMeasurement], twirled: bool = False
) -> tuple[BasisChange, ...]:
    """Return the gates of each measurement, and refuse one that has none."""
    changes = {one: BasisChange.of(one.effects) for one in dict.fromkeys(measurements)}
    return tuple(changes[one].twirled() if twirled else changes[one] for one in measurements)
