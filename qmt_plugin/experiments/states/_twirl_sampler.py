"""A state whose readout is fully twirled, so that only one factor for each string is left."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._types import Bits, Flips, Group, IntArray, RealArray
from qmt_plugin.circuits._basis_change import REGISTER, BasisChange, BasisChangeLayer
from qmt_plugin.circuits._instructions import reading
from qmt_plugin.circuits._misreadings import steering_of
from qmt_plugin.circuits._state import State
from qmt_plugin.circuits._steering import (
    INVERTED,
    X_AFTER,
    X_BEFORE,
    Z_AROUND,
    Z_AT_START,
    DynamicCircuit,
    steers,
)
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._compensated_pulses import PLAIN_PHASES
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.detectors._measured_axes import perfect_detectors
from qmt_plugin.detectors._steering import SteeringFactors
from qmt_plugin.detectors._twirled_factors import TwirledFactors
from qmt_plugin.estimation._plan import FullTwirl, Plan, StartFlips, StratifiedMasks
from qmt_plugin.experiments.states._state_sampler import StateSampler
from qmt_plugin.jobs._journal import Entry
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.preparation._preparation import PreparationChoice
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.readout._shots import Shots
from qmt_plugin.shadows._measurement import RandomizedMeasurement

_CHANGE = BasisChange.of(RandomizedMeasurement.pauli().effects)
# Each basis plainly, flipped, with a Z, and with both. The two flips turn in opposite senses.
TWIRLED_PHASES = PLAIN_PHASES[:, [0, 1, 0, 2]].reshape(-1, 2)
TWIRLED_FRAMES = np.tile([0, 0, np.pi, np.pi], 3)
_Z = 2
# The error of a reading for which a device publishes none, and the least that masks allow for.
_TYPICAL_ERROR, _LEAST_CHANCE = 0.02, 0.002


class StartReading(NamedTuple):
    """A calibration's reading of some qubits. Repeated, it shows how often it flips them."""

    instruction: str
    qubits: Group
    is_repeated: bool


class TwirlSampler(StateSampler):
    """A routed state, whose qubits are flipped and turned about Z at random before each reading.

    Attributes:
        steering: The readings that steer its circuit, if any of them bears on its ``qubits``.
        chances: Those of their errors, as far as they are known. They decide only the cost.
        are_chances_known: Whether none of those is a guess.
    """

    corrects_steering = True

    def __init__(
        self, device: CircuitDevice, state: State, values: RealArray, choice: PreparationChoice
    ) -> None:
        super().__init__(device, state, values, True, choice.truth == "corrected")
        self._has_populations = choice.given is not None
        self._perfect = perfect_detectors(range(len(self.qubits)))
        dynamic = DynamicCircuit(self._state.body) if steers(self._state.body) else None
        found = dynamic and steering_of(dynamic, self.busy, self._state.ends)
        self.steering = found if found and found.matters.any() else None
        self._readings = dynamic.readings if dynamic and self.steering else []
        errors = [device.readout_error(self.busy[r.qubit], r.instruction) for r in self._readings]
        wrong = np.array([_TYPICAL_ERROR if error is None else error for error in errors])
        self.chances = np.eye(4)[0] + np.outer(wrong, [-1, 1, 0, 0])
        self.are_chances_known = None not in errors
        self.twirl_among(self.busy, self.qubits)

    def twirl_among(self, qubits: Group, read: Group) -> None:
        """Flip all these qubits, as a calibration does that other states share, and reads some."""
        self.spectators = tuple(qubit for qubit in qubits if qubit not in self.qubits)
        self.randomisations = [FullTwirl(len(self.qubits), len(self.spectators), len(self.chances))]
        if self.undoes_excitation:
            self.randomisations.append(StartFlips(self.busy, per_shot=True))

    @property
    def has_masks(self) -> bool:
        """Whether any reading needs them."""
        return self.steering is not None and bool(self.steering.masked.any())

    def overheads(self, letters: Bits, chances: RealArray | None = None) -> RealArray:
        """Return the factor γ² by which its steering readings raise the shots of some strings."""
        if self.steering is None:
            return np.ones(len(letters))
        return self.steering.overheads(letters, self.chances if chances is None else chances)

    def randomised(self, plan: Plan, rng: np.random.Generator) -> Plan:
        if self.steering is not None and self.has_masks:
            chances = self.steering.masked_part(self.chances.clip(_LEAST_CHANCE))
            plan = StratifiedMasks(chances / chances.sum(axis=1, keepdims=True)).applied(plan, rng)
        return super().randomised(plan, rng)

    def reading_twirls(self, plan: Plan) -> Bits | None:
        if (variants := plan.reading_variants) is None:
            return None
        errors = 0 * variants if plan.masks is None else plan.masks.errors
        flips, turns, wires = (
            variants & 1,
            variants >> 1,
            [reading.qubit for reading in self._readings],
        )
        stays = np.array([not reading.resets for reading in self._readings])
        # The last layer has a Z at the start of its own qubits.
        is_first = (np.diff(wires, prepend=-1) > 0) & ~np.isin(wires, self._state.ends)
        before = X_BEFORE * flips + Z_AROUND * turns + Z_AT_START * turns * is_first
        return before + INVERTED * (flips ^ errors & 1) + X_AFTER * (flips ^ errors >> 1) * stays

    @property
    def layer(self) -> BasisChangeLayer:
        return self._layer(self.qubits, self.spectators)

    @property
    def pulses(self) -> Entry:
        return {"pulses": "quarter turns and frames"}

    def codes(self, plan: Plan) -> IntArray:
        """Return four times each qubit's basis, plus its variant."""
        assert plan.twirl_variants is not None
        missing = plan.twirl_variants.shape[1] - plan.settings.shape[1]
        bases = np.pad(plan.settings, ((0, 0), (0, missing)), constant_values=_Z)
        return (4 * bases + plan.twirl_variants).astype(np.uint8)

    def calibration(self, held: TwirledFactors, drifts: Sequence[Drift | None]) -> Calibration:
        twirled = {"measure": held, **held.variants}
        steering = None if self.steering is None else SteeringFactors(self.steering, twirled)
        found = Calibration(self._perfect, held.on(self.qubits), held.preparation, False, steering)
        is_read_rightly = self.device.is_exact and not any(map(any, self.flips.values()))
        return replace(found, is_exact=is_read_rightly and not self._has_populations)

    def start_request(
        self, start: StartReading, flips: Flips, sets: int, unit: int, rng: np.random.Generator
    ) -> Request:
        """Ask for the ``TwirlRecord`` of some of the twirled qubits, as they start."""
        read, width = start.qubits, len(start.qubits)
        others = tuple(q for q in (*self.qubits, *self.spectators) if q not in read)
        settings, zeros = np.full((sets, width), _Z, np.uint8), np.zeros(sets, dtype=np.int64)
        twirl = FullTwirl(width, len(others), width * start.is_repeated)
        plan = twirl.applied(Plan(zeros, settings, zeros + 4 * unit), rng)
        earlier = plan.settings[:, :0] if plan.reading_variants is None else plan.reading_variants
        first, rows = distinct(codes := np.hstack([4 * _Z + earlier, self.codes(plan)]))
        table = self._timed(_start_table(self._layer(read, others, flips), codes[first], start))

        def record(outcomes: Bits) -> TwirlRecord:
            # The last reading has the first clbits.
            in_order = np.roll(outcomes, earlier.shape[1], axis=1)
            shots = Shots.merged(
                in_order ^ (codes[:, : in_order.shape[1]] & 1).repeat(unit, axis=0)
            )
            qubits = read * (1 + start.is_repeated)
            return TwirlRecord(qubits, others, shots.bits, shots.counts, 0 * shots.counts)

        changes = (_CHANGE,) * table.measurement.num_clbits
        request = self.entries(table, rows, plan.shots, {"flips": codes[first]}, record, changes)
        request.calibrates, request.may_pad = True, False
        return request

    def _timed(self, table: CircuitTable) -> CircuitTable:
        """Return a calibration's table with any waits that the state's circuits end in."""
        return table

    def _layer(self, read: Group, others: Group, flips: Flips | None = None) -> BasisChangeLayer:
        return BasisChangeLayer(
            read,
            (_CHANGE,) * len(read),
            flips=self.flips if flips is None else flips,
            spectators=others,
            pulses=TWIRLED_PHASES,
            frames=TWIRLED_FRAMES,
        )


def _start_table(layer: BasisChangeLayer, codes: IntArray, start: StartReading) -> CircuitTable:
    """Return the circuits that only twirl and read. Any earlier reading has the first codes."""
    read, width = start.qubits, len(start.qubits)
    probes, last = np.zeros((len(codes), width, 2)), codes[:, width * start.is_repeated :]
    table = layer.table(read, probes, last)
    measurement = replace(table.measurement, instruction=start.instruction)
    if not start.is_repeated:
        return replace(table, measurement=measurement)
    body = QuantumCircuit(*measurement.body.qregs, ClassicalRegister(2 * width, REGISTER))
    for place in range(width):
        body.append(reading(start.instruction), [place], [width + place])
    before = layer.table(read, probes, np.hstack([codes[:, :width], last[:, width:]])).rotations
    # The spectators keep their first flips.
    alone = replace(layer, spectators=())
    undone, again = (
        alone.table(read, probes, letters[:, :width]).rotations[1:] for letters in (codes, last)
    )
    rotations = *(replace(layer, at_start=True) for layer in before), *undone, *again
    measurement = replace(measurement, body=body)
    return replace(table, measurement=measurement, rotations=rotations, reads_midway=True)
