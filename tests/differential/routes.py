"""Choose observables that show a wrong state, and estimate them with the library."""

from dataclasses import dataclass

import numpy as np
from differential import truth

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator

SHOTS_PER_SETTING = 4
#: A normal error exceeds this once in 10^10 times, which leaves room for noisy error bars.
SIGMAS = 6.5
#: Rare outcomes that a run happens to miss are not in its error bar.
SLACK = 0.015
#: A larger error bar would let any value pass.
MAX_STDERR = 0.2


@dataclass
class Comparison:
    observable: object
    true: float
    value: float
    stderr: float

    def agrees(self):
        tolerance = SIGMAS * self.stderr + SLACK
        return self.stderr <= MAX_STDERR and abs(self.value - self.true) <= tolerance

    def __str__(self):
        name = self.observable if isinstance(self.observable, str) else "sum"
        return f"{name} = {self.value:.3f} ± {self.stderr:.3f}, not {self.true:.3f}"


def observables(state, wires, terms):
    """Return observables and their true values.

    They are the largest Pauli term on each qubit, the largest with a Y, and a sum of the largest
    ``terms``, which resembles the projector on the state and falls with any error.
    """
    values = truth.pauli_values(state, wires)
    ranked = sorted(values, key=lambda label: (-round(abs(values[label]), 6), label))
    labels = [next(label for label in ranked if label[k] != "I") for k in range(len(wires))]
    labels.append(next(label for label in ranked if "Y" in label))
    weights = {label: values[label] for label in ranked[:terms] if abs(values[label]) > 1e-3}
    weights = weights or {ranked[0]: 1.0}
    norm = sum(map(abs, weights.values()))
    total = {label: weight / norm for label, weight in weights.items()}
    true_total = sum(weight * values[label] for label, weight in total.items())
    return [*labels, total], [*(values[label] for label in labels), true_total]


def _settings(width):
    return max(1500, 100 * 3**width)


def _measured(dice, case):
    if dice.chance(0.75):
        return case.qubits
    count = dice.integer(max(1, len(case.qubits) - 1), len(case.qubits))
    return [case.qubits[index] for index in dice.sample(len(case.qubits), count)]


def experiment(dice, case, backend):
    measured = _measured(dice, case)
    options = dict(case.options)
    if measured != list(range(len(case.wires))):
        options["measured"] = [case.wires[q] for q in measured] if case.is_routed else measured
    dice.recipe += [
        f"{key}={options[key]}".replace(" ", "")
        for key in ("physical_qubits", "measured")
        if key in options
    ]
    chosen, true = observables(case.states[0], [case.wires[qubit] for qubit in measured], 12)
    shadow = qmt.ShadowExperiment(case.circuit, **options).run(
        backend, settings=_settings(len(measured)), shots=SHOTS_PER_SETTING, seed=dice.seed()
    )
    return [
        Comparison(observable, wanted, estimate.value, estimate.stderr)
        for observable, wanted, estimate in zip(
            chosen, true, map(shadow.estimate, chosen), strict=True
        )
    ]


def _widened(observable, wires, width):
    if isinstance(observable, dict):
        return {_widened(label, wires, width): weight for label, weight in observable.items()}
    letters = dict(zip(wires, reversed(observable), strict=True))
    return "".join(letters.get(wire, "I") for wire in reversed(range(width)))


def _estimate(dice, case, estimator, terms):
    qubits = _measured(dice, case)
    wires = [case.wires[qubit] for qubit in qubits]
    width = case.states[0].num_qubits
    rows, true = zip(*(observables(state, wires, terms) for state in case.states), strict=True)
    places = qubits if case.is_routed else wires
    rows = [[_widened(observable, places, width) for observable in row] for row in rows]
    if case.values is None:
        pub = (case.circuit, rows[0])
    else:
        pub = (case.circuit, rows, case.values[:, None, :])
    data = estimator.run([pub]).result()[0].data
    flat = [observable for row in rows for observable in row]
    columns = zip(flat, np.ravel(true), np.ravel(data.evs), np.ravel(data.stds), strict=True)
    return [Comparison(*column) for column in columns]


def mitigated_estimator(dice, case, backend):
    return _estimate(dice, case, MitigatedEstimator(backend, seed=dice.seed()), 4)


def shadow_estimator(dice, case, backend):
    estimator = ShadowEstimator(
        backend, settings=_settings(len(case.qubits)), shots=SHOTS_PER_SETTING, seed=dice.seed()
    )
    return _estimate(dice, case, estimator, 8)


ROUTES = [experiment, mitigated_estimator, shadow_estimator]
