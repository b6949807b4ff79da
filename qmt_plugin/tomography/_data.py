"""Counts, with the probes that gave them."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import distinct_labels, frozen, instance_of, one_of, whole_number
from qmt_plugin.base._errors import BackendError, InputError
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.preparation._probes import PreparedProbes
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.summaries._reading import Reading, listing
from qmt_plugin.summaries._summary import Summarised, Summary, counted

Sampling: TypeAlias = Literal["fixed", "random"]
SAMPLINGS: tuple[Sampling, ...] = get_args(Sampling)
# Far above any experiment, and low enough that sums over a table cannot overflow unnoticed.
MAX_COUNT = 10**15


class TomographyData(Summarised):
    """How often each probe gave each outcome.

    Args:
        probes: The states that were sent in.
        counts: Whole numbers of shape ``(probes, outcomes)``. Shots may differ between probes,
            and a probe with none is left out of the fit.
        outcome_labels: One name per outcome.
        sampling: ``"fixed"`` if each probe's shots were set beforehand, or ``"random"`` if every
            shot drew its probe uniformly at random.
        adapted_from: If later probes were chosen from the counts of earlier ones, the row at which
            the last such choice begins. Bounds, intervals and tests then use only the rows from
            there on.

    Example:
        >>> counts = [[980, 20], [50, 950], [515, 485], [515, 485], [515, 485], [515, 485]]
        >>> data = qmt.TomographyData(qmt.probes.pauli(1), counts)
        >>> data
        <TomographyData: 6 probes, 2 outcomes, 6000 shots>
    """

    # How the probes follow from a measured preparation, so that any fit knows their errors.
    _prepared: PreparedProbes | None = None
    _reading: Reading | None = None
    # The physical qubit that its file names.
    _qubit: int | str | None = None

    def __init__(
        self,
        probes: ProbeSet,
        counts: ArrayLike,
        *,
        outcome_labels: Iterable[object] | None = None,
        sampling: Sampling = "fixed",
        adapted_from: int = 0,
    ) -> None:
        self._probes = instance_of(probes, "probes", ProbeSet)
        self._counts = frozen(count_table(counts, len(probes)))
        self._shots = frozen(self._counts.sum(axis=1))
        if not self._shots.any():
            raise InputError("Every count is zero; there must be at least one shot.")
        self._sampling = one_of(sampling, "sampling", SAMPLINGS)
        self._adapted_from = whole_number(adapted_from, "adapted_from", minimum=0)
        if adapted_from and (sampling == "random" or not self._shots[self._adapted_from :].any()):
            raise InputError(
                f"adapted_from is {adapted_from}; it needs fixed sampling, and shots from that row "
                f"on, of the {len(probes)} rows."
            )
        outcomes = self._counts.shape[1]
        names = default_labels(outcomes) if outcome_labels is None else outcome_labels
        self._outcome_labels = distinct_labels(names, "outcome_labels", outcomes)

    @property
    def probes(self) -> ProbeSet:
        """The states that were sent in."""
        return self._probes

    @property
    def counts(self) -> IntArray:
        """The read-only counts, of shape ``(probes, outcomes)``."""
        return self._counts

    @property
    def shots(self) -> IntArray:
        """The number of shots of each probe."""
        return self._shots

    @property
    def outcome_labels(self) -> tuple[str, ...]:
        """The name of each outcome."""
        return self._outcome_labels

    @property
    def sampling(self) -> Sampling:
        """``"fixed"`` or ``"random"``: how the shots were shared among the probes."""
        return self._sampling

    @property
    def adapted_from(self) -> int:
        """The first row whose probe was chosen from earlier counts, or 0 if none was."""
        return self._adapted_from

    def _with_probes(self, probes: ProbeSet) -> "TomographyData":
        """Return the same counts, credited to other states."""
        instance_of(probes, "probes", ProbeSet)
        if (len(probes), probes.dim) != (len(self._probes), self._probes.dim):
            raise InputError(
                f"probes has {len(probes)} states of dimension {probes.dim}; give one for each of "
                f"the data's {len(self._probes)} probes of dimension {self._probes.dim}, in order."
            )
        if set(probes.labels) == set(self._probes.labels) and probes.labels != self._probes.labels:
            raise InputError(
                "probes has the labels of the data's probes, in another order. Reorder them with "
                "probes.subset([probes.labels.index(label) for label in data.probes.labels])."
            )
        data = TomographyData(
            probes,
            self._counts,
            outcome_labels=self._outcome_labels,
            sampling=self._sampling,
            adapted_from=self._adapted_from,
        )
        data._reading = self._reading
        return data

    def _observed(self) -> "TomographyData":
        """Return the data without the probes that have no shots."""
        return self if self._shots.all() else self._rows(np.flatnonzero(self._shots))

    def _independent(self) -> "TomographyData":
        """Return the rows that had no say in the choice of any probe."""
        start = self._adapted_from
        return self._rows(np.arange(start, len(self._shots))) if start else self

    def _rows(self, rows: IntArray) -> "TomographyData":
        probes = self._probes.subset(rows)
        return TomographyData(probes, self._counts[rows], outcome_labels=self._outcome_labels)

    def _frequencies(self) -> RealArray:
        """Return each probe's share of every outcome, or zeros where it has no shots."""
        return self._counts / np.maximum(self._shots, 1)[:, None]

    def _stated_probes(self) -> ProbeSet | None:
        """Return the states, unless they are known to be just what their labels say."""
        return self._probes

    def _by_probe(self) -> dict[str, dict[str, int]]:
        """Return the counts of each probe that has any."""
        rows, names = zip(self._probes.labels, self._counts.tolist(), strict=True), self._named[1]
        return {probe: dict(zip(names, row, strict=True)) for probe, row in rows if any(row)}

    @property
    def _named(self) -> tuple[Sequence[str], Sequence[str]]:
        """The labels of the probes and of the outcomes."""
        return self._probes.labels, self._outcome_labels

    def _facts(self) -> list[tuple[str, str]]:
        low, high = self._shots.min(), self._shots.max()
        each = f"{low:,}" if low == high else f"{low:,} to {high:,}"
        return [
            ("Outcomes, in order", listing(tuple(self._named[1]))),
            ("Shots", f"{self._shots.sum():,} in all, and {each} for each probe"),
        ]

    def _summary(self) -> Summary:
        probes, outcomes = self._named
        title = f"Counts: {counted(len(probes), 'probe')}, {counted(len(outcomes), 'outcome')}"
        summary = Summary(title, [("Probes", listing(tuple(probes))), *self._facts()])
        return summary if self._reading is None else self._reading.added_to(summary)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # NumPy drops the read-only flag in a pickle, and results cache what they compute from this.
        vars(self).update(state, _counts=frozen(state["_counts"]), _shots=frozen(state["_shots"]))

    def __repr__(self) -> str:
        probes, outcomes = self._counts.shape
        return f"<TomographyData: {probes} probes, {outcomes} outcomes, {self._shots.sum()} shots>"


def pooled(parts: Sequence[TomographyData], *, adapted_from: int = 0) -> TomographyData:
    """Return the rounds of one experiment as one table."""
    if len(parts) == 1:
        return parts[0]
    sizes = [part.counts.shape[1] for part in parts]
    if len(set(sizes)) > 1:
        raise BackendError(
            f"The detector returned {min(sizes)} outcomes in one round and {max(sizes)} in "
            "another; list every outcome in every call, also those that did not occur."
        )
    sets = [part.probes for part in parts]
    pure = all(factor._given_kets is not None for probes in sets for factor in probes.factors)
    states = np.concatenate([probes.kets if pure else probes.states for probes in sets])
    labels = [label for probes in sets for label in probes.labels]
    return TomographyData(
        ProbeSet(states, labels if len(set(labels)) == len(labels) else None),
        np.concatenate([part.counts for part in parts]),
        outcome_labels=parts[0].outcome_labels,
        adapted_from=adapted_from,
    )


def count_table(counts: ArrayLike, num_probes: int) -> IntArray:
    """Return a checked copy of a user's counts, of shape ``(probes, outcomes)``."""
    try:
        table = np.asarray(counts)
    except ValueError as error:
        raise InputError("The rows of counts differ in length; list every outcome.") from error
    if table.dtype.kind not in "iuf":
        raise InputError(f"counts holds {table.dtype} values; give an array of whole numbers.")
    if table.ndim != 2 or len(table) != num_probes or table.size == 0:
        raise InputError(
            f"counts has shape {table.shape}; give ({num_probes}, outcomes), one row per probe."
        )
    in_range = table.min() >= 0 and table.max() <= MAX_COUNT
    if not in_range or (table.dtype.kind == "f" and (table != np.rint(table)).any()):
        valid = (table >= 0) & (table <= MAX_COUNT) & (table == np.rint(table))
        row, column = np.argwhere(~valid)[0]
        raise InputError(
            f"counts[{row}, {column}] is {table[row, column]}; give whole numbers of shots, from 0 "
            f"to {MAX_COUNT:.0e}. Probabilities carry no shot number, so they give no error bound."
        )
    return np.array(table, dtype=np.int64, order="C")
