"""Qibolab's platforms."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import qibolab
from qibo import Circuit, gates
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Parameter
from qiskit.circuit.library import CXGate, CZGate, UGate, iSwapGate
from qiskit.transpiler import Target

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.backends._qibo_runner import sampled_bits, seeded
from qmt_plugin.backends._qibolab_drivers import Driver, driver_of
from qmt_plugin.backends._qibolab_platform import (
    collapses,
    compiler_of,
    connected,
    readout_settings,
    silent,
    tuned,
)
from qmt_plugin.backends._qibolab_timeline import Clock, Timeline
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import Bits, Group, IntArray, Qubit, Sdk
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._editing import narrowed
from qmt_plugin.circuits._from_qibo import QIBO_NAMES
from qmt_plugin.circuits._measurement import Measurement
from qmt_plugin.circuits._preparation import split_product
from qmt_plugin.circuits._pulses import SAME_ANGLE
from qmt_plugin.circuits._routing import positions, require_working_gates
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._to_qibo import (
    PULSE_GATES,
    converted,
    generic_gates,
    rotation_gates,
    row_gates,
)
from qmt_plugin.circuits._translation import Translator
from qmt_plugin.jobs._journal import journal, salvaging
from qmt_plugin.jobs._runner import Job, Limits, Runner, require_all, widened
from qmt_plugin.summaries._summary import first_few

_ENTANGLERS = {"CZ": CZGate(), "CNOT": CXGate(), "iSWAP": iSwapGate()}
# A checkpoint loses at most the job that was running.
_SECONDS_PER_JOB = 180
# The nanoseconds in which a resonator empties after a reading.
_RING_DOWN = 1000


class _Barrier(NamedTuple):
    qubits: list[int]


class _Reading(NamedTuple):
    """Wires that are read together in mid-circuit."""

    qubits: list[int]


class _Rx12(NamedTuple):
    """A half turn between the levels 1 and 2, for which Qibo has no gate."""

    qubits: list[int]


class QibolabDevice(CircuitDevice):
    """A Qibolab platform, behind Qibo's backend."""

    sdk: ClassVar[Sdk] = "qibo"

    def __init__(self, backend: Any) -> None:
        super().__init__(backend)
        self.tuned, self.compiler = tuned(backend.platform), compiler_of(backend)
        self.relaxation_time: int = backend.platform.settings.relaxation_time
        self._has_warned = False

    @property
    def name(self) -> str:
        """The platform's name."""
        return f"qibolab({self.backend.platform.name})"

    def relax_for(self, nanoseconds: int) -> None:
        """Set the wait between shots, for this device's jobs alone."""
        self.relaxation_time = nanoseconds

    @cached_property
    def capabilities(self) -> Capabilities:
        """Its qubits and tuned gates."""
        names, natives = list(self.tuned.qubits), self.tuned.natives
        if all(isinstance(name, int) for name in names):
            names.sort()
        pulses = natives.single_qubit
        working = [
            q for q in names if q in pulses and pulses[q].MZ and (pulses[q].RX or pulses[q].RX90)
        ]
        pairs = {
            gate: [
                pair
                for pair, entry in natives.two_qubit.items()
                if getattr(entry, gate) and set(pair) <= set(working)
            ]
            for gate in _ENTANGLERS
        }
        coupled = {frozenset(pair) for listed in pairs.values() for pair in listed}
        return Capabilities(
            name=self.tuned.name,
            target=_target(names, pairs),
            qubits=tuple(names),
            faulty=frozenset(names) - set(working),
            broken=frozenset(map(frozenset, natives.two_qubit)) - coupled,
            unitary=True,
            reads_twice=collapses(self.backend.platform),
        )

    @property
    def returns_points(self) -> bool:
        return True

    @property
    def fault_in_two_readings(self) -> str:
        """Why its driver cannot read a qubit twice, if it cannot."""
        return driver_of(self.backend.platform).fault_in_two_readings

    def runner(self, table: CircuitTable) -> Runner[Any]:
        rows, driver = QibolabRows(self, table), driver_of(self.backend.platform)
        duration, deepest = rows.longest()
        (circuit,) = rows.timelines(np.array([deepest]), driver)
        driver.require_playable(circuit)
        self._warn_of_earlier_jobs(driver, circuit)
        return QibolabRunner(self, rows, duration)

    def _warn_of_earlier_jobs(self, driver: Driver, circuit: Timeline) -> None:
        if self._has_warned or journal().revision not in (2, 3):
            return
        jobs = (entry["rows"] for entry in journal().entries if entry["kind"] == "finished")
        faults = (driver.fault_in_earlier_job(rows, circuit) for rows in jobs)
        if fault := next(filter(None, faults), None):
            self._has_warned = True
            warn(
                "The jobs that an earlier release finished for this checkpoint hold wrong data. "
                f"Their circuits were joined, and on the {driver.name} driver {fault}. Do not "
                "rely on this result: run again with a new checkpoint."
            )

    def circuits(self, table: CircuitTable) -> list[Any]:
        """Return every row as a new circuit, and refuse whatever the device cannot run."""
        rows, driver = QibolabRows(self, table), driver_of(self.backend.platform)
        rows.longest()
        if driver.fault_in_exports:
            warn(
                f"The {driver.name} driver {driver.fault_in_exports}. Use the experiment's run, "
                "which avoids that, and do not execute these circuits yourself."
            )
        return rows.circuits(np.arange(len(table)))

    def readout_settings(self, qubits: Group) -> list[Any]:
        """Return the relaxation time, and each qubit's readout pulse, bias and discriminator."""
        known = (qubit for qubit in qubits if qubit in self.tuned.qubits)
        return [self.relaxation_time, *(readout_settings(self.tuned, qubit) for qubit in known)]

    def wire_names(self, qubits: Sequence[Qubit]) -> list[Qubit]:
        """Name the wires so that each qubit sits at the index by which the platform knows it.

        Qibolab sends a gate's pulses to the wire's name, but the wait after them to the wire's
        index. Unless both mean the same qubit, later pulses start too early.
        """
        positions(qubits, replace(self.capabilities, faulty=frozenset()))
        platform = self.backend.platform
        known = list(platform.qubits)
        numbers = [name for name in known if isinstance(name, int)]
        names = known if len(numbers) < len(known) else list(range(max(numbers) + 1))
        for qubit in qubits:
            if platform.qubit(names.index(qubit))[0] != qubit:
                raise InputError(
                    f"Qibolab would mistime the pulses of qubit {qubit!r}, because {platform.name} "
                    f"mixes names and numbers in {known}. Give its qubits ids of one kind."
                )
        return names


class QibolabRows:
    """A table in a platform's native gates, on the qubits named."""

    def __init__(self, device: QibolabDevice, table: CircuitTable) -> None:
        capabilities = device.capabilities
        table = table.expanded(capabilities)
        for part in table.shared:
            part.require_unitary("Qibolab", but=["measure"] if table.reads_midway else [])
            if part.has_qibo_noise:
                raise InputError(
                    f"{part.noun} holds simulated noise (a channel, or p0 or p1), which Qibolab "
                    "cannot apply. Remove it, or run on a Qibo simulator."
                )
        require_working_gates(table.measurement.body, table.qubits, capabilities)
        self._device, self._table = device, table
        self.num_clbits, self.returns_points = table.measurement.num_clbits, table.returns_points
        natives = device.tuned.natives.single_qubit
        if table.third_level is not None and (
            untuned := [q for q in table.qubits if q in natives and not natives[q].RX12]
        ):
            raise InputError(
                f"Qubits {first_few(untuned)} have no RX12; tune it, or give levels=2."
            )
        self._wire_names = device.wire_names(table.qubits)
        self._wires = [self._wire_names.index(qubit) for qubit in table.qubits]
        self._translator = Translator(
            capabilities, table.qubits, positions(table.qubits, capabilities)
        )
        self._body, self._midway = self._with_marked_readings(table.measurement.body)
        rows = table.preparations
        self._openings: list[list[Any]] = []
        self._pair_circuits: dict[tuple[tuple[int, int], int], tuple[list[Any], float]] = {}
        if isinstance(rows, StateRows):
            states = map(rows.variant, range(len(rows.values)))
            self._openings = [_without_net_phase(self._natives(state.body)) for state in states]
        elif isinstance(rows, list):
            self._openings = list(map(self._entangled_probe, rows))

    def circuits(self, rows: IntArray) -> list[Any]:
        """Return a new circuit for each of these rows."""
        circuits = []
        for queue in self._queues(rows):
            circuits.append(Circuit(len(self._wire_names), wire_names=list(self._wire_names)))
            circuits[-1].add(self._with_waits(queue))
        return circuits

    def __len__(self) -> int:
        return len(self._table)

    def timelines(self, rows: IntArray, clock: Clock) -> list[Timeline]:
        """Return each row's pulses. A gate starts once all that it acts or plays on is free."""
        device, names = self._device, self._wire_names
        owners = {channel: ("coupler", c) for channel, c in device.tuned.coupler_channels.items()}
        owners |= device.tuned.qubit_channels
        timelines = []
        for row, queue in zip(rows, self._queues(rows), strict=True):
            circuit, free = Timeline(clock), defaultdict[Any, float](float)
            if (marks := self._table.third_level) is not None:
                queue[-1:-1] = [
                    _Rx12([wire]) for wire in itertools.compress(self._wires, marks[row])
                ]
            for gate in queue:
                native = qibolab.PulseSequence()
                if isinstance(gate, _Rx12):
                    natives = device.tuned.natives.single_qubit[names[gate.qubits[0]]]
                    native = natives.RX12.create_sequence()
                elif not isinstance(gate, _Barrier):
                    native = device.compiler.get_sequence(gate, device.tuned, names)
                busy = {names[wire] for wire in gate.qubits}
                busy |= {owners.get(channel, channel) for channel in native.channels}
                end = circuit.add(Timeline.of_gate(native, clock), max(free[k] for k in busy))
                free.update(dict.fromkeys(busy, end))
            timelines.append(circuit)
        return timelines

    def meanings(self, rows: IntArray) -> list[tuple[Measurement, list[int]]]:
        """Return what each row's readings mean: the readout, after those into some clbits."""
        return [(self._table.measurement, self._midway)] * len(rows)

    def longest(self) -> tuple[float, int]:
        """Return about the most nanoseconds of a row, and the row with about the most steps.

        Raises:
            InputError: The platform cannot play the pulses.
        """
        device, rows = self._device, self._table.preparations
        firsts: Any = (
            np.unique(rows.variants, return_index=True)[1] if isinstance(rows, StateRows) else []
        )
        sample = np.unique([*firsts, *np.linspace(0, len(rows) - 1, 8).astype(int)])
        try:
            circuits = self.circuits(sample)
            sequences = [device.compiler.compile(circuit, device.tuned)[0] for circuit in circuits]
        except (AssertionError, KeyError, RuntimeError, ValueError) as error:
            raise InputError(f"Qibolab cannot compile the circuits: {error!r}") from error
        used = {channel for sequence in sequences for channel, _ in sequence}
        if unknown := sorted(used - device.tuned.channels.keys()):
            raise InputError(f"No instrument of {device.name} has the channels {unknown}.")
        deepest = sample[np.argmax([len(sequence) for sequence in sequences])]
        return max(sequence.duration for sequence in sequences), int(deepest)

    def _queues(self, rows: IntArray) -> Iterator[list[Any]]:
        opening = self._openings.__getitem__
        parts = self._wires, PULSE_GATES, opening, self._body, self._pair_layer
        for queue in row_gates(self._table, rows, *parts):
            yield list(_with_readings(queue))

    def _pair_layer(self, row: int) -> Iterator[Any]:
        """Yield a row's two-qubit circuits, and the waits that give all rows one length."""
        assert self._table.pair_gates is not None
        yield _Barrier(self._wires)
        played, lengths = self._table.pair_gates.played(row), dict[int, float]()
        for pair, option in played:
            queue, length = self._pair_circuit(pair, option)
            yield from (*queue, _Barrier([self._wires[qubit] for qubit in pair]))
            lengths |= dict.fromkeys(pair, length)
        for qubit in self._table.measurement.readout.values():
            if (wait := math.ceil(self._slowest_pair - lengths.get(qubit, 0))) > 0:
                yield gates.Align(self._wires[qubit], wait)

    @cached_property
    def _slowest_pair(self) -> float:
        assert self._table.pair_gates is not None
        return max(
            (self._pair_circuit(pair, 0)[1] for pair in self._table.pair_gates.timed), default=0
        )

    def _pair_circuit(self, pair: tuple[int, int], option: int) -> tuple[list[Any], float]:
        """Return its native gates, and their nanoseconds."""
        if (pair, option) not in self._pair_circuits:
            assert self._table.pair_gates is not None
            queue = self._natives(self._table.pair_gates.circuits[option], pair, merge=True)
            clock = dict.fromkeys(self._wires, 0.0)
            for gate in queue:
                end = max(clock[wire] for wire in gate.qubits) + self._duration(gate)
                clock.update(dict.fromkeys(gate.qubits, end))
            self._pair_circuits[pair, option] = queue, max(clock.values())
        return self._pair_circuits[pair, option]

    def _duration(self, gate: Any) -> float:
        if isinstance(gate, _Barrier):
            return 0.0
        device = self._device
        return device.compiler.get_sequence(gate, device.tuned, self._wire_names).duration

    def _entangled_probe(self, preparation: QuantumCircuit) -> list[Any]:
        inputs = self._table.measurement.inputs
        directions, rest = split_product(preparation)
        wires = [self._wires[qubit] for qubit in inputs]
        (layer,) = rotation_gates(directions[None], wires, PULSE_GATES, "probe")
        queue = self._natives(self._translator.bridged(rest, inputs), inputs, merge=True)
        return layer + _without_net_phase(queue)

    def _natives(self, part: QuantumCircuit, qubits: Any = None, merge: bool = False) -> list[Any]:
        whole = QuantumCircuit(len(self._wires))
        whole.compose(narrowed(part, range(part.num_qubits)), qubits, inplace=True)
        translated = self._translator.translate(whole, merge=merge)
        local = narrowed(translated, self._translator.positions)
        return list(converted(local, self._wires, self._native_gates))

    def _with_marked_readings(self, body: QuantumCircuit) -> tuple[list[Any], list[int]]:
        """Return the body's gates and readings, and the clbit of each acquisition in turn."""
        queue, clbits = list[Any](), list[int]()
        for is_reading, run in itertools.groupby(body.data, lambda step: step.name == "measure"):
            steps, part = list(run), body.copy_empty_like()
            if not is_reading:
                for step in steps:
                    part.append(step, copy=False)
                queue += self._natives(part)
                continue
            wires = [self._wires[body.find_bit(step.qubits[0]).index] for step in steps]
            written = [body.find_bit(step.clbits[0]).index for step in steps]
            if len(set(wires)) == len(wires) == len(set(written)):
                queue, clbits = [*queue, _Reading(wires[::-1])], clbits + written[::-1]
            else:
                queue, clbits = queue + [_Reading([wire]) for wire in wires], clbits + written
        return queue, clbits

    def _with_waits(self, queue: list[Any]) -> Iterator[Any]:
        """Turn each barrier into waits, since Qibolab starts every pulse as early as it can."""
        if not any(isinstance(gate, _Barrier) for gate in queue):
            yield from queue
            return
        clock = dict.fromkeys(self._wires, 0.0)
        for gate in queue:
            end = max(clock[wire] for wire in gate.qubits)
            if isinstance(gate, _Barrier):
                waits = {wire: math.ceil(end - clock[wire]) for wire in gate.qubits}
                yield from (gates.Align(wire, wait) for wire, wait in waits.items() if wait)
            else:
                end += self._duration(gate)
                yield gate
            clock.update(dict.fromkeys(gate.qubits, end))

    def _native_gates(self, operation: Any, wires: list[int]) -> list[Any]:
        if operation.name == "barrier":
            return [_Barrier(wires)]
        if operation.name == "u":
            return pulses(wires[0], *map(float, operation.params))
        if operation.name == "delay":
            return generic_gates(operation, wires)
        name = QIBO_NAMES[operation.name]
        if self._has(name, wires):
            return self._entangler(operation, wires)
        # Qibolab finds a gate only in the order in which its pair is listed.
        if name != "CNOT":
            return self._entangler(operation, wires[::-1])
        if self._has("CZ", wires) or self._has("CZ", wires[::-1]):
            return self._between_hadamards(wires[1:], self._native_gates(CZGate(), wires))
        return self._between_hadamards(wires, self._entangler(operation, wires[::-1]))

    def _entangler(self, operation: Any, wires: list[int]) -> list[Any]:
        """Return a native gate, which must wait for both qubits in Qibolab's own compiler too."""
        platform, pair = self._device.backend.platform, tuple(self._wire_names[k] for k in wires)
        sequence = getattr(platform.natives.two_qubit[pair], QIBO_NAMES[operation.name])
        waits = [_Barrier(wires)] if silent(platform, sequence, pair) else []
        return [*waits, *generic_gates(operation, wires)]

    def _has(self, gate: str, wires: list[int]) -> bool:
        pair = tuple(self._wire_names[wire] for wire in wires)
        return bool(getattr(self._device.tuned.natives.two_qubit.get(pair), gate, None))

    @staticmethod
    def _between_hadamards(wires: list[int], middle: list[Any]) -> list[Any]:
        layer = [gate for wire in wires for gate in pulses(wire, math.pi / 2, 0, math.pi)]
        return [*layer, *middle, *layer]


class QibolabRunner(Runner[QibolabRows]):
    """Drives the platform itself, since Qibo's backend disconnects it after every job."""

    def __init__(self, device: QibolabDevice, rows: QibolabRows, duration: float) -> None:
        self._device = device
        per_shot = 1e-9 * (duration + device.relaxation_time)
        limits = Limits(
            executions=max(1, min(Limits.executions, int(_SECONDS_PER_JOB / per_shot))),
            job_load=3000,
            seconds_per_shot=per_shot,
            drifts=True,
        )
        super().__init__(rows, limits)

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Run one job to its end, in as many executions as the driver's memory asks for."""
        backend, relaxation = self._device.backend, self._device.relaxation_time
        platform, driver = backend.platform, driver_of(backend.platform)
        circuits = self.gathered(rows, partial(QibolabRows.timelines, clock=driver))
        most = min(map(driver.most_shots, circuits))
        parts, returned = [], list[Any]()
        with connected(platform), seeded(backend, rng):
            for done in range(0, shots, most):
                nshots = min(most, shots - done)
                sequences = driver.uploads(circuits, nshots, relaxation)
                options = {"nshots": nshots, "relaxation_time": relaxation, **self._acquisition}
                results = platform.execute(sequences, **options)
                returned += results.values()
                with salvaging(returned):
                    parts.append(self._bits(rows, circuits, results, nshots))
        return Job(None, lambda: np.concatenate(parts, axis=1))

    @property
    def _acquisition(self) -> dict[str, Any]:
        points = {"acquisition_type": qibolab.AcquisitionType.INTEGRATION}
        return points if self.tables[0].returns_points else {}

    def _bits(self, rows: IntArray, circuits: list[Timeline], results: Any, shots: int) -> Bits:
        width, blocks = max(table.num_clbits for table in self.tables), []
        meanings = self.gathered(rows, QibolabRows.meanings)
        for circuit, meaning in zip(circuits, meanings, strict=True):
            sample = np.array([results[timed.step.id] for timed in circuit.readings])
            if self._acquisition:
                require_all("numbers per IQ point", sample[0].size // len(sample[0]), 2)
                sample = sample @ [1, 1j]
            blocks.append(widened(sampled_bits([sample.T], shots, *meaning), width))
        return np.concatenate(blocks)


def _with_readings(queue: list[Any]) -> Iterator[Any]:
    """Make a new gate of each reading, since each stores its own shots, and let it ring down."""
    for place, gate in enumerate(queue):
        if isinstance(gate, _Reading):
            yield gates.M(*gate.qubits, register_name=f"reading{place}")
            yield from (gates.Align(wire, _RING_DOWN) for wire in gate.qubits)
        else:
            yield gate


def pulses(wire: int, theta: float, phi: float, lam: float) -> list[Any]:
    """Return ``U(theta, phi, lam)``, up to a phase, in as few pulses as it takes."""
    theta = math.remainder(theta, math.tau)
    if theta < 0:
        theta, phi, lam = -theta, phi + math.pi, lam - math.pi
    if theta < SAME_ANGLE:
        return _frame_change(wire, phi + lam)
    if abs(theta - math.pi / 2) < SAME_ANGLE:
        return [gates.GPI2(wire, math.pi / 2 - lam), *_frame_change(wire, phi + lam)]
    if abs(theta - math.pi) < SAME_ANGLE:
        return [gates.GPI(wire, (math.pi + phi - lam) / 2)]
    return [
        gates.GPI2(wire, -lam),
        gates.GPI2(wire, math.pi - theta - lam),
        *_frame_change(wire, theta + phi + lam),
    ]


def _without_net_phase(queue: list[Any]) -> list[Any]:
    """Cancel each qubit's frame changes at the start, where it is in ``|0>`` and feels none."""
    totals: dict[int, float] = defaultdict(float)
    for gate in queue:
        if isinstance(gate, gates.RZ):
            totals[gate.qubits[0]] += gate.parameters[0]
    return [gate for wire, total in totals.items() for gate in _frame_change(wire, -total)] + queue


def _frame_change(wire: int, angle: float) -> list[Any]:
    angle = math.remainder(angle, math.tau)
    return [gates.RZ(wire, angle)] if abs(angle) > SAME_ANGLE else []


def _target(qubits: Sequence[Qubit], pairs: Mapping[str, Sequence[tuple[Qubit, Qubit]]]) -> Target:
    """Describe any one-qubit gate, and the tuned two-qubit gates in both directions."""
    target = Target(num_qubits=len(qubits))
    each_qubit = [(index,) for index in range(len(qubits))]
    target.add_instruction(UGate(*map(Parameter, "abc")), dict.fromkeys(each_qubit))
    target.add_instruction(Delay(Parameter("t")), dict.fromkeys(each_qubit))
    for name, gate in _ENTANGLERS.items():
        if places := [tuple(map(qubits.index, pair)) for pair in pairs[name]]:
            target.add_instruction(gate, dict.fromkeys([*places, *(at[::-1] for at in places)]))
    return target
