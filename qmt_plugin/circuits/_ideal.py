"""The POVM that a circuit would measure without noise."""

from collections.abc import Iterable

from qmt_plugin.base._types import Circuit
from qmt_plugin.operators._povm import POVM


def ideal_povm(circuit: Circuit, *, ancillas: Iterable[int] = ()) -> POVM:
    """Return the POVM that a Qiskit or Qibo circuit measures when nothing is noisy.

    Bit ``k`` of an outcome is clbit ``k``, or in Qibo the ``k``-th qubit to be measured. A Qiskit
    circuit may reset, measure in mid-circuit, and branch with ``if_test`` or ``switch``. Noise
    channels in the circuit are left out.

    Args:
        circuit: The measurement. If it measures nothing, every qubit is measured at its end.
        ancillas: Its qubits that start in ``|0>``. The POVM acts on the others, in rising order.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.h(0)
        >>> qmt.povms.from_circuit(circuit).effects[1].real
        array([[ 0.5, -0.5],
               [-0.5,  0.5]])
    """
    from qmt_plugin.circuits._branching import ideal_effects
    from qmt_plugin.circuits._measurement import read_measurement

    return POVM(ideal_effects(read_measurement(circuit, ancillas)))
