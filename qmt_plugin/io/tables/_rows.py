"""The rows under a header, without the comments, totals and repeated headers among them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.io.tables._table import SPREADSHEET_ERROR, Coder, Mask, Places, Table, clean
from qmt_plugin.summaries._summary import counted

# A row's number in the file, and its cells.
Row: TypeAlias = tuple[int, Sequence[str]]
# A column's texts in UTF-8, and each row's position among them.
Split: TypeAlias = tuple[NDArray[np.bytes_], NDArray[Any]]


class Body:
    """Collects the rows under a header.

    Args:
        header: Its cells.
        keeps_blanks: Whether a blank cell holds its place, which it does not between spaces.
    """

    def __init__(self, header: Sequence[str], keeps_blanks: bool = True) -> None:
        self._header, self._keeps_blanks = list(header), keeps_blanks
        self._coders = [Coder() for _ in header]
        self._numbers: list[NDArray[Any]] = [np.zeros(0, np.int32)]
        # The number of cells in each row that has more or fewer than the header.
        self._widths: dict[int, int] = {}
        self._overflowing: set[int] = set()

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self._header)

    def add_rows(self, rows: Iterable[Row]) -> None:
        """Append rows of any length."""
        numbers, flat, width = [], list[str](), self.width
        for number, cells in rows:
            if not any(cells):
                continue
            if len(cells) != width:
                self._widths[number] = len(cells)
                if any(map(clean, filter(None, cells[width:]))):
                    self._overflowing.add(number)
                cells = [*cells[:width], *[""] * (width - len(cells))]
            numbers.append(number)
            flat += cells
        self._numbers.append(np.array(numbers, dtype=np.int32))
        for index, coder in enumerate(self._coders):
            coder.add(flat[index::width])

    def add_columns(self, first: int, size: int, columns: Iterable[Split]) -> None:
        """Append so many consecutive rows."""
        for coder, (texts, codes) in zip(self._coders, columns, strict=True):
            coder.add_encoded(texts, codes)
        self._numbers.append(np.arange(first, first + size, dtype=np.int32))

    def table(self) -> Table:
        """Return the rows that hold records."""
        places = Places(np.concatenate(self._numbers))
        pairs = zip(self._coders, self._header, strict=True)
        table = Table([coder.column(heading, places) for coder, heading in pairs])
        return self._with_widths_checked(table if _all_records(table) else self._records(table))

    def _records(self, table: Table) -> Table:
        places = table.columns[0].places
        # A spreadsheet's error begins like a comment, but is lost data.
        comments = np.strings.startswith(table.columns[0].texts, "#")
        marked = table.columns[0].texts[comments]
        comments[comments] = [not SPREADSHEET_ERROR.fullmatch(text) for text in marked]
        comments, headers = comments[table.columns[0].codes], _repeated_headers(table)
        blanks, totals = _blanks_and_totals(table)
        blanks &= ~np.isin(places.numbers, list(self._overflowing))
        doubts = [
            f"{places[row]} starts another table, whose counts are added to the first. If it is "
            "of another measurement, split the file."
            for row in (1 + np.flatnonzero(headers[1:] & comments[:-1]))[:1].tolist()
        ]
        skipped = {"comment": comments, "total": totals & ~comments}
        notes = [
            f"without {counted(rows.sum(), kind)}" for kind, rows in skipped.items() if rows.any()
        ]
        if (dropped := comments | headers | blanks | totals).all():
            raise InputError("The table has a header, but no rows below it.")
        table = table.take(~dropped) if dropped.any() else table
        return replace(table, notes=tuple(notes), doubts=tuple(doubts))

    def _with_widths_checked(self, table: Table) -> Table:
        if not self._widths:
            return table
        places = table.columns[0].places
        widths = np.full(len(table), self.width)
        odd = np.isin(places.numbers, list(self._widths))
        widths[odd] = [self._widths[number] for number in places.numbers[odd].tolist()]
        wide = np.isin(places.numbers, list(self._overflowing))
        # An unquoted 1,970 makes a row one cell wider than the others, even if that one is empty.
        if not self._header[-1][:1].isdigit():
            wide |= widths > max(self.width, widths.min())
        if wide.any():
            row = int(wide.argmax())
            raise InputError(
                f"{places[row]}: there are {widths[row]} cells under a header of {self.width}. "
                "Quote any cell that holds the separator."
            )
        if not self._keeps_blanks and widths.max() < self.width:
            if self._header[0] == "#" and widths.max() == self.width - 1:
                # NumPy marks a header as a comment, and that mark heads no column.
                pairs = zip(table.columns, self._header[1:], strict=False)
                table = replace(
                    table, columns=[replace(column, heading=to) for column, to in pairs]
                )
            else:
                raise InputError(
                    f"The header has {self.width} words, and no row has over {widths.max()} cells. "
                    "Write each heading as one word, or put commas between the cells."
                )
        if len(table) > 2 and widths[-1] < widths[:-1].min():
            doubt = f"{places[-1]} is shorter than all others: was the file cut off?"
            return replace(table, doubts=(*table.doubts, doubt))
        if not self._keeps_blanks and widths.min() < widths.max():
            return replace(table, may_be_shifted=places[int(widths.argmin())])
        return table


def _all_records(table: Table) -> bool:
    """Tell from the first column alone that no row is a comment, a total, a header or blank."""
    first = table.columns[0]
    lengths = np.strings.str_len(first.texts)
    words = first.texts[np.isin(lengths, (0, 3, 5, len(first.heading)))].tolist()
    is_plain = {"", "sum", "total", first.heading.lower()}.isdisjoint(map(str.lower, words))
    return bool(len(table) and is_plain and not np.strings.startswith(first.texts, "#").any())


def _repeated_headers(table: Table) -> Mask:
    rows = np.ones(len(table), dtype=bool)
    for column in table.columns:
        alike = np.strings.str_len(column.texts) == len(column.heading)
        alike[alike] = [text.lower() == column.heading.lower() for text in column.texts[alike]]
        if not (rows := rows & alike[column.codes]).any():
            break
    return rows


def _blanks_and_totals(table: Table) -> tuple[Mask, Mask]:
    """Tell the rows without a filled cell, and those whose first one says that they are a total."""
    blanks, totals = np.ones(len(table), dtype=bool), np.zeros(len(table), dtype=bool)
    for column in table.columns:
        sums = np.isin(np.strings.str_len(column.texts), (3, 5)) & np.strings.isalpha(column.texts)
        sums[sums] = [text.lower() in ("total", "sum") for text in column.texts[sums]]
        totals |= blanks & sums[column.codes]
        if not (blanks := blanks & (column.texts == "")[column.codes]).any():
            break
    return blanks, totals
