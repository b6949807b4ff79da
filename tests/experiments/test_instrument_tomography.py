import json
from dataclasses import replace

import numpy as np
import pytest
from faulty_device import Faults, FaultyDevice
from qiskit import QuantumCircuit
from qiskit.quantum_info import Choi, Kraus, Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error
from qiskit_aer.primitives import SamplerV2

import qmt_plugin as qmt
from qmt_plugin.cli import main

BITS = np.eye(2)[..., None] * np.eye(2)
WARM = Faults(thermal=0.02, over_rotation=0.03, flips=(0.015, 0.04), decay=0.05, tilt=0.05)


def backend_of(name):
    if name == "qibo":
        import qibo

        return qibo.construct_backend("numpy")
    return AerSimulator() if name == "aer" else SamplerV2()


def near(found, truth, widest=0.03):
    return abs(found.value - truth) < 3.5 * found.stderr < 3.5 * widest


def assert_choi(result, kraus, atol):
    truth = [Choi(Kraus(list(own))).data for own in kraus]
    np.testing.assert_allclose(result.choi, truth, atol=atol)
    assert result.goodness_of_fit.p_value > 1e-3


def turn(*angles):
    circuit = QuantumCircuit(1)
    circuit.u(*angles, 0)
    return Operator(circuit).data


def skew_parity():
    """The parity of qubits 0 and 2 by way of qubit 1, and then a gate on each."""
    circuit = QuantumCircuit(3, 1)
    circuit.cx([0, 2], [1, 1])
    circuit.measure(1, 0)
    circuit.u(0.3, 0.5, 1.1, 0)
    circuit.s(2)
    after = np.kron(np.diag([1, 1j]), turn(0.3, 0.5, 1.1))
    return circuit, [[after @ np.diag(signs)] for signs in ([1, 0, 0, 1], [0, 1, 1, 0])]


def test_decay_kicks_and_a_complex_rotation_on_many_qubits():
    circuit, decay = QuantumCircuit(1, 1), amplitude_damping_error(0.1, 0.2)
    circuit.u(0.2, 0.4, -1, 0)
    circuit.measure(0, 0)
    circuit.append(decay.to_quantumchannel().to_instruction(), [0])
    circuit.u(0.3, 1.2, 0.1, 0)
    moves = turn(0.3, 1.2, 0.1) @ np.array(Kraus(decay.to_quantumchannel()).data)
    kraus = moves @ BITS[:, None] @ turn(0.2, 0.4, -1)
    experiment = qmt.InstrumentTomography(range(7), circuit)
    assert len(experiment.circuits()) == 18
    for found in experiment.run(AerSimulator(), shots=2000, seed=1).instruments.values():
        assert_choi(found, kraus, 0.04)
        assert near(found.fidelity, np.cos(0.1) ** 2, 0.005)
        assert near(found.qndness, sum(np.sum(np.abs(kraus[m, :, m, m]) ** 2) for m in (0, 1)) / 2)


@pytest.mark.parametrize("name", ["aer", "sampler", "qibo"])
def test_a_parity_check_with_an_ancilla(name):
    circuit, kraus = skew_parity()
    result = qmt.InstrumentTomography([5, 1, 2], circuit, ancillas=[1]).run(
        backend_of(name), shots=300, seed=1
    )
    assert list(result.instruments) == [(5, 2)]
    assert_choi(found := result.instruments[5, 2], kraus, 0.06)
    assert near(found.fidelity, 1)
    assert near(found.qndness, np.cos(0.15) ** 2)


def test_a_parity_check_does_not_claim_to_leave_states_unchanged():
    circuit = QuantumCircuit(3, 1)
    circuit.cx([0, 1], 2)
    circuit.measure(2, 0)
    circuit.x([0, 1])
    result = qmt.InstrumentTomography(range(3), circuit, ancillas=[2]).run(
        AerSimulator(), shots=100, seed=1
    )
    found, text = result.instruments[0, 1], " ".join(str(result).split())
    assert near(found.qndness, 1)
    assert near(found.probability([1, 0, 0, 0], 0, then=[1, 0, 0, 0]), 0)
    assert "changes it" not in text
    assert "within an outcome's subspace" in text


@pytest.mark.parametrize("name", ["aer", "qibo"])
def test_a_pair_with_crossed_clbits_and_a_reset(name):
    circuit = QuantumCircuit(2, 2)
    circuit.measure([0, 1], [1, 0])
    circuit.reset(0)
    result = qmt.InstrumentTomography([0, 1], circuit).run(backend_of(name), shots=200, seed=1)
    kraus = [[np.outer(np.eye(4)[level & 2], np.eye(4)[level])] for level in (0, 2, 1, 3)]
    assert_choi(found := result.instruments[0, 1], kraus, 0.06)
    assert near(found.qndness, 0.5)


def test_an_active_reset_on_each_qubit():
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.cregs[0], 1)):
        circuit.x(0)
    experiment = qmt.InstrumentTomography([3, 0], circuit)
    ran = experiment.run(AerSimulator(), shots=500, seed=1)
    analysed = experiment.analyze(SamplerV2(seed=1).run(experiment.circuits(), shots=500).result())
    for found in (*ran.instruments.values(), *analysed.instruments.values()):
        assert_choi(found, np.array([[[[1, sign], [0, 0]]] for sign in (1, -1)]) / 2**0.5, 0.06)
        assert near(found.fidelity, 1)
        assert "not those of Z" in str(found)


def test_a_noisy_qibo_circuit_and_circuits_that_a_user_runs():
    backend = backend_of("qibo")
    from qibo import Circuit, gates

    circuit = Circuit(1)
    circuit.add(
        [gates.M(0, p0=0.03, p1=0.1), gates.AmplitudeDampingChannel(0, 0.2), gates.RX(0, 0.4)]
    )
    moves = turn(0.4, -np.pi / 2, np.pi / 2) @ np.array(
        [np.diag([1, 0.8**0.5]), [[0, 0.2**0.5], [0, 0]]]
    )
    kraus = [
        [w * move @ bit for w, bit in zip(row, BITS, strict=True) for move in moves]
        for row in np.sqrt([[0.97, 0.1], [0.03, 0.9]])
    ]
    experiment = qmt.InstrumentTomography([4], circuit)
    backend.set_seed(1)
    results = [backend.execute_circuit(one, nshots=4000) for one in experiment.circuits("qibo")]
    for result in (experiment.run(backend, shots=4000, seed=1), experiment.analyze(results[::-1])):
        assert_choi(result.instruments[4], kraus, 0.03)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    "fault", [replace(WARM, leakage=0.01), Faults(flips=(0.01, 0.02), late_kick=0.01)]
)
def test_a_measured_preparation_keeps_the_second_reading_out(fault):
    kraus = np.array([fault.reading(outcome) for outcome in (0, 1)])
    moved = np.einsum("mkoa,o,mkob->ab", kraus.conj(), [1, -1], kraus)
    truth = [
        1 - fault.true_flips.mean(),
        sum(np.sum(np.abs(kraus[m, :, m, m]) ** 2) for m in (0, 1)) / 2,
        np.linalg.norm(np.diag([1, -1]) - moved) / 4,
    ]
    device = FaultyDevice([fault] * 50)
    result = qmt.InstrumentTomography(range(50), preparation="measured").run(
        device, shots=4000, seed=1
    )
    rows = [(one.fidelity, one.qndness, one.destructiveness) for one in result.instruments.values()]
    errors, bars = np.array(
        [[(e.value - t, e.stderr) for e, t in zip(row, truth, strict=True)] for row in rows]
    ).T
    assert (np.mean(np.abs(errors) < 1.96 * bars, axis=1) >= 0.88).all()
    assert bars.max() < 0.012
    assert "passed on all" in str(result)
    assert "leave out the shots that leak" in str(result)
    assert len(str(result).splitlines()) < 25
    blamed = qmt.InstrumentTomography([0]).run(device, shots=4000, seed=1).instruments[0].qndness
    assert blamed.value < truth[1] - 5 * blamed.stderr
    reused = qmt.InstrumentTomography([7], preparation=result.preparation).run(
        device, shots=4000, seed=2
    )
    assert near(reused.instruments[7].qndness, truth[1], 0.005)


def test_a_dead_qubit_spoils_no_other():
    device = FaultyDevice([WARM, Faults(flips=(0.0, 1.0)), Faults(flips=(0.5, 0.5))])
    experiment = qmt.InstrumentTomography(
        range(3), preparation=qmt.Preparation({0: 0.02, 1: 0, 2: 0})
    )
    found = experiment.run(device, shots=2000, seed=1).instruments
    assert near(found[0].fidelity, 1 - WARM.true_flips.mean())
    for dead in (found[1], found[2]):
        assert near(dead.fidelity, 0.5)
        assert dead.qndness.stderr > 0.1


def test_back_action_on_qibolab():
    from qibolab._core.instruments.emulator import EmulatorController

    backend, played = qmt.qibo.emulator(2), []
    with pytest.raises(qmt.InputError, match="no instrument to find"):
        qmt.InstrumentTomography([0]).run(backend, shots=10)

    class Collapsing(EmulatorController):
        """Perfect pulses and CZ. After each reading, qubit 0 decays with a chance of 20%."""

        def play(self, configs, sequences, options, sweepers):
            rng, results, shots = np.random.default_rng(1), {}, np.arange(options.nshots)
            for sequence in sequences:
                played.append(sequence)
                kets, frames = np.zeros((len(shots), 2, 2), dtype=complex), [0.0, 0.0]
                kets[:, 0, 0] = 1
                for channel, step in sequence:
                    qubit = int(channel[0])
                    own = kets.swapaxes(1, 1 + qubit)
                    if step.kind == "pulse" and channel.endswith("flux"):
                        kets[:, 1, 1] *= -1
                        # The platform's virtual Z gates undo these phases.
                        frames = [frames[0] + 0.078, frames[1] + 2.975]
                    elif step.kind == "virtualz":
                        frames[qubit] += step.phase
                    elif step.kind == "pulse":
                        area = np.pi * step.amplitude / 0.4187
                        own[:] = Faults().pulse(area, step.relative_phase + frames[qubit]) @ own
                    elif step.kind == "readout":
                        bits = (rng.random(len(shots)) < np.sum(abs(own[:, 1]) ** 2, axis=1)) * 1
                        rest, own[:] = own[shots, bits], 0
                        left = bits * (rng.random(len(shots)) >= 0.2 * (qubit == 0))
                        own[shots, left] = rest / np.linalg.norm(rest, axis=1, keepdims=True)
                        results[step.id] = bits
            return results

    instruments = backend.platform.instruments
    instruments["emulator"] = Collapsing(address="", channels=instruments["emulator"].channels)
    found = qmt.InstrumentTomography([1, 0]).run(backend, shots=2000).instruments
    assert_choi(found[1], BITS[:, None], 0.04)
    assert_choi(found[0], [[BITS[0]], [0.8**0.5 * BITS[1], [[0, 0.2**0.5], [0, 0]]]], 0.04)
    assert near(found[0].destructiveness, 0.1)

    copy = QuantumCircuit(2, 1)
    copy.cx(0, 1)
    copy.measure(1, 0)
    copy.sx(0)
    found = (
        qmt.InstrumentTomography([1, 0], copy, ancillas=[1]).run(backend, shots=2000).instruments
    )
    assert_choi(found[1], turn(np.pi / 2, -np.pi / 2, np.pi / 2) @ BITS[:, None], 0.04)
    starts, clock = {}, {}
    for channel, step in played[-1]:
        starts[channel, step.kind] = clock.get(channel, 0)
        clock[channel] = clock.get(channel, 0) + step.duration
    assert starts["1/acquisition", "readout"] > starts["0/acquisition", "readout"] + 1000
    with pytest.raises(qmt.InputError, match="Call run"):
        qmt.InstrumentTomography([0]).circuits("qibo", backend=backend)


def test_it_resumes_saves_plots_and_reports(tmp_path):
    device, path = FaultyDevice([WARM, Faults()]), tmp_path / "checkpoint"
    experiment = qmt.InstrumentTomography([1, 0], preparation="measured")
    cost = experiment.cost(device, shots=1000)
    assert (cost.shots, device.jobs) == (1000 * (18 + 42), [])
    result = experiment.run(device, shots=1000, seed=1, checkpoint=path)
    jobs = len(device.jobs)
    assert str(experiment.run(device, shots=1000, seed=1, checkpoint=path)) == str(result)
    assert len(device.jobs) == jobs
    with pytest.raises(qmt.InputError, match="another experiment"):
        qmt.InstrumentTomography([1, 0]).run(device, shots=1000, seed=1, checkpoint=path)
    qmt.save(result, tmp_path / "saved")
    loaded = qmt.load(tmp_path / "saved")
    assert str(loaded.instruments[0]) == str(result.instruments[0])
    assert loaded.preparation.populations == result.preparation.populations
    assert len(qmt.plot(loaded.instruments[1]).axes) == 6
    qmt.report(loaded, tmp_path / "report.html")
    assert str(result.instruments[0].qndness) in (tmp_path / "report.html").read_text()


def test_results_of_other_circuits_are_refused():
    circuit, _ = skew_parity()
    results = AerSimulator().run(qmt.InstrumentTomography([1]).circuits(), shots=10).result()
    with pytest.raises(qmt.InputError, match="another experiment"):
        qmt.InstrumentTomography([0]).analyze(results)
    with pytest.raises(qmt.InputError, match="give one for each"):
        qmt.InstrumentTomography(range(6), circuit)
    with pytest.raises(qmt.InputError, match="limit is 3 qubits"):
        qmt.InstrumentTomography(range(4), QuantumCircuit(4))


def test_the_command(tmp_path, capsys):
    path = tmp_path / "reset.qasm"
    path.write_text(
        'OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; creg c[1]; measure q -> c; reset q;'
    )
    options = ["--qubits", "2,5", "--seed", "1", "--save", str(tmp_path / "saved")]
    assert main(["instrument", str(path), "--json", *options]) == 0
    printed = json.loads(capsys.readouterr().out)["instruments"]["5"]
    assert printed["qndness"]["value"] == pytest.approx(0.5, abs=0.01)
    assert printed["destructiveness"]["value"] == pytest.approx(0.5, abs=0.01)
    assert main(["instrument", *options]) == main(["show", str(tmp_path / "saved")]) == 0
    assert capsys.readouterr().out.count("Instruments: 2 qubits") == 2
