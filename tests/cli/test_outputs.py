import os
import subprocess
import sys
from pathlib import Path

import pytest
from limited import room_for
from matplotlib.figure import Figure

import qmt_plugin as qmt
from qmt_plugin.cli import _commands, main

POVM = qmt.povms.computational(1)
RESULT = qmt.ReadoutModel({(0,): POVM})
CALIBRATE = ["calibrate", "--qubits", "0"]
ALL = ["--save", "saved", "--report", "page", "--plot", "figure.svg"]
PLAN = "plan --qubits 1 --error 0.1"


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    """The runs that were started, in a folder of their own and with figures that are quick."""
    started = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_commands, "named_backend", lambda *_: None)
    monkeypatch.setattr(_commands, "_run_or_cost", lambda *_: started.append(1) or RESULT)
    monkeypatch.setattr("qmt_plugin.plots._plot.figure_of", lambda _: Figure((1, 1)))
    return started


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--plot figure.pgn", "'pgn' is not supported"),
        ("--plot figure.pgf", "need no other program"),
        ("--plot figure --save figure.png", "named twice"),
        ("--plot figure --checkpoint figure.png", "named twice"),
        ("--save a --report ./a", "named twice"),
        ("--save link --checkpoint progress", "named twice"),
        ("--plot fifo", "not a regular file"),
        ("--report " + "n" * 300, "too long"),
        ("--plot " + "n" * 254, "too long"),
        ("--dry-run --checkpoint absent/progress", "folder is absent"),
    ],
    ids=range(10),
)
def test_outputs_are_refused_before_any_shot(capsys, monkeypatch, runs, options, cause):
    monkeypatch.setenv("PATH", "")
    os.symlink("progress", "link")
    os.mkfifo("fifo")
    assert main(CALIBRATE + options.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert (runs, sorted(os.listdir())) == ([], ["fifo", "link"])


def test_a_disk_that_is_full_already_is_found_before_any_shot(capsys, runs):
    with room_for(0):
        assert main([*CALIBRATE, "--save", "saved"]) == 2
    assert not runs


def test_a_figure_gets_its_suffix_keeps_its_mode_and_survives_a_full_disk(capsys, monkeypatch):
    old = Path("figure.png")
    old.touch(0o600)
    assert main([*CALIBRATE, "--plot", "figure"]) == 0
    content = old.read_bytes()
    assert content.startswith(b"\x89PNG")
    monkeypatch.setattr("qmt_plugin.plots._image.require_format", lambda _: None)
    with room_for(100):
        assert main([*CALIBRATE, "--plot", "figure"]) == 2
    assert (old.read_bytes(), old.stat().st_mode & 0o777) == (content, 0o600)
    assert os.listdir() == ["figure.png"]


@pytest.mark.parametrize(("error", "code"), [(qmt.InputError("full"), 2), (KeyError("a\nb"), 1)])
@pytest.mark.parametrize(
    ("failing", "lost"),
    [
        ("qmt_plugin.save", "saved"),
        ("qmt_plugin.report", "page"),
        ("qmt_plugin.plots._image.write_image", "figure.svg"),
        ("qmt_plugin.cli._outputs.say", None),
    ],
)
def test_one_failed_output_loses_no_other(capsys, monkeypatch, failing, lost, error, code):
    def fail(*_):
        raise error

    monkeypatch.setattr(failing, fail)
    assert main(CALIBRATE + ALL) == code
    output = capsys.readouterr()
    assert output.out == (f"{RESULT}\n" if lost else "")
    assert len(output.err.splitlines()) == 1
    assert set(os.listdir()) == set(ALL[1::2]) - {lost}


@pytest.mark.parametrize(
    "error", [MemoryError(), OSError(24, "Too many\nfiles"), BrokenPipeError()]
)
def test_a_system_error_in_the_work_is_one_line(capsys, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(_commands, "named_backend", fail)
    assert main(CALIBRATE) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert type(error).__name__ in line


def test_closed_streams(capsys, monkeypatch, runs):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", None)
        assert (main(CALIBRATE), runs) == (2, [])
        assert main([*CALIBRATE, "--save", "saved"]) == 0
    monkeypatch.setattr(sys, "stderr", None)
    assert main(["show", "absent"]) == 2
    assert not capsys.readouterr().out


def test_a_reader_that_has_left_is_no_error(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main(CALIBRATE + ALL) == 0
    assert set(os.listdir()) == set(ALL[1::2])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's full device")
@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"{PLAN} >/dev/full", "No space left"),
        ("--help >/dev/full", "No space left"),
        ("demo --save /dev/stdout >>log", "where this program prints"),
    ],
)
def test_a_real_process_ends_with_one_line(command, cause):
    Path("log").write_text("earlier")
    code = "import sys, qmt_plugin.cli as c; sys.exit(c.main())"
    shell = ["sh", "-c", f'unset PYTHONUNBUFFERED; "$0" -c "$1" {command}', sys.executable, code]
    done = subprocess.run(shell, capture_output=True, text=True, check=False)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, cause in line, Path("log").read_text()) == (2, True, "earlier")
