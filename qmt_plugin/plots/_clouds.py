"""A qubit's IQ points, the weight of each point, and its assignment matrix."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from qmt_plugin.plots._panel import WIDTH, Panel, literal
from qmt_plugin.readout._assignment import LevelCluster

_MOST_QUBITS, _MOST_POINTS, _PIXELS, _MOST_WRITTEN = 6, 1500, 200, 6
# The picture reaches so many widths beyond the clouds' centres.
_MARGIN = 3.5


def level_panels(clusters: Sequence[LevelCluster]) -> list[Panel]:
    """One row for each qubit that has more outcomes than bits, or for the worst few."""
    ranked = sorted(
        clusters, key=lambda cluster: cluster.frequencies[1, 1] - cluster.frequencies[0, 1]
    )
    shown = [cluster for cluster in clusters if cluster in ranked[:_MOST_QUBITS]]

    def draw(figure: SubFigure) -> None:
        for cluster, row in zip(shown, figure.subplots(len(shown), 3, squeeze=False), strict=True):
            (_outcomes if cluster.clouds is None else _plane)(cluster, row[0], row[1])
            _matrix(cluster, row[2])
            row[0].set_title(literal(f"Qubit {cluster.qubits[0]}"), size=10)
            row[1].set_title("Weight for Z", size=10)

    title = "Outcomes and their weights" + (
        f", on the {len(shown)} worst qubits" if len(shown) < len(clusters) else ""
    )
    return [Panel(title, WIDTH, 0.4 + 2.4 * len(shown), draw)] if shown else []


def _plane(cluster: LevelCluster, scatter: Axes, weights: Axes) -> None:
    clouds = cluster.clouds
    assert clouds is not None
    for level, points in enumerate(cluster.assignment.points or ()):
        some = points[:: -(-len(points) // _MOST_POINTS)]
        scatter.plot(some.real, some.imag, ".", ms=1.5, alpha=0.6, label=str(level))
    scatter.legend(markerscale=6, fontsize=8, handletextpad=0, borderpad=0.2, loc="upper right")
    middle = clouds.centres.mean()
    reach = np.abs(clouds.centres - middle).max() + _MARGIN * clouds.width
    steps = np.linspace(-reach, reach, _PIXELS)
    grid = middle + steps + 1j * steps[:, None]
    values = (cluster.duals[0] - cluster.duals[1])[clouds.cells(grid.ravel())].reshape(grid.shape)
    box = grid[0, 0].real, grid[-1, -1].real, grid[0, 0].imag, grid[-1, -1].imag
    size = np.abs(values).max() or 1
    image = weights.imshow(values, "RdBu", origin="lower", extent=box, vmin=-size, vmax=size)
    weights.figure.colorbar(image, ax=weights, shrink=0.7)
    for ax in (scatter, weights):
        ax.set(xlim=box[:2], ylim=box[2:], xlabel="I", aspect="equal")
        ax.tick_params(labelsize=7)
    scatter.set_ylabel("Q")


def _outcomes(cluster: LevelCluster, chances: Axes, weights: Axes) -> None:
    edges = np.arange(cluster.duals.shape[1] + 1) - 0.5
    for level, row in enumerate(cluster.poles.frequencies):
        chances.stairs(row, edges, label=str(level))
    chances.legend(fontsize=8)
    weights.stairs(cluster.duals[0] - cluster.duals[1], edges, fill=True)
    for ax in (chances, weights):
        ax.set_xlabel("outcome")
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def _matrix(cluster: LevelCluster, ax: Axes) -> None:
    matrix = cluster.assignment.matrix
    ax.imshow(matrix, "Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), chance in np.ndenumerate(
        matrix[: len(matrix) * (len(matrix) <= _MOST_WRITTEN)]
    ):
        colour = "white" if chance > 0.6 else "black"
        ax.text(column, row, f"{chance:.3f}", color=colour, size=8, ha="center", va="center")
    read = "outcome" if cluster.clouds is None else "nearest cloud"
    ax.set(xticks=range(matrix.shape[1]), xlabel="prepared level", ylabel=read)
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set_title("Assignment matrix", size=10)
