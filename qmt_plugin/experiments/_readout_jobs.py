"""The circuits of a readout calibration on their way to a backend, and their shots coming back."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.primitives import BitArray, SamplerPubResult

from qmt_plugin._checks import require_room
from qmt_plugin._errors import BackendError, InputError
from qmt_plugin._extras import is_instance
from qmt_plugin._types import Bits, Group, IntArray, Qubit
from qmt_plugin.backends._aer_slices import SlicedRunner, suits
from qmt_plugin.backends._counts import detector_counts, takes_states
from qmt_plugin.backends._dispatch import runner_for, sdk_of
from qmt_plugin.backends._qiskit import _is_local_runtime, backend_of
from qmt_plugin.backends._routing import Device
from qmt_plugin.circuits._measurement import Measurement
from qmt_plugin.circuits._preparation import preparations
from qmt_plugin.circuits._results import circuit_results, counts_of
from qmt_plugin.circuits._table import CircuitTable, Rotations
from qmt_plugin.circuits._translation import coupled_pairs
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._runner import Runner, execute
from qmt_plugin.operators._pauli import EIGENSTATES
from qmt_plugin.probes._families import pauli
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.readout._record import Record
from qmt_plugin.readout._shots import Shots, from_counts, read_shots

# The phases that take SX|0>, which is l, to the probes + - r l.
_PHASES = np.pi / 2, -np.pi / 2, np.pi, 0.0


def device_couplings(backend: object) -> list[tuple[Qubit, Qubit]]:
    """Return a backend's coupled pairs, or none if it couples all."""
    device = Device.of(backend)
    pairs = (
        None if device.target is None else coupled_pairs(device.target, range(len(device.names)))
    )
    return [(device.names[first], device.names[second]) for first, second in pairs or ()]


def probe_program(qubits: Group, probes: IntArray, sdk: str | None, backend: Any) -> CircuitTable:
    """Return the circuits that prepare these Pauli probes and read every qubit."""
    # A simulating runtime sampler would need a job for each circuit, where a template takes one.
    if sdk == "qiskit" and (backend is None or not _is_local_runtime(backend)):
        owner: Any = None if backend is None else backend_of(backend)
        # Aer refuses a gate that its noise model does not list, even if its target has it.
        is_aer = is_instance(owner, "qiskit_aer", "AerSimulator")
        has_x = not is_aer or "x" in owner.configuration().basis_gates
        layers = [_layer(row, has_x) for row in probes.tolist()]
        return CircuitTable(qubits, layers, _plain_readout(len(qubits)))
    angles = np.asarray(preparations(pauli(1)))[probes, 0]
    # An empty layer of rotations adds no gate, and lets Qibo's simulators go qubit by qubit.
    nothing = Rotations((), np.zeros((0, 1, 3)), np.zeros((len(probes), 0), dtype=np.int64))
    return CircuitTable(qubits, angles, _plain_readout(len(qubits)), nothing)


def take_shots(runner: Runner, shots: IntArray, rng: np.random.Generator) -> dict[int, Shots]:
    """Return ``shots[row]`` shots of each row that is to have any."""
    parts: dict[int, list[Bits]] = {row: [] for row in np.flatnonzero(shots).tolist()}
    for batch in execute(runner, shots, rng) if parts else ():
        for row, bits, wanted in zip(batch.rows, batch.bits, batch.wanted, strict=True):
            parts[row].append(bits[:wanted])
    return {row: Shots.merged(np.concatenate(part)) for row, part in parts.items()}


def take_record(
    backend: object, qubits: Group, probes: IntArray, shots: int, rng: np.random.Generator
) -> Record:
    """Run probes on any kind of backend."""
    numbers, width = np.full(len(probes), shots), len(qubits)
    if not takes_states(backend):
        program = probe_program(qubits, probes, sdk_of(backend), backend)
        runner = (SlicedRunner if suits(backend, program) else runner_for)(backend, program)
        journal().stage(paulis=probes)
        return Record.of(qubits, probes, list(take_shots(runner, numbers, rng).values()))
    require_room((len(probes), 4**width), "The probes", "Use a backend that runs circuits.")
    kets = [reduce(np.kron, EIGENSTATES[row[::-1]]) for row in probes]
    table = detector_counts(backend, ProbeSet(kets), numbers, rng)
    if table.shape[1] != 2**width:
        raise BackendError(
            f"The detector has {table.shape[1]} outcomes; a readout of {width} qubits has "
            f"{2**width}, one for each bit string."
        )
    bits = (np.arange(2**width)[:, None] >> np.arange(width) & 1).astype(np.uint8)
    return Record.of(qubits, probes, [Shots(bits[row > 0], row[row > 0]) for row in table])


def read_record(results: Any, qubits: Group, probes: IntArray, names: Sequence[str]) -> Record:
    """Read the results of circuits that a user ran, which carry ``names`` in their metadata."""
    if isinstance(results, Mapping):
        raise InputError(
            f"counts has type {type(results).__name__}; give a list with the result of each "
            "circuit. ReadoutModel.from_counts takes counts by probe."
        )
    readout = _plain_readout(len(qubits))
    shots = [
        # Packed shots are read as they are: spelling them out would take longer than the analysis.
        read_shots(entry, len(qubits))
        if isinstance(entry, BitArray | SamplerPubResult)
        else from_counts(counts_of(entry, readout), len(qubits))
        for entry in circuit_results(results, names)
    ]
    return Record.of(qubits, probes, shots)


def _layer(probes: Sequence[int], has_x: bool) -> QuantumCircuit:
    """Prepare each probe with one pulse at most, as the errors of pulses would pass for readout."""
    circuit = QuantumCircuit(len(probes))
    for qubit, probe in enumerate(probes):
        if probe == 1 and has_x:
            circuit.x(qubit)
        elif probe == 1:
            circuit.sx([qubit, qubit])
        elif probe:
            circuit.sx(qubit)
            circuit.rz(_PHASES[probe - 2], qubit)
    return circuit


def _plain_readout(width: int) -> Measurement:
    body = QuantumCircuit(QuantumRegister(width, "q"), ClassicalRegister(width, "c"))
    return Measurement(body, {qubit: qubit for qubit in range(width)}, tuple(range(width)))
