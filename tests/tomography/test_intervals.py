import joblib
import numpy as np
import pytest
from qiskit.circuit.library import HGate, RGate, RZZGate
from qiskit.quantum_info import Operator
from scipy.optimize import minimize
from truth import assert_physical, flipped, sampled

import qmt_plugin as qmt

PAULI = qmt.probes.pauli(2)
BASIS = qmt.povms.random(4, 4, rank=1, seed=1)
LOPSIDED = flipped(BASIS)


def turned(povm, gate):
    unitary = Operator(gate).data
    return qmt.POVM(unitary.conj().T @ povm.effects @ unitary)


def qubit(up, down, tilt, azimuth):
    return turned(flipped(qmt.povms.computational(1), up, down), RGate(tilt, azimuth))


def covers(interval, truth, part=np.real):
    return (part(interval.low) <= part(truth)) & (part(truth) <= part(interval.high))


def results(povm, runs, ideal=None, shots=1000):
    probes = qmt.probes.pauli(povm.num_qubits)
    for seed in range(runs):
        yield seed, qmt.reconstruct(sampled(povm, probes, shots, seed), ideal=ideal)


@pytest.mark.parametrize(("qubits", "runs"), [(2, 60), (3, 10)])
def test_entries_are_covered(qubits, runs):
    povm = flipped(qmt.povms.random(2**qubits, 2**qubits, rank=1, seed=1))
    found = [result.interval("effects", samples=50, seed=k) for k, result in results(povm, runs)]
    assert 0.92 <= np.mean([covers(interval, povm.effects) for interval in found]) <= 0.98
    upper = np.triu_indices(2**qubits, 1)
    imaginary = [covers(interval, povm.effects, np.imag)[:, *upper] for interval in found]
    assert 0.92 <= np.mean(imaginary) <= 0.98


def test_fidelity_is_covered_where_the_fit_itself_is_biased():
    povm, ideal = flipped(qmt.povms.computational(3)), qmt.povms.computational(3)
    truth = np.diag(povm.assignment_matrix())
    hits, fits = [], []
    for seed, result in results(povm, 40, ideal):
        hits.append(np.diag(covers(result.interval("assignment", samples=50, seed=seed), truth)))
        fits.append([np.trace(result.povm.assignment_matrix()) / 8, result.assignment_fidelity])
    projected, reported = np.mean(fits, axis=0) - truth.mean()
    assert projected < -0.005
    assert abs(reported) < 0.001
    assert 0.92 <= np.mean(hits) <= 0.98


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("kind", ["operational", "average"])
def test_distances_are_covered(kind):
    truth = qmt.distance(LOPSIDED, BASIS, kind)
    runs = results(LOPSIDED, 200, BASIS)
    hits = [covers(result.interval(kind, samples=50, seed=seed), truth) for seed, result in runs]
    assert 0.92 <= np.mean(hits) <= 0.98


@pytest.mark.slow
def test_a_users_function_is_covered_and_sees_only_povms():
    ideal = qmt.povms.random(2, 2, rank=1, seed=2)
    povm = flipped(ideal, 0.005, 0.03)

    def figures(estimate):
        assert_physical(estimate, 1e-9)
        purity = np.sum(np.abs(estimate.effects) ** 2)
        return [purity, estimate.probabilities([0.6, 0.8j])[0] ** 2]

    runs = results(povm, 150)
    hits = [covers(r.interval(figures, samples=30, seed=seed), figures(povm)) for seed, r in runs]
    assert all(0.92 <= rate <= 0.98 for rate in np.mean(hits, axis=0))


def distance_to_products(povm):
    def cost(x):
        firsts = [np.array([[a, c + 1j * d], [c - 1j * d, b]]) for a, b, c, d in x.reshape(2, 4)]
        low, high = (np.array([first, np.eye(2) - first]) for first in firsts)
        return np.sum(np.abs(povm.effects - np.kron(high, low)) ** 2)

    return np.sqrt(minimize(cost, np.array([1.0, 0, 0, 0] * 2), tol=1e-12).fun)


PRODUCT = qmt.ProductPOVM([qubit(0.02, 0.05, 0.15, 1.0), qubit(0.03, 0.08, 0.05, -2.0)]).to_povm()


def test_diagnostics_recover_each_qubits_faults():
    report = qmt.reconstruct(sampled(PRODUCT, PAULI, 10**8, seed=1)).diagnostics(samples=50, seed=1)
    np.testing.assert_allclose(report.tilts.value, [0.15, 0.05], atol=2e-4)
    leak = np.sin(np.array([[0.15], [0.05]]) / 2) ** 2 * [[0.93], [0.89]]
    expected = np.array([[0.02, 0.05], [0.03, 0.08]]) + leak
    np.testing.assert_allclose(report.assignment_errors.value, expected, atol=1e-4)
    assert report.crosstalk.high < 5e-4
    assert "Tilt (rad)" in str(report)


@pytest.mark.exhaustive
def test_diagnostics_are_covered():
    povm = turned(turned(PRODUCT, RZZGate(0.6)), Operator(np.kron(RGate(0.05, 0), np.eye(2))))
    exact = qmt.reconstruct(sampled(povm, PAULI, 10**12, 1)).diagnostics(samples=50, seed=1)
    assert exact.crosstalk.value == pytest.approx(distance_to_products(povm), abs=1e-5)
    diagonal = [np.diag(np.diag(effect)) for effect in povm.effects]
    coherent = qmt.distance(povm, diagonal, "frobenius")
    assert exact.coherent_part.value == pytest.approx(coherent, abs=1e-5)
    reports = [result.diagnostics(samples=50, seed=k) for k, result in results(povm, 400)]
    for name in ("assignment_errors", "tilts", "coherent_part", "crosstalk"):
        truth = getattr(exact, name)
        rate = np.mean([covers(getattr(report, name), truth.value) for report in reports])
        assert 0.92 <= rate <= 0.98, name


def test_absent_crosstalk_is_not_reported():
    lows = [r.diagnostics(samples=50, seed=seed).crosstalk.low for seed, r in results(PRODUCT, 40)]
    assert np.mean(np.array(lows) == 0) >= 0.92


def test_diagnostics_follow_the_ideal_axis():
    povm, ideal = turned(qubit(0.02, 0.05, 0.1, 0.3), HGate()), qmt.povms.pauli_basis("X")
    result = qmt.reconstruct(sampled(povm, qmt.probes.pauli(1), 10**8, seed=1), ideal=ideal)
    assert result.diagnostics(seed=1).tilts.value == pytest.approx([0.1], abs=5e-4)
    with pytest.raises(qmt.InputError, match="each qubit k alone"):
        qmt.reconstruct(sampled(LOPSIDED, PAULI, 100, seed=1), ideal=BASIS).diagnostics()


def test_an_error_that_was_never_seen_still_has_an_upper_limit():
    data = sampled(qmt.povms.computational(1), qmt.probes.pauli(1), 1000, seed=1)
    error = qmt.reconstruct(data).interval("assignment", seed=1)[1, 0]
    assert error.low == 0
    assert 0.002 < error.high < 0.005


def test_rare_outcomes_among_many_are_not_overstated():
    rates = np.full((16, 2), 0.002)
    rates[0, 0] = rates[1, 1] = 1 - 15 * 0.002
    povm = qmt.POVM([np.diag(row) for row in rates])
    runs = results(povm, 40)
    hits = [covers(r.interval("assignment", samples=50, seed=seed), rates) for seed, r in runs]
    assert np.mean(hits) >= 0.92


def test_a_fidelity_at_the_boundary_is_widened_with_a_warning():
    ideal = qmt.povms.computational(2)
    _, result = next(results(ideal, 1))
    with pytest.warns(qmt.QMTWarning, match="not smooth"):
        interval = result.interval(lambda povm: qmt.fidelity(povm, ideal), samples=30, seed=1)
    assert covers(interval, 1)


def test_inverted_and_swapped_readouts_are_diagnosed():
    detector = qmt.SimulatedDetector(qubit(0.98, 0.97, 0.2, 1.0))
    report = qmt.MeasurementTomography([5]).run(detector, shots=10**6, seed=1).diagnostics(seed=1)
    assert report.qubits == (5,)
    assert f"{report.tilts[0]:.2f}" == "2.94 [2.94, 2.94]"
    _, swapped = next(results(qmt.POVM(qmt.povms.computational(2).effects[[0, 2, 1, 3]]), 1))
    assert swapped.diagnostics(samples=50, seed=1).crosstalk.low > 1


def test_workers_give_the_serial_result():
    result = qmt.reconstruct(sampled(LOPSIDED, PAULI, 1000, seed=1))
    serial = result.interval(lambda povm: povm.effects[0, 0], samples=100, seed=1)
    with joblib.parallel_config(n_jobs=2):
        spread = result.interval(lambda povm: povm.effects[0, 0], samples=100, seed=1)
    np.testing.assert_array_equal(spread.high, serial.high)


@pytest.mark.parametrize(
    ("quantity", "options", "cause"),
    [
        ("purity", {}, "choose one of"),
        ("average", {}, "needs the ideal"),
        ("average", {"reference": BASIS, "confidence": 0.9999}, "samples=100001"),
        (lambda povm: np.nan, {}, "finite numbers"),
        ("effects", {"samples": 3}, "at least 20"),
    ],
)
def test_bad_requests_are_named(quantity, options, cause):
    with pytest.raises(qmt.InputError, match=cause):
        qmt.reconstruct(sampled(LOPSIDED, PAULI, 100, seed=1)).interval(quantity, **options)
