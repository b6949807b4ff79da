"""A device's readout, on its coupling map."""

import math
from itertools import pairwise

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import SubFigure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist, pdist

from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.plots._panel import WIDTH, Panel, literal
from qmt_plugin.readout._model import ReadoutModel

_MAX_LABELS = 200
_LEAST_ERROR = 1e-4
# In units of one coupling's length.
_CLOSEST = 0.45
_RED, _ORANGE = "#d62728", "#ff7f0e"


def device_panel(model: ReadoutModel) -> Panel:
    """Each qubit's mean error on the coupling map, with tilts, dead qubits and crosstalk."""
    qubits = model.physical_qubits
    index = {qubit: place for place, qubit in enumerate(qubits)}
    edges = np.array([[index[a], index[b]] for a, b in model._couplings], dtype=int).reshape(-1, 2)
    spots = _spots(len(qubits), edges) if len(edges) else None
    # A dense graph, such as an ion trap's, has no drawing in which the qubits stay apart.
    if spots is None or pdist(spots).min() < _CLOSEST:
        spots, edges = _grid(len(qubits)), edges[:0]
    detectors = [model._detectors[qubit] for qubit in qubits]
    errors = np.array([sum(detector.flips) / 2 for detector in detectors]).clip(_LEAST_ERROR)
    dead = np.array([detector.dead for detector in detectors])
    tilted = np.array([detector.correction is not None for detector in detectors])
    links = {*model.crosstalk, *(p for g in model.clusters for p in pairwise(g))}
    x, y = spots.T
    extent = np.ptp(spots, axis=0) + 1.4
    inch = min(0.8, (WIDTH - 1.3) / extent[0], 8 / extent[1])
    area = (0.72 * 72 * inch) ** 2
    alive = errors[~dead] if not dead.all() else errors
    norm = LogNorm(alive.min() / 1.2, alive.max() * 1.2)

    def draw(figure: SubFigure) -> None:
        ax = figure.subplots()
        ax.add_collection(LineCollection(list(spots[edges]), colors="0.75", zorder=0))
        for number, pair in enumerate(sorted(links, key=str)):
            start, end = spots[[index[qubit] for qubit in pair]]
            # An arc, so that it cannot be taken for a link to the qubits that it passes.
            t = np.linspace(0, 1, 30)[:, None]
            arc = start + t * (end - start) + t * (1 - t) * (end - start)[::-1] * [-0.8, 0.8]
            ax.plot(*arc.T, color=_RED, lw=2.5, zorder=1, label=None if number else "crosstalk")
        dots = ax.scatter(x[~dead], y[~dead], area, errors[~dead], cmap="viridis_r", norm=norm)
        if tilted.any():
            ax.scatter(
                x[tilted], y[tilted], area, "none", edgecolors=_ORANGE, lw=2.5, label="tilted"
            )
        if dead.any():
            ax.scatter(x[dead], y[dead], area, "white", marker="s", edgecolors=_RED, label="dead")
        for place, qubit in enumerate(qubits if len(qubits) <= _MAX_LABELS else ()):
            colour = "white" if norm(errors[place]) > 0.45 and not dead[place] else "black"
            name, size = literal(str(qubit)), min(10, 22 * inch)
            ax.text(x[place], y[place], name, color=colour, size=size, ha="center", va="center")
        low, high = spots.min(axis=0) - 0.7, spots.max(axis=0) + 0.7
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        ax.set_axis_off()
        bar = figure.colorbar(dots, ax=ax, shrink=0.8, label="mean error")
        ax.set_anchor("C")
        bar.locator = LogLocator(subs=(1, 2, 5) if alive.max() > 4 * alive.min() else range(1, 10))
        bar.formatter = FuncFormatter(lambda error, _: f"{100 * error:.3g}%")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
        if ax.get_legend_handles_labels()[0]:
            scale = 10 / math.sqrt(area)
            figure.legend(loc="outside lower center", ncols=3, frameon=False, markerscale=scale)

    title = f"Readout of {model.backend or 'the device'}"
    title += "" if model._knows_tilts else " (flips only, tilts unknown)"
    return Panel(title, WIDTH, max(2.5, inch * extent[1] + 0.9), draw)


def _grid(size: int) -> RealArray:
    rows, columns = np.divmod(np.arange(size), math.ceil(math.sqrt(2 * size)))
    return np.stack([columns, -rows], axis=1).astype(float)


def _spots(size: int, edges: IntArray) -> RealArray:
    """Place qubits so that distances follow those on the graph."""
    hops = shortest_path(
        coo_array((np.ones(len(edges)), edges.T), (size, size)).tocsr(), directed=False
    )
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() / 2 + 1.5
    # Classical scaling starts the search, and stress majorisation evens out the short distances.
    centring = np.eye(size) - 1 / size
    values, vectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    spots = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(0))
    spots += np.random.default_rng(0).normal(0, 0.01, spots.shape)
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    solver = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(100):
        pull = weights * hops / np.maximum(cdist(spots, spots), 1e-9)
        spots = solver @ (pull.sum(axis=1)[:, None] * spots - pull @ spots)
    return spots
