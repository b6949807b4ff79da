"""Whatever is in a file, a reader gives a result or a QMTError."""

import contextlib
import io
import json
import os

import numpy as np
import pytest
from openpyxl import Workbook

import qmt_plugin as qmt
from qmt_plugin.io.saved._saving import _checksum, serialise

ROUNDS = int(os.environ.get("QMT_FUZZ_ROUNDS", "150"))
TOKENS = [
    *b", ; \t \n \r \" ' # - + . e % 0 1 9 0x 0b | > [ ] { } : \x00 \xff nan inf null true".split(
        b" "
    ),
    *(b" ", b"1e999", b"9" * 30, b"1" * 70, b"probe", b"outcome", b"count", b"shots", b"#NAME?"),
    *("²٣⊗".encode(), b"mean_photon_number", b"1,000", b"[]", b"{}", b"0.5", b"setting"),
]


def binary(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def small_workbook(stream):
    book = Workbook()
    for row in (["probe", 0, 1], ["H", 9, 1], ["V", 2, 8]):
        book.active.append(row)
    book.save(stream)


def with_probes(path):
    counts = path.with_name("counts")
    counts.write_text("probe,outcome,count\na,0,5\nb,1,4\n")
    return qmt.read_counts(counts, probes=path)


def with_options(path):
    return qmt.read_counts(path, bit_order="qibo", shots=10)


SAMPLES = [
    (qmt.read_counts, b"probe,outcome,count\n0+,00,5\n1r,10,7\n1r,0x1,1\n"),
    (qmt.read_counts, b"Title\n;probe;0;1;shots\n0;Zp;0,9;0,1;10\n1;Xm;0,5;0,5;10\n"),
    (qmt.read_counts, b"probe,mean_photon_number,outcome,count\n0,0.5,0,9\n0,0.5,2,1\n1,3,1,4\n"),
    (qmt.read_counts, b"0.5,9,1,0\n2.5,3,4,3\n"),
    (qmt.read_counts, b'{"0": {"0": 9, "1": 1}, "+": [5, 5]}'),
    (
        qmt.read_counts,
        b'[{"probe": "H", "outcome": "0", "count": 9}, {"probe": "V", "counts": {"1": 2}}]',
    ),
    (qmt.read_counts, binary(lambda f: np.savez(f, counts=[[9, 1]], probes=["0"]))),
    (qmt.read_counts, binary(small_workbook)),
    (with_options, b"outcome,00,r+\n01,0.3,1\n10,0.7,0\n"),
    (with_probes, b"probe,0,1\na,1,0\nb,0.6,0.8i\n"),
    (with_probes, b"probe,index,re,im\na,0,1,0\nb,1,0,1\n"),
    (with_probes, b'{"a": [[1, 0], [0, 0]], "b": [[0, 0.6], [0.8, 0]]}'),
    (qmt.read_shadow, b"setting,basis,outcome,count\n0,XZ,01,2\n1,YZ,0x2,1\n1,YZ,0,1\n"),
    (qmt.read_shadow, binary(lambda f: np.savez(f, bases=[[0, 2]], bits=[[1, 0]]))),
    (qmt.load, serialise(qmt.povms.sic())),
]


@pytest.mark.parametrize(("reader", "sample"), SAMPLES, ids=range(len(SAMPLES)))
def test_mutated_files(tmp_path, reader, sample):
    rng, path = np.random.default_rng(len(sample)), tmp_path / "file"
    path.write_bytes(sample)
    assert reader(path) is not None
    for _ in range(ROUNDS):
        content = bytearray(sample)
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(content) + 1)
            token = TOKENS[rng.integers(len(TOKENS))] if rng.random() < 0.7 else b""
            content[start : start + rng.choice([0, 1, 2, 6, 40], p=[0.3, 0.3, 0.2, 0.15, 0.05])] = (
                token
            )
        path.write_bytes(content)
        with contextlib.suppress(qmt.QMTError):
            reader(path)


def test_saved_files_with_wrong_fields_and_a_right_checksum(tmp_path):
    data = qmt.TomographyData(qmt.probes.pauli(1), np.arange(12).reshape(6, 2))
    rng, path, saved = np.random.default_rng(1), tmp_path / "file", serialise(qmt.reconstruct(data))
    refused = 0
    for _ in range(ROUNDS):
        document = json.loads(saved)
        node = document["content"]
        while True:
            key = rng.choice(list(node)) if isinstance(node, dict) else rng.integers(len(node))
            if not (isinstance(node[key], dict | list) and node[key]) or rng.random() < 0.3:
                break
            node = node[key]
        node[key] = [None, -1, 2**70, "O", [], {}, 1.5][rng.integers(7)]
        path.write_text(json.dumps({**document, "sha256": _checksum(document["content"])}))
        try:
            qmt.load(path)
        except qmt.QMTError:
            refused += 1
    assert refused > ROUNDS / 2
