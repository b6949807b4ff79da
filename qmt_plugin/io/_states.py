"""Files of probe states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._checks import complex_array, require_room
from qmt_plugin._errors import InputError
from qmt_plugin._files import FilePath, reading
from qmt_plugin.io._containers import Pairs, json_value, numpy_arrays, texts_of
from qmt_plugin.io._formats import find_table
from qmt_plugin.io._kinds import kind_of, unpacked
from qmt_plugin.io._labels import spellings_of
from qmt_plugin.io._numbers import parse_counts, parse_reals
from qmt_plugin.io._roles import Choices, column_name
from qmt_plugin.io._saving import is_saved, restore
from qmt_plugin.io._table import Column, Table
from qmt_plugin.probes._probe_set import ProbeSet

_PARTS = {"re": ("re", "real"), "im": ("im", "imag", "imaginary")}
_AS_PYTHON = str.maketrans(",i", ".j", " ")


def read_probes(path: FilePath) -> ProbeSet:
    """Read labelled kets or density matrices from a table, JSON, a NumPy file or a saved set."""
    with reading(path) as packed:
        content = unpacked(packed)
        kind = kind_of(content)
        if kind == "numpy":
            return archived_probes(numpy_arrays(content))
        if kind == "json" and is_saved(content):
            if not isinstance(saved := restore(content), ProbeSet):
                raise InputError(f"The file holds a {type(saved).__name__}, and not probes.")
            return saved
        if kind == "json":
            return _json_probes(json_value(content))
        table = find_table(content, kind, [_is_header])
        if table is None:
            raise InputError("No row is a header. Name one column probe, and then the amplitudes.")
        table = Choices().applied(table)
        labels, real = table.column("probe"), _part(table, "re")
        assert labels is not None
        spellings_of(labels, "probe")
        return _wide_probes(table, labels) if real is None else _long_probes(table, labels, real)


def archived_probes(arrays: Mapping[str, NDArray[Any]]) -> ProbeSet:
    """Return the states in a NumPy archive, with its ``labels`` if it has them."""
    names = [name for name in ("states", "probes", "kets", "") if name in arrays]
    if not names:
        raise InputError(f"The archive has {list(arrays)}, and no array named states.")
    labels = arrays.get("labels")
    return ProbeSet(arrays[names[0]], None if labels is None else texts_of(labels))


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


def _part(table: Table, part: str) -> Column | None:
    return next(filter(None, map(table.column, _PARTS[part])), None)


def _wide_probes(table: Table, labels: Column) -> ProbeSet:
    """Read one row per probe, with one complex amplitude in each column after its label."""
    after = table.columns[table.columns.index(labels) + 1 :]
    amplitudes = [_amplitudes(column) for column in after if column.name]
    return ProbeSet(np.transpose(amplitudes), labels.texts[labels.codes].tolist())


def _amplitudes(column: Column) -> NDArray[Any]:
    values = {}
    for text in column.spellings:
        try:
            values[text] = complex(text.lower().translate(_AS_PYTHON))
        except ValueError:
            cause = f"the amplitude {text!r} is not a number such as 0.6-0.8j."
            raise column.error(text, cause) from None
    return column.mapped(values, complex)


def _long_probes(table: Table, labels: Column, real: Column) -> ProbeSet:
    """Read a row per entry, placed by ``index`` in a ket or ``row`` and ``column`` in a matrix."""
    axes: list[str] = [name for name in ["row", "column"] if name in table.names] or ["index"]
    if not set(axes) <= set(table.names) or axes == ["column"]:
        raise InputError("Beside re and im, the table needs index, or row and column.")
    places = [parse_counts(column) for column in filter(None, map(table.column, axes))]
    dim, count = 1 + int(np.max(places)), len(labels.spellings)
    require_room((count, dim, dim), "The states", "Check the indices.")
    values = parse_reals(real, "real part").astype(complex)
    if (imaginary := _part(table, "im")) is not None:
        values += 1j * parse_reals(imaginary, "imaginary part")
    states = np.zeros((count, *[dim] * len(axes)), dtype=complex)
    if len(np.unique([labels.kinds, *places], axis=1).T) < len(table):
        raise InputError("An entry of a state is given twice. Keep one.")
    states[labels.kinds, *places] = values
    return ProbeSet(states, labels.spellings)
