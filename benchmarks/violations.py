"""Every estimator under every fault of a real device, in units of its own error bar.

Needs the extra ``bench``. The truth is the state that the circuit really prepares. A cell is the
error of the observable that fares worst, as a mean over the runs. A star marks a warning in most.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import mthree
import numpy as np
from _timing import note, report
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BindingsArray, ObservablesArray
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_mitigation import TREX, MitigationTask
from samplomatic.quantum_program import QuantumProgramItemResult, QuantumProgramResult

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from faulty_device import Faults, FaultyDevice, really_prepared

WIDTH, SHOTS, RUNS = 4, 32_768, 5
BASE, PAIRS = Faults(flips=(0.015, 0.04)), [(0, 1), (2, 3)]
DIAGONAL = ["IIIZ", "IIZZ", "ZZZZ"]
LABELS = [*DIAGONAL, "IIIX", "XXXX"]
MEASURED = {"preparation": "measured"}
# Each violation's qubit, and its remedy.
VIOLATIONS = {
    "None": (BASE, {}),
    "Thermal 2%": (replace(BASE, thermal=0.02), MEASURED),
    "Over-rotation 3%": (replace(BASE, over_rotation=0.03), MEASURED),
    "Correlated 1%": (BASE, {"twirl": True}),
    "Drift 0.01": (replace(BASE, flips=(0.025, 0.05)), {}),
    "Decay 5%": (replace(BASE, decay=0.05), MEASURED),
    "Leakage 1%": (replace(BASE, leakage=0.01), MEASURED),
}


def state() -> QuantumCircuit:
    circuit = QuantumCircuit(WIDTH)
    circuit.ry(0.9, 0)
    circuit.cx(range(WIDTH - 1), range(1, WIDTH))
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cx"])


def counts_on(device: FaultyDevice, seed: int) -> dict[str, int]:
    job = device.run(state().measure_all(inplace=False), SHOTS, seed + 1000)
    return job.result().get_counts()


def from_counts(earlier: FaultyDevice, device: FaultyDevice, seed: int, **remedy):
    clusters = PAIRS if remedy.pop("twirl", False) else None
    experiment = qmt.ReadoutCalibration(range(WIDTH), clusters, **remedy)
    model = experiment.run(earlier, shots=SHOTS // 4, seed=seed)
    found = model.expectation_value(counts_on(device, seed), DIAGONAL, range(WIDTH))
    return [one.value for one in found], [one.stderr for one in found]


def mitigated(earlier: FaultyDevice, device: FaultyDevice, seed: int, **remedy):
    model = None
    if earlier is not device:
        model = qmt.ReadoutCalibration(range(WIDTH)).run(earlier, shots=SHOTS, seed=seed)
    estimator = MitigatedEstimator(device, model, shots=SHOTS, seed=seed, **remedy)
    data = estimator.run([(state(), LABELS)]).result()[0].data
    return data.evs, data.stds


def shadows(earlier: FaultyDevice, device: FaultyDevice, seed: int, **remedy):
    options = {"settings": SHOTS // 8, "shots": 64, "seed": seed}
    calibration = True
    if earlier is not device:
        calibration = qmt.ShadowExperiment(state()).run(earlier, **options).calibration
    estimator = ShadowEstimator(device, calibration=calibration, **options | remedy)
    data = estimator.run([(state(), LABELS)]).result()[0].data
    return data.evs, data.stds


def m3(earlier: FaultyDevice, device: FaultyDevice, seed: int):
    # Its own circuits, with each qubit in 0 and in 1, which it runs without a seed.
    mitigation = mthree.M3Mitigation(earlier)
    mitigation.cals_from_system(range(WIDTH), SHOTS, "independent", async_cal=False)
    counts = counts_on(device, seed)
    quasi = mitigation.apply_correction(counts, range(WIDTH), return_mitigation_overhead=True)
    return np.transpose([quasi.expval_and_stddev(label) for label in DIAGONAL])


def trex(_: FaultyDevice, device: FaultyDevice, seed: int, twirl: bool = False):
    """Run its program on our device, since its local mode takes only a plain noise model."""
    method, task, rng = TREX(), MitigationTask(), np.random.default_rng(seed)
    # Without broadcasting, version 0.1.1 returns variances in place of its error bars.
    pub = state(), ObservablesArray(LABELS), BindingsArray()
    program = task.prepare(*pub, None, SHOTS // 128, 128, True, method)
    results = []
    for item in method.prepare(128, program).items:
        drawn = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
        angles = drawn.pop("parameter_values")
        circuits = [*map(item.circuit.assign_parameters, angles.reshape(-1, angles.shape[-1]))]
        result = device.run(circuits, program.shots, rng.integers(2**32), memory=True).result()
        numbers = np.array([[int(key, 16) for key in one.data.memory] for one in result.results])
        bits = (numbers[..., None] >> np.arange(WIDTH) & 1).reshape(*item.shape, -1, WIDTH)
        results.append(QuantumProgramItemResult({**drawn, "_meas": bits.astype(bool)}))
    whole = QuantumProgramResult(results, passthrough_data=program.passthrough_data)
    # By default it learns each qubit's flips. From the calibration's shots it scales each term.
    shots = results[-1]["_meas"] ^ results[-1]["measurement_flips._meas"]
    data = task.postprocess(whole, shots if twirl else None).data
    return np.ravel(data.evs), np.maximum(data.stds, data.twirl_stds).ravel()


def cell(estimate, violation: str, remedied: bool) -> tuple[float, bool]:
    fault, remedy = VIOLATIONS[violation]
    together = [(*pair, 0.01) for pair in PAIRS if violation.startswith("Correlated")]
    device = FaultyDevice([fault] * WIDTH, together=together)
    # The remedy for drift is to calibrate with the run.
    is_stale = violation.startswith("Drift") and not remedied
    earlier = FaultyDevice([BASE] * WIDTH) if is_stale else device
    prepared = really_prepared(state(), device.faults)
    truth = np.array([prepared.expectation_value(SparsePauliOp(one)).real for one in LABELS])
    scores, warned = [], 0
    for seed in range(RUNS):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values, errors = estimate(earlier, device, seed, **(remedy if remedied else {}))
        scores.append((values - truth[: len(values)]) / errors)
        warned += any(one.category is qmt.QMTWarning for one in caught)
    return float(np.abs(np.mean(scores, axis=0)).max()), warned > RUNS / 2


def main() -> bool:
    ours = {
        "`ReadoutModel`": from_counts,
        "`MitigatedEstimator`": mitigated,
        "`ShadowEstimator`": shadows,
    }
    peers = {"M3": m3, "TREX": trex}
    print(f"| Violation | {' | '.join([*ours, *peers])} |\n| --- |{' ---: |' * 5}")
    worst = 0.0
    for violation in VIOLATIONS:
        texts = []
        for name, estimate in (ours | peers).items():
            has_remedy = name in ours or (name == "TREX" and "twirl" in VIOLATIONS[violation][1])
            cells = [cell(estimate, violation, one) for one in (False, True)[: 1 + has_remedy]]
            texts.append(" → ".join(f"{size:.1f}" + r"\*" * warns for size, warns in cells))
            worst = max([worst, *(size for size, warns in cells[1:] if name in ours and not warns)])
        print(f"| {violation} | {' | '.join(texts)} |", flush=True)
    note("With the remedy, over all estimators and violations")
    return report("Worst error without a warning, in error bars", worst, at_most=3)


if __name__ == "__main__":
    sys.exit(not main())
