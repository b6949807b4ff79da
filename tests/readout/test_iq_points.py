"""IQ points and further outcomes, against Gaussian theory and real devices' shots."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import qmt_plugin as qmt

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

REAL = Path(__file__).parents[3] / "shared" / "data" / "iq_points"
needs_real_points = pytest.mark.skipif(not REAL.is_dir(), reason="needs ../shared/data/iq_points")
CENTRES = np.array([2 - 1j, 5 + 2j, 0.5 + 3j])
THREE = np.array([[0.96, 0.05, 0.02], [0.03, 0.90, 0.13], [0.01, 0.05, 0.85]])


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def clouds(rng, levels=2, shots=4000):
    return CENTRES[:levels, None] + noise(rng, levels, shots)


def real(name):
    return np.load(REAL / f"{name}.npy") @ [1, 1j]


def weights(model, points):
    (cluster,) = model._level_clusters
    return (cluster.duals[0] - cluster.duals[1])[cluster.clouds.cells(points.ravel())].reshape(
        points.shape
    )


def assert_near(estimates, truths, most):
    for estimate, truth in zip(estimates, truths, strict=True):
        assert abs(estimate.value - truth) < 3.7 * estimate.stderr < 3.7 * most


@pytest.mark.parametrize(
    ("distance", "best"), [(2, 0.81686), (3, 0.24571), (4, 0.07365), (6, 0.00417)]
)
def test_gaussian_clouds_get_the_least_variance(distance, best):
    rng, centres = np.random.default_rng(1), np.array([[0], [distance]]) * np.exp(2j)
    model = qmt.ReadoutModel.from_iq({0: 1e-7 * (centres + noise(rng, 2, 50_000))})
    along = np.linspace(-7, 7, 20_001)
    density = np.exp(-(along**2) / 2) / np.exp(-(along**2) / 2).sum()
    each = weights(model, 1e-7 * (centres + along * np.exp(2j)))
    means = each @ density
    assert np.mean(each**2 @ density - means**2) / (np.diff(means) / 2) ** 2 == pytest.approx(
        best, rel=0.03
    )


def parity_variance(variances, weight):
    return (1 + variances.mean()) ** weight + (np.diff(variances)[0] / 2) ** weight - 1


def thresholded(train, test):
    """Classify points by the best threshold across the axis of others."""
    axis = np.conj(np.diff(train.mean(axis=1)))
    cuts = np.sort((train * axis).real.ravel())[50:-50:10]
    below = (
        np.array([np.searchsorted(np.sort(row), cuts) for row in (train * axis).real])
        / train.shape[1]
    )
    cut = cuts[np.argmax((below[0] - below[1]) ** 2 / np.sum(below * (1 - below), axis=0))]
    return (test * axis).real < cut


@needs_real_points
@pytest.mark.parametrize(
    ("name", "index", "threshold", "gains", "errors"),
    [
        ("iq_readout_three_states", np.s_[:2], 0.0686, (1.14, 1.17), (0.01, 0.01)),
        ("qibocal_2023_four_qubits", 0, 0.4994, (1.21, 1.47), (0.04, 0.09)),
        ("qibocal_2023_four_qubits", 3, 1.4768, (1.71, 3.7), (0.10, 0.5)),
        ("ibmq_bogota_pairs", np.s_[1, :, :, 0], 0.5469, (1.46, 2.2), (0.08, 0.2)),
    ],
)
def test_the_gains_over_the_best_threshold_on_real_points(name, index, threshold, gains, errors):
    """The gains are those of eight strips over a threshold with this variance."""
    points = real(name)[index].reshape(2, -1)
    folds = [(np.delete(points, np.s_[k::5], axis=1), points[:, k::5]) for k in range(5)]
    soft = np.hstack([weights(qmt.ReadoutModel.from_iq({0: train}), test) for train, test in folds])
    hard = np.hstack([thresholded(*fold) for fold in folds])
    soft, hard = (own.var(axis=1) / (np.diff(own.mean(axis=1)) / 2) ** 2 for own in (soft, hard))
    assert soft.mean() < hard.mean()
    for weight, gain, error in zip((4, 10), gains, errors, strict=True):
        found = parity_variance(np.full(2, threshold), weight) / parity_variance(soft, weight)
        assert found > gain - error


def even_strings(rng, shots, width, leakage=0.0):
    levels = rng.integers(2, size=(shots, width))
    levels[:, 0] ^= levels.sum(axis=1) % 2
    return levels + (levels & (rng.random(levels.shape) < leakage))


@needs_real_points
@pytest.mark.parametrize(("levels", "runs"), [(2, 200), (3, 40)])
def test_a_parity_of_weight_ten_in_resampled_experiments(levels, runs):
    rng, points, found = np.random.default_rng(1), real("iq_readout_three_states")[:levels], []
    leakage = 0.02 * (levels == 3)
    for _ in range(runs):
        drawn = {q: points[:, rng.integers(50_000, size=2000)] for q in range(10)}
        model, state = qmt.ReadoutModel.from_iq(drawn), even_strings(rng, 4000, 10, leakage)
        shots = points[state, rng.integers(50_000, size=state.shape)]
        found.append(
            model.expectation_value(shots, ["Z" * 10, "I" * 9 + "2"][: levels - 1], range(10))
        )
        if leakage:
            found[-1].append(model.expectation_value(shots, "Z" * 10, range(10), leaked="discard"))
    truths = [(1 - leakage / 2) ** 10, leakage / 2, 1][: len(found[0])]
    scores = np.array(
        [[(e.value - t) / e.stderr for e, t in zip(run, truths, strict=True)] for run in found]
    )
    assert np.abs(scores.mean(axis=0)).max() < 3 / np.sqrt(runs)
    assert 0.92 <= np.mean(np.abs(scores) < 1.96) <= 0.98 + 0.02 * (levels == 3)


def test_every_label_of_a_lopsided_state_with_three_levels(tmp_path):
    rng, chances = (
        np.random.default_rng(2),
        np.array([[0.3, 0.1, 0.05], [0.15, 0.2, 0], [0.02, 0.08, 0.1]]),
    )
    points = {"a": clouds(rng, 3), 7: 1j * clouds(rng, 3)}
    qmt.save(qmt.ReadoutModel.from_iq(points), tmp_path / "model.json")
    model = qmt.load(tmp_path / "model.json")
    levels = np.transpose(np.divmod(rng.choice(9, 20_000, p=chances.ravel()), 3))[:, ::-1]
    shots = (CENTRES[levels] + noise(rng, *levels.shape)) * [1j, 1]
    values = {"I": [1, 1, 1], "Z": [1, -1, 0], "0": [1, 0, 0], "1": [0, 1, 0], "2": [0, 0, 1]}
    labels = ["IZ", "Z2", "20", "0I", "1Z", "22"]
    truths = [np.array(values[left]) @ chances @ values[right] for left, right in labels]
    assert_near(model.expectation_value(shots, labels, [7, "a"]), truths, 0.012)
    kept = model.expectation_value(
        shots, [{"IZ": 1, "II": 2}, "10"], {0: 7, 1: "a"}, leaked="discard"
    )
    assert_near(kept, [2 + 0.15 / 0.75, 0.15 / 0.75], 0.015)
    assert len(model.expectation_value(shots.reshape(4, -1, 2), "ZZ", [7, "a"])) == 4
    assert "P(not 2|2)" in str(model)
    figure = qmt.plot(model)
    assert {"Weight for Z", "Assignment matrix", "Qubit a"} <= {
        ax.get_title() for ax in figure.axes
    }
    pyplot.close(figure)


def test_a_three_by_three_matrix_and_counts_with_a_third_outcome():
    strings = [f"{a}{b}" for a in range(3) for b in range(3)]
    joint = np.kron(THREE, THREE[[1, 0, 2]][:, [1, 0, 2]])
    tables = {
        probe: dict(zip(strings, np.rint(10**4 * column).astype(int).tolist(), strict=True))
        for probe, column in zip(strings, joint.T, strict=True)
    }
    given = qmt.ReadoutModel.from_assignment({1: THREE, 0: THREE[[1, 0, 2]][:, [1, 0, 2]]})
    for model in (given, qmt.ReadoutModel.from_counts(tables)):
        found = model.expectation_value(tables["21"], ["21", "IZ", "ZZ", "12"], [0, 1])
        assert [one.value for one in found] == pytest.approx([1, -1, 0, 0], abs=1e-9)
        np.testing.assert_allclose(model.povms[1,].assignment_matrix(), THREE, atol=1e-9)
    assert found[0].calibration_stderr == pytest.approx(found[0].stderr / 2, rel=0.1)


def test_a_fine_histogram_is_cross_fitted_beside_plain_qubits():
    rng, found = np.random.default_rng(3), []
    chances = np.exp(-((np.linspace(-4, 4, 200)[:, None] - [-1, 1]) ** 2) / 2)
    chances /= chances.sum(axis=0)
    for _ in range(40):
        counted = rng.multinomial(300, chances.T).T / 300
        model = qmt.ReadoutModel.from_assignment(
            {0: counted, 1: [[0.9, 0.2], [0.1, 0.8]]}, shots={0: 300, 1: 10**6}
        )
        shots = np.column_stack([rng.choice(200, 3000, p=chances[:, 1]), rng.random(3000) < 0.1])
        found.append(model.expectation_value(shots, "ZZ", [0, 1]))
    scores = np.array([(one.value + 1) / one.stderr for one in found])
    assert abs(scores.mean()) < 0.5
    assert 0.7 < scores.std() < 1.3


def test_faulty_points_get_clear_messages():
    rng = np.random.default_rng(4)
    good, lost = clouds(rng), clouds(rng)
    lost[1, 17] = np.nan
    with pytest.raises(qmt.InputError, match=r"qubit 3, of level 1, are NaN .* shot 17"):
        qmt.ReadoutModel.from_iq({3: lost})
    with pytest.raises(qmt.InputError, match="transposed"):
        qmt.ReadoutModel.from_iq({3: good.T})
    with pytest.warns(qmt.QMTWarning, match="qubit 1 is dead"):
        model = qmt.ReadoutModel.from_iq({0: good, 1: noise(rng, 2, 4000)})
    shots = np.column_stack([clouds(rng)[1], noise(rng, 4000)])
    assert_near([model.expectation_value(shots, "IZ", [0, 1])], [-1], 0.02)
    for given, label, message in [
        (shots, "ZZ", "qubit 1 is dead"),
        (lost.T, "IZ", "NaN or infinite"),
        (shots, "I2", "third level"),
        ({"01": 5}, "IZ", "weighs IQ points"),
        (shots.T, "IZ", "has shape"),
    ]:
        with pytest.raises(qmt.InputError, match=message):
            model.expectation_value(given, label, [0, 1])
    with pytest.warns(qmt.QMTWarning, match="outside the clouds"):
        model.expectation_value(shots * [1j, 1], "IZ", [0, 1])
    with pytest.raises(qmt.InputError, match="These are IQ points"):
        qmt.ReadoutModel.from_assignment({0: np.eye(2)}).expectation_value(shots[:, :1], "Z", [0])
    with pytest.raises(qmt.InputError, match="This takes bits"):
        model.quasi_probabilities({"0": 1}, [0])
    good[1, :300] = clouds(rng)[0, :300]
    qmt.ReadoutModel.from_iq({0: good})
    with pytest.warns(qmt.QMTWarning, match="labels 0 and 1 of qubit 0 may be swapped"):
        qmt.ReadoutModel.from_iq({0: good[::-1]})


def test_a_third_cloud_on_top_of_the_second_never_passes_for_a_level():
    rng = np.random.default_rng(0)
    for _ in range(60):
        with pytest.warns(qmt.QMTWarning, match="three levels apart"):
            qmt.ReadoutModel.from_iq({0: np.array([[0], [5], [5]]) + noise(rng, 3, 2000)})


def test_a_wide_ground_cloud_is_no_swap_of_labels():
    rng = np.random.default_rng(0)
    model = qmt.ReadoutModel.from_iq({0: [2 * noise(rng, 20_000), 4 + noise(rng, 20_000)]})
    assert "swapped" not in str(model)


def test_clouds_that_moved_are_a_drift():
    rng = np.random.default_rng(0)
    before, same = (qmt.ReadoutModel.from_iq({3: clouds(rng)}) for _ in range(2))
    assert not same.compare(before).drifted
    assert qmt.ReadoutModel.from_iq({3: clouds(rng) + 0.5}).compare(before).drifted == (3,)


def test_points_that_cannot_be_weighed_are_refused():
    rng = np.random.default_rng(0)
    model, points = qmt.ReadoutModel.from_iq({0: clouds(rng)}), clouds(rng).T
    with pytest.raises(qmt.InputError, match="clbit 1, which has no qubit"):
        model.expectation_value(points, "ZI", [0, None])
    assert model.expectation_value(points, "IZ", [0, None]).value > 0.95
    masked = np.ma.masked_array(points, points.real > 3)
    with pytest.raises(qmt.InputError, match="masked"):
        model.expectation_value(masked, "IZ", [0, None])
    with pytest.raises(qmt.InputError, match="masked"):
        qmt.ReadoutModel.from_iq({0: masked.T})


def test_files_as_numpy_writes_them_keep_their_qubit(tmp_path):
    points = clouds(np.random.default_rng(0), shots=200)
    np.savez(tmp_path / "a.npz", qubit_3=points, frequency=7e9)
    assert list(qmt.read_calibration(tmp_path / "a.npz").flips) == [3]
    rows = np.column_stack([np.arange(400) // 200, points.real.ravel(), points.imag.ravel()])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="state,i,q")
    assert (
        qmt.read_calibration(tmp_path / "a.csv").flips
        == qmt.ReadoutModel.from_iq({0: points}).flips
    )
