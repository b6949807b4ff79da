"""The detector level: probes and shots go to any kind of backend, and counts come back."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from qmt_plugin._errors import BackendError, InputError
from qmt_plugin._types import IntArray, Qubit
from qmt_plugin.backends._detector import SimulatedDetector
from qmt_plugin.backends._dispatch import runner_for, sdk_of
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.jobs._journal import Entry, journal, once, salvaging, writing_to
from qmt_plugin.jobs._runner import Batch, backend_errors, run_jobs
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import TomographyData

if TYPE_CHECKING:
    from qmt_plugin.circuits._measurement import Measurement


def takes_states(backend: object) -> bool:
    """Tell whether a backend is handed the probes themselves, and not circuits."""
    return callable(backend) and not isinstance(backend, type) and sdk_of(backend) is None


def detector_counts(
    detector: Any, probes: ProbeSet, shots: IntArray, rng: np.random.Generator
) -> IntArray:
    """Return the counts of a ``SimulatedDetector`` or of a function ``(probes, shots)``."""
    journal().stage(probes=probes, shots=shots)
    if isinstance(detector, SimulatedDetector):
        request = {"rows": np.arange(len(probes))}
        return once(request, rng, lambda _: {"counts": detector(probes, shots, seed=rng)})["counts"]
    # A function always gets one plain number, so unequal shots take one call for each value.
    counts, outcomes = None, None
    for number in np.unique(shots[shots > 0]).tolist():
        chosen = shots == number
        sent = probes if chosen.all() else probes.subset(chosen)
        call = partial(_checked_call, detector, sent, number, journal().outcomes or outcomes)
        part = once({"rows": np.flatnonzero(chosen), "shots": number}, rng, call)["counts"]
        if counts is None:
            counts = np.zeros((len(probes), part.shape[1]), dtype=np.int64)
        counts[chosen], outcomes = part, part.shape[1]
    return np.asarray(counts)


def circuit_counts(
    backend: object,
    qubits: tuple[Qubit, ...],
    measurement: "Measurement",
    probes: ProbeSet,
    shots: IntArray,
    rng: np.random.Generator,
) -> IntArray:
    """Return the counts of a measurement circuit on a backend of either SDK."""
    from qmt_plugin.circuits._preparation import preparations

    runner = runner_for(backend, CircuitTable(qubits, preparations(probes), measurement))
    journal().stage(probes=probes, shots=shots)
    counts = np.zeros((len(probes), 2**measurement.num_clbits), dtype=np.int64)
    for job in run_jobs(runner, shots, rng, _tally):
        counts[np.unique(job["rows"])] += job["counts"].astype(np.int64)
    return counts


def _tally(batch: Batch) -> Entry:
    """Count a job's wanted shots, with one line for each different row, in rising order."""
    rows, lines = np.unique(batch.rows, return_inverse=True)
    circuits, shots, num_clbits = batch.bits.shape
    size = 2**num_clbits
    cells = np.zeros((circuits, shots), dtype=np.min_scalar_type(len(rows) * size))
    for clbit in range(num_clbits):
        cells |= batch.bits[..., clbit].astype(cells.dtype) << clbit
    cells += (lines * size).astype(cells.dtype)[:, None]
    wanted = cells[np.arange(shots) < batch.wanted[:, None]].astype(np.intp)
    counts = np.bincount(wanted, minlength=len(rows) * size).reshape(len(rows), size)
    # The journal holds these until the run ends.
    return {"counts": counts.astype(np.min_scalar_type(counts.max()))}


def _checked_call(
    detector: Callable[[ProbeSet, int], Any],
    probes: ProbeSet,
    shots: int,
    outcomes: int | None,
    _submitted: Entry | None,
) -> Entry:
    # Whatever jobs the function runs for itself are not this experiment's.
    with backend_errors("The detector"), writing_to():
        returned = detector(probes, shots)
    with salvaging(returned):
        try:
            data = TomographyData(probes, returned)
        except InputError as error:
            raise BackendError(
                f"The detector returned counts that cannot be used. {error}"
            ) from error
        if (data.shots != shots).any():
            row = int(np.argmax(data.shots != shots))
            raise BackendError(
                f"The detector returned {data.shots[row]} counts for probe {probes.labels[row]!r}, "
                f"which had {shots} shots. Count every shot: one without a click is an outcome too."
            )
        if outcomes not in (None, data.counts.shape[1]):
            raise BackendError(
                f"The detector returned {outcomes} outcomes, and then {data.counts.shape[1]}; "
                "list every outcome in every call, also those that did not occur."
            )
    return {"counts": data.counts}
