import itertools

import numpy as np
import pytest
from devices import DEAD, TILTED, Fault, ghz, line, model_of, tangle
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Statevector, partial_trace
from qiskit_aer import AerSimulator

import qmt_plugin as qmt
from qmt_plugin.qiskit import calibrated_target, measured_qubits, pass_manager

LEVELS = pytest.mark.parametrize("level", range(4))


def flips(*errors):
    return model_of(
        [DEAD if error is None else Fault(error / 2, 3 * error / 2) for error in errors]
    )


def placed(circuit, backend, model, level, **options):
    target = calibrated_target(backend, model)
    options |= {"optimization_level": level, "seed_transpiler": 1}
    return transpile(circuit, target=target, layout_method="qmt_readout", **options)


def test_calibrated_target_is_a_copy_with_the_measured_errors():
    backend = line(4)
    before = {q: (one.error, one.duration) for q, one in backend.target["measure"].items()}
    model = model_of({0: Fault(0.02, 0.1), 1: DEAD, 3: Fault(tilt=0.4)})
    measure = calibrated_target(backend, model)["measure"]
    errors = [measure[q,].error for q in range(4)]
    assert errors == pytest.approx([0.06, 1, before[2,][0], np.sin(0.2) ** 2])
    assert measure[0,].duration == before[0,][1]
    assert {q: (one.error, one.duration) for q, one in backend.target["measure"].items()} == before


@LEVELS
def test_the_measured_qubit_gets_the_best_detector(level):
    # The best pair on average is (0, 1), which is also the trivial layout.
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.measure(1, 0)
    model = flips(0.02, 0.02, 0.2, None, 0.005)
    assert measured_qubits(placed(circuit, line(5), model, level)) == [4]


@LEVELS
@pytest.mark.parametrize(("gates", "best"), [(1, {3, 4}), (9, {0, 1})])
def test_readout_is_weighed_against_gates(level, gates, best):
    circuit = QuantumCircuit(2)
    for _ in range(gates):
        circuit.cx(0, 1)
        circuit.barrier()
    circuit.measure_all()
    backend, model = line(5, {(3, 4): 0.01}), flips(0.03, 0.03, 0.2, 0.01, 0.01)
    assert set(measured_qubits(placed(circuit, backend, model, level))) == best


@LEVELS
def test_a_routed_circuit_lands_on_the_best_window(level):
    errors = [0.05, 0.04, 0.06, 0.2, 0.01, 0.03, 0.02, 0.1]
    circuit = tangle(3)
    circuit.measure_all()
    assert set(measured_qubits(placed(circuit, line(8), flips(*errors), level))) == {4, 5, 6}


def test_lone_qubits_take_the_best_detectors_of_a_wide_device():
    errors = np.random.default_rng(1).uniform(0.01, 0.2, 60)
    circuit = QuantumCircuit(20)
    circuit.measure_all()
    chosen = measured_qubits(placed(circuit, line(60), flips(*errors), 1))
    assert set(chosen) == set(np.argsort(errors)[:20])


@LEVELS
@pytest.mark.parametrize("dead", list(itertools.combinations(range(1, 5), 2))[::2])
def test_states_are_swapped_off_dead_detectors_that_no_layout_avoids(level, dead):
    state = tangle(4)
    circuit = state.measure_all(inplace=False)
    model = flips(*(None if qubit in dead else 0.01 for qubit in range(6)))
    compiled = placed(circuit, line(6), model, level)
    ends = measured_qubits(compiled)
    assert set(ends).isdisjoint(dead)
    assert ends == compiled.layout.final_index_layout()
    final = Statevector(compiled.remove_final_measurements(inplace=False))
    assert final.probabilities(ends) == pytest.approx(Statevector(state).probabilities(), abs=1e-6)
    assert partial_trace(final, ends).probabilities()[0] == pytest.approx(1)


def test_an_initial_layout_is_kept():
    compiled = pass_manager(line(5), model_of({4: TILTED[4]}), initial_layout=[2, 1]).run(ghz(2))
    assert measured_qubits(compiled) == [2, 1]


@LEVELS
def test_only_calibrated_qubits_are_measured(level):
    model = model_of(dict.fromkeys([2, 3, 5], Fault(0.2, 0.2)))
    assert set(measured_qubits(pass_manager(line(7), model, level).run(ghz(3)))) == {2, 3, 5}


def test_a_simulator_without_a_coupling_map_has_detectors_too():
    backend, model = AerSimulator(), flips(0.1, None, 0.01, 0.2, 0.02)
    assert set(measured_qubits(pass_manager(backend, model).run(ghz(2)))) == {2, 4}
    assert calibrated_target(backend, model)["measure"][3,].error == pytest.approx(0.2)
    coupled = AerSimulator(coupling_map=[[0, 1], [1, 2], [2, 3], [3, 4]])
    assert set(measured_qubits(pass_manager(coupled, model).run(ghz(2)))) == {2, 3}


def test_what_cannot_be_placed_is_refused():
    model = flips(0.01, None, 0.01)
    with pytest.raises(qmt.InputError, match="physical qubit 1, whose detector is dead"):
        pass_manager(line(3), model).run(ghz(3))
    with pytest.raises(qmt.InputError, match="physical qubit 1, whose detector is dead"):
        pass_manager(line(3), model, initial_layout=[0, 1], routing_method="none").run(ghz(2))
    with pytest.raises(qmt.InputError, match="The model has qubit 2"):
        calibrated_target(line(2), model)
    with pytest.raises(qmt.InputError, match="basis_gates would override"):
        pass_manager(line(3), model, basis_gates=["u", "cx"])
