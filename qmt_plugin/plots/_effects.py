"""Heat maps of effects and of the measurement channel."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from qmt_plugin._types import RealArray
from qmt_plugin.operators._channel import measurement_channel
from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.operators._pauli import PAULI_LETTERS
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import product_labels
from qmt_plugin.plots._panel import Panel, literal
from qmt_plugin.tomography._result import TomographyResult

_MAX_EFFECTS = 8
_MAX_TICKS = 16


def effects_panel(povm: POVM, ideal: POVM | None, name: str) -> Panel:
    """One row per outcome: real and imaginary parts of the effect, its ideal and the difference."""
    shown = min(povm.num_outcomes, _MAX_EFFECTS)
    stacks = {name: povm.effects[:shown]}
    if ideal is not None:
        stacks["Ideal"] = ideal.effects[:shown]
        stacks["Difference"] = stacks[name] - stacks["Ideal"]
    ticks = default_labels(povm.dim)[:: max(1, povm.dim // 4)]
    common = max(np.abs(stack).max() for key, stack in stacks.items() if key != "Difference")

    def draw(figure: SubFigure) -> None:
        rest = f" (first {shown} of {povm.num_outcomes})" if shown < povm.num_outcomes else ""
        figure.suptitle(f"Effects{rest}", fontweight="bold")
        axes = figure.subplots(shown, 2 * len(stacks), squeeze=False)
        for group, (title, stack) in enumerate(stacks.items()):
            limit = np.abs(stack).max() if title == "Difference" else common
            block = axes[:, 2 * group : 2 * group + 2]
            for column, (part, matrices) in enumerate({"Re": stack.real, "Im": stack.imag}.items()):
                block[0, column].set_title(f"{title}, {part}", fontsize=9)
                for ax, matrix in zip(block[:, column], matrices, strict=True):
                    image = heat_map(ax, matrix, limit, ticks, max(1, povm.dim // 4))
                    ax.label_outer(remove_inner_ticks=True)
            bar = figure.colorbar(image, ax=block, location="bottom", shrink=0.8, pad=0.02)
            bar.locator = MaxNLocator(4, symmetric=True)
        for ax, label in zip(axes[:, 0], povm.labels, strict=False):
            ax.set_ylabel(f"outcome {literal(label)}", fontsize=9)

    return Panel(1 + 3.1 * len(stacks), 1.4 + 1.35 * shown, draw)


def channel_panel(result: TomographyResult) -> Panel:
    """The half-sided noisy channel, the ideal one, and their difference."""
    noisy = result.channel()
    assert result.ideal is not None
    ideal = measurement_channel(result.ideal, result.ideal)
    step = max(1, len(noisy) // _MAX_TICKS)
    ticks = product_labels([PAULI_LETTERS] * (result.povm.num_qubits or 0))[::step]
    common = max(np.abs(noisy).max(), np.abs(ideal).max())
    matrices = {"Reconstructed": noisy, "Ideal": ideal, "Difference": noisy - ideal}

    def draw(figure: SubFigure) -> None:
        figure.suptitle("Half-sided channel (Pauli transfer matrix)", fontweight="bold")
        for ax, (title, matrix) in zip(figure.subplots(1, 3), matrices.items(), strict=True):
            limit = np.abs(matrix).max() if title == "Difference" else common
            figure.colorbar(heat_map(ax, matrix, limit, ticks, step), ax=ax, shrink=0.7)
            ax.set_title(title, fontsize=9)
            ax.set_xlabel("input", fontsize=9)
        figure.axes[0].set_ylabel("output", fontsize=9)

    return Panel(10.3, 3.5, draw)


def heat_map(
    ax: Axes, matrix: RealArray, limit: float, ticks: Sequence[str], step: int
) -> AxesImage:
    """Draw a matrix on a scale from ``-limit`` to ``limit``, and label every ``step``-th row."""
    # The floor keeps rounding noise from being drawn as structure.
    limit = max(limit, 1e-9)
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    positions = range(0, len(matrix), step)
    ax.set_xticks(
        positions, ticks, fontsize=7, rotation=90 if len(ticks[0]) * len(ticks) > 8 else 0
    )
    ax.set_yticks(positions, ticks, fontsize=7)
    return image
