"""Figures of merit, qubit by qubit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from qmt_plugin.base._types import RealArray
from qmt_plugin.plots._panel import WIDTH, Panel, name_ticks
from qmt_plugin.uncertainty._estimate import Estimate

# Probabilities are drawn on a logarithmic scale if they span more than this factor.
_WIDE_RANGE = 8


@dataclass(frozen=True, eq=False)
class Chart:
    """One pair of axes, with a point for each qubit in each series.

    Attributes:
        label: That of the vertical axis.
        series: Values and their errors, by name. NaN is left out.
        is_probability: Whether they are shown in percent, on a scale that tells small ones apart.
        floor: What noise alone stays below in 95% of runs, for each qubit.
        marked: The qubits to ring, by their place, and what that means.
    """

    label: str
    series: Mapping[str, tuple[ArrayLike, ArrayLike | None]]
    is_probability: bool = False
    floor: RealArray | None = None
    marked: tuple[str, Collection[int]] = ("", ())


def with_errors(estimates: Collection[Estimate]) -> tuple[RealArray, RealArray]:
    """Return a series of estimates. Those with an infinite error are not known."""
    values, errors = np.array([(estimate.value, estimate.stderr) for estimate in estimates]).T
    return np.where(np.isfinite(errors), values, np.nan), np.where(np.isfinite(errors), errors, 0)


def qubits_panel(title: str, qubits: Sequence[object], charts: Sequence[Chart]) -> Panel:
    """Stack charts over one axis of qubits."""

    def draw(figure: SubFigure) -> None:
        axes = figure.subplots(len(charts), 1, sharex=True, squeeze=False)[:, 0]
        for ax, chart in zip(axes, charts, strict=True):
            _draw(ax, chart, len(qubits))
        name_ticks(axes[-1].xaxis, qubits)
        axes[-1].set(xlabel="qubit", xlim=(-0.6, len(qubits) - 0.4))
        figure.align_ylabels()

    return Panel(title, WIDTH, 1.1 + 1.7 * len(charts), draw)


def _draw(ax: Axes, chart: Chart, count: int) -> None:
    places, size = np.arange(count), 4.5 if count <= 40 else 2.5
    if chart.floor is not None:
        edges, floor = np.arange(count + 1) - 0.5, np.nan_to_num(chart.floor)
        ax.stairs(floor, edges, fill=True, color="0.87", label="noise floor (95%)")
    named = zip(chart.series.items(), cycle("osv^D"))
    for number, ((name, (values, errors)), marker) in enumerate(named):
        spots = places + 0.4 * ((number + 0.5) / len(chart.series) - 0.5)
        ax.errorbar(spots, values, errors, fmt=marker, ms=size, lw=0.8, label=name)
    meaning, marked = chart.marked[0], sorted(chart.marked[1])
    points = np.array([values for values, _ in chart.series.values()], dtype=float)
    if marked:
        ax.plot(marked, points[0, marked], "o", ms=2.4 * size, mfc="none", mec="k", label=meaning)
    known = points[np.isfinite(points)]
    if chart.is_probability:
        _scale_probabilities(ax, known)
    elif (known >= 0).all():
        ax.set_ylim(bottom=0)
    else:
        ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.set_ylabel(chart.label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4, frameon=False, fontsize=8)


def _scale_probabilities(ax: Axes, values: RealArray) -> None:
    positive = values[values > 1e-6]
    if len(positive) and positive.max() > _WIDE_RANGE * positive.min():
        # Linear below the least value, so that a zero has a place too.
        least = 10 ** np.floor(np.log10(max(positive.min(), 1e-4)))
        ax.set_yscale("symlog", linthresh=least, linscale=0.3)
        ax.yaxis.set_major_locator(
            LogLocator(subs=(1,) if positive.max() > 300 * least else (1, 3))
        )
        ax.yaxis.set_minor_formatter(NullFormatter())
        ax.set_ylim(least if values.min() >= least else -0.2 * least, min(1.2, 2 * positive.max()))
        ax.set_yticks([y for y in ax.get_yticks() if least * 0.99 <= y <= ax.get_ylim()[1]])
        ax.grid(axis="y", color="0.92")
    else:
        top = max(ax.get_ylim()[1], 1.1 * values.max(initial=0))
        ax.set_ylim(min(0, 1.2 * values.min(initial=0)), top)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda chance, _: f"{100 * chance:.3g}%"))
