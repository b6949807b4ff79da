"""Figures that are stacked from panels."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure, SubFigure

from qmt_plugin._printable import printable


@dataclass(frozen=True)
class Panel:
    """A part of a figure: its size in inches, and how to draw it."""

    width: float
    height: float
    draw: Callable[[SubFigure], None]


class _NotebookFigure(Figure):
    """Shows in notebooks without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def figure_of(panels: Sequence[Panel]) -> Figure:
    """Stack panels from top to bottom."""
    heights = [panel.height for panel in panels]
    size = (max(panel.width for panel in panels), sum(heights))
    figure = _NotebookFigure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(len(panels), 1, height_ratios=heights)
    for row, panel in enumerate(panels):
        panel.draw(figure.add_subfigure(grid[row]))
    return figure


def literal(label: str) -> str:
    """Keep Matplotlib from reading a user's label as a formula, or looking for controls' glyphs."""
    return printable(label).replace("$", r"\$")
