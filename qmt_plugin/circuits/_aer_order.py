"""A fault of Aer 0.18 that depends on the order of a job's circuits.

Aer chooses a method for each circuit. If it prepares Kraus noise for a state vector first, and for
a density matrix afterwards, it adds up each error's superoperator twice. Every noisy gate then
doubles the density matrix, and the lowest outcomes take all the shots. The other order is sound.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from qiskit import QuantumCircuit


def sound_order(circuits: Sequence[QuantumCircuit], shots: int) -> list[int]:
    """Return an order of the circuits that begins with a density matrix, if any gets one."""
    order = list(range(len(circuits)))
    first = next((k for k in order if _gets_density_matrix(circuits[k], shots)), 0)
    return [first, *order[:first], *order[first + 1 :]]


def spoilt_by_order(parts: Iterable[Any]) -> bool:
    """Tell whether these parts of one job's ``Result`` ran in the order that Aer gets wrong."""
    ran = [part for part in parts if getattr(part, "seed_simulator", None) is not None]
    has_kraus = False
    # Aer's seeds rise in the order in which it ran the circuits.
    for part in sorted(ran, key=lambda part: part.seed_simulator):
        metadata = getattr(part, "metadata", None) or {}
        if metadata.get("method") == "density_matrix":
            return has_kraus
        has_kraus |= metadata.get("noise") == "kraus"
    return False


SPOILT = (
    "Aer simulated some circuits of one job as state vectors and later ones as density matrices, "
    "and in that order it gets Kraus noise wrong. Make the simulator with "
    'method="density_matrix" or method="statevector", and run them again.'
)


def _gets_density_matrix(circuit: QuantumCircuit, shots: int) -> bool:
    """Tell whether a noisy circuit is surely so narrow and plain that Aer chooses that method."""
    used: set[Any] = set()
    read: set[Any] = set()
    for step in circuit.data:
        if step.name == "barrier":
            continue
        used.update(step.qubits)
        is_plain = not step.is_control_flow() and step.name not in ("initialize", "store")
        is_in_time = step.name == "measure" or read.isdisjoint(step.qubits)
        if not is_plain or not is_in_time or 2 ** len(used) >= shots:
            return False
        if step.clbits:
            read.update(step.qubits)
    return True
