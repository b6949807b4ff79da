"""A backend with the faults of a real device, simulated exactly and with none of our machinery."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, RGate, RYGate, RZGate
from qiskit.quantum_info import DensityMatrix, Kraus
from qiskit.result import Result
from qiskit_aer import AerSimulator

X = np.array([[0, 1], [1, 0]])


@dataclass(frozen=True)
class Faults:
    """One qubit's."""

    thermal: float = 0.0
    # The start leans towards +X by this angle.
    lean: float = 0.0
    # As a share of the angle, and a further share that follows the cosine of the drive's phase.
    over_rotation: float = 0.0
    sway: float = 0.0
    # Radians about Z in a quarter turn.
    detuning: float = 0.0
    # P(1|0) and P(0|1) of the record alone.
    flips: tuple[float, float] = (0.0, 0.0)
    # The detector's axis leans towards -X by this angle.
    tilt: float = 0.0
    # During a reading: |1> decays, half of it before the record, and either level is kicked over.
    decay: float = 0.0
    early_kick: float = 0.0
    late_kick: float = 0.0
    # The share of shots that follow no pulse, and the chance that each of their readings gives 1.
    leakage: float = 0.0
    leak_reads: float = 1.0

    @property
    def true_flips(self):
        axis = np.sin(self.tilt / 2) ** 2
        levels = self._steps(self.early_kick) @ [[1 - axis, axis], [axis, 1 - axis]]
        (_, down), (up, _) = self._record @ levels
        return np.array([up, down])

    @property
    def effects(self):
        turn = RYGate(self.tilt).to_matrix()
        rows = self._record @ self._steps(self.early_kick)
        return np.array([turn.conj().T @ np.diag(row) @ turn for row in rows])

    @property
    def _record(self):
        up, down = self.flips
        return np.array([[1 - up, down], [up, 1 - down]])

    def _steps(self, kick):
        down = kick + 1 - (1 - self.decay) ** 0.5
        return np.array([[1 - kick, down], [kick, 1 - down]])

    def start(self):
        turn = RYGate(self.lean).to_matrix()
        return turn @ np.diag([1 - self.thermal, self.thermal]) @ turn.conj().T

    @cache  # noqa: B019
    def pulse(self, angle, phase):
        share = 1 + self.over_rotation + self.sway * np.cos(phase)
        half = RZGate(self.detuning * angle / np.pi).to_matrix()
        return half @ RGate(angle * share, phase).to_matrix() @ half

    def reading(self, outcome):
        """The Kraus operators of one outcome."""
        turn, basis = RYGate(self.tilt).to_matrix(), np.eye(2)
        moves = self._steps(self.late_kick) * self._record[outcome] @ self._steps(self.early_kick)
        return [moves[b, a] ** 0.5 * np.outer(basis[b], turn[a]) for a in (0, 1) for b in (0, 1)]


# The device on which docs/preparation.md measures its figures.
WARM = Faults(thermal=0.02, over_rotation=0.03, flips=(0.015, 0.04), tilt=0.05)


class FaultyDevice(AerSimulator):
    """Its ``rz`` is virtual. Its attributes can change between jobs, and no fingerprint shows that.

    ``together`` lists ``(first, second, chance)`` of qubits whose last readings flip at once, and
    ``pushes`` lists ``(source, victim, chance)`` where an excited source makes the victim read 1.
    """

    def __init__(self, faults, *, together=(), pushes=(), reads_twice=True, collapses=True):
        super().__init__(basis_gates=["rz", "sx", "x", "cx"], method="density_matrix")
        self.faults, self.together, self.pushes = list(faults), together, pushes
        self.reads_twice, self.collapses, self.jobs = reads_twice, collapses, []

    def configuration(self):
        found = super().configuration()
        found.multi_meas_enabled = getattr(self, "reads_twice", True)
        return found

    def change(self, **faults):
        self.faults = [replace(one, **faults) for one in self.faults]

    def run(self, circuits, shots=1024, seed_simulator=None, memory=False, **_):
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else circuits
        rng = np.random.default_rng(seed_simulator)
        self.jobs.append((circuits, shots))
        results = [self._result(circuit, shots, rng, memory) for circuit in circuits]
        fields = {"backend_name": self.name, "backend_version": "1", "job_id": "job"}
        result = Result.from_dict({**fields, "success": True, "results": results})
        return SimpleNamespace(result=lambda: result, job_id=lambda: "job")

    def bits(self, circuit, shots, rng):
        steps = _steps(circuit)
        last = {qubits[0]: clbit for name, qubits, clbit in steps if name == "measure"}
        reads = {clbit: qubits[0] for name, qubits, clbit in steps if name == "measure"}
        assert self.reads_twice or len(last) == len(reads), "It cannot read in mid-circuit."
        # The level of a source that nothing reads goes to a further clbit.
        sources = sorted({source for source, _, _ in self.pushes})
        levels = {source: circuit.num_clbits + k for k, source in enumerate(sources)}
        ends = [
            next(
                (k for k, s in enumerate(steps) if s == ("measure", (q,), last.get(q))), len(steps)
            )
            for q in sources
        ]
        for end, source in sorted(zip(ends, sources, strict=True), reverse=True):
            steps.insert(end, ("level", (source,), levels[source]))
        bits = np.zeros((shots, circuit.num_clbits + len(sources)), dtype=bool, order="F")
        for qubits, clbits, local in _local_parts(tuple(steps)):
            chances = _chances(local, tuple(self.faults[q] for q in qubits), self.collapses)
            drawn = _drawn(chances, shots, rng)
            for place, clbit in enumerate(clbits):
                bits[:, clbit] = drawn & 1 << place
        for source, victim, chance in self.pushes:
            if victim in last:
                bits[:, last[victim]] |= bits[:, levels[source]] & (rng.random(shots) < chance)
        for *pair, chance in self.together:
            bits[:, [last[q] for q in pair if q in last]] ^= rng.random((shots, 1)) < chance
        for qubit in filter(lambda qubit: self.faults[qubit].leakage, last):
            own = [clbit for clbit, source in reads.items() if source == qubit]
            fault, ones = self.faults[qubit], True
            leaked = rng.random((shots, 1)) < fault.leakage
            if fault.leak_reads < 1:
                ones = rng.random((shots, len(own))) < fault.leak_reads
            bits[:, own] = np.where(leaked, ones, bits[:, own])
        return bits[:, : circuit.num_clbits]

    def _result(self, circuit, shots, rng, memory):
        keys, kinds, counts = _distinct(self.bits(circuit, shots, rng))
        names = [*map(hex, keys)]
        data = {"counts": dict(zip(names, counts.tolist(), strict=True))}
        header = {
            "name": circuit.name,
            "metadata": circuit.metadata,
            "memory_slots": circuit.num_clbits,
            "creg_sizes": [[one.name, one.size] for one in circuit.cregs],
        }
        data |= {"memory": [names[kind] for kind in kinds.tolist()]} if memory else {}
        return {"shots": shots, "success": True, "data": data, "header": header}


class DriftingDevice(FaultyDevice):
    """Both flips of every qubit rise by ``drift`` in each million shots."""

    def __init__(self, faults, drift, **options):
        super().__init__(faults, **options)
        self.drift, self.clock = drift, 0

    def bits(self, circuit, shots, rng):
        bits, chance = (
            super().bits(circuit, shots, rng),
            self.drift * (self.clock + shots / 2) / 1e6,
        )
        self.clock += shots
        return bits ^ (rng.random(bits.shape) < chance)


def really_prepared(circuit, faults):
    """The state that a circuit of the device's gates prepares, in the frame that it ends in."""
    state, frames = DensityMatrix(_start(faults)), [0.0] * len(faults)
    for step in _steps(circuit):
        if operators := _kraus(step, faults, frames):
            state = state.evolve(Kraus(operators), step[1])
    for qubit, frame in enumerate(frames):
        state = state.evolve(RZGate(frame).to_matrix(), [qubit])
    return state


def _drawn(chances, shots, rng):
    """As ``rng.choice``, which would take most of the tests' time. A table spares most searches."""
    ends, points = np.cumsum(chances), rng.random(shots)
    ends /= ends[-1]
    if shots < 1024:
        return ends.searchsorted(points, "right")
    drawn = ends.searchsorted(np.arange(256) / 256, "right")[(256 * points).astype(np.intp)]
    (later,) = np.nonzero(ends[drawn] <= points)
    drawn[later] = ends.searchsorted(points[later], "right")
    return drawn


def _distinct(bits):
    """The distinct shots as rising integers, which one each shot is, and their counts."""
    if bits.shape[1] <= 12:
        numbers = np.zeros(len(bits), dtype=np.uint16)
        for place, column in enumerate(bits.T):
            numbers |= column * np.uint16(1 << place)
        counts = np.bincount(numbers)
        (keys,) = np.nonzero(counts)
        return keys.tolist(), (np.cumsum(counts > 0) - 1)[numbers], counts[keys]
    packed = np.packbits(np.ascontiguousarray(bits), axis=1, bitorder="little")
    rows = np.ascontiguousarray(packed[:, ::-1]).view(f"V{packed.shape[1]}").ravel()
    keys, kinds, counts = np.unique(rows, return_inverse=True, return_counts=True)
    return [*map(int.from_bytes, keys.tolist())], kinds, counts


def _steps(circuit):
    place = {bit: k for bits in (circuit.qubits, circuit.clbits) for k, bit in enumerate(bits)}
    return [
        (
            step.name,
            tuple(map(place.get, step.qubits)),
            place[step.clbits[0]] if step.clbits else next(map(float, step.params), None),
        )
        for step in circuit.data
        if step.name != "barrier"
    ]


@lru_cache(4096)
def _local_parts(steps):
    """The qubits, clbits and renumbered steps of each part of a circuit that no gate joins."""
    home = {qubit: qubit for _, qubits, _ in steps for qubit in qubits}
    for _, (first, *others), _ in steps:
        for other in others:
            if (old := home[other]) != (new := home[first]):
                home = {qubit: new if one == old else one for qubit, one in home.items()}
    parts = {part: [] for part in sorted(set(home.values()))}
    for step in steps:
        parts[home[step[1][0]]].append(step)
    found = []
    for part in parts.values():
        qubits = sorted({qubit for _, on, _ in part for qubit in on})
        clbits = [value for name, _, value in part if name in ("measure", "level")]
        local = [
            (name, tuple(map(qubits.index, on)), value if name == "rz" else None)
            for name, on, value in part
        ]
        found.append((qubits, clbits, tuple(local)))
    return found


def _start(faults):
    state = np.ones((1, 1))
    for one in faults:
        state = np.kron(one.start(), state)
    return state


def _kraus(step, faults, frames):
    """The operators of a gate or a reset. A turn about Z has none, and moves ``frames``."""
    name, qubits, angle = step
    fault = faults[qubits[0]]
    if name == "rz":
        frames[qubits[0]] += angle
        return None
    if name == "reset":
        roots, levels = np.sqrt([1 - fault.thermal, fault.thermal]), np.eye(2)
        return [np.outer(roots * new, old) for new in levels for old in levels]
    if name == "cx":
        frame = np.exp(0.5j * frames[qubits[1]] * np.array([-1, -1, 1, 1]))
        return [frame.conj()[:, None] * CXGate().to_matrix() * frame]
    return [fault.pulse({"sx": np.pi / 2, "x": np.pi}[name], -frames[qubits[0]])]


def _evolved(branches, operators, qubits):
    """Apply a channel to a stack of density matrices. Qiskit would take them one by one."""
    operators, width = np.asarray(operators), branches.shape[1].bit_length() - 1
    channel = np.einsum("kab,kcd->acbd", operators, operators.conj())
    axes = [side * width - qubit for side in (1, 2) for qubit in qubits[::-1]]
    order = axes + [axis for axis in range(2 * width + 1) if axis not in axes]
    moved = branches.reshape(-1, *[2] * (2 * width)).transpose(order)
    size = 4 ** len(qubits)
    evolved = channel.reshape(size, size) @ moved.reshape(size, -1)
    return evolved.reshape(moved.shape).transpose(np.argsort(order)).reshape(branches.shape)


def _traces(branches):
    return np.einsum("bii->b", branches).real


@cache
def _chances(steps, faults, collapses):
    """The chance of each outcome, with the first reading as the lowest bit."""
    readings = ("measure", "level")
    end = max((k + 1 for k, step in enumerate(steps) if step[0] not in readings), default=0)
    final = [step[1][0] for step in steps[end:]]
    # Readings that come last and once need no branches.
    is_plain = len(set(final)) == len(final) and all(s[0] == "measure" for s in steps[end:])
    branches, frames = _start(faults)[None], [0.0] * len(faults)
    for step in steps[: end if is_plain else None]:
        name, qubits, _ = step
        if name in readings:
            fault = faults[qubits[0]] if name == "measure" else Faults()
            old = np.concatenate([branches, branches])
            new = np.concatenate([_evolved(branches, fault.reading(m), qubits) for m in (0, 1)])
            shares = _traces(new) / _traces(old).clip(1e-300)
            branches = new if collapses else old * shares[:, None, None]
        elif operators := _kraus(step, faults, frames):
            branches = _evolved(branches, operators, qubits)
    final = final if is_plain else []
    for qubit in final:
        branches = _evolved(branches, [RYGate(faults[qubit].tilt).to_matrix()], [qubit])
    levels = np.einsum("bii->bi", branches).real.reshape(-1, *[2] * len(faults))
    for qubit in final:
        matrix = faults[qubit]._record @ faults[qubit]._steps(faults[qubit].early_kick)
        levels = (levels.swapaxes(-1 - qubit, -1) @ matrix.T).swapaxes(-1 - qubit, -1)
    levels = np.moveaxis(levels, [-1 - qubit for qubit in final[::-1]], range(len(final)))
    chances = levels.reshape(len(branches) << len(final), -1).sum(axis=1).clip(0)
    return chances / chances.sum()
