"""The calibration of each basis together with its rotation, as robust shadows take it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any, TypeAlias

import numpy as np

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._errors import warn
from qmt_plugin.base._types import Group, IntArray, Qubit, RealArray
from qmt_plugin.circuits._state import State
from qmt_plugin.detectors._drift import FreshCounts
from qmt_plugin.estimation._settings import one_hot
from qmt_plugin.estimation.planning._budget import Growth
from qmt_plugin.estimation.planning._planner import Goal, likely_shots
from qmt_plugin.experiments._preparation_protocol import PreparationProtocol, PreparationStep
from qmt_plugin.experiments.states._calibrator import (
    FEWEST_IN_A_PINCH,
    CalibrationOptions,
    Calibrator,
    Client,
    Work,
)
from qmt_plugin.experiments.states._readout_calibrator import model_check
from qmt_plugin.experiments.states._shadow_readout import BlockMeasurements
from qmt_plugin.experiments.states._shadow_sampler import (
    FEWEST_CALIBRATION_SHOTS,
    ShadowSampler,
    style_for,
)
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.preparation._preparation import PreparationChoice
from qmt_plugin.readout._crosstalk import screen
from qmt_plugin.readout._model import SIGNIFICANCE, ReadoutModel
from qmt_plugin.readout._record import Record
from qmt_plugin.shadows._calibration import POLES, ShadowCalibration
from qmt_plugin.shadows._measurement import RandomizedMeasurement
from qmt_plugin.summaries._summary import first_few

_Scope: TypeAlias = tuple[tuple[Qubit | None, ...], ...]
# A Pauli calibration needs about so many times the shots that would measure a short term directly.
_CALIBRATION_FACTOR = 24


class ShadowCalibrator(Calibrator[ShadowSampler]):
    """Its parts are the whole design, and the eigenstates of X, of Y and of Z in their own bases.

    Args:
        options: What the user chose.
        measurements: That of each block of measured qubits, or one for every qubit.
        ancillas: Those of any dilations, if they were given.
    """

    def __init__(
        self,
        options: CalibrationOptions,
        measurements: BlockMeasurements | RandomizedMeasurement,
        ancillas: Group | None = None,
    ) -> None:
        super().__init__(options)
        self._measurements, self._ancillas, self._was_wide = measurements, ancillas, False
        # The calibrations that tasks can share, of which ``calibration`` holds only the latest.
        self._parts: dict[_Scope, ShadowCalibration] = {}
        self._records: dict[Group, list[Record]] = {}

    def preview(self, states: Sequence[State]) -> None:
        """A calibration holds for one style of pulses, so going back would take another."""
        self._was_wide |= any(style_for(state) == "uniform" for state in states)

    def sampler(self, device: CircuitDevice, state: State, values: RealArray) -> ShadowSampler:
        options, each = self.options, self._measurements
        if isinstance(each, RandomizedMeasurement):
            each = {(qubit,): each for qubit in range(len(state.ends))}
        sampler = ShadowSampler(
            device, state, values, each, self._ancillas, options.choice, options.twirls
        )
        if options.given is not None:
            sampler.adopt(options.given, options.checks_device)
        elif self._was_wide:
            sampler.style = "uniform"
        return sampler

    def suited(self, goal: Goal, sampler: ShadowSampler) -> Goal:
        if self.options.calibrates:
            # This refuses a device that cannot measure the preparation.
            PreparationProtocol.on(sampler.device, sampler.readout.prepared, self.options.choice)
        is_ideal = not self.options.calibrates and self.calibration is None
        # A survey shows a calibration what its tilts do.
        goal = replace(
            goal, draws_flips=bool(sampler.randomisations), surveys=goal.surveys or not is_ideal
        )
        return replace(goal, headroom=1.0) if is_ideal else goal

    def of(self, sampler: ShadowSampler) -> Any:
        """Return the calibration of a state's qubits and ancillas, if there is one that holds."""
        if not self.options.calibrates:
            return self.calibration
        readout, scopes = sampler.readout, _scopes(sampler)
        if not all(scope in self._parts for scope in scopes):
            return None
        whole = self._parts[scopes[0]]
        if len(scopes) > 1:
            entries = (entry for scope in scopes for entry in self._parts[scope]._entries.values())
            whole = ShadowCalibration._of(entries, readout.backend)
        return None if readout.mismatch(whole) else whole

    def first(self, clients: Sequence[Client], rng: np.random.Generator) -> Work:
        if not self.options.calibrates:
            return []
        new = [client for client in clients if self.of(client.sampler) is None]
        return self._requests({client: self._first_shots(client) for client in new}, rng)

    def _first_shots(self, client: Client) -> IntArray:
        """Return the shots of each probe in each basis, and the further ones of each basis's poles.

        A later round adds what the state turns out to need. Without one, half goes to the poles.
        """
        goal, sampler, likely = client.goal, client.sampler, 0.0
        asked = set().union(*client.observables)
        if goal.precision is not None and (goal.queues or goal.rounds == 1):
            # These usually reach the precision, which spares a wait.
            likely = _CALIBRATION_FACTOR * max(
                likely_shots(observable, goal.precision) for observable in asked
            )
            likely = min(likely, goal.most)
        affordable = max(goal.most // sampler.calibration_cost, FEWEST_IN_A_PINCH)
        is_short = goal.precision and affordable < FEWEST_CALIBRATION_SHOTS
        if is_short and self.options.shots is None and journal().revision > 3:
            return np.array([affordable, 0, 0, 0])
        if self.options.shots is not None or client.is_open:
            return np.array([self.options.shots or FEWEST_CALIBRATION_SHOTS, 0, 0, 0])
        if client.is_drawn:
            return np.array(
                [sampler.calibration_shots(max(client.state_shots, int(likely))), 0, 0, 0]
            )
        total = max(client.state_shots, int(likely) // 2)
        whole = sampler.calibration_shots(total // 2)
        squares = sum(
            observable.coefficients**2 @ one_hot(observable.letters) for observable in asked
        )
        roots = np.sqrt(np.reshape(squares, (-1, 3)).sum(axis=0))
        return np.append(whole, max(0, total - 18 * whole) / 2 * roots / roots.sum()).astype(int)

    def beside(self, shots: Mapping[Any, int], rng: np.random.Generator, is_first: bool) -> Work:
        """Return the requests that look for drift in what these tasks reuse."""
        if not self.options.checks_drift or journal().revision < (3 if is_first else 4):
            return []
        work, current = Work(), self._current if is_first else set()
        for client in sorted(shots, key=lambda client: -len(client.sampler.qubits)):
            sampler, reused = client.sampler, self.of(client.sampler)
            if reused is not None and not current.issuperset(_scopes(sampler)):
                current.update(_scopes(sampler))
                work += [
                    (client, request)
                    for request in self._checks(sampler, reused, shots[client], is_first)
                ]
        return work

    def _checks(
        self, sampler: ShadowSampler, reused: Any, shots: int, is_first: bool
    ) -> list[Request]:
        qubits, readout = sampler.first_qubits, sampler.readout
        if isinstance(reused, ReadoutModel):
            return [
                self._checking(qubits, request)
                for request in model_check(reused, sampler, qubits, shots)
            ]
        if not sampler.device.may_drift and not readout.mismatch(reused):
            return []
        requests = [self._checking(qubits, sampler.check_request(reused, shots))]
        # The excitation is undone on the qubits that are not read, too.
        if is_first and (
            unread := tuple(qubit for qubit in readout.prepared if qubit not in qubits)
        ):
            choice = PreparationChoice("measured", reused.preparation)
            requests += PreparationStep(sampler.device, unread, choice).requests(shots // 2)
        return requests

    def growth(self, client: Client) -> Growth:
        options, whole = self.options, np.arange(5) == 0
        if not options.calibrates or (options.shots and client.goal.precision is None):
            return super().growth(client)
        had = np.append(self.of(client.sampler)._fewest_shots(), 1)
        if client.is_drawn:
            return Growth(had, client.sampler.calibration_cost * whole, np.zeros(5, int), whole)
        costs = np.array([client.sampler.calibration_cost, 2, 2, 2, 0])
        return Growth(had, costs, np.array([0, 1, 2, 3, 0]), costs == 2)

    def more(self, extra: Mapping[Any, IntArray], rng: np.random.Generator) -> Work:
        # The whole design probes the poles too.
        wanted = {
            client: np.append(by_role[0], (by_role[1:4] - by_role[0]).clip(0))
            for client, by_role in extra.items()
        }
        return self._requests(wanted, rng)

    def conclude(self) -> None:
        """Warn of whatever the call's checks and calibrations have shown."""
        super().conclude()
        records, self._records = self._records, {}
        for basis_records in records.values():
            if pairs := list(
                screen(reduce(add, basis_records), SIGNIFICANCE, probes_are_alike=False).pairs
            ):
                warn(
                    f"There is crosstalk between qubits {first_few(pairs)}, which the calibration "
                    "averages over and its error bars leave out. Estimate with twirl=True, or give "
                    "a ReadoutModel with clusters as the calibration."
                )

    def _requests(self, wanted: Mapping[Any, IntArray], rng: np.random.Generator) -> Work:
        """Return requests that give each task's qubits these shots. One can serve many tasks."""
        coming, work = dict[_Scope, IntArray](), Work()
        for client in sorted(
            wanted, key=lambda client: (-len(client.sampler.qubits), -wanted[client][0])
        ):
            scopes = _scopes(sampler := client.sampler)
            sent = [coming.get(scope, np.zeros(4, dtype=np.int64)) for scope in scopes]
            if (missing := (wanted[client] - np.min(sent, axis=0)).clip(0)).any():
                coming |= {
                    scope: taken + missing for scope, taken in zip(scopes, sent, strict=True)
                }
                checks = self.options.checks_drift and not self._current.issuperset(scopes)
                self._current.update(scopes)
                whole, *poles = missing.tolist()
                requests = sampler.calibration_requests(
                    whole, partial(self._add, sampler), rng, checks, poles
                )
                work += [(client, request) for request in requests]
        return work

    def _add(self, sampler: ShadowSampler, taken: ShadowCalibration, records: list[Record]) -> None:
        scopes, old = _scopes(sampler), self.of(sampler)
        if records:
            self._records[sampler.qubits] = [*self._records.get(sampler.qubits, ()), *records]
        if old is not None and sampler.device.may_drift:
            for qubit, then, now in zip(
                sampler.first_qubits, old.counts, taken.counts, strict=True
            ):
                if now.shape[1:] == (3, 2):
                    poles = POLES[basis := int(now.sum(axis=(0, 2)).argmax())], basis
                    self.fresh[qubit] = FreshCounts(then[poles], now[poles], is_pooled=True)
        if sampler.twirls or not sampler.choice.is_ideal:
            self.calibration = self._parts[scopes[0]] = taken if old is None else old._with(taken)
            return
        entries = {} if self.calibration is None else dict(self.calibration._entries)
        for scope, qubit in zip(scopes, taken.physical_qubits, strict=True):
            new, before = taken._on([qubit]), self._parts.get(scope)
            self._parts[scope] = new if before is None else before._with(new)
            entries |= self._parts[scope]._entries
        self.calibration = ShadowCalibration._of(entries.values(), taken.backend)


def _scopes(sampler: ShadowSampler) -> list[_Scope]:
    """Return the parts of a state's calibration that other states can share.

    Each qubit with its ancilla is one. A twirl or a measured preparation involves the state's other
    qubits too, so such a calibration is shared only whole.
    """
    readout = sampler.readout
    pairs = [(key.qubit, key.ancilla) for key in readout.keys]
    if readout.twirled or readout.prepared:
        return [(*pairs, readout.twirled, readout.prepared)]
    return [(pair,) for pair in pairs]
