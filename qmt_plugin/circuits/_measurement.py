"""A measurement circuit from either SDK, in the one form that the runners read."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

from qiskit import QuantumCircuit

from qmt_plugin._checks import is_iterable, listed, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._extras import is_instance
from qmt_plugin._types import Group
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._editing import (
    active_qubits,
    final_readout,
    narrowed,
    with_plain_registers,
    without,
)
from qmt_plugin.circuits._expansion import expanded
from qmt_plugin.circuits._instructions import (
    AER_NOISE,
    inlined,
    is_reading,
    measures,
    operation_names,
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
    """

    noun: ClassVar[str] = "The measurement"

    body: QuantumCircuit
    readout: dict[int, int]
    inputs: tuple[int, ...]
    source: "QiboSource | None" = None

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
        # Here a reading counts as final even if the circuit waits after it.
        body = without(body, _waits_after_readout(body))
        for clbit, qubit in self.readout.items():
            body.measure(qubit, clbit)
        body, readout = _split_readout(body)
        return replace(self, body=body, readout=readout)


def read_measurement(
    circuit: object, ancillas: Iterable[int] = (), physical_qubits: Group = ()
) -> Measurement:
    """Check and copy a Qiskit or Qibo circuit. One that measures nothing measures every qubit."""
    source = None
    if is_instance(circuit, "qibo", "Circuit"):
        from qmt_plugin.circuits._from_qibo import measurement_from_qibo

        circuit, source = measurement_from_qibo(circuit)
    whole = _whole(circuit, ancillas, physical_qubits)
    body, readout = _split_readout(whole.body)
    return Measurement(body, readout, whole.inputs, source)


def read_instrument(
    circuit: object, ancillas: Iterable[int], physical_qubits: Group
) -> Measurement:
    """As ``read_measurement``, but every reading stays in the body, where it was written."""
    source = None
    if is_instance(circuit, "qibo", "Circuit"):
        from qmt_plugin.circuits._from_qibo import instrument_from_qibo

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
    if circuit.layout is not None and 0 < len(physical_qubits) < circuit.num_qubits:
        flat = _on_physical_qubits(flat, physical_qubits)
    inputs = _input_qubits(flat.num_qubits, ancillas)
    return Measurement(with_plain_registers(flat), {}, inputs)


def _waits_after_readout(circuit: QuantumCircuit) -> set[int]:
    return {at for at in final_readout(circuit) if circuit.data[at].name == "delay"}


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
