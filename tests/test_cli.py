import re

import pytest

from qmt_plugin.cli import main


def figure(text, name):
    return float(re.search(rf"{name} +([\d.]+)", text)[1])


def test_demo_finds_its_noise(capsys, tmp_path):
    assert main(["demo", "--plot", str(tmp_path / "bell.png")]) == 0
    readout = (0.99 + 0.96) / 2 * (0.98 + 0.93) / 2
    fidelity = figure(capsys.readouterr().out, "Assignment fidelity")
    assert fidelity == pytest.approx(0.98 * readout + 0.02 / 4, abs=0.005)
    assert (tmp_path / "bell.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("pair", "fidelity"), [("q0_q1", 0.9365), ("q1_q2", 0.9448), ("q1_q3", 0.9504)]
)
def test_fit_on_ibm_perth(capsys, device_data, pair, fidelity):
    assert main(["fit", str(device_data / "ibm_perth_2q" / f"{pair}.csv")]) == 0
    found = figure(capsys.readouterr().out, "Assignment fidelity")
    assert found == pytest.approx(fidelity, abs=0.001)


def test_a_users_mistake_is_one_line(capsys, tmp_path):
    assert main(["fit", str(tmp_path / "absent.csv")]) == 2
    assert re.fullmatch(r"qmt: .*absent\.csv: The file cannot be read.*\n", capsys.readouterr().err)
