"""Type aliases shared by all layers.

The SDKs' objects are described by their attributes, so that a signature imports no SDK.
"""

from collections.abc import Callable
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

ComplexArray: TypeAlias = NDArray[np.complex128]
RealArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.int64]
# Zeros and ones of shape (circuits, shots, clbits). Column k is clbit k.
Bits: TypeAlias = NDArray[np.uint8]
# Qibolab platforms may name their qubits.
Qubit: TypeAlias = int | str
Group: TypeAlias = tuple[Qubit, ...]
Seed: TypeAlias = int | np.random.Generator | None
Sdk: TypeAlias = Literal["qiskit", "qibo"]


class QiskitCircuit(Protocol):
    """A ``qiskit.QuantumCircuit``."""

    @property
    def num_qubits(self) -> int:
        """The number of qubits."""

    @property
    def data(self) -> Any:
        """The instructions."""


class QiboCircuit(Protocol):
    """A ``qibo.Circuit``."""

    @property
    def nqubits(self) -> int:
        """The number of qubits."""

    @property
    def queue(self) -> Any:
        """The gates."""


class QiskitBackend(Protocol):
    """A ``BackendV2`` or a ``SamplerV2``."""

    def run(self, *args: Any, **options: Any) -> Any:
        """Start a job."""


class QiboBackend(Protocol):
    """What ``qibo.construct_backend`` returns, for a simulator or a Qibolab platform."""

    def execute_circuit(self, *args: Any, **options: Any) -> Any:
        """Run a circuit."""


Circuit: TypeAlias = QiskitCircuit | QiboCircuit
CircuitBackend: TypeAlias = QiskitBackend | QiboBackend
# A SimulatedDetector, or a function from a ProbeSet and its shots to counts.
DetectorFunction: TypeAlias = Callable[[Any, int], ArrayLike]
Backend: TypeAlias = CircuitBackend | DetectorFunction
