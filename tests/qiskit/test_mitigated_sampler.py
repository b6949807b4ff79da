import numpy as np
import pytest
import qibo
from backends import cases
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Statevector, hellinger_fidelity
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator
from readout_truth import detector, noisy_aer

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator, MitigatedSampler, ShadowEstimator, pass_manager

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

TRUTH = {0: (0.02, 0.1, 0.3, 0.7), 1: (0.08, 0.03, 0, 0), 2: (0.01, 0.15, 0, 0)}


def flipping(width, flips=(0.01, 0.03)):
    return AerSimulator(noise_model=cases.readout_noise(dict.fromkeys(range(width), flips)))


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit


def swept():
    """Its clbits are permuted over two registers, and one is never written."""
    low, high = ClassicalRegister(3, "low"), ClassicalRegister(1, "high")
    circuit = QuantumCircuit(QuantumRegister(3), low, high)
    circuit.u(Parameter("a"), 0.5, 0.1, 0)
    circuit.ry(0.5, 2)
    circuit.cx(0, 1)
    circuit.crx(0.9, 1, 2)
    circuit.rx(0.8, 0)
    circuit.measure([2, 0, 1], [low[0], low[2], high[0]])
    return circuit


def shares(bits):
    return np.bincount(bits.array[..., -1], minlength=16) / bits.num_shots


@pytest.mark.parametrize(
    "make", [lambda: noisy_aer(TRUTH), lambda: qibo.construct_backend("numpy")]
)
def test_registers_and_sweeps_are_those_of_qiskits_sampler(make):
    sampler, pub = MitigatedSampler(make(), seed=1), (swept(), [[[0.4]], [[2.2]]], 30_000)
    assert isinstance(sampler, BaseSamplerV2)
    (found,) = sampler.run([pub]).result()
    (truth,) = StatevectorSampler(seed=np.random.default_rng(1)).run([pub]).result()
    assert found.data.shape == truth.data.shape == (2, 1)
    assert list(found.data) == list(found.metadata["raw"]) == ["low", "high"]
    for at in np.ndindex(2, 1):
        expected = shares(truth.join_data()[at])
        np.testing.assert_allclose(shares(found.join_data()[at]), expected, atol=0.015)
        quasi = found.metadata["quasi_probabilities"][at]
        np.testing.assert_allclose(
            [quasi.get(f"{k:04b}", 0) for k in range(16)], expected, atol=0.015
        )


def test_thirty_qubits_of_a_ghz_state():
    sampler, ideal = MitigatedSampler(flipping(30), seed=1), {"0" * 30: 1, "1" * 30: 1}
    (result,) = sampler.run([ghz(30).measure_all(inplace=False)], shots=10_000).result()
    assert result.data.meas.num_shots == 10_000
    assert hellinger_fidelity(result.data.meas.get_counts(), ideal) > 0.98
    assert hellinger_fidelity(result.metadata["raw"]["meas"].get_counts(), ideal) < 0.6


def test_the_rest_of_a_cluster_is_read_and_summed_over():
    pair = qmt.ProductPOVM([detector(*TRUTH[1]), detector(0.1, 0.2)]).to_povm()
    backend, circuit = noisy_aer({0: TRUTH[1], 5: (0.1, 0.2, 0, 0)}), QuantumCircuit(1)
    circuit.ry(2.0, 0)
    circuit.measure_all()
    sampler = MitigatedSampler(backend, qmt.ReadoutModel({(0, 5): pair}), seed=1)
    (result,) = sampler.run([circuit], shots=40_000).result()
    assert result.metadata["quasi_probabilities"]["1"] == pytest.approx(np.sin(1) ** 2, abs=0.01)
    assert shares(result.data.meas)[1] == pytest.approx(np.sin(1) ** 2, abs=0.01)


def test_shots_that_cannot_be_corrected_warn():
    circuit = QuantumCircuit(60)
    circuit.x(range(60))
    circuit.measure_all()
    model = qmt.ReadoutModel({(q,): detector(0.01, 0.25) for q in range(60)})
    sampler = MitigatedSampler(flipping(60, (0.01, 0.25)), model, seed=1)
    with pytest.warns(qmt.QMTWarning, match="No weights on the measured shots"):
        sampler.run([circuit], shots=2000)


def test_measurements_that_are_not_final_are_refused():
    dynamic = QuantumCircuit(1, 2)
    dynamic.measure(0, 0)
    dynamic.h(0)
    dynamic.measure(0, 1)
    for circuit in (dynamic, QuantumCircuit(1, 1)):
        with pytest.raises(qmt.InputError, match="plain measurements"):
            MitigatedSampler(AerSimulator()).run([circuit])


def test_the_probability_of_a_string_at_any_width():
    matrices = [np.array([[1 - q / 900, 0.03], [q / 900, 0.97]]) for q in range(40)]
    model = qmt.ReadoutModel.from_assignment(dict(enumerate(matrices)))
    wanted = "01" * 10 + "0" * 20
    counts = {wanted: 300, wanted[:-1] + "1": 100, "1" * 40: 600}

    def weight(key):
        parts = zip(matrices, wanted[::-1], key[::-1], strict=True)
        return np.prod([np.linalg.inv(one)[int(a), int(b)] for one, a, b in parts])

    truth = sum(count * weight(key) for key, count in counts.items()) / 1000
    assert model.expectation_value(counts, wanted, range(40)).value == pytest.approx(truth)


def test_an_estimator_takes_wide_projectors_in_any_basis():
    circuit = QuantumCircuit(24)
    circuit.x(0)
    circuit.h(range(1, 23))
    circuit.s(22)
    circuit.cx(1, 23)
    observables = [{"0r" + "+" * 20 + "01": 2.0, "Z" + "I" * 21 + "ZI": 1.0}, "-" * 24]
    estimator = MitigatedEstimator(flipping(24), calibration_shots=10_000, seed=1)
    data = estimator.run([(circuit, observables)]).result()[0].data
    assert (np.abs(data.evs - [2, 0]) < 3 * data.stds).all()
    assert 1e-5 < data.stds[1] < data.stds[0] < 0.08
    with pytest.raises(qmt.InputError, match="MitigatedEstimator"):
        ShadowEstimator(flipping(24)).run([(circuit, observables)])


@pytest.mark.parametrize("level", range(4))
def test_a_circuit_for_an_estimator_gets_good_detectors_and_no_measurements(level):
    backend = GenericBackendV2(5, coupling_map=CouplingMap.from_line(5), seed=1)
    for pair in backend.target["cx"]:
        error = 0.004 if set(pair) == {0, 1} else 0.005
        backend.target.update_instruction_properties("cx", pair, InstructionProperties(5e-7, error))
    errors = [0.5, 0.3, 0.01, 0.01, 0.01]
    model = qmt.ReadoutModel({(q,): detector(e, e) for q, e in enumerate(errors)})
    manager, circuit = pass_manager(backend, model, level, seed_transpiler=1), ghz(3)
    circuit.cry(0.7, 2, 0)
    circuit.t(1)
    compiled = manager.run(circuit)
    assert set(compiled.layout.final_index_layout()) == {2, 3, 4}
    assert (compiled.num_clbits, compiled.cregs) == (0, [])
    padded = Statevector.from_int(0, 4).tensor(Statevector(circuit))
    assert Statevector.from_int(0, 32).evolve(Operator.from_circuit(compiled)).equiv(padded)
    # An estimator need not read every qubit, so a circuit that fills the device still compiles.
    assert len(manager.run(ghz(5)).layout.final_index_layout()) == 5
