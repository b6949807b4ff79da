"""IBM's devices, and the simulated ones that are made from their snapshots."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.utils.default_session import get_cm_session

from qmt_plugin.backends._aer import AerDevice
from qmt_plugin.backends._aer_slices import SlicedRunner, suits_slices
from qmt_plugin.backends._ibm_conditions import MOST_BROADCASTS, broadcast_load, forbidden
from qmt_plugin.backends._ibm_upload import as_sent
from qmt_plugin.backends._qiskit import QiskitDevice
from qmt_plugin.backends._sampler import SamplerDevice, option, twirls
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import Group
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.circuits._timing import duration, heaviest_qubit
from qmt_plugin.circuits._to_qiskit import QiskitRows
from qmt_plugin.jobs._journal import journal, refuse_unless_begun
from qmt_plugin.jobs._runner import Limits, Runner, backend_errors

# IBM's published limits for one job, and the weights of the control instructions on a qubit.
_MOST_SECONDS = 3 * 3600
_MOST_BYTES = 50_000_000
_MOST_INSTRUCTIONS = 26_800_000
_WEIGHTS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "reset": 17}
_OTHER_WEIGHT = 5
# That of initialising the qubit, and at most that of a probe, a basis change and a correction.
_FIXED_WEIGHT = 50 + 30
# Twirling puts rz sx rz sx rz before each two-qubit gate and measurement.
_TWIRL_WEIGHT = 7
# IBM's formula for usage: 2 s for a job, and for a shot 0.1 ms beside the repetition delay.
_SECONDS_PER_JOB = 2.0
_LEAST_SECONDS_PER_CIRCUIT = 1e-4
# Times and sizes are estimates, and a job that runs too long is cancelled and billed.
_SAFETY = 0.9
# Base64 spells three bytes in four.
_BASE64 = 4 / 3
# By default, a batch or a session ends after so long, and its queued jobs then fail.
_LIFETIME = 8 * 3600


class _BilledByTime(QiskitDevice):
    """A device under IBM's limits, or a rehearsal of one."""

    @property
    def reads_twice(self) -> bool:
        """Whether it reads in mid-circuit, as Nighthawk does without any reset or condition."""
        return getattr(self._configuration, "multi_meas_enabled", super().reads_twice)

    def limits_for(self, rows: QiskitRows, sampler_options: Any = None) -> Limits:
        """Return what one job of these circuits may hold, and how long it takes."""
        delay = option(sampler_options, "execution.rep_delay")
        if delay is None:
            delay = getattr(self.backend.configuration(), "default_rep_delay", None)
        if delay is None:
            return self.limits
        length = rows.most(partial(duration, target=self.backend.target))
        per_shot = delay + max(length, _LEAST_SECONDS_PER_CIRCUIT)
        return replace(self.limits, seconds_per_shot=per_shot, seconds_per_job=_SECONDS_PER_JOB)


class IBMDevice(_BilledByTime):
    """An ``IBMBackend``."""

    @property
    def is_simulator(self) -> bool:
        """``False``, although it lists the option of a seed."""
        return False

    @property
    def returns_points(self) -> bool:
        return True

    @property
    def has_one_queue(self) -> bool:
        """``True``: a batch, a session and the backend all take a sampler's jobs."""
        return True

    def runner(self, table: CircuitTable) -> Runner[Any]:
        """Compile a table for a sampler, since IBM's devices take work only through a primitive."""
        return self._default_sampler.runner(table)

    def circuits(self, table: CircuitTable) -> list[Any]:
        """Return every row as a new circuit, and refuse what IBM's guide forbids."""
        return self.compiled(table).circuits(np.arange(len(table)))

    def compiled(self, table: CircuitTable) -> QiskitRows:
        """Return a table's rows for running, and refuse what IBM's guide forbids."""
        rows = super().compiled(table)
        for circuit in rows.outlines():
            results = circuit.clbits[: sum(rows.registers.values())]
            if fault := next(forbidden(circuit, results), None):
                refuse_unless_begun(f"{self.name} {fault}")
        return rows

    def limits_for(self, rows: QiskitRows, sampler_options: Any = None) -> Limits:
        """Return what one job of these circuits may hold, and refuse what no job could."""
        self._require_options(sampler_options)
        limits, twirled = super().limits_for(rows, sampler_options), twirls(sampler_options)
        extra = _TWIRL_WEIGHT * twirled
        weights = _WEIGHTS | {"measure": _WEIGHTS["measure"] + extra}
        weight = rows.most(partial(heaviest_qubit, weights=weights, other=_OTHER_WEIGHT + extra))
        pubs = [as_sent(pub, sampler_options, self.backend) for pub in rows.largest_templates()]
        size, conditioned = max(size for _, size in pubs), Limits.loaded_circuits
        if size > _MOST_BYTES:
            raise InputError(
                f"One circuit takes {size / 1e6:.0f} MB as the sampler sends it, and a job on "
                f"{self.name} may have {_MOST_BYTES / 1e6:.0f} MB. Shorten it, or twirl less."
            )
        # Earlier checkpoints hold jobs that were planned without these two limits.
        if journal().revision > 3:
            conditioned = self._circuits_with_conditions(rows)
            if option(sampler_options, "dynamical_decoupling.enable"):
                weight = max(weight, *(heaviest_qubit(c, _WEIGHTS, _OTHER_WEIGHT) for c, _ in pubs))
        loaded = min(int(_MOST_INSTRUCTIONS // (weight + _FIXED_WEIGHT)), conditioned)
        names = ("max_execution_time", "environment.max_execution_time")
        most = min(option(sampler_options, name) or _MOST_SECONDS for name in names)
        per_shot = limits.seconds_per_shot or _LEAST_SECONDS_PER_CIRCUIT
        in_time = int(_SAFETY * (min(most, _MOST_SECONDS) - _SECONDS_PER_JOB) / per_shot)
        if min(loaded, in_time) < 1:
            raise InputError(
                f"Not one shot fits into a job on {self.name}: a circuit has {weight:,.0f} "
                f"instructions on a qubit, and takes {per_shot:.2g} s of the {most} s allowed."
            )
        return replace(
            limits,
            executions=min(limits.executions, in_time, loaded if twirled else in_time),
            loaded_circuits=loaded,
            circuit_share=size / (_SAFETY * _MOST_BYTES),
            row_share=_BASE64 * rows.bytes_per_row() / (_SAFETY * _MOST_BYTES),
            # Only shots are billed, and a circuit is one more row of angles.
            load=10,
            randomises=twirled,
            keeps_jobs=True,
        )

    def readout_settings(self, qubits: Group, overrides: Any = None) -> list[Any]:
        """Return the calibration that was asked for, if any. A sampler ignores its options."""
        chosen = getattr(self.backend, "calibration_id", None)
        return [] if chosen is None else [chosen]

    def first_revision_ties(self, qubits: Group) -> list[tuple[str, list[Any]]]:
        sampler = self._default_sampler
        return [(self.name, []), (sampler.name, [sampler.backend.options.twirling])]

    @contextmanager
    def together(self, sampler: Any, jobs: int, seconds: float) -> Iterator[Any]:
        """Put several jobs into one batch, unless they have one already or might outlive it."""
        mode = getattr(sampler, "_mode", True)
        lifetime = getattr(mode, "_max_time", None) or _LIFETIME
        if mode is not None and jobs > 1 and seconds > lifetime:
            warn(
                f"These jobs take about {seconds:,.0f} s, and their batch or session ends after "
                f"{lifetime:,} s. Those still queued then fail, and a resumed run sends them "
                "again. Give it a longer max_time, or run outside it."
            )
        # A batch's clock also runs while other users' jobs do. A job outside one never expires.
        if jobs < 2 or mode is not None or seconds > _LIFETIME / 2:
            yield sampler
            return
        batched = copy.copy(sampler)
        with backend_errors("Opening a batch"):
            batched._mode = Batch(self.backend)
        try:
            yield batched
        finally:
            # Its jobs still run.
            with backend_errors("Closing the batch"):
                batched._mode.close()

    def job_finder(self, sampler: Any) -> Any:
        """Return the service's look-up of jobs."""
        return self.backend.service.job

    @cached_property
    def _default_sampler(self) -> SamplerDevice:
        session = get_cm_session()
        if session is not None and session.backend() != self.name:
            raise InputError(
                f"A batch or session is open on {session.backend()}, and this is {self.name}. Run "
                "outside it."
            )
        return SamplerDevice(SamplerV2(mode=session or self.backend), self)

    def _circuits_with_conditions(self, rows: QiskitRows) -> int:
        """Return how many circuits a job can hold, if each row of parameters counts as one."""
        load = max(map(broadcast_load, rows.outlines()))
        if load > MOST_BROADCASTS:
            raise InputError(
                f"One circuit sends its conditions as much as {load:,.0f} single bits, and a job "
                f"on {self.name} can send about {MOST_BROADCASTS:,}. Use fewer conditions."
            )
        return int(MOST_BROADCASTS // load) if load else Limits.loaded_circuits

    def _require_options(self, options: Any) -> None:
        delay = option(options, "execution.rep_delay")
        least, most = getattr(self.backend.configuration(), "rep_delay_range", None) or (0, delay)
        if delay is not None and not least <= delay <= most:
            raise InputError(f"rep_delay is {delay} s, and {self.name} takes {least} to {most} s.")


def session_device(session: Any) -> SamplerDevice:
    """Return the device for a ``Batch`` or a ``Session``."""
    return SamplerDevice(SamplerV2(mode=session))


class SimulatedIBMDevice(_BilledByTime):
    """One of the runtime's fake backends, which Aer runs."""

    def runner(self, table: CircuitTable) -> Runner[Any]:
        return SlicedRunner(self, table) if suits_slices(self, table) else super().runner(table)

    def first_revision_ties(self, qubits: Group) -> list[tuple[str, list[Any]]]:
        """Leave out the runtime's sampler, which makes the readout errors symmetric."""
        return super().first_revision_ties(qubits)[:2]

    @cached_property
    def in_local_runtime(self) -> AerDevice:
        return AerDevice(AerSimulator.from_backend(self.backend))

    def simulator_of(self, qubits: Group) -> Any:
        """Return what the runtime would simulate with, less the noise on all other qubits.

        Aer reads the whole noise model for every PUB, which takes seconds on a large device.
        """
        simulator = copy.copy(self.in_local_runtime.backend)
        simulator._options = copy.copy(simulator._options)
        whole = simulator.options.noise_model
        noise, used = copy.copy(whole), set(qubits)

        def among(errors: dict[Group, Any]) -> dict[Group, Any]:
            return {at: error for at, error in errors.items() if used.issuperset(at)}

        if noise is not None:
            noise._local_readout_errors = among(whole._local_readout_errors)
            noise._local_quantum_errors = {
                name: among(errors) for name, errors in whole._local_quantum_errors.items()
            }
        simulator.set_options(noise_model=noise)
        return simulator
