"""Quantum measurement tomography for Qiskit and Qibo.

The public API is ``__all__`` here and in ``duals``, ``povms``, ``probes``, ``qibo`` and ``qiskit``.
"""

import typing as _typing

from qmt_plugin import duals, povms, probes
from qmt_plugin.backends._detector import SimulatedDetector
from qmt_plugin.base._errors import (
    BackendError,
    InputError,
    MissingExtraError,
    QMTError,
    QMTWarning,
    SolverError,
)
from qmt_plugin.base._lazy import lazy_names as _lazy_names
from qmt_plugin.base._provenance import __version__ as __version__
from qmt_plugin.experiments._adaptive import AdaptiveTomography
from qmt_plugin.experiments._compressive import CompressiveTomography
from qmt_plugin.experiments._instrument import InstrumentTomography
from qmt_plugin.experiments._measurement_tomography import MeasurementTomography
from qmt_plugin.experiments._readout import ReadoutCalibration
from qmt_plugin.experiments._shadow import ShadowExperiment
from qmt_plugin.io._calibrations import read_calibration
from qmt_plugin.io._counts import read_counts
from qmt_plugin.io._shadow_records import read_shadow
from qmt_plugin.io.saved._saving import load, save
from qmt_plugin.io.tables._writing import write_counts
from qmt_plugin.operators._channel import measurement_channel
from qmt_plugin.operators._distances import distance, operational_interval
from qmt_plugin.operators._fidelities import effect_fidelities, fidelity
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.readout._drift import ReadoutDrift
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._quasi import QuasiProbabilities
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._measurement import RandomizedMeasurement
from qmt_plugin.shadows._shadow import Shadow
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.tomography._bounds import plan_shots
from qmt_plugin.tomography._compressive._certify import certify, phase_retrieval_probes
from qmt_plugin.tomography._compressive._result import CompressiveResult
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._instrument._collection import InstrumentTomographyResult
from qmt_plugin.tomography._instrument._result import InstrumentResult, reconstruct_instrument
from qmt_plugin.tomography._photon_counter._result import (
    PhotonCounterResult,
    reconstruct_photon_counter,
)
from qmt_plugin.tomography._projection import project
from qmt_plugin.tomography._reconstruct import reconstruct
from qmt_plugin.tomography._result import TomographyResult
from qmt_plugin.uncertainty._estimate import Estimate, covariance, propagate
from qmt_plugin.uncertainty._interval import Interval

__all__ = [
    "POVM",
    "AdaptiveTomography",
    "BackendError",
    "CompressiveResult",
    "CompressiveTomography",
    "Estimate",
    "Estimator",
    "InputError",
    "InstrumentResult",
    "InstrumentTomography",
    "InstrumentTomographyResult",
    "Interval",
    "MeasurementTomography",
    "MissingExtraError",
    "PhotonCounterResult",
    "Preparation",
    "ProbeSet",
    "ProductPOVM",
    "QMTError",
    "QMTWarning",
    "QuasiProbabilities",
    "RandomizedMeasurement",
    "ReadoutCalibration",
    "ReadoutDrift",
    "ReadoutModel",
    "ResultTable",
    "Shadow",
    "ShadowCalibration",
    "ShadowExperiment",
    "SimulatedDetector",
    "SolverError",
    "TomographyData",
    "TomographyResult",
    "certify",
    "covariance",
    "distance",
    "duals",
    "effect_fidelities",
    "fidelity",
    "load",
    "measurement_channel",
    "operational_interval",
    "phase_retrieval_probes",
    "plan_shots",
    "plot",
    "povms",
    "probes",
    "project",
    "propagate",
    "read_calibration",
    "read_counts",
    "read_shadow",
    "reconstruct",
    "reconstruct_instrument",
    "reconstruct_photon_counter",
    "report",
    "save",
    "write_counts",
]

if _typing.TYPE_CHECKING:
    from qmt_plugin.plots._plot import plot
    from qmt_plugin.plots._report import report
    from qmt_plugin.primitives._estimator import Estimator
else:
    # These modules take seconds to import.
    __getattr__, __dir__ = _lazy_names(
        __name__,
        {"Estimator": "primitives._estimator", "plot": "plots._plot", "report": "plots._report"},
        subpackages=("qibo", "qiskit"),
    )
