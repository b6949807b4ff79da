"""Circuits that users run themselves: labelling them, and reading their results."""

import hashlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, PubResult
from qiskit.result import Result
from qiskit.result.models import ExperimentResult

from qmt_plugin.base._checks import is_iterable, listed, whole_number
from qmt_plugin.base._errors import BackendError, InputError
from qmt_plugin.base._extras import is_instance
from qmt_plugin.base._types import ComplexArray, Group
from qmt_plugin.circuits._aer_order import SPOILT, spoilt_by_order
from qmt_plugin.circuits._measurement import Measurement
from qmt_plugin.operators._outcomes import outcome_index
from qmt_plugin.readout._executor_results import StoredPub, is_executor_result, stored_pubs
from qmt_plugin.readout._points import are_points
from qmt_plugin.readout._shots import Shots, from_counts, qibo_samples, read_shots
from qmt_plugin.summaries._summary import first_few

# Qibo's circuits have no metadata, but a result holds its circuit's M gate.
_QIBO_METADATA = "_qmt_metadata"

_OWNER = "qmt_experiment"

T = TypeVar("T")


class _Labelled(NamedTuple):
    result: Any
    metadata: Mapping[str, Any]


def labelled(
    circuits: list[T], labels: Sequence[str], owner: str | None = None, **design: Any
) -> list[T]:
    """Give each circuit its label, by which results are matched in any order.

    Args:
        circuits: New circuits of either SDK.
        labels: One for each.
        owner: What tells these circuits from those of another experiment with the same labels.
        design: Whatever else an analysis needs to know. Only the first circuit carries it.
    """
    circuit: Any
    for circuit, label in zip(circuits, labels, strict=True):
        metadata = {"probe": label, **design} | ({} if owner is None else {_OWNER: owner})
        if isinstance(circuit, QuantumCircuit):
            circuit.metadata = metadata
        else:
            setattr(circuit.measurements[0], _QIBO_METADATA, metadata)
        design = {}
    return circuits


def owner_name(qubits: Group, *more: object) -> str:
    """Return what tells an experiment's circuits from those of other qubits or parts."""
    digest = hashlib.sha256(repr((qubits, *more) if more else qubits).encode()).hexdigest()[:8]
    return f"qubits {first_few(qubits, 4)}, digest {digest}"


def owners_of(entries: Sequence[Any]) -> set[str]:
    """Return the owners that circuits or their results name."""
    return {metadata[_OWNER] for metadata in map(metadata_of, entries) if _OWNER in metadata}


def with_labels_of(circuits: object, entries: list[Any]) -> list[Any]:
    """Return results with the metadata of the circuit behind each, if they lack it."""
    if circuits is None:
        return entries
    given = listed(circuits, "circuits", 10**8)
    if labels_of(given) is None or len(given) != len(entries):
        raise InputError(
            f"circuits must be the {len(entries)} circuits behind these results, as circuits() "
            "labelled them, in the order of the results."
        )
    if (found := labels_of(entries)) is None:
        return list(map(_Labelled, entries, map(metadata_of, given)))
    if sorted(found) != sorted(labels_of(given) or ()):
        raise InputError("The results name other circuits than those given; leave circuits out.")
    return entries


def by_label(
    parts: Sequence[T],
    found: Sequence[Any],
    wanted: Sequence[Any],
    missing: Callable[[Any], Exception],
) -> list[T]:
    """Return the part with each wanted label, or raise the error for the first that has none."""
    parts_by_label = dict(zip(found, parts, strict=True))
    for label in wanted:
        if label not in parts_by_label:
            raise missing(label)
    return [parts_by_label[label] for label in wanted]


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
    entries = in_circuit_order(circuit_results(results), labels)
    if all(isinstance(entry, list | tuple | np.ndarray) for entry in entries):
        return entries

    table = np.zeros((len(labels), 2**measurement.num_clbits), dtype=np.int64)
    column = cache(partial(_column, measurement))
    for row, entry in zip(table, entries, strict=True):
        counts = counts_of(entry, measurement.registers)
        # Qibo's frequencies are a Counter, and Qiskit's counts never are.
        from_qibo = isinstance(counts, Counter)
        for key, count in counts.items():
            row[column(key, from_qibo)] += whole_number(count, f"The count of {key!r}", minimum=0)
    return table


def circuit_results(results: Any) -> list[Any]:
    """Return the result of each circuit."""
    if isinstance(results, Result | PrimitiveResult) or is_executor_result(results):
        results = [results]
    if isinstance(results, Mapping | str) or not is_iterable(results):
        raise InputError(
            f"counts has type {type(results).__name__}; give a list with the result of each "
            "circuit, a Qiskit result, or an array with one row per probe."
        )
    entries = [entry for result in results for entry in _per_circuit(result)]
    _require_own_shots(entries)
    return entries


def in_circuit_order(entries: list[Any], labels: Sequence[str]) -> list[Any]:
    """Sort results by the label that each circuit carried, where they kept that."""
    if len(entries) != len(labels):
        raise InputError(
            f"counts holds {len(entries)} results; give {len(labels)}, one for each circuit."
        )
    if (found := labels_of(entries)) is None:
        return entries
    advice = "run the circuits of this experiment."
    return by_label(
        entries,
        found,
        labels,
        lambda label: InputError(f"No result is for probe {label!r}; {advice}"),
    )


def labels_of(entries: Sequence[Any]) -> list[str] | None:
    """Return the label of each result's circuit, unless some have lost it."""
    labels = [metadata_of(entry).get("probe") for entry in entries]
    return None if None in labels or not labels else list(map(str, labels))


def metadata_of(entry: Any) -> Mapping[str, Any]:
    """Return the metadata of a circuit, or as much of that as its result kept."""
    if isinstance(entry, QuantumCircuit | _Labelled):
        return entry.metadata
    if isinstance(entry, ExperimentResult):
        return (getattr(entry, "header", None) or {}).get("metadata") or {}
    if isinstance(entry, PubResult):
        return entry.metadata.get("circuit_metadata") or {}
    readout = getattr(entry, "measurements", None)
    return getattr(readout[0], _QIBO_METADATA, {}) if readout else {}


def was_twirled(entry: Any) -> bool:
    """Tell whether IBM's sampler says that it twirled the circuit of a result."""
    entry = entry.result if isinstance(entry, _Labelled) else entry
    return isinstance(entry, PubResult) and bool(entry.metadata.get("num_randomizations"))


def shots_of(entry: Any, registers: Mapping[str, int]) -> Shots:
    """Return the shots in the result of a circuit that measures into all of its clbits."""
    entry = entry.result if isinstance(entry, _Labelled) else entry
    entry, width = _joined(entry, registers), sum(registers.values())
    if isinstance(entry, BitArray):
        # Packed shots are read as they are: spelling them out would take longer than the analysis.
        return read_shots(entry, width)
    return from_counts(counts_of(entry, registers), width)


def _per_circuit(result: Any) -> list[Any]:
    if isinstance(result, PrimitiveResult):
        return list(result)
    if is_executor_result(result):
        return list(map(_pub_result, stored_pubs(result)))
    if not isinstance(result, Result):
        return [result]
    if not all(part.success for part in (result, *result.results)):
        raise BackendError(f"Job {result.job_id} failed ({result.status}); run it again.")
    if spoilt_by_order(result.results):
        raise BackendError(SPOILT)
    return result.results


def _pub_result(pub: StoredPub) -> PubResult:
    arrays = {
        name: BitArray.from_bool_array(bits, "little") for name, bits in pub.registers.items()
    }
    metadata = {"circuit_metadata": pub.metadata, "num_randomizations": pub.randomizations}
    return PubResult(DataBin(**arrays, shape=next(iter(arrays.values())).shape), metadata)


def _is_qibo_result(entry: object) -> bool:
    return is_instance(entry, "qibo.result", "MeasurementOutcomes")


def _require_own_shots(entries: Sequence[Any]) -> None:
    stores = [id(entry.measurements[0].result) for entry in entries if _is_qibo_result(entry)]
    if len(set(stores)) < len(stores):
        raise InputError(
            "Several Qibo results share an M gate, so they hold the same shots. Run each circuit "
            "from circuits('qibo') once."
        )


def _joined(entry: Any, registers: Mapping[str, int]) -> Any:
    """Return a PUB's result as one ``BitArray``, and any other as it is."""
    if not isinstance(entry, PubResult):
        return entry
    if set(entry.data) != set(registers):
        raise InputError(
            f"A result has the registers {list(entry.data)}, but the circuits have "
            f"{list(registers)}; run the circuits of this experiment."
        )
    arrays = [entry.data[name] for name in registers]
    return BitArray.concatenate_bits(arrays) if len(arrays) > 1 else arrays[0]


def counts_of(entry: Any, registers: Mapping[str, int]) -> Mapping[Any, Any]:
    """Return the dictionary of counts in one circuit's result."""
    if isinstance(entry, ExperimentResult) and hasattr(entry.data, "counts"):
        return entry.data.counts
    entry = _joined(entry, registers)
    if isinstance(entry, BitArray):
        if entry.size != 1:
            raise InputError(f"A result holds {entry.size} circuits; give one result for each.")
        return entry.get_counts()
    if _is_qibo_result(entry):
        shots = Shots.merged(qibo_samples(entry))
        keys = ("".join(map(str, row)) for row in shots.bits.tolist())
        return Counter(dict(zip(keys, shots.counts.tolist(), strict=True)))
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


def points_of(entry: Any, width: int) -> ComplexArray:
    """Return one circuit's IQ points, of shape ``(shots, clbits)``."""
    entry = entry.result if isinstance(entry, _Labelled) else entry
    points = entry.join_data() if hasattr(entry, "join_data") else entry
    if not are_points(points) or points.shape[1:] != (width,):
        raise InputError(
            f"Each circuit's result must be IQ points, as a complex array (shots, {width}). Set "
            "the sampler's execution.meas_type to 'kerneled'."
        )
    return points
