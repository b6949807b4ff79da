"""Text tables as people save them, turned into rows of clean cells."""

import codecs
import csv
import io
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from qmt_plugin._errors import InputError

_SEPARATORS = ",;\t| "
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHY = str.maketrans(
    {**dict.fromkeys("−–‐", "-"), **dict.fromkeys("\ufeff\u200b\x1a", ""), "’": "'", "‘": "'"}
)


@dataclass(frozen=True)
class Cell:
    """A cell's text, and the row that an editor or a spreadsheet shows it in."""

    text: str
    row: int

    def error(self, cause: str) -> InputError:
        """Return an error that names this cell's row."""
        return InputError(f"Row {self.row}: {cause}")


@dataclass(frozen=True)
class Table:
    """A header, and the rows below it, each with its number and as wide as the header."""

    header: list[str]
    rows: list[tuple[int, list[str]]]

    def column(self, index: int) -> list[Cell]:
        """Return the cells of one column."""
        return [Cell(cells[index], number) for number, cells in self.rows]


def read_bytes(path: Path) -> bytes:
    """Return a file's content, or say why it cannot be read."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from error


def decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a legacy code page."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:64]:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"The file is damaged, or is not text: {error}.") from error
        # Code pages agree on ASCII, which is all that numbers and probe labels use.
        return content.decode("cp1252", errors="replace")


def text_table(text: str, is_header: Callable[[Sequence[str]], bool]) -> Table | None:
    """Split text at whichever separator reveals a header, or return ``None`` if none does."""
    for separator in _SEPARATORS:
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"Row {reader.line_num} is not valid CSV: {error}.") from error
        if table := find_table(rows, is_header):
            return table
    return None


def find_table(
    rows: list[tuple[int, list[str]]], is_header: Callable[[Sequence[str]], bool]
) -> Table | None:
    """Drop titles, comments, empty rows and repeats of the header."""
    start = next((index for index, (_, cells) in enumerate(rows) if is_header(cells)), None)
    if start is None:
        return None
    header = rows[start][1]
    body = []
    for number, cells in rows[start + 1 :]:
        # Spreadsheet errors such as #NAME? begin like comments, but are lost data.
        comment = cells and cells[0].startswith("#") and not any(map(str.isdigit, cells[1:]))
        if comment or not any(cells) or cells == header:
            continue
        if any(cells[len(header) :]):
            raise Cell("", number).error(
                f"there are {len(cells)} cells under a header of {len(header)}. Quote any cell "
                "that holds the separator."
            )
        body.append((number, (cells + [""] * len(header))[: len(header)]))
    if not body:
        raise InputError("The table has a header, but no rows below it.")
    return Table(header, body)


def _clean(cell: str) -> str:
    """Undo typography, and the tricks that make a spreadsheet keep a cell as text."""
    if not cell.isascii() or "\x1a" in cell:
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") else cell
