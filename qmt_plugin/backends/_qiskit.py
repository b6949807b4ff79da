"""Any of Qiskit's backends, through its own ``run``."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from qiskit.transpiler import Target

from qmt_plugin.backends._device import PortableDevice
from qmt_plugin.backends._provider import experiments_of, is_done, retrieved
from qmt_plugin.base._errors import warn
from qmt_plugin.base._types import Bits, Group, IntArray, Sdk
from qmt_plugin.circuits._aer_order import sound_order
from qmt_plugin.circuits._capabilities import DYNAMIC, Capabilities
from qmt_plugin.circuits._editing import on_measured_clbits
from qmt_plugin.circuits._instructions import is_provider_variant, operation_names
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.circuits._to_qiskit import QiskitRows, circuit_name, named
from qmt_plugin.circuits._translation import without_broken_gates
from qmt_plugin.jobs._journal import journal, salvaging
from qmt_plugin.jobs._runner import Job, Limits, Runner, require_all
from qmt_plugin.operators._outcomes import outcome_index

# Jobs take long runs of consecutive seeds, so their first seeds are drawn from a wide range.
SEED_RANGE = 2**62
# Aer binds these rightly. It ignores the values for most controlled rotations, and any sampler may
# have Aer inside.
BINDABLE = frozenset({"p", "r", "rx", "ry", "rz", "u", "u1", "u2", "u3"})
# On a device these take only some angles, into which a transpiler can fold numbers alone.
BINDABLE_PAIRS = frozenset({"rxx", "ryy", "rzx", "rzz"})
# When Aer goes shot by shot, shot j of circuit k is seeded with seed + 2113 k + j. With more shots
# than that, neighbouring circuits share random numbers.
_AER_SEED_STRIDE = 2113


class PortableQiskit(PortableDevice):
    """No backend in particular, for Qiskit circuits that a user runs."""

    sdk: ClassVar[Sdk] = "qiskit"
    has_pulse_styles = True

    def circuits(self, table: CircuitTable) -> list[Any]:
        return QiskitRows(table, self.capabilities).circuits(np.arange(len(table)))


class QiskitDevice(PortableQiskit):
    """A ``BackendV2`` of any provider."""

    @property
    def name(self) -> str:
        """The backend's name."""
        return self.backend.name

    @property
    def is_simulator(self) -> bool:
        return hasattr(self.backend.options, "seed_simulator")

    @property
    def is_remote(self) -> bool:
        return not self.has_stock_run

    @property
    def has_stock_run(self) -> bool:
        """Whether its ``run`` is that of Qiskit's own simulators, and so holds no surprises."""
        return self.is_simulator and is_stock(self.backend.run)

    @cached_property
    def capabilities(self) -> Capabilities:
        target: Target = self.backend.target
        qubits = tuple(range(target.num_qubits or 0))
        # A simulated device lists its model's other detectors and resets, and cannot run them.
        variants = filter(is_provider_variant, target)
        working, broken = without_broken_gates(target)
        return Capabilities(
            name=self.name,
            target=working,
            qubits=qubits,
            # A faulty qubit keeps its number, and loses its instructions.
            faulty=frozenset(
                q for q in qubits if not target.instruction_supported("measure", (q,))
            ),
            broken=broken,
            owner=self.backend if qubits else None,
            unusable=frozenset(variants if self.has_stock_run else ()),
            bindable=BINDABLE if qubits else BINDABLE | BINDABLE_PAIRS,
            ignored_delays=frozenset({"expr"} if self.has_stock_run and not qubits else ()),
            simulated=self.is_simulator,
            virtual_z=not self.has_stock_run,
            reads_twice=self.reads_twice,
        )

    @property
    def reads_twice(self) -> bool:
        """Whether it reads in mid-circuit. No target says so, but these instructions need it."""
        is_dynamic = any(name in self.backend.target for name in DYNAMIC)
        return is_dynamic and getattr(self._configuration, "multi_meas_enabled", True)

    @property
    def _configuration(self) -> Any:
        return self.backend.configuration() if hasattr(self.backend, "configuration") else None

    @cached_property
    def limits(self) -> Limits:
        """What one job may hold."""
        backend = self.backend
        shot_range = getattr(backend.options, "validator", {}).get("shots")
        caps = [
            Limits.shots,
            getattr(backend, "max_shots", None),
            getattr(backend, "MAX_SHOTS", None),
            getattr(self._configuration, "max_shots", None),
            shot_range[1] if isinstance(shot_range, tuple) else None,
            _AER_SEED_STRIDE if self.is_simulator else None,
        ]
        return Limits(
            circuits=backend.max_circuits or Limits.circuits,
            shots=int(min(filter(None, caps))),
            # A plain simulator starts a job in no time, and one of a device takes seconds.
            job_load=4000
            if self.has_stock_run and not self.capabilities.owner
            else Limits.job_load,
            drifts=self.is_remote,
            queues=self.is_remote,
            keeps_jobs=hasattr(backend, "retrieve_job"),
        )

    def limits_for(self, rows: QiskitRows, sampler_options: Any = None) -> Limits:
        """Return what one job of these circuits may hold."""
        return self.limits

    @property
    def run_options(self) -> dict[str, Any]:
        """What its ``run`` needs beside the shots."""
        return {}

    def sending_order(
        self, circuits: Sequence[Any], shots: int, overrides: Any = None
    ) -> list[int]:
        """Return the order in which to send a job's circuits, given a sampler's run options."""
        if self.has_kraus_noise(circuits, overrides or {}):
            return sound_order(circuits, shots)
        return list(range(len(circuits)))

    def has_kraus_noise(self, circuits: Sequence[Any], overrides: Mapping[str, Any]) -> bool:
        """Tell whether Aer may simulate these circuits with noise that is no mixture of gates."""
        return self.is_simulator and self.backend.target.qubit_properties is not None

    def whole_counts(self, counts: Mapping[str, int], shots: int) -> Mapping[str, int]:
        """Return a circuit's counts, mended where the provider is known to round them."""
        return counts

    def runner(self, table: CircuitTable) -> Runner[Any]:
        return BackendRunner(self, table)

    def circuits(self, table: CircuitTable) -> list[Any]:
        """Return every row as a new circuit, with the very measurement that was asked for."""
        gates = frozenset(n for n in self.capabilities.unusable if not is_provider_variant(n))
        listed = replace(self.capabilities, unusable=gates)
        return QiskitRows(table, listed).circuits(np.arange(len(table)))

    def compiled(self, table: CircuitTable) -> QiskitRows:
        """Return a table's rows for running, and warn of what will not show in their shots."""
        names = {table.measurement.instruction, *operation_names(table.measurement.body)}
        for name in sorted(self.capabilities.unusable & names):
            if is_provider_variant(name):
                warn(
                    f"{self.name} is simulated, and has no noise for {name!r}. That runs as the "
                    f"plain {name.partition('_')[0]!r}, whose errors the result will show."
                )
        return QiskitRows(table, self.capabilities)

    def readout_settings(self, qubits: Group, overrides: Any = None) -> list[Any]:
        """Return its noise and its reset, which a sampler's run options can override."""
        reset = {
            name: (overrides or {}).get(name, getattr(self.backend.options, name, None))
            for name in ("init_qubits", "rep_delay")
        }
        changed = {name: value for name, value in reset.items() if value not in (None, True)}
        return [*self.simulated_noise(qubits, overrides), *changed.items()]

    def simulated_noise(self, qubits: Group, overrides: Any = None) -> list[Any]:
        """Return a simulated device's readout errors. It has no noise model until its first job."""
        if not self.is_simulator:
            return []
        readouts = self.backend.target.get("measure", {})
        return [getattr(readouts.get((qubit,)), "error", None) for qubit in qubits]

    def first_revision_ties(self, qubits: Group) -> list[tuple[str, list[Any]]]:
        names = (self.name, f"BackendSamplerV2({self.name})", f"SamplerV2({self.name})")
        return list(zip(names, [self.simulated_noise(qubits)] * len(names), strict=True))

    def together(self, sampler: Any, jobs: int, seconds: float) -> AbstractContextManager[Any]:
        """Return the context in which a sampler's jobs are submitted, with the sampler to use."""
        return nullcontext(sampler)

    @property
    def in_local_runtime(self) -> "QiskitDevice":
        """What the runtime's sampler simulates when it is given this backend."""
        return self

    def job_finder(self, sampler: Any) -> Any:
        """Return the function that finds a sampler's job on this backend by its id, if any."""
        return getattr(sampler, "retrieve_job", None)

    def simulator_of(self, qubits: Group) -> Any:
        """Return a backend that runs as this one does on some qubits, and may start faster."""
        return self.backend


class BackendRunner(Runner[QiskitRows]):
    """Runs through ``backend.run``, which keeps a simulated device's lopsided readout errors."""

    def __init__(self, device: QiskitDevice, table: CircuitTable) -> None:
        rows = device.compiled(table)
        super().__init__(rows, device.limits_for(rows))
        self._device, self._backend = device, device.backend
        # Braket leaves unused clbits out of its keys, so no provider is sent any.
        measurement, self._clbits = table.measurement, None
        is_sparse = len(measurement.readout) < measurement.num_clbits
        is_plain = not any(step.clbits or step.is_control_flow() for step in measurement.body.data)
        if is_sparse and is_plain and not device.is_simulator and journal().revision > 1:
            self._clbits = list(measurement.readout)

    def circuits(self, rows: IntArray) -> list[Any]:
        """Return a new circuit for each of these rows."""
        return named(self.gathered(rows, QiskitRows.circuits))

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Start one job."""
        circuits = self.circuits(rows)
        if self._clbits is not None:
            circuits = list(map(on_measured_clbits, circuits))
        order = self._device.sending_order(circuits, shots)
        job = self._backend.run([circuits[k] for k in order], **self._options(rows, shots, rng))
        wait = partial(self._wait, job, order, shots, rng)
        return Job(job.job_id(), wait, partial(is_done, job))

    def fetch(
        self, job_id: str, rows: IntArray, shots: int, rng: np.random.Generator
    ) -> Job | None:
        """Return an earlier job, if the backend has ``retrieve_job``."""
        if (job := retrieved(getattr(self._backend, "retrieve_job", None), job_id)) is None:
            return None
        order = list(range(len(rows)))
        if self._device.is_simulator:
            order = self._device.sending_order(self.circuits(rows), shots)
        return Job(job_id, partial(self._wait, job, order, shots, rng), partial(is_done, job))

    def _options(self, rows: IntArray, shots: int, rng: np.random.Generator) -> dict[str, Any]:
        options = {"shots": shots, **self._device.run_options}
        if self._device.is_simulator:
            options["seed_simulator"] = int(rng.integers(SEED_RANGE))
        return options

    def _wait(self, job: Any, order: list[int], shots: int, rng: np.random.Generator) -> Bits:
        parts = experiments_of(job.result(), [circuit_name(place) for place in order])
        return self._bits([parts[at] for at in np.argsort(order)], shots, rng)

    def _bits(self, parts: Sequence[Any], shots: int, rng: np.random.Generator) -> Bits:
        with salvaging([getattr(part.data, "counts", None) for part in parts]):
            counts = [self._device.whole_counts(part.data.counts, shots) for part in parts]
            bits = shuffled_shots(
                counts, shots, max(table.num_clbits for table in self.tables), rng
            )
        if self._clbits is not None:
            read, bits = bits[..., : len(self._clbits)], np.zeros_like(bits)
            bits[..., self._clbits] = read
        # A state's own clbits come after those of the measurement.
        return bits[..., : max(sum(table.registers.values()) for table in self.tables)]


def is_stock(run: Any) -> bool:
    """Tell whether a ``run`` method is Qiskit's own, and no user's or other provider's."""
    package = (getattr(run, "__module__", None) or "").partition(".")[0]
    return package in ("qiskit", "qiskit_aer", "qiskit_ibm_runtime")


def shuffled_shots(
    counts: Sequence[Mapping[str, int]], shots: int, num_clbits: int, rng: np.random.Generator
) -> Bits:
    """Spell counts out as shots, which is far cheaper than asking Qiskit for a string per shot."""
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
