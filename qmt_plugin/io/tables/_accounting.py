"""The one rule for counts and shadows: a column has a role, or it cannot change the result."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.io.tables._numbers import numbers_in
from qmt_plugin.io.tables._outcome_columns import counts_up
from qmt_plugin.io.tables._roles import IGNORE, normal, remedy
from qmt_plugin.io.tables._table import Column, Table, follows
from qmt_plugin.summaries._reading import Reading
from qmt_plugin.summaries._summary import counted

INDEX_NAMES = {"", "index", "id", "row", "no", "no.", "unnamed:_0"}
NOTE_NAMES = {"note", "notes", "comment", "comments", "remark", "remarks"}
CLOCK_NAMES = {"date", "time", "timestamp"}
# Rows that differ in one of these are of different detectors.
SUBJECT = re.compile(r"(.*_)?(qubits?|q|pair|device|backend|detector|basis|channel)(_\D+)?")
# These may mean one measurement or several, whether or not their rows repeat.
_CONFIGURATIONS = {"setting", "measurement", "povm", "axis", "observable", "circuit_copy"}
_SHOT_NUMBER = re.compile(r"(shot|pulse|trial|event|sample|rep|repetition)(_(no|id|index|number))?")
# So many rows are not in order by chance.
_FEWEST_IN_ORDER = 12
# A table of counts may list an outcome for each of a few runs. A log lists it for every shot.
_FEW_RUNS = 3
# In seconds since 1970.
_EARLIEST_DATE = 1e9


@dataclass(eq=False)
class Ledger:
    """What each column of a table is for.

    Attributes:
        table: The records.
        number_groups: Returns a number for each row's probe, or for its basis.
        number_outcomes: Returns one for its outcome, or zeros if a row has all of them.
        is_shadow: Whether all rows are of one state, so that a remark cannot stand apart.
        roles: Those of the columns so far.
        doubts: What may have been misread.
        is_new: Whether the first release refused this layout. Any doubt then refuses it still.
    """

    table: Table
    number_groups: Callable[[], NDArray[Any]]
    number_outcomes: Callable[[], NDArray[Any]]
    is_shadow: bool = False
    roles: dict[Column, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    is_new: bool = False

    def assign(self, columns: Mapping[str, Column | None]) -> None:
        """Note the role of those columns that are there."""
        self.roles |= {column: role for role, column in columns.items() if column is not None}

    def values(self, names: Sequence[str]) -> Column | None:
        """Return the column of counts or probabilities, or ``None`` if each row is one shot."""
        for column in self.table.columns:
            if column.name in (*names, "shots") and not column.is_assigned:
                self._set_aside_if_numbering(column)
        free = Table([column for column in self.table.columns if column not in self.roles])
        assigned = [
            column.name for column in free.columns if column.is_assigned and column.name in names
        ]
        found = next(filter(None, map(free.column, [*assigned, *names, "shots"])), None)
        if found is not None and not found.is_assigned and _is_vague(found):
            found = self._if_counts(found)
            if found is not None:
                self._compare_with_rivals(found, free.columns)
        if found is not None and found.name == "shots" and found.is_assigned:
            found = None
        if found is not None:
            self.roles[found] = found.name.replace("shots", "count")
        return found

    def reading(self, is_log: bool) -> Reading:
        """Account for the columns that have no role yet, and say how the table was read."""
        for column in self.table.columns:
            if column not in self.roles:
                self.roles[column] = self._harmless(column, is_log) or self._doubted(column, is_log)
        rows = [
            counted(len(self.table), "row") + (", each one shot" if is_log else ""),
            *self.table.notes,
        ]
        return Reading(
            tuple((column.heading, self.roles[column]) for column in self.table.columns),
            ", ".join(rows),
            (*self.table.doubts, *self.doubts),
        )

    def doubt(self, message: str) -> None:
        """Refuse the file, or warn if earlier programs may rely on reading it."""
        if self.is_new:
            raise InputError(message)
        self.doubts.append(message)

    @cached_property
    def groups(self) -> NDArray[Any]:
        """A number for each row's probe, or for its basis."""
        return self.number_groups()

    @cached_property
    def _keys(self) -> IntArray:
        """A number that the rows which are added up share."""
        return _joint(self.groups, self.number_outcomes())

    @cached_property
    def most_repeats(self) -> int:
        """The most rows that are added up."""
        return int(np.bincount(self._keys).max())

    def _set_aside_if_numbering(self, column: Column) -> None:
        """A heading such as ``shot`` or ``n`` may number the shots, and not count them."""
        heading = normal(column.heading)
        is_singular = _SHOT_NUMBER.fullmatch(heading) is not None
        if column.name == "probability" and not _is_vague(column):
            return
        if not (is_singular or _may_run(column)):
            return
        if not self._is_running(column, is_singular, within_groups=True):
            return
        if _is_vague(column) and (is_singular or len(column) >= _FEWEST_IN_ORDER):
            self.roles[column] = "running number"
        elif len(column) >= _FEWEST_IN_ORDER and self.most_repeats > _FEW_RUNS:
            raise InputError(
                f"The column {column.heading!r} runs like the number of a shot. Say which it is, "
                f"as {remedy(column, IGNORE)} or {remedy(column, 'count')}."
            )

    def _if_counts(self, column: Column) -> Column | None:
        """Return a column that is named like ``shots`` if it holds counts, and not their total."""
        numbers, sizes = numbers_in(column), np.bincount(self.groups)[self.groups]
        if (numbers == 1).all() or np.isnan(numbers).any():
            return column
        choice = f"Say which it is, as {remedy(column, 'count')} or {remedy(column, IGNORE)}."
        if follows(column.kinds, self.groups) and (sizes.max() > 1 or self.is_shadow):
            if (numbers == sizes).all() or (numbers == len(column)).all():
                self.roles[column] = "number of rows"
                return None
            if not column.is_constant and self._has_common_total(numbers):
                return column
            if sizes.max() > 1 and (column.is_constant or not self.is_shadow):
                raise InputError(
                    f"The column {column.heading!r} is the same for every outcome, so it looks "
                    f"like a total, and no other column is named count. {choice} Name the column "
                    "of counts in the same way."
                )
        is_singular = _SHOT_NUMBER.fullmatch(normal(column.heading)) is not None
        is_alone = self.is_shadow and sizes.max() == 1 and len(column) >= _FEWEST_IN_ORDER
        if self.most_repeats > (1 if is_singular else _FEW_RUNS) or (is_singular and is_alone):
            message = f"The column {column.heading!r} may count the shots or number them. {choice}"
            if is_singular and (is_alone or self.most_repeats > _FEW_RUNS):
                raise InputError(message)
            # Rows that repeat so often are counts only if each probe's have a common total.
            if self.most_repeats >= _FEWEST_IN_ORDER and not self._has_common_total(numbers):
                raise InputError(message)
            self.doubt(f"{message} It was read as counts.")
        if self.most_repeats > 1 and self._numbers_each_group(numbers):
            raise InputError(f"The column {column.heading!r} runs like a shot's number. {choice}")
        return column

    def _numbers_each_group(self, numbers: RealArray) -> bool:
        """Tell whether the rows of every probe or basis count up from 0 or 1."""
        steps, starts = self._steps_and_starts(numbers, np.argsort(self.groups, kind="stable"))
        return bool((steps == 1).all() and (starts <= 1).all())

    def _steps_and_starts(self, values: RealArray, order: IntArray) -> tuple[RealArray, RealArray]:
        """Return the steps within each group, and its first value, in an order by groups."""
        is_same, values = np.diff(self.groups[order]) == 0, values[order]
        return np.diff(values)[is_same], values[np.append(True, ~is_same)]

    def _compare_with_rivals(self, counts: Column, columns: Sequence[Column]) -> None:
        """Doubt counts with a vague heading if another column may as well hold them."""
        numbers = numbers_in(counts)
        if np.isnan(numbers).any() or self._has_common_total(numbers):
            return
        for rival in columns:
            if rival is counts or rival.is_assigned or rival.is_constant or rival.name == "shots":
                continue
            others = numbers_in(rival)
            if np.isnan(others).any() or self._is_running(rival, False, within_groups=False):
                continue
            if rival.name == "probability":
                totals = np.bincount(self.groups, numbers)[self.groups]
                scale = 100 if others.max() > 1 else 1
                if self.most_repeats > 1 or np.allclose(others / scale * totals, numbers, 0.1, 1):
                    continue
            elif not _are_whole(others):
                continue
            message = (
                f"No column is named count, and both {counts.heading!r} and {rival.heading!r} may "
                f"hold the counts. Say which does, as {remedy(rival, 'count')}."
            )
            if self._has_common_total(others) or counts_up(counts):
                raise InputError(message)
            self.doubt(f"{message} The first was taken.")

    def _has_common_total(self, numbers: RealArray) -> bool:
        """Tell whether a column adds up to the same for each of several probes or bases."""
        totals = np.bincount(self.groups, numbers)[np.bincount(self.groups) > 0]
        return len(totals) > 1 and bool(np.allclose(totals, totals[0], rtol=0, atol=0.02))

    def _harmless(self, column: Column, is_log: bool) -> str | None:
        """Say why a column cannot change the result, if that can be shown."""
        heading = normal(column.heading)
        if column.is_assigned and column.name == IGNORE:
            return "ignored"
        if column.is_constant:
            is_rare = is_log and not self.is_shadow and self.most_repeats <= _FEW_RUNS
            if is_rare and not SUBJECT.fullmatch(heading) and _may_be_count(column):
                raise InputError(_may_hold_counts(column))
            return "constant"
        if SUBJECT.fullmatch(heading) or heading in _CONFIGURATIONS:
            return None
        is_named = heading in INDEX_NAMES | CLOCK_NAMES or bool(_SHOT_NUMBER.fullmatch(heading))
        if self._is_running(column, is_named, within_groups=is_log):
            return "running number"
        if is_log and heading in CLOCK_NAMES and _rises(_ordered(column), strictly=False):
            return None if self._may_be_evolution_time(column) else "running number"
        # A shadow pools rows that do not repeat too, so any other column may name a second state.
        may_be_remark = heading in NOTE_NAMES or not self.is_shadow
        return "remark" if may_be_remark and follows(column.kinds, self._keys) else None

    def _may_be_evolution_time(self, column: Column) -> bool:
        """Tell a shadow's times that are no dates, and of which each has several bases."""
        is_elapsed = column.name == "time" and bool((numbers_in(column) < _EARLIEST_DATE).all())
        return self.is_shadow and is_elapsed and not follows(self.groups, column.kinds)

    def _is_running(self, column: Column, is_named: bool, within_groups: bool) -> bool:
        """Tell whether a column numbers the rows, or the shots of each probe or setting."""
        values = _ordered(column)
        if len(values) < 3:
            return is_named and _rises(values)
        if _rises(values) and (is_named or len(values) >= _FEWEST_IN_ORDER):
            return True
        if values.dtype.kind != "f":
            return False
        gaps = np.diff(np.sort(values))
        # Shots that were shuffled and thinned out still have different numbers.
        is_thinned = is_named and len(values) >= _FEWEST_IN_ORDER and gaps.min() >= 1
        if (gaps == 1).all() or (is_thinned and (self.is_shadow or self.most_repeats > 1)):
            return True
        if not within_groups:
            return False
        restarts = np.diff(values) != 1
        if is_named and (values[1:][restarts] == values[0]).all() and restarts.mean() <= 1 / 2:
            return True
        steps, starts = self._steps_and_starts(values, np.lexsort((values, self.groups)))
        continuing = len(steps) / (len(values) - 1)
        if continuing < (1 / 2 if is_named else 1 - 1 / _FEWEST_IN_ORDER):
            return False
        if (steps == 1).all() and (starts == starts[0]).all():
            return True
        # A log from which shots were dropped still has each probe's in order.
        in_file, _ = self._steps_and_starts(values, np.argsort(self.groups, kind="stable"))
        return bool(continuing >= 1 - 1 / _FEWEST_IN_ORDER and (in_file > 0).all())

    def _doubted(self, column: Column, is_log: bool) -> str:
        heading = normal(column.heading)
        row = int((column.kinds != column.kinds[0]).argmax())
        choice = (
            f"Choose one, as where={{{column.heading!r}: {column[0]!r}}}, or add them up with "
            f"{remedy(column, IGNORE)}."
        )
        name = column.heading or "column without a heading"
        cause = f"the {name} is {column[row]!r}, and {column[0]!r} before"
        if SUBJECT.fullmatch(heading) and (not self.is_shadow or "qubit" in heading):
            raise column.error(row, f"{cause}. A file holds one measurement. {choice}")
        if is_log:
            numbers = numbers_in(column)
            if self.is_shadow and (role := self._as_settings(column)):
                return role
            is_spread = not _rises(numbers, strictly=False) and not SUBJECT.fullmatch(heading)
            if _are_whole(numbers) and is_spread and self._looks_counted(column):
                raise InputError(_may_hold_counts(column))
        self.doubt(
            f"{column.places[row]}: {cause}, so rows that are put together may be of different "
            f"{'states' if self.is_shadow else 'measurements'}. {choice}"
        )
        return "left out, in doubt"

    def _looks_counted(self, column: Column) -> bool:
        """Tell whether rows are as rare as those of a table of counts, and not of a log."""
        if not self.is_shadow or self.most_repeats <= _FEW_RUNS:
            return True
        setting = self.table.column("setting")
        return setting is not None and np.bincount(_joint(setting.kinds, self._keys)).max() == 1

    def _as_settings(self, column: Column) -> str | None:
        """Account for a column of a shadow's log whose values each have one basis."""
        sizes = np.bincount(column.kinds)
        if sizes.min() != sizes.max() or sizes[0] < 2 or not follows(self.groups, column.kinds):
            return None
        # The shadow finds such settings by itself, from runs of equal bases or from their sum.
        runs = 1 + np.count_nonzero(np.diff(column.kinds))
        if len(sizes) in (runs, len(np.unique(self.groups))):
            return "number of the setting"
        raise InputError(
            f"The column {column.heading!r} seems to number the settings, which the error bars "
            f"must know. Say what it is, as {remedy(column, 'setting')}, or with 'ignore'."
        )


def _is_vague(column: Column) -> bool:
    """Tell whether labs use a heading for counts, for totals and for numbering alike."""
    heading = normal(column.heading)
    if heading == "p":
        return _are_whole(numbers := numbers_in(column)) and numbers.max() > 1
    return column.name == "shots" or heading == "n"


def _may_be_count(constant: Column) -> bool:
    is_aside = constant.name in INDEX_NAMES | CLOCK_NAMES | NOTE_NAMES
    return not is_aside and _are_whole(numbers := numbers_in(constant)) and numbers[0] > 1


def _may_hold_counts(column: Column) -> str:
    return (
        f"No column is named count, and {column.heading!r} may hold the counts. Say what it is, "
        f"as {remedy(column, 'count')} or {remedy(column, IGNORE)}."
    )


def _are_whole(numbers: RealArray) -> bool:
    return bool((numbers >= 0).all() and (numbers % 1 == 0).all())


def _may_run(column: Column) -> bool:
    """Tell cheaply that most columns of counts are no running number."""
    kinds = len(column.texts)
    if kinds < min(len(column), _FEWEST_IN_ORDER):
        return False
    # Each probe's shots, in any order, have every number equally often.
    if kinds == len(column) or np.ptp(np.bincount(column.codes)) == 0:
        return True
    steps = np.diff(numbers_in(column.take(np.arange(min(len(column), 1000)))))
    return bool(np.mean((steps == 1) | (steps == 0)) > 1 / 2)


def _ordered(column: Column) -> NDArray[Any]:
    """Return a column's numbers, or else its texts, in whose order ISO times rise."""
    numbers = numbers_in(column)
    return column.texts[column.codes] if np.isnan(numbers).any() else numbers


def _rises(values: NDArray[Any], strictly: bool = True) -> bool:
    return bool((values[1:] > values[:-1] if strictly else values[1:] >= values[:-1]).all())


def _joint(first: NDArray[Any], second: NDArray[Any]) -> IntArray:
    """Number the pairs, in no more numbers than a few times the rows."""
    pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
    return pairs if pairs.max() < 4 * len(pairs) else np.unique(pairs, return_inverse=True)[1]
