"""What keeps, grows and checks a calibration, which tasks and calls share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._checks import flag, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Group, IntArray, Qubit, RealArray
from qmt_plugin.circuits._state import State
from qmt_plugin.detectors._drift import FreshCounts
from qmt_plugin.estimation._reporting import UnmeasuredHeat
from qmt_plugin.estimation.planning._budget import Growth
from qmt_plugin.estimation.planning._planner import Goal
from qmt_plugin.experiments.states._state_sampler import StateSampler
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.preparation._preparation import PreparationChoice
from qmt_plugin.readout._drift import warn_of_drift
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.shadows._calibration import ShadowCalibration

SamplerT = TypeVar("SamplerT", bound=StateSampler)
# The shots of each circuit of a first calibration, however small max_shots is.
FEWEST_IN_A_PINCH = 100


class Client(Protocol):
    """A task, as far as its calibration follows it."""

    sampler: Any
    goal: Goal
    observables: Sequence[Sequence[PauliSum]]
    is_drawn: bool

    @property
    def state_shots(self) -> int:
        """The most shots that a row has been given, or is sure to get."""

    @property
    def setting_shots(self) -> int:
        """The same for each setting that a row needs."""

    @property
    def is_open(self) -> bool:
        """Whether any row is sure to take a further round."""


# Requests, each with the task that pays for it.
Work: TypeAlias = list[tuple[Any, Request]]


@dataclass(frozen=True)
class CalibrationOptions:
    """How a user wants a state's measurement calibrated.

    Attributes:
        given: The calibration to use as it is, if any.
        calibrates: Whether to take one. If there is none either way, the measurement is ideal.
        shots: Those of each of its circuits, if they were given.
        choice: What is done about the preparation.
        twirls: Whether the readout is twirled.
        checks_device: Whether a given calibration must be of the same device and settings.
        checks_drift: Whether a few circuits check what is reused.
    """

    given: Any
    calibrates: bool
    shots: int | None
    choice: PreparationChoice
    twirls: bool
    checks_device: bool
    checks_drift: bool

    @classmethod
    def of(
        cls,
        calibration: object,
        shots: object,
        choice: PreparationChoice,
        twirls: bool,
        check_calibration: object = True,
        check_drift: object = True,
        name: str = "calibration",
    ) -> Self:
        """Check a user's arguments. The first, which has this ``name``, may be a calibration."""
        given = calibration if isinstance(calibration, ShadowCalibration | ReadoutModel) else None
        if given is None and not isinstance(calibration, bool | np.bool_):
            raise InputError(
                f"{name} is {calibration!r}; give True, False, a ReadoutModel, or the calibration "
                "of a shadow that has one."
            )
        if isinstance(given, ReadoutModel) and given.preparation is None and not choice.is_ideal:
            raise InputError(
                "The model took its probes to be ideal, so it has charged their errors to the "
                'detectors. Leave it out, or calibrate with preparation="measured".'
            )
        choice.require_same(None if given is None else given.preparation, name)
        if (twirls or not choice.is_ideal) and given is None and not calibration:
            raise InputError(
                "twirl=True and a measured preparation work through the calibration, and "
                "calibration is False. Leave one or the other out."
            )
        shots = None if shots is None else whole_number(shots, "calibration_shots")
        checks = flag(check_calibration, "check_calibration"), flag(check_drift, "check_drift")
        return cls(given, given is None and bool(calibration), shots, choice, twirls, *checks)


class Calibrator(ABC, Generic[SamplerT]):
    """A way to calibrate: each basis with its rotation, the readout alone, or a full twirl.

    Attributes:
        calibration: That of all qubits so far.
        fresh: What the latest round saw of each qubit.
        has_warned: Whether this call has warned of a drift.
        heat: What warns of an excitation that it does not measure, unless the user chose so.
        is_paired: Whether each round holds a calibration of its own, which all tasks share.
    """

    is_paired = entangles = False

    def __init__(self, options: CalibrationOptions) -> None:
        self.options, self.calibration = options, options.given
        self.heat: UnmeasuredHeat | None = UnmeasuredHeat()
        self.begin_call()

    def begin_call(self) -> None:
        """Note that whatever is calibrated by now is reused, and so due for a check."""
        self.fresh: dict[Qubit, FreshCounts] = {}
        self._checked: dict[Qubit, tuple[RealArray, RealArray]] = {}
        self.has_warned = False
        # What this call has calibrated or checked.
        self._current: set[Any] = set()

    def copied(self) -> Self:
        """Return a copy that a call can work on, and that is dropped if the call fails."""
        twin = copy.copy(self)
        vars(twin).update(
            {k: dict(value) for k, value in vars(self).items() if isinstance(value, dict)}
        )
        twin.begin_call()
        return twin

    def preview(self, states: Sequence[State]) -> None:
        """Settle whatever all tasks of a call must agree on."""

    @abstractmethod
    def sampler(self, device: CircuitDevice, state: State, values: RealArray) -> SamplerT:
        """Place a state, and refuse it if the device or a given calibration does not suit it."""

    @abstractmethod
    def suited(self, goal: Goal, sampler: SamplerT) -> Goal:
        """Return a goal with what this way of measuring means for its plans."""

    def of(self, sampler: SamplerT) -> Any:
        """Return the calibration that corrects a state's shots, if there is one yet."""
        return self.calibration

    @abstractmethod
    def first(self, clients: Sequence[Client], rng: np.random.Generator) -> Work:
        """Return the requests for whatever these tasks need, and is not calibrated yet."""

    def must_come_first(self, queues: bool) -> bool:
        """Tell whether the states' circuits had better wait for the calibration's result."""
        return False

    def beside(self, shots: Mapping[Any, int], rng: np.random.Generator, is_first: bool) -> Work:
        """Return what must run among so many shots of each task, such as a check for drift."""
        return []

    def growth(self, client: Client) -> Growth:
        """Return how a task's calibration can grow on its own."""
        return Growth(np.ones(5, int), np.zeros(5), np.arange(5), np.zeros(5, bool))

    @abstractmethod
    def more(self, extra: Mapping[Any, IntArray], rng: np.random.Generator) -> Work:
        """Return the requests that give each task's parts so many more shots."""

    def conclude(self) -> None:
        """Warn of whatever the call's checks have shown."""
        if self._checked:
            then, now = map(np.array, zip(*self._checked.values(), strict=True))
            self.has_warned = warn_of_drift(tuple(self._checked), then, now)

    def _checking(self, qubits: Group, request: Request) -> Request:
        """Return a request for counts then and now, whose result is noted."""

        def note(counts: tuple[RealArray, RealArray]) -> None:
            for qubit, then, now in zip(qubits, *counts, strict=True):
                self.fresh.setdefault(qubit, FreshCounts(then[:2], now[:2], is_pooled=False))
                self._checked[qubit] = then, now + self._checked.get(qubit, (0, 0))[1]

        return request.then(note)
