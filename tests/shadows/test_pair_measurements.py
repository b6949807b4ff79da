"""Shadows from measurements on pairs of qubits, calibrated by tomography."""

import numpy as np
import pytest
import qibo
from faulty_device import Faults, FaultyDevice, really_prepared
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_unitary
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, depolarizing_error
from scipy.linalg import expm

import qmt_plugin as qmt
from qmt_plugin.circuits._pair_bases import basis_circuit

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

Random = qmt.RandomizedMeasurement
MUB = Random.mub(np.eye(4))
# Its pair is given in the other order, and the qubit between them is on its own.
LOPSIDED = {(2, 0): Random.mub(random_unitary(4, seed=1).data), (1,): Random.pauli()}
LABELS = ["IIZ", "XII", "YIX", "ZXY", "IYZ", "XZI"]


def state():
    circuit = QuantumCircuit(3)
    for qubit, angles in enumerate([(1.1, 0.4, 0), (0.7, -1.3, 0), (2.0, 0.9, 0)]):
        circuit.u(*angles, qubit)
    circuit.cx(0, 1)
    circuit.cx(1, 2)
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cx"])


def noisy(flip=0.03, **options):
    noise, turn = NoiseModel(), expm(0.1j * SparsePauliOp(["XZ", "IY"]).to_matrix())
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [flip, 1 - flip]]))
    error = coherent_unitary_error(turn).compose(depolarizing_error(0.03, 2))
    noise.add_all_qubit_quantum_error(error, "cz")
    return AerSimulator(noise_model=noise, **options)


def scores(shadow, prepared=None, most=0.05):
    found, prepared = shadow.estimate(LABELS), prepared or Statevector(state())
    assert max(one.stderr for one in found) < most
    values = [prepared.expectation_value(SparsePauliOp(label)).real for label in LABELS]
    return np.abs([(one.value - own) / one.stderr for one, own in zip(found, values, strict=True)])


def test_any_basis_takes_the_fewest_gates():
    rng, local = (
        np.random.default_rng(0),
        np.kron(*(random_unitary(2, seed=k).data for k in (1, 2))),
    )
    bell = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]]) / 2**0.5
    for kets, gates in ((local, 0), (bell @ local, 1), (random_unitary(4, seed=3).data, 2)):
        kets = rng.permutation(kets) * np.exp(6j * rng.random((4, 1)))
        circuit, order = basis_circuit(kets)
        assert circuit.count_ops().get("cz", 0) == gates
        np.testing.assert_allclose(
            np.abs(Operator(circuit).data @ kets[order].T), np.eye(4), atol=1e-4
        )


def test_the_calibration_removes_the_gates_errors_and_is_saved(tmp_path):
    experiment, size = (
        qmt.ShadowExperiment(state(), measurement=LOPSIDED),
        {"settings": 40_000, "shots": 2, "seed": 1},
    )
    shadow = experiment.run(noisy(), calibration_shots=2000, **size)
    assert scores(shadow).max() < 3.5
    assert scores(experiment.run(noisy(), calibration=False, **size)).max() > 5
    assert shadow.calibration.effects[1].shape == (5, 4, 4, 4)
    assert (shadow.calibration.physical_qubits, shadow.calibration.ancillas) == ((1, 2), (None, 0))
    qmt.save(shadow, tmp_path / "shadow")
    assert qmt.load(tmp_path / "shadow").estimate(LABELS) == shadow.estimate(LABELS)
    assert abs(shadow.purity().value - 1) < 4 * shadow.purity().stderr < 0.3
    qmt.report(shadow, tmp_path / "report.html")


def test_a_perfect_device_has_the_effects_that_were_meant():
    experiment = qmt.ShadowExperiment(QuantumCircuit(2), measurement=LOPSIDED[2, 0])
    found = experiment.run(
        qibo.construct_backend("numpy"), settings=10, shots=1, seed=1, calibration_shots=20_000
    )
    np.testing.assert_allclose(found.calibration.effects[0], LOPSIDED[2, 0].effects, atol=0.015)


@pytest.mark.slow
def test_error_bars_hold_a_short_calibration():
    experiment = qmt.ShadowExperiment(state(), measurement=[MUB, Random.pauli()])
    size, backend = (
        {"settings": 20_000, "shots": 1, "calibration_shots": 24},
        qibo.construct_backend("numpy"),
    )
    found = np.array([scores(experiment.run(backend, seed=k, **size), most=0.2) for k in range(40)])
    assert 0.75 < np.sqrt(np.mean(found**2)) < 1.2


def test_a_measured_preparation_and_the_check_of_a_reused_calibration():
    faults = [Faults(thermal=p, flips=(0.01, 0.03)) for p in (0.08, 0.02, 0.05)]
    device, options = FaultyDevice(faults), {"preparation": "measured"}
    experiment = qmt.ShadowExperiment(state(), measurement=[MUB, Random.pauli()], **options)
    shadow = experiment.run(device, settings=2000, shots=50, seed=1, calibration_shots=2000)
    assert scores(shadow, really_prepared(state(), faults), 0.08).max() < 3.5
    again = {"settings": 30, "shots": 1000, "seed": 2, "calibration": shadow.calibration}
    experiment.run(device, **again)
    device.faults[1] = Faults(thermal=0.02, flips=(0.1, 0.2))
    with pytest.warns(qmt.QMTWarning, match="has drifted"):
        experiment.run(device, **again)


def test_circuits_that_a_user_runs():
    experiment = qmt.ShadowExperiment(state(), measurement=LOPSIDED)
    circuits = experiment.circuits(settings=800, seed=1, backend=(backend := noisy()))
    shadow = experiment.analyze(backend.run(circuits, shots=50, seed_simulator=1).result())
    assert scores(shadow, most=0.12).max() < 3.5


def test_on_a_qibolab_chip():
    experiment = qmt.ShadowExperiment(state(), measurement=[Random.pauli(), MUB])
    shadow = experiment.run(qmt.qibo.simulated_chip(3), settings=3000, shots=4, seed=1)
    assert scores(shadow, most=0.1).max() < 3.5


def test_what_cannot_run_is_refused():
    line = AerSimulator(coupling_map=CouplingMap.from_line(3))
    with pytest.raises(qmt.InputError, match=r"physical qubits 2 and 0.*no working gate"):
        qmt.ShadowExperiment(state(), measurement=LOPSIDED).run(line, settings=10, shots=1)
    with pytest.raises(qmt.InputError, match="on 4 qubits, but 3"):
        qmt.ShadowExperiment(state(), measurement=MUB)
    with pytest.raises(qmt.InputError, match="on a pair"):
        qmt.ShadowExperiment(state(), measurement=LOPSIDED, twirl=True)
    with pytest.raises(qmt.InputError, match="ShadowExperiment"):
        qmt.qiskit.ShadowEstimator(line, measurement=MUB)
