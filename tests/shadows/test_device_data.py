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


def test_trapped_ion_purities(device_data):
    folder = device_data / "trapped_ion_10q_randomized"
    axes = np.loadtxt(folder / "axes_5ms.csv", delimiter=",", skiprows=1)[:, 2:].reshape(500, 10, 3)
    shots = np.loadtxt(folder / "shots_5ms.csv", delimiter=",", skiprows=1, dtype=int)[:, 1:]
    shadow = qmt.Shadow.from_axes(axes, shots[..., None] >> np.arange(10) & 1)
    published = json.loads((folder / "reference.json").read_text())["5ms"]["purity"]
    for size, purity in enumerate(published[:4], 1):
        estimate = shadow.purity(range(size))
        assert abs(estimate.value - purity) < min(0.02, 3 * estimate.stderr)
        assert estimate.stderr < 0.02
