"""Basis changes from the one pulse whose errors are known, aimed so that those errors cancel."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qmt_plugin.base._types import RealArray
from qmt_plugin.detectors._axis_errors import SIGNIFICANT_TILT
from qmt_plugin.detectors._cluster import ROUNDING, QubitReadout
from qmt_plugin.preparation._fit import PreparedQubit
from qmt_plugin.preparation._pulses import QUARTER, string_matrices
from qmt_plugin.preparation._sequences import PERFECT, PULSE, start

_NONE = np.nan
# The phases that measure X, Y and Z: plainly, and with a flip in each of its senses.
PLAIN_PHASES = QUARTER * np.array(
    [
        [[3, _NONE], [1, _NONE], [1, _NONE]],
        [[0, _NONE], [2, _NONE], [2, _NONE]],
        [[_NONE, _NONE], [0, 0], [2, 2]],
    ]
)
_UP = np.array([0.0, 0, 1])
_STARTS = 12
_STEPS = 25
_DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class CompensatedPulses:
    """What one qubit's basis changes really measure.

    Attributes:
        detector: What reads the qubit.
        qubit: Its start and pulse, unless those are taken to be perfect.
        twirled: Whether half of the shots are flipped, and flipped back.
        phases: Shaped like ``PLAIN_PHASES``.
    """

    detector: QubitReadout
    qubit: PreparedQubit | None
    twirled: bool
    phases: RealArray

    @classmethod
    def chosen(cls, detector: QubitReadout, qubit: PreparedQubit | None, twirled: bool) -> Self:
        """Keep the plain pulses of each basis, unless they miss it significantly."""
        plain = cls(detector, qubit, twirled, PLAIN_PHASES)
        misses, noise = plain._misses()
        evidence = (misses**2 / (noise + ROUNDING**2)).sum(axis=1)
        is_off = (evidence > SIGNIFICANT_TILT) | (detector.correction is not None)
        if not is_off.any():
            return plain
        errors, phases = plain._parameters[PULSE], PLAIN_PHASES.copy()
        flipped = (plain._axis @ string_matrices(errors, PLAIN_PHASES[:, 1:])).mean(axis=1)
        # With a twirl, the shots without a flip also make up for what the others miss.
        goals = 2 * np.eye(3) + flipped if twirled else np.eye(3)
        phases[is_off, 0] = _solved(plain._axis, errors, goals[is_off])
        return cls(detector, qubit, twirled, phases)

    def scales(self) -> tuple[RealArray, RealArray | None]:
        """Return each basis's signal over what its calibration shows, and how the steps move that.

        A twirl is calibrated on the start, along Z. Otherwise the detector's contrast is known.
        """

        def scales(parameters: RealArray) -> RealArray:
            signals = np.einsum("...bb->...b", self._measured(parameters, self.phases))
            if not self.twirled:
                return signals
            reference = self._measured(parameters, PLAIN_PHASES)[..., 2, :]
            return signals / np.vecdot(reference, start(parameters))[..., None]

        return (scales(PERFECT), None) if self.qubit is None else self.qubit.shifts(scales)

    def squared_misses(self) -> RealArray:
        """Return the squared angle by which the pulses may miss each basis."""
        misses, noise = self._misses()
        return np.maximum(np.vecdot(misses, misses) - noise.sum(axis=1), noise.max(axis=1))

    @property
    def _parameters(self) -> RealArray:
        return PERFECT if self.qubit is None else self.qubit.parameters

    @property
    def _axis(self) -> RealArray:
        axis = self.detector.axis
        # A twirl's own factors are negative for a detector that inverts its bits.
        sign = -1 if self.twirled and axis[2] < 0 else 1
        return _UP if self.detector.correction is None else sign * axis / np.linalg.norm(axis)

    def _measured(self, parameters: RealArray, phases: RealArray) -> RealArray:
        """Return the Bloch vector that each basis measures, on average over its flips."""
        vectors = self._axis @ string_matrices(parameters[..., PULSE], phases)
        return np.array([0.5, -0.25, -0.25] if self.twirled else [1.0, 0, 0]) @ vectors

    def _misses(self) -> tuple[RealArray, RealArray]:
        """Return the part of each measured vector across its basis, and the variance of that."""

        def across(parameters: RealArray) -> RealArray:
            return self._measured(parameters, self.phases) * (1 - np.eye(3))

        if self.qubit is None:
            return across(PERFECT), np.zeros((3, 3))
        misses, shifts = self.qubit.shifts(across)
        return misses, (shifts**2).sum(axis=0)


def _solved(axis: RealArray, errors: RealArray, goals: RealArray) -> RealArray:
    """Return the two pulses after which ``axis`` measures each goal, by Gauss-Newton."""
    goals = (goals / np.linalg.norm(goals, axis=1, keepdims=True))[:, None]
    # Near the pole the first phase hardly matters to the residual, so the search has many starts.
    first = np.linspace(0, 2 * np.pi, _STARTS, endpoint=False)
    starts = np.stack([np.tile(first, 2), np.append(first + 2, first + 3)], axis=1)
    phases = np.tile(starts, (len(goals), 1, 1))

    def residuals(phases: RealArray) -> RealArray:
        vectors = axis @ string_matrices(errors, phases)
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True) - goals

    for _ in range(_STEPS):
        here, *moved = residuals(phases + _DIFFERENCE * np.eye(3, 2, -1)[:, None, None])
        slopes = (np.stack(moved, axis=-1) - here[..., None]) / _DIFFERENCE
        phases -= (np.linalg.pinv(slopes) @ here[..., None])[..., 0].clip(-0.5, 0.5)
    best = np.linalg.norm(residuals(phases), axis=-1).round(9).argmin(axis=1)
    return phases[np.arange(len(goals)), best] % (2 * np.pi)
