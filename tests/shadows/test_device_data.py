import csv
import json

import numpy as np
import pytest

import qmt_plugin as qmt


def test_measured_effects_restore_the_transmon_fidelity(device_data):
    folder = device_data / "transmon_3q_pauli"
    reference = json.loads((folder / "reference.json").read_text())
    shots = {label: [] for label in reference["effects"]}
    for row in csv.DictReader((folder / "counts.csv").read_text().splitlines()):
        shots[row["basis"]] += [list(map(int, row["outcome"][::-1]))] * int(row["count"])
    records = (
        [["XYZ".index(letter) for letter in label[::-1]] for label in shots],
        [*shots.values()],
    )
    povms = {label: qmt.project(np.array(e) @ [1, 1j]) for label, e in reference["effects"].items()}
    target = np.linalg.eigh(np.array(reference["target_state"]) @ [1, 1j])[1][:, -1]

    plain = qmt.Shadow.from_pauli(*records).fidelity(target)
    robust = qmt.Shadow.from_pauli(*records, povms={(0, 1, 2): povms}).fidelity(target)
    assert plain.value == pytest.approx(0.68, abs=0.01)
    assert 0.98 < robust.value < 1 + 3 * robust.stderr < 1.03


@pytest.mark.parametrize("time", ["0ms", "5ms"])
def test_trapped_ion_purities(device_data, time):
    folder, table = device_data / "trapped_ion_10q_randomized", {"delimiter": ",", "skiprows": 1}
    axes = np.loadtxt(folder / f"axes_{time}.csv", **table)[:, 2:].reshape(500, 10, 3)
    shots = np.loadtxt(folder / f"shots_{time}.csv", dtype=int, **table)[:, 1:]
    shadow = qmt.Shadow.from_axes(axes, shots[..., None] >> np.arange(10) & 1)
    published = json.loads((folder / "reference.json").read_text())[time]
    found = shadow.purity([range(size) for size in range(1, 11)])
    values, bars = np.array([(one.value, one.stderr) for one in found]).T
    gaps, theirs = np.abs(values - published["purity"]), np.array(published["purity_stderr"])
    assert (gaps < 2 * np.hypot(bars, theirs)).all()
    assert (bars < 1.3 * theirs).all()
    if time == "5ms":
        assert (gaps < 1.5 * bars).all()
