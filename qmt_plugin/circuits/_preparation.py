"""Gates that prepare probe states from ``|0...0>``."""

import itertools
from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import Operator, Statevector

from qmt_plugin.base._errors import SolverError
from qmt_plugin.base._types import ComplexArray, IntArray, RealArray
from qmt_plugin.circuits._stabiliser import clifford_circuit
from qmt_plugin.circuits._table import Probes, Rotations, pulse_layers
from qmt_plugin.operators._pauli import EIGENSTATES
from qmt_plugin.preparation._probes import ProbeGates
from qmt_plugin.preparation._pulses import PAULI_PHASES, probe_phases
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.probes._separable import are_separable, bloch_vectors

# The most by which a prepared ket may miss its probe, in infidelity.
_INFIDELITY = 1e-12


def preparations(probes: ProbeSet) -> Probes:
    """Return how to prepare each of a set of pure probes on qubits."""
    factors = _factor_kets(probes)
    separable = [are_separable(bloch_vectors(kets)) for kets in factors]
    choices = np.unravel_index(np.arange(len(probes)), [len(kets) for kets in factors], order="F")
    if all(flags.all() for flags in separable):
        return np.hstack([directions(kets)[at] for kets, at in zip(factors, choices, strict=True)])
    blocks = [list(map(_circuit, *factor)) for factor in zip(factors, separable, strict=True)]
    return [
        _side_by_side([block[index] for block, index in zip(blocks, row, strict=True)])
        for row in zip(*choices, strict=True)
    ]


def pauli_preparations(
    probes: IntArray, as_pulses: bool = False
) -> tuple[RealArray, tuple[Rotations, ...]]:
    """Return the directions and the layers that prepare Pauli probes ``(rows, qubits)``.

    Args:
        probes: Numbers from 0 to 5.
        as_pulses: Whether to use only the quarter turn, whose errors a measured preparation knows.
    """
    if not as_pulses:
        return directions(EIGENSTATES)[probes, 0], ()
    layers = pulse_layers(range(probes.shape[1]), PAULI_PHASES, probes, at_start=True)
    return np.zeros((*probes.shape, 2)), layers


def probe_gates(probes: ProbeSet) -> tuple[ProbeGates, ...]:
    """Return what prepares each factor of a set of probes, when the preparation is measured."""
    factors = _factor_kets(probes)
    vectors = list(map(bloch_vectors, factors))
    if all(are_separable(bloch).all() for bloch in vectors):
        return tuple(ProbeGates(probe_phases(np.where(np.abs(b) < 1e-14, 0, b))) for b in vectors)
    circuits = (
        map(_circuit, kets, are_separable(b)) for kets, b in zip(factors, vectors, strict=True)
    )
    return tuple(
        ProbeGates(
            np.full((*b.shape[:2], 2), np.nan),
            np.array([Operator(circuit).data for circuit in qubit_circuits]),
        )
        for b, qubit_circuits in zip(vectors, circuits, strict=True)
    )


def _factor_kets(probes: ProbeSet) -> list[ComplexArray]:
    whole_qubits = all(factor.num_qubits for factor in probes.factors)
    return [factor.kets for factor in probes.factors] if whole_qubits else [probes.kets]


def directions(kets: ComplexArray) -> RealArray:
    """Return the polar angle and azimuth of each qubit in each ket, as ``(kets, qubits, 2)``."""
    bloch = bloch_vectors(kets)
    # Rounding noise at the poles must not turn into an azimuth, which would be no Clifford angle.
    x, y, z = np.moveaxis(np.where(np.abs(bloch) < 1e-14, 0, bloch), -1, 0)
    return np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)], axis=-1)


def split_product(preparation: QuantumCircuit) -> tuple[RealArray, QuantumCircuit]:
    """Return the directions of the qubits that stay unentangled, and the gates of the others.

    Those others get +Z for a direction, which takes no gate.
    """
    joined = {qubit for step in preparation.data if len(step.qubits) > 1 for qubit in step.qubits}
    rest = preparation.copy_empty_like()
    kets = dict.fromkeys(preparation.qubits, EIGENSTATES[0])
    for step in preparation.data:
        if step.qubits[0] in joined:
            rest.append(step)
        else:
            kets[step.qubits[0]] = step.matrix @ kets[step.qubits[0]]
    return directions(np.array(list(kets.values())))[:, 0], rest


def _circuit(ket: ComplexArray, is_separable: bool) -> QuantumCircuit:
    if (clifford := clifford_circuit(ket, _INFIDELITY)) is not None:
        return clifford
    if not is_separable:
        return _synthesised(ket)
    circuit = QuantumCircuit(len(ket).bit_length() - 1)
    for qubit, (polar, azimuth) in enumerate(directions(ket[None])[0]):
        circuit.u(polar, azimuth, -azimuth, qubit)
    return circuit


def _synthesised(ket: ComplexArray) -> QuantumCircuit:
    gate = StatePreparation(ket)
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    circuit = transpile(circuit, basis_gates=["u", "cx"], optimization_level=1)
    infidelity = 1 - abs(np.vdot(ket, Statevector(circuit).data)) ** 2
    if infidelity > 1e3 * _INFIDELITY:
        raise SolverError(
            f"Qiskit's circuit for the probe {np.round(ket, 4)} misses it by {infidelity:.1e} in "
            "fidelity. Round its tiny amplitudes to zero, or choose another probe."
        )
    return circuit


def _side_by_side(blocks: Sequence[QuantumCircuit]) -> QuantumCircuit:
    circuit = QuantumCircuit(sum(block.num_qubits for block in blocks))
    free = iter(circuit.qubits)
    for block in blocks:
        circuit.compose(block, list(itertools.islice(free, block.num_qubits)), inplace=True)
    return circuit
