"""One panel each for counts, shadows and the small results."""

import math
import warnings

import numpy as np
from matplotlib.figure import SubFigure

from qmt_plugin.base._errors import InputError, QMTWarning
from qmt_plugin.base._types import RealArray
from qmt_plugin.plots._faults import preparation_charts
from qmt_plugin.plots._names import basis_name
from qmt_plugin.plots._panel import WIDTH, Panel, name_ticks
from qmt_plugin.plots._qubits import Chart, qubits_panel
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.readout._drift import ReadoutDrift
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._shadow import Shadow
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._diagnostics import Diagnostics

_MAX_BARS = 32


def counts_panel(data: TomographyData) -> Panel:
    """The frequency of each outcome for each probe."""

    def draw(figure: SubFigure) -> None:
        ax = figure.subplots()
        image = ax.imshow(data._frequencies().T, aspect="auto", vmin=0, cmap="Blues")
        figure.colorbar(image, ax=ax, label="frequency")
        name_ticks(ax.xaxis, data.probes.labels)
        name_ticks(ax.yaxis, data.outcome_labels)
        ax.set(xlabel="probe", ylabel="outcome")

    return Panel("Counts", WIDTH, 4, draw)


def shadow_panel(shadow: Shadow) -> Panel:
    """Each qubit's Bloch vector, with one standard error. What is out of reach is left out."""

    def component(letter: str, qubit: int) -> tuple[float, float]:
        label = "I" * (shadow.num_qubits - 1 - qubit) + letter + "I" * qubit
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", QMTWarning)
                estimate = shadow.estimate(label, "canonical")
        except (InputError, QMTWarning):
            return math.nan, math.nan
        return estimate.value, estimate.stderr

    qubits = range(shadow.num_qubits)
    series = {p: np.transpose([component(p, qubit) for qubit in qubits]) for p in "XYZ"}
    chart = Chart("expectation value", {p: (bars[0], bars[1]) for p, bars in series.items()})
    return qubits_panel("Each qubit's Bloch vector, with one standard error", qubits, [chart])


def calibration_panel(calibration: ShadowCalibration) -> Panel:
    """The most by which an outcome's probability is off, for each qubit and basis."""
    qubits, series = calibration.physical_qubits, dict[str, tuple[RealArray, None]]()
    for place, (ideal, errors) in enumerate(
        zip(calibration.ideal, calibration._errors, strict=True)
    ):
        for number, (effects, error) in enumerate(zip(ideal, errors, strict=True)):
            empty = np.full(len(qubits), np.nan), None
            series.setdefault(basis_name(effects, number), empty)[0][place] = error
    return qubits_panel("Calibration of each basis", qubits, [Chart("largest error", series, True)])


def diagnostics_panel(report: Diagnostics) -> Panel:
    """Each qubit's assignment errors and tilt, with their intervals."""
    flips = report.assignment_errors
    up, down, tilts = (
        (interval.value, [interval.value - interval.low, interval.high - interval.value])
        for interval in (flips[:, 0], flips[:, 1], report.tilts)
    )
    charts = [
        Chart("flips", {"P(1|0)": up, "P(0|1)": down}, True),
        Chart("tilt (rad)", {"": tilts}),
    ]
    title = f"Each qubit, with {100 * flips.confidence:g}% intervals"
    return qubits_panel(title, report.qubits, charts)


def drift_panel(drift: ReadoutDrift) -> Panel:
    """Each qubit's changes. Those that are significant have a star."""
    names = [f"{qubit}*" if qubit in drift.drifted else qubit for qubit in drift.changes]
    up, down, tilts = np.reshape(list(drift.changes.values()), (-1, 3)).T
    charts = [Chart("change of flips", {"P(1|0)": (up, None), "P(0|1)": (down, None)})]
    if np.isfinite(tilts).any():
        charts.append(Chart("change of tilt (rad)", {"": (tilts, None)}))
    others = drift.other_changes or {}
    for name in ("Starts in 1", "Mean flip", "Over-rotation", "Leakage"):
        rises = np.array([others.get(qubit, {}).get(name, np.nan) for qubit in drift.changes])
        if np.isfinite(rises).any():
            charts.append(Chart(f"Δ {name}", {"": (rises, None)}))
    return qubits_panel("Drift (* significant)", names, charts)


def preparation_panel(preparation: Preparation) -> Panel:
    """Each qubit's errors of preparation."""
    qubits = preparation.physical_qubits
    title = "Preparation, with one standard error"
    return qubits_panel(title, qubits, preparation_charts(preparation, qubits))


def distribution_panel(values: dict[str, float]) -> Panel:
    """The largest quasi-probabilities."""
    largest = sorted(sorted(values, key=lambda key: -abs(values[key]))[:_MAX_BARS])

    def draw(figure: SubFigure) -> None:
        ax = figure.subplots()
        ax.barh(largest, [values[key] for key in largest])
        ax.invert_yaxis()
        ax.set(xlabel="quasi-probability")

    title = f"{len(largest)} of {len(values):,} outcomes"
    return Panel(title, WIDTH, 1.5 + 0.2 * len(largest), draw)
