"""A state that Aer simulates once gives the shots that its own circuits would."""

import numpy as np
import pytest
from backends import cases
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, random_statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error

import qmt_plugin as qmt

FLIPS = {7: (0.02, 0.2), 3: (0.1, 0.04)}


@pytest.mark.parametrize("method", ["automatic", "density_matrix"])
def test_an_initialized_state_on_scattered_qubits_with_lopsided_flips(method):
    ket, circuit = random_statevector(8, seed=1), QuantumCircuit(3)
    circuit.initialize(ket, [2, 0, 1])
    circuit.cy(0, 2)
    backend = AerSimulator(method=method, noise_model=cases.readout_noise(FLIPS))
    experiment = qmt.ShadowExperiment(circuit, [3, 1, 7], measured=[2, 0])
    shadow = experiment.run(backend, settings=900, shots=200, calibration=False, seed=1)
    state = ket.from_instruction(circuit)
    for column, (qubit, (up, down)) in enumerate([(2, FLIPS[7]), (0, FLIPS[3])]):
        for basis, letter in enumerate("XYZ"):
            truth = state.expectation_value(Pauli(letter), [qubit]).real
            seen = 1 - 2 * shadow.outcomes[shadow.bases[:, column] == basis, :, column].mean()
            assert seen == pytest.approx(down - up + (1 - up - down) * truth, abs=0.015)


def test_noise_on_gates_still_acts_on_those_of_an_initialize():
    noise, circuit = cases.readout_noise({}), QuantumCircuit(2)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.3, 2), "cx")
    circuit.initialize(np.array([1, 0, 0, 1]) / np.sqrt(2))
    options = {"settings": 300, "shots": 30, "calibration": False, "seed": 1}
    found = qmt.ShadowExperiment(circuit).run(AerSimulator(noise_model=noise), **options)
    assert found.estimate("ZZ").value < 0.8
