"""Ways to get a plausible wrong number from a right model."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RYGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap

import qmt_plugin as qmt

PERFECT = qmt.povms.computational(1)
MODEL = qmt.ReadoutModel({(qubit,): PERFECT for qubit in range(4)})


def test_tilts_that_only_show_together_are_warned_of():
    turn = RYGate(0.02).to_matrix()
    tilted = qmt.ProductPOVM([qmt.POVM(turn @ PERFECT.effects @ turn.T.conj())] * 4)
    model = qmt.ReadoutCalibration(range(4)).run(qmt.SimulatedDetector(tilted), shots=2000, seed=2)
    counts = dict(enumerate(np.rint(1e5 * tilted.probabilities(np.full(16, 0.25))).astype(int)))
    with pytest.warns(qmt.QMTWarning, match="hints at tilted axes"):
        found = model.expectation_value(
            counts, dict.fromkeys(["ZIII", "IZII", "IIZI", "IIIZ"], 1), range(4)
        )
    assert 0.05 < abs(found.value) < 2 * found.stderr


def test_keys_of_another_width_are_not_padded():
    with pytest.raises(qmt.InputError, match="'011' has 3 bits"):
        MODEL.expectation_value({"011": 5, "101": 7}, "IIIZ", range(4))


def test_qibos_orders_are_not_mistaken():
    from qibo import Circuit, construct_backend, gates
    from qibo.hamiltonians import SymbolicHamiltonian
    from qibo.symbols import Z

    circuit = Circuit(2)
    circuit.add([gates.X(0), gates.M(1, 0)])
    result = construct_backend("numpy").execute_circuit(circuit, nshots=10)
    qubits = qmt.qibo.measured_qubits(circuit)
    with pytest.raises(qmt.InputError, match="Qibo result itself"):
        MODEL.expectation_value(dict(result.frequencies()), "IZ", qubits)
    with pytest.warns(qmt.QMTWarning, match=r"in the order \[1, 0\]"):
        MODEL.expectation_value(result, SymbolicHamiltonian(Z(0), nqubits=2), qubits)


def test_a_dead_detector_is_left_on_a_device_without_gate_errors():
    backend = GenericBackendV2(5, coupling_map=CouplingMap.from_line(5), noise_info=False)
    dead = qmt.POVM([np.eye(2) / 2] * 2)
    model = qmt.ReadoutModel({(qubit,): dead if qubit == 2 else PERFECT for qubit in range(5)})
    ghz = QuantumCircuit(4)
    ghz.h(0)
    ghz.cx([0, 1, 2], [1, 2, 3])
    ghz.measure_all()
    compiled = qmt.qiskit.pass_manager(backend, model).run(ghz)
    assert sorted(qmt.qiskit.measured_qubits(compiled)) == [0, 1, 3, 4]
