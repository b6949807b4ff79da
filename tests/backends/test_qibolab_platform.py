"""A lab's platform: its placeholders, its uploads and its connection."""

import contextlib
import signal
from collections import defaultdict

import numpy as np
import pytest
import qibo
import qibolab
from backends import cases
from qibo.backends import NumpyBackend
from qibolab.instruments.dummy import DummyInstrument
from qiskit import QuantumCircuit
from qiskit.circuit.library import RGate

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator


def lab(edit=None, play=None):
    """Return the dummy platform with changed parameters, and a log of what its controller did."""
    log = defaultdict(list)

    class Logging(DummyInstrument):
        def connect(self):
            log["power"].append("on")

        def disconnect(self):
            log["power"].append("off")

        def play(self, configs, sequences, options, sweepers):
            log["uploads"] += sequences
            log["options"].append(options)
            own = play and play(sequences, options, log)
            return own or super().play(configs, sequences, options, sweepers)

    platform = qibolab.create_platform("dummy")
    platform.instruments = {"controller": Logging(address="", channels=platform.channels)}
    if edit is not None:
        described = platform.parameters.model_dump()
        edit(*(described["native_gates"][kind] for kind in ("single_qubit", "two_qubit")))
        platform.parameters = qibolab.Parameters.model_validate(described)
    return qibo.construct_backend("qibolab", platform=platform), log


def as_a_qubit_would(sequences, options, log):
    """Play qubit 0's pulses in time. Frames last, and the qubit relaxes only in a long pause."""
    results, rng = {}, np.random.default_rng(len(log["uploads"]))
    half_turn = qibolab.create_platform("dummy").natives.single_qubit[0].RX[0][1].amplitude
    for sequence in sequences:
        clocks, events = defaultdict(float), []
        for channel, step in sequence:
            if channel.startswith("0/") and not isinstance(step, qibolab.Delay):
                events.append((clocks[channel], step))
            clocks[channel] += step.duration
        ket, frame, idle_since = np.array([1, 0]), 0.0, 0.0
        for start, step in sorted(events, key=lambda event: event[0]):
            if isinstance(step, qibolab.VirtualZ):
                frame += step.phase
                continue
            ket = np.array([1, 0]) if start - idle_since >= 50_000 else ket
            idle_since = start + step.duration
            if isinstance(step, qibolab.Readout):
                results[step.id] = 1 * (rng.random(options.nshots) < abs(ket[1]) ** 2)
            else:
                turn = RGate(np.pi * step.amplitude / half_turn, step.relative_phase + frame)
                ket = turn.to_matrix() @ ket
    return results


def test_an_unknown_driver_gets_each_circuit_on_its_own():
    backend, log = lab(lambda qubits, _: qubits[0].update(RX90=None), as_a_qubit_would)
    measurement = cases.tilted_chain(1)
    measurement.rx(0.4, 0)
    experiment = qmt.MeasurementTomography([0], measurement)
    result = experiment.run(backend, shots=4000, relaxation_time=50_000)
    cases.assert_follows(result, cases.effects_of(measurement))
    assert len(log["uploads"]) == 6
    assert log["options"][0].relaxation_time == 50_000 != backend.platform.settings.relaxation_time


def test_three_qubits_take_one_job_and_the_time_that_cost_names():
    (backend, log), experiment = lab(), qmt.MeasurementTomography([0, 1, 2])
    cost = experiment.cost(backend, shots=1000, relaxation_time=300_000)
    assert not log
    experiment.run(backend, shots=1000, relaxation_time=300_000)
    assert (cost.jobs, cost.shots, len(log["uploads"])) == (1, 216_000, 216)
    seconds = sum(1e-9 * (one.duration + 300_000) * 1000 for one in log["uploads"])
    assert cost.seconds == pytest.approx(seconds, rel=0.01)


def test_a_long_run_loses_three_minutes_at_most(tmp_path):
    def failing_once(sequences, options, log):
        log["seconds"].append(
            sum(1e-9 * (s.duration + 300_000) * options.nshots for s in sequences)
        )
        if len(log["seconds"]) == 3:
            raise TimeoutError("no answer")

    (backend, log), experiment = lab(play=failing_once), qmt.MeasurementTomography([0, 2])
    options = {"shots": 50_000, "relaxation_time": 300_000, "checkpoint": tmp_path / "run.jsonl"}
    with pytest.raises(qmt.BackendError, match="no answer"):
        experiment.run(backend, **options)
    experiment.run(backend, **options)
    assert max(log["seconds"]) <= 180
    assert len(log["seconds"]) == experiment.cost(backend, **options).jobs + 1


@pytest.mark.parametrize("is_connected", [True, False])
def test_the_connection_is_left_as_it_was_found_and_never_cycled(is_connected):
    backend, log = lab()
    if is_connected:
        backend.platform.connect()
    qmt.AdaptiveTomography([0]).run(backend, total_shots=2000, seed=1)
    assert len(log["options"]) > 1
    assert log["power"] == (["on"] if is_connected else ["on", "off"])
    assert backend.platform.is_connected == is_connected


@pytest.mark.parametrize("is_connected", [True, False])
@pytest.mark.parametrize("has_own_handler", [True, False])
def test_after_ctrl_c_the_instruments_stay_off(is_connected, has_own_handler):
    backend, log = lab(play=lambda *_: signal.raise_signal(signal.SIGINT))
    if not has_own_handler:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if is_connected:
        backend.platform.connect()
    with pytest.raises(KeyboardInterrupt):
        qmt.MeasurementTomography([0]).run(backend, shots=10)
    assert not backend.platform.is_connected
    assert log["power"] == ["on", "off"]


def test_an_untuned_qubit_is_left_out_of_the_whole_platform_and_refused_by_name():
    def untune(qubits, pairs):
        qubits[1]["MZ"], qubits[4]["RX"], qubits[4]["RX90"] = [], [], None

    backend, log = lab(untune)
    for qubit in (1, 4):
        with pytest.raises(qmt.InputError, match=f"untuned: {qubit}"):
            qmt.MeasurementTomography([qubit]).run(backend, shots=10)
    assert not log
    with pytest.warns(qmt.QMTWarning, match="left out: 1, 4"):
        model = qmt.ReadoutCalibration(backend.qubits).run(backend, shots=10, seed=1)
    assert model.physical_qubits == (0, 2, 3)


def keeping(gate, empty_twin=False):
    """Leave one pair one gate, beside empty placeholders."""

    def edit(qubits, pairs):
        key, entry = next((key, one) for key, one in pairs.items() if one["CZ"] and one["CNOT"])
        blank = {name: [] for name in entry}
        pairs[key] = blank | ({gate: entry[gate]} if gate else {})
        if empty_twin:
            pairs[key[::-1]] = blank

    return edit


@pytest.mark.parametrize("edit", [keeping("CZ"), keeping("CNOT"), keeping("CZ", True)])
@pytest.mark.parametrize("qubits", [[2, 3], [3, 2]])
def test_any_tuned_gate_serves_both_directions_and_no_placeholder_is_played(edit, qubits):
    (backend, _), simulator = lab(edit), NumpyBackend()
    experiment = qmt.MeasurementTomography(qubits, cases.lopsided())
    circuits = experiment.circuits("qibo", backend=backend)
    listed = dict(backend.platform.natives.two_qubit)
    (gate,) = [
        gate for gate in circuits[0].queue if gate.name != "measure" and len(gate.qubits) > 1
    ]
    assert getattr(listed[gate.qubits], type(gate).__name__)
    simulator.set_seed(1)
    results = [simulator.execute_circuit(circuit, nshots=2000) for circuit in circuits]
    cases.assert_follows(experiment.analyze(results), cases.LOPSIDED)
    assert experiment.run(backend, shots=2).data.counts.sum() == 72


def test_a_pair_with_placeholders_alone_is_refused_by_name():
    backend, log = lab(keeping(None, True))
    with pytest.raises(qmt.InputError, match=r"\[3, 2\].*not tuned"):
        qmt.MeasurementTomography([2, 3], cases.lopsided()).run(backend, shots=10)
    assert not log


def test_a_half_turn_is_the_tuned_one_and_not_twice_a_quarter_turn():
    def add_quarter_turn(qubits, pairs):
        ((channel, pulse),) = qubits[0]["RX"]
        qubits[0]["RX90"] = [(channel, pulse | {"amplitude": 0.8 * pulse["amplitude"]})]

    backend, log = lab(add_quarter_turn)
    qmt.MeasurementTomography([0]).run(backend, shots=2)
    tuned = backend.platform.natives.single_qubit[0].RX[0][1].amplitude
    steps = [step for sequence in log["uploads"] for _, step in sequence]
    played = [step.amplitude for step in steps if isinstance(step, qibolab.Pulse)]
    assert sorted(played) == pytest.approx([0.8 * tuned] * 4 + [tuned])


@pytest.mark.parametrize(
    ("change", "fits"),
    [
        ({"configs.0/acquisition.threshold": 0.5}, False),
        ({"configs.0/probe.frequency": 5.3e9}, False),
        ({"settings.relaxation_time": 77_000}, False),
        ({"configs.1/acquisition.threshold": 0.5}, True),
        ({"settings.nshots": 5}, True),
    ],
)
def test_a_calibration_fits_until_its_own_readout_or_reset_is_retuned(change, fits):
    backend, _ = lab(lambda qubits, _: qubits[0].update(RX90=None), as_a_qubit_would)
    backend.platform.update({"settings.relaxation_time": 50_000})
    model = qmt.ReadoutCalibration([0]).run(backend, shots=1000)
    backend.platform.update(change)
    with contextlib.nullcontext() if fits else pytest.raises(qmt.InputError, match="settings"):
        MitigatedEstimator(backend, model).run([(QuantumCircuit(1), "Z")])


def test_a_relaxation_time_is_refused_elsewhere():
    with pytest.raises(qmt.InputError, match="Qibolab"):
        qmt.MeasurementTomography([0]).run(NumpyBackend(), shots=10, relaxation_time=1000)


@pytest.mark.parametrize("exported", [False, True])
def test_a_gate_that_plays_on_one_qubit_waits_for_the_other_too(exported):
    def flux_alone(qubits, pairs):
        for entry in pairs.values():
            entry["CZ"] = [step for step in entry["CZ"] if step[1]["kind"] != "virtualz"]

    (backend, log), measurement = lab(flux_alone), QuantumCircuit(2)
    measurement.ry(1, 0)
    measurement.cz(0, 1)
    experiment = qmt.MeasurementTomography([0, 2], measurement)
    if exported:
        backend.execute_circuit(experiment.circuits("qibo", backend=backend)[0], nshots=2)
    else:
        experiment.run(backend, shots=2)
    clocks, starts = defaultdict(float), defaultdict(list)
    for channel, step in log["uploads"][0].align_to_delays():
        starts[channel] += [clocks[channel]] * isinstance(step, qibolab.Pulse)
        clocks[channel] += step.duration
    pulse = backend.platform.natives.single_qubit[0].RX90.duration
    assert starts["2/flux"][0] >= starts["0/drive"][1] + pulse - 1e-9
