"""Measurements as gates: a rotation or a pair's circuit for each basis, or a dilation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Bits, ComplexArray, Flips, Group, IntArray, RealArray
from qmt_plugin.circuits._measurement import Measurement
from qmt_plugin.circuits._pair_bases import basis_circuit
from qmt_plugin.circuits._preparation import directions
from qmt_plugin.circuits._table import (
    CircuitTable,
    PairGates,
    PulseStyle,
    Rotations,
    StateRows,
    pulse_layers,
)
from qmt_plugin.operators._linalg import TOLERANCE

REGISTER = "qmt_readout"


@dataclass(frozen=True, eq=False)
class BasisChange:
    """The gates of the measurement of a qubit or of a pair. It has only one of the first three.

    Attributes:
        axes: For each basis, the polar angle and azimuth of the axis that is rotated onto Z.
        dilation: A unitary on the qubit and, as the higher bit, an ancilla in ``|0>``.
        circuits: For each basis of a pair, the gates that turn it into the computational one.
        outcomes: For each of those, the outcome that each value of the two bits stands for.
    """

    axes: RealArray | None = None
    dilation: ComplexArray | None = None
    circuits: tuple[QuantumCircuit, ...] = ()
    outcomes: Bits | None = None

    @classmethod
    def of(cls, effects: ComplexArray) -> Self:
        """Return the gates for effects of shape ``(bases, outcomes, dim, dim)``."""
        values, vectors = np.linalg.eigh(effects)
        if effects.shape[-1] == 2 and values[..., 0].max() <= TOLERANCE:
            if effects.shape[1] == 2:
                return cls(directions(vectors[:, 0, :, 1])[:, 0])
            if effects.shape[:2] == (1, 4):
                isometry = np.sqrt(values[0, :, 1:].clip(0)) * vectors[0, :, :, 1].conj()
                left, _, right = np.linalg.svd(isometry)
                return cls(dilation=np.hstack([left[:, :2] @ right, left[:, 2:]]))
        if effects.shape[1:] == (4, 4, 4) and values[..., :3].max() <= TOLERANCE:
            # The nearest unitary, since effects may have been rounded.
            left, _, right = np.linalg.svd(vectors[..., 3])
            circuits, outcomes = zip(*map(basis_circuit, left @ right), strict=True)
            return cls(circuits=circuits, outcomes=np.array(outcomes, dtype=np.uint8))
        raise InputError(
            f"A measurement has effects of shape {effects.shape} that no circuit here performs. "
            "Give projective bases on one qubit or on two, or one POVM on a qubit with four "
            "effects of rank one."
        )

    def twirled(self) -> "BasisChange":
        """Return the gates with each basis followed by its opposite, which flips the outcome."""
        if self.axes is None:
            raise InputError(
                "twirl=True needs projective bases on single qubits, and a measurement here is "
                f"{'on a pair' if self.circuits else 'a dilation'}. Its calibration already covers "
                "both of its qubits together."
            )
        opposite = self.axes * [-1, 1] + np.pi
        return BasisChange(np.stack([self.axes, opposite], axis=1).reshape(-1, 2))


# The readout along Z: as it is, and after a flip in each of two senses.
FLIPS = BasisChange(np.array([[0, 0], [np.pi, 0], [np.pi, np.pi]]))


@dataclass(frozen=True, eq=False)
class BasisChangeLayer:
    """The measurement of some physical qubits, in which a state and its calibration both end.

    Attributes:
        qubits: The physical qubits that are measured.
        changes: The gates of each.
        ancillas: One physical qubit for each dilation, and the second qubit of each pair.
        flips: The chances of misreading 0 and 1 that a Qibo circuit gives some of the qubits.
        corrections: By position in ``qubits``, the unitaries that take Z to tilted detectors' axes.
        style: How the rotations are played.
        spectators: The qubits that a twirl flips, and nothing reads. Their bases follow the others.
        pulses: Strings of quarter turns to play in place of the changes, with a string for each
            basis, of shape ``(qubits and spectators, bases, pulses)``.
        frames: For each of those strings, a rotation about Z that follows it. Hardware would play
            nothing for that, so its opposite stands at the start, where it changes no state.
    """

    qubits: Group
    changes: tuple[BasisChange, ...]
    ancillas: Group = ()
    flips: Flips = field(default_factory=dict)
    corrections: Mapping[int, ComplexArray] = field(default_factory=dict)
    style: PulseStyle = "fewest"
    spectators: Group = ()
    pulses: RealArray | None = None
    frames: RealArray | None = None

    def table(
        self,
        wires: Group,
        rows: RealArray | StateRows,
        bases: IntArray,
        first: tuple[Rotations, ...] = (),
    ) -> CircuitTable:
        """Return circuits that end in this layer.

        Args:
            wires: The physical qubits that ``rows`` acts on.
            rows: What each circuit prepares.
            bases: The basis of each measured qubit in each circuit.
            first: Layers that come at the start, on the qubits of ``wires``.
        """
        qubits = tuple(dict.fromkeys([*wires, *self.qubits, *self.ancillas, *self.spectators]))
        place = {qubit: position for position, qubit in enumerate(qubits)}
        measured, ancillas = ([place[q] for q in part] for part in (self.qubits, self.ancillas))
        seconds = dict(zip(with_two_bits(self.changes), ancillas, strict=True))
        dilations = [
            (dilation, [measured[column], ancilla])
            for column, ancilla in seconds.items()
            if (dilation := self.changes[column].dilation) is not None
        ]
        pairs = {
            k: (measured[k], ancilla) for k, ancilla in seconds.items() if self.changes[k].circuits
        }
        read = {*self.qubits, *(qubits[second] for _, second in pairs.values())}
        flips = {place[qubit]: pair for qubit, pair in self.flips.items() if qubit in read}
        measurement = plain_readout(len(qubits), measured, ancillas, REGISTER, flips, dilations)
        rotations = self._rotations([*measured, *map(place.__getitem__, self.spectators)], bases)
        table = CircuitTable(qubits, rows, measurement, first + rotations, self.style)
        if not pairs:
            return table
        kinds = list(dict.fromkeys(self.changes[column] for column in pairs))
        starts = dict(
            zip(kinds, np.cumsum([1, *(len(kind.circuits) for kind in kinds)]), strict=False)
        )
        choices = bases[:, list(pairs)] + [starts[self.changes[column]] for column in pairs]
        circuits = tuple(circuit for kind in kinds for circuit in kind.circuits)
        # The second qubits get probes too.
        probed = replace(measurement, inputs=tuple(range(len(wires))))
        gates = PairGates(tuple(pairs.values()), circuits, choices)
        return replace(table, measurement=probed, pair_gates=gates)

    def _rotations(self, measured: Sequence[int], bases: IntArray) -> tuple[Rotations, ...]:
        if self.pulses is not None:
            layers = pulse_layers(measured, self.pulses, bases, at_start=False)
            if self.frames is None:
                return layers
            read = tuple(measured[: len(self.qubits)])
            turns = np.tile(np.outer(self.frames, [0, 1]), (len(read), 1, 1))
            last = Rotations(read, turns, bases[:, : len(read)], "frame")
            return replace(last, directions=-turns, at_start=True), *layers, last
        every = (*self.changes, *[FLIPS] * len(self.spectators))
        axes = {k: change.axes for k, change in enumerate(every) if change.axes is not None}
        options = np.zeros((len(axes), max(map(len, axes.values()), default=1), 2))
        for entry, qubit_axes in zip(options, axes.values(), strict=True):
            entry[: len(qubit_axes)] = qubit_axes
        changes = Rotations(
            tuple(measured[k] for k in axes), options, bases[:, list(axes)], "basis change"
        )
        if not self.corrections:
            return (changes,)
        tilted = tuple(measured[k] for k in self.corrections)
        tilts = directions(np.array([unitary[:, 0] for unitary in self.corrections.values()]))
        return changes, Rotations(
            tilted, tilts, np.zeros((len(bases), len(tilted)), int), "axis correction"
        )


def with_two_bits(changes: Sequence[BasisChange]) -> list[int]:
    """Return the positions of the measurements that read an ancilla or a pair."""
    return [column for column, change in enumerate(changes) if change.axes is None]


def joined_outcomes(bits: Bits, changes: Sequence[BasisChange]) -> Bits:
    """Return each measurement's outcome, with its second qubit's bit as the higher one."""
    outcomes = bits[..., : len(changes)].copy()
    outcomes[..., with_two_bits(changes)] += 2 * bits[..., len(changes) :]
    return outcomes


def plain_readout(
    width: int,
    measured: Sequence[int],
    ancillas: Sequence[int] = (),
    register: str = "c",
    flips: Mapping[int, tuple[float, float]] | None = None,
    unitaries: Sequence[tuple[ComplexArray | None, list[int]]] = (),
) -> Measurement:
    """Return a readout of some qubits and then of ancillas, after any unitaries that join them."""
    read = [*measured, *ancillas]
    body = QuantumCircuit(QuantumRegister(width, "q"), ClassicalRegister(len(read), register))
    for matrix, qubits in unitaries:
        body.unitary(np.ascontiguousarray(matrix), qubits)
    source = None
    if flips and any(map(any, flips.values())):
        from qmt_plugin.circuits._from_qibo import QiboSource
        from qmt_plugin.circuits._to_qibo import converted, generic_gates

        gates = tuple(converted(body, range(width), generic_gates))
        source = QiboSource(gates, {qubit: flips.get(qubit, (0.0, 0.0)) for qubit in read})
    return Measurement(body, dict(enumerate(read)), tuple(measured), source)
