"""A circuit from either SDK that prepares a state, in the one form that the runners read."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from qiskit import QuantumCircuit, QuantumRegister

from qmt_plugin._checks import read_qubits, real_array
from qmt_plugin._errors import InputError, QMTWarning
from qmt_plugin._extras import is_instance
from qmt_plugin._types import Qubit, RealArray
from qmt_plugin.circuits._measurement import (
    SharedCircuit,
    inlined,
    operation_names,
    split_readout,
    with_plain_registers,
)

if TYPE_CHECKING:
    from qmt_plugin.circuits._from_qibo import QiboSource


@dataclass(frozen=True)
class State(SharedCircuit):
    """A private copy of a user's circuit.

    Attributes:
        body: The circuit without its final measurements.
        qubits: The physical qubit behind each qubit of ``body``, or ``None`` for a backend's first.
        ends: The qubit of ``body`` on which each qubit of interest ends.
        parameters: The parameters, in the order of their values. ``body`` may have lost some.
        source: What ``body`` cannot hold of a circuit that was written in Qibo.
    """

    noun: ClassVar[str] = "The circuit"

    body: QuantumCircuit
    qubits: tuple[Qubit, ...] | None
    ends: tuple[int, ...]
    parameters: tuple[Any, ...] = ()
    source: "QiboSource | None" = None

    def only(self, qubits: Iterable[int]) -> Self:
        """Return the state with just these among its qubits of interest."""
        return replace(self, ends=tuple(self.ends[qubit] for qubit in qubits))

    def bound(self, values: RealArray) -> QuantumCircuit:
        """Return the body with these values for the parameters."""
        if not self.parameters:
            return self.body
        by_parameter = dict(zip(self.parameters, values.tolist(), strict=True))
        return self.body.assign_parameters(by_parameter, strict=False)

    def compact(self, qubits: Sequence[Qubit]) -> Self:
        """Return the state on these physical qubits, less the idle ones that are of no interest."""
        body = self.body
        steps = [(step, [body.find_bit(q).index for q in step.qubits]) for step in body.data]
        busy = {w for step, wires in steps if step.name not in ("barrier", "delay") for w in wires}
        kept = {wire: place for place, wire in enumerate(sorted(busy | set(self.ends)))}
        narrow = QuantumCircuit(QuantumRegister(len(kept), "q"))
        if any(step.clbits or step.is_control_flow() for step, _ in steps):
            for register in body.cregs:
                narrow.add_register(register)
        for variable in body.iter_declared_vars():
            narrow.add_uninitialized_var(variable)
        for step, wires in steps:
            places = [kept[wire] for wire in wires if wire in kept]
            if places and step.name == "barrier":
                narrow.barrier(places)
            elif len(places) == len(wires):
                narrow.append(step.operation, places, step.clbits)
        return replace(
            self,
            body=narrow,
            qubits=tuple(qubits[wire] for wire in kept),
            ends=tuple(kept[wire] for wire in self.ends),
        )


def read_state(
    circuit: object, physical_qubits: Iterable[Qubit] | None = None, *, virtual: bool = True
) -> State:
    """Check and copy a Qiskit or Qibo circuit, and take off its final measurements.

    Args:
        circuit: What prepares the state from ``|0...0>``.
        physical_qubits: Where each of its qubits starts.
        virtual: Whether the qubits of interest of a transpiled circuit are those from before.
    """
    source = None
    qubits = None if physical_qubits is None else read_qubits(physical_qubits)
    if is_instance(circuit, "qibo", "Circuit"):
        from qmt_plugin.circuits._from_qibo import from_qibo

        _require_plain_readout(circuit)
        qubits = qubits or _named_wires(circuit)
        circuit, source = from_qibo(circuit)
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(
            f"circuit has type {type(circuit).__name__}; give a Qiskit or Qibo circuit."
        )
    if not circuit.num_qubits:
        raise InputError("The circuit has no qubits; give it at least one.")
    ends = tuple(range(circuit.num_qubits))
    if circuit.layout is not None:
        starts = circuit.layout.initial_index_layout(filter_ancillas=True)
        if qubits is not None and list(qubits) != starts:
            raise InputError(
                f"physical_qubits is {list(qubits)}, but the circuit is already transpiled to "
                f"start on {starts}. Leave physical_qubits out."
            )
        qubits, ends = ends, tuple(circuit.layout.final_index_layout()) if virtual else ends
    if qubits is not None and len(qubits) != circuit.num_qubits:
        raise InputError(
            f"The circuit has {circuit.num_qubits} qubits, but physical_qubits has {len(qubits)}; "
            "give one for each. To measure fewer, list them in measured."
        )
    return State(_without_readout(circuit), qubits, ends, tuple(circuit.parameters), source)


def with_values(circuit: Any, parameter_values: Any) -> tuple[Any, RealArray]:
    """Return a circuit and one value for each parameter that it still has."""
    if is_instance(circuit, "qibo", "Circuit") and parameter_values is not None:
        # Deep-copied together, a dictionary's keys stay the gates of the copy.
        circuit, values = copy.deepcopy((circuit, parameter_values))
        try:
            circuit.set_parameters(values)
        except (KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"parameter_values do not fit the Qibo circuit: {error}") from error
    if not isinstance(circuit, QuantumCircuit):
        return circuit, real_array([], "parameter_values")
    names = [parameter.name for parameter in circuit.parameters]
    given = [] if parameter_values is None else parameter_values
    if isinstance(given, dict):
        by_name = {getattr(key, "name", key): value for key, value in given.items()}
        given = [by_name[name] for name in names] if by_name.keys() == set(names) else [[]]
    values = real_array(given, "parameter_values")
    if values.shape != (len(names),):
        raise InputError(
            f"parameter_values is {parameter_values!r}, but the circuit's parameters are {names}; "
            "give one number for each, in that order or as a dictionary."
        )
    return circuit, values


def _named_wires(circuit: Any) -> tuple[Qubit, ...] | None:
    names = list(circuit.wire_names)
    return None if names == list(range(len(names))) else read_qubits(names)


def _require_plain_readout(circuit: Any) -> None:
    """Refuse gates that belong to a Qibo circuit's readout, but would pass for its state."""
    for gate in circuit.queue:
        if is_instance(gate, "qibo.gates", "M") and gate.basis:
            raise InputError(
                f"The circuit measures qubits {list(gate.qubits)} with basis=, whose rotation "
                "would change the state. Use a plain M, or none."
            )
        if is_instance(gate, "qibo.gates", "ReadoutErrorChannel"):
            raise InputError(
                "The circuit has a ReadoutErrorChannel, which would act on the state and not on "
                "its readout. Give readout errors as M(..., p0=, p1=)."
            )


def _without_readout(circuit: QuantumCircuit) -> QuantumCircuit:
    body = inlined(circuit)
    names = set(operation_names(body))
    if "roerror" in names:
        raise InputError(
            "The circuit has a ReadoutError on its own clbits, which are not the ones read here. "
            "Put it in the backend's noise model."
        )
    if "measure" not in names:
        return body
    last_step: dict[Any, str] = {}
    unfenced = set()
    for step in body.data:
        if step.name == "measure" and last_step.get(step.qubits[0]) != "barrier":
            unfenced.add(body.find_bit(step.clbits[0]).index)
        last_step.update(dict.fromkeys(step.qubits, step.name))
    body, readout = split_readout(with_plain_registers(body))
    if circuit.layout is not None and unfenced & readout.keys():
        warnings.warn(
            "The circuit was transpiled with final measurements and no barrier before them. From "
            "optimization_level 2, Qiskit then drops phase gates, which changes X and Y "
            "observables. Transpile it without the measurements.",
            QMTWarning,
            stacklevel=4,
        )
    return body
