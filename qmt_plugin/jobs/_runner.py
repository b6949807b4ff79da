"""What a device offers to those who send it jobs."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence, Sized
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from qmt_plugin.base._errors import BackendError, QMTError
from qmt_plugin.base._printable import printable
from qmt_plugin.base._types import Bits, IntArray

# IBM's limit on circuits times shots in one job. Elsewhere it bounds the memory that a job takes.
MAX_EXECUTIONS = 10**7

CompiledT = TypeVar("CompiledT", bound=Sized)


@dataclass(frozen=True)
class Limits:
    """What one job may hold and what it costs, for the circuits of one runner.

    Attributes:
        circuits: The most circuits that the provider takes.
        shots: The most shots per circuit.
        executions: The most shots in all, which a limit on time can lower.
        loaded_circuits: The most circuits whose instructions fit the device.
        circuit_share: The most that a circuit takes of the bytes that one job may upload.
        row_share: The same for a row of parameter values.
        load: The number of shots that cost as much as one more circuit.
        job_load: The same for one more job.
        first_load: ``load`` as the first release had it.
        seconds_per_shot: The device's time, if it tells enough.
        seconds_per_job: What it takes beside that.
        randomises: Whether the provider makes a circuit of its own for every shot.
        drifts: Whether it may drift, so that a calibration belongs among the state's circuits.
        queues: Whether jobs wait with a provider, so that all are best submitted at once.
        keeps_jobs: Whether another process can fetch a job by its id.
    """

    circuits: int = MAX_EXECUTIONS
    shots: int = MAX_EXECUTIONS
    executions: int = MAX_EXECUTIONS
    loaded_circuits: int = MAX_EXECUTIONS
    circuit_share: float = 0.0
    row_share: float = 0.0
    load: int = 200
    job_load: int = 200_000
    first_load: int = 200
    seconds_per_shot: float | None = None
    seconds_per_job: float = 0.0
    randomises: bool = False
    drifts: bool = False
    queues: bool = False
    keeps_jobs: bool = False


@dataclass(frozen=True)
class Job:
    """Submitted work.

    Attributes:
        id: The provider's name for it, if any.
        wait: Returns its shots, once there are any.
        is_done: Tells whether ``wait`` would return at once.
    """

    id: str | None
    wait: Callable[[], Bits]
    is_done: Callable[[], bool] = bool


class Runner(ABC, Generic[CompiledT]):
    """Tables that are compiled for one device. Making it refuses whatever the device cannot run.

    Rows are numbered through all the tables in turn. Shots have the clbits of the widest.
    """

    # Whether one job can hold the circuits of several tables.
    can_join = True

    def __init__(self, compiled: CompiledT, limits: Limits) -> None:
        self.tables, self.limits = [compiled], limits

    @abstractmethod
    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Start one job. Rows may repeat, and no two of its circuits share random numbers."""

    def fetch(
        self, job_id: str, rows: IntArray, shots: int, rng: np.random.Generator
    ) -> Job | None:
        """Return a job that was submitted earlier, unless it has failed or cannot be had."""
        return None

    def parts(self, rows: IntArray) -> IntArray:
        """Split a job that is too large to upload, and return the part of each circuit, from 0."""
        return np.zeros(len(rows), dtype=np.int64)

    def together(self, jobs: int, seconds: float) -> AbstractContextManager[object]:
        """Return the context for submitting jobs at once that take so much of a device's time."""
        return nullcontext()

    def joined(self, others: Sequence[Self]) -> Self:
        """Return one runner for its own tables and for those of others on the same device."""
        whole, runners = copy.copy(self), (self, *others)
        whole.tables = [table for runner in runners for table in runner.tables]
        caps = {
            name: min(getattr(runner.limits, name) for runner in runners)
            for name in ("circuits", "executions", "loaded_circuits")
        }
        whole.limits = replace(self.limits, **caps)
        return whole

    def by_table(self, rows: IntArray) -> Iterator[tuple[CompiledT, IntArray, IntArray]]:
        """Yield each table that has any of a job's rows, those rows in it, and their places."""
        start = 0
        for table in self.tables:
            places = np.flatnonzero((rows >= start) & (rows < start + len(table)))
            if len(places):
                yield table, rows[places] - start, places
            start += len(table)

    def gathered(
        self, rows: IntArray, make: Callable[[CompiledT, IntArray], list[Any]]
    ) -> list[Any]:
        """Return what each table makes of its own rows, in the order of the job."""
        made: list[Any] = [None] * len(rows)
        for table, table_rows, places in self.by_table(rows):
            for place, item in zip(places.tolist(), make(table, table_rows), strict=True):
                made[place] = item
        return made


def widened(bits: Bits, width: int) -> Bits:
    """Return shots with zeros for further clbits."""
    missing = width - bits.shape[-1]
    return np.pad(bits, [(0, 0)] * (bits.ndim - 1) + [(0, missing)]) if missing else bits


def require_all(what: str, returned: int, asked: int) -> None:
    """Refuse a job that returned another number of circuits or shots than was asked for."""
    if returned != asked:
        raise BackendError(
            f"The backend returned {returned} {what} where {asked} were asked for, so its data "
            "cannot be trusted. Check the job, and run again."
        )


@contextmanager
def backend_errors(name: str, advice: str = "") -> Iterator[None]:
    """Report any failure of other people's code as a ``BackendError``."""
    try:
        yield
    except QMTError:
        raise
    except Exception as error:
        failure = BackendError(f"{name} failed with {type(error).__name__}: {error}")
        if advice:
            failure.add_note(printable(advice))
        if hasattr(error, "_returned"):
            vars(failure)["_returned"] = error._returned
        raise failure from error
