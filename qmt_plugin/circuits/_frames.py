"""The frame of each qubit: the sum of the Z rotations that hardware never plays.

A device shifts the phase of later pulses instead, so its detector sees the simulator's state
turned back by that sum. A tilted detector notices, unless the sum is zero.
"""

import math
import zlib
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterExpression
from qiskit.transpiler import Target

from qmt_plugin.base._errors import warn
from qmt_plugin.base._types import ComplexArray, Qubit
from qmt_plugin.circuits._flow import Address, Flow, Scope
from qmt_plugin.circuits._instructions import STANDARD
from qmt_plugin.circuits._pulses import FRAME_CHANGES
from qmt_plugin.summaries._summary import first_few

# A frame that is off by this much moves a value by as much times the tilt.
_NEGLIGIBLE = 1e-4
_FIXED_CHANGES = {
    name: math.pi * share
    for name, share in {"z": 1, "s": 1 / 2, "sdg": -1 / 2, "t": 1 / 4, "tdg": -1 / 4}.items()
}


class DriveFrame(NamedTuple):
    """A sum of angles. The unbound ones stay apart, as Qiskit takes minutes to add hundreds."""

    bound: float = 0.0
    unbound: tuple[ParameterExpression, ...] = ()

    def plus(self, angle: Any) -> "DriveFrame":
        """Return the frame after one more change."""
        if isinstance(angle, ParameterExpression) and angle.parameters:
            return DriveFrame(self.bound, (*self.unbound, angle))
        return DriveFrame(self.bound + float(angle), self.unbound)

    def sampled(self) -> float:
        """Return the sum at generic values of the parameters."""
        return self.bound + sum(map(generic_value, self.unbound))


def generic_value(angle: Any) -> float:
    """Return an angle at arbitrary but fixed values of its parameters.

    Qiskit does not simplify every expression that is zero, so they are compared by value.
    """
    if not isinstance(angle, ParameterExpression):
        return float(angle)
    values = {
        parameter: 0.1 + 0.8 * zlib.crc32(parameter.name.encode()) / 2**32
        for parameter in angle.parameters
    }
    return complex(angle.bind(values).numeric()).real


def is_whole_turn(angle: float) -> bool:
    """Tell whether an angle is zero, up to multiples of 2π."""
    return abs(math.remainder(angle, math.tau)) < _NEGLIGIBLE


def without_frame_change(matrix: ComplexArray, meant: ComplexArray) -> ComplexArray:
    """Take from the start of a rotation the Z rotation by which it differs from ``meant``."""
    return matrix * np.exp(-1j * np.angle(np.diag(meant.conj().T @ matrix)))


def frames_at(
    circuit: QuantumCircuit, measurements: Collection[Address], *, cancelled: bool
) -> dict[Address, tuple[int, DriveFrame | None]]:
    """Return each measurement's qubit and frame, which is ``None`` if it differs between shots.

    Args:
        circuit: What is followed.
        measurements: Those of interest.
        cancelled: Whether to go on from each as if its frame had been brought to zero.
    """
    found: dict[Address, tuple[int, DriveFrame | None]] = {}

    def act(scope: Scope, index: int, step: Any, frames: list[DriveFrame | None]) -> None:
        if step.name == "measure" and (address := (*scope.address, index)) in measurements:
            qubit = scope.wires[step.qubits[0]]
            found[address] = qubit, frames[qubit]
            if cancelled and frames[qubit] is not None:
                frames[qubit] = DriveFrame()
        elif step.name in FRAME_CHANGES or step.name in _FIXED_CHANGES:
            qubit = scope.wires[step.qubits[0]]
            if step.is_standard_gate() and (frame := frames[qubit]) is not None:
                frames[qubit] = frame.plus(_FIXED_CHANGES.get(step.name) or step.params[0])

    if measurements:
        Flow(act, _common).through(Scope.of(circuit), [DriveFrame()] * circuit.num_qubits)
    return found


def cancelling_gates(frame: DriveFrame, target: Target, qubit: int) -> list[Gate]:
    """Return a target's gates that bring a frame to zero, or none if it has no such gates."""
    if not frame.unbound and is_whole_turn(frame.bound):
        return []
    for name in FRAME_CHANGES:
        if target.instruction_supported(name, (qubit,)):
            angles = (math.remainder(frame.bound, math.tau), *frame.unbound)
            return [STANDARD[name].base_class(-angle) for angle in angles]
    # A frame that was made of fixed gates alone is a multiple of the finest of them.
    for times in range(1, 8):
        for name, angle in _FIXED_CHANGES.items():
            fits = is_whole_turn(frame.sampled() + times * angle)
            if fits and target.instruction_supported(name, (qubit,)):
                return [STANDARD[name]] * times
    return []


def warn_of_frames(qubits: Sequence[Qubit], cause: str, remedy: str) -> None:
    """Say that the axis corrections of these qubits, if any, hold on a simulator alone."""
    if qubits:
        warn(
            f"The Z rotations before the axis correction on qubit {first_few(qubits)} {cause}. A "
            "simulator is not affected, but on hardware, where they only shift the phase of later "
            f"pulses, the correction turns the wrong way. {remedy}"
        )


def _common(frames: Sequence[DriveFrame | None]) -> DriveFrame | None:
    angles = [frame.sampled() for frame in frames if frame is not None]
    agree = len(angles) == len(frames) and all(is_whole_turn(angle - angles[0]) for angle in angles)
    return frames[0] if agree else None
