"""The readings whose records steer a circuit, and the circuit with those readings twirled."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Measure, Reset

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Bits
from qmt_plugin.circuits._conditions import read_by, reading_inverted, written_by
from qmt_plugin.circuits._flow import Address, Flow, Scope
from qmt_plugin.circuits._instructions import measures, standard_form

_UNWRITTEN = frozenset[Address]({()})


# What one circuit does about one reading, as the bits of a number. Hardware plays nothing for a Z,
# unless its opposite stands at the start.
X_BEFORE, Z_AROUND, INVERTED, X_AFTER, Z_AT_START = 1, 2, 4, 8, 16


class SteeringReading(NamedTuple):
    """A reading that a condition uses.

    Attributes:
        position: That among the circuit's instructions.
        qubit: The one that it reads.
        instruction: Its name, such as ``measure_2``.
        resets: Whether it leaves the qubit in ``|0>``.
    """

    position: int
    qubit: int
    instruction: str
    resets: bool


class DynamicCircuit:
    """A circuit whose conditions can each be traced to one reading for each clbit.

    Args:
        circuit: With its sub-circuits opened.
        qubits: The order of its qubits by which the readings are numbered, if not their own.

    Attributes:
        readings: Those that steer, by qubit and then by time. No translation changes that order.
    """

    def __init__(self, circuit: QuantumCircuit, qubits: Sequence[int] | None = None) -> None:
        self.circuit, (sources, readings) = circuit, _sources(circuit)
        self._sources: dict[Address, dict[int, int]] = {}
        for (reader, clbit), writers in sources.items():
            if writers.isdisjoint(readings):
                continue
            if len(writers) > 1 or len(min(writers)) > 1:
                raise InputError(
                    f"A condition uses clbit {clbit}, which is written inside a branch or a loop. "
                    "Not every shot then has the same readings, so their errors cannot be undone. "
                    "Measure outside the branch, or leave those errors in with twirl=False."
                )
            self._sources.setdefault(reader, {})[clbit] = min(writers)[0]
        found = []
        for position in {at for by_clbit in self._sources.values() for at in by_clbit.values()}:
            step = circuit.data[position]
            qubit, resets = circuit.find_bit(step.qubits[0]).index, Reset() in _form(step)
            found.append(SteeringReading(position, qubit, step.name, resets))
        rank = list(qubits or range(circuit.num_qubits)).index
        self.readings = sorted(found, key=lambda reading: (rank(reading.qubit), reading.position))
        self._readers = defaultdict[int, set[int]](set)
        for reader, read in self._sources.items():
            self._readers[reader[0]].update(read.values())
        self._rewritten: dict[tuple[int, frozenset[int]], CircuitInstruction] = {}

    def twirled(self, twirls: Bits, pulses: Callable[[str, int], Sequence[Any]]) -> QuantumCircuit:
        """Return the circuit with each reading twirled.

        Args:
            twirls: For each of ``readings``, a sum of ``X_BEFORE`` and its like.
            pulses: Gives the instructions for "x" or "z" on a qubit.
        """
        pairs = zip(self.readings, twirls.tolist(), strict=True)
        twirl_at = {reading.position: (reading.qubit, twirl) for reading, twirl in pairs}
        inverted = frozenset(at for at, (_, twirl) in twirl_at.items() if twirl & INVERTED)
        steps: list[Any] = []

        def add(qubit: int, twirl: int, *wanted: tuple[str, int]) -> None:
            steps.extend(
                pulse for name, flag in wanted if twirl & flag for pulse in pulses(name, qubit)
            )

        for qubit, twirl in twirl_at.values():
            add(qubit, twirl, ("z", Z_AT_START))
        for position, step in enumerate(self.circuit.data):
            if position in twirl_at:
                add(*twirl_at[position], ("z", Z_AROUND), ("x", X_BEFORE))
                steps.append(step)
                add(*twirl_at[position], ("x", X_AFTER), ("z", Z_AROUND))
            else:
                steps.append(
                    self._reader(position, inverted) if position in self._readers else step
                )
        circuit = self.circuit.copy_empty_like()
        for step in steps:
            circuit._append(step)
        return circuit

    def _reader(self, position: int, inverted: frozenset[int]) -> CircuitInstruction:
        """Return an instruction that takes the records of some readings to be inverted."""
        key = position, inverted & self._readers[position]
        if key not in self._rewritten:
            self._rewritten[key] = self._rewrite(Scope.of(self.circuit), position, inverted)
        return self._rewritten[key]

    def _rewrite(self, scope: Scope, index: int, inverted: frozenset[int]) -> CircuitInstruction:
        step = scope.circuit.data[index]
        if not step.is_control_flow() and step.name != "store":
            return step
        blocks = []
        if step.is_control_flow():
            for inner in scope.inner(index):
                blocks.append(block := inner.circuit.copy_empty_like())
                for place in range(len(inner.circuit.data)):
                    block._append(self._rewrite(inner, place, inverted))
        sources = self._sources.get((*scope.address, index), {})
        bits = {bit for bit in read_by(step) if sources.get(scope.wires[bit]) in inverted}
        return step.replace(reading_inverted(step.operation, bits, blocks))


def steers(circuit: QuantumCircuit) -> bool:
    """Tell whether the record of any reading is used within a circuit."""
    if not measures(circuit):
        return False
    sources, readings = _sources(circuit)
    return any(not writers.isdisjoint(readings) for writers in sources.values())


def _sources(
    circuit: QuantumCircuit,
) -> tuple[dict[tuple[Address, int], frozenset[Address]], set[Address]]:
    """Return what may have written each clbit that an instruction uses, and all readings."""
    sources, readings = dict[tuple[Address, int], frozenset[Address]](), set[Address]()

    def act(scope: Scope, index: int, step: Any, writers: list[frozenset[Address]]) -> None:
        address = *scope.address, index
        for clbit in map(scope.wires.__getitem__, read_by(step)):
            sources[address, clbit] = writers[clbit] | sources.get((address, clbit), frozenset())
        for bit in written_by(step):
            writers[scope.wires[bit]] = frozenset({address})
        if Measure() in _form(step):
            readings.add(address)

    def join(ways: Sequence[frozenset[Address]]) -> frozenset[Address]:
        whole = frozenset[Address]().union(*ways)
        return ways[0] if whole == ways[0] else whole

    Flow(act, join).through(Scope.of(circuit), [_UNWRITTEN] * circuit.num_clbits)
    return sources, readings


def _form(step: Any) -> list[Any]:
    return [Measure()] if step.name == "measure" else standard_form(step) or []
