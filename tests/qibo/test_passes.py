import pickle

import networkx as nx
import numpy as np
import pytest
from devices import DEAD, TILTED, Fault, model_of
from qibo import Circuit, gates
from qibo.backends import NumpyBackend
from qibo.transpiler import NativeGates, Passes, Preprocessing, Sabre, Unroller
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import qmt_plugin as qmt
from qmt_plugin.qibo import AxisCorrection, ReadoutPlacer, emulator, measured_qubits

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")
NAMES = ["D", "A", "C", "E", "B"]
FAULTS = dict(zip(NAMES, TILTED, strict=True))
MODEL = model_of(FAULTS)
READ = (2, 0, 1)


def triangle(measure=True):
    circuit = Circuit(3, wire_names=NAMES[:3])
    for first, second in ((0, 1), (1, 2), (2, 0)):
        circuit.add([gates.U3(first, 0.9 + first, 0.4, 1.3 * second), gates.CNOT(first, second)])
    circuit.add(gates.RX(1, 0.7))
    if measure:
        circuit.add(gates.M(*READ))
    return circuit


def passes(model=MODEL, graph=None, backend=None):
    steps = [Preprocessing(), ReadoutPlacer(model), Sabre(seed=1), Unroller(NativeGates.default())]
    return Passes([*steps, AxisCorrection(model, backend)], graph or nx.path_graph(NAMES))


def run(circuit):
    """Run a circuit on the detectors that its wires name."""
    noisy, backend = Circuit(circuit.nqubits), NumpyBackend()
    noisy.add(gate for gate in circuit.queue if not isinstance(gate, gates.M))
    wires = [wire for gate in circuit.measurements for wire in gate.qubits]
    faults = [FAULTS[circuit.wire_names[wire]] for wire in wires]
    noisy.add(gates.Unitary(f.rotation, wire) for f, wire in zip(faults, wires, strict=True))
    noisy.add(gates.M(*wires, p0=[f.up for f in faults], p1=[f.down for f in faults]))
    backend.set_seed(1)
    return backend.execute_circuit(noisy, nshots=100_000)


def assert_right(compiled):
    chances = np.abs(NumpyBackend().execute_circuit(triangle(False)).state().reshape(2, 2, 2)) ** 2
    estimates = MODEL.expectation_value(
        run(compiled), ["IIZ", "IZI", "ZII"], measured_qubits(compiled)
    )
    for qubit, estimate in zip(READ, estimates, strict=True):
        zero, one = np.moveaxis(chances, qubit, 0).sum(axis=(1, 2))
        assert estimate.value == pytest.approx(zero - one, abs=4 * estimate.stderr)


def test_routed_and_mitigated_values_are_right():
    pipeline = passes()
    compiled, _ = pipeline(triangle())
    natives = (gates.GPI2, gates.RZ, gates.Z, gates.I, gates.CZ, gates.M)
    assert all(isinstance(gate, natives) for gate in compiled.queue)
    assert_right(compiled)
    assert_right(compiled.copy(deep=True))
    assert_right(Unroller(NativeGates.default())(compiled))


def test_correcting_again_never_turns_twice_and_spares_the_original():
    circuit = triangle()
    queue = list(circuit.queue)
    stale = AxisCorrection(model_of(dict(zip(NAMES, TILTED[::-1], strict=True))))(circuit)
    compiled = AxisCorrection(MODEL)(stale)
    assert_right(compiled)
    assert list(circuit.queue) == queue
    assert compiled.get_parameters() == circuit.get_parameters()


def test_a_basis_is_rotated_once_and_before_the_turn():
    circuit = Circuit(1, wire_names=["E"])
    circuit.add([gates.H(0), gates.S(0), gates.M(0, basis=gates.Y)])
    compiled = AxisCorrection(MODEL)(circuit).copy(deep=True)
    estimate = MODEL.expectation_value(run(compiled), "Z", measured_qubits(compiled))
    assert estimate.value == pytest.approx(1, abs=4 * estimate.stderr)


def test_routing_after_the_correction_is_noticed():
    wide = Preprocessing(nx.path_graph(NAMES))(triangle())
    routed, _ = Sabre(nx.path_graph(NAMES), seed=1)(AxisCorrection(MODEL)(wide))
    with pytest.raises(qmt.InputError, match="as the last pass"):
        measured_qubits(routed)


@pytest.mark.parametrize(("error", "best"), [(0.001, ["E", "B"]), (0.2, ["A", "D"])])
def test_the_placer_weighs_the_measured_qubit_against_gates(error, best):
    faults = [Fault(0.02, 0.03), Fault(0.04, 0.04), Fault(0.1, 0.2), DEAD, Fault(0.0, 0.01)]
    circuit = Circuit(5)
    circuit.add([gates.CZ(0, 1), gates.M(1)])
    errors = {("D", "A"): 0.001, ("A", "C"): 0.001, ("B", "E"): error}
    model = model_of(dict(zip(NAMES, faults, strict=True)))
    ReadoutPlacer(model, nx.path_graph(NAMES), gate_errors=errors)(circuit)
    assert circuit.wire_names[:2] == best
    assert sorted(circuit.wire_names) == sorted(NAMES)


def test_dead_qubits_are_refused():
    model = model_of({"D": Fault(), "A": DEAD, "C": Fault()})
    with pytest.raises(qmt.InputError, match="qubit 'A', whose detector is dead"):
        passes(model)(triangle())
    with pytest.raises(qmt.InputError, match="qubit 'A', whose detector is dead"):
        AxisCorrection(model)(triangle())


def test_the_emulator_gets_its_wires_in_order():
    backend = emulator(2)
    model = model_of([Fault(0.1, 0.1), Fault(tilt=0.6, azimuth=0.3)])
    circuit = Circuit(2)
    circuit.add([gates.X(1), gates.CNOT(1, 0), gates.M(0)])
    compiled, _ = passes(model, nx.Graph(backend.connectivity), backend)(circuit)
    assert (compiled.wire_names, measured_qubits(compiled)) == ([0, 1], [1])
    backend.set_seed(1)
    # The emulator's own axis is upright, so the turn is all that shows.
    ones = backend.execute_circuit(compiled, nshots=4000).samples().mean()
    assert ones == pytest.approx(np.cos(0.3) ** 2, abs=0.025)


def lopsided(angles):
    circuit = Circuit(2, wire_names=NAMES[:2])
    circuit.add([gates.GPI2(0, 0.3), gates.RZ(0, angles[0]), gates.GPI2(0, 1.1), gates.Z(0)])
    circuit.add([gates.GPI2(1, angles[1]), gates.CZ(0, 1), gates.RZ(1, angles[2])])
    circuit.add([gates.GPI2(1, 0.5), gates.M(0, 1)])
    return circuit


def chances(circuit, *, virtual, tilted=True):
    """Return the exact readings. With ``virtual``, Z rotations only shift later pulses."""
    played, frames = QuantumCircuit(circuit.nqubits), np.zeros(circuit.nqubits)
    for gate in circuit.queue:
        wire = gate.qubits[0]
        if isinstance(gate, gates.RZ | gates.Z):
            angle = gate.parameters[0] if gate.parameters else np.pi
            frames[wire] += angle * virtual
            played.rz(0 if virtual else angle, wire)
        elif isinstance(gate, gates.GPI2):
            played.r(np.pi / 2, gate.parameters[0] - frames[wire], wire)
        elif isinstance(gate, gates.CZ):
            played.cz(*gate.qubits)
        else:
            assert isinstance(gate, gates.I | gates.M)
    for wire, name in enumerate(circuit.wire_names if tilted else ()):
        played.unitary(FAULTS[name].rotation, wire)
    return Statevector(played).probabilities()


def assert_right_on_hardware(compiled, angles):
    truth = chances(lopsided(angles), virtual=False, tilted=False)
    assert len(measured_qubits(compiled).turns) == 2
    for virtual in (True, False):
        np.testing.assert_allclose(chances(compiled, virtual=virtual), truth, atol=1e-9)


def test_the_correction_holds_where_z_rotations_are_virtual():
    angles = [0.9, 0.2, -2.1]
    once = AxisCorrection(MODEL)(lopsided(angles))
    twice = AxisCorrection(MODEL)(once)
    assert len(twice.queue) == len(once.queue)
    for compiled in (once, twice, Unroller(NativeGates.default())(once)):
        assert_right_on_hardware(compiled, angles)


def test_the_frame_follows_set_parameters():
    compiled = AxisCorrection(MODEL)(lopsided([0.0, 0.0, 0.0]))
    copies = compiled.copy(), compiled.copy(deep=True), pickle.loads(pickle.dumps(compiled))
    for number, circuit in enumerate((compiled, *copies)):
        angles = [1.3 + number, 0.4, -0.8 * number]
        circuit.set_parameters(lopsided(angles).get_parameters())
        assert_right_on_hardware(circuit, angles)


def test_a_frame_that_was_changed_otherwise_is_warned_of():
    compiled = AxisCorrection(MODEL)(lopsided([0.9, 0.2, -2.1]))
    compiled.queue[1].parameters = 2.9
    assert np.abs(chances(compiled, virtual=True) - chances(compiled, virtual=False)).max() > 0.01
    with pytest.warns(qmt.QMTWarning, match="qubit 'D' do not sum to zero"):
        measured_qubits(compiled)
    assert_right_on_hardware(AxisCorrection(MODEL)(compiled), [2.9, 0.2, -2.1])


def test_the_angle_of_a_gate_may_wait_for_a_collapsing_measurement():
    circuit = Circuit(2, wire_names=NAMES[:2], density_matrix=True)
    outcome = circuit.add(gates.M(0, collapse=True))
    circuit.add([gates.RZ(1, np.pi * outcome.symbols[0] / 4), gates.M(1)])
    assert list(measured_qubits(AxisCorrection(MODEL)(circuit)).turns) == [0]
