"""From counts to a result."""

from qmt_plugin._checks import instance_of, one_of, require_room
from qmt_plugin._errors import InputError
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, dense
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._least_squares import fixed_shot_fit, random_draw_effects
from qmt_plugin.tomography._projection import DISTANCES, projected_effects
from qmt_plugin.tomography._result import TomographyResult

METHODS = ("pls",)


def reconstruct(
    data: TomographyData,
    method: str = "pls",
    *,
    ideal: POVM | ProductPOVM | None = None,
    distance: str = "average",
) -> TomographyResult:
    """Fit a POVM to counts.

    Args:
        data: The probes and their counts.
        method: ``"pls"``, projected least squares.
        ideal: The measurement that was meant, for comparisons and for the channel.
        distance: The distance in which ``"pls"`` projects, as in ``qmt.project``.

    Raises:
        InputError: If the probes that have shots do not determine the POVM.
        SolverError: If the fit does not converge.
    """
    instance_of(data, "data", TomographyData)
    one_of(method, "method", METHODS)
    one_of(distance, "distance", DISTANCES)
    shape = (len(data.outcome_labels), data.probes.dim, data.probes.dim)
    require_room(shape, "The effects", "Characterise fewer qubits at a time.")
    ideal = None if ideal is None else dense(ideal, "ideal")
    if ideal is not None and ideal.effects.shape != shape:
        raise InputError(
            f"ideal has {ideal.num_outcomes} outcomes in dimension {ideal.dim}, but the data have "
            f"{shape[0]} in dimension {shape[1]}."
        )
    raw = random_draw_effects(data) if data.sampling == "random" else fixed_shot_fit(data).effects
    povm = POVM._trusted(projected_effects(raw, distance), data.outcome_labels)
    return TomographyResult(povm=povm, raw=raw, data=data, ideal=ideal, method=method)
