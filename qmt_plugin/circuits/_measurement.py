"""A measurement circuit from either SDK, in the one form that the runners read."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from qiskit import QuantumCircuit

from qmt_plugin.base._checks import is_iterable, listed, whole_number
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._extras import is_instance
from qmt_plugin.base._types import Group
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._editing import (
    active_qubits,
    narrowed,
    with_plain_registers,
    without,
)
from qmt_plugin.circuits._ending import ending_of
from qmt_plugin.circuits._expansion import expanded
from qmt_plugin.circuits._instructions import (
    AER_NOISE,
    inlined,
    is_reading,
    measures,
    operation_names,
    warn_of_annotations,
)
from qmt_plugin.layout._final_steps import final_steps

if TYPE_CHECKING:
    from qmt_plugin.circuits._from_qibo import QiboSource


class SharedCircuit:
    """A user's circuit, which all rows of a table share."""

    # What error messages call it.
    noun: ClassVar[str]
    body: QuantumCircuit
    source: "QiboSource | None"

    @property
    def has_aer_noise(self) -> bool:
        """Whether the circuit holds noise instructions that only Aer understands."""
        return not AER_NOISE.isdisjoint(operation_names(self.body))

    @property
    def has_qibo_noise(self) -> bool:
        """Whether the circuit holds noise that only Qibo's simulators understand."""
        return self.source is not None and self.source.noisy

    def require_unitary(self, backend: str, but: Collection[str] = ()) -> None:
        """Refuse whatever is no gate and is not named, on a backend that runs only those."""
        if self.has_aer_noise:
            raise InputError(
                f"{self.noun} holds Aer's noise instructions, which {backend} cannot apply. Run it "
                "on Aer, or write it in Qibo with Qibo's channels."
            )
        steps = [s for s in self.body.data if s.is_control_flow()] + list(self.body.data)
        for step in (step for step in steps if step.name not in but):
            if step.clbits or step.is_control_flow() or step.name.startswith(("reset", "store")):
                raise InputError(
                    f"{self.noun} has {step.name!r} in mid-circuit, which {backend} cannot run or "
                    "leaves out of its results. Use Aer, or a device with dynamic circuits."
                )


@dataclass(frozen=True)
class Measurement(SharedCircuit):
    """A private copy of a user's measurement.

    Attributes:
        body: Everything but the final readout, as a Qiskit circuit whose registers cover its
            clbits in order.
        readout: The qubit that each clbit is read from at the end, by rising clbit.
        inputs: The qubits that receive the probe. The others are ancillas.
        source: What ``body`` cannot hold of a measurement that was written in Qibo.
        earlier: What checkpoints know it by, if that is not ``body``.
        instruction: The device's name for the final readout.
    """

    noun: ClassVar[str] = "The measurement"

    body: QuantumCircuit
    readout: dict[int, int]
    inputs: tuple[int, ...]
    source: "QiboSource | None" = None
    earlier: "Measurement | None" = None
    instruction: str = "measure"

    @property
    def num_qubits(self) -> int:
        """The number of qubits, ancillas included."""
        return self.body.num_qubits

    @property
    def num_clbits(self) -> int:
        """The number of bits in an outcome."""
        return self.body.num_clbits

    @property
    def registers(self) -> dict[str, int]:
        """The size of each classical register, lowest clbits first."""
        return {register.name: register.size for register in self.body.cregs}

    def expanded(self, device: Capabilities) -> Self:
        """Return the measurement in instructions that a device runs as they are defined."""
        body = expanded(self.body, device)
        if not device.unitary or not measures(body):
            return replace(self, body=body)
        for clbit, qubit in self.readout.items():
            body.measure(qubit, clbit)
        body, readout = _split_readout(without(body, ending_of(body, of_state=False).padding))
        return replace(self, body=body, readout=readout)


def read_measurement(
    circuit: object, ancillas: Iterable[int] = (), physical_qubits: Group = ()
) -> Measurement:
    """Check and copy a Qiskit or Qibo circuit. One that measures nothing measures every qubit."""

    def read(circuit: object, source: "QiboSource | None" = None) -> Measurement:
        whole = _whole(circuit, ancillas, physical_qubits)
        return Measurement(*_split_readout(whole.body), whole.inputs, source)

    if not is_instance(circuit, "qibo", "Circuit"):
        return read(circuit)
    from qmt_plugin.circuits._from_qibo import measurement_from_qibo, split, split_as_released

    named_wires(circuit, physical_qubits)
    ancillas = listed(ancillas, "ancillas") if is_iterable(ancillas) else ancillas
    parts, earlier = split(circuit), None
    if parts.is_padded:
        with suppress(InputError):
            earlier = read(*measurement_from_qibo(split_as_released(circuit)))
    return replace(read(*measurement_from_qibo(parts)), earlier=earlier)


def named_wires(circuit: Any, chosen: Group | None) -> Group | None:
    """Return the physical qubits that a Qibo circuit names, and warn if others were chosen."""
    names = list(circuit.wire_names)
    if names == list(range(len(names))):
        return None
    if chosen and list(chosen) != names:
        warn(
            f"The circuit's wire_names place it on {names}, but it runs on physical_qubits "
            f"{list(chosen)}. Give the same in both, or a circuit without wire_names."
        )
    return tuple(names)


def read_instrument(
    circuit: object, ancillas: Iterable[int], physical_qubits: Group
) -> Measurement:
    """As ``read_measurement``, but every reading stays in the body, where it was written."""
    source = None
    if is_instance(circuit, "qibo", "Circuit"):
        from qmt_plugin.circuits._from_qibo import instrument_from_qibo

        named_wires(circuit, physical_qubits)
        circuit, source = instrument_from_qibo(circuit)
    return replace(_whole(circuit, ancillas, physical_qubits), source=source)


def _whole(circuit: object, ancillas: Iterable[int], physical_qubits: Group) -> Measurement:
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(
            f"The measurement has type {type(circuit).__name__}; give a Qiskit or Qibo circuit."
        )
    if circuit.parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters)
        raise InputError(f"The measurement has unbound parameters ({names}); assign them first.")
    flat = inlined(circuit)
    warn_of_annotations(flat)
    if circuit.layout is not None and 0 < len(physical_qubits) < circuit.num_qubits:
        flat = _on_physical_qubits(flat, physical_qubits)
    elif circuit.layout is not None and physical_qubits != tuple(range(len(physical_qubits))):
        warn(
            "The measurement has a layout, by which its qubit k is physical qubit k, but it runs "
            f"on physical_qubits {list(physical_qubits)}. List them in order, or give a circuit "
            "that is not transpiled."
        )
    inputs = _input_qubits(flat.num_qubits, ancillas)
    return Measurement(with_plain_registers(flat), {}, inputs)


def _split_readout(circuit: QuantumCircuit) -> tuple[QuantumCircuit, dict[int, int]]:
    """Take off each plain measurement after which nothing touches its qubit or its clbit."""
    final = final_steps(circuit, lambda s: s.name == "measure" and is_reading(s), chained=False)
    steps = (circuit.data[position] for position in final)
    pairs = ((step.clbits[0], step.qubits[0]) for step in steps)
    readout = {circuit.find_bit(clbit).index: circuit.find_bit(q).index for clbit, q in pairs}
    return without(circuit, final), dict(sorted(readout.items()))


def _on_physical_qubits(circuit: QuantumCircuit, qubits: Group) -> QuantumCircuit:
    """Return the part on ``qubits`` of a circuit that is as wide as its device."""
    active = active_qubits(circuit)
    if not active <= set(qubits) <= set(range(circuit.num_qubits)):
        raise InputError(
            f"The measurement is already placed on physical qubits {sorted(active)}, but "
            f"physical_qubits is {list(qubits)}. Give those, or a circuit that is not placed."
        )
    return narrowed(circuit, map(int, qubits))


def _input_qubits(num_qubits: int, ancillas: Iterable[int]) -> tuple[int, ...]:
    if not is_iterable(ancillas):
        raise InputError(f"ancillas is {ancillas!r}; give a list of the circuit's qubits.")
    positions = [
        whole_number(qubit, "An ancilla", minimum=0) for qubit in listed(ancillas, "ancillas")
    ]
    if len(set(positions)) < len(positions) or any(qubit >= num_qubits for qubit in positions):
        raise InputError(
            f"ancillas is {positions}; give different qubits of the measurement circuit, from 0 "
            f"to {num_qubits - 1}. They are positions in the circuit, not physical qubits."
        )
    if len(positions) == num_qubits:
        raise InputError("No qubit is left to probe; at least one must not be an ancilla.")
    return tuple(qubit for qubit in range(num_qubits) if qubit not in positions)
