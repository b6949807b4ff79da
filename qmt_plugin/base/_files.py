"""Reading and writing whole files, with errors that name them."""

import codecs
import os
import secrets
import stat
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from qmt_plugin.base._checks import MAX_ARRAY_BYTES
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._permissions import inherit

FilePath: TypeAlias = str | os.PathLike[str]

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def as_path(path: FilePath) -> Path:
    """Return a user's file name as a path."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not Path(path).name:
        raise InputError(f"path is {path!r}; give the name of a file.")
    try:
        os.fsencode(path)
        return Path(path).expanduser()
    except (UnicodeError, RuntimeError) as error:
        cause = str(error).rstrip(".")
        raise InputError(f"path is {path!r}: {cause}. Give another name.") from error


@contextmanager
def reading(path: FilePath) -> Iterator[bytes]:
    """Yield a file's content, and put its name before any complaint about it."""
    file = as_path(path)
    try:
        try:
            if file.stat().st_size > MAX_ARRAY_BYTES:
                raise InputError(f"The file is above the limit of {MAX_ARRAY_BYTES >> 30} GiB.")
            content = file.read_bytes()
        except OSError as error:
            raise InputError(f"The file cannot be read: {error.strerror}.") from error
        if not content or content.isspace():
            raise InputError("The file is empty.")
        yield content
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Report whatever another library's parser raises on a damaged file as bad input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The file is damaged, or is not {what}: {error}") from error


@contextmanager
def writing(name: FilePath) -> Iterator[None]:
    """Report the system's errors in this block as those of one output."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{os.fspath(name)} cannot be written: {cause}.") from error


def require_writable(path: FilePath, spare: Collection[FilePath] = ()) -> None:
    """Refuse, before any work is done, a file that cannot be written or is one of ``spare``."""
    target = writable_target(path)
    if any(_same_file(target, as_path(other)) for other in spare):
        raise InputError(f"{os.fspath(path)} is named twice, and would be lost; use two names.")
    for folder in (Path(os.path.realpath(as_path(other))) for other in spare):
        if folder in target.parents and target.exists():
            raise InputError(
                f"{os.fspath(path)} is in the folder that is read, and would be lost; choose a "
                "new name."
            )
    # Only an attempt shows a full disk, or a folder that takes no files whatever its mode says.
    with writing(path), _draft(target) as stream:
        stream.write(b"\n")
        stream.flush()
        if _is_guarded(target):
            raise InputError(f"{os.fspath(path)} belongs to another user; choose another name.")


def writable_target(path: FilePath) -> Path:
    """Return the file behind any symbolic links, unless its kind or its mode bars writing."""
    file, name = as_path(path), os.fspath(path)
    with writing(path):
        target = Path(os.path.realpath(file))
        try:
            found = file.stat()
        except (FileNotFoundError, NotADirectoryError):
            found = None
        if found and not stat.S_ISREG(found.st_mode):
            raise InputError(f"{name} is not a regular file; choose another name.")
        if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise InputError(f"{name} cannot be written: its folder is absent or read-only.")
    if found and not os.access(target, os.W_OK):
        raise InputError(f"{name} is read-only; allow writing to it, or choose another name.")
    if found and _is_printed_to(found):
        raise InputError(f"{name} is where this program prints; choose another name.")
    return target


def write_atomically(path: FilePath, content: bytes) -> None:
    """Replace a file in one step, so that a crash leaves either the old one or the new one.

    The file keeps its permissions, and a symbolic link to it stays one.
    """
    target = writable_target(path)
    with writing(path), _draft(target) as stream:
        stream.write(content)
        stream.flush()
        with suppress(FileNotFoundError):
            inherit(stream.fileno(), target)
        os.fsync(stream.fileno())
        # Windows does not move an open file.
        stream.close()
        os.replace(stream.name, target)


@contextmanager
def _draft(target: Path) -> Iterator[BinaryIO]:
    """Yield a new file beside ``target``, and remove it unless it was moved."""
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    # Whoever opened the draft of a private file could go on reading it after a change of mode.
    mode = 0o600 if target.exists() else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            yield stream
    finally:
        with suppress(OSError):
            draft.unlink()


def _same_file(target: Path, other: Path) -> bool:
    try:
        return target.samefile(other)
    except OSError:
        return target == Path(os.path.realpath(other))


def _is_guarded(target: Path) -> bool:
    """Tell whether a folder such as /tmp lets only the file's owner replace it."""
    folder = target.parent.stat()
    if sys.platform == "win32" or not folder.st_mode & stat.S_ISVTX or not target.exists():
        return False
    return os.geteuid() not in (0, folder.st_uid, target.stat().st_uid)


def _is_printed_to(file: os.stat_result) -> bool:
    """Tell whether standard output or error goes to a file, as it does behind /dev/stdout."""
    for stream in filter(None, (sys.__stdout__, sys.__stderr__)):
        with suppress(OSError, ValueError):
            # Some file systems, and Windows' consoles, give every file the number 0.
            if file.st_ino and os.path.samestat(file, os.fstat(stream.fileno())):
                return True
    return False


def decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a legacy code page."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:64].count(0) > len(content[:64]) // 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"The file is damaged, or is not text: {error}.") from error
        # Code pages agree on ASCII, which is all that numbers and probe labels use.
        return content.decode("cp1252", errors="replace")
