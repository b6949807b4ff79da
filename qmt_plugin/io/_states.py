"""Files of probe states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._checks import complex_array, require_room
from qmt_plugin._errors import InputError
from qmt_plugin._files import FilePath, reading
from qmt_plugin.io._containers import Pairs, json_value, kind_of, numpy_arrays
from qmt_plugin.io._labels import first_of_each
from qmt_plugin.io._numbers import parse_counts, parse_real
from qmt_plugin.io._saving import is_saved, restore
from qmt_plugin.io._table import Cell, Table, column_name, read_table
from qmt_plugin.probes._probe_set import ProbeSet

_PARTS = {"re": ("re", "real"), "im": ("im", "imag", "imaginary")}


def read_probes(path: FilePath) -> ProbeSet:
    """Read labelled kets or density matrices from a table, JSON, a NumPy file or a saved set."""
    with reading(path) as content:
        kind = kind_of(content)
        if kind == "numpy":
            return archived_probes(numpy_arrays(content))
        if kind == "json" and is_saved(content):
            if not isinstance(saved := restore(content), ProbeSet):
                raise InputError(f"The file holds a {type(saved).__name__}, and not probes.")
            return saved
        if kind == "json":
            return _json_probes(json_value(content))
        table = read_table(content, _is_header)
        if table is None:
            raise InputError("No row is a header. Name one column probe, and then the amplitudes.")
        return _long_probes(table) if _part(table, "re") else _wide_probes(table)


def archived_probes(arrays: Mapping[str, NDArray[Any]]) -> ProbeSet:
    """Return the states in a NumPy archive, with its ``labels`` if it has them."""
    names = [name for name in ("states", "probes", "kets", "") if name in arrays]
    if not names:
        raise InputError(f"The archive has {list(arrays)}, and no array named states.")
    labels = arrays.get("labels")
    return ProbeSet(arrays[names[0]], None if labels is None else texts_of(labels))


def texts_of(array: NDArray[Any]) -> list[str]:
    """Return an archive's labels as strings."""
    items = array.ravel().tolist()
    return [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    ]


def _json_probes(value: Any) -> ProbeSet:
    labels = [label for label, _ in value] if isinstance(value, Pairs) else None
    nested = [state for _, state in value] if isinstance(value, Pairs) else value
    states = complex_array(nested, "The states")
    if states.ndim > 2 and states.shape[-1] == 2 and not states.imag.any():
        joined = states[..., 0] + 1j * states[..., 1]
        # Read as [re, im] pairs, a real 2 × 2 density matrix is normalised only if it is pure, and
        # then it gives the same state.
        if states.shape[1:] != (2, 2) or np.allclose(np.linalg.norm(joined, axis=1), 1, atol=1e-4):
            states = joined
    return ProbeSet(states, labels)


def _is_header(cells: Sequence[str]) -> bool:
    return len(cells) > 2 and "probe" in map(column_name, cells)


def _part(table: Table, part: str) -> list[Cell]:
    return next((table.column(name) for name in _PARTS[part] if name in table.names), [])


def _wide_probes(table: Table) -> ProbeSet:
    """Read one row per probe, with one complex amplitude in each column after its label."""
    labels = table.column("probe")
    first_of_each(labels, "probe")
    after = range(table.names.index("probe") + 1, len(table.names))
    columns = [[_amplitude(cell) for cell in table.at(i)] for i in after if table.names[i]]
    return ProbeSet(np.transpose(columns), [cell.text for cell in labels])


def _amplitude(cell: Cell) -> complex:
    try:
        return complex(cell.text.lower().replace(" ", "").replace(",", ".").replace("i", "j"))
    except ValueError:
        raise cell.error(f"the amplitude {cell.text!r} is not a number such as 0.6-0.8j.") from None


def _long_probes(table: Table) -> ProbeSet:
    """Read a row per entry, placed by ``index`` in a ket or ``row`` and ``column`` in a matrix."""
    axes: list[str] = [name for name in ["row", "column"] if name in table.names] or ["index"]
    if not set(axes) <= set(table.names) or axes == ["column"]:
        raise InputError("Beside re and im, the table needs index, or row and column.")
    labels = table.column("probe")
    position = {text: index for index, text in enumerate(first_of_each(labels, "probe"))}
    places = [parse_counts(table.column(name)) for name in axes]
    dim = 1 + max(map(max, places))
    require_room((len(position), dim, dim), "The states", "Check the indices.")
    values = np.array([parse_real(cell, "real part") for cell in _part(table, "re")], dtype=complex)
    if imaginary := _part(table, "im"):
        values += [1j * parse_real(cell, "imaginary part") for cell in imaginary]
    states = np.zeros((len(position), *[dim] * len(axes)), dtype=complex)
    keys = list(zip([position[cell.text] for cell in labels], *places, strict=True))
    if len(set(keys)) < len(keys):
        raise InputError("An entry of a state is given twice. Keep one.")
    states[tuple(np.transpose(keys))] = values
    return ProbeSet(states, position)
