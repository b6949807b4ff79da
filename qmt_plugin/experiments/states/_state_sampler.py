"""A state on one device: where it sits, and the circuits of any plan."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._checks import require_room
from qmt_plugin.base._errors import warn
from qmt_plugin.base._types import Bits, Group, IntArray, RealArray
from qmt_plugin.circuits._basis_change import BasisChange, BasisChangeLayer, joined_outcomes
from qmt_plugin.circuits._editing import without_first_resets
from qmt_plugin.circuits._expansion import UnboundError
from qmt_plugin.circuits._instructions import operation_names
from qmt_plugin.circuits._routing import routed
from qmt_plugin.circuits._state import State
from qmt_plugin.circuits._steering import steers
from qmt_plugin.circuits._table import LARGE_STATE, CircuitTable, Rotations, StateRows, pulse_layers
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.estimation._plan import Plan, Randomisation
from qmt_plugin.jobs._journal import Entry, journal
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.jobs._runner import Limits
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.preparation._pulses import PAULI_PHASES
from qmt_plugin.probes._twirling import TwirlRecord, balanced_flips
from qmt_plugin.readout._shots import Shots


def is_large(state: State) -> bool:
    """Tell whether a state is too long to send once for each pattern of bases."""
    return len(state.body) >= LARGE_STATE and journal().revision > 3


class StateSampler(ABC):
    """A state that is routed on a device.

    Args:
        device: Where it runs.
        state: The user's circuit.
        values: Its parameter values, of shape ``(variants, parameters)``.
        twirls: Whether its qubits are flipped at random before the readout.
        undoes_excitation: Whether they are flipped at random before its circuit.

    Attributes:
        busy: The physical qubits that the state uses.
        qubits: Those on which its qubits of interest end.
        spectators: The others, if it twirls: their levels can bear on the readout too.
        flips: The readout errors that a Qibo circuit gives ``qubits``.
        randomisations: What its circuits draw.

    Raises:
        UnboundError: It compiles only once it is bound, so each variant needs a sampler of its own.
    """

    corrects_steering = takes_points = False

    def __init__(
        self,
        device: CircuitDevice,
        state: State,
        values: RealArray,
        twirls: bool = False,
        undoes_excitation: bool = False,
    ) -> None:
        self.device, self._values = device, values
        self.twirls, self.undoes_excitation = twirls, undoes_excitation
        self.randomisations: list[Randomisation] = []
        # Setting the amplitudes would wipe a flip at the start.
        found = device.capabilities
        found = replace(found, initializes=found.initializes and not undoes_excitation)
        try:
            self._state = routed(state, found)
        except UnboundError:
            if len(values) > 1:
                raise
            self._state = routed(state.bound(values[0]), found)
        if undoes_excitation:
            self._state = _without_first_resets(self._state)
        if not self.corrects_steering and steers(self._state.body):
            warn(
                "Readings steer this circuit, and a wrong record applies the wrong gates. Those "
                "errors are left in the result. qmt.Estimator corrects them, if it twirls."
            )
        self.busy: Group = self._state.qubits or ()
        self.qubits: Group = tuple(self.busy[end] for end in self._state.ends)
        self.spectators = tuple(q for q in self.busy if twirls and q not in self.qubits)
        flips = {} if state.source is None else state.source.flips
        ends = zip(state.ends, self.qubits, strict=True)
        self.flips = {qubit: flips[end] for end, qubit in ends if end in flips}

    @property
    @abstractmethod
    def layer(self) -> BasisChangeLayer:
        """The gates in which its circuits end."""

    @property
    @abstractmethod
    def pulses(self) -> Entry:
        """What a checkpoint must know of how that layer is played."""

    @abstractmethod
    def codes(self, plan: Plan) -> IntArray:
        """Return each row's choice among that layer's gates, for each of its qubits."""

    @abstractmethod
    def calibration(self, held: Any, drifts: Sequence[Drift | None]) -> Calibration:
        """Return what reads its shots, from a calibrator's calibration and each qubit's drift."""

    def follow(self, held: Any, letters: Bits) -> bool:
        """Suit the layer to a calibration, and tell if earlier shots of these strings are void."""
        return False

    def reading_twirls(self, plan: Plan) -> Bits | None:
        """Return what each row does about each reading that steers the circuit, if anything."""
        return None

    def pairings(self, plan: Plan) -> NDArray[Any] | None:
        """Return each qubit's partner in each row, if settings may have pairs."""
        return None

    def randomised(self, plan: Plan, rng: np.random.Generator) -> Plan:
        """Return a plan with its flips."""
        for randomisation in self.randomisations:
            plan = randomisation.applied(plan, rng)
        return plan

    def require_room(self, shots: int) -> None:
        """Refuse shots that would not fit in memory, with the copies made in sorting them."""
        require_room(
            (shots, -(-len(self.qubits) // 4)), "The shots", "Take fewer settings or shots."
        )

    def request(self, plan: Plan, rng: np.random.Generator) -> Request:
        """Ask for the ``StateShots`` of each variant in a plan."""
        self.require_room(int(plan.shots.sum()))
        plan = self.randomised(plan, rng)
        codes, starts = self.codes(plan), [plan.start_flips.flips] if plan.start_flips else []
        more = {"readings": self.reading_twirls(plan), "pairs": self.pairings(plan)}
        further = {name: value for name, value in more.items() if value is not None}
        keys = np.hstack(
            [
                np.ascontiguousarray(part).view(np.uint8)
                for part in (plan.variants[:, None], codes, *starts, *further.values())
            ]
        )
        first, rows = distinct(keys)
        stage = {"bases": codes[first], **self.pulses}
        stage |= {name: array[first] for name, array in further.items()}
        return self.entries(self.table(plan, first), rows, plan.shots, stage, plan.shots_of)

    @property
    def limits(self) -> Limits:
        """Those of the jobs that play it."""
        bases, zero = np.zeros((1, len(self.qubits)), dtype=np.uint8), np.zeros(1, dtype=np.int64)
        return self.request(Plan(zero, bases, zero + 32), np.random.default_rng(0)).runner.limits

    def table(self, plan: Plan, rows: IntArray | slice = slice(None)) -> CircuitTable:
        """Return the circuits of some rows of a plan."""
        first: tuple[Rotations, ...] = ()
        if plan.start_flips is not None and (starts := plan.start_flips.flips[rows]).any():
            qubits = range(len(self.busy))
            first = pulse_layers(qubits, PAULI_PHASES[:2], starts.astype(np.int64), at_start=True)
        twirls = None if (all_twirls := self.reading_twirls(plan)) is None else all_twirls[rows]
        states = StateRows(self._state, self._values, plan.variants[rows], twirls)
        return self.layer.table(self.busy, states, self.codes(plan)[rows], first)

    def entries(
        self,
        table: CircuitTable,
        rows: IntArray,
        shots: IntArray,
        stage: Entry,
        receive: Callable[[Bits], Any],
        changes: Sequence[BasisChange] = (),
    ) -> Request:
        """Ask for outcomes of their own for each entry of ``rows``, one entry after another."""
        changes = changes or self.layer.changes

        def by_entry(bits: Bits) -> Any:
            outcomes = joined_outcomes(bits, changes)
            if (np.diff(rows) < 0).any():
                # An earlier release's checkpoint can hold a multiple of these shots.
                each = np.repeat(rows, shots * len(bits) // shots.sum())
                outcomes[np.argsort(each, kind="stable")] = outcomes.copy()
            return receive(outcomes)

        runner, width = self.device.runner(table), table.measurement.num_clbits
        return Request(runner, np.bincount(rows, shots).astype(np.int64), width, stage, by_entry)

    def twirl_request(
        self, layer: BasisChangeLayer, shots: int, rng: np.random.Generator
    ) -> Request:
        """Ask for the ``TwirlRecord`` of a layer whose bases are those of ``FLIPS``."""
        flips, sets = balanced_flips(len(self.qubits) + len(self.spectators), rng)
        each = -(-shots // len(flips))

        def record(bits: Bits) -> TwirlRecord:
            circuits = [*map(Shots.merged, np.split(bits, len(flips)))]
            return twirl_record(self.qubits, self.spectators, flips, sets, circuits)

        runner = self.device.runner(self.twirl_table(layer, flips))
        numbers = np.full(len(flips), each)
        return Request(runner, numbers, len(self.qubits), {"flips": flips}, record, calibrates=True)

    def twirl_table(self, layer: BasisChangeLayer, flips: IntArray) -> CircuitTable:
        """Return the circuits that only flip the qubits, and read them."""
        return layer.table(self.qubits, np.zeros((len(flips), len(self.qubits), 2)), flips)


def twirl_record(
    qubits: Group, spectators: Group, flips: IntArray, sets: IntArray, shots: Sequence[Shots]
) -> TwirlRecord:
    """Return the record of a twirl's calibration, from each circuit's flips, set and shots."""
    sizes = [len(row.counts) for row in shots]
    bits = np.vstack(
        [
            row.bits ^ (row_flips[: len(qubits)] > 0)
            for row, row_flips in zip(shots, flips, strict=True)
        ]
    )
    counts = np.concatenate([row.counts for row in shots])
    return TwirlRecord(qubits, spectators, bits, counts, np.repeat(sets, sizes))


def _without_first_resets(state: State) -> State:
    """Leave out the resets that would wipe a flip at the start. They do nothing to ``|0>``."""
    body = without_first_resets(state.body)
    if any(name.startswith(("reset", "measure_reset")) for name in operation_names(body)):
        warn(
            "The circuit resets qubits in its course, and the excitation that this leaves is not "
            "corrected: only that at the start is."
        )
    return replace(state, body=body)
