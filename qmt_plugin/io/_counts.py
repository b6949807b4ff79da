"""Files of counts."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias, get_args

import numpy as np

from qmt_plugin.base._checks import one_of, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath, reading
from qmt_plugin.io._points import ARE_POINTS, points_in, qubit_in
from qmt_plugin.io.foreign._pauli_records import is_pauli_records
from qmt_plugin.io.foreign._qiskit_results import is_list_of_counts, is_qiskit_result, result_table
from qmt_plugin.io.saved._saving import is_saved, restore
from qmt_plugin.io.tables._archives import archive_table
from qmt_plugin.io.tables._containers import json_value, numpy_arrays
from qmt_plugin.io.tables._entries import ROLES, entries_of, is_long
from qmt_plugin.io.tables._formats import (
    IS_SHADOW,
    find_table,
    naming,
    refuse_foreign_json,
    require_workbook,
    warn_of,
)
from qmt_plugin.io.tables._json_tables import json_table
from qmt_plugin.io.tables._kinds import Kind, kind_of, unpacked
from qmt_plugin.io.tables._numbers import is_number, parse_reals
from qmt_plugin.io.tables._roles import MEAN, Choices, Columns, Where, normal
from qmt_plugin.io.tables._sparse_data import data_of
from qmt_plugin.io.tables._states import read_probes
from qmt_plugin.io.tables._table import Column, Table
from qmt_plugin.io.tables._text import IsHeader, headless_tables
from qmt_plugin.io.tables._totals import counts_of
from qmt_plugin.io.tables._wide import has_unnamed_index, is_wide
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.readout._record import OPPOSITE_ORDERS, are_mirrored
from qmt_plugin.tomography._data import SAMPLINGS, TomographyData

BitOrder: TypeAlias = Literal["qiskit", "qibo"]
BIT_ORDERS: tuple[BitOrder, ...] = get_args(BitOrder)
_QUBITS = re.compile(r"(physical_)?qubits?(_(id|index|number))?|q|target")
# The order of bits is checked in tables of up to so many counts.
_MOST_CHECKED = 10**6


def read_counts(
    path: FilePath,
    *,
    probes: ProbeSet | FilePath | None = None,
    bit_order: BitOrder = "qiskit",
    shots: int | None = None,
    sheet: str | None = None,
    columns: Columns | None = None,
    where: Where | None = None,
) -> TomographyData:
    r"""Read counts from a text table, a workbook, JSON, a NumPy archive or a saved Qiskit result.

    A long table has the columns ``probe``, ``outcome`` and ``count``, or one row for each shot. A
    wide one has ``probe`` and one column per outcome. Rows may come in any order, repeated rows add
    up, and zero counts may be left out. Any other column must be unable to change the result. Print
    the data to see how the file was read. The manual lists every layout and spelling.

    Args:
        path: The file. Its content decides how it is read, and not its name.
        probes: The states behind the file's probe labels, or a file of them. Without it, a label
            has one of ``0 1 + - r l``, ``Zp Zm Xp Xm Yp Ym`` or ``H V D A R L`` per qubit.
        bit_order: ``"qiskit"`` if qubit 0 is rightmost in probes and outcomes, or ``"qibo"`` if it
            is leftmost. The labels of given ``probes`` are names, and are not reversed.
        shots: The shots of each probe, if the file holds probabilities.
        sheet: The sheet of a workbook, if several hold counts.
        columns: Roles by heading, such as ``{"clicks": "count", "run": "ignore"}``. The roles are
            ``probe``, ``outcome``, ``count``, ``probability``, ``shots``, ``mean_photon_number``
            and ``ignore``. In a wide table, ``count`` marks the column of an outcome.
        where: The rows to keep, by the value of some columns, such as ``{"qubit": 3}``.

    Raises:
        InputError: If the file is broken or ambiguous. The message names the row or the column.

    Example:
        >>> from pathlib import Path
        >>> rows = ["probe,0,1", "H,980,20", "V,50,950", "D,515,485", "R,515,485"]
        >>> _ = Path("counts.csv").write_text("\n".join(rows))
        >>> qmt.reconstruct(qmt.read_counts("counts.csv")).povm.assignment_matrix().round(2)
        array([[0.98, 0.05],
               [0.02, 0.95]])
    """
    mirrored = one_of(bit_order, "bit_order", BIT_ORDERS) == "qibo"
    shots = None if shots is None else whole_number(shots, "shots")
    choices = Choices.of(columns, where, ROLES)
    if probes is None or isinstance(probes, ProbeSet):
        given = probes
    else:
        given = read_probes(probes, of_states := list[str]())
        warn_of(of_states, probes)
    with reading(path) as packed:
        content = unpacked(packed)
        kind = kind_of(content)
        if kind == "json" and is_saved(content):
            if mirrored or shots or given or choices:
                raise InputError("A saved file needs no options; leave them out.")
            return _saved_data(content)
        with _unless_points(content, kind):
            if kind == "numpy":
                table, given = archive_table(numpy_arrays(content), given, choices)
            elif kind == "json":
                table = _json_table(content, given, choices, mirrored)
            else:
                table = _found_table(content, kind, choices, sheet)
        table = choices.applied(table)
        stated = _stated(table)
        entries = entries_of(table, choices, given, mirrored, stated)
        # The first release took no notice of the shots that JSON or an archive states.
        counts, doubts = counts_of(entries, shots, is_strict=kind not in ("json", "numpy"))
        found = replace(entries.reading, doubts=(*entries.reading.doubts, *doubts))
        options = {name: _option(column[0]) for name, column in stated.items()}
        data = data_of(entries.probes, entries.outcomes, counts, found, **options)
        column = _qubit_column(table)
        if column is not None and column.is_constant and len(data._named[0][0]) == 1:
            data._qubit = qubit_in(column[0])
    warn_of([*found.doubts, *_order_doubts(data)], path)
    return data


def named_qubits(path: FilePath, sheet: str | None, choices: Choices) -> tuple[str, list[str]]:
    """Return the heading of a table's column of qubits and its different cells, if it has one."""
    with reading(path) as packed:
        kind = kind_of(content := unpacked(packed))
        if kind in ("numpy", "json"):
            return "", []
        column = _qubit_column(choices.applied(_found_table(content, kind, choices, sheet)))
    return (
        ("", [])
        if column is None
        else (column.heading, list(dict.fromkeys(column.texts[column.codes].tolist())))
    )


def _qubit_column(table: Table) -> Column | None:
    free = (column for column in table.columns if not column.is_assigned)
    return next((column for column in free if _QUBITS.fullmatch(normal(column.heading))), None)


def _order_doubts(data: TomographyData) -> list[str]:
    """Doubt counts whose outcomes follow the probes only when they are read backwards."""
    probes, outcomes = data._named
    widths, size = {*map(len, probes), *map(len, outcomes)}, len(probes) * len(outcomes)
    is_plain = type(data) is TomographyData and len(widths) == 1 and size <= _MOST_CHECKED
    if not is_plain or set("".join(outcomes)) != {"0", "1"}:
        return []
    letters, bits = (np.array([*map(list, labels)]) for labels in (probes, outcomes))
    poles, signs = (
        1.0 * (letters == "0") - (letters == "1"),
        data.counts @ np.where(bits == "0", 1.0, -1),
    )
    return [OPPOSITE_ORDERS] if are_mirrored(poles, signs, data.shots) else []


@contextmanager
def _unless_points(content: bytes, kind: Kind) -> Iterator[None]:
    """Name IQ points as the cause, if a file that has no counts holds those."""
    try:
        yield
    except InputError:
        if points_in(content, kind) is not None:
            raise InputError(ARE_POINTS) from None
        raise


def _saved_data(content: bytes) -> TomographyData:
    if re.search(rb'"items":\[\["checkpoint",', content[:4096]):
        raise InputError("This is a checkpoint. Give it to the experiment's run, as checkpoint=.")
    saved = restore(content)
    data = getattr(saved, "data", saved)
    if not isinstance(data, TomographyData):
        raise InputError(f"The file holds a {type(saved).__name__}; open it with qmt.load.")
    return data


def _stated(table: Table) -> dict[str, Column]:
    """Return the columns in which ``write_counts`` says how the probes were chosen."""
    tests = {"sampling": SAMPLINGS.__contains__, "adapted_from": str.isdecimal}
    return {
        column.name: column
        for column in table.columns
        if column.name in tests and column.is_constant and tests[column.name](column[0][:18])
    }


def _option(text: str) -> int | str:
    return int(text[:18]) if text.isdecimal() else text


def _json_table(content: bytes, given: ProbeSet | None, choices: Choices, mirrored: bool) -> Table:
    value = json_value(content)
    refuse_foreign_json(value)
    if not is_qiskit_result(value) and not is_list_of_counts(value):
        return json_table(value, "probe", choices)
    if mirrored and is_qiskit_result(value):
        raise InputError("A Qiskit result has Qiskit's bit order; leave bit_order out.")
    return result_table(content, None if given is None else given.labels)


def _found_table(content: bytes, kind: Kind, choices: Choices, sheet: str | None) -> Table:
    require_workbook(kind, sheet)
    headers: list[IsHeader] = [
        lambda cells: is_long(choices.names(cells)),
        partial(is_wide, choices=choices),
        lambda cells: is_long(choices.names(cells), with_values=False),
        naming(choices, "basis", "outcome"),
    ]
    if kind == "text" and is_pauli_records(content):
        raise InputError(IS_SHADOW)
    table = find_table(content, kind, headers, sheet)
    if table is None and kind == "text":
        table = _bare_intensities(content)
    table = table or find_table(content, kind, [has_unnamed_index], sheet)
    if table is None:
        raise InputError(
            "No row is a header. Name the columns probe, outcome and count, or name one probe and "
            "the others after their outcomes. For headings of your own, give their roles, as "
            "columns={'sent': 'probe', 'seen': 'outcome', 'clicks': 'count'}."
        )
    names = choices.names([column.heading for column in table.columns])
    if {"basis", "outcome"} <= set(names) and not is_long(names, with_values=False):
        raise InputError(IS_SHADOW)
    return table


def _bare_intensities(content: bytes) -> Table | None:
    """Read rows of numbers without a header: a mean photon number, then the counts of 0, 1, ..."""

    def headings(cells: Sequence[str]) -> list[str]:
        is_such = len(cells) > 2 and is_number(cells[0])
        return [MEAN, *map(str, range(len(cells) - 1))] if is_such else []

    for table in headless_tables(content, headings):
        means = table.columns[0]
        if all(map(is_number, means.spellings)) and (parse_reals(means, MEAN) % 1).any():
            return replace(table, is_headless=True)
    return None
