"""Qibocal holds Qibo back, so CI runs these in an environment of their own."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import qmt_plugin as qmt
from qmt_plugin.cli import main

qibocal = pytest.importorskip("qibocal", reason='needs pip install ".[qibocal,emulator]"')
FLIPS = np.array([(0.02, 0.06), (0.05, 0.15)])
RUNCARD = """
platform: flipping
targets: [1, 0]
actions:
  - id: readout
    operation: qmt_readout_calibration
    parameters: {nshots: 4000, relaxation_time: 5000}
  - id: pair
    operation: qmt_measurement_tomography
    targets: [[1, 0]]
    update: false
    parameters: {nshots: 1000, method: mle}
"""


@pytest.fixture(autouse=True)
def platforms(tmp_path, monkeypatch):
    for name in ("flipping", "warm"):
        shutil.copytree(Path(__file__).with_name("platform"), tmp_path / name)
    monkeypatch.setenv("QIBOLAB_PLATFORMS", str(tmp_path))
    monkeypatch.chdir(tmp_path)


def readouts(folder):
    qubits = json.loads(Path(folder, "new_platform/calibration.json").read_text())["single_qubits"]
    return {name: one["readout"] for name, one in qubits.items()}


def assert_flips(model, names=(0, 1)):
    for name, truth in zip(names, FLIPS, strict=True):
        for found, flip in zip(model.flips[name], truth, strict=True):
            assert abs(found.value - flip) < 4 * found.stderr < 0.04


def executor(platform="warm", targets=("A1", "B2")):
    qmt.qibo.qibocal_protocols()
    return qibocal.Executor.open("out", targets=list(targets), platform=platform)


def test_a_runcard_goes_through_acquisition_fit_report_and_update():
    Path("card.yml").write_text(RUNCARD)
    assert main(["qibocal", "run", "card.yml", "-o", "out"]) == 0
    model = qmt.load("out/data/readout-0/results.qmt.json")
    assert_flips(model)
    assert qmt.read_calibration("out").flips == model.flips
    for qubit, (up, down) in model.flips.items():
        assert readouts("out")[str(qubit)]["fidelity"] == pytest.approx(1 - up.value - down.value)
    pair = qmt.load("out/data/pair-0/results.qmt.json")
    assert (pair.method, pair.physical_qubits) == ("mle", (1, 0))
    assert pair.diagnostics(seed=1).assignment_errors.value == pytest.approx(FLIPS[::-1], abs=0.015)
    page = Path("out/index.html").read_text()
    assert str(model.flips[1][1]) in page
    assert page.count("Plotly.newPlot") == 3
    assert "bdata" not in page


def test_the_steps_run_one_by_one():
    Path("card.yml").write_text(RUNCARD.replace("flipping", "warm").replace("1, 0", "B2, A1"))
    assert main(["qibocal", "acquire", "card.yml", "-o", "out"]) == 0
    assert main(["qibocal", "report", "out"]) == 0
    assert "P(1|0)" not in Path("out/index.html").read_text()
    assert main(["qibocal", "fit", "out"]) == 0
    assert main(["qibocal", "report", "out"]) == 0
    assert "P(1|0)" in Path("out/index.html").read_text()
    assert qmt.load("out/data/pair-0/results.qmt.json").method == "mle"
    # Unless the preparation is measured, it counts as part of the readout.
    expected = (1 - FLIPS[0].sum()) * (1 - 2 * 0.08)
    assert readouts("out")["A1"]["fidelity"] == pytest.approx(expected, abs=0.02)
    assert readouts("out")["A1"]["effective_temperature"] is None


@pytest.mark.parametrize("operation", ["qmt_readout_calibration", "qmt_measurement_tomography"])
def test_a_measured_preparation_gives_the_detectors_fidelity_and_a_temperature(operation):
    with executor() as run:
        getattr(run, operation)(nshots=20_000, preparation="measured")
        assert run.platform.is_connected
    for name, flips, excited, ghz in zip(["A1", "B2"], FLIPS, (0.08, 0.03), (5, 6.5), strict=True):
        found = readouts("out")[name]
        assert found["fidelity"] == pytest.approx(1 - flips.sum(), abs=0.015)
        kelvin = 0.04799 * ghz / np.log(1 / excited - 1)
        assert found["effective_temperature"] == pytest.approx(kelvin, rel=0.06)
    assert main(["qibocal", "report", "out"]) == 0


def test_readings_that_flip_a_cold_qubit_give_no_temperature():
    source = Path("warm/platform.py")
    collapse = "kets[q], results[step.id] ="
    kick = "bits ^= RNG.random(shots) < 0.02; "
    source.write_text(
        source.read_text().replace("[0.08, 0.03]", "[0, 0.05]").replace(collapse, kick + collapse)
    )
    with executor() as run:
        model = run.qmt_readout_calibration(nshots=20_000, preparation="measured").results["A1"]
    apparent = model.preparation.populations["A1"]
    assert apparent.value > 5 * apparent.stderr
    assert readouts("out")["A1"]["effective_temperature"] is None
    assert readouts("out")["B2"]["effective_temperature"] > 0
    assert main(["qibocal", "report", "out"]) == 0
    page = Path("out/index.html").read_text()
    assert f"{model.preparation.gauges['A1']:.4f}" in page
    value, stderr = map(float, re.search(r"fidelity</td>\s*<td>(\S+) ± ([\d.]+)", page).groups())
    assert abs(value - 0.92 * 0.96) < 2 * stderr < 0.06


def test_known_populations_and_a_pair_as_a_cluster():
    with executor(targets=[("B2", "A1")]) as run:
        done = run.qmt_readout_calibration(nshots=4000, preparation={"A1": 0.08, "B2": 0.03})
        with pytest.raises(qmt.InputError, match="clusters already"):
            run.qmt_readout_calibration(clusters="auto")
    model = done.results["B2", "A1"]
    assert model.clusters == [("B2", "A1")]
    assert_flips(model, ["A1", "B2"])
    assert readouts("out")["B2"]["effective_temperature"] is None
    assert main(["qibocal", "report", "out"]) == 0


def test_a_circuit_is_characterised_and_leaves_the_calibration_alone():
    from qibo import Circuit, gates

    Path("y.qasm").write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; sx q[0];')
    circuit = Circuit(1)
    circuit.add([gates.SX(0), gates.M(0)])
    with executor() as run:
        for measurement in ("y.qasm", circuit):
            found = run.qmt_measurement_tomography(nshots=4000, measurement=measurement).results
            for name, contrast in (("A1", 0.92 * 0.84), ("B2", 0.8 * 0.94)):
                assert found[name].povm.effects[0, 1, 0] == pytest.approx(0.5j * contrast, abs=0.02)
    assert readouts("out") == {}
    assert qmt.load("out/data/qmt_measurement_tomography-0/results_B2.qmt.json").physical_qubits
    assert main(["qibocal", "fit", "out", "-f"]) == 0


def test_two_calibrations_in_a_folder_are_not_chosen_between():
    with executor() as run:
        for name in ("first", "second"):
            done = run.qmt_readout_calibration(id=name, nshots=100, tilts=False)
    with pytest.raises(qmt.InputError, match="'first-0', 'second-0'"):
        qmt.read_calibration("out")
    assert qmt.read_calibration("out/data/second-0").flips == done.results["A1"].flips
    assert main(["qibocal", "report", "out"]) == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("relaxation_time: 5000", "preparation: best", "preparation"), ("1, 0]\na", "7]\na", "7")],
)
def test_bad_runcards_are_explained(old, new, message, capsys):
    Path("card.yml").write_text(RUNCARD.replace(old, new))
    assert main(["qibocal", "run", "card.yml", "-o", "out"]) == 2
    assert message in capsys.readouterr().err
    assert main(["qibocal", "no_such_command"]) == 2


def test_points_the_third_level_leakage_and_over_rotation_reach_the_report():
    Path("simulated_chip").mkdir()
    Path("simulated_chip/platform.py").write_text(
        "from qmt_plugin.qibo import simulated_chip\n"
        "create = lambda: simulated_chip(2, leakage=0.04, over_rotation=0.02, seed=1).platform"
    )
    with executor("simulated_chip", [0, 1]) as run:
        points = run.qmt_readout_calibration(nshots=2000, iq=True, levels=3).results[0]
        bits = run.qmt_readout_calibration(nshots=4000, preparation="measured").results[0]
    assert points.povms[1,].assignment_matrix()[2, 0] == pytest.approx(0.046, abs=0.01)
    assert main(["qibocal", "report", "out"]) == 0
    page = Path("out/index.html").read_text()
    for text in (
        "IQ points",
        "P(2|0)",
        str(bits.preparation.leakage[0]),
        str(bits.preparation.over_rotations[1]),
    ):
        assert text in page
