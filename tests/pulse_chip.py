"""Three qubits in a line that obey timed pulses, and object to any that comes at a wrong time."""

from typing import NamedTuple

import numpy as np
import qibolab
from qiskit.circuit.library import RGate

RELAXATION, RING_DOWN = 100_000, 1000
# In ns. Few are multiples of an instrument's clock, and no two qubits are alike.
DRIVE, FLUX, FLIGHT = (38, 41, 52.5), {0: 67, 2: 30}, (220, 252, 288)
PROBE, ACQUISITION = (900, 840, 760), (1000, 840, 808)
HALF_TURN = (0.5, 0.3, 0.8)
# A CZ turns both qubits about Z, which the native gate undoes.
CZ_PHASES = {0: (0.7, -1.9), 2: (2.3, 0.4)}
FLIPS = ((0.02, 0.08), (0.05, 0.11), (0.01, 0.04))
# The most that an instrument's clock can hold a step back.
SLACK = 20


class Event(NamedTuple):
    start: float
    duration: float
    channel: str
    amplitude: float = 0.0
    phase: float = 0.0
    # The name under which an instrument stores a reading.
    key: object = None

    @property
    def qubit(self):
        return int(self.channel[0])

    @property
    def kind(self):
        return self.channel[2:]


class Chip:
    """The flux line of qubit 0 or 2 makes a CZ with qubit 1.

    Attributes:
        circuits: The events between two relaxations, timed from the first.
        uploads: How many programs it was sent.
        waits: The pauses of the whole chip that a test has written, in ns.
    """

    def __init__(self):
        self.circuits, self.uploads, self.waits = [], 0, []
        self._rng = np.random.default_rng(0)

    def play(self, events, shots):
        """Return the bits of each reading, by its key."""
        self.uploads += 1
        bits, end = {}, -np.inf
        for event in sorted(events, key=lambda event: event.start):
            if event.start - end > RELAXATION - SLACK:
                self.circuits.append([])
                kets = np.zeros((shots, 2, 2, 2), complex)
                kets[:, 0, 0, 0], origin, free = 1, event.start, np.full(3, -np.inf)
            else:
                self._check_pause(event.start - end)
            acted_on = [event.qubit, 1] if event.kind == "flux" else [event.qubit]
            assert event.start > free[acted_on].max() - 1e-3, f"{event} comes too early"
            end = max(end, event.start + event.duration)
            free[acted_on] = event.start + event.duration
            if event.kind == "acquisition":
                free[acted_on] += RING_DOWN
                bits[event.key] = self._read(kets, event.qubit)
            else:
                kets = _turned(kets, event)
            self.circuits[-1].append(event._replace(start=event.start - origin))
        return bits

    def _check_pause(self, pause):
        allowed = [(-np.inf, 0), *((wait, wait) for wait in self.waits)]
        if any(event.kind == "acquisition" for event in self.circuits[-1]):
            # Qblox counts the time of flight, with 340 ns of its own, as part of a reading.
            beyond_probe = max(np.add(FLIGHT, ACQUISITION) - PROBE) + 340
            allowed.append((0, RING_DOWN + beyond_probe))
        assert any(low - 1e-3 < pause <= high + SLACK for low, high in allowed), (
            f"Nothing plays for {pause} ns"
        )

    def _read(self, kets, qubit):
        levels = np.moveaxis(kets, 1 + qubit, 1)
        chances = (abs(levels[:, 1]) ** 2).sum(axis=(1, 2))
        found = 1 * (self._rng.random(len(kets)) < chances)
        levels[np.arange(len(kets)), 1 - found] = 0
        kets /= np.sqrt(np.where(found, chances, 1 - chances))[:, None, None, None]
        return found ^ (self._rng.random(len(kets)) < np.take(FLIPS[qubit], found))


def _turned(kets, event):
    if event.kind == "drive":
        turn = RGate(np.pi * event.amplitude / HALF_TURN[event.qubit], event.phase).to_matrix()
        axis = 1 + event.qubit
        return np.moveaxis(np.moveaxis(kets, axis, -1) @ turn.T, -1, axis)
    own, middle = np.indices((2, 2, 2))[[event.qubit, 1]]
    phases = CZ_PHASES[event.qubit]
    return kets * np.exp(1j * (np.pi * own * middle + phases[0] * own + phases[1] * middle))


def native_gates():
    """Return the gates as a lab would have tuned them."""

    def pulse(duration, amplitude):
        return qibolab.Pulse(duration=duration, amplitude=amplitude, envelope=qibolab.Rectangular())

    def reading(q):
        acquisition = qibolab.Acquisition(duration=ACQUISITION[q])
        return qibolab.Readout(acquisition=acquisition, probe=pulse(PROBE[q], 0.1))

    def cz(q):
        turns = zip((q, 1), CZ_PHASES[q], strict=True)
        frames = [(f"{k}/drive", qibolab.VirtualZ(phase=phase)) for k, phase in turns]
        return [(f"{q}/flux", pulse(FLUX[q], 0.2)), *frames]

    single = {
        q: {
            "RX": [(f"{q}/drive", pulse(DRIVE[q], HALF_TURN[q]))],
            "MZ": [(f"{q}/acquisition", reading(q))],
        }
        for q in range(3)
    }
    return {"single_qubit": single, "two_qubit": {(q, 1): {"CZ": cz(q)} for q in FLUX}}
