"""A Qibolab platform for rehearsals, whose detectors have the faults of real ones."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import qibolab
from numpy.typing import ArrayLike
from qibolab.instruments.dummy import DummyInstrument
from scipy.special import ndtri

from qmt_plugin.backends._qibolab_timeline import Clock, Timeline
from qmt_plugin.base._checks import generator, real_array, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, IntArray, QiboBackend, RealArray, Seed
from qmt_plugin.qibo._emulator import SQUARE, backend_of, pulse
from qmt_plugin.qibo._qutrits import Qutrits

# Times are in ns, and frequencies in Hz.
_PULSE_DURATION, _READING_DURATION, _HALF_TURN = 40, 1000, 0.5
_FREQUENCY, _ANHARMONICITY, _RESONATOR = 5e9, -250e6, 7e9


def simulated_chip(
    num_qubits: int,
    *,
    flips: ArrayLike = (0.01, 0.03),
    heat: ArrayLike = 0.0,
    leakage: ArrayLike = 0.0,
    leak_reads_one: ArrayLike = 0.62,
    over_rotation: ArrayLike = 0.0,
    separation: ArrayLike = 5.0,
    seed: Seed = None,
) -> QiboBackend:
    """Return a Qibolab backend that simulates a line of transmons, with CZ gates between them.

    A reading collapses its qubit, and gives a bit or an IQ point. The chip has an ``RX12`` too.
    Each fault is one number for all qubits, or a list with one for each.

    Args:
        num_qubits: Up to 1,000, of which a circuit can entangle about 16.
        flips: ``P(1|0)`` and ``P(0|1)`` of the bits. A point lies in the wrong cloud as often.
        heat: The chance of starting in ``|1>``.
        leakage: The chance of starting in ``|2>``, which follows no ordinary pulse.
        leak_reads_one: The chance that ``|2>`` gives the bit 1. Its cloud lies accordingly.
        over_rotation: How much too far each pulse turns, as a share of its angle.
        separation: The distance between the clouds of 0 and 1, in their standard deviations.
        seed: Fixes the shots of a sequence of runs. Without it, each run's own seed does.

    Example:
        >>> chip = qmt.qibo.simulated_chip(3, flips=(0.02, 0.1))
        >>> model = qmt.ReadoutCalibration([2], tilts=False).run(chip, shots=40_000, seed=1)
        >>> [round(flip.value, 2) for flip in model.flips[2]]
        [0.02, 0.1]
    """
    count = whole_number(num_qubits, "num_qubits", maximum=1000)
    faults = _Faults(
        _each(flips, "flips", (count, 2)),
        _each(heat, "heat", (count,)),
        _each(leakage, "leakage", (count,)),
        _each(leak_reads_one, "leak_reads_one", (count,)),
        _each(over_rotation, "over_rotation", (count,), least=-1),
        _each(separation, "separation", (count,), most=1e6),
    )
    qubits = {
        k: qibolab.Qubit.default(k, drive_extra={(1, 2): f"{k}/drive12"}) for k in range(count)
    }
    channels, configs = dict[str, Any](), dict[str, Any]()
    for qubit in qubits.values():
        tones = {qubit.drive: _FREQUENCY, qubit.probe: _RESONATOR}
        tones[qubit.drive_extra[1, 2]] = _FREQUENCY + _ANHARMONICITY
        channels |= dict.fromkeys(tones, qibolab.IqChannel())
        configs |= {name: {"kind": "iq", "frequency": tone} for name, tone in tones.items()}
        channels[qubit.flux], configs[qubit.flux] = qibolab.DcChannel(), {"kind": "dc", "offset": 0}
        channels[qubit.acquisition] = qibolab.AcquisitionChannel(probe=qubit.probe)
        configs[qubit.acquisition] = {"kind": "acquisition", "delay": 0, "smearing": 0}
    rng = None if seed is None else generator(seed)
    controller = _Controller(address="", channels=channels, faults=faults, rng=rng)
    return backend_of("simulated_chip", controller, qubits, configs, _native_gates(qubits))


def _each(
    given: Any, name: str, shape: tuple[int, ...], least: float = 0, most: float = 1
) -> RealArray:
    values = real_array(given, name)
    if values.shape not in (shape[start:] for start in range(len(shape) + 1)):
        raise InputError(f"{name} has shape {values.shape}; give it once, or for each qubit.")
    if not (least <= values.min() and values.max() <= most):
        raise InputError(f"{name} is {given!r}; give numbers from {least:g} to {most:g}.")
    return np.broadcast_to(values, shape)


def _native_gates(qubits: dict[int, Any]) -> dict[str, Any]:
    half_turn = pulse(_PULSE_DURATION, _HALF_TURN, SQUARE)
    acquisition = {"kind": "acquisition", "duration": _READING_DURATION}
    probe = pulse(_READING_DURATION, 0.1, SQUARE)
    single = {
        name: {
            "RX": [(qubit.drive, half_turn)],
            "RX12": [(qubit.drive_extra[1, 2], half_turn)],
            "MZ": [
                (qubit.acquisition, {"kind": "readout", "acquisition": acquisition, "probe": probe})
            ],
        }
        for name, qubit in qubits.items()
    }
    # Without a step on the second qubit, Qibolab's compiler would not make it wait.
    anchor = {"kind": "virtualz", "phase": 0.0}
    pairs = {
        (k, k + 1): {"CZ": [(qubits[k].flux, half_turn), (qubits[k + 1].drive, anchor)]}
        for k in range(len(qubits) - 1)
    }
    return {"single_qubit": single, "two_qubit": pairs}


@dataclass(frozen=True, eq=False)
class _Faults:
    """Those of each qubit."""

    flips: RealArray
    heat: RealArray
    leakage: RealArray
    leak_reads_one: RealArray
    over_rotation: RealArray
    separation: RealArray

    def start(self, shots: int, rng: np.random.Generator) -> IntArray:
        """Return each qubit's level in each shot."""
        leaks, warms = rng.random((2, shots, len(self.heat)))
        return np.where(leaks < self.leakage, 2, warms < self.heat).T

    def records(self, qubit: int, levels: IntArray, rng: np.random.Generator) -> IntArray:
        """Return the levels as the detector takes them."""
        return levels ^ (rng.random(len(levels)) < np.append(self.flips[qubit], 0)[levels])

    def points(self, qubit: int, records: IntArray, rng: np.random.Generator) -> ComplexArray:
        """Return a point in each record's cloud. Each qubit's plane is turned in its own way."""
        distance, bias = self.separation[qubit], ndtri(self.leak_reads_one[qubit].clip(1e-3, 0.999))
        centres = np.array([-distance / 2, distance / 2, bias + 1j * distance * np.sqrt(3) / 2])
        return (centres[records] + rng.normal(size=(len(records), 2)) @ [1, 1j]) * np.exp(
            1j * (1 + qubit)
        )


class _Controller(DummyInstrument):  # type: ignore[misc]
    """Plays each sequence from the start, in the order of time."""

    faults: Any
    rng: Any = None

    def play(self, configs: Any, sequences: Any, options: Any, sweepers: Any) -> dict[Any, Any]:
        """Return the results of every acquisition."""
        if sweepers or options.acquisition_type is qibolab.AcquisitionType.RAW:
            raise InputError("The simulated chip runs no sweeps, and returns no raw traces.")
        # Qibo seeds NumPy's global generator.
        rng = self.rng or np.random.default_rng(np.random.randint(2**31))  # noqa: NPY002
        wants_points = options.acquisition_type is qibolab.AcquisitionType.INTEGRATION
        results = {}
        for sequence in sequences:
            for key, (qubit, records) in self._records(sequence, options.nshots, rng).items():
                reads_one = rng.random(len(records)) < self.faults.leak_reads_one[qubit]
                shots = np.where(records == 2, reads_one, records)
                if wants_points:
                    shots = self.faults.points(qubit, records, rng).view(float).reshape(-1, 2)
                is_single = options.averaging_mode is qibolab.AveragingMode.SINGLESHOT
                results[key] = shots if is_single else shots.mean(axis=0)
        return results

    def _records(self, sequence: Any, shots: int, rng: np.random.Generator) -> dict[Any, Any]:
        """Return the qubit and the records of each acquisition."""
        state, frames, found = (
            Qutrits(self.faults.start(shots, rng), rng),
            defaultdict[str, float](float),
            {},
        )
        steps = Timeline.of_gate(sequence, Clock()).steps
        for channel, _, step in sorted(steps, key=lambda timed: timed.start):
            number, _, line = channel.partition("/")
            qubit = int(number)
            if isinstance(step, qibolab.VirtualZ):
                frames[channel] += step.phase
            elif line == "drive":
                area = step.amplitude * step.duration / (_HALF_TURN * _PULSE_DURATION)
                half = np.pi / 2 * area * (1 + self.faults.over_rotation[qubit])
                flip = -1j * np.sin(half) * np.exp(1j * (step.relative_phase + frames[channel]))
                state.turn(
                    qubit, np.array([[np.cos(half), -flip.conjugate()], [flip, np.cos(half)]])
                )
            elif line == "drive12":
                state.place(qubit, np.array([0, 2, 1])[state.collapse(qubit)])
            elif line == "flux":
                state.cz(qubit, qubit + 1)
            elif line == "acquisition":
                found[step.id] = qubit, self.faults.records(qubit, state.collapse(qubit), rng)
        return found
