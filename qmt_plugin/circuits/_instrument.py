"""The circuits of an instrument's tomography: a probe, the measurement, a basis, and a reading."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister

from qmt_plugin.base._types import Bits, Group, IntArray
from qmt_plugin.circuits._measurement import Measurement
from qmt_plugin.circuits._table import CircuitTable, pulse_layers
from qmt_plugin.operators._pauli import EIGENSTATE_LABELS
from qmt_plugin.operators._product_povm import product_labels
from qmt_plugin.preparation._pulses import PAULI_PHASES
from qmt_plugin.preparation._sequences import BASIS_PULSES, phases_of


@dataclass(frozen=True, eq=False)
class InstrumentCircuits:
    """Copies of one instrument side by side. Rows go by probe, and then by basis.

    The first clbits hold the last reading of each probed qubit. Those of each copy follow in turn.

    Attributes:
        instrument: Its circuit, with all readings in the body.
        qubits: The physical qubits of all copies in turn.
    """

    instrument: Measurement
    qubits: Group

    @property
    def copies(self) -> int:
        """Their number."""
        return len(self.qubits) // self.instrument.num_qubits

    @property
    def probed(self) -> list[Group]:
        """The physical qubits that each copy's probes go into."""
        starts = range(0, len(self.qubits), self.instrument.num_qubits)
        return [tuple(self.qubits[at + k] for k in self.instrument.inputs) for at in starts]

    @property
    def labels(self) -> list[str]:
        """Each row's probe and basis."""
        width = len(self.instrument.inputs)
        parts = (product_labels([letters] * width) for letters in (EIGENSTATE_LABELS, "XYZ"))
        return list(map(" ".join, itertools.product(*parts)))

    @cached_property
    def table(self) -> CircuitTable:
        """The circuits."""
        measurement, width = self._measurement(), len(self.instrument.inputs)
        probes, bases = np.divmod(np.arange(18**width)[:, None], 3**width)

        def digits(numbers: IntArray, base: int) -> IntArray:
            return np.tile(numbers // base ** np.arange(width) % base, self.copies)

        inputs = measurement.inputs
        layers = pulse_layers(inputs, PAULI_PHASES, digits(probes, 6), at_start=True)
        layers += pulse_layers(inputs, phases_of(BASIS_PULSES), digits(bases, 3), at_start=False)
        no_probes = np.zeros((len(probes), len(inputs), 2))
        return CircuitTable(
            self.qubits,
            no_probes,
            measurement,
            layers,
            qubitwise=self._is_qubitwise,
            reads_midway=True,
        )

    def counts(self, bits: Bits, repeats: IntArray | None = None) -> IntArray:
        """Return a row's counts ``(copies, first, second)``, from shots that may repeat."""
        copies, (firsts, seconds) = self.copies, self.shape[2:]
        cells = np.arange(copies) * firsts * seconds
        last, records = np.split(bits, [copies * len(self.instrument.inputs)], axis=1)
        for part, step in ((records, seconds), (last, 1)):
            digits = part.reshape(len(bits), copies, -1)
            cells = cells + step * (digits @ 2 ** np.arange(digits.shape[-1]))
        weights = None if repeats is None else np.repeat(repeats, copies)
        counts = np.bincount(cells.ravel(), weights, copies * firsts * seconds)
        return counts.astype(np.int64).reshape(copies, firsts, seconds)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """That of one copy's counts, by probe, basis, its outcome and the last reading's."""
        width = len(self.instrument.inputs)
        return 6**width, 3**width, 2**self.instrument.num_clbits, 2**width

    @property
    def _is_qubitwise(self) -> bool:
        instrument = self.instrument
        is_simple = all(
            len(s.qubits) == 1 and not s.is_control_flow() for s in instrument.body.data
        )
        return (
            is_simple
            and instrument.num_qubits == instrument.num_clbits == 1
            and instrument.source is None
        )

    def _measurement(self) -> Measurement:
        instrument, width, size = (
            self.instrument,
            self.instrument.num_qubits,
            self.instrument.num_clbits,
        )
        inputs = [
            start + k for start in range(0, len(self.qubits), width) for k in instrument.inputs
        ]
        sizes = [len(inputs) + self.copies * size]
        if any(step.is_control_flow() for step in instrument.body.data):
            # A condition can name a register, so each copy keeps its own.
            sizes = [len(inputs), *list(instrument.registers.values()) * self.copies]
        registers = (ClassicalRegister(n, f"c{k or ''}") for k, n in enumerate(sizes))
        body = QuantumCircuit(QuantumRegister(len(self.qubits), "q"), *registers)
        for copy in range(self.copies):
            clbits = range(first := len(inputs) + copy * size, first + size)
            body.compose(
                instrument.body, range(copy * width, (copy + 1) * width), clbits, inplace=True
            )
        if not self._is_qubitwise:
            # Or a qubit's basis could be changed while its ancilla is still being read.
            body.barrier()
        return replace(instrument, body=body, readout=dict(enumerate(inputs)), inputs=tuple(inputs))
