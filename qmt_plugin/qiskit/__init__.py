"""Tools for users of Qiskit."""

import importlib as _importlib
import typing as _typing

from qmt_plugin._extras import require as _require
from qmt_plugin.qiskit._axis_correction import measured_qubits
from qmt_plugin.qiskit._mitigated_estimator import MitigatedEstimator
from qmt_plugin.qiskit._noise_model import noise_model
from qmt_plugin.qiskit._shadow_estimator import ShadowEstimator
from qmt_plugin.qiskit._transpile import AxisCorrection, calibrated_target, pass_manager

__all__ = [
    "AxisCorrection",
    "MeasurementTomographyExperiment",
    "MitigatedEstimator",
    "ShadowEstimator",
    "calibrated_target",
    "measured_qubits",
    "measurement_basis",
    "noise_model",
    "pass_manager",
    "readout_mitigator",
]

if _typing.TYPE_CHECKING:
    from qmt_plugin.qiskit._conversions import measurement_basis, readout_mitigator
    from qmt_plugin.qiskit._experiment import MeasurementTomographyExperiment
else:
    # These modules need Qiskit Experiments, which is optional and takes seconds to import.
    _LAZY = {
        "MeasurementTomographyExperiment": "_experiment",
        "measurement_basis": "_conversions",
        "readout_mitigator": "_conversions",
    }

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        _require("qiskit_experiments", "experiments")
        return getattr(_importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
