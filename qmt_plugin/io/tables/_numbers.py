"""Numbers in any locale's spelling."""

import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np

from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.io.tables._table import Column
from qmt_plugin.tomography._data import MAX_COUNT

_NUMBER = re.compile(r"[+-]?([0-9]{1,99}\.?[0-9]{0,99}|\.[0-9]{1,99})(e[+-]?[0-9]{1,3})?", re.I)
# Thousands that cannot be decimals: 1 234, 1'234, 1,234,567, 1,234.00 and 1.234,00.
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([ ',.])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


def is_number(text: str) -> bool:
    """Tell whether text is a plain number, with either decimal mark."""
    return _NUMBER.fullmatch(text.replace(",", ".")) is not None


def number_text(value: float) -> str:
    """Write a number so that no reader can take its decimals for thousands."""
    text = repr(float(value))
    return f"{value:.0f}" if value % 1 == 0 else text + ("0" if text[-4:-3] == "." else "")


def numbers_in(column: Column) -> RealArray:
    """Return what number each row may be, or NaN. This judges a column, and reads no count."""
    try:
        values = column.texts.astype(float)
    except ValueError:
        values = np.fromiter(map(_loosely, column.texts), float, len(column.texts))
    return np.where(np.isfinite(values), values, np.nan)[column.codes]


def is_fractional(column: Column) -> bool:
    """Tell whether most of a column's numbers cannot be counts, in any locale."""
    values = numbers_in(column)
    are_odd = ((values % 1 > 0) | (values < 0)) & ~column.where(_THOUSANDS_OR_DECIMALS.fullmatch)
    return bool(are_odd.sum() > np.isfinite(values).sum() / 2)


def parse_reals(column: Column, what: str) -> RealArray:
    """Return numbers or percentages, in which a point or a comma marks the decimals."""
    values = {}
    for cell in column.spellings:
        text = cell.removesuffix("%").strip()
        if not is_number(text) or not abs(number := float(text.replace(",", "."))) < 1e300:
            raise column.error(cell, f"the {what} {cell!r} is not a number.")
        values[cell] = number / 100 if cell.endswith("%") else number
    return column.mapped(values, float)


def parse_counts(column: Column) -> IntArray:
    """Return the whole numbers in a column. ``1,234`` is read as the rest of the column shows."""
    if (np.strings.isdecimal(column.texts) & (np.strings.str_len(column.texts) < 16)).all():
        with suppress(ValueError):
            return column.texts.astype(np.int64)[column.codes]
    doubtful = list(filter(_THOUSANDS_OR_DECIMALS.fullmatch, column.spellings))
    grouped = bool(doubtful) and _groups_thousands(column, doubtful)
    counts = {cell: _count(column, cell, grouped) for cell in column.spellings}
    return column.mapped(counts, np.int64)


def _loosely(text: str) -> float:
    if match := _GROUPED.fullmatch(text):
        text = text.replace(match[1], "")
    if not is_number(plain := text.removesuffix("%").strip()):
        return np.nan
    return float(plain.replace(",", ".")) / (1 if plain == text else 100)


def _groups_thousands(column: Column, doubtful: Sequence[str]) -> bool:
    mark, cells = doubtful[0][-4], column.spellings
    if any(cell.count(mark) > 1 and _GROUPED.fullmatch(cell) for cell in cells):
        return True
    others = [cell for cell in cells if not _THOUSANDS_OR_DECIMALS.fullmatch(cell)]
    if any(mark in text for text in others):
        return False
    # Whole numbers below 1000 beside 1,234 show that decimals are not being written.
    if others and all(len(text) < 4 for text in others):
        return True
    raise column.error(
        doubtful[0],
        f"the count {doubtful[0]!r} may have a thousands separator or a decimal mark. "
        "Write counts as plain digits.",
    )


def _count(column: Column, cell: str, grouped: bool) -> int:
    text, match = cell, _GROUPED.fullmatch(cell)
    if match and (grouped or not _THOUSANDS_OR_DECIMALS.fullmatch(text)):
        text = text.replace(match[1], "")
    if not is_number(text.removesuffix("%")):
        raise column.error(cell, f"the count {cell!r} is not a number. Write 0 for no events.")
    number = Decimal(text.removesuffix("%").replace(",", "."))
    if number < 0:
        raise column.error(cell, f"the count {cell!r} is negative. Give raw counts.")
    if number > MAX_COUNT:
        raise column.error(cell, f"the count {cell!r} is above the limit of {MAX_COUNT:.0e}.")
    if number != number.to_integral_value() or text.endswith("%"):
        raise column.error(
            cell,
            f"the count {cell!r} is not a whole number. For probabilities, give the number of "
            "shots too, in a column named shots or with shots=.",
        )
    return int(number)
