"""Files of shadow records."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin._checks import one_of, require_room
from qmt_plugin._errors import InputError
from qmt_plugin._files import FilePath, reading
from qmt_plugin.io._containers import kind_of, numpy_arrays
from qmt_plugin.io._counts import BIT_ORDERS, BitOrder
from qmt_plugin.io._labels import first_of_each, squeezed
from qmt_plugin.io._numbers import parse_counts
from qmt_plugin.io._table import Cell, Table, column_name, read_table
from qmt_plugin.operators._povm import POVM
from qmt_plugin.shadows._shadow import Shadow


def read_shadow(
    path: FilePath,
    *,
    bit_order: BitOrder = "qiskit",
    sheet: str | None = None,
    probabilities: ArrayLike | None = None,
    povms: Mapping[tuple[int, ...], Mapping[str, POVM]] | None = None,
) -> Shadow:
    """Read shadow records from a table or a NumPy archive.

    A table has the columns ``basis`` (such as ``XZY``) and ``outcome``, and may have ``count`` and
    ``setting``. An archive has ``bits`` beside ``bases``, ``recipes`` or ``axes``.

    Args:
        path: The file.
        bit_order: As in ``read_counts``, for a table. In an archive, column ``q`` is qubit ``q``.
        sheet: As in ``read_counts``.
        probabilities: As in ``Shadow.from_pauli``.
        povms: As in ``Shadow.from_pauli``.
    """
    step = 1 if one_of(bit_order, "bit_order", BIT_ORDERS) == "qibo" else -1
    with reading(path) as content:
        if kind_of(content) == "numpy":
            arrays = numpy_arrays(content)
            bases, bits = arrays.get("bases", arrays.get("recipes")), arrays.get("bits")
            if bits is not None and "axes" in arrays and probabilities is None and povms is None:
                return Shadow.from_axes(arrays["axes"], bits)
            if bases is None or bits is None:
                raise InputError(f"The archive has {list(arrays)}; give bits, and bases or axes.")
        else:
            table = read_table(content, _is_header, sheet)
            if table is None:
                raise InputError("No row names the columns basis and outcome. Add that header.")
            bases, bits = (array[..., ::step] for array in _table_records(table))
        return Shadow.from_pauli(bases, bits, probabilities=probabilities, povms=povms)


def _is_header(cells: Sequence[str]) -> bool:
    return {"basis", "outcome"} <= set(map(column_name, cells))


def _table_records(table: Table) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return one basis per setting and its shots, with the qubits in the order of the labels."""
    labels = table.column("basis")
    words = {text: squeezed(text) for text in first_of_each(labels, "basis")}
    width = len(words[labels[0].text])
    for cell in labels:
        if not width or not re.fullmatch(f"[xyz]{{{width}}}", words[cell.text]):
            raise cell.error(
                f"the basis {cell.text!r} is not one of X, Y, Z for each of {width} qubits."
            )
    outcomes = table.column("outcome")
    strings = {
        text: _bits(cell, width) for text, cell in first_of_each(outcomes, "outcome").items()
    }
    bases = _characters([words[cell.text] for cell in labels], width) - ord("x")
    bits = _characters([strings[cell.text] for cell in outcomes], width) - ord("0")
    counts = parse_counts(table.column("count") or table.column("shots"))
    if not counts and "setting" not in table.names:
        return bases, bits

    require_room((sum(counts), width), "The shots", "Check the counts.")
    names = table.column("setting") or [Cell("", "")] * len(labels)
    keys = [f"{name.text}:{words[cell.text]}" for name, cell in zip(names, labels, strict=True)]
    setting = np.unique(keys, return_inverse=True)[1]
    rows = np.lexsort((*bits.T, setting))
    rows = np.repeat(rows, np.array(counts)[rows] if counts else 1)
    if not len(rows):
        raise InputError("Every count is zero; there must be at least one shot.")
    # Counts have lost the order of the shots, and a sorted one would not be a fair sample.
    rows = rows[np.lexsort((np.random.default_rng(0).random(len(rows)), setting[rows]))]
    shots = np.unique(np.bincount(setting[rows]))
    shots = shots[shots > 0]
    if len(shots) > 1 and "setting" in table.names:
        raise InputError(
            f"The settings have from {shots[0]} to {shots[-1]} shots; give each the same number."
        )
    common = int(np.gcd.reduce(shots))
    return bases[rows[::common]], bits[rows].reshape(-1, common, width)


def _bits(cell: Cell, width: int) -> str:
    word = squeezed(cell.text).removeprefix("0b")
    if re.fullmatch("0x[0-9a-f]+", word):
        word = f"{int(word, 16):b}"
    if not re.fullmatch(f"[01]{{1,{width}}}", word):
        raise cell.error(f"the outcome {cell.text!r} is not a string of {width} bits.")
    return word.zfill(width)


def _characters(words: Sequence[str], width: int) -> NDArray[np.uint8]:
    return np.frombuffer("".join(words).encode(), dtype=np.uint8).reshape(-1, width)
