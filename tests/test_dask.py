import os

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from sampling import Sampler
from truth import flipped, sampled

import qmt_plugin as qmt

POVM = flipped(qmt.povms.random(4, 4, rank=1, seed=1))


def analyses(counts):
    result = qmt.reconstruct(sampled(POVM, qmt.probes.pauli(2), 1000, seed=1))
    interval = result.interval(lambda povm: np.abs(povm.effects[0]) ** 2, samples=100, seed=1)
    model = qmt.ReadoutModel.from_counts(counts, clusters=[(0, 1), (2, 3)])
    shadow = qmt.Shadow.from_pauli(*Sampler(np.array([0.6, 0, 0, 0.8j]))(2000, 1, 1))
    estimates = shadow.estimate([{"ZZ": 1, "XY": weight} for weight in range(40)])
    return interval.high.tolist(), dict(model.povms), estimates


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The function is not smooth")
def test_a_cluster_of_two_processes_gives_the_serial_results():
    pair, probes = flipped(qmt.povms.computational(2)), qmt.probes.pauli(4)
    table = qmt.SimulatedDetector(qmt.ProductPOVM([pair, pair]))(probes, 20, seed=1)
    counts = qmt.TomographyData(probes, table)
    serial = analyses(counts)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            assert analyses(counts) == serial
        done = client.run(lambda dask_worker: (os.getpid(), dask_worker.state.executed_count))
    assert len({pid for pid, tasks in done.values() if tasks} - {os.getpid()}) == 2
