"""Independent tasks, spread by joblib."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from qmt_plugin._progress import progress
from qmt_plugin._threads import serial_blas

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def run_tasks(
    function: Callable[[Task], Outcome], tasks: Sequence[Task], description: str
) -> list[Outcome]:
    """Apply ``function`` to each task, wherever ``joblib.parallel_config`` says, in order."""
    from joblib import Parallel, delayed

    outcomes = []
    with progress(len(tasks), description) as bar:
        calls = (delayed(_on_one_thread)(function, task) for task in tasks)
        for outcome in Parallel(return_as="generator")(calls):
            outcomes.append(outcome)
            bar.update()
    return outcomes


def _on_one_thread(function: Callable[[Task], Outcome], task: Task) -> Outcome:
    # BLAS rounds differently on several threads, and results must not depend on the worker.
    with serial_blas:
        return function(task)
