"""Every estimator under every fault of a real device, in units of its own error bar.

Needs the extra ``bench``. The truth is the state that the circuit really prepares. A cell is the
error of the observable that fares worst, as a mean over the runs. A star marks a warning in most.
``qmt.Estimator`` has no option set, and shows its coverage and its error bars over its real error.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import mthree
import numpy as np
from _timing import note, report
from joblib import Parallel, delayed
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BindingsArray, ObservablesArray
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_mitigation import TREX, MitigationTask
from samplomatic.quantum_program import QuantumProgramItemResult, QuantumProgramResult

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from faulty_device import DriftingDevice, Faults, FaultyDevice, really_prepared

WIDTH, SHOTS, RUNS = 4, 32_768, 5
BUDGET, DEFAULT_RUNS = 100_000, 60
BASE, PAIRS = Faults(flips=(0.015, 0.04)), [(0, 1), (2, 3)]
DIAGONAL = ["IIIZ", "IIZZ", "ZZZZ"]
LABELS = [*DIAGONAL, "IIIX", "XXXX"]
MEASURED = {"preparation": "measured"}
EVERY = {"thermal": 0.02, "over_rotation": 0.03, "tilt": 0.05, "decay": 0.05, "leakage": 0.01}
# Each violation's qubit, and its remedy.
VIOLATIONS = {
    "None": (BASE, {}),
    "Thermal 2%": (replace(BASE, thermal=0.02), MEASURED),
    "Over-rotation 3%": (replace(BASE, over_rotation=0.03), MEASURED),
    "Tilt 0.05": (replace(BASE, tilt=0.05), {}),
    "Correlated 1%": (BASE, {"twirl": True}),
    "Drift 0.01 between calls": (replace(BASE, flips=(0.025, 0.05)), {}),
    "Drift 0.01 in 100,000 shots": (BASE, {}),
    "Decay 5%": (replace(BASE, decay=0.05), MEASURED),
    "Leakage 1%": (replace(BASE, leakage=0.01), MEASURED),
    "Leakage 2%, read either way": (replace(BASE, leakage=0.02, leak_reads=0.5), MEASURED),
    "All at once": (replace(BASE, **EVERY, leak_reads=0.5), MEASURED | {"twirl": True}),
}


def state() -> QuantumCircuit:
    """Return one whose values are well inside their range, so that no error gives itself away."""
    circuit = QuantumCircuit(WIDTH)
    circuit.ry(0.9, 0)
    circuit.cx(range(WIDTH - 1), range(1, WIDTH))
    circuit.ry(0.75, 0)
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cx"])


def device_with(violation: str) -> FaultyDevice:
    is_all, faults = violation.startswith("All"), [VIOLATIONS[violation][0]] * WIDTH
    together = [(*pair, 0.01) for pair in PAIRS if is_all or violation.startswith("Correlated")]
    return DriftingDevice(faults, 0.1 * (is_all or violation.endswith("shots")), together=together)


def truth_on(device: FaultyDevice) -> np.ndarray:
    prepared = really_prepared(state(), device.faults)
    return np.array([prepared.expectation_value(SparsePauliOp(one)).real for one in LABELS])


def default_run(violation: str, seed: int) -> list[list[float]]:
    estimator = qmt.Estimator(device := device_with(violation), seed=seed)
    if violation.endswith("calls"):
        device.faults, later = [BASE] * WIDTH, device.faults
        estimator.estimate(state(), LABELS, budget=2000)
        device.faults = later
    found = estimator.estimate(state(), LABELS, budget=BUDGET)
    return [[one.value for one in found] - truth_on(device), [one.stderr for one in found]]


def default(violation: str) -> tuple[float, float]:
    """Return the coverage of the 95% intervals, and the error bars over the real error."""
    runs = Parallel(2)(delayed(default_run)(violation, seed) for seed in range(DEFAULT_RUNS))
    errors, bars = np.swapaxes(runs, 0, 1)
    return np.mean(np.abs(errors) < 1.96 * bars), np.sqrt(np.mean(bars**2) / np.mean(errors**2))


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


def trex(_: FaultyDevice, device: FaultyDevice, seed: int, twirl: bool = False, **__):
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
    remedy, scores, warned = VIOLATIONS[violation][1], [], 0
    for seed in range(RUNS):
        device = device_with(violation)
        # The remedy for a drift between calls is to calibrate with the run.
        is_stale = violation.endswith("calls") and not remedied
        earlier, truth = FaultyDevice([BASE] * WIDTH) if is_stale else device, truth_on(device)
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
    print(f"| Violation | `Estimator` | {' | '.join([*ours, *peers])} |\n| --- |{' ---: |' * 6}")
    coverages, ratios = [], []
    for violation in VIOLATIONS:
        coverage, ratio = default(violation)
        coverages, ratios = [*coverages, coverage], [*ratios, ratio]
        texts = [f"{coverage:.0%}, {ratio:.2f}"]
        for name, estimate in (ours | peers).items():
            remedy = VIOLATIONS[violation][1]
            has_remedy = "twirl" in remedy if name == "TREX" else name in ours
            has_remedy &= bool(remedy) or violation.endswith("calls")
            cells = [cell(estimate, violation, one) for one in (False, True)[: 1 + has_remedy]]
            texts.append(" → ".join(f"{size:.1f}" + r"\*" * warns for size, warns in cells))
        print(f"| {violation} | {' | '.join(texts)} |", flush=True)
    note("qmt.Estimator with no option, over all violations")
    covers = report("Least coverage of 95% intervals", min(coverages), at_least=0.92)
    return report("Widest error bars over the real error", max(ratios), at_most=1.3) and covers


if __name__ == "__main__":
    sys.exit(not main())
