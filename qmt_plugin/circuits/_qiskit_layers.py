"""Probes and basis changes in the native gates of a Qiskit backend."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterExpression, ParameterVector
from qiskit.quantum_info import Operator

from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._expansion import expanded
from qmt_plugin.circuits._instructions import STANDARD
from qmt_plugin.circuits._pulses import (
    MAX_ANGLES,
    GateSequence,
    NativeGates,
    Purpose,
    choose,
    sequences,
    u_gate,
)
from qmt_plugin.circuits._table import CircuitTable, PulseStyle
from qmt_plugin.circuits._timing import duration
from qmt_plugin.circuits._translation import Translator

# For no backend in particular. IBM's devices run these as they are, and so do all simulators.
_PORTABLE = {name: STANDARD[name] for name in ("rz", "sx", "x")}


class NativeLayer:
    """One rotation on each of some qubits.

    Args:
        name: A name for its parameters.
        qubits: The qubits of the translator's circuits that are rotated.
        purpose: What the rotations are for.
        table: What it belongs to.
        translator: The device.
        unusable: The gates that the device lists, and would refuse.

    Attributes:
        parameters: Those of a template, of which each qubit has ``MAX_ANGLES``.
    """

    def __init__(
        self,
        name: str,
        qubits: Sequence[int],
        purpose: Purpose,
        table: CircuitTable,
        translator: Translator,
        unusable: frozenset[str],
    ) -> None:
        self._qubits, self._translator = qubits, translator
        self.parameters = list(ParameterVector(name, MAX_ANGLES * len(qubits)))
        # A device with none of the known gates gets this, for its provider to translate.
        self._fallback = u_gate(purpose == "basis change", purpose == "frame")
        self._gates: list[Mapping[str, Gate]] = []
        self._options: list[list[GateSequence]] = []
        known: dict[tuple[str, ...], list[GateSequence]] = {}
        for qubit in qubits:
            offered = _PORTABLE if translator.target is None else translator.one_qubit_gates(qubit)
            gates = {name: _usable(gate) for name, gate in offered.items() if name not in unusable}
            if "u" in gates and not table.qubitwise and purpose not in ("pulse", "frame"):
                # Aer samples Clifford circuits slowly, which pays only at a whole device's width.
                gates = {"u": gates["u"]}
            if tuple(gates) not in known:
                known[tuple(gates)] = [*_options(gates, purpose, table.style), self._fallback]
            self._gates.append(gates)
            self._options.append(known[tuple(gates)])

    def choose(self, directions: RealArray) -> tuple[IntArray, RealArray]:
        """Return which gates each qubit takes in each row, and the values of ``parameters``."""
        kinds = np.zeros(directions.shape[:2], dtype=np.int64)
        angles = np.zeros((*kinds.shape, MAX_ANGLES))
        for options in {id(options): options for options in self._options}.values():
            alike = [
                column for column, candidate in enumerate(self._options) if candidate is options
            ]
            chosen, values = choose(options, directions[:, alike].reshape(-1, 2))
            kinds[:, alike] = chosen.reshape(-1, len(alike))
            angles[:, alike] = values.reshape(-1, len(alike), MAX_ANGLES)
        return kinds, angles.reshape(len(kinds), len(self.parameters))

    def num_angles(self, kinds: IntArray) -> IntArray:
        """Return how many angles the gates of each row take."""
        total = np.zeros(len(kinds), dtype=np.int64)
        for gates, options, column in zip(self._gates, self._options, kinds.T, strict=True):
            free = {
                name: len(gate.params) for name, gate in gates.items() if gate.is_parameterized()
            }
            total += np.array([sum(free.get(name, 0) for name in way.names) for way in options])[
                column
            ]
        return total

    def falls_back(self, kinds: IntArray) -> Any:
        """Tell for each row whether it has a rotation that no known native gate does."""
        return (kinds == [len(options) - 1 for options in self._options]).any(axis=-1)

    def add_to(self, circuit: QuantumCircuit, kinds: IntArray, angles: Sequence[Any]) -> None:
        """Add one row's gates to a circuit on the physical qubits, with numbers or parameters."""
        positions = self._translator.positions
        foreign = QuantumCircuit(len(positions))
        for column, (qubit, kind) in enumerate(zip(self._qubits, kinds.tolist(), strict=True)):
            option = self._options[column][kind]
            column_angles = iter(angles[MAX_ANGLES * column : MAX_ANGLES * (column + 1)])
            if option is self._fallback:
                foreign.u(next(column_angles), next(column_angles), next(column_angles), qubit)
                continue
            wires = (circuit.qubits[positions[qubit]],)
            for gate in map(self._gates[column].__getitem__, option.names):
                if gate.is_parameterized():
                    gate = gate.base_class(*(next(column_angles) for _ in gate.params))
                circuit._append(gate, wires, ())
        if foreign.data:
            circuit.compose(self._translator.translate(foreign), inplace=True)


class NativePairs:
    """A table's ``pair_gates``, with the waits that give all its rows one length.

    Attributes:
        fullest: The layer of the row with the most pairs.
    """

    def __init__(self, table: CircuitTable, translator: Translator, device: Capabilities) -> None:
        assert table.pair_gates is not None
        self._gates, self._translator, self._device = table.pair_gates, translator, device
        self._width, self._read = len(table.qubits), set(table.measurement.readout.values())
        self._known: dict[tuple[tuple[int, ...], int], QuantumCircuit] = {}
        self._seconds = 0.0
        # Only a device of its own states durations, and a simulator may couple thousands of pairs.
        if device.owner is not None and device.has("delay"):
            lengths = (self._duration(self._native(pair, 0)) for pair in self._gates.timed)
            self._seconds = max(lengths, default=0.0)
        self._known.clear()
        # This refuses now, and not in a later job, what the device cannot play.
        for pair, options in zip(self._gates.pairs, self._gates.choices.T, strict=True):
            for option in np.unique(options[options > 0]).tolist():
                self._native(pair, option - 1)
        self.fullest = translator.translate(QuantumCircuit(self._width))
        self.add_to(self.fullest, int(np.count_nonzero(self._gates.choices, axis=1).argmax()))

    def add_to(self, circuit: QuantumCircuit, row: int) -> bool:
        """Add a row's gates to a circuit on the physical qubits, and tell if there are any."""
        played: list[tuple[tuple[int, ...], int]] = [*self._gates.played(row)]
        if self._seconds:
            idle = self._read.difference(*(pair for pair, _ in played))
            played += [((qubit,), 0) for qubit in sorted(idle)]
        for qubits, option in played:
            circuit.compose(self._native(qubits, option), inplace=True, copy=False)
        return bool(played)

    def _native(self, qubits: tuple[int, ...], option: int) -> QuantumCircuit:
        """Return a pair's circuit or a single qubit's nothing, and the wait after it."""
        if (found := self._known.get((qubits, option))) is None:
            part, wait = QuantumCircuit(self._width), QuantumCircuit(self._width)
            if len(qubits) == 2:
                part.compose(self._gates.circuits[option], qubits, inplace=True)
            found = self._translator.translate(expanded(part, self._device), merge=True)
            if self._seconds and (left := self._seconds - self._duration(found)) > 0:
                wait.delay(left, qubits, unit="s")
                found = found.compose(self._translator.translate(wait))
            self._known[qubits, option] = found
        return found

    def _duration(self, circuit: QuantumCircuit) -> float:
        assert self._device.target is not None
        return duration(circuit, self._device.target)


def _usable(gate: Gate) -> Gate:
    """Fix the phases of a pulse of fixed area, such as ``u2``, for frame changes to set."""
    if gate.name not in STANDARD or not gate.is_parameterized():
        return gate
    free = [isinstance(angle, ParameterExpression) for angle in gate.params]
    if all(free) and gate.name != "u2":
        return gate
    return gate.base_class(
        *(0.0 if is_free else x for x, is_free in zip(gate.params, free, strict=True))
    )


def _options(gates: Mapping[str, Gate], purpose: Purpose, style: PulseStyle) -> list[GateSequence]:
    if style == "u":
        return []
    options = sequences(_described(gates), purpose)
    general = [option for option in options if option.serves is None]
    return general[:1] if style == "uniform" and purpose == "basis change" and general else options


def _described(gates: Mapping[str, Gate]) -> NativeGates:
    """Sort a qubit's gates by what they do, which their names alone do not prove."""
    fixed = {
        name: gate.to_matrix()
        for name, gate in gates.items()
        if not gate.is_parameterized() and hasattr(gate, "__array__")
    }
    unbound = {name: gate for name, gate in gates.items() if gate.is_parameterized()}
    free = {
        name
        for name, gate in unbound.items()
        if name in STANDARD and gate.base_class is STANDARD[name].base_class
    }
    # IonQ gives its phases in turns.
    for unit in (2 * np.pi, 1.0):
        pulses = {
            name
            for name, area in (("gpi", np.pi), ("gpi2", np.pi / 2))
            if len(getattr(unbound.get(name), "params", ())) == 1
            and Operator(unbound[name].base_class(1 / unit)).equiv(
                STANDARD["r"].base_class(area, 1)
            )
        }
        if pulses:
            return NativeGates(free | pulses, fixed, unit)
    return NativeGates(free, fixed)
