"""A state and its randomised measurement on one device: their circuits, and taking their shots."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, get_args

import numpy as np

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._checks import require_room
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._provenance import Fingerprint
from qmt_plugin.base._types import Bits, ComplexArray, Group, IntArray, RealArray
from qmt_plugin.circuits._basis_change import (
    FLIPS,
    BasisChangeLayer,
)
from qmt_plugin.circuits._digest import circuit_digest
from qmt_plugin.circuits._preparation import pauli_preparations
from qmt_plugin.circuits._routing import free_neighbours, require_couplings
from qmt_plugin.circuits._state import State
from qmt_plugin.circuits._table import CircuitTable, PulseStyle
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.estimation._plan import IndependentTwirl, Plan, StartFlips
from qmt_plugin.experiments._preparation_protocol import USUAL_CIRCUITS, PreparationStep
from qmt_plugin.experiments._readout_jobs import check_shots
from qmt_plugin.experiments.states._readout_sampler import require_model
from qmt_plugin.experiments.states._shadow_readout import (
    BlockMeasurements,
    ShadowReadout,
    basis_changes,
)
from qmt_plugin.experiments.states._state_sampler import StateSampler, is_large
from qmt_plugin.jobs._journal import Entry, journal
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._linalg import projectors, tensor
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.operators._pauli import EIGENSTATES
from qmt_plugin.preparation._preparation import PreparationChoice
from qmt_plugin.probes._simultaneous import (
    CHECKED,
    ROWS_PER_PROBE,
    balanced_signs,
    block_probes,
    check_probes,
)
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._record import Record
from qmt_plugin.shadows._calibration import POLES, CalibrationKey, ShadowCalibration

FEWEST_CALIBRATION_SHOTS = 1000
# A twirl's calibration gets so many times the shots of one probe in one basis.
_TWIRL_SHOTS = 6
# With the fewest pulses, each pattern of Z bases is a circuit of its own: 16 on so many qubits.
_WIDEST_WITH_FEWEST_PULSES = 4
# A calibration's design is fixed, so that it is known before any job and changes no setting.
_SCRAMBLE = 0
# It marks the fingerprint of a twirled measurement.
_FLIPPED = "+flipped"
# For each axis, its first probe less its second: on one qubit, and on both of a pair.
_POLE_DIFFERENCES = [
    np.subtract(
        *np.reshape(
            [tensor([projector] * size) for projector in projectors(EIGENSTATES)],
            (3, 2, 2**size, -1),
        ).swapaxes(0, 1)
    )
    for size in (1, 2)
]


class ShadowSampler(StateSampler):
    """A routed state, with a randomised measurement for each qubit of interest, or pair of them.

    Attributes:
        first_qubits: The first physical qubit of each such block.
    """

    def __init__(
        self,
        device: CircuitDevice,
        state: State,
        values: RealArray,
        blocks: BlockMeasurements,
        ancillas: Group | None = None,
        choice: PreparationChoice | None = None,
        twirls: bool = False,
    ) -> None:
        self.choice = choice or PreparationChoice()
        self._changes = basis_changes(blocks.values(), twirls)
        super().__init__(device, state, values, twirls, self.choice.truth == "corrected")
        self._written, self._blocks, self._measurements = state, blocks, list(blocks.values())
        self.first_qubits: Group = tuple(self.qubits[block[0]] for block in blocks)
        changes = zip(self.first_qubits, self._changes, strict=True)
        partners = tuple(qubit for qubit, change in changes if change.dilation is not None)
        if ancillas is None:
            ancillas = free_neighbours(partners, self.busy, device.capabilities) if partners else ()
        if set(ancillas) & set(self.busy):
            raise InputError(
                f"ancillas is {list(ancillas)}, but the circuit uses physical qubits "
                f"{list(self.busy)} once it is routed. Choose others, or leave ancillas out."
            )
        pairs = [
            (self.qubits[block[0]], self.qubits[block[1]]) for block in blocks if len(block) > 1
        ]
        require_couplings(pairs, device.capabilities)
        seconds = dict([*zip(partners, ancillas, strict=True), *pairs])
        self._ancillas = {qubit: seconds[qubit] for qubit in self.first_qubits if qubit in seconds}
        self._style: PulseStyle | None = None
        self._corrections: dict[int, ComplexArray] = {}
        if twirls:
            self.randomisations.append(IndependentTwirl(len(self.qubits) + len(self.spectators)))
        if self.undoes_excitation:
            self.randomisations.append(StartFlips(self.busy, per_shot=False))

    @property
    def style(self) -> PulseStyle:
        """How the basis changes are played. A calibration holds for one style alone."""
        return self._style or style_for(self._written)

    @style.setter
    def style(self, style: PulseStyle) -> None:
        self._style = style

    def adopt(self, given: ShadowCalibration | ReadoutModel, check_device: bool) -> None:
        """Play the basis changes as a given calibration needs them, or refuse it."""
        if isinstance(given, ReadoutModel):
            require_model(given, self, self.qubits, check_device)
            self._corrections = given._corrections(self.qubits)
        elif self.device.has_pulse_styles:
            fingerprints = dict(zip(given.physical_qubits, given.fingerprints, strict=True))
            suffix = fingerprints.get(self.first_qubits[0], "").rpartition("/")[2]
            self.style = next((style for style in get_args(PulseStyle) if style == suffix), "u")
        self.readout.require(given, check_device)

    @property
    def pulses(self) -> Entry:
        """What a checkpoint must know of how the layer is played."""
        return {} if journal().revision == 1 else {"pulses": self.style}

    def calibration(
        self, held: ShadowCalibration | ReadoutModel | None, drifts: Sequence[Drift | None]
    ) -> Calibration:
        """Return what reads its shots in chosen settings."""
        meant = self.readout.meant(held)
        return (
            Calibration(meant)
            if held is None
            else held._applied(meant, self.first_qubits, drifts, True)[1]
        )

    @property
    def readout(self) -> ShadowReadout:
        """What the state is measured with."""
        # The style is part of the fingerprint, so that it survives wherever a calibration does.
        suffix = f"/{self.style}" if self.device.has_pulse_styles and self.style != "u" else ""
        suffix = _FLIPPED * self.twirls + suffix
        parts = zip(self.first_qubits, self._fingerprints, self._measurements, strict=True)
        keys = [
            CalibrationKey(
                qubit,
                self._ancillas.get(qubit),
                fingerprint.text + suffix,
                measurement.effects,
                frozenset() if suffix else fingerprint.earlier,
            )
            for qubit, fingerprint, measurement in parts
        ]
        twirled = (*self.qubits, *self.spectators) if self.twirls else ()
        prepared = self.busy if self.undoes_excitation else self.qubits
        return ShadowReadout(
            self._blocks,
            keys,
            self.device.name,
            twirled,
            () if self.choice.is_ideal else prepared,
        )

    def facts(self, **options: Any) -> dict[str, Any]:
        """Return what a checkpoint of this state on this device must agree on."""
        used = tuple(dict.fromkeys([*self.busy, *self._ancillas.values()]))
        kinds = {
            measurement: number
            for number, measurement in enumerate(dict.fromkeys(self._measurements))
        }
        facts = {
            "qubits": used,
            "starts": self._written.qubits,
            "ends": self._written.ends,
            "measured": self.qubits,
            "circuit": circuit_digest(self._written),
            "measurements": [
                [measurement.effects, measurement.probabilities] for measurement in kinds
            ],
            "measurement_of": [kinds[measurement] for measurement in self._measurements],
            "twirl": self.twirls or None,
            "pairs": [block for block in self._blocks if len(block) > 1] or None,
        }
        return facts | options | self.choice.facts() | self.device.facts(used)

    def require_room_to_calibrate(self, shots: int) -> None:
        """Refuse a calibration that would not fit in memory."""
        shape = (self._probes_and_bases, shots, -(-len(self.qubits) // 4))
        require_room(shape, "The calibration's shots", "Lower calibration_shots.")

    def calibration_shots(self, state_shots: int) -> int:
        """Return the shots per probe and basis that cost as much as a state's, or more."""
        # Six of a pair's probes give one of its qubits the same state.
        fewest = FEWEST_CALIBRATION_SHOTS // 6 ** (max(map(len, self._blocks)) - 1)
        return max(fewest, state_shots // self._probes_and_bases)

    @property
    def calibration_cost(self) -> int:
        """About what a calibration costs in all, for each shot of one probe in one basis."""
        measures = not self.choice.is_ideal and self.choice.reused is None
        return self._probes_and_bases + _TWIRL_SHOTS * self.twirls + USUAL_CIRCUITS * measures

    def drawn_bases(self, settings: int, rng: np.random.Generator) -> Bits:
        """Draw each qubit's basis in so many settings."""
        kind = np.min_scalar_type((1 + self.twirls) * self._most_bases - 1)
        chances = (measurement.probabilities for measurement in self._measurements)
        return np.stack(
            [rng.choice(len(odds), settings, p=odds).astype(kind) for odds in chances], axis=1
        )

    def codes(self, plan: Plan) -> IntArray:
        """Return each qubit's basis, or with a twirl twice that plus its flip."""
        if plan.twirl_flips is None:
            return plan.settings  # type: ignore[return-value]
        return 2 * np.pad(plan.settings, ((0, 0), (0, len(self.spectators)))) + plan.twirl_flips

    def calibration_design(
        self, rng: np.random.Generator | None = None
    ) -> tuple[IntArray, IntArray]:
        """Return each qubit's Pauli probe and each block's code in a calibration's circuits."""
        blocks = [*self._blocks, *((len(self.qubits) + k,) for k in range(len(self.spectators)))]
        num_bases = [len(measurement.probabilities) for measurement in self._measurements]
        num_bases += [1] * len(self.spectators)
        rng = rng or np.random.default_rng(_SCRAMBLE)
        return self._with_flips(*block_probes(blocks, num_bases, rng, journal().revision > 3))

    def calibration_table(self, probes: IntArray, codes: IntArray, as_pulses: bool) -> CircuitTable:
        """Return the circuits that measure these Pauli probes with these codes."""
        directions, layers = pauli_preparations(probes, as_pulses)
        return self.layer.table(self.qubits, directions, codes, layers)

    @property
    def twirl_layer(self) -> BasisChangeLayer:
        """The readout along Z, with and without flips."""
        return replace(self.layer, changes=(FLIPS,) * len(self.qubits))

    def calibration_requests(
        self,
        shots: int,
        keep: Callable[[ShadowCalibration, list[Record]], None],
        rng: np.random.Generator,
        check_drift: bool = False,
        poles: Sequence[int] = (),
    ) -> list[Request]:
        """Ask for a calibration, from at least ``shots`` of each Pauli probe in each basis.

        The last request hands it to ``keep``, with the records that can show crosstalk. With
        ``check_drift``, a reused preparation is checked. The eigenstates of the bases X, Y and Z
        can get further shots, as ``poles``.
        """
        self.require_room_to_calibrate(shots)
        readout, twirls, counted = (
            self.readout,
            list[TwirlRecord](),
            list[tuple[list[IntArray], list[Record]]](),
        )
        step = PreparationStep(self.device, readout.prepared, self.choice, self.flips)
        requests = step.requests(shots, check_drift=check_drift) if shots else []
        if self.twirls and shots:
            requests.append(
                self.twirl_request(self.twirl_layer, _TWIRL_SHOTS * shots, rng).then(twirls.append)
            )

        def calibrated(_: None) -> None:
            counts = [
                np.sum(tables, axis=0)
                for tables in zip(*(part for part, _ in counted), strict=True)
            ]
            records = [record for _, part in counted for record in part]
            keep(readout.calibration(counts, step.preparation, next(iter(twirls), None)), records)

        designs = []
        if shots:
            designs.append(
                (self.calibration_design(rng if journal().revision == 1 else None), shots)
            )
        designs += [(self._pole_design(basis), total) for basis, total in enumerate(poles) if total]
        for design, design_shots in designs:
            each = -(-design_shots // (ROWS_PER_PROBE * (1 + self.twirls)))
            requests.append(
                self._probing(*design, each, not self.choice.is_ideal).then(counted.append)
            )
        return [*requests[:-1], requests[-1].then(calibrated)]

    def _pole_design(self, basis: int) -> tuple[IntArray, IntArray]:
        """Return the probes and codes that measure the eigenstates of one basis in that basis."""
        signs = balanced_signs(len(self.qubits) + len(self.spectators))
        return self._with_flips(POLES[basis][signs], np.full(signs.shape, basis))

    def check_request(self, calibration: ShadowCalibration, state_shots: int) -> Request:
        """Ask for a few probes' counts in a calibration and now, as ``(qubits, probes, 2)``."""
        on_qubits, sizes = calibration._on(self.first_qubits), np.array([*map(len, self._blocks)])
        # For each block, the axis, the basis and the outcome that tell two probes apart best. Both
        # qubits of a pair get the same probe.
        contrasts = (
            np.abs(np.einsum("bojk,akj->abo", ideal, _POLE_DIFFERENCES[size - 1]))
            for ideal, size in zip(on_qubits.ideal, sizes, strict=True)
        )
        axes, bases, outcomes = np.array(
            [np.unravel_index(contrast.round(9).argmax(), contrast.shape) for contrast in contrasts]
        ).T

        padding = 0, len(self.spectators)
        # Each block's best axis takes the place of Z.
        probes = (2 * np.pad(axes, padding) + check_probes(len(axes) + len(self.spectators))) % 6
        asked = (2 * axes[:, None] + CHECKED) % 6 * np.where(sizes > 1, 1 + 6, 1)[:, None]
        owners = np.arange(len(sizes)).repeat(sizes)[np.argsort(np.concatenate([*self._blocks]))]
        probes = np.hstack([probes[:, owners], probes[:, len(sizes) :]])

        def seen(counts: Sequence[IntArray]) -> RealArray:
            cells = [table[rows, b] for table, rows, b in zip(counts, asked, bases, strict=True)]
            hits = np.array(
                [table[:, outcome] for table, outcome in zip(cells, outcomes, strict=True)]
            )
            return np.stack(
                [hits, np.array([table.sum(axis=1) for table in cells]) - hits], axis=-1
            )

        then = seen(on_qubits.counts)
        design = self._with_flips(probes, np.tile(np.pad(bases, padding), (len(probes), 1)))
        shots = -(-check_shots(then, state_shots) // (1 + self.twirls))
        request = self._probing(*design, shots, on_qubits.preparation is not None)
        return request.then(lambda found: (then, seen(found[0])))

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
        """Ask for each qubit's counts by probe, basis and outcome, and for any joint record."""
        first, rows = distinct(np.hstack([probes, codes]))
        table = self.calibration_table(probes[first], codes[first], as_pulses)
        stage = {"paulis": probes[first], "bases": codes[first]}

        def counts(outcomes: Bits) -> tuple[list[IntArray], list[Record]]:
            by_row, readout = outcomes.reshape(len(rows), -1, outcomes.shape[1]), self.readout
            return readout.counts(probes, codes, by_row), readout.records(probes, codes, by_row)

        request = self.entries(table, rows, np.full(len(rows), shots), stage, counts)
        return replace(request, calibrates=True)

    @property
    def layer(self) -> BasisChangeLayer:
        ancillas = tuple(self._ancillas.values())
        return BasisChangeLayer(
            self.first_qubits,
            self._changes,
            ancillas,
            self.flips,
            self._corrections,
            style=self.style,
            spectators=self.spectators,
        )

    @property
    def _probes_and_bases(self) -> int:
        return max(
            6 ** len(block) * len(measurement.probabilities)
            for block, measurement in self._blocks.items()
        )

    @property
    def _most_bases(self) -> int:
        return max(len(measurement.probabilities) for measurement in self._measurements)

    @cached_property
    def _fingerprints(self) -> list[Fingerprint]:
        read = [(q, self._ancillas[q]) if q in self._ancillas else (q,) for q in self.first_qubits]
        flips = ([chance for q in block for chance in self.flips.get(q, ())] for block in read)
        return [*map(self.device.fingerprint, read, flips)]


def style_for(state: State) -> PulseStyle:
    """Return how the basis changes after a state are played."""
    is_wide = len(state.ends) > _WIDEST_WITH_FEWEST_PULSES
    return "uniform" if is_wide or is_large(state) else "fewest"
