"""A round: work that depends on no result of its own, and so waits in a queue only once."""

import copy
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qmt_plugin.base._progress import progress
from qmt_plugin.base._types import Bits, IntArray
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._journal import Entry, Journal, Unfinished, journal, rejecting, salvaging
from qmt_plugin.jobs._plan import MAX_PADDING, PlannedJob, first_revision_plan, plan
from qmt_plugin.jobs._runner import Job, Runner, backend_errors, require_all

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Request:
    """Shots that are wanted of one table.

    Attributes:
        runner: The table, compiled.
        shots: Those of each row.
        num_clbits: The bits of a shot.
        stage: What the rows stand for, as a checkpoint records it.
        receive: Gets all shots, row after row, of shape ``(shots, clbits)``.
        counted: Whether it gets counts ``(rows, outcomes)`` instead. It must then come first in its
            round, and has its jobs to itself.
        calibrates: Whether the rows are those of a calibration.
        exact: Whether it would rather have more jobs than any padding.
        may_pad: Whether it takes padding even in jobs of its own. To do without, its shots must be
            small multiples of one number, or else they are cut into very many short circuits.
        is_open_ended: Whether it takes as many times its shots as a checkpoint's jobs gave it.
        taken: The shots that it has cost, with padding.
    """

    runner: Runner[Any]
    shots: IntArray
    num_clbits: int
    stage: Entry
    receive: Callable[[Any], Any] = lambda shots: shots
    counted: bool = False
    calibrates: bool = False
    exact: bool = False
    may_pad: bool = True
    is_open_ended: bool = False
    taken: int = 0

    def then(self, use: Callable[[Any], Any]) -> "Request":
        """Return a request whose result goes on to ``use``."""
        return replace(self, receive=lambda shots: use(self.receive(shots)))


def take(requests: Sequence[Request], rng: np.random.Generator) -> list[Any]:
    """Run one round, and return what each request makes of its shots.

    Jobs that the journal holds are not run again.
    """
    book = journal()
    for request in requests:
        book.stage(**request.stage)
    work = _Round(requests, book)
    if book.purpose == "cost":
        raise Unfinished(work.cost())
    entries = work.run(rng)
    for request, taken in zip(requests, work.taken, strict=True):
        request.taken = taken
    return [
        request.receive(work.shots_of(number, entries)) for number, request in enumerate(requests)
    ]


def cost_of(requests: Sequence[Request]) -> Cost:
    """Return what a round would take."""
    return _Round(requests, Journal(revision=journal().revision)).cost()


@dataclass(frozen=True)
class _Slot:
    """A job of a round, whose runner begins at row ``offset`` of the round's tables."""

    runner: Runner[Any]
    offset: int
    planned: PlannedJob

    @cached_property
    def request(self) -> Entry:
        job = self.planned
        return {"rows": job.rows + self.offset, "shots": job.shots, "wanted": job.wanted}


class _Round:
    def __init__(self, requests: Sequence[Request], book: Journal) -> None:
        self._requests, self._book = requests, book
        self._starts = np.cumsum([0, *(len(request.shots) for request in requests)])
        self._limits = requests[0].runner.limits
        shares_jobs = self._limits.drifts and all(request.runner.can_join for request in requests)
        apart = int(requests[0].counted) if shares_jobs else len(requests)
        groups = [*([request] for request in requests[:apart]), *filter(None, [requests[apart:]])]
        # Without a record of how a round was sized, its jobs so far stand, and the rest is planned.
        begun = self._begun() if any(request.is_open_ended for request in requests) else []
        placed = [*zip(groups, self._starts.tolist(), strict=False)]
        self._slots = [
            slot for job in begun for group, at in placed for slot in _held(job, group, at)
        ]
        covered = sum(np.bincount(job.rows, job.wanted, self._starts[-1]) for job in begun)
        missing = np.concatenate([request.shots for request in requests]) - np.int64(covered)
        self._slots += [slot for group, at in placed for slot in self._planned(group, at, missing)]
        sizes = [len(slot.planned.rows) for slot in self._slots]
        if parts := book.split(
            sizes, lambda: [s.runner.parts(s.planned.rows) for s in self._slots]
        ):
            pairs = zip(self._slots, parts, strict=True)
            self._slots = [
                replace(slot, planned=job)
                for slot, limits in pairs
                for job in slot.planned.split(limits)
            ]

    def _begun(self) -> list[PlannedJob]:
        """Return the round's jobs that a checkpoint holds, and size the open requests by them."""
        entries = {entry["job"]: entry for entry in self._book.upcoming() if "job" in entry}
        jobs = [
            PlannedJob(entry["rows"], entry["shots"], entry["wanted"])
            for _, entry in sorted(entries.items())
        ]
        covered = sum(
            (np.bincount(job.rows, job.wanted, self._starts[-1]) for job in jobs),
            np.zeros(self._starts[-1]),
        )
        for request, request_covered in zip(
            self._requests, np.split(covered, self._starts[1:-1]), strict=True
        ):
            if request.is_open_ended and request_covered.any():
                multiple = np.max(request_covered / request.shots)
                is_whole = np.allclose(request_covered, multiple * request.shots)
                request.shots = (
                    request_covered.astype(np.int64)
                    if is_whole
                    else math.ceil(multiple) * request.shots
                )
        return jobs

    def _planned(self, group: Sequence[Request], offset: int, missing: IntArray) -> list[_Slot]:
        first, runner = group[0], _joined(group)
        shots = missing[offset : offset + sum(len(request.shots) for request in group)]
        if not shots.any():
            return []
        if self._book.revision == 1:
            return [_Slot(runner, offset, job) for job in first_revision_plan(shots, runner.limits)]
        spread = len({request.calibrates for request in group}) > 1
        padding = MAX_PADDING * any(request.may_pad for request in group)
        jobs = plan(shots, runner.limits, spread=spread, exact=first.exact, padding=padding)
        return [_Slot(runner, offset, job) for job in jobs]

    @cached_property
    def taken(self) -> list[int]:
        """The shots of each request, with padding."""
        totals = np.zeros(len(self._requests), dtype=np.int64)
        for slot in self._slots:
            owners = np.searchsorted(self._starts, slot.request["rows"], side="right") - 1
            totals += np.bincount(owners, minlength=len(totals)) * slot.planned.shots
        return totals.tolist()

    def cost(self) -> Cost:
        limits, shots = self._limits, sum(self.taken)
        circuits = (
            shots if limits.randomises else sum(len(slot.planned.rows) for slot in self._slots)
        )
        return Cost(len(self._slots), circuits, shots, self._seconds)

    @property
    def _seconds(self) -> float | None:
        if self._limits.seconds_per_shot is None:
            return None
        rates = [request.runner.limits.seconds_per_shot or 0.0 for request in self._requests]
        return len(self._slots) * self._limits.seconds_per_job + float(np.dot(rates, self.taken))

    def run(self, rng: np.random.Generator) -> list[Entry]:
        """Return the ``"finished"`` entry of every job."""
        book, limits = self._book, self._limits
        self._known = book.recall([slot.request for slot in self._slots])
        # A job's random numbers must not depend on which others have run.
        self._rngs = [rng if book.revision == 1 else _branched(rng) for _ in self._slots]
        finished = {
            number: entry
            for number, entry in enumerate(self._known)
            if entry is not None and entry["kind"] == "finished"
        }
        if finished:
            logger.info("The results of %d jobs were taken from the checkpoint", len(finished))
            if book.revision == 1:
                rng.bit_generator.state = finished[max(finished)]["random"]
        missing = [number for number in range(len(self._slots)) if number not in finished]
        if missing and book.purpose == "submit" and not limits.keeps_jobs:
            raise Unfinished([])
        waves = [missing] if limits.queues and book.revision > 1 else [[slot] for slot in missing]
        with progress(
            sum(len(self._slots[k].planned.rows) for k in missing), "Running circuits"
        ) as bar:
            for wave in filter(None, waves):
                self._run_wave(wave, finished, bar)
        return [finished[number] for number in range(len(self._slots))]

    def _run_wave(self, numbers: list[int], finished: dict[int, Entry], bar: Any) -> None:
        """Submit jobs, and then wait for them. One failure loses none of the others."""
        jobs = {number: job for number in numbers if (job := self._fetched(number)) is not None}
        new = [number for number in numbers if number not in jobs]
        failures: list[BaseException] = []
        seconds = (self._seconds or 0.0) * len(new) / len(self._slots)
        try:
            with self._slots[0].runner.together(len(new), seconds):
                for number in new:
                    self._submit(number, jobs)
        except BaseException as error:
            failures.append(error)
        if self._book.purpose == "submit":
            if failures:
                raise failures[0]
            with backend_errors("Asking after the jobs"):
                if new or not all(job.is_done() for job in jobs.values()):
                    raise Unfinished([str(jobs[number].id) for number in numbers])
        for number, job in sorted(jobs.items()):
            try:
                # After Ctrl-C nothing is waited for, and what can be fetched later is left.
                if not _interruptions(failures) or (not self._limits.keeps_jobs and job.is_done()):
                    finished[number] = self._collected(number, job)
                    bar.update(len(self._slots[number].planned.rows))
            except BaseException as error:
                failures.append(error)
                if len(_interruptions(failures)) > 1:
                    break
        if failures:
            raise (_interruptions(failures) or failures)[0]

    def _fetched(self, number: int) -> Job | None:
        known, slot, rng = self._known[number], self._slots[number], self._rngs[number]
        if known is None or known["kind"] != "submitted":
            return None
        with backend_errors(f"Fetching job {known['id']}", _advice(known["id"])):
            job = slot.runner.fetch(known["id"], slot.planned.rows, slot.planned.shots, rng)
        if job is None:
            logger.warning("Job %r failed or cannot be fetched, so it runs again", known["id"])
            self._known[number] = None
        else:
            rng.bit_generator.state = known["random"]
        return job

    def _submit(self, number: int, jobs: dict[int, Job]) -> None:
        """Add a job to ``jobs``, where it stays even if the checkpoint cannot be written."""
        slot, rng = self._slots[number], self._rngs[number]
        with rejecting(slot.request | {"job": number}), backend_errors(self._name(number)):
            job = jobs[number] = slot.runner.submit(slot.planned.rows, slot.planned.shots, rng)
        if job.id is not None:
            state = rng.bit_generator.state
            self._book.add("submitted", job=number, **slot.request, id=str(job.id), random=state)
        size = len(slot.planned.rows), slot.planned.shots
        logger.info("%s has id %r: %d circuits, %d shots", self._name(number), job.id, *size)

    def _collected(self, number: int, job: Job) -> Entry:
        slot, known = self._slots[number], self._known[number]
        name = f"{self._name(number)} ({job.id})" if job.id else self._name(number)
        advice = _advice(job.id) if known is not None and known["kind"] == "submitted" else ""
        with rejecting(slot.request | {"job": number}):
            with backend_errors(name, advice):
                bits = job.wait()
            with salvaging(bits):
                require_all("circuits", len(bits), len(slot.planned.rows))
                require_all("shots", bits.shape[1], slot.planned.shots)
        kept = (
            {"counts": _counted(slot.planned, bits)}
            if self._requests[0].counted and not slot.offset
            else {"bits": bits}
        )
        entry = {"job": number, **slot.request, **kept}
        self._book.add("finished", **entry, random=self._rngs[number].bit_generator.state)
        return entry

    def _name(self, number: int) -> str:
        return f"Job {number + 1} of {len(self._slots)}"

    def shots_of(self, number: int, entries: Sequence[Entry]) -> Bits | IntArray:
        """Return the shots or the counts of one request."""
        request, start = self._requests[number], self._starts[number]
        if request.counted:
            counts = np.zeros((len(request.shots), 2**request.num_clbits), dtype=np.int64)
            for entry in (entry for entry in entries if "counts" in entry):
                counts[np.unique(entry["rows"])] += entry["counts"].astype(np.int64)
            return counts
        # IQ points take the place of bits.
        kind = np.result_type(
            np.uint8, *{entry["bits"].dtype for entry in entries if "bits" in entry}
        )
        bits = np.empty((int(request.shots.sum()), request.num_clbits), dtype=kind)
        free = np.cumsum(request.shots) - request.shots
        for entry in entries:
            rows = entry["rows"] - start
            chosen = np.flatnonzero((rows >= 0) & (rows < len(free)))
            chosen = chosen[np.argsort(rows[chosen], kind="stable")]
            rows, wanted = rows[chosen], entry["wanted"][chosen]
            added = np.bincount(rows, wanted, len(free)).astype(np.int64)
            # Sorted by row, a job's shots go to the next free places of each row.
            places = np.repeat(free - (np.cumsum(added) - added), added) + np.arange(added.sum())
            if len(chosen):
                block = entry["bits"][chosen, :, : request.num_clbits]
                bits[places] = block[np.arange(entry["shots"]) < wanted[:, None]]
            free += added
        return bits


def _joined(group: Sequence[Request]) -> Runner[Any]:
    first, *others = (request.runner for request in group)
    return first.joined(others) if others else first


def _held(job: PlannedJob, group: Sequence[Request], offset: int) -> list[_Slot]:
    """Return a job of a checkpoint as a slot, if it is one of this group's."""
    if not 0 <= job.rows[0] - offset < sum(len(request.shots) for request in group):
        return []
    return [_Slot(_joined(group), offset, replace(job, rows=job.rows - offset))]


def _branched(rng: np.random.Generator) -> np.random.Generator:
    """Return a generator with the stream of ``rng``, and start ``rng`` on another."""
    branch = copy.deepcopy(rng)
    rng.bit_generator.state = type(rng.bit_generator)(rng.integers(2**63, size=4)).state
    return branch


def _interruptions(failures: Sequence[BaseException]) -> list[BaseException]:
    return [failure for failure in failures if not isinstance(failure, Exception)]


def _advice(job_id: str | None) -> str:
    return f"To give that job up and submit it anew, delete the checkpoint's line with {job_id}."


def _counted(job: PlannedJob, bits: Bits) -> IntArray:
    """Count a job's wanted shots, with one line for each different row, in rising order."""
    rows, lines = np.unique(job.rows, return_inverse=True)
    circuits, shots, num_clbits = bits.shape
    size = 2**num_clbits
    cells = np.zeros((circuits, shots), dtype=np.min_scalar_type(len(rows) * size))
    for clbit in range(num_clbits):
        cells |= bits[..., clbit].astype(cells.dtype) << clbit
    cells += (lines * size).astype(cells.dtype)[:, None]
    wanted = cells[np.arange(shots) < job.wanted[:, None]].astype(np.intp)
    counts = np.bincount(wanted, minlength=len(rows) * size).reshape(len(rows), size)
    # The journal holds these until the run ends.
    return counts.astype(np.min_scalar_type(counts.max()))
