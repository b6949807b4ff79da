"""Copies of a Qiskit circuit with fewer qubits, plain registers, or no final readout."""

from collections.abc import Collection, Iterable
from typing import Any

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.library import Initialize, StatePreparation

from qmt_plugin.base._errors import InputError
from qmt_plugin.circuits._instructions import is_reading, measures, written_out
from qmt_plugin.layout._final_steps import final_steps


def active_qubits(circuit: QuantumCircuit) -> set[int]:
    """Return the qubits that do more than wait."""
    steps = (step for step in circuit.data if step.name not in ("barrier", "delay"))
    return {circuit.find_bit(qubit).index for step in steps for qubit in step.qubits}


def narrowed(circuit: QuantumCircuit, kept: Iterable[int]) -> QuantumCircuit:
    """Return a circuit on these of its qubits, in this order. The others must be idle."""
    place = {circuit.qubits[wire]: position for position, wire in enumerate(kept)}
    narrow = QuantumCircuit(QuantumRegister(len(place), _free_name(circuit.cregs)))
    # These can read clbits without listing them.
    readers = ("if_else", "while_loop", "switch_case", "store")
    if any(step.clbits or step.name in readers for step in circuit.data):
        narrow.add_bits(circuit.clbits)
        for register in circuit.cregs:
            narrow.add_register(register)
    for variable in circuit.iter_declared_vars():
        narrow.add_uninitialized_var(variable)
    for stretch in circuit.iter_stretches():
        narrow.add_stretch(stretch)
    for step in circuit.data:
        places = [place[qubit] for qubit in step.qubits if qubit in place]
        if places and step.name == "barrier":
            narrow.barrier(places)
        elif len(places) == len(step.qubits):
            narrow.append(step.operation, places, step.clbits, copy=False)
    return narrow


def on_measured_clbits(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return a circuit without control flow with only the clbits that it uses, closed up."""
    used = {clbit for step in circuit.data for clbit in step.clbits}
    register = ClassicalRegister(len(used), circuit.cregs[0].name)
    place = dict(zip((clbit for clbit in circuit.clbits if clbit in used), register, strict=True))
    dense = QuantumCircuit(*circuit.qregs, register, name=circuit.name)
    for step in circuit.data:
        dense.append(step.replace(clbits=[place[clbit] for clbit in step.clbits]), copy=False)
    return dense


def with_plain_registers(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return the circuit with registers that tile its clbits, as samplers and counts assume."""
    if not measures(circuit):
        for step in circuit.data:
            if step.clbits:
                raise InputError(
                    f"The circuit uses clbits in {step.name!r} that it never measures into; add "
                    "those measurements."
                )
        plain = QuantumCircuit(QuantumRegister(circuit.num_qubits, "q"))
        plain.compose(narrowed(circuit, range(circuit.num_qubits)), clbits=[], inplace=True)
        plain.add_register(ClassicalRegister(circuit.num_qubits, "c"))
        plain.measure(plain.qubits, plain.clbits)
        return plain
    registers = [register for register in circuit.cregs if register.size]
    if [bit for register in registers for bit in register] != list(circuit.clbits):
        registers = [ClassicalRegister(circuit.num_clbits, "c")]
    qubits = QuantumRegister(circuit.num_qubits, _free_name(registers))
    plain = QuantumCircuit(qubits, *registers).compose(circuit)
    if plain.cregs != registers:
        raise InputError(
            "The circuit branches on registers that overlap or leave clbits out, which Qiskit "
            "reports wrongly. Put every clbit in exactly one register, in order."
        )
    return plain


def plain_readout(circuit: QuantumCircuit) -> set[int]:
    """Return the positions of the measurements that only waits follow, and of those waits.

    Up to revision 3 of checkpoints these alone were final, and digests still rest on them.
    """
    final = final_steps(circuit, lambda step: step.name == "delay" or is_reading(step))
    read: set[object] = set()
    found = set()
    for position in sorted(final):
        step = circuit.data[position]
        if step.name != "delay" or step.qubits[0] in read:
            read.update(step.qubits)
            found.add(position)
    return found


def unboxed(circuit: QuantumCircuit) -> QuantumCircuit:
    """Write out the boxes and counted loops from the first one that measures on."""
    flat, is_late = circuit.copy_empty_like(), False
    for position, step in enumerate(circuit.data):
        blocks = step.operation.blocks if step.is_control_flow() else ()
        is_late = is_late or is_reading(step) or any(map(measures, blocks))
        parts = written_out(step.operation) if is_late and blocks else None
        if parts is None:
            flat.append(step, copy=False)
            continue
        for turn, part in enumerate(map(unboxed, parts)):
            # Two blocks may declare the same name.
            declared = *part.iter_declared_vars(), *part.iter_declared_stretches()
            names = {variable: f"{variable.name}_{position}_{turn}" for variable in declared}
            flat.compose(
                part, step.qubits, step.clbits, inplace=True, inline_captures=True, var_remap=names
            )
    return flat


def without(circuit: QuantumCircuit, positions: Collection[int]) -> QuantumCircuit:
    """Return a circuit without some instructions, and without the barriers that then end it."""
    kept = [step for position, step in enumerate(circuit.data) if position not in positions]
    while kept and kept[-1].name == "barrier":
        kept.pop()
    rest = circuit.copy_empty_like()
    for step in kept:
        rest.append(step, copy=False)
    return rest


def _free_name(registers: Iterable[ClassicalRegister]) -> str | None:
    return None if any(register.name == "q" for register in registers) else "q"


def without_first_resets(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return a circuit without the resets of qubits that nothing has touched yet."""
    used: set[Any] = set()
    kept = circuit.copy_empty_like()
    for step in circuit.data:
        if step.name != "reset" or step.qubits[0] in used:
            kept.append(step, copy=False)
            used.update(() if step.name in ("barrier", "delay") else step.qubits)
    return kept


def with_whole_initialize(circuit: QuantumCircuit) -> QuantumCircuit:
    """Join a first ``initialize`` again, which was opened into resets and a state preparation.

    Its gates take minutes to find on a dozen qubits, where a simulator just sets the amplitudes.
    """
    for position, step in enumerate(circuit.data):
        if step.name == "reset":
            continue
        operation, reset = (
            step.operation,
            {earlier.qubits[0] for earlier in circuit.data[:position]},
        )
        is_whole = type(operation) is StatePreparation and step.name == "state_preparation"
        if not is_whole or reset != set(step.qubits) or len(step.params) != 2 ** len(reset):
            break
        joined = without(circuit, set(range(position)))
        joined.data[0] = step.replace(Initialize(step.params, normalize=True))
        return joined
    return circuit
