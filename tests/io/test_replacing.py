import os
import stat
import struct
import tempfile
from pathlib import Path

import pytest
from limited import NOBODY, ordinary_user, room_for

import qmt_plugin as qmt
from qmt_plugin.base._files import require_writable

POVM = qmt.povms.computational(1)
DATA = qmt.TomographyData(qmt.probes.pauli(1), [[9, 1]] * 6)
WRITERS = {
    "save": lambda path: qmt.save(POVM, path),
    "write_counts": lambda path: qmt.write_counts(DATA, path),
    "report": lambda path: qmt.report(DATA, path),
}
save = WRITERS["save"]
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can make another user's file")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def old():
    """An earlier file, in a folder that every user can reach."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        path = Path(folder, "old")
        path.write_text("earlier")
        yield path


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_file_survives_a_full_disk_and_keeps_its_mode(old, write):
    # Matplotlib makes its caches on first use, and must have room for them.
    write(old)
    old.write_text("earlier")
    old.chmod(0o640)
    with room_for(20), pytest.raises(qmt.InputError, match="old cannot be written"):
        write(old)
    assert old.read_text() == "earlier"
    write(old)
    assert old.read_text() != "earlier"
    assert (mode(old), os.listdir(old.parent)) == (0o640, ["old"])


@pytest.mark.parametrize(("umask", "new"), [(0o022, 0o644), (0o077, 0o600), (0o002, 0o664)])
def test_the_umask_counts_only_for_a_new_file(old, umask, new):
    before = os.umask(umask)
    try:
        save(old.with_name("new"))
        for kept in (0o600, 0o664, 0o755):
            old.chmod(kept)
            save(old)
            assert mode(old) == kept
    finally:
        os.umask(before)
    assert mode(old.with_name("new")) == new


def test_a_file_system_without_modes_still_saves_and_no_draft_was_open_to_others(old, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "fchmod", refuse)
    monkeypatch.setattr(os, "fchown", refuse)
    save(old)
    assert (qmt.load(old), mode(old)) == (POVM, 0o600)


@as_root
def test_owner_and_group_stay_as_far_as_they_can(old):
    def rights():
        return old.stat().st_uid, old.stat().st_gid, mode(old)

    os.chown(old, 1234, 4321)
    old.chmod(0o664)
    save(old)
    assert rights() == (1234, 4321, 0o664)
    with ordinary_user(groups=[4321]):
        save(old)
    assert rights() == (NOBODY, 4321, 0o664)
    with ordinary_user():
        save(old)
    assert rights() == (NOBODY, NOBODY, 0o644)


def test_an_access_list_is_neither_lost_nor_gained(old):
    # The owner and user 1234 may read and write, and the group may not.
    entries = [(1, 6, -1), (2, 6, 1234), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(old.parent, "system.posix_acl_default", acl)
    except (AttributeError, OSError):
        pytest.skip("this file system has no access lists")
    save(old)
    assert "system.posix_acl_access" not in os.listxattr(old)
    os.removexattr(old.parent, "system.posix_acl_default")
    os.setxattr(old, "system.posix_acl_access", acl)
    save(old)
    assert os.getxattr(old, "system.posix_acl_access") == acl


def test_a_file_in_a_folder_that_is_read_is_spared(old):
    with pytest.raises(qmt.InputError, match="in the folder that is read"):
        require_writable(old, [old.parent])
    require_writable(old.with_name("new"), [old.parent])


def test_links(old):
    link, hard, dangling = map(old.with_name, ("link", "hard", "dangling"))
    link.symlink_to("old")
    hard.hardlink_to(old)
    dangling.symlink_to("new")
    old.chmod(0o600)
    for other in (link, hard):
        with pytest.raises(qmt.InputError, match="named twice"):
            require_writable(other, [old])
    save(link)
    save(dangling)
    assert link.is_symlink()
    assert qmt.load(old) == qmt.load(old.with_name("new")) == POVM
    assert (mode(old), hard.read_text()) == (0o600, "earlier")


def test_what_is_read_only_is_refused(old):
    old.chmod(0o444)
    old.with_name("shut").mkdir(0o555)
    old.with_name("hidden").mkdir(0o000)
    with ordinary_user():
        for path in (old, old.with_name("shut") / "new", old.with_name("hidden") / "new"):
            with pytest.raises(qmt.InputError, match=r"read-only|Permission denied"):
                save(path)
    assert old.read_text() == "earlier"


@as_root
def test_another_users_file_in_a_sticky_folder_is_refused_beforehand(old):
    old.chmod(0o666)
    old.parent.chmod(0o1777)
    with ordinary_user(), pytest.raises(qmt.InputError, match="another user"):
        require_writable(old)


@pytest.mark.parametrize("check", [save, require_writable])
@pytest.mark.parametrize(
    "name",
    ["n" * 300, "n" * 300 + "/x", "loop", "fifo", "old/x", "..", "~no-such-user/x", "\ud800"],
    ids=range(8),
)
def test_names_that_cannot_be_used(old, monkeypatch, check, name):
    monkeypatch.chdir(old.parent)
    os.symlink("loop", "loop")
    os.mkfifo("fifo")
    with pytest.raises(qmt.InputError):
        check(name)
    assert sorted(os.listdir()) == ["fifo", "loop", "old"]


def test_the_longest_name_can_be_used(tmp_path):
    save(tmp_path / ("n" * os.pathconf(tmp_path, "PC_NAME_MAX")))
