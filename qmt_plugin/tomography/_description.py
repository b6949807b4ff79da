"""The summary of a tomography result."""

from typing import TYPE_CHECKING

import numpy as np

from qmt_plugin._summary import Summary, counted, rounded_up
from qmt_plugin.operators._distances import operational_interval
from qmt_plugin.operators._linalg import spectral_norms, traces
from qmt_plugin.tomography._data import TomographyData

if TYPE_CHECKING:
    from qmt_plugin.tomography._result import TomographyResult

_METHOD_NAMES = {"pls": "projected least squares"}
_MAX_ROWS = 8


def describe(result: "TomographyResult") -> Summary:
    """Return the figures that a physicist looks at first."""
    povm, bound = result.povm, result.error_bound(0.95)
    system = counted(povm.num_qubits, "qubit") if povm.num_qubits else f"dimension {povm.dim}"
    facts = [
        ("Data", _data_line(result.data)),
        ("Method", _METHOD_NAMES[result.method]),
        ("Error bound", f"{rounded_up(bound)} in operational distance, at 95% confidence"),
    ]
    if result.ideal is not None:
        lower, upper = operational_interval(povm, result.ideal)
        span = f"{upper:.4f}" if upper - lower < 1e-9 else f"{lower:.4f} to {upper:.4f}"
        facts.append(("Distance to ideal", f"{span} (operational)"))
    if (fidelity := result.assignment_fidelity) is not None:
        basis = "computational" if result.ideal is None else "ideal"
        facts.append(("Assignment fidelity", f"{fidelity:.4f} in the {basis} basis"))

    notes = []
    if povm.num_outcomes > _MAX_ROWS:
        notes.append(f"The table shows the first {_MAX_ROWS} of {povm.num_outcomes} outcomes.")
    if unseen := int((result.data.counts.sum(axis=0) == 0).sum()):
        notes.append(f"{unseen} of the {povm.num_outcomes} outcomes never occurred.")
    if bound >= 1:
        notes.append("There are too few shots for a guarantee: qmt.plan_shots says how many.")
    notes.append("The bound counts shot noise alone: it assumes exact probes and no drift.")
    title = f"Measurement tomography: {system}, {counted(povm.num_outcomes, 'outcome')}"
    return Summary(title, facts, _effect_table(result), notes)


def _data_line(data: TomographyData) -> str:
    shots = data.shots
    probes, total = counted(len(shots), "probe"), counted(int(shots.sum()), "shot")
    if data.sampling == "random":
        return f"{total}, drawn at random from {probes}"
    each = f"{shots[0]:,}" if shots.min() == shots.max() else f"{shots.min():,} to {shots.max():,}"
    return f"{probes}, {total} ({each} each)"


def _effect_table(result: "TomographyResult") -> list[list[str]]:
    effects = result.povm.effects[:_MAX_ROWS]
    columns = {"trace": traces(effects), "top eigenvalue": spectral_norms(effects)}
    if result.ideal is not None:
        columns["norm of difference"] = spectral_norms(effects - result.ideal.effects[:_MAX_ROWS])
    rows = zip(result.povm.labels, np.column_stack(list(columns.values())), strict=False)
    return [["outcome", *columns], *([label, *(f"{x:.4f}" for x in row)] for label, row in rows)]
