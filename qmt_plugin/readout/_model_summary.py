"""The summary and the table of a readout model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qmt_plugin.base._types import Qubit
from qmt_plugin.detectors._cluster import Cluster
from qmt_plugin.preparation._preparation import GIVEN_MEASUREMENT, truth_fact
from qmt_plugin.readout._assignment import LevelCluster
from qmt_plugin.readout._crosstalk import CrosstalkTest
from qmt_plugin.readout._levels import doubts_of
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import (
    Summary,
    counted,
    first_few,
    misreads,
    percent,
    qubits_are,
    shortened,
)
from qmt_plugin.uncertainty._allowances import unseen
from qmt_plugin.uncertainty._estimate import Estimate

# A qubit is poor if it misreads 0 or 1 more often than this.
POOR = 0.1
# The third level decays faster, and takes two pulses.
_POOR_THIRD_LEVEL = 0.25


def qubit_table(model: Any) -> ResultTable:
    """Describe every qubit of a ``ReadoutModel`` in one row."""
    flips, dead = model.flips, model.dead_qubits
    columns: dict[str, list[Any]] = {"Qubit": list(flips)}
    if model.preparation is not None:
        populations = model.preparation.populations
        columns["Starts in 1"] = [populations[qubit] for qubit in flips]
    columns["P(1|0)"], columns["P(0|1)"] = map(list, zip(*flips.values(), strict=True))
    unknown = Estimate(math.nan, math.inf)
    if model._has_third_level:
        misses = {
            cluster.qubits[0]: third_level_missed(cluster) for cluster in model._level_clusters
        }
        columns["P(not 2|2)"] = [misses.get(qubit) or unknown for qubit in flips]
    columns["Tilt (rad)"] = [unknown if q in dead else tilt for q, tilt in model.tilts.items()]
    return ResultTable(columns | {"Remarks": [", ".join(_faults(model, q)) for q in flips]})


def third_level_missed(cluster: Any) -> Estimate | None:
    """Return how often the level 2 is read as another, if it was prepared."""
    matrix, shots = cluster.assignment.matrix, cluster.assignment.shots
    if matrix.shape[1] < 3:
        return None
    missed = float(matrix[matrix.argmax(axis=1) != 2, 2].sum())
    return Estimate(missed, math.sqrt(missed * (1 - missed) / shots[2] + unseen(1 / shots[2])))


def summary_of(model: Any) -> Summary:
    """Return what a user of a ``ReadoutModel`` must know first."""
    preparation, record = model.preparation, model._record
    facts = [] if model.backend is None else [("Backend", model.backend)]
    if model.time is not None:
        facts.append(("Time", model.time.isoformat(" ", "seconds")))
    notes = [] if model._knows_tilts else _flip_notes(model._clusters)
    if model._origin is not None:
        facts.append(("Source", model._origin.source))
        notes += model._origin.remarks
    if record is not None and not model._from_sequences:
        shots = counted(int(record.shots.sum()), "shot")
        facts.append(("Data", f"{shots} in {counted(len(record.shots), 'circuit')}"))
    facts.append(GIVEN_MEASUREMENT if record is None else truth_fact(preparation))
    for name, variant in model.instructions.items():
        typical = np.median(
            [np.mean(detector.flips) for detector in variant._own_detectors.values()]
        )
        facts.append((f"Median flip of {name}", percent(float(typical))))
    if any(up.stderr for up, _ in model.flips.values()):
        notes.append("Error bars are one standard error.")
    if model._takes_points:
        notes.append("The flips are those of the nearest cloud. Corrections weigh each point.")
    if model._has_third_level:
        notes.append("In the flips, an outcome 2 counts as 1.")
    doubts = crosstalk_notes(model._screen, model._cluster_of)
    doubts += [doubt for cluster in model._level_clusters for doubt in doubts_of(cluster)]
    if preparation is not None:
        notes.append(
            "The flips leave out the leakage that reads 1, which corrections undo too."
            if all(leak.stderr < np.inf for leak in preparation.leakage.values())
            else "Without two readings in a row, any leakage counts as flips."
        )
        doubts += preparation._doubts()
    faults = {qubit: _faults(model, qubit) for qubit in model.flips}
    badness = [
        max(detector.flips) + 2 * ("dead" in found) + POOR * bool(found)
        for detector, found in zip(model._own_detectors.values(), faults.values(), strict=True)
    ]
    summary = Summary(
        f"Readout model: {counted(len(faults), 'qubit')}",
        facts,
        notes=notes,
        warnings=doubts,
        verdict=_verdict(model, faults),
        advice=_advice(faults),
        **shortened(qubit_table(model), "qubit", badness),
    )
    return summary if model._reading is None else model._reading.added_to(summary)


def _faults(model: Any, qubit: Qubit) -> list[str]:
    detector, flips = model._detectors[qubit], model._own_detectors[qubit].flips
    cluster = model._cluster_of[qubit]
    faults = ["inverted"] if sum(flips) > 1 else ["poor"] if max(flips) > POOR else []
    faults = ["dead"] if detector.dead else faults
    missed = third_level_missed(cluster) if isinstance(cluster, LevelCluster) else None
    if missed is not None and missed.value > _POOR_THIRD_LEVEL:
        faults.append("misses 2")
    if detector.correction is not None:
        faults.append("tilted")
    partners = [str(other) for other in model.cluster(qubit) if other != qubit]
    return faults + ([f"with {' '.join(partners)}"] if partners else [])


def _verdict(model: Any, faults: Mapping[Qubit, list[str]]) -> str:
    flips = {qubit: detector.flips for qubit, detector in model._own_detectors.items()}
    typical = float(np.median(np.mean([*flips.values()], axis=1)))
    sentences = (
        [f"The median qubit has a mean flip of {percent(typical)}."] if len(flips) > 1 else []
    )
    ranked = sorted(flips, key=lambda qubit: -max(flips[qubit]))
    if alive := [qubit for qubit in ranked if "dead" not in faults[qubit]]:
        worst = alive[0]
        state, error = int(np.argmax(flips[worst])), max(flips[worst])
        best = "The worst working qubit" if len(alive) < len(flips) else "The worst qubit"
        name = f"{best}, {worst!r}," if len(flips) > 1 else "The qubit"
        if error > 0:
            sentences.append(f"{name} {misreads(state, error)}.")
    for fault, meaning in {
        "dead": "dead, and cannot be corrected",
        "inverted": "inverted, with the outcomes 0 and 1 swapped",
        "poor": f"poor, with a flip above {percent(POOR)}",
        "misses 2": "poor at reading the third level. If RX12 is the cause, leakage is overrated",
        "tilted": "tilted",
    }.items():
        if qubits := [qubit for qubit in ranked if fault in faults[qubit]]:
            sentences.append(f"{qubits_are(qubits)} {meaning}.")
    if model.clusters:
        sentences.append(f"Clusters: {first_few(model.clusters, 4)}.")
    return " ".join(sentences)


def _advice(faults: Mapping[Qubit, list[str]]) -> str:
    kinds = {fault for found in faults.values() for fault in found}
    gains = (
        ["avoid the worst qubits"]
        if kinds & {"dead", "inverted", "poor"} and len(faults) > 1
        else []
    )
    if "tilted" in kinds:
        gains.append("turn the tilts back")
    if not gains:
        return "Correct counts with .expectation_value()."
    return f"Compile with this model to {' and '.join(gains)}, then use .expectation_value()."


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


def _flip_notes(clusters: Sequence[Cluster]) -> list[str]:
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
