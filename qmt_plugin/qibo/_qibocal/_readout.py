"""The protocol ``qmt_readout_calibration``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from qibocal.auto.operation import Protocol

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Group, Qubit
from qmt_plugin.experiments._readout import ReadoutCalibration
from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.qibo._qibocal._folder import Acquired, Fitted, group_of, groups_of
from qmt_plugin.qibo._qibocal._platform import SharedParameters, update_qubit
from qmt_plugin.qibo._qibocal._report import HeatMap, Scatter, figure_of, table_of
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.uncertainty._allowances import hedged
from qmt_plugin.uncertainty._estimate import Estimate


@dataclass
class ReadoutParameters(SharedParameters):
    """The options of ``ReadoutCalibration``. A target of several qubits is a cluster."""

    clusters: Any = None
    tilts: bool = True
    iq: bool = False
    levels: int = 2


def _acquisition(params: ReadoutParameters, platform: Any, targets: Any) -> Acquired:
    groups = groups_of(targets)
    joint = [group for group in groups if len(group) > 1]
    if joint and params.clusters is not None:
        raise InputError(f"The targets {joint} are clusters already; leave clusters out.")
    experiment = ReadoutCalibration(
        [qubit for group in groups for qubit in group],
        joint or params.clusters,
        preparation=params.chosen_preparation(),
        tilts=params.tilts,
        iq=params.iq,
        levels=params.levels,
    )
    return Acquired(dict.fromkeys(groups, experiment.run(**params.run_options(platform))))


def _fit(data: Acquired) -> Fitted:
    # A calibration fits as it runs, since its later circuits follow the crosstalk in the first.
    return Fitted(dict(data.found))


def _report(data: Acquired, fit: Fitted | None, target: Any) -> tuple[list[Any], str]:
    group, model = group_of(target), data[target]
    counts = model._probe_counts(group)
    sent = np.flatnonzero(counts.sum(axis=2).all(axis=0))
    shares = counts[:, sent, 1] / counts[:, sent].sum(axis=2)
    probes = "probe", ["01+-rl"[probe] for probe in sent]
    maps: list[HeatMap | Scatter] = [
        HeatMap("Share of shots that read 1", shares, ("qubit", group), probes)
    ]
    if fit is None:
        return [figure_of(maps)], ""
    cluster, summary = model.cluster(group[0]), model._summary()
    title = f"Assignment matrix of {', '.join(map(str, cluster[::-1]))}"
    matrix = np.einsum("jkk->jk", model.povms[cluster].effects).real
    labels = default_labels(len(matrix))
    maps.append(HeatMap(title, matrix, ("read", labels), ("prepared", labels)))
    if model._takes_points:
        maps[0] = Scatter(
            "IQ points",
            next(
                cluster for cluster in model._level_clusters if cluster.qubits == group
            ).assignment.points
            or (),
        )
    return [figure_of(maps)], table_of(_rows(model, group), [*summary.warnings, *summary.notes])


def _rows(model: ReadoutModel, group: Group) -> list[tuple[object, str, object]]:
    rows: list[tuple[object, str, object]] = []
    for qubit in group:
        up, down = model.flips[qubit]
        rows += [(qubit, "P(1|0)", up), (qubit, "P(0|1)", down)]
        # A measured preparation moves both flips together.
        variance = [-1, 1] @ model._own_detectors[qubit].covariance[:2, :2] @ [-1, 1]
        stderr = max(0.0, float(variance)) ** 0.5
        rows.append((qubit, "Readout fidelity", Estimate(1 - up.value - down.value, stderr)))
        if model._knows_tilts and qubit not in model.dead_qubits:
            rows.append((qubit, "Tilt [rad]", model.tilts[qubit]))
        if model.preparation is not None:
            rows.append((qubit, "Initial excitation", model.preparation.populations[qubit]))
            if gauge := model.preparation.gauges[qubit]:
                rows.append((qubit, "Gauge, to add to that error bar", f"{gauge:.4f}"))
            figures = {
                "Leakage": model.preparation.leakage,
                "Over-rotation": model.preparation.over_rotations,
            }
            rows += [
                (qubit, name, by_qubit[qubit])
                for name, by_qubit in figures.items()
                if by_qubit[qubit].stderr < np.inf
            ]
        if model._has_third_level:
            rows += _leaks(model, qubit)
    return rows


def _leaks(model: ReadoutModel, qubit: Qubit) -> list[tuple[object, str, object]]:
    """Return how often the levels 0 and 1 give a point in the third cloud."""
    (assignment,) = (
        cluster.assignment for cluster in model._level_clusters if cluster.qubits == (qubit,)
    )
    chances = hedged(assignment.matrix.T * assignment.shots[:, None])[:, 2]
    errors = np.sqrt(chances * (1 - chances) / assignment.shots)
    return [
        (qubit, f"Leakage, P(2|{k})", Estimate(assignment.matrix[2, k], errors[k])) for k in (0, 1)
    ]


def _update(results: Fitted, platform: Any, target: Any) -> None:
    model = results[target]
    for qubit in group_of(target):
        up, down = model.flips[qubit]
        update_qubit(platform, qubit, (up.value, down.value), model.preparation)


PROTOCOL = Protocol(_acquisition, _fit, _report, _update)
