"""How long compiled circuits take, and how many instructions they give one qubit."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from qmt_plugin.circuits._instructions import steps_within
from qmt_plugin.circuits._translation import seconds


def duration(circuit: QuantumCircuit, target: Target) -> float:
    """Return the seconds of a circuit's longest path, with every branch taken once."""
    clocks: dict[Any, float] = defaultdict(float)
    for step in circuit.data:
        if step.is_control_flow():
            length = sum(duration(block, target) for block in step.operation.blocks)
        elif step.name == "delay":
            in_dt = step.operation.unit == "dt"
            length = float(step.params[0]) * (target.dt or 0) if in_dt else seconds(step.operation)
        else:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
            known = target[step.name].get(qubits) if step.name in target else None
            length = getattr(known, "duration", None) or 0.0
        end = max((clocks[qubit] for qubit in step.qubits), default=0.0) + length
        clocks.update(dict.fromkeys(step.qubits, end))
    return max(clocks.values(), default=0.0)


def heaviest_qubit(circuit: QuantumCircuit, weights: Mapping[str, int], other: int) -> int:
    """Return the largest sum of weights that the instructions on one qubit have."""
    totals: Counter[Any] = Counter()
    for step in steps_within(circuit):
        weight = weights.get(step.name.partition("_")[0], other)
        totals.update(dict.fromkeys(step.qubits, weight))
    return max(totals.values(), default=0)
