"""What is wrong with a readout, qubit by qubit."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._linalg import TOLERANCE, dagger, projectors, tensor
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._readout import (
    coherent_part,
    crosstalk_part,
    flip_probabilities,
    marginal_effects,
    tilt_vector,
)
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, Tabulated, qubits_are
from qmt_plugin.tomography._bootstrap import Bootstrap
from qmt_plugin.uncertainty._interval import Interval, clipped


@dataclass(frozen=True, eq=False)
class Diagnostics(Tabulated):
    """The faults of a readout with one bit per qubit, each as an ``Interval``.

    A qubit's own figures average over the states of the other qubits.

    Attributes:
        qubits: The physical qubit of each row if that is known, and otherwise its position.
        assignment_errors: ``P(1|0)`` and ``P(0|1)``, of shape ``(qubits, 2)``.
        tilts: The angle in radians between each qubit's measurement axis and the ideal one.
        coherent_part: The Frobenius distance to the POVM without its off-diagonal entries.
        crosstalk: The Frobenius distance to the nearest product of one-qubit measurements.
    """

    qubits: tuple[int | str, ...]
    assignment_errors: Interval
    tilts: Interval
    coherent_part: Interval
    crosstalk: Interval

    def table(self) -> ResultTable:
        """Return each qubit's assignment errors and tilt."""
        up, down = (list(self.assignment_errors[:, level]) for level in (0, 1))
        tilts = list(self.tilts)
        return ResultTable(
            {"Qubit": self.qubits, "P(1|0)": up, "P(0|1)": down, "Tilt (rad)": tilts}
        )

    def _summary(self) -> Summary:
        facts = [("Coherent part", str(self.coherent_part)), ("Crosstalk", str(self.crosstalk))]
        tilted = [q for q, low in zip(self.qubits, self.tilts.low, strict=True) if low > 0]
        verdict = f"{qubits_are(tilted)} tilted." if tilted else "No tilt shows."
        if len(self.qubits) > 1:
            verdict += " Crosstalk shows." if self.crosstalk.low > 0 else " No crosstalk shows."
        return Summary(
            f"Readout diagnostics, with {100 * self.tilts.confidence:g}% intervals",
            facts[: len(self.qubits)],
            self.table(),
            [
                "The coherent part is the size of all that an assignment matrix misses. It and the "
                "crosstalk are Frobenius norms, which are 0 for a perfect readout."
            ],
            verdict=verdict,
        )


def readout_basis(povm: POVM, ideal: POVM | None) -> ComplexArray:
    """Return the product basis that the readout is meant to measure, as columns."""
    if povm.num_qubits is None or povm.num_outcomes != povm.dim:
        raise InputError(
            f"Diagnostics need one bit per qubit, and this POVM has {povm.num_outcomes} outcomes "
            f"in dimension {povm.dim}. Use result.interval for other quantities."
        )
    if ideal is None:
        return np.eye(povm.dim, dtype=complex)
    ones = [marginal_effects(ideal.effects, qubit)[1] for qubit in range(povm.num_qubits)]
    basis = tensor([np.linalg.eigh(effect)[1] for effect in ones])
    if np.abs(projectors(basis.T) - ideal.effects).max() > TOLERANCE:
        raise InputError(
            "Diagnostics need an ideal that reads each qubit k alone into bit k, and this one does "
            "not. Use result.interval for other quantities, or characterise the plain readout."
        )
    return basis


def diagnose(
    bootstrap: Bootstrap, basis: ComplexArray, names: tuple[int | str, ...]
) -> Diagnostics:
    """Return the diagnostics in the basis that the readout is meant to measure."""
    qubits = range(len(basis).bit_length() - 1)

    def rotated(effects: ComplexArray) -> ComplexArray:
        return dagger(basis) @ effects @ basis

    def flips(effects: ComplexArray) -> RealArray:
        pairs = map(partial(marginal_effects, rotated(effects)), qubits)
        return np.stack([flip_probabilities(pair) for pair in pairs], axis=-2)

    errors = clipped(bootstrap.linear(flips), 0, 1)

    def tilt(qubit: int) -> list[float]:
        # The tilt's direction is singular opposite the axis, so an inverted one is read from there.
        inverted = errors.value[qubit].sum() > 1
        order = [1, 0] if inverted else [0, 1]
        found = bootstrap.size(
            lambda e: tilt_vector(marginal_effects(rotated(e), qubit)[order]), np.linalg.norm
        )
        value, low, high = np.minimum([found.value, found.low, found.high], np.pi)
        return [np.pi - value, np.pi - high, np.pi - low] if inverted else [value, low, high]

    value, low, high = np.array([tilt(qubit) for qubit in qubits]).T
    return Diagnostics(
        qubits=names or tuple(qubits),
        assignment_errors=errors,
        tilts=Interval(value, low, high, errors.confidence),
        coherent_part=bootstrap.size(lambda e: coherent_part(rotated(e)), np.linalg.norm),
        crosstalk=bootstrap.size(crosstalk_part, np.linalg.norm),
    )
