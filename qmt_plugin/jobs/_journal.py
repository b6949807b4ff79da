"""What a run has asked for and received, kept so that no finished job is paid for twice.

A run is a function of its random numbers and of what its jobs return. To resume one, it is started
again with the same generator, and the journal answers for the jobs that it holds.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin.probes._probe_set import ProbeSet

logger = logging.getLogger(__name__)

# The kinds of entry and their fields are a released format: see docs/checkpoints.md.
Entry: TypeAlias = dict[str, Any]
JOB_KINDS = ("submitted", "finished", "rejected")

# A resumed run must ask for the circuits that it began with. Revision 1 played every rotation as a
# U gate, and drew the design of a shadow's calibration after the state's jobs.
REVISION = 2

# States may differ by rounding between machines.
_SAME_STATE = 1e-9


class Journal:
    """The entries of one run, in order.

    Args:
        earlier: What an earlier attempt left. These are replayed before anything is added.
        store: Makes a new entry last.
        revision: That of the circuits with which the run began.
    """

    def __init__(
        self,
        earlier: Iterable[Entry] = (),
        store: Callable[[Entry], None] | None = None,
        revision: int = REVISION,
    ) -> None:
        self.entries, self.revision = list(earlier), revision
        self._position, self._store = 0, store

    @property
    def outcomes(self) -> int | None:
        """The number of outcomes in the first counts, which all later ones must have too."""
        return next((entry["counts"].shape[1] for entry in self.entries if "counts" in entry), None)

    def add(self, kind: str, **fields: Any) -> None:
        """Append an entry. It is kept in memory even if it cannot be stored."""
        self.entries.append({"kind": kind, **fields})
        self._position = len(self.entries)
        if self._store is not None:
            self._store(self.entries[-1])

    def stage(self, **fields: Any) -> None:
        """Say what the rows of the coming jobs stand for."""
        if self._next(["stage"], fields) is None:
            self.add("stage", **fields)

    def choice(self, choose: Callable[[], ProbeSet]) -> ProbeSet:
        """Choose probes from the counts so far, once: rounding could change a second choice."""
        entry = self._next(["choice"], {})
        if entry is not None:
            return entry["probes"]
        probes = choose()
        self.add("choice", probes=probes)
        return probes

    def recall(self, request: Entry) -> Entry | None:
        """Return the last that is known of the next job, which must have been ``request``."""
        latest = None
        while (entry := self._next(JOB_KINDS, request)) is not None:
            latest = entry
            if entry["kind"] == "finished":
                break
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


@contextmanager
def writing_to(book: Journal = _NONE) -> Iterator[None]:
    """Send the jobs in this block to a journal, by default to none."""
    token = _ACTIVE.set(book)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def once(
    request: Entry, rng: np.random.Generator, work: Callable[[Entry | None], dict[str, Any]]
) -> Entry:
    """Return a job's results, from the journal if they are there.

    Args:
        request: What the job is asked for.
        rng: Is left as the job left it, so that the rest of the run is the same either way.
        work: Does the job, given its ``"submitted"`` entry if it may still be with the provider.
    """
    book = journal()
    known = book.recall(request)
    if known is not None and known["kind"] == "finished":
        logger.info("A job's results were taken from the checkpoint")
        rng.bit_generator.state = known["random"]
        return known
    try:
        results = work(known if known is not None and known["kind"] == "submitted" else None)
    except BaseException as error:
        # A user's detector function can run experiments of its own.
        returned = getattr(error, "_returned", getattr(error, "partial", None))
        if returned is not None:
            book.add("rejected", **request, reason=str(error), returned=returned)
        raise
    if book is not _NONE:
        book.add("finished", **request, **results, random=rng.bit_generator.state)
    return results


@contextmanager
def salvaging(returned: Any) -> Iterator[None]:
    """Let an error in checking a job's output carry that output, which has been paid for."""
    try:
        yield
    except Exception as error:
        # It travels on the error because samplers check their jobs in another thread.
        vars(error).setdefault("_returned", _plain(returned))
        raise


def same(first: Any, second: Any) -> bool:
    """Compare two values that a journal can hold."""
    if isinstance(first, ProbeSet) and isinstance(second, ProbeSet):
        return same(*([factor.states for factor in one.factors] for one in (first, second)))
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
