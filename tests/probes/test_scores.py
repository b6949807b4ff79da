"""Against Xiao et al., Automatica 141, 110296 (2022)."""

import numpy as np
import pytest
from qiskit.quantum_info import pauli_basis
from truth import born, random_states

import qmt_plugin as qmt
from qmt_plugin import ProbeSet, probes

SOLIDS = ["tetrahedron", "octahedron", "cube", "icosahedron", "dodecahedron"]


def design(states):
    dim = states.shape[-1]
    paulis = pauli_basis(dim.bit_length() - 1).to_matrix(array=True) / dim**0.5
    return born(states, paulis)


def by_definition(states):
    x = design(states)
    return len(x) * np.trace(np.linalg.inv(x.T @ x)), np.linalg.cond(x)


def scores(states):
    return states.mse_factor, states.condition_number


@pytest.mark.parametrize(
    ("states", "count", "expected"),
    [
        (probes.sic(4), 16, (304, 5**0.5)),
        (probes.mub(4), 20, (304, 5**0.5)),
        (probes.pauli(2), 36, (400, 3)),
        (probes.gpb(4), 16, (640, ((9 + 73**0.5) / (9 - 73**0.5)) ** 0.5)),
    ],
)
def test_table_1(states, count, expected):
    assert len(states) == count
    assert scores(states) == pytest.approx(expected, rel=1e-12)
    assert by_definition(states.states) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("dim", [2, 3, 4, 5, 8, 9])
def test_theorem_1(dim):
    best = (dim**4 + dim**3 - dim**2, (dim + 1) ** 0.5)
    assert scores(probes.sic(dim)) == pytest.approx(best)
    assert scores(probes.mub(dim)) == pytest.approx(best)
    for other in (probes.gpb(dim), probes.haar(dim, 20 * dim**2, seed=dim)):
        assert np.greater(scores(other), best).all()


@pytest.mark.parametrize("solid", SOLIDS)
def test_theorem_2(solid):
    assert by_definition(probes.platonic(solid, 2).states) == pytest.approx((400, 3))
    for width in (1, 2, 40):
        assert scores(probes.platonic(solid, width)) == pytest.approx((20**width, 3 ** (width / 2)))
    assert np.greater(scores(probes.random_product(2, 2000, seed=len(solid))), (400, 3)).all()


def test_lopsided_product():
    product = ProbeSet.product([ProbeSet(random_states(7, 2, 1, 2)), probes.haar(4, 19, seed=2)])
    assert scores(product) == pytest.approx(by_definition(product.states))


def test_incomplete_probes_score_infinity():
    real = probes.pauli(1).subset([0, 1, 2, 3])
    for states in (real, probes.haar(3, 8, seed=1), ProbeSet.product([probes.pauli(1), real])):
        assert scores(states) == states.sensitivity(0) == (np.inf, np.inf)
        assert states.mse_bound(2, 100) == np.inf


@pytest.mark.parametrize("outcomes", [2, 3, 4, 8])
def test_equation_8_is_attained_and_its_printed_factor_fails_below_four_outcomes(outcomes):
    states, shots = probes.haar(2, 9, seed=3), 50
    rng = np.random.default_rng(outcomes)
    counts = rng.multinomial(shots, [1 / outcomes] * outcomes, size=(20_000, 9))
    errors = np.linalg.pinv(design(states.states)) @ (counts / shots - 1 / outcomes)
    simulated = np.sum(errors**2, axis=(1, 2)).mean()
    assert simulated == pytest.approx(states.mse_bound(outcomes, 9 * shots), rel=0.03)
    printed = (outcomes - 1) / 4 * states.mse_factor / (9 * shots)
    assert (simulated > 1.25 * printed) == (outcomes < 4)


def test_bounds_hold_for_the_estimators():
    states, povm = probes.gpb(3), qmt.povms.random(3, 3, rank=1, seed=1)
    detector, errors = qmt.SimulatedDetector(povm), []
    for seed in range(100):
        data = qmt.TomographyData(states, detector(states, 1000, seed=seed))
        fit = qmt.reconstruct(data, "two-stage")
        errors.append([np.sum(abs(e - povm.effects) ** 2) for e in (fit.raw, fit.povm.effects)])
    raw, physical = (states.mse_bound(3, 9000, estimate=e) for e in ("raw", "two-stage"))
    assert physical == pytest.approx((9 + 6 * 3**0.5 + 1) * raw)
    assert np.less(np.mean(errors, axis=0), (raw, physical)).all()


@pytest.mark.parametrize("states", [probes.sic(2), probes.gpb(4), probes.pauli(2)])
@pytest.mark.parametrize("share", [1e-3, 0.5])
def test_theorem_3(states, share):
    ideal, size, dim = states.states, len(states), states.dim
    low, *_, high = np.linalg.eigvalsh(design(ideal).T @ design(ideal))
    error = share * low / (2 * size)
    bound = states.sensitivity(error)
    margin = (low - 2 * size * error) ** 2
    assert bound.mse_factor == pytest.approx(2 * dim**2 * size**2 * error / margin)
    assert bound.condition_number == pytest.approx(size * (high + low) * error / margin)
    for other in [np.eye(dim) / dim, *(random_states(size, dim, seed) for seed in range(30))]:
        shift = other - ideal
        moved = ideal + error * shift / np.linalg.norm(shift, axis=(1, 2), keepdims=True)
        assert (abs(np.subtract(by_definition(moved), scores(states))) < bound).all()
    assert states.sensitivity(0.51 * low / size) == (np.inf, np.inf)


def test_bad_input():
    with pytest.raises(qmt.InputError, match="error is -1"):
        probes.sic(2).sensitivity(-1)
    with pytest.raises(qmt.InputError, match="estimate is 'mle'"):
        probes.sic(2).mse_bound(2, 100, estimate="mle")
