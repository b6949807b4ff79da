"""Tomography with the probes that were really prepared."""

from dataclasses import replace

import numpy as np
import pytest
from faulty_device import WARM, Faults, FaultyDevice
from qiskit import QuantumCircuit

import qmt_plugin as qmt

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

PAIR = [Faults(0.05, 0.03, 0.04, 0.01, 0.03, (0.01, 0.07), 0.08), replace(WARM, tilt=-0.1)]


def truth(faults):
    return qmt.ProductPOVM([qmt.POVM(one.effects) for one in faults]).to_povm()


def off(result, faults):
    return qmt.distance(result.povm, truth(faults), "operational")


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "runs"), [(WARM, 100), (replace(WARM, early_kick=0.01), 40)])
def test_the_bound_and_the_intervals_hold(fault, runs):
    device, experiment = (
        FaultyDevice([fault]),
        qmt.MeasurementTomography([0], preparation="measured"),
    )
    circuits, held, covered, alarms = experiment.circuits(backend=device), 0, [], 0
    for seed in range(runs):
        result = experiment.analyze(device.run(circuits, 20_000, seed).result())
        held += off(result, [fault]) <= result.error_bound() < 0.04
        interval = result.interval("assignment", samples=50, seed=seed)[[1, 0], [0, 1]]
        covered.append((interval.low <= fault.true_flips) & (fault.true_flips <= interval.high))
        alarms += seed < 30 and result.goodness_of_fit.p_value < 0.05
    assert held >= 0.95 * runs
    assert np.mean(covered) >= 0.92
    assert alarms <= 4


def test_ideal_probes_break_the_bound_where_measured_ones_keep_it():
    device = FaultyDevice(PAIR)
    plain, result = (
        qmt.MeasurementTomography([1, 0], preparation=one).run(device, shots=20_000, seed=1)
        for one in ("ideal", "measured")
    )
    assert off(plain, PAIR[::-1]) > plain.error_bound()
    assert off(result, PAIR[::-1]) < 0.015 < result.error_bound() < 0.07
    assert plain.preparation is None
    assert result.preparation.physical_qubits == (1, 0)
    assert "taken as ideal" in str(plain)
    assert "uncertainty and gauge" in " ".join(str(result).split())
    assert result.diagnostics(samples=50, seed=1).tilts[0].low > 0.08


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    "probes", [qmt.probes.tetrahedron(2), qmt.probes.random_product(2, 30, seed=1)]
)
def test_probes_of_any_direction_and_some_without_shots(probes):
    experiment = qmt.MeasurementTomography([0, 1], probes=probes, preparation="measured")
    shots = np.where(np.arange(len(probes)) < 25, 200_000, 0)
    result = experiment.run(FaultyDevice(PAIR), shots=shots, seed=1, method="mle")
    assert off(result, PAIR) < min(0.015, result.error_bound())
    assert result.interval("assignment", samples=20, seed=1).value.shape == (4, 4)


def test_an_ancilla_is_part_of_the_measurement():
    copy = QuantumCircuit(2, 1)
    copy.cx(1, 0)
    copy.measure(0, 0)
    experiment = qmt.MeasurementTomography([0, 1], copy, ancillas=[0], preparation="measured")
    result = experiment.run(FaultyDevice([Faults(0.03), Faults(0.1)]), shots=20_000, seed=1)
    assert result.preparation.physical_qubits == (1,)
    assert result.povm.assignment_matrix()[1, 0] == pytest.approx(0.03, abs=0.008)


def test_adaptive_and_compressive_tomography():
    device, measured = FaultyDevice(PAIR), {"preparation": "measured"}
    adaptive = qmt.AdaptiveTomography([0], **measured).run(device, total_shots=10**6, seed=1)
    compressive = qmt.CompressiveTomography([0], **measured).run(
        device, shots=10**5, seed=1, batch_size=8
    )
    for result in (adaptive, compressive):
        assert off(result, PAIR[:1]) < min(0.01, result.error_bound())
        assert "Preparation " in str(result)


def test_entangled_probes_carry_the_excitation_and_say_what_they_leave_out():
    faults = [Faults(0.08, flips=(0.01, 0.05)), Faults(0.02, flips=(0.04, 0.02))]
    experiment = qmt.AdaptiveTomography([0, 1], family="mub", preparation="measured")
    with pytest.warns(qmt.QMTWarning, match="Some probes are entangled"):
        result = experiment.run(FaultyDevice(faults), total_shots=2 * 10**6, seed=1)
    assert off(result, faults) < min(0.015, result.error_bound())


def test_a_run_resumes_and_a_result_reopens(tmp_path):
    device, path = FaultyDevice(PAIR), tmp_path / "run"
    experiment = qmt.MeasurementTomography([0], preparation="measured")
    result = experiment.run(device, shots=2000, seed=1, checkpoint=path)
    jobs = len(device.jobs)
    qmt.save(experiment.run(device, shots=2000, seed=1, checkpoint=path), tmp_path / "result")
    assert len(device.jobs) == jobs
    assert qmt.load(tmp_path / "result").error_bound() == pytest.approx(result.error_bound())
    with pytest.raises(qmt.InputError, match="differs in preparation"):
        qmt.MeasurementTomography([0]).run(device, shots=2000, seed=1, checkpoint=path)


@pytest.mark.parametrize("given", [False, True])
def test_qiskit_experiments(given):
    pytest.importorskip("qiskit_experiments")
    preparation = qmt.Preparation({1: 0.02}) if given else "measured"
    experiment = qmt.qiskit.MeasurementTomographyExperiment([1], preparation=preparation)
    assert len(experiment.circuits()) == 6 + (27 if given else 42)
    circuits, device = experiment._transpiled_circuits(), FaultyDevice(PAIR)
    from qiskit_experiments.framework import ExperimentData

    data = ExperimentData(experiment)
    data.add_data(device.run(circuits, 20_000, 1).result())
    table = (
        experiment.analysis.run(data)
        .block_for_results()
        .analysis_results("tomography", dataframe=True)
    )
    assert off(table.iloc[0].value, PAIR[1:]) < 0.01


def test_the_command(capsys):
    from qmt_plugin.cli import main

    main(["calibrate", "--qubits", "0,1", "--preparation", "measured", "--shots", "200", "--json"])
    assert '"over_rotations"' in capsys.readouterr().out


def test_another_fit_of_the_data_keeps_the_errors_of_their_probes(tmp_path):
    experiment = qmt.MeasurementTomography([0], preparation="measured")
    result = experiment.run(FaultyDevice([WARM]), shots=5000, seed=1)
    qmt.save(result, tmp_path / "result")
    for data in (result.data, qmt.load(tmp_path / "result").data):
        assert qmt.reconstruct(data).error_bound() == pytest.approx(result.error_bound())
    assert qmt.reconstruct(result.data, probes=qmt.probes.pauli(1)).preparation is None
