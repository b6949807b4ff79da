"""Files of shadow records."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin.base._checks import flag, one_of, require_room
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath, reading
from qmt_plugin.base._types import IntArray
from qmt_plugin.io._counts import BIT_ORDERS, BitOrder
from qmt_plugin.io.foreign._pauli_records import is_pauli_records, pauli_records
from qmt_plugin.io.foreign._qiskit_results import refuse_as_shadow
from qmt_plugin.io.saved._saving import is_saved
from qmt_plugin.io.tables._accounting import Ledger
from qmt_plugin.io.tables._containers import (
    archived_columns,
    array_column,
    further_columns,
    json_value,
    numpy_arrays,
)
from qmt_plugin.io.tables._formats import (
    IS_COUNTS,
    find_table,
    naming,
    refuse_foreign_json,
    require_workbook,
    warn_of,
)
from qmt_plugin.io.tables._json_tables import json_table
from qmt_plugin.io.tables._kinds import Kind, kind_of, unpacked
from qmt_plugin.io.tables._labels import require_label, squeezed
from qmt_plugin.io.tables._numbers import parse_counts
from qmt_plugin.io.tables._roles import Choices, Columns, Where
from qmt_plugin.io.tables._table import Column, Places, Table
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.operators._povm import POVM
from qmt_plugin.shadows._shadow import Shadow
from qmt_plugin.summaries._reading import Reading
from qmt_plugin.summaries._summary import counted

_Records: TypeAlias = tuple[NDArray[Any], NDArray[Any], Reading]
_ROLES = ("basis", "outcome", "count", "setting")
_UNKNOWN = 255
_TEXTS_AT_ONCE = 2**14


def read_shadow(
    path: FilePath,
    *,
    bit_order: BitOrder = "qiskit",
    sheet: str | None = None,
    probabilities: ArrayLike | None = None,
    povms: Mapping[tuple[int, ...], Mapping[str, POVM]] | None = None,
    columns: Columns | None = None,
    where: Where | None = None,
    fixed: bool = False,
) -> Shadow:
    r"""Read shadow records from a table, JSON, a NumPy archive, or Huang's text format.

    A table has the columns ``basis`` (such as ``XZY``) and ``outcome``, and may have ``count`` and
    ``setting``. An archive has ``bits`` beside ``bases``, ``recipes`` or ``axes``. Print the shadow
    to see how the file was read.

    Args:
        path: The file.
        bit_order: As in ``read_counts``, for labels. In an archive and in Huang's format, column
            ``q`` is qubit ``q``.
        sheet: As in ``read_counts``.
        probabilities: As in ``Shadow.from_pauli``.
        povms: As in ``Shadow.from_pauli``.
        columns: As in ``read_counts``, with the roles ``basis``, ``outcome``, ``count``,
            ``setting`` and ``ignore``.
        where: As in ``read_counts``.
        fixed: As in ``Shadow.from_pauli``.

    Example:
        >>> from pathlib import Path
        >>> rows = ["basis,outcome", "X,0", "X,1", "Y,0", "Y,1", "Z,0", "Z,0"]
        >>> _ = Path("shadow.csv").write_text("\n".join(rows[:1] + 100 * rows[1:]))
        >>> round(qmt.read_shadow("shadow.csv").estimate("Z").value, 2)
        1.0
    """
    step = 1 if one_of(bit_order, "bit_order", BIT_ORDERS) == "qibo" else -1
    fixed = flag(fixed, "fixed")
    choices, has_axes = Choices.of(columns, where, _ROLES), False
    with reading(path) as packed:
        content = unpacked(packed)
        kind = kind_of(content)
        arrays = numpy_arrays(content) if kind == "numpy" else {}
        table = _archived_table(arrays, choices)
        if kind == "numpy" and table is None:
            has_axes = "axes" in arrays and probabilities is None and povms is None and not fixed
            bases, bits, found = _archive_records(arrays, has_axes, choices, fixed)
        elif kind == "text" and sheet is None and is_pauli_records(content):
            if choices:
                raise InputError("Huang's format has no headings; leave columns and where out.")
            bases, bits = pauli_records(content)
            roles = ("X Y Z", "basis"), ("1 -1", "outcome")
            found = Reading(roles, f"{counted(len(bits), 'row')}, each one shot")
        else:
            table = choices.applied(table or _table(content, kind, choices, sheet))
            bases, bits, found = _table_records(table, fixed)
            del table
            bases, bits = bases[..., ::step], bits[..., ::step]
        if has_axes:
            shadow = Shadow.from_axes(bases, bits)
        else:
            shadow = Shadow.from_pauli(
                bases, bits, probabilities=probabilities, povms=povms, fixed=fixed
            )
    shadow._reading = found
    warn_of(found.doubts, path)
    return shadow


def _table(content: bytes, kind: Kind, choices: Choices, sheet: str | None) -> Table:
    require_workbook(kind, sheet)
    if kind == "json":
        if is_saved(content):
            raise InputError("This file was written by qmt.save. Open it with qmt.load.")
        value = json_value(content)
        refuse_foreign_json(value)
        refuse_as_shadow(value)
        return json_table(value, "basis", choices)
    table = find_table(content, kind, [naming(choices, "basis", "outcome")], sheet)
    if table is not None:
        return table
    if find_table(content, kind, [naming(choices, "probe")], sheet) is not None:
        raise InputError(IS_COUNTS)
    raise InputError(
        "No row names the columns basis and outcome. Add that header, or give the roles of your "
        "own, as columns={'paulis': 'basis', 'seen': 'outcome'}."
    )


def _archived_table(arrays: Mapping[str, NDArray[Any]], choices: Choices) -> Table | None:
    """Return the table of an archive that has an array of labels for each column."""
    named = dict(zip(choices.names(list(arrays)), arrays.values(), strict=True))
    labels = [named.get(role) for role in ("basis", "outcome")]
    if all(array is not None and array.ndim == 1 and array.dtype.kind in "US" for array in labels):
        return Table(archived_columns(arrays))
    return None


def _table_records(table: Table, fixed: bool) -> _Records:
    """Return one basis per setting and its shots, with the qubits in the order of the labels."""
    labels, outcomes = table.column("basis"), table.column("outcome")
    if labels is None or outcomes is None:
        raise InputError(f"The records have {table.names}; give each a basis and an outcome.")
    width = len(squeezed(labels[0]))
    bases = _digits(labels, width, b"xXyYzZ", _basis)
    bits = _digits(outcomes, width, b"0011", _bits)
    ledger = Ledger(
        table, lambda: _ranks(bases)[labels.codes], lambda: _ranks(bits)[outcomes.codes]
    )
    ledger.assign({"basis": labels, "outcome": outcomes})
    return _arranged(ledger, bases, bits, labels.codes, outcomes.codes, fixed)


def _archive_records(
    arrays: Mapping[str, NDArray[Any]], has_axes: bool, choices: Choices, fixed: bool
) -> _Records:
    name = "axes" if has_axes else "bases" if "bases" in arrays else "recipes"
    if name not in arrays or "bits" not in arrays:
        advice = IS_COUNTS if "counts" in arrays else "Give bits, and bases or axes."
        raise InputError(f"The archive has {list(arrays)}. {advice}")
    bases, bits, roles = arrays[name], arrays["bits"], ((name, "basis"), ("bits", "outcome"))
    rows = len(bits) if bits.ndim > 1 and bases.ndim > 1 and len(bases) == len(bits) else 0
    used = ("bits", "bases", "recipes", "axes")
    # One number for the whole archive, such as its shots, is no count of a row.
    listed = {key: array for key, array in arrays.items() if array.size > 1}
    others = further_columns(listed, used, rows, "Entry {}".format) if rows else []
    if not others and not choices:
        return bases, bits, Reading(roles, counted(rows, "row"))
    places = Places(np.arange(rows), "Entry {}".format)
    columns = [array_column(key, arrays[key], places) for key in (name, "bits")] if rows else []
    table = choices.applied(Table([*columns, *others]))
    kept = table.columns[0].places.numbers
    ledger = Ledger(table, lambda: _ranks(bases)[kept], lambda: _ranks(bits)[kept])
    ledger.assign(dict(zip(("basis", "outcome"), table.columns, strict=False)))
    # Where the array itself groups the shots, or holds axes, its rows stay as they are.
    return _arranged(ledger, bases, bits, kept, kept, fixed, keeps_rows=bits.ndim > 2 or has_axes)


def _arranged(
    ledger: Ledger,
    bases: NDArray[Any],
    bits: NDArray[Any],
    basis_of: NDArray[Any],
    bits_of: NDArray[Any],
    fixed: bool,
    keeps_rows: bool = False,
) -> _Records:
    """Account for the other columns, and group the shots by their settings.

    Row ``k`` of the table has ``bases[basis_of[k]]`` and ``bits[bits_of[k]]``.
    """
    names = None if keeps_rows else ledger.table.column("setting")
    ledger.is_shadow = True
    ledger.assign({"setting": names})
    values = ledger.values(["count"])
    if values is not None and keeps_rows:
        raise InputError(
            f"The archive has {values.heading!r}, which only one row of Pauli bits for each count "
            "can use. Repeat the rows instead."
        )
    found = ledger.reading(is_log=values is None)
    if values is None and names is None:
        return _taken(bases, basis_of), _taken(bits, bits_of), found
    setting = ledger.groups
    if names is not None:
        order = sorted(names.spellings, key=lambda name: f"{name}:")
        numbers = names.mapped({name: rank for rank, name in enumerate(order)}, np.int64)
        keys, setting = np.unique(numbers * (int(setting.max()) + 1) + setting, return_inverse=True)
        if 1 < len(order) < len(keys) / 2 and not names.is_assigned:
            doubt = (
                f"One value of {names.heading!r} has several bases, so it may tell states apart. "
                f"All were put together. Choose one, as where={{{names.heading!r}: {names[0]!r}}}."
            )
            found = Reading(found.columns, found.rows, (*found.doubts, doubt))
    counts = None if values is None else parse_counts(values)
    rows = _by_setting(
        bits, bits_of, setting, counts, must_be_equal=names is not None and not fixed
    )
    return bases[basis_of[rows[:, 0]]], bits.take(bits_of[rows], axis=0), found


def _taken(array: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
    is_whole = len(rows) == len(array) and (np.diff(rows) == 1).all()
    return array if is_whole else array.take(rows, axis=0)


def _by_setting(
    bits: NDArray[Any],
    bits_of: NDArray[Any],
    setting: IntArray,
    counts: IntArray | None,
    must_be_equal: bool,
) -> IntArray:
    """Return the row of each shot, of shape ``(settings, shots)``."""
    total = 0 if counts is None else int(counts.sum(dtype=float))
    require_room((total, bits.shape[1]), "The shots", "Check the counts.")
    shots = np.bincount(setting, counts).astype(np.int64)
    if not len(shots := shots[shots > 0]):
        raise InputError("Every count is zero; there must be at least one shot.")
    if must_be_equal and shots.min() < shots.max():
        raise InputError(
            f"The settings have from {shots.min()} to {shots.max()} shots; give each the same "
            "number, or read a list that was chosen with fixed=True."
        )
    rows = np.argsort(setting, kind="stable")
    rows = rows if counts is None else np.repeat(rows, counts[rows])
    # Counts have lost the order of the shots. Sorting and then shuffling each setting's gives a
    # fair sample, whatever the order of the file.
    packed = np.packbits(bits.astype(np.uint8, copy=False), axis=1, bitorder="little")
    words = np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))).view("<u8")
    for keys in words.T:
        rows = _sorted_within(rows, keys[bits_of[rows]], shots)
    rows = _sorted_within(rows, np.random.default_rng(0).random(len(rows)), shots)
    return rows.reshape(-1, int(np.gcd.reduce(shots)))


def _sorted_within(rows: IntArray, keys: NDArray[Any], sizes: IntArray) -> IntArray:
    """Sort each of some consecutive stretches."""
    if sizes.min() < sizes.max():
        return rows[np.lexsort((keys, np.repeat(np.arange(len(sizes)), sizes)))]
    order = keys.reshape(len(sizes), -1).argsort(axis=1, kind="stable")
    return np.take_along_axis(rows.reshape(order.shape), order, axis=1).ravel()


def _ranks(rows: NDArray[Any]) -> IntArray:
    """Number the different rows. Those of small whole numbers are in the order of their labels."""
    flat = np.ascontiguousarray(rows.reshape(len(rows), -1))
    if flat.dtype.kind not in "iub" or flat.min() < 0 or flat.max() > 2:
        return distinct(flat)[1]
    ranks = np.zeros(len(flat), dtype=np.int64)
    # Twenty digits of base 3 fit beside any rank so far.
    for start in range(0, flat.shape[1], 20):
        for digits in flat[:, start : start + 20].T:
            ranks *= 3
            ranks += digits.astype(np.uint8, copy=False)
        ranks = np.unique(ranks, return_inverse=True)[1]
    return ranks


def _digits(
    column: Column, width: int, alphabet: bytes, spell: Callable[[Column, str, int], str]
) -> NDArray[np.uint8]:
    """Return one digit for each qubit of each text. The alphabet has two letters for each digit."""
    texts, size = column.texts, max(width, 1)
    require_room((len(texts), -(-size // 16)), "The records", "Check the first basis.")
    table = bytearray([_UNKNOWN] * 256)
    for place, letter in enumerate(alphabet):
        table[letter] = place // 2
    digits = np.full((len(texts), size), _UNKNOWN, dtype=np.uint8)
    for start in range(0, len(texts), _TEXTS_AT_ONCE):
        part, part_digits = (
            texts[start : start + _TEXTS_AT_ONCE],
            digits[start : start + _TEXTS_AT_ONCE],
        )
        with suppress(UnicodeError):
            # One further letter shows a text that is too long.
            letters = part.astype(f"S{size + 1}")
            lengths = np.strings.str_len(letters)
            if lengths.min() < size:
                # A spreadsheet drops the leading zeros of bits.
                letters = np.strings.zfill(letters, size).astype(letters.dtype)
            found = np.frombuffer(letters.tobytes().translate(table), np.uint8)
            part_digits[:] = found.reshape(-1, size + 1)[:, :size]
            part_digits[(lengths == 0) | (lengths > size)] = _UNKNOWN
        if part_digits.max() == _UNKNOWN:
            for index in np.flatnonzero(part_digits.max(axis=1) == _UNKNOWN):
                part_digits[index] = list(
                    spell(column, str(part[index]), width).encode().translate(table)
                )
    return digits


def _basis(column: Column, text: str, width: int) -> str:
    require_label(column, text, "basis")
    if not width or len(word := squeezed(text)) != width or word.strip("xyz"):
        raise column.error(
            text, f"the basis {text!r} is not one of X, Y, Z for each of {width} qubits."
        )
    return word


def _bits(column: Column, text: str, width: int) -> str:
    require_label(column, text, "outcome")
    word = squeezed(text).removeprefix("0b")
    if re.fullmatch("0x[0-9a-f]+", word):
        word = f"{int(word, 16):b}"
    if not 0 < len(word) <= width or word.strip("01"):
        raise column.error(text, f"the outcome {text!r} is not a string of {width} bits.")
    return word.zfill(width)
