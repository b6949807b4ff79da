"""The runner for one state in many bases, on the Qibo simulators that can hand over the state."""

import itertools
from typing import Any

import numpy as np
from qibo import Circuit

from qmt_plugin.backends._collapse import FinalGates, rotation_matrices
from qmt_plugin.backends._qibo_runner import QiboRunner
from qmt_plugin.base._checks import require_room
from qmt_plugin.base._types import Bits, ComplexArray, IntArray, RealArray
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._to_qibo import shared_gates
from qmt_plugin.jobs._runner import Job, Limits


class DenseQiboRunner(QiboRunner):
    """Lets Qibo simulate each state once, and draws the shots of all its rotations from that."""

    def __init__(self, backend: Any, table: CircuitTable) -> None:
        super().__init__(backend, table)
        self.limits = Limits(circuits=2**18, load=1, job_load=20_000, first_load=0)
        self._read = list(table.measurement.readout.values())
        self._final = FinalGates(table)
        self._simulated: dict[int, tuple[RealArray, ComplexArray]] = {}
        if isinstance(table.preparations, StateRows):
            width = len(table.qubits)
            require_room(
                [2**width] * (1 + table.is_mixed),
                f"The state of {width} qubits",
                "Use Qibo's Clifford simulator, or Aer's matrix_product_state method.",
            )

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        preparations, measurement = self._table.preparations, self._table.measurement
        if isinstance(preparations, StateRows):
            read = np.empty((len(rows), shots, len(self._read)), dtype=np.uint8)
            variants = preparations.variants[rows]
            for variant in np.unique(variants).tolist():
                chosen = variants == variant
                read[chosen] = self._entangled(variant, rows[chosen], shots, rng)
        else:
            read = self._product(rows, shots, rng)
        clbits = range(measurement.num_clbits) if self._table.reads_twice else measurement.readout
        if measurement.source is not None:
            for column, qubit in zip(range(len(clbits)), itertools.cycle(self._read)):
                chances = np.array(measurement.source.flips[qubit])[read[..., column]]
                read[..., column] ^= rng.random(chances.shape) < chances
        bits = np.zeros((len(rows), shots, measurement.num_clbits), dtype=np.uint8)
        bits[..., list(clbits)] = read
        return Job(None, lambda: bits)

    def _product(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Bits:
        table = self._table
        angles = np.zeros((len(rows), len(table.qubits), 2))
        angles[:, table.measurement.inputs] = np.asarray(table.preparations)[rows]
        prepared = rotation_matrices(angles)
        for layer in reversed([rotations for rotations in table.rotations if rotations.at_start]):
            prepared[:, layer.qubits] @= rotation_matrices(layer.of_rows(rows))
        prepared, columns = prepared[:, self._read], np.arange(len(self._read))
        gates = self._final.gates[columns, self._final.choices[rows]]

        def drawn(ones: RealArray) -> Bits:
            return (rng.random((shots, len(columns))) < ones).astype(np.uint8)

        if not table.reads_twice:
            kets = (gates @ prepared)[..., 0]
            bits = np.array([*map(drawn, np.abs(kets[..., 1]) ** 2)])
            self._final.redraw_pairs(bits, kets, rows, rng)
            return bits
        firsts = [*map(drawn, np.abs(prepared[..., 1, 0]) ** 2)]
        chances = zip(np.abs(gates[..., 1, :]) ** 2, firsts, strict=True)
        repeats = table.measurement.num_clbits // len(columns) - 1
        return np.array(
            [
                np.hstack([drawn(ones[columns, first]), *[first] * repeats])
                for ones, first in chances
            ]
        )

    def _entangled(
        self, variant: int, rows: IntArray, shots: int, rng: np.random.Generator
    ) -> Bits:
        if variant not in self._simulated:
            # Rows come in the order of their variants, so the last state is the one to keep.
            self._simulated = {variant: self._mixture(variant)}
        weights, kets = self._simulated[variant]
        origins = rng.choice(len(kets), len(rows) * shots, p=weights)
        return self._final.shots(kets, origins, rows.repeat(shots), rng).reshape(
            len(rows), shots, -1
        )

    def _mixture(self, variant: int) -> tuple[RealArray, ComplexArray]:
        """Return the state before the rotations, as weights and kets with the read qubits first."""
        table, backend = self._table, self._backend
        assert isinstance(table.preparations, StateRows)
        width = len(table.qubits)
        circuit = Circuit(width, density_matrix=table.is_mixed)
        for part in (table.preparations.variant(variant), table.measurement):
            circuit.add(shared_gates(part, range(width)))
        result = backend.to_numpy(backend.execute_circuit(circuit).state())
        weights, columns = np.ones(1), np.asarray(result, dtype=np.complex128)
        if table.is_mixed:
            weights, columns = np.linalg.eigh(columns)
            weights = weights.clip(0) / weights.clip(0).sum()
        # Qibo's qubit 0 is the highest bit, so qubit k is axis k.
        tensor = columns.T.reshape(len(weights), *[2] * width)
        leading = np.moveaxis(tensor, np.add(self._read, 1), np.arange(len(self._read)) + 1)
        return weights, leading.reshape(len(weights), -1)
