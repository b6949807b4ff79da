"""Gates that prepare probe states from ``|0...0>``."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import Statevector

from qmt_plugin._errors import SolverError
from qmt_plugin._types import ComplexArray, RealArray
from qmt_plugin.circuits._stabiliser import clifford_circuit
from qmt_plugin.circuits._table import Preparations
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.probes._separable import are_separable, bloch_vectors

# The most by which a prepared ket may miss its probe, in infidelity.
_INFIDELITY = 1e-12


def preparations(probes: ProbeSet) -> Preparations:
    """Return how to prepare each of a set of pure probes on qubits."""
    whole_qubits = all(factor.num_qubits for factor in probes.factors)
    factors = [factor.kets for factor in probes.factors] if whole_qubits else [probes.kets]
    layers, separable = zip(*map(_nearest_layers, factors), strict=True)
    choices = np.unravel_index(np.arange(len(probes)), [len(kets) for kets in factors], order="F")
    if all(flags.all() for flags in separable):
        return np.hstack([layer[choice] for layer, choice in zip(layers, choices, strict=True)])
    blocks = [list(_circuits(*factor)) for factor in zip(factors, layers, separable, strict=True)]
    return [
        _side_by_side([block[index] for block, index in zip(blocks, row, strict=True)])
        for row in zip(*choices, strict=True)
    ]


def layer_circuit(angles: Sequence[Sequence[object]] | RealArray) -> QuantumCircuit:
    """Return one U gate per qubit, from three numbers or parameters each."""
    circuit = QuantumCircuit(len(angles))
    for qubit, triple in enumerate(angles):
        circuit.u(*triple, qubit)
    return circuit


def _nearest_layers(kets: ComplexArray) -> tuple[RealArray, np.typing.NDArray[np.bool_]]:
    """Return U angles that point each qubit along its Bloch vector, and which kets they give."""
    bloch = bloch_vectors(kets)
    # Rounding noise at the poles must not turn into a phase, which would be no Clifford angle.
    x, y, z = np.moveaxis(np.where(np.abs(bloch) < 1e-14, 0, bloch), -1, 0)
    # With opposite phases, U turns about an axis in the equator: one pulse for Pauli probes.
    phase = np.arctan2(y, x)
    return np.stack([np.arctan2(np.hypot(x, y), z), phase, -phase], axis=-1), are_separable(bloch)


def _circuits(
    kets: ComplexArray, layers: RealArray, separable: Sequence[bool]
) -> Iterator[QuantumCircuit]:
    for ket, layer, is_separable in zip(kets, layers, separable, strict=True):
        if (clifford := clifford_circuit(ket, _INFIDELITY)) is not None:
            yield clifford
        else:
            yield layer_circuit(layer) if is_separable else _synthesised(ket)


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
