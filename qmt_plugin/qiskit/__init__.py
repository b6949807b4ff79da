"""Tools for users of Qiskit."""

import typing as _typing

from qmt_plugin.base._lazy import lazy_names as _lazy_names
from qmt_plugin.circuits._axis_correction import measured_qubits
from qmt_plugin.qiskit._mitigated_estimator import MitigatedEstimator
from qmt_plugin.qiskit._mitigated_sampler import MitigatedSampler
from qmt_plugin.qiskit._noise_model import noise_model
from qmt_plugin.qiskit._shadow_estimator import ShadowEstimator
from qmt_plugin.qiskit._transpile import AxisCorrection, calibrated_target, pass_manager

__all__ = [
    "AxisCorrection",
    "MeasurementTomographyExperiment",
    "MitigatedEstimator",
    "MitigatedSampler",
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
    __getattr__, __dir__ = _lazy_names(
        __name__,
        {
            "MeasurementTomographyExperiment": "_experiment",
            "measurement_basis": "_conversions",
            "readout_mitigator": "_conversions",
        },
        needs=("qiskit_experiments", "experiments"),
    )
