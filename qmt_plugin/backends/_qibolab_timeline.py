"""When each pulse and reading of a circuit starts, on a clock that its driver can keep."""

import math
from collections import defaultdict
from typing import Any, NamedTuple, Self

import qibolab

# Shorter waits, in ns, are rounding errors.
_NO_TIME = 1e-6


class Clock:
    """How a driver counts time, in ns. This one plays every duration as it is written."""

    # Steps start at multiples of this, or at any time if it is zero.
    tick = 0

    def duration(self, channel: str, step: Any) -> float:
        """Return for how long a pulse or a reading keeps its channel busy."""
        return step.duration

    def can_wait(self, duration: float) -> bool:
        """Tell whether a channel can pause for so many whole ticks."""
        return True

    def delay(self, duration: float) -> Any:
        """Return the step that makes a channel pause for exactly so long."""
        return qibolab.Delay(duration=duration)


class Timed(NamedTuple):
    """A pulse, a reading or a virtual Z, with its start."""

    channel: str
    start: float
    step: Any


class Timeline:
    """Steps at fixed times.

    Qibolab's compiler keeps channels together by delays, which holds only if each step lasts as
    long as it says. Here the delays are worked out last, from what the driver makes of the steps.

    Attributes:
        steps: In the order in which each channel plays them.
        end: When the last step or wait is over.
    """

    def __init__(self, clock: Clock) -> None:
        self.steps: list[Timed] = []
        self.end = 0.0
        self._clock = clock
        # When each channel first plays, and when it has finished.
        self._first: dict[str, float] = {}
        self._free: dict[str, float] = {}

    @classmethod
    def of_gate(cls, sequence: Any, clock: Clock) -> Self:
        """Return the timeline of a native gate."""
        gate, ready = cls(clock), defaultdict[str, float](float)
        for channel, step in sequence.align_to_delays():
            start, length = ready[channel], step.duration
            if not isinstance(step, qibolab.Delay | qibolab.VirtualZ):
                start = gate._playable(start, {channel: 0.0})
                length = clock.duration(channel, step)
                gate._first.setdefault(channel, start)
                gate._free[channel] = start + length
            if not isinstance(step, qibolab.Delay):
                gate.steps.append(Timed(channel, start, step))
            ready[channel] = start + max(length, step.duration)
        gate.end = max(ready.values(), default=0.0)
        return gate

    @property
    def readings(self) -> list[Timed]:
        """Its acquisitions."""
        kinds = qibolab.Readout | qibolab.Acquisition
        return [timed for timed in self.steps if isinstance(timed.step, kinds)]

    def add(self, part: "Timeline", earliest: float) -> float:
        """Start a gate or a circuit in one piece, as soon as the clock allows. Return its end."""
        start = self._playable(earliest, part._first)
        self.steps += [Timed(channel, start + time, step) for channel, time, step in part.steps]
        self._first = {on: start + time for on, time in part._first.items()} | self._first
        self._free |= {on: start + time for on, time in part._free.items()}
        self.end = max(self.end, start + part.end)
        return start + part.end

    def rewind_frames(self) -> None:
        """Undo all virtual Z gates at the end, so that whatever follows starts in its own frame."""
        totals: dict[str, float] = defaultdict(float)
        for channel, _, step in self.steps:
            if isinstance(step, qibolab.VirtualZ):
                totals[channel] += step.phase
        for channel, total in totals.items():
            if phase := math.remainder(-total, math.tau):
                self.steps.append(Timed(channel, self.end, qibolab.VirtualZ(phase=phase)))

    def sequence(self) -> Any:
        """Return the steps with one delay for each pause, which a virtual Z does not divide."""
        sequence, free = qibolab.PulseSequence(), defaultdict[str, float](float)
        for channel, start, step in self.steps:
            if not isinstance(step, qibolab.VirtualZ):
                if start - free[channel] > _NO_TIME:
                    sequence.append((channel, self._clock.delay(start - free[channel])))
                free[channel] = start + self._clock.duration(channel, step)
            sequence.append((channel, step))
        return sequence

    def _playable(self, earliest: float, offsets: dict[str, float]) -> float:
        """Return the first start at which each channel can wait for its next step, so far later."""
        clock = self._clock
        if not clock.tick or not offsets:
            return earliest
        start = clock.tick * math.ceil(earliest / clock.tick - _NO_TIME)
        leads = [offset - self._free.get(channel, 0.0) for channel, offset in offsets.items()]
        while not all(start + lead == 0 or clock.can_wait(start + lead) for lead in leads):
            start += clock.tick
        return start
