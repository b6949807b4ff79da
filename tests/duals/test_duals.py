import functools

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector, random_unitary
from truth import born, flipped, hermitian_noise, random_states

import qmt_plugin as qmt
from qmt_plugin import duals

PAULI = qmt.povms.pauli(1)
QUBIT, QUTRIT = qmt.povms.random(2, 7, seed=1), qmt.povms.random(3, 14, rank=1, seed=2)
BIASED = qmt.RandomizedMeasurement.mub(random_unitary(2, seed=1).data, [0.6, 0.3, 0.1])
PAIR = qmt.povms.random(4, 18, rank=2, seed=3)
SCRAMBLED = qmt.ProductPOVM({(2, 0): PAIR, (1,): QUBIT})


def columns(matrices):
    return matrices.reshape(len(matrices), -1).T


def equation_13(effects, weights):
    frame = columns(effects) * weights
    return np.linalg.solve(frame @ columns(effects).conj().T, frame).T.reshape(effects.shape)


def equation_9(effects, observable, state, frame):
    values = np.einsum("ab,kba->k", observable, frame).real
    return born(state[None], effects)[0] @ values**2 - np.trace(state @ observable).real ** 2


def assert_dual(effects, frame):
    product = columns(frame) @ columns(effects).conj().T
    np.testing.assert_allclose(product, np.eye(len(product)), atol=1e-10)


def problem(dim, seed=1):
    return hermitian_noise((dim, dim), seed), random_states(1, dim, seed + 1)[0]


@pytest.mark.parametrize("measurement", [QUBIT, QUTRIT, BIASED])
def test_closed_forms_follow_the_paper(measurement):
    povm = getattr(measurement, "povm", measurement)
    effects, (observable, state) = povm.effects, problem(povm.dim)
    traces, exact = np.einsum("kaa->k", effects).real, povm.probabilities(state)
    rng = np.random.default_rng(1)
    signed, counts = rng.normal(size=len(povm)), rng.multinomial(9, exact)
    for found, weights in [
        (duals.canonical(measurement), 1),
        (duals.average_optimal(measurement), 1 / traces),
        (duals.state_optimal(measurement, state), 1 / exact),
        (duals.optimized(measurement, observable, state), 1 / exact),
        (duals.weighted(measurement, signed), signed),
        (duals.empirical(measurement, exact), 1 / exact),
        (duals.empirical(measurement, counts, bias=5), 1 / (counts + 5 * traces / povm.dim)),
        (duals.empirical(measurement, counts), 1 / (counts + len(povm) * traces / povm.dim)),
        (duals.empirical(measurement, 0 * counts), 1 / traces),
    ]:
        np.testing.assert_allclose(found, equation_13(effects, weights), atol=1e-7)
        assert_dual(effects, found)
        expected = equation_9(effects, observable, state, found)
        assert duals.variance(measurement, observable, state, found) == pytest.approx(expected)


@pytest.mark.parametrize("leak", [0, 1e-7, 1e-3])
def test_state_optimal_with_impossible_outcomes_matches_a_convex_solver(leak):
    import cvxpy as cp

    povm, observable = qmt.povms.pauli(2), hermitian_noise((4, 4), 1)
    ket = np.array([1, leak, 0, 1j]) / np.sqrt(2 + leak**2)
    exact = povm.probabilities(ket)
    assert leak or (exact < 1e-15).sum() == 6
    values = cp.Variable(36)
    unbiased = columns(povm.effects) @ values == observable.ravel()
    least = cp.Problem(cp.Minimize(exact @ cp.square(values)), [unbiased]).solve("CLARABEL")
    frame = duals.state_optimal(povm, ket)
    assert_dual(povm.effects, frame)
    expected = least - (ket.conj() @ observable @ ket).real ** 2
    assert duals.variance(povm, observable, ket, frame) == pytest.approx(expected, rel=1e-6)
    assert duals.variance(povm, "ZZ", ket, frame) < 1e-9 + 100 * leak**2


def test_state_optimal_on_one_qubit_removes_the_noise_of_drawing_a_basis():
    state, weights = random_states(1, 2, 1)[0], np.array([0.3, -1.1, 0.7])
    bloch = np.array([np.trace(state @ SparsePauliOp(axis).to_matrix()).real for axis in "XYZ"])
    observable, frame = dict(zip("XYZ", weights, strict=True)), duals.state_optimal(PAULI, state)
    expected = 3 * weights**2 @ (1 - bloch**2)
    assert duals.variance(PAULI, observable, state, frame) == pytest.approx(expected)


def test_an_effect_that_is_zero_changes_nothing():
    padded, (_, state) = qmt.POVM([np.zeros((2, 2)), *QUBIT.effects]), problem(2)
    optimal = functools.partial(duals.state_optimal, state=state)
    for build in (duals.canonical, duals.average_optimal, optimal):
        np.testing.assert_allclose(build(padded)[1:], build(QUBIT), atol=1e-8)


def test_general_is_the_form_of_appendix_d():
    effects, free = QUTRIT.effects, hermitian_noise((14, 3, 3), 1)
    left, values, right = np.linalg.svd(columns(effects))
    core = left.conj().T @ columns(free) @ right.conj().T
    core[:, :9] = np.diag(1 / values)
    found = duals.general(QUTRIT, free)
    np.testing.assert_allclose(columns(found), left @ core @ right, atol=1e-10)
    np.testing.assert_allclose(duals.general(QUTRIT, found), found, atol=1e-10)


def test_half_sided_inverts_the_channel():
    ideal = qmt.povms.random(2, 8, rank=1, seed=4)
    turn = random_unitary(2, seed=2).power(0.1).data
    noisy = flipped(qmt.POVM(turn @ ideal.effects @ turn.conj().T), 0.05, 0.15)
    channel = columns(ideal.effects) @ columns(noisy.effects).conj().T
    found = duals.half_sided(noisy, ideal)
    np.testing.assert_allclose(channel @ columns(found), columns(ideal.effects), atol=1e-12)
    assert_dual(noisy.effects, found)
    np.testing.assert_allclose(duals.half_sided([PAULI, noisy], [PAULI, ideal])[1,], found)


def test_blocks_in_any_order_match_the_dense_measurement():
    (observable, state), dense = problem(8), SCRAMBLED.to_povm()
    best = equation_13(dense.effects, 1 / dense.probabilities(state))
    least = pytest.approx(equation_9(dense.effects, observable, state, best))
    exact = SCRAMBLED.probabilities(state)
    for frame in (
        best,
        duals.state_optimal(SCRAMBLED, state),
        duals.empirical(SCRAMBLED, exact, blocks=[(1, 2, 0)]),
        duals.optimized(SCRAMBLED, observable, state, blocks=[(1, 2, 0)]),
        duals.weighted(SCRAMBLED, 1 / exact),
        duals.general(SCRAMBLED, best),
    ):
        assert duals.variance(SCRAMBLED, observable, state, frame) == least
    plain = equation_9(dense.effects, observable, state, equation_13(dense.effects, 1))
    for frame in (None, duals.canonical(SCRAMBLED), {(1,): duals.canonical(QUBIT)}):
        assert duals.variance(SCRAMBLED, observable, state, frame) == pytest.approx(plain)


def test_blocks_follow_the_correlations_and_use_their_marginals():
    pair, single = random_states(1, 4, 1)[0], random_states(1, 2, 2)[0]
    state = np.einsum("acdf,be->abcdef", pair.reshape(2, 2, 2, 2), single).reshape(8, 8)
    povm = qmt.ProductPOVM([BIASED.povm, QUBIT, PAULI])
    found = duals.empirical(povm, povm.probabilities(state), blocks=2)
    assert list(found) == [(0, 2), (1,)]
    joint = qmt.ProductPOVM([BIASED.povm, PAULI]).to_povm()
    expected = equation_13(joint.effects, 1 / joint.probabilities(pair))
    np.testing.assert_allclose(found[0, 2], expected, atol=1e-6)


@pytest.mark.parametrize("unit_trace", [True, False])
def test_no_block_of_optimized_duals_can_be_improved(unit_trace):
    import cvxpy as cp

    povms, (observable, state) = [QUBIT, BIASED.povm], problem(4)
    found = duals.optimized(povms, observable, state, blocks=1, unit_trace=unit_trace)
    reached = duals.variance(povms, observable, state, found)
    exact = qmt.ProductPOVM(povms).probabilities(state)
    marginal = duals.variance(povms, observable, state, duals.empirical(povms, exact, blocks=1))
    assert duals.variance(povms, observable, state, duals.state_optimal(povms, state)) < reached
    assert reached < 0.99 * marginal
    paulis = np.array([SparsePauliOp(letter).to_matrix() for letter in "IXYZ"])
    terms = np.einsum("abcd,pca,qdb->pq", observable.reshape(2, 2, 2, 2), paulis, paulis).real / 4
    for qubit in range(2):
        tables = [born(paulis, found[q,]) for q in range(2)]
        tables[qubit] = free = cp.Variable(tables[qubit].shape)
        constraints = [free @ born(paulis, povms[qubit].effects).T == 2 * np.eye(4)]
        constraints += [free[0] == 1] * unit_trace
        cost = cp.sum(cp.multiply(exact.reshape(6, 7), cp.square(tables[1].T @ terms @ tables[0])))
        least = cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL")
        assert reached == pytest.approx(least - np.trace(state @ observable).real ** 2, rel=1e-5)


def test_optimized_duals_on_scrambled_blocks_and_on_a_stabiliser():
    observable, state = problem(8)
    frames = [
        duals.optimized(SCRAMBLED, [observable], state, blocks=[(1,)]),
        duals.empirical(SCRAMBLED, SCRAMBLED.probabilities(state), blocks=2),
    ]
    tuned, marginal = (duals.variance(SCRAMBLED, observable, state, frame) for frame in frames)
    assert tuned < marginal
    ket = Statevector.from_label("r0")
    frame = duals.optimized([PAULI] * 2, "YZ", ket, blocks=1)
    assert duals.variance([PAULI] * 2, "YZ", ket, frame) < 1e-9


def test_shadow_reaches_the_predicted_variance():
    povms, (observable, state), shots = [QUBIT, BIASED.povm, PAULI], problem(8), 200_000
    exact = qmt.ProductPOVM(povms).probabilities(state)
    joint = np.random.default_rng(1).choice(len(exact), shots, p=exact)
    outcomes = np.stack([joint % 7, joint // 7 % 6, joint // 42], axis=1)
    frame = duals.optimized(povms, observable, state, blocks=[(2, 1)])
    estimate = qmt.Shadow(povms, outcomes).estimate(observable, duals=frame)
    predicted = duals.variance(povms, observable, state, frame)
    assert estimate.stderr**2 * shots == pytest.approx(predicted, rel=0.05)
    assert abs(estimate.value - np.trace(state @ observable).real) < 4 * estimate.stderr


def test_ising_chain_variances():
    terms = [("ZZ", [q, q + 1], -1) for q in range(7)] + [("X", [q], -1) for q in range(8)]
    energy = SparsePauliOp.from_sparse_list(terms, 8)
    ground, povm = np.linalg.eigh(energy.to_matrix())[1][:, 0], qmt.ProductPOVM([PAULI] * 8)
    exact = povm.probabilities(ground)
    frames = [None, *(duals.empirical(povm, exact, blocks=size) for size in (1, 2, 4))]
    found = [duals.variance(povm, energy, ground, frame) for frame in frames]
    assert found == pytest.approx([81.9, 84.1, 58.4, 52.1], abs=0.05)


@pytest.mark.parametrize(
    ("qubits", "draws", "medians"),
    [(1, 200, [0.69, 0.69]), (2, 100, [0.64, 0.78]), (3, 40, [0.52, 0.86]), (4, 16, [0.44, 0.89])],
)
def test_medians_of_figure_3(qubits, draws, medians):
    povm, rng, ratios = qmt.ProductPOVM([PAULI] * qubits), np.random.default_rng(qubits), []
    for state in random_states(draws, povm.dim, rng):
        basis = random_unitary(povm.dim, seed=rng).data
        observable = basis * rng.uniform(-5, 5, povm.dim) @ basis.conj().T
        local = duals.empirical(povm, povm.probabilities(state), blocks=1)
        frames = (None, duals.state_optimal(povm, state), local)
        plain, *others = (duals.variance(povm, observable, state, frame) for frame in frames)
        ratios.append(np.divide(others, plain))
    # The reference medians come from 40 other draws, so both sides have a sampling error.
    stderr = np.sqrt(np.pi / 2 * (1 / 40 + 1 / draws)) * np.std(ratios, axis=0)
    assert (np.abs(np.median(ratios, axis=0) - medians) < 3 * stderr + 0.005).all()


INCOMPLETE = qmt.RandomizedMeasurement.pauli([0.5, 0, 0.5])
SIX = np.ones(6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: duals.canonical(INCOMPLETE), "span 3 of 4"),
        (lambda: duals.variance([PAULI, INCOMPLETE], "ZZ", np.eye(4)[0]), r"qubits \(1,\) is not"),
        (lambda: duals.canonical("XYZ"), "give a POVM"),
        (lambda: duals.canonical([PAULI.effects]), "An entry of povm"),
        (lambda: duals.variance(PAULI, "Z", [1, 0], PAULI.effects), "no dual frame"),
        (lambda: duals.variance(QUBIT, "Z", [1, 0], duals.canonical(QUBIT).conj()), "no dual"),
        (lambda: duals.variance(QUBIT, "Z", [1, 0], PAULI.effects), "one per outcome"),
        (lambda: duals.variance(QUTRIT, np.eye(2), [1, 0, 0]), "3 × 3"),
        (lambda: duals.variance([PAULI] * 20, "Z" * 20, [1, 0]), "GiB"),
        (lambda: duals.state_optimal([PAULI] * 7, np.eye(128)[0]), "smaller blocks"),
        (lambda: duals.weighted(PAULI, [1, 1, 1, 1, 0, 0]), "singular"),
        (lambda: duals.weighted(PAULI, [1, 1, 1, 1, -2, -2]), "singular"),
        (lambda: duals.weighted(PAULI, [1, 1]), "each of the 6"),
        (lambda: duals.weighted(SCRAMBLED, {(0, 2): SIX}), "no block"),
        (lambda: duals.weighted([PAULI] * 2, {0: SIX}), "no block"),
        (lambda: duals.empirical([PAULI] * 2, np.ones(36), blocks=[(0, 1), (1,)]), "no block"),
        (lambda: duals.empirical(PAIR, np.ones(18), blocks=1), "joint over 2"),
        (lambda: duals.empirical(PAULI, -SIX), "negative"),
        (lambda: duals.empirical(PAULI, SIX / 2), "sum to 3"),
        (lambda: duals.empirical(PAULI, SIX / 6, bias=3), "holds probabilities"),
        (lambda: duals.empirical(PAULI, SIX, bias=-1), "bias is -1"),
        (lambda: duals.empirical(PAULI, 0 * SIX, bias=0), "all zero"),
        (lambda: duals.half_sided(PAULI, QUBIT), "same blocks"),
        (lambda: duals.half_sided(PAULI, qmt.POVM(PAULI.effects[[0, 2, 1, 3, 4, 5]])), "singular"),
        (lambda: duals.optimized(PAULI, [], [1, 0]), "empty"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qmt.InputError, match=message):
        call()
