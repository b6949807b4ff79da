"""The shots of one task for readout mitigation: each setting's readout is corrected by a model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmt_plugin._checks import require_room
from qmt_plugin._errors import warn
from qmt_plugin._provenance import other_device
from qmt_plugin._types import Bits, ComplexArray, Group, IntArray, Qubit, RealArray
from qmt_plugin.circuits._basis_change import BasisChange, BasisChangeLayer
from qmt_plugin.circuits._table import PulseStyle
from qmt_plugin.experiments._acquisition import Answer
from qmt_plugin.experiments._state_sampler import StateSampler
from qmt_plugin.experiments._tailored_acquisition import Lesson, Memory, TailoredAcquisition
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.preparation._preparation import truth_of
from qmt_plugin.probes._twirling import TwirlRecord, balanced_flips, flips_per_draw
from qmt_plugin.qiskit._pubs import Task
from qmt_plugin.readout._aiming import PLAIN_PHASES, Aim
from qmt_plugin.readout._cluster_readout import ClusterReadout
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._partial import PartialEstimate
from qmt_plugin.readout._qubits import MeasuredQubits
from qmt_plugin.readout._settings import CorrectedSettings
from qmt_plugin.shadows._measurement import RandomizedMeasurement
from qmt_plugin.tailoring._batch import RoundShots
from qmt_plugin.tailoring._itemised import Itemised
from qmt_plugin.tailoring._settings import one_hot
from qmt_plugin.tailoring._tailor import Goal, RoundPlan

_PAULI_BASES = BasisChange.of(RandomizedMeasurement.pauli().effects)
_Z = 2


@dataclass(frozen=True)
class Budget:
    """The shots that an estimator may spend.

    Attributes:
        calibration: Those of each circuit of a calibration, at the least.
        is_calibration_set: Whether a user gave that number.
        most: The most for one row of parameters, or for a calibration.
    """

    calibration: int
    is_calibration_set: bool
    most: int


class GroupedAcquisition(TailoredAcquisition):
    """One circuit for each tailored setting in each row of a task, with any random flips.

    Args:
        task: What is asked.
        sampler: Its state on the device.
        goal: That of every row.
        budget: The estimator's.
        memory: The estimator's.
        rng: The source of the flips.
        model: The calibration, if one was given.
        as_pulses: Whether the bases are changed by the pulse that a measured preparation knows.

    Attributes:
        qubits: Those that are read.
        twirl: The calibration of its twirl, which every call takes afresh.
    """

    _model: ReadoutModel

    def __init__(
        self,
        task: Task,
        sampler: StateSampler,
        goal: Goal,
        budget: Budget,
        memory: Memory,
        rng: np.random.Generator,
        model: ReadoutModel | None,
        as_pulses: bool,
    ) -> None:
        # A qubit's readout depends on the rest of its cluster, so that is read too.
        mates = () if sampler.twirls else _mates(sampler.qubits, model)
        self.qubits = tuple(dict.fromkeys([*sampler.qubits, *mates]))
        unit = flips_per_draw(len(self.qubits) + len(sampler.spectators)) if sampler.twirls else 1
        goal = replace(
            goal, per_setting=goal.precision is None and goal.unit is None, least_unit=unit
        )
        if model is not None and not sampler.twirls:
            own = (model._detectors.get(qubit) for qubit in sampler.qubits)
            contrast = math.prod(float(one.axis @ one.axis) for one in own if one is not None)
            goal = replace(goal, headroom=1 / max(contrast, 1 / goal.headroom))
        super().__init__(task.observables, goal, rng, memory)
        self.sampler, self._budget = sampler, budget
        self.twirl: TwirlRecord | None = None
        self._aims: list[Aim] = []
        self._as_pulses = as_pulses or sampler.twirls
        self._batches: list[list[RoundShots]] = [[] for _ in self.observables]
        self.begin()
        self._compile({}, np.tile(PLAIN_PHASES, (len(self.qubits), 1, 1, 1)))

    @property
    def circuit_shots(self) -> int:
        """The most shots that a row has for each setting that it needs."""
        return max(max(one.goal.shots, one.shots) // one.design.cover for one in self._tailors)

    def _requests(self, plans: dict[int, RoundPlan]) -> list[Request]:
        """Return the state's request, and that of a twirl's first calibration."""
        if self.sampler.twirls and self.twirl is None:
            shots = max(self._budget.calibration, self.circuit_shots)
            return [self._state_request(plans), self.twirl_request(shots)]
        return [self._state_request(plans)]

    def twirl_request(self, shots: int) -> Request:
        """Return the request that adds so many shots to the calibration of the twirl."""

        def add(record: TwirlRecord) -> None:
            self.twirl = record if self.twirl is None else self.twirl + record

        layer = self._layer_of(PLAIN_PHASES[None, _Z])
        return self.sampler.twirl_request(layer, shots, self._rng).then(add)

    def _corrected(self) -> CorrectedSettings:
        return CorrectedSettings(self._readouts, self._aims, self.twirl, self._model.preparation)

    def _partials(self, row: int) -> list[tuple[Itemised, PartialEstimate]]:
        stages, corrected = self._tailors[row].stages, self._corrected()
        batches = [
            replace(batch, share=stage.share) if batch.share != stage.share else batch
            for batch, stage in zip(self._batches[row], stages, strict=True)
        ]
        starts = self._starts[row] if self.sampler.undoes_excitation else None
        return [corrected.itemised(one, batches, stages, starts) for one in self.observables[row]]

    def _itemised(self, row: int) -> list[Itemised]:
        found, self._sums[row] = zip(*self._partials(row), strict=True)
        return list(found)

    def _lesson(self, row: int) -> Lesson:
        return self.observables[row], self._batches[row], self._corrected().read

    def readings(self) -> list[tuple[Bits, Sequence[ClusterReadout]]]:
        """Return the shots of each row's first round, with the clusters that read them."""
        return [(own[0].bits, self._readouts) for own in self._batches]

    def answer(self) -> Answer:
        """Return the estimates with the metadata, and give any warnings about them."""
        found = [self.found(row) for row in range(len(self.observables))]
        if (preparation := self._model.preparation) is not None:
            least = min(one.estimate.stderr or np.inf for row in found for one in row)
            for doubt in preparation._lean_doubts(least, self.sampler.busy):
                warn(doubt)
        reported = [
            [total.reported(one) for total, one in zip(self._sums[row], own, strict=True)]
            for row, own in enumerate(self.observables)
        ]
        groups = [tailor.design.cover for tailor in self._tailors]
        return reported, self._concluded() | {
            "groups": groups,
            "shots": [
                sum(map(len, own)) // count
                for own, count in zip(self._batches, groups, strict=True)
            ],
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
        self._model = model
        self._readouts = model._sites(MeasuredQubits(self.qubits, corrections))[1]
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
        letters = np.vstack([one.letters for one in set().union(*self.observables)])
        used = one_hot(self._padded(letters, len(self.qubits), 1 + _Z)).any(axis=0)
        if newly.ravel()[used].any():
            self._aims = chosen
            self._compile({}, np.array([one.phases for one in chosen]))

    def _compile(self, corrections: Mapping[int, ComplexArray], phases: RealArray) -> None:
        """Set the gates before the readout. Shots that were taken under others are dropped."""
        sampler, changes = self.sampler, (_PAULI_BASES,) * len(self.qubits)
        style: PulseStyle = "uniform" if sampler.is_large else "fewest"
        self._layer = BasisChangeLayer(self.qubits, changes, (), sampler.flips, corrections, style)
        self._phases, self._is_corrected = phases, bool(corrections)
        if self._as_pulses:
            self._layer = self._layer_of(phases.reshape(len(phases), -1, 2))
        if any(self._batches):
            self._remember()
            self.begin()
        self._batches = [[] for _ in self.observables]
        self._starts: list[list[Excitations]] = [[] for _ in self.observables]
        self._sums: dict[int, Sequence[PartialEstimate]] = {}
        # This refuses what the device cannot run, and what would not fit in memory.
        self._state_request(self._plans, np.random.default_rng(0))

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

    @staticmethod
    def _padded(table: Bits, width: int, value: int = _Z) -> IntArray:
        padding = (0, 0), (0, width - table.shape[1])
        return np.pad(table.astype(np.int64), padding, constant_values=value)

    def _state_request(
        self, plans: dict[int, RoundPlan], rng: np.random.Generator | None = None
    ) -> Request:
        sampler, width, rng = self.sampler, len(self.qubits), rng or self._rng
        bases = np.vstack([plan.settings for plan in plans.values()])
        rows = np.repeat(list(plans), [len(plan.rows) for plan in plans.values()])
        shots = np.concatenate([plan.rows * plan.stage.unit for plan in plans.values()])
        per_shot = -(-width // 4) + len(sampler.busy) * sampler.undoes_excitation
        require_room((int(shots.sum()), per_shot), "The shots", "Take fewer, or split the PUB.")
        circuits, draws = np.arange(len(shots)), None
        flips = np.zeros((len(shots), width + len(sampler.spectators)), dtype=np.int64)
        if sampler.twirls:
            drawn = [balanced_flips(flips.shape[1], rng) for _ in circuits]
            flips, sets = map(np.concatenate, zip(*drawn, strict=True))
            circuits = np.repeat(circuits, self.goal.least_unit)
            shots = shots[circuits] // self.goal.least_unit
            draws = circuits * (sets.max() + 1) + sets
        starts = np.zeros((len(shots), 0), dtype=np.uint8)
        if sampler.undoes_excitation:
            origins = np.repeat(np.arange(len(shots)), shots)
            starts = Excitations.drawn(sampler.busy, len(origins), rng).flips
            first, kinds = distinct(
                np.hstack([origins[:, None].view(np.uint8), np.packbits(starts, axis=1)])
            )
            circuits, flips = circuits[origins[first]], flips[origins[first]]
            shots, starts = np.bincount(kinds), starts[first]
            draws = None if draws is None else draws[origins[first]]
        choices = self._padded(bases[circuits], flips.shape[1])
        choices = 3 * choices + flips if self._as_pulses else choices
        table = sampler.table(self._layer, rows[circuits], choices, starts)

        def add(bits: Bits) -> None:
            bits = bits ^ np.repeat(flips[:, :width] > 0, shots, axis=0)
            places = np.append(0, np.cumsum(shots))
            for row, plan in plans.items():
                start, end = np.searchsorted(rows[circuits], [row, row + 1])
                own, stage = slice(start, end), plan.stage
                taken = bases[circuits[own]], shots[own], bits[places[start] : places[end]]
                own_draws = None if draws is None else draws[own]
                self._batches[row].append(RoundShots(*taken, stage.share, stage.planned, own_draws))
                if sampler.undoes_excitation:
                    each = np.repeat(starts[own], shots[own], axis=0)
                    self._starts[row].append(Excitations.of(sampler.busy, each))

        stage = {"bases": choices, "starts": starts}
        may_pad = sampler.undoes_excitation or len(plans) > 1
        return Request(sampler.device.runner(table), shots, width, stage, add, may_pad=may_pad)


def _mates(qubits: Group, model: ReadoutModel | None) -> list[Qubit]:
    """Return the working qubits that share a cluster with these."""
    if model is None:
        return []
    known, dead = set(model.physical_qubits), set(model.dead_qubits)
    clusters = (model.cluster(qubit) for qubit in qubits if qubit in known)
    return [qubit for cluster in clusters for qubit in cluster if qubit not in dead]
