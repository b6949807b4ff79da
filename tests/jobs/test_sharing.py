import errno
import fcntl
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from limited import room_for

import qmt_plugin as qmt
from qmt_plugin.jobs import _checkpoint, _lock

EXPERIMENT = qmt.MeasurementTomography([0])


def run(path, during=lambda: None, how=EXPERIMENT.run):
    def bench(probes, shots):
        during()
        return np.rint(100 * probes.probabilities(qmt.povms.computational(1)))

    return how(bench, shots=100, seed=1, checkpoint=path)


def never():
    pytest.fail("shots were taken")


def refused(path, how=EXPERIMENT.run):
    with pytest.raises(qmt.InputError, match="in use"):
        run(path, never, how)


@pytest.fixture(params=["new", "empty", "begun"])
def path(request, tmp_path):
    path = tmp_path / "progress"
    if request.param == "empty":
        path.touch()
    elif request.param == "begun":
        with pytest.warns(qmt.QMTWarning, match="Nothing was sent"):
            run(path, never, EXPERIMENT.submit)
    return path


def test_of_threads_that_start_together_one_takes_shots(path):
    barrier, calls = threading.Barrier(4), []

    def attempt(_):
        barrier.wait()
        try:
            run(path, lambda: calls.append(1))
        except qmt.InputError as error:
            return str(error)

    with ThreadPoolExecutor(4) as pool:
        errors = list(pool.map(attempt, range(4)))
    assert len(calls) == 1
    assert all("in use" in error for error in filter(None, errors))
    run(path, never)


@pytest.mark.parametrize("how", [EXPERIMENT.run, EXPERIMENT.submit], ids=["run", "submit"])
def test_a_second_run_is_refused_at_every_write(path, monkeypatch, how):
    serialise, moments = _checkpoint.serialise, []

    def intruding(entry):
        moments.append(refused(path, how))
        return serialise(entry)

    monkeypatch.setattr(_checkpoint, "serialise", intruding)
    run(path, lambda: refused(path, how))
    assert moments
    run(path, never)


def test_no_run_goes_on_in_a_file_that_was_discarded(path, monkeypatch):
    monkeypatch.setattr(_checkpoint, "lock", lambda _: path.unlink() or True)
    refused(path)


def test_a_file_is_discarded_under_its_lock(tmp_path, monkeypatch):
    unlink = os.unlink
    monkeypatch.setattr(os, "unlink", lambda file: refused(file) or unlink(file))
    with pytest.raises(qmt.BackendError):
        run(tmp_path / "progress", lambda: 1 / 0)
    assert not os.listdir(tmp_path)


def test_a_file_that_was_made_private_beforehand_stays_so(tmp_path):
    path = tmp_path / "progress"
    path.touch(0o600)
    with pytest.raises(qmt.BackendError):
        run(path, lambda: 1 / 0)
    assert not path.read_bytes()
    run(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_worker_that_outlives_the_run_keeps_no_lock(path, monkeypatch):
    # A forked process holds just such a copy.
    copies = []
    monkeypatch.setattr(_checkpoint, "lock", lambda d: copies.append(os.dup(d)) or _lock.lock(d))
    run(path)
    run(path, never)
    for copy in copies:
        os.close(copy)


def test_without_locks_no_run_overwrites_another(path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    written = []
    with pytest.raises(qmt.InputError, match="in use") as caught:
        run(path, lambda: written.append(run(path) and path.read_bytes()))
    assert caught.value.partial["data"].shots.sum() == 600
    assert written == [path.read_bytes()]
    run(path, never)


def test_the_lock_for_windows(path, monkeypatch):
    held = set()

    def locking(descriptor, mode, size):
        place = os.lseek(descriptor, 0, os.SEEK_CUR), descriptor
        assert place[0] > os.fstat(descriptor).st_size
        if mode == "free" and place in held:
            held.remove(place)
        elif held:
            raise PermissionError(errno.EACCES, "Permission denied")
        else:
            held.add(place)

    stand_in = SimpleNamespace(locking=locking, LK_NBLCK="take", LK_UNLCK="free")
    monkeypatch.setitem(sys.modules, "msvcrt", stand_in)
    monkeypatch.setattr(_lock, "sys", SimpleNamespace(platform="win32"))
    run(path, lambda: refused(path))
    run(path, never)
    assert not held


def test_a_disk_that_fills_up_in_any_line(tmp_path):
    expected = run(tmp_path / "whole").data.counts
    ends = np.cumsum([len(line) for line in (tmp_path / "whole").read_bytes().splitlines(True)])
    for end in ends.tolist():
        path = tmp_path / str(end)
        with room_for(end - 9), pytest.raises(qmt.InputError, match="cannot be written") as caught:
            run(path)
        assert path.exists() == (end == ends[-1])
        assert (run(path).data.counts == expected).all()
    assert ".partial holds" in caught.value.__notes__[0]
    assert (caught.value.partial["data"].counts == expected).all()
