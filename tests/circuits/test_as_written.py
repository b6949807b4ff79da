"""Which measurements are final, which gates are played, and what is not honoured."""

import copy
import warnings

import networkx as nx
import numpy as np
import pytest
import qibo
from backends import cases
from qibo import Circuit, gates
from qibo.transpiler import NativeGates, Passes, Preprocessing, Sabre, Unroller
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Instruction, Parameter
from qiskit.circuit.classical import expr
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from samplomatic import Twirl

import qmt_plugin as qmt
from qmt_plugin.qibo import AxisCorrection, ReadoutPlacer
from qmt_plugin.qiskit import MitigatedEstimator, MitigatedSampler, ShadowEstimator

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

NUMPY = qibo.construct_backend("numpy")


def pair():
    circuit = QuantumCircuit(2, 2)
    circuit.ry(1.2, 0)
    circuit.cx(0, 1)
    circuit.s(1)
    return circuit


# Of Y on qubit 1 and X on qubit 0. A reading in the state makes it zero.
YX = np.sin(1.2)


def by_shadow(circuit, observable, backend):
    experiment = qmt.ShadowExperiment(circuit, observables=observable)
    return experiment.run(backend, total_shots=4000, seed=1).estimate(observable).value


def by(kind):
    def value(circuit, observable, backend):
        return float(kind(backend, seed=1).run([(circuit, observable)]).result()[0].data.evs)

    return value


ROUTES = pytest.mark.parametrize(
    "value", [by_shadow, by(MitigatedEstimator), by(ShadowEstimator)], ids=["shadow", "mit", "est"]
)


def boxed(circuit):
    with circuit.box():
        circuit.measure([0, 1], [0, 1])


def boxed_with_gates(circuit):
    circuit.x(0)
    with circuit.box(), circuit.box():
        circuit.x(0)
        circuit.measure([0, 1], [1, 0])
        circuit.delay(circuit.add_stretch("gap"), 0)
    with circuit.box():
        circuit.delay(circuit.add_stretch("gap"), 1)


def looped(circuit):
    with circuit.for_loop(range(2)):
        circuit.measure([0, 1], [0, 1])


def decoupled(circuit):
    circuit.measure([0, 1], [0, 1])
    for name in "xyxy":
        circuit.delay(80, 0)
        getattr(circuit, name)(0)
    circuit.id(1)


def with_resets(circuit):
    circuit.measure([0, 1], [0, 1])
    circuit.reset([0, 1])


def with_an_active_reset(circuit):
    circuit.measure([0, 1], [0, 1])
    circuit.reset(0)
    with circuit.if_test(expr.lift(circuit.clbits[1])):
        circuit.x(1)


ENDINGS = pytest.mark.parametrize("end", [boxed, boxed_with_gates, looped, decoupled, with_resets])


@ROUTES
@ENDINGS
def test_final_measurements_are_no_part_of_the_state(value, end):
    end(circuit := pair())
    assert value(circuit, "YX", AerSimulator()) == pytest.approx(YX, abs=0.06)


@pytest.mark.parametrize("end", [boxed, boxed_with_gates, looped, decoupled, with_an_active_reset])
def test_the_sampler_takes_the_same_endings(end):
    end(circuit := pair())
    (found,) = MitigatedSampler(AerSimulator(), seed=1).run([circuit], shots=4000).result()
    assert found.data.c.get_counts()["11"] / 4000 == pytest.approx(np.sin(0.6) ** 2, abs=0.03)


@pytest.mark.parametrize("end", [boxed, decoupled, with_an_active_reset])
def test_a_measurement_with_such_an_ending_runs_where_only_gates_do(end):
    end(circuit := pair())
    found = qmt.MeasurementTomography([0, 1], circuit).run(NUMPY, shots=2000, seed=1)
    cases.assert_follows(found, cases.effects_of(pair()))


@pytest.mark.parametrize("rounds", [1, 2])
def test_an_active_reset_of_all_qubits_is_kept_and_named(rounds):
    warnings.filterwarnings("ignore", "Readings steer this circuit")
    circuit = pair()
    first, second = circuit.clbits
    for _ in range(rounds):
        circuit.measure([0, 1], [0, 1])
        with circuit.if_test(expr.equal(first, True)):
            circuit.x(0)
            circuit.delay(80, 0)
        with circuit.if_test((second, 0)) as otherwise:
            circuit.delay(80, 1)
        with otherwise:
            circuit.x(1)
    with pytest.warns(qmt.QMTWarning, match="ends in a measurement and an active reset"):
        assert by_shadow(circuit, "ZZ", AerSimulator()) == pytest.approx(1, abs=0.02)


def test_a_reading_that_is_used_or_followed_stays():
    warnings.filterwarnings("ignore", "Readings steer this circuit")
    used, turned, read_again = pair(), pair(), pair()
    used.measure(0, 0)
    with used.if_test((0, 1)):
        used.z(1)
    turned.measure(0, 0)
    turned.x(0)
    read_again.measure([0, 1], [0, 1])
    read_again.reset([0, 1])
    read_again.measure([0, 1], [0, 1])
    for circuit, z in [(used, np.cos(1.2)), (turned, -np.cos(1.2)), (read_again, 1)]:
        assert by_shadow(circuit, "YX", AerSimulator()) == pytest.approx(0, abs=0.07)
        assert by_shadow(circuit, "IZ", AerSimulator()) == pytest.approx(z, abs=0.07)


def test_a_condition_holds_back_only_the_reading_that_it_uses():
    warnings.filterwarnings("ignore", "Readings steer this circuit")
    circuit = QuantumCircuit(3, 2)
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((0, 1)):
        circuit.x(2)
    assert by_shadow(circuit, "ZXZ", AerSimulator()) == pytest.approx(1, abs=0.05)


@ROUTES
def test_an_ending_in_doubt_is_named_if_its_qubit_counts(value):
    odd, ancilla = pair(), pair()
    odd.measure(0, 0)
    odd.delay(80, 0)
    odd.x(0)
    with pytest.warns(qmt.QMTWarning, match="Qubit 0 .* looks like padding"):
        assert value(odd, "YX", AerSimulator()) == pytest.approx(0, abs=0.07)
    ancilla.measure(1, 1)
    ancilla.reset(1)
    with pytest.warns(qmt.QMTWarning, match="Qubit 1 .* a measurement and a reset"):
        assert value(ancilla, "ZI", AerSimulator()) == pytest.approx(1, abs=0.07)
    qmt.ShadowExperiment(ancilla, measured=[0])


def qibo_pair(*ending):
    circuit = Circuit(2)
    circuit.add([gates.RY(0, 1.2), gates.CNOT(0, 1), gates.S(1), *ending])
    return circuit


@ROUTES
def test_qibo_circuits_follow_the_same_rule(value):
    padding = [gates.Align(0, 40), gates.X(0), gates.I(0, 1), gates.GPI(0, 0.0)]
    assert value(qibo_pair(gates.M(0, 1), *padding), "YX", NUMPY) == pytest.approx(YX, abs=0.06)
    with pytest.warns(qmt.QMTWarning, match="Qubit 1 .* shares its M"):
        value(qibo_pair(gates.M(0, 1), gates.H(0)), "YX", NUMPY)


def test_a_wait_after_a_qibo_measurement_does_not_come_before_it():
    measurement = qibo_pair(gates.M(0, 1), gates.Align(0, 5000))
    circuits = qmt.MeasurementTomography([0, 1], measurement).circuits("qiskit")
    assert not any("delay" in circuit.count_ops() for circuit in circuits)


@ROUTES
@pytest.mark.parametrize("folds", [0, 2])
def test_a_folded_circuit_has_the_noise_of_all_its_gates(value, folds):
    names = ["rz", "sx", "x", "cz"]
    noise = NoiseModel(basis_gates=names)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cz")
    device = GenericBackendV2(2, names, noise_info=False, seed=1)
    circuit = pair()
    for _ in range(folds):
        circuit = circuit.compose(pair().inverse()).compose(pair())
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        backend = AerSimulator.from_backend(device, noise_model=noise)
    assert value(circuit, "YX", backend) == pytest.approx(YX * 0.9 ** (1 + 2 * folds), abs=0.05)


def test_routing_adds_swaps_and_cancels_nothing():
    line = GenericBackendV2(3, coupling_map=[[0, 1], [1, 0], [1, 2], [2, 1]], seed=1)
    circuit = QuantumCircuit(3)
    for _ in range(4):
        circuit.cx(0, 2)
    sent = qmt.ShadowExperiment(circuit).circuits(settings=3, backend=line, calibration=False)
    assert {one.count_ops()["cx"] for one in sent} == {4 + 3}


def test_what_a_box_asks_for_is_named():
    circuit = pair()
    with circuit.box([Twirl()], duration=160):
        circuit.cz(0, 1)
    for read in (qmt.ShadowExperiment, lambda one: qmt.MeasurementTomography([0, 1], one)):
        with pytest.warns(qmt.QMTWarning, match="a duration and the annotation Twirl") as caught:
            read(circuit)
        assert caught[0].filename == __file__


def test_a_layout_that_physical_qubits_override_is_named():
    named = Circuit(2, wire_names=[3, 1])
    with pytest.warns(qmt.QMTWarning, match=r"wire_names place it on \[3, 1\]"):
        qmt.ShadowExperiment(named, [0, 1])
    with pytest.warns(qmt.QMTWarning, match="wire_names"):
        qmt.MeasurementTomography([1, 3], named)
    qmt.MeasurementTomography([3, 1], named)
    placed = transpile(pair(), GenericBackendV2(2), initial_layout=[1, 0])
    with pytest.warns(qmt.QMTWarning, match="has a layout"):
        qmt.MeasurementTomography([1, 0], placed)


class Late(Instruction):
    def __init__(self, amplitudes, clbits=0):
        super().__init__("amplitudes", 1, clbits, amplitudes)

    def _define(self):
        amplitudes = [complex(value) for value in self.params]
        self.definition = QuantumCircuit(1, self.num_clbits)
        self.definition.prepare_state(amplitudes)


def test_an_instruction_that_is_defined_once_it_is_bound(tmp_path):
    circuit = QuantumCircuit(1)
    circuit.append(Late([Parameter("a"), Parameter("b")]), [0])
    pub = (circuit, "Z", [[0.6, 0.8], [1.0, 0.0]])
    found = MitigatedEstimator(AerSimulator(), seed=1).run([pub]).result()[0].data.evs
    np.testing.assert_allclose(found, [0.36 - 0.64, 1], atol=0.06)
    experiment = qmt.ShadowExperiment(circuit, parameter_values=[0.6, 0.8])
    shadow = experiment.run(NUMPY, settings=3000, shots=1, seed=1, checkpoint=tmp_path / "run")
    assert shadow.estimate("X").value == pytest.approx(0.96, abs=0.1)


def test_one_that_may_hide_a_measurement_is_refused():
    circuit = QuantumCircuit(1, 1)
    circuit.append(Late([Parameter("a"), 0], clbits=1), [0], [0])
    with pytest.raises(qmt.InputError, match="definition of 'amplitudes' fails"):
        qmt.ShadowExperiment(circuit, parameter_values=[1])


def triangle(*read):
    circuit = Circuit(3)
    circuit.add([gates.X(0), gates.RY(1, 0.5), gates.CZ(0, 1), gates.CZ(1, 2), gates.CZ(0, 2)])
    circuit.add([gates.RY(2, 1.0), gates.M(*read)])
    return circuit


def compiled(circuit, *passes, width=3):
    stages = [Preprocessing(), *passes[:1], Sabre(seed=1), Unroller(NativeGates.default())]
    routed, layout = Passes([*stages, *passes[1:]], nx.path_graph(width))(circuit)
    assert list(layout.values())[:3] != [0, 1, 2]
    return routed


ENERGY, EXACT = {"IIZ": 1, "IZI": 2, "ZII": 4}, -1 + 2 * np.cos(0.5) + 4 * np.cos(1.0)


@ROUTES
@pytest.mark.parametrize("is_ours", [False, True])
def test_observables_follow_the_qubits_of_a_compiled_qibo_circuit(value, is_ours):
    model = qmt.ReadoutCalibration(range(3)).run(NUMPY, shots=500, seed=1)
    passes = [ReadoutPlacer(model), AxisCorrection(model)] * is_ours
    assert value(compiled(triangle(2, 0, 1), *passes), ENERGY, NUMPY) == pytest.approx(
        EXACT, abs=0.3
    )


def test_measured_still_lists_the_wires_of_a_qibo_circuit():
    routed = compiled(triangle(0, 1, 2))
    experiment = qmt.ShadowExperiment(routed, measured=routed.measurements[0].qubits)
    found = experiment.run(NUMPY, settings=5000, shots=1, seed=1).estimate(ENERGY)
    assert abs(found.value - EXACT) < 4 * found.stderr < 0.6


def test_a_routed_qibo_circuit_keeps_its_layout_when_it_is_fused():
    fused = compiled(triangle(0, 1, 2)).fuse()
    assert by_shadow(fused, ENERGY, NUMPY) == pytest.approx(EXACT, abs=0.3)


def test_a_qibo_layout_in_doubt_is_named():
    unread = Circuit(2, wire_names=[1, 0])
    unread.add(gates.SWAP(0, 1))
    with pytest.warns(qmt.QMTWarning, match="no final M"):
        qmt.ShadowExperiment(unread)
    with pytest.warns(qmt.QMTWarning, match="deep copy"):
        qmt.ShadowExperiment(compiled(triangle(0, 1, 2)).copy(deep=True))
    qmt.ShadowExperiment(copy.deepcopy(compiled(triangle(0, 1, 2))))
    swapping, outer = Circuit(2), Circuit(2)
    swapping.add([gates.H(0), gates.SWAP(0, 1), gates.M(0, 1)])
    outer.add(swapping.on_qubits(1, 0))
    with pytest.warns(qmt.QMTWarning, match="on_qubits"):
        qmt.ShadowExperiment(outer)


def test_a_subcircuit_on_other_wires_is_not_taken_for_a_routed_one():
    outer = Circuit(2)
    inner = Circuit(2)
    inner.add([gates.RY(0, 1.0), gates.M(0, 1)])
    outer.add(inner.on_qubits(1, 0))
    assert by_shadow(outer, "IZ", NUMPY) == pytest.approx(1, abs=0.02)
