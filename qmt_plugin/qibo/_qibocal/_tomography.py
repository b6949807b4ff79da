"""The protocol ``qmt_measurement_tomography``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qibocal.auto.operation import Protocol

from qmt_plugin.base._checks import one_of
from qmt_plugin.circuits._qasm import read_qasm
from qmt_plugin.experiments._measurement_tomography import MeasurementTomography
from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.qibo._qibocal._folder import Acquired, Fitted, group_of, groups_of
from qmt_plugin.qibo._qibocal._platform import SharedParameters, update_qubit
from qmt_plugin.qibo._qibocal._report import HeatMap, figure_of, table_of
from qmt_plugin.tomography._estimators import METHODS, Method
from qmt_plugin.tomography._reconstruct import reconstruct
from qmt_plugin.tomography._result import TomographyResult


@dataclass
class TomographyParameters(SharedParameters):
    """The options of ``MeasurementTomography``. A measurement is an OpenQASM file or a circuit."""

    measurement: Any = None
    ancillas: Sequence[int] = ()
    method: Method = "pls"

    def __post_init__(self) -> None:
        one_of(self.method, "method", METHODS)


def _acquisition(params: TomographyParameters, platform: Any, targets: Any) -> Acquired:
    circuit, options = params.measurement, params.run_options(platform)
    circuit = read_qasm(circuit) if isinstance(circuit, str) else circuit
    preparation = params.chosen_preparation()
    experiments = {
        group: MeasurementTomography(
            group, circuit, ancillas=params.ancillas, preparation=preparation
        )
        for group in groups_of(targets)
    }
    # A target that cannot run is refused before any other has taken shots.
    for experiment in experiments.values():
        experiment.cost(**options)
    options["seed"] = np.random.default_rng(params.seed)
    found = {group: experiment.run(**options) for group, experiment in experiments.items()}
    return Acquired(found, {"method": params.method, "is_readout": circuit is None})


def _fit(data: Acquired) -> Fitted:
    method = data.options["method"]
    return Fitted(
        {group: _refitted(result, method) for group, result in data.found.items()}, data.options
    )


def _refitted(first: TomographyResult, method: Method) -> TomographyResult:
    fit = reconstruct(first.data, method, ideal=first.ideal)
    return replace(first, povm=fit.povm, method=method, optimality_gap=fit.optimality_gap)


def _report(data: Acquired, fit: Fitted | None, target: Any) -> tuple[list[Any], str]:
    taken = data[target].data
    outcomes, probes = ("outcome", taken.outcome_labels), ("probe", taken.probes.labels)
    maps = [HeatMap("Share of shots", (taken.counts.T / taken.shots), outcomes, probes)]
    if fit is None:
        return [figure_of(maps)], ""
    result = fit[target]
    states = "prepared", default_labels(result.povm.dim)
    matrix = np.einsum("jkk->jk", result.povm.effects).real
    maps.append(HeatMap("Assignment matrix", matrix, outcomes, states))
    summary, name = result._summary(), ", ".join(map(str, group_of(target)))
    rows: list[tuple[object, str, object]] = [(name, key, value) for key, value in summary.facts]
    if fit.options["is_readout"]:
        faults = result.diagnostics(seed=0)
        for qubit, flips, tilt in zip(
            faults.qubits, faults.assignment_errors, faults.tilts, strict=True
        ):
            figures = {"P(1|0)": flips[0], "P(0|1)": flips[1], "Tilt [rad]": tilt}
            rows += [
                (qubit, f"{key}, with 95% interval", interval) for key, interval in figures.items()
            ]
    return [figure_of(maps)], table_of(rows, [*summary.warnings, *summary.notes])


def _update(results: Fitted, platform: Any, target: Any) -> None:
    # The errors of a circuit's gates are not those of the readout.
    if results.options["is_readout"]:
        result = results[target]
        faults = result.diagnostics(seed=0)
        for qubit, flips in zip(faults.qubits, faults.assignment_errors.value, strict=True):
            update_qubit(platform, qubit, flips, result.preparation)


PROTOCOL = Protocol(_acquisition, _fit, _report, _update)
