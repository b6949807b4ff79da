"""Files of IQ points: tables with a row for each shot, arrays, and kerneled results."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import qubit_name
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import decode, parsing
from qmt_plugin.base._types import ComplexArray, Qubit
from qmt_plugin.io.foreign._qiskit_results import stored_array
from qmt_plugin.io.tables._containers import archived_columns, numpy_arrays
from qmt_plugin.io.tables._formats import find_table
from qmt_plugin.io.tables._kinds import Kind
from qmt_plugin.io.tables._numbers import is_number
from qmt_plugin.io.tables._table import Column

ARE_POINTS = "This file holds IQ points, and no counts. Read it with qmt.read_calibration."
_ROLES = {
    **dict.fromkeys(("state", "level", "prepared", "prepared_state", "probe", "label"), "state"),
    **dict.fromkeys(("i", "re", "real"), "i"),
    **dict.fromkeys(("q", "im", "imag"), "q"),
    **dict.fromkeys(("qubit", "physical_qubit"), "qubit"),
    # These only number the rows.
    **dict.fromkeys(("", "shot", "index", "iteration", "unnamed:_0"), "shot"),
}
_LEVELS = {name: level for level, names in enumerate(("0g", "1e", "2f")) for name in names}
# The key in a circuit's metadata that lists its physical qubits.
QUBITS = "qmt_qubits"

_Points = dict[Qubit, Any]


def points_in(content: bytes, kind: Kind) -> _Points | None:
    """Return each qubit's points after each level, or ``None`` if the file holds none."""
    if kind == "numpy":
        return _of_arrays(numpy_arrays(content))
    if kind == "json":
        return _of_result(content) if b'"ndarray"' in content and b"PubResult" in content else None
    table = find_table(content, kind, [_is_header])
    return None if table is None else _of_columns(table.columns)


def _role(heading: str) -> str | None:
    """Return what a heading means, whatever its case and its unit."""
    name = heading.casefold().split("[")[0].split("(")[0].strip("# ").replace(" ", "_")
    return _ROLES.get(name)


def _is_header(cells: Sequence[str]) -> bool:
    return {"i", "q", "state"} <= set(map(_role, cells))


def _of_columns(columns: Sequence[Column]) -> _Points:
    by_role: dict[str, Column] = {}
    for column in columns:
        if (role := _role(column.heading)) is None and not column.is_constant:
            raise InputError(
                f"The column {column.heading!r} varies, so it may tell measurements apart. A table "
                "of IQ points has state, i and q, and may have qubit and shot. Remove the others."
            )
        if role in by_role and role != "shot":
            raise InputError(f"Two columns mean {role}, {column.heading!r} for one; remove one.")
        by_role |= {} if role is None else {role: column}
    states = by_role["state"]
    names = {
        text: f"{float(text):g}"
        if is_number(text) and "," not in text
        else text.strip("|>⟩").casefold()
        for text in states.spellings
    }
    for text in (text for text, name in names.items() if name not in _LEVELS):
        raise states.error(text, f"the state {text!r} of an IQ point is none of 0, 1 and 2.")
    levels = states.mapped({text: _LEVELS[name] for text, name in names.items()})
    points = _coordinates(by_role["i"]) + 1j * _coordinates(by_role["q"])
    if not len(points):
        raise InputError("The table of IQ points has no rows.")
    owners = (
        {0: np.ones(len(points), dtype=bool)}
        if "qubit" not in by_role
        else _owners(by_role["qubit"])
    )
    return {
        qubit: [points[rows & (levels == level)] for level in range(max(1, levels[rows].max()) + 1)]
        for qubit, rows in owners.items()
    }


def _owners(column: Column) -> dict[Qubit, Any]:
    if "" in column.spellings:
        raise column.error("", "an IQ point has no qubit.")
    names = {text: qubit_in(text) for text in column.spellings}
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names.values()))}
    rows = column.mapped({text: numbers[name] for text, name in names.items()})
    return {name: rows == number for name, number in numbers.items()}


def qubit_in(text: str) -> Qubit:
    """Return the number or the name in a cell."""
    whole = text.removesuffix(".0")
    return qubit_name(int(whole) if whole.isdecimal() and len(whole) < 10 else text)


def _coordinates(column: Column) -> NDArray[np.float64]:
    """Read numbers with either decimal mark."""
    try:
        values = np.strings.replace(column.texts, ",", ".").astype(float)
    except ValueError:
        values = np.array(
            [float(x.replace(",", ".")) if is_number(x) else np.nan for x in column.texts]
        )
    for row in np.flatnonzero(~np.isfinite(values := values[column.codes]))[:1]:
        raise column.error(
            int(row), f"{column.heading} of an IQ point is {column[row]!r}, and no number."
        )
    return values


def _of_arrays(arrays: Mapping[str, NDArray[Any]]) -> _Points | None:
    """Read an array for each column, one for each qubit, or one for all."""
    if _is_header(list(arrays)):
        return _of_columns(archived_columns(arrays))
    converted = {name: _complex(array) for name, array in arrays.items() if array.size > 1}
    found = {name: points for name, points in converted.items() if points is not None}
    if len(found) < len(converted) or not found:
        return None
    numbers = [re.fullmatch(r"(?:q|qubit)?_?(\d+)", name) for name in found]
    if len(found) == 1 and not numbers[0]:
        (points,) = found.values()
        return dict(enumerate(points.reshape(-1, *points.shape[-2:])))
    qubits = {qubit_in(match[1]): found[match[0]] for match in filter(None, numbers)}
    if len(qubits) < len(found):
        raise InputError(
            f"The IQ points are in the arrays {list(found)}; name each after its qubit, as q0."
        )
    return qubits


def _complex(array: NDArray[Any]) -> ComplexArray | None:
    """Return points ``([qubits,] levels, shots)``. No ket has so long a last axis."""
    if (
        array.dtype.kind in "fi"
        and array.shape[-1:] == (2,)
        and (
            # Counts are never negative.
            array.dtype.kind == "f" or (array < 0).any()
        )
    ):
        array = array[..., 0] + 1j * array[..., 1]
    is_shaped = array.ndim in (2, 3) and array.shape[-2] in (2, 3) and array.shape[-1] > 4
    return array if array.dtype.kind == "c" and is_shaped else None


def _of_result(content: bytes) -> _Points | None:
    """Read a sampler's result as IBM's ``RuntimeEncoder`` writes it, whose circuits name probes."""
    with parsing("a Qiskit result"):
        value = json.loads(decode(content), object_hook=lambda item: item.get("__value__", item))
        pubs = [
            pub
            for job in (value if isinstance(value, list) else [value])
            for pub in job.get("pub_results", [job])
        ]
        fields = [pub["data"].get("fields", pub["data"]) for pub in pubs]
        if not all(
            by_name and all(isinstance(text, str) for text in by_name.values())
            for by_name in fields
        ):
            return None
        registers = [[*map(stored_array, by_name.values())] for by_name in fields]
        if any(array.dtype.kind != "c" for arrays in registers for array in arrays):
            return None
        notes = [(pub.get("metadata") or {}).get("circuit_metadata") or {} for pub in pubs]
        shots = [np.concatenate(arrays, axis=-1) for arrays in registers]
        qubits = next((note[QUBITS] for note in notes if QUBITS in note), range(shots[0].shape[-1]))
        parts = defaultdict[Qubit, defaultdict[int, list[Any]]](lambda: defaultdict(list))
        for number, (points, note) in enumerate(zip(shots, notes, strict=True)):
            probe = str(note.get("probe", ""))
            if (
                points.ndim != 2
                or not len(probe) == points.shape[1] == len(qubits)
                or probe.strip("012")
            ):
                raise InputError(
                    f"Circuit {number} of this kerneled result does not say which levels its IQ "
                    "points are of. It needs single shots, and metadata such as {'probe': '01'}."
                )
            for qubit, level, column in zip(qubits, probe[::-1], points.T, strict=True):
                parts[qubit_name(qubit)][int(level)].append(column)
    return {
        qubit: [
            np.concatenate([np.zeros(0, complex), *by_level[level]])
            for level in range(max(1, *by_level) + 1)
        ]
        for qubit, by_level in parts.items()
    }
