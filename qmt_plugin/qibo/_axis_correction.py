"""Axis corrections in Qibo circuits, and which qubits a circuit measures.

A correction opens with ``Z, I, Z``, which takes no time and does nothing. The ``I`` carries the
matrix that the gates from there to the measurement must multiply to. Copying and unrolling keep
that very gate. A pass that rebuilds it still keeps the three, so that the loss shows.

An ``RZ`` comes next, which brings the qubit's frame to zero at the measurement. It commutes with
the Z measurement that is meant, so its angle is free.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from qibo import Circuit, gates
from qibo.backends import NumpyBackend
from qibo.transpiler.abstract import Optimizer
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer

from qmt_plugin.backends._device import Device
from qmt_plugin.backends._qibolab import QibolabDevice, pulses
from qmt_plugin.base._checks import instance_of
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, QiboBackend
from qmt_plugin.circuits._frames import is_whole_turn, warn_of_frames, without_frame_change
from qmt_plugin.circuits._from_qibo import TURN_MATRIX
from qmt_plugin.circuits._qibo_layout import ORIGINS, origins
from qmt_plugin.readout._compiling import correction
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._qubits import MeasuredQubits

_OPENING = (gates.Z, gates.I, gates.Z)


class _Turn(NamedTuple):
    """A correction as it was found.

    Attributes:
        matrix: Its rotation, without the frame change.
        steps: Where in the queue its gates are.
        frame: The sum of the wire's frame changes at the measurement.
    """

    matrix: ComplexArray
    steps: list[int]
    frame: float


class _CorrectedCircuit(Circuit):  # type: ignore[misc]
    """Keeps its frames at zero when its parameters change. Qibo cannot tie one angle to others."""

    def set_parameters(self, parameters: Any) -> None:
        super().set_parameters(parameters)
        # An edited correction is for measured_qubits to refuse.
        with suppress(InputError):
            _zero_frames(self)


def measured_qubits(circuit: Circuit) -> MeasuredQubits:
    """Return the physical qubit behind each bit of a transpiled circuit, in the order measured.

    The list also knows the axis corrections in the circuit, so hand it to a ``ReadoutModel`` as
    it is: a slice or ``list(...)`` of it forgets them.

    It gives a ``QMTWarning`` if an axis correction would be wrong on Qibolab, because the angles of
    the qubit's ``RZ`` and ``Z`` gates no longer sum to zero.

    Raises:
        InputError: The circuit was routed or edited after its axis correction.

    Example:
        >>> from qibo import Circuit, gates
        >>> circuit = Circuit(3, wire_names=["A1", "A2", "B1"])
        >>> _ = circuit.add(gates.M(2, 0))
        >>> list(qmt.qibo.measured_qubits(circuit))
        ['B1', 'A1']
    """
    turns = _find_corrections(instance_of(circuit, "circuit", Circuit))
    warn_of_frames(
        [circuit.wire_names[wire] for wire, turn in turns.items() if not is_whole_turn(turn.frame)],
        "do not sum to zero",
        "Apply AxisCorrection again, as the last pass.",
    )
    wires = [wire for gate in circuit.measurements for wire in gate.target_qubits]
    return MeasuredQubits(
        [circuit.wire_names[wire] for wire in wires],
        {bit: turns[wire].matrix for bit, wire in enumerate(wires) if wire in turns},
        from_qibo=True,
    )


class AxisCorrection(Optimizer):  # type: ignore[misc]
    """Turns each significantly tilted measurement axis back, with ``GPI2`` and ``RZ`` gates.

    It belongs at the end of ``Passes``, and replaces any earlier correction. The new circuit has
    ``M`` gates of its own, so read the shots from the result of running it. Collapsing
    measurements, which Qibo leaves out of its results, are not turned.

    Each correction also brings the sum of its qubit's ``RZ`` and ``Z`` angles to zero, so that it
    is the same on Qibolab as on a simulator. The new circuit's ``set_parameters`` keeps it so.

    Args:
        model: The calibration. A circuit that measures one of its dead qubits is refused.
        backend: If this is a Qibolab backend, the wires are also put in the platform's order,
            since Qibolab mistimes the pulses of any other. A router's final layout then no longer
            applies, but ``measured_qubits`` does.

    Example:
        >>> from qibo import Circuit, gates
        >>> tilted = qmt.POVM([[[0.9, 0.3], [0.3, 0.1]], [[0.1, -0.3], [-0.3, 0.9]]])
        >>> model = qmt.ReadoutModel({(0,): tilted})
        >>> circuit = Circuit(1)
        >>> _ = circuit.add(gates.M(0))
        >>> corrected = qmt.qibo.AxisCorrection(model)(circuit)
        >>> tilted.probabilities([1, 0]).round(3).tolist()
        [0.9, 0.1]
        >>> tilted.probabilities(corrected.unitary()[:, 0]).round(3).tolist()
        [1.0, 0.0]
    """

    def __init__(self, model: ReadoutModel, backend: QiboBackend | None = None) -> None:
        self._model = instance_of(model, "model", ReadoutModel)
        device = None if backend is None else Device.of(backend)
        if device is not None and device.sdk != "qibo":
            raise InputError(f"backend is {backend!r}; give one from qibo.construct_backend.")
        self._platform = device if isinstance(device, QibolabDevice) else None

    def __call__(self, circuit: Circuit) -> Circuit:
        """Return a new circuit with the corrections."""
        earlier = _find_corrections(instance_of(circuit, "circuit", Circuit))
        old = {index for turn in earlier.values() for index in turn.steps}
        names = circuit.wire_names
        order = names if self._platform is None else self._platform.wire_names(names)
        moves = {wire: order.index(name) for wire, name in enumerate(names)}
        if self._platform is not None and circuit.has_collapse:
            raise InputError("Qibolab cannot measure in mid-circuit; measure only at the end.")
        wiring = {"nqubits": len(order), "wire_names": list(order)}
        new = _CorrectedCircuit(**circuit.init_kwargs | wiring)
        rotated, held = set[int](), origins(circuit)
        for index, gate in enumerate(circuit.queue):
            if index in old:
                continue
            if not isinstance(gate, gates.M):
                new.add(copy.copy(gate) if order == names else _moved(gate, moves))
            elif gate.collapse:
                # Later gates may depend on this very gate's outcome. Its basis is queued already.
                new.add(_without_basis(gate))
            else:
                # A gate between two measurements of a qubit would drop the first from the result.
                for wire in sorted(set(gate.target_qubits) - rotated):
                    new.add(_rotation_gates(moves[wire], correction(self._model, names[wire])))
                    rotated.add(wire)
                new.add(readout := _plain_readout(gate, moves))
                setattr(readout, ORIGINS, tuple(held[wire] for wire in gate.target_qubits))
        _zero_frames(new)
        return new


def _zero_frames(circuit: Circuit) -> None:
    """Set the angle of each correction's frame change."""
    for turn in _find_corrections(circuit).values():
        gate = circuit.queue[turn.steps[len(_OPENING)]]
        if type(gate) is gates.RZ:
            gate.parameters = math.remainder(gate.parameters[0] - turn.frame, math.tau)


def _rotation_gates(wire: int, matrix: ComplexArray | None) -> Iterator[Any]:
    if matrix is None:
        return
    opening = [kind(wire) for kind in _OPENING]
    setattr(opening[1], TURN_MATRIX, matrix)
    yield from opening
    angles = OneQubitEulerDecomposer("U").angles(np.ascontiguousarray(matrix, complex))
    for gate in (gates.RZ(wire, 0.0), *pulses(wire, *angles)):
        # Or set_parameters would overwrite it.
        yield type(gate)(wire, *gate.parameters, trainable=False)


def _moved(gate: Any, moves: dict[int, int]) -> Any:
    moved = gate.on_qubits(moves)
    if gate.parameters:
        # on_qubits goes back to the angles with which the gate was made.
        moved.parameters = gate.parameters
    return moved


def _without_basis(gate: Any) -> Any:
    bare = copy.copy(gate)
    bare.basis = []
    return bare


def _plain_readout(gate: Any, moves: dict[int, int]) -> Any:
    """Return a new ``M``, as each stores its shots. The rotation for ``basis`` is a queued gate."""
    wires, noise = gate.target_qubits, {}
    if gate.has_bitflip_noise():
        from_zero, from_one = ([float(chance[w]) for w in wires] for chance in gate.bitflip_map)
        noise = {"p0": from_zero, "p1": from_one}
    return gates.M(*(moves[wire] for wire in wires), register_name=gate.register_name, **noise)


def _find_corrections(circuit: Circuit) -> dict[int, _Turn]:
    """Return the correction on each wire that has one."""
    lines = defaultdict(list)
    for index, gate in enumerate(circuit.queue):
        for wire in gate.qubits:
            lines[wire].append(index)
    turns: dict[int, _Turn] = {}
    for wire, indices in lines.items():
        line = [circuit.queue[index] for index in indices]
        start = _opening(line)
        if start is None:
            continue
        matrix, end = np.eye(2, dtype=complex), start
        while end < len(line) and _is_rotation(line[end]):
            matrix, end = line[end].matrix(NumpyBackend()) @ matrix, end + 1
        meant = getattr(line[start + 1], TURN_MATRIX, None)
        is_read = end < len(line) and all(isinstance(gate, gates.M) for gate in line[end:])
        if meant is not None:
            matrix = without_frame_change(matrix, meant)
        if meant is None or not is_read or not Operator(matrix).equiv(meant, atol=1e-6):
            raise InputError(
                f"The gates Z, I, Z on qubit {circuit.wire_names[wire]!r} open an axis correction "
                "that was rebuilt or changed, or no longer comes just before a measurement. "
                "Transpile the original circuit again, with AxisCorrection as the last pass."
            )
        turns[wire] = _Turn(matrix, indices[start:end], sum(map(_frame_shift, line[:end])))
    return turns


def _frame_shift(gate: Any) -> float:
    """Return the angle of a gate that Qibolab does not play, and zero for any other."""
    if len(gate.qubits) > 1 or type(gate) not in (gates.RZ, gates.Z):
        return 0.0
    angle = gate.parameters[0] if gate.parameters else math.pi
    # One that waits for a collapsing measurement can run on a simulator alone.
    return 0.0 if getattr(angle, "free_symbols", None) else float(angle)


def _opening(line: Sequence[Any]) -> int | None:
    """Return where on a wire a correction opens. One that has kept its matrix takes precedence."""
    kinds = [type(gate) for gate in line]
    starts = [start for start in range(len(line)) if tuple(kinds[start : start + 3]) == _OPENING]
    marked = [index - 1 for index, gate in enumerate(line) if hasattr(gate, TURN_MATRIX)]
    return next(iter(marked + starts), None)


def _is_rotation(gate: Any) -> bool:
    return len(gate.qubits) == 1 and not isinstance(gate, gates.M | gates.Channel)
