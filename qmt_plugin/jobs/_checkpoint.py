"""The file in which a run's journal outlives the process: one saved document per line."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import Any, BinaryIO

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath, writable_target, writing
from qmt_plugin.io.saved._saving import restore, serialise
from qmt_plugin.jobs._journal import JOB_KINDS, REVISION, Entry
from qmt_plugin.jobs._lock import lock, unlock

VERSION = 1

_OPENING = b'{"format":"qmt-plugin"'
_KINDS = ("stage", "choice", *JOB_KINDS)


class Checkpoint:
    """An open checkpoint. It is only ever appended to, so a crash can spoil only its last line.

    Args:
        stream: The locked file. It has no buffer, from which a failed write could land later.
        name: What the user called it.
        is_new: Whether this run made the file.
        header: The first line to write, if the file is empty.

    Attributes:
        header: The first line, which says what the experiment is.
        entries: The journal that the file holds.
    """

    def __init__(self, stream: FileIO, name: str, is_new: bool, header: dict[str, Any]) -> None:
        self._stream, self._name, self._is_new = stream, name, is_new
        self._end, self._size = 0, stream.seek(0, os.SEEK_END)
        if not self._size:
            try:
                self._write(serialise(header))
            except BaseException:
                self.discard()
                raise
        with open(stream.fileno(), "rb", closefd=False) as buffered:
            buffered.seek(0)
            self.header = self._read_header(buffered)
            self.entries: list[Entry] = list(self.header["entries"])
            self._read_entries(buffered)

    def append(self, entry: Entry) -> None:
        """Write an entry through to the disk, in place of any line that a crash cut short."""
        self._write(serialise(entry))
        self.entries.append(entry)

    def discard(self) -> None:
        """Free the path for another experiment. A file that was there before is only emptied."""
        with suppress(OSError):
            if self._has_changed():
                return
            self._stream.truncate(0)
            if self._is_new:
                # Elsewhere the lock is kept, or another run could begin in a file about to go.
                # Windows removes no file that is open, be it here or in that run.
                if sys.platform == "win32":
                    self._stream.close()
                os.unlink(self._stream.name)

    def _has_changed(self) -> bool:
        """Tell whether another run has written, as it can on a file system without locks."""
        return self._stream.seek(0, os.SEEK_END) != self._size

    def _write(self, line: bytes) -> None:
        stream = self._stream
        with writing(f"The checkpoint {self._name}"):
            if self._has_changed():
                raise _in_use(self._name)
            try:
                stream.truncate(self._end)
                stream.seek(max(self._end - 1, 0))
                rest = memoryview(b"\n" + line if self._end and stream.read(1) != b"\n" else line)
                while rest:
                    rest = rest[stream.write(rest) :]
                os.fsync(stream.fileno())
            finally:
                self._size = stream.tell()
        self._end = self._size

    def _read_entries(self, stream: BinaryIO) -> None:
        name, self._end = self._name, stream.tell()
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

    def _read_header(self, stream: BinaryIO) -> dict[str, Any]:
        header = None
        if stream.read(len(_OPENING)) == _OPENING:
            try:
                header = restore(_OPENING + stream.readline())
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
    """Open a checkpoint for this run alone. If there is none, begin one with ``header``."""
    file, name = writable_target(path), os.fspath(path)
    with ExitStack() as stack:
        with writing(f"The checkpoint {name}"):
            stream, is_new = _open(file, name)
            stack.callback(_close, stream)
            # Nothing is read or written before the lock is held, and the file is never replaced:
            # two runs would then each lock a file of their own.
            if not lock(stream.fileno()) or not _is_at(stream, file):
                raise _in_use(name)
            checkpoint = Checkpoint(stream, name, is_new, header)
        yield checkpoint


def revision_of(path: FilePath | None) -> int:
    """Return the revision by which a run with this checkpoint goes. ``opened`` reports faults."""
    if path is not None and (file := writable_target(path)).is_file():
        with suppress(OSError, InputError), file.open("rb") as stream:
            if stream.read(len(_OPENING)) == _OPENING:
                header = restore(_OPENING + stream.readline())
                if isinstance(header, dict) and header.get("revision", 1) in range(REVISION):
                    return int(header.get("revision", 1))
    return REVISION


def _open(file: Path, name: str) -> tuple[FileIO, bool]:
    """Return the open file, and whether this made it."""
    with suppress(FileExistsError):
        return FileIO(file, "x+"), True
    try:
        return FileIO(file, "r+"), False
    except FileNotFoundError:
        raise _in_use(name) from None


def _is_at(stream: FileIO, file: Path) -> bool:
    """Tell whether a file still has its name, which the lock's last holder may have discarded."""
    return file.exists() and os.path.samestat(os.fstat(stream.fileno()), file.stat())


def _close(stream: FileIO) -> None:
    if not stream.closed:
        unlock(stream.fileno())
        # Every entry was synced, or its failure reported. Closing would only report that again.
        with suppress(OSError):
            stream.close()


def _in_use(name: str) -> InputError:
    return InputError(
        f"The checkpoint {name} is in use by another run; wait for it, or give a new path."
    )
