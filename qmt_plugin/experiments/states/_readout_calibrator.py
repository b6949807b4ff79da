"""The calibration of the readout alone, as a ``ReadoutModel``."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Flips, Group, IntArray, Qubit, RealArray
from qmt_plugin.circuits._state import State
from qmt_plugin.detectors._drift import FreshCounts
from qmt_plugin.estimation.planning._budget import Growth
from qmt_plugin.estimation.planning._planner import Goal
from qmt_plugin.experiments._point_jobs import point_check
from qmt_plugin.experiments._preparation_protocol import (
    USUAL_CIRCUITS,
    PreparationProtocol,
    PreparationStep,
)
from qmt_plugin.experiments._readout import ReadoutCalibration
from qmt_plugin.experiments._readout_jobs import check_request, check_shots
from qmt_plugin.experiments.states._calibrator import (
    FEWEST_IN_A_PINCH,
    CalibrationOptions,
    Calibrator,
    Client,
    Work,
)
from qmt_plugin.experiments.states._point_sampler import PointSampler
from qmt_plugin.experiments.states._readout_sampler import ReadoutSampler, mismatch, require_model
from qmt_plugin.experiments.states._state_sampler import StateSampler
from qmt_plugin.jobs._plan import MAX_PADDING
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.preparation._preparation import PreparationChoice, PreparationLike
from qmt_plugin.probes._twirling import TwirlRecord, flips_per_draw
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._record import Record
from qmt_plugin.uncertainty._sources import Role

# The share of a budget that goes to its calibration, or to the check of a given one.
UNPAIRED_SHARE = 0.4


class ReadoutCalibrator(Calibrator[ReadoutSampler]):
    """Its parts are the whole design, the probes 0 and 1, and each task's own twirl.

    Args:
        options: What the user chose.
        fewest: The shots of each of its circuits, at the least.
        is_kept: Whether later calls reuse what it takes.
    """

    def __init__(self, options: CalibrationOptions, fewest: int, is_kept: bool = True) -> None:
        self._is_kept = is_kept
        super().__init__(options)
        self._fewest = options.shots or fewest
        # The readout errors of a Qibo circuit under which the model was taken.
        self._flips: Flips = {}
        # Those of each circuit of its design, and those of each qubit's probes 0 and 1.
        self._shots = self._pole_shots = 0
        self._is_first = False

    def begin_call(self) -> None:
        super().begin_call()
        self.calibration = self.calibration if self._is_kept else self.options.given

    def sampler(self, device: CircuitDevice, state: State, values: RealArray) -> ReadoutSampler:
        options = self.options
        takes_points = options.given is not None and options.given._takes_points
        sampler = (
            PointSampler(device, state, values, options.given)
            if takes_points and not options.twirls
            else ReadoutSampler(
                device, state, values, options.choice, options.twirls, options.given
            )
        )
        if options.given is None:
            # This refuses a device that cannot measure the preparation.
            PreparationProtocol.on(device, sampler.needed_qubits, options.choice)
        else:
            require_model(options.given, sampler, sampler.read, options.checks_device)
        return sampler

    def suited(self, goal: Goal, sampler: ReadoutSampler) -> Goal:
        if sampler.twirls:
            return replace(
                goal, least_unit=flips_per_draw(len(sampler.read) + len(sampler.spectators))
            )
        if (model := self.options.given) is None:
            return goal
        contrast = math.prod(float(np.sum(model._detectors[q].axis ** 2)) for q in sampler.qubits)
        return replace(goal, headroom=1 / max(contrast, 1 / goal.headroom))

    def of(self, sampler: ReadoutSampler) -> ReadoutModel | None:
        """Return the model, if it holds for a state's qubits."""
        model: ReadoutModel | None = self.calibration
        if model is None or not self.options.calibrates:
            return model
        is_whole = set(sampler.needed_qubits) <= model._detectors.keys()
        return model if is_whole and not mismatch(model, sampler, sampler.read) else None

    def first(self, clients: Sequence[Client], rng: np.random.Generator) -> Work:
        if all(self.of(client.sampler) is not None for client in clients):
            return []
        # More qubits take no more circuits, so the earlier ones are renewed with them.
        sampler, model = clients[0].sampler, self.calibration
        known = [] if model is None else model.physical_qubits
        known = [qubit for qubit in known if qubit not in sampler.device.capabilities.faulty]
        needed = (qubit for client in clients for qubit in client.sampler.needed_qubits)
        qubits, shots = tuple(dict.fromkeys([*known, *needed])), self._fewest
        goal, circuits = clients[0].goal, len(self._experiment(qubits).probes) or USUAL_CIRCUITS
        if goal.budget is not None:
            shots = int(goal.budget * UNPAIRED_SHARE) // circuits
            if shots < FEWEST_IN_A_PINCH:
                least = math.ceil(FEWEST_IN_A_PINCH * circuits / UNPAIRED_SHARE)
                raise InputError(f"Without a twirl, the budget must be {least:,} shots or more.")
        elif self.options.shots is None:
            # Where a precision raises the first round to spare a wait, the calibration follows.
            shots = max(shots, *(client.setting_shots for client in clients))
            affordable = max(goal.most // (circuits + self.options.twirls), FEWEST_IN_A_PINCH)
            shots = shots if goal.precision is None else min(shots, affordable)
        self._flips, self._is_first = sampler.flips, True
        self._current.add("model")
        return self._requests(clients[0], qubits, shots, 0, None)

    def must_come_first(self, queues: bool) -> bool:
        # A tilt or a pulse's error changes the states' circuits. Most detectors have no tilt, which
        # is worth a bet only where it saves a wait. A twirl cancels most errors of the pulses.
        model, options = self.calibration, self.options
        aims = self._is_first and not (options.choice.is_ideal or options.twirls)
        return not queues or aims or bool(model and model._corrections(model.physical_qubits))

    def beside(self, shots: Mapping[Any, int], rng: np.random.Generator, is_first: bool) -> Work:
        """Return each twirl's first calibration, and the requests that look for drift."""
        work, model = Work(), self.calibration
        if is_first and self.options.twirls:
            work = [
                self._twirl(client, max(self._fewest, client.setting_shots), rng)
                for client in shots
            ]
        needed = dict.fromkeys(qubit for client in shots for qubit in client.sampler.needed_qubits)
        qubits = tuple(qubit for qubit in needed if not is_first or qubit not in self._current)
        if not qubits or not self.options.checks_drift:
            return work
        self._current.update(qubits)
        client = next(iter(shots))
        sampler, each = (
            client.sampler,
            max(n * client.setting_shots // client.state_shots for client, n in shots.items()),
        )
        # A twirl is calibrated afresh, so with one only the preparation is reused.
        is_reused = model is not None and not (self.options.twirls and model.preparation is None)
        if is_reused and not (is_first and "model" in self._current):
            budget = sum(count * len(client.observables) for client, count in shots.items())
            # A check takes about as many shots as it is told of. Those of one setting would be too
            # few for a sum of many, and those of all settings would double its price.
            most = max(each, max(shots.values()) // 2)
            if client.goal.budget is not None:
                most = budget = int(UNPAIRED_SHARE * client.goal.budget / (1 + MAX_PADDING))
            checks = model_check(model, sampler, qubits, most, budget)
            if client.goal.budget is not None:
                for check in checks:
                    check.shots = check.shots.clip(max=max(1, budget // len(check.shots)))
            return work + [(client, self._checking(qubits, check)) for check in checks]
        if is_first and (reused := self.options.choice.reused) is not None:
            step = PreparationStep(
                sampler.device, qubits, PreparationChoice("measured", reused), sampler.flips
            )
            work += [(client, request) for request in step.requests(each)]
        return work

    def growth(self, client: Client) -> Growth:
        had, costs, twirl = np.ones(5, dtype=np.int64), np.zeros(5), client.sampler.twirl
        part_of, paced = np.arange(5), Role.TWIRL
        if self.options.calibrates:
            circuits = len(self._experiment(self.calibration.physical_qubits).probes)
            had[[Role.DESIGN, Role.Z_POLES]] = self._shots, self._pole_shots
            costs[[Role.DESIGN, Role.Z_POLES]] = circuits or USUAL_CIRCUITS, 2 * bool(circuits)
            paced = Role.Z_POLES if circuits else Role.DESIGN
        if twirl is not None:
            had[Role.TWIRL], costs[Role.TWIRL], paced = twirl.counts.sum(), 1, Role.TWIRL
        costs *= client.goal.precision is not None
        return Growth(had, costs, part_of, (part_of == paced) & (costs > 0))

    def more(self, extra: Mapping[Any, IntArray], rng: np.random.Generator) -> Work:
        work = [
            self._twirl(client, int(by_role[Role.TWIRL]), rng)
            for client, by_role in extra.items()
            if by_role[Role.TWIRL]
        ]
        self._is_first, most = False, np.max([np.zeros(5, int), *extra.values()], axis=0)
        if not (most[Role.DESIGN] or most[Role.Z_POLES]):
            return work
        client, model, shots = (
            max(extra, key=lambda client: extra[client][0]),
            self.calibration,
            int(most[Role.DESIGN]),
        )
        # The whole design probes the poles too.
        poles = max(0, int(most[Role.Z_POLES]) - shots * self._poles_per_shot)
        return work + self._requests(client, model.physical_qubits, shots, poles, model)

    def _experiment(self, qubits: Sequence[Qubit]) -> ReadoutCalibration:
        choice = self.options.choice
        truth: PreparationLike = "ideal" if choice.is_ideal else "measured"
        truth = "populations" if choice.skips_pulses else truth
        return ReadoutCalibration(qubits, preparation=choice.given or truth)

    def _requests(
        self, client: Client, qubits: Group, shots: int, poles: int, earlier: ReadoutModel | None
    ) -> Work:
        device = client.sampler.device

        def adopt(model: ReadoutModel, new: Record) -> None:
            counts = new.probe_counts()[:, :2]
            if earlier is None:
                self._shots, self._poles_per_shot = 0, int(counts.sum(axis=2).min()) // shots
            elif device.may_drift and not self.options.twirls:
                pairs = zip(earlier._probe_counts(qubits)[:, :2], counts, strict=True)
                self.fresh |= {
                    q: FreshCounts(*pair, is_pooled=True)
                    for q, pair in zip(qubits, pairs, strict=True)
                }
            self.calibration, self._shots = model, self._shots + shots
            self._pole_shots = int(model._probe_counts(qubits)[:, :2].sum(axis=2).min())

        parts = device, shots, poles, self._flips, earlier, adopt, not self.options.twirls
        return [(client, request) for request in self._experiment(qubits)._requests(*parts)]

    def _twirl(
        self, client: Client, shots: int, rng: np.random.Generator
    ) -> tuple[Client, Request]:
        sampler = client.sampler

        def add(record: TwirlRecord) -> None:
            if sampler.twirl is not None and sampler.device.may_drift:
                pairs = zip(sampler.twirl.pole_counts(), record.pole_counts(), strict=True)
                self.fresh |= {
                    q: FreshCounts(*pair, is_pooled=True)
                    for q, pair in zip(sampler.read, pairs, strict=True)
                }
            sampler.twirl = record if sampler.twirl is None else sampler.twirl + record

        return client, sampler.twirl_request(sampler.twirl_layer, shots, rng).then(add)


def model_check(
    model: ReadoutModel, sampler: StateSampler, qubits: Group, shots: int, budget: float = np.inf
) -> list[Request]:
    """Return the request that checks a model beside so many shots, if it can have drifted."""
    device = sampler.device
    if not device.may_drift and model._fingerprints and not mismatch(model, sampler, qubits):
        return []
    if model._takes_points:
        each = check_shots(model._probe_counts(qubits), shots, budget)
        return [point_check(device, qubits, model, 4 * each)]
    then, as_pulses = model._probe_counts(qubits), model.preparation is not None
    return [check_request(device, qubits, then, shots, sampler.flips, as_pulses, budget)]
