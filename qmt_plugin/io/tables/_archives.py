"""NumPy archives of counts, as a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import real_array
from qmt_plugin.base._errors import InputError
from qmt_plugin.io.tables._containers import (
    archived_columns,
    array_column,
    further_columns,
    texts_of,
)
from qmt_plugin.io.tables._entries import ROLES, is_long
from qmt_plugin.io.tables._formats import IS_SHADOW
from qmt_plugin.io.tables._labels import OUTCOME_LISTS, in_given_order
from qmt_plugin.io.tables._roles import MEAN, Choices, column_name
from qmt_plugin.io.tables._states import archived_probes
from qmt_plugin.io.tables._table import Column, Places, Table
from qmt_plugin.io.tables._wide import is_wide
from qmt_plugin.probes._probe_set import ProbeSet

_KNOWN = ("", "counts", "labels", "probes", "states", "kets", "mean_photon_numbers", *OUTCOME_LISTS)


def archive_table(
    arrays: Mapping[str, NDArray[Any]], probes: ProbeSet | None, choices: Choices
) -> tuple[Table, ProbeSet | None]:
    """Read ``counts`` beside labels, states or mean photon numbers, or an array per column."""
    counts = arrays.get("counts", arrays.get(""))
    if "bits" in arrays and not {"bases", "recipes", "axes"}.isdisjoint(arrays):
        raise InputError(IS_SHADOW)
    if counts is None or counts.ndim != 2:
        columns = archived_columns(arrays)
        headings = [column.heading for column in columns]
        if is_long(choices.names(headings), with_values=False) or is_wide(headings, choices):
            return Table(columns), probes
        if {"basis", "outcome"} <= set(choices.names(headings)):
            raise InputError(IS_SHADOW)
        raise InputError(
            f"The archive has {list(arrays)}; give counts, of shape (probes, outcomes)."
        )
    means = arrays.get("mean_photon_numbers")
    names = next(
        (arrays[n] for n in ("labels", "probes") if n in arrays and arrays[n].ndim == 1), means
    )
    if probes is None and any(
        arrays[n].ndim > 1 for n in ("states", "probes", "kets") if n in arrays
    ):
        probes = archived_probes(arrays)
    if names is None and probes is None:
        raise InputError("The file does not say which probe each row is. Give them with probes=.")
    labels = list(probes.labels if names is None and probes else texts_of(np.asarray(names)))
    outcomes = list(map(str, range(counts.shape[1])))
    if key := next(filter(arrays.__contains__, OUTCOME_LISTS), None):
        # The first release sorted the names under "outcomes", and left the columns of any others.
        outcomes = texts_of(arrays[key])
        outcomes = outcomes if key == "outcomes" else in_given_order(outcomes)
    if (len(labels), len(outcomes)) != counts.shape or not counts.size:
        raise InputError(
            f"counts has shape {counts.shape}, but {(len(labels), len(outcomes))} are labelled."
        )
    return _by_entry(arrays, real_array(counts, "counts"), labels, outcomes), probes


def _by_entry(
    arrays: Mapping[str, NDArray[Any]], counts: NDArray[Any], labels: list[str], outcomes: list[str]
) -> Table:
    """Return one row for each entry of ``counts``, with what the archive says of its probe."""
    size, width = counts.shape
    places = Places(np.arange(counts.size), lambda k: f"counts[{k // width}, {k % width}]")
    by_probe = [Column.of("probe", labels, places)]
    if (means := arrays.get("mean_photon_numbers")) is not None:
        if means.shape != (size,):
            raise InputError(f"mean_photon_numbers has shape {means.shape}; give ({size},).")
        numbers = array_column("probe", np.arange(size), places)
        by_probe = [numbers, array_column(MEAN, means, places)]
    for column in further_columns(arrays, _KNOWN, size, str):
        # The shapes have given the roles, so no other array takes one by its name.
        has_role = column.heading != "shots" and column_name(column.heading) in ROLES
        by_probe.append(replace(column, heading=column.heading + (" array" if has_role else "")))
    rows, columns = np.divmod(places.numbers, width)
    return Table(
        [
            *(column.take(rows, places) for column in by_probe),
            Column.of("outcome", outcomes, places).take(columns, places),
            array_column("count", counts.ravel(), places),
        ]
    )
