"""Seeded values and error bars of every engine, which show what a change of the code moves.

``python tests/released/pins.py`` writes them anew. Do that only for a change that is meant to move
them, once the coverage tests pass.
"""

import json
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from released import runs, runs_0_2
from released.runs_0_2 import MEASURED, OBSERVABLES, pair, warm

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator, MitigatedSampler, ShadowEstimator

PATH = Path(__file__).with_name("pins.json")
OPERATORS = [SparsePauliOp(["ZZ", "XY", "IX"], [1, 0.5, -0.7]), SparsePauliOp("YX")]
COUNTS = {"00": 610, "01": 95, "10": 60, "11": 235}


def numbers(estimates):
    return [[found.value, found.stderr, found.calibration_stderr] for found in estimates]


def random_shadow(backend, duals="auto", **arguments):
    experiment = qmt.ShadowExperiment(pair(), **arguments)
    shadow = experiment.run(backend(), settings=400, shots=5, seed=1)
    return numbers(shadow.estimate(OBSERVABLES, duals))


def purity():
    shadow = qmt.ShadowExperiment(pair()).run(runs.noisy_aer(), settings=400, shots=5, seed=1)
    return numbers([shadow.purity([0]), shadow.purity([0, 1])])


def tailored_shadow(name):
    run, backend = runs_0_2.STEERED[name]
    return numbers(run(backend(), seed=1).estimate(OBSERVABLES))


def model(backend, *clusters, **arguments):
    found = qmt.ReadoutCalibration([0, 1], *clusters, **arguments).run(backend(), shots=500, seed=1)
    return numbers(found.expectation_value(COUNTS, label, [0, 1]) for label in ("ZZ", "IZ", "10"))


def estimator(kind, backend, precision=None, **arguments):
    job = kind(backend(), seed=1, **arguments).run([(pair(), OPERATORS)], precision=precision)
    data = job.result()[0].data
    return np.column_stack([data.evs, data.stds]).tolist()


def sampler():
    circuit = pair().measure_all(inplace=False)
    result = MitigatedSampler(runs.noisy_aer(), seed=1).run([circuit]).result()[0]
    return sorted(result.data.meas.get_counts().values())


ENGINES = {
    "shadow": lambda: random_shadow(runs.noisy_aer),
    "shadow-canonical": lambda: random_shadow(runs.noisy_aer, "canonical"),
    "shadow-twirled": lambda: random_shadow(runs.noisy_aer, twirl=True),
    "shadow-prepared": lambda: random_shadow(warm, **MEASURED),
    "shadow-corrected": lambda: random_shadow(warm, preparation="corrected"),
    "purity": purity,
    **{name: lambda name=name: tailored_shadow(name) for name in runs_0_2.STEERED},
    "model": lambda: model(runs.noisy_aer),
    "model-cluster": lambda: model(runs.noisy_aer, [(1, 0)]),
    "model-prepared": lambda: model(warm, **MEASURED),
    "mitigated": lambda: estimator(MitigatedEstimator, runs.noisy_aer),
    "mitigated-precision": lambda: estimator(MitigatedEstimator, runs.noisy_aer, 0.03),
    "mitigated-twirled": lambda: estimator(MitigatedEstimator, runs.noisy_aer, twirl=True),
    "mitigated-prepared": lambda: estimator(MitigatedEstimator, warm, **MEASURED),
    "shadow-estimator": lambda: estimator(ShadowEstimator, runs.noisy_aer),
    "shadow-estimator-precision": lambda: estimator(ShadowEstimator, runs.noisy_aer, 0.06),
    "sampler": sampler,
}

if __name__ == "__main__":
    lines = [f'"{name}": {json.dumps(engine())}' for name, engine in ENGINES.items()]
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
