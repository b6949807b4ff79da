"""The states that a tomography's circuits really prepare."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from qmt_plugin.base._types import ComplexArray, Group, IntArray, RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import dagger, packed, tensor
from qmt_plugin.preparation._fit import PreparedQubit, prepared_states
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.preparation._sequences import LEAKAGE, LEAN, PULSE
from qmt_plugin.probes._duals import least_squares_duals
from qmt_plugin.probes._separable import product_states

# From effects, a number of draws and a generator to errors of the probes' outcome probabilities.
ProbeErrors: TypeAlias = Callable[[ComplexArray, int, np.random.Generator], RealArray]

UNMEASURED_GATES = (
    "Some probes are entangled. The initial excitation is carried through their circuits, but the "
    "errors of those gates were not measured, and count as the detector's."
)


@dataclass(frozen=True, eq=False)
class ProbeGates:
    """How one factor of a probe set is prepared: by pulses, or else by circuits.

    Attributes:
        phases: The pulses of each qubit, of shape ``(probes, qubits, 2)``.
        unitaries: What follows those, of shape ``(probes, dim, dim)``. It is taken to be exact.
    """

    phases: RealArray
    unitaries: ComplexArray | None = None

    def states(self, parameters: RealArray, *, physical: bool = False) -> ComplexArray:
        """Return the density matrices, for parameters of shape ``(qubits, parameters)``."""
        bloch = np.stack([*map(prepared_states, parameters, self.phases.swapaxes(0, 1))], axis=1)
        if physical:
            bloch /= np.linalg.norm(bloch, axis=-1, keepdims=True).clip(1)
        states = product_states(bloch)
        if self.unitaries is None:
            return states
        return self.unitaries @ states @ dagger(self.unitaries)

    @classmethod
    def concatenated(cls, parts: Sequence[Self]) -> Self:
        """Return the gates of several lists of probes in turn."""
        phases = np.concatenate([part.phases for part in parts])
        if all(part.unitaries is None for part in parts):
            return cls(phases)
        identity = np.eye(2 ** phases.shape[1], dtype=complex)
        stacks = [
            np.tile(identity, (len(part.phases), 1, 1))
            if part.unitaries is None
            else part.unitaries
            for part in parts
        ]
        return cls(phases, np.concatenate(stacks))


@dataclass(frozen=True, eq=False)
class PreparedProbes:
    """A probe set as a function of the measured preparation.

    Attributes:
        preparation: The measurement.
        qubits: The physical qubit behind each qubit of the probes.
        factors: The gates of each factor of the set.
    """

    preparation: Preparation
    qubits: Group
    factors: tuple[ProbeGates, ...]

    @property
    def has_circuits(self) -> bool:
        """Whether some probes take gates whose errors were not measured."""
        return any(factor.unitaries is not None for factor in self.factors)

    def states(self) -> list[ComplexArray]:
        """Return each factor's states, moved onto the Bloch ball where noise puts them outside."""
        return [gates.states(_parameters(fits), physical=True) for gates, fits in self._parts()]

    def drawn_errors(
        self, effects: ComplexArray, count: int, rng: np.random.Generator, rows: IntArray | None
    ) -> RealArray:
        """Draw errors of the outcomes' chances, of shape ``(probes, count, outcomes)``."""
        parts = self._parts()
        centre = Frame([gates.states(_parameters(fits)) for gates, fits in parts]).overlaps(effects)
        errors = np.empty((len(centre), count, len(effects)))
        for column in range(count):
            # All qubits lie on the same side of their gauges.
            gauge, factors = rng.normal(), []
            for gates, qubits in parts:
                steps = [
                    np.append(rng.normal(size=len(q.steps) - 1), gauge) @ q.steps for q in qubits
                ]
                factors.append(gates.states(_parameters(qubits) + steps))
            errors[:, column] = Frame(factors).overlaps(effects) - centre
        return errors if rows is None else errors[rows]

    def radius(self, risk: float, rows: IntArray | None) -> float:
        """Bound how far the probes' errors move least squares, in operational distance.

        Least squares turns an effect ``E`` into ``E + Δ(E)``, with ``Δ(E) = Σ_i tr(E δρ_i) D_i``.
        ``Δ`` is a Gaussian series in the steps, whose norm Tropp's inequality bounds, and
        ``‖E - I/2‖_F ≤ √d / 2``. Leakage is added, so the bound holds with it and without it.

        Args:
            risk: The chance with which the bound may fail.
            rows: The probes that were fitted, unless all were.
        """
        parts, fitted, growth = self._parts(), self.states(), 1.0
        if rows is not None and len(parts) > 1:
            return replace(self, factors=(flattened(self.factors),)).radius(risk, rows)
        for (gates, fits), states in zip(parts, fitted, strict=True):
            used = slice(None) if rows is None else rows
            duals, centre = packed(least_squares_duals(states[used])), _parameters(fits)
            unclipped = gates.states(centre)

            def error_map(change: ComplexArray) -> RealArray:
                return duals.T @ packed(change[used])  # noqa: B023

            fixed, squares = (
                _norm(error_map(unclipped - states)),
                np.zeros((2, *[duals.shape[1]] * 2)),
            )
            for place, qubit in enumerate(fits):
                moves = np.eye(len(fits))[:, place, None] * _probe_steps(qubit)[:, None]
                *noise, gauge = (
                    error_map(gates.states(centre + move) - unclipped) for move in moves
                )
                fixed += _norm(gauge)
                stack = np.array(noise)
                squares += np.sum([stack @ stack.mT, stack.mT @ stack], axis=1)
            tail = np.log(2 * duals.shape[1] * len(parts) / risk)
            growth *= 1 + fixed + np.sqrt(2 * tail * max(map(_norm, squares)))
        leakage = sum(max(0.0, q.parameters[LEAKAGE]) for _, fits in parts for q in fits)
        return float(2 ** (len(self.qubits) / 2 - 1) * (growth - 1) + leakage)

    def _parts(self) -> list[tuple[ProbeGates, list[PreparedQubit]]]:
        qubits = iter(self.preparation._of(self.qubits))
        return [
            (factor, [next(qubits) for _ in range(factor.phases.shape[1])])
            for factor in self.factors
        ]


def flattened(factors: Sequence[ProbeGates]) -> ProbeGates:
    """Return a product of factors as one list, with the first factor fastest."""
    sizes = [len(factor.phases) for factor in factors]
    choices = np.unravel_index(np.arange(np.prod(sizes)), sizes, order="F")
    phases = np.hstack([factor.phases[at] for factor, at in zip(factors, choices, strict=True)])
    unitaries = [factor.unitaries for factor in factors if factor.unitaries is not None]
    return ProbeGates(phases, tensor(unitaries) if unitaries else None)


def _parameters(qubits: Sequence[PreparedQubit]) -> RealArray:
    return np.array([qubit.parameters for qubit in qubits])


def _probe_steps(qubit: PreparedQubit) -> RealArray:
    """Return as few steps as give the start and the pulse the same errors, and then the gauge."""
    size = max(LEAN.stop, PULSE.stop)
    steps = np.zeros((size + 1, qubit.steps.shape[1]))
    steps[:-1, :size], steps[-1] = np.linalg.qr(qubit.steps[:-1, :size], mode="r"), qubit.steps[-1]
    return steps


def _norm(matrix: RealArray) -> float:
    return float(np.linalg.norm(matrix, 2))
