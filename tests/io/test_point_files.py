"""IQ points in tables, arrays and Qibocal's folders, and counts with three outcomes."""

import itertools
import json

import numpy as np
import pytest

import qmt_plugin as qmt

PAIRS = (
    np.random.default_rng(1).normal(size=(2, 3, 60, 2))
    + np.array([[0, 0], [4, 1], [1, 5]])[:, None]
)
POINTS = PAIRS @ [1, 1j]
ROWS = [
    (q, level, *PAIRS[q, level, shot].tolist())
    for shot in range(60)
    for level in range(3)
    for q in (0, 1)
]


def assert_holds(model, names, levels=3):
    assert model.physical_qubits == tuple(names)
    for cluster, points in zip(model._level_clusters, POINTS, strict=False):
        np.testing.assert_array_equal(cluster.assignment.points, points[:levels])


def table(header="qubit,state,i,q", row="{0},{1},{2},{3}"):
    return "\n".join([header, *(row.format(*one, "gef"[one[1]], k) for k, one in enumerate(ROWS))])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (table(), [0, 1]),
        (
            table(
                "Shot\tQ [V]\tI [V]\tPrepared state\tQubit\trun", "{5}\t{3}\t{2}\t|{4}>\tD{0}\t1"
            ),
            ["D0", "D1"],
        ),
        ("\ufeff" + table("qubit;level;re;im", "{0};{1};{2};{3}").replace(".", ","), [0, 1]),
    ],
    ids=range(3),
)
def test_tables(text, names, tmp_path):
    (path := tmp_path / "points.csv").write_text(text)
    assert_holds(qmt.read_calibration(path), names)
    with pytest.raises(qmt.InputError, match="holds IQ points"):
        qmt.read_counts(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("qubit,state,i,q,power", "{0},{1},{2},{3},{5}"), "'power' varies"),
        (table() + "\n0,3,1.0,1.0", "Row 362: the state '3'"),
        (table() + "\n0,1,nan,1.0", "Row 362: i of an IQ point is 'nan'"),
        (table(row="{0},0,{2},{3}"), "0 shots of level 1"),
    ],
    ids=range(4),
)
def test_broken_tables(text, message, tmp_path):
    (path := tmp_path / "points.csv").write_text(text)
    with pytest.raises(qmt.InputError, match=message):
        qmt.read_calibration(path)


def test_arrays(tmp_path):
    for array, names in [(POINTS, [0, 1]), (PAIRS, [0, 1]), (POINTS[0], [0]), (PAIRS[0], [0])]:
        np.save(tmp_path / "points.npy", array)
        assert_holds(qmt.read_calibration(tmp_path / "points.npy"), names)
    np.savez(tmp_path / "points.npz", q5=POINTS[0], q3=PAIRS[1])
    assert_holds(qmt.read_calibration(tmp_path / "points.npz"), [5, 3])
    np.savez(
        tmp_path / "points.npz",
        **dict(zip(("qubit", "state", "i", "q"), np.transpose(ROWS), strict=True)),
    )
    assert_holds(qmt.read_calibration(tmp_path / "points.npz"), [0, 1])


@pytest.mark.parametrize(
    ("operation", "levels"), [("qutrit_classification", 3), ("single_shot_classification", 2)]
)
def test_qibocals_folders(operation, levels, tmp_path):
    (tmp_path / "action.yml").write_text(f"id: shots\noperation: {operation}\n")
    (tmp_path / "data.json").write_text("{}")
    kind = [("i", float), ("q", float), ("state", int)]
    records = {
        json.dumps(name): np.array(
            [(i, q, level) for own, level, i, q in ROWS if own == k and level < levels], kind
        )
        for k, name in enumerate(["B2", "A1"])
    }
    np.savez(tmp_path / "data.npz", **records)
    assert_holds(qmt.read_calibration(tmp_path, iq=levels == 2), ["B2", "A1"], levels)


@pytest.mark.parametrize("names", ["012", "gef"])
def test_counts_with_three_outcomes_for_each_qubit(names, tmp_path):
    reading, rows = np.array([[0.98, 0.015, 0.005], [0.03, 0.95, 0.02]]), ["probe,outcome,count"]
    for a, b, i, j in itertools.product(range(2), range(2), range(3), range(3)):
        rows.append(
            f"{a}{b},{names[i]}{names[j]},{round(40_000 * reading[a, i] * reading[1 - b, j])}"
        )
    (path := tmp_path / "counts.csv").write_text("\n".join(rows))
    assert len(qmt.read_counts(path).outcome_labels) == 9
    model = qmt.read_calibration(path)
    np.testing.assert_allclose(model.povms[0,].assignment_matrix(), reading[::-1].T, atol=1e-4)
    np.testing.assert_allclose(model.povms[1,].assignment_matrix(), reading.T, atol=1e-4)
