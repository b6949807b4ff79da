"""Counts as a file lists them, which become a whole table only if that is needed."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qmt_plugin.base._checks import frozen, require_room
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import IntArray
from qmt_plugin.io.tables._outcome_labels import Outcomes
from qmt_plugin.io.tables._probe_labels import WIDE_REMEDY, ListedProbes
from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.summaries._reading import Reading
from qmt_plugin.tomography._data import MAX_COUNT, TomographyData

# States and tables are built at once if they hold at most so many numbers, and more for each entry.
_SMALL, _PER_ENTRY = 2**21, 16


def data_of(
    probes: ListedProbes, outcomes: Outcomes, counts: IntArray, reading: Reading, **options: Any
) -> TomographyData:
    """Return the data with one count for each entry."""
    shots = np.bincount(probes.rows, counts, len(probes.labels))
    if shots.max() > MAX_COUNT:
        raise InputError(f"A probe has {shots.max():.3g} counts; the limit is {MAX_COUNT:.0e}.")
    if not shots.any():
        raise InputError("Every count is zero; there must be at least one shot.")
    data: TomographyData = SparseData(probes, outcomes, counts, frozen(shots.astype(np.int64)))
    size = probes.size + len(probes.labels) * outcomes.size
    if options or size <= _SMALL + _PER_ENTRY * len(counts):
        data = TomographyData(
            data.probes, data.counts, outcome_labels=data.outcome_labels, **options
        )
    data._reading = reading
    return data


class SparseData(TomographyData):
    """The counts of a wide register, of whose probes and outcomes a file holds only a few."""

    def __init__(
        self, probes: ListedProbes, outcomes: Outcomes, counts: IntArray, shots: IntArray
    ) -> None:
        self._listed_probes, self._listed_outcomes, self._listed_counts = probes, outcomes, counts
        self._shots, self._sampling, self._adapted_from = shots, "fixed", 0

    @cached_property
    def _probes(self) -> ProbeSet:  # type: ignore[override]
        return self._listed_probes.build()

    @cached_property
    def _counts(self) -> IntArray:  # type: ignore[override]
        outcomes = self._outcomes_with_room()
        cells = np.array(outcomes.indices)[outcomes.columns]
        cells += self._listed_probes.rows * np.int64(outcomes.size)
        table = np.zeros((len(self._shots), outcomes.size), dtype=np.int64)
        np.add.at(table.ravel(), cells, self._listed_counts)
        return frozen(table)

    @cached_property
    def _outcome_labels(self) -> tuple[str, ...]:  # type: ignore[override]
        outcomes = self._outcomes_with_room()
        if len(outcomes.labels) == outcomes.size:
            return tuple(outcomes.labels)
        numbers = map(str, range(outcomes.size))
        return default_labels(outcomes.size) if outcomes.are_bits else tuple(numbers)

    def _outcomes_with_room(self) -> Outcomes:
        shape = max(len(self._shots), 8), self._listed_outcomes.size
        require_room(shape, "The table of counts", WIDE_REMEDY)
        return self._listed_outcomes

    def _stated_probes(self) -> ProbeSet | None:
        return None if self._listed_probes.size else self._probes

    def _by_probe(self) -> dict[str, dict[str, int]]:
        probes, outcomes = self._listed_probes, self._listed_outcomes
        tables: dict[str, dict[str, int]] = {label: {} for label in probes.labels}
        entries = probes.rows.tolist(), outcomes.columns.tolist(), self._listed_counts.tolist()
        for row, column, count in zip(*entries, strict=True):
            table, outcome = tables[probes.labels[row]], outcomes.labels[column]
            table[outcome] = table.get(outcome, 0) + count
        return {probe: table for probe, table in tables.items() if any(table.values())}

    @property
    def _named(self) -> tuple[Sequence[str], Sequence[str]]:
        return self._listed_probes.labels, self._listed_outcomes.labels

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        vars(self).update(state, _shots=frozen(state["_shots"]))
        vars(self).pop("_counts", None)

    def __repr__(self) -> str:
        probes, outcomes = map(len, self._named)
        shots = self._shots.sum()
        return f"<TomographyData: {probes} probes, {outcomes} outcomes seen, {shots} shots>"
