"""What a circuit asks of its qubits, what a device charges for it, and the cheapest match."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Measure
from qiskit.circuit.library import CZGate, SXGate
from qiskit.converters import circuit_to_dag
from qiskit.transpiler import InstructionProperties, Target
from qiskit.transpiler.passes import VF2PostLayout

from qmt_plugin.base._types import RealArray

# The error by which a target marks a detector or a gate that does not work.
BROKEN = 1.0
# A certain failure would cost infinitely much, and then no two bad layouts could be compared.
_WORST = 1 - 1e-15
_FRAME_CHANGES = frozenset({"id", "p", "rz", "s", "sdg", "t", "tdg", "u1", "z"})
# How many of a device's entangling gates it takes to build one of these. Most others take two.
_ENTANGLERS = {"ch": 1, "cx": 1, "cy": 1, "cz": 1, "ecr": 1, "swap": 3, "unitary": 3}


@dataclass(frozen=True, eq=False)
class Errors:
    """A device's error rates: of each detector, each qubit's pulses, and each coupled pair."""

    readout: RealArray
    pulses: RealArray
    pairs: dict[tuple[int, int], float]

    @classmethod
    def of(cls, target: Target) -> Self:
        """Read a target. An error that it does not state counts as zero."""
        readout, pulses = np.full(target.num_qubits, BROKEN), np.zeros(target.num_qubits)
        pairs: dict[tuple[int, int], float] = {}
        for name in target.operation_names:
            is_gate = isinstance(target.operation_from_name(name), Gate)
            for qubits, properties in target[name].items():
                error = getattr(properties, "error", None) or 0.0
                if name == "measure":
                    readout[slice(None) if qubits is None else qubits[0]] = error
                elif is_gate and qubits is not None and len(qubits) == 1:
                    pulses[qubits[0]] = max(pulses[qubits[0]], error)
                elif is_gate and qubits is not None and len(qubits) == 2:
                    pair = (min(qubits), max(qubits))
                    pairs[pair] = min(pairs.get(pair, BROKEN), error)
        return cls(readout, pulses, pairs)

    def target(self) -> Target:
        """Return a device with these errors, and only ``measure``, ``sx`` and ``cz``."""
        target = Target(num_qubits=len(self.readout))
        singles = [(qubit,) for qubit in range(len(self.readout))]
        pairs = self.pairs | {pair[::-1]: error for pair, error in self.pairs.items()}
        for operation, errors in (
            (Measure(), dict(zip(singles, self.readout, strict=True))),
            (SXGate(), dict(zip(singles, self.pulses, strict=True))),
            (CZGate(), pairs),
        ):
            rates = {at: InstructionProperties(error=min(e, _WORST)) for at, e in errors.items()}
            target.add_instruction(operation, rates or None)
        return target


@dataclass
class Usage:
    """How often a circuit measures each qubit, pulses it, and entangles each pair."""

    readouts: Counter[int] = field(default_factory=Counter)
    pulses: Counter[int] = field(default_factory=Counter)
    pairs: Counter[tuple[int, int]] = field(default_factory=Counter)

    def count(self, circuit: QuantumCircuit, wires: Sequence[int]) -> Self:
        """Add a circuit whose qubit ``k`` is on ``wires[k]``. Every branch counts once."""
        wire = dict(zip(circuit.qubits, wires, strict=True))
        for step in circuit.data:
            qubits = [wire[qubit] for qubit in step.qubits]
            if step.is_control_flow():
                for block in step.operation.blocks:
                    self.count(block, qubits)
            elif step.name == "measure":
                self.readouts.update(qubits)
            elif step.is_directive() or step.name == "delay" or step.name in _FRAME_CHANGES:
                continue
            elif len(qubits) == 2:
                self.pairs[min(qubits), max(qubits)] += _ENTANGLERS.get(step.name, 2)
            else:
                self.pulses.update(qubits)
        return self


def cost(error: float) -> float:
    """Return minus the logarithm of the chance of success, which adds up along a circuit."""
    return -math.log1p(-min(error, _WORST))


def cheapest_places(usage: Usage, width: int, errors: Errors, call_limit: int) -> list[int]:
    """Return a new physical qubit for each of ``width``, such that coupled pairs stay coupled.

    Args:
        usage: That of a circuit which fits the device as it stands.
        width: The circuit's number of qubits.
        errors: The device. One that lists no pairs couples all its qubits alike.
        call_limit: The most steps that the search for a better subgraph may take.
    """
    from scipy.optimize import linear_sum_assignment

    places = _coupled_places(usage, errors, call_limit) if errors.pairs else {}
    free = sorted(set(range(len(errors.readout))) - set(places.values()))
    # Qubits that need no neighbour are an assignment problem, which a subgraph search does badly.
    loose = sorted((usage.readouts.keys() | usage.pulses.keys()) - places.keys())
    costs = sum(
        np.outer([counts[qubit] for qubit in loose], [cost(error) for error in rates[free]])
        for counts, rates in ((usage.readouts, errors.readout), (usage.pulses, errors.pulses))
    )
    # Among equals, a qubit stays where it is.
    _, chosen = linear_sum_assignment(costs + 1e-12 * np.not_equal.outer(loose, free))
    places |= {qubit: free[column] for qubit, column in zip(loose, chosen, strict=True)}
    spare = iter(sorted(set(free) - set(places.values())))
    return [places[qubit] if qubit in places else next(spare) for qubit in range(width)]


def _coupled_places(usage: Usage, errors: Errors, call_limit: int) -> dict[int, int]:
    """Place the qubits that have two-qubit gates.

    Qiskit's exact search charges each qubit for the very instructions on it, but wants native
    gates. So it gets stand-ins for both the circuit and the device.
    """
    coupled = sorted({qubit for pair in usage.pairs for qubit in pair})
    if not coupled:
        return {}
    sketch = QuantumCircuit(len(errors.readout), 1)
    for pair in usage.pairs.elements():
        sketch.cz(*pair)
    for qubit in coupled:
        for _ in range(usage.pulses[qubit]):
            sketch.sx(qubit)
        for _ in range(usage.readouts[qubit]):
            sketch.measure(qubit, 0)
    search = VF2PostLayout(errors.target(), seed=-1, call_limit=call_limit, strict_direction=True)
    search.run(circuit_to_dag(sketch))
    better = search.property_set["post_layout"]
    return {qubit: qubit if better is None else better[sketch.qubits[qubit]] for qubit in coupled}
