"""Real refusals by the system: a disk that fills up, and a user who is not root."""

import os
import sys
from contextlib import contextmanager

NOBODY = 65534


@contextmanager
def room_for(size):
    """Let no file grow beyond so many bytes."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    # An import in this block would leave its bytecode cut short.
    uncached, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        sys.dont_write_bytecode = uncached


@contextmanager
def ordinary_user(groups=()):
    """Give up root's rights for a while, if the tests have them."""
    if os.geteuid():
        yield
        return
    gids, others = os.getresgid(), os.getgroups()
    os.setgroups(groups)
    os.setresgid(NOBODY, NOBODY, 0)
    os.setresuid(NOBODY, NOBODY, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)
        os.setresgid(*gids)
        os.setgroups(others)
