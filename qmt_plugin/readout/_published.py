"""The readout errors that a backend publishes. Types are told by their attributes."""

from collections.abc import Mapping
from datetime import datetime
from numbers import Real
from typing import Any, NamedTuple

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Qubit
from qmt_plugin.readout._assignment import Assignment, Origin
from qmt_plugin.summaries._summary import first_few

_REMEDY = "Measure them with ReadoutCalibration, in a few circuits with tilts=False."
# IBM's names for P(1|0) and P(0|1).
_DIRECTIONS = "prob_meas1_prep0", "prob_meas0_prep1"
# A mean that differs by more than this share of itself is from another measurement.
_SAME_MEAN = 0.25


class Published(NamedTuple):
    """What a model is made of, when others have measured it."""

    assignments: list[Assignment]
    origin: Origin
    backend: str | None = None
    time: datetime | None = None
    coupling_map: Any = ()


def published(backend: Any) -> Published:
    """Return the errors of a Qiskit backend, or of a Qibolab one with Qibocal's calibration."""
    if hasattr(backend, "platform") and hasattr(backend.platform, "qubits"):
        return _of_platform(backend.platform)
    if not hasattr(getattr(backend, "target", None), "operation_names"):
        raise InputError(
            f"backend has type {type(backend).__name__}, which publishes no readout errors. Give a "
            f"Qiskit BackendV2, such as the one behind a sampler. {_REMEDY}"
        )
    target = backend.target
    readouts = target["measure"] if "measure" in target.operation_names else {}
    means = {
        key[0]: getattr(properties, "error", None) for key, properties in readouts.items() if key
    }
    properties = backend.properties() if callable(getattr(backend, "properties", None)) else None
    listed = getattr(properties, "qubits", ())
    pairs = {}
    # A faulty qubit keeps its properties, and loses its measurement.
    for qubit in (qubit for qubit in means if qubit < len(listed)):
        values = {entry.name: entry.value for entry in listed[qubit]}
        if all(name in values for name in _DIRECTIONS):
            pairs[qubit] = values[_DIRECTIONS[0]], values[_DIRECTIONS[1]]
    every: dict[Qubit, Any] = {qubit: means.get(qubit) for qubit in range(target.num_qubits or 0)}
    found = from_errors(every, pairs, f"the published errors of {backend.name}")
    time = getattr(properties, "last_update_date", None)
    return found._replace(
        backend=backend.name,
        time=time if isinstance(time, datetime) else None,
        coupling_map=getattr(backend, "coupling_map", None) or (),
    )


def _of_platform(platform: Any) -> Published:
    calibration: Any = getattr(platform, "calibration", None)
    if not hasattr(calibration, "single_qubits"):
        raise InputError(
            f"The Qibolab platform {platform.name!r} publishes no readout errors. If its folder "
            f"has Qibocal's calibration.json, give that to qmt.read_calibration. {_REMEDY}"
        )
    fidelities = {
        qubit: entry.readout.fidelity for qubit, entry in calibration.single_qubits.items()
    }
    found = from_fidelities(fidelities, f"Qibocal's calibration of {platform.name}")
    return found._replace(backend=f"qibolab({platform.name})", coupling_map=platform.pairs)


def from_fidelities(fidelities: Mapping[Qubit, Any], source: str) -> Published:
    """Return symmetric errors from Qibocal's readout fidelities, ``1 - P(1|0) - P(0|1)``."""
    means = {q: (1 - float(f)) / 2 if isinstance(f, Real) else None for q, f in fidelities.items()}
    return from_errors(means, {}, source)


def from_errors(
    means: Mapping[Qubit, Any], pairs: Mapping[Any, tuple[Any, Any]], source: str
) -> Published:
    """Take each qubit's ``P(1|0)`` and ``P(0|1)`` where there are such, and else its mean error."""
    assignments, symmetric, disputed, left_out = [], [], [], []
    for qubit, mean in means.items():
        up, down = pairs.get(qubit, (mean, mean))
        # Whoever knows nothing writes 0, and whoever gives a qubit up writes 1/2 or 1.
        if not _is_measured(up, down) or (isinstance(mean, Real) and float(mean) >= 0.5):
            left_out.append(qubit)
            continue
        assignments.append(Assignment.of_flips((qubit,), float(up), float(down)))
        if qubit not in pairs:
            symmetric.append(qubit)
        elif _is_measured(mean, mean) and abs((up + down) / 2 - mean) > _SAME_MEAN * mean:
            disputed.append(qubit)
    if not assignments:
        raise InputError(f"There is no usable readout error among {source}. {_REMEDY}")
    remarks = (
        (
            symmetric,
            "Only a mean error is published for qubits {}, so it is taken to be symmetric. Real "
            "detectors misread 1 more often than 0, and corrections are off by that difference.",
        ),
        (
            disputed,
            "The published flips of qubits {} disagree with their published mean errors, so one "
            "of the two is out of date. The model has the flips.",
        ),
        (left_out, "These qubits are left out, as faulty or without a usable error: {}."),
    )
    said = tuple(text.format(first_few(qubits)) for qubits, text in remarks if qubits)
    return Published(assignments, Origin(source, said))


def _is_measured(up: Any, down: Any) -> bool:
    are_numbers = all(isinstance(flip, Real) for flip in (up, down))
    return are_numbers and up >= 0 and down >= 0 and 0 < up + down < 1
