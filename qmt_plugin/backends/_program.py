"""What a runner is asked to run, in terms that belong to no backend."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

from qmt_plugin._checks import whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._types import RealArray

if TYPE_CHECKING:
    from qmt_plugin.backends._measurement import Measurement

Qubit: TypeAlias = int | str
# Either the angles of one U gate per input qubit, of shape (rows, inputs, 3), or one Qiskit
# circuit per row. Angles let a runner compile once for all rows.
Preparations: TypeAlias = RealArray | list[Any]


@dataclass(frozen=True)
class Program:
    """Rows of circuits, each a preparation followed by the same measurement.

    Attributes:
        qubits: The physical qubit behind each qubit of the measurement.
        preparations: What each row does to the measurement's input qubits.
        measurement: What follows every preparation.
    """

    qubits: tuple[Qubit, ...]
    preparations: Preparations
    measurement: "Measurement"

    def __len__(self) -> int:
        return len(self.preparations)


def read_qubits(physical_qubits: Iterable[Qubit]) -> tuple[Qubit, ...]:
    """Return different qubit numbers or names, in the order given."""
    if isinstance(physical_qubits, str | set | frozenset) or not isinstance(
        physical_qubits, Iterable
    ):
        raise InputError(f"physical_qubits is {physical_qubits!r}; give a list such as [0, 1].")
    qubits = tuple(
        str(qubit) if isinstance(qubit, str) else whole_number(qubit, "A physical qubit", minimum=0)
        for qubit in physical_qubits
    )
    if not qubits or len(set(qubits)) < len(qubits):
        raise InputError(f"physical_qubits is {list(qubits)}; give at least one, and each once.")
    return qubits


def qubit_numbers(qubits: Iterable[Qubit], remedy: str) -> list[int]:
    """Return the qubits as numbers, and refuse names."""
    for qubit in qubits:
        if not isinstance(qubit, Integral):
            raise InputError(f"Physical qubit {qubit!r} is a name, not a number. {remedy}")
    return [int(qubit) for qubit in qubits]
