"""What each of Qibolab's drivers must be sent, so that it plays what a timeline says."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, ClassVar

import qibolab

from qmt_plugin.backends._qibolab_timeline import Clock, Timed, Timeline
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import IntArray
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._runner import MAX_EXECUTIONS

_INSTRUMENTS = "qibolab._core.instruments"


class Driver(Clock):
    """A driver of which nothing is known. It gets each circuit as a sequence of its own."""

    name: ClassVar[str] = ""
    # What goes wrong when a user runs circuits on it through Qibo's backend.
    fault_in_exports: ClassVar[str] = ""

    def __init__(self, platform: Any) -> None:
        self._platform = platform

    @property
    def fault_in_two_readings(self) -> str:
        """Why a circuit cannot read a qubit twice, if it cannot."""
        return ""

    def require_playable(self, circuit: Timeline) -> None:
        """Refuse a circuit that would fail or be played wrongly."""

    def most_shots(self, circuit: Timeline) -> int:
        """Return the most shots of a circuit that one execution can take."""
        return MAX_EXECUTIONS

    def uploads(self, circuits: Sequence[Timeline], shots: int, relaxation: int) -> list[Any]:
        """Return the sequences for one execution."""
        return [circuit.sequence() for circuit in circuits]

    def fault_in_earlier_job(self, rows: IntArray, circuit: Timeline) -> str:
        """Say what went wrong in a job of revision 2 or 3 with such circuits, if anything did."""
        return ""


class _KnownDriver(Driver):
    def require_playable(self, circuit: Timeline) -> None:
        for channel, _, step in circuit.readings:
            if not isinstance(step, qibolab.Readout):
                raise self._refusal(
                    f"cannot time the bare acquisition on {channel!r} with its probe pulse. Write "
                    "that qubit's MZ as one Readout."
                )

    def _refusal(self, cause_and_remedy: str) -> InputError:
        return InputError(f"The {self.name} driver of {self._platform.name} {cause_and_remedy}")


class Qblox(_KnownDriver):
    """Uploads each sequence on its own, so circuits are joined as far as a sequencer holds them."""

    name = "Qblox"
    tick = 1
    # What one sequencer holds. Beyond its bins, the driver returns shots in the wrong shape.
    _ACQUISITIONS, _BINS, _INSTRUCTIONS = 32, 2**17, 12_288
    # The driver loops over the longest wait, and the rest must be a wait too.
    _SHORTEST_WAIT, _LONGEST_WAIT = 4, 2**16 - 1
    # So many steps fit in any sequencer, and the driver's time grows with their square.
    _JOINED_STEPS = 1000

    def __init__(self, platform: Any) -> None:
        from qibolab._core.instruments.qblox.utils import time_of_flights

        super().__init__(platform)
        self._flights = time_of_flights(platform.parameters.configs)
        first, *others = _controllers(platform)
        self._may_join = not others and first.play.__module__.startswith(f"{_INSTRUMENTS}.qblox")

    def duration(self, channel: str, step: Any) -> float:
        """Return whole nanoseconds. The driver lengthens a readout by its time of flight."""
        if isinstance(step, qibolab.Readout):
            return int(self._flights[channel]) + int(step.acquisition.duration)
        return int(step.duration)

    def can_wait(self, duration: float) -> bool:
        return duration % self._LONGEST_WAIT >= self._SHORTEST_WAIT

    def require_playable(self, circuit: Timeline) -> None:
        """Refuse a circuit that does not fit in a sequencer."""
        super().require_playable(circuit)
        ((channel, readings),) = _readings(circuit).most_common(1)
        if readings > self._ACQUISITIONS:
            raise self._refusal(
                f"holds {self._ACQUISITIONS} readings of a channel, and the circuit has {readings} "
                f"on {channel!r}. Read that qubit less often."
            )
        # A pulse takes one instruction for its phase, and a long wait takes a loop.
        lines = Counter[str]()
        for channel, step in circuit.sequence():
            if isinstance(step, qibolab.Delay):
                lines[channel] += 1 if step.duration <= self._LONGEST_WAIT else 4
            elif not isinstance(step, qibolab.VirtualZ):
                lines[channel] += 2
        ((channel, most),) = lines.most_common(1)
        # The rest is for the loop over shots, and for rows with a few more pulses.
        if most > 0.99 * self._INSTRUCTIONS:
            raise self._refusal(
                f"can count on {self._INSTRUCTIONS:,} instructions for a channel, and the circuit "
                f"takes about {most:,} on {channel!r}. Use a shallower circuit."
            )

    def most_shots(self, circuit: Timeline) -> int:
        return self._BINS // max(_readings(circuit).values())

    def uploads(self, circuits: Sequence[Timeline], shots: int, relaxation: int) -> list[Any]:
        """Join circuits, with the relaxation time between them."""
        room = min(self._ACQUISITIONS, self._BINS // shots) if self._may_join else 0
        joined, readings = list[Timeline](), Counter[str]()
        for circuit in circuits:
            readings += _readings(circuit)
            if (
                joined
                and max(readings.values()) <= room
                and len(joined[-1].steps) + len(circuit.steps) <= self._JOINED_STEPS
            ):
                joined[-1].rewind_frames()
                joined[-1].add(circuit, joined[-1].end + relaxation)
            else:
                joined.append(Timeline(self))
                joined[-1].add(circuit, 0)
                readings = _readings(circuit)
        return [
            qibolab.PulseSequence((on, _without_tiny_phase(step)) for on, step in whole.sequence())
            for whole in joined
        ]

    def fault_in_earlier_job(self, rows: IntArray, circuit: Timeline) -> str:
        if len(rows) == 1 == max(_readings(circuit).values()):
            return ""
        return "readings came up to 20 µs late, so the qubits' decay looks like readout error"


class RFSoC(_KnownDriver):
    """Sends each sequence to a Qibosoq server, whose version cannot be known."""

    name = "RFSoC"
    fault_in_exports = (
        "drops the time before a virtual Z, and can swap the shots of qubits that are read together"
    )
    # In ns. It puts readings in order, and is far too short for the board's clock.
    _NUDGE = 1e-4

    @property
    def fault_in_two_readings(self) -> str:
        """Why a circuit cannot read a qubit twice. One that an earlier revision began must end."""
        if journal().revision < 4:
            return ""
        return "The RFSoC driver's released servers mix up the shots of two readings of a channel."

    def require_playable(self, circuit: Timeline) -> None:
        """Refuse a circuit whose shots would be mixed up, or could not be classified."""
        super().require_playable(circuit)
        readings, channels = _readings(circuit), self._platform.channels
        ((channel, most),) = readings.most_common(1)
        if most > 1 and self.fault_in_two_readings:
            raise InputError(
                f"The circuit reads {channel!r} of {self._platform.name} {most} times. "
                f"{self.fault_in_two_readings} Use MeasurementTomography, which reads once."
            )
        for channel in readings:
            config = self._platform.config(channel)
            if config.threshold is None or config.iq_angle is None:
                raise self._refusal(
                    f"cannot classify the shots of {channel!r}. Set its threshold and iq_angle."
                )
        starts = {channel: start for channel, start, _ in reversed(circuit.readings)}
        in_order = [starts[channel] for channel in sorted(starts)]
        inputs = {channels[channel].path for channel in starts}
        if len(inputs) < len(starts) or in_order != sorted(in_order):
            raise self._refusal(
                f"would mix up the shots of {sorted(starts)}, since they share an input or start "
                "in another order. Give each its own input and the same start, or use one qubit."
            )

    def most_shots(self, circuit: Timeline) -> int:
        """Return the most shots of a circuit that one execution can take. One cannot be mixed."""
        return 1 if max(_readings(circuit).values()) > 1 else MAX_EXECUTIONS

    def uploads(self, circuits: Sequence[Timeline], shots: int, relaxation: int) -> list[Any]:
        """Return sequences without a virtual Z, since the driver drops the time before one."""
        return [self._in_order(circuit).sequence().to_relative_phases() for circuit in circuits]

    def _in_order(self, circuit: Timeline) -> Timeline:
        """The server lists channels as they are first read, and the driver takes them by name."""
        nudges = {channel: k * self._NUDGE for k, channel in enumerate(sorted(_readings(circuit)))}
        nudged = Timeline(self)
        nudged.steps = [Timed(on, at + nudges.get(on, 0), step) for on, at, step in circuit.steps]
        return nudged

    def fault_in_earlier_job(self, rows: IntArray, circuit: Timeline) -> str:
        """Say what went wrong in a job of revision 2 or 3."""
        return "shots of different circuits and qubits were mixed up, and waits were dropped"


class QuantumMachines(_KnownDriver):
    """Joins sequences itself, and rounds every duration up to its clock."""

    name = "Quantum Machines"
    tick = 4
    _SHORTEST = 16

    def duration(self, channel: str, step: Any) -> float:
        """Return the length to which the driver pads a step."""
        from qibolab._core.instruments.qm.config.pulses import baked_duration
        from qibolab._core.instruments.qm.controller import channel_sampling_rate

        if isinstance(step, qibolab.Readout):
            channel, step = self._platform.channels[channel].probe, step.acquisition
        rate = channel_sampling_rate(self._platform.config(channel))
        return int(baked_duration(step.duration, rate))

    def can_wait(self, duration: float) -> bool:
        return duration >= self._SHORTEST

    def delay(self, duration: float) -> Any:
        """Return a delay that is rounded up to this one. A whole tick would get one more."""
        return qibolab.Delay(duration=duration - 1)

    def uploads(self, circuits: Sequence[Timeline], shots: int, relaxation: int) -> list[Any]:
        """Start each circuit on all channels at once, which the driver's own delays do not."""
        channels = sorted({timed.channel for circuit in circuits for timed in circuit.steps})
        sequences = []
        for circuit in circuits:
            circuit.rewind_frames()
            sequences.append(qibolab.PulseSequence())
            sequences[-1].align(channels)
            sequences[-1].extend(circuit.sequence())
        return sequences

    def fault_in_earlier_job(self, rows: IntArray, circuit: Timeline) -> str:
        pausing = {on for on, step in circuit.sequence() if isinstance(step, qibolab.Delay)}
        if pausing <= _readings(circuit).keys():
            return ""
        return "the channels drifted apart by 4 ns at each wait, so gates could overlap"


class Keysight(_KnownDriver):
    """Joins sequences itself, in one program."""

    name = "Keysight"

    def duration(self, channel: str, step: Any) -> float:
        """Return a step's length. The driver acquires for as long as it probes."""
        return (step.probe if isinstance(step, qibolab.Readout) else step).duration

    def uploads(self, circuits: Sequence[Timeline], shots: int, relaxation: int) -> list[Any]:
        """End the last sequence with a wait, since none that equals it would get to relax."""
        for circuit in circuits:
            circuit.rewind_frames()
        sequences = super().uploads(circuits, shots, relaxation)
        sequences[-1].append((circuits[-1].readings[-1].channel, qibolab.Delay(duration=20)))
        return sequences

    def fault_in_earlier_job(self, rows: IntArray, circuit: Timeline) -> str:
        if len(rows) > 1 and any(s.duration != s.probe.duration for *_, s in circuit.readings):
            return "readings drifted away from their pulses, as probes and acquisitions differ"
        if rows[-1] in rows[:-1]:
            return "a circuit that was repeated may have started before its qubits had relaxed"
        return ""


_DRIVERS: dict[str, type[Driver]] = {
    f"{_INSTRUMENTS}.qblox.cluster": Qblox,
    f"{_INSTRUMENTS}.qibosoq.board": RFSoC,
    f"{_INSTRUMENTS}.qm.controller": QuantumMachines,
    f"{_INSTRUMENTS}.keysight.qcs": Keysight,
}


def driver_of(platform: Any) -> Driver:
    """Return the driver of a platform as it is now. A subclass has the habits of its base."""
    modules = (kind.__module__ for found in _controllers(platform) for kind in type(found).__mro__)
    return next((_DRIVERS[name] for name in modules if name in _DRIVERS), Driver)(platform)


def _controllers(platform: Any) -> list[Any]:
    return [found for found in platform.instruments.values() if hasattr(found, "play")]


def _readings(circuit: Timeline) -> Counter[str]:
    return Counter(timed.channel for timed in circuit.readings)


def _without_tiny_phase(step: Any) -> Any:
    """The Qblox driver skips a phase that is nearly zero, and then asserts that it is zero."""
    if isinstance(step, qibolab.Pulse) and 0 < abs(step.relative_phase) < 1e-7:
        return step.model_copy(update={"relative_phase": 0.0})
    return step
