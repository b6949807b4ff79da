"""What a runner is asked to run, in terms that belong to no backend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias

import numpy as np
from qiskit import QuantumCircuit

from qmt_plugin.base._types import Bits, Group, IntArray, RealArray
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._expansion import expanded
from qmt_plugin.circuits._instructions import is_reading
from qmt_plugin.circuits._measurement import Measurement, SharedCircuit
from qmt_plugin.circuits._pulses import Purpose
from qmt_plugin.circuits._state import State

# Either the polar angle and azimuth of each input qubit's Bloch vector, of shape (rows, inputs, 2),
# or one circuit per row. Angles let a runner compile once for many rows.
Probes: TypeAlias = RealArray | list[QuantumCircuit]

# How Qiskit backends play a table's rotations.
#   "fewest": each with as few pulses as it takes.
#   "uniform": so too the probes, but all basis changes with the same gates. Then one circuit with
#       parameters serves any number of settings.
#   "u": as U gates, however those translate. The first release did, and its checkpoints and
#       calibrations hold only for the same pulses.
PulseStyle: TypeAlias = Literal["fewest", "uniform", "u"]

# A state with so many instructions is sent in as few copies as its pulses allow.
LARGE_STATE = 1000


@dataclass(frozen=True)
class StateRows:
    """One circuit that prepares every row, on the first qubits of a table.

    Attributes:
        state: The circuit.
        values: Its parameter values, of shape ``(variants, parameters)``.
        variants: Which of those each row takes.
        twirls: What each row does about each reading that steers the circuit, if anything.
    """

    state: State
    values: RealArray
    variants: IntArray
    twirls: Bits | None = None

    def __len__(self) -> int:
        return len(self.variants)

    def variant(self, index: int) -> State:
        """Return the state with one set of values."""
        return self.state.bound(self.values[index])


@dataclass(frozen=True)
class Rotations:
    """A layer of one-qubit rotations, which each row picks from a list.

    Attributes:
        qubits: The qubits of the table that are rotated.
        directions: Polar angles and azimuths, of shape ``(qubits, options, 2)``.
        choices: The option of each qubit in each row, of shape ``(rows, qubits)``.
        purpose: What the rotations are for.
        at_start: Whether they come before all else, and not just before the readout.
    """

    qubits: tuple[int, ...]
    directions: RealArray
    choices: IntArray
    purpose: Purpose
    at_start: bool = False

    def of_rows(self, rows: IntArray) -> RealArray:
        """Return the directions of these rows, of shape ``(rows, qubits, 2)``."""
        return self.directions[np.arange(len(self.qubits)), self.choices[rows]]


@dataclass(frozen=True)
class PairGates:
    """A layer of two-qubit circuits, which each row picks for some pairs that share no qubit.

    Attributes:
        pairs: Qubits of the table, in the order of those circuits' own.
        circuits: What there is to pick from, in one-qubit gates and CZ.
        choices: Of shape ``(rows, pairs)``. 0 plays nothing, and 1 the first circuit.
        timed: All qubits that are read wait as long as the first circuit takes on the slowest of
            these pairs. One calibration then holds for a qubit, whichever others are paired.
    """

    pairs: tuple[tuple[int, int], ...]
    circuits: tuple[QuantumCircuit, ...]
    choices: np.typing.NDArray[np.integer]
    timed: tuple[tuple[int, int], ...] = ()

    def played(self, row: int) -> list[tuple[tuple[int, int], int]]:
        """Return a row's pairs, each with the place of its circuit."""
        chosen = self.choices[row]
        return [(self.pairs[at], int(chosen[at]) - 1) for at in np.flatnonzero(chosen)]


def pulse_layers(
    qubits: Sequence[int], phases: RealArray, choices: IntArray, *, at_start: bool
) -> tuple[Rotations, ...]:
    """Return strings of quarter turns, with one layer for each step in time.

    Args:
        qubits: Those of the table that get them.
        phases: Each qubit's strings, of shape ``(qubits, options, pulses)``. NaN plays nothing.
        choices: As in ``Rotations``, or one for all qubits, of shape ``(rows, 1)``.
        at_start: As in ``Rotations``.
    """
    phases = np.broadcast_to(phases, (len(qubits), *phases.shape[-2:]))
    choices = np.broadcast_to(choices, (len(choices), len(qubits)))
    plays = ~np.isnan(phases)
    directions = np.stack([plays * np.pi / 2, np.where(plays, phases - np.pi / 2, 0)], axis=-1)
    return tuple(
        Rotations(tuple(qubits), directions[:, :, step], choices, "pulse", at_start)
        for step in np.flatnonzero(plays.any(axis=(0, 1)))
    )


@dataclass(frozen=True)
class CircuitTable:
    """Rows of circuits, each a preparation followed by the same measurement.

    Attributes:
        qubits: The physical qubit behind each qubit of the measurement.
        preparations: What each row does to the measurement's input qubits, or a whole state.
        measurement: What follows every preparation.
        rotations: What each row does at its start, or between the measurement's body and readout.
        style: How the probes and those rotations are played.
        qubitwise: Whether no gate joins two qubits, and each row is sent as a circuit of its own.
        reads_midway: Whether the body's readings are results, and must all come before the
            rotations. SDKs that leave such readings out of their results are then worked around.
        returns_points: Whether each shot is an IQ point for each clbit, and not a bit.
        third_level: Marks each row's qubits that get ``RX12`` just before the readout.
        pair_gates: What each row does between its rotations and the readout.
    """

    qubits: Group
    preparations: Probes | StateRows
    measurement: Measurement
    rotations: tuple[Rotations, ...] = ()
    style: PulseStyle = "fewest"
    qubitwise: bool = False
    reads_midway: bool = False
    returns_points: bool = False
    third_level: np.typing.NDArray[np.bool_] | None = None
    pair_gates: PairGates | None = None

    def __len__(self) -> int:
        return len(self.preparations)

    @property
    def reads_twice(self) -> bool:
        """Whether the body only reads each qubit once or more, into the clbits after the last."""
        steps = self.measurement.body.data
        return self.qubitwise and bool(steps) and all(map(is_reading, steps))

    @property
    def changes_start(self) -> bool:
        """Whether any row rotates its qubits before all else, and not just about Z."""
        return any(layer.at_start and layer.purpose != "frame" for layer in self.rotations)

    def expanded(self, device: Capabilities) -> Self:
        """Return the table with its measurement in instructions that a device runs as defined."""
        measurement = self.measurement
        if self.reads_midway:
            return replace(
                self, measurement=replace(measurement, body=expanded(measurement.body, device))
            )
        return replace(self, measurement=measurement.expanded(device))

    @property
    def shared(self) -> list[SharedCircuit]:
        """The circuits that the user wrote."""
        rows = self.preparations
        return [rows.state, self.measurement] if isinstance(rows, StateRows) else [self.measurement]

    @property
    def is_mixed(self) -> bool:
        """Whether Qibo needs a density matrix to simulate it."""
        return any(part.source is not None and part.source.is_mixed for part in self.shared)
