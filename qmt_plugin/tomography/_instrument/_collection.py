"""The instruments of one run."""

from dataclasses import dataclass
from functools import reduce

from qmt_plugin._summary import Summarised, Summary, counted, first_few
from qmt_plugin._types import Group, Qubit
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.tomography._goodness import ALARM
from qmt_plugin.tomography._instrument._result import (
    FIGURES,
    InstrumentResult,
    doubts_of,
    notes_of,
    shared_facts,
)

_MOST_ROWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class InstrumentTomographyResult(Summarised):
    """What ``InstrumentTomography`` found.

    Attributes:
        instruments: The instrument of each physical qubit. A joint one on several is listed under
            their tuple, without any ancillas.
    """

    instruments: dict[Qubit | Group, InstrumentResult]

    @property
    def preparation(self) -> Preparation | None:
        """The errors of the probes and of the second reading, if those were measured."""
        parts = [one.preparation for one in self.instruments.values() if one.preparation]
        return reduce(lambda a, b: a._with(b, pooled=False), parts) if parts else None

    @property
    def provenance(self) -> dict[str, str]:
        """The library's version, the time and the backend."""
        return next(iter(self.instruments.values())).provenance

    def _summary(self) -> Summary:
        found, (first, *others) = self.instruments, self.instruments.values()
        if not others:
            return first._summary()
        worst = sorted(found, key=lambda qubit: found[qubit].qndness.value)[:_MOST_ROWS]
        limit = ALARM / len(found)
        misfits = [qubit for qubit, one in found.items() if one.goodness_of_fit.p_value < limit]
        table = [["Qubit", *FIGURES]] if first.ideal is not None else []
        for qubit in worst if table else ():
            one = found[qubit]
            table.append(list(map(str, (qubit, one.fidelity, one.qndness, one.destructiveness))))
        verdict = f"FAILED on {counted(len(misfits), 'qubit')}" if misfits else "passed on all"
        shots = f"{counted(int(first.counts.sum()), 'shot')} in 18 circuits"
        facts = [("Fit test", verdict), ("Data", shots), *shared_facts(first)]
        notes = notes_of(first)
        if table and len(worst) < len(found):
            notes.insert(0, f"These are the {len(worst)} of least QND-ness. .instruments has all.")
        where = f" of qubits {first_few(misfits)}"
        doubts = doubts_of(self.preparation, bool(misfits), where)
        return Summary(f"Instruments: {counted(len(found), 'qubit')}", facts, table, notes, doubts)

    def __repr__(self) -> str:
        return f"<InstrumentTomographyResult: {counted(len(self.instruments), 'instrument')}>"
