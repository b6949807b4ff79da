"""Standard sets of probe states."""

from qmt_plugin._checks import whole_number
from qmt_plugin.operators._pauli import EIGENSTATE_LABELS, EIGENSTATES
from qmt_plugin.operators._sic import sic_kets
from qmt_plugin.probes._probe_set import ProbeSet


def pauli(num_qubits: int) -> ProbeSet:
    """Return the ``6**num_qubits`` products of ``0 1 + - r l``, where ``r`` is ``|+i>``.

    Example:
        >>> pauli(2).labels[:8]
        ('00', '01', '0+', '0-', '0r', '0l', '10', '11')
    """
    return _on_each_qubit(ProbeSet(EIGENSTATES, EIGENSTATE_LABELS), num_qubits)


def tetrahedron(num_qubits: int) -> ProbeSet:
    """Return the ``4**num_qubits`` products of the qubit SIC states ``a b c d``.

    Their Bloch vectors are (1, 1, 1), (-1, -1, 1), (1, -1, -1) and (-1, 1, -1), over √3. They are
    as accurate per shot as Pauli probes, with the fewest circuits possible.
    """
    return _on_each_qubit(ProbeSet(sic_kets(2), "abcd"), num_qubits)


def sic(dim: int) -> ProbeSet:
    """Return ``dim²`` states with equal overlaps: the smallest 2-design, for ``dim`` up to 32."""
    return ProbeSet(sic_kets(dim))


def _on_each_qubit(single: ProbeSet, num_qubits: int) -> ProbeSet:
    return ProbeSet.product([single] * whole_number(num_qubits, "num_qubits"))
