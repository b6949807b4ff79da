"""Tables with one column for each outcome, or for each probe."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.io.tables._accounting import CLOCK_NAMES, INDEX_NAMES, NOTE_NAMES, SUBJECT
from qmt_plugin.io.tables._labels import is_numbered_outcome, is_probe, names_states
from qmt_plugin.io.tables._outcome_columns import (
    blank_outcomes,
    completes_the_total,
    counts_up,
    may_be_outcome,
    outcome_columns,
    refuse_bits_by_column,
    refuse_long_table,
    refuse_totals,
    without_remarks,
)
from qmt_plugin.io.tables._roles import IGNORE, MEAN, Choices, column_name, normal
from qmt_plugin.io.tables._table import Column, Places, Table
from qmt_plugin.summaries._reading import listing

_ROLES = {"shots", "probe", "outcome", MEAN, IGNORE}
# "no" numbers the rows as often as it is an outcome, so its cells decide.
_NO_OUTCOMES = (INDEX_NAMES - {"no"}) | NOTE_NAMES | CLOCK_NAMES | {"run", "sum"} | _ROLES
_TRIALS = {"trials", "n_trials", "num_trials"}


def is_wide(cells: Sequence[str], choices: Choices) -> bool:
    """Tell whether a row is the header of such a table."""
    names, corner = choices.names(cells), _corner(cells, choices)
    # A long table with a column missing, or a title split into words, is not a wide one.
    if corner is None or {"probe", "outcome"} <= set(names):
        return False
    if "count" in choices.roles.values():
        return "count" in names
    others = [name for index, name in enumerate(names) if index != corner[0]]
    has_count = any(
        name in ("count", "probability") and len(normal(cell)) > 1
        for cell, name in zip(cells, names, strict=True)
    )
    return not has_count and sum(map(_may_head_counts, others)) > 1


def has_unnamed_index(cells: Sequence[str]) -> bool:
    """Tell whether a row may be the header of outcomes with names, as pandas writes it."""
    return len(cells) > 2 and not cells[0] and all(cells[1:])


@dataclass(frozen=True, eq=False)
class WideTable:
    """The parts of such a table.

    Attributes:
        labels: The column that labels the rows.
        kind: What those are: probes, outcomes, or mean photon numbers.
        columns: The columns of counts.
        shots: The column with their total, if there is one.
        doubts: What may have been misread.
    """

    labels: Column
    kind: str
    columns: Sequence[Column]
    shots: Column | None
    doubts: Sequence[str]

    @classmethod
    def of(cls, table: Table, choices: Choices, means: Column | None) -> Self:
        """Tell the columns of counts from the others. ``means`` are those of coherent probes."""
        index, kind = _corner([column.heading for column in table.columns], choices) or (0, "")
        labels, doubts = table.columns[index], list[str]()
        if kind == MEAN and means is None:
            labels, kind = table.column("probe") or labels, "probe"
        others = [column for column in table.columns if column is not labels]
        shots = None if kind == "outcome" else _total(others)
        candidates = [
            column
            for column in others
            if (column.name == "count" if column.is_assigned else _may_head_counts(column.name))
            and column is not shots
        ]
        kind = kind or _kind_of_index(labels, candidates, doubts)
        if kind == "outcome":
            columns = without_remarks(candidates, None, is_probe)
        else:
            numeric = without_remarks(candidates, shots, is_numbered_outcome)
            columns = outcome_columns(numeric, shots, doubts)
            refuse_bits_by_column(labels, columns, shots, doubts)
            refuse_long_table(labels, columns, shots, doubts)
            doubts += blank_outcomes(columns, shots)
        if table.is_headless:
            refuse_totals(columns)
        if len(columns) < (1 if kind == "outcome" else 2):
            raise InputError(
                f"Of the columns {listing([column.heading for column in others])}, too few hold "
                "counts. Name each that does, as columns={'click': 'count', 'none': 'count'}."
            )
        for column in others:
            is_aside = column not in columns and column is not shots and not column.is_assigned
            if is_aside and kind != "outcome" and completes_the_total(column, columns, shots):
                raise InputError(may_be_outcome(column))
        if table.may_be_shifted:
            doubts.append(
                f"{table.may_be_shifted} has fewer cells than others, and spaces do not show which "
                "is missing. The last ones were taken to be zero. Write 0 in every cell."
            )
        return cls(labels, kind, columns, shots, doubts)

    def headings(self) -> Column:
        """Return the headings of the counts, as a column with one row for each."""
        places = Places(np.arange(len(self.columns)), lambda _: "The header")
        return Column.of("", [column.heading for column in self.columns], places)

    def values(self) -> Column:
        """Return all counts as one column, in which those of the first heading come first."""
        starts = np.cumsum(
            [0, *(len(column.texts) for column in self.columns[:-1])], dtype=np.int32
        )
        texts = np.concatenate([column.texts for column in self.columns])
        # A blank is an omitted zero.
        texts[texts == ""] = "0"
        codes = np.stack([column.codes for column in self.columns]) + starts[:, None]
        places = self.labels.places
        numbers = np.tile(places.numbers, len(self.columns))
        return Column("", texts, codes.ravel(), replace(places, numbers=numbers))


def _corner(cells: Sequence[str], choices: Choices) -> tuple[int, str] | None:
    """Return the position of the column that labels the rows, and what it says that they are."""
    names = [
        name if name in _ROLES or name.endswith(" too") else column_name(_before_slash(cell))
        for cell, name in zip(cells, choices.names(cells), strict=True)
    ]
    for name in (MEAN, "probe", "outcome"):
        if name in names:
            return names.index(name), name
    # Pandas leaves the heading of its index empty.
    filled = [index for index, cell in enumerate(cells) if cell]
    labelled = all(is_numbered_outcome(cells[i]) or is_probe(cells[i]) for i in filled)
    return (filled[0] - 1, "") if filled and filled[0] and labelled else None


def _before_slash(cell: str) -> str:
    return cell.replace("\\", "/").split("/")[0].strip()


def _may_head_counts(name: str) -> bool:
    return name.removesuffix(" too") not in _NO_OUTCOMES and not SUBJECT.fullmatch(name)


def _total(columns: Sequence[Column]) -> Column | None:
    """Return the column with each row's shots, which is not one that numbers the rows."""
    named = [column for column in columns if column.name == "shots"]
    named = named or [column for column in columns if column.name in _TRIALS]
    totals = [column for column in named if column.is_assigned or not counts_up(column)]
    return Table(totals).column(totals[0].name) if totals else None


def _kind_of_index(labels: Column, columns: Sequence[Column], doubts: list[str]) -> str:
    """Tell what an index without a heading labels."""
    headings = [column.heading for column in columns]
    across = [heading for heading in headings if is_probe(heading)]
    if len(across) < 2 or all(map(is_numbered_outcome, across)):
        return "probe"
    if not names_states(labels):
        return "outcome"
    # Both sides spell states, and a detector has fewer outcomes than it takes probes.
    if len(labels.spellings) == len(across):
        doubts.append(
            "Both the rows and the columns are named like probes, and the columns were taken to be "
            "those. Head the first column probe or outcome."
        )
    return "probe" if len(labels.spellings) > len(across) else "outcome"
