"""Corrections of lists, of sweeps, and with dictionaries from clbits to qubits."""

import numpy as np
import pytest
import qibo
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2, BitArray
from readout_truth import detector, noisy_aer

import qmt_plugin as qmt

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")
DEVICE = {0: (0.02, 0.10, 0, 0), 1: (0.05, 0.25, 0, 0), 2: (0.12, 0.03, 0, 0)}
MODEL = qmt.ReadoutModel({(qubit,): detector(*one) for qubit, one in DEVICE.items()})
FIRST = {"00": 200, "01": 400, "10": 250, "11": 150}
SECOND = {"00": 200, "01": 100, "10": 400, "11": 300}


def test_a_list_gives_what_each_entry_would():
    def alone(counts, qubits):
        return MODEL.expectation_value(counts, ["IZ", "ZI"], qubits)

    both = [FIRST, BitArray.from_counts(SECOND)]
    for qubits in ([2, 0], iter([2, 0]), {1: 0, 0: 2}, np.array([2, 0])):
        assert alone(both, qubits) == [alone(one, [2, 0]) for one in both]
    for qubits in ([[2, 0], {0: 1, 1: 2}], np.array([[2, 0], [1, 2]])):
        assert alone(iter(both), qubits) == [alone(both[0], [2, 0]), alone(both[1], [1, 2])]
    assert MODEL.expectation_value([FIRST], "IZ", [2, 0]) == alone(FIRST, [2, 0])[:1]
    found = MODEL.quasi_probabilities([FIRST, {"1": 5}], [[2, 0], [1]])
    assert found[0] == MODEL.quasi_probabilities(FIRST, [2, 0])
    assert found[1]["1"] == pytest.approx(0.95 / 0.7)


def test_sweeps_keep_their_shape():
    circuit = QuantumCircuit(QuantumRegister(3), ClassicalRegister(1), ClassicalRegister(1))
    circuit.ry(Parameter("angle"), 1)
    circuit.measure([1, 2], [0, 1])
    angles = np.linspace(0.3, 2.8, 6).reshape(3, 2)
    sampler = BackendSamplerV2(backend=noisy_aer(DEVICE), options={"seed_simulator": 1})
    pubs = [(circuit, values[..., None]) for values in (angles, angles[:, :1], angles[0, :1])]
    result = sampler.run(pubs, shots=2000).result()
    grid, column, point = MODEL.expectation_value(result, "IZ", [1, 2])
    for row, truths in zip(grid, np.cos(angles), strict=True):
        assert all(abs(one.value - t) < 4 * one.stderr for one, t in zip(row, truths, strict=True))
    assert np.shape(column) == (3, 1)
    # The first release took a sweep of one point, and gave no list.
    assert isinstance(point, qmt.Estimate)
    assert (
        MODEL.expectation_value(result[0].join_data(), ["ZZ", "IZ"], [1, 2])[2][0][1] == grid[2][0]
    )
    quasi = MODEL.quasi_probabilities(result[0], {0: 1, 1: 2})[1][0]
    assert quasi["00"] + quasi["10"] == pytest.approx((1 + grid[1][0].value) / 2)


def gapped():
    circuit = QuantumCircuit(3, 4)
    circuit.x(1)
    circuit.measure([1, 2], [2, 0])
    return circuit


def test_clbits_that_nothing_writes():
    result = noisy_aer(DEVICE).run([gapped()] * 2, shots=4000, seed_simulator=1).result()
    counts, mapping = result.get_counts(0), {0: 2, 2: 1}
    expected = MODEL.expectation_value(counts, "IZIZ", [2, None, 1, None])
    assert abs(expected.value + 1) < 4 * expected.stderr
    assert MODEL.expectation_value(result, "IZIZ", mapping)[0] == expected
    for same, label in [
        (BitArray.from_counts(counts, 4), "IZIZ"),
        (counts.hex_outcomes(), "ZIZ"),
        ({key[1] + key[3]: number for key, number in counts.items()}, "ZZ"),
    ]:
        assert MODEL.expectation_value(same, label, mapping).value == pytest.approx(expected.value)
    with pytest.raises(qmt.InputError, match="leaves out clbits 0"):
        MODEL.expectation_value(counts, "IZIZ", {qubit: clbit for clbit, qubit in mapping.items()})


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_mappings_of_m3():
    mthree = pytest.importorskip("mthree")
    other = QuantumCircuit(3, 2)
    other.x(0)
    other.measure([0, 1], [1, 0])
    circuits = [gapped(), other]
    counts = noisy_aer(DEVICE).run(circuits, shots=8000, seed_simulator=1).result().get_counts()
    found = MODEL.quasi_probabilities(counts, mthree.utils.final_measurement_mapping(circuits))
    assert [found[0]["0100"], found[1]["10"]] == pytest.approx([1, 1], abs=0.04)


def test_a_list_of_qibo_results():
    results = []
    for wire in (0, 1):
        circuit = qibo.Circuit(2)
        circuit.add([qibo.gates.X(wire), qibo.gates.M(0, 1)])
        results.append(qibo.construct_backend("numpy").execute_circuit(circuit, nshots=20))
    model = qmt.ReadoutModel.from_assignment({0: np.eye(2), 1: np.eye(2)})
    assert model.quasi_probabilities(results, {0: 0, 1: 1}) == [{"01": 1}, {"10": 1}]


@pytest.mark.parametrize(
    ("counts", "qubits", "message"),
    [
        ([], [0, 1], "empty list"),
        ([FIRST, {"101": 1}], [0, 1], r"counts\[1\]: Outcome '101'"),
        ([900, 100], [0], r"counts\[0\]: counts has type int"),
        ([FIRST, SECOND], [[0, 1]], "for 1 circuit, and counts has 2"),
        (FIRST, [{0: 0, 1: 1}], "counts is not a list"),
        (FIRST, {0: 0, 1: 1, 2: 2}, "has clbit 2"),
        (FIRST, {"a": 0}, "A clbit of qubits"),
        (FIRST, {}, "empty"),
    ],
)
def test_bad_input(counts, qubits, message):
    with pytest.raises(qmt.InputError, match=message):
        MODEL.quasi_probabilities(counts, qubits)
