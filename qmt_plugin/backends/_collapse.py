"""Shots of one simulated state in many bases, without simulating it again for each."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from qmt_plugin.base._types import Bits, ComplexArray, IntArray, RealArray
from qmt_plugin.circuits._pulses import Purpose
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.operators._outcomes import distinct

# Amplitudes that are turned at once: enough to hide Python, and few enough to stay in the cache.
_BLOCK = 2**17
_SWAPPED = [0, 2, 1, 3]

# The chances of some unitaries, and their matrices.
Mixture: TypeAlias = tuple[RealArray, ComplexArray]


def rotation_matrices(directions: RealArray) -> ComplexArray:
    """Return the matrices of the shortest rotations of +Z to polar angles and azimuths."""
    polar, azimuth = np.moveaxis(directions, -1, 0)
    cos, sin = np.cos(polar / 2), np.sin(polar / 2) * np.exp(1j * azimuth)
    return np.stack([cos, -sin.conj(), sin, cos], axis=-1).reshape(*polar.shape, 2, 2)


def layer_matrices(directions: RealArray, purpose: Purpose) -> ComplexArray:
    """Return the matrices that some directions of a layer stand for."""
    if purpose == "frame":
        return np.exp(1j * directions[..., 1, None, None] * [0, 1]) * np.eye(2)
    return rotation_matrices(directions * [-1 if purpose == "basis change" else 1, 1])


class FinalGates:
    """What a table's rows do to their read qubits, after the state and before the readout.

    Args:
        table: The circuits.
        cz_errors: For a pair of the table's qubits, the unitaries that follow its CZ at random.

    Attributes:
        gates: The rotations that may come first, of shape ``(read, options, 2, 2)``.
        choices: Each row's option on each of those qubits.
    """

    def __init__(
        self, table: CircuitTable, cz_errors: Callable[[tuple[int, int]], Mixture] | None = None
    ) -> None:
        self._read, self._pairs = list(table.measurement.readout.values()), table.pair_gates
        self._cz_errors, self._mixtures = cz_errors, dict[Any, Mixture]()
        layers = [layer for layer in table.rotations if not layer.at_start]
        bases = max((layer.directions.shape[1] for layer in layers), default=1)
        # A qubit without a rotation has only the identity.
        self.gates = rotation_matrices(np.zeros((len(self._read), bases, 2)))
        self.choices = np.zeros((len(table), len(self._read)), dtype=np.min_scalar_type(bases))
        for layer in layers:
            # A rotation of a qubit that is not read shows in no shot.
            read_columns = [
                column for column, qubit in enumerate(layer.qubits) if qubit in self._read
            ]
            places = [self._read.index(layer.qubits[column]) for column in read_columns]
            self.gates[places] = (
                layer_matrices(layer.directions[read_columns], layer.purpose) @ self.gates[places]
            )
            if layer.directions.shape[1] > 1:
                self.choices[:, places] = layer.choices[:, read_columns]

    def shots(
        self, kets: ComplexArray, origins: IntArray, rows: IntArray, rng: np.random.Generator
    ) -> Bits:
        """Return a shot of each of some rows. ``kets`` and ``origins`` are as in ``collapse``."""
        if self._pairs is None or not self._pairs.pairs:
            return collapse(kets, origins, self.gates, self.choices[rows], rng)
        different, row_of = np.unique(rows, return_inverse=True)
        kinds = distinct(self._pairs.choices[different])[1][row_of]
        bits = np.empty((len(rows), len(self._read)), dtype=np.uint8)
        for alike in np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1]):
            bits[alike] = self._equally_paired(kets, origins[alike], rows[alike], rng)
        return bits

    def redraw_pairs(
        self, bits: Bits, kets: ComplexArray, rows: IntArray, rng: np.random.Generator
    ) -> None:
        """Mend the shots ``(rows, shots, read)`` of product kets, which have had the rotations."""
        for place, row in enumerate(rows.tolist()):
            if self._pairs:
                for pair, option in self._pairs.played(row):
                    columns, (chances, matrices) = (
                        [*map(self._read.index, pair)],
                        self._mixture(pair, option),
                    )
                    outcomes = (
                        chances @ np.abs(matrices @ np.outer(*kets[place, columns]).ravel()) ** 2
                    )
                    drawn = outcomes[:-1].cumsum().searchsorted(rng.random(bits.shape[1]))
                    bits[place][:, columns] = drawn[:, None] >> [1, 0] & 1

    def _equally_paired(
        self, kets: ComplexArray, origins: IntArray, rows: IntArray, rng: np.random.Generator
    ) -> Bits:
        assert self._pairs is not None
        order, gates, choices = list[int](), list[ComplexArray](), list[IntArray]()
        for pair, option in self._pairs.played(rows[0]):
            (high, low), (chances, matrices) = (
                map(self._read.index, pair),
                self._mixture(pair, option),
            )
            errors = chances[:-1].cumsum().searchsorted(rng.random(len(rows)))
            sizes = *[self.gates.shape[1]] * 2, len(chances)
            keys = np.ravel_multi_index(
                (self.choices[rows, high], self.choices[rows, low], errors), sizes
            )
            used, state_of = np.unique(keys, return_inverse=True)
            first, second, errors = np.unravel_index(used, sizes)
            both = np.einsum("kab,kcd->kacbd", self.gates[high, first], self.gates[low, second])
            order, gates, choices = (
                [*order, high, low],
                [*gates, matrices[errors] @ both.reshape(-1, 4, 4)],
                [*choices, state_of],
            )
        count, singles = len(gates), [k for k in range(len(self._read)) if k not in order]
        order += singles
        used, origins = np.unique(origins, return_inverse=True)
        tensor = kets[used].reshape(len(used), *[2] * len(order), -1)
        moved = tensor.transpose(0, *np.add(order, 1), len(order) + 1).reshape(len(used), -1)
        table = np.column_stack([*choices, self.choices[rows][:, singles]])
        found = collapse(moved, origins, [*gates, *self.gates[singles]], table, rng)
        paired = np.stack(np.divmod(found[:, :count], 2), axis=-1).reshape(len(rows), 2 * count)
        return np.hstack([paired, found[:, count:]])[:, np.argsort(order)]

    def _mixture(self, pair: tuple[int, int], option: int) -> Mixture:
        """Return what a pair's circuit does, with the first qubit as the higher bit."""
        if (pair, option) not in self._mixtures:
            assert self._pairs is not None
            circuit = self._pairs.circuits[option]
            chances, matrices = np.ones(1), np.eye(4, dtype=complex)[None]
            for step in circuit.data:
                wires = [circuit.find_bit(qubit).index for qubit in step.qubits]
                mixtures = [(np.ones(1), step.operation.to_matrix()[None])]
                if len(wires) == 2 and self._cz_errors:
                    mixtures.append(self._cz_errors((pair[wires[0]], pair[wires[1]])))
                for shares, unitaries in mixtures:
                    unitaries = unitaries if len(wires) == 2 else np.kron(np.eye(2), unitaries)
                    # Qiskit's matrices have their first qubit as the lower bit.
                    unitaries = unitaries if wires[0] else unitaries[:, _SWAPPED][:, :, _SWAPPED]
                    chances = np.outer(shares, chances).ravel()
                    matrices = (unitaries[:, None] @ matrices).reshape(-1, 4, 4)
            self._mixtures[pair, option] = chances, matrices
        return self._mixtures[pair, option]


def collapse(
    kets: ComplexArray,
    origins: IntArray,
    gates: Sequence[ComplexArray] | ComplexArray,
    choices: IntArray,
    rng: np.random.Generator,
) -> Bits:
    """Turn and read the leading qubits of kets, one qubit or pair after another.

    Each reading shortens a ket, and shots that agree so far share the work, so the cost is far
    below one pass over the state per setting.

    Args:
        kets: Shape ``(kets, dim)``, with the qubit that is read first as the highest bit.
        origins: The ket of each shot.
        gates: For each reading, the gates that may precede it, of shape ``(bases, size, size)``.
        choices: The gate of each shot before each reading, of shape ``(shots, readings)``.
        rng: The source of the outcomes.
    """
    outcomes = np.empty(choices.shape, dtype=np.uint8)

    def read(level: int, kets: ComplexArray, shots: IntArray, origins: IntArray) -> None:
        bases, size, _ = gates[level].shape
        keys = origins * bases + choices[shots, level]
        occurs = np.bincount(keys) > 0
        branches, branch_of = np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[keys]
        step = max(1, _BLOCK // kets.shape[1])
        for start in range(0, len(branches), step):
            origin, basis = np.divmod(branches[start : start + step], bases)
            pieces = gates[level][basis] @ kets[origin].reshape(len(origin), size, -1)
            parts = pieces.view(np.float64)
            tails = np.einsum("boa,boa->ob", parts, parts)[::-1].cumsum(axis=0)
            here = np.flatnonzero((branch_of >= start) & (branch_of < start + step))
            branch = branch_of[here] - start
            lots = rng.random(len(here)) * tails[-1][branch]
            found = sum(lots < tail[branch] for tail in tails[:-1])
            outcomes[shots[here], level] = found
            if level + 1 < len(gates):
                rest = pieces.reshape(size * len(origin), -1)
                read(level + 1, rest, shots[here], size * branch + found)

    read(0, kets, np.arange(len(origins)), origins)
    return outcomes
