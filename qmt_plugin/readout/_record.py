"""The raw data of a calibration, from which every analysis can be redone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._parallel import run_tasks
from qmt_plugin.base._types import Group, IntArray, RealArray
from qmt_plugin.detectors._cluster import PROBES, Cluster
from qmt_plugin.operators._linalg import TOLERANCE, tensor
from qmt_plugin.operators._pauli import EIGENSTATE_LABELS
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.readout._assignment import Assignment
from qmt_plugin.readout._shots import Shots, read_shots

OPPOSITE_ORDERS = (
    "The probes and the outcomes seem to be in opposite bit orders: each bit follows the probe at "
    "the other end of its label. Reverse one of the two, so that qubit 0 is on the same side."
)


def are_mirrored(poles: RealArray, signs: NDArray[Any], shots: IntArray) -> bool:
    """Tell whether bits follow the probes of their mirror images, and not their own.

    Args:
        poles: 1 for the probe 0, -1 for the probe 1, and else 0, of shape ``(circuits, qubits)``.
        signs: The sum of each bit's signs in each circuit.
        shots: Those of each circuit.
    """
    differ = poles != poles[:, ::-1]
    total = shots @ np.sum(differ * np.abs(poles), axis=1)
    straight, mirrored = (np.vdot(differ * order, signs) for order in (poles, poles[:, ::-1]))
    # Bits that are simply inverted follow the mirror image where that is the opposite pole.
    alike = np.vdot(~differ * poles, signs)
    return bool(
        total and alike >= 0 and mirrored > max(total / 2, 5 * total**0.5) and straight < total / 4
    )


@dataclass(frozen=True, eq=False)
class Record:
    """Circuits that each give every qubit a Pauli probe, and their outcomes.

    Attributes:
        qubits: The physical qubit behind each clbit.
        probes: 0 to 5 for ``0 1 + - r l``, of shape ``(circuits, qubits)``.
        sizes: How many outcomes each circuit lists.
        outcomes: Those of all circuits in turn, of shape ``(outcomes, bytes)``. Clbit ``k`` is bit
            ``k % 8`` of byte ``k // 8``.
        counts: How often each occurred.
    """

    qubits: Group
    probes: NDArray[np.uint8]
    sizes: IntArray
    outcomes: NDArray[np.uint8]
    counts: IntArray

    @classmethod
    def of(cls, qubits: Group, probes: NDArray[Any], shots: Sequence[Shots]) -> Self:
        """Return the record of circuits with these probes and shots."""
        return cls(
            qubits,
            probes.astype(np.uint8),
            np.array([len(circuit.counts) for circuit in shots]),
            np.vstack([np.packbits(circuit.bits, axis=1, bitorder="little") for circuit in shots]),
            np.concatenate([circuit.counts for circuit in shots]),
        )

    @classmethod
    def read(cls, counts: Any, qubits: Group | None) -> Self:
        """Read ``{probe: counts}`` or a ``TomographyData``, whose labels name Pauli probes."""
        if hasattr(counts, "_by_probe"):
            if (states := counts._stated_probes()) is not None:
                _require_perfect(states)
            counts = counts._by_probe()
        if not isinstance(counts, Mapping) or not counts:
            raise InputError(
                "counts must be a dictionary from probes to their counts, such as "
                "{'0+': {'00': 498, '01': 502}}, or the TomographyData of qmt.read_counts."
            )
        qubits = qubits or tuple(range(len(str(next(iter(counts))))))
        for probe, table in counts.items():
            is_label = isinstance(probe, str) and 0 < len(probe) == len(qubits)
            if (
                not is_label
                or set(probe) - set(EIGENSTATE_LABELS)
                or not isinstance(table, Mapping)
            ):
                raise InputError(
                    f"Probe {probe!r} needs one of 0 1 + - r l for each of {len(qubits)} qubits, "
                    "the first of them rightmost, and a dictionary of counts."
                )
        probes = [list(map(EIGENSTATE_LABELS.index, reversed(probe))) for probe in counts]
        shots = [read_shots(table, len(qubits)) for table in counts.values()]
        record = cls.of(qubits, np.array(probes), shots)
        poles = 1.0 * (record.probes == 0) - (record.probes == 1)
        if are_mirrored(poles, record.shots[:, None] - 2 * record.ones, record.shots):
            raise InputError(OPPOSITE_ORDERS)
        return record

    def __add__(self, other: "Record") -> "Record":
        names = "probes", "sizes", "outcomes", "counts"
        joined = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in names)
        return Record(self.qubits, *joined)

    @cached_property
    def _starts(self) -> IntArray:
        return np.cumsum(self.sizes) - self.sizes

    def circuit(self, row: int) -> Shots:
        """Return the shots of one circuit."""
        part = slice(self._starts[row], self._starts[row] + self.sizes[row])
        bits = np.unpackbits(self.outcomes[part], axis=1, count=len(self.qubits), bitorder="little")
        return Shots(bits, self.counts[part])

    @cached_property
    def shots(self) -> IntArray:
        """The shots of each circuit."""
        return np.add.reduceat(self.counts, self._starts)

    @cached_property
    def ones(self) -> RealArray:
        """How often each qubit read 1 in each circuit, of shape ``(circuits, qubits)``."""
        circuits = map(self.circuit, range(len(self.sizes)))
        return np.array([circuit.counts.astype(float) @ circuit.bits for circuit in circuits])

    def probe_counts(self) -> RealArray:
        """Return each qubit's counts for each Pauli probe, of shape ``(qubits, 6, 2)``."""
        counts = np.stack([self.shots[:, None] - self.ones, self.ones], axis=-1)
        return np.einsum("cqp,cqo->qpo", self.probes[..., None] == np.arange(6), counts)

    @cached_property
    def levels(self) -> int:
        """How many probes each qubit is to meet: all six, or two if all are basis states."""
        return 6 if self.probes.max() > 1 else 2

    def determines(self, columns: Sequence[int]) -> bool:
        """Tell whether the qubits at these positions met every product of probes."""
        return len(np.unique(self._joint_probes(columns))) == self.levels ** len(columns)

    def _joint_probes(self, columns: Sequence[int]) -> IntArray:
        return self.probes[:, columns] @ self.levels ** np.arange(len(columns))

    def clusters(self, groups: Sequence[Group]) -> list[Cluster]:
        """Fit each group of qubits from all circuits."""
        position = {qubit: column for column, qubit in enumerate(self.qubits)}
        fitted: dict[Group, Cluster] = {}
        tasks = []
        for group in groups:
            columns = [position[qubit] for qubit in group]
            if not self.determines(columns):
                raise self._undetermined(group, columns)
            probes = self._joint_probes(columns)
            if len(group) == 1:
                # One qubit's fit is two sums, which cost less than handing them to a worker.
                shots, ones = (
                    np.bincount(probes, x) for x in (self.shots, self.ones[:, columns[0]])
                )
                fitted[group] = _counted(group, np.stack([shots - ones, ones], axis=1))
            else:
                bytes_ = self.outcomes[:, np.array(columns) // 8]
                tasks.append((group, columns, probes, bytes_, self.sizes, self.counts))
        if tasks:
            fitted |= {
                cluster.qubits: cluster for cluster in run_tasks(_fit, tasks, "Fitting clusters")
            }
        return [fitted[group] for group in groups]

    def _undetermined(self, group: Group, columns: Sequence[int]) -> InputError:
        size = self.levels ** len(group)
        if self.levels == 6:
            return InputError(
                f"The probes do not determine the POVM of qubits {list(group)}: those must meet "
                f"all {size} products of 0 1 + - r l. Add the missing probes, or choose smaller "
                "clusters. For the flips alone, give only the probes of 0 and 1."
            )
        missing = np.setdiff1d(np.arange(size), self._joint_probes(columns))[0]
        return InputError(
            f"The probes do not determine the flips of qubits {list(group)}: those must meet all "
            f"{size} basis states, and never meet {missing:0{len(group)}b}. Add the missing "
            f"probes{', or choose smaller clusters' * (len(group) > 1)}."
        )


def _require_perfect(probes: ProbeSet) -> None:
    """Refuse probes that are other states than their labels say."""
    for factor in probes.factors:
        for label, state in zip(factor.labels, factor.states, strict=True):
            if set(label) - set(EIGENSTATE_LABELS) or 2 ** len(label) != len(state):
                continue
            meant = tensor([PROBES[EIGENSTATE_LABELS.index(letter)] for letter in label[::-1]])
            if np.abs(state - meant).max() > TOLERANCE:
                raise InputError(
                    f"The data's probe {label!r} is not the perfect state of that name, and "
                    "from_counts knows only those. Fit the data with qmt.reconstruct, and give the "
                    'POVM to ReadoutModel, or use ReadoutCalibration with preparation="measured".'
                )


def _fit(task: tuple[Group, list[int], IntArray, NDArray[np.uint8], IntArray, IntArray]) -> Cluster:
    group, columns, probes, bytes_, sizes, counts = task
    cells = np.repeat(probes << len(group), sizes)
    for bit, column in enumerate(columns):
        cells += (bytes_[:, bit] >> column % 8 & 1) << bit
    table = np.bincount(cells, counts, (probes.max() + 1) << len(group)).astype(np.int64)
    return _counted(group, table.reshape(-1, 2 ** len(group)))


def _counted(group: Group, counts: IntArray) -> Cluster:
    """Return the cluster with a row of counts for each Pauli probe, or for each basis state."""
    if len(counts) == 6 ** len(group):
        return Cluster.counted(group, counts)
    return Assignment.counted(group, counts).cluster()
