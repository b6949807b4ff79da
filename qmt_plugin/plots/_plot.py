"""The figure of each kind of result."""

from matplotlib.figure import Figure

from qmt_plugin._checks import one_of
from qmt_plugin._errors import InputError
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, dense
from qmt_plugin.plots._compressive import history_panel
from qmt_plugin.plots._effects import channel_panel, effects_panel
from qmt_plugin.plots._panel import figure_of
from qmt_plugin.plots._photon_counter import photon_counter_panel
from qmt_plugin.tomography._compressive._result import CompressiveResult
from qmt_plugin.tomography._photon_counter import PhotonCounterResult
from qmt_plugin.tomography._result import TomographyResult

# A transfer matrix on more qubits has more entries than a figure has pixels.
_CHANNEL_QUBITS = (1, 2, 3, 4)


def plot(
    obj: TomographyResult | PhotonCounterResult | POVM | ProductPOVM, kind: str = "all"
) -> Figure:
    """Draw a result or a POVM, and return the Matplotlib figure.

    Args:
        obj: What to draw. Of more than 8 effects, the first 8 are drawn. A photon counter
            gets the curves of all its outcomes, and a compressive result its history on top.
        kind: ``"effects"`` for the reconstructed and ideal effects and their difference,
            ``"channel"`` for the half-sided channel, or ``"all"`` for whichever of them exist.
    """
    one_of(kind, "kind", ("all", "effects", "channel"))
    if isinstance(obj, POVM | ProductPOVM):
        one_of(kind, "kind, for a POVM,", ("all", "effects"))
        return figure_of([effects_panel(dense(obj), None, "Effect")])
    if isinstance(obj, PhotonCounterResult):
        one_of(kind, "kind, for a photon counter,", ("all", "effects"))
        return figure_of([photon_counter_panel(obj)])
    if not isinstance(obj, TomographyResult):
        raise InputError(f"A {type(obj).__name__} cannot be plotted; give a result or a POVM.")
    panels = [] if kind == "channel" else [effects_panel(obj.povm, obj.ideal, "Reconstructed")]
    if kind == "all" and isinstance(obj, CompressiveResult):
        panels.insert(0, history_panel(obj))
    drawable = obj.ideal is not None and obj.povm.num_qubits in _CHANNEL_QUBITS
    if kind == "channel" or (kind == "all" and drawable):
        panels.append(channel_panel(obj))
    return figure_of(panels)
