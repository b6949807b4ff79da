"""The runs behind the files in ``0.2.0/``, which that release wrote. Never write those anew.

``python tests/released/runs_0_2.py FOLDER`` shows how they were made.
"""

import json
import sys
from pathlib import Path

import numpy as np
from faulty_device import WARM, FaultyDevice
from qibo import Circuit, gates
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from released import runs

import qmt_plugin as qmt

OBSERVABLES = [{"ZZ": 1.0, "XY": 0.5, "IX": -0.7}, "YX"]


class WarmSmallJobs(FaultyDevice):
    max_circuits = 24


def warm():
    return WarmSmallJobs([WARM] * 2)


def reads_once():
    return WarmSmallJobs([WARM] * 2, reads_twice=False)


def noisy_line():
    """Its two-qubit gates are noisy, so that one more or fewer shows in the counts."""
    line = [[k, k + 1] for k in range(4)]
    couplings = line + [pair[::-1] for pair in line]
    device = GenericBackendV2(5, coupling_map=couplings, noise_info=False, seed=1)
    noise = NoiseModel(basis_gates=["rz", "sx", "x", "cx"])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    noise.add_all_qubit_readout_error(ReadoutError([[0.97, 0.03], [0.08, 0.92]]))
    return runs.SmallJobs.from_backend(device, noise_model=noise, method="density_matrix")


def pair():
    circuit = QuantumCircuit(2)
    circuit.u(0.9, 0.3, 0.2, 0)
    circuit.cx(0, 1)
    circuit.rx(0.5, 1)
    return circuit


def qibo_pair():
    circuit = Circuit(2)
    circuit.add([gates.U3(0, 0.9, 0.3, 0.2), gates.CNOT(0, 1), gates.RX(1, 0.5)])
    return circuit


def folded():
    return pair().compose(pair().inverse()).compose(pair())


def all_to_all():
    """It needs swaps on a line, and two of its gates undo each other."""
    circuit = QuantumCircuit(4)
    for first, second in [(0, 3), (1, 2), (0, 2), (0, 2), (3, 1), (2, 3), (0, 1)]:
        circuit.cx(first, second)
        circuit.ry(0.4 * (first + 1) * (second != 2), first)
    return circuit


def boxed():
    circuit = QuantumCircuit(2, 2)
    with circuit.box():
        circuit.compose(pair(), inplace=True)
    circuit.measure([0, 1], [0, 1])
    return circuit


def raw_shots(shadow):
    """The state's shots in the order in which they were taken, and the calibration's counts."""
    state = np.concatenate([shadow.bases[:, None], shadow.outcomes], axis=1)
    counts = [] if shadow.calibration is None else shadow.calibration.counts
    return {"state": state, "calibration": np.array([part.ravel() for part in counts])}


def shadow(circuit, *qubits, sizes=None, **arguments):
    def run(backend, **options):
        experiment = qmt.ShadowExperiment(circuit(), *qubits, **arguments)
        given = sizes or {"settings": 60, "shots": 2, "calibration_shots": 120}
        return experiment.run(backend, **given, **options)

    return run


def tailored(circuit, arguments=None, **sizes):
    return shadow(circuit, observables=OBSERVABLES, sizes=sizes, **arguments or {})


def reused(backend, **options):
    earlier = qmt.load(Path(__file__).parent / "0.2.0/checkpoints/shadow-reused.json").calibration
    sizes = {"settings": 60, "shots": 2, "calibration": earlier}
    return shadow(pair, sizes=sizes)(backend, **options)


def experiment(kind, *arguments, sizes, **choices):
    return lambda backend, **options: kind(*arguments, **choices).run(backend, **sizes, **options)


MEASURED = {"preparation": "measured"}
FEW = {"shots": 200}
# What these play does not depend on what their jobs return.
PLANNED = {
    "shadow-twirled": (shadow(pair, twirl=True), runs.noisy_aer),
    "shadow-twirled-qibo": (shadow(qibo_pair, twirl=True), runs.simulator),
    "shadow-twirled-qibolab": (shadow(runs.turned, [3], twirl=True), runs.platform),
    "shadow-prepared": (shadow(pair, **MEASURED), warm),
    "shadow-corrected-twirled": (shadow(pair, preparation="corrected", twirl=True), warm),
    "shadow-reused": (reused, runs.noisy_aer),
    "shadow-folded": (shadow(folded), noisy_line),
    "shadow-swapped": (shadow(all_to_all), noisy_line),
    "shadow-boxed": (shadow(boxed), runs.noisy_aer),
    "readout-prepared": (experiment(qmt.ReadoutCalibration, [1, 0], sizes=FEW, **MEASURED), warm),
    "readout-prepared-cnots": (
        experiment(qmt.ReadoutCalibration, [0, 1], [(1, 0)], sizes=FEW, **MEASURED),
        reads_once,
    ),
    "readout-flips": (
        experiment(qmt.ReadoutCalibration, [2, 0, 1], sizes=FEW, tilts=False),
        runs.noisy_aer,
    ),
    "tomography-prepared": (
        experiment(qmt.MeasurementTomography, [1], sizes=FEW, **MEASURED),
        warm,
    ),
    "instrument": (experiment(qmt.InstrumentTomography, [1, 0], sizes=FEW), runs.noisy_aer),
    "instrument-prepared": (experiment(qmt.InstrumentTomography, [1], sizes=FEW, **MEASURED), warm),
    "instrument-qibolab": (experiment(qmt.InstrumentTomography, [3], sizes=FEW), runs.platform),
    "adaptive-prepared": (
        experiment(qmt.AdaptiveTomography, [0], sizes={"total_shots": 2400}, **MEASURED),
        warm,
    ),
}
# These choose their later rounds by the error bars of the earlier ones.
STEERED = {
    "tailored-budget": (tailored(pair, total_shots=6000, rounds=3), runs.noisy_aer),
    "tailored-settings": (tailored(pair, settings=200, shots=10), runs.sampler),
    "tailored-qibo": (tailored(qibo_pair, total_shots=6000, rounds=2), runs.simulator),
    "tailored-precision": (tailored(pair, precision=0.04), runs.noisy_aer),
    "tailored-twirled": (tailored(pair, {"twirl": True}, precision=0.06), runs.noisy_aer),
    "tailored-prepared": (tailored(pair, MEASURED, precision=0.05), warm),
    "tailored-corrected": (
        tailored(pair, {"preparation": "corrected", "twirl": True}, total_shots=3000, rounds=2),
        warm,
    ),
}


def raw_data(result):
    """Return what the jobs gave, free of any analysis."""
    if isinstance(result, qmt.Shadow):
        return raw_shots(result)
    if isinstance(result, qmt.InstrumentTomographyResult):
        return {"counts": np.array([part.counts for part in result.instruments.values()])}
    if isinstance(result, qmt.ReadoutModel):
        return {"effects": np.array([povm.effects.real for povm in result.povms.values()])}
    return {"counts": result.data.counts}


def write_checkpoints(folder):
    """Write each run's finished checkpoint and its result. A run that stops leaves fewer lines."""
    folder.mkdir(parents=True)
    results = {}
    for name, (run, backend) in runs.RUNS.items():
        found = run(backend(), seed=1, checkpoint=folder / f"{name}.jsonl")
        results[name] = np.asarray(found).tolist()
    (folder / "results.json").write_text(json.dumps(results, separators=(",", ":")) + "\n")
    for name, (run, backend) in (PLANNED | STEERED).items():
        qmt.save(
            run(backend(), seed=1, checkpoint=folder / f"{name}.jsonl"), folder / f"{name}.json"
        )


if __name__ == "__main__":
    write_checkpoints(Path(sys.argv[1]) / "checkpoints")
    runs.write_others(Path(sys.argv[1]))
