import numpy as np
import pytest
from truth import flipped, largest_subset_norm, random_states, sampled

import qmt_plugin as qmt


def moved(result):
    return largest_subset_norm(result.raw - result.povm.effects)


@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_fixed_shot_bound_follows_its_formula(qubits):
    dim, shots = 2**qubits, 5000
    povm = qmt.povms.random(dim, dim, rank=1, seed=1)
    result = qmt.reconstruct(sampled(povm, qmt.probes.pauli(qubits), shots, seed=2))
    variance = 10**qubits / (4 * shots * 6**qubits)
    radius = np.sqrt(2 * variance * np.log(2**dim * dim / 0.1))
    assert moved(result) > 1e-4
    assert result.error_bound(0.9) == pytest.approx(radius + moved(result))


@pytest.mark.parametrize("product", [True, False])
def test_fixed_shot_bound_weighs_each_probes_shots(product):
    factors = [qmt.ProbeSet(random_states(9, 2, seed)) for seed in (1, 2)]
    probes = qmt.ProbeSet.product(factors)
    probes = probes if product else qmt.ProbeSet(probes.states)
    shots = np.random.default_rng(3).integers(10**3, 10**6, 81)
    result = qmt.reconstruct(sampled(qmt.povms.bell(), probes, shots, seed=4))
    duals = np.linalg.pinv(probes.states.conj().reshape(81, 16)).T.reshape(81, 4, 4)
    variance = np.linalg.norm(np.tensordot(1 / shots, duals @ duals, 1), 2) / 4
    radius = np.sqrt(2 * variance * np.log(16 * 4 / 0.05))
    assert result.error_bound(0.95) == pytest.approx(radius + moved(result))


def theorem_shots(bound, local, error, outcomes, dim, delta):
    """Eqs. 11, 12, 27, 28 and 36 of the paper."""
    n = int(np.log2(dim))
    if bound == "theorem-3":
        size = 10**n + 4**n * error / 6 if local else dim**3 + dim**2 * (1 + error / 6)
        return 8 * size / error**2 * np.log(2 ** (outcomes + 1) * dim / delta)
    small = max(1 / 6 if local else 1 / (3 * outcomes), np.sqrt(dim) / (6 * outcomes)) * error
    size = 5**n + 2**n * small if local else dim**2 + dim * (1 + small)
    return 8 * outcomes**2 * size / error**2 * np.log(4 * outcomes * dim / delta)


@pytest.mark.parametrize("bound", ["theorem-3", "theorem-4"])
@pytest.mark.parametrize("probes", [qmt.probes.pauli(2), qmt.probes.sic(3), qmt.probes.sic(8)])
def test_theorems_follow_the_paper(bound, probes):
    local = len(probes.factors) > 1
    shots = qmt.plan_shots(probes, 4, error=0.05, confidence=0.99, bound=bound)
    assert shots == np.ceil(theorem_shots(bound, local, 0.05, 4, probes.dim, 0.01) / len(probes))
    povm = qmt.povms.random(probes.dim, 4, rank=2, seed=1)
    result = qmt.reconstruct(sampled(povm, probes, shots, seed=2))
    kind = "operational" if bound == "theorem-3" else "average-tv"
    expected = 0.025 + qmt.distance(result.raw, result.povm, kind)
    assert result.error_bound(0.99, bound=bound) == pytest.approx(expected, rel=1e-4)


def test_theorems_refuse_other_probes():
    probes = qmt.probes.pauli(1).subset([0, 1, 2, 4])
    result = qmt.reconstruct(sampled(qmt.povms.sic(), probes, 1000, seed=1))
    with pytest.raises(qmt.InputError, match="only for a 2-design"):
        result.error_bound(0.95, bound="theorem-3")


UNIFORM = qmt.POVM([np.eye(2) / 2] * 2)
LOPSIDED = flipped(qmt.povms.random(4, 4, rank=1, seed=1))


@pytest.mark.parametrize(
    ("povm", "probes", "shots"),
    [
        (UNIFORM, qmt.probes.pauli(1), 100),
        (UNIFORM, qmt.probes.pauli(1), [20, 5000, 5000, 300, 5000, 5000]),
        (LOPSIDED, qmt.probes.tetrahedron(2), 500),
        (qmt.povms.sic(3), qmt.ProbeSet(random_states(30, 3, seed=1, rank=2)), 3000),
    ],
)
def test_bound_covers_the_truth_without_being_idle(povm, probes, shots):
    results = [qmt.reconstruct(sampled(povm, probes, shots, seed)) for seed in range(150)]
    errors = np.array([largest_subset_norm(r.povm.effects - povm.effects) for r in results])
    bounds = np.array([result.error_bound(0.9) for result in results])
    assert np.mean(errors <= bounds) >= 0.9
    assert np.median(bounds) < 5 * np.quantile(errors, 0.9)


@pytest.mark.parametrize("bound", ["fixed-shot", "theorem-3", "theorem-4"])
def test_bounds_cover_randomly_drawn_probes(bound):
    probes, rng = qmt.probes.pauli(2), np.random.default_rng(1)
    kind = "average-tv" if bound == "theorem-4" else "operational"
    for _ in range(40):
        counts = sampled(LOPSIDED, probes, rng.multinomial(10**5, [1 / 36] * 36), rng).counts
        result = qmt.reconstruct(qmt.TomographyData(probes, counts, sampling="random"))
        assert qmt.distance(result.povm, LOPSIDED, kind) < result.error_bound(bound=bound) < 0.5


def test_too_few_shots_give_the_trivial_bound():
    drawn = qmt.TomographyData(qmt.probes.pauli(1), np.eye(6, 2), sampling="random")
    for data in (drawn, sampled(LOPSIDED, qmt.probes.pauli(2), 1, seed=1)):
        result = qmt.reconstruct(data)
        assert result.error_bound() == result.error_bound(bound="theorem-3") == 1
        assert "too few shots" in str(result)


@pytest.mark.parametrize("distance", ["average", "operational"])
def test_planned_shots_reach_the_error(distance):
    probes = qmt.probes.pauli(2)
    shots = qmt.plan_shots(probes, 4, error=0.05)
    assert shots == np.ceil(2 * 100 * np.log(16 * 4 / 0.05) / 0.05**2 / 36)
    assert 4 * shots < qmt.plan_shots(probes, 4, error=0.05, bound="theorem-3")
    result = qmt.reconstruct(sampled(qmt.povms.bell(), probes, shots, seed=1), distance=distance)
    assert 0.025 < result.error_bound(0.95) <= 0.05


@pytest.mark.parametrize("confidence", [0, 1, 95, float("nan"), "0.95"])
def test_confidence_must_be_a_probability(confidence):
    result = qmt.reconstruct(sampled(UNIFORM, qmt.probes.pauli(1), 10, seed=1))
    with pytest.raises(qmt.InputError, match="between 0 and 1"):
        result.error_bound(confidence)
