import os

import joblib
import numpy as np
import pytest
from sampling import Sampler
from scipy.stats import poisson
from truth import flipped, sampled

import qmt_plugin as qmt
from qmt_plugin.base._parallel import run_tasks

BACKENDS = ["multiprocessing", "loky", "threading", "sequential"]


def analyses():
    """Go through every caller of run_tasks."""
    ideal = qmt.povms.computational(1)
    result = qmt.reconstruct(sampled(flipped(ideal), qmt.probes.pauli(1), 1000, seed=1))
    means = np.linspace(0, 4, 12)
    clicks = np.round(1000 * poisson.sf(0, means / 2)).astype(int)
    counter = qmt.reconstruct_photon_counter(means, np.column_stack([1000 - clicks, clicks]))
    intervals = [
        result.interval(lambda povm: povm.effects[0, 0, 0].real, samples=100, seed=1),
        result.interval("operational", reference=ideal, samples=100, seed=1),
        counter.interval(lambda diagonals: diagonals[0, 1], samples=20, seed=1),
    ]
    pair, probes = flipped(qmt.povms.computational(2)), qmt.probes.pauli(4)
    table = qmt.SimulatedDetector(qmt.ProductPOVM([pair, pair]))(probes, 20, seed=1)
    model = qmt.ReadoutModel.from_counts(
        qmt.TomographyData(probes, table), clusters=[(0, 1), (2, 3)]
    )
    shadow = qmt.Shadow.from_pauli(*Sampler(np.array([0.6, 0, 0, 0.8j]))(500, 1, 1))
    estimates = shadow.estimate([{"ZZ": 1, "XY": weight} for weight in range(20)])
    return [(one.low, one.high) for one in intervals], dict(model.povms), estimates


@pytest.fixture(scope="module")
def serial():
    return analyses()


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_every_backend_gives_the_serial_results(backend, serial):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert analyses() == serial


@pytest.mark.parametrize("n_jobs", [None, 1, 2])
@pytest.mark.parametrize("count", [0, 1, 37])
def test_multiprocessing_keeps_the_order_and_uses_other_processes(n_jobs, count):
    with joblib.parallel_config(backend="multiprocessing", n_jobs=n_jobs):
        answers = run_tasks(lambda task: (task**2, os.getpid()), range(count), "Squaring")
    assert [square for square, _ in answers] == [task**2 for task in range(count)]
    assert n_jobs != 2 or os.getpid() not in {pid for _, pid in answers}


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_error_in_a_worker_keeps_its_type(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2), pytest.raises(qmt.InputError):
        run_tasks(lambda size: qmt.povms.computational(size), [1, -1], "Failing")
