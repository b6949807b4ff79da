import numpy as np
import pytest
from backends.cases import tilted_chain
from qiskit_aer import AerSimulator

import qmt_plugin as qmt

NOISELESS = 10**15
BASIS = qmt.povms.random(4, 4, rank=1, seed=7)


def run(povm, shots=NOISELESS, seed=1, probes=None, entangled=False, **options):
    experiment = qmt.CompressiveTomography(dim=povm.dim, probes=probes, entangled=entangled)
    return experiment.run(qmt.SimulatedDetector(povm), shots=shots, seed=seed, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "outcomes", "rank", "low", "high"),
    [(4, 4, 1, 7, 9), (4, 12, 1, 10, 10), (4, 32, 1, 11, 11), (4, 12, 2, 14, 14), (3, 27, 1, 7, 8)],
)
def test_probe_counts_match_a_convex_solver(dim, outcomes, rank, low, high):
    """The ranges were measured with CVXPY, on other draws. A draw moves the count by about 1."""
    counts = []
    for seed in range(3):
        povm = qmt.povms.random(dim, outcomes, rank=rank, seed=seed)
        result = run(povm, seed=seed, entangled=True)
        assert result.certified
        assert qmt.distance(result.povm, povm) < 2e-3
        counts.append(result.num_probes)
    assert low - 0.7 <= np.mean(counts) <= high + 0.7


def test_full_rank_needs_every_probe_also_with_shot_noise():
    povm = qmt.POVM(0.7 * qmt.povms.random(3, 3, seed=1).effects + 0.1 * np.eye(3))
    for shots in (10**4, NOISELESS):
        assert [run(povm, shots, seed).num_probes for seed in range(3)] == [9, 9, 9]


def test_a_limit_or_an_empty_pool_is_not_a_certificate():
    pool = qmt.probes.haar(4, 5, seed=1)
    for result in (run(BASIS, max_probes=5, batch_size=2), run(BASIS, probes=pool, batch_size=2)):
        assert not result.certified
        assert [entry.num_probes for entry in result.history] == [2, 4, 5]
        assert "NOT CERTIFIED" in str(result)
    assert result.data.probes.states == pytest.approx(pool.states)


def test_each_batch_is_one_call_and_the_seed_fixes_the_probes():
    calls = []

    def bench(probes, shots):
        calls.append(len(probes))
        return qmt.SimulatedDetector(BASIS)(probes, shots, seed=1)

    result = qmt.CompressiveTomography(dim=4).run(bench, shots=10**6, seed=1, batch_size=4)
    assert result.certified
    assert calls == [4] * len(result.history)
    first = run(BASIS, max_probes=3).data.probes.kets
    assert result.data.probes.kets[:3] == pytest.approx(first)


@pytest.mark.parametrize("entangled", [False, True])
def test_probes_are_products_by_default(entangled):
    povm = qmt.povms.random(6, 2, seed=1)
    kets = run(povm, entangled=entangled, max_probes=3, batch_size=3).data.probes.kets
    assert np.linalg.matrix_rank(kets.reshape(3, 3, 2)).tolist() == [1 + entangled] * 3


def test_the_prediction_error_exposes_a_poor_unique_fit_and_can_extend_the_run():
    early = run(BASIS, 300, batch_size=3)
    late = run(BASIS, 300, batch_size=3, max_prediction_error=0.06)
    assert early.certified
    assert early.history[-1].prediction_error > 2 * early.history[-1].shot_noise
    assert late.history[-1].prediction_error <= 0.06
    assert qmt.distance(late.povm, BASIS) < qmt.distance(early.povm, BASIS)


@pytest.mark.parametrize(("sdk", "entangled"), [("aer", False), ("aer", True), ("qibo", False)])
def test_simulators(sdk, entangled):
    import qibo

    backend = AerSimulator() if sdk == "aer" else qibo.construct_backend("numpy")
    experiment = qmt.CompressiveTomography([0, 1], tilted_chain(2), entangled=entangled)
    result = experiment.run(backend, shots=20_000, seed=1, batch_size=6)
    assert result.certified
    assert result.num_probes < 16
    assert qmt.distance(result.povm, result.ideal) < 0.1


def test_one_qubit_on_the_emulator():
    experiment = qmt.CompressiveTomography([0], tilted_chain(1))
    result = experiment.run(qmt.qibo.emulator(1), shots=20_000, seed=1, batch_size=3)
    assert result.certified
    assert qmt.distance(result.povm, result.ideal) < 0.1


@pytest.mark.parametrize("limit", [1, 12])
def test_the_plot_shows_the_history(limit, tmp_path):
    result = run(BASIS, 1000, max_probes=limit, batch_size=3)
    figure = qmt.plot(result)
    figure.savefig(tmp_path / "history.png", dpi=30)
    assert list(figure.axes[0].lines[0].get_ydata()) == [entry.s_cvx for entry in result.history]


def test_bad_requests_are_refused_before_any_shot():
    def bench(probes, shots):
        raise AssertionError("no shot may be spent")

    for name in ("shots", "batch_size", "threshold", "max_probes", "max_prediction_error"):
        with pytest.raises(qmt.InputError, match=f"{name} is 0"):
            qmt.CompressiveTomography(dim=2).run(bench, **{"shots": 10, name: 0})
    with pytest.raises(qmt.InputError, match="Certifying"):
        qmt.CompressiveTomography(dim=128).run(bench, shots=10)
    with pytest.raises(qmt.InputError, match="entangled is for random"):
        qmt.CompressiveTomography(dim=2, probes=qmt.probes.pauli(1), entangled=True)
