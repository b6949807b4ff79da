"""What the first release wrote must keep working."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit import qpy
from qiskit.quantum_info import Pauli, Statevector
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder
from released import runs

import qmt_plugin as qmt
from qmt_plugin.qiskit import measured_qubits, noise_model, pass_manager

FOLDER = Path(__file__).parent
CHECKPOINTS = FOLDER / "checkpoints" / "v1"
RESULTS = json.loads((CHECKPOINTS / "results.json").read_text())
both_releases = pytest.mark.parametrize(
    "folder", [FOLDER, FOLDER / "0.2.0"], ids=["0.1.0", "0.2.0"]
)


@pytest.mark.filterwarnings("ignore::qmt_plugin.QMTWarning", "ignore:.*has no QubitProperties")
@pytest.mark.parametrize("stage", ["finished", "half"])
@pytest.mark.parametrize("name", runs.RUNS)
def test_a_checkpoint_gives_its_result_and_pays_for_no_job_twice(name, stage, tmp_path):
    run, backend = runs.RUNS[name]
    path = Path(shutil.copy(CHECKPOINTS / f"{name}.{stage}.jsonl", tmp_path))
    jobs = (CHECKPOINTS / f"{name}.finished.jsonl").read_bytes().count(b'"finished"')
    before = path.read_bytes()
    for _ in range(2):
        found = run(backend(), seed=1, checkpoint=path)
        np.testing.assert_allclose(found, RESULTS[name], atol=1e-12)
        assert path.read_bytes().startswith(before)
        assert path.read_bytes().count(b'"finished"') == jobs


@both_releases
def test_a_compiled_circuit_keeps_its_axis_correction(folder):
    with (folder / "compiled.qpy").open("rb") as file:
        (compiled,) = qpy.load(file)
    model = runs.tilted_model()
    state = Statevector(runs.assorted().decompose().remove_final_measurements(inplace=False))
    backend = AerSimulator(noise_model=noise_model(model), method="density_matrix")
    again = pass_manager(runs.device(), model, seed_transpiler=1).run(compiled)
    for circuit in (compiled, again):
        qubits = measured_qubits(circuit)
        assert sorted(qubits) == [0, 1]
        assert list(qubits.turns) == [qubits.index(0)]
        counts = backend.run(circuit, shots=100_000, seed_simulator=1).result().get_counts()
        for label in ("IZ", "ZI", "ZZ"):
            found = model.expectation_value(counts, label, qubits)
            assert abs(found.value - state.expectation_value(Pauli(label))) < 4 * found.stderr


@both_releases
def test_an_encoded_experiment_opens_and_its_rows_give_its_result(folder):
    saved = json.loads((folder / "experiment.json").read_text(), cls=ExperimentDecoder)
    experiment, result = saved["experiment"], saved["result"]
    assert isinstance(result, qmt.TomographyResult)
    assert result.physical_qubits == (2,)
    data = ExperimentData(experiment=experiment)
    data.add_data(saved["rows"])
    table = experiment.analysis.run(data).block_for_results().analysis_results
    again = table("tomography", dataframe=True).iloc[0].value
    np.testing.assert_allclose(again.povm.effects, result.povm.effects, atol=1e-9)


def test_a_shadow_calibration_still_corrects_its_noisy_pulses_and_tilt():
    calibration = qmt.load(FOLDER / "shadow-calibration.json")
    circuit = runs.QuantumCircuit(1)
    # This gate has no noise.
    circuit.x(0)
    shadow = qmt.ShadowExperiment(circuit).run(
        runs.noisy_aer(), settings=300_000, shots=1, seed=1, calibration=calibration
    )
    # Each probe had two pulses, which shrank it by 4% each.
    for found, truth in zip(shadow.estimate(["X", "Y", "Z"]), [0, 0, -(0.96**-2)], strict=True):
        assert abs(found.value - truth) < 4 * found.stderr < 0.03
