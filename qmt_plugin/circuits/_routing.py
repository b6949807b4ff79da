"""Where a state ends on a device. States may be routed, since only their last qubits are read."""

import itertools
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit as Wire
from qiskit.transpiler import PassManager, TranspilerError
from qiskit.transpiler.passes import Optimize1qGatesDecomposition

from qmt_plugin.base._checks import qubit_numbers
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import Group, Qubit
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._editing import with_whole_initialize, without_first_resets
from qmt_plugin.circuits._expansion import UnboundError, expanded
from qmt_plugin.circuits._instructions import steps_within
from qmt_plugin.circuits._state import State
from qmt_plugin.circuits._translation import coupled_pairs, is_native, preset_passes, refusal
from qmt_plugin.summaries._summary import first_few


def routed(state: State, device: Capabilities) -> State:
    """Return the state on its physical qubits, with gates only where the device has them.

    Raises:
        UnboundError: The circuit may compile only once its parameters are bound.
    """
    if device.initializes and device.qubits and not _needs_no_compiling(state, device):
        device = replace(device, initializes=False)
    state = _expanded(state, device)
    width = state.body.num_qubits
    if device.target is None or not device.qubits:
        qubits = state.qubits or tuple(range(width))
        if state.source is not None and (state.source.noisy or not state.source.is_mixed):
            # Qibo's own gates and channels run as they were written, so their wires stay.
            return replace(state, qubits=qubits)
        state = replace(state, source=None).compact(qubits)
        return _purified(state) if device.unitary else state
    working = [qubit for qubit in device.qubits if qubit not in device.faulty]
    if state.qubits is None and width > len(working):
        raise InputError(
            f"The circuit has {width} qubits, but the backend has {len(working)} that work; use a "
            "larger one."
        )
    is_placed = state.qubits is not None
    state = state.compact(state.qubits or working)
    if is_placed:
        require_working_gates(state.body, state.qubits or (), device)
    starts = positions(state.qubits or (), device)
    if is_native(state.body, device.target, starts):
        return state
    try:
        body, has_swapped = _compiled(state.body, device, starts)
        if state.may_cancel:
            body = _compiled_as_released(state.body, device, starts, body)
    except TranspilerError as error:
        raise (UnboundError if state.body.parameters else InputError)(
            f"The circuit cannot be compiled for physical qubits {list(state.qubits or ())}. "
            f"Use connected qubits and gates that the backend can build. {_faults(device)}"
            f"{refusal(error, state.body, device.target)}"
        ) from error
    final = body.layout.final_index_layout()
    ends = tuple(final[wire] for wire in state.ends)
    if has_swapped and not state.may_cancel:
        body = PassManager(Optimize1qGatesDecomposition(target=device.target)).run(body)
    return replace(state, body=body, ends=ends).compact(device.qubits)


def _needs_no_compiling(state: State, device: Capabilities) -> bool:
    """Tell whether a coupled simulator runs a state as it is, with any ``initialize``."""
    body, places = _expanded(state, device).body, state.qubits or range(state.body.num_qubits)
    if state.may_cancel or device.target is None or not set(places) <= set(device.qubits):
        return False
    return is_native(body, device.target, [*map(device.qubits.index, places)])


def _compiled(
    circuit: QuantumCircuit, device: Capabilities, starts: list[int]
) -> tuple[QuantumCircuit, bool]:
    """Translate and route, and cancel no gate. Tell also whether that took any swaps."""
    # The seed is fixed so that a circuit always ends on the qubits of an earlier calibration.
    passes = preset_passes(1, device.owner, device.target, starts)
    passes.init = preset_passes(0, device.owner, device.target, starts).init
    passes.optimization, swaps = None, list[int]()

    def note_swaps(pass_: Any, dag: Any, **_: Any) -> None:
        if pass_.name() == "SabreSwap":
            swaps.append(dag.count_ops().get("swap", 0))

    body = passes.run(circuit, callback=note_swaps)
    return body, max(swaps, default=0) > circuit.count_ops().get("swap", 0)


def _compiled_as_released(
    circuit: QuantumCircuit, device: Capabilities, starts: list[int], whole: QuantumCircuit
) -> QuantumCircuit:
    body = preset_passes(1, device.owner, device.target, starts).run(circuit)
    if (left := body.num_nonlocal_gates()) < (written := whole.num_nonlocal_gates()):
        warn(
            f"An earlier release began this run, and cancelled gates: it plays {left} two-qubit "
            f"gates, where the circuit takes {written}. Run it anew if their noise matters."
        )
    return body


def _faults(device: Capabilities) -> str:
    qubits = [qubit for qubit in device.qubits if qubit in device.faulty]
    pairs = sorted("-".join(sorted(map(str, pair))) for pair in device.broken)
    lists = (("Faulty or untuned qubits", qubits), ("Broken or untuned pairs", pairs))
    return "".join(f"{what}: {first_few(items)}. " for what, items in lists if items)


def couplings(device: Capabilities) -> list[tuple[Qubit, Qubit]] | None:
    """Return a device's coupled pairs, or ``None`` if it couples all its qubits."""
    names = device.qubits
    if device.target is None or not names:
        return None
    pairs = coupled_pairs(device.target, range(len(names)))
    return None if pairs is None else [(names[first], names[second]) for first, second in pairs]


def require_couplings(pairs: Sequence[tuple[Qubit, Qubit]], device: Capabilities) -> None:
    """Refuse to measure pairs of physical qubits that have no working gate."""
    coupled = couplings(device) if pairs else None
    for first, second in pairs:
        if coupled is not None and {(first, second), (second, first)}.isdisjoint(coupled):
            raise InputError(
                f"A pair is measured on physical qubits {first!r} and {second!r}, where its state "
                "ends, and no working gate couples those. Pair other qubits, or give a circuit "
                "that needs no routing."
            )


def free_neighbours(partners: Group, busy: Group, device: Capabilities) -> Group:
    """Return a different neighbour for each of ``partners``, among the qubits not ``busy``."""
    if not device.qubits:
        return tuple(itertools.islice(_unused(busy), len(partners)))
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    pairs = couplings(device)
    free = np.full((len(device.qubits),) * 2, pairs is None)
    for first, second in (positions(pair, device) for pair in pairs or ()):
        free[first, second] = free[second, first] = True
    free[:, positions(busy, device)] = False
    free[:, [qubit in device.faulty for qubit in device.qubits]] = False
    matches = maximum_bipartite_matching(csr_array(free[positions(partners, device)]), "column")
    if (matches < 0).any():
        raise InputError(
            f"Physical qubit {partners[matches.argmin()]!r} has no free neighbour to be its "
            "ancilla. Choose other physical qubits, or a projective measurement for it."
        )
    return tuple(device.qubits[match] for match in matches)


def positions(qubits: Sequence[Qubit], device: Capabilities) -> list[int]:
    """Return the place of each physical qubit in a device's target, and refuse unusable ones."""
    if device.owner is not None or not device.qubits:
        numbers = qubit_numbers(qubits, "Qiskit numbers its qubits from 0.")
        if not device.qubits:
            return numbers
    place = {name: position for position, name in enumerate(device.qubits)}
    for qubit in qubits:
        if qubit not in place:
            known = textwrap.shorten(str(list(device.qubits)), 80)
            raise InputError(f"{device.name} has no qubit {qubit!r}; its qubits are {known}.")
    if faulty := [qubit for qubit in qubits if qubit in device.faulty]:
        raise InputError(
            f"On {device.name}, these physical qubits are faulty or untuned: {first_few(faulty)}. "
            "Choose others."
        )
    return [place[qubit] for qubit in qubits]


def require_working_gates(circuit: QuantumCircuit, qubits: Group, device: Capabilities) -> None:
    """Refuse a circuit on these physical qubits that asks for a gate which does not work."""
    name = dict(zip(circuit.qubits, qubits, strict=False))
    if device.broken:
        for step in steps_within(circuit):
            pair = [name.get(qubit) for qubit in step.qubits]
            if (
                frozenset(pair) in device.broken
                and step.name != "barrier"
                and not step.is_control_flow()
            ):
                raise InputError(
                    f"The circuit has {step.name!r} on physical qubits {pair}, whose gate on "
                    f"{device.name} is broken or not tuned. Choose other qubits."
                )


def _expanded(state: State, device: Capabilities) -> State:
    # A state is the same whichever of a device's detectors or resets acts on it.
    has_target = device.target is not None
    body = with_whole_initialize(state.body) if device.initializes else state.body
    body = expanded(body, replace(device, simulated=device.simulated or has_target))
    if unknown := set(body.parameters) - set(state.parameters):
        names = sorted(parameter.name for parameter in unknown)
        raise InputError(
            f"The definition of a gate holds the parameters {names}, which the gate does not list, "
            "so they cannot be bound. Add them to its params."
        )
    if device.unitary or (has_target and not device.has("reset")):
        # Qiskit's initialize begins with resets, which do nothing to a qubit that is still in |0>.
        body = without_first_resets(body)
    return replace(state, body=body)


def _purified(state: State) -> State:
    """Stand in for each measurement and reset with a gate onto a new qubit that is never read."""
    steps, qubits = state.body.data, state.qubits or ()
    if any(step.is_control_flow() or step.name == "store" for step in steps):
        return state
    body = QuantumCircuit(*state.body.qregs)
    for step in steps:
        if step.name in ("measure", "reset"):
            body.add_bits([Wire()])
            (body.cx if step.name == "measure" else body.swap)(step.qubits[0], body.qubits[-1])
        elif step.clbits:
            return state
        else:
            body.append(step, copy=False)
    added = itertools.islice(_unused(qubits), body.num_qubits - len(qubits))
    return replace(state, body=body, qubits=(*qubits, *added))


def _unused(busy: Group) -> Iterator[int]:
    return (qubit for qubit in itertools.count() if qubit not in busy)
