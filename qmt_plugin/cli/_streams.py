"""Standard output and standard error, either of which may be full, closed or unread."""

import os
import sys
from contextlib import suppress
from typing import TextIO

from qmt_plugin.base._files import writing
from qmt_plugin.base._printable import printable


def say(text: str) -> None:
    """Write to standard output. A reader that has left has what it wanted."""
    with writing("Standard output"), suppress(BrokenPipeError):
        _send(text, sys.stdout)


def complain(message: str) -> None:
    """Write one line to standard error. If that fails, there is nowhere left to say so."""
    with suppress(OSError):
        _send(f"qmt: {printable(message)}\n", sys.stderr)


def fill_closed_descriptors() -> None:
    """Keep a checkpoint from taking a closed stream's number, to which compiled code prints."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)


def is_closed(stream: TextIO | None) -> bool:
    """Tell whether a stream was closed, before Python started or since."""
    return stream is None or getattr(stream, "closed", False)


def _send(text: str, stream: TextIO) -> None:
    if is_closed(stream):
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "replace").decode(encoding))
        stream.flush()
    except OSError:
        # Python would fail again, and at length, when it flushes at exit.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
