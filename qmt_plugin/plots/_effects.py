"""Heat maps of effects and of the measurement channel."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._channel import measurement_channel
from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.operators._pauli import PAULI_LETTERS
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import product_labels
from qmt_plugin.plots._panel import WIDTH, Panel, literal
from qmt_plugin.tomography._result import TomographyResult

_MAX_EFFECTS = 8
_MAX_TICKS = 16


def effect_panels(povm: POVM, ideal: POVM | None) -> list[Panel]:
    """The effects, and then their difference from the ideal ones if those are known."""
    panels = [_matrices_panel("Effects", povm, povm.effects)]
    if ideal is not None:
        panels.append(
            _matrices_panel("Effects minus the ideal ones", povm, povm.effects - ideal.effects)
        )
    return panels


def _matrices_panel(title: str, povm: POVM, matrices: ComplexArray) -> Panel:
    """One column per outcome, with the real part above the imaginary one."""
    shown, step = matrices[:_MAX_EFFECTS], max(1, povm.dim // 4)
    ticks = default_labels(povm.dim)[::step]

    def draw(figure: SubFigure) -> None:
        axes = figure.subplots(2, len(shown), squeeze=False, sharex=True, sharey=True)
        for row, (name, part) in zip(
            axes, {"real": shown.real, "imaginary": shown.imag}.items(), strict=True
        ):
            row[0].set_ylabel(f"{name} part", fontsize=9)
            for ax, matrix in zip(row, part, strict=True):
                image = heat_map(ax, matrix, np.abs(shown).max(), ticks, step)
        for ax, label in zip(axes[0], povm.labels, strict=False):
            ax.set_title(f"outcome {literal(label)}", fontsize=9 if len(shown) <= 4 else 7)
        figure.colorbar(image, ax=axes, shrink=0.9).locator = MaxNLocator(4, symmetric=True)

    rest = f" (first {len(shown)} of {len(matrices)})" if len(shown) < len(matrices) else ""
    height = 1.1 + 2 * min(1.4, (WIDTH - 2) / len(shown))
    return Panel(f"{title}{rest}, in the computational basis", WIDTH, height, draw)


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
        for ax, (title, matrix) in zip(figure.subplots(1, 3), matrices.items(), strict=True):
            limit = np.abs(matrix).max() if title == "Difference" else common
            figure.colorbar(heat_map(ax, matrix, limit, ticks, step), ax=ax, shrink=0.7)
            ax.set_title(title, fontsize=9)
            ax.set_xlabel("input", fontsize=9)
        figure.axes[0].set_ylabel("output", fontsize=9)

    return Panel("Half-sided channel (Pauli transfer matrix)", 9.5, 3.2, draw)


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
