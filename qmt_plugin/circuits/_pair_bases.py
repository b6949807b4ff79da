"""Any basis of two qubits, turned into the computational one with the fewest CZ gates."""

from itertools import permutations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.synthesis import TwoQubitBasisDecomposer, TwoQubitWeylDecomposition

from qmt_plugin.base._types import ComplexArray, IntArray

# A circuit with fewer gates is taken if its infidelity is below this.
_NEGLIGIBLE = 1e-9
_ANGLES = np.linspace(0, np.pi / 2, 33)
_ZZ = np.array([1, -1, -1, 1])


def basis_circuit(kets: ComplexArray) -> tuple[QuantumCircuit, IntArray]:
    """Return gates that measure some orthonormal kets, and the ket that each outcome stands for.

    The kets' order and their phases are free. Of those, only a turn about ZZ is more than gates on
    single qubits, and with the right one two CZ gates always suffice.
    """
    synthesis = TwoQubitBasisDecomposer(CZGate(), 1 - _NEGLIGIBLE, euler_basis="U")
    orders = [np.array([0, *rest]) for rest in permutations(range(1, 4))]
    for count in range(3):
        for order in orders:
            matrix = _nearest(kets[order].conj(), count, synthesis)
            if (circuit := synthesis(matrix)).count_ops().get("cz", 0) <= count:
                return circuit, order
    return synthesis(kets.conj()), orders[0]


def _nearest(matrix: ComplexArray, count: int, synthesis: TwoQubitBasisDecomposer) -> ComplexArray:
    """Return a unitary with the turn about ZZ that brings it nearest to so many gates."""
    from scipy.optimize import minimize_scalar

    def turned(angle: float) -> ComplexArray:
        return np.exp(1j * angle * _ZZ)[:, None] * matrix

    def miss(angle: float) -> float:
        return 4 - abs(synthesis.traces(TwoQubitWeylDecomposition(turned(angle), None))[count])

    best = min(_ANGLES, key=miss)
    if miss(best) > _NEGLIGIBLE / 100:
        bounds = best - _ANGLES[1], best + _ANGLES[1]
        best = minimize_scalar(miss, bounds=bounds, method="bounded", options={"xatol": 1e-8}).x
    return turned(best)
