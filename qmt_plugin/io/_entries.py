"""Every layout of a table of counts, as one list of entries."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._files import decode
from qmt_plugin.io._containers import Pairs, kind_of
from qmt_plugin.io._labels import is_numbered_outcome, is_probe
from qmt_plugin.io._numbers import is_number, parse_counts
from qmt_plugin.io._table import Cell, Table, clean, column_name, read_table, text_rows

_VALUES = ("count", "probability", "shots")
_INDEX_NAMES = {"", "index", "id", "row", "no", "no.", "unnamed:_0"}
_NOTES = {"note", "notes", "comment", "comments", "run", "date", "time", "timestamp", "sum"}
# Rows that differ in one of these are different detectors, and must not be added up.
_SUBJECT = re.compile(r"(.*_)?(qubits?|q|pair|device|backend|detector|basis|channel)(_\D+)?")


@dataclass
class Entries:
    """One probe, outcome and value per entry.

    Attributes:
        probes: Labels, or mean photon numbers if ``coherent``.
        outcomes: Labels.
        values: Counts or probabilities.
        shots: The shots of each entry's probe, if the file has them.
        coherent: Whether the probes are coherent light.
        numbers: For coherent probes, what tells apart those of equal intensity.
    """

    probes: list[Cell] = field(default_factory=list)
    outcomes: list[Cell] = field(default_factory=list)
    values: list[Cell] = field(default_factory=list)
    shots: list[Cell] = field(default_factory=list)
    coherent: bool = False
    numbers: list[Cell] = field(default_factory=list)


def table_entries(content: bytes, sheet: str | None) -> Entries:
    """Read a long or a wide table."""
    table = read_table(content, _is_long, sheet) or read_table(content, _is_wide, sheet)
    if table is None and kind_of(content) == "text":
        table = _bare_intensities(decode(content))
    if table is None:
        raise InputError(
            "No row is a header. Name the columns probe, outcome and count, or name one probe and "
            "the others after their outcomes."
        )
    for name in filter(_SUBJECT.fullmatch, table.names):
        first, *others = table.column(name)
        if other := next((cell for cell in others if cell.text != first.text), None):
            raise other.error(
                f"the {name} is {other.text!r}, and {first.text!r} before. A file holds the counts "
                "of one measurement: split it."
            )
    return _long(table) if _is_long([cell.text for cell in table.header]) else _wide(table)


def json_entries(value: Any) -> Entries:
    """Read ``{probe: {outcome: count}}``, ``{probe: [counts]}``, or a list of records."""
    if isinstance(value, Pairs):
        wrapped = [entry for key, entry in value if key.lower() in ("counts", "data")]
        if len(wrapped) == 1:
            value = wrapped[0]
    entries = Entries()
    for probe, counts in value if isinstance(value, Pairs) else _records(value):
        place = f"Probe {probe!r}"
        if isinstance(counts, list):
            counts = Pairs(zip(map(str, range(len(counts))), counts, strict=True))
        if not isinstance(counts, Pairs):
            raise InputError(f"{place} holds {counts!r}; give {{outcome: count}} or a list.")
        for outcome, count in counts:
            entries.probes.append(_cell(probe, place))
            entries.outcomes.append(_cell(outcome, place))
            entries.values.append(_cell(count, f"{place}, outcome {outcome!r}"))
    return entries


def _records(records: Any) -> Iterable[tuple[Any, Any]]:
    for number, record in enumerate(records if isinstance(records, list) else [records], 1):
        fields = {column_name(k): v for k, v in record} if isinstance(record, Pairs) else {}
        if not {"probe", "count"} <= fields.keys():
            raise InputError(f"Record {number} does not name both a probe and its counts.")
        single = "outcome" in fields
        yield (
            fields["probe"],
            Pairs([(fields["outcome"], fields["count"])]) if single else fields["count"],
        )


def _cell(value: Any, place: str) -> Cell:
    if isinstance(value, float):
        # JSON has no thousands separators, and this spelling cannot be taken for one.
        return Cell(f"{value:.17e}" if value % 1 else f"{value:.0f}", place)
    return Cell(clean(value) if isinstance(value, str) else json.dumps(value)[:400], place)


def _is_long(cells: Sequence[str]) -> bool:
    names = set(map(column_name, cells))
    return "outcome" in names and bool(names & {"probe", "mean"} and names.intersection(_VALUES))


def _long(table: Table) -> Entries:
    source = next(name for name in _VALUES if name in table.names)
    values = table.column(source)
    _refuse_split_numbers(table, table.names.index(source))
    shots = table.column("shots") if source != "shots" else []
    entries = Entries(table.column("probe"), table.column("outcome"), values, shots)
    if "mean" in table.names:
        entries.numbers, entries.probes, entries.coherent = (
            entries.probes,
            table.column("mean"),
            True,
        )
    return entries


def _refuse_split_numbers(table: Table, index: int) -> None:
    """Refuse ``1 970`` that was split into a count of 1 and an otherwise empty column."""
    following = table.at(index + 1) if index + 1 < len(table.header) else []
    filled = [cell for cell in following if cell.text]
    if 0 < len(filled) < len(following) and all(
        len(c.text) == 3 and c.text.isdigit() for c in filled
    ):
        raise filled[0].error(
            f"{filled[0].text!r} may be the end of the count before it. Write plain digits."
        )


def _corner(cells: Sequence[str]) -> int | None:
    """Return the position of the column that labels the rows of a wide table."""
    names = [column_name(cell.replace("\\", "/").split("/")[0].strip()) for cell in cells]
    for name in ("mean", "probe", "outcome"):
        if name in names:
            return names.index(name)
    # Pandas leaves the heading of its index empty.
    filled = [index for index, cell in enumerate(cells) if cell]
    labelled = all(is_numbered_outcome(cells[i]) or is_probe(cells[i]) for i in filled)
    return filled[0] - 1 if filled and filled[0] and labelled else None


def _headings(cells: Sequence[str], corner: int) -> list[int]:
    names = map(column_name, cells)
    others = _INDEX_NAMES | _NOTES | {"shots", "probe"}
    return [
        i
        for i, n in enumerate(names)
        if i != corner and n not in others and not _SUBJECT.fullmatch(n)
    ]


def _is_wide(cells: Sequence[str]) -> bool:
    corner = _corner(cells)
    names = set(map(column_name, cells))
    # A long table with a column missing, or a title split into words, is not a wide one.
    if corner is None or "count" in names or {"probe", "outcome"} <= names:
        return False
    return len(_headings(cells, corner)) > 1


def _wide(table: Table) -> Entries:
    texts = [cell.text for cell in table.header]
    corner = _corner(texts)
    assert corner is not None
    columns = _headings(texts, corner)
    kind = column_name(texts[corner].replace("\\", "/").split("/")[0].strip())
    labels = table.at(corner)
    if kind == "probe" and not any(is_numbered_outcome(texts[index]) for index in columns):
        _refuse_other_columns(table, columns)
    across = [table.header[index] for index in columns for _ in labels]
    # A blank is an omitted zero.
    values = [Cell(c.text or "0", c.place) for index in columns for c in table.at(index)]
    if kind == "outcome" or (not kind and not all(is_numbered_outcome(texts[i]) for i in columns)):
        return Entries(across, labels * len(columns), values)
    numbers = table.column("probe") or [Cell(str(row), row) for row, _ in table.rows]
    shots, repeats = table.column("shots"), len(columns)
    return Entries(
        labels * repeats, across, values, shots * repeats, kind == "mean", numbers * repeats
    )


def _refuse_other_columns(table: Table, columns: Sequence[int]) -> None:
    """Refuse, among outcomes with names, a column that is a total or a setting."""
    counts = np.array(
        [
            parse_counts([Cell(c.text or "0", c.place) for c in table.at(i)])
            for i in columns
            if all(not c.text or c.text.isdigit() for c in table.at(i))
        ]
    )
    if len(counts) < len(columns) or len(columns) < 3 or len(table.rows) < 3:
        return
    for index, column in zip(columns, counts, strict=True):
        is_total = (2 * column == counts.sum(axis=0)).all()
        if column.any() and (is_total or not np.ptp(column)):
            raise table.header[index].error(
                f"the column {table.header[index].text!r} is "
                f"{'the sum of the others' if is_total else 'constant'}, so it is no outcome. "
                "Remove it, or head it 'note'."
            )


def _bare_intensities(text: str) -> Table | None:
    """Read rows of numbers without a header: a mean photon number, then the counts of 0, 1, ..."""
    for separator in ";\t, ":
        rows = [(number, cells) for number, cells in text_rows(text, separator) if any(cells)]
        widths = {len(cells) for _, cells in rows}
        if len(widths) == 1 and min(widths) > 2 and all(is_number(c[0]) for _, c in rows):
            intensities = [float(cells[0].replace(",", ".")) for _, cells in rows]
            if any(intensity % 1 for intensity in intensities):
                names = ["mean_photon_number", *map(str, range(min(widths) - 1))]
                return Table([Cell(name, rows[0][0]) for name in names], rows)
    return None
