"""Tables in text, with whichever separator gives a header."""

import csv
import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TextIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.io.tables._kinds import text_stream
from qmt_plugin.io.tables._rows import Body, Row, Split
from qmt_plugin.io.tables._table import Table, clean, follows

IsHeader: TypeAlias = Callable[[Sequence[str]], bool]

_SEPARATORS = ",;\t| "
# A header is looked for near the top first, which spares a large table a search of all its rows.
SEARCHED_ROWS = (300, 20_000)
_BLOCK = 2**21
# Less text than this is split in less time than pandas takes to load.
_SMALL = 2**17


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
    sizes = [8] * body.width
    while block := stream.read(_BLOCK) + stream.readline():
        lines = block.count("\n") + (not block.endswith("\n"))
        if len(block) > _SMALL and (columns := _regular(block, separator, lines, sizes)):
            body.add_columns(done + 1, lines, columns)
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


def _regular(block: str, separator: str, lines: int, sizes: list[int]) -> list[Split]:
    """Split lines that all have one cell for each heading. For any others, return nothing.

    ``sizes`` are the bytes to allow for each column's cells, and grow until those fit.
    """
    encoded, width = block.encode(), len(sizes)
    separators = np.count_nonzero(np.frombuffer(encoded, np.uint8) == ord(separator))
    if separators != lines * (width - 1) or b"\0" in encoded:
        return []
    while lines * sum(sizes) <= 16 * len(encoded):
        columns = _cells(encoded, separator, sizes)
        if len(columns) != width or len(columns[0]) != lines:
            return []
        if cut := [
            k
            for k, column in enumerate(columns)
            if column.view(np.uint8)[sizes[k] - 1 :: sizes[k]].any()
        ]:
            for index in cut:
                sizes[index] += 8 * (1 + sizes[index] // 32)
            continue
        # Pandas fills a short row with blanks, and between spaces a blank is no cell.
        suspects = columns if separator == " " else columns[-1:] * ('"' in block)
        return (
            [] if any((column == b"").any() for column in suspects) else list(map(_split, columns))
        )
    sizes[:] = [8] * width
    return []


def _cells(encoded: bytes, separator: str, sizes: Sequence[int]) -> list[NDArray[np.bytes_]]:
    import pandas as pd

    # Bytes of a fixed size spare a Python string for each cell, and keep the zero of 01.
    kinds = {index: f"S{size}" for index, size in enumerate(sizes)}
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
    if frame.shape[1] != len(sizes):
        return []
    return [np.ascontiguousarray(frame[index].to_numpy(), kind) for index, kind in kinds.items()]


def _split(cells: NDArray[np.bytes_]) -> Split:
    """Number a column's different cells, eight bytes at a time."""
    import pandas as pd

    first, *others = cells.view(np.uint64).reshape(len(cells), -1).T
    codes, kinds = pd.factorize(first)
    for words in others:
        if 2 * len(kinds) > len(cells):
            return cells, np.arange(len(cells))
        if not follows(words, codes):
            codes, kinds = pd.factorize(codes * len(cells) + pd.factorize(words)[0])
    rows = np.empty(len(kinds), dtype=np.int64)
    rows[codes] = np.arange(len(cells))
    return cells[rows], codes


def _rows(lines: Iterable[str], separator: str, done: int = 0) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            filled = list(filter(clean, cells)) if separator == " " else cells
            yield done + reader.line_num, filled
    except csv.Error as error:
        raise InputError(f"Row {done + reader.line_num} is not valid CSV: {error}.") from error
