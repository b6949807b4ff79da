import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from readout_truth import detector, noisy_aer

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

TRUTH = {0: (0.02, 0.1, 0.3, 0.7), 1: (0.08, 0.03, 0, 0), 2: (0.01, 0.05, 0.25, -2.0)}
ENERGY = SparsePauliOp(["XYZ", "IYZ", "ZII", "IIX", "YXY", "III"], [1, -0.5, 0.7, 1, 0.4, 2])


def ansatz(angle=0.8):
    circuit = QuantumCircuit(3)
    circuit.u(angle, 0.5, 0.1, 0)
    circuit.u(1.9, -1.0, 0.3, 1)
    circuit.u(1.2, 0.3, 0.0, 2)
    circuit.cx(0, 1)
    circuit.crx(0.6, 1, 2)
    return circuit


def exact(pub):
    return StatevectorEstimator().run([pub]).result()[0].data.evs


def test_broadcast_values_under_tilts_and_flips():
    pub = ansatz(Parameter("a")), [[ENERGY], ["IIZ"], ["YII"]], [[0.3], [2.0]]
    estimator = MitigatedEstimator(noisy_aer(TRUTH, method="density_matrix"), seed=1)
    assert isinstance(estimator, BaseEstimatorV2)
    result = estimator.run([pub]).result()[0]
    assert result.data.evs.shape == (3, 2)
    assert (np.abs(result.data.evs - exact(pub)) < 3.5 * result.data.stds).all()
    assert result.data.stds[1:].max() < 0.03
    assert result.metadata["groups"] == [3, 3]


def test_a_saved_model_still_knows_its_backend(tmp_path):
    backend = noisy_aer({1: TRUTH[1]})
    qmt.save(qmt.ReadoutCalibration([1]).run(backend, shots=500, seed=1), tmp_path / "model.json")
    model, pub = qmt.load(tmp_path / "model.json"), (ansatz(), "IZI")
    data = MitigatedEstimator(backend, model, seed=1).run([pub]).result()[0].data
    assert abs(data.evs - exact(pub)) < 3.5 * data.stds
    with pytest.raises(qmt.InputError, match="other simulated noise"):
        MitigatedEstimator(AerSimulator(), model).run([pub])


def test_it_calibrates_only_what_it_needs_and_keeps_that():
    estimator = MitigatedEstimator(noisy_aer({1: TRUTH[1]}), shots=500, seed=1)
    estimator.run([(ansatz(), "IZI")])
    assert estimator.model.physical_qubits == (1,)
    estimator.run([(ansatz(), "XII")])
    model = estimator.model
    estimator.run([(ansatz(), "YYI")])
    assert estimator.model is model
    assert model.physical_qubits == (1, 2)
    with pytest.raises(qmt.InputError, match="other simulated noise"):
        MitigatedEstimator(AerSimulator(), model).run([(ansatz(), "IZI")])
    with pytest.raises(qmt.InputError, match="0 is not calibrated"):
        MitigatedEstimator(estimator.backend, model).run([(ansatz(), "IIZ")])


def test_a_precision_is_reached_or_missed_aloud():
    backend, pub = noisy_aer(TRUTH, method="density_matrix"), (ansatz(), ["IIX", "IZZ"])
    data = (
        MitigatedEstimator(backend, shots=300, seed=2).run([pub], precision=0.012).result()[0].data
    )
    assert data.stds.max() <= 0.012
    assert (np.abs(data.evs - exact(pub)) < 3.5 * data.stds).all()
    with pytest.warns(qmt.QMTWarning, match="above the precision"):
        MitigatedEstimator(backend, shots=300, max_shots=2000, seed=2).run([pub], precision=0.001)


def test_the_rest_of_a_cluster_is_read_too():
    pair = qmt.ProductPOVM([detector(*TRUTH[1]), detector(0.1, 0.2)]).to_povm()
    backend = noisy_aer({1: TRUTH[1], 5: (0.1, 0.2, 0, 0)})
    estimator = MitigatedEstimator(backend, qmt.ReadoutModel({(1, 5): pair}), seed=1)
    result = estimator.run([(ansatz(), "IYI")]).result()[0]
    assert result.metadata["physical_qubits"] == [1, 5]
    assert abs(result.data.evs - exact((ansatz(), "IYI"))) < 3.5 * result.data.stds


def test_a_routed_circuit_on_a_simulated_ibm_device():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    backend = FakeManilaV2()
    isa = transpile(ansatz(), backend, initial_layout=[4, 2, 1], seed_transpiler=1)
    job = MitigatedEstimator(backend, shots=2000, seed=1).run(
        [(isa, ENERGY.apply_layout(isa.layout))]
    )
    assert job.result()[0].data.evs == pytest.approx(exact((ansatz(), ENERGY)), abs=0.15)


def test_turned_bases_on_qibo_and_qibolab():
    import qibo

    warnings.filterwarnings("ignore", "The qubits were taken to start in 0")
    circuit = QuantumCircuit(1)
    circuit.u(1.0, 0.6, 0, 0)
    # These detectors are straight, so a model that claims a tilt must move the axes just so.
    model = qmt.ReadoutModel({(0,): detector(0, 0, 0.4, 1.0)})
    pub = circuit, ["X", "Y", "Z"]
    backends = AerSimulator(), qibo.construct_backend("numpy"), qmt.qibo.emulator(1)
    aer, *others = (
        MitigatedEstimator(backend, model, shots=20000, seed=1, check_drift=False)
        .run([pub])
        .result()[0]
        .data.evs
        for backend in backends
    )
    assert np.abs(aer - exact(pub)).max() > 0.15
    assert np.abs(others - aer).max() < 0.05


def test_a_flawless_model_of_a_flawless_readout_has_not_drifted():
    perfect = qmt.ReadoutModel({(q,): qmt.povms.computational(1) for q in range(8)})
    for seed in range(5):
        job = MitigatedEstimator(AerSimulator(), perfect, seed=seed).run(
            [(QuantumCircuit(8), "Z" * 8)]
        )
        assert job.result()[0].metadata["calibration_shots"] > 0


def test_a_lopsided_sum_and_its_drift_check_take_under_twice_the_fewest_shots():
    """No two terms share a basis, and each has variance 1."""
    labels, weights = ["ZZ", "ZX", "ZY", "XZ", "XX", "XY", "YZ", "YX"], np.array([1] + [0.02] * 7)
    state = QuantumCircuit(2)
    state.sx([0, 1])
    model = qmt.ReadoutModel({(qubit,): qmt.povms.computational(1) for qubit in range(2)})
    estimator = MitigatedEstimator(AerSimulator(), model, shots=100, seed=1)
    (result,) = estimator.run([(state, SparsePauliOp(labels, weights))], precision=0.01).result()
    assert result.data.stds <= 0.01
    assert result.metadata["calibration_shots"] > 0
    assert result.metadata["total_shots"] < 2 * (weights.sum() / 0.01) ** 2
