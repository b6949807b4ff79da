"""One-qubit measurements as gates: a rotation for each basis, or a dilation with an ancilla."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister

from qmt_plugin._errors import InputError
from qmt_plugin._types import Bits, ComplexArray, IntArray, Qubit, RealArray
from qmt_plugin.circuits._measurement import Measurement
from qmt_plugin.circuits._preparation import preparations
from qmt_plugin.circuits._table import CircuitTable, Rotations, StateRows
from qmt_plugin.operators._linalg import TOLERANCE
from qmt_plugin.probes._probe_set import ProbeSet


@dataclass(frozen=True, eq=False)
class BasisChange:
    """The gates of one qubit's measurement. It has one attribute or the other.

    Attributes:
        angles: For each basis, the U gate that turns its axis onto Z.
        dilation: A unitary on the qubit and, as the higher bit, an ancilla in ``|0>``.
    """

    angles: RealArray | None = None
    dilation: ComplexArray | None = None

    @classmethod
    def of(cls, effects: ComplexArray) -> Self:
        """Return the gates for effects of shape ``(bases, outcomes, dim, dim)``."""
        values, vectors = np.linalg.eigh(effects)
        if effects.shape[-1] == 2 and values[..., 0].max() <= TOLERANCE:
            if effects.shape[1] == 2:
                # The gate that prepares a basis's first state, backwards.
                return cls(
                    np.asarray(preparations(ProbeSet(vectors[:, 0, :, 1])))[:, 0] * [-1, 1, 1]
                )
            if effects.shape[:2] == (1, 4):
                isometry = np.sqrt(values[0, :, 1:].clip(0)) * vectors[0, :, :, 1].conj()
                left, _, right = np.linalg.svd(isometry)
                return cls(dilation=np.hstack([left[:, :2] @ right, left[:, 2:]]))
        raise InputError(
            f"A measurement has effects of shape {effects.shape} that no circuit here performs. "
            "Give projective bases on one qubit, or one POVM with four effects of rank one."
        )


@dataclass(frozen=True, eq=False)
class BasisChangeLayer:
    """A scheme for each of some qubits. Shots of a state and of its calibration both end in this.

    Attributes:
        schemes: One for each measured qubit.
        flips: For each, the chances of misreading 0 and 1 that a Qibo circuit asked for.
    """

    schemes: tuple[BasisChange, ...]
    flips: tuple[tuple[float, float], ...]

    @property
    def dilated(self) -> list[int]:
        """The positions of the schemes that need an ancilla."""
        return [site for site, scheme in enumerate(self.schemes) if scheme.dilation is not None]

    def program(
        self,
        qubits: Sequence[Qubit],
        measured: Sequence[int],
        rows: RealArray | StateRows,
        bases: IntArray,
    ) -> CircuitTable:
        """Return rows that end in this readout.

        Args:
            qubits: The physical qubits, with the ancillas last.
            measured: The position in ``qubits`` that each scheme reads.
            rows: What each row prepares.
            bases: The basis of each scheme in each row.
        """
        ancillas = range(len(qubits) - len(self.dilated), len(qubits))
        read = [*measured, *ancillas]
        body = QuantumCircuit(
            QuantumRegister(len(qubits), "q"), ClassicalRegister(len(read), "qmt_readout")
        )
        for site, ancilla in zip(self.dilated, ancillas, strict=True):
            body.unitary(
                np.ascontiguousarray(self.schemes[site].dilation), [measured[site], ancilla]
            )
        source = None
        if np.any(self.flips):
            from qmt_plugin.circuits._from_qibo import QiboSource
            from qmt_plugin.circuits._to_qibo import converted, generic_gates

            flips = dict(zip(read, [*self.flips, *[(0.0, 0.0)] * len(ancillas)], strict=True))
            source = QiboSource(tuple(converted(body, range(len(qubits)), generic_gates)), flips)

        turned = {k: one.angles for k, one in enumerate(self.schemes) if one.angles is not None}
        table = np.zeros((len(turned), max(map(len, turned.values()), default=1), 3))
        for entry, angles in zip(table, turned.values(), strict=True):
            entry[: len(angles)] = angles
        rotations = Rotations(tuple(measured[k] for k in turned), table, bases[:, list(turned)])
        measurement = Measurement(body, dict(enumerate(read)), tuple(measured), source)
        return CircuitTable(tuple(qubits), rows, measurement, rotations)

    def outcomes(self, bits: Bits) -> Bits:
        """Return the outcome of each scheme, from the shots of ``program``."""
        outcomes = bits[..., : len(self.schemes)].copy()
        outcomes[..., self.dilated] += 2 * bits[..., len(self.schemes) :]
        return outcomes
