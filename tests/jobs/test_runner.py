import numpy as np
import pytest
from backends import cases
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, random_statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.circuits._measurement import read_measurement
from qmt_plugin.circuits._preparation import preparations
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.jobs._rounds import Request, take
from qmt_plugin.probes._families import pauli, tetrahedron
from qmt_plugin.probes._probe_set import ProbeSet


@pytest.mark.parametrize("make", [AerSimulator, SamplerV2.from_backend])
def test_shots_wider_than_a_machine_word_keep_their_order(make):
    simulator = AerSimulator(method="matrix_product_state")
    backend = simulator if make is AerSimulator else make(simulator)
    excited = np.random.default_rng(0).integers(2, size=(3, 70))
    angles = np.pi * excited[..., None] * [1, 0]
    table = CircuitTable(tuple(range(70)), angles, read_measurement(QuantumCircuit(70)))
    runner = CircuitDevice.of(backend).runner(table)
    (bits,) = take([Request(runner, np.full(3, 4), 70, {})], np.random.default_rng(0))
    assert (bits.reshape(3, 4, 70) == excited[:, None]).all()


def layer_circuit(directions):
    circuit = QuantumCircuit(len(directions))
    for qubit, (polar, azimuth) in enumerate(directions):
        circuit.u(polar, azimuth, 0, qubit)
    return circuit


def product_kets():
    return ProbeSet(
        [(random_statevector(2, k) ^ random_statevector(2, k + 9)).data for k in range(5)]
    )


@pytest.mark.parametrize(
    ("probes", "one_qubit_gates_only"),
    [
        (ProbeSet.product([pauli(1), tetrahedron(1)]), True),
        (product_kets(), True),
        (ProbeSet(pauli(2).states), True),
        (cases.entangled_probes(4), False),
        (ProbeSet([[1, 0, 0, 1e-4] / np.hypot(1, 1e-4), [0, 1, 0, 0]]), False),
        (ProbeSet.product([tetrahedron(1), cases.entangled_probes(4)]), False),
    ],
)
def test_preparations_give_the_probes(probes, one_qubit_gates_only):
    rows = preparations(probes)
    assert isinstance(rows, np.ndarray) == one_qubit_gates_only
    circuits = map(layer_circuit, rows) if one_qubit_gates_only else rows
    prepared = np.array([Statevector(circuit).to_operator().data for circuit in circuits])
    np.testing.assert_allclose(prepared, probes.states, atol=1e-8)
