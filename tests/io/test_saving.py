import json
import os
from pathlib import Path

import numpy as np
import pytest
from samples import FOLDER, fingerprint, samples

import qmt_plugin as qmt
from qmt_plugin.io.saved._saving import VERSION
from qmt_plugin.io.saved._schema import BUILDERS

RELEASED = sorted(FOLDER.glob("v*/*.json"))
NAMES = [path.stem for path in RELEASED if path.parent.name == f"v{VERSION}"]


def assert_holds(found, expected, are_worked_out=False):
    """Everything expected is there. A later release may add to it.

    Error bars that are worked out from the counts follow today's allowances. The samples have so
    few shots that the outcomes which did not occur can make up most of one.
    """
    if isinstance(expected, dict):
        for key, entry in expected.items():
            if are_worked_out and key.endswith("stderr") and type(entry) is float:
                assert 0.95 * entry <= found[key] <= np.sqrt(1.5 / 0.5) * entry + 1e-9
            elif key == "goodness_of_fit" and np.lib.NumpyVersion(np.__version__) >= "2.5.0":
                # It is simulated, and the samples' draws repeat only on earlier versions.
                assert found[key] == pytest.approx(entry, abs=0.05)
            else:
                assert_holds(found[key], entry, are_worked_out)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair, are_worked_out)
    else:
        assert found == (pytest.approx(expected, abs=1e-9) if type(expected) is float else expected)


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_released_sample_opens_whole(path):
    found, expected = qmt.load(path), json.loads(path.with_suffix(".expected").read_text())
    assert_holds(fingerprint(found), expected, isinstance(found, qmt.ReadoutModel | qmt.Shadow))


def test_every_kind_has_a_sample():
    assert sorted(NAMES) == sorted(samples())
    text = "".join(path.read_text() for path in RELEASED)
    assert [name for name in BUILDERS if f'"type":"{name}"' not in text] == []


@pytest.mark.parametrize("name", NAMES)
def test_round_trip(tmp_path, name):
    qmt.save(samples()[name], tmp_path / "file")
    again = qmt.load(tmp_path / "file")
    assert_holds(fingerprint(again), fingerprint(samples()[name]))
    assert str(again) == str(samples()[name]) or "array(" in str(again)


def test_the_analysis_can_be_redone(tmp_path):
    result = samples()["adaptive"]
    qmt.save({"run": [result]}, tmp_path / "file")
    data = qmt.load(tmp_path / "file")["run"][0].data
    assert qmt.reconstruct(data, "mle").error_bound() == pytest.approx(result.error_bound())


def test_a_million_shots_take_under_four_bits_per_qubit(tmp_path):
    rng = np.random.default_rng(1)
    bases, bits = (rng.integers(size, size=(10**6, 10), dtype=np.uint8) for size in (3, 2))
    qmt.save(qmt.Shadow.from_pauli(bases, bits), tmp_path / "file")
    assert (tmp_path / "file").stat().st_size < 4 * bases.size / 8
    again = qmt.load(tmp_path / "file")
    assert np.array_equal(again.bases, bases)
    assert np.array_equal(again.outcomes[:, 0], bits)


SAMPLE = (FOLDER / "v1" / "tomography.json").read_text()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (SAMPLE[:-200], "damaged"),
        (SAMPLE.replace('"mle"', '"pls"'), "checksum"),
        (SAMPLE.replace('"version":1', '"version":99'), "format version 99.*Upgrade"),
        ("", "empty"),
        ('{"0": {"0": 1}}', "not a file that qmt.save wrote"),
    ],
    ids=range(5),
)
def test_damaged_and_newer_files_are_named(tmp_path, content, cause):
    (tmp_path / "file").write_text(content)
    with pytest.raises(qmt.InputError, match=cause):
        qmt.load(tmp_path / "file")


def test_reformatting_is_no_damage(tmp_path):
    text = json.dumps(json.loads(SAMPLE), indent=2, sort_keys=True).replace("\n", "\r\n")
    (tmp_path / "file").write_bytes(text.encode("utf-16"))
    assert qmt.load(tmp_path / "file").method == "mle"


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "file"
    qmt.save(qmt.povms.sic(), path)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    with pytest.raises(qmt.InputError, match="cannot be saved"):
        qmt.save([qmt.povms.bell(), Path()], path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(qmt.InputError, match="No space left"):
        qmt.save(qmt.povms.bell(), path)
    assert list(tmp_path.iterdir()) == [path]
    assert qmt.load(path) == qmt.povms.sic()
