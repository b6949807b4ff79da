"""The files of M3 and of Qibocal.

`qibocal/` is what Qibocal 0.2.6 wrote on a simulated instrument with the flips below, less the
report, the platform and the classifiers.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from readout_truth import kron, lopsided_assignment

import qmt_plugin as qmt

RUN = Path(__file__).parent / "qibocal"
FLIPS = {0: (0.02, 0.06), 1: (0.05, 0.15), 2: (0.08, 0.20), 3: (0.11, 0.03), 4: (0.01, 0.30)}


def matrix(up, down):
    return np.array([[1 - up, down], [up, 1 - down]])


def values(model):
    return {q: tuple(round(one.value, 6) for one in pair) for q, pair in model.flips.items()}


def assert_near(model, truth):
    for qubit, pair in model.flips.items():
        for found, true in zip(pair, truth[qubit], strict=True):
            assert abs(found.value - true) < 4 * found.stderr


def written(path, document):
    path.write_text(json.dumps(document))
    return path


def action(folder, operation, arrays, **documents):
    folder.mkdir(parents=True)
    (folder / "action.yml").write_text(f"id: any\noperation: {operation}\n")
    np.savez(folder / "data.npz", **{json.dumps(key): one for key, one in arrays.items()})
    for name, fields in documents.items():
        encoded = {
            json.dumps(field): {json.dumps(key): value for key, value in entries.items()}
            for field, entries in fields.items()
        }
        written(folder / f"{name}.json", encoded)
    return folder


def mitigation_matrix(folder, targets, assignment, *, swapped=True):
    """Write ``A[read, prepared]``, whose bit 0 is the first target, as Qibocal would."""
    size = len(assignment)
    mirror = [int(f"{k:0{len(targets)}b}"[::-1], 2) for k in range(size)]
    rows = [
        (state, round(1e9 * assignment[read if swapped else mirror[read], mirror[state]]))
        for state in range(size)
        for read in range(size)
    ]
    records = np.array(rows, dtype=[("state", int), ("frequency", int)])
    return action(folder, "readout_mitigation_matrix", {targets: records})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["balanced", "independent", "marginal"])
def test_the_files_that_m3_writes(tmp_path, method):
    mthree, backend = pytest.importorskip("mthree"), FakeManilaV2()
    backend.set_options(seed_simulator=1)
    m3 = mthree.M3Mitigation(backend)
    m3.cals_from_system([4, 0, 2], 4000, method, cals_file=tmp_path / "cals", async_cal=False)
    model, names = qmt.read_calibration(tmp_path / "cals"), ("meas1_prep0", "meas0_prep1")
    assert (model.physical_qubits, model.backend) == ((0, 2, 4), "fake_manila")
    own = backend.properties().qubit_property
    assert_near(model, {q: [own(q, f"prob_{name}")[0] for name in names] for q in range(5)})
    counts = {f"{k:03b}": 100 * (k + 2) ** 2 for k in range(8)}
    theirs = m3.apply_correction(counts, {0: 2, 1: 4, 2: 0})
    assert model.quasi_probabilities(counts, {0: 2, 1: 4, 2: 0}) == pytest.approx(theirs, abs=1e-5)


def test_both_formats_of_m3(tmp_path):
    cals = [None, np.float32(matrix(0.02, 0.1)).tolist(), None, matrix(0.07, 0.03).tolist()]
    header = {"timestamp": "2025-03-01T10:00:00+00:00", "backend": "lab", "shots": 10_000}
    new = qmt.read_calibration(written(tmp_path / "new", header | {"cals": cals}))
    old = qmt.read_calibration(written(tmp_path / "old", cals))
    assert values(new) == values(old) == {1: (0.02, 0.1), 3: (0.07, 0.03)}
    assert (new.backend, new.time.isoformat()) == ("lab", header["timestamp"])
    assert new.flips[1][1].stderr == pytest.approx(0.003, rel=0.01)
    assert "carry no uncertainty" in str(old)
    assert "knows nothing of tilts" in str(new)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"cals": [None, None]}, "no qubit"),
        ({"cals": 3}, "must be a list"),
        ({"cals": [matrix(0.02, 0.1).T.tolist()]}, "transposed"),
        ({"cals": [np.eye(2).tolist()], "shots": -1}, "shots is -1"),
        ({"cals": [np.eye(2).tolist()], "timestamp": "noon"}, "damaged"),
        ({"single_qubits": {"0": {"readout": {"fidelity": None}}}}, "no usable readout error"),
        ({"single_qubits": {"0": 1}}, "damaged"),
    ],
)
def test_broken_files(tmp_path, document, message):
    with pytest.raises(qmt.InputError, match=f"file: .*{message}"):
        qmt.read_calibration(written(tmp_path / "file", document))


def test_other_things_are_named(tmp_path):
    qmt.save(qmt.ReadoutModel.from_assignment({0: np.eye(2)}), tmp_path / "saved")
    action(tmp_path / "run" / "data" / "readout_characterization-0", "ramsey", {})
    for path, message in [
        (tmp_path / "saved", r"a ReadoutModel that qmt.save wrote; open it with qmt.load"),
        (tmp_path / "run", "only 'ramsey'"),
        (tmp_path, "no action"),
        (tmp_path / "absent", "cannot be read"),
        (RUN / "meta.json", "give the folder"),
        (RUN / "data" / "first-0" / "data.npz", "give the folder"),
        (None, "path is None"),
    ]:
        with pytest.raises(qmt.InputError, match=message):
            qmt.read_calibration(path)


@pytest.mark.parametrize("name", ["first-0", "second-0"])
def test_the_shots_that_qibocal_classified(name):
    model = qmt.read_calibration(RUN / "data" / name)
    assert (model.physical_qubits, model.backend) == ((2, 1), "qibolab(bench)")
    assert_near(model, FLIPS)
    assert ("same shots" in str(model)) == (name == "first-0")
    if name == "second-0":
        results = json.loads((RUN / "data" / name / "results.json").read_text())
        for qubit, fidelity in results['"fidelity"'].items():
            assert 1 - sum(values(model)[int(qubit)]) == pytest.approx(fidelity, abs=1e-5)


def test_the_matrices_that_qibocal_measured(tmp_path):
    for targets, qubits in [([[2, 0], 4], (2, 0, 4)), ([[0, 3, 1]], (0, 3, 1))]:
        model = qmt.read_calibration(RUN, targets=targets)
        assert (model.physical_qubits, model.clusters) == (qubits, [tuple(targets[0])])
        assert_near(model, FLIPS)
    qmt.save(model, tmp_path / "model")
    assert str(qmt.load(tmp_path / "model")) == str(model)
    with pytest.raises(qmt.InputError, match=r"Qubit 2 was calibrated 3 times.*first-0.*targets="):
        qmt.read_calibration(RUN)
    for targets in ([[0, 2]], [], 3):
        with pytest.raises(qmt.InputError, match="targets is"):
            qmt.read_calibration(RUN, targets=targets)


@pytest.mark.parametrize("swapped", [True, False])
def test_either_order_of_a_matrix(tmp_path, swapped):
    truth, targets = lopsided_assignment(3, np.random.default_rng(1)), ("B2", "A1", "C3")
    model = qmt.read_calibration(mitigation_matrix(tmp_path / "a", targets, truth, swapped=swapped))
    assert model.povms[targets].assignment_matrix() == pytest.approx(truth, abs=1e-8)
    flips = {10 - k: (0.01 * (k + 1), 0.2 - 0.02 * k) for k in range(6)}
    wide = kron([matrix(*pair) for pair in flips.values()])
    model = qmt.read_calibration(
        mitigation_matrix(tmp_path / "b", (*flips,), wide, swapped=swapped)
    )
    assert_near(model, flips)
    assert "too large for a cluster" in str(model)
    with pytest.raises(qmt.InputError, match="which bit is which"):
        qmt.read_calibration(mitigation_matrix(tmp_path / "c", (0, 1), np.full((4, 4), 0.25)))


def test_the_early_layout_and_actions_on_different_qubits(tmp_path):
    ones = {(0, 0): 3, (0, 1): 40, (1, 0): 88, (1, 1): 60}
    samples = {("D3", *key): [1] * n + [0] * (100 - n) for key, n in ones.items()}
    points = dict.fromkeys(samples, np.zeros(100, dtype=[("i", float), ("q", float)]))
    action(tmp_path / "data" / "a-0", "readout_characterization", points, data={"samples": samples})
    mitigation_matrix(tmp_path / "data" / "b-0", ("d3",), matrix(0.01, 0.2))
    assert values(qmt.read_calibration(tmp_path)) == {"D3": (0.03, 0.12), "d3": (0.01, 0.2)}


def test_shots_without_a_threshold(tmp_path):
    folder = shutil.copytree(RUN / "data" / "first-0", tmp_path / "action")
    (folder / "results.json").unlink()
    with pytest.raises(qmt.InputError, match="qq fit"):
        qmt.read_calibration(folder)
    points = {(0, state, 0): np.zeros((5, 2)) for state in (0, 1)}
    untuned = {"angle": {0: None}, "threshold": {0: None}}
    with pytest.raises(qmt.InputError, match="no threshold"):
        qmt.read_calibration(
            action(tmp_path / "a", "readout_characterization", points, data=untuned)
        )


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_pickle_is_opened(tmp_path):
    trap = Trap(tmp_path / "sprung")
    folder = action(tmp_path / "action", "readout_mitigation_matrix", {(0,): np.array([trap])})
    with pytest.raises(qmt.InputError, match="plain arrays"):
        qmt.read_calibration(folder)
    qubits = {"3": {"readout": {"fidelity": 0.9}}, "A": {"readout": {"fidelity": 0.8}}, "B": {}}
    document = {"single_qubits": qubits, "readout_mitigation_matrix": pickle.dumps(trap).hex()}
    for path in (written(tmp_path / "calibration.json", document), tmp_path):
        model = qmt.read_calibration(path)
        assert values(model) == {3: (0.05, 0.05), "A": (0.1, 0.1)}
        assert "symmetric" in str(model)
    assert not trap.path.exists()
