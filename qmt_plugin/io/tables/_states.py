"""Files of probe states."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import complex_array, require_room
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath, reading
from qmt_plugin.io.saved._saving import is_saved, restore
from qmt_plugin.io.tables._accounting import INDEX_NAMES, NOTE_NAMES
from qmt_plugin.io.tables._containers import Pairs, json_value, numpy_arrays, texts_of
from qmt_plugin.io.tables._formats import find_table
from qmt_plugin.io.tables._kinds import kind_of, unpacked
from qmt_plugin.io.tables._labels import as_paulis, spellings_of, squeezed
from qmt_plugin.io.tables._numbers import parse_counts, parse_reals
from qmt_plugin.io.tables._roles import Choices, column_name
from qmt_plugin.io.tables._table import Column, Table
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.summaries._summary import first_few

_PARTS = {"re": ("re", "real"), "im": ("im", "imag", "imaginary")}
_NUMBERED = re.compile(r"(\D*)([0-9]{1,18})\]?")
_AS_PYTHON = str.maketrans(",i", ".j", " ")


def read_probes(path: FilePath, doubts: list[str]) -> ProbeSet:
    """Read labelled kets or density matrices from a table, JSON, a NumPy file or a saved set.

    What may have been misread is added to ``doubts``.
    """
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
        if real is None:
            return _wide_probes(table, labels, doubts)
        return _long_probes(table, labels, real, doubts)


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


def _wide_probes(table: Table, labels: Column, doubts: list[str]) -> ProbeSet:
    """Read one row per probe, with one complex amplitude in each column."""
    after = table.columns[table.columns.index(labels) + 1 :]
    numeric = [column for column in after if _holds_numbers(column)]
    numbered = _in_basis_order([column for column in table.columns if column is not labels])
    if numbered:
        for column in numeric:
            if column not in numbered:
                raise InputError(
                    f"The column {column.heading!r} holds numbers, and is not named like the "
                    f"amplitudes {first_few([column.heading for column in numbered])}. Rename or "
                    "remove it."
                )
    if len(columns := numbered or numeric) < 2:
        raise InputError("After the column probe, give one column for each amplitude.")
    amplitudes = [column.mapped(_amplitudes(column), complex) for column in columns]
    if not numbered:
        doubts.append(
            f"The columns {first_few([column.heading for column in columns])} were read as the "
            "amplitudes of a ket, in that order. If they are, head them 0, 1, and so on."
        )
    return ProbeSet(np.transpose(amplitudes), labels.texts[labels.codes].tolist())


def _in_basis_order(columns: Sequence[Column]) -> list[Column]:
    """Return the columns that basis states head, as a0, a1 or HH, HV, VH, VV do, in their order."""
    families: dict[str, list[tuple[int, Column]]] = defaultdict(list)
    for column in columns:
        word = squeezed(column.heading)
        word = as_paulis([word])[0] if set(word) <= set("hv") else word
        if column.name not in INDEX_NAMES and (match := _NUMBERED.fullmatch(word)):
            families[match[1]].append((int(match[2]), column))
    found = [family for family in families.values() if len(family) > 1]
    if len(found) != 1 or len(dict(found[0])) < len(found[0]):
        return []
    return [column for _, column in sorted(found[0], key=itemgetter(0))]


def _holds_numbers(column: Column) -> bool:
    is_aside = column.name in INDEX_NAMES | NOTE_NAMES
    return not is_aside and any(_amplitude(text) is not None for text in column.spellings)


def _amplitude(text: str) -> complex | None:
    try:
        return complex(text.lower().translate(_AS_PYTHON))
    except ValueError:
        return None


def _amplitudes(column: Column) -> dict[str, complex | None]:
    values = {text: _amplitude(text) for text in column.spellings}
    for text, value in values.items():
        if value is None:
            raise column.error(text, f"the amplitude {text!r} is not a number such as 0.6-0.8j.")
    return values


def _long_probes(table: Table, labels: Column, real: Column, doubts: list[str]) -> ProbeSet:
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
    else:
        doubts += _further_numbers(table, [labels.name, real.name, *axes])
    states = np.zeros((count, *[dim] * len(axes)), dtype=complex)
    if len(np.unique([labels.kinds, *places], axis=1).T) < len(table):
        raise InputError("An entry of a state is given twice. Keep one.")
    states[labels.kinds, *places] = values
    return ProbeSet(states, labels.spellings)


def _further_numbers(table: Table, known: Sequence[str]) -> list[str]:
    """Doubt what may be the imaginary parts, without which a density matrix is still valid."""
    return [
        f"The states were read as real, without the column {column.heading!r}. If it holds their "
        "imaginary parts, name it im."
        for column in table.columns
        if column.name not in known and _holds_numbers(column) and not column.is_constant
    ]
