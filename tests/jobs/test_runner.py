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
from qmt_plugin.jobs._runner import Job, Limits, plan, take_shots
from qmt_plugin.probes._families import pauli, tetrahedron
from qmt_plugin.probes._probe_set import ProbeSet


@pytest.mark.parametrize(
    ("shots", "max_shots", "most_waste"),
    [
        ([1000] * 6, 10**7, 1.0),
        ([10**4] * 6, 2113, 1.0),
        ([10**8], 10**9, 1.0),
        ([1] * 3, 1, 1.0),
        (np.random.default_rng(0).multinomial(1296000, [1 / 1296] * 1296), 10**7, 1.15),
        ([10**6, 0, *[100] * 34], 10**7, 1.2),
    ],
)
def test_the_plan_gives_each_row_its_shots_with_little_waste(shots, max_shots, most_waste):
    shots = np.array(shots)
    unit, rows, wanted = plan(shots, Limits(shots=max_shots))
    assert np.bincount(rows, wanted, len(shots)).tolist() == shots.tolist()
    assert 0 < wanted.min() <= wanted.max() <= unit <= min(max_shots, 10**7)
    assert unit * len(rows) <= most_waste * shots.sum()


def test_no_job_exceeds_ten_million_executions():
    sizes = []

    class Blank:
        limits = Limits()

        def submit(self, rows, shots, rng):
            sizes.append(len(rows) * shots)
            return Job(None, lambda: np.zeros((len(rows), shots, 1), np.uint8))

    assert len(list(take_shots(Blank(), np.full(36, 10**6), None))) == 36
    assert sizes == [10**7, 10**7, 10**7, 6 * 10**6]


@pytest.mark.parametrize("make", [AerSimulator, SamplerV2.from_backend])
def test_shots_wider_than_a_machine_word_keep_their_order(make):
    simulator = AerSimulator(method="matrix_product_state")
    backend = simulator if make is AerSimulator else make(simulator)
    excited = np.random.default_rng(0).integers(2, size=(3, 70))
    angles = np.pi * excited[..., None] * [1, 0]
    table = CircuitTable(tuple(range(70)), angles, read_measurement(QuantumCircuit(70)))
    runner = CircuitDevice.of(backend).runner(table)
    bits = [own for _, own in take_shots(runner, np.full(3, 4), np.random.default_rng(0))]
    assert (np.array(bits) == excited[:, None]).all()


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
