"""The assignment matrix of a tomography result."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import SubFigure
from matplotlib.ticker import FuncFormatter

from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._linalg import projectors
from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.plots._names import state_name
from qmt_plugin.plots._panel import WIDTH, Panel, name_ticks
from qmt_plugin.tomography._bootstrap import Bootstrap
from qmt_plugin.tomography._result import TomographyResult
from qmt_plugin.uncertainty._estimate import Estimate

# Error bars are drawn up to this dimension, from so many samples, and written up to that one.
_MOST_SAMPLED, _SAMPLES, _MOST_WRITTEN = 32, 200, 8
_ONE_SIGMA = 0.6827
_LEAST_CHANCE = 1e-3


def bootstrap_of(result: TomographyResult) -> Bootstrap | None:
    """Return samples whose intervals span one standard error, if the result allows them."""
    if result._fixed_shot_fit is None or result.povm.effects.size > _MOST_SAMPLED**3:
        return None
    return Bootstrap(result._unconstrained, _ONE_SIGMA, _SAMPLES, seed=0)


def assignment_panel(result: TomographyResult, bootstrap: Bootstrap | None) -> Panel:
    """The chance of each outcome for each state of the ideal basis, or the computational one."""
    povm = result.povm
    if result.ideal is None or result.assignment_fidelity is None:
        states, names = projectors(np.eye(povm.dim, dtype=complex)), list(default_labels(povm.dim))
    else:
        states = result.ideal.effects
        names = [state_name(s) or f"ideal {j}" for s, j in zip(states, povm.labels, strict=True)]

    def chances(effects: ComplexArray) -> RealArray:
        return (
            effects.reshape(*effects.shape[:-2], -1) @ states.reshape(povm.dim, -1).T.conj()
        ).real

    interval = None if bootstrap is None else bootstrap.linear(chances)
    matrix = (chances(povm.effects) if interval is None else interval.value).clip(0, 1)
    is_written = max(matrix.shape) <= _MOST_WRITTEN

    def draw(figure: SubFigure) -> None:
        ax, norm = figure.subplots(), LogNorm(_LEAST_CHANCE, 1, clip=True)
        image = ax.imshow(matrix, cmap="Blues", norm=norm, aspect="auto")
        percents = FuncFormatter(lambda chance, _: f"{100 * chance:g}%")
        figure.colorbar(image, ax=ax, label="probability", format=percents)
        for (row, column), chance in np.ndenumerate(matrix if is_written else np.empty((0, 0))):
            text = f"{chance:.4f}"
            if interval is not None:
                error = (interval.high[row, column] - interval.low[row, column]) / 2
                text = str(Estimate(chance, max(error, 1e-9))).replace(" ±", "\n±")
            colour, size = "white" if chance > 0.08 else "black", 7 if povm.dim > 4 else 10
            ax.text(column, row, text, color=colour, size=size, ha="center", va="center")
        name_ticks(ax.xaxis, names, 10 if is_written else 7)
        name_ticks(ax.yaxis, povm.labels, 10 if is_written else 7)
        is_named = not any(name.startswith("ideal") for name in names)
        meaning = "" if is_named else " (ideal k is the one that should give k)"
        ax.set(xlabel=f"prepared state{meaning}", ylabel="outcome")

    bars = ", with one standard error" if is_written and interval is not None else ""
    return Panel(f"Assignment matrix{bars}", WIDTH, min(6, 1.8 + 0.55 * len(matrix)), draw)
