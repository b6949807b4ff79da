import numpy as np
import pytest
from backends.cases import tilted_chain
from qiskit_aer import AerSimulator
from truth import assert_physical, largest_subset_norm

import qmt_plugin as qmt

U, V = (qmt.povms.random(4, 4, rank=1, seed=seed).effects for seed in (3, 4))
BINARY = qmt.POVM([U[0], np.eye(4) - U[0]])
TERNARY = qmt.POVM([0.4 * U[0], 0.5 * V[1], np.eye(4) - 0.4 * U[0] - 0.5 * V[1]])
QUTRIT = qmt.povms.random(3, 3, rank=1, seed=1)


def adaptive(povm, shots, seed, method="mle", **options):
    experiment = qmt.AdaptiveTomography(dim=povm.dim, **options)
    return experiment.run(qmt.SimulatedDetector(povm), total_shots=shots, seed=seed, method=method)


def fixed(povm, shots, seed):
    experiment = qmt.MeasurementTomography(dim=4, probes=qmt.probes.haar(4, 48, seed=seed))
    detector = qmt.SimulatedDetector(povm)
    return experiment.run(detector, shots=shots // 48, seed=seed, method="two-stage")


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("povm", [BINARY, TERNARY])
def test_infidelity_slopes(povm):
    shots = [10**4, 10**6, 10**8]

    def infidelities(run, *options, repeats=10):
        fits = [[run(povm, n, seed, *options).povm for seed in range(repeats)] for n in shots]
        errors = [[1 - qmt.effect_fidelities(fit, povm)[:2] for fit in row] for row in fits]
        return np.mean(errors, axis=1)

    likelihood, paper = infidelities(adaptive, "mle"), infidelities(adaptive, "per-effect")
    for errors, slope in [(likelihood, -1), (paper, -1), (infidelities(fixed, repeats=40), -0.5)]:
        np.testing.assert_allclose(np.polyfit(np.log(shots), np.log(errors), 1)[0], slope, atol=0.1)
    assert (likelihood[:, 0] < 0.7 * paper[:, 0]).all()


@pytest.mark.parametrize("family", ["gpb", "sic", "mub"])
def test_each_family_is_turned_onto_the_eigenvectors(family):
    povm = qmt.povms.random(3, 2, seed=1)
    result = adaptive(povm, 10**10, 1, "per-effect", family=family)
    template = getattr(qmt.probes, family)(3).kets
    blocks = result.data.probes.kets[result.data.adapted_from :].reshape(2, -1, 3)
    for effect, kets in zip(povm.effects, blocks, strict=True):
        assert abs(np.linalg.eigh(effect)[1][:, 0].conj() @ kets[0]) == pytest.approx(1, abs=1e-6)
        overlaps = [np.abs(states @ states.conj().T) for states in (kets, template)]
        np.testing.assert_allclose(*overlaps, atol=1e-12)
    assert qmt.distance(result.povm, povm) < 1e-3


def test_coherent_superpositions_are_what_is_sent_and_fitted():
    fits = []

    def approximate(targets):
        fits.append(qmt.probes.fit_coherent(targets, 2, loss_weight=1, starts=4, seed=1))
        return fits[-1].probes(max_loss=0.9)

    result = adaptive(QUTRIT, 10**7, 1, approximate=approximate)
    sent = np.concatenate([fit.probes(max_loss=0.9).states for fit in fits])
    np.testing.assert_allclose(result.data.probes.states, sent, atol=1e-12)
    assert qmt.distance(result.povm, QUTRIT) < result.error_bound() < 0.03


def test_a_bench_is_asked_for_exactly_the_budget():
    rng, spent = np.random.default_rng(1), []

    def bench(probes, shots):
        spent.append(shots * len(probes))
        return rng.multinomial(shots, probes.probabilities(QUTRIT))

    result = qmt.AdaptiveTomography(dim=3).run(bench, total_shots=10_007, first_share=0.2)
    assert sum(spent) == result.data.counts.sum() == 10_007
    assert result.data.shots[: result.data.adapted_from].sum() == 2001


@pytest.mark.slow
def test_bounds_and_intervals_cover_although_the_probes_adapt():
    hits = []
    for seed in range(60):
        result = adaptive(QUTRIT, 20_000, seed)
        assert largest_subset_norm(result.povm.effects - QUTRIT.effects) < result.error_bound()
        interval, truth = result.interval("effects", samples=50, seed=seed), QUTRIT.effects.real
        hits.append((interval.low.real <= truth) & (truth <= interval.high.real))
    assert 0.92 <= np.mean(hits) <= 0.98


def test_a_refit_still_knows_which_counts_chose_the_probes():
    data = adaptive(QUTRIT, 10**5, 1).data
    rows = np.arange(data.adapted_from, len(data.probes))
    second = qmt.reconstruct(qmt.TomographyData(data.probes.subset(rows), data.counts[rows]))
    radius = second.error_bound() - qmt.distance(second.raw, second.povm)
    refit = qmt.reconstruct(data, probes=data.probes)
    assert refit.error_bound() == pytest.approx(radius + qmt.distance(second.raw, refit.povm))


@pytest.mark.parametrize("sdk", ["aer", "qibo"])
def test_entangled_probes_on_simulators(sdk):
    import qibo

    backend = AerSimulator() if sdk == "aer" else qibo.construct_backend("numpy")
    result = qmt.AdaptiveTomography([0, 1], tilted_chain(2)).run(
        backend, total_shots=115_200, seed=1
    )
    assert_physical(result.povm)
    assert qmt.effect_fidelities(result.povm, result.ideal).min() > 0.998


def test_one_qubit_on_the_emulator():
    experiment = qmt.AdaptiveTomography([0], tilted_chain(1))
    result = experiment.run(qmt.qibo.emulator(1), total_shots=48_000, seed=1)
    assert qmt.distance(result.povm, result.ideal) < 0.03


def test_bad_requests_are_refused_before_any_shot():
    def bench(probes, shots):
        raise AssertionError("no shot may be spent")

    with pytest.raises(qmt.InputError, match="second step would have 10 shots"):
        qmt.AdaptiveTomography(dim=3).run(bench, total_shots=20)
    with pytest.raises(qmt.InputError, match="either physical_qubits"):
        qmt.AdaptiveTomography([0], dim=2)
    with pytest.raises(qmt.InputError, match="has no circuits"):
        qmt.AdaptiveTomography(dim=2).run(AerSimulator(), total_shots=1000)


def test_uncoupled_qubits_are_refused_before_the_first_step(caplog):
    from qiskit.providers.fake_provider import GenericBackendV2

    backend = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=1)
    with caplog.at_level("INFO", "qmt_plugin"), pytest.raises(qmt.InputError, match="couples"):
        qmt.AdaptiveTomography([0, 2]).run(backend, total_shots=7200)
    assert "Job" not in caplog.text
