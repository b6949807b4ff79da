"""Qibo circuits to Qiskit circuits, gate by gate: the route through OpenQASM loses gates."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from qibo import Circuit, gates
from qibo.backends import NumpyBackend
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray
from qmt_plugin.circuits._ending import Step, ending

# Gates that keep their identity between the SDKs, so that a noise model or a device's native set
# still recognises them. Any other gate travels as a matrix.
QIBO_NAMES = {
    "cx": "CNOT",
    "cz": "CZ",
    "h": "H",
    "iswap": "iSWAP",
    "rx": "RX",
    "ry": "RY",
    "rz": "RZ",
    "s": "S",
    "sdg": "SDG",
    "swap": "SWAP",
    "sx": "SX",
    "t": "T",
    "tdg": "TDG",
    "u": "U3",
    "x": "X",
    "y": "Y",
    "z": "Z",
}
_QISKIT_GATES = {
    getattr(gates, QIBO_NAMES[name]): gate.base_class
    for name, gate in get_standard_gate_name_mapping().items()
    if name in QIBO_NAMES
}
# The attribute of an ``I`` gate that marks an axis correction, and the gates that one is made of.
TURN_MATRIX = "_qmt_turn"
_TURN_GATES = (gates.Z, gates.I, gates.RZ, gates.GPI, gates.GPI2)


@dataclass(frozen=True)
class QiboSource:
    """A Qibo circuit as it was written, noise included.

    Attributes:
        gates: Copies of its gates and channels, without barriers and final measurements.
        flips: For each measured qubit, the chances of misreading 0 and of misreading 1.
    """

    gates: tuple[Any, ...]
    flips: dict[int, tuple[float, float]]

    @property
    def is_mixed(self) -> bool:
        """Whether simulating it takes a density matrix."""
        return any(isinstance(gate, gates.Channel | gates.M) for gate in self.gates)

    @property
    def noisy(self) -> bool:
        """Whether it holds noise of any kind."""
        has_channels = any(isinstance(gate, gates.Channel) for gate in self.gates)
        return has_channels or any(map(any, self.flips.values()))


class Parts(NamedTuple):
    """A Qibo circuit, cut before its final measurements.

    Attributes:
        width: The number of qubits.
        body: The gates up to there.
        readout: The final ``M`` gates.
        is_padded: Whether gates or waits after those were left out.
        doubts: As in ``Ending``.
    """

    width: int
    body: list[Any]
    readout: list[Any]
    is_padded: bool
    doubts: dict[int, str]


def measurement_from_qibo(parts: Parts) -> tuple[QuantumCircuit, QiboSource]:
    """Return the noiseless circuit, with the ``k``-th measured qubit in clbit ``k``."""
    body, readout = parts.body, parts.readout
    measured = [qubit for gate in readout for qubit in gate.target_qubits]
    early = [qubit for gate in body if isinstance(gate, gates.M) for qubit in gate.qubits]
    if early or len(set(measured)) < len(measured):
        raise InputError(
            f"The Qibo circuit measures in mid-circuit, at qubits {early or measured}, and Qibo "
            "leaves such outcomes out of its results. Write this circuit in Qiskit."
        )
    return _converted(parts.width, body, _flips(readout))


def instrument_from_qibo(circuit: Circuit) -> tuple[QuantumCircuit, QiboSource | None]:
    """Return the noiseless circuit with its ``k``-th reading in clbit ``k``, and any noise.

    The flips of that reading are listed as those of qubit ``nqubits + k``, where it is deferred to.
    """
    queue, width = list(unfused(circuit.queue)), circuit.nqubits
    if not any(isinstance(gate, gates.M) for gate in queue):
        queue.append(gates.M(*range(width)))
    converted, copies, flips = QuantumCircuit(width), list[Any](), dict[int, tuple[float, float]]()
    for place, gate in enumerate(queue):
        if not isinstance(gate, gates.M):
            part, source = _converted(width, [gate], {})
            converted.compose(part, inplace=True)
            copies += source.gates
        # NoiseModel.apply adds the same M again after each qubit's readout error.
        elif not any(gate is later for later in queue[place + 1 :]):
            for qubit, pair in _flips([gate]).items():
                converted.add_bits([clbit := Clbit()])
                converted.measure(qubit, clbit)
                copies.append(gates.M(qubit))
                flips[width + len(flips)] = pair
    source = QiboSource(tuple(copies), flips)
    return converted, source if source.noisy else None


def state_from_qibo(parts: Parts) -> tuple[QuantumCircuit, QiboSource]:
    """Return the noiseless circuit, with the errors of its final readout kept apart as flips."""
    body, readout = parts.body, parts.readout
    for gate in readout:
        if gate.basis:
            raise InputError(
                f"The circuit measures qubits {list(gate.qubits)} with basis=, whose rotation "
                "would change the state. Use a plain M, or none."
            )
    body, flips, kept = _without_corrections(body), _flips(readout), []
    evolved: set[int] = set()
    for gate in reversed(body):
        qubits = set(gate.qubits)
        if isinstance(gate, gates.ReadoutErrorChannel):
            if qubits & evolved or not qubits <= flips.keys():
                raise InputError(
                    "The circuit has a ReadoutErrorChannel that no final M follows, so it would "
                    "act on the state. Put it just before the M, or give M(..., p0=, p1=)."
                )
            flips |= _flips_after(gate, flips)
            continue
        if _is_reading(gate) and not qubits & evolved:
            raise InputError(
                f"The M on qubits {list(gate.qubits)} is followed only by noise, so Qibo takes it "
                "for a measurement in mid-circuit. Give its errors as a ReadoutError, or as "
                "M(..., p0=, p1=)."
            )
        kept.append(gate)
        if not isinstance(gate, gates.Channel) and not _is_wait(gate):
            evolved |= qubits
    return _converted(parts.width, kept[::-1], flips)


def _without_corrections(body: list[Any]) -> list[Any]:
    """Leave out the axis corrections that end a wire. They belong to its measurement."""
    left_out: set[int] = set()
    for marker, gate in enumerate(body):
        if hasattr(gate, TURN_MATRIX):
            line = [k for k, other in enumerate(body) if gate.qubits[0] in other.qubits]
            # The marker is the second gate of its correction.
            wire_gates = [
                k for k in line[line.index(marker) - 1 :] if not isinstance(body[k], gates.Channel)
            ]
            if all(type(body[k]) in _TURN_GATES and len(body[k].qubits) == 1 for k in wire_gates):
                left_out.update(wire_gates)
    return [gate for k, gate in enumerate(body) if k not in left_out]


def split(circuit: Circuit) -> Parts:
    """Take off a circuit's final measurements, with their padding."""
    queue, doubts = list(unfused(circuit.queue)), dict[int, str]()
    kept = set[int]()
    while True:
        places, steps = _steps(queue, kept)
        found = ending(steps)
        after = found.steps
        partly = {places[k] for k in after} & {p for k, p in enumerate(places) if k not in after}
        joint = {place for place in partly if isinstance(queue[place], gates.M)}
        if not joint:
            break
        # Qibo collapses all the qubits of an M, if one of them is used again.
        kept |= joint
        doubts |= dict.fromkeys(
            (steps[k].qubits[0] for k in found.readings if places[k] in joint),
            "shares its M with a qubit that is used again. So that measurement is kept, and erases "
            "its X and Y correlations. Give it an M of its own if that was meant as the readout",
        )
    readings, padding = (
        {places[k] for k in steps_found} for steps_found in (found.readings, found.padding)
    )
    return _cut(circuit.nqubits, queue, readings, padding - partly, found.doubts | doubts)


def split_as_released(circuit: Circuit) -> Parts:
    """Take off only the measurements that waits alone follow, as up to revision 3."""
    queue = list(unfused(circuit.queue))
    readings, used_later = set[int](), set[int]()
    for place, gate in reversed(list(enumerate(queue))):
        if _is_reading(gate) and used_later.isdisjoint(gate.qubits):
            readings.add(place)
        elif not _is_wait(gate) and not isinstance(gate, gates.ReadoutErrorChannel):
            used_later.update(gate.qubits)
    return _cut(circuit.nqubits, queue, readings, set(), {})


def _cut(
    width: int, queue: list[Any], readings: set[int], padding: set[int], doubts: dict[int, str]
) -> Parts:
    body = [gate for at, gate in enumerate(queue) if at not in readings and at not in padding]
    # NoiseModel.apply adds the same M again after each qubit's readout error.
    readout = {id(queue[at]): queue[at] for at in sorted(readings, reverse=True)}
    return Parts(width, body, list(readout.values())[::-1], bool(padding), doubts)


def _steps(queue: list[Any], kept: set[int]) -> tuple[list[int], list[Step]]:
    """Return the place of each step's gate, and the steps. The gates at ``kept`` must stay."""
    places, steps, was_read = list[int](), list[Step](), set[int]()
    for place, gate in enumerate(queue):
        qubits = gate.qubits
        if _is_barrier(gate) or isinstance(gate, gates.ReadoutErrorChannel):
            gate_steps = [Step("barrier", qubits)]
        elif _is_reading(gate) and place not in kept:
            was_read.update(qubits)
            gate_steps = [Step("reading", [qubit]) for qubit in qubits]
        elif isinstance(gate, gates.Align | gates.I):
            gate_steps = [Step("wait" if _is_wait(gate) else "gate", [qubit]) for qubit in qubits]
        elif len(qubits) != 1 or qubits[0] not in was_read or isinstance(gate, gates.M):
            gate_steps = [Step("other", qubits)]
        elif isinstance(gate, gates.Channel):
            gate_steps = [Step("noise", qubits)]
        else:
            gate_steps = [Step("other", qubits)]
            # Its angle may be a symbol, such as an earlier outcome.
            with suppress(TypeError, ValueError):
                if not getattr(gate, "symbolic_parameters", None):
                    gate_steps = [Step("gate", qubits, matrix=_matrix(gate))]
        places += [place] * len(gate_steps)
        steps += gate_steps
    return places, steps


def _is_reading(gate: Any) -> bool:
    # Qibo marks an M as collapsing once anything follows it, even a barrier.
    return isinstance(gate, gates.M) and not _asks_to_collapse(gate)


def _asks_to_collapse(gate: Any) -> bool:
    return bool(gate.init_kwargs.get("collapse"))


def _is_wait(gate: Any) -> bool:
    return isinstance(gate, gates.Align) or _is_barrier(gate)


def _is_barrier(gate: Any) -> bool:
    # Qibo has had it since 0.3.6.
    return isinstance(gate, getattr(gates, "Barrier", ()))


def _flips(readout: Sequence[Any]) -> dict[int, tuple[float, float]]:
    return {
        qubit: (float(gate.bitflip_map[0][qubit]), float(gate.bitflip_map[1][qubit]))
        for gate in readout
        for qubit in gate.target_qubits
    }


def _flips_after(
    channel: Any, flips: dict[int, tuple[float, float]]
) -> dict[int, tuple[float, float]]:
    """Return the flips of a readout error's qubits, when ``flips`` follow it."""
    qubits = channel.gates[0].target_qubits
    width = len(qubits)
    joint = np.asarray(channel.probabilities, dtype=float)
    axes = joint.reshape([2] * 2 * width)
    factors = [
        np.moveaxis(axes, (k, width + k), (0, 1)).reshape(2, 2, -1).sum(axis=2) / 2 ** (width - 1)
        for k in range(width)
    ]
    if np.abs(reduce(np.kron, factors) - joint).max() > 1e-9:
        raise InputError(
            f"The ReadoutErrorChannel on qubits {list(qubits)} is correlated, and a state's "
            "readout errors are taken qubit by qubit. Give one for each qubit."
        )
    combined = {}
    for qubit, factor in zip(qubits, factors, strict=True):
        up, down = flips[qubit]
        both = factor @ [[1 - up, up], [down, 1 - down]]
        combined[qubit] = float(both[0, 1]), float(both[1, 0])
    return combined


def _converted(
    width: int, body: Sequence[Any], flips: dict[int, tuple[float, float]]
) -> tuple[QuantumCircuit, QiboSource]:
    collapses = any(isinstance(gate, gates.M) for gate in body)
    converted, copies = QuantumCircuit(width, len(flips) + collapses), []
    for gate in body:
        if _is_barrier(gate):
            converted.barrier(list(gate.qubits))
        elif isinstance(gate, gates.M):
            # No gate reads these outcomes, so one clbit takes them all.
            converted.measure(list(gate.qubits), [len(flips)] * len(gate.qubits))
            # Or it could pass for part of the final readout.
            converted.id(list(gate.qubits))
            copies.append(gates.M(*gate.qubits))
        else:
            if not isinstance(gate, gates.Channel):
                _append(converted, gate)
            copies.append(copy.deepcopy(gate))
    for clbit, qubit in enumerate(flips):
        converted.measure(qubit, clbit)
    return converted, QiboSource(tuple(copies), flips)


def unfused(queue: Iterable[Any]) -> Iterator[Any]:
    """Yield a circuit's gates, with those inside fused ones."""
    for gate in queue:
        if isinstance(gate, gates.FusedGate):
            yield from unfused(gate.gates)
        elif isinstance(gate, gates.SpecialGate) and not _is_barrier(gate):
            raise InputError(f"{type(gate).__name__} cannot run on a device; remove it.")
        else:
            yield gate


def _append(circuit: QuantumCircuit, gate: Any) -> None:
    qubits = list(gate.qubits)
    try:
        if isinstance(gate, gates.Align):
            circuit.delay(gate.parameters[0], qubits, unit="ns")
        elif isinstance(gate, gates.I):
            circuit.id(qubits)
        elif type(gate) in _QISKIT_GATES and not gate.is_controlled_by:
            circuit.append(_QISKIT_GATES[type(gate)](*map(float, gate.parameters)), qubits)
        else:
            circuit.append(UnitaryGate(_matrix(gate)), qubits)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {type(gate).__name__} gate on qubits {qubits} cannot be read ({error}). "
            "Give it numeric parameters or a unitary matrix, and write any feed-forward in Qiskit."
        ) from error


def _matrix(gate: Any) -> ComplexArray:
    """Return the gate's matrix with ``gate.qubits[0]`` as the lowest bit.

    It is read off the gate's action, because ``gate.matrix()`` treats controls differently from
    one Qibo release to the next.
    """
    # On its own qubits alone, since it may sit in a circuit that is too wide to simulate.
    place = {qubit: position for position, qubit in enumerate(sorted(gate.qubits))}
    # on_qubits would build the gate anew, and can go back to the angles with which it was made.
    gate = copy.copy(gate)
    targets, controls = gate.target_qubits, gate.control_qubits
    gate._set_targets_and_controls(tuple(map(place.get, targets)), tuple(map(place.get, controls)))
    width, size = len(gate.qubits), 2 ** len(gate.qubits)
    basis = np.arange(size)
    positions = sum((basis >> k & 1) << (width - 1 - q) for k, q in enumerate(gate.qubits))
    states = np.zeros((size, 2**width), dtype=np.complex128)
    states[basis, positions] = 1
    simulator = NumpyBackend()
    return np.stack([gate.apply(simulator, state, width)[positions] for state in states], axis=1)
