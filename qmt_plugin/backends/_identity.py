"""Telling backends apart, so that one's calibration is never applied to another's shots."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qmt_plugin._extras import is_instance
from qmt_plugin._types import Qubit
from qmt_plugin.backends._dispatch import circuit_sdk
from qmt_plugin.backends._qiskit import backend_of, is_simulator


def backend_name(backend: Any) -> str:
    """Name a backend, and the route to it: a sampler's readout can differ from its backend's."""
    if circuit_sdk(backend) == "qibo":
        return f"qibolab({backend.platform.name})" if backend.name == "qibolab" else backend.name
    owner = backend_of(backend)
    if owner is not None and owner is backend:
        return owner.name
    return f"{type(backend).__name__}({'' if owner is None else owner.name})"


def fingerprint(backend: Any, qubits: Sequence[Qubit], flips: Sequence[float] = ()) -> str:
    """Digest what shapes the readout of some qubits, and that the backend's name does not tell.

    Args:
        backend: Its noise model and its twirling count.
        qubits: The physical qubits that are read together.
        flips: The readout errors that a Qibo circuit gives them.
    """
    facts: list[Any] = list(flips) if any(flips) else []
    if circuit_sdk(backend) == "qiskit":
        owner: Any = backend_of(backend)
        options = getattr(backend, "options", None)
        if is_instance(owner, "qiskit_aer", "AerSimulator"):
            overrides = getattr(options, "run_options", None) or {}
            model = overrides.get("noise_model", owner.options.noise_model)
            facts += [] if model is None else _noise_on(model, qubits)
        elif is_simulator(owner):
            # A simulated device has no noise model until its first job, but it has its target.
            readouts = owner.target.get("measure", {})
            facts += [getattr(readouts.get((qubit,)), "error", None) for qubit in qubits]
        if hasattr(options, "twirling"):
            facts.append(getattr(options, "twirling", None))
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16] if facts else ""


def _noise_on(model: Any, qubits: Sequence[Qubit]) -> Iterator[Any]:
    """Yield the numbers in an Aer noise model that touch only these qubits."""
    for qubit in qubits:
        error = model._local_readout_errors.get((qubit,), model._default_readout_error)
        if error is not None:
            yield qubit, _rounded(error.probabilities)
    errors = {(name, ()): error for name, error in model._default_quantum_errors.items()}
    for name, by_qubits in model._local_quantum_errors.items():
        errors |= {(name, on): error for on, error in by_qubits.items() if set(on) <= set(qubits)}
    for key in sorted(errors):
        if errors[key].num_qubits <= len(qubits):
            yield key, _rounded(errors[key].to_quantumchannel().data)


def _rounded(values: Any) -> list[Any]:
    # Adding zero turns -0.0 into 0.0.
    return (np.round(values, 9) + 0).tolist()
