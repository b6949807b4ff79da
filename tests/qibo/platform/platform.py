"""Two emulated transmons whose readings are flipped, as a folder of ``QIBOLAB_PLATFORMS``."""

from pathlib import Path

import numpy as np
from qibolab._core.instruments.emulator import EmulatorController

from qmt_plugin.qibo._emulator import emulated_backend

FLIPS = [(0.02, 0.06), (0.05, 0.15)]
EXCITED = [0.08, 0.03]
RNG = np.random.default_rng(1)


def flipped(bits, transmon):
    return (bits != (RNG.random(bits.shape) < np.take(FLIPS[transmon], bits.astype(int)))) * 1


def with_flips(controller):
    """Wrap the emulator's own method, by which the library knows that it does not collapse."""
    play = EmulatorController.play

    def flipping(self, configs, sequences, options, sweepers):
        results = play(self, configs, sequences, options, sweepers)
        for sequence in sequences:
            for channel, step in sequence.acquisitions:
                results[step.id] = flipped(results[step.id], int(channel[0]))
        return results

    flipping.__module__ = play.__module__
    return type("Flipping", (EmulatorController,), {"play": flipping})(**controller)


class Warm(EmulatorController):
    """Perfect pulses on qubits that can start in 1, and readings that collapse them."""

    def play(self, configs, sequences, options, sweepers):
        results, shots = {}, options.nshots
        for sequence in sequences:
            kets = [np.eye(2, dtype=complex)[(RNG.random(shots) < p) * 1] for p in EXCITED]
            frames = [0.0, 0.0]
            for channel, step in sequence:
                q = int(channel[0])
                if step.kind == "virtualz":
                    frames[q] += step.phase
                elif step.kind == "pulse":
                    half = np.pi / 2 * step.amplitude / 0.4187
                    side = -1j * np.sin(half) * np.exp(1j * (step.relative_phase + frames[q]))
                    kets[q] = kets[q] @ np.array(
                        [[np.cos(half), side], [-side.conj(), np.cos(half)]]
                    )
                elif step.kind == "readout":
                    bits = (RNG.random(shots) < abs(kets[q][:, 1]) ** 2) * 1
                    kets[q], results[step.id] = np.eye(2, dtype=complex)[bits], flipped(bits, q)
        return results


def create():
    name = Path(__file__).parent.name
    platform = emulated_backend(["A1", "B2"] if name == "warm" else [0, 1]).platform
    fields = {"address": "", "channels": platform.instruments["emulator"].channels}
    platform.instruments["emulator"] = Warm(**fields) if name == "warm" else with_flips(fields)
    platform.name = name
    return platform
