"""The readout of a whole device, from a few circuits that probe all qubits at once."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from qmt_plugin._checks import one_of, read_qubits, require_room, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._files import FilePath
from qmt_plugin._types import IntArray, Qubit, Seed
from qmt_plugin.backends._counts import takes_states
from qmt_plugin.backends._dispatch import export_circuits
from qmt_plugin.jobs._resume import backend_facts, resumable
from qmt_plugin.operators._pauli import EIGENSTATE_LABELS
from qmt_plugin.probes._simultaneous import cluster_probes, pair_probes
from qmt_plugin.readout._crosstalk import joined, screen
from qmt_plugin.readout._model import SIGNIFICANCE, ReadoutModel, read_clusters, read_couplings
from qmt_plugin.readout._record import Record

# A cluster of four takes 2,592 circuits beside other qubits.
_LARGEST_CLUSTER = 4


class ReadoutCalibration:
    """Measures the POVM of every qubit, or cluster of qubits, on a backend of either SDK.

    Args:
        physical_qubits: The qubits to calibrate, by number or by Qibolab name.
        clusters: ``None`` takes each qubit alone, in at most 24 circuits. A list such as
            ``[(1, 2), (5, 6)]`` gives those qubits joint POVMs. ``"auto"`` tests all pairs for
            crosstalk, in 36 circuits for each factor of 3 in the width, and joins those it finds.
        max_cluster_size: The most qubits that ``"auto"`` joins, up to 4. Clusters of more than two
            take a second job.
        coupling_map: The pairs of neighbours, whose probes vary independently. ``run`` takes them
            from the backend by default. Failing that, they follow the order of the qubits.

    Example:
        >>> from qiskit_aer import AerSimulator
        >>> model = ReadoutCalibration([0, 1]).run(AerSimulator(), shots=1000, seed=1)
        >>> model.expectation_value({"01": 100}, "ZZ", [0, 1]).value
        -1.0
    """

    def __init__(
        self,
        physical_qubits: Iterable[Qubit],
        clusters: str | Iterable[Sequence[Qubit]] | None = None,
        *,
        max_cluster_size: int = 3,
        coupling_map: Iterable[Sequence[Qubit]] | None = None,
    ) -> None:
        self._qubits = read_qubits(physical_qubits)
        self._groups = read_clusters(clusters, self._qubits, _LARGEST_CLUSTER)
        self._largest = whole_number(max_cluster_size, "max_cluster_size", minimum=2)
        if self._largest > _LARGEST_CLUSTER:
            raise InputError(
                f"max_cluster_size is {self._largest}, and each qubit takes six times the "
                f"circuits; give at most {_LARGEST_CLUSTER}."
            )
        self._couplings = () if coupling_map is None else read_couplings(coupling_map, self._qubits)

    @property
    def physical_qubits(self) -> tuple[Qubit, ...]:
        """The qubit behind each clbit of the circuits."""
        return self._qubits

    @property
    def probes(self) -> list[str]:
        """The probe of each of ``circuits()``, with the first qubit rightmost."""
        letters = np.array(list(EIGENSTATE_LABELS))[self._design(self._couplings)]
        return ["".join(row[::-1]) for row in letters.tolist()]

    def circuits(self, sdk: str = "qiskit", *, backend: object = None) -> list[Any]:
        """Return new circuits on the physical qubits, for ``analyze``.

        Qibo circuits measure the highest clbit first, so their keys read like Qiskit's.

        Args:
            sdk: ``"qiskit"`` or ``"qibo"``.
            backend: If given, the circuits are in its native gates and need no transpiling, which
                could move them to other qubits.
        """
        from qmt_plugin.experiments._readout_jobs import probe_program

        one_of(sdk, "sdk", ("qiskit", "qibo"))
        program = probe_program(self._qubits, self._design(self._couplings), sdk, backend)
        return export_circuits(program, self._names(), sdk, backend)

    def analyze(
        self, counts: Any, *, backend: str | None = None, time: datetime | None = None
    ) -> ReadoutModel:
        """Return the model from the results of ``circuits()``.

        With ``"auto"`` there is no second job, so clusters grow only as far as the probes allow.

        Args:
            counts: A Qiskit result, or a list with each circuit's counts, ``BitArray`` or Qibo
                result.
            backend: The name of the device.
            time: When the circuits ran.
        """
        from qmt_plugin.experiments._readout_jobs import read_record

        record = read_record(counts, self._qubits, self._design(self._couplings), self._names())
        return ReadoutModel._fitted(
            record, self._groups, backend, time, self._couplings, largest=self._largest
        )

    def run(
        self, backend: object, *, shots: int, seed: Seed = None, checkpoint: FilePath | None = None
    ) -> ReadoutModel:
        """Run the circuits, and return the model.

        Args:
            backend: A Qiskit ``BackendV2`` or ``SamplerV2``, a Qibo or Qibolab backend, a
                ``SimulatedDetector`` or a function ``(probes, shots) -> counts``.
            shots: The shots of each circuit. Beyond three qubits, each qubit gets each of its six
                probes in at least four circuits.
            seed: Fixes the outcomes on a simulator.
            checkpoint: A file that keeps every job as it finishes. The same call resumes from it.

        Raises:
            InputError: The backend cannot run this. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for.
        """
        shots = whole_number(shots, "shots")

        def facts() -> dict[str, Any]:
            return {"qubits": self._qubits, "shots": shots, **backend_facts(backend, self._qubits)}

        with resumable(self, facts, seed, checkpoint) as rng:
            return self._run(backend, shots, rng)

    def _run(
        self, backend: object, shots: int, rng: np.random.Generator, earlier: Record | None = None
    ) -> ReadoutModel:
        from qmt_plugin.backends._identity import backend_name, fingerprint
        from qmt_plugin.experiments._readout_jobs import device_couplings, take_record

        qubits, runs_circuits = self._qubits, not takes_states(backend)
        couplings = self._couplings
        if runs_circuits and not couplings:
            couplings = read_couplings(device_couplings(backend), qubits)
        name = backend_name(backend) if runs_circuits else None
        digests = {q: fingerprint(backend, [q]) for q in qubits} if runs_circuits else {}

        def taken(probes: IntArray) -> Record:
            require_room((len(probes), shots, -(-len(qubits) // 16)), "The shots", "Take fewer.")
            return take_record(backend, qubits, probes, shots, rng)

        record = taken(self._design(couplings))
        record = record if earlier is None else earlier + record
        groups, found = self._groups, screen(record, SIGNIFICANCE)
        if groups is None:
            groups = joined(list(found.pairs), qubits, self._largest)
            if not all(record.determines([*map(qubits.index, group)]) for group in groups):
                record += taken(cluster_probes(groups, qubits, couplings))
        return ReadoutModel._fitted(
            record, groups, name, datetime.now(UTC), couplings, found, fingerprints=digests
        )

    def _design(self, couplings: Sequence[tuple[Qubit, Qubit]]) -> IntArray:
        if self._groups is None:
            return pair_probes(len(self._qubits))
        return cluster_probes(self._groups, self._qubits, couplings)

    def _names(self) -> list[str]:
        # A probe can recur, and results are matched to circuits by these.
        return [f"{number}:{probe}" for number, probe in enumerate(self.probes)]

    def __repr__(self) -> str:
        return f"<ReadoutCalibration: {len(self._qubits)} qubits>"
