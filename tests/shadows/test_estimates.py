import itertools
from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pytest
from qiskit.quantum_info import (
    SparsePauliOp,
    Statevector,
    partial_trace,
    random_hermitian,
    random_statevector,
)
from sampling import AXES, Sampler, ising_chain, noisy_axes

import qmt_plugin as qmt
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.operators._pauli import pauli_coefficients
from qmt_plugin.uncertainty._sources import ErrorSource

DUALS = ["canonical", "average_optimal", "half_sided", "empirical", "optimized", "auto"]
STATE = random_statevector(8, seed=1)
OBSERVABLE = SparsePauliOp(["XYI", "IZY", "ZIZ", "IIX", "YXZ", "III"], [1, -2, 0.5, 1.5, 0.7, 3])
TRUTH = STATE.expectation_value(OBSERVABLE).real
SAMPLER = Sampler(STATE)
NOISY = [noisy_axes(0.05, 0.15, 0.2), noisy_axes(0.1, 0.03, -0.1), noisy_axes(0.02, 0.08, 0.3)]
ALL_BASES = np.array(list(itertools.product(range(3), repeat=3)))


def shadow_of(*options, sampler=SAMPLER):
    return qmt.Shadow.from_pauli(*sampler(*options))


def textbook(bases, bits, observable):
    """Return tr(O ρ̂) for each snapshot, with ρ̂ = ⊗ (3 |b><b| - I)."""
    snapshots = 3 * AXES[bases[:, None], bits] - np.eye(2)
    matrix = observable.to_matrix()
    values = [[np.trace(matrix @ reduce(np.kron, s[::-1])) for s in row] for row in snapshots]
    return np.real(values)


def scores(estimates, truth):
    return np.array([(estimate.value - truth) / estimate.stderr for estimate in estimates])


def test_canonical_is_the_textbook_shadow_with_errors_over_settings():
    bases, bits = SAMPLER(200, 3, 1)
    means = textbook(bases, bits, OBSERVABLE).mean(axis=1)
    flattened = qmt.Shadow.from_pauli(np.repeat(bases, 3, axis=0), bits.reshape(-1, 3))
    for shadow in (qmt.Shadow.from_pauli(bases, bits), flattened):
        estimate = shadow.estimate(OBSERVABLE, "canonical")
        assert estimate.value == pytest.approx(means.mean())
        assert estimate.stderr == pytest.approx(means.std(ddof=1) / 200**0.5)


def test_a_complete_list_has_errors_within_settings():
    bases, bits = SAMPLER(ALL_BASES, 10, 1)
    values = textbook(bases, bits, OBSERVABLE)
    estimate = qmt.Shadow.from_pauli(bases, bits).estimate(OBSERVABLE, "canonical")
    assert estimate.value == pytest.approx(values.mean())
    assert estimate.stderr == pytest.approx(np.sqrt(values.var(axis=1, ddof=1).sum() / 10) / 27)


@pytest.mark.slow(cases=2)
@pytest.mark.parametrize(
    ("duals", "settings", "shots"),
    [
        ("canonical", 400, 20),
        ("empirical", 600, 1),
        ("auto", 600, 1),
        ("auto", 300, 30),
        ("auto", ALL_BASES, 60),
    ],
)
def test_estimates_are_unbiased_and_covered(duals, settings, shots):
    runs = [shadow_of(settings, shots, seed).estimate(OBSERVABLE, duals) for seed in range(800)]
    errors = np.array([estimate.value for estimate in runs]) - TRUTH
    assert abs(errors.mean()) < 3 * errors.std() / 800**0.5
    assert 0.92 <= np.mean(np.abs(scores(runs, TRUTH)) < 1.96) <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize("settings", [30, 300])
def test_auto_is_not_worse_than_canonical_on_few_shots(settings):
    observable = SparsePauliOp(["XYI", "IIX", "ZII"], [1, 1, 1])
    truth = STATE.expectation_value(observable).real
    shadows = [shadow_of(settings, 1, seed) for seed in range(300)]
    shadows = [s for s in shadows if (s.bases[:, 1:] == [1, 0]).all(axis=1).any()]
    auto, canonical = (
        np.mean([(shadow.estimate(observable, duals).value - truth) ** 2 for shadow in shadows])
        for duals in ("auto", "canonical")
    )
    assert auto < 1.05 * canonical


def test_auto_beats_canonical_on_a_shuffled_chain():
    hamiltonian, state, energy = ising_chain([3, 7, 0, 5, 1, 6, 2, 4])
    shadow = shadow_of(10**5, 1, 1, sampler=Sampler(state))
    canonical, blocks, auto = (
        shadow.estimate(hamiltonian, d) for d in ("canonical", "empirical", "auto")
    )
    assert canonical.stderr**2 * 1e5 == pytest.approx(81.9, rel=0.02)
    assert blocks.stderr**2 * 1e5 == pytest.approx(58.4, rel=0.05)
    assert canonical.stderr**2 > 1.4 * auto.stderr**2
    assert np.abs(scores([canonical, blocks, auto], energy)).max() < 3


@pytest.mark.parametrize(("label", "sign"), [("XXXXX", 1), ("YXXYX", -1), ("IZIIZ", 1)])
def test_a_stabiliser_has_almost_no_variance(label, sign):
    shadow = shadow_of(10**5, 1, 1, sampler=Sampler(np.eye(32)[[0, 31]].sum(axis=0) / 2**0.5))
    estimate = shadow.estimate(label)
    assert estimate.value == pytest.approx(sign, abs=1e-4)
    assert 0 < estimate.stderr**2 < 0.02 * shadow.estimate(label, "canonical").stderr ** 2


def test_optimized_duals_approach_the_least_possible_variance():
    state, matrix = random_statevector(4, seed=2), random_hermitian(4, seed=3).data
    effects = np.kron(*[AXES.reshape(6, 2, 2) / 3] * 2)
    chances = np.einsum("a,kab,b->k", state.data.conj(), effects, state.data).real
    scaled = effects.reshape(36, 16).T / np.sqrt(chances)
    least = np.linalg.norm(np.linalg.pinv(scaled) @ matrix.ravel()) ** 2
    least -= state.expectation_value(matrix).real ** 2
    estimate = shadow_of(10**5, 1, 1, sampler=Sampler(state)).estimate(matrix, "optimized")
    assert estimate.stderr**2 * 1e5 == pytest.approx(least, rel=0.03)


@cache
def noisy_records():
    return Sampler(STATE, NOISY)(10**5, 2, 1, [0.2, 0.3, 0.5])


@pytest.mark.parametrize("duals", DUALS)
def test_known_noise_and_biased_bases_are_undone(duals):
    povms = {(q,): dict(zip("XYZ", map(qmt.POVM, NOISY[q]), strict=True)) for q in range(3)}
    options = {"probabilities": [0.2, 0.3, 0.5]}
    robust = qmt.Shadow.from_pauli(*noisy_records(), povms=povms, **options)
    plain = qmt.Shadow.from_pauli(*noisy_records(), **options)
    good, bad = scores([shadow.estimate(OBSERVABLE, duals) for shadow in (robust, plain)], TRUTH)
    assert abs(good) < 3 < 8 < abs(bad)


def test_a_joint_povm_on_distant_qubits():
    pair = {
        high + low: qmt.POVM(np.kron(NOISY[0]["XYZ".index(high)], NOISY[2]["XYZ".index(low)]))
        for high, low in itertools.product("XYZ", repeat=2)
    }
    records = Sampler(STATE, [NOISY[0], AXES, NOISY[2]])(10**5, 1, 1)
    shadow = qmt.Shadow.from_pauli(*records, povms={(2, 0): pair})
    assert np.abs(scores([shadow.estimate(OBSERVABLE, d) for d in DUALS], TRUTH)).max() < 3


def test_any_povm_with_its_outcomes():
    blocks = {(2, 0): qmt.povms.random(4, 20, rank=1, seed=1), (1,): qmt.povms.sic()}
    product = qmt.ProductPOVM(blocks)
    joint = np.random.default_rng(1).choice(80, 10**5, p=product.probabilities(STATE))
    shadow = qmt.Shadow(product, np.column_stack([joint % 20, joint // 20]))
    assert np.abs(scores([shadow.estimate(OBSERVABLE, d) for d in DUALS], TRUTH)).max() < 3


def test_axes_need_not_be_uniform():
    rng = np.random.default_rng(1)
    axes = rng.normal(size=(20_000, 3, 3)) * [1, 0.6, 2] + [0.5, 0, 0.3]
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    along = np.tensordot(axes, AXES[:, 0] - AXES[:, 1], 1)
    rows = np.linalg.eigh(-along)[1].conj().swapaxes(-1, -2)
    amplitudes = np.einsum(
        "sai,sbj,sck,ijk->sabc", *rows.swapaxes(0, 1)[::-1], STATE.data.reshape(2, 2, 2)
    )
    found = (np.abs(amplitudes.reshape(-1, 8)) ** 2).cumsum(axis=1) < rng.random((20_000, 1))
    shadow = qmt.Shadow.from_axes(axes, found.sum(axis=1)[:, None] >> np.arange(3) & 1)
    estimates = [shadow.estimate(OBSERVABLE, duals) for duals in ("canonical", "auto")]
    assert np.abs(scores(estimates, TRUTH)).max() < 3


def test_given_duals_are_applied_or_refused():
    shadow = shadow_of(500, 1, 1)
    textbook_duals = np.kron(*[3 * AXES.reshape(6, 2, 2) - np.eye(2)] * 2)
    given = shadow.estimate(OBSERVABLE, {(2, 0): textbook_duals})
    assert given.value == pytest.approx(shadow.estimate(OBSERVABLE, "canonical").value)
    with pytest.raises(qmt.InputError, match="not dual"):
        shadow.estimate(OBSERVABLE, {(2, 0): textbook_duals[::-1]})


@pytest.mark.parametrize("duals", ["canonical", "empirical", "optimized", "auto"])
def test_calibration_error_equals_the_bias_of_one_sigma(duals):
    # The true detector is one sigma off, so the bias of the estimate is the error bar's whole size.
    sites = [LocalPOVM.of((q,), np.full(3, 1 / 3), AXES).measured_as(NOISY[q]) for q in range(3)]
    shift = noisy_axes(0.17, 0.0, -0.35) - NOISY[1]
    sites[1] = replace(sites[1], modes={ErrorSource(): pauli_coefficients(shift)[None]})
    records = Sampler(STATE, [NOISY[0], NOISY[1] + shift, NOISY[2]])(10**6, 1, 1)
    estimate = qmt.Shadow._assembled(sites, *records).estimate(OBSERVABLE, duals)
    noise = np.sqrt(estimate.stderr**2 - estimate.calibration_stderr**2)
    assert estimate.calibration_stderr > 8 * noise
    assert estimate.calibration_stderr == pytest.approx(abs(estimate.value - TRUTH), abs=3 * noise)


def test_many_observables_and_median_of_means():
    shadow = shadow_of(2000, 1, 1)
    labels = ["".join(letters) for letters in itertools.product("IXZ", repeat=3)]
    assert shadow.estimate(labels) == [shadow.estimate(label) for label in labels]
    assert shadow.estimate("III") == qmt.Estimate(1.0, 0.0)
    runs = [shadow_of(3000, 1, s).estimate(OBSERVABLE, "canonical", groups=9) for s in range(400)]
    assert 0.92 <= np.mean(np.abs(scores(runs, TRUTH)) < 1.96) <= 0.98
    assert runs[0].value != shadow_of(3000, 1, 0).estimate(OBSERVABLE, "canonical").value


def test_reduced_states_and_fidelities():
    shadow = shadow_of(10**5, 1, 1)
    reversed_pair = partial_trace(STATE, [1]).reverse_qargs().data
    np.testing.assert_allclose(shadow.reduced_state([2, 0]), reversed_pair, atol=0.012)
    physical = shadow.reduced_state(physical=True)
    assert np.linalg.eigvalsh(physical).min() > -1e-12
    assert np.trace(physical) == pytest.approx(1)
    ket = random_statevector(4, seed=5).data
    assert abs(scores([shadow.fidelity(ket, [2, 0])], (ket.conj() @ reversed_pair @ ket).real)) < 3
    assert abs(scores([shadow.fidelity(STATE)], 1)) < 3
    assert shadow.fidelity(Statevector(STATE.data.conj())).value < 0.8


@pytest.mark.parametrize(("settings", "shots"), [(2000, 1), (300, 20), (ALL_BASES, 50)])
def test_purity_is_unbiased_and_covered(settings, shots):
    truth = partial_trace(STATE, [1]).purity().real
    runs = [shadow_of(settings, shots, seed).purity([0, 2]) for seed in range(200)]
    errors = np.array([estimate.value for estimate in runs]) - truth
    assert abs(errors.mean()) < 3 * errors.std() / 200**0.5
    assert 0.92 <= np.mean(np.abs(scores(runs, truth)) < 1.96) <= 0.98


@pytest.mark.parametrize("duals", ["canonical", "auto"])
def test_no_silent_zeros(duals):
    rng = np.random.default_rng(1)
    wide = qmt.Shadow.from_pauli(rng.integers(3, size=(200, 150)), np.zeros((200, 150)))
    with pytest.warns(qmt.QMTWarning, match="No shot measured 1 term"):
        assert wide.estimate({"Z" * 150: 2}, duals).stderr >= 2
    bases, bits = np.full((300, 2), 2), rng.integers(2, size=(300, 2))
    with pytest.raises(qmt.InputError, match=r"qubits \[0\] cannot reach X"):
        qmt.Shadow.from_pauli(bases, bits, probabilities=[0, 0, 1]).estimate("ZX", duals)
    with pytest.raises(qmt.InputError, match="give the real probabilities"):
        qmt.Shadow.from_pauli(bases, bits).estimate("IZ", duals)
    biased = rng.choice(3, (2000, 30), p=[0.25, 0.25, 0.5])
    with pytest.raises(qmt.InputError, match=r"of 2000 settings measure I+Z"):
        qmt.Shadow.from_pauli(biased, 0 * biased).estimate("I" * 29 + "Z", duals)
    together = rng.integers(3, size=(300, 1)).repeat(2, axis=1)
    with pytest.raises(qmt.InputError, match="drawn independently"):
        qmt.Shadow.from_pauli(together, bits).estimate("ZZ", duals)


def test_one_basis_is_a_plain_average():
    bases, bits = SAMPLER(np.full((1, 3), 2), 1000, 1)
    estimate = qmt.Shadow.from_pauli(bases, bits, probabilities=[0, 0, 1]).estimate("ZIZ")
    signs = 1 - 2 * (bits[0, :, 0] ^ bits[0, :, 2])
    assert estimate.value == pytest.approx(signs.mean())
    assert estimate.stderr == pytest.approx(signs.std() / 1000**0.5, rel=0.01)


@pytest.mark.parametrize(
    ("bases", "bits", "cause"),
    [
        ([[0, 3]], [[0, 1]], r"bases\[0, 1\] is 3"),
        ([[0, 1]], [[1, -1]], r"bits\[0, 1\] is -1"),
        ([[0, 1]], [[0, np.nan]], "nan"),
        ([[0, 1]], [[0, 1, 1]], "bases has shape"),
        ([0, 1], [0, 1], "bits has shape"),
    ],
)
def test_bad_records_are_named(bases, bits, cause):
    with pytest.raises(qmt.InputError, match=cause):
        qmt.Shadow.from_pauli(bases, bits)


def test_blocks_of_a_long_chain_are_not_stranded_by_greed():
    from qmt_plugin.estimation.drawn._blocks import best_blocks

    links = np.tile([1.0, 1.1, 1.0, 0.0], 4)[:-1]
    blocks = best_blocks(np.diag(links, 1) + np.diag(links, -1), [1] * 16, 2)
    assert sum(links[a] for a, b in blocks if b == a + 1) >= 6.2


@pytest.mark.parametrize("value", [0.993, 0.98, 0.9])
def test_values_near_one_are_covered(value):
    sampler = Sampler(np.diag([1 + value, 1 - value]) / 2)
    runs = [shadow_of(1000, 1, seed, sampler=sampler).estimate("Z") for seed in range(200)]
    assert np.mean(np.abs(scores(runs, value)) < 1.96) >= 0.92


def test_repeated_settings_are_grouped_in_any_order_or_refused():
    bases, bits = SAMPLER(200, 5, 1)
    # On |000> every shot of a setting gives the same value of ZZI, so its error bar is known.
    bits[:] = 0
    expected = qmt.Shadow.from_pauli(bases, bits).estimate("ZZI", "canonical")
    tiled = qmt.Shadow.from_pauli(np.tile(bases, (5, 1)), bits.swapaxes(0, 1).reshape(-1, 3))
    assert tiled.estimate("ZZI", "canonical").stderr == pytest.approx(expected.stderr)
    with pytest.raises(qmt.InputError, match="If shots share a setting"):
        qmt.Shadow.from_pauli(bases.repeat(5, 0)[:-1], bits.reshape(-1, 3)[:-1]).estimate("ZZI")
    axes = np.random.default_rng(1).normal(size=(200, 3, 3))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    nested = qmt.Shadow.from_axes(axes, bits).estimate("ZZI", "canonical")
    flat = qmt.Shadow.from_axes(axes.repeat(5, 0), bits.reshape(-1, 3)).estimate("ZZI", "canonical")
    assert flat.stderr == pytest.approx(nested.stderr)


def test_too_few_settings_and_too_many_groups_warn():
    with pytest.warns(qmt.QMTWarning, match="too few to average"):
        estimate = qmt.Shadow.from_pauli([[2]] * 2, np.zeros((2, 1000, 1))).estimate("Z")
    assert abs(estimate.value - 1) < 2 * estimate.stderr
    with pytest.warns(qmt.QMTWarning, match="Lower groups"):
        shadow_of(1000, 1, 1).estimate("XYZ", "canonical", groups=50)
