"""What every experiment's ``run`` does around its jobs, so that no shot is lost."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from qmt_plugin.base._checks import generator
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._printable import printable
from qmt_plugin.base._types import Seed
from qmt_plugin.jobs._checkpoint import VERSION, opened
from qmt_plugin.jobs._journal import (
    JOB_KINDS,
    REVISION,
    Entry,
    Journal,
    Unfinished,
    same,
    writing_to,
)
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import TomographyData, pooled

logger = logging.getLogger(__name__)

PARTIAL_NOTE = "The error's .partial holds what was measured"


@contextmanager
def resumable(
    experiment: object,
    describe: Callable[[], dict[str, Any]],
    seed: Seed,
    checkpoint: FilePath | None,
) -> Iterator[np.random.Generator]:
    """Keep a journal of the jobs in this block, and attach it to whatever error ends the block.

    Args:
        experiment: What is being run.
        describe: Returns what must be equal for a run to resume this one, beside what its stages
            record. It is called only for a checkpoint or an error.
        seed: The run's seed.
        checkpoint: Where the journal is stored, and resumed from.

    Yields:
        The generator for all of the run's random choices.
    """
    rng = generator(seed)
    start = rng.bit_generator.state

    def header(describe: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        kinds = (kind for kind in type(experiment).__mro__ if kind.__module__.startswith("qmt_"))
        facts = {
            "kind": next(kinds).__name__,
            **describe(),
            "seed": None if seed is None else start,
        }
        versions = {"checkpoint": VERSION, "revision": REVISION}
        return {**versions, "experiment": facts, "random": start, "entries": []}

    with ExitStack() as stack:
        book, opening, file = Journal(), None, None
        if checkpoint is not None:
            wanted = header(describe)
            file = stack.enter_context(opened(checkpoint, wanted))
            opening = file.header
            if seed is not None and same(opening.get("stopped"), start):
                # The caller's own generator is as the run that failed left it.
                wanted["experiment"]["seed"] = opening["experiment"]["seed"]
            _require_same(opening["experiment"], wanted["experiment"], checkpoint)
            rng.bit_generator.state = opening["random"]
            book = Journal(file.entries, file.append, opening.get("revision", 1))
        try:
            with writing_to(book), book.at_the_end:
                yield rng
        except Unfinished:
            raise
        except BaseException as error:
            # Given a caller's own generator again, the same call must find the same seed.
            if file is not None:
                rng.bit_generator.state = start
            has_jobs = any(entry["kind"] in JOB_KINDS for entry in book.entries)
            if file is not None and not has_jobs:
                # Nothing was sent, so the file must not stand in the way of a corrected call.
                file.discard()
            if has_jobs or book.has_tried:
                try:
                    opening = opening or header(describe)
                except Exception:
                    # It cannot be resumed then, but neither the counts nor the error may be lost.
                    logger.exception("The experiment could not be described")
                    opening = header(dict)
                # A checkpoint that missed an entry does not hold all that the error does.
                is_whole = file is not None and has_jobs and len(file.entries) == len(book.entries)
                opening = opening | {"stopped": rng.bit_generator.state}
                _attach(error, opening, book.entries, checkpoint if is_whole else None)
            raise


def _require_same(stored: dict[str, Any], wanted: dict[str, Any], path: FilePath) -> None:
    of_the_route = ("backend", "noise") if "device" in stored and "device" in wanted else ()
    # The first release recorded neither of these.
    stored = {name: wanted.get(name) for name in ("device", "settings of the readout")} | stored
    for name, value in wanted.items():
        old = stored.get(name)
        if name in of_the_route:
            continue
        if not same(old, value):
            short = (
                name not in ("circuit", "noise", "seed", "settings of the readout")
                and len(f"{old}{value}") < 100
            )
            raise InputError(
                f"The checkpoint {os.fspath(path)} is of another experiment: it differs in {name}"
                f"{f' ({old!r} there, {value!r} here)' if short else ''}. Run it as it was begun, "
                "or give a new path."
            )


def _attach(
    error: BaseException,
    header: dict[str, Any],
    entries: list[Entry],
    path: FilePath | None,
) -> None:
    partial = vars(error)["partial"] = {**header, "entries": entries, "data": None}
    try:
        partial["data"] = _data(entries)
    except Exception:
        # The jobs may disagree on the outcomes, or memory ran out. The entries hold everything.
        logger.info("The finished jobs make no table of counts", exc_info=True)
    finished = sum(entry["kind"] == "finished" for entry in entries)
    jobs = f"{finished} finished job{'' if finished == 1 else 's'}"
    if path is None:
        error.add_note(
            f"{PARTIAL_NOTE} ({jobs}). Store it with qmt.save(error.partial, path), and run again "
            "with checkpoint=path to resume."
        )
    else:
        name = printable(os.fspath(path))
        error.add_note(f"The checkpoint {name} holds {jobs}; a resumed run reuses them.")


def _data(entries: list[Entry]) -> TomographyData | None:
    """Return the counts of the finished jobs, if they are those of a set of probes."""
    stages: list[tuple[ProbeSet, list[Entry]]] = []
    before_choice = 0
    for entry in entries:
        if entry["kind"] == "stage" and "probes" in entry:
            stages.append((entry["probes"], []))
        elif entry["kind"] == "choice" and "probes" in entry:
            before_choice = sum(len(probes) for probes, _ in stages)
        elif entry["kind"] == "finished" and "counts" in entry:
            stages[-1][1].append(entry)
    parts = [_table(probes, jobs) for probes, jobs in stages if jobs]
    adapted = sum(len(part.probes) for part in parts) > before_choice
    return pooled(parts, adapted_from=before_choice if adapted else 0) if parts else None


def _table(probes: ProbeSet, jobs: list[Entry]) -> TomographyData:
    counts = np.zeros((len(probes), jobs[0]["counts"].shape[1]), dtype=np.int64)
    for job in jobs:
        rows = np.unique(job["rows"])
        counts[rows] += job["counts"].astype(np.int64).reshape(len(rows), counts.shape[1])
    return TomographyData(probes, counts)
