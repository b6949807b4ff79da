"""The instruments of one run."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from qmt_plugin.base._types import Group, Qubit
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, Tabulated, counted, first_few, shortened
from qmt_plugin.tomography._goodness import ALARM
from qmt_plugin.tomography._instrument._result import (
    FIGURES,
    InstrumentResult,
    advice_of,
    doubts_of,
    notes_of,
    shared_facts,
    verdict_of,
)


@dataclass(frozen=True, eq=False, repr=False)
class InstrumentTomographyResult(Tabulated):
    """What ``InstrumentTomography`` found.

    Attributes:
        instruments: The instrument of each physical qubit. A joint one on several is listed under
            their tuple, without any ancillas.

    Example:
        >>> from qiskit_aer import AerSimulator
        >>> result = qmt.InstrumentTomography([4, 2]).run(AerSimulator(), shots=1000, seed=1)
        >>> {qubit: round(one.fidelity.value, 2) for qubit, one in result.instruments.items()}
        {4: 1.0, 2: 1.0}
    """

    instruments: dict[Qubit | Group, InstrumentResult]

    @property
    def preparation(self) -> Preparation | None:
        """The errors of the probes and of the second reading, if those were measured."""
        parts = [result.preparation for result in self.instruments.values() if result.preparation]
        return reduce(lambda a, b: a._with(b, pooled=False), parts) if parts else None

    @property
    def provenance(self) -> dict[str, str]:
        """The library's version, the time and the backend."""
        return next(iter(self.instruments.values())).provenance

    def table(self) -> ResultTable:
        """Return each instrument's three figures of merit, and the p-value of its fit."""
        found = self.instruments.values()
        figures = zip(*((r.fidelity, r.qndness, r.destructiveness) for r in found), strict=True)
        chances = [result.goodness_of_fit.p_value for result in found]
        columns = dict(zip(FIGURES, figures, strict=True))
        return ResultTable({"Qubit": list(self.instruments), **columns, "p-value": chances})

    def _summary(self) -> Summary:
        found, (first, *others) = self.instruments, self.instruments.values()
        if not others:
            return first._summary()
        limit = ALARM / len(found)
        misfits = [
            qubit for qubit, result in found.items() if result.goodness_of_fit.p_value < limit
        ]
        test = f"FAILED on {counted(len(misfits), 'qubit')}" if misfits else "passed on all"
        shots = f"{counted(int(first.counts.sum()), 'shot')} in 18 circuits"
        facts = [("Fit test", test), ("Data", shots), *shared_facts(first)]
        doubts = doubts_of(self.preparation, bool(misfits), f" of qubits {first_few(misfits)}")
        losses = [1 - result.qndness.value for result in found.values()]
        worst = list(found)[int(np.argmax(losses))]
        return Summary(
            f"Instruments: {counted(len(found), 'qubit')}",
            facts,
            notes=notes_of(first),
            warnings=doubts,
            verdict=f"Qubit {worst!r} is the worst. {verdict_of(found[worst])}"
            if first.ideal
            else "",
            advice=advice_of(first),
            **shortened(self.table(), "qubit", losses),
        )

    def __repr__(self) -> str:
        return f"<InstrumentTomographyResult: {counted(len(self.instruments), 'instrument')}>"
