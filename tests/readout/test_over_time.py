"""Two calibrations compared, and a series of them."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import matplotlib.pyplot as plt
import numpy as np
import pytest
from faulty_device import Faults, FaultyDevice
from readout_truth import month

import qmt_plugin as qmt
from qmt_plugin.cli import main
from qmt_plugin.readout._history import ReadoutHistory

COLD = Faults(thermal=0.01, flips=(0.01, 0.03))


def calibrated(second=COLD, seed=1, device={}, **options):  # noqa: B006
    options = {"preparation": "measured"} | options
    backend = FaultyDevice([COLD, second], **device)
    return qmt.ReadoutCalibration([0, 1], **options).run(backend, shots=3000, seed=seed)


@pytest.fixture(scope="module")
def before():
    return calibrated(seed=2)


@pytest.mark.parametrize(
    ("fault", "name", "rise"),
    [
        ({"thermal": 0.06}, "Starts in 1", 0.05),
        ({"over_rotation": 0.08}, "Over-rotation", 0.08),
    ],
)
def test_a_change_of_the_preparation_is_named(before, tmp_path, fault, name, rise):
    drift = calibrated(replace(COLD, **fault)).compare(before, significance=0.001)
    assert drift.drifted == (1,)
    assert drift.other_changes[1][name] == pytest.approx(rise, rel=0.25)
    assert np.abs(drift.changes[1][:2]).max() < 0.012
    qmt.save(drift, tmp_path / "drift.json")
    assert f"Δ {name}" in str(drift) == str(qmt.load(tmp_path / "drift.json"))


def test_flips_with_and_without_the_heat_are_no_drift():
    warm = replace(COLD, thermal=0.06)
    measured, plain = calibrated(warm), calibrated(warm, 2, preparation="ideal")
    assert plain.flips[1][0].value - measured.flips[1][0].value > 0.04
    for drift in (measured.compare(plain), plain.compare(measured)):
        assert drift.drifted == ()
        assert "include its errors" in " ".join(str(drift).split())
    assert calibrated(preparation="ideal").compare(measured).drifted == (1,)


def test_a_published_mean_flip_is_compared_with_a_mean():
    lopsided = qmt.ReadoutModel.from_assignment({0: [[0.99, 0.05], [0.01, 0.95]]}, shots=10**4)
    for mean, drifted in ((0.03, ()), (0.05, (0,))):
        published = qmt.ReadoutModel.from_assignment({0: [[1 - mean, mean], [mean, 1 - mean]]})
        assert lopsided.compare(published).drifted == drifted


def test_new_crosstalk_that_leaves_the_mean_flips_alone():
    def pair(together, alone):
        one = np.array([[1 - alone, alone], [alone, 1 - alone]])
        matrix = (1 - together) * np.kron(one, one) + together * np.kron(one, one)[::-1]
        return qmt.ReadoutModel.from_assignment({(3, 5): matrix}, shots=10**4)

    drift = pair(0.03, 0).compare(pair(0, 0.03))
    assert set(drift.drifted) == {3, 5}
    assert drift.changes[3][:2] == pytest.approx((0, 0), abs=1e-9)
    assert drift.other_changes[3]["Flips shared with 5"] == pytest.approx(0.03 * 0.97, rel=0.01)


def test_a_history_leads_with_the_qubits_that_moved():
    models = month(40, {7: 0.05, 31: 0.015})
    history = ReadoutHistory(models[::-1])
    assert history.moved == [7, 31]
    assert history.times == [model.time for model in models]
    values, errors, _ = history.figures[7]["P(0|1)"].T
    assert values == pytest.approx([model.flips[7][1].value for model in models])
    assert errors == pytest.approx(np.sqrt(values * (1 - values) / 4000), rel=0.1)
    figure = qmt.plot(models)
    assert "7" in figure.axes[0].get_title(loc="left") + figure.axes[0].get_title()
    plt.close(figure)


def test_a_steady_device_seldom_seems_to_move():
    assert sum(bool(ReadoutHistory(month(10, {}, seed, 8)).moved) for seed in range(40)) <= 2


def test_the_command_shows_a_series(tmp_path, capsys):
    paths = [str(tmp_path / f"{day}.json") for day in range(6)]
    for model, path in zip(month(5, {3: 0.05}, days=6), paths, strict=True):
        qmt.save(model, path)
    assert main(["show", *paths, "--report", str(tmp_path / "week.html")]) == 0
    assert "1 qubit moved" in capsys.readouterr().out
    assert "1 qubit moved" in (tmp_path / "week.html").read_text()
    assert main(["show", *paths, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["moved"] == [3]


def test_a_series_may_gain_qubits_and_lack_times(before):
    later = qmt.ReadoutModel.from_assignment({1: [[0.8, 0.1], [0.2, 0.9]], 9: np.eye(2)}, shots=999)
    dated = qmt.ReadoutModel.from_assignment({9: np.eye(2)}, time=datetime.now(UTC) - timedelta(9))
    history = ReadoutHistory([before, later, dated])
    assert (history.moved, history.times) == ([1], [1, 2, 3])
    plt.close(qmt.plot([before, later, dated]))
    for series in ([], [before, qmt.povms.sic()]):
        with pytest.raises(qmt.InputError, match="give one ReadoutModel or more"):
            qmt.plot(series)


def flipping(down, shots, up=0.01):
    return qmt.ReadoutModel.from_assignment({0: [[1 - up, down], [up, 1 - down]]}, shots=shots)


def test_no_model_of_another_kind_hides_a_change_among_the_rest():
    points = np.random.default_rng(1).normal(size=(2, 500, 2)) @ [1, 1j] + [[0], [4]]
    swapped = [flipping(0.01, 10**4, 0.03), flipping(0.03, 10**4, 0.01)]
    short, mean = flipping(0.02, 100, 0.02), flipping(0.02, None, 0.02)
    for other in (short, mean, qmt.ReadoutModel.from_iq({0: points})):
        assert ReadoutHistory([*swapped, other]).moved == [0]
        plt.close(qmt.plot([*swapped, other]))


def test_a_short_calibration_beside_a_long_one_raises_few_false_alarms():
    rng, exact = np.random.default_rng(1), [[0.99, 0.02], [0.01, 0.98]]
    long, alarms = qmt.ReadoutModel.from_assignment(dict.fromkeys(range(40), exact)), 0
    for flips in rng.binomial(1000, [0.01, 0.02], (50, 40, 2)) / 1000:
        matrices = {q: [[1 - up, down], [up, 1 - down]] for q, (up, down) in enumerate(flips)}
        alarms += bool(qmt.ReadoutModel.from_assignment(matrices, shots=1000).compare(long).drifted)
    assert alarms <= 4


def test_a_level_one_that_comes_to_read_as_two():
    def levels(leak):
        matrix = [[0.98, 0.03, 0.02], [0.018, 0.97 - leak, 0.1], [0.002, leak, 0.88]]
        return qmt.ReadoutModel.from_assignment({0: matrix}, shots=20_000)

    drift = levels(0.06).compare(levels(0.002))
    assert (drift.drifted, drift.other_changes[0]["P(2|1)"]) == ((0,), pytest.approx(0.058))
