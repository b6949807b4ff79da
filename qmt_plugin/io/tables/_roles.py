"""What the headings of a table mean, and what a user says of its columns and rows."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Self, TypeAlias

from qmt_plugin.base._checks import are_several, listed
from qmt_plugin.base._errors import InputError
from qmt_plugin.io.tables._numbers import is_number
from qmt_plugin.io.tables._table import Column, Mask, Table, clean
from qmt_plugin.summaries._summary import first_few

Columns: TypeAlias = Mapping[str, str | None]
Where: TypeAlias = Mapping[str, object]

MEAN, IGNORE = "mean_photon_number", "ignore"
_ALIASES = {
    "probe": "state input input_state probe_state prepared preparation",
    "outcome": "result bitstring bit measured",
    "count": "n",
    "probability": "probabilitie prob p frequency frequencie percent",
    "shots": "shot total total_shot n_shot nshot num_shot pulse",
    MEAN: "mean_photon nbar |alpha|^2 |α|2 intensity",
    "basis": "basi base recipe",
}
_NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in [name, *aliases.split()]}
_MOST_VALUES = 10**6


def normal(heading: str) -> str:
    """Return a heading without its case, and with one way to join words."""
    return re.sub(r"[ _-]+", "_", heading.lower().lstrip("# "))


@lru_cache(maxsize=4096)
def column_name(heading: str) -> str:
    """Return the role that a heading stands for, or else its normal form."""
    word = normal(heading)
    return _NAMES.get(word) or _NAMES.get(word.removesuffix("s"), word)


@dataclass(frozen=True)
class Choices:
    """A user's ``columns`` and ``where``.

    Attributes:
        roles: The role of each heading that was given one.
        where: For some headings, the values of the rows to keep.
    """

    roles: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, Sequence[object]] = field(default_factory=dict)

    @classmethod
    def of(cls, columns: object, where: object, roles: Collection[str]) -> Self:
        """Check the arguments of a reader that knows these roles."""
        known, assigned = (*roles, IGNORE), {}
        for heading, role in _pairs(columns, "columns", "{'clicks': 'count'}"):
            if role is None or (isinstance(role, str) and role in known):
                assigned[heading] = role or IGNORE
            elif heading in known and isinstance(role, str):
                # Only one of the two is a role, so their order does not matter.
                assigned[clean(role)] = heading
            else:
                raise InputError(
                    f"columns gives {heading!r} the role {role!r}; the roles are {list(known)}."
                )
        wanted = {
            heading: listed(value, "where", _MOST_VALUES) if are_several(value) else [value]
            for heading, value in _pairs(where, "where", "{'qubit': 3}")
        }
        return cls(assigned, wanted)

    def names(self, headings: Sequence[str]) -> list[str]:
        """Return each column's role, or else the normal form of its heading."""
        assigned = self._assigned(headings)
        taken = set(assigned.values())
        return [
            assigned.get(index) or (f"{name} too" if name in taken else name)
            for index, name in enumerate(map(column_name, headings))
        ]

    def applied(self, table: Table) -> Table:
        """Name a table's columns, and keep the rows that were asked for."""
        headings = [column.heading for column in table.columns]
        for argument, given in (("columns", self.roles), ("where", self.where)):
            if absent := [heading for heading in given if not _positions(heading, headings)]:
                raise InputError(
                    f"{argument} names {absent[0]!r}, and the columns are {first_few(headings)}."
                )
        assigned = self._assigned(headings)
        columns = [
            replace(column, name=name, is_assigned=index in assigned)
            for index, (column, name) in enumerate(
                zip(table.columns, self.names(headings), strict=True)
            )
        ]
        table = replace(table, columns=columns)
        for heading, values in self.where.items():
            first, *twins = _positions(heading, headings)
            if twins:
                raise InputError(f"where names {heading!r}, and several columns have that heading.")
            note = f"only where {heading!r} is {first_few(list(values))}"
            rows = _selected(table.columns[first], values)
            doubts = (*table.doubts, *_blanks_below(table.columns[first], rows))
            table = replace(table.take(rows), notes=(*table.notes, note), doubts=doubts)
        return table

    def _assigned(self, headings: Sequence[str]) -> dict[int, str]:
        return {
            index: role
            for heading, role in self.roles.items()
            for index in _positions(heading, headings)
        }

    def __bool__(self) -> bool:
        return bool(self.roles or self.where)


def remedy(column: Column, role: str) -> str:
    """Write the argument that gives a column a role."""
    return f"columns={{{column.heading!r}: {role!r}}}"


def _pairs(given: object, name: str, example: str) -> list[tuple[str, object]]:
    if given is None:
        return []
    if not isinstance(given, Mapping) or not all(isinstance(key, str | int) for key in given):
        raise InputError(f"{name} is {given!r}; give a dictionary by heading, such as {example}.")
    return [(clean(str(key)), value) for key, value in given.items()]


def _positions(wanted: str, headings: Sequence[str]) -> list[int]:
    exact = [index for index, heading in enumerate(headings) if heading == wanted]
    return exact or [i for i, heading in enumerate(headings) if normal(heading) == normal(wanted)]


def _selected(column: Column, values: Sequence[object]) -> Mask:
    kept: set[str] = set()
    for value in values:
        text = clean(str(value))
        found = {cell for cell in column.spellings if cell == text}
        # The label "01" is not "1", unless the file has no better match.
        if is_number(text) and (isinstance(value, Real) or not found):
            found = {cell for cell in column.spellings if is_number(cell) and _equal(cell, text)}
        found = found or {cell for cell in column.spellings if cell.casefold() == text.casefold()}
        if not found:
            raise InputError(
                f"where asks for {column.heading!r} to be {value!r}, and its values are "
                f"{first_few(column.spellings)}."
            )
        kept |= found
    if not kept:
        raise InputError(f"where gives {column.heading!r} no value, so it keeps no row.")
    return column.where(kept.__contains__)


def _blanks_below(column: Column, kept: Mask) -> list[str]:
    """Doubt a blank below a row that is kept, which is how a merged cell looks."""
    is_below = kept[:-1] & ~kept[1:] & (column.texts == "")[column.codes[1:]]
    if not is_below.any():
        return []
    error = column.error(
        int(is_below.argmax()) + 1,
        f"the {column.heading} is blank, so where leaves the row out. If a blank means the value "
        "above it, fill it in on every row.",
    )
    if kept.sum() == len(set(column.kinds[kept].tolist())):
        raise error
    return [str(error)]


def _equal(first: str, second: str) -> bool:
    return Decimal(first.replace(",", ".")) == Decimal(second.replace(",", "."))
