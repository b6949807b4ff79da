"""The circuits that measure the preparation of some qubits, and their shots coming back."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, Self, TypeAlias

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit

from qmt_plugin.backends._device import CircuitDevice, Device
from qmt_plugin.base._checks import require_room
from qmt_plugin.base._errors import BackendError, InputError
from qmt_plugin.base._types import Bits, Flips, Group, IntArray, Qubit, RealArray
from qmt_plugin.circuits._capabilities import DYNAMIC
from qmt_plugin.circuits._results import (
    in_circuit_order,
    labels_of,
    metadata_of,
    shots_of,
    was_twirled,
)
from qmt_plugin.circuits._routing import couplings
from qmt_plugin.circuits._table import CircuitTable, pulse_layers
from qmt_plugin.experiments._readout_jobs import check_request, readout_of
from qmt_plugin.jobs._journal import journal, refuse_unless_begun
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.preparation._fit import QubitCounts
from qmt_plugin.preparation._preparation import Preparation, PreparationChoice
from qmt_plugin.preparation._sequences import (
    COLLAPSE_CHECK,
    PAULI_SEQUENCES,
    READ_ONCE,
    READ_TWICE,
    phases_of,
)
from qmt_plugin.readout._drift import warn_of_drift
from qmt_plugin.readout._record import Record
from qmt_plugin.readout._shots import Shots
from qmt_plugin.summaries._summary import first_few

# The key in the first exported circuit's metadata that says how the preparation is measured.
PROTOCOL = "qmt_preparation"
_LABEL = "preparation "
# Where an experiment has no calibration whose shots it could follow.
FEWEST_SHOTS = 1000
# About the circuits of the usual protocol. Plans in checkpoints rest on this number.
USUAL_CIRCUITS = 36
# In so many more circuits, neighbours are at opposite poles, which shows their crosstalk.
_PATTERNS = 3
_TWICE = (*READ_TWICE, COLLAPSE_CHECK)
# Each half turn comes in both senses. The last circuit shows whether a reading collapses the state.
_THRICE = ("MMM", "MM00M", "00MMM", "22MM22M", "0MMM")
# With those of the pulses, the plain start gets as many circuits that read thrice as read twice.
_THRICE_MORE = (*_THRICE[:4], "MMM", "MM22M")
_MERGED = (
    "Twirling merges strings of pulses into two, so a measured preparation would not describe "
    "them. Switch off the sampler's twirling.enable_measure and enable_gates. To twirl the "
    "readout, give twirl=True to the estimator or the shadow experiment."
)

# Pairs of a qubit and the neighbour that it is copied to, no two of which share a qubit.
_Pairs: TypeAlias = tuple[tuple[Qubit, Qubit], ...]


@dataclass(frozen=True)
class PreparationProtocol:
    """How the preparation of some qubits is measured.

    Attributes:
        qubits: The physical qubits.
        given: A user's populations, if those are not measured.
        rounds: If they are measured by CNOTs, and not by reading twice, the pairs for that.
        device: What the qubits belong to, if that is known.
        skips_pulses: Whether it measures the populations alone, and so reads three times.
        tells_leaks: Whether it also reads three times, which tells heat from any leakage.
    """

    qubits: Group
    given: Preparation | None = None
    rounds: tuple[_Pairs, ...] = ()
    device: str | None = None
    skips_pulses: bool = False
    tells_leaks: bool = False

    @classmethod
    def on(
        cls, device: Device, qubits: Group, choice: PreparationChoice, *, exported: bool = False
    ) -> Self | None:
        """Return the protocol that a device can run, or nothing if none is needed.

        Raises:
            InputError: The device merges pulses or has no way to tell the populations, or a reused
                preparation is not of these qubits.
        """
        if choice.is_ideal:
            return None
        if not isinstance(device, CircuitDevice):
            raise InputError(
                "Measuring the preparation takes circuits, and this detector is handed its states. "
                "If you know the real ones, give them as probes."
            )
        require_unmerged_pulses(device)
        hardware = None if device.backend is None else device.hardware
        if choice.given is not None:
            choice.given._of(qubits)
            if len({choice.given._device, hardware} - {None}) > 1:
                raise InputError(
                    f"The preparation was measured on {choice.given._device}, and this is "
                    f'{hardware}. Give preparation="measured" to measure it here.'
                )
            return None if choice.reused else cls(qubits, choice.given, (), hardware)
        # The result of a circuit on a platform holds only one reading of each qubit.
        is_hidden = exported and device.sdk == "qibo" and not device.capabilities.simulated
        reads_twice = device.capabilities.reads_twice and not is_hidden
        target = device.capabilities.target
        if journal().revision < 4 and device.sdk == "qiskit" and target is not None:
            # Such a checkpoint took a device without these to have no reading in mid-circuit.
            reads_twice &= any(name in target for name in DYNAMIC)
        reads_twice &= not device.fault_in_two_readings
        rounds = () if reads_twice else _rounds(device, qubits)
        tells_leaks = reads_twice and not choice.skips_pulses and journal().revision > 3
        return cls(qubits, None, rounds, hardware, choice.skips_pulses, tells_leaks)

    @property
    def header(self) -> dict[str, Any]:
        """What an analysis must know of exported circuits, as JSON."""
        rounds = [[*map(list, pairs)] for pairs in self.rounds]
        return {"rounds": rounds, "device": self.device, "thrice": self.tells_leaks}

    @classmethod
    def from_header(
        cls, qubits: Group, choice: PreparationChoice, header: Mapping[str, Any]
    ) -> Self | None:
        """Return the protocol of exported circuits. An empty header stands for the usual one."""
        if choice.is_ideal or choice.reused:
            return None
        rounds = tuple(tuple(map(tuple, pairs)) for pairs in header.get("rounds", ()))
        tells_leaks = (
            header.get("thrice", False) and choice.given is None and not choice.skips_pulses
        )
        return cls(
            qubits, choice.given, rounds, header.get("device"), choice.skips_pulses, tells_leaks
        )

    def __len__(self) -> int:
        return sum(rows for rows, _ in self._shapes)

    @property
    def labels(self) -> list[str]:
        """Those of its exported circuits."""
        return [f"{_LABEL}{number}" for number in range(len(self))]

    def circuits(self, device: CircuitDevice, flips: Flips) -> list[Any]:
        """Return new circuits, for a user to run."""
        return [circuit for table in self._tables(flips) for circuit in device.circuits(table)]

    def read(self, entries: Sequence[Any]) -> tuple[Preparation, Record | None]:
        """Analyse the results of ``circuits``, which may have been run several times over."""
        if any(map(was_twirled, entries)):
            raise InputError(f"These results come from a sampler that twirls. {_MERGED}")
        widths = [width for rows, width in self._shapes for _ in range(rows)]
        shots = [
            shots_of(entry, {"c": width}) for entry, width in zip(entries, itertools.cycle(widths))
        ]
        return self._analysis([reduce(add, shots[k :: len(widths)]) for k in range(len(widths))])

    def requests(
        self,
        device: CircuitDevice,
        shots: int | IntArray,
        flips: Flips,
        keep: Callable[[Preparation, Record | None], None],
    ) -> list[Request]:
        """Return the requests of one round, whose last hands the analysis to ``keep``.

        That gets the preparation, and the record of the circuits that give Pauli probes.
        """
        each = np.full(len(self), shots)
        require_room((int(each.sum()), -(-len(self.qubits) // 8)), "The shots", "Take fewer.")
        taken: list[Shots] = []

        def receive(sizes: IntArray, bits: Bits) -> None:
            taken.extend(map(Shots.merged, np.split(bits, np.cumsum(sizes)[:-1])))
            if len(taken) == len(self):
                keep(*self._analysis(taken))

        stage = {"preparation": [list(self.qubits), self.header["rounds"]]}
        sizes, widths = zip(*self._shapes, strict=True)
        parts = zip(self._tables(flips), np.split(each, np.cumsum(sizes)[:-1]), widths, strict=True)
        return [
            Request(
                device.runner(table), sizes, width, stage, partial(receive, sizes), calibrates=True
            )
            for table, sizes, width in parts
        ]

    @property
    def fewest_units(self) -> int:
        """The least that ``shared_out`` takes."""
        return len(self) + len(self) % 2

    def shared_out(self, units: int) -> IntArray:
        """Return how many of so many units of shots each circuit does best with."""
        if self.rounds:
            return (units + np.arange(len(self))) // len(self)
        # A flipped start only tells what an excited qubit reads, which need not be known well.
        flipped, check = max(1, units // 20), max(1, units // 50)
        plain = units - 2 * flipped - check
        return np.array([plain // 2, plain - plain // 2, flipped, flipped, check])

    @property
    def _reads_twice(self) -> bool:
        return self.given is None and not self.rounds

    @property
    def _shapes(self) -> list[tuple[int, int]]:
        """The circuits and the clbits of each table."""
        width = len(self.qubits)
        twice = [(len(_TWICE), 2 * width)] if self._reads_twice else []
        copies = [(4, len(pairs)) for pairs in self.rounds for _ in range(3)]
        if self.skips_pulses:
            return copies or [(len(_THRICE), 3 * width)]
        thrice = [(len(_THRICE_MORE), 3 * width)] if self.tells_leaks else []
        return [(len(READ_ONCE) + _PATTERNS, width), *twice, *thrice, *copies]

    @property
    def _choices(self) -> IntArray:
        """Each qubit's place in ``READ_ONCE``, for each circuit that reads once."""
        colours = 1 + np.arange(len(self.qubits)) % (2**_PATTERNS - 1)
        patterns = (colours >> np.arange(_PATTERNS)[:, None] & 1) * READ_ONCE.index("00M")
        return np.vstack([np.tile(np.arange(len(READ_ONCE))[:, None], len(self.qubits)), patterns])

    def _tables(self, flips: Flips) -> list[CircuitTable]:
        width, places = len(self.qubits), range(len(self.qubits))

        def pulses(sequences: Sequence[str], part: int, choices: IntArray) -> tuple[Any, ...]:
            phases = phases_of([sequence.split("M")[part] for sequence in sequences])
            return pulse_layers(places, phases, choices, at_start=not part)

        def again(readings: int, layers: tuple[Any, ...]) -> CircuitTable:
            body = QuantumCircuit(*readout.body.qregs, ClassicalRegister(readings * width, "c"))
            for start in range(width, readings * width, width):
                body.measure(places, range(start, start + width))
            probes, whole = _no_probes(len(layers[0].choices), width), replace(readout, body=body)
            return CircuitTable(
                self.qubits, probes, whole, layers, qubitwise=True, reads_midway=True
            )

        readout, choices = readout_of(self.qubits, flips), self._choices
        copies = [_copying(pairs, times) for pairs in self.rounds for times in range(3)]

        def thrice(sequences: Sequence[str]) -> CircuitTable:
            alike = np.arange(len(sequences))[:, None]
            return again(3, pulses(sequences, 0, alike) + pulses(sequences, 2, alike))

        if self.skips_pulses:
            return copies or [thrice(_THRICE)]
        once, alike = pulses(READ_ONCE, 0, choices), np.arange(len(_TWICE))[:, None]
        tables = [
            CircuitTable(
                self.qubits, _no_probes(len(choices), width), readout, once, qubitwise=True
            )
        ]
        if self._reads_twice:
            tables.append(again(2, pulses(_TWICE, 0, alike) + pulses(_TWICE, 1, alike)))
        return tables + ([thrice(_THRICE_MORE)] if self.tells_leaks else copies)

    def _analysis(self, shots: Sequence[Shots]) -> tuple[Preparation, Record | None]:
        width, choices = len(self.qubits), self._choices[: 0 if self.skips_pulses else None]
        once, rest = shots[: len(choices)], iter(shots[len(choices) :])
        # Where neighbours differ, crosstalk would look like a misfit.
        counts: dict[str, IntArray] = {}
        for name, read_once in zip(READ_ONCE, once, strict=False):
            counts[name] = counts.get(name, 0) + _outcome_counts(read_once, width)
        readings: Any = [None] * width
        if self._reads_twice and self.skips_pulses:
            thrice = _three_readings(shots, width)
            twice = (thrice[..., :4] + thrice[..., 4:])[..., [0, 2, 1, 3]]
            _require_collapse(twice[4], twice[0] + twice[1], twice[2] + twice[3], self.qubits)
            readings = thrice[:4].reshape(2, 2, width, 8).transpose(2, 0, 1, 3)
        elif self._reads_twice:
            counts |= {name: _outcome_counts(next(rest), width) for name in _TWICE}
            _require_collapse(counts[COLLAPSE_CHECK], counts["MM"], counts["00MM"], self.qubits)
        if self.tells_leaks:
            thrice = _three_readings([next(rest) for _ in _THRICE_MORE], width)
            readings = np.array([thrice[:2] + thrice[4:], thrice[2:4]]).transpose(2, 0, 1, 3)
        copies: dict[Qubit, IntArray] = {}
        for pairs in self.rounds:
            tables = np.stack(
                [_outcome_counts(next(rest), len(pairs))[:, :2] for _ in range(12)], axis=1
            )
            copies |= {
                qubit: counted.reshape(3, 2, 2, 2)
                for (qubit, _), counted in zip(pairs, tables, strict=True)
            }
        given = {} if self.given is None else self.given.populations
        by_qubit = {
            qubit: QubitCounts(
                {name: table[k] for name, table in counts.items()},
                given.get(qubit),
                copies.get(qubit),
                readings[k],
            )
            for k, qubit in enumerate(self.qubits)
        }
        preparation = Preparation._fitted(by_qubit, self.device)._reported()
        if self.skips_pulses:
            return preparation, None
        letters = np.array(
            [
                PAULI_SEQUENCES.index(sequence) if sequence in PAULI_SEQUENCES else -1
                for sequence in READ_ONCE
            ]
        )[choices]
        rows = np.flatnonzero(letters[:, 0] >= 0)
        record = Record.of(self.qubits, letters[rows], [once[row] for row in rows.tolist()])
        return preparation, record


class PreparationStep:
    """What an experiment runs to know its preparation, and what came of that.

    Making it refuses what the device cannot do.

    Attributes:
        preparation: The result, once the requests are done. It is ``None`` for ideal probes.
        record: The circuits with Pauli probes, if it was measured here.
    """

    def __init__(
        self, device: Device, qubits: Group, choice: PreparationChoice, flips: Flips | None = None
    ) -> None:
        self._protocol = PreparationProtocol.on(device, qubits, choice)
        self._device, self._qubits, self._flips = device, qubits, flips or {}
        self.preparation = choice.reused
        self.record: Record | None = None

    def requests(self, shots: int, *, check_drift: bool = True) -> list[Request]:
        """Return those that measure it with so many shots a circuit, or check a reused one."""
        device = self._device
        if not isinstance(device, CircuitDevice):
            return []
        if self._protocol is not None:
            return self._protocol.requests(device, shots, self._flips, self._keep)
        if self.preparation is None or not check_drift:
            return []
        sequences = [fit.counts.sequences for fit in self.preparation._of(self._qubits)]
        if not all(sequences):
            return []
        then = np.array([[counts[name][:2] for name in PAULI_SEQUENCES] for counts in sequences])
        request = check_request(device, self._qubits, then, 2 * shots, self._flips, as_pulses=True)
        return [request.then(lambda counts: warn_of_drift(self._qubits, *counts))]

    def _keep(self, preparation: Preparation, record: Record | None) -> None:
        self.preparation, self.record = preparation, record


def require_unmerged_pulses(device: CircuitDevice) -> None:
    """Refuse a sampler that would not play the pulses whose errors a preparation knows."""
    if device.capabilities.merges_pulses:
        refuse_unless_begun(f"{device.name} twirls. {_MERGED}")


def split_off_preparation(
    entries: list[Any], qubits: Group, choice: PreparationChoice, exported: Mapping[str, Any]
) -> tuple[list[Any], Preparation | None, Record | None]:
    """Analyse the results that are the preparation's, and return the others with that.

    Args:
        entries: The results of an experiment's circuits. Without labels, those come last.
        qubits: The qubits whose preparation it needs.
        choice: What it was asked for.
        exported: The header of its latest circuits, for results that do not carry one.
    """
    carried = [metadata[PROTOCOL] for metadata in map(metadata_of, entries) if PROTOCOL in metadata]
    header = carried[0] if carried else exported
    if not header and entries and not choice.is_ideal:
        header = {"thrice": _has_three_readings(entries[-1], len(qubits))}
    protocol = PreparationProtocol.from_header(qubits, choice, header)
    if protocol is None:
        return entries, choice.reused, None
    first = len(entries) - len(protocol)
    labels = labels_of(entries)
    is_own = (
        [k >= first for k in range(len(entries))]
        if labels is None
        else [label.startswith(_LABEL) for label in labels]
    )
    if sum(is_own) != len(protocol):
        raise InputError(
            f"counts holds {sum(is_own)} results of the {len(protocol)} circuits that measure the "
            "preparation. Run all the circuits of an experiment with this preparation=."
        )
    protocol_entries = in_circuit_order(list(itertools.compress(entries, is_own)), protocol.labels)
    return [entry for entry, mine in zip(entries, is_own, strict=True) if not mine], *protocol.read(
        protocol_entries
    )


def _no_probes(rows: int, width: int) -> RealArray:
    return np.zeros((rows, width, 2))


def _outcome_counts(shots: Shots, width: int) -> IntArray:
    """Return each qubit's counts of ``2 × first + last``."""
    bits, counts = shots.bits, shots.counts
    last = counts @ bits[:, :width]
    first, both = (
        (0 * last,) * 2
        if bits.shape[1] == width
        else (counts @ bits[:, width:], counts @ (bits[:, width:] & bits[:, :width]))
    )
    return np.stack([shots.total - first - last + both, last - both, first - both, both], axis=1)


def _three_readings(shots: Sequence[Shots], width: int) -> IntArray:
    """Return counts ``(circuits, qubits, 8)``, with the first reading as the lowest bit."""
    counts = np.zeros((len(shots), width, 8), dtype=np.int64)
    for table, circuit_shots in zip(counts, shots, strict=True):
        last, first, second = np.split(circuit_shots.bits, 3, axis=1)
        np.add.at(
            table, (np.arange(width), first + 2 * second + 4 * last), circuit_shots.counts[:, None]
        )
    return counts


def _has_three_readings(entry: Any, width: int) -> bool:
    """Tell whether a result has more clbits than two readings give."""
    try:
        shots_of(entry, {"c": 2 * width})
    except InputError:
        return True
    return False


def _require_collapse(between: IntArray, plain: IntArray, flipped: IntArray, qubits: Group) -> None:
    """Refuse readings that follow the qubit, but not each other: the fit would find it cold."""

    def moments(counts: IntArray) -> RealArray:
        signs = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
        return signs @ counts.T / counts.sum(axis=1)

    first, last, both = moments(between)
    expected = np.abs(((moments(plain) - moments(flipped))[:2] / 2).prod(axis=0))
    noise = 1 / np.sqrt(between.sum(axis=1))
    if (apart := np.abs(both - first * last) < expected / 2 - 4 * noise).any():
        raise BackendError(
            f"On physical qubits {first_few([qubits[k] for k in np.flatnonzero(apart)])}, two "
            "readings of a superposition do not agree, so this backend's reading in mid-circuit "
            "does not collapse the state. Give the populations, as "
            "preparation=qmt.Preparation(...)."
        )


def _rounds(device: CircuitDevice, qubits: Group) -> tuple[_Pairs, ...]:
    """Give each qubit a neighbour, in few rounds."""
    capabilities = device.capabilities
    working = [q for q in capabilities.qubits if q not in capabilities.faulty]
    if not capabilities.qubits:
        working = [*qubits, next(q for q in itertools.count() if q not in qubits)]
    pairs = couplings(capabilities)
    # The experiment's own qubits come first, so that others are borrowed only where need be.
    order = sorted(working, key=lambda qubit: qubit not in qubits)
    links = None if pairs is None else set(map(frozenset, pairs))
    near = {q: [o for o in order if o != q and (links is None or {q, o} in links)] for q in qubits}
    if lonely := [qubit for qubit in qubits if not near[qubit]]:
        raise InputError(
            f"Measuring the preparation takes a reading in mid-circuit, which {device.name} does "
            f"not have, or else a two-qubit gate, which physical qubits {first_few(lonely)} lack. "
            "Give their populations, as preparation=qmt.Preparation({qubit: population}). "
            f"{device.fault_in_two_readings}".rstrip()
        )
    rounds, left = [], sorted(qubits, key=lambda qubit: len(near[qubit]))
    while left:
        busy: dict[Qubit, Qubit] = {}
        taken: set[Qubit] = set()
        for qubit in left:
            free = [other for other in near[qubit] if other not in taken]
            if qubit not in taken and free:
                candidates = [other for other in free if other in qubits]
                if candidates or not set(near[qubit]) & set(qubits):
                    busy[qubit] = free[0]
                    taken |= {qubit, free[0]}
        rounds.append(tuple(busy.items()))
        left = [qubit for qubit in left if qubit not in busy]
    return tuple(rounds)


def _copying(pairs: _Pairs, times: int) -> CircuitTable:
    """Return the four circuits that flip either qubit of each pair or not, and read the second."""
    size = len(pairs)
    qubits = tuple(qubit for side in zip(*pairs, strict=True) for qubit in side)
    readout = readout_of(qubits, {}, read=range(size, 2 * size))
    for _ in range(times):
        readout.body.cx(range(size), range(size, 2 * size))
        readout.body.barrier()
    choices = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], size, axis=1)
    layers = pulse_layers(range(2 * size), phases_of(["", "00"]), choices, at_start=True)
    return CircuitTable(qubits, _no_probes(4, size), readout, layers)
