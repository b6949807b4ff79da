"""The noise of an Aer model whose only faulty gate is the CZ."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qmt_plugin.backends._collapse import Mixture
from qmt_plugin.base._types import Qubit

_PERFECT = np.ones(1), np.eye(4, dtype=complex)[None]


def cz_errors(model: Any) -> Callable[[Qubit, Qubit], Mixture] | None:
    """Return each pair's error, if those are random unitaries and no other gate has any."""
    if model is None:
        return lambda *_: _PERFECT
    everywhere, local = model._default_quantum_errors, model._local_quantum_errors
    if model._custom_noise_passes or not {*everywhere, *local} <= {"cz"}:
        return None
    try:
        usual = _mixture(everywhere["cz"]) if everywhere else _PERFECT
        by_pair = {pair: _mixture(error) for pair, error in local.get("cz", {}).items()}
    except QiskitError:
        return None
    return lambda *pair: by_pair.get(pair, usual)


def _mixture(error: Any) -> Mixture:
    error = error if hasattr(error, "circuits") else error.to_quantum_error()
    matrices = [Operator(circuit).data for circuit in error.circuits]
    return np.array(error.probabilities), np.array(matrices)
