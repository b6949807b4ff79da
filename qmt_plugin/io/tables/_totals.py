"""Counts from a table's values, checked against the shots that it states."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import IntArray
from qmt_plugin.io.tables._entries import Entries
from qmt_plugin.io.tables._numbers import is_number, parse_counts, parse_reals
from qmt_plugin.io.tables._roles import IGNORE, normal, remedy
from qmt_plugin.io.tables._table import Column, Mask
from qmt_plugin.tomography._data import MAX_COUNT


def counts_of(entries: Entries, shots: int | None, is_strict: bool) -> tuple[IntArray, list[str]]:
    """Return each entry's count, from probabilities if the values are those and shots are known."""
    rows, values, labels = entries.probes.rows, entries.values, entries.probes.labels
    stated: Any = shots or 0
    if entries.shots is not None:
        stated = np.resize(parse_counts(entries.shots), len(rows))
        if shots and (stated != shots).any():
            raise InputError(f"shots is {shots}, and the file's own column says otherwise.")
    if values is not None and np.any(stated) and normal(values.heading).startswith("percent"):
        values = replace(values, texts=np.strings.rstrip(values.texts, "%") + "%")
    if values is not None and np.any(stated) and _are_shares(values, np.max(stated), rows):
        shares = parse_reals(values, "probability")
        sums = np.bincount(rows, shares)[rows]
        # Repeated rows are further runs, each of which sums to 1.
        wrong = (shares < 0) | (np.abs(sums - np.maximum(1, np.rint(sums))) > 0.02)
        if wrong.any() or np.max(stated) > MAX_COUNT:
            row = int(wrong.argmax())
            raise values.error(
                row,
                f"the probabilities of probe {labels[rows[row]]!r} sum to {sums[row]:.4g}. They "
                "must be at least 0, and sum to 1.",
            )
        _require_one_total(entries, stated, is_one_run=sums < 1.5)
        return np.rint(shares * stated).astype(np.int64), []
    counts = np.ones(len(rows), dtype=np.int64) if values is None else parse_counts(values)
    if not np.any(stated):
        return counts, [*_unless_frequencies(values), *_if_transposed(entries, counts)]
    totals = np.bincount(rows, counts)[rows]
    if shots and (totals != shots).any():
        raise InputError(
            f"shots is {shots}, but the file holds counts that add up to something else. Leave "
            "shots out, or write percentages with a % sign."
        )
    if values is None:
        return counts, []
    if not (short := totals < stated).any():
        return counts, _if_beyond_total(entries, totals, stated)
    row = int(short.argmax())
    error = values.error(
        row,
        f"the counts of probe {labels[rows[row]]!r} add up to fewer than its {stated[row]} shots. "
        "List every outcome, 'no click' included.",
    )
    if is_strict:
        raise error
    return counts, [str(error)]


def _require_one_total(entries: Entries, stated: Any, is_one_run: Mask) -> None:
    """Refuse probabilities of one run that are of different numbers of shots."""
    if entries.shots is None:
        return
    rows, most = entries.probes.rows, np.zeros(len(entries.probes.labels), dtype=np.int64)
    np.maximum.at(most, rows, stated)
    if (differs := is_one_run & (stated != most[rows])).any():
        raise InputError(
            f"The outcomes of probe {entries.probes.labels[rows[differs.argmax()]]!r} differ in "
            f"{entries.shots.heading!r}, so that is not their total. Say "
            f"{remedy(entries.shots, IGNORE)}, and give shots=."
        )


def _if_beyond_total(entries: Entries, totals: NDArray[Any], stated: Any) -> list[str]:
    """Doubt counts that exceed their shots, unless repeated rows may be further runs."""
    rows, beyond = entries.probes.rows, totals > stated
    if entries.shots is None or not beyond.any():
        return []
    if np.unique([rows, entries.outcomes.columns], axis=1).shape[1] < len(rows):
        return []
    return [
        f"The counts of probe {entries.probes.labels[rows[beyond.argmax()]]!r} add up to more than "
        f"its {entries.shots.heading!r}. If that is no total, say {remedy(entries.shots, IGNORE)}."
    ]


def _if_transposed(entries: Entries, counts: IntArray) -> list[str]:
    """Doubt a table without headings if its outcomes have a common total, and its probes do not."""
    if not entries.has_bare_axes:
        return []
    by_probe = np.bincount(entries.probes.rows, counts)
    by_outcome = np.bincount(entries.outcomes.columns, counts)
    if len(by_outcome) < 2 or np.ptp(by_outcome) or not np.ptp(by_probe):
        return []
    return [
        f"Each outcome has {by_outcome[0]:.0f} counts, while the probes differ in their shots, so "
        "probes and outcomes may have been taken for each other. Write a table whose first column "
        "is headed probe or outcome."
    ]


def _unless_frequencies(values: Column | None) -> list[str]:
    """Doubt whole numbers that are headed as probabilities, since those do not give the shots."""
    if values is None or values.name != "probability" or "freq" in values.heading.lower():
        return []
    return [
        f"The column {values.heading!r} was read as counts. If it holds probabilities, give "
        f"shots=, and a % sign to percentages. If not, say {remedy(values, 'count')}."
    ]


def _are_shares(values: Column, shots: int, rows: NDArray[Any]) -> bool:
    fractions = all(
        text.endswith("%") or (is_number(text) and float(text.replace(",", ".")) <= 1)
        for text in values.texts
    )
    return fractions and shots > np.bincount(rows).max()
