"""Following what is known of each wire along every way that a shot can take through a circuit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeAlias, TypeVar

from qiskit import QuantumCircuit
from qiskit.circuit import CASE_DEFAULT

_Fact = TypeVar("_Fact")
# The index of an instruction, after those of the instructions and blocks that it is inside.
Address: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Scope:
    """A circuit or one of its blocks, with the outermost circuit's number for each of its bits."""

    circuit: QuantumCircuit
    wires: Mapping[Any, int]
    address: Address = ()

    @classmethod
    def of(cls, circuit: QuantumCircuit) -> "Scope":
        """Return the scope of a whole circuit."""
        bits = (circuit.qubits, circuit.clbits)
        return cls(circuit, {bit: wire for kind in bits for wire, bit in enumerate(kind)})

    def inner(self, index: int) -> list["Scope"]:
        """Return the scopes inside an instruction."""
        step, scopes = self.circuit.data[index], []
        for number, block in enumerate(blocks_of(step)):
            outer = (self.wires[bit] for bit in (*step.qubits, *step.clbits))
            block_wires = dict(zip((*block.qubits, *block.clbits), outer, strict=True))
            scopes.append(
                Scope(block, {**self.wires, **block_wires}, (*self.address, index, number))
            )
        return scopes


@dataclass(frozen=True)
class Flow(Generic[_Fact]):
    """Carries one fact for each wire through branches, loops and sub-circuits.

    Attributes:
        act: Changes the facts in place for the instruction at an index. It also gets control
            flow, whenever the condition is tested, but no sub-circuit.
        join: Returns what holds where ways meet. That must be the first fact itself if the others
            add nothing to it.
    """

    act: Callable[[Scope, int, Any, list[_Fact]], None]
    join: Callable[[Sequence[_Fact]], _Fact]
    _jumps: dict[str, list[list[_Fact]]] = field(default_factory=dict)

    def through(self, scope: Scope, before: Sequence[_Fact]) -> list[_Fact]:
        """Return the facts at the end of a whole circuit."""
        return self._joined(self._ends(scope, before) or [list(before)])

    def _ends(self, scope: Scope, before: Sequence[_Fact]) -> list[list[_Fact]]:
        """Return a list of the facts at a block's end, which is empty if every shot jumps out."""
        facts = list(before)
        for index, step in enumerate(scope.circuit.data):
            if step.name in ("break_loop", "continue_loop"):
                self._jumps.setdefault(step.name, []).append(facts)
                return []
            if not blocks_of(step):
                self.act(scope, index, step, facts)
                continue
            ways = self._loop if step.name in ("for_loop", "while_loop") else self._branches
            if not (ends := ways(scope, index, step, facts)):
                return []
            facts = self._joined(ends)
        return [facts]

    def _branches(
        self, scope: Scope, index: int, step: Any, facts: list[_Fact]
    ) -> list[list[_Fact]]:
        if step.is_control_flow():
            self.act(scope, index, step, facts)
        ends = [end for inner in scope.inner(index) for end in self._ends(inner, facts)]
        return [*ends, facts] if _may_skip(step) else ends

    def _loop(self, scope: Scope, index: int, step: Any, facts: list[_Fact]) -> list[list[_Fact]]:
        self.act(scope, index, step, facts)
        (body,), start = scope.inner(index), facts
        while True:
            inside = replace(self, _jumps={})
            ends = inside._ends(body, start) + inside._jumps.get("continue_loop", [])
            for end in ends:
                self.act(scope, index, step, end)
            # The next round starts where this one ended.
            start, earlier = self._joined([start, *ends]), start
            if all(new is old for new, old in zip(start, earlier, strict=True)):
                ends += inside._jumps.get("break_loop", [])
                return [*ends, facts] if _may_skip(step) else ends

    def _joined(self, ways: Sequence[list[_Fact]]) -> list[_Fact]:
        return [
            facts[0] if all(fact is facts[0] for fact in facts) else self.join(facts)
            for facts in zip(*ways, strict=True)
        ]


def blocks_of(step: Any) -> Sequence[QuantumCircuit]:
    """Return the circuits inside an instruction that can measure."""
    if step.is_control_flow():
        return step.operation.blocks
    definition = getattr(step.operation, "definition", None) if step.clbits else None
    return () if definition is None else (definition,)


def _may_skip(step: Any) -> bool:
    """Tell whether a shot can pass an instruction without entering one of its blocks."""
    operation = step.operation
    if step.name == "if_else":
        return len(operation.blocks) == 1
    if step.name == "switch_case":
        return CASE_DEFAULT not in operation.cases()
    if step.name == "for_loop":
        indices = operation.params[0]
        return not (isinstance(indices, Sequence) and indices)
    return step.name == "while_loop"
