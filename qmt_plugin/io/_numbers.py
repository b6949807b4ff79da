"""Counts in any locale's spelling."""

import re
from collections.abc import Sequence
from decimal import Decimal

from qmt_plugin.io._table import Cell
from qmt_plugin.tomography._data import MAX_COUNT

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]{1,3})?", re.IGNORECASE)
# Thousands that cannot be decimals: 1 234, 1'234, 1,234,567, 1,234.00 and 1.234,00.
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([ ',.])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


def parse_counts(cells: Sequence[Cell]) -> list[int]:
    """Return the whole numbers in a column. ``1,234`` is read as the rest of the column shows."""
    doubtful = [cell for cell in cells if _THOUSANDS_OR_DECIMALS.fullmatch(cell.text)]
    grouped = bool(doubtful) and _groups_thousands(cells, doubtful)
    return [_count(cell, grouped) for cell in cells]


def _groups_thousands(cells: Sequence[Cell], doubtful: Sequence[Cell]) -> bool:
    mark = doubtful[0].text[-4]
    if any(cell.text.count(mark) > 1 for cell in cells):
        return True
    others = [cell.text for cell in cells if not _THOUSANDS_OR_DECIMALS.fullmatch(cell.text)]
    if any(mark in text for text in others):
        return False
    # Whole numbers below 1000 beside 1,234 show that decimals are not being written.
    if others and all(len(text) < 4 for text in others):
        return True
    raise doubtful[0].error(
        f"the count {doubtful[0].text!r} may have a thousands separator or a decimal mark. "
        "Write counts as plain digits."
    )


def _count(cell: Cell, grouped: bool) -> int:
    text = cell.text
    match = _GROUPED.fullmatch(text)
    if match and (grouped or not _THOUSANDS_OR_DECIMALS.fullmatch(text)):
        text = text.replace(match[1], "")
    text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        raise cell.error(f"the count {cell.text!r} is not a number. Write 0 for no events.")
    number = Decimal(text)
    if number < 0:
        raise cell.error(f"the count {cell.text!r} is negative. Give raw counts.")
    if number > MAX_COUNT:
        raise cell.error(f"the count {cell.text!r} is above the limit of {MAX_COUNT:.0e}.")
    if number % 1:
        raise cell.error(
            f"the count {cell.text!r} is not a whole number. Give raw counts: probabilities with "
            "no number of shots allow no error bound."
        )
    return int(number)
