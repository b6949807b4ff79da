"""The table and the remarks of a readout model's summary."""

import math
from collections.abc import Mapping, Sequence

from qmt_plugin._estimate import Estimate
from qmt_plugin._summary import first_few
from qmt_plugin._types import Qubit
from qmt_plugin.readout._cluster import Cluster, QubitReadout
from qmt_plugin.readout._crosstalk import CrosstalkTest


def qubit_table(
    columns: Mapping[str, Mapping[Qubit, Estimate]],
    detectors: Mapping[Qubit, QubitReadout],
    cluster_of: Mapping[Qubit, Cluster],
) -> list[list[str]]:
    """Describe every qubit in one line. The last column is the tilt, which a dead one lacks."""
    table = [["Qubit", *columns, "Remarks"]]
    for qubit, detector in detectors.items():
        partners = [str(other) for other in cluster_of[qubit].qubits if other != qubit]
        remarks = ["dead"] * detector.dead + ["tilted"] * (detector.correction is not None)
        remarks += [f"with {' '.join(partners)}"] * bool(partners)
        *cells, tilt = (_cell(column[qubit]) for column in columns.values())
        table.append([str(qubit), *cells, "-" if detector.dead else tilt, ", ".join(remarks)])
    return table


def crosstalk_notes(found: CrosstalkTest, cluster_of: Mapping[Qubit, Cluster]) -> list[str]:
    """Say what the calibration saw, and the model does not describe."""
    notes = []
    if pairs := [(a, b) for a, b in found.pairs if cluster_of[a] is not cluster_of[b]]:
        notes.append(
            f"There is crosstalk between qubits {first_few(pairs)}, which the model averages over "
            "and its error bars leave out. Calibrate with clusters='auto' or larger clusters, "
            "or estimate with twirl=True."
        )
    explained = {qubit for pair in found.pairs for qubit in pair}
    unsteady = [q for q in found.unsteady if q not in explained]
    if unsteady := [q for q in unsteady if len(cluster_of[q].qubits) == 1]:
        notes.append(
            f"Qubits {first_few(unsteady)} answered the same probe differently in different "
            "circuits, so their error bars are too small. The cause is drift, or crosstalk that "
            "clusters='auto' can trace."
        )
    return notes


def flip_notes(clusters: Sequence[Cluster]) -> list[str]:
    """Say what a model of flips alone does not know."""
    notes = [
        "This model knows nothing of tilts, which basis states do not show. Corrections take every "
        "axis to be Z, and their error bars leave out the bias that a tilt would cause."
    ]
    if any(math.isinf(cluster.shots[0]) for cluster in clusters):
        notes.append(
            "The flips came without their shots, so they carry no uncertainty. Error bars leave "
            "out that of the calibration, and a comparison takes these numbers to be exact."
        )
    return notes


def _cell(estimate: Estimate) -> str:
    if math.isnan(estimate.value):
        return "unknown"
    return str(estimate) if estimate.stderr else f"{estimate.value:.4f}"
