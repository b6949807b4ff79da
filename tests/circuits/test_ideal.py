import numpy as np
import pytest
from backends import cases
from qibo import Circuit, gates
from qibo.backends import NumpyBackend
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Gate, Parameter
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Operator, random_unitary
from qiskit_aer.noise import amplitude_damping_error

from qmt_plugin.base._errors import InputError
from qmt_plugin.circuits._ideal import ideal_povm


def assert_effects(circuit, expected, **options):
    np.testing.assert_allclose(ideal_povm(circuit, **options).effects, expected, atol=1e-12)


def projectors(*labels):
    return np.array([Operator.from_label(label).data for label in labels])


def test_a_circuit_that_measures_nothing_measures_every_qubit():
    assert_effects(cases.lopsided(), cases.LOPSIDED)
    assert_effects(QuantumCircuit(2, 5).compose(cases.lopsided()), cases.LOPSIDED)


@pytest.mark.parametrize("case", [cases.scattered, cases.feed_forward])
def test_registers_and_feed_forward(case):
    assert_effects(*case())


def test_the_sic_circuit_gives_equal_overlaps():
    circuit, expected = cases.sic()
    assert_effects(circuit, expected, ancillas=[0])
    overlaps = np.einsum("jab,kba->jk", expected, expected)
    np.testing.assert_allclose(overlaps, (1 + 2 * np.eye(4)) / 12, atol=1e-12)


def test_an_ancilla_between_the_inputs_and_a_measured_subset():
    unitary = random_unitary(8, seed=1)
    circuit = QuantumCircuit(3, 1)
    circuit.unitary(unitary, range(3))
    circuit.measure(2, 0)
    kept = [0b000, 0b001, 0b100, 0b101]
    full = cases.effects_of(unitary).reshape(2, 4, 8, 8).sum(axis=1)
    assert_effects(circuit, full[:, kept][:, :, kept], ancillas=[1])


def test_reset_forgets_and_a_clbit_keeps_its_last_value():
    circuit = QuantumCircuit(2, 2)
    circuit.measure(1, 0)
    circuit.cx(0, 1)
    circuit.reset(1)
    circuit.measure(1, 1)
    circuit.measure(0, 0)
    assert_effects(circuit, [*projectors("I0", "I1"), *np.zeros((2, 4, 4))])


def test_switch_with_a_default():
    circuit = QuantumCircuit(QuantumRegister(3), ClassicalRegister(2), ClassicalRegister(1))
    circuit.measure([0, 1], [0, 1])
    with circuit.switch(circuit.cregs[0]) as case:
        with case(1):
            circuit.h(2)
        with case(0, 3):
            pass
        with case(case.DEFAULT):
            circuit.x(2)
    circuit.measure(2, 2)
    assert_effects(circuit, projectors("000", "+01", "110", "011", "100", "-01", "010", "111"))


@pytest.mark.parametrize(
    ("condition", "true_for"),
    [
        (lambda bits: (bits, 2), {2}),
        (lambda bits: expr.bit_xor(bits[0], bits[1]), {1, 2}),
        (lambda bits: expr.logic_and(expr.logic_not(bits[0]), bits[1]), {2}),
        (lambda bits: expr.less(expr.bit_not(bits), 1), {3}),
        (lambda bits: expr.equal(expr.shift_left(bits, 1), 2), {1, 3}),
        (lambda bits: expr.logic_or(bits, False), {1, 2, 3}),
        (lambda bits: expr.index(bits, 1), {2, 3}),
    ],
)
def test_conditions_and_else(condition, true_for):
    circuit = QuantumCircuit(QuantumRegister(3), ClassicalRegister(2), ClassicalRegister(1))
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test(condition(circuit.cregs[0])) as otherwise:
        circuit.x(2)
        circuit.measure(2, 2)
    with otherwise:
        circuit.measure(2, 2)
    expected = np.zeros((8, 4, 4))
    for value in range(4):
        expected[value + 4 * (value in true_for), value, value] = 1
    assert_effects(circuit, expected, ancillas=[2])


def test_a_condition_on_a_clbit_that_the_instruction_does_not_list():
    circuit, block = QuantumCircuit(2, 2), QuantumCircuit(1)
    block.x(0)
    circuit.measure(0, 0)
    circuit.if_test((circuit.clbits[0], 1), block, [1], [])
    circuit.measure(1, 1)
    assert_effects(circuit, projectors("00", "11", "10", "01"))


def test_measurements_inside_a_subcircuit_into_loose_clbits():
    inner = cases.lopsided()
    inner.measure_all()
    circuit = QuantumCircuit(QuantumRegister(2), [Clbit(), Clbit()])
    circuit.append(inner.to_instruction(), [0, 1], [1, 0])
    assert_effects(circuit, cases.LOPSIDED[[0, 2, 1, 3]])


def test_noise_is_not_part_of_the_ideal():
    circuit = cases.lopsided()
    circuit.append(amplitude_damping_error(0.3), [0])
    assert_effects(circuit, cases.LOPSIDED)
    noisy = Circuit(1, density_matrix=True)
    noisy.add([gates.H(0), gates.AmplitudeDampingChannel(0, 0.3), gates.M(0, p0=0.1)])
    assert_effects(noisy, projectors("+", "-"))


def many_qibo_gates():
    return [
        *(kind(q) for q, kind in enumerate([gates.H, gates.SX, gates.T])),
        gates.U3(1, 0.3, 0.9, -1.2),
        gates.CNOT(2, 0),
        gates.iSWAP(0, 1),
        gates.GPI2(2, 0.4),
        gates.RY(0, 0.8).controlled_by(2, 1),
        gates.CRX(2, 1, 0.5),
        gates.Unitary(random_unitary(4, seed=2).data, 2, 0),
        gates.Unitary(random_unitary(2, seed=3).data, 0).controlled_by(1),
        gates.TOFFOLI(2, 0, 1),
        gates.fSim(1, 0, 0.3, 0.6),
        gates.I(0, 2),
        *(kind(q) for q, kind in enumerate([gates.SDG, gates.TDG, gates.Y])),
        gates.SWAP(0, 2),
        gates.RZ(0, 0.2),
        gates.H(0),
    ]


@pytest.mark.parametrize("fused", [False, True])
def test_qibo_gates_act_as_in_qibo(fused):
    circuit = Circuit(3)
    circuit.add(many_qibo_gates())
    states = [NumpyBackend().execute_circuit(circuit, ket).state() for ket in np.eye(8) + 0j]
    expected = cases.effects_of(Operator(np.transpose(states)).reverse_qargs())
    assert_effects(circuit.fuse() if fused else circuit, expected)


def test_the_first_qubit_that_qibo_measures_is_clbit_zero_and_its_basis_counts_once():
    assert_effects(cases.lopsided_qibo(), cases.LOPSIDED)
    circuit = Circuit(2)
    circuit.add([gates.M(1, basis=gates.Y), gates.M(0, basis=gates.X)])
    assert_effects(circuit, projectors("r+", "l+", "r-", "l-"))


@pytest.mark.parametrize("later", [lambda: gates.H(0), lambda: gates.M(0)])
def test_qibo_mid_circuit_measurement_is_refused(later):
    circuit = Circuit(2)
    circuit.add([gates.M(0), later(), gates.M(1)])
    with pytest.raises(InputError, match="mid-circuit"):
        ideal_povm(circuit)


@pytest.mark.parametrize("ancillas", [[2], [0, 0], [0, 1], [-1], 1, ["a"]])
def test_bad_ancillas(ancillas):
    with pytest.raises(InputError, match="ancilla"):
        ideal_povm(cases.lopsided(), ancillas=ancillas)


def test_circuits_without_an_ideal():
    unbound, opaque, loop = (QuantumCircuit(1, 1) for _ in range(3))
    unbound.rx(Parameter("tilt"), 0)
    opaque.append(Gate("mystery", 1, []), [0])
    with loop.while_loop((loop.clbits[0], 0)):
        loop.measure(0, 0)
    for circuit, cause in [(unbound, "tilt"), (opaque, "mystery"), (loop, "while"), ("h", "str")]:
        with pytest.raises(InputError, match=cause):
            ideal_povm(circuit)
    with pytest.raises(InputError, match="GiB"):
        ideal_povm(QuantumCircuit(20))
