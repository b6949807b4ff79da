"""Independent tasks, spread by joblib."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from qmt_plugin.base._progress import progress
from qmt_plugin.base._threads import serial_blas

TaskT = TypeVar("TaskT")
OutcomeT = TypeVar("OutcomeT")

_TASKS_PER_WORKER = 8


def run_tasks(
    function: Callable[[TaskT], OutcomeT], tasks: Sequence[TaskT], description: str
) -> list[OutcomeT]:
    """Apply ``function`` to each task, wherever ``joblib.parallel_config`` says, in order."""
    outcomes = []
    with progress(len(tasks), description) as bar:
        for outcome in _outcomes(function, tasks):
            outcomes.append(outcome)
            bar.update()
    return outcomes


def _outcomes(function: Callable[[TaskT], OutcomeT], tasks: Sequence[TaskT]) -> Iterator[OutcomeT]:
    from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
    from joblib.parallel import get_active_backend

    call = delayed(_on_one_thread)
    if get_active_backend()[0].supports_return_generator:
        yield from Parallel(return_as="generator")(call(function, task) for task in tasks)
    elif len(tasks):
        # Such a backend, "multiprocessing" for one, answers a whole list at once, so progress
        # takes several lists. Its plain pickle cannot send a closure or a user's lambda.
        portable = wrap_non_picklable_objects(function, keep_wrapper=False)
        size = _TASKS_PER_WORKER * effective_n_jobs(None)
        with Parallel() as parallel:
            for start in range(0, len(tasks), size):
                yield from parallel(call(portable, task) for task in tasks[start : start + size])


def _on_one_thread(function: Callable[[TaskT], OutcomeT], task: TaskT) -> OutcomeT:
    # BLAS rounds differently on several threads, and results must not depend on the worker.
    with serial_blas:
        return function(task)
