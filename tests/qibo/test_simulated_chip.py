"""The simulated chip, and IQ points on their way through jobs."""

import json

import numpy as np
import pytest
import qibo
from fake_service import ibm_backend
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import PrimitiveResult, SamplerPubResult
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeEncoder, SamplerV2

import qmt_plugin as qmt
from qmt_plugin.qibo import simulated_chip

pytestmark = pytest.mark.filterwarnings(
    "error::qmt_plugin.QMTWarning", "ignore:The qubits were taken to start in 0"
)
LABELS = ["ZII", "IXI", "XZY", "IYX", "YXZ"]


def state():
    circuit = QuantumCircuit(3)
    for qubit, angles in enumerate([(1.1, 0.4, 0), (0.7, -1.3, 0), (2.0, 0.9, 0)]):
        circuit.u(*angles, qubit)
    circuit.cx(0, 1)
    circuit.rz(0.8, 1)
    circuit.cx(2, 1)
    return circuit


def assert_near(estimates, truths, most):
    for estimate, truth in zip(estimates, truths, strict=True):
        assert abs(estimate.value - truth) < 3.7 * estimate.stderr < 3.7 * most


def truths():
    return [Statevector(state()).expectation_value(SparsePauliOp(one)).real for one in LABELS]


def test_it_plays_circuits_through_the_estimator_and_through_qibo():
    chip = simulated_chip(3, flips=[(0.01, 0.08), (0.05, 0.02), (0.03, 0.1)])
    assert_near(
        qmt.Estimator(chip, seed=1).estimate(state(), LABELS, budget=30_000), truths(), 0.03
    )
    circuit = qibo.Circuit(3)
    circuit.add(
        [qibo.gates.GPI2(2, 0.0), qibo.gates.RZ(2, 0.9), qibo.gates.GPI2(2, 0.4), qibo.gates.M(2)]
    )
    exact = (
        qibo.construct_backend("numpy").execute_circuit(circuit.copy(True)).probabilities([2])[1]
    )
    ones = simulated_chip(3, flips=0, seed=1).execute_circuit(circuit, nshots=4000).samples()
    assert np.mean(ones) == pytest.approx(exact, abs=0.015)


@pytest.mark.parametrize("reads_one", [1.0, 0.62, 0.3])
def test_bits_tell_heat_from_leakage_whatever_that_reads(reads_one, tmp_path):
    chip = simulated_chip(
        2, heat=[0.02, 0], leakage=[0.01, 0.03], leak_reads_one=reads_one, over_rotation=0.02
    )
    model = qmt.ReadoutCalibration([0, 1], preparation="measured").run(chip, shots=20_000, seed=1)
    qmt.save(model, tmp_path / "model.json")
    found = qmt.load(tmp_path / "model.json").preparation
    assert_near(found.populations.values(), [0.02, 0], 0.0012)
    assert_near(found.leakage.values(), [0.01, 0.03], 0.006)
    assert_near(found.over_rotations.values(), [0.02, 0.02], 0.002)


def test_three_levels_are_calibrated_resumed_and_used(tmp_path):
    chip, path = simulated_chip(3, separation=[3, 4, 6]), tmp_path / "run.jsonl"
    experiment = qmt.ReadoutCalibration([2, 0, 1], iq=True, levels=3)
    model = experiment.run(chip, shots=3000, seed=1, checkpoint=path)
    assert experiment.cost(chip, shots=3000).shots == 27_000
    assert (
        experiment.run(simulated_chip(3, flips=0.4), shots=3000, seed=1, checkpoint=path).flips
        == model.flips
    )
    assert_near([model.flips[2][1]], [0.03 + 0.0013], 0.003)
    leaky = simulated_chip(3, separation=[3, 4, 6], leakage=[0, 0, 0.1])
    found = qmt.Estimator(chip, model=model, seed=1).estimate(state(), LABELS, budget=40_000)
    assert_near(found, truths(), 0.04)
    idle = QuantumCircuit(3)
    idle.x(2)
    with pytest.warns(qmt.QMTWarning, match="has drifted"):
        found = qmt.Estimator(leaky, model=model, seed=1).estimate(
            idle, ["2II", "ZIZ", "1II"], precision=0.015
        )
    assert_near(found, [0.1, -0.9, 0.9], 0.016)


def test_points_from_ibms_service_and_from_its_files(tmp_path):
    backend, api = ibm_backend("kingston")
    api.flips[:] = 0.02, 0.06
    experiment = qmt.ReadoutCalibration([2, 1, 0], iq=True)
    model = experiment.run(backend, shots=3000)
    compiled = transpile(state(), backend, initial_layout=[0, 1, 2], seed_transpiler=1)
    assert_near(
        qmt.Estimator(backend, model=model, seed=1).estimate(compiled, LABELS, budget=30_000),
        truths(),
        0.04,
    )
    sampler = SamplerV2(backend)
    sampler.options.execution.meas_type = "kerneled"
    result = sampler.run(experiment.circuits(backend=backend), shots=3000).result()
    result = PrimitiveResult(
        [
            SamplerPubResult(one.data, {"circuit_metadata": one.metadata["circuit_metadata"]})
            for one in result
        ]
    )
    (tmp_path / "job.json").write_text(json.dumps(result, cls=RuntimeEncoder))
    analysed = experiment.analyze(result)
    assert qmt.read_calibration(tmp_path / "job.json").flips == analysed.flips
    assert_near(analysed.flips[1], [0.0418, 0.08], 0.005)
    assert_near([model.expectation_value(result[1], "IZI", [2, 1, 0])], [-1], 0.02)
    with pytest.raises(qmt.InputError, match="holds IQ points"):
        qmt.read_counts(tmp_path / "job.json")


def test_what_cannot_give_points_is_refused():
    two, three = (qmt.ReadoutCalibration([0], iq=True, levels=levels) for levels in (2, 3))
    model = two.run(simulated_chip(1), shots=200, seed=1)
    for call, message in [
        (lambda: two.run(AerSimulator(), shots=100), "returns no IQ points"),
        (
            lambda: qmt.Estimator(AerSimulator(), model=model).estimate(QuantumCircuit(1), "Z"),
            "no IQ points",
        ),
        (lambda: three.run(ibm_backend("kingston")[0], shots=100), "no gate that prepares a third"),
        (lambda: three.run(qmt.qibo.emulator(1), shots=100), "have no RX12"),
        (lambda: two.circuits("qibo"), "Call run"),
        (lambda: qmt.ReadoutCalibration([0], levels=3), "give iq=True"),
        (lambda: qmt.qiskit.MitigatedSampler(simulated_chip(1), model), "This takes bits"),
        (lambda: simulated_chip(2, heat=[0.1] * 3), "give it once, or for each qubit"),
    ]:
        with pytest.raises(qmt.InputError, match=message):
            call()
