"""A summary fits on a screen and leads with what matters, and its table has the rest."""

import re

import numpy as np
import pytest
from qiskit import QuantumCircuit
from readout_truth import detector, noisy_aer, probe_shots
from samples import FOLDER

import qmt_plugin as qmt
from qmt_plugin.summaries._summary import Summarised, Tabulated


def lead(result):
    """What stands before the first blank line, unwrapped."""
    return " ".join(str(result).split("\n\n")[0].split())


@pytest.fixture(scope="module")
def device():
    """127 qubits, of which 84 misreads two thirds of its ones, and 19 is dead."""
    rng = np.random.default_rng(1)
    up, down = rng.uniform(0.005, 0.02, 127), rng.uniform(0.01, 0.04, 127)
    down[84], up[19], down[19] = 0.67, 0.45, 0.55
    experiment = qmt.ReadoutCalibration(range(127))
    return experiment.analyze(probe_shots(experiment.probes, up, down, 4000, rng)), down


def test_a_wide_model_leads_with_its_worst_qubits(device):
    model, _ = device
    assert len(str(model).splitlines()) <= 24
    assert "The worst working qubit, 84, reads 1 as 0 in 67% of shots." in lead(model)
    assert "Qubit 19 is dead" in lead(model)
    assert "Next: Compile with this model to avoid the worst qubits" in lead(model)
    rows = str(model).split("\n\n")[1].splitlines()
    assert [row.split()[0] for row in rows[1:3]] == ["19", "84"]


def test_the_whole_table_converts_to_a_data_frame(device):
    model, down = device
    frame = model.table().to_frame()
    assert frame["Qubit"].tolist() == list(range(127))
    assert len(str(model.table()).splitlines()) == 128
    assert ((frame["P(0|1)"] - down).abs() < 4 * frame["P(0|1) stderr"]).all()
    assert frame["Tilt (rad)"].isna().tolist() == [qubit == 19 for qubit in range(127)]


def test_tomography_names_the_physical_qubits_of_its_faults():
    truth = qmt.ProductPOVM([detector(0.01, 0.02, tilt=0.3, azimuth=2), detector(0.12, 0.03)])
    experiment = qmt.MeasurementTomography([5, 2])
    result = experiment.run(qmt.SimulatedDetector(truth), shots=10**5, seed=1)
    assert "The worst qubit, 2, reads 0 as 1 in 12% of shots." in lead(result)
    assert "Qubit 5 is tilted by 0.3 rad." in lead(result)
    assert "Qubit 5 is tilted." in lead(result.diagnostics(seed=1))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("v*/*.json")), ids=lambda path: path.stem)
def test_every_saved_result_fits_on_a_screen(path):
    result = qmt.load(path)
    if isinstance(result, Tabulated):
        assert len(result.table().to_frame()) == len(result.table()) > 0
    lines = str(result).splitlines()
    assert len(lines) <= 30
    assert not isinstance(result, Summarised) or max(map(len, lines)) <= 100


def test_a_perfect_readout_is_charged_with_no_flips():
    perfect = qmt.SimulatedDetector(qmt.povms.computational(2))
    result = qmt.MeasurementTomography([0, 1]).run(perfect, shots=2000, seed=1)
    assert float(re.search(r"as \d in ([\d.]+)%", lead(result))[1]) < 0.05


def test_swapped_outcomes_are_named():
    model = qmt.ReadoutModel({(3,): detector(0.96, 0.95), (1,): detector(0.01, 0.02)})
    assert "Qubit 3 is inverted" in lead(model)


def test_a_shadow_names_its_dead_qubit():
    backend = noisy_aer({4: (0.02, 0.05, 0, 0), 2: (0.3, 0.7, 0, 0)})
    experiment = qmt.ShadowExperiment(QuantumCircuit(2), [4, 2])
    text = lead(experiment.run(backend, settings=50, shots=1, seed=1))
    assert "on physical qubit 2. Warning: Qubit 1 is dead" in text
