"""Shortcuts on Aer, where no noise acts before the readout, or only that of a last CZ."""

from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit_aer.library import SaveStatevector

from qmt_plugin.backends._aer_slices import SLICE
from qmt_plugin.backends._collapse import FinalGates, layer_matrices
from qmt_plugin.backends._provider import experiments_of
from qmt_plugin.backends._qiskit import BackendRunner, QiskitDevice
from qmt_plugin.base._types import Bits, ComplexArray, IntArray, RealArray
from qmt_plugin.circuits._editing import without_first_resets
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._translation import Translator
from qmt_plugin.jobs._runner import Job

# Wider circuits may suit another of Aer's methods.
_WIDEST = 20
# With fewer bases for each state, Aer is faster at whole circuits.
_FEWEST_ROWS = 8
# States are simulated together up to so many amplitudes.
_AMPLITUDES = 2**20


def suits_one_state(table: CircuitTable) -> bool:
    """Tell whether a table measures a few pure states, each in many bases."""
    rows = table.preparations
    if not isinstance(rows, StateRows) or len(table.qubits) > _WIDEST:
        return False
    if table.measurement.body.data or table.changes_start:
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
        final: Its gates after the state.
        flips: Each clbit's chances of misreading 0 and 1.
    """

    can_join = False

    def __init__(
        self, device: QiskitDevice, table: CircuitTable, final: FinalGates, flips: RealArray
    ) -> None:
        super().__init__(device, table)
        assert isinstance(table.preparations, StateRows)
        self._table, self._states, self._flips = table, table.preparations, flips
        self._final = final
        self._simulated: dict[int, ComplexArray] = {}

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Run one job to its end."""
        bits = np.empty((len(rows), shots, len(self._flips)), dtype=np.uint8)
        variants = self._states.variants[rows]
        wanted = np.unique(variants).tolist()
        for place, variant in enumerate(wanted):
            if variant not in self._simulated:
                some = wanted[place : place + max(1, _AMPLITUDES >> len(self._table.qubits))]
                self._simulated = dict(zip(some, self._kets(some), strict=True))
            shot_rows = rows[variants == variant].repeat(shots)
            read = self._final.shots(self._simulated[variant], 0 * shot_rows, shot_rows, rng)
            bits[variants == variant] = read.reshape(-1, *bits.shape[1:])
        _misread(bits, self._flips, rng)
        return Job(None, lambda: bits)

    def _kets(self, variants: list[int]) -> ComplexArray:
        """Return the states before the rotations, with the read qubits as their highest bits."""
        wires, read = range(len(self._table.qubits)), [*self._table.measurement.readout.values()]
        # A state that has been routed has its gates where the couplings are.
        uncoupled = replace(self._device.capabilities, qubits=())
        translator = Translator(uncoupled, tuple(wires), wires)
        state = self._states.state
        # A twirl also flips the qubits of the call's other states.
        body = QuantumCircuit(len(wires), state.body.num_clbits).compose(state.body)
        state = replace(state, body=translator.translate(without_first_resets(body)))
        circuits = [state.bound(self._states.values[variant]).body.copy() for variant in variants]
        for circuit in circuits:
            circuit.append(SaveStatevector(len(wires)), wires)
        job = self._backend.run(circuits, shots=1, method="statevector", noise_model=None)
        kets = [
            np.asarray(experiment.data.statevector)
            for experiment in experiments_of(job.result(), None)
        ]
        # Qubit 0 is the lowest bit, and so the last axis.
        tensor = np.reshape(kets, [-1] + [2] * len(wires)).astype(np.complex128)
        return np.moveaxis(tensor, -1 - np.array(read), 1 + np.arange(len(read))).reshape(
            len(kets), 1, -1
        )


def suits_product(table: CircuitTable) -> bool:
    """Tell whether a table only rotates qubits one by one, and more than a slice of them."""
    is_product = isinstance(table.preparations, np.ndarray) and not table.measurement.body.data
    return is_product and len(table.qubits) > SLICE


class ProductAerRunner(BackendRunner):
    """Draws each qubit's shots from its own chance, where Aer would take them one at a time."""

    can_join = False

    def __init__(
        self, device: QiskitDevice, table: CircuitTable, final: FinalGates, flips: RealArray
    ) -> None:
        super().__init__(device, table)
        self._table, self._final, self._flips = table, final, flips

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Run one job to its end."""
        table, (up, down) = self._table, self._flips.T
        assert isinstance(table.preparations, np.ndarray)
        steps = [(table.measurement.inputs, layer_matrices(table.preparations[rows], "probe"))]
        for layer in table.rotations:
            place = sum(layer.at_start for layer in table.rotations[: len(steps) - 1])
            step = layer.qubits, layer_matrices(layer.of_rows(rows), layer.purpose)
            steps.insert(place if layer.at_start else len(steps), step)
        kets = np.tile([[1 + 0j], [0]], (len(rows), len(table.qubits), 1, 1))
        for qubits, matrices in steps:
            kets[:, qubits] = matrices @ kets[:, qubits]
        kets = kets[..., 0][:, [*table.measurement.readout.values()]]
        ones, has_pairs = np.abs(kets[..., 1]) ** 2, table.pair_gates is not None
        chances = ones if has_pairs else up + ones * (1 - up - down)
        bits = np.array(
            [rng.random((shots, len(flip_chances))) < flip_chances for flip_chances in chances],
            dtype=np.uint8,
        )
        if has_pairs:
            self._final.redraw_pairs(bits, kets, rows, rng)
            _misread(bits, self._flips, rng)
        return Job(None, lambda: bits)


def _misread(bits: Bits, flips: RealArray, rng: np.random.Generator) -> None:
    for clbit in np.flatnonzero(flips.any(axis=1)):
        bits[..., clbit] ^= rng.random(bits.shape[:2]) < flips[clbit, bits[..., clbit]]
