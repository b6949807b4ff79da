"""What a runner is asked to run, in terms that belong to no backend."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from qmt_plugin._types import IntArray, Qubit, RealArray

if TYPE_CHECKING:
    from qmt_plugin.circuits._measurement import Measurement, SharedCircuit
    from qmt_plugin.circuits._state import State

# Either the angles of one U gate per input qubit, of shape (rows, inputs, 3), or one Qiskit
# circuit per row. Angles let a runner compile once for all rows.
Preparations: TypeAlias = RealArray | list[Any]


@dataclass(frozen=True)
class StateRows:
    """One circuit that prepares every row, on the first qubits of a program.

    Attributes:
        state: The circuit.
        values: Its parameter values, of shape ``(variants, parameters)``.
        variants: Which of those each row takes.
    """

    state: "State"
    values: RealArray
    variants: IntArray

    def __len__(self) -> int:
        return len(self.variants)


@dataclass(frozen=True)
class Rotations:
    """A layer of U gates just before the readout, which each row picks from a table.

    Attributes:
        qubits: The qubits of the measurement that are turned.
        table: The angles on offer, of shape ``(qubits, bases, 3)``.
        choices: The basis of each qubit in each row, of shape ``(rows, qubits)``.
    """

    qubits: tuple[int, ...]
    table: RealArray
    choices: IntArray

    def angles(self, rows: IntArray) -> RealArray:
        """Return the angles of these rows, of shape ``(rows, qubits, 3)``."""
        return self.table[range(len(self.qubits)), self.choices[rows]]


@dataclass(frozen=True)
class CircuitTable:
    """Rows of circuits, each a preparation followed by the same measurement.

    Attributes:
        qubits: The physical qubit behind each qubit of the measurement.
        preparations: What each row does to the measurement's input qubits, or a whole state.
        measurement: What follows every preparation.
        rotations: What each row does between the measurement's body and its readout. Rows with
            entangled probes have none.
    """

    qubits: tuple[Qubit, ...]
    preparations: Preparations | StateRows
    measurement: "Measurement"
    rotations: Rotations | None = None

    def __len__(self) -> int:
        return len(self.preparations)

    @property
    def blocks(self) -> list["SharedCircuit"]:
        """The circuits that the user wrote."""
        rows = self.preparations
        return [rows.state, self.measurement] if isinstance(rows, StateRows) else [self.measurement]

    @property
    def has_channels(self) -> bool:
        """Whether Qibo needs a density matrix to simulate it."""
        return any(block.source is not None and block.source.has_channels for block in self.blocks)
