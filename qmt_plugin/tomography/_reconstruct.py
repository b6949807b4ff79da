"""From counts to a result."""

from qmt_plugin.base._checks import instance_of, one_of, require_room
from qmt_plugin.base._errors import InputError
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, dense
from qmt_plugin.probes._intensities import Intensities
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._estimators import (
    METHODS,
    Method,
    maximum_likelihood,
    two_stage,
    weighted_least_squares,
)
from qmt_plugin.tomography._least_squares import fixed_shot_fit, random_draw_effects
from qmt_plugin.tomography._projection import DISTANCES, ProjectionDistance, projected_effects
from qmt_plugin.tomography._result import TomographyResult


def reconstruct(
    data: TomographyData,
    method: Method = "pls",
    *,
    ideal: POVM | ProductPOVM | None = None,
    probes: ProbeSet | None = None,
    distance: ProjectionDistance = "average",
) -> TomographyResult:
    """Fit a POVM to counts.

    Args:
        data: The probes and their counts.
        method: ``"pls"``, projected least squares, is the fastest. ``"mle"``, maximum likelihood,
            is the most accurate, and ``"wls"``, weighted least squares, comes close. Both are
            certified to be within ``result.optimality_gap`` of their optimum. ``"two-stage"``
            clips and rescales least squares, and is there for reference.
        ideal: The measurement that was meant, for comparisons and for the channel.
        probes: The states that were really prepared, in place of ``data.probes`` and in the same
            order: measured ones, or ``data.probes.thermal(populations)``.
        distance: The distance in which ``"pls"`` projects, as in ``qmt.project``.

    Raises:
        InputError: If the probes that have shots do not determine the POVM.
        SolverError: If the fit does not converge.

    Example:
        >>> counts = [[980, 20], [50, 950], [515, 485], [515, 485], [515, 485], [515, 485]]
        >>> result = qmt.reconstruct(qmt.TomographyData(qmt.probes.pauli(1), counts), "mle")
        >>> result.povm.assignment_matrix().round(2)
        array([[0.98, 0.05],
               [0.02, 0.95]])
    """
    instance_of(data, "data", TomographyData)
    one_of(method, "method", METHODS)
    if one_of(distance, "distance", DISTANCES) != "average" and method != "pls":
        raise InputError(f'distance is {distance!r}, but only method="pls" projects. Leave it out.')
    data = data if probes is None else data._with_probes(probes)
    if isinstance(data.probes, Intensities):
        data.probes._require_complete()
    ideal = checked_ideal(ideal, data)
    drawn = data.sampling == "random" and method in ("pls", "two-stage")
    raw = random_draw_effects(data) if drawn else fixed_shot_fit(data).effects
    effects = two_stage(raw) if method == "two-stage" else projected_effects(raw, distance)
    gap = None
    if method in ("mle", "wls"):
        refine = maximum_likelihood if method == "mle" else weighted_least_squares
        effects, gap = refine(data, effects)
    povm = POVM._trusted(effects, data.outcome_labels)
    return TomographyResult(
        povm=povm,
        raw=raw,
        data=data,
        ideal=ideal,
        method=method,
        optimality_gap=gap,
        _prepared=data._prepared,
    )


def checked_ideal(ideal: POVM | ProductPOVM | None, data: TomographyData) -> POVM | None:
    """Refuse effects too large to hold, and an ideal that does not have their shape."""
    shape = (len(data.outcome_labels), data.probes.dim, data.probes.dim)
    require_room(shape, "The effects", "Characterise fewer qubits at a time.")
    povm = None if ideal is None else dense(ideal, "ideal")
    if povm is not None and povm.effects.shape != shape:
        raise InputError(
            f"ideal has {povm.num_outcomes} outcomes in dimension {povm.dim}, but the data have "
            f"{shape[0]} in dimension {shape[1]}."
        )
    return None if povm is None else povm._ordered_as(data.outcome_labels)
