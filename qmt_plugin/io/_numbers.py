"""Numbers in any locale's spelling."""

import re
from collections.abc import Sequence
from decimal import Decimal

from qmt_plugin.io._table import Cell
from qmt_plugin.tomography._data import MAX_COUNT

_NUMBER = re.compile(r"[+-]?([0-9]{1,99}\.?[0-9]{0,99}|\.[0-9]{1,99})(e[+-]?[0-9]{1,3})?", re.I)
# Thousands that cannot be decimals: 1 234, 1'234, 1,234,567, 1,234.00 and 1.234,00.
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([ ',.])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


def is_number(text: str) -> bool:
    """Tell whether text is a plain number, with either decimal mark."""
    return _NUMBER.fullmatch(text.replace(",", ".")) is not None


def parse_real(cell: Cell, what: str) -> float:
    """Return a number or a percentage, in which a point or a comma marks the decimals."""
    text = cell.text.removesuffix("%").strip()
    if not is_number(text) or not abs(number := float(text.replace(",", "."))) < 1e300:
        raise cell.error(f"the {what} {cell.text!r} is not a number.")
    return number / 100 if cell.text.endswith("%") else number


def parse_counts(cells: Sequence[Cell]) -> list[int]:
    """Return the whole numbers in a column. ``1,234`` is read as the rest of the column shows."""
    doubtful = [cell for cell in cells if _THOUSANDS_OR_DECIMALS.fullmatch(cell.text)]
    grouped = bool(doubtful) and _groups_thousands(cells, doubtful)
    return [_count(cell, grouped) for cell in cells]


def _groups_thousands(cells: Sequence[Cell], doubtful: Sequence[Cell]) -> bool:
    mark = doubtful[0].text[-4]
    if any(cell.text.count(mark) > 1 and _GROUPED.fullmatch(cell.text) for cell in cells):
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
    if len(text) < 16 and text.isascii() and text.isdigit():
        return int(text)
    match = _GROUPED.fullmatch(text)
    if match and (grouped or not _THOUSANDS_OR_DECIMALS.fullmatch(text)):
        text = text.replace(match[1], "")
    if not is_number(text.removesuffix("%")):
        raise cell.error(f"the count {cell.text!r} is not a number. Write 0 for no events.")
    number = Decimal(text.removesuffix("%").replace(",", "."))
    if number < 0:
        raise cell.error(f"the count {cell.text!r} is negative. Give raw counts.")
    if number > MAX_COUNT:
        raise cell.error(f"the count {cell.text!r} is above the limit of {MAX_COUNT:.0e}.")
    if number != number.to_integral_value() or text.endswith("%"):
        raise cell.error(
            f"the count {cell.text!r} is not a whole number. For probabilities, give the number of "
            "shots too, in a column named shots or with shots=."
        )
    return int(number)
