"""A target's part of Qibocal's report."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from plotly import graph_objects, subplots
from qibocal.protocols.utils import table_html

from qmt_plugin.base._types import ComplexArray, RealArray

_MOST_NUMBERS, _MOST_POINTS = 64, 1500


@dataclass(frozen=True)
class HeatMap:
    """Probabilities of shape ``(rows, columns)``, with the title and labels of each axis."""

    title: str
    values: RealArray
    rows: tuple[str, Sequence[object]]
    columns: tuple[str, Sequence[object]]


@dataclass(frozen=True)
class Scatter:
    """The IQ points of each level."""

    title: str
    points: Sequence[ComplexArray]


def figure_of(maps: Sequence[HeatMap | Scatter]) -> Any:
    """Draw maps side by side: Qibocal's report would repeat all but the last of several figures."""
    titles = [chart.title for chart in maps]
    figure = subplots.make_subplots(cols=len(maps), subplot_titles=titles, horizontal_spacing=0.1)
    for place, panel in enumerate(maps, 1):
        if isinstance(panel, Scatter):
            for level, points in enumerate(panel.points):
                some = points[:: -(-len(points) // _MOST_POINTS)]
                marks = {"x": some.real.tolist(), "y": some.imag.tolist(), "marker": {"size": 3}}
                figure.add_scatter(**marks, mode="markers", name=str(level), row=1, col=place)
            figure.update_xaxes(title="I", row=1, col=place).update_yaxes(
                title="Q", row=1, col=place
            )
            figure.update_layout(legend={"orientation": "h"})
            continue
        # The report loads a release of Plotly that reads lists, but no packed arrays.
        cells = graph_objects.Heatmap(z=panel.values.tolist(), coloraxis="coloraxis", name="")
        figure.add_trace(cells, row=1, col=place)
        figure.update_xaxes(_axis(*panel.columns), row=1, col=place)
        figure.update_yaxes(_axis(*panel.rows), autorange="reversed", row=1, col=place)
        for (y, x), value in np.ndenumerate(
            panel.values if panel.values.size <= _MOST_NUMBERS else []
        ):
            font = {"color": "white" if value > 0.6 else "black"}
            text = {"text": f"{value:.3f}", "font": font, "showarrow": False}
            figure.add_annotation(text, x=x, y=y, row=1, col=place)
    return figure.update_layout(coloraxis={"colorscale": "Blues", "cmin": 0, "cmax": 1})


def table_of(rows: Sequence[tuple[object, str, object]], remarks: Sequence[str]) -> str:
    """Lay out qubits, names and values in Qibocal's style, which escapes nothing itself."""
    columns = ([html.escape(str(cell)) for cell in column] for column in zip(*rows, strict=True))
    table = table_html(dict(zip(("Qubit", "Parameters", "Values"), columns, strict=True)))
    return table + "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)


def _axis(title: str, labels: Sequence[object]) -> dict[str, Any]:
    places = list(range(0, len(labels), -(-len(labels) // 36)))
    ticks = [html.escape(str(labels[place])) for place in places]
    return {"title": title, "tickmode": "array", "tickvals": places, "ticktext": ticks}
