"""Figures of instruments."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import SubFigure

from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.plots._effects import heat_map
from qmt_plugin.plots._panel import WIDTH, Panel, literal
from qmt_plugin.plots._qubits import Chart, qubits_panel
from qmt_plugin.tomography._instrument._result import InstrumentResult

_MAX_OUTCOMES = 4
# The colours are linear up to this size and logarithmic beyond, so that errors show beside ones.
_LINEAR_UP_TO = 0.01


def instrument_panels(results: Sequence[InstrumentResult]) -> list[Panel]:
    """The figures of merit of all instruments, and the Choi matrices of the worst."""
    if results[0].ideal is None:
        return [_choi_panel(results[0], "")]
    worst = min(results, key=lambda result: result.qndness.value)
    return [
        _figures_panel(results),
        _choi_panel(worst, ", the least QND" if len(results) > 1 else ""),
    ]


def _figures_panel(results: Sequence[InstrumentResult]) -> Panel:
    series = {
        "1 - readout fidelity": [(1 - r.fidelity.value, r.fidelity.stderr) for r in results],
        "1 - QND-ness": [(1 - r.qndness.value, r.qndness.stderr) for r in results],
        "destructiveness": [(r.destructiveness.value, r.destructiveness.stderr) for r in results],
    }
    columns = {name: np.transpose(pairs) for name, pairs in series.items()}
    chart = Chart(
        "error", {name: (bars[0].clip(0), bars[1]) for name, bars in columns.items()}, True
    )
    title = "Errors of the measurement, with one standard error"
    return qubits_panel(title, list(map(_name, results)), [chart])


def _choi_panel(result: InstrumentResult, remark: str) -> Panel:
    shown, states = result.choi[:_MAX_OUTCOMES], default_labels(result.povm.dim)
    step = max(1, len(states) ** 2 // 16)
    ticks = [f"{before}→{after}" for before in states for after in states][::step]

    of = f" of qubit {_name(result)}{remark}" if result.physical_qubits else ""
    rest = f" (first {len(shown)})" if len(shown) < len(result.choi) else ""

    def draw(figure: SubFigure) -> None:
        axes = figure.subplots(-(-len(shown) // 2), 4, squeeze=False)
        parts = [
            (f"{n}, outcome {literal(label)}", part(matrix))
            for matrix, label in zip(shown, result.povm.labels, strict=False)
            for n, part in (("Re", np.real), ("Im", np.imag))
        ]
        for ax, (title, matrix) in zip(axes.flat, parts, strict=False):
            image = heat_map(ax, matrix, 1, ticks, step)
            image.set_norm(SymLogNorm(_LINEAR_UP_TO, vmin=-1, vmax=1))
            ax.set_title(title, fontsize=9)
        for ax in axes.flat[len(parts) :]:
            ax.set_axis_off()
        figure.colorbar(
            image, ax=axes, shrink=0.8, ticks=[-1, -0.1, -0.01, 0, 0.01, 0.1, 1], format="%g"
        )

    return Panel(
        f"Choi matrices{of}{rest}, by input → output", WIDTH, 0.5 + 2.1 * -(-len(shown) // 2), draw
    )


def _name(result: InstrumentResult) -> str:
    return ", ".join(map(str, result.physical_qubits))
