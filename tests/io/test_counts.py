import numpy as np
import pytest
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


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return qmt.read_counts(path, **options)

    return read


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
        (("00", "00", 0.25), "probabilities"),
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
