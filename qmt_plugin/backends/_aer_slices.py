"""Circuits of one-qubit gates on Aer, simulated a few qubits at a time.

Aer's noise acts only on the qubits of a gate, so slices have the statistics of the whole circuit.
Whole, a noisy circuit of 127 qubits fits no dense method, and takes minutes as a tensor network.
"""

from collections import defaultdict

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit

from qmt_plugin._types import Bits, IntArray
from qmt_plugin.backends._provider import experiments_of
from qmt_plugin.backends._qiskit import SEED_RANGE, BackendRunner, QiskitDevice, shuffled_shots
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.jobs._runner import Job

_SLICE = 5
# No dense method gets far beyond this.
_DENSE_QUBITS = 24


def suits_slices(device: QiskitDevice, table: CircuitTable) -> bool:
    """Tell whether ``SlicedRunner`` should run a table, on a simulator whose noise is local."""
    if not table.qubitwise or len(table.qubits) <= _SLICE:
        return False
    # A user's own run() may add crosstalk, so it gets whole circuits if it can simulate them.
    method = getattr(device.backend.options, "method", "automatic")
    is_dense = method in ("automatic", "statevector", "density_matrix")
    return device.has_stock_run or (is_dense and len(table.qubits) > _DENSE_QUBITS)


class SlicedRunner(BackendRunner):
    """Submits all slices of its rows as one job, and puts their shots side by side."""

    can_join = False

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Start one job."""
        slices = [part for circuit in self.circuits(rows) for part in _slices(circuit)]
        job = self._backend.run(slices, shots=shots, seed_simulator=int(rng.integers(SEED_RANGE)))

        def wait() -> Bits:
            parts = experiments_of(job.result(), [part.name for part in slices])
            counts = [part.data.counts for part in parts]
            bits = shuffled_shots(counts, shots, _SLICE, rng).reshape(len(rows), -1, shots, _SLICE)
            return bits.swapaxes(1, 2).reshape(len(rows), shots, -1)[
                ..., : self.tables[0].num_clbits
            ]

        return Job(job.job_id(), wait)

    def fetch(self, job_id: str, rows: IntArray, shots: int, rng: np.random.Generator) -> None:
        """Return nothing, as a local simulator keeps no jobs."""


def _slices(circuit: QuantumCircuit) -> list[QuantumCircuit]:
    """Cut a circuit that reads each of its qubits once, by rising clbits."""
    steps = defaultdict(list)
    for step in circuit.data:
        if step.name != "barrier":
            steps[step.qubits[0]].append(step)
    read = {own[-1].clbits[0]: own for own in steps.values() if own[-1].clbits}
    register = ClassicalRegister(_SLICE, "c")
    slices = []
    for first in range(0, circuit.num_clbits, _SLICE):
        part = QuantumCircuit(*circuit.qregs, register, name=f"{circuit.name}_{first}")
        for clbit, place in zip(circuit.clbits[first : first + _SLICE], register, strict=False):
            *gates, readout = read[clbit]
            for step in (*gates, readout.replace(clbits=[place])):
                part._append(step)
        slices.append(part)
    return slices
