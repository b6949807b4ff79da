"""The detector level: probes and shots go to any kind of backend, and counts come back."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from qmt_plugin._errors import BackendError, InputError
from qmt_plugin._types import IntArray
from qmt_plugin.backends._detector import SimulatedDetector
from qmt_plugin.backends._dispatch import runner_for, sdk_of
from qmt_plugin.backends._program import Program, Qubit
from qmt_plugin.backends._runner import Batch, backend_errors, execute
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import TomographyData

if TYPE_CHECKING:
    from qmt_plugin.backends._measurement import Measurement


def takes_states(backend: object) -> bool:
    """Tell whether a backend is handed the probes themselves, and not circuits."""
    return callable(backend) and not isinstance(backend, type) and sdk_of(backend) is None


def detector_counts(
    detector: Any, probes: ProbeSet, shots: IntArray, rng: np.random.Generator
) -> IntArray:
    """Return the counts of a ``SimulatedDetector`` or of a function ``(probes, shots)``."""
    if isinstance(detector, SimulatedDetector):
        return detector(probes, shots, seed=rng)
    # A function always gets one plain number, so unequal shots take one call for each value.
    counts = None
    for number in np.unique(shots[shots > 0]).tolist():
        chosen = shots == number
        part = _checked_call(detector, probes if chosen.all() else probes.subset(chosen), number)
        if counts is None:
            counts = np.zeros((len(probes), part.shape[1]), dtype=np.int64)
        if part.shape[1] != counts.shape[1]:
            raise BackendError(
                f"The detector returned {counts.shape[1]} outcomes, and then {part.shape[1]}; "
                "list every outcome in every call, also those that did not occur."
            )
        counts[chosen] = part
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
    from qmt_plugin.backends._preparation import preparations

    runner = runner_for(backend, Program(qubits, preparations(probes), measurement))
    return tally(execute(runner, shots, rng), len(probes), measurement.num_clbits)


def tally(batches: Iterable[Batch], num_rows: int, num_clbits: int) -> IntArray:
    """Count the wanted shots into an array of shape ``(rows, 2**clbits)``."""
    size = 2**num_clbits
    counts = np.zeros((num_rows, size), dtype=np.int64)
    for batch in batches:
        circuits, shots, _ = batch.bits.shape
        cells = np.zeros((circuits, shots), dtype=np.min_scalar_type(circuits * size))
        for clbit in range(num_clbits):
            cells |= batch.bits[..., clbit].astype(cells.dtype) << clbit
        cells += (np.arange(circuits) * size).astype(cells.dtype)[:, None]
        wanted = cells[np.arange(shots) < batch.wanted[:, None]].astype(np.intp)
        histogram = np.bincount(wanted, minlength=circuits * size)
        np.add.at(counts, batch.rows, histogram.reshape(circuits, size))
    return counts


def _checked_call(
    detector: Callable[[ProbeSet, int], Any], probes: ProbeSet, shots: int
) -> IntArray:
    with backend_errors("The detector"):
        returned = detector(probes, shots)
    try:
        data = TomographyData(probes, returned)
    except InputError as error:
        raise BackendError(f"The detector returned counts that cannot be used. {error}") from error
    if (data.shots != shots).any():
        row = int(np.argmax(data.shots != shots))
        raise BackendError(
            f"The detector returned {data.shots[row]} counts for probe {probes.labels[row]!r}, "
            f"which had {shots} shots. Count every shot: one without a click is an outcome too."
        )
    return data.counts
