"""Where the final value of each clbit comes from, and whether the circuit acted on it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray
from qmt_plugin.circuits._conditions import read_by, written_by
from qmt_plugin.circuits._flow import Address, Flow, Scope
from qmt_plugin.circuits._instructions import measures, standard_form
from qmt_plugin.circuits._steering import steers
from qmt_plugin.readout._qubits import MeasuredQubits


class _Source(NamedTuple):
    """The qubit that a clbit was last read from, and the axis correction before that."""

    qubit: int | None
    turn: ComplexArray | None = None
    steers: bool = False
    instruction: str = "measure"


_UNWRITTEN = _Source(None)
_UNKNOWN = _Source(-1)


def clbit_sources(circuit: QuantumCircuit, turns: Mapping[Address, ComplexArray]) -> MeasuredQubits:
    """Return what is behind each clbit, given the axis corrections of the measurements."""

    def act(scope: Scope, index: int, step: Any, held: list[_Source]) -> None:
        for clbit in map(scope.wires.__getitem__, read_by(step)):
            if held[clbit] is not _UNWRITTEN and held[clbit] is not _UNKNOWN:
                held[clbit] = held[clbit]._replace(steers=True)
        if step.name == "measure" or (step.clbits and standard_form(step)):
            qubit, turn = scope.wires[step.qubits[0]], turns.get((*scope.address, index))
            held[scope.wires[step.clbits[0]]] = _Source(qubit, turn, False, step.name)
        else:
            for bit in written_by(step):
                held[scope.wires[bit]] = _UNKNOWN

    sources = Flow(act, _agreed).through(Scope.of(circuit), [_UNWRITTEN] * circuit.num_clbits)
    for clbit, source in enumerate(sources):
        if source is _UNKNOWN:
            raise InputError(
                f"No one detector is behind clbit {clbit}: it depends on a branch, or comes from "
                "something other than a reading. Measure into it last, outside any branch."
            )
    return MeasuredQubits(
        [source.qubit for source in sources],
        {clbit: source.turn for clbit, source in enumerate(sources) if source.turn is not None},
        steering=[clbit for clbit, source in enumerate(sources) if source.steers],
        steered=_steered(circuit) if steers(circuit) else (),
        instructions={
            k: source.instruction
            for k, source in enumerate(sources)
            if source.instruction != "measure"
        },
    )


def _steered(circuit: QuantumCircuit) -> list[int]:
    """Return the clbits that are last written in the wake of a condition."""
    reached: set[Any] = set()
    for step in circuit.data:
        if step.name in ("if_else", "switch_case", "while_loop"):
            reached.update(
                step.qubits, step.clbits if any(map(measures, step.operation.blocks)) else ()
            )
        elif step.name != "barrier" and not reached.isdisjoint(step.qubits):
            reached.update(step.qubits, step.clbits)
        else:
            reached.difference_update(step.clbits)
    return [clbit for clbit, bit in enumerate(circuit.clbits) if bit in reached]


def _agreed(sources: Sequence[_Source]) -> _Source:
    first, *others = (
        Operator(np.eye(2) if source.turn is None else source.turn) for source in sources
    )
    if len({(source.qubit, source.instruction) for source in sources}) > 1 or not all(
        map(first.equiv, others)
    ):
        return _UNKNOWN
    return next((source for source in sources if source.steers), sources[0])
