"""What changed between two calibrations."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._summary import Summarised, Summary, counted
from qmt_plugin._types import Qubit
from qmt_plugin.readout._cluster import ROUNDING, QubitReadout

# From the chances of the six probes to the four numbers of a POVM: both flips, and the tilt.
_NUMBERS = np.vstack([np.eye(6)[:2], [0, 0, 1, -1, 0, 0], [0, 0, 0, 0, 1, -1]])


@dataclass(frozen=True, repr=False)
class ReadoutDrift(Summarised):
    """The comparison of each qubit's own POVM in two models.

    Attributes:
        drifted: The qubits that changed significantly, the clearest first.
        p_values: For every qubit in both models, the p-value of no change. They allow for the
            number of qubits, by Holm's method.
        changes: For every such qubit, the rise of ``P(1|0)``, of ``P(0|1)`` and of the tilt.
    """

    drifted: tuple[Qubit, ...]
    p_values: dict[Qubit, float]
    changes: dict[Qubit, tuple[float, float, float]]

    def _summary(self) -> Summary:
        table = [["Qubit", "Δ P(1|0)", "Δ P(0|1)", "Δ tilt (rad)", "p-value"]]
        for qubit in self.drifted:
            changes = (f"{change:+.4f}" for change in self.changes[qubit])
            table.append([str(qubit), *changes, f"{self.p_values[qubit]:.1e}"])
        facts = [("Compared", counted(len(self.p_values), "qubit"))]
        title = f"Readout drift: {counted(len(self.drifted), 'qubit')} changed"
        return Summary(title, facts, table if self.drifted else ())

    def __repr__(self) -> str:
        return f"<ReadoutDrift: {len(self.drifted)} of {len(self.p_values)} qubits changed>"


def drift(
    now: Mapping[Qubit, QubitReadout], before: Mapping[Qubit, QubitReadout], significance: float
) -> ReadoutDrift:
    """Compare the qubits that two independent calibrations share."""
    shared = [qubit for qubit in now if qubit in before]
    if not shared:
        raise InputError("The two models have no qubit in common; compare those of one device.")
    steps = np.array([now[q].ones - before[q].ones for q in shared]) @ _NUMBERS.T
    variances = np.array([now[q].variances + before[q].variances for q in shared]) @ _NUMBERS.T**2
    half = (steps**2 / (variances + ROUNDING**2)).sum(axis=1) / 2
    order = np.argsort(-half, kind="stable")
    # The tail of χ² with four degrees of freedom.
    tails = ((1 + half) * np.exp(-half))[order]
    adjusted = np.maximum.accumulate(tails * np.arange(len(shared), 0, -1)).clip(0, 1)
    p_values = {shared[k]: p for k, p in zip(order, adjusted.tolist(), strict=True)}
    changes = {
        qubit: (float(up), float(-down), now[qubit].tilt - before[qubit].tilt)
        for qubit, (up, down, *_) in zip(shared, steps, strict=True)
    }
    return ReadoutDrift(
        tuple(q for q, p in p_values.items() if p < significance), p_values, changes
    )
