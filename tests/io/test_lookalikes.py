"""Files that look like one layout and are another."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeEncoder

import qmt_plugin as qmt

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

COUNTS = [[985, 15], [41, 959]]
SQUARE = pd.DataFrame(COUNTS, index=["0", "1"], columns=["0", "1"])


@pytest.mark.parametrize("content", [SQUARE.to_json(), SQUARE.T.to_csv()])
def test_a_common_total_on_the_wrong_side_is_doubted(read, content):
    with pytest.warns(qmt.QMTWarning, match="taken for each other"):
        read(content)


@pytest.mark.parametrize("orient", ["index", "split"])
def test_the_other_orients_of_pandas(read, orient):
    long = SQUARE.stack().rename_axis(["probe", "outcome"]).reset_index(name="count")
    for frame in (SQUARE, long):
        assert read(frame.to_json(orient=orient)).counts.tolist() == COUNTS


def test_two_experiments_in_one_job_are_not_added_up_in_silence(read):
    circuits = [one for q in (0, 1) for one in qmt.MeasurementTomography([q]).circuits("qiskit")]
    content = json.dumps(AerSimulator().run(circuits, shots=10).result().to_dict(), default=str)
    with pytest.warns(qmt.QMTWarning, match="circuit_copy"):
        read(content)
    assert set(read(content, where={"circuit_copy": 1}).shots) == {10}
    assert set(read(content, columns={"circuit_copy": "ignore"}).shots) == {20}


def test_nor_are_the_points_of_a_sweep(read):
    circuit = QuantumCircuit(1, 1, metadata={"probe": "0"})
    circuit.rx(Parameter("t"), 0)
    circuit.measure(0, 0)
    result = StatevectorSampler().run([(circuit, [[0], [np.pi]])], shots=10).result()
    content = json.dumps(result, cls=RuntimeEncoder)
    with pytest.warns(qmt.QMTWarning, match="circuit_copy"):
        read(content)
    assert read(content, where={"circuit_copy": 1}).counts.tolist() == [[0, 10]]


def test_lists_of_shots(read):
    memory = {"00": ["00", "01", "00"], "10": ["10", "11", "10", "10"]}
    assert read(json.dumps(memory)).counts.tolist() == [[2, 1, 0, 0], [0, 0, 3, 1]]
    bits = {"0": [0] * 9 + [1], "1": [1] * 8 + [0] * 2}
    in_quotes = {probe: list(map(str, shots)) for probe, shots in bits.items()}
    assert read(json.dumps(in_quotes)).counts.tolist() == [[9, 1], [2, 8]]
    with pytest.warns(qmt.QMTWarning, match="the outcome of each shot"):
        read(json.dumps(bits))
    assert read('{"0": ["11", "10"], "1": ["10", "11"]}').counts.tolist() == [[11, 10], [10, 11]]


def test_a_column_for_each_qubit_is_no_wide_table(read):
    with pytest.raises(qmt.InputError, match="Join those in a column outcome"):
        read("probe,q0,q1\n00,0,0\n00,0,1\n11,1,1\n11,0,1\n")
    one_click = "probe,d0,d1\nH,1,0\nH,1,0\nV,0,1\nV,1,0\n"
    assert read(one_click).counts.tolist() == [[2, 0], [1, 1]]


def test_where_does_not_drop_the_rows_of_a_merged_cell(read):
    with pytest.raises(qmt.InputError, match="Row 3: the qubit is blank"):
        read("qubit,probe,0,1\n3,H,9,1\n,V,2,8\n4,H,7,3\n,V,4,6\n", where={"qubit": 3})
    with pytest.warns(qmt.QMTWarning, match="Row 4: the flag is blank"):
        read("flag,probe,0,1\nok,H,9,1\nok,V,2,8\n,H,7,3\n", where={"flag": "ok"})


@pytest.mark.parametrize("key", ["outcomes", "bitstrings", "outcome_labels"])
def test_labels_beside_the_counts_are_heeded(read, key):
    swapped = {"0": [15, 985], "1": [959, 41]}
    assert read(json.dumps({key: ["1", "0"], "counts": swapped})).counts.tolist() == COUNTS
    named = read(json.dumps({key: ["up", "down"], "counts": swapped}))
    assert named.outcome_labels == ("up", "down")
    assert named.counts.tolist() == [*swapped.values()]
    archive = io.BytesIO()
    np.savez(archive, counts=[*swapped.values()], probes=[*swapped], **{key: ["1", "0"]})
    assert read(archive.getvalue()).counts.tolist() == COUNTS


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("probe,0,1,no_click\n0,784,16,200\n1,41,759,200\n+,400,400,200\n", "no_click"),
        ("probe,outcome,hits\n0,0,500\n0,0,500\n1,1,500\n1,1,500\n", "hits"),
        ("probe,outcome,n\n0,0,1\n0,1,2\n0,0,3\n1,1,1\n1,1,2\n1,0,3\n", "n"),
    ],
)
def test_what_may_or_may_not_be_counts_needs_a_role(read, content, column):
    with pytest.raises(qmt.InputError, match=f"columns={{'{column}'"):
        read(content)


def test_a_shadow_of_several_times_is_doubted(read):
    def log(start):
        bases = ["XZ", "YY", "ZX", "XY", "ZZ", "YX"]
        rows = [f"{basis},01,{start + time}" for time in (0, 5, 10) for basis in bases]
        return "\n".join(["basis,outcome,time", *rows])

    with pytest.warns(qmt.QMTWarning, match="different states"):
        read(log(0), qmt.read_shadow)
    assert "running number" in str(read(log(1_700_000_000), qmt.read_shadow))


@pytest.mark.parametrize(
    ("content", "options", "counts"),
    [
        ("probe,1,-1\n0,985,15\n1,41,959\n", {}, COUNTS),
        ("probe,-1,1\n0,15,985\n1,959,41\n", {}, COUNTS),
        ("probe,outcome,shots\n0,0,10\n1,1,10\n+,0,5\n+,1,5\n", {}, [[10, 0], [0, 10], [5, 5]]),
        (
            "probe,outcome,percent\n0,0,98.5\n0,1,1.5\n1,0,4.1\n1,1,95.9\n",
            {"shots": 1000},
            COUNTS,
        ),
    ],
)
def test_ordinary_tables(read, content, options, counts):
    assert read(content, **options).counts.tolist() == counts


@pytest.mark.parametrize("name", ["wide.csv", "wide.xlsx"])
def test_the_counts_of_a_wide_register_are_written_back(read, tmp_path, name):
    zeros, ones = "0" * 70, "1" * 70
    rows = [
        (zeros, zeros, 9),
        (zeros, zeros[1:] + "1", 1),
        (ones, ones, 7),
        (ones, "0" + ones[1:], 3),
    ]
    data = read("probe,outcome,count\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    qmt.write_counts(data, tmp_path / name)
    assert qmt.read_counts(tmp_path / name)._by_probe() == {
        zeros: {zeros: 9, zeros[1:] + "1": 1},
        ones: {ones: 7, "0" + ones[1:]: 3},
    }
