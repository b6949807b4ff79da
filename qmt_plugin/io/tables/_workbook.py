"""Tables in xlsx workbooks."""

import io
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import parsing
from qmt_plugin.io.tables._rows import Body, Row
from qmt_plugin.io.tables._table import Table, clean
from qmt_plugin.io.tables._text import SEARCHED_ROWS, IsHeader

_MAX_CELLS = 5 * 10**7


def workbook_table(content: bytes, headers: Sequence[IsHeader], sheet: str | None) -> Table | None:
    """Return the table under the first kind of header that some row is, or else ``None``."""
    from openpyxl import load_workbook

    with parsing("an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values, formulas = (
            load_workbook(io.BytesIO(content), read_only=True, data_only=computed).worksheets
            for computed in (True, False)
        )
        sheets = {
            sheet.title: (sheet, typed) for sheet, typed in zip(values, formulas, strict=True)
        }
        if sheet is not None and sheet not in sheets:
            raise InputError(f"There is no sheet {sheet!r}; the sheets are {list(sheets)}.")
        for depth, is_header in itertools.product(SEARCHED_ROWS, headers):
            found = {}
            for title in sheets if sheet is None else [sheet]:
                rows = _rows(*sheets[title])
                searched = ([*map(clean, cells)] for _, cells in itertools.islice(rows, depth))
                if header := next(filter(is_header, filter(any, searched)), None):
                    found[title] = header, rows
            if len(found) > 1:
                raise InputError(
                    f"The sheets {list(found)} each hold a table. Choose one with sheet=."
                )
            for header, rows in found.values():
                return _table(header, rows)
    return None


def _table(header: list[str], rows: Iterator[Row]) -> Table:
    """Cells beyond the last heading become columns without one."""
    kept = [
        (number, cells[: len(header)], {k: cell for k, cell in enumerate(cells) if cell})
        if len(cells) > len(header)
        else (number, cells, {})
        for number, cells in rows
    ]
    further = sorted({k for _, _, filled in kept for k in filled if k >= len(header)})
    if len(kept) * (len(header) + len(further)) > _MAX_CELLS:
        raise InputError(f"The table has over {_MAX_CELLS:.0e} cells.")
    body = Body([*header, *[""] * len(further)])
    body.add_rows(
        (
            number,
            [*cells, *[""] * (len(header) - len(cells)), *(by_place.get(k, "") for k in further)],
        )
        for number, cells, by_place in kept
    )
    return body.table()


def _rows(values: Any, formulas: Any) -> Iterator[Row]:
    """Yield the cells as text. A formula gives its last value, or else itself."""
    # The stated size of a sheet is often wrong.
    values.reset_dimensions()
    formulas.reset_dimensions()
    size = 0
    for number, (computed, typed) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        if (size := size + 1 + len(computed)) > _MAX_CELLS:
            raise InputError(f"Sheet {values.title!r} has over {_MAX_CELLS:.0e} cells.")
        cells = (b if a is None else a for a, b in zip(computed, typed, strict=True))
        if any(texts := ["" if cell is None else str(cell) for cell in cells]):
            yield number, texts
