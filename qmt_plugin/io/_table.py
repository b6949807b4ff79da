"""Tables as people save them, turned into columns of clean cells."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

from qmt_plugin._errors import InputError, QMTWarning
from qmt_plugin._files import decode
from qmt_plugin.io._containers import kind_of, sheets

Rows: TypeAlias = list[tuple[int, list[str]]]
IsHeader: TypeAlias = Callable[[Sequence[str]], bool]

SPREADSHEET_ERROR = re.compile(r"#[A-Z0-9/¿¡ ]+[?!]|#N/[AVD]|#NV|#+$|Err:\d+|=.+")
_SEPARATORS = ",;\t| "
_TYPOGRAPHY = str.maketrans(
    {**dict.fromkeys("−–‐", "-"), **dict.fromkeys("\ufeff\u200b\x1a", ""), "’": "'", "‘": "'"}
)
_ALIASES = {
    "probe": ("probe", "state", "input", "input_state", "probe_state", "prepared", "preparation"),
    "outcome": ("outcome", "result", "bitstring", "bit", "measured"),
    "count": ("count", "n"),
    "probability": (
        "probability",
        "probabilitie",
        "prob",
        "p",
        "frequency",
        "frequencie",
        "percent",
    ),
    "shots": ("shot", "total", "total_shot", "n_shot", "nshot", "num_shot", "pulse"),
    "mean": ("mean_photon_number", "mean_photon", "nbar", "|alpha|^2", "|α|2", "intensity"),
    "basis": ("basi", "base", "recipe"),
}
_NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}


class Cell(NamedTuple):
    """A cell's text, and where a person finds it: the number of its row, or a description."""

    text: str
    place: int | str

    def error(self, cause: str) -> InputError:
        """Return an error that says where this cell is."""
        place = f"Row {self.place}" if isinstance(self.place, int) else self.place
        return InputError(f"{place}: {cause}")


@dataclass(frozen=True)
class Table:
    """A header, and the rows below it, each with its number and as wide as the header."""

    header: list[Cell]
    rows: Rows

    @cached_property
    def names(self) -> list[str]:
        """The standard name of each column."""
        return [column_name(cell.text) for cell in self.header]

    def at(self, index: int) -> list[Cell]:
        """Return the cells of the column at a position."""
        return [Cell(cells[index], number) for number, cells in self.rows]

    def column(self, name: str) -> list[Cell]:
        """Return the cells of the column with a standard name, or none if it is absent."""
        if self.names.count(name) > 1:
            twins = [cell.text for cell in self.header if column_name(cell.text) == name]
            raise self.header[0].error(f"the columns {twins} all mean {name}. Keep one.")
        return self.at(self.names.index(name)) if name in self.names else []


def column_name(text: str) -> str:
    """Return the standard name for a column's heading, or else the heading in lower case."""
    word = re.sub(r"[ _-]+", "_", text.lower().lstrip("# "))
    return _NAMES.get(word) or _NAMES.get(word.removesuffix("s"), word)


def read_table(content: bytes, is_header: IsHeader, sheet: str | None = None) -> Table | None:
    """Find the table in a workbook or in text, or return ``None`` if no row is its header."""
    if kind_of(content) == "workbook":
        return _sheet_table(sheets(content), is_header, sheet)
    if sheet is not None:
        raise InputError(f"sheet is {sheet!r}, but this file is no workbook.")
    text = decode(content)
    for separator in _SEPARATORS:
        if table := _find_table(text_rows(text, separator), is_header):
            return table
    return None


def text_rows(text: str, separator: str) -> Rows:
    """Split text into numbered rows of clean cells."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [clean(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"Row {reader.line_num} is not valid CSV: {error}.") from error
    return [(n, list(filter(None, cells))) for n, cells in rows] if separator == " " else rows


def clean(cell: str) -> str:
    """Undo typography, and the tricks that make a spreadsheet keep a cell as text."""
    if not cell.isascii() or "\x1a" in cell:
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") else cell


def _sheet_table(
    book: dict[str, list[list[str]]], is_header: IsHeader, sheet: str | None
) -> Table | None:
    if sheet is not None and sheet not in book:
        raise InputError(f"There is no sheet {sheet!r}; the sheets are {list(book)}.")
    tables = {}
    for title in book if sheet is None else [sheet]:
        rows = [(number, [*map(clean, cells)]) for number, cells in enumerate(book[title], 1)]
        if table := _find_table(rows, is_header):
            tables[title] = table
    if len(tables) > 1:
        raise InputError(f"The sheets {list(tables)} each hold a table. Choose one with sheet=.")
    return next(iter(tables.values()), None)


def _warn_of_suspect_rows(rows: Rows, body: Rows) -> None:
    """Warn of a last row that was cut short, and of tables under titles of their own."""
    (_, header), (last, cells) = rows[0], body[-1]
    if len(body) > 2 and len(cells) < min(len(others) for _, others in body[:-1]):
        warnings.warn(
            f"Row {last} is shorter than all others: was the file cut off?", QMTWarning, 6
        )
    for (_, before), (place, cells) in itertools.pairwise(rows[1:]):
        if cells == header and before and before[0].startswith("#"):
            warnings.warn(
                f"Row {place} starts another table, whose counts are added to the first. If it is "
                "of another measurement, split the file.",
                QMTWarning,
                6,
            )


def _find_table(rows: Rows, is_header: IsHeader) -> Table | None:
    """Drop titles, comments, empty rows and repeats of the header."""
    start = next((i for i, (_, cells) in enumerate(rows) if cells and is_header(cells)), None)
    if start is None:
        return None
    number, header = rows[start]
    body = [
        (place, cells)
        for place, cells in rows[start + 1 :]
        if any(cells)
        and next(filter(None, cells)).lower() not in ("total", "sum")
        and [cell.lower() for cell in cells] != [cell.lower() for cell in header]
        # A spreadsheet's error begins like a comment, but is lost data.
        and (not cells[0].startswith("#") or SPREADSHEET_ERROR.fullmatch(cells[0]))
    ]
    if not body:
        raise InputError("The table has a header, but no rows below it.")
    narrowest = max(len(header), min(len(cells) for _, cells in body))
    for place, cells in body:
        # An unquoted 1,970 makes a row one cell wider than the others, even if that one is empty.
        if any(cells[len(header) :]) or (len(cells) > narrowest and not header[-1][:1].isdigit()):
            raise Cell("", place).error(
                f"there are {len(cells)} cells under a header of {len(header)}. Quote any cell "
                "that holds the separator."
            )
    _warn_of_suspect_rows(rows[start:], body)
    padded = [(place, (cells + [""] * len(header))[: len(header)]) for place, cells in body]
    return Table([Cell(text, number) for text in header], padded)
