"""The end of a circuit: the measurements and waits on which nothing depends."""

from collections.abc import Callable
from typing import Any

from qiskit import QuantumCircuit


def final_steps(
    circuit: QuantumCircuit, qualifies: Callable[[Any], bool], *, chained: bool = True
) -> set[int]:
    """Return the positions of the qualifying instructions that only barriers follow on their bits.

    Args:
        circuit: What is searched.
        qualifies: Tells whether an instruction is of the kind that is looked for.
        chained: Whether such instructions may also follow each other.
    """
    final: set[int] = set()
    used_later: set[Any] = set()
    for position, step in reversed(list(enumerate(circuit.data))):
        bits = (*step.qubits, *step.clbits)
        if qualifies(step) and used_later.isdisjoint(bits):
            final.add(position)
        if step.name != "barrier" and not (chained and position in final):
            used_later.update(bits)
        # Conditions and stores can read clbits without listing them.
        if step.is_control_flow() or step.name == "store":
            used_later.update(circuit.clbits)
    return final
