"""Where a router has moved the qubits of a Qibo circuit, which carries no layout.

Qibo's routers move each final ``M`` with its qubit, and the gate's result keeps the old number.
So does ``on_qubits``, so the swaps must explain the move too.
"""

from collections.abc import Iterator
from typing import Any

from qibo import Circuit, gates

from qmt_plugin.base._errors import warn
from qmt_plugin.circuits._from_qibo import unfused

# The attribute under which an ``M`` of this library's passes keeps the qubits from before them.
ORIGINS = "_qmt_origins"
# An unrolled SWAP is three of these, between native one-qubit gates.
_UNROLLED = (gates.CZ, gates.CNOT, gates.iSWAP, gates.GPI2, gates.RZ, gates.Z, gates.U3, gates.I)
_GATES_IN_A_SWAP = 3


def final_wires(circuit: Circuit) -> tuple[tuple[int, ...], dict[int, str]]:
    """Return the wire on which each qubit ends, and by wire, why that may be another's."""
    width, known = circuit.nqubits, origins(circuit)
    ends = {origin: wire for wire, origin in known.items()}
    if all(origin == wire for origin, wire in ends.items()):
        _warn_of_lost_layout(circuit, list(known))
        return tuple(range(width)), {}
    if not _is_ours(circuit) and not _looks_compiled(circuit):
        warn(
            f"The circuit's M gates were moved from qubits {list(ends)} to wires {list(known)}, "
            "as a router does it, so observables follow them. If on_qubits moved them, and "
            "observables mean the wires, leave those M gates out."
        )
    reach, doubts = _reachable(circuit), {}
    unread = [qubit for qubit in range(width) if qubit not in ends]
    free = [wire for wire in range(width) if wire not in known]
    # Those with the least choice go first.
    for qubit in sorted(unread, key=lambda qubit: len(reach[qubit] - known.keys())):
        options = sorted(reach[qubit].intersection(free), key=lambda wire: wire != qubit)
        ends[qubit] = (options or free)[0]
        if _is_reordered(circuit) or len(reach[qubit] - known.keys()) != 1:
            doubts[ends[qubit]] = (
                "has no final M, so nothing tells where the router moved it, and another may be "
                "read in its place. Measure it before you compile the circuit"
            )
        free.remove(ends[qubit])
    return tuple(ends[qubit] for qubit in range(width)), doubts


def origins(circuit: Circuit) -> dict[int, int]:
    """Return the qubit that each finally measured wire holds, as numbered before any routing."""
    found: dict[int, int] = {}
    for gate in _readings(circuit):
        before = getattr(gate, ORIGINS, getattr(gate.result, "target_qubits", gate.target_qubits))
        found |= zip(gate.target_qubits, before, strict=False)
    if len(set(found.values())) == len(found) and (_is_ours(circuit) or _explains(circuit, found)):
        return found
    return {wire: wire for wire in found}


def _readings(circuit: Circuit) -> list[Any]:
    return [
        gate
        for gate in circuit.queue
        if isinstance(gate, gates.M) and not gate.init_kwargs.get("collapse")
    ]


def _is_ours(circuit: Circuit) -> bool:
    return any(hasattr(gate, ORIGINS) for gate in _readings(circuit))


def _is_reordered(circuit: Circuit) -> bool:
    """Tell whether this library's passes renumbered wires, which no swap shows."""
    read = [(gate, getattr(gate, ORIGINS, ())) for gate in _readings(circuit)]
    moves = {w: q for gate, qubits in read for w, q in zip(gate.qubits, qubits, strict=False)}
    return not _explains(circuit, moves)


def _looks_compiled(circuit: Circuit) -> bool:
    is_unrolled = all(isinstance(gate, (*_UNROLLED, gates.M)) for gate in unfused(circuit.queue))
    return is_unrolled or circuit.init_kwargs.get("wire_names") is not None


def _explains(circuit: Circuit, origins: dict[int, int]) -> bool:
    """Tell whether swaps in the circuit can have brought these qubits to these wires."""
    if all(wire == qubit for wire, qubit in origins.items()):
        return True
    reach = _reachable(circuit)
    return all(wire in reach.get(qubit, ()) for wire, qubit in origins.items())


def _warn_of_lost_layout(circuit: Circuit, wires: list[int]) -> None:
    in_order = {wire: place for place, wire in enumerate(wires)}
    is_shuffled = wires != sorted(wires) and not _is_ours(circuit)
    if is_shuffled and _explains(circuit, in_order):
        warn(
            f"The circuit swaps qubits and measures its wires in the order {wires}, like a deep "
            "copy of a routed circuit, which has lost its layout. Observables are taken to mean "
            "the wires. Give the router's own circuit to have them follow their qubits."
        )
    elif not wires and circuit.init_kwargs.get("wire_names") and any(_swaps(circuit)):
        warn(
            "The circuit is placed and swaps qubits, but has no final M that would tell where a "
            "router moved them. Observables are taken to mean the wires. To have them follow "
            "their qubits, measure those before you compile."
        )


def _reachable(circuit: Circuit) -> dict[int, set[int]]:
    """Return the wires on which each qubit can end, if any of the swaps are a router's."""
    reach = {qubit: {qubit} for qubit in range(circuit.nqubits)}
    for pair in _swaps(circuit):
        for wires in reach.values():
            wires |= pair if wires & pair else set()
    return reach


def _swaps(circuit: Circuit) -> Iterator[frozenset[int]]:
    """Yield the wires of each SWAP, and of each run of two-qubit gates that can be one."""
    runs: dict[int, tuple[frozenset[int], int]] = {}
    for gate in unfused(circuit.queue):
        pair = frozenset(gate.qubits)
        if len(pair) != 2 or isinstance(gate, gates.M | gates.Channel):
            continue
        lengths = [runs[wire][1] if wire in runs and runs[wire][0] == pair else 0 for wire in pair]
        runs |= dict.fromkeys(pair, (pair, min(lengths) + 1))
        if isinstance(gate, gates.SWAP) or min(lengths) + 1 >= _GATES_IN_A_SWAP:
            yield pair
