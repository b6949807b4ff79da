"""What changed between two calibrations."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import Group, Qubit, RealArray
from qmt_plugin.detectors._cluster import ROUNDING, QubitReadout
from qmt_plugin.readout._figures import SharedFigures
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, Tabulated, counted, first_few, shortened
from qmt_plugin.uncertainty._allowances import variances_if_equal

# The chance that a check warns without cause, as it runs with every use of a calibration.
_FALSE_ALARM = 1e-3
# Qubits that flip together make a sum over all of them noisier, by about this factor at most.
_CORRELATION = 1.5
# From the chances of the six probes to the four numbers of a POVM: both flips, and the tilt.
_NUMBERS = np.vstack([np.eye(6)[:2], [0, 0, 1, -1, 0, 0], [0, 0, 0, 0, 1, -1]])


@dataclass(frozen=True, repr=False)
class ReadoutDrift(Tabulated):
    """The comparison of all that two models measured of each qubit.

    Attributes:
        drifted: The qubits that changed significantly, the clearest first.
        p_values: For every qubit in both models, the p-value of no change. They allow for the
            number of qubits, by Holm's method.
        changes: For every such qubit, the rise of ``P(1|0)``, of ``P(0|1)`` and of the tilt. The
            last is NaN if a model knows nothing of tilts, and then the flips alone are compared.
        other_changes: For the qubits that have any, the rise of each further figure by its name.
        remarks: What had to be converted or left out, since it means other things in the models.

    Example:
        >>> good, worse = [[0.98, 0.05], [0.02, 0.95]], [[0.98, 0.12], [0.02, 0.88]]
        >>> before = qmt.ReadoutModel.from_assignment({0: good, 1: good}, shots=4000)
        >>> after = qmt.ReadoutModel.from_assignment({0: good, 1: worse}, shots=4000)
        >>> drift = after.compare(before)
        >>> drift.drifted, round(drift.changes[1][1], 3)
        ((1,), 0.07)
    """

    drifted: tuple[Qubit, ...]
    p_values: dict[Qubit, float]
    changes: dict[Qubit, tuple[float, float, float]]
    other_changes: dict[Qubit, dict[str, float]] | None = None
    remarks: tuple[str, ...] | None = None

    def table(self) -> ResultTable:
        """Return every qubit's changes and p-value, those that drifted first."""
        qubits = list(dict.fromkeys([*self.drifted, *self.changes]))
        names = "Δ P(1|0)", "Δ P(0|1)", "Δ tilt (rad)"
        columns = {name: [self.changes[q][k] for q in qubits] for k, name in enumerate(names)}
        others = self.other_changes or {}
        for name in dict.fromkeys(name for changes in others.values() for name in changes):
            columns[f"Δ {name}"] = [others.get(q, {}).get(name, math.nan) for q in qubits]
        return ResultTable(
            {"Qubit": qubits, **columns, "p-value": [self.p_values[q] for q in qubits]}
        )

    def _summary(self) -> Summary:
        facts = [("Compared", counted(len(self.p_values), "qubit"))]
        title = f"Readout drift: {counted(len(self.drifted), 'qubit')} changed"
        is_blind = any(math.isnan(tilt) for *_, tilt in self.changes.values())
        notes = (
            ["Only the flips of the detectors were compared, and not their tilts."]
            if is_blind
            else []
        )
        notes += self.remarks or ()
        rows = shortened(self.table()._chosen(range(len(self.drifted))), "changed qubit")
        advice = "Correct with the later model, and compile again." if self.drifted else ""
        return Summary(title, facts, notes=notes, advice=advice, **rows)

    def __repr__(self) -> str:
        return f"<ReadoutDrift: {len(self.drifted)} of {len(self.p_values)} qubits changed>"


def drift(figures: SharedFigures, significance: float) -> ReadoutDrift:
    """Compare the qubits that two independent calibrations share, the earlier of them first."""
    (before, now), (old, new) = figures.detectors, figures.others
    tails, others = (
        defaultdict[Qubit, list[float]](list),
        defaultdict[Qubit, dict[str, float]](dict),
    )
    changes = defaultdict[Qubit, tuple[float, float, float]](lambda: (math.nan,) * 3)
    for qubit in filter(before.__contains__, now):
        tail, changes[qubit] = _compared(before[qubit], now[qubit])
        tails[qubit].append(tail)
    for qubit, name in filter(old.__contains__, new):
        first, last = old[qubit, name], new[qubit, name]
        others[qubit][name] = rise = last.value - first.value
        excess = max(0.0, abs(rise) - first.gauge - last.gauge)
        values, errors, _ = np.transpose([first, last])
        variance = variances_if_equal(values, errors**2).sum() + ROUNDING**2
        tails[qubit].append(math.erfc(excess / math.sqrt(2 * variance)))
    if not tails:
        cause = "The two models have no qubit in common; compare those of one device."
        raise InputError(" ".join(figures.remarks) if figures.remarks and not now else cause)
    p_values = holm({qubit: min(p) * len(p) for qubit, p in tails.items()})
    drifted = tuple(qubit for qubit, p in p_values.items() if p < significance)
    each = {qubit: changes[qubit] for qubit in tails}
    return ReadoutDrift(
        drifted, p_values, each, dict(others) or None, tuple(figures.remarks) or None
    )


def holm(p_values: Mapping[Qubit, float]) -> dict[Qubit, float]:
    """Allow for the number of some tests, and return the clearest first."""
    qubits = sorted(p_values, key=p_values.__getitem__)
    raised = [p_values[qubit] * (len(qubits) - rank) for rank, qubit in enumerate(qubits)]
    return dict(zip(qubits, np.maximum.accumulate(raised).clip(0, 1).tolist(), strict=True))


def _compared(before: QubitReadout, now: QubitReadout) -> tuple[float, tuple[float, float, float]]:
    """Return the p-value of one detector's being the same, and its ``changes``."""
    has_tilts = now.knows_tilt and before.knows_tilt
    numbers = _NUMBERS if has_tilts else _NUMBERS[:2]
    steps = numbers @ (now.ones - before.ones)
    noise = numbers @ (now.covariance + before.covariance) @ numbers.T
    flips = np.array([before.flips, now.flips])
    variances = np.array([before.variances[:2], now.variances[:2]])
    noise[[0, 1], [0, 1]] += np.sum(variances_if_equal(flips, variances) - variances, axis=0)
    half = steps @ np.linalg.solve(noise + ROUNDING**2 * np.eye(len(numbers)), steps) / 2
    tilt = now.tilt - before.tilt if has_tilts else math.nan
    # The tail of χ² with four degrees of freedom, or with two.
    return float((1 + half * has_tilts) * np.exp(-half)), (float(steps[0]), float(-steps[1]), tilt)


def warn_of_drift(qubits: Group, then: RealArray, now: RealArray) -> bool:
    """Warn if qubits answer some probes otherwise than they did, and tell whether they do.

    Args:
        qubits: Those that were checked.
        then: The counts of two outcomes for each, of shape ``(qubits, probes, 2)``.
        now: The same from the check.
    """
    from scipy.special import chdtri, xlogy

    tables = np.stack([then, now])
    # Both get the same share of unseen outcomes, or two flawless readouts would seem to differ.
    sizes = tables.sum(axis=-1, keepdims=True)
    tables = tables + 0.5 * np.divide(sizes, sizes.min(axis=0).clip(1)).clip(1)
    shots = tables.sum(axis=-1, keepdims=True)
    expected = shots * tables.sum(axis=0) / shots.sum(axis=0)
    # The root of a deviance is close to normal, even for flips that are rare.
    deviances = 2 * (xlogy(tables, tables / expected) - tables + expected).sum(axis=(0, -1))
    changes = np.diff(tables / shots, axis=0)[0, ..., 1]
    scores = np.sign(changes) * np.sqrt(deviances.clip(0))
    evidence, probes = np.vecdot(scores, scores), scores.shape[1]
    clear = np.flatnonzero(evidence > chdtri(probes, _FALSE_ALARM / 2 / len(qubits)))
    together = np.sum(scores.sum(axis=0) ** 2) / len(qubits) / _CORRELATION
    if not len(clear) and together <= chdtri(probes, _FALSE_ALARM / 2):
        return False
    named = [qubits[k] for k in clear[np.argsort(-evidence[clear])]] or list(qubits)
    size = np.abs(changes[clear] if len(clear) else changes.mean(axis=0)).max()
    warn(
        f"The readout or the preparation of physical qubits {first_few(named)} has drifted since "
        f"the calibration: an outcome's probability changed by {size:.2g}. Calibrate again. If "
        "this persists, look for crosstalk, which can mimic drift."
    )
    return True
