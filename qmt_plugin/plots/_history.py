"""Each qubit's figures over time."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from qmt_plugin.base._types import Qubit
from qmt_plugin.plots._panel import WIDTH, Panel, literal
from qmt_plugin.readout._history import ReadoutHistory

_COLUMNS, _PER_PANEL = 4, 24
# Every qubit shows these, and any other figure only if that is the one that moved.
_USUAL = "P(1|0)", "P(0|1)", "Mean flip", "Starts in 1"


def history_panels(history: ReadoutHistory) -> list[Panel]:
    """A small chart for each qubit, with those that moved first."""
    moved, panels = history.moved, []
    steady = [qubit for qubit in history.p_values if qubit not in moved]
    for title, qubits in (("Qubits that moved, the most first", moved), ("Steady qubits", steady)):
        for start in range(0, len(qubits), _PER_PANEL):
            shown = qubits[start : start + _PER_PANEL]
            height = 1.0 + 1.3 * -(-len(shown) // _COLUMNS)
            name = f"{title}, in %, with one standard error"
            panels.append(Panel(name, WIDTH, height, partial(_draw, history, shown)))
    return panels


def _draw(history: ReadoutHistory, qubits: Sequence[Qubit], figure: SubFigure) -> None:
    columns = min(_COLUMNS, len(qubits))
    axes = figure.subplots(-(-len(qubits) // columns), columns, squeeze=False).ravel()
    moved, legend = set(history.moved), dict[str, Any]()
    for ax, qubit in zip(axes, qubits, strict=False):
        _qubit(history, qubit, history.leading[qubit] if qubit in moved else None, ax)
        legend |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    for ax in axes[len(qubits) :]:
        ax.set_visible(False)
    figure.legend(
        [*legend.values()],
        [*legend],
        loc="outside lower center",
        ncols=5,
        frameon=False,
        fontsize=8,
    )


def _qubit(history: ReadoutHistory, qubit: Qubit, leading: str | None, ax: Axes) -> None:
    times, is_dated = history.times, hasattr(history.times[0], "timestamp")
    places = np.array([time.timestamp() if is_dated else time for time in times], dtype=float)
    for name, rows in history.figures[qubit].items():
        if name in _USUAL or name == leading:
            colour, label = (
                (f"C{_USUAL.index(name)}", name) if name in _USUAL else ("k", "as in the title")
            )
            ax.errorbar(
                places,
                100 * rows[:, 0],
                100 * rows[:, 1],
                fmt=".-",
                ms=2.5,
                lw=0.6,
                color=colour,
                label=label,
            )
    ax.set_title(literal(f"Qubit {qubit}" + (f": {leading}" if leading else "")), fontsize=8)
    form = "%d %b" if np.ptp(places) > 2 * 86_400 else "%H:%M"
    ticks = sorted({0, len(times) // 2, len(times) - 1})
    ax.set_xticks(places[ticks], [format(times[k], form if is_dated else "") for k in ticks])
    ax.yaxis.set_major_locator(MaxNLocator(4))
    ax.tick_params(labelsize=7)
