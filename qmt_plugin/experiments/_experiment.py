"""What every experiment can do beside ``run``: tell its cost, and send its jobs without waiting."""

import copy
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from qmt_plugin.backends._device import Device
from qmt_plugin.base._errors import InputError, QMTWarning, warn
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._types import Backend
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._journal import Unfinished, only_to


class Experiment:
    """Something that runs on a backend."""

    # Each experiment has arguments of its own.
    run: Callable[..., Any]

    def cost(self, backend: Backend, **options: Any) -> Cost:
        """Return what ``run`` would take with these arguments, and send nothing.

        The result has ``jobs``, ``circuits``, ``shots`` and ``seconds``. For a run that adapts to
        its results, these are upper limits. Whatever the device cannot run is refused.

        Args:
            backend: As in ``run``.
            options: Those of ``run``. A checkpoint is not read, so the whole run counts. Without
                a seed, random settings need a little more or less padding in each run.
        """
        options = options | {"checkpoint": None, "seed": copy.deepcopy(options.get("seed"))}
        first = first_cost(partial(self.run, backend, **options))
        with warnings.catch_warnings():
            # The first round has given them.
            warnings.simplefilter("ignore", QMTWarning)
            device = Device.of(backend, options.get("relaxation_time"))
            return self._with_later_rounds(first, device, options)

    def submit(self, backend: Backend, *, checkpoint: FilePath, **options: Any) -> list[str]:
        """Send what can be sent, and return the ids of those jobs at once.

        The same call to ``run`` collects them, in any process. Calling ``submit`` again sends
        nothing twice, and moves an adaptive run on if its jobs are done. A backend that keeps no
        jobs, such as a simulator or a Qibolab platform, gets nothing until ``run``.

        Args:
            backend: As in ``run``.
            checkpoint: The file that remembers the jobs.
            options: Those of ``run``.
        """
        # A caller's own generator must be in the same state for run.
        options["seed"] = copy.deepcopy(options.get("seed"))
        return sent_jobs(partial(self.run, backend, **options), checkpoint, backend)

    def _with_later_rounds(self, first: Cost, device: Device, options: Mapping[str, Any]) -> Cost:
        """Add the most that can follow on the first round's results."""
        return first


def first_cost(run: Callable[[], object]) -> Cost:
    """Return what the first round of a run would take."""
    try:
        with only_to("cost"):
            run()
    except Unfinished as stop:
        return stop.outcome
    return Cost()


def sent_jobs(run: Callable[..., object], checkpoint: FilePath, backend: Backend) -> list[str]:
    """Take a run as far as it goes without waiting, and return the ids of the jobs that it sent."""
    if checkpoint is None:
        raise InputError("submit needs checkpoint=, by which run finds the jobs again.")
    try:
        with only_to("submit"):
            run(checkpoint=checkpoint)
    except Unfinished as stop:
        if not stop.outcome and not Device.of(backend).is_simulator:
            warn("Nothing was sent: this backend's jobs cannot be fetched later. Call run.")
        return stop.outcome
    return []
