"""What a runner is asked to run, in terms that belong to no backend."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

from qmt_plugin._checks import is_iterable, listed, qubit_name
from qmt_plugin._errors import InputError
from qmt_plugin._types import IntArray, Qubit, RealArray

if TYPE_CHECKING:
    from qmt_plugin.backends._measurement import Block, Measurement
    from qmt_plugin.backends._state import State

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
class Program:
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
    def blocks(self) -> list["Block"]:
        """The circuits that the user wrote."""
        rows = self.preparations
        return [rows.state, self.measurement] if isinstance(rows, StateRows) else [self.measurement]

    @property
    def has_channels(self) -> bool:
        """Whether Qibo needs a density matrix to simulate it."""
        return any(block.source is not None and block.source.has_channels for block in self.blocks)


def read_qubits(
    given: Iterable[Qubit], name: str = "physical_qubits", minimum: int = 1
) -> tuple[Qubit, ...]:
    """Return different qubit numbers or names, in the order given."""
    if isinstance(given, str | set | frozenset) or not is_iterable(given):
        raise InputError(f"{name} is {given!r}; give a list such as [0, 1].")
    qubits = tuple(map(qubit_name, listed(given, name)))
    if len(qubits) < minimum or len(set(qubits)) < len(qubits):
        raise InputError(f"{name} is {list(qubits)}; give at least one, and each once.")
    return qubits


def qubit_numbers(qubits: Iterable[Qubit], remedy: str) -> list[int]:
    """Return the qubits as numbers, and refuse names."""
    for qubit in qubits:
        if not isinstance(qubit, Integral):
            raise InputError(f"Physical qubit {qubit!r} is a name, not a number. {remedy}")
    return [int(qubit) for qubit in qubits]
