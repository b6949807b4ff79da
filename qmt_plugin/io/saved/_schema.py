"""The fields under which each kind of object is saved.

These names are the file format. They are listed here, and not read off the classes, so that a
change to a class cannot change what old files mean.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from qmt_plugin.base._checks import instance_of
from qmt_plugin.base._errors import InputError
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.duals._design import OptimizedMeasurement
from qmt_plugin.estimation._shots import Stage
from qmt_plugin.operators._linalg import hermitian_stack
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.preparation._fit import PreparedQubit, QubitCounts
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.preparation._probes import PreparedProbes, ProbeGates
from qmt_plugin.probes._coherent_fit import CoherentFit
from qmt_plugin.probes._intensities import Intensities
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.readout._assignment import Assignment, FlipCluster, Origin
from qmt_plugin.readout._crosstalk import CrosstalkTest
from qmt_plugin.readout._drift import ReadoutDrift
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._published import Published
from qmt_plugin.readout._quasi import QuasiProbabilities
from qmt_plugin.readout._record import Record
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._measurement import RandomizedMeasurement
from qmt_plugin.shadows._shadow import Shadow
from qmt_plugin.summaries._reading import Reading
from qmt_plugin.tomography._compressive._result import CompressiveResult, Round
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._diagnostics import Diagnostics
from qmt_plugin.tomography._goodness import GoodnessOfFit
from qmt_plugin.tomography._instrument._collection import InstrumentTomographyResult
from qmt_plugin.tomography._instrument._result import InstrumentResult
from qmt_plugin.tomography._photon_counter._result import PhotonCounterResult
from qmt_plugin.tomography._result import TomographyResult
from qmt_plugin.uncertainty._estimate import Estimate
from qmt_plugin.uncertainty._interval import Interval


class _Kind(NamedTuple):
    cls: type
    fields: Callable[[Any], Mapping[str, Any]]
    build: Callable[..., Any]


def _by_attributes(cls: type, names: str, build: Callable[..., Any] | None = None) -> _Kind:
    return _Kind(
        cls, lambda obj: {name: getattr(obj, name) for name in names.split()}, build or cls
    )


def _with_optional(kind: _Kind, **attributes: str) -> _Kind:
    """Add fields that are written only if they are set, so that other files stay as they were."""

    def fields(obj: Any) -> Mapping[str, Any]:
        values = {name: getattr(obj, attribute) for name, attribute in attributes.items()}
        return {
            **kind.fields(obj),
            **{name: value for name, value in values.items() if value is not None},
        }

    return kind._replace(fields=fields)


def _counter_fields(result: PhotonCounterResult) -> dict[str, Any]:
    names = "mean_photon_numbers", "counts", "outcome_labels", "smoothing"
    fields = {name: getattr(result, name) for name in names}
    return fields | {"diagonals": result._listed[1], "optimality_gap": result.optimality_gap}


def _with_reading(kind: _Kind) -> _Kind:
    """Add how the file behind an object was read, if there was one."""

    def build(reading: Reading | None = None, **fields: Any) -> Any:
        obj = kind.build(**fields)
        obj._reading = reading and instance_of(reading, "reading", Reading)
        return obj

    return _with_optional(kind, reading="_reading")._replace(build=build)


def _result(cls: type, names: str) -> _Kind:
    def build(prepared: PreparedProbes | None = None, **fields: Any) -> Any:
        fields["data"]._prepared = prepared
        return cls(**fields, _prepared=prepared)

    return _with_optional(_by_attributes(cls, names, build), prepared="_prepared")


def _preparation_fields(preparation: Preparation) -> Mapping[str, Any]:
    return {name: getattr(preparation, f"_{name}") for name in ("qubits", "device", "undone")}


def _probe_fields(probes: ProbeSet) -> Mapping[str, Any]:
    if probes._factors:
        return {"factors": probes.factors}
    given = probes._given_kets
    return {"states": probes.states if given is None else given, "labels": probes.labels}


def _probes(factors: Any = None, **fields: Any) -> ProbeSet:
    return ProbeSet(**fields) if factors is None else ProbeSet.product(factors)


def _site(uncertainty: Any = None, **fields: Any) -> LocalPOVM:
    """Earlier releases stored a site's errors, which follow from its shadow's calibration."""
    return LocalPOVM(**fields)


def _shadow_fields(shadow: Shadow) -> Mapping[str, Any]:
    fields = {"sites": tuple(shadow._sites), "bases": shadow.bases, "outcomes": shadow.outcomes}
    measured = {} if shadow._measured is None else {"measured": shadow._measured}
    return fields | {"calibration": shadow.calibration} | measured


def _model_fields(model: ReadoutModel) -> Mapping[str, Any]:
    fields: dict[str, Any] = {
        "backend": model.backend,
        "time": model.time,
        "coupling_map": model._couplings,
    }
    if model._origin is not None:
        assignments = [
            cluster.assignment for cluster in model._clusters if isinstance(cluster, FlipCluster)
        ]
        fields |= {"fingerprints": model._fingerprints} if model._fingerprints else {}
        return fields | {"assignments": assignments, "origin": model._origin}
    if model._record is None:
        return fields | {"povms": dict(model.povms)}
    groups = [cluster.qubits for cluster in model._clusters]
    measured = {"record": model._record, "groups": groups, "found": model._screen}
    if model.preparation is not None:
        measured |= {"preparation": model.preparation, "from_sequences": model._from_sequences}
    measured |= {"variants": model._variants} if model._variants else {}
    return fields | measured | {"fingerprints": model._fingerprints}


def _model(**fields: Any) -> ReadoutModel:
    if "assignments" in fields:
        fingerprints = fields.pop("fingerprints", None)
        return ReadoutModel._assigned(Published(**fields), fingerprints)
    return ReadoutModel(**fields) if "povms" in fields else ReadoutModel._fitted(**fields)


_RESULT = "povm raw data ideal method optimality_gap physical_qubits provenance"
_KINDS = {
    "POVM": _by_attributes(
        POVM,
        "effects labels",
        # A calibrated shadow's POVM can be slightly negative, and must still open.
        lambda effects, labels: POVM._trusted(hermitian_stack(effects, "effects"), labels),
    ),
    "ProductPOVM": _Kind(ProductPOVM, lambda povm: {"blocks": dict(povm.blocks)}, ProductPOVM),
    "ProbeSet": _Kind(ProbeSet, _probe_fields, _probes),
    "Intensities": _by_attributes(Intensities, "mean_photon_numbers"),
    "CoherentFit": _by_attributes(CoherentFit, "targets alphas coefficients fidelities losses"),
    "TomographyData": _by_attributes(
        TomographyData, "probes counts outcome_labels sampling adapted_from"
    ),
    "TomographyResult": _result(TomographyResult, _RESULT),
    "CompressiveResult": _result(CompressiveResult, f"{_RESULT} history threshold"),
    "Round": _by_attributes(Round, "num_probes s_cvx fidelity prediction_error shot_noise"),
    "PhotonCounterResult": _with_optional(
        _Kind(PhotonCounterResult, _counter_fields, PhotonCounterResult._restored),
        knots="_few_knots",
    ),
    "InstrumentResult": _with_optional(
        _by_attributes(
            InstrumentResult,
            "choi counts method ideal physical_qubits preparation provenance",
            lambda is_reading, **fields: InstrumentResult(**fields, _is_reading=is_reading),
        ),
        is_reading="_is_reading",
    ),
    "InstrumentTomographyResult": _by_attributes(InstrumentTomographyResult, "instruments"),
    "Estimate": _by_attributes(Estimate, "value stderr calibration_stderr", Estimate._restored),
    "Interval": _by_attributes(Interval, "value low high confidence"),
    "GoodnessOfFit": _by_attributes(GoodnessOfFit, "p_value misfit degrees_of_freedom"),
    "Diagnostics": _by_attributes(
        Diagnostics, "qubits assignment_errors tilts coherent_part crosstalk"
    ),
    "RandomizedMeasurement": _by_attributes(
        RandomizedMeasurement,
        "effects probabilities",
        lambda effects, probabilities: RandomizedMeasurement(map(POVM, effects), probabilities),
    ),
    "OptimizedMeasurement": _by_attributes(
        OptimizedMeasurement, "measurement duals variances performance"
    ),
    "Preparation": _Kind(Preparation, _preparation_fields, Preparation._assembled),
    "PreparedQubit": _with_optional(
        _by_attributes(PreparedQubit, "counts parameters steps is_fitted p_value"),
        other_leakage="other_leakage",
    ),
    "QubitCounts": _with_optional(
        _by_attributes(QubitCounts, "sequences population copies"), readings="readings"
    ),
    "PreparedProbes": _by_attributes(PreparedProbes, "preparation qubits factors"),
    "ProbeGates": _by_attributes(ProbeGates, "phases unitaries"),
    "Excitations": _by_attributes(Excitations, "qubits chance flips"),
    "TwirlRecord": _by_attributes(TwirlRecord, "qubits spectators bits counts sets"),
    "Shadow": _with_optional(
        _Kind(Shadow, _shadow_fields, Shadow._assembled),
        excitations="_excitations",
        stages="_stages",
        physical_qubits="_physical_qubits",
        drifts="_drifts",
    ),
    "Stage": _by_attributes(Stage, "shots unit share planned slack"),
    "Site": _by_attributes(LocalPOVM, "qubits probabilities conditional ideal", _site),
    "Drift": _by_attributes(Drift, "rises errors"),
    "ReadoutModel": _Kind(ReadoutModel, _model_fields, _model),
    "Record": _by_attributes(Record, "qubits probes sizes outcomes counts"),
    "Assignment": _with_optional(
        _by_attributes(Assignment, "qubits matrix shots"), points="points"
    ),
    "Origin": _by_attributes(Origin, "source remarks"),
    "Screen": _by_attributes(CrosstalkTest, "pairs unsteady"),
    "ReadoutDrift": _with_optional(
        _by_attributes(ReadoutDrift, "drifted p_values changes"),
        other_changes="other_changes",
        remarks="remarks",
    ),
    "QuasiProbabilities": _Kind(
        QuasiProbabilities,
        lambda found: {
            "values": dict(found),
            "truncated": found.truncated,
            "omitted": found.omitted,
        },
        QuasiProbabilities,
    ),
    "ShadowCalibration": _with_optional(
        _by_attributes(
            ShadowCalibration,
            "physical_qubits ideal counts backend ancillas fingerprints",
            ShadowCalibration._restored,
        ),
        preparation="preparation",
        twirl="_twirl",
    ),
}
_KINDS |= {
    "Reading": _by_attributes(Reading, "columns rows doubts"),
    **{
        name: _with_reading(_KINDS[name])
        for name in ("TomographyData", "PhotonCounterResult", "Shadow", "ReadoutModel")
    },
}
_NAMES = {kind.cls: name for name, kind in _KINDS.items()}
BUILDERS = {name: kind.build for name, kind in _KINDS.items()}


def fields_of(obj: object) -> tuple[str, Mapping[str, Any]]:
    """Return the name and the fields under which an object is saved."""
    name = next((_NAMES[cls] for cls in type(obj).__mro__ if cls in _NAMES), None)
    if name is None:
        raise InputError(
            f"A {type(obj).__name__} cannot be saved; give a result of this library, or a list or "
            "dict of them."
        )
    return name, _KINDS[name].fields(obj)
