"""The results of several circuits, each with the qubits that it measured."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from qmt_plugin.base._checks import (
    MAX_QUBITS,
    are_several,
    is_iterable,
    listed,
    qubit_name,
    whole_number,
)
from qmt_plugin.base._errors import BackendError, InputError
from qmt_plugin.base._types import Qubit
from qmt_plugin.readout._points import are_points, require_unmasked
from qmt_plugin.readout._reweighting import require_uncorrected
from qmt_plugin.readout._shots import Shots, is_bit_table, qibo_samples, read_shots
from qmt_plugin.summaries._summary import counted, first_few

_MOST_CIRCUITS = 10**7


class CircuitCounts(NamedTuple):
    """The result of one circuit, or a sweep of its parameters.

    Attributes:
        given: What the user gave.
        parts: The counts for each point of the sweep.
        qubits: The physical qubit behind each clbit.
        unwritten: The clbits that a dictionary of qubits left out.
        place: Its indices within all that the user gave.
    """

    given: Any
    parts: list[Any]
    qubits: Any
    unwritten: list[int]
    place: str

    @contextmanager
    def named(self) -> Iterator[None]:
        """Say which entry of a list any complaint is about."""
        try:
            yield
        except InputError as error:
            if not self.place:
                raise
            raise InputError(f"counts{self.place}: {error}") from None

    def shots(self, part: Any, width: int) -> Shots:
        """Read one of the parts."""
        shots = read_shots(part, width, self.qubits)
        if written := [clbit for clbit in self.unwritten if shots.bits[:, clbit].any()]:
            raise InputError(
                f"qubits leaves out clbits {first_few(written)}, in which the counts have ones. "
                "Give this circuit's own dictionary, from clbits to physical qubits."
            )
        return shots


class Batch:
    """Whatever counts a correction was given, as a flat list that remembers its shape."""

    def __init__(self, counts: object, qubits: object, is_one: bool = False) -> None:
        self.readings: list[CircuitCounts] = []
        self._size = 0
        self._layout = (self._add_circuit if is_one else self._add)(counts, qubits, "")

    def shaped(self, results: Sequence[Any]) -> Any:
        """Nest one result for each part of each reading, as the counts were nested."""

        def filled(layout: Any) -> Any:
            return results[layout] if isinstance(layout, int) else list(map(filled, layout))

        return filled(self._layout)

    def _add(self, counts: Any, qubits: Any, place: str) -> Any:
        if isinstance(qubits, Iterator):
            qubits = listed(qubits, "qubits", _MOST_CIRCUITS)
        entries = _entries(counts)
        if not _is_per_circuit(qubits):
            if entries is None:
                return self._add_circuit(counts, qubits, place)
            qubits = [qubits] * len(entries)
        qubits = listed(qubits, "qubits", _MOST_CIRCUITS)
        if entries is None or len(entries) != len(qubits):
            found = "is not a list" if entries is None else f"has {len(entries)}"
            raise InputError(
                f"qubits is a list for {counted(len(qubits), 'circuit')}, and counts{place} "
                f"{found}. Give one list or dictionary of qubits, or one for each entry of counts."
            )
        pairs = enumerate(zip(entries, qubits, strict=True))
        return [
            self._add(entry, entry_qubits, f"{place}[{k}]") for k, (entry, entry_qubits) in pairs
        ]

    def _add_circuit(self, given: Any, qubits: Any, place: str) -> Any:
        require_uncorrected(given)
        counts = given.join_data() if hasattr(given, "join_data") else given
        require_unmasked(counts, f"The shots of counts{place}")
        # A sweep of one point has always given one result, and no list.
        shape = counts.shape if hasattr(counts, "num_bits") and counts.size > 1 else ()
        shape = counts.shape[:-2] if are_points(counts) else shape
        parts = [counts[index] for index in np.ndindex(shape)] if shape else [counts]
        reading = CircuitCounts(given, parts, qubits, [], place)
        if isinstance(qubits, Mapping):
            with reading.named():
                names = _by_clbit(qubits, _width(counts))
            unwritten = [clbit for clbit, name in enumerate(names) if name is None]
            reading = reading._replace(qubits=names, unwritten=unwritten)
        self.readings.append(reading)
        self._size += len(parts)
        return np.arange(self._size - len(parts), self._size).reshape(shape).tolist()


def _entries(counts: Any) -> list[Any] | None:
    """Return the results in a list or in a job's result, and ``None`` for those of one circuit."""
    if hasattr(counts, "results") and hasattr(counts, "get_counts"):
        return _counts_of_job(counts)
    if is_bit_table(counts) or are_points(counts):
        return None
    if isinstance(counts, Mapping | str | bytes | set | frozenset) or not is_iterable(counts):
        return None
    if not (entries := listed(counts, "counts", _MOST_CIRCUITS)):
        raise InputError("counts is an empty list; give the result of at least one circuit.")
    return entries


def _counts_of_job(result: Any) -> list[Any]:
    if not all(part.success for part in (result, *result.results)):
        raise BackendError(f"Job {result.job_id} failed ({result.status}); run it again.")
    for number, part in enumerate(result.results):
        if not hasattr(part.data, "counts"):
            raise InputError(f"Circuit {number} of the result has no counts; add measurements.")
    return [result.get_counts(number) for number in range(len(result.results))]


def _is_per_circuit(qubits: Any) -> bool:
    if isinstance(qubits, Mapping | set | frozenset) or not is_iterable(qubits):
        return False
    first = next(iter(qubits), None)
    return are_several(first)


def _width(counts: Any) -> int | None:
    """Return the number of clbits, if the counts show it."""
    if hasattr(counts, "num_bits"):
        return int(counts.num_bits)
    if isinstance(counts, np.ndarray) and counts.ndim > 1:
        return counts.shape[-1]
    if hasattr(counts, "samples") and hasattr(counts, "frequencies"):
        return int(qibo_samples(counts).shape[1])
    if not isinstance(counts, Mapping):
        return None
    if not all(isinstance(key, str) and "x" not in key.lower() for key in counts):
        return None
    widths = {len(key) - key.count(" ") for key in counts}
    return widths.pop() if len(widths) == 1 else None


def _by_clbit(mapping: Mapping[Any, Any], width: int | None) -> list[Qubit | None]:
    """Return M3's dictionary from clbits to qubits as a list, with ``None`` for other clbits."""
    known = {
        whole_number(clbit, "A clbit of qubits", 0, MAX_QUBITS): qubit_name(qubit)
        for clbit, qubit in mapping.items()
    }
    if not known:
        raise InputError("qubits is empty; give the physical qubit behind each clbit.")
    if width == len(known):
        # As in M3, counts may have been cut down to the clbits that were measured.
        return [known[clbit] for clbit in sorted(known)]
    if width is not None and width <= max(known):
        raise InputError(
            f"qubits has clbit {max(known)}, and the counts have {counted(width, 'bit')}. Give "
            "this circuit's own dictionary, from clbits to physical qubits."
        )
    return [known.get(clbit) for clbit in range(width or max(known) + 1)]
