"""Type aliases shared by all layers.

The SDKs' objects are described by their attributes, so that a signature imports no SDK.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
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
# For some qubits, the chances of misreading 0 and of misreading 1.
Flips: TypeAlias = Mapping[Qubit, tuple[float, float]]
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


class QiskitOperator(Protocol):
    """A ``SparsePauliOp``, ``Pauli``, ``SparseObservable`` or ``Operator``."""

    @property
    def num_qubits(self) -> int | None:
        """The number of qubits."""

    def adjoint(self) -> Any:
        """Return the Hermitian conjugate."""


class QiboHamiltonian(Protocol):
    """A ``Hamiltonian`` or ``SymbolicHamiltonian``."""

    @property
    def nqubits(self) -> int:
        """The number of qubits."""

    def eigenvalues(self) -> Any:
        """Return the spectrum."""


class PauliTerms(Protocol):
    """An observable that the library has read already."""

    @property
    def letters(self) -> NDArray[np.uint8]:
        """The Pauli strings."""

    @property
    def coefficients(self) -> RealArray:
        """Their weights."""


class QiskitBitArray(Protocol):
    """A ``qiskit.primitives.BitArray``."""

    @property
    def num_bits(self) -> int:
        """The number of clbits."""

    @property
    def array(self) -> NDArray[np.uint8]:
        """The packed shots."""


class QiskitPubResult(Protocol):
    """A sampler's result for one PUB."""

    def join_data(self) -> Any:
        """Return the shots of all registers."""


class QiskitResult(Protocol):
    """A backend's ``Result``."""

    def get_counts(self) -> Any:
        """Return the counts of each circuit."""


class QiboResult(Protocol):
    """What a Qibo backend returns for a circuit with measurements."""

    def samples(self) -> Any:
        """Return the shots."""

    def frequencies(self) -> Any:
        """Return the counts."""


class Connectivity(Protocol):
    """A NetworkX graph of a device's coupled qubits."""

    @property
    def nodes(self) -> Iterable[Any]:
        """The qubits."""

    @property
    def edges(self) -> Iterable[Any]:
        """The coupled pairs."""


# A Pauli label, a {label: coefficient} dict, an operator of either SDK, or a matrix.
Observable: TypeAlias = (
    str
    | Mapping[str, complex]
    | QiskitOperator
    | QiboHamiltonian
    | PauliTerms
    | NDArray[Any]
    | Sequence[Sequence[complex]]
)
# By bit string, hex string or number.
CountsDict: TypeAlias = Mapping[str, int] | Mapping[int, int]
# The shots of one circuit.
Booleans: TypeAlias = NDArray[np.bool_]
Counts: TypeAlias = (
    CountsDict | QiskitBitArray | QiskitPubResult | QiboResult | Booleans | Mapping[str, Booleans]
)
# The results of several circuits: a job's, a list with those of several jobs or of each circuit,
# or a table of counts.
Results: TypeAlias = QiskitResult | Iterable[QiskitResult | Counts | ArrayLike]
# The physical qubit behind each clbit, as a list or as M3's dictionary.
Measured: TypeAlias = Iterable[Qubit | None] | Mapping[int, Qubit]
# The shots of several circuits: a list, a sampler's whole result, or a backend's.
ManyCounts: TypeAlias = Iterable[Counts] | QiskitResult
# None leaves every qubit on its own.
Clusters: TypeAlias = Literal["auto"] | Iterable[Sequence[Qubit]] | None
Circuit: TypeAlias = QiskitCircuit | QiboCircuit
CircuitBackend: TypeAlias = QiskitBackend | QiboBackend
# A SimulatedDetector, or a function from a ProbeSet and its shots to counts.
DetectorFunction: TypeAlias = Callable[[Any, int], ArrayLike]
Backend: TypeAlias = CircuitBackend | DetectorFunction
