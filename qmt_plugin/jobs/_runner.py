"""The circuit level: a table's rows go out in jobs, and their shots come back as bits."""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from qmt_plugin._checks import require_room
from qmt_plugin._errors import BackendError, InputError, QMTError
from qmt_plugin._progress import progress
from qmt_plugin._types import Bits, IntArray
from qmt_plugin.jobs._journal import Entry, journal, once, salvaging

logger = logging.getLogger(__name__)


# IBM's limit on circuits times shots in one job. Elsewhere it bounds the memory that a job takes.
MAX_EXECUTIONS = 10**7
# Months on the fastest devices.
MAX_RUN_SHOTS = 10**11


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
    """One table, compiled for one backend. Making it refuses whatever the backend cannot run."""

    limits: Limits

    def circuits(self, rows: IntArray) -> list[Any]:
        """Return a new circuit for each of these rows, ready for the backend."""

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Start one job. Rows may repeat, and no two of its circuits share random numbers."""

    def fetch(
        self, job_id: str, rows: IntArray, shots: int, rng: np.random.Generator
    ) -> Job | None:
        """Return a job that was submitted earlier, unless it has failed or cannot be had."""


@dataclass(frozen=True)
class Batch:
    """The shots of one job.

    Attributes:
        rows: The table's row behind each circuit. A row can recur, here and in other batches.
        bits: Every shot taken.
        wanted: How many of each circuit's first shots were asked for. The rest is padding.
    """

    rows: IntArray
    bits: Bits
    wanted: IntArray


def run_jobs(
    runner: Runner, shots: IntArray, rng: np.random.Generator, keep: Callable[[Batch], Entry]
) -> Iterator[Entry]:
    """Yield each job's ``rows`` and ``wanted``, and what ``keep`` makes of its shots.

    Only that goes into the journal, and jobs that are there already are not run.
    """
    unit, rows, wanted = plan(shots, runner.limits)
    per_job = min(runner.limits.circuits, MAX_EXECUTIONS // unit)
    starts = range(0, len(rows), per_job)
    with progress(len(rows), "Running circuits") as bar:
        for number, start in enumerate(starts, 1):
            part = slice(start, start + per_job)
            request = {"rows": rows[part], "shots": unit, "wanted": wanted[part]}
            name = f"Job {number} of {len(starts)}"
            results = once(request, rng, partial(_run_job, runner, request, name, rng, keep))
            bar.update(len(rows[part]))
            yield request | results


def _run_job(
    runner: Runner,
    request: Entry,
    name: str,
    rng: np.random.Generator,
    keep: Callable[[Batch], Entry],
    submitted: Entry | None,
) -> Entry:
    rows, shots = request["rows"], request["shots"]
    job, advice = None, ""
    if submitted is not None:
        advice = "To give that job up and submit it anew, delete the checkpoint's last line."
        with backend_errors(f"Fetching job {submitted['id']}", advice):
            job = runner.fetch(submitted["id"], rows, shots, rng)
        if job is None:
            logger.warning("Job %s failed or cannot be fetched, so it runs again", submitted["id"])
        else:
            rng.bit_generator.state = submitted["random"]
    if job is None:
        with backend_errors(name):
            job, advice = runner.submit(rows, shots, rng), ""
        if job.id is not None:
            journal().add("submitted", **request, id=str(job.id), random=rng.bit_generator.state)
    logger.info("%s has id %s: %d circuits, %d shots", name, job.id, len(rows), shots)
    with backend_errors(f"{name} ({job.id})" if job.id else name, advice):
        bits = job.wait()
    with salvaging(bits):
        require_all("circuits", len(bits), len(rows))
        require_all("shots", bits.shape[1], shots)
    return keep(Batch(rows, bits, request["wanted"]))


def take_shots(
    runner: Runner, shots: IntArray, rng: np.random.Generator
) -> Iterator[tuple[int, Bits]]:
    """Take ``shots[row]`` shots of each row, and yield each row that has any with its own."""
    pieces = (
        (row, bits[:wanted])
        for job in run_jobs(runner, shots, rng, lambda batch: {"bits": batch.bits})
        for row, bits, wanted in zip(job["rows"].tolist(), job["bits"], job["wanted"], strict=True)
    )
    for row, own in itertools.groupby(pieces, key=lambda piece: piece[0]):
        yield row, np.concatenate([bits for _, bits in own])


def take_counts(runner: Runner, shots: IntArray, size: int, rng: np.random.Generator) -> IntArray:
    """Take ``shots[row]`` shots of each row, and count each of ``size`` outcomes."""
    counts = np.zeros((len(shots), size), dtype=np.int64)
    for job in run_jobs(runner, shots, rng, _counted):
        counts[np.unique(job["rows"])] += job["counts"].astype(np.int64)
    return counts


def _counted(batch: Batch) -> Entry:
    """Count a job's wanted shots, with one line for each different row, in rising order."""
    rows, lines = np.unique(batch.rows, return_inverse=True)
    circuits, shots, num_clbits = batch.bits.shape
    size = 2**num_clbits
    cells = np.zeros((circuits, shots), dtype=np.min_scalar_type(len(rows) * size))
    for clbit in range(num_clbits):
        cells |= batch.bits[..., clbit].astype(cells.dtype) << clbit
    cells += (lines * size).astype(cells.dtype)[:, None]
    wanted = cells[np.arange(shots) < batch.wanted[:, None]].astype(np.intp)
    counts = np.bincount(wanted, minlength=len(rows) * size).reshape(len(rows), size)
    # The journal holds these until the run ends.
    return {"counts": counts.astype(np.min_scalar_type(counts.max()))}


def plan(shots: IntArray, limits: Limits) -> tuple[int, IntArray, IntArray]:
    """Express any shots as repeats of one number, because a job can have only one.

    Returns:
        The shots of every circuit, the row that each circuit runs, and the shots wanted from it.
    """
    require_feasible(shots.sum(dtype=float))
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


def require_feasible(total_shots: float) -> None:
    """Refuse more shots of circuits than a backend could finish."""
    if total_shots > MAX_RUN_SHOTS:
        raise InputError(
            f"The run would take {total_shots:.3g} shots in all, and the limit for circuits is "
            f"{MAX_RUN_SHOTS:.0e}. Take fewer shots."
        )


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
            failure.add_note(advice)
        if hasattr(error, "_returned"):
            vars(failure)["_returned"] = error._returned
        raise failure from error
