"""What a reader's messages tell a user to do, and the causes that they name."""

import ast
import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest

import qmt_plugin as qmt
from qmt_plugin.cli import main
from qmt_plugin.cli._arguments import parser

READERS = qmt.read_counts, qmt.read_calibration, qmt.read_shadow
# These are arguments of a run, and of Qiskit's own circuits.
OF_OTHERS = {"checkpoint", "metadata"}


def messages():
    """Yield every piece of a sentence in the readers' code, but for docstrings."""
    for path in Path(qmt.io.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in set(nodes) - docstrings:
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value:
                yield path.stem, node.value


def test_every_argument_that_a_message_names_exists():
    counts, calibration, shadow = (set(inspect.signature(f).parameters) for f in READERS)
    # read_calibration passes on whatever read_counts says.
    assert counts <= calibration
    takes = {"_shadow_records": shadow, "_calibrations": calibration, "_qibocal": calibration}
    named = {(at, name) for at, text in messages() for name in re.findall(r"\b([a-z_]+)=", text)}
    assert len(named) > 10
    assert not {(at, name) for at, name in named if name not in takes.get(at, counts) | OF_OTHERS}
    flags = vars(parser().parse_args(["fit", "counts.csv"]))
    assert calibration - {"path", "physical_qubits"} | {"qubits"} <= set(flags)


def test_every_function_that_a_message_names_exists():
    pattern = r"(?:\bqmt\.|\b(?=ReadoutModel\.[a-z]))([\w.]*\w)"
    named = {name for _, text in messages() for name in re.findall(pattern, text)}
    assert len(named) > 5
    assert all(callable(attrgetter(name)(qmt)) for name in named)


def written(tmp_path, text):
    (path := tmp_path / "calibration.csv").write_text(text)
    return path


def test_a_file_that_names_its_qubits(tmp_path, capsys):
    rows = "qubit,probe,0,1\n7,0,985,15\n7,1,41,959\n2,0,900,100\n2,1,200,800\n"
    model = qmt.read_calibration(path := written(tmp_path, rows))
    flips = {qubit: [flip.value for flip in pair] for qubit, pair in model.flips.items()}
    assert flips == {7: pytest.approx([0.015, 0.041]), 2: pytest.approx([0.1, 0.2])}
    assert qmt.read_calibration(path, where={"qubit": 2}).physical_qubits == (2,)
    with pytest.raises(qmt.InputError, match="in two ways"):
        qmt.read_calibration(written(tmp_path, rows.replace("\n2,", "\n07,")))
    written(tmp_path, rows)
    assert main(["fit", str(path), "--readout", "--where", "qubit=7", "--json"]) == 0
    assert '"physical_qubits":[7]' in "".join(capsys.readouterr().out.split())


def test_the_remedies_for_counts_work_on_a_calibration(tmp_path):
    path = written(tmp_path, "probe,0,1\n0,0.98,0.02\n1,0.05,0.95\n")
    with pytest.raises(qmt.InputError, match="shots="):
        qmt.read_calibration(path)
    model = qmt.read_calibration(path, shots=1000, physical_qubits=["A1"])
    assert model.flips["A1"][1].value == pytest.approx(0.05)


def test_probes_and_outcomes_in_opposite_orders(tmp_path):
    labels = ["00", "01", "10", "11"]
    counts = {probe: {out: 20 + 900 * (out == probe[::-1]) for out in labels} for probe in labels}
    with pytest.raises(qmt.InputError, match="opposite bit orders"):
        qmt.ReadoutModel.from_counts(counts)
    rows = [f"{probe},{out},{n}\n" for probe, row in counts.items() for out, n in row.items()]
    with pytest.warns(qmt.QMTWarning, match="opposite bit orders"):
        qmt.read_counts(written(tmp_path, "probe,outcome,count\n" + "".join(rows)))


def test_outcomes_that_are_wider_than_the_qubits():
    with pytest.raises(qmt.InputError, match="wider than the measured qubits"):
        qmt.ReadoutModel.from_counts({"0": {"000": 99, "001": 1}, "1": {"001": 95, "000": 5}}, [3])
