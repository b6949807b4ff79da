"""The fewest native gates that take +Z to a direction on the Bloch sphere, or back.

On hardware ``rz`` plays nothing, and shifts the phase of later pulses. A simulator rotates the
state instead. The two agree on any detector only if a qubit's ``rz`` angles sum to zero, so those
of every sequence here do.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from qmt_plugin.base._types import ComplexArray, IntArray, RealArray

FRAME_CHANGES = ("rz", "p", "u1")
# No sequence has more angles than this.
MAX_ANGLES = 4

# A probe takes +Z to its direction, and a basis change takes its direction onto +Z. Either leaves a
# rotation about Z free. An axis correction is exactly the shortest rotation from +Z. So is a
# pulse, which is the quarter turn whose errors a measured preparation knows, or else nothing.
# A frame is a rotation about Z by its azimuth. It stands twice in a circuit, with opposite signs.
Purpose: TypeAlias = Literal["probe", "basis change", "axis correction", "pulse", "frame"]

SAME_ANGLE = 1e-9
_QUARTER = np.pi / 2
_SX = np.array([[1, -1j], [-1j, 1]]) / np.sqrt(2)
# The phase gates of a discrete gate set: an angle, the gates that undo it, and those that make it.
_PHASE_GATES = (
    (0.0, (), ()),
    (_QUARTER, ("sdg",), ("s",)),
    (-_QUARTER, ("s",), ("sdg",)),
    (np.pi, ("z",), ("z",)),
    (np.pi, ("sdg", "sdg"), ("s", "s")),
)
_PHASE_NAMES = ("s", "sdg", "z")

_OfDirection: TypeAlias = Callable[[RealArray, RealArray], Any]


@dataclass(frozen=True)
class NativeGates:
    """One qubit's gates.

    Attributes:
        free: The names of those that take any angles: Qiskit's, and ``gpi`` and ``gpi2``.
        fixed: The matrix of each of the others.
        phase_unit: The radians in one unit of a ``gpi`` or ``gpi2`` phase.
    """

    free: Collection[str]
    fixed: Mapping[str, ComplexArray] = field(default_factory=dict)
    phase_unit: float = 1.0


@dataclass(frozen=True)
class GateSequence:
    """Gates that serve some directions.

    Attributes:
        names: The gates, in the order of time.
        angles: From polar angles and azimuths to the angles of all these gates in turn.
        serves: Tells which directions it is for. ``None`` stands for all.
    """

    names: tuple[str, ...]
    angles: _OfDirection = lambda polar, azimuth: ()
    serves: _OfDirection | None = None


def u_gate(onto_z: bool, is_frame: bool = False) -> GateSequence:
    """Return the rotation about an axis in the equator, or a frame, as one U gate."""
    sign, back = -1 if onto_z else 1, 0 if is_frame else -1
    return GateSequence(("u",), lambda polar, azimuth: (sign * polar, azimuth, back * azimuth))


def sequences(gates: NativeGates, purpose: Purpose) -> list[GateSequence]:
    """Return the ways to rotate with these gates, the best first."""
    onto_z = purpose == "basis change"
    z = next((name for name in FRAME_CHANGES if name in gates.free), None)
    if purpose == "frame":
        if z is not None:
            return [GateSequence((z,), lambda _, azimuth: [azimuth])]
        ways = (way for way in _PHASE_GATES if set(way[2]) <= gates.fixed.keys())
        return [GateSequence(names, serves=_at(0.0, angle)) for angle, _, names in ways]
    if purpose == "pulse":
        # A quarter turn such as H also rotates about Z, which no frame change around it undoes.
        plain = {
            name: matrix
            for name, matrix in gates.fixed.items()
            if abs(matrix[0, 0] - matrix[1, 1]) < 1e-9
        }
        gates = replace(
            gates, fixed=plain | {n: gates.fixed[n] for n in _PHASE_NAMES if n in gates.fixed}
        )
    return [
        GateSequence((), serves=_at(0.0)),
        *_calibrated_pulses(gates, z, onto_z),
        *_free_pulses(gates, z, onto_z),
        *(_three_pulses(gates, z) if purpose == "axis correction" else ()),
        *(_two_pulses(gates, z, onto_z) if purpose != "pulse" else ()),
    ]


def choose(options: Sequence[GateSequence], directions: RealArray) -> tuple[IntArray, RealArray]:
    """Return the first option that serves each direction ``(n, 2)``, and its angles ``(n, 4)``.

    The last option must serve all.
    """
    polar, azimuth = directions.T
    chosen = np.full(len(directions), -1)
    angles = np.zeros((len(directions), MAX_ANGLES))
    for number, option in enumerate(options):
        here = (chosen < 0) & (True if option.serves is None else option.serves(polar, azimuth))
        chosen[here] = number
        for column, values in enumerate(option.angles(polar[here], azimuth[here])):
            angles[here, column] = values
        if (chosen >= 0).all():
            break
    return chosen, angles


def _at(polar: float, azimuth: float | None = None) -> _OfDirection:
    def serves(polars: RealArray, azimuths: RealArray) -> Any:
        aligned = azimuth is None or np.abs(np.sin((azimuths - azimuth) / 2)) < SAME_ANGLE
        return (np.abs(polars - polar) < SAME_ANGLE) & aligned

    return serves


def _fixed_pulses(gates: NativeGates, polar: float) -> Iterator[tuple[str, ComplexArray]]:
    """Yield the gates that take +Z to this polar angle, with the usual ones first."""
    for name in sorted(gates.fixed, key=lambda name: (name not in ("sx", "x"), name)):
        matrix = gates.fixed[name]
        if abs(abs(matrix[0, 0]) - np.cos(polar / 2)) < SAME_ANGLE:
            yield name, matrix


def _phases_around(matrix: ComplexArray) -> tuple[float, float]:
    """Return ``before`` and ``after`` for a quarter turn ``Rz(after) SX Rz(before)``."""
    ratios = matrix / _SX
    before, after = np.angle(np.array([ratios[0, 1], ratios[1, 0]]) / ratios[0, 0])
    return float(before), float(after)


def _axis(azimuth: RealArray, onto_z: bool) -> RealArray:
    """Return the azimuth of the axis about which one pulse does the rotation."""
    return (azimuth - _QUARTER if onto_z else azimuth + _QUARTER) % (2 * np.pi)


def _calibrated_pulses(gates: NativeGates, z: str | None, onto_z: bool) -> Iterator[GateSequence]:
    """Yield single pulses of a fixed area, which are those that a lab tunes best."""
    for name, _ in _fixed_pulses(gates, np.pi):
        yield GateSequence((name,), serves=_at(np.pi))
    for name, matrix in _fixed_pulses(gates, _QUARTER):
        before, after = _phases_around(matrix)
        phase = _QUARTER - before if onto_z else after - _QUARTER
        if z is not None:
            yield GateSequence((z, name, z), _framed(phase), _at(_QUARTER))
            break
        for angle, undo, do in _PHASE_GATES:
            if {*undo, *do} <= gates.fixed.keys():
                yield GateSequence((*undo, name, *do), serves=_at(_QUARTER, phase + angle))
    for name, polar in (("gpi", np.pi), ("gpi2", _QUARTER)):
        if name in gates.free:
            yield GateSequence(
                (name,), lambda _, azimuth: [_axis(azimuth, onto_z) / gates.phase_unit], _at(polar)
            )


def _framed(phase: float) -> _OfDirection:
    return lambda _, azimuth: (phase - azimuth, azimuth - phase)


def _free_pulses(gates: NativeGates, z: str | None, onto_z: bool) -> Iterator[GateSequence]:
    """Yield single pulses of any area."""
    sign = -1 if onto_z else 1
    for name in ("u", "u3"):
        if name in gates.free:
            yield GateSequence((name,), u_gate(onto_z).angles)
    if "r" in gates.free:
        yield GateSequence(("r",), lambda polar, azimuth: (polar, _axis(azimuth, onto_z)))
    if z is not None and "rx" in gates.free:
        yield GateSequence((z, "rx", z), lambda t, a: (-_axis(a, onto_z), t, _axis(a, onto_z)))
    if z is not None and "ry" in gates.free:
        yield GateSequence((z, "ry", z), lambda t, a: (-a, sign * t, a))
    if z is None and "ry" in gates.free:
        yield GateSequence(("ry",), lambda t, a: [sign * t * np.cos(a)], _in_plane(np.sin))
    if z is None and "rx" in gates.free:
        yield GateSequence(("rx",), lambda t, a: [-sign * t * np.sin(a)], _in_plane(np.cos))


def _in_plane(off_plane: Callable[[RealArray], RealArray]) -> _OfDirection:
    return lambda _, azimuth: np.abs(off_plane(azimuth)) < SAME_ANGLE


def _two_pulses(gates: NativeGates, z: str | None, onto_z: bool) -> Iterator[GateSequence]:
    if z is not None:
        for name, matrix in _fixed_pulses(gates, _QUARTER):
            assert z is not None
            yield GateSequence((z, name, z, name, z), _euler(*_phases_around(matrix), onto_z))
    if "gpi2" in gates.free:

        def phases(polar: RealArray, azimuth: RealArray) -> Any:
            pair = (
                [azimuth, azimuth + polar - np.pi] if onto_z else [azimuth + polar, azimuth + np.pi]
            )
            return np.mod(pair, 2 * np.pi) / gates.phase_unit

        yield GateSequence(("gpi2", "gpi2"), phases)
    if "rx" in gates.free and "ry" in gates.free:

        def angles(polar: RealArray, azimuth: RealArray) -> Any:
            x = np.sin(polar) * np.cos(azimuth)
            y = np.sin(polar) * np.sin(azimuth)
            up = np.cos(polar)
            about_y, about_x = np.arctan2(x, np.hypot(y, up)), np.arctan2(-y, up)
            return (-about_x, -about_y) if onto_z else (about_y, about_x)

        yield GateSequence(("rx", "ry") if onto_z else ("ry", "rx"), angles)


def _three_pulses(gates: NativeGates, z: str | None) -> Iterator[GateSequence]:
    """Yield a half turn between two quarter turns, whose axis is off by half the angle.

    It runs against them, so that an over-rotation of all three cancels.
    """
    if z is not None and "sx" in gates.fixed:
        half_turn = ("x",) if "x" in gates.fixed else ("sx", "sx")
        yield GateSequence(
            (z, "sx", z, *half_turn, z, "sx", z),
            lambda t, a: (-a - np.pi, -t / 2 - np.pi, t / 2 + np.pi, a + np.pi),
        )
    if "gpi2" in gates.free and "gpi" in gates.free:
        yield GateSequence(
            ("gpi2", "gpi", "gpi2"),
            lambda t, a: (
                (np.array([a, a + t / 2 + np.pi, a]) + np.pi) % (2 * np.pi) / gates.phase_unit
            ),
        )


def _euler(before: float, after: float, onto_z: bool) -> _OfDirection:
    """Return Euler angles around two quarter turns. The one on the side of +Z is free."""

    def angles(polar: RealArray, azimuth: RealArray) -> Any:
        middle = (np.pi - polar if onto_z else np.pi + polar) - before - after
        outer = -azimuth - before if onto_z else azimuth + np.pi - after
        return (outer, middle, -outer - middle) if onto_z else (-outer - middle, middle, outer)

    return angles
