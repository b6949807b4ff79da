"""Keeping a file for one run. The system frees the lock when a process dies."""

import errno
import os
import sys
from contextlib import suppress

# Windows bars others from reading a locked byte, so it lies beyond the content.
_FAR = 2**31 - 2


def lock(descriptor: int) -> bool:
    """Take a file's lock without waiting. Return ``False`` if another run holds it."""
    try:
        _set(descriptor, held=True)
    except OSError as error:
        # Other errors mean a file system without locks, as on some clusters.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def unlock(descriptor: int) -> None:
    """Free a lock. Closing would not, while a worker that was forked meanwhile lives on."""
    with suppress(OSError):
        _set(descriptor, held=False)


def _set(descriptor: int, *, held: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        os.lseek(descriptor, _FAR, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if held else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if held else fcntl.LOCK_UN)
