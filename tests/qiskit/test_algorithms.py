"""Qiskit's algorithms, with our primitives in place of its own, on a device with readout errors."""

import numpy as np
import pytest
from backends import cases
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_algorithms import QAOA, VQE, gradients
from qiskit_algorithms.optimizers import COBYLA, NFT
from qiskit_machine_learning.neural_networks import SamplerQNN

from qmt_plugin.qiskit import MitigatedEstimator, MitigatedSampler, ShadowEstimator

ESTIMATORS = pytest.mark.parametrize("kind", [ShadowEstimator, MitigatedEstimator])
ENERGY = SparsePauliOp(["IZ", "ZI", "ZZ", "XX"], [0.4, -0.6, 0.1, 0.3])


class Counting(AerSimulator):
    jobs = 0

    def run(self, *args, **options):
        self.jobs += 1
        return super().run(*args, **options)


def noisy(kind=AerSimulator):
    flips = {0: (0.03, 0.12), 1: (0.1, 0.04), 2: (0.05, 0.09)}
    return kind(noise_model=cases.readout_noise(flips), max_parallel_threads=1)


def ansatz():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    circuit.cx(0, 1)
    circuit.rx(Parameter("b"), 1)
    return circuit


@pytest.mark.slow
@ESTIMATORS
def test_vqe_finds_the_ground_energy_with_one_job_for_each_step(kind):
    backend = noisy(Counting)
    estimator = kind(backend, seed=1, calibration_shots=20_000)
    vqe = VQE(estimator, real_amplitudes(2, reps=1), NFT(maxfev=40), initial_point=[0.5, 1, 1, 2])
    result = vqe.compute_minimum_eigenvalue(ENERGY)
    found = Statevector(vqe.ansatz.assign_parameters(result.optimal_point))
    least = np.linalg.eigvalsh(ENERGY.to_matrix())[0]
    assert found.expectation_value(ENERGY).real == pytest.approx(least, abs=0.03)
    assert result.eigenvalue == pytest.approx(least, abs=0.06)
    assert backend.jobs <= result.cost_function_evals + 1


@ESTIMATORS
def test_what_one_call_learnt_narrows_the_next_in_one_job(kind):
    circuit, backend = QuantumCircuit(2), Counting()
    circuit.ry(Parameter("a"), 0)
    observable = SparsePauliOp(["IZ", "IX", "YY"], [10, 1, 1])
    estimator = kind(backend, seed=1, calibration_shots=50_000)
    first, second = (estimator.run([(circuit, observable, [a])]).result()[0] for a in (0.02, 0.03))
    assert backend.jobs == 2
    scatter = [np.sqrt(r.data.stds**2 - r.data.calibration_stds**2) for r in (first, second)]
    assert scatter[1] < 0.7 * scatter[0]
    assert abs(second.data.evs - 10 * np.cos(0.03) - np.sin(0.03)) < 3 * second.data.stds


@ESTIMATORS
@pytest.mark.parametrize("method", ["ParamShiftEstimatorGradient", "LinCombEstimatorGradient"])
def test_gradients(kind, method):
    estimator = kind(noisy(), default_precision=0.01, seed=1)
    assert estimator.default_precision == 0.01
    found, truth = (
        getattr(gradients, method)(one)
        .run([ansatz()], [ENERGY], [[0.7, 0.4]])
        .result()
        .gradients[0]
        for one in (estimator, StatevectorEstimator())
    )
    np.testing.assert_allclose(found, truth, atol=0.035)


@ESTIMATORS
@pytest.mark.parametrize("precision", [None, 0.05])
def test_rows_with_constant_or_negligible_observables(kind, precision):
    pub = ansatz(), ["II", "ZZ", {"IZ": 1e-6, "II": 2}], [[0.1, 0.3], [0.2, 0.9], [0.3, 0.5]]
    data = kind(noisy(), seed=1).run([pub], precision=precision).result()[0].data
    truth = StatevectorEstimator().run([pub]).result()[0].data.evs
    assert (np.abs(data.evs - truth) <= 3.5 * data.stds + np.spacing(truth)).all()
    assert (data.evs[0], data.stds[0]) == (1, 0)


def test_qaoa_finds_the_largest_cut():
    cut = SparsePauliOp(["IZZ", "ZZI", "IIZ"], [1, 0.8, 0.3])
    sampler = MitigatedSampler(noisy(), default_shots=4000, seed=1)
    qaoa = QAOA(sampler, COBYLA(maxiter=30), reps=1, initial_point=[-0.4, 0.4])
    result = qaoa.compute_minimum_eigenvalue(cut)
    assert result.best_measurement["bitstring"] == "101"
    bound = result.optimal_circuit.assign_parameters(result.optimal_point)
    truth = Statevector(bound.remove_final_measurements(inplace=False)).expectation_value(cut).real
    assert result.eigenvalue == pytest.approx(truth, abs=0.1)
    assert truth < -0.9


def test_a_sampler_network():
    circuit = ansatz()
    network = SamplerQNN(
        circuit=circuit,
        input_params=circuit.parameters[:1],
        weight_params=circuit.parameters[1:],
        sampler=MitigatedSampler(noisy(), default_shots=20_000, seed=1),
    )
    truth = [Statevector(circuit.assign_parameters([a, 0.4])).probabilities() for a in (0.3, 2)]
    np.testing.assert_allclose(network.forward([[0.3], [2]], [0.4]), truth, atol=0.015)
