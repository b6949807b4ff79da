import io
import sys

import pytest

import qmt_plugin as qmt
from qmt_plugin.base import _progress

DETECTOR = qmt.SimulatedDetector(qmt.povms.random(2, 2, rank=1, seed=1))


def bootstrap():
    result = qmt.MeasurementTomography(dim=2).run(DETECTOR, shots=100, seed=1)
    result.interval(lambda povm: povm.effects[0, 0, 0].real, samples=20, seed=1)


def compressive():
    qmt.CompressiveTomography(dim=2).run(DETECTOR, shots=100, seed=1)


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize(("work", "title"), [(bootstrap, "Bootstrap"), (compressive, "Probes")])
def test_slow_work_shows_a_bar_only_in_a_terminal(monkeypatch, work, title, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    work()
    assert (title in stream.getvalue()) == terminal
