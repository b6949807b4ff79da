"""Circuits of one-qubit gates on Aer, simulated a few qubits at a time.

Aer's noise acts only on the qubits of a gate, so slices have the statistics of the whole circuit.
Whole, a noisy circuit of 127 qubits fits no dense method, and takes minutes as a tensor network.
"""

from collections import defaultdict
from functools import partial

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit

from qmt_plugin.backends._provider import experiments_of, is_done
from qmt_plugin.backends._qiskit import SEED_RANGE, BackendRunner, QiskitDevice, shuffled_shots
from qmt_plugin.base._types import Bits, IntArray
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.jobs._journal import salvaging
from qmt_plugin.jobs._runner import Job

SLICE = 5
# No dense method gets far beyond this.
_DENSE_QUBITS = 24


def has_dense_method(device: QiskitDevice) -> bool:
    """Tell whether a simulator may hold the whole state vector or density matrix."""
    method = getattr(device.backend.options, "method", "automatic")
    return method in ("automatic", "statevector", "density_matrix")


def suits_slices(device: QiskitDevice, table: CircuitTable) -> bool:
    """Tell whether ``SlicedRunner`` should run a table, on a simulator whose noise is local."""
    if not table.qubitwise or len(table.qubits) <= SLICE:
        return False
    # A user's own run() may add crosstalk, so it gets whole circuits if it can simulate them.
    return device.has_stock_run or (has_dense_method(device) and len(table.qubits) > _DENSE_QUBITS)


class SlicedRunner(BackendRunner):
    """Submits all slices of its rows as one job, and puts their shots side by side."""

    can_join = False

    def __init__(self, device: QiskitDevice, table: CircuitTable) -> None:
        super().__init__(device, table)
        self._width = len(table.qubits)

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        slices = [part for circuit in self.circuits(rows) for part in _slices(circuit, self._width)]
        readings = self.tables[0].num_clbits // self._width
        order = self._device.sending_order(slices, shots)
        slices = [slices[at] for at in order]
        job = self._backend.run(slices, shots=shots, seed_simulator=int(rng.integers(SEED_RANGE)))

        def wait() -> Bits:
            parts = experiments_of(job.result(), [part.name for part in slices])
            counts = [getattr(parts[at].data, "counts", {}) for at in np.argsort(order)]
            with salvaging(counts):
                bits = shuffled_shots(counts, shots, readings * SLICE, rng)
            bits = bits.reshape(len(rows), -1, shots, readings, SLICE).transpose(0, 2, 3, 1, 4)
            bits = bits.reshape(len(rows), shots, readings, -1)[..., : self._width]
            return bits.reshape(len(rows), shots, -1)

        return Job(job.job_id(), wait, partial(is_done, job))

    def fetch(self, job_id: str, rows: IntArray, shots: int, rng: np.random.Generator) -> None:
        """Return nothing, as a local simulator keeps no jobs."""


def _slices(circuit: QuantumCircuit, width: int) -> list[QuantumCircuit]:
    """Cut a circuit whose ``k``-th qubit is read into clbit ``k``, and perhaps ``width + k``."""
    steps = defaultdict(list)
    for step in circuit.data:
        if step.name != "barrier":
            steps[step.qubits[0]].append(step)
    read = {chain[-1].clbits[0]: chain for chain in steps.values() if chain[-1].clbits}
    register = ClassicalRegister(SLICE * circuit.num_clbits // width, "c")
    places = {
        clbit: register[number // width * SLICE + number % width % SLICE]
        for number, clbit in enumerate(circuit.clbits)
    }
    slices = []
    for first in range(0, width, SLICE):
        part = QuantumCircuit(*circuit.qregs, register, name=f"{circuit.name}_{first}")
        for clbit in circuit.clbits[first : min(first + SLICE, width)]:
            for step in read[clbit]:
                part._append(step.replace(clbits=[places[step.clbits[0]]]) if step.clbits else step)
        slices.append(part)
    return slices
