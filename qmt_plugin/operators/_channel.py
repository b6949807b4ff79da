"""The measurement channel that classical shadows invert."""

import numpy as np

from qmt_plugin.base._checks import require_room
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import RealArray
from qmt_plugin.operators._distances import paired_effects
from qmt_plugin.operators._pauli import pauli_frame
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, dense


def measurement_channel(noisy: POVM | ProductPOVM, ideal: POVM | ProductPOVM) -> RealArray:
    r"""Return the half-sided measurement channel, as a Pauli transfer matrix.

    It is $M(\rho) = \sum_j \operatorname{tr}(E_j^\text{noisy} \rho) \, E_j^\text{ideal}$, and entry
    ``[a, b]`` is $\operatorname{tr}(P_a M(P_b)) / d$. Paulis run through I, X, Y, Z with qubit 0
    fastest, as in Qiskit's ``PTM``. The ideal effects are not normalised, so the channel preserves
    the trace only if each has trace 1.

    Example:
        >>> pauli = qmt.povms.pauli(1)
        >>> (3 * qmt.measurement_channel(pauli, pauli)).diagonal().round(3)  # Depolarising.
        array([1.   , 0.333, 0.333, 0.333])
    """
    noisy = dense(noisy, "noisy")
    real, meant = paired_effects(noisy, dense(ideal, "ideal"))
    if noisy.num_qubits is None:
        raise InputError(f"Dimension {noisy.dim} is not made of qubits, so it has no Pauli basis.")
    require_room((noisy.dim**2, noisy.dim**2 // 2), "The transfer matrix", "Use fewer qubits.")
    paulis = pauli_frame(noisy.dim)
    return np.matmul(paulis.overlaps(meant) / noisy.dim, paulis.overlaps(real).T)
