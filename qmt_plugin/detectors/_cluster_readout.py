"""A cluster as one circuit reads it: which qubits, into which clbits, after which rotations."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, Qubit, RealArray
from qmt_plugin.detectors._axis_errors import FALSE_ALARM, SIGNIFICANT_TILT
from qmt_plugin.detectors._cluster import (
    CONTRAST_SIGMAS,
    DUALS,
    LEAST_CONTRAST,
    ROUNDING,
    Cluster,
    QubitReadout,
)
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.operators._pauli import PAULI_MATRICES, pauli_frame
from qmt_plugin.summaries._summary import first_few

_PERFECT = Cluster.exact(("unwritten",), np.array([np.diag([1, 0j]), np.diag([0, 1])]))
# From a dual's parts along I, X, Y, Z to its expectation values in |0> and |1>, or in I/2.
_READ = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1]])
_UNREAD = np.array([[1.0, 0, 0, 0]])


def _parts(rotation: ComplexArray) -> RealArray:
    return np.einsum("pab,iba->pi", PAULI_MATRICES, rotation.conj().T @ DUALS @ rotation).real / 2


_UNCORRECTED = _parts(PAULI_MATRICES[0])


@dataclass(frozen=True, eq=False)
class ClusterReadout:
    """One reading of a cluster. Its outcomes run over the qubits that are read, the first fastest.

    Attributes:
        cluster: The calibration.
        reads: The clbit of each place in the cluster that is read, by rising place.
        turns: The unitary before the readout, for the places that have one.
        detectors: The measurement of each qubit of the cluster.
    """

    cluster: Cluster
    reads: dict[int, int]
    turns: dict[int, ComplexArray]
    detectors: list[QubitReadout]

    @property
    def clbits(self) -> list[int]:
        """The clbit behind each bit of an outcome."""
        return list(self.reads.values())

    @property
    def qubits(self) -> list[Qubit]:
        """The physical qubit behind each bit of an outcome."""
        return [self.cluster.qubits[place] for place in self.reads]

    def outcomes(self, columns: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """Return the read qubits' outcome in each shot, from bits of shape ``(clbits, shots)``."""
        first, *rest = self.clbits
        outcomes = columns[first]
        for bit, clbit in enumerate(rest, 1):
            outcomes = outcomes | columns[clbit] << bit
        return outcomes

    @cached_property
    def seen(self) -> NDArray[np.intp]:
        """The read qubits' outcome for each outcome of the whole cluster."""
        whole = np.arange(2 ** len(self.cluster.qubits))
        return np.sum([(whole >> place & 1) << bit for bit, place in enumerate(self.reads)], axis=0)

    @cached_property
    def _parts(self) -> list[RealArray]:
        places = range(len(self.cluster.qubits))
        return [_parts(self.turns[p]) if p in self.turns else _UNCORRECTED for p in places]

    @cached_property
    def mixing(self) -> RealArray:
        """Each basis state as a combination of probes, of shape ``(states, probes)``."""
        return tensor(
            [(_READ if p in self.reads else _UNREAD) @ part for p, part in enumerate(self._parts)]
        )

    @cached_property
    def assignment(self) -> RealArray:
        """``A[outcome, prepared]``, with the qubits that are not read maximally mixed."""
        return (self.mixing @ self.cluster.frequencies @ np.eye(len(self.mixing))[self.seen]).T

    @cached_property
    def inverse(self) -> RealArray:
        """The inverse of ``assignment``, unless its errors would swamp every value."""
        for place, qubit in zip(self.reads, self.qubits, strict=True):
            if self.detectors[place].dead:
                raise InputError(
                    f"Physical qubit {qubit!r} is dead: its outcomes say next to nothing about its "
                    "state, so nothing can correct them. Run the circuit on other qubits, or "
                    "calibrate with more shots if there were few."
                )
        left, values, right = np.linalg.svd(self.assignment)
        variance = self.cluster.covariance(right[-1:] @ self.mixing, left[self.seen, -1]).item()
        least = LEAST_CONTRAST ** len(self.reads) / 2
        if values[-1] < max(least, CONTRAST_SIGMAS * np.sqrt(variance)):
            raise InputError(
                f"The readout of physical qubits {first_few(self.qubits)} hardly tells some basis "
                "states apart, so it cannot be inverted. Turn a tilted axis back, calibrate with "
                "more shots, or use other qubits."
            )
        return np.linalg.inv(self.assignment).astype(float, copy=False)

    def residual(self, weights: RealArray) -> float:
        """Return the norm of what ``Σ_x weights[x] E_x`` holds beyond its diagonal, if significant.

        That is the coherent part, and any dependence on qubits of the cluster that are not read.
        """
        values, width = weights[self.seen], len(self.cluster.qubits)
        # Basis states show only the strings of I and Z.
        freedom = (4 if self.cluster.knows_tilts else 2) ** width - 2 ** len(self.reads)
        if not freedom:
            return 0.0
        parts = tensor(self._parts)
        meant = tensor([np.array([1.0, 0, 0, place in self.reads]) for place in range(width)]) > 0
        stray = np.where(meant, 0, parts @ (self.cluster.frequencies @ values))
        variances = self.cluster.covariance(parts, values).diagonal()
        evidence = (stray**2 / (variances + ROUNDING**2)).sum()
        if width == 1:
            # The same test as for the correction, so that a compiled circuit never fails it.
            return float(np.linalg.norm(stray)) if evidence > SIGNIFICANT_TILT else 0.0
        from scipy.special import chdtri

        if evidence <= chdtri(freedom, FALSE_ALARM):
            return 0.0
        return float(
            np.abs(np.linalg.eigvalsh(pauli_frame(2**width).combine(stray[:, None]))).max()
        )


def perfect_readout(clbit: int) -> ClusterReadout:
    """Return the reading of a clbit that needs no correction."""
    return ClusterReadout(_PERFECT, {0: clbit}, {}, [_PERFECT.detector(0)])


def cluster_readouts(
    qubits: Sequence[Qubit | None],
    turns: Mapping[int, ComplexArray],
    cluster_of: Mapping[Qubit, Cluster],
    detectors: Mapping[Qubit, QubitReadout],
) -> list[ClusterReadout]:
    """Group the clbits by cluster. A qubit that is read again meets its detector anew."""
    readings: dict[tuple[Cluster, int], dict[int, int]] = {}
    later: Counter[Qubit] = Counter()
    readouts = []
    for clbit in reversed(range(len(qubits))):
        qubit = qubits[clbit]
        if qubit is None:
            readouts.append(perfect_readout(clbit))
            continue
        if qubit not in cluster_of:
            raise InputError(
                f"Physical qubit {qubit!r} is not calibrated: the model covers "
                f"{first_few(list(cluster_of))}. Calibrate it, or run the circuit on those."
            )
        cluster = cluster_of[qubit]
        if clbit in turns and not cluster.knows_tilts:
            raise InputError(
                f"The circuit turns the axis of physical qubit {qubit!r} back, and this model "
                "knows nothing of tilts. Correct its counts with the model that compiled it."
            )
        # A dead qubit is set apart, so that it does not block the rest of its cluster.
        reading = ~clbit if detectors[qubit].dead else later[qubit]
        readings.setdefault((cluster, reading), {})[cluster.qubits.index(qubit)] = clbit
        later[qubit] += 1
    for (cluster, _), reads in readings.items():
        rotated = {place: turns[clbit] for place, clbit in reads.items() if clbit in turns}
        members = [detectors[qubit] for qubit in cluster.qubits]
        readouts.append(ClusterReadout(cluster, dict(sorted(reads.items())), rotated, members))
    return readouts[::-1]
