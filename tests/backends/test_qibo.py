import numpy as np
import pytest
from backends import cases
from backends.cases import LOPSIDED, assert_follows, lopsided, lopsided_qibo
from qibo import Circuit, construct_backend, gates
from qiskit import QuantumCircuit
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error

from qmt_plugin.base._errors import InputError
from qmt_plugin.experiments._measurement_tomography import MeasurementTomography
from qmt_plugin.probes._families import tetrahedron
from qmt_plugin.probes._probe_set import ProbeSet


@pytest.fixture
def simulator():
    return construct_backend("numpy")


@pytest.mark.parametrize("qubits", [[0, 1], [120, 7], ["B", "A"]])
def test_bit_order_over_several_registers(simulator, qubits):
    circuit, effects = cases.scattered()
    assert_follows(
        MeasurementTomography(qubits, circuit).run(simulator, shots=500, seed=1), effects
    )


def test_qiskit_gates_act_as_in_qiskit(simulator):
    circuit = random_circuit(3, 12, max_operands=3, seed=4)
    circuit.unitary(random_unitary(4, seed=1), [2, 0])
    circuit.delay(20, 1, unit="ns")
    experiment = MeasurementTomography(range(3), circuit, probes=tetrahedron(3))
    assert_follows(experiment.run(simulator, shots=1000, seed=1), cases.effects_of(circuit))


def test_the_clifford_simulator():
    circuit = QuantumCircuit(2)
    circuit.cx(1, 0)
    circuit.s(1)
    circuit.h(1)
    experiment = MeasurementTomography([0, 1], circuit)
    backend = construct_backend("clifford", platform="numpy")
    first, again = (experiment.run(backend, shots=60, seed=1) for _ in range(2))
    assert_follows(first, cases.effects_of(circuit))
    assert np.array_equal(first.data.counts, again.data.counts)


def test_entangled_probes(simulator):
    experiment = MeasurementTomography([0, 1], lopsided(), probes=cases.entangled_probes(4))
    assert_follows(experiment.run(simulator, shots=1000, seed=1), LOPSIDED)


def test_every_circuit_has_one_m_gate_of_its_own():
    measurement = Circuit(2)
    measurement.add([gates.M(0), gates.M(1)])
    experiment = MeasurementTomography([0, 1], measurement)
    circuits = [measurement, *experiment.circuits("qibo"), *experiment.circuits("qibo")]
    assert {len(circuit.measurements) for circuit in circuits[1:]} == {1}
    assert len({id(circuit.measurements[0].result) for circuit in circuits}) == len(circuits)


def test_a_measurement_that_was_run_before_and_has_a_basis(simulator):
    circuit = Circuit(1)
    circuit.add(gates.M(0, basis=gates.Y))
    earlier = simulator.execute_circuit(circuit, nshots=50).samples().copy()
    result = MeasurementTomography([0], circuit).run(simulator, shots=100, seed=1)
    assert result.data.counts[4:].tolist() == [[100, 0], [0, 100]]
    assert np.array_equal(circuit.measurements[0].result.samples(), earlier)


def test_seeds_and_the_global_random_state(simulator):
    probes = ProbeSet([*[np.full(4, 0.5)] * 260, *tetrahedron(2).kets])
    experiment = MeasurementTomography([0, 1], probes=probes)
    before = np.random.get_state()  # noqa: NPY002
    first, again, other = (experiment.run(simulator, shots=2000, seed=s).data for s in (1, 1, 2))
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    assert np.array_equal(first.counts, again.counts)
    assert not np.array_equal(first.counts, other.counts)
    # These probes span two jobs.
    assert len(np.unique(first.counts[:260], axis=0)) > 257


def flipped():
    circuit = lopsided_qibo(p0=[0.02, 0.2], p1={0: 0.1})
    return circuit, cases.with_flips(LOPSIDED, [(0.02, 0.1), (0.2, 0)])


def damped():
    circuit = Circuit(2)
    circuit.add(lopsided_qibo().queue[:-1])
    circuit.add(gates.AmplitudeDampingChannel(1, 0.3))
    circuit.add(gates.ReadoutErrorChannel(0, cases.flip_matrix(0.05, 0.2).T))
    return circuit, cases.with_flips(LOPSIDED, [(0.05, 0.2), (0, 0.3)])


@pytest.mark.parametrize("case", [flipped, damped])
def test_qibo_noise_is_applied_by_simulators_and_refused_elsewhere(simulator, case):
    circuit, effects = case()
    experiment = MeasurementTomography([2, 0], circuit)
    assert_follows(experiment.run(simulator, shots=2000, seed=1), effects)
    simulator.set_seed(1)
    own = [simulator.execute_circuit(c, nshots=2000) for c in experiment.circuits("qibo")]
    assert_follows(experiment.analyze(own), effects)
    for backend in (AerSimulator(), construct_backend("qibolab", platform="dummy")):
        with pytest.raises(InputError, match="noise"):
            experiment.run(backend, shots=10)


def test_what_qibo_would_change_is_refused(simulator):
    noisy, twice = QuantumCircuit(2), QuantumCircuit(2, 2)
    noisy.append(amplitude_damping_error(0.3), [1])
    twice.measure([0, 0], [0, 1])
    for circuit, cause in [(noisy, "noise"), (twice, "mid"), (cases.feed_forward()[0], "mid")]:
        with pytest.raises(InputError, match=cause):
            MeasurementTomography([0, 1], circuit).run(simulator, shots=10)


def test_later_changes_to_a_parameter_do_not_reach_the_experiment(simulator):
    circuit = lopsided_qibo()
    experiment = MeasurementTomography([0, 1], circuit)
    circuit.set_parameters([0.0, 0.0, 0.0])
    experiment.circuits("qibo")[0].queue[0].parameters = 0.0
    assert_follows(experiment.run(simulator, shots=300, seed=1), LOPSIDED)


def test_a_subclass_that_adds_noise_is_not_bypassed():
    from qibo import gates
    from qibo.backends import NumpyBackend

    import qmt_plugin as qmt

    class Inverted(NumpyBackend):
        def execute_circuit(self, circuit, initial_state=None, nshots=1000):
            circuit.queue.insert(-1, gates.X(0))
            return super().execute_circuit(circuit, initial_state, nshots)

    model = qmt.ReadoutCalibration([0]).run(Inverted(), shots=100, seed=1)
    assert [flip.value for flip in model.flips[0]] == [1, 1]
