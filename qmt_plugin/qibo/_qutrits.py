"""Many shots of some transmons, whose third level has no coherence with the other two.

Qubits that no gate has joined are held apart, and shots with equal histories share a ket.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qmt_plugin.base._checks import require_room
from qmt_plugin.base._types import ComplexArray, IntArray


@dataclass(eq=False)
class _Group:
    """Qubits that may be entangled.

    Attributes:
        qubits: Their numbers.
        kets: One for each history, with an axis for each qubit.
        leaked: Marks the qubits that are in the third level in each history. Their ket is 0.
        histories: That of each shot.
    """

    qubits: list[int]
    kets: ComplexArray
    leaked: Any
    histories: IntArray


class Qutrits:
    """The shots of one circuit, from each one's ``levels`` of shape ``(qubits, shots)``."""

    def __init__(self, levels: IntArray, rng: np.random.Generator) -> None:
        self._rng, self._groups = rng, dict[int, _Group]()
        for qubit, level in enumerate(levels):
            self.place(qubit, level)

    def place(self, qubit: int, levels: IntArray) -> None:
        """Put a qubit that is on its own into these levels."""
        kets = np.eye(2, dtype=complex)[[0, 1, 0]]
        self._groups[qubit] = _Group([qubit], kets, np.arange(3)[:, None] == 2, levels)

    def turn(self, qubit: int, matrix: ComplexArray) -> None:
        """Apply a pulse, which a leaked qubit does not feel."""
        group = self._groups[qubit]
        place = group.qubits.index(qubit)
        kets, feels = np.moveaxis(group.kets, 1 + place, -1), ~group.leaked[:, place]
        kets[feels] = kets[feels] @ matrix.T

    def cz(self, first: int, second: int) -> None:
        """Apply a CZ gate."""
        group, other = self._groups[first], self._groups[second]
        if group is not other:
            pairs = group.histories * len(other.kets) + other.histories
            pairs, histories = np.unique(pairs, return_inverse=True)
            left, right = np.divmod(pairs, len(other.kets))
            qubits = group.qubits + other.qubits
            require_room(
                (len(pairs), 2 ** len(qubits)), "The chip's state", "Entangle fewer qubits."
            )
            kets = group.kets[left].reshape(len(pairs), -1, 1) * other.kets[right].reshape(
                len(pairs), 1, -1
            )
            leaked = np.hstack([group.leaked[left], other.leaked[right]])
            group = _Group(qubits, kets.reshape(-1, *[2] * len(qubits)), leaked, histories)
            self._groups |= dict.fromkeys(qubits, group)
        axes = [1 + group.qubits.index(qubit) for qubit in (first, second)]
        np.moveaxis(group.kets, axes, [0, 1])[1, 1] *= -1

    def collapse(self, qubit: int) -> IntArray:
        """Return a qubit's level in each shot, and leave it there."""
        group = self._groups[qubit]
        place = group.qubits.index(qubit)
        kets = np.moveaxis(group.kets, 1 + place, 1)
        chances = np.sum(np.abs(kets.reshape(len(kets), 2, -1)) ** 2, axis=2)
        chances /= chances.sum(axis=1, keepdims=True)
        bits = self._rng.random(len(group.histories)) < chances[group.histories, 1]
        levels = np.where(group.leaked[group.histories, place], 2, bits)
        branches, group.histories = np.unique(2 * group.histories + bits, return_inverse=True)
        group.kets = kets[branches // 2, branches % 2]
        group.leaked = np.delete(group.leaked, place, axis=1)[branches // 2]
        group.qubits.remove(qubit)
        self.place(qubit, levels)
        return levels
