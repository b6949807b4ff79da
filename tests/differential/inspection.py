"""What a circuit of either SDK holds: names for a refusal to cite, and a record to compare."""

from contextlib import suppress

import numpy as np
from differential import truth
from qibo import gates
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Delay
from qiskit.circuit.classical import expr


def names(circuit):
    """Return the words by which a refusal may name an instruction."""
    if isinstance(circuit, QuantumCircuit):
        # Some gates have a definition only once they are bound.
        bound = truth.detached(circuit).assign_parameters([1] * circuit.num_parameters)
        found = _qiskit_names([step.operation for step in bound.data])
    else:
        found = _qibo_names(circuit.queue)
    return set(filter(None, found))


def _qiskit_names(operations):
    inner = []
    for operation in operations:
        yield operation.name
        if isinstance(operation, Delay) and isinstance(operation.duration, expr.Expr):
            yield "stretch"
        if isinstance(operation, AnnotatedOperation):
            inner.append(operation.base_op)
        elif getattr(operation, "base_class", None) not in truth.STANDARD:
            # An opaque operation has no definition.
            with suppress(AttributeError):
                bodies = getattr(operation, "blocks", None) or [operation.definition]
                inner += [step.operation for body in bodies for step in body.data]
    if inner:
        yield from _qiskit_names(inner)


def _qibo_names(queue):
    for gate in queue:
        if isinstance(gate, gates.Channel) or (
            isinstance(gate, gates.M) and gate.has_bitflip_noise()
        ):
            yield "noise"
        yield type(gate).__name__
        yield gate.name
        if isinstance(gate, gates.FusedGate):
            yield from _qibo_names(gate.gates)


def snapshot(item):
    """Return a value that changes when a circuit does."""
    if isinstance(item, QuantumCircuit):
        steps = [
            (step.name, step.label, step.qubits, step.clbits, snapshot(list(step.params)))
            for step in item.data
        ]
        units = [getattr(step.operation, "unit", None) for step in item.data]
        frame = item.name, item.qubits, item.clbits, item.qregs, item.cregs, item.metadata
        return steps, units, repr(frame), str(item.global_phase), repr(item.layout)
    if isinstance(item, gates.M):
        state = item.collapse, item.register_name, item.bitflip_map, item.result.has_samples()
        return id(item), id(item.result.circuit), item.qubits, repr(state)
    if isinstance(item, gates.CallbackGate):
        return id(item), len(item.callback.results)
    if isinstance(item, gates.Gate):
        parts = [item.parameters, item.init_kwargs, getattr(item, "gates", ())]
        return id(item), item.target_qubits, item.control_qubits, snapshot(parts)
    if hasattr(item, "queue"):
        frame = item.wire_names, item.density_matrix, item.has_collapse, item._final_state is None
        return snapshot([item.queue, item.measurements]), repr(frame)
    if isinstance(item, list | tuple):
        return [snapshot(part) for part in item]
    return item.tobytes() if isinstance(item, np.ndarray) else str(item)
