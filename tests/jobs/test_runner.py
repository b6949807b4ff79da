import numpy as np
import pytest
from backends import cases
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, random_statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

from qmt_plugin.backends._dispatch import runner_for
from qmt_plugin.circuits._measurement import read_measurement
from qmt_plugin.circuits._preparation import layer_circuit, preparations
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.jobs._runner import Job, Limits, execute, plan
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
    class Blank:
        limits = Limits()

        def submit(self, rows, shots, rng):
            return Job(None, lambda: np.zeros((len(rows), shots, 1), np.uint8))

    sizes = [batch.bits.size for batch in execute(Blank(), np.full(36, 10**6), None)]
    assert sizes == [10**7, 10**7, 10**7, 6 * 10**6]


@pytest.mark.parametrize("make", [AerSimulator, SamplerV2.from_backend])
def test_shots_wider_than_a_machine_word_keep_their_order(make):
    simulator = AerSimulator(method="matrix_product_state")
    backend = simulator if make is AerSimulator else make(simulator)
    excited = np.random.default_rng(0).integers(2, size=(3, 70))
    angles = np.pi * excited[..., None] * [1, 0, 0]
    program = CircuitTable(tuple(range(70)), angles, read_measurement(QuantumCircuit(70)))
    (batch,) = execute(runner_for(backend, program), np.full(3, 4), np.random.default_rng(0))
    assert (batch.bits == excited[:, None]).all()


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
