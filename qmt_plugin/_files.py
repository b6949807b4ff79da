"""Reading and writing whole files, with errors that name them."""

import codecs
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from qmt_plugin._checks import MAX_ARRAY_BYTES
from qmt_plugin._errors import InputError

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
    return Path(path).expanduser()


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
        if not content.strip():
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


def require_writable(path: FilePath, spare: Iterable[FilePath] = ()) -> None:
    """Refuse, before any work is done, a file that cannot be written or is one of ``spare``."""
    target = as_path(path).resolve()
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"{os.fspath(path)} cannot be written: its folder is absent or read-only.")
    if target.exists() and not target.is_file():
        raise InputError(f"{os.fspath(path)} is not a regular file; choose another name.")
    if any(target == as_path(other).resolve() for other in spare):
        raise InputError(f"{os.fspath(path)} is named twice, and would be lost; use two names.")


def write_atomically(path: FilePath, content: bytes) -> None:
    """Replace a file in one step, so that a crash leaves either the old one or the new one."""
    target = as_path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        require_writable(path)
        try:
            with draft.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{os.fspath(path)} cannot be written: {error.strerror}.") from error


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
