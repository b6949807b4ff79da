"""The summary of a tomography result."""

from typing import TYPE_CHECKING

import numpy as np

from qmt_plugin._summary import Summary, counted, rounded_up
from qmt_plugin.operators._distances import operational_interval
from qmt_plugin.operators._linalg import spectral_norms, traces
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._estimators import METHODS
from qmt_plugin.tomography._goodness import GoodnessOfFit

if TYPE_CHECKING:
    from qmt_plugin.tomography._result import TomographyResult

_ALARM = 0.05
_MAX_ROWS = 8


def describe(result: "TomographyResult") -> Summary:
    """Return the figures that a physicist looks at first."""
    povm, bound = result.povm, result.error_bound(0.95)
    system = counted(povm.num_qubits, "qubit") if povm.num_qubits else f"dimension {povm.dim}"
    if result.physical_qubits:
        system += f" {list(result.physical_qubits)}"
    facts = [
        ("Data", _data_line(result.data)),
        ("Method", _method_line(result)),
        ("Error bound", f"{rounded_up(bound)} in operational distance, at 95% confidence"),
    ]
    if result.ideal is not None:
        lower, upper = operational_interval(povm, result.ideal)
        span = f"{upper:.4f}" if upper - lower < 1e-9 else f"{lower:.4f} to {upper:.4f}"
        facts.append(("Distance to ideal", f"{span} (operational), which shot noise inflates"))
    if (fidelity := result.assignment_fidelity) is not None:
        basis = "computational" if result.ideal is None else "ideal"
        facts.append(("Assignment fidelity", f"{fidelity:.4f} in the {basis} basis"))

    test = None if result._fixed_shot_fit is None else result.goodness_of_fit
    if test is not None:
        facts.append(("Fit test", _test_line(test)))

    notes, warnings = [], []
    if povm.num_outcomes > _MAX_ROWS:
        notes.append(f"The table shows the first {_MAX_ROWS} of {povm.num_outcomes} outcomes.")
    if unseen := int((result.data.counts.sum(axis=0) == 0).sum()):
        warnings.append(f"{unseen} of the {povm.num_outcomes} outcomes never occurred.")
    if result.data.adapted_from:
        notes.append("The bound and the fit test use only the probes of the adaptive step.")
    if bound >= 1:
        warnings.append("There are too few shots for a guarantee: qmt.plan_shots says how many.")
    if test is not None and test.p_value < _ALARM:
        warnings.append(
            "Shot noise does not explain these counts: preparation errors or drift are likely. "
            "The error bound and all error bars count shot noise alone, so the true error may be "
            "larger. If you know the real probe states, fit again with probes=."
        )
    else:
        notes.append("The bound counts shot noise alone: it assumes exact probes and no drift.")
    title = f"Measurement tomography: {system}, {counted(povm.num_outcomes, 'outcome')}"
    return Summary(title, facts, _effect_table(result), notes, warnings)


def _method_line(result: "TomographyResult") -> str:
    gap = result.optimality_gap
    certificate = "" if gap is None else f", within {rounded_up(max(gap, 1e-3))} of the optimum"
    return METHODS.get(result.method, f"{result.method} estimate") + certificate


def _test_line(test: GoodnessOfFit) -> str:
    chance = "p < 1e-10" if test.p_value < 1e-10 else f"p = {test.p_value:.2g}"
    verdict = "FAILED" if test.p_value < _ALARM else "passed"
    if test.degrees_of_freedom == 0:
        return f"{verdict} ({chance}); with no spare probes, only positivity is tested"
    return f"{verdict} ({chance}); squared residuals are {test.misfit:.3g} times shot noise"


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
