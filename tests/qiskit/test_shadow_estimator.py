import re

import numpy as np
import pytest
import qibo
from backends import cases
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator

FLIPS = {0: (0.05, 0.15), 1: (0.12, 0.06), 2: (0.07, 0.14)}
ENERGY = SparsePauliOp(["ZX", "IY", "XI", "II"], [0.5, -1, 0.7, 2])
PAULI = qmt.RandomizedMeasurement.pauli()
SWEEP = np.array([[0.1, 1.2], [2.0, -0.4], [-1.0, 2.5]])


class Counting(AerSimulator):
    jobs = 0

    def run(self, *args, **kwargs):
        self.jobs += 1
        return super().run(*args, **kwargs)


def noisy_aer():
    return Counting(noise_model=cases.readout_noise(FLIPS), max_parallel_threads=1)


def ansatz():
    """Its parameters sort in the other order than they act, and one is inside an expression."""
    circuit = cases.lopsided()
    circuit.rx(2 * Parameter("z"), 0)
    circuit.ry(Parameter("a"), 1)
    circuit.cx(0, 1)
    return circuit


def assert_agrees(result, pub, largest=0.08):
    truth = StatevectorEstimator().run([pub]).result()[0].data.evs
    assert result.data.shape == result.data.evs.shape == result.data.stds.shape == truth.shape
    assert (np.abs(result.data.evs - truth) < 4 * result.data.stds).all()
    assert (result.data.stds < largest).all()


@pytest.mark.parametrize(
    "make",
    [
        noisy_aer,
        SamplerV2,
        lambda: qibo.construct_backend("numpy"),
        lambda: GenericBackendV2(2, noise_info=False),
    ],
)
def test_observables_broadcast_against_a_sweep(make):
    estimator = ShadowEstimator(make(), settings=3000, shots=2, seed=1)
    assert isinstance(estimator, BaseEstimatorV2)
    pub = (ansatz(), [[ENERGY], ["YZ"]], SWEEP)
    job = estimator.run([pub])
    assert job.done()
    assert_agrees(job.result()[0], pub)
    assert job.result()[0].metadata["settings"] == [3000] * 3


def test_other_shapes_share_one_calibration_across_rows_pubs_and_calls():
    backend = noisy_aer()
    estimator = ShadowEstimator(backend, settings=3000, shots=2, measurement=PAULI, seed=1)
    pubs = [
        (ansatz(), ["XI", ENERGY, "ZY"], SWEEP),
        (ansatz(), ["XI", "IY"], SWEEP[:, None]),
        (cases.lopsided(), "XI"),
    ]
    for result, pub in zip(estimator.run(pubs).result(), pubs, strict=True):
        assert_agrees(result, pub)
    assert backend.jobs == 1
    again = estimator.run(pubs[:1]).result()[0]
    # Six probes check the calibration, in the state's job.
    assert backend.jobs == 2
    check = again.metadata["calibration_shots"]
    assert 0 < check / 6 < (again.metadata["total_shots"] - check) / 28
    other = ShadowEstimator(backend, calibration=estimator.calibration, seed=2)
    assert other.run(pubs[2:]).result()[0].data.calibration_stds > 0
    assert backend.jobs == 3
    with pytest.raises(qmt.InputError, match="physical qubit 2"):
        other.run([pubs[2], (QuantumCircuit(3), "ZII")])
    assert backend.jobs == 3


def test_projectors_and_constants():
    estimator = ShadowEstimator(noisy_aer(), settings=5000, shots=1, seed=1)
    pubs = [(cases.lopsided(), {"0r": 2.0, "+Z": 1.0}), (cases.lopsided(), [{"II": 1.5}])]
    projectors, constant = estimator.run(pubs).result()
    operator = 2 * Operator.from_label("0r") + Operator.from_label("+Z")
    truth = Statevector(cases.lopsided()).expectation_value(operator).real
    assert abs(projectors.data.evs - truth) < 4 * projectors.data.stds < 0.3
    assert (constant.data.evs.tolist(), constant.data.stds.tolist()) == ([1.5], [0])


def test_an_isa_circuit_with_wide_observables_measures_only_their_qubits():
    line = [[a, b] for k in range(59) for a, b in ((k, k + 1), (k + 1, k))]
    backend = GenericBackendV2(60, coupling_map=line, noise_info=False, seed=1)
    isa = transpile(ansatz(), backend, initial_layout=[52, 49], seed_transpiler=1)
    estimator = ShadowEstimator(backend, settings=3000, shots=2, seed=1)
    (result,) = estimator.run([(isa, ENERGY.apply_layout(isa.layout), SWEEP[:2])]).result()
    assert_agrees(result, (ansatz(), ENERGY, SWEEP[:2]))
    assert result.metadata["physical_qubits"] == sorted(isa.layout.final_index_layout())


def test_precision_is_reached_with_the_calibration_counted():
    estimator = ShadowEstimator(noisy_aer(), settings=200, shots=2, default_precision=0.1, seed=1)
    pub = (ansatz(), ENERGY, SWEEP[:2])
    coarse, fine = estimator.run([pub, (*pub, 0.012)]).result()
    for result, precision in ((coarse, 0.1), (fine, 0.012)):
        assert result.metadata["target_precision"] == precision
        assert_agrees(result, pub, largest=precision)
        assert result.data.stds.min() > precision / 2
    assert estimator.calibration.counts[0].sum() > 18 * 1000


@pytest.mark.parametrize("kind", [ShadowEstimator, MitigatedEstimator])
def test_the_rows_of_a_sweep_share_few_long_circuits(kind, caplog):
    """Each row's later rounds come in another unit, and those have no common divisor."""
    backend = AerSimulator(noise_model=cases.readout_noise(FLIPS), max_parallel_threads=1)
    pub = ansatz(), ENERGY, np.linspace([0.1, 1.2], [2.5, -0.4], 12)
    with caplog.at_level("INFO", "qmt_plugin"):
        (result,) = kind(backend, shots=2, seed=1).run([pub], precision=0.04).result()
    assert 0 < sum(map(int, re.findall(r"(\d+) circuits", caplog.text))) < 1000
    assert_agrees(result, pub, largest=0.04)


def test_a_precision_out_of_reach_warns_or_is_refused():
    backend = noisy_aer()
    estimator = ShadowEstimator(backend, max_shots=20000, measurement=PAULI, seed=1)
    with pytest.warns(qmt.QMTWarning, match="above the precision"):
        estimator.run([(cases.lopsided(), ENERGY)], precision=1e-3)
    backend.jobs = 0
    for pubs, precision, message in [
        ([(QuantumCircuit(12), "Z" * 12)], 0.1, "beyond max_shots"),
        ([(cases.lopsided(), "ZZ")], 0, "positive"),
        ([(cases.lopsided(), "ZZ"), (cases.lopsided(), "ZZZ")], None, "cannot be read"),
        ([(ansatz(), "ZZ", [0, np.nan])], None, "NaN"),
    ]:
        with pytest.raises(qmt.InputError, match=message):
            estimator.run(pubs, precision=precision)
    blind = ShadowEstimator(backend, measurement=qmt.RandomizedMeasurement.pauli([0.5, 0, 0.5]))
    with pytest.raises(qmt.InputError, match="cannot reach Y"):
        blind.run([(cases.lopsided(), "YZ")])
    assert backend.jobs == 0


def test_a_seed_fixes_a_sequence_of_calls_whose_shots_differ():
    def two_calls():
        estimator = ShadowEstimator(AerSimulator(), settings=100, calibration=False, seed=3)
        return [estimator.run([(cases.lopsided(), ENERGY)]).result()[0].data.evs for _ in "ab"]

    first = two_calls()
    assert first == two_calls()
    assert first[0] != first[1]


@pytest.mark.parametrize("kind", [ShadowEstimator, qmt.qiskit.MitigatedEstimator])
@pytest.mark.parametrize("unit", [1.2e-8, 4e-18])
def test_no_term_is_lost_in_a_small_unit(kind, unit):
    small = unit * ENERGY
    forms = [
        small,
        SparseObservable.from_sparse_pauli_op(small),
        dict(small.to_list()),
        {-pauli: -value for pauli, value in zip(small.paulis, small.coeffs, strict=True)},
    ]
    state = ansatz().assign_parameters(SWEEP[0])
    data = kind(noisy_aer(), seed=1).run([(state, [forms, forms[::-1]])]).result()[0].data
    truth = StatevectorEstimator().run([(state, ENERGY)]).result()[0].data.evs
    assert data.evs.shape == (2, 4)
    assert (np.abs(data.evs / unit - truth) < 4 * data.stds / unit).all()
    assert (data.stds / unit < 0.06).all()


def test_a_pub_takes_a_qibo_hamiltonian():
    circuit = qibo.Circuit(2)
    circuit.add([qibo.gates.RX(0, 0.7), qibo.gates.X(1)])
    backend = qibo.construct_backend("numpy")
    form = qibo.symbols.Y(0, backend=backend) + 2 * qibo.symbols.Z(1, backend=backend)
    energy = qibo.hamiltonians.SymbolicHamiltonian(form, backend=backend)
    data = ShadowEstimator(backend, seed=1).run([(circuit, energy)]).result()[0].data
    assert abs(data.evs + np.sin(0.7) + 2) < 4 * data.stds < 0.1
