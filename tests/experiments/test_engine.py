"""What the one loop promises on every face: its shots, drift, threads and calibrations."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qibo
from faulty_device import DriftingDevice, Faults, FaultyDevice
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from sampling import Sampler

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator, MitigatedSampler, ShadowEstimator

ESTIMATORS = pytest.mark.parametrize("kind", [MitigatedEstimator, ShadowEstimator])
QUIET = pytest.mark.filterwarnings("ignore::qmt_plugin.QMTWarning")
PLAIN = Faults(flips=(0.015, 0.04))
LABELS = ["IZZ", "ZZI", "XYX"]


def state():
    circuit = QuantumCircuit(3)
    circuit.ry(0.9, 0)
    circuit.cx([0, 1], [1, 2])
    circuit.s(1)
    circuit.rx(0.3, 0)
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cx"])


TRUTHS = np.array([Statevector(state()).expectation_value(Pauli(one)).real for one in LABELS])


def noisy(up=0.02, down=0.06, **options):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]))
    return AerSimulator(noise_model=noise, **options)


def result(estimator, **options):
    return estimator.run([(state(), LABELS)], **options).result()[0]


def scores(found):
    return (found.data.evs - TRUTHS) / found.data.stds


@pytest.mark.slow
@QUIET
@ESTIMATORS
def test_faint_tilts_do_not_make_a_precision_run_away(kind):
    device = FaultyDevice([Faults(flips=(0.015, 0.04), tilt=0.02)] * 3)
    runs = [result(kind(device, seed=seed), precision=0.012) for seed in range(6)]
    shots = [one.metadata["total_shots"] for one in runs]
    assert max(shots) < 4 * np.median(shots)
    assert all(0.012 / 2 < one.data.stds.max() <= 0.012 for one in runs)


@ESTIMATORS
@pytest.mark.parametrize("twirl", [False, True])
def test_max_shots_bounds_the_state_and_its_calibration_together(kind, twirl):
    estimator = kind(noisy(0.1, 0.15), max_shots=200_000, seed=1, twirl=twirl)
    with pytest.warns(qmt.QMTWarning, match="above the precision"):
        found = result(estimator, precision=0.001)
    assert 150_000 < found.metadata["total_shots"] <= 202_000


@QUIET
@ESTIMATORS
def test_no_shots_go_to_a_population_that_was_given(kind):
    given, pub = qmt.Preparation({0: qmt.Estimate(0.02, 0.02)}), (QuantumCircuit(1), "Z")
    once, often = (
        kind(AerSimulator(), preparation=given, seed=1, rounds=rounds)
        .run([pub], precision=0.02)
        .result()
        .metadata["total_shots"]
        for rounds in (1, None)
    )
    assert often < 2 * once


@pytest.mark.slow
@ESTIMATORS
def test_a_drift_between_calls_is_in_the_error_bar_or_in_a_warning(kind):
    silent = 0
    for seed in range(12):
        estimator = kind(device := FaultyDevice([PLAIN] * 3), seed=seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            result(estimator)
            device.change(flips=(0.025, 0.05))
            silent += np.abs(scores(result(estimator))).max() > 3 and not caught
    assert silent <= 1


@pytest.mark.slow
@ESTIMATORS
def test_a_steady_drift_hits_the_state_and_its_calibration_alike(kind):
    silent = []
    for seed in range(12):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = result(kind(DriftingDevice([PLAIN] * 3, 0.03), seed=seed), precision=0.005)
        silent += [] if caught else [scores(found)]
    # A run's three scores move together, so each silent run counts as one draw.
    assert np.mean(np.square(silent or [0])) < 1 + 2.5 * np.sqrt(2 / max(len(silent), 1))


def test_shadows_warn_of_neighbours_that_flip_together():
    device = FaultyDevice([PLAIN] * 3, together=[(0, 1, 0.02)])
    with pytest.warns(qmt.QMTWarning, match=r"crosstalk between qubits \(0, 1\)"):
        result(ShadowEstimator(device, seed=1))


@pytest.mark.parametrize("measurement", [None, qmt.RandomizedMeasurement.pauli()])
def test_shadows_take_a_model_with_clusters(measurement):
    device = FaultyDevice([PLAIN] * 3, together=[(0, 1, 0.08)])
    model = qmt.ReadoutCalibration(range(3), [(0, 1), (2,)]).run(device, shots=20_000, seed=1)
    options = {"calibration": model, "measurement": measurement, "settings": 4000, "seed": 2}
    found = result(ShadowEstimator(device, **options))
    assert np.abs(scores(found)).max() < 3.3
    # Independent detectors would make ZZ on that pair 40% too large.
    assert found.data.stds[0] < 0.04
    observables = None if measurement else LABELS
    experiment = qmt.ShadowExperiment(state(), observables=observables)
    shadow = experiment.run(device, settings=4000, shots=10, calibration=model, seed=3)
    for estimate, truth in zip(shadow.estimate(LABELS), TRUTHS, strict=True):
        assert abs(estimate.value - truth) < 3.3 * estimate.stderr < 0.2


def test_the_mitigating_primitives_take_the_calibration_of_a_shadow():
    backend = noisy(0.05, 0.15)
    sizes = {"settings": 5, "shots": 1, "calibration_shots": 20_000}
    taken = qmt.ShadowExperiment(state()).run(backend, **sizes, seed=1).calibration
    found = result(MitigatedEstimator(backend, taken, seed=2))
    assert np.abs(scores(found)).max() < 3.3
    assert found.data.stds.max() < 0.04
    measured = state().measure_all(inplace=False)
    (sampled,) = MitigatedSampler(backend, taken, seed=3).run([measured], shots=20_000).result()
    for key, chance in Statevector(state()).probabilities_dict().items():
        assert sampled.metadata["quasi_probabilities"][key] == pytest.approx(chance, abs=0.025)


@ESTIMATORS
def test_a_checkpoint_of_an_estimator_sends_nothing_twice(kind, tmp_path):
    options, device = {"precision": 0.02, "checkpoint": tmp_path / "run"}, FaultyDevice([PLAIN] * 3)
    first, jobs = result(kind(device, seed=1), **options), len(device.jobs)
    again = result(kind(device, seed=1), **options)
    assert len(device.jobs) == jobs
    np.testing.assert_array_equal(
        [again.data.evs, again.data.stds], [first.data.evs, first.data.stds]
    )
    with pytest.raises(qmt.InputError, match="checkpoint"):
        kind(device, seed=1).run([(state(), "ZZZ")], **options)


@ESTIMATORS
def test_an_estimator_is_shared_by_threads_and_copied_after_use(kind):
    estimator = kind(noisy())
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(result, [estimator] * 3))
    frozen = pickle.dumps(estimator)
    runs += map(result, [pickle.loads(frozen), pickle.loads(frozen), copy.deepcopy(estimator)])
    assert len({float(one.data.evs[2]) for one in runs}) == 6
    assert np.abs([*map(scores, runs)]).max() < 6
    assert sum(one.metadata["calibration_shots"] > 17_000 for one in runs[:3]) >= 1


@ESTIMATORS
def test_rows_of_values_are_bound_to_a_qibo_circuit(kind):
    circuit, rows = qibo.Circuit(2), np.array([[0.3, 0.2], [0.9, 0.4], [1.5, 2.0]])
    circuit.add([qibo.gates.RY(0, 0.0), qibo.gates.RX(1, 0.0)])
    estimator = kind(qibo.construct_backend("numpy"), seed=1)
    data = estimator.run([(circuit, "YX", rows)]).result()[0].data
    assert (np.abs(data.evs + np.sin(rows).prod(axis=1)) < 3.5 * data.stds).all()
    assert circuit.get_parameters() == [(0.0,), (0.0,)]


def test_a_sweep_on_aer_gives_each_row_its_own_state():
    circuit, angles = QuantumCircuit(3), np.linspace(0.2, 2.5, 5)
    circuit.ry(Parameter("a"), 0)
    circuit.cx(0, 2)
    pub = circuit, [["IIZ"], ["XIX"], ["IZI"]], angles[:, None]
    data = ShadowEstimator(noisy(), seed=1).run([pub]).result()[0].data
    assert (
        np.abs(data.evs - [np.cos(angles), np.sin(angles), 1 + 0 * angles]) < 3.5 * data.stds
    ).all()


def test_a_wide_calibration_on_aer_finds_each_qubits_own_flips():
    noise, flips = NoiseModel(), [(0.01 + q / 100, 0.15 - q / 70) for q in range(7)]
    for qubit, (up, down) in enumerate(flips):
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    backend, qubits = AerSimulator(noise_model=noise), [6, 0, 3, 1, 5, 2, 4]
    model = qmt.ReadoutCalibration(qubits).run(backend, shots=20_000, seed=1)
    found = [[one.value for one in model.flips[qubit]] for qubit in range(7)]
    np.testing.assert_allclose(found, flips, atol=0.006)
    assert max(one.value for one in model.tilts.values()) < 0.03
    circuit = QuantumCircuit(7)
    circuit.rx(-np.pi / 2, range(7))
    for preparation in (qmt.Preparation(dict.fromkeys(range(7), 0.0)), "ideal"):
        estimator = ShadowEstimator(backend, preparation=preparation, seed=2)
        data = estimator.run([(circuit, ["IIIIIIY", "YIIIIYI", "IIIXIII"])]).result()[0].data
        assert (np.abs(data.evs - [1, 1, 0]) < 3.5 * data.stds).all()


def test_a_constant_adds_just_that_constant():
    shadow = qmt.Shadow.from_pauli(*Sampler(np.eye(8)[0])(300, 1, 1))
    alone, shifted = shadow.estimate(["XZZ", {"XZZ": 1, "III": 1}])
    assert (shifted.value - 1, shifted.stderr) == pytest.approx((alone.value, alone.stderr))


@QUIET
def test_a_stabiliser_simulator_gets_no_correction_for_what_noise_takes_for_a_tilt():
    tilted = FaultyDevice([Faults(tilt=0.2)] * 2)
    model = qmt.ReadoutCalibration(range(2)).run(tilted, shots=2000, seed=1)
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    estimator = MitigatedEstimator(noisy(method="stabilizer"), model, check_calibration=False)
    assert estimator.run([(bell, "XX")]).result()[0].data.evs > 0.7
