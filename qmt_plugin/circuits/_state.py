"""A circuit from either SDK that prepares a state, in the one form that the runners read."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.exceptions import QiskitError

from qmt_plugin.base._checks import read_qubits, real_array
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._extras import is_instance
from qmt_plugin.base._types import Group, Qubit, RealArray
from qmt_plugin.circuits._axis_correction import find_corrections
from qmt_plugin.circuits._editing import (
    active_qubits,
    narrowed,
    plain_readout,
    unboxed,
    with_plain_registers,
    without,
)
from qmt_plugin.circuits._ending import ending_of
from qmt_plugin.circuits._instructions import (
    inlined,
    measures,
    operation_names,
    steps_within,
    warn_of_annotations,
)
from qmt_plugin.circuits._measurement import SharedCircuit, named_wires
from qmt_plugin.summaries._summary import first_few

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
        doubts: For some qubits of ``body``, how else the circuit may have been meant.
        earlier: What checkpoints up to revision 3 took it for, if that differs.
        may_cancel: Whether it is compiled as those checkpoints were, which cancels gates.
    """

    noun: ClassVar[str] = "The circuit"

    body: QuantumCircuit
    qubits: tuple[Qubit, ...] | None
    ends: tuple[int, ...]
    parameters: tuple[Any, ...] = ()
    source: "QiboSource | None" = None
    doubts: Mapping[int, str] = field(default_factory=dict)
    earlier: "State | None" = None
    may_cancel: bool = False

    def only(self, qubits: Sequence[int]) -> Self:
        """Return the state with just these among its qubits of interest, and warn of doubts."""
        by_doubt = defaultdict(list)
        for qubit in qubits:
            by_doubt[self.doubts.get(self.ends[qubit])].append(qubit)
        for doubt, concerned in by_doubt.items():
            if doubt is not None:
                noun = "Qubit" if len(concerned) == 1 else "Each of the qubits"
                warn(f"{noun} {first_few(concerned)} of the circuit {doubt}.")
        ends = tuple(self.ends[qubit] for qubit in qubits)
        return replace(
            self, ends=ends, doubts={}, earlier=self.earlier and self.earlier.only(qubits)
        )

    def as_released(self) -> "State":
        """Return the state as a run up to revision 3 played it, so that such a run can end."""
        if self.earlier is not None:
            warn(
                "An earlier release began this run, and misread how its circuit ends: it kept "
                "final measurements or their padding, or missed where a router moved the qubits. "
                "The result is of that reading. Run it anew for the state that you meant."
            )
        return replace(self.earlier or self, may_cancel=True)

    def bound(self, values: RealArray) -> Self:
        """Return the state with these values for its parameters."""
        if not self.parameters:
            return self
        by_parameter = dict(zip(self.parameters, values.tolist(), strict=True))
        try:
            # Copies of a circuit share the gates inside its control flow, and inlined copies those.
            shares = any(step.is_control_flow() for step in self.body.data)
            body = (inlined(self.body) if shares else self.body).assign_parameters(
                by_parameter, strict=False
            )
            # Qiskit checks a delay's length only when the instruction is next read.
            _ = [step.operation for step in steps_within(body) if step.name == "delay"]
        except (ArithmeticError, QiskitError, TypeError, ValueError) as error:
            names = {step.name for step in self.body.data if step.is_parameterized()}
            raise InputError(
                f"The parameter values {values.tolist()} do not suit {sorted(names)}: {error}"
            ) from error
        return replace(self, body=body, parameters=())

    def compact(self, qubits: Sequence[Qubit]) -> Self:
        """Return the state on these physical qubits, less the idle ones that are of no interest."""
        kept = sorted(active_qubits(self.body) | set(self.ends))
        return replace(
            self,
            body=narrowed(self.body, kept),
            qubits=tuple(qubits[wire] for wire in kept),
            ends=tuple(map(kept.index, self.ends)),
        )


def read_state(
    circuit: object,
    physical_qubits: Iterable[Qubit] | None = None,
    *,
    virtual: bool = True,
    is_sampled: bool = False,
    follows_router: bool = True,
) -> State:
    """Check and copy a Qiskit or Qibo circuit, and take off its final measurements.

    Args:
        circuit: What prepares the state from ``|0...0>``.
        physical_qubits: Where each of its qubits starts.
        virtual: Whether the qubits of interest of a transpiled circuit are those from before.
        is_sampled: Whether only its own clbits count, which neither last phases nor resets change.
        follows_router: The same as ``virtual`` for a Qibo circuit.
    """
    qubits = None if physical_qubits is None else read_qubits(physical_qubits)
    if is_instance(circuit, "qibo", "Circuit"):
        return _from_qibo(circuit, qubits, follows_router)
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(
            f"circuit has type {type(circuit).__name__}; give a Qiskit or Qibo circuit."
        )
    ends = tuple(range(circuit.num_qubits))
    if circuit.layout is not None:
        starts, final = _placement(circuit)
        if qubits is not None and list(qubits) != starts:
            raise InputError(
                f"physical_qubits is {list(qubits)}, but the circuit is already transpiled to "
                f"start on {starts}. Leave physical_qubits out."
            )
        qubits, ends = ends, tuple(final) if virtual else ends
    whole = _checked(circuit, qubits)
    plain, opened = plain_readout(whole), unboxed(whole) if measures(whole) else whole
    found = ending_of(opened, of_state=not is_sampled)
    if not is_sampled and circuit.layout is not None and not _is_fenced(opened, found.steps):
        warn(
            "The circuit was transpiled with final measurements and no barrier before them. From "
            "optimization_level 2, Qiskit then drops phase gates, which changes X and Y "
            "observables. Transpile it without the measurements."
        )
    state = State(_before(whole, plain), qubits, ends, tuple(circuit.parameters))
    if len(found.readings) > sum(whole.data[at].name != "delay" for at in plain):
        state = replace(state, body=_before(opened, found.steps), earlier=state)
    return replace(state, doubts=found.doubts)


def read_sampled(circuit: Any) -> tuple[State, dict[int, int]]:
    """Return the state before a circuit's measurements, and each clbit's place in its ``ends``."""
    if is_instance(circuit, "qibo", "Circuit"):
        from qmt_plugin.circuits._from_qibo import measurement_from_qibo, split

        body, _ = measurement_from_qibo(split(circuit))
    else:
        body = unboxed(inlined(circuit))
    final = ending_of(body, of_state=False).readings
    steps = [body.data[at] for at in sorted(final)]
    if not steps or any(step.name != "measure" for step in steps) or measures(without(body, final)):
        raise InputError(
            "A sampled circuit must end in plain measurements, and have no others. Run any other "
            "circuit yourself, and correct its counts with ReadoutModel.quasi_probabilities."
        )
    read = {
        body.find_bit(step.clbits[0]).index: body.find_bit(step.qubits[0]).index for step in steps
    }
    qubits = list(dict.fromkeys(read[clbit] for clbit in sorted(read)))
    state = read_state(circuit, virtual=False, is_sampled=True, follows_router=False)
    return state.only(qubits), {clbit: qubits.index(read[clbit]) for clbit in sorted(read)}


def with_values(circuit: Any, parameter_values: Any) -> tuple[Any, RealArray]:
    """Return a circuit and one value for each parameter that it still has."""
    if is_instance(circuit, "qibo", "Circuit") and parameter_values is not None:
        # Deep-copied together, a dictionary's keys stay the gates of the copy.
        count, (circuit, values) = (
            circuit.trainable_gates.nparams,
            copy.deepcopy((circuit, parameter_values)),
        )
        # Qibo counts a copy's parameters twice.
        circuit.trainable_gates.nparams = count
        try:
            circuit.set_parameters(values)
        except (KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"parameter_values do not fit the Qibo circuit: {error}") from error
    if not isinstance(circuit, QuantumCircuit):
        return circuit, real_array([], "parameter_values")
    names = [parameter.name for parameter in circuit.parameters]
    given = [] if parameter_values is None else parameter_values
    if isinstance(given, dict):
        by_name: dict[Any, Any] = {}
        for key, value in given.items():
            is_vector = isinstance(key, ParameterVector) and np.shape(value) == (len(key),)
            pairs = zip(key, value, strict=True) if is_vector else [(key, value)]
            by_name |= {getattr(qubit, "name", qubit): number for qubit, number in pairs}
        given = [by_name[name] for name in names] if by_name.keys() == set(names) else [[]]
    values = real_array(given, "parameter_values")
    if values.shape != (len(names),):
        raise InputError(
            f"parameter_values is {parameter_values!r}, but the circuit's parameters are {names}; "
            "give one number for each, in that order or as a dictionary."
        )
    return circuit, values


def _from_qibo(circuit: Any, qubits: Group | None, follows_router: bool) -> State:
    from qmt_plugin.circuits._from_qibo import Parts, split, split_as_released, state_from_qibo
    from qmt_plugin.circuits._qibo_layout import final_wires

    named, wires = named_wires(circuit, qubits), tuple(range(circuit.nqubits))
    qubits = qubits or (named and read_qubits(named))

    def read(parts: Parts) -> State:
        converted, source = state_from_qibo(parts)
        whole = _checked(converted, qubits)
        # The final readout was put last, and all other readings stand before an id gate.
        return State(_before(whole, plain_readout(whole)), qubits, wires, source=source)

    parts = split(circuit)
    state = read(parts)
    ends, doubts = final_wires(circuit) if follows_router else (wires, {})
    earlier = None if ends == wires else state
    if parts.is_padded:
        with suppress(InputError):
            earlier = read(split_as_released(circuit))
    return replace(state, ends=ends, doubts=doubts | parts.doubts, earlier=earlier)


def _placement(circuit: QuantumCircuit) -> tuple[list[int], list[int]]:
    """Return the physical qubits on which those from before transpiling start, and end."""
    layout = circuit.layout
    # OpenQASM's physical qubits give a layout that only says "these are physical".
    if layout._input_qubit_count is None and layout.final_layout is None:
        places = layout.initial_layout.get_physical_bits()
        if all(circuit.qubits[place] == qubit for place, qubit in places.items()):
            return [*range(circuit.num_qubits)], [*range(circuit.num_qubits)]
    return layout.initial_index_layout(filter_ancillas=True), layout.final_index_layout()


def _checked(circuit: QuantumCircuit, qubits: Group | None) -> QuantumCircuit:
    """Return a copy with its sub-circuits opened."""
    if not circuit.num_qubits:
        raise InputError("The circuit has no qubits; give it at least one.")
    if qubits is not None and len(qubits) != circuit.num_qubits:
        raise InputError(
            f"The circuit has {circuit.num_qubits} qubits, but physical_qubits has {len(qubits)}; "
            "give one for each. To measure fewer, list them in measured."
        )
    body = inlined(circuit)
    if "roerror" in operation_names(body):
        raise InputError(
            "The circuit has a ReadoutError on its own clbits, which are not the ones read here. "
            "Put it in the backend's noise model."
        )
    warn_of_annotations(body)
    return with_plain_registers(body) if measures(body) else body


def _before(body: QuantumCircuit, readout: set[int]) -> QuantumCircuit:
    """Return a circuit without these final steps, and without their axis corrections."""
    if not measures(body):
        return body
    try:
        corrections = find_corrections(body)
    except InputError:
        # They were edited, so their gates are the user's own.
        corrections = {}
    # An axis correction belongs to its measurement, and not to the state.
    undone = (corrections[position].steps for position in readout & corrections.keys())
    return without(body, readout.union(*undone))


def _is_fenced(circuit: QuantumCircuit, readout: set[int]) -> bool:
    """Tell whether a barrier comes between the last gate on each qubit and its final reading."""
    fenced: set[Any] = set()
    for position, step in enumerate(circuit.data):
        if position in readout and step.qubits[0] not in fenced:
            return False
        if step.name == "barrier":
            fenced.update(step.qubits)
        elif step.name != "delay" and position not in readout:
            fenced.difference_update(step.qubits)
    return True
