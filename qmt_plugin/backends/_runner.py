"""The circuit level: a program's rows go out in jobs, and their shots come back as bits."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._checks import require_room
from qmt_plugin._errors import BackendError, QMTError
from qmt_plugin._progress import progress
from qmt_plugin._types import IntArray

logger = logging.getLogger(__name__)

# Zeros and ones of shape (circuits, shots, clbits). Column k is clbit k.
Bits: TypeAlias = NDArray[np.uint8]

# IBM's limit on circuits times shots in one job. Elsewhere it bounds the memory that a job takes.
MAX_EXECUTIONS = 10**7


@dataclass(frozen=True)
class Limits:
    """What one job may hold.

    Attributes:
        circuits: The most circuits.
        shots: The most shots per circuit.
        load: The number of shots that cost as much as loading one more circuit.
    """

    circuits: int = MAX_EXECUTIONS
    shots: int = MAX_EXECUTIONS
    load: int = 200


@dataclass(frozen=True)
class Job:
    """Submitted work: the provider's name for it, if any, and a call that waits for its shots."""

    id: str | None
    wait: Callable[[], Bits]


class Runner(Protocol):
    """One program, compiled for one backend. Making it refuses whatever the backend cannot run."""

    limits: Limits

    def circuits(self, rows: IntArray) -> list[Any]:
        """Return a new circuit for each of these rows, ready for the backend."""

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Start one job. Rows may repeat, and no two of its circuits share random numbers."""


@dataclass(frozen=True)
class Batch:
    """The shots of one job.

    Attributes:
        rows: The program's row behind each circuit. A row can recur, here and in other batches.
        bits: Every shot taken.
        wanted: How many of each circuit's first shots were asked for. The rest is padding.
    """

    rows: IntArray
    bits: Bits
    wanted: IntArray


def execute(runner: Runner, shots: IntArray, rng: np.random.Generator) -> Iterator[Batch]:
    """Take ``shots[row]`` shots of each row, one job at a time."""
    unit, rows, wanted = plan(shots, runner.limits)
    per_job = min(runner.limits.circuits, MAX_EXECUTIONS // unit)
    starts = range(0, len(rows), per_job)
    with progress(len(rows), "Running circuits") as bar:
        for number, start in enumerate(starts, 1):
            part = slice(start, start + per_job)
            name = f"Job {number} of {len(starts)}"
            with backend_errors(name):
                job = runner.submit(rows[part], unit, rng)
            logger.info("%s has id %s: %d circuits, %d shots", name, job.id, len(rows[part]), unit)
            with backend_errors(f"{name} ({job.id})" if job.id else name):
                bits = job.wait()
            require_all("circuits", len(bits), len(rows[part]))
            require_all("shots", bits.shape[1], unit)
            bar.update(len(bits))
            yield Batch(rows[part], bits, wanted[part])


def distinct(settings: NDArray[Any]) -> tuple[IntArray, IntArray]:
    """Merge the equal lines of a table, so that each is loaded once.

    Returns:
        The first line of each kind, and the kind of each line. Kinds are numbered as they first
        appear: sorted, they would let a device's drift pass for an effect of the setting.
    """
    table = np.ascontiguousarray(settings)
    keys = table.view(np.dtype((np.void, table.itemsize * table.shape[1]))).ravel()
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[kinds]


def take(runner: Runner, rows: IntArray, shots: int, rng: np.random.Generator) -> Bits:
    """Return ``shots`` shots of their own for each entry of ``rows``, which may repeat."""
    kept = [
        batch.bits[np.arange(batch.bits.shape[1]) < batch.wanted[:, None]]
        for batch in execute(runner, np.bincount(rows) * shots, rng)
    ]
    by_row = np.concatenate(kept).reshape(len(rows), shots, -1)
    bits = np.empty_like(by_row)
    bits[np.argsort(rows, kind="stable")] = by_row
    return bits


def plan(shots: IntArray, limits: Limits) -> tuple[int, IntArray, IntArray]:
    """Express any shots as repeats of one number, because a job can have only one.

    Returns:
        The shots of every circuit, the row that each circuit runs, and the shots wanted from it.
    """
    sizes = np.quantile(shots[shots > 0], np.linspace(0, 1, 9), method="higher")
    fewest_parts = -(-sizes // min(limits.shots, MAX_EXECUTIONS))
    units = np.unique(-(-sizes // (fewest_parts * np.arange(1, 9)[:, None])))
    costs = [np.ceil(shots / unit).sum() * (unit + limits.load) for unit in units]
    unit = int(units[np.argmin(costs)])

    repeats = -(-shots // unit)
    require_room((int(repeats.sum(dtype=float)),), "The list of circuits", "Take fewer shots.")
    rows = np.repeat(np.arange(len(shots)), repeats)
    earlier = np.arange(len(rows)) - (np.cumsum(repeats) - repeats)[rows]
    return unit, rows, np.minimum(unit, shots[rows] - unit * earlier)


def require_all(what: str, returned: int, asked: int) -> None:
    """Refuse a job that returned another number of circuits or shots than was asked for."""
    if returned != asked:
        raise BackendError(
            f"The backend returned {returned} {what} where {asked} were asked for, so its data "
            "cannot be trusted. Check the job, and run again."
        )


@contextmanager
def backend_errors(name: str) -> Iterator[None]:
    """Report any failure of other people's code as a ``BackendError``."""
    try:
        yield
    except QMTError:
        raise
    except Exception as error:
        raise BackendError(f"{name} failed with {type(error).__name__}: {error}") from error
