"""Every experiment through Qibolab's own drivers. The chip objects to any step that is mistimed."""

import numpy as np
import pytest
import qibolab
from backends import cases
from lab_drivers import DRIVERS, lab
from pulse_chip import DRIVE, FLIPS, FLUX, PROBE, RING_DOWN, SLACK
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator

TWO_READINGS = [driver for driver in DRIVERS if driver != "RFSoC"]
PAULIS = ["ZII", "IXI", "IIY", "XZY", "IYX", "ZXI"]


@pytest.fixture(params=DRIVERS)
def driver(request, monkeypatch):
    return lab(request.param, monkeypatch)


def state():
    circuit = QuantumCircuit(3)
    for qubit, angles in enumerate([(1.1, 0.4, 0), (0.7, -1.3, 0), (2.0, 0.9, 0)]):
        circuit.u(*angles, qubit)
    circuit.cx(0, 1)
    circuit.rz(0.8, 1)
    circuit.cx(1, 2)
    circuit.rx(0.5, 0)
    return circuit


def truth(pauli):
    return Statevector(state()).expectation_value(SparsePauliOp(pauli)).real


def assert_near(value, stderr, true, most):
    assert abs(value - true) < 4 * stderr < 4 * most


def assert_flips(model, most=0.02):
    for (qubit,), povm in model.povms.items():
        found = povm.effects.real
        np.testing.assert_allclose([found[1, 0, 0], found[0, 1, 1]], FLIPS[qubit], atol=most)


def test_tomography_finds_an_entangling_measurement(driver):
    backend, chip = driver
    result = qmt.MeasurementTomography([2, 1], cases.lopsided()).run(backend, shots=2000)
    effects = cases.with_flips(cases.effects_of(cases.lopsided()), [FLIPS[2], FLIPS[1]])
    cases.assert_follows(result, effects)
    assert len(chip.circuits) == 36
    for events in chip.circuits:
        assert np.ptp([event.start for event in events if event.kind == "acquisition"]) < 1e-3


@pytest.mark.parametrize(
    ("kind", "sizes"),
    [
        (qmt.AdaptiveTomography, {"total_shots": 20_000}),
        (qmt.CompressiveTomography, {"shots": 3000}),
    ],
)
def test_later_rounds_follow_the_detector(driver, kind, sizes):
    result = kind([1], cases.tilted_chain(1)).run(driver[0], **sizes, seed=1)
    effects = cases.with_flips(cases.effects_of(cases.tilted_chain(1)), [FLIPS[1]])
    cases.assert_follows(result, effects)


def test_a_calibration_gives_each_qubit_its_own_errors(driver):
    assert_flips(qmt.ReadoutCalibration([2, 0, 1]).run(driver[0], shots=4000, seed=1))


def test_a_measured_preparation_finds_the_pulses_true(driver):
    experiment = qmt.ReadoutCalibration([1, 0], preparation="measured")
    model = experiment.run(driver[0], shots=4000, seed=1)
    assert_flips(model, 0.03)
    for found in model.preparation.over_rotations.values():
        assert_near(found.value, found.stderr, 0, 0.01)


@pytest.mark.slow(cases=4)
@pytest.mark.parametrize("twirl", [False, True])
def test_shots_of_a_shadow_return_to_their_own_circuit(driver, twirl):
    experiment = qmt.ShadowExperiment(state(), observables=PAULIS, twirl=twirl)
    shadow = experiment.run(driver[0], total_shots=30_000, rounds=1, seed=1)
    for pauli in PAULIS:
        found = shadow.estimate(pauli)
        assert_near(found.value, found.stderr, truth(pauli), 0.04)


def test_the_estimator_gives_the_true_values(driver):
    model = qmt.ReadoutCalibration([0, 1, 2]).run(driver[0], shots=4000, seed=1)
    (found,) = MitigatedEstimator(driver[0], model).run([(state(), PAULIS)]).result()
    for pauli, value, stderr in zip(PAULIS, found.data.evs, found.data.stds, strict=True):
        assert_near(value, stderr, truth(pauli), 0.04)


def test_each_step_comes_when_the_circuit_says(driver):
    backend, chip = driver
    measurement = QuantumCircuit(2)
    measurement.barrier()
    measurement.sx(0)
    measurement.rz(0.3, 0)
    measurement.delay(70_001, 0, "ns")
    measurement.sx(0)
    measurement.cz(0, 1)
    measurement.delay(501, 1, "ns")
    measurement.x(1)
    chip.waits = [70_001, 501]
    qmt.MeasurementTomography([0, 1], measurement).run(backend, shots=2)
    lengths = [DRIVE[0] + 70_001, DRIVE[0], FLUX[0] + 501, DRIVE[1], 0]
    for events in chip.circuits:
        channels = [event.channel for event in events[-6:-2]]
        assert channels == ["0/drive", "0/drive", "0/flux", "1/drive"]
        late = np.diff([event.start for event in events[-6:]]) - lengths
        assert -1e-3 < late.min() <= late.max() < 8


@pytest.mark.parametrize("name", TWO_READINGS)
def test_a_second_reading_follows_the_first(name, monkeypatch):
    backend, chip = lab(name, monkeypatch)
    result = qmt.InstrumentTomography([1, 2]).run(backend, shots=3000, seed=1)
    for qubit, found in result.instruments.items():
        assert_near(found.fidelity.value, found.fidelity.stderr, 1 - np.mean(FLIPS[qubit]), 0.01)
    for events in chip.circuits:
        first, second = (event.start for event in events if event.channel == "1/acquisition")
        assert 0 <= second - first - PROBE[1] - RING_DOWN < 700 + SLACK


def test_rfsoc_refuses_two_readings_before_the_first_shot(monkeypatch):
    backend, chip = lab("RFSoC", monkeypatch)
    with pytest.raises(qmt.InputError, match="mix up the shots of two readings"):
        qmt.InstrumentTomography([1]).run(backend, shots=10)
    assert not chip.uploads


def test_rfsoc_refuses_qubits_that_share_an_input(monkeypatch):
    backend, chip = lab("RFSoC", monkeypatch)
    channels = backend.platform.instruments["controller"].channels
    shared = {"path": channels["0/acquisition"].path}
    channels["1/acquisition"] = channels["1/acquisition"].model_copy(update=shared)
    with pytest.raises(qmt.InputError, match="share an input"):
        qmt.MeasurementTomography([0, 1]).run(backend, shots=10)
    assert not chip.uploads


def test_circuits_for_a_script_on_rfsoc_come_with_a_warning(monkeypatch):
    with pytest.warns(qmt.QMTWarning, match="drops the time before a virtual Z"):
        qmt.MeasurementTomography([0]).circuits("qibo", backend=lab("RFSoC", monkeypatch)[0])


@pytest.mark.parametrize(("shots", "uploads"), [(100, 1), (30_000, 2), (140_000, 7)])
def test_qblox_joins_as_many_circuits_as_its_bins_hold(shots, uploads, monkeypatch):
    backend, chip = lab("Qblox", monkeypatch)
    result = qmt.MeasurementTomography([2]).run(backend, shots=shots)
    cases.assert_follows(result, cases.with_flips(cases.effects_of(QuantumCircuit(1)), FLIPS[2:]))
    assert (result.data.shots == shots).all()
    assert chip.uploads == uploads


@pytest.mark.slow
def test_qblox_refuses_a_circuit_that_no_sequencer_holds(monkeypatch):
    backend, chip = lab("Qblox", monkeypatch)
    deep = QuantumCircuit(1)
    for _ in range(6200):
        deep.sx(0)
    with pytest.raises(qmt.InputError, match="12,288 instructions"):
        qmt.MeasurementTomography([0], deep).run(backend, shots=10)
    assert not chip.uploads


def test_a_bare_acquisition_is_refused(driver):
    backend, chip = driver
    natives = backend.platform.natives.single_qubit[0]
    ((channel, readout),) = natives.MZ
    natives.MZ[:] = qibolab.PulseSequence(
        [("0/probe", readout.probe), (channel, readout.acquisition)]
    )
    with pytest.raises(qmt.InputError, match="bare acquisition"):
        qmt.MeasurementTomography([0]).run(backend, shots=10)
    assert not chip.uploads


@pytest.mark.parametrize("name", ["Qblox", "RFSoC", "Keysight"])
def test_jobs_that_an_earlier_release_joined_are_not_trusted(name, monkeypatch, tmp_path):
    backend, path = lab(name, monkeypatch)[0], tmp_path / "run.jsonl"
    with monkeypatch.context() as patch:
        patch.setattr("qmt_plugin.jobs._resume.REVISION", 3)
        qmt.MeasurementTomography([0]).run(backend, shots=10, checkpoint=path)
    with pytest.warns(qmt.QMTWarning, match=f"hold wrong data.*{name} driver"):
        qmt.MeasurementTomography([0]).run(backend, shots=10, checkpoint=path)
