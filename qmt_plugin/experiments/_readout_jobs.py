"""The circuits of a readout calibration on their way to a device, and their shots coming back."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from qmt_plugin.backends._device import CircuitDevice, Device, StateDevice
from qmt_plugin.base._checks import require_room
from qmt_plugin.base._errors import BackendError
from qmt_plugin.base._types import Bits, Flips, Group, IntArray, Qubit, RealArray
from qmt_plugin.circuits._basis_change import plain_readout
from qmt_plugin.circuits._measurement import Measurement
from qmt_plugin.circuits._preparation import pauli_preparations
from qmt_plugin.circuits._results import in_circuit_order, shots_of
from qmt_plugin.circuits._routing import couplings
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.jobs._rounds import Request, take
from qmt_plugin.operators._pauli import EIGENSTATES
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.probes._simultaneous import CHECKED, check_probes
from qmt_plugin.readout._record import Record
from qmt_plugin.readout._shots import Shots

# The shots of each of the two poles that check a reused calibration.
_FEWEST_CHECKS, _MOST_CHECKS = 4000, 100_000


def device_couplings(device: Device) -> list[tuple[Qubit, Qubit]]:
    """Return a device's coupled pairs, or none if it couples all or runs no circuits."""
    if not isinstance(device, CircuitDevice):
        return []
    # Qubits whose gate is broken are neighbours all the same.
    broken = [(first, second) for first, second in device.capabilities.broken]
    return [*(couplings(device.capabilities) or ()), *broken]


def readout_of(qubits: Group, flips: Flips, read: Sequence[int] | None = None) -> Measurement:
    """Return the plain readout of these physical qubits, or of those at some places among them."""
    by_place = {qubits.index(qubit): pair for qubit, pair in flips.items() if qubit in qubits}
    return plain_readout(len(qubits), range(len(qubits)) if read is None else read, flips=by_place)


def probe_table(
    qubits: Group, probes: IntArray, flips: Flips, as_pulses: bool, instruction: str = "measure"
) -> CircuitTable:
    """Return the circuits that prepare these Pauli probes and read every qubit."""
    directions, layers = pauli_preparations(probes, as_pulses)
    readout = replace(readout_of(qubits, flips), instruction=instruction)
    return CircuitTable(qubits, directions, readout, layers, qubitwise=True)


def record_request(
    device: CircuitDevice,
    qubits: Group,
    probes: IntArray,
    shots: int,
    flips: Flips,
    as_pulses: bool = False,
    instruction: str = "measure",
) -> Request:
    """Return the request whose result is the ``Record`` of these probes."""
    require_room((len(probes), shots, -(-len(qubits) // 16)), "The shots", "Take fewer.")

    def record(bits: Bits) -> Record:
        return Record.of(qubits, probes, list(map(Shots.merged, np.split(bits, len(probes)))))

    runner = device.runner(probe_table(qubits, probes, flips, as_pulses, instruction))
    numbers = np.full(len(probes), shots)
    return Request(runner, numbers, len(qubits), {"paulis": probes}, record, calibrates=True)


def check_shots(then: RealArray, state_shots: int, budget: float = np.inf) -> int:
    """Return the shots of each circuit that checks a calibration with the counts ``then``.

    A drift that matters beside the state's shots then shows, unless the calibration is too short.
    A short run's check takes at most half of its ``budget`` of shots.
    """
    known = int(then.sum(axis=-1).max())
    fewest = int(np.clip(budget / 6, _FEWEST_CHECKS / 4, _FEWEST_CHECKS))
    return -(-min(max(state_shots // 3, fewest), known, _MOST_CHECKS) // 2)


def check_request(
    device: CircuitDevice,
    qubits: Group,
    then: RealArray,
    state_shots: int,
    flips: Flips,
    as_pulses: bool,
    budget: float = np.inf,
) -> Request:
    """Ask for a few Pauli probes' counts in ``then`` and now, each as ``(qubits, probes, 2)``."""
    probes, shots = check_probes(len(qubits)), check_shots(then, state_shots, budget)
    request = record_request(device, qubits, probes, shots, flips, as_pulses)
    return request.then(lambda record: (then[:, CHECKED], record.probe_counts()[:, CHECKED]))


def take_record(
    device: Device,
    qubits: Group,
    probes: IntArray,
    shots: int,
    rng: np.random.Generator,
    as_pulses: bool = False,
    beside: Sequence[Request] = (),
) -> Record:
    """Run probes on any kind of device, in one round with any other requests."""
    if isinstance(device, CircuitDevice):
        return take([record_request(device, qubits, probes, shots, {}, as_pulses), *beside], rng)[0]
    numbers, width = np.full(len(probes), shots), len(qubits)
    assert isinstance(device, StateDevice)
    require_room((len(probes), 4**width), "The probes", "Use a backend that runs circuits.")
    kets = [reduce(np.kron, EIGENSTATES[row[::-1]]) for row in probes]
    table = device.counts(ProbeSet(kets), numbers, rng)
    if table.shape[1] != 2**width:
        raise BackendError(
            f"The detector has {table.shape[1]} outcomes; a readout of {width} qubits has "
            f"{2**width}, one for each bit string."
        )
    bits = (np.arange(2**width)[:, None] >> np.arange(width) & 1).astype(np.uint8)
    return Record.of(qubits, probes, [Shots(bits[row > 0], row[row > 0]) for row in table])


def read_record(
    entries: list[Any], qubits: Group, probes: IntArray, labels: Sequence[str]
) -> Record:
    """Read the results of circuits that a user ran, which may carry ``labels``."""
    shots = [shots_of(entry, {"c": len(qubits)}) for entry in in_circuit_order(entries, labels)]
    return Record.of(qubits, probes, shots)


def scatter(record: Record) -> float:
    """Return the most by which a qubit's answer to 0 or 1 varies between circuits, beyond noise."""
    rates = record.ones / record.shots[:, None]
    # Unbiased for the square of a rate, so that few shots do not pass for scatter.
    squares = rates * (record.ones - 1) / (record.shots[:, None] - 1).clip(1)
    poles = np.eye(6)[record.probes][..., :2]
    shares = poles / poles.sum(axis=0).clip(1)
    means, mean_squares = (np.einsum("cq,cqp->qp", values, shares) for values in (rates, squares))
    return float((mean_squares - means**2).mean(axis=1).max())


def contrast(record: Record) -> float:
    """Return how much more often the probe 1 reads 1 than the probe 0 does, over all qubits."""
    counts = record.probe_counts()[:, :2]
    return float(np.diff(counts[..., 1] / counts.sum(axis=-1)).mean())
