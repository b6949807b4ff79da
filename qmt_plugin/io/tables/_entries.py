"""Every layout of a table of counts, as one list of entries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.io.tables._accounting import Ledger
from qmt_plugin.io.tables._labels import names_states
from qmt_plugin.io.tables._outcome_labels import Outcomes, parse_outcomes
from qmt_plugin.io.tables._probe_labels import ListedProbes, parse_intensities, parse_probes
from qmt_plugin.io.tables._roles import MEAN, Choices, normal, remedy
from qmt_plugin.io.tables._table import Column, Table
from qmt_plugin.io.tables._wide import WideTable
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.summaries._reading import Reading

ROLES = ("probe", "outcome", "count", "probability", "shots", MEAN)


@dataclass(frozen=True, eq=False)
class Entries:
    """One probe, outcome and value for each entry.

    Attributes:
        probes: With each entry's position among them.
        outcomes: Likewise.
        values: Counts or probabilities, or ``None`` if each entry is one shot.
        shots: The column with the shots of each entry's probe, which repeats for a wide table.
        reading: How the table was read.
        has_bare_axes: Whether no heading says which side of the table holds the probes.
    """

    probes: ListedProbes
    outcomes: Outcomes
    values: Column | None
    shots: Column | None
    reading: Reading
    has_bare_axes: bool


def is_long(names: Sequence[str], with_values: bool = True) -> bool:
    """Tell whether columns with these names give each row one outcome of one probe."""
    has_values = not {"count", "probability", "shots"}.isdisjoint(names)
    return "outcome" in names and ("probe" in names or MEAN in names) and has_values >= with_values


def entries_of(
    table: Table,
    choices: Choices,
    given: ProbeSet | None,
    mirrored: bool,
    known: Mapping[str, Column],
) -> Entries:
    """Read a long or a wide table, in which some columns have a role already."""
    means = _means(table, given)
    if means is not None and (given is not None or mirrored):
        raise InputError("A table of mean photon numbers takes neither probes nor bit_order.")
    if is_long(table.names, with_values=False):
        return _long(table, means, given, mirrored, known)
    return _wide(table, WideTable.of(table, choices, means), given, mirrored)


def _means(table: Table, given: ProbeSet | None) -> Column | None:
    """Return the mean photon numbers, unless they only remark on probes that are other states."""
    means, probes = table.column(MEAN), table.column("probe")
    if means is None or probes is None or means.is_assigned:
        return means
    is_remark = means.is_constant or normal(means.heading) == "intensity"
    return None if is_remark and (given is not None or names_states(probes)) else means


def _long(
    table: Table,
    means: Column | None,
    given: ProbeSet | None,
    mirrored: bool,
    known: Mapping[str, Column],
) -> Entries:
    names, labels = table.column("probe"), table.column("outcome")
    assert labels is not None
    if means is not None:
        probes = parse_intensities(means, names)
    else:
        assert names is not None
        probes = parse_probes(names, given, mirrored)
    outcomes = parse_outcomes(labels, probes, mirrored, is_header=False)
    ledger = Ledger(
        table, lambda: probes.rows, lambda: outcomes.columns, doubts=list(outcomes.doubts)
    )
    ledger.assign({"probe": names, MEAN: means, "outcome": labels, **known})
    ledger.is_new = not is_long(table.names)
    values = ledger.values(["count", "probability"])
    shots = Table([column for column in table.columns if column not in ledger.roles]).column(
        "shots"
    )
    if values is None:
        ledger.is_new, shots = True, None
        if ledger.most_repeats == 1:
            rest = [
                column for column in table.columns if column not in ledger.roles
            ] or table.columns
            raise InputError(
                "No column is named count, and no probe has an outcome twice, as it would in a "
                f"list of single shots. Name the column of counts, as {remedy(rest[0], 'count')}."
            )
    else:
        _refuse_split_numbers(table, values)
    ledger.assign({"shots": shots})
    reading = ledger.reading(is_log=values is None)
    return Entries(probes, outcomes, values, shots, reading, table.has_bare_axes)


def _wide(table: Table, wide: WideTable, given: ProbeSet | None, mirrored: bool) -> Entries:
    headings, names = wide.headings(), None
    if wide.kind == MEAN:
        names = table.column("probe")
        probes = parse_intensities(wide.labels, names, apart=True)
    else:
        probes = parse_probes(headings if wide.kind == "outcome" else wide.labels, given, mirrored)
    is_header = wide.kind != "outcome"
    outcomes = parse_outcomes(headings if is_header else wide.labels, probes, mirrored, is_header)
    down, across = (probes.rows, outcomes.columns)[:: 1 if is_header else -1]
    if is_header and len(set(across.tolist())) < len(across):
        twins = np.flatnonzero(across == np.bincount(across).argmax())
        raise InputError(
            f"The columns {[headings[k] for k in twins.tolist()]} mean the same outcome. Keep "
            "one, or add them up."
        )
    ledger = Ledger(
        table, lambda: down, lambda: np.zeros_like(down), doubts=[*wide.doubts, *outcomes.doubts]
    )
    ledger.assign({"probe": names, wide.kind: wide.labels, "shots": wide.shots})
    ledger.roles |= dict.fromkeys(
        wide.columns, "counts of " + ("outcomes" if is_header else "probes")
    )
    by_entry: list[NDArray[Any]] = [np.tile(down, len(across)), np.repeat(across, len(down))]
    rows, columns = by_entry[:: 1 if is_header else -1]
    return Entries(
        probes._replace(rows=rows),
        outcomes._replace(columns=columns),
        wide.values(),
        wide.shots,
        ledger.reading(is_log=False),
        table.has_bare_axes or not wide.labels.heading,
    )


def _refuse_split_numbers(table: Table, counts: Column) -> None:
    """Refuse ``1 970`` that was split into a count of 1 and an otherwise empty column."""
    after = table.columns[table.columns.index(counts) + 1 :]
    if not after or after[0].is_assigned or not (after[0].texts == "").any():
        return
    filled = list(filter(None, after[0].spellings))
    if filled and all(len(text) == 3 and text.isdigit() for text in filled):
        raise after[0].error(
            filled[0], f"{filled[0]!r} may be the end of the count before it. Write plain digits."
        )
