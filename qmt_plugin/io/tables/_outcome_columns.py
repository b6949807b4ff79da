"""Which columns of a wide table hold counts."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import RealArray
from qmt_plugin.io.tables._labels import is_numbered_outcome
from qmt_plugin.io.tables._numbers import is_fractional, numbers_in
from qmt_plugin.io.tables._roles import IGNORE, remedy
from qmt_plugin.io.tables._table import Column
from qmt_plugin.summaries._reading import listing

# Fewer rows than this can be equal, or count up, by chance.
_FEWEST_ROWS = 3
# Shots that a detector lost can be equally many for every probe.
_LIKE_AN_OUTCOME = re.compile(
    r"(^|_)(no_?)?(clicks?|counts?|none|loss|lost|leak\w*|other|missed|vacuum|inconclusive)($|_)"
)


def without_remarks(
    columns: Sequence[Column], shots: Column | None, is_label: Callable[[str], bool]
) -> list[Column]:
    """Leave out the columns whose cells are no counts, unless a label heads them."""
    doubtful = [
        column for column in columns if not column.is_assigned and not is_label(column.heading)
    ]
    if not doubtful:
        return list(columns)
    whole = sum(
        np.nanmax(_filled(column), initial=0) > 1 and not is_fractional(column)
        for column in columns
    )
    remarks = [
        column for column in doubtful if _is_text(column) or (whole > 1 and is_fractional(column))
    ]
    kept = [column for column in columns if column not in remarks]
    if len(kept) < 3 or _sums_agree(kept, shots):
        return kept
    return [column for column in kept if column not in doubtful or not counts_up(column)]


def outcome_columns(
    columns: Sequence[Column], shots: Column | None, doubts: list[str]
) -> list[Column]:
    """Return the outcomes among columns that hold numbers, and refuse what may be one or not."""
    sure = [
        column for column in columns if column.is_assigned or is_numbered_outcome(column.heading)
    ]
    if {column.heading.lstrip("+") for column in sure} == {"1"}:
        sure = [column for column in columns if column in sure or column.heading == "-1"]
    others = [column for column in columns if column not in sure]
    if len(sure) > 1 or any(not column.is_assigned for column in sure):
        for column in others:
            is_aside = column.is_constant and not _LIKE_AN_OUTCOME.search(column.name)
            if not is_aside or len(sure) < 2 or len(column) < _FEWEST_ROWS:
                raise InputError(may_be_outcome(column))
        return sure
    if others and not np.isnan(table := np.array([*map(_filled, columns)])).any():
        refuse_totals(columns)
        if _agrees(table.sum(axis=0), shots):
            return list(columns)
        if len(columns) > 2:
            _refuse_what_spoils_the_total(columns, table, shots)
        if len(columns) > 2 or _may_be_part_and_total(table):
            doubts += _unless_alike([column.heading for column in columns])
    return list(columns)


def refuse_long_table(
    labels: Column, columns: Sequence[Column], shots: Column | None, doubts: list[str]
) -> None:
    """Refuse a long table, or a log of shots, whose other headings were taken for outcomes."""
    named = [
        column
        for column in columns
        if not column.is_assigned and not is_numbered_outcome(column.heading)
    ]
    if not named or len(labels.spellings) == len(labels) or _sums_agree(columns, shots):
        return
    if not (doubt := _unless_alike([column.heading for column in columns])):
        return
    for column in named:
        # Counts differ from probe to probe, and the labels of outcomes come again.
        if 1 < len(column.spellings) <= len(column) / 2 or counts_up(column):
            raise InputError(
                f"The probes repeat, and {column.heading!r} looks more like labels than like "
                f"counts. Say what each column is, as {remedy(column, 'outcome')}, or with 'count' "
                "or 'ignore'."
            )
    if doubt[0] not in doubts:
        doubts += doubt


def refuse_bits_by_column(
    labels: Column, columns: Sequence[Column], shots: Column | None, doubts: list[str]
) -> None:
    """Refuse a log with one column for each qubit's bit."""
    if len(labels.spellings) == len(labels) or all(column.is_assigned for column in columns):
        return
    table = np.array([*map(_filled, columns)])
    if not np.isin(table, (0, 1)).all() or _agrees(table.sum(axis=0), shots):
        return
    message = (
        f"Each row looks like one shot, with a bit in each of "
        f"{listing([column.heading for column in columns])}. Join those in a column outcome, "
        "with qubit 0 rightmost. If each is an outcome, give it the role 'count' in columns=."
    )
    # Detectors of which at most one clicks may well be the outcomes.
    if table.sum(axis=0).max() > 1:
        raise InputError(message)
    doubts.append(message)


def refuse_totals(columns: Sequence[Column]) -> None:
    """Refuse an outcome that is the sum of the others, or the same for all probes."""
    table = np.array([*map(_filled, columns)])
    if table.shape[1] < _FEWEST_ROWS or (len(columns) < 3 and not np.ptp(table, axis=1).any()):
        return
    for column, counts in zip(columns, table, strict=True):
        is_total = len(columns) > 2 and (2 * counts == table.sum(axis=0)).all()
        if not column.is_assigned and counts.any() and (is_total or not np.ptp(counts)):
            raise InputError(
                f"The column {column.heading!r} is "
                f"{'the sum of the others' if is_total else 'constant'}, so it is no outcome. Say "
                f"what it is, as {remedy(column, IGNORE)}, or with 'count' or 'shots'."
            )


def blank_outcomes(columns: Sequence[Column], shots: Column | None) -> list[str]:
    """Doubt an outcome without any cell, unless the others' common total shows that it is zero."""
    blank = [column.heading for column in columns if column.is_constant and not column[0]]
    if not blank or _sums_agree(columns, shots):
        return []
    return [f"No row has a count for {listing(blank)}, and zeros were taken. If so, write 0."]


def may_be_outcome(column: Column) -> str:
    """Say that a column needs a role."""
    return (
        f"The column {column.heading!r} may hold further counts. Say what it is, as "
        f"{remedy(column, IGNORE)}, or with 'count' or 'shots'."
    )


def completes_the_total(column: Column, outcomes: Sequence[Column], shots: Column | None) -> bool:
    """Tell whether the counts have a common total only with this column."""
    is_telling = len(column) >= _FEWEST_ROWS and not _sums_agree(outcomes, shots)
    return is_telling and _sums_agree([column, *outcomes], shots)


def counts_up(column: Column) -> bool:
    """Tell whether a column numbers the rows, in any order."""
    numbers = np.sort(numbers_in(column))
    return len(numbers) > _FEWEST_ROWS and numbers[0] <= 1 and bool((np.diff(numbers) == 1).all())


def _refuse_what_spoils_the_total(
    columns: Sequence[Column], table: RealArray, shots: Column | None
) -> None:
    for column, rest in zip(columns, table.sum(axis=0) - table, strict=True):
        is_telling = len(rest) >= _FEWEST_ROWS or shots is not None
        if is_telling and not column.is_assigned and rest.all() and _agrees(rest, shots):
            raise InputError(
                f"The counts have a common total only without the column {column.heading!r}, so it "
                f"is no outcome. Say what it is, as {remedy(column, IGNORE)}, or with 'count'."
            )


def _may_be_part_and_total(table: RealArray) -> bool:
    """Tell whether one of two columns is never below the other."""
    is_pair = table.shape[0] == 2 and table.shape[1] >= _FEWEST_ROWS
    return is_pair and bool((table[0] >= table[1]).all() or (table[0] <= table[1]).all())


def _unless_alike(headings: Sequence[str]) -> list[str]:
    """Doubt outcomes, unless their names are of one family, as ch1, ch2, ch3 or HH, HV, VH are."""
    stems = {re.sub(r"\d+|^not?[ _-]?|s$", "", heading.lower()) for heading in headings}
    letters = set("".join(headings))
    if len(stems) == 1 or (len(set(map(len, headings))) == 1 and len(letters) <= len(headings)):
        return []
    return [
        f"The columns {listing(list(headings))} were all read as outcomes, but no common total "
        "shows that they are. Give each its role, 'count' or 'ignore', in columns=."
    ]


def _sums_agree(columns: Sequence[Column], shots: Column | None) -> bool:
    return _agrees(np.sum([*map(_filled, columns)], axis=0), shots)


def _agrees(sums: RealArray, shots: Column | None) -> bool:
    """Tell whether rows add up to their shots, to one common number, or to a probability of 1."""
    totals = sums[0] if shots is None else numbers_in(shots)
    return bool((sums == totals).all() or (np.abs(sums - 1) < 0.02).all())


def _filled(column: Column) -> RealArray:
    return np.where((column.texts == "")[column.codes], 0, numbers_in(column))


def _is_text(column: Column) -> bool:
    return bool(np.isnan(numbers_in(column)).all() and (column.texts != "").any())
