"""Files that other tools wrote are read, or named for what they are."""

import gzip
import io
import json
import pickle
import zipfile

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm2, qpy, transpile
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import RuntimeEncoder
from scipy.io import savemat

import qmt_plugin as qmt

TABLE = b"probe,0,1\nH,9,1\nV,2,8\n"


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def from_aer(circuits):
    backend = AerSimulator(seed_simulator=1)
    result = backend.run(transpile(circuits, backend, optimization_level=0), shots=50).result()
    return result, json.dumps(result.to_dict(), default=str)


def from_sampler(circuits):
    result = SamplerV2(seed=1).run(circuits, shots=50).result()
    return result, json.dumps(result, cls=RuntimeEncoder)


def from_download(circuits):
    result, content = from_sampler(circuits)
    return result, zipped({"job-d1-info.json": "{}", "job-d1-result.json": content})


@pytest.mark.parametrize("run", [from_aer, from_sampler, from_download])
def test_a_saved_job_gives_the_counts_of_its_experiment(read, run):
    measurement = QuantumCircuit(2)
    measurement.ry(0.7, 0)
    measurement.s(0)
    measurement.cx(0, 1)
    measurement.measure_all()
    experiment = qmt.MeasurementTomography([0, 1], measurement)
    result, content = run(experiment.circuits("qiskit"))
    data, expected = read(content), experiment.analyze(result).data
    assert data.probes.labels == expected.probes.labels
    assert data.counts.tolist() == expected.counts.tolist()
    with pytest.raises(qmt.InputError, match="Qiskit result"):
        read(content, qmt.read_shadow)


@pytest.mark.parametrize("run", [from_aer, from_sampler])
def test_registers_are_joined_with_the_first_lowest(read, run):
    circuits, labels = [], ["001", "110", "011"]
    for label in labels:
        circuit = QuantumCircuit(
            QuantumRegister(3), ClassicalRegister(1, "z"), ClassicalRegister(2, "a")
        )
        circuit.x([k for k in range(3) if label[::-1][k] == "1"])
        circuit.measure(range(3), range(3))
        circuits.append(circuit)
    content = run(circuits)[1]
    with pytest.raises(qmt.InputError, match="do not all name their probes"):
        read(content)
    numbers = [int(label, 2) for label in labels]
    data = read(content, probes=qmt.ProbeSet(np.eye(8)[numbers], labels))
    assert data.counts.tolist() == (50 * np.eye(8)[numbers]).tolist()


def test_ibms_samples_in_hex(read):
    def job(probe, samples):
        data = {"c": {"samples": samples, "num_bits": 2}}
        return {"data": data, "metadata": {"circuit_metadata": {"probe": probe}}}

    results = [job("01", ["0x1", "0x1", "0x3"]), job("10", ["0x2", "0x0", "0x2"])]
    assert read(json.dumps({"results": results})).counts.tolist() == [[0, 2, 0, 1], [1, 0, 2, 0]]


@pytest.mark.parametrize(
    "content", [gzip.compress(TABLE), zipped({"run/counts.csv": TABLE})], ids=["gzip", "zip"]
)
def test_packed_tables(read, content):
    assert read(content).counts.tolist() == [[9, 1], [2, 8]]


FOREIGN = {
    "MATLAB": written(lambda stream: savemat(stream, {"counts": np.eye(2)})),
    "pickle": pickle.dumps({"H": [9, 1]}),
    "QPY": written(lambda stream: qpy.dump(QuantumCircuit(1), stream)),
    "OpenQASM": qasm2.dumps(QuantumCircuit(1)),
    "zip archive of 2 files": zipped({"a.csv": TABLE, "b.csv": TABLE}),
    "read_calibration": json.dumps({"cals": [[[0.9, 0.2], [0.1, 0.8]]], "shots": 100}),
}


@pytest.mark.parametrize("reader", [qmt.read_counts, qmt.read_shadow])
@pytest.mark.parametrize("name", FOREIGN)
def test_other_kinds_are_named(read, name, reader):
    with pytest.raises(qmt.InputError, match=name):
        read(FOREIGN[name], reader)


def test_each_reader_points_to_the_other(read):
    with pytest.raises(qmt.InputError, match="read_counts"):
        read(TABLE, qmt.read_shadow)
    for records in ("basis,outcome\nXZ,01\n", "2\nX 1 Z -1\n"):
        with pytest.raises(qmt.InputError, match="read_shadow"):
            read(records)


def test_a_checkpoint_is_named(tmp_path):
    detector = qmt.SimulatedDetector(qmt.povms.computational(1))
    qmt.MeasurementTomography([0]).run(detector, shots=10, seed=1, checkpoint=tmp_path / "run")
    with pytest.raises(qmt.InputError, match="is a checkpoint"):
        qmt.read_counts(tmp_path / "run")


@pytest.mark.parametrize("end", ["\n", " \r\n"])
def test_huangs_records(read, end):
    rng = np.random.default_rng(1)
    bases = rng.integers(3, size=(600, 3))
    signs = np.where(bases == 2, [-1, 1, 1], rng.choice([-1, 1], size=bases.shape))
    lines = [
        " ".join(f"{'XYZ'[b]} {s}" for b, s in zip(*shot, strict=True))
        for shot in zip(bases, signs, strict=True)
    ]
    shadow = read(end.join(["3", *lines]), qmt.read_shadow)
    assert shadow.estimate("IIZ", "canonical").value == pytest.approx(
        -3 * np.mean(bases[:, 0] == 2)
    )
    expected = 9 * np.mean((bases[:, 0] == 0) * (bases[:, 2] == 1) * signs[:, 0] * signs[:, 2])
    assert shadow.estimate("YIX", "canonical").value == pytest.approx(expected)
    with pytest.raises(qmt.InputError, match="Row 7 "):
        read(end.join(["3", *lines[:5], "X 1 Y 0 Z 1", *lines[5:]]), qmt.read_shadow)
