"""One panel each for counts, shadows and the small results."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from qmt_plugin._errors import InputError, QMTWarning
from qmt_plugin.plots._panel import Panel, literal
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.readout._drift import ReadoutDrift
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._shadow import Shadow
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._diagnostics import Diagnostics

_MAX_TICKS = 36
_MAX_BARS = 32


def counts_panel(data: TomographyData) -> Panel:
    """The frequency of each outcome for each probe."""

    def draw(figure: SubFigure) -> None:
        ax = figure.subplots()
        image = ax.imshow(data._frequencies().T, aspect="auto", vmin=0, cmap="Blues")
        figure.colorbar(image, ax=ax, label="frequency")
        name_ticks(ax.xaxis, data.probes.labels)
        name_ticks(ax.yaxis, data.outcome_labels)
        ax.set(title="Counts", xlabel="probe", ylabel="outcome")

    return Panel(9, 4, draw)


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
    series = {f"<{p}>": np.transpose([component(p, qubit) for qubit in qubits]) for p in "XYZ"}
    return _points_panel("One-qubit expectation values", qubits, series, "± one standard error")


def calibration_panel(calibration: ShadowCalibration) -> Panel:
    """The most by which an outcome's probability is off, for each qubit and basis."""
    pairs = zip(calibration.effects, calibration.ideal, strict=True)
    errors = [np.abs(np.linalg.eigvalsh(real - ideal)).max(axis=(1, 2)) for real, ideal in pairs]
    series = {
        f"basis {b}": ([row[b] if b < len(row) else math.nan for row in errors], None)
        for b in range(max(map(len, errors)))
    }
    return _points_panel("Calibration", calibration.physical_qubits, series, "largest error")


def diagnostics_panel(report: Diagnostics) -> Panel:
    """Each qubit's assignment errors and tilt, with their intervals."""
    flips = report.assignment_errors
    intervals = {"P(1|0)": flips[:, 0], "P(0|1)": flips[:, 1], "tilt (rad)": report.tilts}
    series = {n: (i.value, [i.value - i.low, i.high - i.value]) for n, i in intervals.items()}
    return _points_panel("Readout", report.qubits, series, f"{100 * flips.confidence:g}% intervals")


def drift_panel(drift: ReadoutDrift) -> Panel:
    """Each qubit's changes. Those that are significant have a star."""
    names = [f"{qubit}*" if qubit in drift.drifted else qubit for qubit in drift.changes]
    columns = np.reshape(list(drift.changes.values()), (-1, 3)).T
    named = zip(("P(1|0)", "P(0|1)", "tilt (rad)"), columns, strict=True)
    series = {name: (column, None) for name, column in named if not np.isnan(column).any()}
    return _points_panel("Drift (* significant)", names, series, "change")


def preparation_panel(preparation: Preparation) -> Panel:
    """Each qubit's errors of preparation, with one standard error and the population's gauge."""
    gauges = list(preparation.gauges.values())
    columns = {
        "population": (preparation.populations, gauges),
        "over-rotation": (preparation.over_rotations, 0),
        "leakage": (preparation.leakage, 0),
    }
    series = {}
    for name, (estimates, gauge) in columns.items():
        values, errors = np.array([(one.value, one.stderr) for one in estimates.values()]).T
        if np.isfinite(errors).all():
            series[name] = values, errors + gauge
    return _points_panel("Preparation", preparation.physical_qubits, series, "share")


def distribution_panel(values: dict[str, float]) -> Panel:
    """The largest quasi-probabilities."""
    largest = sorted(sorted(values, key=lambda key: -abs(values[key]))[:_MAX_BARS])

    def draw(figure: SubFigure) -> None:
        ax = figure.subplots()
        ax.barh(largest, [values[key] for key in largest])
        ax.invert_yaxis()
        ax.set(title=f"{len(largest)} of {len(values):,} outcomes", xlabel="quasi-probability")

    return Panel(9, 1.5 + 0.2 * len(largest), draw)


def _points_panel(title: str, qubits: Sequence[object], series: dict[str, Any], unit: str) -> Panel:
    def draw(figure: SubFigure) -> None:
        ax: Axes = figure.subplots()
        for index, (name, (values, errors)) in enumerate(series.items()):
            offset = 0.5 * ((index + 0.5) / len(series) - 0.5)
            ax.errorbar(np.arange(len(qubits)) + offset, values, errors, fmt="o", ms=4, label=name)
        ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        name_ticks(ax.xaxis, list(map(str, qubits)))
        ax.set(title=title, xlabel="qubit", ylabel=unit, xlim=(-0.6, len(qubits) - 0.4))
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))

    return Panel(9, 3.5, draw)


def name_ticks(axis: Any, labels: Sequence[str]) -> None:
    positions = range(0, len(labels), max(1, math.ceil(len(labels) / _MAX_TICKS)))
    texts = [literal(labels[position]) for position in positions]
    crowded = axis.axis_name == "x" and sum(map(len, texts)) > 80
    axis.set_ticks(positions, texts, fontsize=7, rotation=90 if crowded else 0)
