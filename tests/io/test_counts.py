import io
import json
import re
from collections import Counter

import numpy as np
import pytest
from openpyxl import Workbook
from truth import sampled

import qmt_plugin as qmt

DATA = sampled(qmt.povms.random(4, 4, rank=1, seed=1), qmt.probes.pauli(2), 5000, seed=2)
ROWS = [
    (probe, outcome, int(count))
    for probe, row in zip(DATA.probes.labels, DATA.counts, strict=True)
    for outcome, count in zip(DATA.outcome_labels, row, strict=True)
]


def table(rows=ROWS, separator=",", header=("probe", "outcome", "count")):
    return "".join(separator.join(map(str, row)) + "\n" for row in [header, *rows])


def stripped(label):
    return label.lstrip("0") or "0" if label.isdigit() else label


SAME = {
    "clean": table(),
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table(separator="\t").encode("utf-16"),
    "utf-16 without a mark": table().encode("utf-16-be"),
    "code page": ("Zählung;;\n\n" + table(separator=";")).encode("cp1252"),
    "old line ends": table().replace("\n", "\r"),
    "upper case": table().upper(),
    "reordered": table([row[::-1] for row in ROWS[::-1]], header=("Counts", "Outcome", "Probe")),
    "index column": table(
        [(i, *r) for i, r in enumerate(ROWS)], header=("", *table().split()[0:1])
    ),
    "joined files": table([(p, o, c - c // 3) for p, o, c in ROWS])
    + table([(p, o, c // 3) for p, o, c in ROWS]),
    "comment": table() + "# end of run\n",
    "hex": table([(p, hex(int(o, 2)), c) for p, o, c in ROWS]),
    "decimal outcomes": table([(p, int(o, 2), c) for p, o, c in ROWS]),
    "spaced": table([(p, " ".join(o), c) for p, o, c in ROWS]),
    "stripped zeros": table([(stripped(p), stripped(o), c) for p, o, c in ROWS]),
    "decimal commas": table([(p, o, f"{c},0") for p, o, c in ROWS], ";"),
    "thousands": table([(p, o, f'"{c:,}"') for p, o, c in ROWS]),
    "typographic minus": table().replace("-", "−"),
}


@pytest.mark.parametrize("form", SAME)
def test_saved_forms_give_the_same_data(read, form):
    data = read(SAME[form])
    assert data.probes.labels == DATA.probes.labels
    np.testing.assert_allclose(data.probes.states, DATA.probes.states, atol=1e-15)
    np.testing.assert_array_equal(data.counts, DATA.counts)


def test_missing_probes_and_unseen_outcomes(read):
    data = read(table([row for row in ROWS if row[0] != "r+" and row[1] != "11"]))
    kept = np.array(DATA.probes.labels) != "r+"
    np.testing.assert_allclose(data.probes.states, DATA.probes.states[kept], atol=1e-15)
    np.testing.assert_array_equal(data.counts, DATA.counts[kept] * [1, 1, 1, 0])


def test_tetrahedral_probes_and_named_outcomes(read):
    data = read(table([(p, o, 3 + i) for i, p in enumerate("dcba") for o in ("dark", "click")]))
    np.testing.assert_allclose(data.probes.states, qmt.probes.tetrahedron(1).states, atol=1e-15)
    assert data.outcome_labels == ("click", "dark")
    assert data.counts[:, 0].tolist() == [6, 5, 4, 3]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("#NAME?", "00", 5), "spreadsheet took the label for a formula"),
        (("0x", "00", 5), "probe '0x' is unknown"),
        (("r", "00", 5), "names 1 qubits"),
        (("00", "0l", 5), "not a bit string"),
        (("00", "12", 5), "no bit string"),
        (("00", "", 5), "outcome is empty"),
        (("00", "00", -5), "negative"),
        (("00", "00", 0.25), "For probabilities"),
        (("00", "00", "nan"), "not a number"),
        (("00", "00", "1.234"), "thousands separator or a decimal mark"),
        (("00", "00", 1, 234), "4 cells"),
    ],
)
def test_broken_rows_are_named(read, row, cause):
    with pytest.raises(qmt.InputError, match=f"counts.csv: Row 5: .*{cause}"):
        read(table([*ROWS[:3], row, *ROWS[3:]]))


def test_signs_that_a_spreadsheet_dropped_are_not_added_to_other_probes(read):
    numeric = {"00": "0", "01": "1", "+0": "0", "+1": "1", "-0": "0"}
    with pytest.raises(qmt.InputError, match=r"Row 2: .* may have been '00' or '\+0'"):
        read(table([(numeric.get(p, p), o, c) for p, o, c in ROWS]))


def spelled(letters, joint=""):
    names = dict(zip("01+-rl", letters, strict=True))
    return [(joint.join(map(names.get, p)), o, c) for p, o, c in ROWS]


WIDE = [(probe, *row) for probe, row in zip(DATA.probes.labels, DATA.counts.tolist(), strict=True)]
NESTED = {p: dict(zip(DATA.outcome_labels, row, strict=True)) for p, *row in WIDE}


def archive(**arrays):
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


def workbook(**sheets):
    book, stream = Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def numeric(label):
    return int(label) if label.isdigit() else label


LAYOUTS = {
    "axis names": table(spelled(["Zp", "Zm", "Xp", "Xm", "Yp", "Ym"])),
    "spaced axis names": table(spelled(["z+", "z-", "x+", "x-", "y+", "y-"], " ")),
    "polarisations": table(spelled("HVDARL")),
    "total row": table() + "Total,,180000\n",
    "dated comment": table() + "# taken May 3, 2024\n",
    "further column": table([(1, *r) for r in ROWS], header=("run", "probe", "outcome", "count"))
    + "#2,00,01,900\n",
    "wide": table(WIDE, header=("probe", "00", "01", "10", "11")),
    "wide, shuffled and stripped": "Run of Monday\n\n"
    + table(
        [(i, d, p, a, c, b, 5000) for i, (p, a, b, c, d) in enumerate(WIDE[::-1])],
        ";",
        ("", 11, "Probe", 0, 10, 1, "Total"),
    ),
    "wide from pandas": table(WIDE, header=("", "00", "01", "10", "11")),
    "transposed": table(
        zip(DATA.outcome_labels, *DATA.counts, strict=True), header=("outcome", *DATA.probes.labels)
    ),
    "probabilities": table(
        [(p, o, c / 5000, 5000) for p, o, c in ROWS],
        header=("probe", "outcome", "probability", "shots"),
    ),
    "json": json.dumps(NESTED),
    "json of lists": json.dumps({"backend": "x", "counts": {p: row for p, *row in WIDE}}, indent=1),
    "json records": json.dumps([{"probe": p, "outcome": o, "count": c} for p, o, c in ROWS]),
    "json lines": "\n".join(json.dumps({"Probe": p, "counts": c}) for p, c in NESTED.items()),
    "archive": archive(counts=DATA.counts[::-1], probes=DATA.probes.labels[::-1]),
    "workbook": workbook(
        notes=[["nothing here"]],
        data=[
            ["Title"],
            [],
            ["probe", "outcome", "count"],
            *([numeric(p), int(o), c] for p, o, c in ROWS),
        ],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_data(read, layout):
    data = read(LAYOUTS[layout])
    assert (data.probes.labels, data.outcome_labels) == (DATA.probes.labels, DATA.outcome_labels)
    np.testing.assert_array_equal(data.counts, DATA.counts)


@pytest.mark.parametrize("spell", [str, stripped, lambda bits: hex(int(bits, 2))])
def test_qibos_bit_order(read, spell):
    data = read(table([(p[::-1], spell(o[::-1]), c) for p, o, c in ROWS]), bit_order="qibo")
    np.testing.assert_array_equal(data.counts, DATA.counts)


def test_probabilities_need_their_shots(read):
    text = table([(p, o, f"{c / 50}%") for p, o, c in ROWS])
    np.testing.assert_array_equal(read(text, shots=5000).counts, DATA.counts)
    with pytest.raises(qmt.InputError, match=r"Row 2: .*number of shots"):
        read(text)
    with pytest.raises(qmt.InputError, match=r"probe '00' sum to 0\."):
        read(table([(p, o, c / 10_000) for p, o, c in ROWS]), shots=5000)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("qubit,probe,outcome,count\n0,0,0,5\n1,0,0,7\n", "Row 3: the qubit is '1'"),
        ("qubit_id,probe,outcome,count\n0,0,0,5\n1,0,0,7\n", "Row 3: the qubit_id is"),
        ("probe,on,off,all\nH,1,9,10\nV,8,3,11\nD,5,4,9\n", "'all' is the sum"),
        ("probe,on,off,secs\nH,1,9,60\nV,8,3,60\nD,5,4,60\n", "'secs' is constant"),
        ("probe,outcome,count,note\n0,0,1,970,\n0,1,5,\n", "Row 2: there are 5 cells"),
        ("probe outcome count time\n0 0 1 970\n0 1 5\n", "Row 2: '970' may be the end"),
        ("probe,outcome,count\n#NAME?,a,5\n0,b,5\n", "Row 2: .*formula"),
        ("probe,0,1,shots\n0,90,5,100\n", "Row 2: .*fewer than its 100 shots"),
        ('{"0": {"0": 5, "1": -1}}', "Probe '0', outcome '1': .*negative"),
        ('{"0": {"0": 5, ', "not JSON"),
        (archive(counts=np.ones((6, 2))), "which probe each row is"),
        (archive(counts=np.array([{}], dtype=object)), "plain arrays"),
        (workbook(a=[["probe", "outcome", "count"], ["=+r", 0, 5]]), "Row 2: .*formula"),
        (workbook(**{n: [["probe", 0, 1], ["H", 1, 2]] for n in "ab"}), "Choose one with sheet="),
    ],
    ids=range(14),
)
def test_ambiguous_files_are_refused(read, content, cause):
    with pytest.raises(qmt.InputError, match=cause):
        read(content)


def test_cut_and_joined_files_warn(read):
    with pytest.warns(qmt.QMTWarning, match="Row 5 is shorter"):
        read("probe,0,1\nH,9,1\nV,1,9\nD,5,5\nR,5")
    with pytest.warns(qmt.QMTWarning, match="Row 5 starts another table"):
        read("# qubit 0\nprobe,0,1\nH,9,1\n# qubit 1\nprobe,0,1\nH,1,9\n")


def test_qibos_order_reverses_one_letter_per_qubit(read):
    data = read("probe,HH,HV,VH,VV\nHV,1,90,2,3\n", bit_order="qibo")
    assert (data.probes.labels, data.counts.tolist()) == (("10",), [[1, 2, 90, 3]])


def test_names_in_any_case_and_eigenvalues(read):
    assert read("probe,outcome,count\nH,g,5\nH,G,2\nV,e,3\n").counts.tolist() == [[0, 7], [3, 0]]
    assert read("probe,outcome,count\nH,-1,5\nH,1,2\nV,+1,3\n").counts.tolist() == [[2, 5], [3, 0]]


KETS = qmt.probes.haar(3, 10, seed=1).kets
NAMES = [f"psi{index}" for index in range(10)]
MATRICES = qmt.ProbeSet(KETS).states
STATE_FILES = {
    "amplitudes": table(
        [(n, *(str(x).replace("j", "i") for x in k)) for n, k in zip(NAMES, KETS, strict=True)],
        header=("probe", 0, 1, 2),
    ),
    "amplitudes in any order, and a remark": table(
        [(k[2], n, k[1], "by the waveplate", k[0]) for n, k in zip(NAMES, KETS, strict=True)],
        header=("a2", "probe", "a1", "made", "a0"),
    ),
    "matrix entries": table(
        [(NAMES[i], r, c, x.real, x.imag) for (i, r, c), x in np.ndenumerate(MATRICES)],
        header=("probe", "row", "column", "re", "im"),
    ),
    "json kets": json.dumps(
        dict(zip(NAMES, np.stack([KETS.real, KETS.imag], -1).tolist(), strict=True))
    ),
    "archive": archive(states=MATRICES, labels=NAMES),
}


@pytest.mark.parametrize("form", STATE_FILES)
def test_custom_probes_from_a_second_file(read, tmp_path, form):
    content = STATE_FILES[form]
    (tmp_path / "states").write_bytes(content if isinstance(content, bytes) else content.encode())
    rows = [(name.upper(), 1, 7 + index) for index, name in enumerate(NAMES)]
    data = read(table(rows[::-1]), probes=tmp_path / "states")
    np.testing.assert_allclose(data.probes.states, MATRICES, atol=1e-14)
    assert data.counts[:, 1].tolist() == list(range(7, 17))


def test_further_numbers_in_a_file_of_states(read, tmp_path):
    def states(content):
        (tmp_path / "states").write_text(content)
        return read("probe,0,1\nx,9,1\n", probes=tmp_path / "states").probes

    np.testing.assert_allclose(states("probe,V,H\nx,0.8j,0.6\n").kets, [[0.6, 0.8j]])
    with pytest.raises(qmt.InputError, match="'power' holds numbers"):
        states("probe,a0,a1,power\nx,0.6,0.8j,0\n")
    for content in ("probe,x,y,z\nx,0.6,0,0.8\n", "probe,re0,im0,re1,im1\nx,0.6,0,0,0.8\n"):
        with pytest.warns(qmt.QMTWarning, match="read as the amplitudes of a ket"):
            states(content)
    entries = "x,0,0,0.5,0\nx,0,1,0,0.5\nx,1,0,0,-0.5\nx,1,1,0.5,0\n"
    with pytest.warns(qmt.QMTWarning, match="without the column 'quadrature'"):
        states("probe,row,column,re,quadrature\n" + entries)


def test_outcomes_with_an_exponent_are_read_if_no_digit_is_lost(read):
    data = read("probe,outcome,count\nHH,0E+00,5\nHH,1.1E+01,2\nHV,1E+00,3\n")
    assert data.counts.tolist() == [[5, 0, 0, 2], [0, 3, 0, 0]]
    data = read("probe;outcome;count\nHH;0,0E+00;5\nHH;1,1E+01;2\n")
    assert data.counts.tolist() == [[5, 0, 0, 2]]
    with pytest.raises(qmt.InputError, match=r"1\.1E\+02"):
        read("probe,outcome,count\nHHH,0,5\nHHH,1.1E+02,2\n")


def test_an_outcome_without_any_cell_is_doubted(read):
    with pytest.warns(qmt.QMTWarning, match="No row has a count for 'click'"):
        read("nbar,no_click,click\n0.1,90,\n0.5,60,\n2.5,8,\n")


def test_coherent_tables_of_the_oxford_detector(device_data):
    folder = device_data / "oxford_tmd_coherent"
    original = np.loadtxt(folder / "Feb08_trial2.csv", delimiter=",")
    for name in ("counts.csv", "Feb08_trial2.csv"):
        data = qmt.read_counts(folder / name)
        np.testing.assert_array_equal(data.counts, original[:, 1:])
        np.testing.assert_allclose(data.probes.mean_photon_numbers, original[:, 0])
    fit = qmt.reconstruct_photon_counter(data, smoothing=0.01)
    assert fit.diagonals[1, 1] == pytest.approx(0.5, abs=0.02)
    with pytest.raises(qmt.InputError, match="reconstruct_photon_counter"):
        qmt.reconstruct(data)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_written_tables_read_back_and_tempt_no_spreadsheet(tmp_path, suffix):
    hostile = qmt.ProbeSet(KETS[:4], ["=1+1", "007", "0", "MAR1"])
    custom = qmt.TomographyData(hostile, DATA.counts[:4, :3], outcome_labels=["+1e3", "01", "@x"])
    path = tmp_path / f"counts{suffix}"
    for data, probes in ((DATA, None), (custom, hostile)):
        qmt.write_counts(data, path)
        again = qmt.read_counts(path, probes=probes)
        assert (again.probes.labels, again.outcome_labels) == (
            data.probes.labels,
            data.outcome_labels,
        )
        np.testing.assert_array_equal(again.counts, data.counts)
        if suffix == ".csv":
            cells = re.split("[,\n]", path.read_text().strip())
            assert all(re.fullmatch(r"[a-zXYZ]+|0b[01]+|\|.*>|0|[1-9]\d*", cell) for cell in cells)
    with pytest.raises(qmt.InputError, match="is unknown"):
        qmt.read_counts(path)


def test_shadow_records(tmp_path):
    rng, path = np.random.default_rng(1), tmp_path / "records"
    bases, bits = rng.integers(3, size=(40, 3)), rng.integers(2, size=(40, 5, 3))
    rows = [
        (index, "".join("XYZ"[b] for b in bases[index, ::-1]), "".join(map(str, shot[::-1])))
        for index in range(40)
        for shot in bits[index]
    ]
    header = ("setting", "basis", "outcome")
    forms = [
        (table([(s, b.lower(), stripped(o)) for s, b, o in rows[::-1]], ";", header).encode(), {}),
        (
            table([(b[::-1], o[::-1]) for _, b, o in rows], header=header[1:]).encode(),
            {"bit_order": "qibo"},
        ),
        (
            table(
                [(*row, n) for row, n in Counter(rows).items()], header=(*header, "count")
            ).encode(),
            {},
        ),
        (archive(recipes=bases, bits=bits), {}),
    ]
    observable = {"XYI": 1, "IIZ": 2, "IZI": -0.5}
    expected = qmt.Shadow.from_pauli(bases, bits).estimate(observable, "canonical")
    for content, options in forms:
        path.write_bytes(content)
        estimate = qmt.read_shadow(path, **options).estimate(observable, "canonical")
        assert (estimate.value, estimate.stderr) == pytest.approx((expected.value, expected.stderr))
