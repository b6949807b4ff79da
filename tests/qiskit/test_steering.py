"""Which clbits of a circuit steered what came after them."""

import pickle

import pytest
from devices import TILTED, line, model_of
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.classical import expr, types

from qmt_plugin.qiskit import measured_qubits, pass_manager
from qmt_plugin.readout._qubits import MeasuredQubits

PAIR, REST = ClassicalRegister(2, "pair"), ClassicalRegister(2, "rest")


@pytest.fixture
def circuit():
    circuit = QuantumCircuit(QuantumRegister(4), PAIR, REST)
    circuit.measure(range(4), range(4))
    return circuit


def steering(circuit):
    return measured_qubits(circuit).steering


def test_the_attribute_is_empty_by_default_and_is_copied(circuit):
    assert steering(circuit) == MeasuredQubits([0]).steering == frozenset()
    qubits = MeasuredQubits([4, 2], steering=[1])
    for same in (qubits, qubits.copy(), pickle.loads(pickle.dumps(qubits))):
        assert isinstance(same.steering, frozenset)
        assert same.steering == {1}


@pytest.mark.parametrize("kind", ["if_test", "while_loop"])
@pytest.mark.parametrize(
    ("condition", "read"),
    [
        ((REST[0], 1), {2}),
        ((PAIR, 2), {0, 1}),
        (expr.logic_and(PAIR[1], expr.logic_not(REST[1])), {1, 3}),
        (expr.less(REST, 2), {2, 3}),
        (expr.index(REST, 1), {3}),
        (expr.index(REST, expr.cast(expr.lift(PAIR[0]), types.Uint(1))), {0, 2, 3}),
    ],
)
def test_conditions(circuit, kind, condition, read):
    with getattr(circuit, kind)(condition):
        circuit.x(0)
    assert steering(circuit) == read


@pytest.mark.parametrize("target", [REST, expr.bit_and(REST, 1)])
def test_a_switch(circuit, target):
    with circuit.switch(target) as case, case(1):
        circuit.x(0)
    assert steering(circuit) == {2, 3}


def test_a_variable_holds_the_value_that_was_stored(circuit):
    flag = circuit.add_var("flag", expr.bit_xor(PAIR[0], REST[1]))
    circuit.measure(0, 0)
    with circuit.if_test(flag), circuit.for_loop(range(2)):
        circuit.store(flag, REST[0])
    assert steering(circuit) == {2, 3}


def test_nested_blocks_with_bits_of_their_own(circuit):
    body = QuantumCircuit(1, 2)
    with body.for_loop(range(2)), body.if_test((1, 1)):
        body.x(0)
    circuit.if_test((PAIR[1], 1), body, [0], [3, 2])
    assert steering(circuit) == {1, 2}


def test_only_a_measurement_in_every_shot_ends_the_steering(circuit):
    with circuit.if_test((PAIR, 1)):
        circuit.measure(0, 0)
    assert steering(circuit) == {0, 1}
    circuit.measure(2, 0)
    assert steering(circuit) == {1}
    with circuit.if_test((PAIR[1], 1)) as otherwise:
        circuit.measure(1, 1)
    with otherwise:
        circuit.measure(1, 1)
    assert not steering(circuit)


def test_a_while_loop_reads_the_last_measurement_of_its_body(circuit):
    with circuit.while_loop((PAIR[0], 1)):
        circuit.measure([0, 1], [0, 1])
    assert steering(circuit) == {0}


@pytest.mark.parametrize("leaves", [False, True])
def test_a_break_can_skip_the_measurement_that_overwrites(circuit, leaves):
    with circuit.for_loop(range(3)):
        with circuit.if_test((PAIR[0], 1)):
            circuit.break_loop() if leaves else circuit.x(1)
        circuit.measure(0, 0)
    assert steering(circuit) == ({0} if leaves else set())


def test_an_unwritten_clbit_steers_nothing_and_compiling_keeps_the_rest():
    circuit = QuantumCircuit(QuantumRegister(2), PAIR, REST)
    circuit.measure(0, 1)
    with circuit.if_test((PAIR, 2)):
        circuit.x(1)
    circuit.measure(1, 2)
    assert steering(circuit) == {1}
    assert steering(pass_manager(line(5), model_of(TILTED)).run(circuit)) == {1}
