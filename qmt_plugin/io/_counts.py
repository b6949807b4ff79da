"""Tables of counts."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin.io._labels import parse_outcomes, parse_probes
from qmt_plugin.io._numbers import parse_counts
from qmt_plugin.io._table import Table, decode, read_bytes, text_table
from qmt_plugin.tomography._data import TomographyData

_COLUMNS = ("probe", "outcome", "count")


def read_counts(path: str | os.PathLike[str]) -> TomographyData:
    """Read a text table with the columns ``probe``, ``outcome`` and ``count``.

    Probes have one of ``0 1 + - r l`` per qubit, and outcomes one bit per clbit, both with
    position 0 rightmost. Rows may come in any order, repeated rows add up, and zero counts may be
    left out.

    Raises:
        InputError: If the file is broken or ambiguous. The message names the row.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path has type {type(path).__name__}; give the name of a file.")
    try:
        table = text_table(decode(read_bytes(Path(path))), _is_header)
        if table is None:
            raise InputError("No row names the columns probe, outcome and count. Add that header.")
        return _long_table(table)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def _column_names(cells: Sequence[str]) -> list[str]:
    return [cell.lower().lstrip("# ").removesuffix("s") for cell in cells]


def _is_header(cells: Sequence[str]) -> bool:
    return set(_COLUMNS) <= set(_column_names(cells))


def _long_table(table: Table) -> TomographyData:
    names = _column_names(table.header)
    if repeated := [name for name in _COLUMNS if names.count(name) > 1]:
        raise InputError(f"The header has more than one {repeated[0]} column. Keep one.")
    probe_cells, outcome_cells, count_cells = (table.column(names.index(name)) for name in _COLUMNS)
    probes, rows = parse_probes(probe_cells)
    labels, columns = parse_outcomes(outcome_cells, len(probes))
    counts = np.zeros((len(probes), len(labels)), dtype=np.int64)
    np.add.at(counts, (rows, columns), parse_counts(count_cells))
    return TomographyData(probes, counts, outcome_labels=labels)
