"""Giving a new file the access rights of the one that it replaces."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

_ACL = "system.posix_acl_access"


def inherit(descriptor: int, earlier: Path) -> None:
    """Copy owner, group, mode and access list, as far as the user and the file system can."""
    if sys.platform == "win32":
        return
    old = earlier.stat()
    # Apart, since any member can keep the group, but only root the owner.
    with suppress(OSError):
        os.fchown(descriptor, -1, old.st_gid)
    _copy_attributes(descriptor, earlier)
    mode = stat.S_IMODE(old.st_mode)
    if os.fstat(descriptor).st_gid != old.st_gid:
        # The rights of one group must not pass to another, which gets no more than everyone.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with suppress(OSError):
        os.fchmod(descriptor, mode)
    with suppress(OSError):
        os.fchown(descriptor, old.st_uid, -1)


def _copy_attributes(descriptor: int, earlier: Path) -> None:
    if sys.platform != "linux":
        return
    # The folder's default list could let in those whom the earlier file kept out.
    with suppress(OSError):
        os.removexattr(descriptor, _ACL)
    with suppress(OSError):
        for name in os.listxattr(earlier):
            with suppress(OSError):
                os.setxattr(descriptor, name, os.getxattr(earlier, name))
