"""Large tables are split in blocks, and wide ones keep only what they list."""

import json
import pickle
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from openpyxl import Workbook

import qmt_plugin as qmt
from qmt_plugin.io.tables import _text

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

PROBES = qmt.probes.pauli(3)
COUNTS = np.random.default_rng(1).integers(1, 3000, size=(len(PROBES), 8))
ROWS = [
    f"{probe},{k:03b},{n},"
    for probe, row in zip(PROBES.labels, COUNTS, strict=True)
    for k, n in enumerate(row)
]


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK", 2000)
    monkeypatch.setattr(_text, "_SMALL", 500)


def joined(rows):
    return "\n".join(["probe,outcome,count,note", *rows])


ODD_ROWS = {
    "comment": lambda row: f"# cooled, again, twice, today\n{row}",
    "header": lambda row: f"Probe,Outcome,Count,Note\n{row}",
    "blank": lambda row: f"\n,,,\n{row}",
    "total": lambda row: f"Total,,123456,\n{row}",
    "short": lambda row: row[:-1],
    "quoted": lambda row: ",".join(f'"{cell}"' for cell in row.split(",")),
    "spaced": lambda row: row.replace(",", " , "),
    "typographic": lambda row: row.replace("-", "−") + "größer",
    "long": lambda row: row + "x" * 90,
    "huge": lambda row: row + "x" * 9000,
    "lines in a cell": lambda row: row + '"' + "000,000,5,\n" * 300 + '"',
}


@pytest.mark.parametrize("odd", ODD_ROWS)
def test_odd_rows_among_regular_ones(read, odd):
    rows = [ODD_ROWS[odd](row) if k % 397 == 300 else row for k, row in enumerate(ROWS)]
    assert read(joined(rows)).counts.tolist() == COUNTS.tolist()


@pytest.mark.parametrize("row", ["0+r,011,-4,", "0+r,011,1,970,", "0+q,011,4,", "0+r,011"])
def test_an_error_names_its_row(read, row):
    with pytest.raises(qmt.InputError, match="Row 1002:"):
        read(joined([*ROWS[:1000], row, *ROWS[1000:]]))


@pytest.mark.parametrize("width", [1, 7, 8, 9, 40, 70])
@pytest.mark.parametrize("shots", [1, 5])
def test_long_labels_keep_every_letter(read, width, shots):
    rng = np.random.default_rng(width)
    bases = np.repeat(rng.integers(3, size=(300, width)), shots, axis=0)
    # Labels that differ only in their last letters must stay apart.
    bits = rng.integers(2, size=bases.shape) * (np.arange(width) < 3)
    rows = [
        "".join("XYZ"[k] for k in basis[::-1]) + "," + "".join(map(str, shot[::-1]))
        for basis, shot in zip(bases, bits, strict=True)
    ]
    found = read("\n".join(["basis,outcome", *rows]), qmt.read_shadow)
    expected = qmt.Shadow.from_pauli(bases, bits)
    assert np.array_equal(found.bases, expected.bases)
    assert np.array_equal(found.outcomes, expected.outcomes)


def peak_megabytes(task):
    tracemalloc.start()
    try:
        return task(), tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("width", [13, 27, 127])
@pytest.mark.parametrize("letters", ["01", "01+-rl"])
def test_a_calibration_of_any_width(read, width, letters):
    rng, counts = np.random.default_rng(1), {}
    for letter, chance in zip(letters, (0.02, 0.95, 0.485, 0.485, 0.485, 0.485), strict=False):
        shots = (rng.random((200, width)) < chance).astype(int)
        counts[letter * width] = dict(Counter("".join(map(str, shot)) for shot in shots))
    data, megabytes = peak_megabytes(lambda: read(json.dumps(counts)))
    assert megabytes < 20
    model = qmt.ReadoutModel.from_counts(pickle.loads(pickle.dumps(data)))
    assert model.flips == qmt.ReadoutModel.from_counts(counts).flips
    if width > 13:
        with pytest.raises(qmt.InputError, match=r"ReadoutModel\.from_counts"):
            qmt.reconstruct(data)


def test_a_stray_cell_costs_no_memory(tmp_path):
    book = Workbook()
    for row in [["probe", 0, 1], ["H", 985, 15], ["V", 41, 959]]:
        book.active.append(row)
    log = book.create_sheet("log")
    log["XFD1"] = "stray"
    for row in range(2, 500):
        log.cell(row, 1, row)
    book.save(tmp_path / "counts.xlsx")
    data, megabytes = peak_megabytes(lambda: qmt.read_counts(tmp_path / "counts.xlsx"))
    assert data.counts.tolist() == [[985, 15], [41, 959]]
    assert megabytes < 20
