"""The shots of a command that fails go to a file, since its error ends with the process."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import qmt_plugin as qmt
from qmt_plugin.base._printable import printable
from qmt_plugin.jobs._journal import JOB_KINDS
from qmt_plugin.jobs._resume import PARTIAL_NOTE


@contextmanager
def rescuing_shots(checkpoint: str | None) -> Iterator[None]:
    """Save the ``partial`` of an error unless a checkpoint holds it, and note how to resume."""
    try:
        yield
    except BaseException as error:
        if (partial := getattr(error, "partial", None)) is not None:
            notes = error.__notes__
            error.__notes__ = [note for note in notes if not note.startswith(PARTIAL_NOTE)]
            if checkpoint and error.__notes__ == notes:
                error.add_note("Run the same command to resume.")
            elif any(entry["kind"] in JOB_KINDS for entry in partial["entries"]):
                error.add_note(_saved(partial))
        raise


def _saved(partial: dict[str, Any]) -> str:
    """Write a new file, here or else among the temporary ones, and say what came of that."""
    for folder in (os.curdir, None):
        with suppress(OSError):
            descriptor, path = tempfile.mkstemp(".jsonl", "qmt-checkpoint-", folder)
            os.close(descriptor)
            try:
                qmt.save(partial, path)
            except (OSError, qmt.QMTError):
                os.unlink(path)
            else:
                return (
                    f"Its jobs are saved. To resume, repeat it with --checkpoint {printable(path)}"
                )
    return "Its jobs could not be saved, in this folder or among the temporary files."
