"""The figure of each kind of result."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, get_args

from matplotlib.figure import Figure

from qmt_plugin.base._checks import one_of
from qmt_plugin.base._errors import InputError
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, dense
from qmt_plugin.plots import _overviews
from qmt_plugin.plots._assignment import assignment_panel, bootstrap_of
from qmt_plugin.plots._clouds import level_panels
from qmt_plugin.plots._compressive import history_panel
from qmt_plugin.plots._device_map import device_panel
from qmt_plugin.plots._effects import channel_panel, effect_panels
from qmt_plugin.plots._faults import model_faults, tomography_faults
from qmt_plugin.plots._history import history_panels
from qmt_plugin.plots._instrument import instrument_panels
from qmt_plugin.plots._panel import Panel, figure_of
from qmt_plugin.plots._photon_counter import photon_counter_panel
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.readout._drift import ReadoutDrift
from qmt_plugin.readout._history import ReadoutHistory
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._quasi import QuasiProbabilities
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._shadow import Shadow
from qmt_plugin.tomography._compressive._result import CompressiveResult
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._diagnostics import Diagnostics
from qmt_plugin.tomography._instrument._collection import InstrumentTomographyResult
from qmt_plugin.tomography._instrument._result import InstrumentResult
from qmt_plugin.tomography._photon_counter._result import PhotonCounterResult
from qmt_plugin.tomography._result import TomographyResult

Plottable: TypeAlias = (
    TomographyResult
    | InstrumentTomographyResult
    | InstrumentResult
    | POVM
    | ProductPOVM
    | PhotonCounterResult
    | ReadoutModel
    | ReadoutDrift
    | Preparation
    | QuasiProbabilities
    | TomographyData
    | Diagnostics
    | ShadowCalibration
    | Shadow
)

PlotKind: TypeAlias = Literal["all", "assignment", "effects", "channel"]
_KINDS: tuple[PlotKind, ...] = get_args(PlotKind)
_PANELS: dict[type, Callable[[Any], list[Panel]]] = {
    POVM: lambda povm: effect_panels(povm, None),
    ProductPOVM: lambda povm: effect_panels(dense(povm), None),
    InstrumentTomographyResult: lambda result: instrument_panels(list(result.instruments.values())),
    InstrumentResult: lambda result: instrument_panels([result]),
    PhotonCounterResult: lambda result: [photon_counter_panel(result)],
    ReadoutModel: lambda model: [
        device_panel(model),
        model_faults(model),
        *level_panels(model._level_clusters),
    ],
    ReadoutHistory: history_panels,
    Preparation: lambda found: [_overviews.preparation_panel(found)],
    ReadoutDrift: lambda drift: [_overviews.drift_panel(drift)],
    QuasiProbabilities: lambda values: [_overviews.distribution_panel(values)],
    TomographyData: lambda data: [_overviews.counts_panel(data)],
    Diagnostics: lambda report: [_overviews.diagnostics_panel(report)],
    ShadowCalibration: lambda calibration: [_overviews.calibration_panel(calibration)],
    Shadow: lambda shadow: [
        _overviews.shadow_panel(shadow),
        *(_PANELS[type(shadow.calibration)](shadow.calibration) if shadow.calibration else []),
    ],
}


def plot(obj: Plottable | Sequence[ReadoutModel], kind: PlotKind = "all") -> Figure:
    """Draw a result, its data or a POVM, and return the Matplotlib figure.

    It is a figure of pyplot's: ``plt.show()`` shows it, a notebook shows it once, and
    ``plt.close(figure)`` frees it.

    Args:
        obj: What to draw. Of more than 8 effects, the first 8 are drawn. A list of readout models
            gives each qubit's history, with those that moved first.
        kind: For a tomography result, ``"assignment"`` draws only the assignment matrix,
            ``"effects"`` the effects and their difference from the ideal ones, and ``"channel"``
            the half-sided channel.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> figure = qmt.plot(qmt.povms.sic(2))
        >>> figure.savefig("sic.pdf")
        >>> plt.close(figure)
    """
    return figure_of(panels_of(as_result(obj), kind), with_pyplot=True)


def as_result(obj: Any) -> Any:
    """Return a series of models as their history, and anything else as it is."""
    return ReadoutHistory(obj) if isinstance(obj, list | tuple) else obj


def panels_of(obj: Plottable | ReadoutHistory, kind: PlotKind = "all") -> list[Panel]:
    """Return the panels of a figure, the most telling first."""
    if isinstance(obj, TomographyResult):
        return _tomography_panels(obj, one_of(kind, "kind", _KINDS))
    if type(obj) not in _PANELS:
        raise InputError(f"A {type(obj).__name__} cannot be plotted; give a result or a POVM.")
    one_of(kind, f"kind, for a {type(obj).__name__},", ("all",))
    return _PANELS[type(obj)](obj)


def _tomography_panels(result: TomographyResult, kind: PlotKind) -> list[Panel]:
    if kind == "channel":
        return [channel_panel(result)]
    effects = effect_panels(result.povm, result.ideal)
    if kind == "effects":
        return effects
    if kind == "all" and isinstance(result, CompressiveResult):
        return [history_panel(result), effects[-1]]
    panels = [assignment_panel(result, bootstrap := bootstrap_of(result))]
    if kind == "assignment":
        return panels
    if bootstrap is not None and result._is_readout:
        panels.append(tomography_faults(result, bootstrap))
    return [*panels, effects[-1]]
