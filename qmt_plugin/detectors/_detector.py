"""One block of a calibration: the qubits that are read together, in any setting."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

from qmt_plugin.base._types import Bits, Qubit, RealArray
from qmt_plugin.detectors._axis_errors import QubitAxes
from qmt_plugin.uncertainty._sources import ErrorSource, Shifts

# The basis of each of a block's qubits: 0, 1, 2 for X, Y, Z.
Setting: TypeAlias = tuple[int, ...]


class Detector(Protocol):
    """A block's outcomes and basis states both run over its qubits, the first fastest.

    Each setting has an assignment matrix ``A[outcome, state]``, whose inverse gives the duals.
    A block of one qubit may have three states, and more outcomes than states.
    """

    @property
    def columns(self) -> Sequence[int]:
        """The place of each of its qubits in a shot."""

    @property
    def names(self) -> Sequence[Qubit]:
        """What a message calls those qubits."""

    @property
    def sources(self) -> Sequence[ErrorSource]:
        """Those of its errors."""

    @property
    def qubit_axes(self) -> Sequence[QubitAxes]:
        """What is known of each qubit's axes."""

    def require(self, letters: Bits) -> None:
        """Refuse strings ``(strings, its qubits)`` that it cannot measure."""

    def inverse(self, setting: Setting) -> RealArray:
        """Return the inverse of a setting's assignment matrix."""

    def residual(self, setting: Setting, weights: RealArray) -> float:
        """Return the size of what these weights of its outcomes measure beyond the basis states."""

    def shifts(self, slopes: Mapping[Setting, RealArray]) -> Shifts:
        """Return those of values with these slopes ``(values, outcomes, states)`` by each ``A``."""
