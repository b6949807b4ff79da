"""Where the final value of each clbit comes from, and whether the circuit acted on it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

from qmt_plugin._errors import InputError
from qmt_plugin._types import ComplexArray
from qmt_plugin.circuits._conditions import read_by, written_by
from qmt_plugin.circuits._flow import Address, Flow, Scope
from qmt_plugin.readout._qubits import MeasuredQubits


class _Source(NamedTuple):
    """The qubit that a clbit was last read from, and the axis correction before that."""

    qubit: int | None
    turn: ComplexArray | None = None
    steers: bool = False


_UNWRITTEN = _Source(None)
_UNKNOWN = _Source(-1)


def clbit_sources(circuit: QuantumCircuit, turns: Mapping[Address, ComplexArray]) -> MeasuredQubits:
    """Return what is behind each clbit, given the axis corrections of the measurements."""

    def act(scope: Scope, index: int, step: Any, held: list[_Source]) -> None:
        for clbit in map(scope.wires.__getitem__, read_by(step)):
            if held[clbit] is not _UNWRITTEN and held[clbit] is not _UNKNOWN:
                held[clbit] = held[clbit]._replace(steers=True)
        if step.name == "measure":
            turn = turns.get((*scope.address, index))
            held[scope.wires[step.clbits[0]]] = _Source(scope.wires[step.qubits[0]], turn)
        else:
            for bit in written_by(step):
                held[scope.wires[bit]] = _UNKNOWN

    sources = Flow(act, _agreed).through(Scope.of(circuit), [_UNWRITTEN] * circuit.num_clbits)
    for clbit, source in enumerate(sources):
        if source is _UNKNOWN:
            raise InputError(
                f"No one detector is behind clbit {clbit}: it depends on a branch, or comes from "
                "something other than measure. Measure into it last, outside any branch."
            )
    return MeasuredQubits(
        [source.qubit for source in sources],
        {clbit: source.turn for clbit, source in enumerate(sources) if source.turn is not None},
        steering=[clbit for clbit, source in enumerate(sources) if source.steers],
    )


def _agreed(sources: Sequence[_Source]) -> _Source:
    first, *others = (Operator(np.eye(2) if one.turn is None else one.turn) for one in sources)
    if len({one.qubit for one in sources}) > 1 or not all(map(first.equiv, others)):
        return _UNKNOWN
    return next((one for one in sources if one.steers), sources[0])
