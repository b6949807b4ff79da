"""Qiskit's samplers."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from qmt_plugin._errors import InputError
from qmt_plugin._extras import is_instance
from qmt_plugin._types import Bits, Group, IntArray
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.backends._provider import checked_backend, in_sent_order, retrieved
from qmt_plugin.backends._qiskit import (
    BINDABLE,
    BINDABLE_PAIRS,
    SEED_RANGE,
    PortableQiskit,
    QiskitDevice,
)
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._to_qiskit import QiskitRows, Template, job_order
from qmt_plugin.jobs._journal import salvaging
from qmt_plugin.jobs._runner import Job, Limits, Runner, require_all
from qmt_plugin.readout._shots import unpacked

# The key in a circuit's metadata by which its result is recognised.
_POSITION = "qmt_position"


class SamplerDevice(PortableQiskit):
    """A ``SamplerV2``.

    Attributes:
        owner: The backend behind it, if it shows one.
    """

    def __init__(self, sampler: Any, owner: QiskitDevice | None = None) -> None:
        super().__init__(sampler)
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
    def is_local_runtime(self) -> bool:
        """Whether this is a sampler of qiskit-ibm-runtime that simulates."""
        simulates = self.owner is not None and self.owner.is_simulator
        return simulates and hasattr(self._options, "simulator")

    @cached_property
    def capabilities(self) -> Capabilities:
        """Its qubits and instructions."""
        if self.owner is not None:
            return self.owner.capabilities
        exact = isinstance(self.backend, StatevectorSampler)
        # That one would draw the outcome of a reset once for all shots.
        return Capabilities(
            type(self.backend).__name__,
            bindable=BINDABLE | BINDABLE_PAIRS if exact else BINDABLE,
            ignored_delays=frozenset({"expr"} if exact else ()),
            simulated=exact,
            virtual_z=not exact,
            unitary=exact,
        )

    def runner(self, table: CircuitTable) -> Runner:
        """Compile a table, and refuse whatever the device cannot run."""
        return SamplerRunner(self, table)

    def circuits(self, table: CircuitTable) -> list[Any]:
        """Return every row as a new circuit, as it would be run."""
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

    def readout_settings(self, qubits: Group) -> list[Any]:
        """Return its backend's simulated noise, and its own twirling."""
        overrides = getattr(self._options, "run_options", None)
        facts = [] if self.owner is None else self.owner.readout_settings(qubits, overrides)
        return facts + ([self._options.twirling] if hasattr(self._options, "twirling") else [])

    def reseeded(self, seed: int, qubits: Group) -> Any:
        """Return a copy with a new seed, since a seeded sampler replays its stream in every job."""
        sampler = self.backend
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
            if "options" in vars(sampler):
                fresh.options = copy.deepcopy(sampler.options)
                fresh._backend = self.owner.simulator_of(qubits)
            else:
                # The older, server-side sampler keeps its options behind a read-only property.
                fresh._options = copy.deepcopy(sampler.options)
            fresh.options.simulator.seed_simulator = seed
        elif isinstance(getattr(sampler, "seed", None), int):
            raise InputError(
                f"{type(sampler).__name__} has the fixed seed {sampler.seed}, so probes could "
                "share random numbers. Make it without a seed."
            )
        else:
            return sampler
        return fresh


class SamplerRunner:
    """Runs through a ``SamplerV2``, with one PUB for all rows that differ only in angles."""

    def __init__(self, device: SamplerDevice, table: CircuitTable) -> None:
        self._device, self._qubits = device, table.qubits
        self._rows, self._registers = device.compiled(table), list(table.measurement.registers)
        self.limits = Limits() if device.owner is None else device.owner.limits
        if device.is_local_runtime and not _has_angles(table):
            self.limits = replace(self.limits, circuits=1)

    def circuits(self, rows: IntArray) -> list[Any]:
        """Return a new circuit for each of these rows."""
        return self._rows.circuits(rows)

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Start one job."""
        templates, seed = self._rows.templates(rows), int(rng.integers(SEED_RANGE))
        pubs = []
        for position, one in enumerate(templates):
            one.circuit.metadata = {_POSITION: position}
            pubs.append((one.circuit, one.values) if one.values.size else one.circuit)
        if not self._device.is_local_runtime:
            job = self._device.reseeded(seed, self._qubits).run(pubs, shots=shots)
            return Job(job.job_id(), partial(self._wait, job.result, templates, shots))
        # It starts every PUB of a job from the same seed, so each needs a job of its own.
        seeds = [
            seed,
            *np.random.default_rng(seed).integers(SEED_RANGE, size=len(pubs) - 1).tolist(),
        ]

        def results() -> list[Any]:
            samplers = (self._device.reseeded(own, self._qubits) for own in seeds)
            jobs = (one.run([pub], shots=shots) for one, pub in zip(samplers, pubs, strict=True))
            return [result for job in jobs for result in job.result()]

        return Job(None, partial(self._wait, results, templates, shots))

    def fetch(
        self, job_id: str, rows: IntArray, shots: int, rng: np.random.Generator
    ) -> Job | None:
        """Return an earlier job, from its provider or a sampler's own ``retrieve_job``."""
        sampler, owner = self._device.backend, self._device.owner
        find = (
            getattr(sampler, "retrieve_job", None) if owner is None else owner.job_finder(sampler)
        )
        if (job := retrieved(find, job_id)) is None:
            return None
        return Job(job_id, partial(self._wait, job.result, self._rows.templates(rows), shots))

    def _wait(self, result: Any, templates: list[Template], shots: int) -> Bits:
        results = list(result())
        parts = [self._bits(one) for one in results]
        tags = [(one.metadata.get("circuit_metadata") or {}).get(_POSITION) for one in results]
        with salvaging(parts):
            parts = in_sent_order(parts, tags, range(len(templates)))
            for part, template in zip(parts, templates, strict=True):
                require_all("circuits", len(part), len(template.places))
                require_all("shots", part.shape[1], shots)
        return np.concatenate(parts)[job_order(templates)]

    def _bits(self, pub_result: Any) -> Bits:
        bits = np.concatenate(
            [unpacked(pub_result.data[name]) for name in self._registers], axis=-1
        )
        return bits.reshape(-1, *bits.shape[-2:])


def _has_angles(table: CircuitTable) -> bool:
    """Tell whether a table's rows differ in angles, and not in their gates or not at all."""
    rows = table.preparations
    if not isinstance(rows, StateRows):
        return not isinstance(rows, list)
    return len(rows.values) > 1 or any(layer.qubits for layer in table.rotations)
