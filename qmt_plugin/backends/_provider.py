"""Qiskit jobs as providers hand them back: found again by id, and put in the order of sending."""

import copy
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from qmt_plugin.base._errors import BackendError
from qmt_plugin.circuits._aer_order import SPOILT, spoilt_by_order
from qmt_plugin.circuits._results import by_label
from qmt_plugin.circuits._to_qiskit import named
from qmt_plugin.jobs._journal import salvaging
from qmt_plugin.jobs._runner import require_all


def retrieved(find: Any, job_id: str) -> Any:
    """Return a job that can still give results, or ``None`` if it is unknown or has failed.

    Any other error is raised: the job may be alive, and to submit it again would pay twice.
    """
    if find is None:
        return None
    try:
        job = find(job_id)
        return None if job is None or _status(job) in ("ERROR", "CANCELLED") else job
    except Exception as error:
        # IonQ raises for a job that has failed.
        is_gone = any(word in type(error).__name__ for word in ("NotFound", "JobFailure"))
        if is_gone or isinstance(error, LookupError):
            return None
        raise


def is_done(job: Any) -> bool:
    """Tell whether a job has its results."""
    return _status(job) == "DONE"


def _status(job: Any) -> str:
    status = job.status()
    return getattr(status, "name", status)


def in_sent_order(parts: Sequence[Any], found: Sequence[Any], sent: Sequence[Any]) -> list[Any]:
    """Sort results by the tags that their circuits were sent with, if the provider kept those."""
    require_all("circuits", len(parts), len(sent))
    if set(found).isdisjoint(sent):
        return list(parts)
    return by_label(
        parts,
        found,
        sent,
        lambda tag: BackendError(
            f"The backend returned no result for circuit {tag}, and another in its place, so its "
            "data cannot be trusted. Check the job, and run again."
        ),
    )


def experiments_of(result: Any, names: Sequence[str] | None) -> list[Any]:
    """Return each circuit's part of a ``Result``. ``None`` stands for circuits bound by Aer."""
    parts = result.results
    found = [(getattr(part, "header", None) or {}).get("name") for part in parts]
    counts = [getattr(part.data, "counts", None) for part in parts]
    with salvaging([list(pair) for pair in zip(found, counts, strict=True)]):
        failed = [part for part in (*parts, result) if not part.success]
        if failed:
            raise BackendError(f"Job {result.job_id} failed: {failed[0].status}")
        if spoilt_by_order(parts):
            raise BackendError(SPOILT)
        if names is None:
            # Bindings share a name, but Aer's seeds rise from each binding to the next.
            return sorted(parts, key=lambda part: part.seed_simulator)
        return in_sent_order(parts, found, names)


def checked_backend(backend: Any) -> Any:
    """Return a stand-in for ``BackendSamplerV2``, which trusts the order and size of results."""

    def run(circuits: list[Any], **options: Any) -> Any:
        job = backend.run(named(circuits), **options)

        def result() -> Any:
            outcome = copy.copy(job.result())
            outcome.results = experiments_of(outcome, [circuit.name for circuit in circuits])
            with salvaging([getattr(part.data, "counts", None) for part in outcome.results]):
                for part in outcome.results:
                    require_all("shots", len(part.data.memory), options["shots"])
            return outcome

        return SimpleNamespace(result=result)

    stand_in = copy.copy(backend)
    stand_in.run = run
    return stand_in
