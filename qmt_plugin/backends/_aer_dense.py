"""One state in many bases on Aer, where no noise acts before the readout."""

from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit_aer.library import SaveStatevector

from qmt_plugin._types import ComplexArray, IntArray, RealArray
from qmt_plugin.backends._collapse import collapse, final_rotations
from qmt_plugin.backends._provider import experiments_of
from qmt_plugin.backends._qiskit import BackendRunner, QiskitDevice
from qmt_plugin.circuits._editing import without_first_resets
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._translation import Translator
from qmt_plugin.jobs._runner import Job

# Wider circuits may suit another of Aer's methods.
_WIDEST = 20
# With fewer bases for each state, Aer is faster at whole circuits.
_FEWEST_ROWS = 8


def suits_one_state(table: CircuitTable) -> bool:
    """Tell whether a table measures a few pure states, each in many bases."""
    rows = table.preparations
    if not isinstance(rows, StateRows) or len(table.qubits) > _WIDEST:
        return False
    if table.measurement.body.data or any(layer.at_start for layer in table.rotations):
        return False
    used: set[Any] = set()
    for step in without_first_resets(rows.state.body).data:
        is_start = step.name == "initialize" and used.isdisjoint(step.qubits)
        if not (is_start or step.name in ("barrier", "delay") or isinstance(step.operation, Gate)):
            return False
        used.update(step.qubits)
    return len(rows) >= _FEWEST_ROWS * len(np.unique(rows.variants))


class DenseAerRunner(BackendRunner):
    """Lets Aer simulate each state once, and draws the shots of all its rotations from that.

    Args:
        device: The simulator.
        table: One that ``suits_one_state``.
        flips: Each clbit's chances of misreading 0 and 1.
    """

    can_join = False

    def __init__(self, device: QiskitDevice, table: CircuitTable, flips: RealArray) -> None:
        super().__init__(device, table)
        assert isinstance(table.preparations, StateRows)
        self._table, self._states, self._flips = table, table.preparations, flips
        self._gates, self._choices = final_rotations(table)
        self._simulated: dict[int, ComplexArray] = {}

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Run one job to its end."""
        bits = np.empty((len(rows), shots, len(self._flips)), dtype=np.uint8)
        variants = self._states.variants[rows]
        for variant in np.unique(variants).tolist():
            if variant not in self._simulated:
                self._simulated = {variant: self._ket(variant)}
            choices = np.repeat(self._choices[rows[variants == variant]], shots, axis=0)
            origins = np.zeros(len(choices), dtype=np.int64)
            read = collapse(self._simulated[variant], origins, self._gates, choices, rng)
            bits[variants == variant] = read.reshape(-1, *bits.shape[1:])
        for clbit in np.flatnonzero(self._flips.any(axis=1)):
            bits[..., clbit] ^= rng.random(bits.shape[:2]) < self._flips[clbit, bits[..., clbit]]
        return Job(None, lambda: bits)

    def _ket(self, variant: int) -> ComplexArray:
        """Return the state before the rotations, with the read qubits as its highest bits."""
        wires, read = range(len(self._table.qubits)), [*self._table.measurement.readout.values()]
        translator = Translator(self._device.capabilities, tuple(wires), wires)
        circuit = translator.translate(without_first_resets(self._states.variant(variant).body))
        circuit.append(SaveStatevector(len(wires)), wires)
        job = self._backend.run(circuit, shots=1, method="statevector", noise_model=None)
        (result,) = experiments_of(job.result(), None)
        # Qubit 0 is the lowest bit, and so the last axis.
        tensor = np.asarray(result.data.statevector, dtype=np.complex128).reshape([2] * len(wires))
        return np.moveaxis(tensor, -1 - np.array(read), np.arange(len(read))).reshape(1, -1)
