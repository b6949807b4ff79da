"""Qiskit's samplers."""

import bisect
import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.backends._provider import checked_backend, in_sent_order, is_done, retrieved
from qmt_plugin.backends._qiskit import (
    BINDABLE,
    BINDABLE_PAIRS,
    SEED_RANGE,
    PortableQiskit,
    QiskitDevice,
    is_stock,
)
from qmt_plugin.base._errors import BackendError, InputError, warn
from qmt_plugin.base._extras import is_instance
from qmt_plugin.base._types import Bits, Group, IntArray, Qubit
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._to_qiskit import QiskitRows, Template, job_order
from qmt_plugin.jobs._journal import journal, salvaging
from qmt_plugin.jobs._runner import Job, Limits, Runner, require_all, widened
from qmt_plugin.readout._points import are_points
from qmt_plugin.readout._shots import unpacked

# The key in a circuit's metadata by which its result is recognised.
_POSITION = "qmt_position"
# A job that mixes states and calibrations is cut into so many stretches, with PUBs of their own.
_STRETCHES = 12


class SamplerDevice(PortableQiskit):
    """A ``SamplerV2``.

    Attributes:
        owner: The backend behind it, if it shows one.
    """

    def __init__(self, sampler: Any, owner: QiskitDevice | None = None) -> None:
        super().__init__(sampler)
        if is_instance(sampler, "qmt_plugin.qiskit._mitigated_sampler", "MitigatedSampler"):
            raise InputError(
                "A MitigatedSampler has corrected its shots already, so they would be corrected "
                "twice. Give its backend instead."
            )
        # It is a property in Qiskit, a method in qiskit-ibm-runtime, and private in Aer.
        backend = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
        backend = backend() if callable(backend) else backend
        found = owner or (CircuitDevice.of(backend) if isinstance(backend, BackendV2) else None)
        self.owner = found if isinstance(found, QiskitDevice) else None
        self._options: Any = getattr(sampler, "options", None)

    @property
    def name(self) -> str:
        """The sampler's class, and its backend."""
        return f"{type(self.backend).__name__}({'' if self.owner is None else self.owner.name})"

    @property
    def is_simulator(self) -> bool:
        return self.capabilities.simulated

    @property
    def is_remote(self) -> bool:
        return not is_stock(self.backend.run) or (self.owner is not None and self.owner.is_remote)

    @property
    def hardware(self) -> str:
        return self.name if self._measuring is None else self._measuring.hardware

    @property
    def has_one_queue(self) -> bool:
        """Whether every route to its backend makes the same jobs."""
        return self.owner is not None and self.owner.has_one_queue

    @property
    def returns_points(self) -> bool:
        has_option = hasattr(option(self._options, "execution"), "meas_type")
        return has_option and self.owner is not None and self.owner.returns_points

    @property
    def twirls_readout(self) -> bool:
        return bool(option(self._options, "twirling.enable_measure"))

    @property
    def shares_lopsided_flips(self) -> bool:
        """Whether its own twirling makes shots depend on each other."""
        each_alone = option(self._options, "twirling.shots_per_randomization") == 1
        # The runtime makes a fake backend's readout errors symmetric, which no flip changes.
        return not each_alone and (self.owner is None or self._measuring is self.owner)

    @property
    def _measuring(self) -> QiskitDevice | None:
        is_client_side = self.is_local_runtime and "options" in vars(self.backend)
        return self.owner.in_local_runtime if self.owner and is_client_side else self.owner

    @property
    def is_local_runtime(self) -> bool:
        """Whether this is a sampler of qiskit-ibm-runtime that simulates."""
        simulates = self.owner is not None and self.owner.is_simulator
        return simulates and hasattr(self._options, "simulator")

    @cached_property
    def capabilities(self) -> Capabilities:
        if self.owner is not None:
            return replace(self.owner.capabilities, merges_pulses=twirls(self._options))
        exact = isinstance(self.backend, StatevectorSampler)
        # That one would draw the outcome of a reset once for all shots.
        return Capabilities(
            type(self.backend).__name__,
            bindable=BINDABLE | BINDABLE_PAIRS if exact else BINDABLE,
            ignored_delays=frozenset({"expr"} if exact else ()),
            simulated=exact,
            virtual_z=not exact,
            unitary=exact,
            reads_twice=not exact,
        )

    def runner(self, table: CircuitTable) -> Runner[Any]:
        return SamplerRunner(self, table)

    def circuits(self, table: CircuitTable) -> list[Any]:
        if self.owner is not None:
            return self.owner.circuits(table)
        return self.compiled(table).circuits(np.arange(len(table)))

    def compiled(self, table: CircuitTable) -> QiskitRows:
        """Return a table's rows for running."""
        if self.owner is not None:
            return self.owner.compiled(table)
        for part in table.shared:
            if part.has_aer_noise:
                raise InputError(
                    f"{part.noun} holds Aer's noise instructions, which {self.capabilities.name} "
                    "cannot apply. Run it on Aer."
                )
        if isinstance(self.backend, StatevectorSampler):
            # Its qubits are all alike, and it would simulate the idle ones too.
            table = replace(table, qubits=tuple(range(len(table.qubits))))
        return QiskitRows(table, self.capabilities)

    def limits_for(self, rows: QiskitRows) -> Limits:
        """Return what one job of these circuits may hold, and refuse what cannot give bits."""
        kind = option(self._options, "execution.meas_type")
        if rows.returns_points and twirls(self._options):
            raise InputError("IQ points cannot be twirled; switch the sampler's twirling off.")
        if not rows.returns_points and kind not in (None, "classified"):
            raise InputError(f"The sampler's meas_type is {kind!r}; bits need 'classified'.")
        limits = Limits() if self.owner is None else self.owner.limits_for(rows, self._options)
        keeps_jobs = limits.keeps_jobs and self.job_finder is not None
        return replace(
            limits,
            drifts=self.is_remote,
            queues=self.is_remote,
            keeps_jobs=keeps_jobs or hasattr(self.backend, "retrieve_job"),
        )

    @property
    def job_finder(self) -> Any:
        """The function that finds one of its jobs by its id, if there is any."""
        retrieve = getattr(self.backend, "retrieve_job", None)
        return retrieve if self.owner is None else self.owner.job_finder(self.backend)

    def readout_error(self, qubit: Qubit, instruction: str) -> float | None:
        return (
            None if self._measuring is None else self._measuring.readout_error(qubit, instruction)
        )

    def readout_settings(self, qubits: Group) -> list[Any]:
        """Return its backend's settings, and those of its own that change the readout or reset."""
        overrides, device = option(self._options, "run_options"), self._measuring
        settings = [] if device is None else device.readout_settings(qubits, overrides)
        return settings + self._own_settings(qubits)

    def first_revision_ties(self, qubits: Group) -> list[tuple[str, list[Any]]]:
        overrides = option(self._options, "run_options")
        noise = [] if self.owner is None else self.owner.simulated_noise(qubits, overrides)
        twirling = [self._options.twirling] if hasattr(self._options, "twirling") else []
        ties = [(self.name, noise + twirling)]
        device = self._measuring
        if device is not None and self.readout_settings(qubits) == device.readout_settings(qubits):
            ties += device.first_revision_ties(qubits)
        return ties

    def _own_settings(self, qubits: Group) -> list[Any]:
        settings: list[Any] = ["twirled readout"] if self.twirls_readout else []
        if len(qubits) > 1 and option(self._options, "twirling.enable_gates"):
            settings.append("twirled gates")
        if self.is_simulator:
            return settings
        if option(self._options, "execution.init_qubits") is False:
            settings.append("no reset")
        delay = option(self._options, "execution.rep_delay")
        usual = getattr(self.owner and self.owner.backend, "default_rep_delay", None)
        if delay is not None and (usual is None or abs(delay - usual) > 1e-12):
            settings.append(delay)
        return settings

    def with_a_twirl_for_each_shot(self, sampler: Any, shots: int) -> Any:
        """Return a copy that draws new flips for every shot.

        Shots that share their flips are not independent, and whole randomisations would need
        padding. Either way, the measurement itself is the same.
        """
        fresh = _with_own_options(sampler)
        fresh.options.twirling.shots_per_randomization = 1
        fresh.options.twirling.num_randomizations = shots
        return fresh

    def reseeded(self, sampler: Any, seed: int, qubits: Group) -> Any:
        """Return a copy with a new seed, since a seeded sampler replays its stream in every job."""
        fresh = copy.copy(sampler)
        if isinstance(sampler, StatevectorSampler):
            # Given a number, it would restart the stream for every row.
            fresh._seed = np.random.default_rng(seed)
        elif is_instance(sampler, "qiskit_aer.primitives", "SamplerV2"):
            fresh._seed = seed
        elif isinstance(sampler, BackendSamplerV2) and self.owner is not None:
            fresh._backend = checked_backend(sampler.backend)
            if self.owner.is_simulator:
                fresh._options = replace(sampler.options, seed_simulator=seed)
        elif self.is_local_runtime and self.owner is not None:
            fresh = _with_own_options(sampler)
            if "options" in vars(sampler):
                fresh._backend = self.owner.simulator_of(qubits)
            fresh.options.simulator.seed_simulator = seed
        elif isinstance(getattr(sampler, "seed", None), int):
            raise InputError(
                f"{type(sampler).__name__} has the fixed seed {sampler.seed}, so probes could "
                "share random numbers. Make it without a seed."
            )
        else:
            return sampler
        return fresh


def option(options: Any, path: str) -> Any:
    """Return a sampler's option such as ``"execution.rep_delay"``, or ``None`` if it is not set."""
    for name in path.split("."):
        options = getattr(options, name, None)
    return None if type(options).__name__ == "UnsetType" else options


def twirls(options: Any) -> bool:
    """Tell whether a sampler with these options randomises its circuits."""
    return any(option(options, f"twirling.enable_{what}") for what in ("gates", "measure"))


def _with_own_options(sampler: Any) -> Any:
    fresh = copy.copy(sampler)
    # The older, server-side sampler keeps its options behind a read-only property.
    name = "options" if "options" in vars(sampler) else "_options"
    setattr(fresh, name, copy.deepcopy(sampler.options))
    return fresh


class SamplerRunner(Runner[QiskitRows]):
    """Runs through a ``SamplerV2``, with one PUB for all rows that differ only in angles."""

    def __init__(self, device: SamplerDevice, table: CircuitTable) -> None:
        rows = device.compiled(table)
        super().__init__(rows, device.limits_for(rows))
        self._device, self._sampler, self._qubits = device, device.backend, table.qubits
        self._shares = {rows: (self.limits.circuit_share, self.limits.row_share)}
        self._spares_copies = journal().revision > 3
        if device.is_local_runtime and not _has_angles(table):
            self.limits = replace(self.limits, circuits=1)
        # A circuit for every shot would take a simulator hours, so it keeps its own twirling.
        self._shares_twirls = twirls(getattr(device.backend, "options", None)) and (
            not self.limits.randomises or journal().revision == 1
        )
        if self._shares_twirls and device.shares_lopsided_flips:
            warn(
                "This sampler twirls many shots with the same flips, and error bars take shots to "
                "be independent. With lopsided readout errors they are then too small. Set its "
                "twirling.shots_per_randomization to 1."
            )

    @contextmanager
    def together(self, jobs: int, seconds: float) -> Iterator[None]:
        """Let the provider treat the jobs in this block as one piece of work."""
        sampler, owner = self._sampler, self._device.owner
        context = nullcontext(sampler) if owner is None else owner.together(sampler, jobs, seconds)
        with context as self._sampler:
            try:
                yield
            finally:
                self._sampler = sampler

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Start one job."""
        device, sampler = self._device, self._sampler
        parts, seed = self._sent(rows, shots), int(rng.integers(SEED_RANGE))
        pubs = []
        for position, (template, _) in enumerate(parts):
            circuit = template.circuit.copy() if len(self.tables) > 1 else template.circuit
            circuit.metadata = {_POSITION: position}
            pubs.append((circuit, template.values) if template.values.size else circuit)
        if self.tables[0].returns_points:
            sampler = _with_own_options(sampler)
            sampler.options.execution.meas_type = "kerneled"
        if self.limits.randomises and not self._shares_twirls:
            sampler = device.with_a_twirl_for_each_shot(sampler, shots)
        if not device.is_local_runtime:
            job = device.reseeded(sampler, seed, self._qubits).run(pubs, shots=shots)
            wait = partial(self._wait, job.result, parts, shots)
            return Job(job.job_id(), wait, partial(is_done, job))
        # It starts every PUB of a job from the same seed, so each needs a job of its own.
        more = np.random.default_rng(seed).integers(SEED_RANGE, size=len(pubs) - 1)

        def results() -> list[Any]:
            samplers = (
                device.reseeded(sampler, pub_seed, self._qubits)
                for pub_seed in (seed, *more.tolist())
            )
            jobs = (
                seeded.run([pub], shots=shots) for seeded, pub in zip(samplers, pubs, strict=True)
            )
            return [result for job in jobs for result in job.result()]

        return Job(None, partial(self._wait, results, parts, shots))

    def fetch(
        self, job_id: str, rows: IntArray, shots: int, rng: np.random.Generator
    ) -> Job | None:
        """Return an earlier job, from its provider or a sampler's own ``retrieve_job``."""
        if (job := retrieved(self._device.job_finder, job_id)) is None:
            return None
        wait = partial(self._wait, job.result, self._sent(rows, shots), shots)
        return Job(job_id, wait, partial(is_done, job))

    def joined(self, others: Sequence[Self]) -> Self:
        whole = super().joined(others)
        whole._qubits = tuple({qubit for runner in (self, *others) for qubit in runner._qubits})
        whole._shares = dict(pair for runner in (self, *others) for pair in runner._shares.items())
        return whole

    def parts(self, rows: IntArray) -> IntArray:
        """Split a job that is too large to upload between its PUBs, and within one if need be."""
        parts = super().parts(rows)
        if not self.limits.circuit_share or self._upload(rows) <= 1:
            return parts
        times = np.empty(len(rows))
        for table, table_rows, places in self._stretches(rows):
            pubs = table.template_numbers(table_rows, repeats=self._is_spared(table))
            times[places] = (np.bincount(pubs, places) / np.bincount(pubs))[pubs]
        left = np.argsort(times, kind="stable")
        while len(left := left[self._fitting(rows, left) :]):
            parts[left] += 1
        return parts

    def _fitting(self, rows: IntArray, places: IntArray) -> int:
        """Return how many of the first places one job can hold, which is at least one."""
        return 1 + bisect.bisect(
            range(2, len(places) + 1), 1.0, key=lambda n: self._upload(rows[np.sort(places[:n])])
        )

    def _upload(self, rows: IntArray) -> float:
        """Return a job's bytes, as a share of the most that it may have."""
        total = 0.0
        for table, table_rows, _ in self._stretches(rows):
            pubs = 1 + table.template_numbers(table_rows, repeats=self._is_spared(table)).max()
            total += float(np.dot(self._shares[table], (pubs, len(table_rows))))
        return total

    def _is_spared(self, table: QiskitRows) -> bool:
        """Tell whether a job holds as few copies of a table's state as it can."""
        return self._spares_copies and self.limits.queues and table.is_large

    def _is_mixed(self, rows: IntArray) -> bool:
        return any(places[-1] - places[0] >= len(places) for *_, places in self.by_table(rows))

    def _stretches(self, rows: IntArray) -> Iterator[tuple[QiskitRows, IntArray, IntArray]]:
        """Yield as ``by_table`` does, but in stretches where the tables are mixed.

        A large state stays whole, so it comes between the early and the late stretches.
        """
        count = _STRETCHES if self._is_mixed(rows) else 1
        cuts = np.linspace(0, len(rows), count + 1).round()
        for table, table_rows, places in self.by_table(rows):
            edges = np.searchsorted(places, cuts[:0] if self._is_spared(table) else cuts)
            for stretch in filter(len, np.split(np.arange(len(table_rows)), edges)):
                yield table, table_rows[stretch], places[stretch]

    def _sent(self, rows: IntArray, shots: int) -> list[tuple[Template, QiskitRows]]:
        """Return a job's PUBs in the order of sending. The local runtime runs each on its own."""
        pubs, owner = self._pubs(rows), self._device.owner
        if owner is None or self._device.is_local_runtime:
            return pubs
        overrides = option(self._device._options, "run_options")
        order = owner.sending_order([template.circuit for template, _ in pubs], shots, overrides)
        return [pubs[at] for at in order]

    def _pubs(self, rows: IntArray) -> list[tuple[Template, QiskitRows]]:
        """Return a job's PUBs. Tables that are mixed in the job are mixed in these too."""
        pubs = [
            (replace(template, places=places[template.places]), table)
            for table, table_rows, places in self._stretches(rows)
            for template in table.templates(table_rows, repeats=self._is_spared(table))
        ]
        return sorted(pubs, key=lambda pub: pub[0].places.mean()) if self._is_mixed(rows) else pubs

    def _wait(self, result: Any, parts: list[tuple[Template, QiskitRows]], shots: int) -> Bits:
        results = list(result())
        tags = [
            (result.metadata.get("circuit_metadata") or {}).get(_POSITION) for result in results
        ]
        read = _kerneled if self.tables[0].returns_points else unpacked
        returned = [
            {name: read(array) for name, array in result.data.items()} for result in results
        ]
        width, blocks = max(sum(table.registers.values()) for table in self.tables), []
        with salvaging(returned):
            in_order = in_sent_order(returned, tags, range(len(parts)))
            for registers, (template, table) in zip(in_order, parts, strict=True):
                bits = np.concatenate([registers[name] for name in table.registers], axis=-1)
                bits = bits.reshape(-1, *bits.shape[-2:])
                # Twirling rounds the shots up to whole randomisations.
                bits = bits[:, :shots] if self._shares_twirls else bits
                require_all("circuits", len(bits), len(template.places))
                require_all("shots", bits.shape[1], shots)
                blocks.append(widened(bits, width))
        return np.concatenate(blocks)[job_order([template for template, _ in parts])]


def _kerneled(register: Any) -> Any:
    if not are_points(register):
        raise BackendError("The sampler returned bits where IQ points were asked for; check it.")
    return register


def _has_angles(table: CircuitTable) -> bool:
    """Tell whether a table's rows differ in angles, and not in their gates or not at all."""
    rows = table.preparations
    if not isinstance(rows, StateRows):
        return not isinstance(rows, list)
    return len(rows.values) > 1 or any(layer.qubits for layer in table.rotations)
