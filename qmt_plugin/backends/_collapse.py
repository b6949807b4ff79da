"""Shots of one simulated state in many bases, without simulating it again for each."""

import numpy as np

from qmt_plugin._types import Bits, ComplexArray, IntArray, RealArray
from qmt_plugin.circuits._table import CircuitTable

# Amplitudes that are turned at once: enough to hide Python, and few enough to stay in the cache.
_BLOCK = 2**17


def rotation_matrices(directions: RealArray) -> ComplexArray:
    """Return the matrices of the shortest rotations of +Z to polar angles and azimuths."""
    polar, azimuth = np.moveaxis(directions, -1, 0)
    cos, sin = np.cos(polar / 2), np.sin(polar / 2) * np.exp(1j * azimuth)
    return np.stack([cos, -sin.conj(), sin, cos], axis=-1).reshape(*polar.shape, 2, 2)


def final_rotations(table: CircuitTable) -> tuple[ComplexArray, IntArray]:
    """Return the ``gates`` of ``collapse`` for a table's read qubits, and each row's choices."""
    read = list(table.measurement.readout.values())
    layers = [layer for layer in table.rotations if not layer.at_start]
    bases = max((layer.directions.shape[1] for layer in layers), default=1)
    # A qubit without a rotation has only the identity.
    gates = rotation_matrices(np.zeros((len(read), bases, 2)))
    choices = np.zeros((len(table), len(read)), dtype=np.min_scalar_type(bases))
    for layer in layers:
        # A rotation of a qubit that is not read shows in no shot.
        own = [column for column, qubit in enumerate(layer.qubits) if qubit in read]
        places = [read.index(layer.qubits[column]) for column in own]
        sign = -1 if layer.purpose == "basis change" else 1
        gates[places] = rotation_matrices(layer.directions[own] * [sign, 1]) @ gates[places]
        if layer.directions.shape[1] > 1:
            choices[:, places] = layer.choices[:, own]
    return gates, choices


def collapse(
    kets: ComplexArray,
    origins: IntArray,
    gates: ComplexArray,
    choices: IntArray,
    rng: np.random.Generator,
) -> Bits:
    """Turn and read the leading qubits of kets, one qubit after another.

    Each reading halves a ket, and shots that agree so far share the work, so the cost is far below
    one pass over the state per setting.

    Args:
        kets: Shape ``(kets, dim)``, with the qubit that is read first as the highest bit.
        origins: The ket of each shot.
        gates: The gates that may precede each reading, of shape ``(read, bases, 2, 2)``.
        choices: The gate of each shot on each qubit, of shape ``(shots, read)``.
        rng: The source of the outcomes.
    """
    bits = np.empty(choices.shape, dtype=np.uint8)
    bases = gates.shape[1]

    def read(level: int, kets: ComplexArray, shots: IntArray, origins: IntArray) -> None:
        keys = origins * bases + choices[shots, level]
        occurs = np.bincount(keys) > 0
        branches, branch_of = np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[keys]
        step = max(1, _BLOCK // kets.shape[1])
        for start in range(0, len(branches), step):
            origin, basis = np.divmod(branches[start : start + step], bases)
            halves = gates[level, basis] @ kets[origin].reshape(len(origin), 2, -1)
            parts = halves.view(np.float64)
            weights = np.einsum("boa,boa->bo", parts, parts)
            here = np.flatnonzero((branch_of >= start) & (branch_of < start + step))
            branch = branch_of[here] - start
            ones = rng.random(len(here)) * weights.sum(axis=1)[branch] < weights[branch, 1]
            bits[shots[here], level] = ones
            if level + 1 < len(gates):
                read(level + 1, halves.reshape(2 * len(origin), -1), shots[here], 2 * branch + ones)

    read(0, kets, np.arange(len(origins)), origins)
    return bits
