"""Qibo circuits to Qiskit circuits, gate by gate: the route through OpenQASM loses gates."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from qibo import Circuit, gates
from qibo.backends import NumpyBackend
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping

from qmt_plugin._errors import InputError
from qmt_plugin._types import ComplexArray

# Gates that keep their identity between the SDKs, so that a noise model or a device's native set
# still recognises them. Any other gate travels as a matrix.
QIBO_NAMES = {
    "cx": "CNOT",
    "cz": "CZ",
    "h": "H",
    "iswap": "iSWAP",
    "rx": "RX",
    "ry": "RY",
    "rz": "RZ",
    "s": "S",
    "sdg": "SDG",
    "swap": "SWAP",
    "sx": "SX",
    "t": "T",
    "tdg": "TDG",
    "u": "U3",
    "x": "X",
    "y": "Y",
    "z": "Z",
}
_QISKIT_GATES = {
    getattr(gates, QIBO_NAMES[name]): gate.base_class
    for name, gate in get_standard_gate_name_mapping().items()
    if name in QIBO_NAMES
}


@dataclass(frozen=True)
class QiboSource:
    """A Qibo measurement as it was written, noise included.

    Attributes:
        gates: Copies of its gates and channels, without the ``M`` gates.
        flips: For each measured qubit, the chances of misreading 0 and of misreading 1.
    """

    gates: tuple[Any, ...]
    flips: dict[int, tuple[float, float]]

    @property
    def has_channels(self) -> bool:
        """Whether simulating it takes a density matrix."""
        return any(isinstance(gate, gates.Channel) for gate in self.gates)

    @property
    def noisy(self) -> bool:
        """Whether it holds noise of any kind."""
        return self.has_channels or any(map(any, self.flips.values()))


def from_qibo(circuit: Circuit) -> tuple[QuantumCircuit, QiboSource]:
    """Return the noiseless circuit, with the ``k``-th measured qubit in clbit ``k``."""
    body = []
    flips: dict[int, tuple[float, float]] = {}
    for gate in _unfused(circuit.queue):
        if not flips.keys().isdisjoint(gate.qubits) or getattr(gate, "collapse", False):
            raise InputError(
                f"The Qibo circuit measures in mid-circuit, at qubits {list(gate.qubits)}, and "
                "Qibo leaves such outcomes out of its results. Write this circuit in Qiskit."
            )
        if isinstance(gate, gates.M):
            # The rotation for `basis=` is in the queue already, as a gate of its own.
            from_zero, from_one = gate.bitflip_map
            flips |= {q: (float(from_zero[q]), float(from_one[q])) for q in gate.target_qubits}
        else:
            body.append(gate)

    converted = QuantumCircuit(circuit.nqubits, len(flips))
    for gate in body:
        if not isinstance(gate, gates.Channel):
            _append(converted, gate)
    for clbit, qubit in enumerate(flips):
        converted.measure(qubit, clbit)
    return converted, QiboSource(tuple(copy.deepcopy(body)), flips)


def _unfused(queue: Iterable[Any]) -> Iterator[Any]:
    for gate in queue:
        if isinstance(gate, gates.FusedGate):
            yield from _unfused(gate.gates)
        elif isinstance(gate, gates.SpecialGate):
            raise InputError(f"{type(gate).__name__} cannot run on a device; remove it.")
        else:
            yield gate


def _append(circuit: QuantumCircuit, gate: Any) -> None:
    qubits = list(gate.qubits)
    try:
        if isinstance(gate, gates.Align):
            circuit.delay(gate.parameters[0], qubits, unit="ns")
        elif isinstance(gate, gates.I):
            circuit.id(qubits)
        elif type(gate) in _QISKIT_GATES and not gate.is_controlled_by:
            circuit.append(_QISKIT_GATES[type(gate)](*map(float, gate.parameters)), qubits)
        else:
            circuit.append(UnitaryGate(_matrix(gate)), qubits)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {type(gate).__name__} gate on qubits {qubits} cannot be read ({error}). "
            "Give it numeric parameters or a unitary matrix."
        ) from error


def _matrix(gate: Any) -> ComplexArray:
    """Return the gate's matrix with ``gate.qubits[0]`` as the lowest bit.

    It is read off the gate's action, because ``gate.matrix()`` treats controls differently from
    one Qibo release to the next.
    """
    # On its own qubits alone, since it may sit in a circuit that is too wide to simulate.
    gate = gate.on_qubits({qubit: place for place, qubit in enumerate(sorted(gate.qubits))})
    width, size = len(gate.qubits), 2 ** len(gate.qubits)
    basis = np.arange(size)
    positions = sum((basis >> k & 1) << (width - 1 - q) for k, q in enumerate(gate.qubits))
    states = np.zeros((size, 2**width), dtype=np.complex128)
    states[basis, positions] = 1
    simulator = NumpyBackend()
    return np.stack([gate.apply(simulator, state, width)[positions] for state in states], axis=1)
