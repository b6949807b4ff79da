import json
import traceback
import warnings

import numpy as np
import pytest
from samples import FOLDER

import qmt_plugin as qmt
from qmt_plugin.base._printable import printable
from qmt_plugin.cli import main

LABEL = "a\x1b[2J\x9b\x07\r\n\u202e\u2066\u2028\udcffz"
SHOWN = r"a\x1b[2J\x9b\x07\r\n\u202e\u2066\u2028\udcffz"


def assert_shown(text):
    assert SHOWN in text
    assert text.replace("\n", "").isprintable()


def tomography():
    counts = [[90, 10], [10, 90], *[[50, 50]] * 4]
    data = qmt.TomographyData(qmt.probes.pauli(1), counts, outcome_labels=[LABEL, "b"])
    return qmt.reconstruct(data)


def calibration():
    loaded = qmt.load(FOLDER / "v1" / "shadow-calibration.json")
    loaded._backend = LABEL
    return loaded


def photon_counter():
    means = np.geomspace(0.1, 5, 8)
    clicks = np.rint(1e4 * np.column_stack([np.exp(-means / 2), 1 - np.exp(-means / 2)]))
    return qmt.reconstruct_photon_counter(
        means, clicks, smoothing=1e-3, outcome_labels=["b", LABEL]
    )


SAVED = {
    "outcome": tomography,
    "photon counter": photon_counter,
    "qubit": lambda: qmt.ReadoutModel({(LABEL,): qmt.povms.computational(1)}),
    "backend": lambda: qmt.ReadoutModel({(0,): qmt.povms.computational(1)}, backend=LABEL),
    "preparation": lambda: qmt.Preparation({LABEL: 0.01}),
    "repr": lambda: [calibration()],
    "text": lambda: LABEL,
    "key": lambda: {LABEL: 1},
}


@pytest.mark.parametrize("make", SAVED.values(), ids=SAVED)
def test_summaries_and_show(capsys, tmp_path, make):
    obj = make()
    assert_shown(repr(obj) if isinstance(obj, str) else str(obj))
    qmt.save(obj, tmp_path / "saved")
    assert main(["show", str(tmp_path / "saved")]) == 0
    assert_shown(capsys.readouterr().out)


def test_the_labels_themselves_stay(capsys, tmp_path):
    qmt.save(tomography().povm, tmp_path / "saved")
    assert main(["show", str(tmp_path / "saved"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["labels"] == [LABEL, "b"]


def test_a_report_and_its_figure(tmp_path):
    result = tomography()
    result.provenance.update({"file": LABEL, LABEL: 1})
    with warnings.catch_warnings():
        # Matplotlib would name each glyph that it misses.
        warnings.simplefilter("error", UserWarning)
        qmt.report(result, tmp_path / "page")
    assert_shown((tmp_path / "page").read_text(encoding="utf-8"))


def test_errors_their_notes_and_warnings(tmp_path):
    works = iter([True, False])

    def bench(probes, shots):
        if not next(works):
            raise OSError(LABEL)
        return np.rint(shots * probes.probabilities(qmt.povms.computational(1)))

    with pytest.raises(qmt.BackendError) as caught:
        qmt.MeasurementTomography([0]).run(
            bench, shots=[2, 2, 4, 4, 4, 4], checkpoint=tmp_path / LABEL[:-2]
        )
    assert_shown("".join(traceback.format_exception_only(caught.value)))
    with pytest.warns(qmt.QMTWarning) as given:
        warnings.warn(LABEL, qmt.QMTWarning, stacklevel=1)
    assert str(given[0].message) == SHOWN


def test_file_names_on_the_command_line(capsys):
    assert main(["show", LABEL]) == 2
    assert_shown(capsys.readouterr().err)
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "first", LABEL])
    assert_shown(capsys.readouterr().err)


def test_ordinary_text_is_left_alone():
    text = "|ψ⟩ 暗 é\u00a0می\u200cشود C:\\new"
    assert printable(text) == text
    assert printable(SHOWN) == SHOWN
