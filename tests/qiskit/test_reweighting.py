"""The weights of MitigatedSampler's shots, and the shots that it draws with them."""

import tracemalloc

import numpy as np
import pytest
import qibo
from qibo import gates
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from readout_truth import detector, noisy_aer

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedSampler

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")


def sampled(circuit, shots, flips=None, **options):
    width = circuit.num_qubits
    flips = flips or [(0.01 + q % 3 / 100, 0.06 - q % 4 / 100) for q in range(width)]
    backend = noisy_aer({q: (*pair, 0, 0) for q, pair in enumerate(flips)}, **options)
    model = qmt.ReadoutModel({(q,): detector(*pair) for q, pair in enumerate(flips)})
    sampler = MitigatedSampler(backend, model, seed=1, check_drift=False)
    return sampler.run([circuit.measure_all(inplace=False)], shots=shots).result()[0], model


def signs(bits):
    return 1 - 2.0 * bits.to_bool_array(order="little")


def moments(values, weights=None):
    """The mean of each Z, and then of each ZZ."""
    values = np.pad(values, ((0, 0), (1, 0)), constant_values=1)
    weights = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    return (values.T * weights @ values)[np.triu_indices(values.shape[1], 1)]


@pytest.fixture(scope="module")
def qaoa():
    circuit, rng = QuantumCircuit(14), np.random.default_rng(1)
    circuit.h(range(14))
    for qubit in range(13):
        circuit.rzz(rng.uniform(-1.2, -0.5), qubit, qubit + 1)
        circuit.rz(rng.uniform(0, 0.8), qubit)
    circuit.rx(0.8, range(14))
    every = 1 - 2.0 * (np.arange(2**14)[:, None] >> np.arange(14) & 1)
    return sampled(circuit, 20_000)[0], moments(every, Statevector(circuit).probabilities())


def test_every_z_and_zz_is_unbiased_where_no_string_is_frequent(qaoa):
    result, truth = qaoa
    raw = signs(result.metadata["raw"]["meas"])
    before = moments(raw) - truth
    for means in (moments(signs(result.data.meas)), moments(raw, result.metadata["weights"])):
        assert np.abs(means - truth).max() < 4.5 / 20_000**0.5
        # The share of the readout's bias that is left.
        assert abs((means - truth) @ before / (before @ before) - 0.1) < 0.2


def test_a_string_that_was_seen_once_keeps_a_weight(qaoa):
    result, _ = qaoa
    weights, raw = result.metadata["weights"], result.metadata["raw"]["meas"]
    _, kinds, counts = np.unique(raw.array, axis=0, return_inverse=True, return_counts=True)
    rare = counts[kinds.ravel()] == 1
    assert weights.shape == (20_000,)
    assert weights.sum() == pytest.approx(1)
    assert weights.min() > 0.05 / 20_000
    assert 0.6 < weights[rare].sum() / rare.mean() < 1


def test_any_part_of_the_shots_is_a_fair_sample(qaoa):
    values = signs(qaoa[0].data.meas)
    assert np.abs(moments(values[:5000]) - moments(values[-5000:])).max() < 4.5 / 2500**0.5
    assert np.abs(np.mean(values[1:] * values[:-1], 0) - values.mean(0) ** 2).max() < 0.035


def test_forty_independent_qubits_take_memory_by_their_shots():
    circuit, angles = QuantumCircuit(40), np.linspace(0.6, 2.2, 40)
    for qubit, angle in enumerate(angles):
        circuit.ry(angle, qubit)
    tracemalloc.start()
    result, _ = sampled(circuit, 4000, method="matrix_product_state")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    errors = signs(result.data.meas).mean(axis=0) - np.cos(angles)
    assert abs(errors.mean()) < 0.01 < np.abs(errors).max() < 0.07
    assert peak < 300e6


def test_peaks_that_no_pair_of_bits_shows():
    """The even strings of four bits have the Z and ZZ of a uniform distribution."""
    circuit = QuantumCircuit(4)
    circuit.h(range(3))
    circuit.cx(range(3), 3)
    result, _ = sampled(circuit, 10_000)
    assert signs(result.metadata["raw"]["meas"]).prod(axis=1).mean() < 0.8
    assert signs(result.data.meas).prod(axis=1).mean() > 0.97


def test_too_few_shots_for_the_largest_means_warn():
    chain = QuantumCircuit(40)
    chain.h(0)
    for qubit in range(1, 40):
        chain.ry(2 * np.arcsin(0.1**0.5), qubit)
        chain.cx(qubit - 1, qubit)
    with pytest.warns(qmt.QMTWarning, match="No weights"):
        sampled(chain, 256, [(0.01, 0.05)] * 40, method="matrix_product_state")


def test_a_detector_that_reads_backwards():
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, 1)
    result, _ = sampled(circuit, 10_000, [(0.98, 0.95), (0.02, 0.05)])
    assert signs(result.data.meas).mean(axis=0) == pytest.approx([1, np.cos(0.7)], abs=0.025)


def test_corrected_shots_are_never_corrected_again():
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, 1)
    result, model = sampled(circuit, 4000)
    bits = result.data.meas
    for corrected in (result, result.join_data(), bits.slice_shots(range(99)), bits.get_counts()):
        with pytest.raises(qmt.InputError, match="corrected them already"):
            model.expectation_value(corrected, "ZI", [0, 1])
    value = model.expectation_value(result.metadata["raw"]["meas"], "ZI", [0, 1])
    assert abs(value.value - np.cos(0.7)) < 3 * value.stderr
    with pytest.raises(qmt.InputError, match="MitigatedSampler"):
        MitigatedSampler(MitigatedSampler(noisy_aer({}))).run([circuit.measure_all(False)])


def test_a_qibo_circuit_keeps_its_registers():
    circuit = qibo.Circuit(3)
    circuit.add([gates.X(2), gates.M(2, 0, register_name="a"), gates.M(1, register_name="b")])
    sampler = MitigatedSampler(noisy_aer({2: (0.02, 0.1, 0, 0)}), seed=1)
    (result,) = sampler.run([circuit], shots=5000).result()
    assert result.data.a.get_counts()["01"] > 4900 > result.metadata["raw"]["a"].get_counts()["01"]
    assert result.data.b.get_counts()["0"] > 4950


@pytest.mark.filterwarnings("default::qmt_plugin.QMTWarning")
def test_inside_qiskit_experiments():
    library, state = pytest.importorskip("qiskit_experiments.library"), QuantumCircuit(1)
    state.u(1.0, 0.4, 0, 0)
    backend = noisy_aer({0: (0.08, 0.12, 0, 0)})
    sampler = MitigatedSampler(backend, default_shots=4000, seed=1)
    data = library.StateTomography(state, backend=backend).run(sampler=sampler).block_for_results()
    assert data.analysis_results("state_fidelity", dataframe=True).value.item() > 0.97
