"""Counts, with the probes that gave them."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin._checks import distinct_labels, frozen, instance_of, one_of
from qmt_plugin._errors import InputError
from qmt_plugin._types import IntArray
from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.probes._probe_set import ProbeSet

SAMPLINGS = ("fixed", "random")
# Far above any experiment, and low enough that sums over a table cannot overflow unnoticed.
MAX_COUNT = 10**15


class TomographyData:
    """How often each probe gave each outcome.

    Args:
        probes: The states that were sent in.
        counts: Whole numbers of shape ``(probes, outcomes)``. Shots may differ between probes,
            and a probe with none is left out of the fit.
        outcome_labels: One name per outcome.
        sampling: ``"fixed"`` if each probe's shots were set beforehand, or ``"random"`` if every
            shot drew its probe uniformly at random.
    """

    def __init__(
        self,
        probes: ProbeSet,
        counts: ArrayLike,
        *,
        outcome_labels: Iterable[object] | None = None,
        sampling: str = "fixed",
    ) -> None:
        self._probes = instance_of(probes, "probes", ProbeSet)
        self._counts = frozen(_count_table(counts, len(probes)))
        self._shots = frozen(self._counts.sum(axis=1))
        if not self._shots.any():
            raise InputError("Every count is zero; there must be at least one shot.")
        self._sampling = one_of(sampling, "sampling", SAMPLINGS)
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
    def sampling(self) -> str:
        """``"fixed"`` or ``"random"``: how the shots were shared among the probes."""
        return self._sampling

    def __repr__(self) -> str:
        probes, outcomes = self._counts.shape
        return f"<TomographyData: {probes} probes, {outcomes} outcomes, {self._shots.sum()} shots>"


def _count_table(counts: ArrayLike, num_probes: int) -> IntArray:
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
