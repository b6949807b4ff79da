"""From an instrument's Choi matrices to the chances of its counts, and back.

A probe ``ρ``, the outcome ``m`` and then the effect ``N`` have the chance ``tr[(ρᵀ ⊗ N) J_m]``. A
table of those has a row for each probe and effect, and a column for each ``m``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qmt_plugin.base._types import ComplexArray, IntArray, RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import packed, unpacked
from qmt_plugin.operators._newton import nearest_effects
from qmt_plugin.operators._pauli import PAULI_MATRICES
from qmt_plugin.preparation._fit import prepared_states
from qmt_plugin.preparation._pulses import PAULI_PHASES, string_matrices
from qmt_plugin.preparation._sequences import (
    AXIS,
    BASIS_PULSES,
    LEAKAGE,
    OFFSET,
    PULSE,
    Z,
    phases_of,
)
from qmt_plugin.tomography._estimators import minimised
from qmt_plugin.tomography._losses import Deviance


@dataclass(frozen=True, eq=False)
class InstrumentModel:
    """The probes before an instrument, and the readings after it.

    Attributes:
        parameters: Each qubit's start, pulse and last detector, as a preparation has them.
        is_reading: Whether the instrument is one reading of one qubit, and so reads 1 in the shots
            that leak. Nothing says what those do to any other, which is charged with them.
        physical: Whether to clip the states and effects that noise has made negative.
    """

    parameters: RealArray
    is_reading: bool
    physical: bool = True

    @property
    def dim(self) -> int:
        """That of the input, and of the output."""
        return 2 ** len(self.parameters)

    @cached_property
    def coefficients(self) -> list[RealArray]:
        """The Pauli coefficients ``(6, 4)`` of each qubit's ``N``, and then of each ``ρᵀ``."""
        effects, transposed = [], []
        for parameters, apart in zip(self.parameters, self._leakage, strict=True):
            offset, axis = _detector(parameters, apart)
            if self.physical:
                # Only the product of the start and the detector is known well, and it is kept.
                parameters = parameters.copy()
                parameters[Z] = min(
                    1, max(parameters[Z], np.linalg.norm(axis) / max(1 - abs(offset), 1e-9))
                )
            states, axis = prepared_states(parameters, PAULI_PHASES), axis / parameters[Z]
            if self.physical:
                states /= np.linalg.norm(states, axis=-1, keepdims=True).clip(1)
                size = max(1.0, abs(offset) + float(np.linalg.norm(axis)))
                offset, axis = offset / size, axis / size
            turned = axis @ string_matrices(parameters[PULSE], phases_of(BASIS_PULSES))
            signs = np.insert(turned, 0, offset, axis=-1)[:, None] * [[1], [-1]]
            effects.append((1 - apart) * (np.eye(4)[0] + signs).reshape(6, 4) / 2)
            transposed.append(np.insert(states * [1, -1, 1], 0, 1, axis=-1) / 2)
        return effects + transposed

    @cached_property
    def frame(self) -> Frame:
        """The operators ``ρᵀ ⊗ N``."""
        return Frame(
            [np.tensordot(coefficients, PAULI_MATRICES, 1) for coefficients in self.coefficients]
        )

    @cached_property
    def background(self) -> RealArray | float:
        """The chances that do not depend on the instrument."""
        return self._leakage[0] * np.tile([[0.0, 0], [0, 1]], (18, 1)) if self.is_reading else 0.0

    def chances(self, choi: ComplexArray) -> RealArray:
        """Return the table of chances."""
        return self.frame.overlaps(choi) + self.background

    def moved(self, qubit: int, step: RealArray) -> Self:
        """Return the model with one qubit's parameters changed, and nothing clipped."""
        change = np.eye(len(self.parameters))[qubit, :, None] * step
        return replace(self, parameters=self.parameters + change, physical=False)

    def inverted(self, counts: IntArray) -> ComplexArray:
        """Return the least-squares Choi matrices, which can be negative."""
        stacks = [packed(factor) for factor in self.frame.factors]
        # A dead qubit leaves some directions unmeasured, and those stay zero.
        duals = Frame(
            [unpacked(np.linalg.pinv(stack, rcond=0.02).T.astype(float), 2) for stack in stacks]
        )
        return duals.combine(as_table(counts) / shots_of_rows(counts) - self.background)

    def projected(self, counts: IntArray) -> ComplexArray:
        """Return the instrument that is nearest to those, in the Frobenius distance."""
        return nearest_effects(self.inverted(counts), 0.0, self.dim)

    def most_likely(self, counts: IntArray) -> ComplexArray:
        """Return the instrument of greatest likelihood."""
        shots = shots_of_rows(counts)
        loss = Deviance(as_table(counts), shots, self.background)
        return minimised(self.frame, loss, self.projected(counts), shots.mean(), self.dim)[0]

    @property
    def _leakage(self) -> RealArray:
        """The share of shots that is set apart from the instrument."""
        leakage = self.parameters[:, LEAKAGE] * self.is_reading
        return leakage.clip(0, 0.9) if self.physical else leakage


def _detector(parameters: RealArray, apart: float) -> tuple[float, RealArray]:
    """Return ``A`` and ``z B`` of the last reading, in the shots that are not set apart."""
    leakage = parameters[LEAKAGE]
    offset = (1 - leakage) * parameters[OFFSET] - (leakage - apart)
    return offset / (1 - apart), parameters[AXIS] * (1 - leakage) / (1 - apart)


def as_table(counts: IntArray) -> IntArray:
    """Arrange ``counts[probe, basis, first, second]`` like the chances."""
    probes, _, outcomes, dim = counts.shape
    width = dim.bit_length() - 1
    split = counts.reshape(probes, *[3] * width, outcomes, *[2] * width)
    pairs = (axis for k in range(width) for axis in (1 + k, 2 + width + k))
    return split.transpose(0, *pairs, 1 + width).reshape(-1, outcomes)


def shots_of_rows(counts: IntArray) -> RealArray:
    """Return the shots of the circuit behind each row of that table, as a column."""
    totals = counts.sum(axis=(2, 3), keepdims=True)
    return as_table(np.repeat(totals, counts.shape[3], axis=3)).astype(float)
