"""Tables in text, with whichever separator gives a header."""

import csv
import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TextIO, TypeAlias

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin.io._kinds import text_stream
from qmt_plugin.io._rows import Body, Row, Split
from qmt_plugin.io._table import Table, clean

IsHeader: TypeAlias = Callable[[Sequence[str]], bool]

_SEPARATORS = ",;\t| "
# A header is looked for near the top first, which spares a large table a search of all its rows.
SEARCHED_ROWS = (300, 20_000)
_BLOCK = 2**21
# Less text than this is split in less time than pandas takes to load.
_SMALL = 2**17
# So many cells tell whether a column's are nearly all different.
_SAMPLE = 2000


def text_table(content: bytes, headers: Sequence[IsHeader]) -> Table | None:
    """Return the table under the first kind of header that some row is, or else ``None``."""
    for depth, is_header, separator in itertools.product(SEARCHED_ROWS, headers, _SEPARATORS):
        stream = text_stream(content)
        for number, cells in itertools.islice(_rows(stream, separator), depth):
            if len(cells) > 1 and is_header(header := list(map(clean, cells))):
                return _table(stream, separator, header, number)
    return None


def headless_tables(
    content: bytes, headings: Callable[[Sequence[str]], list[str]]
) -> Iterator[Table]:
    """Yield the tables that each separator gives, if ``headings`` finds any for their first row."""
    for separator in ";\t, ":
        rows = (cells for _, cells in _rows(text_stream(content), separator) if any(cells))
        if header := headings([clean(cell) for cell in next(rows, [])]):
            yield _table(text_stream(content), separator, header, 0)


def _table(stream: TextIO, separator: str, header: Sequence[str], done: int) -> Table:
    body = Body(header, keeps_blanks=separator != " ")
    kinds = dict.fromkeys(range(body.width), "object")
    while block := stream.read(_BLOCK) + stream.readline():
        lines = block.count("\n") + (not block.endswith("\n"))
        if len(block) > _SMALL and (columns := _regular(block, separator, lines, kinds)):
            body.add_columns(done + 1, lines, columns)
            kinds = {k: "object" if one[1] is None else "category" for k, one in enumerate(columns)}
            done += lines
        else:
            # A quoted cell may go on beyond the block.
            rows = _rows(itertools.chain(io.StringIO(block), stream), separator, done)
            done = _add_up_to(done + lines, rows, body)
    return body.table()


def _add_up_to(last: int, rows: Iterator[Row], body: Body) -> int:
    def until_last() -> Iterator[Row]:
        nonlocal last
        for number, cells in rows:
            yield number, cells
            if number >= last:
                last = number
                return

    body.add_rows(until_last())
    return last


def _regular(block: str, separator: str, lines: int, kinds: dict[int, str]) -> list[Split]:
    """Split lines that all have one cell for each heading. For any others, return nothing."""
    import pandas as pd

    width, encoded = len(kinds), block.encode()
    separators = np.count_nonzero(np.frombuffer(encoded, np.uint8) == ord(separator))
    if separators != lines * (width - 1) or b"\0" in encoded:
        return []
    try:
        frame = pd.read_csv(
            io.BytesIO(encoded),
            sep=separator,
            header=None,
            dtype=kinds,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except (ValueError, IndexError):
        return []
    if frame.shape != (lines, width):
        return []
    columns = [_split(frame[index]) for index in frame]
    # Pandas fills a short row with blanks, and between spaces a blank is no cell.
    suspects = columns if separator == " " else columns[-1:] * ('"' in block)
    return [] if any("" in texts for texts, _ in suspects) else columns


def _split(cells: Any) -> Split:
    if cells.dtype == object and len(set(cells.to_numpy()[:_SAMPLE])) > 0.995 * _SAMPLE:
        return cells.to_numpy().tolist(), None
    codes, texts = cells.factorize()
    return texts.tolist(), codes


def _rows(lines: Iterable[str], separator: str, done: int = 0) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            filled = list(filter(clean, cells)) if separator == " " else cells
            yield done + reader.line_num, filled
    except csv.Error as error:
        raise InputError(f"Row {done + reader.line_num} is not valid CSV: {error}.") from error
