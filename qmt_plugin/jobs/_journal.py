"""What a run has asked for and received, kept so that no finished job is paid for twice.

A run is a function of its random numbers and of what its jobs return. To resume one, it is started
again with the same generator, and the journal answers for the jobs that it holds.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, Literal, TypeAlias

import numpy as np

from qmt_plugin.base._errors import BackendError, InputError, warn
from qmt_plugin.probes._probe_set import ProbeSet

logger = logging.getLogger(__name__)

# The kinds of entry and their fields are a released format: see docs/format.md.
Entry: TypeAlias = dict[str, Any]
JOB_KINDS = ("submitted", "finished", "rejected")

# A resumed run must ask for the circuits that it began with. Revision 1 played every rotation as a
# U gate, planned its jobs in another way, and sent a shadow's calibration after the state's jobs.
# Revisions 1 and 2 had other Pauli probes for a readout, and did not check a reused calibration.
# Revisions 1 to 3 let Qiskit cancel a state's gates, and knew fewer of a device's limits.
REVISION = 4

RunPurpose: TypeAlias = Literal["run", "submit", "cost"]
_PURPOSE: ContextVar[RunPurpose] = ContextVar("purpose", default="run")

# States may differ by rounding between machines.
_SAME_STATE = 1e-9


class Unfinished(BaseException):
    """Ends a run that was only to find its cost or to submit, and carries what came of that."""

    def __init__(self, outcome: Any) -> None:
        super().__init__()
        self.outcome = outcome


class Journal:
    """The entries of one run, in order.

    Args:
        earlier: What an earlier attempt left. These are replayed before anything is added.
        store: Makes a new entry last.
        revision: That of the circuits with which the run began.

    Attributes:
        purpose: How far the run is to go.
        at_the_end: What must be undone when it ends.
        has_tried: Whether it has handed a job to a backend, even one that left no entry.
    """

    def __init__(
        self,
        earlier: Iterable[Entry] = (),
        store: Callable[[Entry], None] | None = None,
        revision: int = REVISION,
    ) -> None:
        self.entries, self.revision = list(earlier), revision
        self._position, self._store = 0, store
        self.purpose, self.at_the_end = _PURPOSE.get(), ExitStack()
        self.has_tried = False

    @property
    def outcomes(self) -> int | None:
        """The number of outcomes in the first counts, which all later ones must have too."""
        return next((entry["counts"].shape[1] for entry in self.entries if "counts" in entry), None)

    def add(self, kind: str, **fields: Any) -> None:
        """Append an entry. It is kept in memory even if it cannot be stored."""
        self.entries.append({"kind": kind, **fields})
        self._position = len(self.entries)
        # Once an entry is missing from the file, later ones would be read in its place.
        store, self._store = self._store, None
        if store is not None:
            store(self.entries[-1])
        self._store = store

    def stage(self, **fields: Any) -> None:
        """Say what the rows of the coming jobs stand for."""
        if self._next(["stage"], fields) is None:
            self.add("stage", **fields)

    def choice(self, choose: Callable[[], Entry]) -> Entry:
        """Choose what to run from the shots so far, once: rounding could change a second choice."""
        if (entry := self._next(["choice"], {})) is None:
            self.add("choice", **(entry := choose()))
        return entry

    def upcoming(self) -> list[Entry]:
        """Return the entries that are still to be replayed, up to the end of the next jobs."""
        found: list[Entry] = []
        for entry in self.entries[self._position :]:
            if found and found[-1]["kind"] in JOB_KINDS and entry["kind"] not in JOB_KINDS:
                break
            found.append(entry)
        return found

    def split(self, circuits: list[int], weigh: Callable[[], list[Any]]) -> list[Any] | None:
        """Return the part of each circuit in the next jobs, if any of those is too large.

        Sizes in bytes vary between processes, so jobs that were begun keep their split.
        """
        if self._position < len(self.entries):
            was_split = "parts" in self.entries[self._position]
            entry = self._next(["choice"], {"circuits": circuits}) if was_split else None
            return entry["parts"] if entry else None
        if not any(map(np.any, parts := weigh())):
            return None
        self.add("choice", circuits=circuits, parts=parts)
        return parts

    def recall(self, requests: Sequence[Entry]) -> list[Entry | None]:
        """Return the last that is known of each of the next jobs, which were these requests."""
        latest: list[Entry | None] = [None] * len(requests)
        unfinished = dict.fromkeys(range(len(requests)))
        while unfinished and self._position < len(self.entries):
            # Entries without a number come one job after another.
            number = self.entries[self._position].get("job", next(iter(unfinished)))
            expected = requests[number] if number in unfinished else {"rows": ()}
            latest[number] = entry = self._next(JOB_KINDS, expected)
            if entry is not None and entry["kind"] == "finished":
                del unfinished[number]
        return latest

    def _next(self, kinds: Iterable[str], fields: Entry) -> Entry | None:
        if self._position == len(self.entries):
            return None
        entry = self.entries[self._position]
        differing = [name for name, value in fields.items() if not same(entry.get(name), value)]
        if entry["kind"] not in kinds or differing:
            raise InputError(
                f"The checkpoint is of another experiment: it has other "
                f"{(differing or ['jobs'])[0]} than this run asks for. Run it with the arguments "
                "and backend limits that began it, or give a new path."
            )
        self._position += 1
        return entry


class _Forgetful(Journal):
    """Stands in outside an experiment's ``run``."""

    def add(self, kind: str, **fields: Any) -> None:
        """Keep nothing."""


_NONE = _Forgetful()
_ACTIVE: ContextVar[Journal] = ContextVar("journal", default=_NONE)


def journal() -> Journal:
    """Return the journal of the run in progress."""
    return _ACTIVE.get()


def refuse_unless_begun(reason: str) -> None:
    """Refuse a new run. One that began before revision 4 has paid for shots, and only warns."""
    if journal().revision > 3:
        raise InputError(reason)
    warn(f"The checkpoint is resumed, but do not trust its result. {reason}")


@contextmanager
def writing_to(book: Journal = _NONE) -> Iterator[None]:
    """Send the jobs in this block to a journal, by default to none."""
    token = _ACTIVE.set(book)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


@contextmanager
def only_to(purpose: RunPurpose) -> Iterator[None]:
    """Let the run in this block end with ``Unfinished``, once it has done this much."""
    token = _PURPOSE.set(purpose)
    try:
        yield
    finally:
        _PURPOSE.reset(token)


def once(request: Entry, rng: np.random.Generator, work: Callable[[], Entry]) -> Entry:
    """Return the results of a call of a detector, from the journal if they are there.

    Args:
        request: What the detector is asked for.
        rng: Is left as the call left it, so that the rest of the run is the same either way.
        work: Makes the call.
    """
    book = journal()
    (known,) = book.recall([request])
    if known is not None and known["kind"] == "finished":
        logger.info("A job's results were taken from the checkpoint")
        rng.bit_generator.state = known["random"]
        return known
    if book.purpose == "submit":
        raise Unfinished([])
    with rejecting(request):
        results = work()
    if book is not _NONE:
        book.add("finished", **request, **results, random=rng.bit_generator.state)
    return results


@contextmanager
def rejecting(request: Entry) -> Iterator[None]:
    """Keep whatever a job returned, if the error that ends this block carries that."""
    book = journal()
    book.has_tried = True
    try:
        yield
    except BaseException as error:
        # A user's detector function can run experiments of its own.
        returned = getattr(error, "_returned", getattr(error, "partial", None))
        if returned is not None:
            book.add("rejected", **request, reason=str(error), returned=returned)
        raise


@contextmanager
def salvaging(returned: Any) -> Iterator[None]:
    """Let an error in checking a job's output carry that output, which has been paid for."""
    try:
        try:
            yield
        except InputError as error:
            raise BackendError(f"The backend's results cannot be used. {error}") from error
    except Exception as error:
        # It travels on the error because samplers check their jobs in another thread.
        vars(error).setdefault("_returned", _plain(returned))
        raise


def same(first: Any, second: Any) -> bool:
    """Compare two values that a journal can hold."""
    if isinstance(first, ProbeSet) and isinstance(second, ProbeSet):
        return same(*([factor.states for factor in probes.factors] for probes in (first, second)))
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        if first.shape == second.shape and first.dtype.kind in "fc":
            return np.allclose(first, second, rtol=0, atol=_SAME_STATE)
        return np.array_equal(first, second)
    return type(first) is type(second) and bool(first == second)


def _plain(value: Any) -> Any:
    """Return anything as values that can be saved."""
    if isinstance(value, np.ndarray):
        return value.copy() if value.dtype.kind in "biufc" else _plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, int | float | str | np.number):
        return value
    return _plain(np.asarray(value)) if hasattr(value, "__array__") else repr(value)
