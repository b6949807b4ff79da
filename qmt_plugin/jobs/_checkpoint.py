"""The file in which a run's journal outlives the process: one saved document per line."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from qmt_plugin._errors import InputError
from qmt_plugin._files import FilePath, as_path, require_writable, write_atomically
from qmt_plugin.io._saving import restore, serialise
from qmt_plugin.jobs._journal import JOB_KINDS, REVISION, Entry

VERSION = 1

_OPENING = b'{"format":"qmt-plugin"'
_KINDS = ("stage", "choice", *JOB_KINDS)


class Checkpoint:
    """An open checkpoint. It is only ever appended to, so a crash can spoil only its last line.

    Attributes:
        header: The first line, which says what the experiment is.
        entries: The journal that the file held when it was opened.
    """

    def __init__(self, stream: BinaryIO, name: str) -> None:
        self._stream, self._name = stream, name
        self.header = self._read_header()
        self.entries: list[Entry] = list(self.header["entries"])
        self._end = stream.tell()
        for number, line in enumerate(stream, 2):
            try:
                entry = restore(line)
            except InputError as error:
                if not line.endswith(b"\n"):
                    break
                raise InputError(
                    f"Line {number} of the checkpoint {name} cannot be read. {error} To resume "
                    "from the work before it, delete that line and all later ones."
                ) from error
            if not isinstance(entry, dict) or entry.get("kind") not in _KINDS:
                raise InputError(f"Line {number} of {name} is no checkpoint's; give a new path.")
            self.entries.append(entry)
            self._end += len(line)

    def append(self, entry: Entry) -> None:
        """Write an entry through to the disk, in place of any line that a crash cut short."""
        line, stream = serialise(entry), self._stream
        try:
            stream.truncate(self._end)
            stream.seek(self._end - 1)
            stream.write(line if stream.read(1) == b"\n" else b"\n" + line)
            stream.flush()
            os.fsync(stream.fileno())
        except OSError as error:
            raise _unusable(self._name, error) from error
        self._end = stream.tell()

    def _read_header(self) -> dict[str, Any]:
        header = None
        if self._stream.read(len(_OPENING)) == _OPENING:
            try:
                header = restore(_OPENING + self._stream.readline())
            except InputError as error:
                raise InputError(f"{self._name} cannot be resumed from. {error}") from error
        version = header.get("checkpoint") if isinstance(header, dict) else None
        if isinstance(version, int) and version > VERSION:
            raise InputError(
                f"{self._name} has checkpoint version {version}, and this release reads up to "
                f"{VERSION}. Upgrade qmt-plugin."
            )
        if isinstance(header, dict) and header.get("revision", 1) not in range(1, REVISION + 1):
            raise InputError(f"{self._name} was begun by a later release. Upgrade qmt-plugin.")
        if not isinstance(header, dict) or not {"experiment", "random", "entries"} <= set(header):
            raise InputError(
                f"{self._name} is not a checkpoint, and was left as it is; give a new path."
            )
        return header


@contextmanager
def opened(path: FilePath, header: dict[str, Any]) -> Iterator[Checkpoint]:
    """Open a checkpoint for this process alone. If there is none, begin one with ``header``."""
    require_writable(path)
    file, name = as_path(path), os.fspath(path)
    if not file.exists() or not file.stat().st_size:
        write_atomically(file, serialise(header))
    try:
        stream = file.open("r+b")
    except OSError as error:
        raise _unusable(name, error) from error
    try:
        _lock(stream, name)
        yield Checkpoint(stream, name)
    finally:
        # Every entry was flushed, or its failure reported. Closing would only report that again.
        with suppress(OSError):
            stream.close()


def _lock(stream: BinaryIO, name: str) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Other errors mean a file system without locks, as on some clusters.
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InputError(
                f"The checkpoint {name} is in use by another run; wait for it, or give a new path."
            ) from error


def _unusable(name: str, error: OSError) -> InputError:
    return InputError(f"The checkpoint {name} cannot be written: {error.strerror}.")
