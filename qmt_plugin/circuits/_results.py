"""Counts from the results that users get when they run the circuits themselves."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BitArray, PrimitiveResult, PubResult
from qiskit.result import Result
from qiskit.result.models import ExperimentResult

from qmt_plugin._checks import is_iterable, whole_number
from qmt_plugin._errors import BackendError, InputError
from qmt_plugin._extras import is_instance
from qmt_plugin.circuits._measurement import Measurement
from qmt_plugin.operators._outcomes import outcome_index


def read_results(results: Any, labels: Sequence[str], measurement: Measurement) -> ArrayLike:
    """Return a table with one row per probe and one column per outcome.

    Args:
        results: A table, a Qiskit ``Result`` or ``PrimitiveResult``, or a list with one entry per
            probe: counts, a PUB's result, a ``BitArray`` or a Qibo result. A list of Qiskit
            results, one per job, is joined.
        labels: The probes, in the order of the rows.
        measurement: What the circuits measured.
    """
    if isinstance(results, np.ndarray) and results.dtype != object:
        return results
    entries = circuit_results(results, labels)
    if all(isinstance(entry, list | tuple | np.ndarray) for entry in entries):
        return entries

    table = np.zeros((len(labels), 2**measurement.num_clbits), dtype=np.int64)
    column = cache(partial(_column, measurement))
    for row, entry in zip(table, entries, strict=True):
        counts = counts_of(entry, measurement)
        # Qibo's frequencies are a Counter, and Qiskit's counts never are.
        from_qibo = isinstance(counts, Counter)
        for key, count in counts.items():
            row[column(key, from_qibo)] += whole_number(count, f"The count of {key!r}", minimum=0)
    return table


def circuit_results(results: Any, labels: Sequence[str]) -> list[Any]:
    """Return the result of each circuit, in the order of the probes that ``labels`` names."""
    if isinstance(results, Result | PrimitiveResult):
        results = [results]
    if isinstance(results, Mapping | str) or not is_iterable(results):
        raise InputError(
            f"counts has type {type(results).__name__}; give a list with the result of each "
            "circuit, a Qiskit result, or an array with one row per probe."
        )
    entries = [entry for result in results for entry in _per_circuit(result)]
    if len(entries) != len(labels):
        raise InputError(
            f"counts holds {len(entries)} results; give {len(labels)}, one for each circuit."
        )
    _require_own_shots(entries)
    return _in_probe_order(entries, labels)


def _per_circuit(result: Any) -> list[Any]:
    if isinstance(result, PrimitiveResult):
        return list(result)
    if not isinstance(result, Result):
        return [result]
    if not all(part.success for part in (result, *result.results)):
        raise BackendError(f"Job {result.job_id} failed ({result.status}); run it again.")
    return result.results


def _is_qibo_result(entry: object) -> bool:
    return is_instance(entry, "qibo.result", "MeasurementOutcomes")


def _require_own_shots(entries: Sequence[Any]) -> None:
    stores = [id(entry.measurements[0].result) for entry in entries if _is_qibo_result(entry)]
    if len(set(stores)) < len(stores):
        raise InputError(
            "Several Qibo results share an M gate, so they hold the same shots. Run each circuit "
            "from circuits('qibo') once."
        )


def _in_probe_order(entries: list[Any], labels: Sequence[str]) -> list[Any]:
    """Sort by the probe that each circuit carried in its metadata, where results kept that."""
    found = [_probe_label(entry) for entry in entries]
    if None in found:
        return entries
    by_label = dict(zip(found, entries, strict=True))
    missing = [label for label in labels if label not in by_label]
    if missing:
        raise InputError(
            f"No result is for probe {missing[0]!r}; run the circuits of this experiment."
        )
    return [by_label[label] for label in labels]


def _probe_label(entry: Any) -> str | None:
    metadata = None
    if isinstance(entry, ExperimentResult):
        metadata = (entry.header or {}).get("metadata")
    elif isinstance(entry, PubResult):
        metadata = entry.metadata.get("circuit_metadata")
    return (metadata or {}).get("probe")


def counts_of(entry: Any, measurement: Measurement) -> Mapping[Any, Any]:
    """Return the dictionary of counts in one circuit's result."""
    if isinstance(entry, ExperimentResult) and hasattr(entry.data, "counts"):
        return entry.data.counts
    if isinstance(entry, PubResult):
        if set(entry.data) != set(measurement.registers):
            raise InputError(
                f"A result has the registers {list(entry.data)}, but the circuits have "
                f"{list(measurement.registers)}; run the circuits of this experiment."
            )
        entry = BitArray.concatenate_bits([entry.data[name] for name in measurement.registers])
    if isinstance(entry, BitArray):
        if entry.size != 1:
            raise InputError(f"A result holds {entry.size} circuits; give one result for each.")
        return entry.get_counts()
    if _is_qibo_result(entry):
        return entry.frequencies()
    if isinstance(entry, Mapping):
        return entry
    raise InputError(
        f"An entry of counts has type {type(entry).__name__}; give a dictionary of counts or the "
        "result of a circuit with measurements."
    )


def _column(measurement: Measurement, key: object, from_qibo: bool) -> int:
    """Return the outcome for a key. The SDKs' keys differ only in that Qibo skips unused clbits."""
    num_clbits = measurement.num_clbits
    index = outcome_index(key, num_clbits)
    text = key.replace(" ", "").lower() if isinstance(key, str) else None
    if text is not None and (text.startswith("0x") or len(text) == num_clbits):
        return index
    needs_qiskit = any(step.clbits for step in measurement.body.data)
    used = list(range(num_clbits) if needs_qiskit else measurement.readout)
    skips_none = used == list(range(len(used)))
    if text is None and skips_none:
        return index
    if text is not None and len(text) == len(used) and (skips_none or from_qibo):
        return sum((index >> place & 1) << clbit for place, clbit in enumerate(used))
    raise InputError(
        f"Outcome {key!r} does not say which of the {num_clbits} clbits it covers. Give the "
        "results themselves, or bit strings over all clbits."
    )
