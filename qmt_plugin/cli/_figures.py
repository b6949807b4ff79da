"""Results as plain JSON, for other programs to read."""

import dataclasses
import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

import qmt_plugin as qmt
from qmt_plugin.operators._distances import operational_interval
from qmt_plugin.probes._intensities import Intensities
from qmt_plugin.readout._history import ReadoutHistory

_ATTRIBUTES: dict[type, str] = {
    qmt.POVM: "labels effects",
    qmt.InstrumentResult: (
        "physical_qubits method fidelity qndness destructiveness goodness_of_fit povm choi"
    ),
    qmt.InstrumentTomographyResult: "instruments preparation provenance",
    qmt.ProductPOVM: "blocks",
    Intensities: "mean_photon_numbers",
    qmt.ProbeSet: "dim labels",
    qmt.TomographyData: "probes outcome_labels counts",
    qmt.PhotonCounterResult: "outcome_labels smoothing rms_residual informed diagonals",
    qmt.RandomizedMeasurement: "probabilities effects",
    qmt.ReadoutModel: (
        "backend time physical_qubits flips tilts dead_qubits clusters crosstalk preparation"
    ),
    ReadoutHistory: "times moved p_values figures",
    qmt.Preparation: "populations gauges over_rotations leakage",
    qmt.Shadow: "num_qubits calibration",
    qmt.ShadowCalibration: "backend physical_qubits effects preparation",
}


def figures_of(value: Any) -> Any:
    """Return a value with complex numbers as ``[re, im]``, and ``null`` for what is not finite."""
    if isinstance(value, qmt.TomographyResult):
        return figures_of(_tomography(value))
    if isinstance(value, qmt.PhotonCounterResult) and value._few_knots is not None:
        knots, diagonals = value._listed
        fit = {
            name: getattr(value, name) for name in ("outcome_labels", "smoothing", "rms_residual")
        }
        return figures_of(
            fit | {"knots": knots, "informed": value.informed[knots], "diagonals": diagonals}
        )
    if names := next((n for kind, n in _ATTRIBUTES.items() if isinstance(value, kind)), None):
        figures = {name: getattr(value, name) for name in names.split()}
        reading = getattr(value, "_reading", None)
        return figures_of(figures | ({} if reading is None else {"reading": reading}))
    if dataclasses.is_dataclass(value):
        return {f.name: figures_of(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {_key(key): figures_of(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return figures_of(value.tolist())
    if isinstance(value, list | tuple):
        return [figures_of(entry) for entry in value]
    if isinstance(value, complex):
        return figures_of([value.real, value.imag])
    if isinstance(value, datetime):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _key(key: object) -> str:
    return ",".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _tomography(result: qmt.TomographyResult) -> dict[str, Any]:
    ideal = result.ideal
    figures = {
        "method": result.method,
        "physical_qubits": result.physical_qubits,
        "preparation": result.preparation,
        "num_probes": len(result.data.probes),
        "total_shots": result.data.shots.sum(),
        "confidence": 0.95,
        "error_bound": result.error_bound(0.95),
        "assignment_fidelity": result.assignment_fidelity,
        "distance_to_ideal": None if ideal is None else operational_interval(result.povm, ideal),
        "goodness_of_fit": None if result._fixed_shot_fit is None else result.goodness_of_fit,
        "provenance": result.provenance,
        "reading": result.data._reading,
        "labels": result.povm.labels,
        "effects": result.povm.effects,
    }
    if isinstance(result, qmt.CompressiveResult):
        figures["certified"] = result.certified
    return figures
