import csv
import itertools
from functools import reduce

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Choi, Kraus, Statevector, random_unitary
from scipy.linalg import expm

import qmt_plugin as qmt

KETS = [Statevector.from_label(label).data for label in "01+-rl"]
BASES = [KETS[2:4], KETS[4:6], KETS[0:2]]
Z = np.diag([1, -1])


def lopsided():
    """The Kraus operators of a tilted reading with flips, then decay, kicks and a skew turn."""
    before, after = (
        expm(1j * np.array([[a, b], [np.conj(b), -a]]))
        for a, b in ((0.1, 0.05 + 0.08j), (0.2, 0.1j - 0.06))
    )
    moves = [np.diag([0.98, 0.93]) ** 0.5, [[0, 0.07**0.5], [0, 0]], [[0, 0], [0.02**0.5, 0]]]
    records = np.sqrt([[0.97, 0.06], [0.03, 0.94]])
    return [
        [
            after @ move @ np.diag(np.eye(2)[level] * record) @ before
            for move in moves
            for level in (0, 1)
        ]
        for record in records
    ]


def random_instrument(width, outcomes, seed, rank=2):
    dim = 2**width
    isometry = random_unitary(dim * outcomes * rank, seed=seed).data[:, :dim]
    return isometry.reshape(outcomes, rank, dim, dim)


def chances(kraus):
    kraus = np.asarray(kraus)
    width = kraus.shape[-1].bit_length() - 1
    probes = [reduce(np.kron, kets) for kets in itertools.product(KETS, repeat=width)]
    bases = [reduce(np.kron, map(np.array, own)) for own in itertools.product(BASES, repeat=width)]
    return (
        np.abs(np.einsum("bso,mkoi,pi->pbmsk", np.conj(bases), kraus, probes, optimize=True)) ** 2
    ).sum(axis=-1)


def sampled(kraus, shots, seed):
    table = chances(kraus)
    rows = table.reshape(*table.shape[:2], -1)
    return (
        np.random.default_rng(seed)
        .multinomial(shots, rows / rows.sum(-1, keepdims=True))
        .reshape(table.shape)
    )


def choi_of(kraus):
    return np.array([Choi(Kraus(list(own))).data for own in kraus])


def figures(kraus):
    kraus = np.asarray(kraus)
    fidelity = sum(np.sum(np.abs(kraus[m, :, :, m]) ** 2) for m in (0, 1)) / 2
    qndness = sum(np.sum(np.abs(kraus[m, :, m, m]) ** 2) for m in (0, 1)) / 2
    moved = np.einsum("mkoa,op,mkpb->ab", kraus.conj(), Z, kraus)
    return fidelity, qndness, np.linalg.norm(Z - moved) / 4


def found_figures(result):
    return [
        (one.value, one.stderr) for one in (result.fidelity, result.qndness, result.destructiveness)
    ]


def variables(result):
    dim = result.povm.dim
    matrices = [cp.Variable((dim**2, dim**2), hermitian=True) for _ in result.choi]
    total = cp.partial_trace(sum(matrices), [dim, dim], axis=1) == np.eye(dim)
    return matrices, [total, *(one >> 0 for one in matrices)]


@pytest.mark.parametrize("method", ["mle", "pls"])
@pytest.mark.parametrize(
    "kraus", [lopsided(), random_instrument(1, 3, 1), random_instrument(2, 2, 2)]
)
def test_exact_counts_give_qiskits_choi_matrices(kraus, method):
    result = qmt.reconstruct_instrument(np.round(1e12 * chances(kraus)), method)
    np.testing.assert_allclose(result.choi, choi_of(kraus), atol=1e-5)
    effects = np.einsum("mkoa,mkob->mab", np.conj(kraus), kraus)
    np.testing.assert_allclose(result.povm.effects, effects, atol=1e-5)


@pytest.mark.parametrize("kraus", [lopsided(), random_instrument(2, 2, 3)])
def test_the_projection_is_cvxpys(kraus):
    result = qmt.reconstruct_instrument(sampled(kraus, 200, 1), "pls")
    assert np.linalg.eigvalsh(result.raw).min() < -1e-3
    matrices, constraints = variables(result)
    cost = sum(cp.sum_squares(one - raw) for one, raw in zip(matrices, result.raw, strict=True))
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.SCS, eps=1e-11, max_iters=10**5)
    assert np.abs(result.choi - [one.value for one in matrices]).max() < 1e-8


def test_the_likelihood_is_cvxpys():
    counts = sampled(lopsided(), 300, 1)
    result = qmt.reconstruct_instrument(counts)
    matrices, constraints = variables(result)
    cells = [
        (
            counts[p, b, m, s],
            m,
            np.kron(np.outer(KETS[p].conj(), KETS[p]), np.outer(BASES[b][s], BASES[b][s].conj())),
        )
        for p, b, m, s in np.argwhere(counts)
    ]
    likelihood = sum(n * cp.log(cp.real(cp.trace(one @ matrices[m]))) for n, m, one in cells)
    best = cp.Problem(cp.Maximize(likelihood / 300), constraints).solve(cp.SCS, eps=1e-8)
    ours = sum(n * np.log(np.trace(one @ result.choi[m]).real) for n, m, one in cells)
    assert ours == pytest.approx(300 * best, abs=0.01)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(("method", "shots"), [("mle", 300), ("mle", 10_000), ("pls", 2000)])
def test_error_bars_cover_and_the_fit_test_passes(method, shots):
    kraus, state, then = lopsided(), [0.6, 0.8j], [0.8, 0.6j]
    truth = [*figures(kraus), np.sum(np.abs(np.conj(then) @ np.array(kraus[1]) @ state) ** 2)]
    results = [qmt.reconstruct_instrument(sampled(kraus, shots, s), method) for s in range(100)]
    more = [result.probability(state, 1, then) for result in results]
    found = np.array(
        [[*found_figures(r), (e.value, e.stderr)] for r, e in zip(results, more, strict=True)]
    )
    errors, bars = found[..., 0] - truth, found[..., 1]
    assert (np.mean(np.abs(errors) < 1.96 * bars, axis=0) >= 0.9).all()
    assert (np.median(bars, axis=0) < 1.5 * np.sqrt(np.mean(errors**2, axis=0))).all()
    assert np.mean([result.goodness_of_fit.p_value < 0.05 for result in results]) <= 0.1
    assert results[0].goodness_of_fit.degrees_of_freedom == 26


def test_error_bars_cover_a_pure_instrument_that_positivity_biases():
    def turn(angle, pauli):
        return np.cos(angle / 2) * np.eye(2) - 1j * np.sin(angle / 2) * np.array(pauli)

    x, y = [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]
    before, after = np.kron(turn(0.3, y), turn(0.5, x)), np.kron(turn(0.5, y), turn(0.6, x))
    kraus = np.array([[after @ np.diag(level) @ before] for level in np.eye(4)])
    fidelity = (np.cos(0.15) * np.cos(0.25)) ** 2
    truth = [fidelity, fidelity * (np.cos(0.25) * np.cos(0.3)) ** 2]
    results = [qmt.reconstruct_instrument(sampled(kraus, 1000, seed)) for seed in range(20)]
    found = np.array([found_figures(result)[:2] for result in results])
    errors, bars = found[..., 0] - truth, found[..., 1]
    assert (np.mean(np.abs(errors) < 1.96 * bars, axis=0) >= 0.9).all()
    assert (np.median(bars, axis=0) < 1.5 * np.sqrt(np.mean(errors**2, axis=0))).all()


def test_the_fit_test_sees_drift_and_readings_that_do_not_collapse():
    counts = sampled(lopsided(), 5000, 1)
    counts[2] = sampled(np.diag([1, -1j]) @ np.array(lopsided())[::-1], 5000, 2)[2]
    assert "FAILED" in str(qmt.reconstruct_instrument(counts))
    # This is linear in the probe, and only a negative Choi matrix explains it.
    swapped = chances([[np.eye(2) / 2**0.5]] * 2)
    swapped[:, 1] = swapped[:, 1, :, ::-1]
    test = qmt.reconstruct_instrument(np.round(5000 * swapped)).goodness_of_fit
    assert test.p_value < 1e-6


@settings(max_examples=15)
@given(
    st.integers(0, 10**6),
    st.integers(2, 4),
    st.sampled_from([1, 20, 10**6]),
    st.sampled_from(["mle", "pls"]),
)
def test_the_result_is_always_an_instrument(seed, outcomes, shots, method):
    counts = sampled(random_instrument(1, outcomes, seed, rank=1), shots, seed)
    result = qmt.reconstruct_instrument(counts, method)
    assert np.linalg.eigvalsh(result.choi).min() > -1e-12
    assert Choi(result.choi.sum(axis=0)).is_cptp(atol=1e-9)
    assert np.isnan(result.fidelity.value) == (outcomes != 2)


@pytest.mark.slow
def test_three_qubits_and_projectors_of_ones_own():
    parity = reduce(np.kron, [np.array([[0, 1], [1, 0]]), Z, np.array([[0, -1j], [1j, 0]])])
    projectors = np.array([np.eye(8) + parity, np.eye(8) - parity]) / 2
    kraus = np.sqrt([[0.95, 0.05], [0.05, 0.95]])[..., None, None] * projectors
    result = qmt.reconstruct_instrument(sampled(kraus, 400, 1), ideal=qmt.POVM(projectors))
    for (value, error), truth in zip(found_figures(result), (0.95, 0.95, 0), strict=True):
        assert abs(value - truth) < 3 * error < 0.02
    assert "not those of Z" in str(result)


@pytest.mark.parametrize("method", ["mle", "pls"])
def test_ibm_perth(device_data, method):
    counts = np.zeros((7, 6, 3, 2, 2), dtype=int)
    for row in csv.DictReader((device_data / "ibm_perth_qnd/counts.csv").read_text().splitlines()):
        cell = "01+-rl".index(row["probe"]), "XYZ".index(row["basis"]), int(row["first"])
        # The data have 0 for the eigenvalue -1 of Y.
        counts[int(row["qubit"]), *cell, int(row["second"]) ^ (row["basis"] == "Y")] = row["count"]
    reference = [
        [0.9649, 0.9653, 0.9782, 0.9800, 0.9783, 0.9790, 0.9899],
        [0.9259, 0.9501, 0.9691, 0.9737, 0.9519, 0.9693, 0.9766],
        [0.0488, 0.0270, 0.0201, 0.0180, 0.0248, 0.0193, 0.0180],
    ]
    found = np.array([found_figures(qmt.reconstruct_instrument(own, method)) for own in counts])
    np.testing.assert_allclose(found[..., 0].T, reference, atol=1e-4 if method == "mle" else 0.005)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (np.ones((6, 3, 4)), {}, "has shape"),
        (np.ones((3, 6, 2, 2)), {}, "has shape"),
        (np.full((6, 3, 2, 2), 0.25), {}, "whole numbers"),
        (np.ones((6, 3, 2, 2)) * np.arange(6)[:, None, None, None], {}, r"counts\[0, 0\] holds no"),
        (np.ones((6, 3, 2, 2)), {"method": "wls"}, "choose one of"),
        (np.ones((6, 3, 2, 2)), {"ideal": qmt.POVM([np.eye(2) / 2] * 2)}, "2 projectors"),
    ],
)
def test_bad_counts(counts, options, message):
    with pytest.raises(qmt.InputError, match=message):
        qmt.reconstruct_instrument(counts, **options)
