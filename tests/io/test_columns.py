"""Every column has a role, or cannot change the result, or is named in an error or a warning."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import qmt_plugin as qmt
from qmt_plugin.cli import main

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

COUNTS = {"H": [97, 3], "V": [8, 92], "D": [55, 45], "R": [41, 59]}
TRUTH = list(COUNTS.values())
LONG = pd.DataFrame(
    [(probe, *pair) for probe, row in COUNTS.items() for pair in enumerate(row)],
    columns=["probe", "outcome", "count"],
)
LOG = LONG.loc[LONG.index.repeat(LONG["count"]), ["probe", "outcome"]].reset_index(drop=True)
MEANS = np.geomspace(0.05, 10, 20)
CLICKS = np.random.default_rng(1).binomial(5000, 1 - np.exp(-0.6 * MEANS))
COUNTER = pd.DataFrame({"mean_photon_number": MEANS, "no_click": 5000 - CLICKS, "click": CLICKS})


def text(frame):
    return frame.to_csv(index=False)


@pytest.mark.parametrize("heading", ["shot", "shots", "n", "Shot number", "trial", "index"])
@pytest.mark.parametrize(
    "numbers", [np.arange(400), np.arange(400) % 100, np.arange(400) % 100 + 1]
)
@pytest.mark.parametrize("order", [np.arange(400), np.random.default_rng(1).permutation(400)])
def test_the_number_of_a_shot_is_no_count(read, heading, numbers, order):
    data = read(text(LOG.assign(**{heading: numbers}).iloc[order]))
    assert data.counts.tolist() == TRUTH
    assert f"{heading!r} as running number" in " ".join(str(data).split())


@pytest.mark.parametrize("heading", ["shots", "n"])
def test_the_same_headings_may_hold_counts(read, heading):
    assert read(text(LONG.rename(columns={"count": heading}))).counts.tolist() == TRUTH


def test_trials_are_the_total_of_the_clicks(read):
    data = read(text(COUNTER.assign(trials=5000)))
    assert data.outcome_labels == ("click", "no_click")
    assert data.counts[:, 0].tolist() == CLICKS.tolist()


@pytest.mark.parametrize("cells", [5000, 77, 300 + CLICKS % 17])
def test_a_further_number_is_no_outcome(read, cells):
    content = text(COUNTER.assign(gates=cells))
    with pytest.raises(qmt.InputError, match=r"columns=\{'gates': 'ignore'\}"):
        read(content)
    assert read(content, columns={"gates": "ignore"}).counts[:, 0].tolist() == CLICKS.tolist()


@pytest.mark.parametrize("heading", ["setting", "measurement", "povm", "run", "temperature"])
def test_rows_that_a_column_tells_apart_are_not_added_without_a_word(read, heading):
    content = text(
        pd.concat([LONG.assign(**{heading: k, "count": k * LONG["count"]}) for k in (1, 2)])
    )
    with pytest.warns(qmt.QMTWarning, match=f"where=.'{heading}'"):
        assert (read(content).counts == 3 * np.array(TRUTH)).all()
    assert (read(content, where={heading: 2}).counts == 2 * np.array(TRUTH)).all()
    assert (read(content, where={heading: [1, 2]}, columns={heading: "ignore"}).shots == 300).all()


def test_several_qubits_are_refused_until_one_is_chosen(read):
    content = text(pd.concat([LONG.assign(qubit=3), LONG.assign(qubit=4, count=7)]))
    with pytest.raises(qmt.InputError, match=r"Row 10.*where=\{'qubit': '3'\}"):
        read(content)
    assert read(content, where={"qubit": 3}).counts.tolist() == TRUTH
    with pytest.raises(qmt.InputError, match="its values are"):
        read(content, where={"qubit": 5})
    with pytest.raises(qmt.InputError, match="where names 'chip'"):
        read(content, where={"chip": 5})


def test_a_shadow_of_two_states_warns(read):
    content = "state,basis,outcome\n" + "".join(
        f"{state},{basis},{bit}\n" for bit, state in enumerate(("plus", "zero")) for basis in "XYZ"
    )
    with pytest.warns(qmt.QMTWarning, match="different states"):
        read(content, qmt.read_shadow)
    assert read(content, qmt.read_shadow, where={"state": "zero"}).outcomes.all()


@pytest.mark.parametrize(
    ("header", "row", "order"),
    [
        ("probe,1,2", [985, 15], "qiskit"),
        (",H,V", [985, 15], "qiskit"),
        ("probe,0,1,2", [985, 10, 5], "qibo"),
    ],
)
def test_outcomes_are_neither_invented_nor_transposed(read, header, row, order):
    rows = [",".join(map(str, [probe, *np.roll(row, k)])) for k, probe in enumerate("HVDR")]
    assert read("\n".join([header, *rows]), bit_order=order).counts[0].tolist() == row


@pytest.mark.parametrize(
    "frame",
    [
        LONG.set_axis(["probe", "seen", "clicks"], axis=1),
        LOG.set_axis(["probe", "seen"], axis=1).assign(weight=np.arange(400) * 7 % 31),
    ],
)
def test_a_long_table_with_other_headings_is_not_read_as_a_wide_one(read, frame):
    with pytest.raises(qmt.InputError, match=r"columns=\{'seen': 'outcome'\}"):
        read(text(frame))


def test_a_vague_heading_does_not_outrank_a_column_with_a_common_total(read):
    frame = LONG.rename(columns={"count": "clicks"}).assign(n=[5, 9, 2, 7, 7, 1, 8, 30])
    with pytest.raises(qmt.InputError, match=r"columns=\{'clicks': 'count'\}"):
        read(text(frame))
    assert read(text(frame), columns={"clicks": "count"}).counts.tolist() == TRUTH


def test_a_part_and_its_varying_total_warn(read):
    frame = COUNTER[["mean_photon_number", "click"]].assign(gates=5000 + CLICKS % 17)
    with pytest.warns(qmt.QMTWarning, match="no common total"):
        read(text(frame))


def test_counts_are_checked_against_what_the_file_says_of_them(read):
    with pytest.warns(qmt.QMTWarning, match="'percent' was read as counts"):
        read(text(LONG.rename(columns={"count": "percent"})))
    with pytest.warns(qmt.QMTWarning, match="more than its 'shots'"):
        read(text(LONG.assign(shots=60)))
    with pytest.raises(qmt.InputError, match="differ in 'total'"):
        read(text(LONG[["probe", "outcome"]].assign(p=LONG["count"] / 100, total=LONG["count"])))


def test_numpys_header_stands_over_its_columns(read):
    stream = io.BytesIO()
    np.savetxt(stream, COUNTER.to_numpy(), header="mean_photon_number 0 1")
    data = read(stream.getvalue())
    assert data.probes.mean_photon_numbers == pytest.approx(MEANS)
    assert data.counts[:, 1].tolist() == CLICKS.tolist()


def test_the_command_takes_roles_and_says_how_it_read(tmp_path, capsys):
    both = pd.concat([LONG.assign(qubit=3), LONG.assign(qubit=4, count=7)])
    both.set_axis(["sent", "seen", "clicks", "qubit"], axis=1).to_csv(path := tmp_path / "a.csv")
    command = [
        "fit",
        str(path),
        "--columns",
        "sent=probe,seen=outcome",
        "--columns",
        "clicks=count",
    ]
    assert main(command) == 2
    assert "'qubit'" in capsys.readouterr().err
    assert main([*command, "--where", "qubit=3", "--save", str(tmp_path / "saved")]) == 0
    printed = capsys.readouterr().out
    for fact in ("'clicks' as count", "only where 'qubit' is '3'", "'0', '1'", "400 in all"):
        assert fact in printed
        assert fact in str(qmt.load(tmp_path / "saved"))


def test_the_command_makes_a_readout_model(tmp_path, capsys):
    (path := tmp_path / "a.csv").write_text(text(LONG[:4]))
    assert main(["fit", str(path), "--readout", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [one["value"] for one in found["flips"]["0"]] == pytest.approx([0.03, 0.08], abs=1e-6)
    assert ["count", "count"] in found["reading"]["columns"]


def as_workbook(frame):
    frame.to_excel(stream := io.BytesIO(), index=False)
    return stream.getvalue()


def as_archive(frame):
    np.savez(stream := io.BytesIO(), **{name: np.array(frame[name].tolist()) for name in frame})
    return stream.getvalue()


def shadow_records(rng):
    bases = ["".join(row) for row in rng.choice(list("XYZ"), size=(40, 3))]
    return pd.DataFrame(
        {"basis": bases, "outcome": [f"0b{k:03b}" for k in rng.integers(8, size=40)]}
    )


FORMATS = {
    "csv": text,
    "tsv": lambda frame: frame.to_csv(sep="\t", index=False),
    "xlsx": as_workbook,
    "npz": as_archive,
    **{
        f"json {kind}": lambda frame, kind=kind: frame.to_json(orient=kind, double_precision=15)
        for kind in ("records", "columns", "split")
    },
}
RECORDS = shadow_records(np.random.default_rng(2))
LAYOUTS = {
    "long": LONG,
    "log": LOG,
    "probabilities": LONG[["probe", "outcome"]].assign(probability=LONG["count"] / 100, shots=100),
    "wide": pd.DataFrame([[p, *row] for p, row in COUNTS.items()], columns=["probe", "0", "1"]),
    "transposed": pd.DataFrame({"outcome": [0, 1], **COUNTS}),
    "counter": COUNTER.round(6),
    "shadow": RECORDS,
    "counted shadow": RECORDS.drop_duplicates().assign(count=lambda rows: 2 + rows.index * 7 % 5),
}
HEADINGS = "shot shots n trials total run time note qubit setting id weight count state p bit"
# Whole numbers under these headings would be counts, so a log that has them is other data.
COUNTED = {"log": {"count"}, "shadow": {"count", "n", "shot", "shots", "total"}}


def changed(layout, rng):
    """Add a column, rename one, or both, and then reorder them."""
    frame, size = LAYOUTS[layout].copy(), len(LAYOUTS[layout])
    taken = {*frame, *COUNTED.get(layout, ()), *["count"] * (layout == "probabilities")}
    if (action := rng.integers(3)) < 2:
        name = rng.choice(list(frame))
        # A column that heads counts carries a label, and another label is other data.
        is_label = name in ("0", "1", "click", "no_click", *COUNTS)
        spellings = [name] if is_label else [name.upper(), f"{name}s", f"my {name}", "x1"]
        frame = frame.rename(columns={name: str(rng.choice(spellings))})
        # So is a new column that takes over the role of the renamed one.
        taken |= {"state", "bit", "count", "n", "p", "shot", "shots", "total"}
    if action > 0:
        cells = [
            np.full(size, 100),
            np.arange(size),
            np.arange(size) + 1,
            rng.integers(2, 900, size),
            rng.random(size).round(4),
            rng.choice(["cold", "warm"], size),
        ]
        heading = str(rng.choice([name for name in HEADINGS.split() if name not in taken]))
        frame[heading] = cells[rng.integers(len(cells))]
    return frame[rng.permutation(list(frame))]


def records(found):
    """Return what was read, without the order of shots or of coherent probes."""
    if isinstance(found, qmt.Shadow):
        bases = np.broadcast_to(found.bases[:, None], found.outcomes.shape)
        return sorted(np.concatenate([bases, found.outcomes], axis=2).reshape(-1, 6).tolist())
    probes = getattr(found.probes, "mean_photon_numbers", found.probes.labels)
    return found.outcome_labels, sorted(zip(probes, found.counts.tolist(), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_changed_columns_give_the_same_result_or_an_error(read, layout, form):
    reader = qmt.read_shadow if "shadow" in layout else qmt.read_counts
    write, rng, accepted = FORMATS[form], np.random.default_rng(3), 0
    expected = records(read(text(LAYOUTS[layout]), reader))
    assert records(read(write(LAYOUTS[layout]), reader)) == expected
    for _ in range(15 if form == "xlsx" else 60):
        variant = changed(layout, rng)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", qmt.QMTWarning)
                found = read(write(variant), reader)
        except qmt.QMTError:
            continue
        assert records(found) == expected, variant.head(8)
        accepted += 1
    assert accepted
