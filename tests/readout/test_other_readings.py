"""A device's other readings, such as IBM's ``measure_2``, have models of their own."""

import numpy as np
import pytest
from fake_service import ibm_backend
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from steered_device import MEASURE_2, Reading, SteeredDevice

import qmt_plugin as qmt
from qmt_plugin.qiskit import measured_qubits

FLIPS = {"measure": (0.01, 0.03), "measure_2": (0.07, 0.2)}


def device(heat=0.0):
    return SteeredDevice(heat, **{name: Reading(flips) for name, flips in FLIPS.items()})


def circuit():
    both = QuantumCircuit(2, 3)
    both.x(0)
    both.sx(1)
    both.append(MEASURE_2, [0], [1])
    both.append(MEASURE_2, [1], [2])
    both.measure(1, 0)
    return both


def assert_flips(model):
    for name, own in {"measure": model, **model.instructions}.items():
        for found, truth in zip(own.flips[1], FLIPS[name], strict=True):
            assert abs(found.value - truth) < 4 * found.stderr < 0.04


@pytest.mark.parametrize("options", [{}, {"tilts": False}, {"preparation": "measured"}])
def test_each_clbit_is_corrected_with_its_own_kind_of_reading(options, tmp_path):
    experiment = qmt.ReadoutCalibration([0, 1], instructions=["measure_2"], **options)
    backend = device(0.04 * ("preparation" in options))
    qmt.save(experiment.run(backend, shots=3000, seed=1), tmp_path / "model.json")
    assert experiment.cost(backend, shots=3000).shots == backend.shots
    assert_flips(model := qmt.load(tmp_path / "model.json"))
    assert "Median flip of measure_2" in str(model)
    counts = device().run(circuit(), 20_000, 1).result().get_counts()
    found = model.expectation_value(
        counts, ["IZI", "ZIZ", "ZII"], measured_qubits(circuit()).copy()
    )
    for estimate, truth in zip(found, [-1, 1, 0], strict=True):
        assert abs(estimate.value - truth) < 4 * estimate.stderr < 0.12
    quasi = model.quasi_probabilities(counts, measured_qubits(circuit()))
    assert quasi["111"] == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("has_labels", [False, True])
def test_circuits_that_a_user_runs(has_labels):
    experiment = qmt.ReadoutCalibration([0, 1], instructions=["measure", "measure_2"])
    circuits = experiment.circuits(backend=device())
    order = (
        np.random.default_rng(1).permutation(len(circuits)) if has_labels else range(len(circuits))
    )
    circuits = [circuits[place] for place in order]
    counts = device().run(circuits, 3000, 1).result().get_counts()
    assert_flips(experiment.analyze(counts, circuits=circuits if has_labels else None))


def test_only_the_clbits_of_a_reading_without_a_model_are_refused():
    model = qmt.ReadoutModel.from_assignment({1: [[0.98, 0.1], [0.02, 0.9]]})
    counts, qubits = {"001": 900, "110": 100}, measured_qubits(circuit())
    assert model.expectation_value(counts, "IIZ", qubits).value == pytest.approx(-1)
    with pytest.raises(qmt.InputError, match="Clbit 2 comes from measure_2"):
        model.expectation_value(counts, "ZIZ", qubits)
    with pytest.raises(qmt.InputError, match="Clbit 1 comes from measure_2"):
        model.quasi_probabilities(counts, qubits)


def test_only_a_device_that_has_the_reading_takes_it():
    experiment = qmt.ReadoutCalibration([3, 4], instructions=["measure_2"], tilts=False)
    with pytest.raises(qmt.InputError, match="has no 'measure_2'"):
        experiment.run(AerSimulator(), shots=10)
    backend, _ = ibm_backend("kingston")
    assert "measure_2" in experiment.circuits(backend=backend)[-1].count_ops()
    assert [*experiment.run(backend, shots=100).instructions] == ["measure_2"]
