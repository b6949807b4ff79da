"""A state whose readout is fully twirled, so that only one factor for each string is left."""

from collections.abc import Sequence

import numpy as np

from qmt_plugin._types import Bits, Flips, Group, IntArray, RealArray
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.circuits._basis_change import BasisChange, BasisChangeLayer
from qmt_plugin.circuits._state import State
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._compensated_pulses import PLAIN_PHASES
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.detectors._measured_axes import perfect_detectors
from qmt_plugin.detectors._twirled_factors import TwirledFactors
from qmt_plugin.estimation._plan import FullTwirl, Plan, StartFlips
from qmt_plugin.experiments.states._state_sampler import StateSampler
from qmt_plugin.jobs._journal import Entry
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.preparation._preparation import PreparationChoice
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.readout._shots import Shots
from qmt_plugin.shadows._measurement import RandomizedMeasurement

_PAULI = RandomizedMeasurement.pauli()
# Each basis plainly, flipped, with a Z, and with both. The two flips turn in opposite senses.
_PHASES = PLAIN_PHASES[:, [0, 1, 0, 2]].reshape(-1, 2)
_FRAMES = np.tile([0, 0, np.pi, np.pi], 3)
_Z = 2


class TwirlSampler(StateSampler):
    """A routed state, whose qubits are flipped and turned about Z at random before the readout."""

    def __init__(
        self, device: CircuitDevice, state: State, values: RealArray, choice: PreparationChoice
    ) -> None:
        super().__init__(device, state, values, True, choice.truth == "corrected")
        self._perfect = perfect_detectors(range(len(self.qubits)))
        self.twirl_among(self.busy)

    def twirl_among(self, qubits: Group) -> None:
        """Flip all these qubits, as a calibration that other states share does."""
        self.spectators = tuple(qubit for qubit in qubits if qubit not in self.qubits)
        self.randomisations = [FullTwirl(len(self.qubits), len(self.spectators))]
        if self.undoes_excitation:
            self.randomisations.append(StartFlips(self.busy, per_shot=True))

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
        return Calibration(self._perfect, held.on(self.qubits), held.preparation)

    def start_request(
        self, read: Group, flips: Flips, sets: int, unit: int, rng: np.random.Generator
    ) -> Request:
        """Ask for the ``TwirlRecord`` of some of the twirled qubits, as they start."""
        others = tuple(q for q in (*self.qubits, *self.spectators) if q not in read)
        settings, zeros = np.full((sets, len(read)), _Z, np.uint8), np.zeros(sets, dtype=np.int64)
        plan = FullTwirl(len(read), len(others)).applied(
            Plan(zeros, settings, zeros + 4 * unit), rng
        )
        first, rows = distinct(codes := self.codes(plan))
        layer = self._layer(read, others, flips)
        table = layer.table(read, np.zeros((len(first), len(read), 2)), codes[first])

        def record(outcomes: Bits) -> TwirlRecord:
            shots = Shots.merged(plan.shots_of(outcomes)[0].bits)
            return TwirlRecord(read, others, shots.bits, shots.counts, 0 * shots.counts)

        request = self.entries(table, rows, plan.shots, {"flips": codes[first]}, record, layer)
        request.calibrates, request.may_pad = True, False
        return request

    def _layer(self, read: Group, others: Group, flips: Flips | None = None) -> BasisChangeLayer:
        return BasisChangeLayer(
            read,
            (BasisChange.of(_PAULI.effects),) * len(read),
            flips=self.flips if flips is None else flips,
            spectators=others,
            pulses=_PHASES,
            frames=_FRAMES,
        )
