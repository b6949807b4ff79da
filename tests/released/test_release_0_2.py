"""What release 0.2.0 wrote must keep working."""

import json
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector
from released import runs, runs_0_2

import qmt_plugin as qmt

CHECKPOINTS = Path(__file__).parent / "0.2.0" / "checkpoints"
RESULTS = json.loads((CHECKPOINTS / "results.json").read_text())

pytestmark = pytest.mark.filterwarnings(
    "ignore::qmt_plugin.QMTWarning", "ignore:.*has no QubitProperties"
)


def finished_jobs(path):
    return path.read_bytes().count(b'"finished"')


def left_by_a_stop(name, stage, folder):
    """A checkpoint is only appended to, so a run that stops leaves its first lines."""
    lines = (CHECKPOINTS / f"{name}.jsonl").read_bytes().splitlines(keepends=True)
    ends = [number for number, line in enumerate(lines) if b'"finished"' in line]
    path = folder / "run.jsonl"
    path.write_bytes(b"".join(lines[: ends[len(ends) // 2]] if stage == "half" else lines))
    return path


def assert_same_data(found, name):
    expected = runs_0_2.raw_data(qmt.load(CHECKPOINTS / f"{name}.json"))
    for key, part in runs_0_2.raw_data(found).items():
        np.testing.assert_allclose(part, expected[key], atol=1e-6)


@pytest.mark.parametrize("stage", ["finished", "half"])
@pytest.mark.parametrize("name", [*runs.RUNS, *runs_0_2.PLANNED])
def test_a_checkpoint_gives_its_result_and_pays_for_no_job_twice(name, stage, tmp_path):
    run, backend = (runs.RUNS | runs_0_2.PLANNED)[name]
    path = left_by_a_stop(name, stage, tmp_path)
    before = path.read_bytes()
    found = run(backend(), seed=1, checkpoint=path)
    if name in RESULTS:
        np.testing.assert_allclose(found, RESULTS[name], atol=1e-12)
    else:
        assert_same_data(found, name)
    assert path.read_bytes().startswith(before)
    assert finished_jobs(path) == finished_jobs(CHECKPOINTS / f"{name}.jsonl")


@pytest.mark.parametrize("name", runs_0_2.STEERED)
def test_a_finished_run_that_steered_itself_gives_its_shots_and_sends_nothing(name, tmp_path):
    run, backend = runs_0_2.STEERED[name]
    path = left_by_a_stop(name, "finished", tmp_path)
    jobs = finished_jobs(path)
    assert_same_data(run(backend(), seed=1, checkpoint=path), name)
    assert finished_jobs(path) == jobs


@pytest.mark.parametrize("name", runs_0_2.STEERED)
def test_half_a_run_that_steers_itself_keeps_its_shots_and_ends_rightly(name, tmp_path):
    """Its later rounds are planned by today's error bars, so they need not be the release's."""
    run, backend = runs_0_2.STEERED[name]
    path = left_by_a_stop(name, "half", tmp_path)
    before = path.read_bytes()
    found = run(backend(), seed=1, checkpoint=path)
    assert path.read_bytes().startswith(before)
    released = qmt.load(CHECKPOINTS / f"{name}.json")
    spent = [len(one.outcomes) + one.calibration.counts[0].sum() for one in (found, released)]
    assert spent[0] <= 1.5 * spent[1]
    np.testing.assert_array_equal(found.outcomes[:10], released.outcomes[:10])
    for observable in runs_0_2.OBSERVABLES:
        new, old = found.estimate(observable), released.estimate(observable)
        assert abs(new.value - old.value) < 4 * np.hypot(new.stderr, old.stderr)
        assert new.stderr < 1.5 * old.stderr


@pytest.mark.parametrize("name", ["tailored-qibo", "shadow-twirled-qibo"])
def test_a_saved_shadow_of_a_noiseless_state_gives_that_state(name):
    shadow, state = qmt.load(CHECKPOINTS / f"{name}.json"), Statevector(runs_0_2.pair())
    for label in ("ZZ", "YX"):
        found = shadow.estimate(label)
        assert abs(found.value - state.expectation_value(SparsePauliOp(label))) < 4 * found.stderr
