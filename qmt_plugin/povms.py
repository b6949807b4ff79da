"""Standard measurements."""

from qmt_plugin.circuits._ideal import ideal_povm as from_circuit
from qmt_plugin.operators._standard import bell, computational, pauli, pauli_basis, random, sic

__all__ = ["bell", "computational", "from_circuit", "pauli", "pauli_basis", "random", "sic"]
