import json
import re
from importlib.metadata import version

import numpy as np
import pytest
from fake_service import ibm_backend
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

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


def as_json(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


QASM = {
    2: 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; sx q[0]; ry(0.7) q[1]; cx q[0], q[1];',
    3: 'OPENQASM 3.0; include "stdgates.inc"; qubit[2] q; sx q[0]; ry(0.7) q[1]; cx q[0], q[1];',
}


@pytest.mark.parametrize(
    ("edition", "backend", "tolerance"),
    [(2, "aer", 0.05), (3, "qibo", 0.05), (3, "fake_manila", 0.15)],
)
def test_run_then_show(capsys, tmp_path, edition, backend, tolerance):
    if backend == "qibo":
        import qibo  # noqa: F401  # Skips the test where Qibo cannot be installed.
    source, saved = tmp_path / "measure.qasm", tmp_path / "saved.json"
    source.write_text(QASM[edition])
    options = ["--backend", backend, "--qubits", "3,4", "--shots", "2e3", "--seed", 1]
    figures = as_json(capsys, "run", source, *options, "--save", saved)
    rows = Operator(QuantumCircuit.from_qasm_str(QASM[2])).data
    expected = np.einsum("ja,jb->jab", rows.conj(), rows)
    np.testing.assert_allclose(np.array(figures["effects"]) @ [1, 1j], expected, atol=tolerance)
    assert figures["physical_qubits"] == [3, 4]
    assert as_json(capsys, "show", saved) == figures


def test_run_on_qibolab(capsys, tmp_path):
    import qibo  # noqa: F401  # Skips the test where Qibo cannot be installed.

    (tmp_path / "x.qasm").write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; h q[0];')
    pulses = as_json(capsys, "run", tmp_path / "x.qasm", "--backend", "emulator", "--seed", 1)
    assert pulses["assignment_fidelity"] > 0.95
    coins = as_json(capsys, "run", tmp_path / "x.qasm", "--backend", "qibolab:dummy", "--seed", 1)
    assert coins["assignment_fidelity"] == pytest.approx(0.5, abs=0.05)


def test_calibrate_a_simulated_device(capsys, tmp_path):
    options = ["--backend", "fake_manila", "--seed", 1, "--report", tmp_path / "page.html"]
    figures = as_json(capsys, "calibrate", *options, "--checkpoint", tmp_path / "progress")
    assert figures["physical_qubits"] == [0, 1, 2, 3, 4]
    assert [flip["value"] for flip in figures["flips"]["0"]] == pytest.approx(
        [0.016, 0.055], abs=0.01
    )
    assert "Readout model" in (tmp_path / "page.html").read_text()


def test_plan(capsys):
    figures = as_json(capsys, "plan", "--qubits", 2, "--error", 0.05)
    shots = int(np.ceil(2 * 100 * np.log(16 * 4 / 0.05) / 0.05**2 / 36))
    assert figures == {"probes": 36, "shots_per_probe": shots, "total_shots": 36 * shots}


def test_fit_takes_a_photon_counters_table(capsys, tmp_path):
    means = np.geomspace(0.1, 8, 12)
    dark = np.rint(1e5 * np.exp(-0.4 * means))
    np.savetxt(tmp_path / "counts", np.column_stack([means, dark, 1e5 - dark]), delimiter=",")
    figures = as_json(capsys, "fit", tmp_path / "counts")
    assert figures["diagonals"][1][1] == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run FILE --backend real", "is unknown"),
        ("run FILE --backend fake_nowhere", "no simulated device"),
        ("run FILE --backend qibolab:absent", "Qibo cannot make"),
        ("run FILE --qubits 0,0", "each once"),
        ("run FILE --shots 0", "shots is 0"),
        ("run FILE --save absent/result.json", "cannot be written"),
        ("run FILE --save FILE", "named twice"),
        ("plan --qubits 2 --error 1e-200", "Raise it"),
        ("fit FILE", "This is an OpenQASM circuit"),
        ("show FILE", "not a file that qmt.save wrote"),
        ("calibrate", "give --qubits"),
        ("plan --qubits 2 --error 5", "between 0 and 1"),
    ],
)
def test_mistakes_exit_with_two(capsys, tmp_path, arguments, cause):
    if "qibolab" in arguments:
        import qibo  # noqa: F401  # Skips the test where Qibo cannot be installed.
    (tmp_path / "file").write_text(QASM[2])
    assert main([str(tmp_path / "file") if a == "FILE" else a for a in arguments.split()]) == 2
    output = capsys.readouterr()
    assert not output.out
    assert cause in output.err


@pytest.mark.parametrize("command", ["", "demo", "fit", "run", "calibrate", "plan", "show"])
def test_help(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert capsys.readouterr().out.startswith(f"usage: qmt {command}")


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"qmt {version('qmt-plugin')}\n"


def test_run_follows_the_physical_qubits_of_a_file(capsys, tmp_path):
    source = tmp_path / "placed.qasm"
    source.write_text('OPENQASM 3; include "stdgates.inc"; bit[1] c; sx $3; c[0] = measure $3;')
    assert main(["run", str(source), "--backend", "fake_manila", "--seed", "1"]) == 0
    assert "1 qubit [3]" in capsys.readouterr().out
    assert main(["run", str(source), "--backend", "fake_manila", "--qubits", "1"]) == 2
    assert "names the physical qubits [3]" in capsys.readouterr().err


def test_a_dry_run_prints_the_cost_and_writes_nothing(capsys, tmp_path):
    import qibo  # noqa: F401  # Skips the test where Qibo cannot be installed.

    files = ["--checkpoint", tmp_path / "progress", "--save", tmp_path / "model.json"]
    options = ["--backend", "qibolab:dummy", "--qubits", "0,2", "--relaxation-time", 500_000]
    cost = as_json(capsys, "calibrate", "--dry-run", "--shots", 100, *options, *files)
    assert (cost["jobs"], cost["shots"]) == (1, 100 * cost["circuits"])
    assert cost["seconds"] == pytest.approx(5e-4 * cost["shots"], rel=0.01)
    assert not list(tmp_path.iterdir())


def test_an_ibm_device_by_its_name_and_a_saved_account(capsys, monkeypatch, tmp_path):
    backend, api = ibm_backend()
    accounts = {"lab": backend.service}
    monkeypatch.setattr("qiskit_ibm_runtime.QiskitRuntimeService", lambda name: accounts[name])
    daily = ["calibrate", "--backend", backend.name, "--qubits", "3,4", "--shots", "500"]
    figures = as_json(capsys, *daily, "--account", "lab", "--save", tmp_path / "today.json")
    assert (figures["backend"], figures["physical_qubits"]) == ("ibm_kingston", [3, 4])
    assert len(api.jobs) == 1
    assert main([*daily, "--account", "other"]) == 2
    assert "save_account" in capsys.readouterr().err
