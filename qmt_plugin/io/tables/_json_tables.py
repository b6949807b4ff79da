"""JSON as a table: records, columns, or a dictionary of counts for each label."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeGuard

from qmt_plugin.base._errors import InputError
from qmt_plugin.io.tables._containers import Pairs, text_of
from qmt_plugin.io.tables._labels import (
    OUTCOME_LISTS,
    in_given_order,
    is_numbered_outcome,
    is_probe,
)
from qmt_plugin.io.tables._numbers import is_number
from qmt_plugin.io.tables._roles import MEAN, Choices
from qmt_plugin.io.tables._table import Table, clean

# Up to so many outcomes with names get a column each, where a total among them can be told apart.
_MOST_NAMES = 64
# A shorter list is more likely one of counts than one of shots.
_FEWEST_SHOTS = 8


def json_table(value: Any, label: str, choices: Choices) -> Table:
    """Return the records in JSON. ``label`` is what its counts belong to: probe or basis."""
    if isinstance(value, Pairs):
        names = choices.names([key for key, _ in value])
        if all(_is_nested(item) for _, item in value) and _are_headings(names, value, label):
            return _by_column(value)
        wrapped = [entry for key, entry in value if key.lower() in ("counts", "data", "records")]
        keys = dict(value)
        if len(wrapped) == 1 and isinstance(headings := keys.get("columns"), list):
            value = [_paired(headings, row) for row in _listed(wrapped[0])]
            is_labelled = {label, "outcome", MEAN} & set(choices.names([*map(str, headings)]))
            if not is_labelled and _are_texts(index := keys.get("index")):
                value = _paired(index, value)
        elif len(wrapped) == 1:
            value = _with_outcomes(wrapped[0], keys)
        elif all(_is_record(item, label, choices) for _, item in value):
            value = [record for _, record in value]
    if isinstance(value, Pairs):
        return replace(_by_label(value, label), has_bare_axes=True)
    return _by_record(_listed(value), label, choices)


def _are_texts(value: Any) -> TypeGuard[list[str]]:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


def _is_record(value: Any, label: str, choices: Choices) -> bool:
    keys = [clean(key) for key, _ in value] if isinstance(value, Pairs) else []
    return {label, "outcome"} <= set(choices.names(keys))


def _with_outcomes(counts: Any, beside: Mapping[str, Any]) -> Any:
    """Give lists of counts the labels of the outcomes, if those stand beside them."""
    listed = [item for key, item in beside.items() if key.lower() in OUTCOME_LISTS]
    if len(listed) != 1 or not isinstance(listed[0], list) or not isinstance(counts, Pairs):
        return counts
    labels = in_given_order([*map(text_of, listed[0])])
    return Pairs(
        (key, _paired(labels, item) if isinstance(item, list) else item) for key, item in counts
    )


def _are_headings(names: list[str], value: Pairs, label: str) -> bool:
    """Tell the keys of columns from those of probes, one of which may be called "input"."""
    if {label, "outcome"} <= set(names):
        return True
    keys = {clean(key).lower() for key, _ in value}
    if label != "probe":
        return False
    if not keys.isdisjoint(("outcome", MEAN)):
        return True
    outcomes = _outcomes(value[names.index(label)][1], label) if label in names else Pairs()
    return any(isinstance(cell, str) and not is_number(cell) for _, cell in outcomes)


def _is_nested(value: object) -> bool:
    return isinstance(value, list | Pairs)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _paired(headings: list[Any], row: Any) -> Pairs:
    if not isinstance(row, list) or len(row) != len(headings):
        raise InputError(f"A row of data does not have one cell for each of {headings}.")
    return Pairs(zip(map(str, headings), row, strict=True))


def _outcomes(counts: Any, place: str) -> Pairs:
    if isinstance(counts, list):
        return Pairs(zip(map(str, range(len(counts))), counts, strict=True))
    if not isinstance(counts, Pairs):
        raise InputError(f"{place} holds {counts!r}; give {{outcome: count}} or a list.")
    return counts


def _by_column(value: Pairs) -> Table:
    """Read ``{heading: cells}``, where pandas keys the cells by their row."""
    cells = [(key, dict(_outcomes(item, repr(key)))) for key, item in value]
    rows = list(cells[0][1])
    if not rows or any(by_row.keys() != cells[0][1].keys() for _, by_row in cells):
        raise InputError("The columns must all have the same rows, and at least one.")
    columns = [(clean(key), [text_of(by_row[row]) for row in rows]) for key, by_row in cells]
    return Table.of(columns, lambda row: f"Record {row + 1}")


def _by_label(value: Pairs, label: str) -> Table:
    title = label.capitalize()
    if _are_bit_strings([item for _, item in value]):
        value = Pairs((key, Pairs(Counter(shots).items())) for key, shots in value)
    tables = [(key, _outcomes(counts, f"{title} {key!r}")) for key, counts in value]
    labels = [key for key, table in tables for _ in table]
    outcomes = [outcome for _, table in tables for outcome, _ in table]
    if not outcomes:
        raise InputError(f"The file names no {label} with counts.")
    names = list(dict.fromkeys(outcomes))
    are_plain = len({clean(name).casefold() for name in names}) == len(names) and all(
        len(dict(table)) == len(table) for _, table in tables
    )
    is_named = 1 < len(names) <= _MOST_NAMES and not all(map(is_numbered_outcome, names))
    if label == "probe" and is_named and are_plain:
        rows = [dict(table) for _, table in tables]
        wide = [(clean(name), [text_of(row.get(name)) for row in rows]) for name in names]
        keys = [key for key, _ in tables]
        return Table.of([(label, keys), *wide], lambda row: f"{title} {keys[row]!r}")
    counts = [text_of(count) for _, table in tables for _, count in table]
    table = Table.of(
        [(label, labels), ("outcome", outcomes), ("count", counts)],
        lambda row: f"{title} {labels[row]!r}, outcome {outcomes[row]!r}",
    )
    return replace(table, doubts=_if_single_shots([item for _, item in value], label))


def _are_bit_strings(lists: list[Any]) -> bool:
    """Tell lists of shots, as Qiskit's ``get_memory`` gives them, from counts in quotes."""
    if not all(map(_are_texts, lists)):
        return False
    texts = {text for texts_listed in lists for text in texts_listed}
    if all(re.fullmatch("0x[0-9a-f]+", text) for text in texts):
        return True
    if len(set(map(len, texts))) > 1 or not all(re.fullmatch("[01 ]+", text) for text in texts):
        return False
    if any(len(text) > 1 and text.startswith("0") for text in texts):
        return True
    # Counts of one shot for each probe are zeros and a single one.
    return any(shots.count("1") != 1 for shots in lists) and max(map(len, lists)) >= _FEWEST_SHOTS


def _if_single_shots(lists: list[Any], label: str) -> tuple[str, ...]:
    """Doubt long lists of small numbers without a common total."""
    if not all(isinstance(shots, list) and {*map(type, shots)} == {int} for shots in lists):
        return ()
    if len(lists) > 1 and len(set(map(sum, lists))) == 1:
        return ()
    if not all(len(shots) >= max(_FEWEST_SHOTS, 3 * max(shots)) for shots in lists):
        return ()
    return (
        "The lists were read as the counts of each outcome. If they hold the outcome of each shot, "
        f"write records with the fields {label} and outcome.",
    )


def _by_record(records: list[Any], label: str, choices: Choices) -> Table:
    # Records may spell one field in several ways.
    spelled: dict[str, str] = {}
    numbered = [
        (number, row)
        for number, record in enumerate(records, 1)
        for row in _rows_of(record, f"Record {number}", label, choices, spelled)
    ]
    if not numbered:
        raise InputError("The file holds no records.")
    headings = dict.fromkeys(heading for _, row in numbered for heading in row)
    if len(headings) * len(numbered) > 10**6 + 100 * sum(len(row) for _, row in numbered):
        raise InputError("The records have few of their fields in common; give all the same ones.")
    columns = [
        (heading, [text_of(row.get(heading)) for _, row in numbered]) for heading in headings
    ]
    return Table.of(columns, lambda row: f"Record {numbered[row][0]}")


def _rows_of(
    record: Any, place: str, label: str, choices: Choices, spelled: dict[str, str]
) -> Iterator[dict[str, Any]]:
    """Yield a record, or one for each outcome if it holds a dictionary or a list of counts."""
    pairs = record if isinstance(record, Pairs) else ()
    keys = [clean(key) for key, _ in pairs]
    roles = choices.names(keys)
    if len(set(roles)) == len(roles) and not choices:
        keys = list(map(spelled.setdefault, roles, keys))
    fields = dict(zip(keys, (value for _, value in pairs), strict=True))
    names = dict(zip(roles, keys, strict=True))
    is_transposed = label == "probe" and "outcome" in names and sum(map(is_probe, keys)) > 1
    if not names.keys() & {label, MEAN} and not is_transposed:
        raise InputError(
            f"{place} does not name its {label}. Give each record a field {label!r}, or say which "
            f"field holds it, as columns={{'name': {label!r}}}."
        )
    source = names.get("count") or names.get("probability")
    if "outcome" in names or source is None:
        yield fields
        return
    for outcome, count in _outcomes(fields[source], place):
        yield fields | {"outcome": outcome, source: count}
