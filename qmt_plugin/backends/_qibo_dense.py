"""The runner for one state in many bases, on the Qibo simulators that can hand over the state."""

from dataclasses import replace
from typing import Any

import numpy as np
from qibo import Circuit

from qmt_plugin._checks import require_room
from qmt_plugin._types import Bits, ComplexArray, IntArray, RealArray
from qmt_plugin.backends._collapse import collapse, u_matrices
from qmt_plugin.backends._qibo import QiboRunner
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._to_qibo import block_gates
from qmt_plugin.jobs._runner import Job, Limits

# Backends for remote devices derive from the NumPy simulator too, so only the name tells.
_DENSE = ("numpy", "qibojit")


def suits(backend: Any, program: CircuitTable) -> bool:
    """Tell whether ``DenseQiboRunner`` can run this."""
    # A subclass may add noise in execute_circuit, which this runner would bypass.
    stock = type(backend).__module__.partition(".")[0] in ("qibo", "qibojit")
    if not stock or backend.name not in _DENSE or program.rotations is None:
        return False
    return isinstance(program.preparations, StateRows) or not program.measurement.body.data


class DenseQiboRunner(QiboRunner):
    """Lets Qibo simulate each state once, and draws the shots of all its rotations from that."""

    limits = Limits(circuits=2**18, load=0)

    def __init__(self, backend: Any, program: CircuitTable) -> None:
        super().__init__(backend, program)
        assert program.rotations is not None
        rotations, measurement = program.rotations, program.measurement
        self._read = list(measurement.readout.values())
        # A qubit without a rotation has only the identity, which is U(0, 0, 0).
        places = [self._read.index(qubit) for qubit in rotations.qubits]
        table = np.zeros((len(self._read), *rotations.table.shape[1:]))
        table[places] = rotations.table
        self._gates = u_matrices(table)
        self._choices = np.zeros((len(program), len(self._read)), dtype=rotations.choices.dtype)
        self._choices[:, places] = rotations.choices
        self._simulated: dict[int, tuple[RealArray, ComplexArray]] = {}
        if isinstance(program.preparations, StateRows):
            width = len(program.qubits)
            require_room(
                [2**width] * (1 + program.has_channels),
                f"The state of {width} qubits",
                "Use Qibo's Clifford simulator, or Aer's matrix_product_state method.",
            )

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Run one job to its end."""
        preparations, measurement = self._program.preparations, self._program.measurement
        if isinstance(preparations, StateRows):
            read = np.empty((len(rows), shots, len(self._read)), dtype=np.uint8)
            variants = preparations.variants[rows]
            for variant in np.unique(variants).tolist():
                chosen = variants == variant
                read[chosen] = self._entangled(variant, rows[chosen], shots, rng)
        else:
            read = self._product(rows, shots, rng)
        if measurement.source is not None:
            for column, qubit in enumerate(self._read):
                chances = np.array(measurement.source.flips[qubit])[read[..., column]]
                read[..., column] ^= rng.random(chances.shape) < chances
        bits = np.zeros((len(rows), shots, measurement.num_clbits), dtype=np.uint8)
        bits[..., list(measurement.readout)] = read
        return Job(None, lambda: bits)

    def _product(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Bits:
        angles = np.zeros((len(rows), len(self._program.qubits), 3))
        angles[:, self._program.measurement.inputs] = np.asarray(self._program.preparations)[rows]
        gates = self._gates[np.arange(len(self._read)), self._choices[rows]]
        ones = np.abs((gates @ u_matrices(angles[:, self._read]))[..., 1, 0]) ** 2
        draws = [rng.random((shots, len(row))) < row for row in ones]
        return np.array(draws, dtype=np.uint8)

    def _entangled(
        self, variant: int, rows: IntArray, shots: int, rng: np.random.Generator
    ) -> Bits:
        if variant not in self._simulated:
            # Rows come in the order of their variants, so the last state is the one to keep.
            self._simulated = {variant: self._mixture(variant)}
        weights, kets = self._simulated[variant]
        origins = rng.choice(len(kets), len(rows) * shots, p=weights)
        choices = np.repeat(self._choices[rows], shots, axis=0)
        return collapse(kets, origins, self._gates, choices, rng).reshape(len(rows), shots, -1)

    def _mixture(self, variant: int) -> tuple[RealArray, ComplexArray]:
        """Return the state before the rotations, as weights and kets with the read qubits first."""
        program, backend = self._program, self._backend
        assert isinstance(program.preparations, StateRows)
        width = len(program.qubits)
        circuit = Circuit(width, density_matrix=program.has_channels)
        state = program.preparations.state
        bound = replace(state, body=state.bound(program.preparations.values[variant]))
        for block in (bound, program.measurement):
            circuit.add(block_gates(block, range(width)))
        result = backend.to_numpy(backend.execute_circuit(circuit).state())
        weights, columns = np.ones(1), np.asarray(result, dtype=np.complex128)
        if program.has_channels:
            weights, columns = np.linalg.eigh(columns)
            weights = weights.clip(0) / weights.clip(0).sum()
        # Qibo's qubit 0 is the highest bit, so qubit k is axis k.
        tensor = columns.T.reshape(len(weights), *[2] * width)
        leading = np.moveaxis(tensor, np.add(self._read, 1), np.arange(len(self._read)) + 1)
        return weights, leading.reshape(len(weights), -1)
