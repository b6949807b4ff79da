"""The course of a compressive run."""

import numpy as np
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from qmt_plugin.plots._panel import Panel
from qmt_plugin.tomography._compressive._result import CompressiveResult


def history_panel(result: CompressiveResult) -> Panel:
    """Uniqueness and accuracy against the number of probes, and the estimate's spectra."""

    def column(name: str) -> list[float]:
        values = (getattr(entry, name) for entry in result.history)
        return [np.nan if value is None else value for value in values]

    def draw(figure: SubFigure) -> None:
        unique, accurate, spectra = figure.subplots(1, 3)
        probes = column("num_probes")
        unique.semilogy(probes, column("s_cvx"), "o-", label=r"bound on $s_\mathrm{CVX}$")
        unique.axhline(result.threshold, color="grey", linestyle="--", label="threshold")
        unique.set(title="Is it unique?", xlabel="probes")

        changes = 1 - np.array(column("fidelity"))
        accurate.plot(probes, column("prediction_error"), "o-", label="prediction error")
        accurate.plot(probes, column("shot_noise"), "--", color="grey", label="shot noise")
        accurate.plot(probes, changes, "s-", markersize=3, label="1 - fidelity to previous")
        if any(entry.prediction_error for entry in result.history):
            accurate.set_yscale("log", nonpositive="mask")
        accurate.set(title="Is it accurate?", xlabel="probes")
        for ax in (unique, accurate):
            ax.legend(fontsize=8)

        places = np.arange(1, result.povm.dim + 1)
        spectra.plot(places, result.spectra.T, "o-", color="C0", markersize=3, alpha=0.5)
        spectra.set(title="Spectrum of each effect", xlabel="eigenvalue number")
        for ax in (unique, accurate, spectra):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))

    verdict = "Certified unique" if result.certified else "Not certified"
    return Panel(f"{verdict} with {result.num_probes} probes", 9.5, 3.4, draw)
