import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import comb
from scipy.stats import binom, norm, poisson
from truth import assert_physical

import qmt_plugin as qmt
from qmt_plugin import reconstruct_photon_counter
from qmt_plugin.tomography._photon_counter import _solver

MEANS = np.geomspace(0.1, 40, 60)


def true_diagonals(bins, efficiency, cutoff):
    """Light split evenly over click detectors, by inclusion and exclusion."""
    clicks, lit, photons = np.ogrid[: bins + 1, : bins + 1, : cutoff + 1]
    confined = (1 - efficiency + efficiency * lit / bins) ** photons
    return np.sum(comb(bins, clicks) * comb(clicks, lit) * (-1.0) ** (clicks - lit) * confined, 1)


def clicks(means, pulses, bins=4, efficiency=0.6):
    click = 1 - np.exp(-efficiency * means[:, None] / bins)
    return np.random.default_rng(1).multinomial(pulses, binom.pmf(np.arange(bins + 1), bins, click))


@pytest.fixture(scope="module")
def result():
    return reconstruct_photon_counter(MEANS, clicks(MEANS, 100_000))


def test_recovers_a_multiplexed_detector(result):
    errors = abs(result.diagonals - true_diagonals(4, 0.6, result.cutoff))
    assert errors[:, result.informed].max() < 0.02
    assert np.array_equal(np.flatnonzero(result.informed), np.arange(41))
    assert_physical(result.to_povm(20))
    fitted = poisson.pmf(np.arange(result.cutoff + 1), MEANS[:, None]) @ result.diagonals.T
    np.testing.assert_allclose(result.probabilities(MEANS), fitted, atol=1e-6)
    rms = np.sqrt(np.mean((result.counts / 100_000 - fitted) ** 2))
    assert result.rms_residual == pytest.approx(rms, rel=1e-3)
    assert "0 to 40" in str(result)
    assert "larger than shot noise" not in str(result)


def test_cross_validation_beats_both_extremes(result):
    def error(smoothing):
        fit = reconstruct_photon_counter(MEANS, result.counts, smoothing=smoothing)
        return np.linalg.norm((fit.diagonals - true_diagonals(4, 0.6, fit.cutoff))[:, :41])

    assert 3 * error(result.smoothing) < min(error(1e-8), error(1))


@pytest.mark.parametrize(("brightest", "cutoff", "tolerance"), [(4, 16, 1e-5), (40, 75, 2e-3)])
def test_agrees_with_cvxpy_on_every_photon_number(brightest, cutoff, tolerance):
    means, pulses = np.linspace(0, brightest**0.5, 25) ** 2, np.arange(1, 26) * 2000
    counts = clicks(means, pulses)
    fit = reconstruct_photon_counter(means, counts, cutoff=cutoff, smoothing=0.003)
    rows = poisson.pmf(np.arange(cutoff + 1), means[:, None])
    rows[:, -1] += 1 - rows.sum(axis=1)
    x = cp.Variable((cutoff + 1, 5), nonneg=True)
    misfit = np.diag(np.sqrt(pulses / pulses.mean())) @ (rows @ x - counts / pulses[:, None])
    rough = np.diag(np.sqrt(np.arange(1, cutoff + 1))) @ cp.diff(x)
    loss = cp.sum_squares(misfit) + 0.003 * cp.sum_squares(rough)
    cp.Problem(cp.Minimize(1e4 * loss), [cp.sum(x, axis=1) == 1]).solve(cp.CLARABEL)
    np.testing.assert_allclose(fit.diagonals, x.value.T, atol=tolerance)
    if cutoff == 16:
        # Up to here every photon number is a knot, so the two problems are the same.
        optimum, x.value = loss.value, fit.diagonals.T
        assert loss.value - optimum <= fit.optimality_gap < 1e-8


def test_a_thousand_photons():
    means = np.linspace(0, 32, 150) ** 2
    fit = reconstruct_photon_counter(means, clicks(means, 100_000, 8, 0.03))
    assert fit.informed[:1001].all()
    assert abs(fit.diagonals - true_diagonals(8, 0.03, fit.cutoff))[:, fit.informed].max() < 0.02


def test_photon_numbers_that_no_probe_reaches_are_flagged():
    means = np.r_[np.linspace(8, 15, 10), np.linspace(90, 100, 10), 50]
    counts = clicks(means, [10_000] * 20 + [0], efficiency=0.1)
    fit = reconstruct_photon_counter(means, counts, smoothing=1e-3)
    assert fit.informed[[12, 95]].all()
    assert not fit.informed[[0, 1, 50, 110]].any()
    assert np.isfinite(fit.interval(samples=20, seed=1).high).all()


def test_wrong_intensities_are_noticed():
    actual = MEANS * np.random.default_rng(2).normal(1, 0.02, len(MEANS))
    fit = reconstruct_photon_counter(MEANS, clicks(actual, 100_000))
    assert "larger than shot noise" in str(fit)


def test_intervals_match_the_scatter_of_repeated_experiments(result):
    rng = np.random.default_rng(2)
    chances = binom.pmf(np.arange(5), 4, 1 - np.exp(-0.6 * MEANS[:, None] / 4))
    tables = rng.multinomial(100_000, chances, (60, len(MEANS)))
    fits = [reconstruct_photon_counter(MEANS, t, smoothing=result.smoothing) for t in tables]
    interval = result.interval(lambda diagonals: diagonals[1, 1], samples=60, seed=1)
    scatter = np.std([fit.diagonals[1, 1] for fit in fits])
    assert (interval.high - interval.low) / 4 == pytest.approx(scatter, rel=0.3)


PHOTONS = np.arange(120)
DIM = np.geomspace(0.05, 20, 40)


def click_detector(efficiency, dark=0.0):
    silent = (1 - dark) * (1 - efficiency) ** PHOTONS
    return np.array([silent, 1 - silent])


def number_resolving(outcomes, efficiency):
    exact = binom.pmf(np.arange(outcomes - 1)[:, None], PHOTONS, efficiency)
    return np.vstack([exact, binom.sf(outcomes - 2, PHOTONS, efficiency)])


def measured(truth, means, pulses, seed=1, **options):
    chances = np.maximum(poisson.pmf(PHOTONS, means[:, None]) @ truth.T, 0)
    counts = np.random.default_rng(seed).multinomial(pulses, chances / chances.sum(1)[:, None])
    return reconstruct_photon_counter(means, counts, **options)


@pytest.mark.slow(cases=2)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("truth", "means", "pulses", "smoothing", "widest"),
    [
        pytest.param(click_detector(0.9), DIM, 50_000, "auto", 0.004, id="efficient"),
        pytest.param(click_detector(0.1, 0.01), DIM, 1000, "auto", 0.1, id="dark-counts"),
        pytest.param(click_detector(0.99), DIM[::7], 10**5, "auto", 0.02, id="few-probes"),
        pytest.param(click_detector(0.9), DIM, 50_000, 0.3, 0.04, id="oversmoothed"),
        pytest.param(true_diagonals(4, 0.8, 119), DIM, 10**7, 1e-5, 0.015, id="multiplexed"),
        pytest.param(number_resolving(3, 0.95), DIM, 10**4, "auto", 0.015, id="number-resolving"),
    ],
)
def test_intervals_cover_the_truth(truth, means, pulses, smoothing, widest):
    covered, widths = [], []
    for seed in range(20):
        fit = measured(truth, means, pulses, seed, smoothing=smoothing)
        interval = fit.interval(samples=20, seed=seed)
        assert np.array_equal(interval.value, fit.diagonals)
        assert np.all((interval.low <= interval.value) & (interval.value <= interval.high))
        true = truth[:, : fit.cutoff + 1].clip(0, 1)
        covered.append((interval.low <= true) & (true <= interval.high))
        widths.append((interval.high - interval.low)[:, fit.informed].mean())
    coverage = np.mean(covered, axis=0)[:, fit.informed]
    assert coverage.mean() >= 0.95
    # The worst entries, just above 0, are covered in about 86% of runs, and 20 runs scatter by 8%.
    assert coverage.min() >= 0.7
    assert np.mean(widths) < widest


@pytest.mark.filterwarnings("error")
def test_the_interval_of_an_efficiency_holds_the_bias():
    covered = 0
    for seed in range(20):
        fit = measured(click_detector(0.8, 0.01), DIM, 10**5, seed, smoothing=0.03)
        interval = fit.interval(lambda d: 1 - d[0, 1] / d[0, 0], samples=20, seed=seed)
        covered += interval.low <= 0.8 <= interval.high
        assert interval.high - interval.low < 1.5 * abs(interval.value - 0.8)
    assert covered >= 18


@pytest.mark.filterwarnings("error")
def test_entries_that_are_not_informed_do_not_look_measured():
    fit = measured(click_detector(0.1), DIM, 10**4)
    interval = fit.interval(samples=20, seed=1)[:, ~fit.informed]
    assert np.all((interval.low == 0) & (interval.high == 1))
    with pytest.warns(qmt.QMTWarning, match="not informed") as caught:
        fit.interval(lambda d: d[1, 30] - d[1, 31], samples=20, seed=1)
    assert caught[0].filename == __file__
    # These read every column, but the uninformed ones do not matter to them.
    fit.interval(lambda d: d[1] @ poisson.pmf(np.arange(d.shape[1]), 3), samples=20, seed=1)
    fit.interval(np.sum, samples=20, seed=1)


def test_a_complex_function_has_an_interval_for_each_part(result):
    parts = result.interval(lambda d: d[1, 1:3], samples=20, seed=1)
    joined = result.interval(lambda d: d[1, 1:3] @ [1, 1j], samples=20, seed=1)
    np.testing.assert_allclose([joined.low, joined.high], np.dot([parts.low, parts.high], [1, 1j]))


def test_peaks_that_the_probes_cannot_resolve_give_a_warning():
    fit = measured(number_resolving(9, 0.9), DIM, 1000)
    with pytest.warns(qmt.QMTWarning, match="sharper than the probes resolve"):
        fit.interval(samples=20, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        efficiency = fit.interval(lambda d: d[1, 1], samples=20, seed=1)
    assert efficiency.low < 0.9 < efficiency.high


def test_wrong_intensities_widen_the_intervals_and_give_a_warning():
    actual = MEANS * np.random.default_rng(2).normal(1, 0.02, len(MEANS))
    fit = reconstruct_photon_counter(MEANS, clicks(actual, 10**6))
    with pytest.warns(qmt.QMTWarning, match="as much as shot noise"):
        interval = fit.interval(samples=20, seed=1)[:, :10]
    truth = true_diagonals(4, 0.6, 9).clip(0, 1)
    assert np.mean((interval.low <= truth) & (truth <= interval.high)) >= 0.9


def test_an_unfinished_solve_gives_no_result(monkeypatch):
    monkeypatch.setattr(_solver, "_MAX_STEPS", 3)
    with pytest.raises(qmt.SolverError, match="could not be certified"):
        reconstruct_photon_counter(MEANS, clicks(MEANS, 1000), smoothing=0.01)


def test_plot_holds_the_outcome_curves(result):
    figure = qmt.plot(result)
    assert np.array_equal([line.get_ydata() for line in figure.axes[0].lines], result.diagonals)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_table_takes_labels_from_an_array(tmp_path):
    np.savez(tmp_path / "light.npz", mean_photon_numbers=MEANS, counts=clicks(MEANS, 1000))
    data, labels = qmt.read_counts(tmp_path / "light.npz"), np.array(list("abcde"))
    fit = reconstruct_photon_counter(data, smoothing=0.01, outcome_labels=labels)
    assert fit.outcome_labels == tuple("abcde")


def test_oxford_time_multiplexed_detector(device_data):
    table = np.loadtxt(device_data / "oxford_tmd_coherent" / "Feb08_trial2.csv", delimiter=",")
    fit = reconstruct_photon_counter(table[:, 0], table[:, 1:])
    assert fit.diagonals[1, 1] == pytest.approx(0.5, abs=0.02)
    assert fit.rms_residual <= 0.002
    assert len(qmt.plot(fit).axes[0].lines) == 9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cutoff": 45}, "cut-off of at least 66"),
        ({"smoothing": 0}, "positive number"),
        ({"smoothing": "cv"}, "'auto'"),
        ({"mean_photon_numbers": 1j * MEANS}, "not the amplitude"),
        ({"mean_photon_numbers": MEANS[1:]}, "one row per probe"),
        ({"mean_photon_numbers": np.ones(60)}, "different intensities"),
        ({"mean_photon_numbers": 1e7 * MEANS}, "units"),
        ({"counts": np.ones((60, 1))}, "one column"),
        ({"counts": np.full((60, 2), 0.5)}, "whole numbers"),
    ],
)
def test_bad_input(change, message):
    arguments = {"mean_photon_numbers": MEANS, "counts": clicks(MEANS, 100)}
    with pytest.raises(qmt.InputError, match=message):
        reconstruct_photon_counter(**arguments | change)


def test_a_million_photons_take_few_knots_and_are_saved_by_those(tmp_path):
    means, unseen = np.geomspace(1, 1e6, 150), np.geomspace(3, 9e5, 40)
    bright = reconstruct_photon_counter(means, clicks(means, 200_000, 12, 1e-4))
    truth = binom.pmf(np.arange(13), 12, -np.expm1(-1e-4 * unseen[:, None] / 12))
    assert np.abs(bright.probabilities(unseen) - truth).sum(axis=1).max() / 2 < 0.01
    qmt.save(bright, path := tmp_path / "bright.json")
    assert path.stat().st_size < 500_000
    np.testing.assert_allclose(qmt.load(path).probabilities(unseen), bright.probabilities(unseen))


def test_the_knots_find_a_sharp_step_in_bright_light():
    means = np.linspace(1, 200, 400) ** 2
    chances = poisson.sf(20_000, means)
    counts = np.random.default_rng(1).multinomial(10**5, np.column_stack([1 - chances, chances]))
    unseen = np.linspace(19_000, 21_000, 31)
    found = reconstruct_photon_counter(means, counts).probabilities(unseen)[:, 1]
    assert np.abs(found - poisson.sf(20_000, unseen)).max() < 0.01


def test_the_vacuum_is_not_informed_without_a_dim_probe():
    means = np.linspace(20, 60, 30)
    result = reconstruct_photon_counter(means, clicks(means, 10**5, efficiency=0.1))
    assert not result.informed[:8].any()
    assert result.informed[25:55].all()
    with pytest.warns(qmt.QMTWarning, match="No probe decides"):
        result.probabilities([0])


@pytest.mark.parametrize(("centre", "width", "scan"), [(1e4, 200, 1000), (1e6, 3000, 10_000)])
def test_a_narrow_scan_of_a_comparator_in_bright_light(centre, width, scan):
    means = np.linspace(centre - scan, centre + scan, 41)
    ones = np.random.default_rng(1).binomial(
        10**5, norm.cdf(means, centre, (width**2 + means) ** 0.5)
    )
    result = reconstruct_photon_counter(means, np.column_stack([10**5 - ones, ones]))
    photons = np.flatnonzero(result.informed)
    assert len(photons) > scan
    assert np.abs(result.diagonals[1, photons] - norm.cdf(photons, centre, width)).max() < 0.02
