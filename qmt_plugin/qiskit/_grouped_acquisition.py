"""The shots of one task for readout mitigation: one circuit for each group of terms."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qmt_plugin._checks import require_room
from qmt_plugin._errors import QMTWarning
from qmt_plugin._estimate import Estimate
from qmt_plugin._provenance import other_device
from qmt_plugin._types import Bits, ComplexArray, Group, IntArray, Qubit, RealArray
from qmt_plugin.circuits._basis_change import BasisChange, BasisChangeLayer
from qmt_plugin.experiments._state_sampler import StateSampler
from qmt_plugin.jobs._journal import Entry
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._grouping import CommutingGroups
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.preparation._preparation import truth_of
from qmt_plugin.probes._twirling import TwirlRecord, balanced_flips
from qmt_plugin.qiskit._acquisition import Acquisition, Answer
from qmt_plugin.qiskit._pubs import Task
from qmt_plugin.readout._aiming import PLAIN_PHASES, Aim
from qmt_plugin.readout._expectation import Corrector, KnownPulses, Randomisation
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._partial import PartialEstimate
from qmt_plugin.readout._qubits import MeasuredQubits
from qmt_plugin.readout._shots import Shots
from qmt_plugin.shadows._measurement import RandomizedMeasurement

_PAULI_BASES = BasisChange.of(RandomizedMeasurement.pauli().effects)
_Z = 2


@dataclass(frozen=True)
class Budget:
    """The shots that an estimator may spend.

    Attributes:
        shots: Those of each group of terms, at the least.
        calibration: Those of each circuit of a calibration, at the least.
        is_calibration_set: Whether a user gave that number.
        most: The most for one row of parameters, or for a calibration.
    """

    shots: int
    calibration: int
    is_calibration_set: bool
    most: int


class GroupedAcquisition(Acquisition):
    """One circuit for each group of terms in each row of a task, with any random flips.

    The shots of a circuit are kept with their flips at the start, and with the bits of the number
    of their twirl's set, as further clbits.

    Args:
        task: What is asked.
        sampler: Its state on the device.
        budget: The estimator's.
        rng: The source of the flips.
        model: The calibration, if one was given.
        as_pulses: Whether the bases are changed by the pulse that a measured preparation knows.

    Attributes:
        qubits: Those that are read.
        twirl: The calibration of its twirl, which every call takes afresh.
    """

    _shots: IntArray
    _model: ReadoutModel

    def __init__(
        self,
        task: Task,
        sampler: StateSampler,
        budget: Budget,
        rng: np.random.Generator,
        model: ReadoutModel | None,
        as_pulses: bool,
    ) -> None:
        super().__init__(task.precision, np.full(len(task.values), budget.shots))
        self.sampler, self._budget, self._rng, self._task = sampler, budget, rng, task
        # A qubit's readout depends on the rest of its cluster, so that is read too.
        mates = () if sampler.twirls else _mates(sampler.qubits, model)
        self.qubits = tuple(dict.fromkeys([*sampler.qubits, *mates]))
        # Rows mostly ask for the very same observables.
        asked = set(map(tuple, task.observables))
        grouped = {row: CommutingGroups.of(row, len(self.qubits)) for row in asked}
        self._groups = [grouped[tuple(row)] for row in task.observables]
        self._num_groups = np.array([len(one.bases) for one in self._groups])
        self._rows = np.repeat(np.arange(len(self._groups)), self._num_groups)
        self._bases = np.vstack([one.bases for one in self._groups]).astype(np.int64)
        if sampler.device.is_remote:
            likely = np.minimum(task.likely_shots(), self.largest()).astype(np.int64)
            self.goals = np.maximum(self.goals, likely)
        self.twirl: TwirlRecord | None = None
        self._aims: list[Aim] = []
        self._sets_so_far = 0
        self._as_pulses = as_pulses or sampler.twirls
        self._compile({}, np.tile(PLAIN_PHASES, (len(self.qubits), 1, 1, 1)))
        self._require_room()

    def requests(self) -> list[Request]:
        """Return the state's request, and that of a twirl's first calibration."""
        self._require_room()
        missing = (self.goals - self._shots).clip(0)[self._rows]
        if not missing.any():
            return []
        if self.sampler.twirls and self.twirl is None:
            shots = max(self._budget.calibration, int(self.goals.max()))
            return [self._state_request(missing), self.twirl_request(shots)]
        return [self._state_request(missing)]

    def twirl_request(self, shots: int) -> Request:
        """Return the request that adds so many shots to the calibration of the twirl."""

        def add(record: TwirlRecord) -> None:
            self.twirl = record if self.twirl is None else self.twirl + record

        layer = self._layer_of(PLAIN_PHASES[None, _Z])
        return self.sampler.twirl_request(layer, shots, self._rng).then(add)

    def estimates(self) -> list[list[Estimate]]:
        """Return the estimate of each observable of each row, from the shots so far."""
        aimed = [(one.qubit, *one.scales(), one.squared_misses()) for one in self._aims]

        def pulses(bases: list[int]) -> KnownPulses | None:
            rows = list(zip(aimed, bases, strict=False))
            shifts = {
                k: (q, moves[:, b])
                for k, ((q, _, moves, _), b) in enumerate(rows)
                if q and moves is not None
            }
            table = np.array([(scales[b], misses[b]) for (_, scales, _, misses), b in rows])
            return KnownPulses(table[:, 0], shifts, table[:, 1]) if aimed else None

        circuits = (
            self._corrector(self._taken[k], pulses(b)) for k, b in enumerate(self._bases.tolist())
        )
        self._sums: list[list[PartialEstimate]] = []
        for groups in self._groups:
            correctors = [next(circuits) for _ in groups.bases]
            self._sums.append([PartialEstimate() for _ in groups.parts])
            for total, parts in zip(self._sums[-1], groups.parts, strict=True):
                for group, terms in parts.items():
                    correctors[group].add(terms, total)
        return [[total.estimate() for total in row] for row in self._sums]

    def largest(self) -> IntArray:
        """Return the most shots that each row's circuits may reach."""
        return self._budget.most // self._num_groups

    def answer(self, estimates: list[list[Estimate]]) -> Answer:
        """Return the last estimates with the metadata, and give any warnings about them."""
        if (preparation := self._model.preparation) is not None:
            least = min(one.stderr or np.inf for row in estimates for one in row)
            for doubt in preparation._lean_doubts(least, self.sampler.busy):
                warnings.warn(doubt, QMTWarning, stacklevel=6)
        rows = zip(self._sums, self._task.observables, strict=True)
        reported = [
            [total.reported(one, stacklevel=6) for total, one in zip(*row, strict=True)]
            for row in rows
        ]
        return reported, {
            "groups": self._num_groups.tolist(),
            "shots": self._shots.tolist(),
            "physical_qubits": list(self.qubits),
            "preparation": truth_of(self._model.preparation, self.sampler.undoes_excitation),
        }

    @property
    def needed_qubits(self) -> Group:
        """Those that a calibration must cover."""
        return tuple(
            dict.fromkeys([*self.qubits, *self.sampler.busy * self.sampler.undoes_excitation])
        )

    def mismatch(self, model: ReadoutModel) -> str | None:
        """Say why a model does not hold for these qubits here, if it does not."""
        # Only a model that was taken by this library knows its backend for certain.
        if not model._fingerprints:
            return None
        device = self.sampler.device
        now = device.name, device.fingerprints(self.qubits, self.sampler.flips)
        return other_device((model.backend, model._fingerprints), now)

    def follow(self, model: ReadoutModel) -> None:
        """Correct the axes that a model finds tilted, and refuse what it cannot correct."""
        detectors = enumerate(model._detectors.get(qubit) for qubit in self.qubits)
        found = {clbit: one.correction for clbit, one in detectors if one is not None}
        corrections = {clbit: one for clbit, one in found.items() if one is not None}
        self._model, self._readouts = (
            model,
            model._sites(MeasuredQubits(self.qubits, corrections))[1],
        )
        for readout in self._readouts:
            _ = readout.inverse
        if model.preparation is not None:
            model.preparation._of(self.needed_qubits)
        if self._as_pulses:
            self._aim(model)
        elif corrections or self._is_corrected:
            self._compile(corrections, self._phases)

    def _aim(self, model: ReadoutModel) -> None:
        """Choose the pulses anew if more of them miss, and else keep them with their shots."""
        twirled, preparation = self.sampler.twirls, model.preparation
        prepared = preparation._of(self.qubits) if preparation else [None] * len(self.qubits)
        parts = [
            (model._detectors[q], own, twirled)
            for q, own in zip(self.qubits, prepared, strict=True)
        ]
        chosen = [Aim.chosen(*one) for one in parts]
        self._aims = [Aim(*one, phases) for one, phases in zip(parts, self._phases, strict=True)]
        newly = np.array(
            [new.is_aimed & ~old.is_aimed for new, old in zip(chosen, self._aims, strict=True)]
        )
        if newly[np.arange(len(self.qubits)), self._bases].any():
            self._aims = chosen
            self._compile({}, np.array([one.phases for one in chosen]))

    def _compile(self, corrections: Mapping[int, ComplexArray], phases: RealArray) -> None:
        """Set the gates before the readout. Shots that were taken under others are dropped."""
        sampler, changes = self.sampler, (_PAULI_BASES,) * len(self.qubits)
        self._layer = BasisChangeLayer(self.qubits, changes, (), sampler.flips, corrections)
        self._phases, self._is_corrected, choices = phases, bool(corrections), self._bases
        if self._as_pulses:
            self._layer = self._layer_of(phases.reshape(len(phases), -1, 2))
            choices = self._choices(np.arange(len(choices)), 0)
        self._runner = sampler.device.runner(sampler.table(self._layer, self._rows, choices))
        self._taken: dict[int, Shots] = {}
        self._shots = np.zeros(len(self._groups), dtype=np.int64)

    def _layer_of(self, phases: RealArray) -> BasisChangeLayer:
        """Return the layer in which the qubits that are read have these strings to choose from."""
        spectators, width = self.sampler.spectators, len(self.qubits)
        plain = PLAIN_PHASES.reshape(-1, 2)[-phases.shape[1] :]
        pulses = np.array(
            [*np.broadcast_to(phases, (width, *plain.shape)), *[plain] * len(spectators)]
        )
        changes = (_PAULI_BASES,) * width
        return BasisChangeLayer(
            self.qubits, changes, (), self.sampler.flips, spectators=spectators, pulses=pulses
        )

    def _choices(self, circuits: IntArray, flips: IntArray | int) -> IntArray:
        padding = (0, 0), (0, len(self.sampler.spectators))
        return 3 * np.pad(self._bases[circuits], padding, constant_values=_Z) + flips

    def _state_request(self, missing: IntArray) -> Request:
        sampler, width, goals = self.sampler, len(self.qubits), self.goals
        circuits, shots, runner = np.arange(len(missing)), missing, self._runner
        flips, sets = (
            np.zeros((len(missing), width), dtype=np.int64),
            np.zeros(len(missing), dtype=np.int64),
        )
        stage: Entry = {"bases": self._bases}
        starts = np.zeros((len(missing), 0), dtype=np.uint8)
        if sampler.twirls:
            wanted = np.flatnonzero(missing)
            drawn = [balanced_flips(width + len(sampler.spectators), self._rng) for _ in wanted]
            flips, sets = map(np.concatenate, zip(*drawn, strict=True))
            circuits = np.repeat(wanted, len(sets) // len(wanted))
            shots = -(-missing[circuits] // (len(sets) // len(wanted)))
            # Each round's sets are draws of their own.
            sets = np.where(sets, sets + self._sets_so_far, 0)
            self._sets_so_far = int(sets.max())
            starts = np.zeros((len(sets), 0), dtype=np.uint8)
        if sampler.undoes_excitation:
            origins = np.repeat(np.arange(len(shots)), shots)
            starts = Excitations.drawn(sampler.busy, len(origins), self._rng).flips
            first, kinds = distinct(
                np.hstack([origins[:, None].view(np.uint8), np.packbits(starts, axis=1)])
            )
            circuits, flips, sets = (one[origins[first]] for one in (circuits, flips, sets))
            shots, starts = np.bincount(kinds), starts[first]
        if sampler.twirls or sampler.undoes_excitation:
            choices = self._choices(circuits, flips)
            table = sampler.table(self._layer, self._rows[circuits], choices, starts)
            runner, stage = sampler.device.runner(table), {"bases": choices, "starts": starts}
        numbers = np.unpackbits(sets.astype(np.uint8)[:, None], axis=1)[:, : 8 * sampler.twirls]
        further = np.hstack([starts, numbers])

        def add(bits: Bits) -> None:
            runs = np.repeat(np.arange(len(shots)), shots)
            if further.size:
                bits = np.hstack([bits ^ (flips[:, :width] > 0)[runs], further[runs]])
            sizes = np.bincount(circuits, shots, len(missing)).astype(np.int64)
            for circuit, piece in enumerate(np.split(bits, np.cumsum(sizes)[:-1])):
                if len(piece):
                    old, new = self._taken.get(circuit), Shots.merged(piece)
                    self._taken[circuit] = new if old is None else old + new
            self._shots = goals

        return Request(runner, shots, width, stage, add)

    def _corrector(self, shots: Shots, pulses: KnownPulses | None) -> Corrector:
        sampler, width = self.sampler, len(self.qubits)
        sets = (
            np.packbits(shots.bits[:, -8:], axis=1)[:, 0].astype(np.int64)
            if sampler.twirls
            else None
        )
        excitations = None
        if sampler.undoes_excitation:
            excitations = Excitations.of(
                sampler.busy, shots.bits[:, width : width + len(sampler.busy)]
            )
        drawn = Randomisation(self.twirl, sets, excitations, self._model.preparation)
        return Corrector(Shots(shots.bits[:, :width], shots.counts), self._readouts, pulses, drawn)

    def _require_room(self) -> None:
        per_shot = (
            -(-len(self.qubits) // 16) + len(self.sampler.busy) * self.sampler.undoes_excitation
        )
        shape = int(self.goals[self._rows].sum()), per_shot
        require_room(shape, "The shots", "Take fewer shots, or split the PUB.")


def _mates(qubits: Group, model: ReadoutModel | None) -> list[Qubit]:
    """Return the working qubits that share a cluster with these."""
    if model is None:
        return []
    known, dead = set(model.physical_qubits), set(model.dead_qubits)
    clusters = (model.cluster(qubit) for qubit in qubits if qubit in known)
    return [qubit for cluster in clusters for qubit in cluster if qubit not in dead]
