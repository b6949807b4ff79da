"""Values on their way to a user, with the warnings that go with them."""

from collections.abc import Iterable, Sequence

import numpy as np

from qmt_plugin.base._errors import warn
from qmt_plugin.base._types import Group, Qubit, RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.operators._range import outside_range
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.summaries._summary import counted, first_few
from qmt_plugin.uncertainty._estimate import Derivation, Estimate
from qmt_plugin.uncertainty._linearised import Linearised

_MOST_WARNINGS = 3


class UnmeasuredHeat:
    """The doubt about a real device whose start was taken to be perfect. It is said once."""

    def __init__(self) -> None:
        self._is_said = False

    def warn_if_it_matters(
        self, estimates: Sequence[Estimate], observables: Sequence[PauliSum], limits: RealArray
    ) -> None:
        """Warn if excitations up to these ``limits`` could move a value by over its error bar."""
        for estimate, observable in zip(estimates, observables, strict=True):
            constant, terms = observable.split()
            sizes = np.abs(terms.coefficients)
            loss = sizes @ (1 - np.where(terms.letters, 1 - 2 * limits, 1).prod(axis=1))
            bias = abs(estimate.value - constant) * loss / (sizes.sum() or 1)
            if bias > estimate.stderr and not self._is_said:
                self._is_said = True
                warn(
                    f"The qubits were taken to start in 0. If they are warm, {estimate} is too far "
                    f"from {constant:g} by up to {bias:.2g}. Without a model, qmt.Estimator "
                    'measures that at little cost, and so does preparation="populations" for bits.'
                )


def reported(
    found: Linearised,
    origin: Derivation,
    observables: Sequence[PauliSum],
    preparation: Preparation | None,
    qubits: Group | None = None,
    tells_drift: bool = True,
) -> list[Estimate]:
    """Return the estimates of some observables on these physical qubits, and give any warnings."""
    estimates = found.estimates(origin)
    cautions = found.drift_cautions() if tells_drift else []
    cautions += [text for _, text in sorted(found.cautions, key=lambda caution: caution[0])]
    for estimate, observable in zip(estimates, observables, strict=True):
        cautions += outside_range(estimate, observable)
    if preparation is not None and (
        errors := [estimate.stderr for estimate in estimates if estimate.stderr]
    ):
        cautions += preparation._lean_doubts(min(errors), qubits)
    warn_of(cautions)
    return estimates


def warn_of(cautions: Iterable[str]) -> None:
    """Give the first few of some warnings."""
    different = list(dict.fromkeys(cautions))
    if (more := len(different) - _MOST_WARNINGS) > 0:
        different[_MOST_WARNINGS - 1] += f" This call leaves out {counted(more, 'more warning')}."
    for caution in different[:_MOST_WARNINGS]:
        warn(caution)


def unmeasured(labels: Sequence[str], count: int = 0) -> list[str]:
    """Return the warning, if any, about terms that no shot measured, or some of ``count``."""
    return [
        f"No shot measured {counted(count or len(labels), 'term')}, {label} for one, so the data "
        "say nothing of them, and the error bars are widened. Take more settings."
        for label in labels[:1]
    ]


def coherent_bias(bias: float, stderr: float, qubits: Iterable[Qubit]) -> str:
    """Return the warning about a bias that counts cannot undo."""
    return (
        f"The readout of physical qubits {first_few(list(qubits))} has a coherent part, or "
        f"depends on a qubit that was not measured. That can bias the result by up to "
        f"{bias:.2g}, against an error bar of {stderr:.2g}, and no processing of counts "
        "removes it. Turn the axes back with pass_manager(backend, model) and give its "
        "measured_qubits, and measure clusters whole."
    )
