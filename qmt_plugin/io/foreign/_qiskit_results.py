"""Qiskit's results and IBM's downloads as a table. No class that such a file names is loaded."""

import base64
import io
import itertools
import json
import zlib
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import MAX_ARRAY_BYTES
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import decode, parsing
from qmt_plugin.io.tables._containers import Pairs, text_of
from qmt_plugin.io.tables._labels import is_numbered_outcome
from qmt_plugin.io.tables._table import Table
from qmt_plugin.operators._outcomes import outcome_index
from qmt_plugin.readout._executor_results import is_executor_result, stored_pubs

_ANALYZE = (
    "For the circuits of an experiment, open the file with Result.from_dict or IBM's "
    "RuntimeDecoder, and give that to the experiment's analyze."
)


class _Circuit(NamedTuple):
    counts: Mapping[str, Any]
    metadata: Mapping[str, Any]
    name: str = ""


def is_qiskit_result(value: Any) -> bool:
    """Tell whether JSON holds a job's result, or a list of those."""
    first = value[0] if isinstance(value, list) and value else value
    if not isinstance(first, Pairs):
        return False
    keys = dict(first)
    results = keys.get("results")
    has_data = isinstance(results, list) and any(isinstance(result, Pairs) for result in results)
    is_samplers = "pub_results" in keys or is_executor_result(keys)
    return has_data or is_samplers or str(keys.get("__type__")).endswith("Result")


def is_list_of_counts(value: Any) -> bool:
    """Tell whether JSON holds what ``get_counts`` gives for several circuits."""
    return (
        isinstance(value, list)
        and bool(value)
        and all(
            isinstance(item, Pairs)
            and item
            and is_numbered_outcome(item[0][0])
            and is_numbered_outcome(item[-1][0])
            for item in value
        )
    )


def refuse_as_shadow(value: Any) -> None:
    """Say how to get a shadow from a job's result, which does not list its bases."""
    if is_qiskit_result(value):
        raise InputError(f"This is a Qiskit result, and no table of bases. {_ANALYZE}")


def result_table(content: bytes, labels: Sequence[str] | None) -> Table:
    """Return the counts of every circuit.

    Args:
        content: The JSON.
        labels: Those of the user's probes, if any. Circuits that name none take them in order.
    """
    with parsing("a Qiskit result"):
        value = json.loads(decode(content), object_hook=lambda item: item.get("__value__", item))
        jobs = value if isinstance(value, list) else [value]
        circuits = [circuit for job in jobs for circuit in _circuits(job)]
        probes = _probes(circuits, labels)
        rows = [(k, *pair) for k, circuit in enumerate(circuits) for pair in circuit.counts.items()]
        # Whatever else the circuits say of themselves may tell measurements apart.
        others = dict.fromkeys(
            key
            for circuit in circuits
            for key in circuit.metadata
            if key != "probe" and not key.startswith("qmt_")
        )
        columns = [
            ("probe", [probes[k] for k, _, _ in rows]),
            ("outcome", [outcome for _, outcome, _ in rows]),
            ("count", [text_of(count) for _, _, count in rows]),
        ]
        further = {
            f"metadata {key}": [text_of(circuit.metadata.get(key)) for circuit in circuits]
            for key in others
        }
        # A result does not say which qubits were read, or which parameters were bound.
        copies = _occurrences(zip(probes, *further.values(), strict=True))
        further |= {"circuit_copy": copies} if len(set(copies)) > 1 else {}
        columns += [(name, [cells[k] for k, _, _ in rows]) for name, cells in further.items()]
    if not rows:
        raise InputError("This Qiskit result holds no counts.")
    return Table.of(columns, lambda row: f"Circuit {rows[row][0]} of this Qiskit result")


def _occurrences(descriptions: Iterable[Hashable]) -> list[str]:
    """Say for each circuit how many before it are described alike."""
    counters: dict[Hashable, Iterator[int]] = defaultdict(itertools.count)
    return [str(next(counters[description])) for description in descriptions]


def _probes(circuits: Sequence[_Circuit], labels: Sequence[str] | None) -> list[str]:
    named = [circuit.metadata.get("probe") for circuit in circuits]
    if any("qmt_experiment" in circuit.metadata for circuit in circuits) or any(
        str(name).startswith("preparation ") for name in named
    ):
        raise InputError(f"This Qiskit result holds more than probes. {_ANALYZE}")
    if None not in named:
        return list(map(str, named))
    names = [circuit.name for circuit in circuits]
    if labels is not None and set(names) <= set(labels):
        return names
    if labels is not None and len(labels) == len(circuits) and not any(named):
        return list(labels)
    raise InputError(
        f"This is a Qiskit result whose {len(circuits)} circuits do not all name their probes. "
        "Give each circuit metadata={'probe': label}, or give probes= with one state for each "
        f"circuit, in their order. {_ANALYZE}"
    )


def _circuits(job: Mapping[str, Any]) -> Iterator[_Circuit]:
    if all(map(is_numbered_outcome, job)):
        yield _Circuit(job, {})
        return
    if is_executor_result(job):
        for pub in stored_pubs(job):
            bits = np.concatenate(list(pub.registers.values()), axis=-1)
            yield from _swept(bits[..., ::-1].view(np.uint8), pub.metadata)
        return
    for number, result in enumerate(job.get("results") or job.get("pub_results") or [job]):
        data, header = result["data"], result.get("header") or {}
        if result.get("success") is False:
            raise InputError(f"Circuit {number} of this Qiskit result failed; run it again.")
        if "header" in result or "shots" in result:
            yield _Circuit(
                _counts(data, header.get("memory_slots"), number),
                header.get("metadata") or {},
                header.get("name") or "",
            )
            continue
        registers = data.get("fields", data)
        names = data.get("field_names", registers)
        if not registers or not all(_is_bits(registers[name]) for name in names):
            raise InputError("This Qiskit result is not a sampler's, so it holds no counts.")
        # The first register holds the lowest clbits.
        bits = np.concatenate([_bits(registers[name]) for name in names][::-1], axis=-1)
        yield from _swept(bits, (result.get("metadata") or {}).get("circuit_metadata") or {})


def _swept(bits: NDArray[np.uint8], metadata: Mapping[str, Any]) -> Iterator[_Circuit]:
    """Yield a circuit for each row of a PUB's parameters, from bits that have clbit 0 last."""
    for shots in bits.reshape(-1, *bits.shape[-2:]):
        words = np.ascontiguousarray(shots + ord("0")).view(f"S{shots.shape[1]}")
        keys, counts = np.unique(words, return_counts=True)
        yield _Circuit(dict(zip(keys.astype(str).tolist(), counts.tolist(), strict=True)), metadata)


def _counts(data: Mapping[str, Any], width: int | None, number: int) -> Mapping[str, Any]:
    memory = data.get("memory") or [None]
    counts = data.get("counts") or (Counter(memory) if isinstance(memory[0], str) else None)
    if not counts:
        raise InputError(f"Circuit {number} of this Qiskit result has no counts; measure it.")
    if not width or width > 10**5:
        return dict(counts)
    return {f"{outcome_index(key, width):0{width}b}": count for key, count in counts.items()}


def _is_bits(register: object) -> bool:
    return isinstance(register, Mapping) and "num_bits" in register


def _bits(register: Mapping[str, Any]) -> NDArray[np.uint8]:
    """Return a register's bits, of shape ``(..., shots, clbits)`` and with clbit 0 last."""
    width = register["num_bits"]
    if "samples" in register:
        samples, size = np.array(register["samples"]), -(-width // 8)
        numbers = b"".join(int(text, 16).to_bytes(size) for text in samples.ravel().tolist())
        packed = np.frombuffer(numbers, np.uint8).reshape(*samples.shape, size)
    else:
        packed = stored_array(register["array"])
    return np.unpackbits(packed, axis=-1)[..., -width:]


def stored_array(text: str) -> NDArray[Any]:
    """Return an array that IBM's ``RuntimeEncoder`` packed."""
    stream = zlib.decompressobj().decompress(base64.b64decode(text), MAX_ARRAY_BYTES // 8)
    return np.load(io.BytesIO(stream), allow_pickle=False)
