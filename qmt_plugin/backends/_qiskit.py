"""Any of Qiskit's backends, through its own ``run``."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from qiskit.transpiler import Target

from qmt_plugin._errors import InputError, QMTWarning
from qmt_plugin._types import Bits, Group, IntArray, Sdk
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.backends._provider import experiments_of, retrieved
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._instructions import is_provider_variant, operation_names
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.circuits._to_qiskit import QiskitRows, circuit_name
from qmt_plugin.jobs._journal import salvaging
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


class PortableQiskit(CircuitDevice):
    """No backend in particular, for Qiskit circuits that a user runs."""

    sdk: ClassVar[Sdk] = "qiskit"
    has_pulse_styles = True

    @property
    def name(self) -> str:
        """What a calibration from such circuits calls its backend."""
        return "an unnamed backend"

    def runner(self, table: CircuitTable) -> Runner:
        """Refuse, since there is nothing to run on."""
        raise InputError("There is no backend to run on; give one.")

    def circuits(self, table: CircuitTable) -> list[Any]:
        """Return every row as a new circuit, as it would be run."""
        return QiskitRows(table, self.capabilities).circuits(np.arange(len(table)))


class QiskitDevice(PortableQiskit):
    """A ``BackendV2`` of any provider."""

    @property
    def name(self) -> str:
        """The backend's name."""
        return self.backend.name

    @property
    def is_simulator(self) -> bool:
        """Whether it draws its shots from a seed."""
        return hasattr(self.backend.options, "seed_simulator")

    @property
    def has_stock_run(self) -> bool:
        """Whether its ``run`` is that of Qiskit's own simulators, and so holds no surprises."""
        package = getattr(self.backend.run, "__module__", "").partition(".")[0]
        return self.is_simulator and package in ("qiskit", "qiskit_aer", "qiskit_ibm_runtime")

    @cached_property
    def capabilities(self) -> Capabilities:
        """Its qubits and instructions."""
        target: Target = self.backend.target
        qubits = tuple(range(target.num_qubits or 0))
        # A simulated device lists its model's other detectors and resets, and cannot run them.
        variants = filter(is_provider_variant, target)
        return Capabilities(
            self.name,
            target,
            qubits,
            self.backend if qubits else None,
            frozenset(variants if self.has_stock_run else ()),
            BINDABLE if qubits else BINDABLE | BINDABLE_PAIRS,
            frozenset({"expr"} if self.has_stock_run and not qubits else ()),
            self.is_simulator,
            virtual_z=not self.has_stock_run,
        )

    @cached_property
    def limits(self) -> Limits:
        """What one job may hold."""
        backend = self.backend
        configuration = backend.configuration() if hasattr(backend, "configuration") else None
        shot_range = getattr(backend.options, "validator", {}).get("shots")
        caps = [
            Limits.shots,
            getattr(backend, "max_shots", None),
            getattr(configuration, "max_shots", None),
            shot_range[1] if isinstance(shot_range, tuple) else None,
            _AER_SEED_STRIDE if self.is_simulator else None,
        ]
        return Limits(backend.max_circuits or Limits.circuits, int(min(filter(None, caps))))

    def runner(self, table: CircuitTable) -> Runner:
        """Compile a table, and refuse whatever the device cannot run."""
        return BackendRunner(self, table)

    def circuits(self, table: CircuitTable) -> list[Any]:
        """Return every row as a new circuit, with the very measurement that was asked for."""
        gates = frozenset(n for n in self.capabilities.unusable if not is_provider_variant(n))
        listed = replace(self.capabilities, unusable=gates)
        return QiskitRows(table, listed).circuits(np.arange(len(table)))

    def compiled(self, table: CircuitTable) -> QiskitRows:
        """Return a table's rows for running, and warn of what will not show in their shots."""
        for name in sorted(self.capabilities.unusable & operation_names(table.measurement.body)):
            if is_provider_variant(name):
                warnings.warn(
                    f"{self.name} is simulated, and has no noise for {name!r}. That runs as the "
                    f"plain {name.partition('_')[0]!r}, whose errors the result will show.",
                    QMTWarning,
                    stacklevel=2,
                )
        return QiskitRows(table, self.capabilities)

    def readout_settings(self, qubits: Group, overrides: Any = None) -> list[Any]:
        """Return a simulated device's readout errors. It has no noise model until its first job."""
        if not self.is_simulator:
            return []
        readouts = self.backend.target.get("measure", {})
        return [getattr(readouts.get((qubit,)), "error", None) for qubit in qubits]

    def job_finder(self, sampler: Any) -> Any:
        """Return the function that finds a sampler's job on this backend by its id, if any."""
        return getattr(sampler, "retrieve_job", None)

    def simulator_of(self, qubits: Group) -> Any:
        """Return a backend that runs as this one does on some qubits, and may start faster."""
        return self.backend


class BackendRunner:
    """Runs through ``backend.run``, which keeps a simulated device's lopsided readout errors."""

    def __init__(self, device: QiskitDevice, table: CircuitTable) -> None:
        self._device, self._backend, self.limits = device, device.backend, device.limits
        self._rows = device.compiled(table)
        self._num_clbits = table.measurement.num_clbits

    def circuits(self, rows: IntArray) -> list[Any]:
        """Return a new circuit for each of these rows."""
        return self._rows.circuits(rows)

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Start one job."""
        job = self._backend.run(self.circuits(rows), **self._options(rows, shots, rng))
        return Job(job.job_id(), partial(self._wait, job, len(rows), shots, rng))

    def fetch(
        self, job_id: str, rows: IntArray, shots: int, rng: np.random.Generator
    ) -> Job | None:
        """Return an earlier job, if the backend has ``retrieve_job``."""
        job = retrieved(getattr(self._backend, "retrieve_job", None), job_id)
        return None if job is None else Job(job_id, partial(self._wait, job, len(rows), shots, rng))

    def _options(self, rows: IntArray, shots: int, rng: np.random.Generator) -> dict[str, Any]:
        if not self._device.is_simulator:
            return {"shots": shots}
        return {"shots": shots, "seed_simulator": int(rng.integers(SEED_RANGE))}

    def _wait(self, job: Any, size: int, shots: int, rng: np.random.Generator) -> Bits:
        parts = experiments_of(job.result(), [circuit_name(place) for place in range(size)])
        return self._bits(parts, shots, rng)

    def _bits(self, parts: Sequence[Any], shots: int, rng: np.random.Generator) -> Bits:
        bits = shuffled_shots(
            [part.data.counts for part in parts], shots, self._rows.num_clbits, rng
        )
        # A state's own clbits come after those of the measurement.
        return bits[..., : self._num_clbits]


def shuffled_shots(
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
