import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from faulty_device import Faults, FaultyDevice
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, random_statevector
from sampling import Sampler, ising_chain, noisy_axes
from threadpoolctl import threadpool_info, threadpool_limits

import qmt_plugin as qmt
from qmt_plugin.base._threads import serial_blas
from qmt_plugin.estimation.drawn import _cross_fitting
from qmt_plugin.estimation.drawn._estimator import DrawnEstimator
from qmt_plugin.uncertainty._linearised import Linearised

STATE = random_statevector(32, seed=2)
LABELS = ["IIIIY", "ZIIXI", "IXYIZ", "YZXIY", "XYZZX"]
NOISY = [noisy_axes(0.02 + q / 50, 0.1, q / 15) for q in range(5)]
POVMS = {(q,): dict(zip("XYZ", map(qmt.POVM, NOISY[q]), strict=True)) for q in range(5)}


def numbers(estimates):
    return np.array([(one.value, one.stderr, one.calibration_stderr) for one in estimates])


def one_by_one(shadow, labels, duals):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DrawnEstimator, "_strings", lambda *_: ([], Linearised.exact([])))
        return numbers(shadow.estimate(labels, duals))


@pytest.mark.parametrize("shots", [1, 7])
@pytest.mark.parametrize("povms", [None, POVMS])
@pytest.mark.parametrize("duals", ["canonical", "average_optimal", "half_sided"])
def test_counts_give_what_products_give(shots, povms, duals):
    chances = [0.25, 0.3, 0.45]
    records = Sampler(STATE, povms and NOISY)(4001, shots, 1, chances)
    shadow = qmt.Shadow.from_pauli(*records, probabilities=chances, povms=povms)
    terms = [{label: -1.5} for label in LABELS]
    expected = one_by_one(shadow, terms, duals)
    np.testing.assert_allclose(numbers(shadow.estimate(terms, duals)), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("settings", "shots"), [(3000, 1), (2500, 6)])
@pytest.mark.parametrize("povms", [None, POVMS])
def test_the_default_is_unbiased_covered_and_no_worse(settings, shots, povms):
    sampler, labels = Sampler(STATE, povms and NOISY), LABELS[:4]
    truth = [STATE.expectation_value(Pauli(label)).real for label in labels]
    shadows = [qmt.Shadow.from_pauli(*sampler(settings, shots, s), povms=povms) for s in range(150)]
    found = np.array([numbers(shadow.estimate(labels)) for shadow in shadows])
    errors, bars = found[..., 0] - truth, found[..., 1]
    assert (np.abs(errors.mean(axis=0)) < 3.5 * errors.std(axis=0) / 150**0.5).all()
    assert 0.92 < np.mean(np.abs(errors) < 1.96 * bars) < 0.98
    general = np.array([one_by_one(shadow, labels, "auto")[:, 1] for shadow in shadows[:20]])
    assert (np.mean(bars[:20] ** 2, axis=0) < 1.1 * np.mean(general**2, axis=0)).all()


@pytest.mark.parametrize("options", [{}, {"twirl": True}, {"preparation": "measured"}])
def test_the_calibrations_error_is_that_of_products(options):
    circuit = QuantumCircuit(3)
    circuit.ry(0.9, 0)
    circuit.cx([0, 1], [1, 2])
    device = FaultyDevice(
        [Faults(flips=(0.02, 0.08))] * 3, together=[(0, 1, 0.02)] * ("twirl" in options)
    )
    shadow = qmt.ShadowExperiment(circuit, **options).run(
        device, settings=900, shots=40, seed=1, calibration_shots=1000
    )
    labels = ["IIZ", "IZZ", "XXX"]
    found = numbers(shadow.estimate(labels, "canonical"))
    np.testing.assert_allclose(found, one_by_one(shadow, labels, "canonical"), rtol=0.2)


def test_answers_depend_on_neither_the_list_nor_the_cores():
    shadow = qmt.Shadow.from_pauli(*Sampler(STATE, NOISY)(3000, 1, 1), povms=POVMS)
    labels = ["I" + "".join(letters) for letters in itertools.product("IXYZ", repeat=4)]
    mixed = [*labels, {"ZZIII": 1, "IIIXX": 2}]
    serial = numbers(shadow.estimate(mixed))
    with threadpool_limits(2):
        assert (numbers(shadow.estimate(mixed)) == serial).all()
    np.testing.assert_allclose(numbers(map(shadow.estimate, mixed[::16])), serial[::16], atol=1e-12)


def test_aers_single_threaded_blas_leaves_us_both_cores():
    with threadpool_limits(2), serial_blas as threads:
        assert threads == 2


def test_duals_that_are_chosen_on_pilots_stay_unbiased(monkeypatch):
    operator, ket, energy = ising_chain(range(5))
    for name, value in (("_CHEAP_PRODUCTS", 0), ("_PILOT_UNITS", 400), ("_WINDOWS_SHARE", 2)):
        monkeypatch.setattr(_cross_fitting, name, value)
    shadows = [qmt.Shadow.from_pauli(*Sampler(ket)(4000, 1, seed)) for seed in range(100)]
    values, bars, _ = numbers(shadow.estimate(operator) for shadow in shadows).T
    assert abs(values.mean() - energy) < 3 * values.std() / 10
    assert np.mean(np.abs(values - energy) < 1.96 * bars) >= 0.9
    assert np.median(bars) < shadows[0].estimate(operator, "canonical").stderr


def test_blas_gets_its_threads_back_from_whichever_caller_leaves_last():
    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        before = threadpool_info()
        with serial_blas:
            other.submit(serial_blas.__enter__).result()
        other.submit(serial_blas.__exit__).result()
        assert threadpool_info() == before


def test_warnings_that_are_left_out_are_counted():
    bases = np.random.default_rng(1).integers(3, size=(50, 20))
    labels = ["I" * idle + "Z" * (20 - idle) for idle in range(8)]
    with pytest.warns(qmt.QMTWarning, match="No shot measured") as caught:
        qmt.Shadow.from_pauli(bases, 0 * bases).estimate(labels)
    assert ["5 more warnings" in str(one.message) for one in caught] == [False, False, True]
