"""The outcome curves of a photon counter."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import SubFigure
from matplotlib.ticker import ScalarFormatter

from qmt_plugin.plots._panel import Panel, literal
from qmt_plugin.tomography._photon_counter._result import PhotonCounterResult

_MAX_LEGEND = 12


def photon_counter_panel(result: PhotonCounterResult) -> Panel:
    """Each outcome's probability by photon number, and its fit to the probes' frequencies."""
    labels, shots = result.outcome_labels, result.counts.sum(axis=1)
    means = result.mean_photon_numbers[shots > 0]
    frequencies = result.counts[shots > 0] / shots[shots > 0, None]
    grid = np.minimum(np.geomspace(1 + means.min(), 1 + means.max(), 300) - 1, means.max())
    response = result._response(np.maximum(grid, 0))
    photons, diagonals = result._listed
    colours = colormaps["turbo"](np.linspace(0.03, 0.97, len(labels)))
    named = np.linspace(0, len(labels) - 1, min(len(labels), _MAX_LEGEND)).round()

    def draw(figure: SubFigure) -> None:
        effects, fit = figure.subplots(1, 2, sharey=True)
        for outcome, colour in enumerate(colours):
            name = literal(labels[outcome]) if outcome in named else None
            effects.plot(photons, diagonals[outcome], ".-", ms=3, color=colour, label=name)
            fit.plot(grid, response[:, outcome], color=colour, lw=1)
            fit.plot(means, frequencies[:, outcome], ".", ms=2.5, color=colour)
        if not result.informed.all():
            middles = np.repeat((photons[1:] + photons[:-1]) / 2, 2)
            edges = np.concatenate([[0], middles, [result.cutoff]])
            blind = np.repeat(~result.informed[photons], 2).tolist()
            effects.fill_between(edges, 0, 1, where=blind, color="0.88", label="not informed")
        effects.set(title="Effects", xlabel="photon number", ylabel="probability")
        fit.set(title="Data (points) and fit (lines)", xlabel="mean photon number")
        for ax, end in ((effects, result.cutoff), (fit, means.max())):
            ax.set_xscale("symlog", linthresh=1, linscale=0.35, subs=range(2, 10))
            ax.set_xlim(0, end)
            ax.xaxis.set_major_formatter(ScalarFormatter())
        figure.legend(title="outcome", loc="outside right center", fontsize=8)

    return Panel("Photon counter", 9.5, 4.0, draw)
