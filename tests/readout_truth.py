"""Readout that is simulated from the textbook, with none of the library's machinery."""

from datetime import UTC, datetime, timedelta
from functools import reduce

import numpy as np
from qiskit.primitives import BitArray
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error

import qmt_plugin as qmt

BLOCH = {
    "0": (0, 0, 1),
    "1": (0, 0, -1),
    "+": (1, 0, 0),
    "-": (-1, 0, 0),
    "r": (0, 1, 0),
    "l": (0, -1, 0),
}


def rotation(tilt, azimuth):
    """The unitary whose first column points at these angles."""
    c, s = np.cos(tilt / 2), np.sin(tilt / 2) * np.exp(1j * azimuth)
    return np.array([[c, -s.conjugate()], [s, c]])


def detector(up, down, tilt=0.0, azimuth=0.0):
    turn = rotation(tilt, azimuth)
    zero = turn @ np.diag([1 - up, down]) @ turn.conj().T
    return qmt.POVM([zero, np.eye(2) - zero])


def classical(assignment):
    return qmt.POVM([np.diag(row) for row in assignment])


def lopsided_assignment(width, rng):
    """A joint assignment matrix with no symmetry."""
    return 0.85 * np.eye(2**width) + 0.15 * rng.dirichlet(np.ones(2**width), 2**width).T


def kron(factors):
    return reduce(np.kron, reversed(factors))


def noisy_aer(detectors, **options):
    """Aer with ``{qubit: (up, down, tilt, azimuth)}``."""
    noise = NoiseModel()
    for qubit, (up, down, tilt, azimuth) in detectors.items():
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
        if tilt:
            undone = np.ascontiguousarray(rotation(tilt, azimuth).conj().T)
            noise.add_quantum_error(coherent_unitary_error(undone), "measure", [qubit])
    return AerSimulator(noise_model=noise, **options)


def bit_array(bits):
    packed = np.packbits(bits, axis=1, bitorder="little")
    return BitArray(packed[:, ::-1].copy(), bits.shape[1])


def misread(states, up, down, rng):
    chances = np.where(states, np.float32(down), np.float32(up))
    return states ^ (rng.random(states.shape, dtype=np.float32) < chances)


def probe_shots(probes, up, down, shots, rng, *, pushes=(), together=(), follows=()):
    """Return a BitArray for each probe.

    ``pushes`` holds (source, victim, chance): an excited source makes the victim read 1.
    ``together`` holds (first, second, chance): both flip at once. ``follows`` holds (source,
    victim, chance): the victim flips if the source's probe is ``+``, whatever the source reads.
    """
    results = []
    for probe in probes:
        letters = probe[::-1]
        z = np.array([BLOCH[letter][2] for letter in letters], dtype=np.float32)
        states = rng.random((shots, len(z)), dtype=np.float32) < (1 - z) / 2
        bits = misread(states, up, down, rng)
        for source, victim, chance in pushes:
            bits[:, victim] |= states[:, source] & (rng.random(shots) < chance)
        for first, second, chance in together:
            bits[:, [first, second]] ^= rng.random((shots, 1)) < chance
        for source, victim, chance in follows:
            bits[:, victim] ^= rng.random(shots) < chance * (letters[source] == "+")
        results.append(bit_array(bits))
    return results


def ghz_shots(up, down, shots, rng):
    states = np.repeat(rng.random((shots, 1)) < 0.5, len(up), axis=1)
    return bit_array(misread(states, up, down, rng))


def month(width, jumps, seed=1, days=30):
    """Return a model for each day. Halfway, P(0|1) of the qubits in ``jumps`` rises by so much."""
    rng, start = np.random.default_rng(seed), datetime(2026, 3, 1, 6, tzinfo=UTC)
    usual, models = rng.uniform([0.002, 0.01], [0.02, 0.04], (width, 2)), []
    for day in range(days):
        rises = [[0, jumps.get(qubit, 0) * (2 * day >= days)] for qubit in range(width)]
        flips = rng.binomial(4000, usual + rises) / 4000
        matrices = {q: [[1 - up, down], [up, 1 - down]] for q, (up, down) in enumerate(flips)}
        time = start + timedelta(day)
        models.append(qmt.ReadoutModel.from_assignment(matrices, shots=4000, time=time))
    return models
