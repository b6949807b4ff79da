"""Runners for Qiskit's backends and samplers."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from qmt_plugin._errors import InputError, QMTWarning
from qmt_plugin._extras import is_instance
from qmt_plugin._types import Bits, IntArray
from qmt_plugin.backends._provider import checked_backend, experiments_of, ordered, retrieved
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.circuits._to_qiskit import QiskitRows
from qmt_plugin.jobs._journal import salvaging
from qmt_plugin.jobs._runner import Job, Limits, Runner, require_all
from qmt_plugin.operators._outcomes import outcome_index

# When Aer goes shot by shot, shot j of circuit k is seeded with seed + 2113 k + j. With more shots
# than that, neighbouring circuits share random numbers.
_AER_SEED_STRIDE = 2113
# Jobs take long runs of consecutive seeds, so their first seeds are drawn from a wide range.
_SEED_RANGE = 2**62
# From here on, Aer's threads do better to share the circuits than to start anew inside each one.
_AER_MANY_CIRCUITS = 64
# The key in a circuit's metadata by which its result is recognised.
_POSITION = "qmt_position"


def qiskit_runner(backend: BackendV2 | BaseSamplerV2, program: CircuitTable) -> Runner:
    """Return the runner that suits a backend or a sampler."""
    if _is_ibm_device(backend):
        # IBM's devices take work only through a primitive.
        from qiskit_ibm_runtime import SamplerV2

        backend = SamplerV2(mode=backend)
    if isinstance(backend, BaseSamplerV2):
        return SamplerRunner(backend, program)
    return BackendRunner(backend, program)


class BackendRunner:
    """Runs through ``backend.run``, which keeps a simulated device's lopsided readout errors."""

    def __init__(self, backend: BackendV2, program: CircuitTable) -> None:
        self._backend = backend
        self._rows = QiskitRows(program, backend)
        self._num_clbits = program.measurement.num_clbits
        on_aer = is_instance(backend, "qiskit_aer", "AerSimulator")
        self._binds = on_aer and self._rows.template is not None
        self.limits = _limits(backend)
        _warn_of_joint_readout_errors(backend)

    def circuits(self, rows: IntArray) -> list[Any]:
        """Return a new circuit for each of these rows."""
        return self._rows.circuits(rows)

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Start one job."""
        options: dict[str, Any] = {"shots": shots}
        if is_simulator(self._backend):
            options["seed_simulator"] = int(rng.integers(_SEED_RANGE))
        template, names = self._rows.template, None
        on_aer = is_instance(self._backend, "qiskit_aer", "AerSimulator")
        many = len(rows) >= _AER_MANY_CIRCUITS
        if on_aer and many and self._backend.options.max_parallel_experiments is None:
            options["max_parallel_experiments"] = 0
        if template is not None and self._binds:
            # Aer binds in C++, which is faster than handing it one circuit per row.
            columns = self._rows.values(rows).T.tolist()
            binds = dict(zip(template.parameters, columns, strict=True))
            job = self._backend.run([template], parameter_binds=[binds], **options)
        else:
            circuits = self.circuits(rows)
            names = [circuit.name for circuit in circuits]
            job = self._backend.run(circuits, **options)
        return Job(job.job_id(), partial(self._wait, job, names, shots, rng))

    def fetch(
        self, job_id: str, rows: IntArray, shots: int, rng: np.random.Generator
    ) -> Job | None:
        """Return an earlier job, if the backend has ``retrieve_job``."""
        job = retrieved(getattr(self._backend, "retrieve_job", None), job_id)
        names = None if self._binds else [circuit.name for circuit in self.circuits(rows)]
        return None if job is None else Job(job_id, partial(self._wait, job, names, shots, rng))

    def _wait(
        self, job: Any, names: list[str] | None, shots: int, rng: np.random.Generator
    ) -> Bits:
        bits = _shuffled_shots(self._counts(job, names), shots, self._rows.num_clbits, rng)
        # A state's own clbits come after those of the measurement.
        return bits[..., : self._num_clbits]

    @staticmethod
    def _counts(job: Any, names: list[str] | None) -> list[Mapping[str, int]]:
        return [part.data.counts for part in experiments_of(job.result(), names)]


class SamplerRunner:
    """Runs through a ``SamplerV2``, as one PUB wherever the rows allow it."""

    def __init__(self, sampler: BaseSamplerV2, program: CircuitTable) -> None:
        backend = backend_of(sampler)
        if isinstance(sampler, StatevectorSampler):
            # Its qubits are all alike, and it would simulate the idle ones too.
            program = replace(program, qubits=tuple(range(len(program.qubits))))
        for block in program.blocks:
            if backend is None and block.has_aer_noise:
                raise InputError(
                    f"{block.noun} holds Aer's noise instructions, which {type(sampler).__name__} "
                    "cannot apply. Run it on Aer."
                )
        self._sampler = sampler
        self._rows = QiskitRows(program, backend)
        self._registers = program.measurement.registers
        self.limits = Limits() if backend is None else _limits(backend)
        _warn_of_joint_readout_errors(backend)
        if self._rows.template is None and _is_local_runtime(sampler):
            # It starts every PUB of a job from the same seed.
            self.limits = replace(self.limits, circuits=1)

    def circuits(self, rows: IntArray) -> list[Any]:
        """Return a new circuit for each of these rows."""
        return self._rows.circuits(rows)

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Start one job."""
        template = self._rows.template
        pubs: list[Any]
        if template is None:
            pubs = self.circuits(rows)
            for position, circuit in enumerate(pubs):
                circuit.metadata = {_POSITION: position}
        else:
            pubs = [(template, self._rows.values(rows))]
        job = _reseeded(self._sampler, int(rng.integers(_SEED_RANGE))).run(pubs, shots=shots)
        return Job(job.job_id(), partial(self._wait, job, len(pubs), shots))

    def fetch(
        self, job_id: str, rows: IntArray, shots: int, rng: np.random.Generator
    ) -> Job | None:
        """Return an earlier job, from IBM's service or a sampler's own ``retrieve_job``."""
        find = getattr(self._sampler, "retrieve_job", None)
        backend: Any = backend_of(self._sampler)
        if _is_ibm_device(backend):
            find = backend.service.job
        job = retrieved(find, job_id)
        pubs = len(rows) if self._rows.template is None else 1
        return None if job is None else Job(job_id, partial(self._wait, job, pubs, shots))

    def _wait(self, job: Any, num_pubs: int, shots: int) -> Bits:
        results = list(job.result())
        parts = [pub_bits(result, self._registers) for result in results]
        tags = [(one.metadata.get("circuit_metadata") or {}).get(_POSITION) for one in results]
        with salvaging(parts):
            for part in parts:
                require_all("shots", part.shape[1], shots)
            return np.concatenate(ordered(parts, tags, range(num_pubs)))


def pub_bits(pub_result: Any, registers: Mapping[str, int]) -> Bits:
    """Return the shots in a sampler's result for one PUB, with its registers side by side."""
    columns = []
    for name, size in registers.items():
        packed = pub_result.data[name].array
        bits = np.unpackbits(packed[..., ::-1], axis=-1, count=size, bitorder="little")
        columns.append(bits.reshape(-1, packed.shape[-2], size))
    return np.concatenate(columns, axis=-1)


def _shuffled_shots(
    counts: Sequence[Mapping[str, int]], shots: int, num_clbits: int, rng: np.random.Generator
) -> Bits:
    """Spell counts out as shots, which is far cheaper than asking Qiskit for a string per shot."""
    with salvaging(counts):
        for table in counts:
            require_all("shots", sum(table.values()), shots)
    # Sorted, so that a seed fixes the shots in whatever order a backend lists its outcomes.
    entries = [entry for table in counts for entry in sorted(table.items())]
    numbers: dict[str, int] = {}
    drawn = np.repeat(
        [numbers.setdefault(key, len(numbers)) for key, _ in entries],
        [count for _, count in entries],
    ).reshape(len(counts), shots)
    # In random order, the first few shots of a circuit are a fair sample too.
    rng.permuted(drawn, axis=1, out=drawn)
    size = -(-num_clbits // 8)
    packed = b"".join(outcome_index(key, num_clbits).to_bytes(size, "little") for key in numbers)
    outcomes = np.frombuffer(packed, dtype=np.uint8).reshape(-1, size)
    return np.unpackbits(outcomes, axis=1, count=num_clbits, bitorder="little").take(drawn, axis=0)


def _is_ibm_device(backend: object) -> bool:
    return is_instance(backend, "qiskit_ibm_runtime", "IBMBackend")


def is_simulator(backend: BackendV2 | None) -> bool:
    """Tell whether a backend draws its shots from a seed."""
    # IBM's devices list the option too.
    takes_seed = backend is not None and hasattr(backend.options, "seed_simulator")
    return takes_seed and not _is_ibm_device(backend)


def _is_local_runtime(sampler: BaseSamplerV2) -> bool:
    """Tell whether this is a sampler of qiskit-ibm-runtime that simulates."""
    has_options = hasattr(getattr(sampler, "options", None), "simulator")
    return has_options and is_simulator(backend_of(sampler))


def backend_of(sampler: BackendV2 | BaseSamplerV2) -> BackendV2 | None:
    """Return the backend behind a sampler, if it has one. A backend is its own."""
    if isinstance(sampler, BackendV2):
        return sampler
    # It is a property in Qiskit, a method in qiskit-ibm-runtime, and private in Aer.
    backend = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None


def _warn_of_joint_readout_errors(backend: BackendV2 | None) -> None:
    model = getattr(getattr(backend, "options", None), "noise_model", None)
    joint = [qubits for qubits in getattr(model, "_local_readout_errors", ()) if len(qubits) > 1]
    if joint:
        warnings.warn(
            f"Aer does not apply the noise model's joint readout errors on {joint} to ordinary "
            "measurements, so the result will not show them. Use a SimulatedDetector for those.",
            QMTWarning,
            stacklevel=2,
        )


def _limits(backend: BackendV2) -> Limits:
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    shot_range = getattr(backend.options, "validator", {}).get("shots")
    caps = [
        Limits.shots,
        getattr(backend, "max_shots", None),
        getattr(configuration, "max_shots", None),
        shot_range[1] if isinstance(shot_range, tuple) else None,
        _AER_SEED_STRIDE if is_simulator(backend) else None,
    ]
    return Limits(backend.max_circuits or Limits.circuits, int(min(filter(None, caps))))


def _reseeded(sampler: BaseSamplerV2, seed: int) -> BaseSamplerV2:
    """Return a copy with a new seed, because a seeded sampler replays its stream in every job."""
    fresh = copy.copy(sampler)
    if isinstance(sampler, StatevectorSampler):
        # Given a number, it would restart the stream for every row.
        fresh._seed = np.random.default_rng(seed)
    elif is_instance(sampler, "qiskit_aer.primitives", "SamplerV2"):
        fresh._seed = seed
    elif isinstance(sampler, BackendSamplerV2):
        fresh._backend = checked_backend(sampler.backend)
        if is_simulator(sampler.backend):
            fresh._options = replace(sampler.options, seed_simulator=seed)
    elif _is_local_runtime(sampler):
        # The older, server-side sampler keeps its options behind a read-only property.
        attribute = "options" if "options" in vars(sampler) else "_options"
        setattr(fresh, attribute, copy.deepcopy(sampler.options))
        fresh.options.simulator.seed_simulator = seed
    elif isinstance(getattr(sampler, "seed", None), int):
        raise InputError(
            f"{type(sampler).__name__} has the fixed seed {sampler.seed}, so probes could share "
            "random numbers. Make it without a seed."
        )
    else:
        return sampler
    return fresh
