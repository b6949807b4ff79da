"""Figures that are stacked from panels."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.figure import Figure, SubFigure

from qmt_plugin.base._printable import printable

WIDTH = 8.0
_MAX_TICKS = 36


@dataclass(frozen=True)
class Panel:
    """A part of a figure: what it shows, its size in inches, and how to draw it."""

    title: str
    width: float
    height: float
    draw: Callable[[SubFigure], None]


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()

    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        # Once a cell has shown it, the inline backend must not show it again at the cell's end.
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


def figure_of(panels: Sequence[Panel], with_pyplot: bool = False) -> Figure:
    """Stack panels from top to bottom. Without pyplot, no window or list keeps the figure."""
    heights = [panel.height for panel in panels]
    size = (max(panel.width for panel in panels), sum(heights))
    if with_pyplot:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=_NotebookFigure)
    else:
        figure = Figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(len(panels), 1, height_ratios=heights)
    for row, panel in enumerate(panels):
        part = figure.add_subfigure(grid[row])
        part.suptitle(literal(panel.title), fontweight="bold")
        panel.draw(part)
    return figure


def literal(label: str) -> str:
    """Keep Matplotlib from reading a user's label as a formula, or looking for controls' glyphs."""
    return printable(label).replace("$", r"\$")


def name_ticks(axis: Any, labels: Sequence[object], size: float = 8) -> None:
    """Label the whole numbers of an axis, or every few of them."""
    positions = range(0, len(labels), max(1, math.ceil(len(labels) / _MAX_TICKS)))
    texts = [literal(str(labels[position])) for position in positions]
    crowded = axis.axis_name == "x" and sum(map(len, texts)) > 60
    axis.set_ticks(positions, texts, fontsize=size, rotation=90 if crowded else 0)
