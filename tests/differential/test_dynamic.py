"""Drawn dynamic circuits against their exact branches. To run more seeds on Aer:

PYTHONPATH=tests python tests/differential/test_dynamic.py START STOP
"""

import itertools
import sys

import numpy as np
import pytest
from differential.dynamic_draws import WIDTH, draw
from qiskit.circuit import CircuitInstruction
from qiskit.circuit.library import XGate, ZGate
from qiskit.quantum_info import Pauli, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from steered_device import exact_state

import qmt_plugin as qmt
from qmt_plugin.circuits._misreadings import steering_of
from qmt_plugin.circuits._steering import INVERTED, X_AFTER, X_BEFORE, Z_AROUND, DynamicCircuit

FLIPS = [(0.02, 0.12), (0.09, 0.01), (0.03, 0.07)]


def with_twirls(dynamic, twirls):
    def pulses(name, qubit):
        return [
            CircuitInstruction(XGate() if name == "x" else ZGate(), [dynamic.circuit.qubits[qubit]])
        ]

    return exact_state(dynamic.twirled(np.array(twirls, np.uint8), pulses))


@pytest.mark.parametrize("seed", range(40))
def test_a_twirl_changes_nothing_and_each_frame_is_its_error(seed):
    circuit, rng = draw(seed), np.random.default_rng(seed)
    dynamic, truth = DynamicCircuit(circuit), exact_state(circuit)
    count, ends = len(dynamic.readings), [[0, 1, 2], [2, 0], [1]][seed % 3]
    flips, turns = rng.integers(2, size=(2, count))
    assert with_twirls(dynamic, flips * (X_BEFORE + INVERTED + X_AFTER) + turns * Z_AROUND) == truth
    if not count:
        return
    steering = steering_of(dynamic, (0, 1, 2), ends)
    labels = map("".join, itertools.product("IXYZ", repeat=len(ends)))
    paulis = [*map(Pauli, labels)]
    for reading, error in np.argwhere(~steering.masked):
        state = with_twirls(dynamic, (np.arange(count) == reading) * (INVERTED, X_AFTER)[error])
        frame = Pauli("".join("IXYZ"[letter] for letter in steering.frames[reading, error, ::-1]))
        expected = truth.evolve(frame.to_matrix(), ends)
        values = [[one.expectation_value(p, ends) for p in paulis] for one in (state, expected)]
        np.testing.assert_allclose(*values, atol=1e-9)


def scores(seed, budget=20_000):
    """Return the errors of the largest terms in error bars, and the largest of those bars."""
    noise = NoiseModel()
    for qubit, (up, down) in enumerate(FLIPS):
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    circuit = draw(seed, suits_aer=True)
    terms = SparsePauliOp.from_operator(exact_state(circuit).data * 2**WIDTH)[1:]
    terms = terms[np.argsort(-np.abs(terms.coeffs))[:3]]
    observables = [*terms.paulis.to_labels(), SparsePauliOp(terms.paulis, terms.coeffs.real)]
    truths = [*terms.coeffs.real, np.sum(terms.coeffs.real**2)]
    estimator = qmt.Estimator(AerSimulator(noise_model=noise), seed=seed)
    found = estimator.estimate(circuit, observables, budget=budget)
    errors = [(one.value - truth) / one.stderr for one, truth in zip(found, truths, strict=True)]
    return np.array(errors), max(one.stderr for one in found)


@pytest.mark.parametrize("seed", range(4))
def test_a_drawn_dynamic_circuit_gives_the_values_of_its_exact_branches(seed):
    errors, widest = scores(seed)
    assert np.abs(errors).max() < 4
    assert widest < 0.06


if __name__ == "__main__":
    every = []
    for number in range(*map(int, sys.argv[1:])):
        every.append((own := scores(number))[0])
        print(number, own[0].round(1), round(own[1], 3), flush=True)  # noqa: T201
    print("Root mean square:", np.sqrt(np.mean(np.concatenate(every) ** 2)))  # noqa: T201
