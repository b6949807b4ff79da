import itertools
import warnings

import numpy as np
import pytest
from faulty_device import Faults, FaultyDevice
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, partial_trace, random_statevector
from qiskit_aer import AerSimulator
from sampling import Sampler, noisy_axes
from scipy.stats import binom
from threadpoolctl import threadpool_limits

import qmt_plugin as qmt
from qmt_plugin.shadows import _purity, _snapshot_pairs, _string_pairs
from qmt_plugin.shadows._pair_kernels import mean_worth

STATE = random_statevector(16, seed=3)
NOISY = [noisy_axes(0.05, 0.15, tilt) for tilt in (0.2, -0.1, 0.3, 0)]
SKEWED = [np.array([NOISY[q][0], NOISY[q - 1][1], NOISY[q - 2][2]]) for q in range(4)]
GHZ = Statevector(np.eye(64)[[0, -1]].sum(axis=0) / 2**0.5)


def exact(state, qubits):
    others = [qubit for qubit in range(state.num_qubits) if qubit not in qubits]
    return partial_trace(state, others).purity().real


def assert_honest(runs, truth, widest=1.4):
    errors, bars = np.array([(one.value - truth, one.stderr) for one in runs]).T
    assert abs(errors.mean()) < 3.3 * errors.std() / len(runs) ** 0.5
    assert np.mean(np.abs(errors) < 1.96 * bars) >= 0.9
    assert 0.7 < np.median(bars) / errors.std() < widest


def along_axes(state, axes, shots, rng):
    """Return a shadow of a ket along Bloch vectors ``(settings, qubits, 3)``."""
    half, phase = np.arccos(axes[..., 2]) / 2, np.exp(-1j * np.arctan2(axes[..., 1], axes[..., 0]))
    gates = np.array([[np.cos(half), phase * np.sin(half)], [np.sin(half), -phase * np.cos(half)]])
    kets = np.tile(state.data, (len(axes), 1))
    for qubit, own in enumerate(gates.transpose(3, 2, 0, 1)):
        kets = (own[:, None] @ kets.reshape(len(axes), -1, 2, 2**qubit)).reshape(len(axes), -1)
    ladder = (np.cumsum(np.abs(kets) ** 2, axis=1) + 2 * np.arange(len(axes))[:, None]).ravel()
    found = np.searchsorted(
        ladder, 2 * np.arange(len(axes))[:, None] + rng.random((len(axes), shots))
    )
    return qmt.Shadow.from_axes(axes, found[..., None] >> np.arange(axes.shape[1]) & 1)


def random_axes(state, settings, shots, seed, stretch=(1, 1, 1)):
    rng = np.random.default_rng(seed)
    axes = rng.normal(size=(settings, state.num_qubits, 3)) * stretch
    return along_axes(state, axes / np.linalg.norm(axes, axis=-1, keepdims=True), shots, rng)


@pytest.mark.parametrize(("settings", "shots"), [(3000, 1), (150, 37)])
@pytest.mark.parametrize("probabilities", [None, [0.2, 0.3, 0.5]])
def test_detectors_with_flips_and_skewed_axes(settings, shots, probabilities):
    povms = {(q,): dict(zip("XYZ", map(qmt.POVM, SKEWED[q]), strict=True)) for q in range(4)}
    sampler, options = Sampler(STATE, SKEWED), {"probabilities": probabilities, "povms": povms}
    runs = [
        qmt.Shadow.from_pauli(*sampler(settings, shots, seed, probabilities), **options).purity(
            [3, 0, 1]
        )
        for seed in range(150)
    ]
    assert_honest(runs, exact(STATE, [0, 1, 3]))


@pytest.mark.slow
@pytest.mark.parametrize("state", [GHZ, Statevector.from_label("0+r01-")])
@pytest.mark.parametrize(("settings", "shots"), [(2000, 1), (200, 40)])
def test_stabiliser_states_whose_strings_are_mostly_missed(state, settings, shots):
    sampler = Sampler(state)
    assert_honest(
        [qmt.Shadow.from_pauli(*sampler(settings, shots, s)).purity() for s in range(120)], 1
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "shots", "stretch"),
    [(1000, 1, (1, 1, 1)), (150, 30, (1, 1, 1)), (150, 2, (1, 1.2, 2))],
)
def test_any_axes(settings, shots, stretch):
    runs = [random_axes(STATE, settings, shots, s, stretch).purity([0, 2]) for s in range(120)]
    assert_honest(runs, exact(STATE, [0, 2]))


@pytest.mark.filterwarnings("ignore::qmt_plugin.QMTWarning")
def test_one_large_string_that_the_draw_can_miss():
    sampler = Sampler(np.diag(np.bitwise_count(np.arange(16)) % 2 == 0) / 8)
    shadows = [qmt.Shadow.from_pauli(*sampler(100, 200, seed)) for seed in range(60)]
    runs = [shadow.purity() for shadow in shadows]
    assert max(abs(one.value - 1 / 8) / one.stderr for one in runs) < 2.5
    with pytest.warns(qmt.QMTWarning, match="leave some Pauli strings .* unmeasured"):
        shadows[np.argmin([one.value for one in runs])].purity()


@pytest.mark.filterwarnings("ignore::qmt_plugin.QMTWarning")
@pytest.mark.parametrize("is_pauli", [True, False])
def test_lopsided_draws_that_seldom_measure_the_large_strings(is_pauli):
    state, chances = Statevector(np.eye(16)[[0, -1]].sum(axis=0) / 2**0.5), [0.1, 0.1, 0.8]
    sampler = Sampler(state)
    runs = [
        qmt.Shadow.from_pauli(*sampler(300, 30, seed, chances), probabilities=chances).purity()
        if is_pauli
        else random_axes(state, 100, 100, seed, (1, 1, 3)).purity()
        for seed in range(60)
    ]
    assert np.mean([abs(one.value - 1) < 1.96 * one.stderr for one in runs]) > 0.9


def test_each_setting_once_is_a_list_and_no_draw():
    rows = np.array([*itertools.product(range(3), repeat=4)])
    bases, bits = Sampler(STATE)(rows, 1, 1)
    found, listed = (
        qmt.Shadow.from_pauli(bases, bits, fixed=f).purity([0, 2]) for f in (False, True)
    )
    assert found.value == pytest.approx(listed.value)


def test_a_few_settings_warn():
    shadow = qmt.Shadow.from_pauli(*Sampler(STATE)(np.arange(3).repeat(4).reshape(3, 4), 50, 1))
    with pytest.warns(qmt.QMTWarning, match="fixed=True"):
        shadow.purity([0, 1])


def test_many_shots_beat_the_hamming_estimator_and_plain_snapshots():
    sampler, errors = Sampler(STATE), []
    distance = np.bitwise_count(np.arange(16) ^ np.arange(16)[:, None])
    for seed in range(60):
        bases, bits = sampler(200, 100, seed)
        counts = np.eye(16)[bits @ 2 ** np.arange(4)].sum(axis=1)
        pairs = np.einsum("sa,ab,sb->s", counts, (-0.5) ** distance, counts) - 100
        shadow = qmt.Shadow.from_pauli(bases, bits)
        with warnings.catch_warnings(action="ignore"):
            halves = [
                qmt.Shadow.from_pauli(bases[h::2], bits[h::2]).reduced_state() for h in (0, 1)
            ]
        errors.append([shadow.purity().value, 16 * pairs.mean() / 9900, np.vdot(*halves).real])
    ours, hamming, snapshots = np.mean((np.array(errors) - 1) ** 2, axis=0)
    assert ours < 0.7 * min(hamming, snapshots)


def test_axes_in_both_senses_are_three_axes():
    bases, bits = Sampler(STATE)(4000, 1, 1)
    flips = np.random.default_rng(1).integers(2, size=bases.shape)
    axes = np.eye(3)[bases] * (1 - 2 * flips)[..., None]
    found = qmt.Shadow.from_axes(axes, bits ^ flips[:, None]).purity([1, 2])
    plain = qmt.Shadow.from_pauli(bases, bits).purity([1, 2])
    assert (found.value, found.stderr) == pytest.approx((plain.value, plain.stderr), rel=1e-4)


def test_a_joint_measurement_that_the_subsystem_cuts():
    sic, rng = qmt.povms.sic(4), np.random.default_rng(1)
    chances = np.einsum(
        "aij,bkl,jlik->ab",
        sic.effects,
        sic.effects,
        np.outer(STATE.data, STATE.data.conj()).reshape([4] * 4),
    ).real
    runs = []
    for _ in range(100):
        high, low = np.divmod(rng.choice(256, 3000, p=chances.ravel()), 16)
        runs.append(qmt.Shadow(sic, np.transpose([low, high])).purity([1, 2, 3]))
    assert_honest(runs, exact(STATE, [1, 2, 3]))


def test_a_fixed_list_pairs_the_shots_of_each_string():
    rows = np.array([*itertools.product(range(3), repeat=2), (2, 2), (2, 2), (0, 1)])
    sampler = Sampler(STATE)
    shadows = [
        qmt.Shadow.from_pauli(*sampler(np.tile(rows, 2), 60, s), fixed=True) for s in range(150)
    ]
    assert_honest([shadow.purity([0, 1]) for shadow in shadows], exact(STATE, [0, 1]))
    with pytest.warns(qmt.QMTWarning, match="No shot measured 6 terms"):
        found = shadows[0].purity([0, 2])
    assert abs(found.value - exact(STATE, [0, 2])) < 2 * found.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"twirl": True},
        {"preparation": "corrected"},
        {"measurement": qmt.RandomizedMeasurement([qmt.povms.sic(2)])},
    ],
)
def test_a_short_calibration_is_in_the_error_bar(options):
    circuit = QuantumCircuit(2)
    circuit.ry(0.9, 0)
    circuit.cx(0, 1)
    circuit.rx(0.4, 1)
    device = FaultyDevice(
        [Faults(flips=(0.03, 0.09), thermal=0.03 * ("preparation" in options))] * 4
    )
    experiment = qmt.ShadowExperiment(circuit, **options)
    sizes = {"settings": 600, "shots": 30, "calibration_shots": 400}
    runs = [experiment.run(device, seed=seed, **sizes).purity() for seed in range(12)]
    assert 0.4 < np.sqrt(np.mean([((one.value - 1) / one.stderr) ** 2 for one in runs])) < 1.5
    assert all(0.2 * one.stderr < one.calibration_stderr < one.stderr for one in runs)


def test_the_calibrations_error_is_that_of_the_tangent_or_a_bound_on_it(monkeypatch):
    circuit = QuantumCircuit(3)
    circuit.ry(0.9, 0)
    circuit.cx(0, 1)
    circuit.rx(0.4, [1, 2])
    shadow = qmt.ShadowExperiment(circuit).run(
        FaultyDevice([Faults(flips=(0.03, 0.09))] * 3), settings=4000, shots=20, seed=1
    )
    tangent = 2 * np.kron(partial_trace(Statevector(circuit), [0]).data, np.eye(2))
    expected = shadow.estimate(tangent, "canonical").calibration_stderr
    assert shadow.purity([2, 1]).calibration_stderr == pytest.approx(expected, rel=0.15)
    monkeypatch.setattr(_purity, "_SLOPE_QUBITS", 0)
    assert expected < shadow.purity([2, 1]).calibration_stderr < 5 * expected


@given(st.integers(0, 2**32), st.integers(1, 4))
def test_both_ways_to_sum_strings_agree(seed, width):
    shadow = qmt.Shadow.from_pauli(*Sampler(STATE)(700, 1, seed))
    dense = shadow.purity(range(width))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_string_pairs, "_MOST_OUTCOMES", 0)
        sparse = shadow.purity(range(width))
    assert (dense.value, dense.stderr) == pytest.approx((sparse.value, sparse.stderr))


def test_all_ways_to_overlap_snapshots_agree(monkeypatch):
    shadow = random_axes(STATE, 128, 1, 1)
    whole = shadow.purity()
    for name, value in (("_TABLE", 16), ("_PAIR_COST", 0)):
        monkeypatch.setattr(_snapshot_pairs, name, value)
        found = shadow.purity()
        assert (found.value, found.stderr) == pytest.approx((whole.value, whole.stderr), rel=1e-4)


def test_fourteen_qubits_and_no_more():
    rng, pairs = np.random.default_rng(1), Sampler(random_statevector(4, seed=1))
    bases, bits = (
        np.concatenate(part, axis=-1)
        for part in zip(*(pairs(200, 2000, rng) for _ in range(8)), strict=True)
    )
    shadow = qmt.Shadow.from_pauli(bases, bits)
    found = shadow.purity(range(1, 15))
    assert abs(found.value - exact(random_statevector(4, seed=1), [0]) ** 2) < 3 * found.stderr < 1
    with pytest.raises(qmt.InputError, match="limit of a purity is 14"):
        shadow.purity()


def test_entropies_of_many_subsystems():
    shadow = qmt.Shadow.from_pauli(*Sampler(STATE)(20_000, 1, 1))
    parts = [[2], (3, 0), range(3), np.array([0, 1])]
    with threadpool_limits(2):
        entropies = shadow.entropy(parts)
    for part, entropy, purity in zip(parts, entropies, shadow.purity(parts), strict=True):
        assert entropy == shadow.entropy(part)
        assert entropy.value == pytest.approx(-np.log2(purity.value))
        assert abs(entropy.value + np.log2(exact(STATE, part))) < 3 * entropy.stderr < 0.15
    for bad in ([], [[]], [[0], 1], [[0, 0]], [[4]]):
        with pytest.raises(qmt.InputError):
            shadow.entropy(bad)


def test_an_unresolved_entropy_stays_in_its_range_and_warns():
    rng = np.random.default_rng(1)
    for _ in range(20):
        shadow = qmt.Shadow.from_pauli(
            rng.integers(3, size=(800, 6)), rng.integers(2, size=(800, 6))
        )
        with pytest.warns(qmt.QMTWarning, match="too uncertain for a logarithm") as caught:
            found = shadow.entropy()
        assert caught[0].filename == __file__
        assert 0 <= found.value <= 6
        assert found.stderr > 1


@pytest.mark.parametrize("is_pauli", [True, False])
def test_bases_that_were_not_drawn_independently_are_refused(is_pauli):
    rng = np.random.default_rng(1)
    bases, axes = rng.integers(3, size=(3000, 12)), rng.normal(size=(3000, 12, 3))
    bases[:, 2], axes[:, 1] = (bases[:, 0] + bases[:, 1]) % 3, axes[:, 0]
    bits, axes = np.zeros_like(bases), axes / np.linalg.norm(axes, axis=-1, keepdims=True)
    shadow = qmt.Shadow.from_pauli(bases, bits) if is_pauli else qmt.Shadow.from_axes(axes, bits)
    with pytest.raises(qmt.InputError, match="drawn independently"):
        shadow.purity([0, 1, 2])


@pytest.mark.parametrize("chance", [1e-25, 1e-14, 1e-9, 1e-5, 0.3])
@pytest.mark.parametrize(("repeats", "survival"), [(1, 1), (1, 0.01), (20, 0.01)])
def test_the_mean_worth_of_a_rare_string_keeps_its_digits(chance, repeats, survival):
    hits = np.arange(2001)
    expected = binom.pmf(hits, 2000, chance) @ binom.sf(1, hits * repeats, survival)
    assert mean_worth(chance, 2000, repeats, survival) == pytest.approx(expected, rel=1e-6, abs=0)


def test_many_qubits_in_bases_that_are_nearly_all_z():
    rng, shares = np.random.default_rng(1), [0.01, 0.01, 0.98]
    bases = rng.choice(3, size=(2000, 12), p=shares)
    bits = rng.integers(2, size=bases.shape) * (bases < 2)
    found = qmt.Shadow.from_pauli(bases, bits, probabilities=shares).purity()
    assert abs(found.value - 1) < 3 * found.stderr < np.inf


def test_a_short_calibration_raises_a_mixed_states_purity_by_less_than_the_error_bar():
    circuit = QuantumCircuit(6)
    circuit.h(range(3))
    circuit.cx(range(3), range(3, 6))
    experiment = qmt.ShadowExperiment(circuit, measured=range(3))
    sizes = {"settings": 400, "shots": 200, "calibration_shots": 50}
    runs = [experiment.run(AerSimulator(), seed=seed, **sizes).purity() for seed in range(12)]
    errors, bars = np.array([(one.value - 1 / 8, one.stderr) for one in runs]).T
    assert bars.mean() / 2 < errors.mean() < bars.mean()
