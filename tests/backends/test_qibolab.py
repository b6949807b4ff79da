import signal
from dataclasses import replace

import numpy as np
import pytest
from backends import cases
from backends.cases import LOPSIDED, assert_follows, lopsided
from qibo import Circuit, construct_backend, gates
from qibo.backends import NumpyBackend
from qiskit import QuantumCircuit
from qiskit.circuit.library import UGate
from qiskit.quantum_info import Operator, random_unitary

from qmt_plugin.backends._qibolab import pulses
from qmt_plugin.base._errors import BackendError, InputError
from qmt_plugin.experiments._measurement_tomography import MeasurementTomography
from qmt_plugin.probes._families import tetrahedron
from qmt_plugin.qibo import emulator
from qmt_plugin.qibo._emulator import emulated_backend


@pytest.fixture
def dummy():
    """Five qubits in a star around 2. Its shots are coin flips."""
    return construct_backend("qibolab", platform="dummy")


def with_natives(backend, two_qubit):
    parameters = backend.platform.parameters
    natives = parameters.native_gates
    table = type(natives.two_qubit)(two_qubit)
    natives = natives.model_copy(update={"two_qubit": table})
    parameters = parameters.model_copy(update={"native_gates": natives})
    return construct_backend("qibolab", platform=replace(backend.platform, parameters=parameters))


def simulated(experiment, backend):
    """Check that the native circuits compile to pulses, and run them without pulse errors."""
    simulator, circuits = NumpyBackend(), experiment.circuits("qibo", backend=backend)
    backend.compiler.compile(circuits[-1], backend.platform)
    simulator.set_seed(1)
    return experiment.analyze([simulator.execute_circuit(c, nshots=2000) for c in circuits])


@pytest.mark.parametrize(
    ("theta", "count"),
    [(0, 0), (np.pi / 2, 1), (-np.pi / 2, 1), (np.pi, 1), (3 * np.pi, 1), (0.7, 2), (5.0, 2)],
)
def test_pulses_are_exact_and_few(theta, count):
    circuit = Circuit(1)
    circuit.add(pulses(0, theta, 0.4, -1.3))
    assert Operator(circuit.unitary(NumpyBackend())).equiv(UGate(theta, 0.4, -1.3))
    assert sum(not isinstance(gate, gates.RZ) for gate in circuit.queue) == count


def test_pauli_probes_take_one_pulse_at_most_and_native_gates_stay_as_written(dummy):
    measurement = Circuit(1)
    measurement.add([gates.GPI2(0, 0.3), gates.GPI(0, 1.0)])
    circuits = MeasurementTomography([3], measurement).circuits("qibo", backend=dummy)
    assert [len(circuit.queue) - 3 for circuit in circuits] == [0, 1, 1, 1, 1, 1]
    assert [gate.name for gate in circuits[0].queue] == ["gpi2", "gpi", "measure"]


@pytest.mark.parametrize("qubits", [[2, 3], [3, 2]])
@pytest.mark.parametrize("calibrated", [["CZ"], ["CNOT"], ["iSWAP"], ["CZ", "CNOT", "iSWAP"]])
def test_any_calibrated_entangler_in_either_direction(dummy, qubits, calibrated):
    natives = dummy.platform.natives.two_qubit[2, 3]
    kept = type(natives)(**{name: getattr(natives, name) for name in calibrated})
    backend = with_natives(dummy, {(2, 3): kept})
    circuit = lopsided()
    circuit.cz(0, 1)
    circuit.unitary(random_unitary(4, seed=1), [1, 0])
    experiment = MeasurementTomography(qubits, circuit, probes=tetrahedron(2))
    assert_follows(simulated(experiment, backend), cases.effects_of(circuit))


def test_entangled_probes_and_ancillas_in_native_gates(dummy):
    experiment = MeasurementTomography([4, 2], lopsided(), probes=cases.entangled_probes(4))
    assert_follows(simulated(experiment, dummy), LOPSIDED)
    circuit, effects = cases.sic()
    assert_follows(simulated(MeasurementTomography([2, 1], circuit, ancillas=[0]), dummy), effects)


@pytest.mark.parametrize("compiled", [True, False])
def test_pulses_wait_for_the_cz_on_qubits_other_than_the_first(dummy, compiled):
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    if compiled:
        circuit.h([0, 1])
    experiment = MeasurementTomography([2, 3], circuit)
    first = experiment.circuits("qibo", backend=dummy if compiled else None)[0]
    assert first.wire_names == list(range(first.nqubits))
    assert first.measurements[0].qubits == (3, 2)
    if compiled:
        sequence, _ = dummy.compiler.compile(first, dummy.platform)
        cz = dummy.platform.natives.two_qubit[2, 3].CZ.duration
        for qubit in (2, 3):
            drive = dummy.platform.qubits[qubit].drive
            pulse = dummy.platform.natives.single_qubit[qubit].R(np.pi / 2).duration
            assert sequence.channel_duration(drive) >= cz + pulse


def test_qubits_that_the_platform_lacks_or_does_not_couple(dummy):
    for qubits in ([0, 7], [0, "2"]):
        with pytest.raises(InputError, match="has no qubit"):
            MeasurementTomography(qubits).run(dummy, shots=10)
    with pytest.raises(InputError, match="coupled pairs are: none"):
        MeasurementTomography([0, 1], lopsided()).run(dummy, shots=10)
    with pytest.raises(InputError, match="pass backend="):
        MeasurementTomography(["A", "B"]).circuits("qibo")


@pytest.mark.filterwarnings("ignore:Accessing the 'model_fields'")
@pytest.mark.parametrize("connected", [False, True])
def test_the_connection_is_left_as_found_also_after_a_failure(dummy, connected):
    if connected:
        dummy.platform.connect()
    experiment = MeasurementTomography([4, 0])
    assert experiment.run(dummy, shots=10).data.shots.tolist() == [10] * 36
    assert dummy.platform.is_connected == connected
    dummy.platform.execute = lambda *_, **__: 1 / 0
    with pytest.raises(BackendError, match="Job 1 of 1 failed"):
        experiment.run(dummy, shots=10)
    assert dummy.platform.is_connected == connected
    dummy.platform.instruments.clear()
    with pytest.raises(InputError, match="No instrument"):
        experiment.run(dummy, shots=10)


def test_one_emulated_qubit_with_complex_effects_and_a_seed():
    circuit = QuantumCircuit(1)
    circuit.u(0.9, 0.3, 1.1, 0)
    experiment, backend = MeasurementTomography([0], circuit), emulator(1)
    before = np.random.get_state()  # noqa: NPY002
    first, again = (experiment.run(backend, shots=20000, seed=1) for _ in range(2))
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    assert np.array_equal(first.data.counts, again.data.counts)
    np.testing.assert_allclose(first.povm.effects, cases.effects_of(circuit), atol=0.015)


@pytest.mark.parametrize("names", [["left", "right"], [5, 1]])
def test_a_bell_pair_on_named_emulated_qubits_in_reverse_order(names):
    """Mistimed pulses, separate M gates or swapped bits each destroy this correlation."""
    backend = emulated_backend(names)
    circuit = QuantumCircuit(2)
    circuit.ry(1.0, 0)
    circuit.cx(0, 1)
    circuit.x(0)
    first = MeasurementTomography(names[::-1], circuit).circuits("qibo", backend=backend)[0]
    frequencies = backend.execute_circuit(first, nshots=20000).frequencies()
    shares = [frequencies[key] / 20000 for key in ("00", "01", "10", "11")]
    np.testing.assert_allclose(shares, [0, np.cos(0.5) ** 2, np.sin(0.5) ** 2, 0], atol=0.04)


def test_the_emulator_leaves_ctrl_c_alone_and_knows_its_size():
    handler = signal.getsignal(signal.SIGINT)
    assert emulator(2).qubits == [0, 1]
    assert signal.getsignal(signal.SIGINT) is handler
    for size in (0, 3):
        with pytest.raises(InputError, match="num_qubits"):
            emulator(size)
