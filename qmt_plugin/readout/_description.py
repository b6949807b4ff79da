"""A readout model as a table, and the notes that go with it."""

from typing import TYPE_CHECKING

import numpy as np

from qmt_plugin._estimate import Estimate
from qmt_plugin._summary import Summary, counted
from qmt_plugin.readout._qubits import first_few

if TYPE_CHECKING:
    from qmt_plugin.readout._model import ReadoutModel


def summary(model: "ReadoutModel") -> Summary:
    """Describe every qubit in one line."""
    table = [["Qubit", "P(1|0)", "P(0|1)", "Tilt (rad)", "Remarks"]]
    flips, tilts = model.flips, model.tilts
    for qubit, detector in model._detectors.items():
        partners = [str(other) for other in model._homes[qubit].qubits if other != qubit]
        remarks = ["dead"] * detector.dead + ["tilted"] * (detector.correction is not None)
        remarks += [f"with {' '.join(partners)}"] * bool(partners)
        tilt = "-" if detector.dead else _cell(tilts[qubit])
        table.append([str(qubit), *map(_cell, flips[qubit]), tilt, ", ".join(remarks)])
    median = np.median([sum(one.flips) / 2 for one in model._detectors.values()])
    facts = [("Median error", f"{median:.4f}")]
    if model.backend is not None:
        facts.append(("Backend", model.backend))
    if model.time is not None:
        facts.append(("Time", model.time.isoformat(" ", "seconds")))
    notes = crosstalk_notes(model)
    if model.dead_qubits:
        notes.append(f"Dead qubits, which cannot be corrected: {first_few(model.dead_qubits)}.")
    if (record := model._record) is not None:
        shots = counted(int(record.shots.sum()), "shot")
        facts.append(("Data", f"{shots} in {counted(len(record.shots), 'circuit')}"))
        notes.append("Error bars are one standard error. Errors of preparation count as readout.")
    return Summary(f"Readout model: {counted(len(flips), 'qubit')}", facts, table, notes)


def crosstalk_notes(model: "ReadoutModel") -> list[str]:
    """Say what the calibration saw, and the model does not describe."""
    homes = model._homes
    notes = []
    if pairs := [(a, b) for a, b in model.crosstalk if homes[a] is not homes[b]]:
        notes.append(
            f"There is crosstalk between qubits {first_few(pairs)}, which the model averages over "
            "and its error bars leave out. Calibrate with clusters='auto', or with larger clusters."
        )
    explained = {qubit for pair in model.crosstalk for qubit in pair}
    unsteady = [q for q in model._screen.unsteady if q not in explained]
    if unsteady := [q for q in unsteady if len(homes[q].qubits) == 1]:
        notes.append(
            f"Qubits {first_few(unsteady)} answered the same probe differently in different "
            "circuits, so their error bars are too small. The cause is drift, or crosstalk that "
            "clusters='auto' can trace."
        )
    return notes


def _cell(estimate: Estimate) -> str:
    return str(estimate) if estimate.stderr else f"{estimate.value:.4f}"
