"""The ``qmt`` command."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from qmt_plugin.base._errors import InputError, QMTError
from qmt_plugin.base._printable import printable
from qmt_plugin.cli._arguments import parser
from qmt_plugin.cli._commands import qibocal
from qmt_plugin.cli._outputs import checked_outputs
from qmt_plugin.cli._rescue import rescuing_shots
from qmt_plugin.cli._streams import complain, fill_closed_descriptors, say

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Return 0 on success, 2 on bad input, 130 if interrupted, and else 1."""
    arguments = None
    try:
        fill_closed_descriptors()
        words = sys.argv[1:] if argv is None else list(argv)
        if words[:1] == ["qibocal"]:
            # The rest is Qibocal's to parse, --help included.
            return qibocal(words[1:])
        arguments = _parse(words)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: complain(f"warning: {message}")
            return _run(arguments)
    except (QMTError, OSError, MemoryError, Warning) as error:
        return _failed(error, "The command")
    except KeyboardInterrupt as error:
        complain(" ".join(["interrupted.", *getattr(error, "__notes__", ())]))
        return 130


def _parse(argv: Sequence[str]) -> Namespace:
    root = parser()
    try:
        arguments, unknown = root.parse_known_args(argv)
    except SystemExit:
        # The help is still in the buffer, and may not fit on the disk.
        say("")
        raise
    if unknown:
        # argparse would repeat them as they are, and a wildcard brings in any file's name.
        root.error(f"unrecognized arguments: {printable(' '.join(unknown))}")
    return arguments


def _run(arguments: Namespace) -> int:
    outputs = checked_outputs(arguments)
    with rescuing_shots(getattr(arguments, "checkpoint", None)):
        result, code = arguments.command(arguments), 0
    for name, write in outputs.items():
        try:
            write(result)
        except Exception as error:
            # The shots are paid for, so whatever went wrong, the other outputs get their turn.
            code = max(code, _failed(error, name))
    return code


def _failed(error: Exception, what: str) -> int:
    """Report an error in one line, and return its exit code."""
    message = str(error)
    if not isinstance(error, QMTError):
        cause = f"{type(error).__name__}: {message}" if message else type(error).__name__
        message = f"{what} failed with {cause.rstrip('.')}."
    complain(" ".join([message, *getattr(error, "__notes__", ())]))
    return 2 if isinstance(error, InputError) else 1
