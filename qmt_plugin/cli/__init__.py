"""The ``qmt`` command."""

import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import qmt_plugin as qmt
from qmt_plugin._files import require_writable
from qmt_plugin.cli._arguments import parser
from qmt_plugin.cli._figures import figures_of

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Return 0 on success, 2 on bad input, 130 if interrupted, and else 1."""
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _complain(f"warning: {message}")
            _run(arguments)
    except qmt.QMTError as error:
        _complain(" ".join([str(error), *getattr(error, "__notes__", ())]))
        return 2 if isinstance(error, qmt.InputError) else 1
    except KeyboardInterrupt:
        resumable = getattr(arguments, "checkpoint", None)
        _complain("interrupted." + (" Run the same command to resume." if resumable else ""))
        return 130
    except BrokenPipeError:
        # The reader has what it wanted. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _run(arguments: Namespace) -> None:
    outputs = {name: getattr(arguments, name, None) for name in ("save", "report", "plot")}
    inputs = [getattr(arguments, name, None) for name in ("file", "probes", "checkpoint")]
    taken = list(filter(None, inputs))
    for path in filter(None, outputs.values()):
        require_writable(path, spare=taken)
        taken.append(path)
    result = arguments.command(arguments)
    if getattr(arguments, "dry_run", False):
        # The paths have been checked, and there is nothing to write to them.
        outputs = dict.fromkeys(outputs)
    # The counts go to disk first, whatever happens to the rest.
    for name, write in (("save", qmt.save), ("report", _report), ("plot", _plot)):
        if path := outputs[name]:
            write(result, path)
    text = json.dumps(figures_of(result), allow_nan=False) if arguments.json else str(result)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def _report(result: Any, path: str) -> None:
    qmt.report(result, path)


def _plot(result: Any, path: str) -> None:
    figure = qmt.plot(result)
    try:
        figure.savefig(path)
    except (OSError, ValueError) as error:
        raise qmt.InputError(f"The figure cannot be saved as {path}: {error}") from error


def _complain(message: str) -> None:
    print(f"qmt: {message}", file=sys.stderr)
