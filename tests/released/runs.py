"""The runs behind the files in this folder, which the first release wrote. Never write those anew.

``python tests/released/runs.py FOLDER`` shows how they were made.
"""

import json
import sys
from pathlib import Path

import numpy as np
import qibo
from qibo import Circuit, gates
from qiskit import QuantumCircuit, qasm2, qpy, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, RYGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, depolarizing_error
from qiskit_aer.primitives import SamplerV2

import qmt_plugin as qmt

LINE = [[0, 1], [1, 0], [1, 2], [2, 1]]


class SmallJobs(AerSimulator):
    max_circuits = 12


def noisy_aer():
    """Noisy pulses and a tilted detector, so that any change of the gates shows in the counts."""
    noise = NoiseModel(basis_gates=["rz", "sx", "x", "cx"])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.04, 1), "sx")
    noise.add_all_qubit_readout_error(ReadoutError([[0.97, 0.03], [0.08, 0.92]]))
    noise.add_quantum_error(coherent_unitary_error(RYGate(0.3).to_matrix()), "measure", [0])
    return SmallJobs(noise_model=noise, method="density_matrix")


def sampler():
    return SamplerV2.from_backend(noisy_aer())


def device():
    return GenericBackendV2(3, coupling_map=LINE, noise_info=False, seed=1)


def simulator():
    return qibo.construct_backend("numpy")


def platform():
    return qibo.construct_backend("qibolab", platform="dummy")


def detector():
    return qmt.SimulatedDetector(qmt.povms.random(4, 4, seed=1))


def turned():
    circuit = QuantumCircuit(1)
    circuit.u(0.7, 0.2, 0.4, 0)
    return circuit


def assorted(angle=0.9):
    """A gate from OpenQASM, a product formula, a sub-circuit, a barrier, a wait and a readout."""
    circuit = qasm2.loads(
        'OPENQASM 2.0; include "qelib1.inc"; gate mine(t) a, b { ry(t) a; cx a, b; } qreg q[2];'
        "mine(0.6) q[1], q[0];"
    )
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XY", "ZY"], [1, 0.5]), 0.3), [0, 1])
    circuit.append(turned(), [1])
    circuit.barrier()
    circuit.delay(32, 0, "ns")
    circuit.rx(angle, 0)
    circuit.measure_all()
    return circuit


def scheduled():
    """A measurement with a wait after its last reading."""
    circuit = turned()
    circuit.measure_all()
    circuit.delay(16, 0, "ns")
    return circuit


def noisy_qibo():
    circuit = Circuit(2, density_matrix=True)
    circuit.add([gates.RY(0, 0.7), gates.CRX(0, 1, 1.1), gates.AmplitudeDampingChannel(1, 0.2)])
    circuit.add(gates.M(0, 1, p0=[0.02, 0.1], p1=[0.07, 0.03]))
    return circuit


def tomography(qubits, circuit):
    def run(backend, **options):
        result = qmt.MeasurementTomography(qubits, circuit()).run(backend, shots=40, **options)
        return result.data.counts

    return run


def adaptive(backend, **options):
    result = qmt.AdaptiveTomography([0], turned()).run(backend, total_shots=963, **options)
    return result.data.counts


def compressive(backend, **options):
    result = qmt.CompressiveTomography([0], turned()).run(backend, shots=500, **options)
    return result.data.counts


def shadow(circuit, *qubits, **arguments):
    def run(backend, **options):
        experiment = qmt.ShadowExperiment(circuit(), *qubits, **arguments)
        taken = experiment.run(backend, settings=60, shots=2, calibration_shots=120, **options)
        parts = taken.bases, taken.outcomes, *taken.calibration.counts
        return np.concatenate([part.ravel() for part in parts])

    return run


def readout(qubits, clusters=None):
    def run(backend, **options):
        model = qmt.ReadoutCalibration(qubits, clusters).run(backend, shots=50, **options)
        return [[flip.value for flip in model.flips[qubit]] for qubit in qubits]

    return run


MIXED = [qmt.RandomizedMeasurement.dilation(), qmt.RandomizedMeasurement.pauli([0.5, 0.2, 0.3])]
RUNS = {
    "tomography-aer": (tomography([1, 0], assorted), noisy_aer),
    "tomography-sampler": (tomography([1, 0], assorted), sampler),
    "tomography-scheduled": (tomography([0], scheduled), noisy_aer),
    "tomography-qibo": (tomography([0, 1], noisy_qibo), simulator),
    "tomography-qibolab": (tomography([3], turned), platform),
    "adaptive-aer": (adaptive, noisy_aer),
    "adaptive-qibo": (adaptive, simulator),
    "compressive-aer": (compressive, noisy_aer),
    "compressive-qibo": (compressive, simulator),
    "shadow-aer": (shadow(lambda: assorted(Parameter("a")), parameter_values=[0.4]), noisy_aer),
    "shadow-sampler": (shadow(assorted, measurement=MIXED), sampler),
    "shadow-routed": (shadow(assorted, [0, 2]), device),
    "shadow-transpiled": (
        shadow(lambda: transpile(turned(), device(), initial_layout=[2], seed_transpiler=1)),
        device,
    ),
    "shadow-qibo": (shadow(noisy_qibo), simulator),
    "shadow-qibolab": (shadow(turned, [3]), platform),
    "readout-aer": (readout([2, 0, 1]), noisy_aer),
    "readout-sliced": (readout(list(range(7))), noisy_aer),
    "readout-auto": (readout([0, 1], "auto"), sampler),
    "readout-qibo": (readout([0, 1, 2]), simulator),
    "readout-detector": (readout([0, 1], [(0, 1)]), detector),
}


def tilted_model():
    turn = RYGate(0.2).to_matrix()
    zero = turn @ np.diag([0.97, 0.06]) @ turn.conj().T
    povms = [zero, np.diag([0.99, 0.02]), np.diag([0.7, 0.2])]
    return qmt.ReadoutModel({(q,): qmt.POVM([e, np.eye(2) - e]) for q, e in enumerate(povms)})


def write_checkpoints(folder):
    results = {}
    for name, (run, backend) in RUNS.items():
        path = folder / f"{name}.finished.jsonl"
        results[name] = np.asarray(run(backend(), seed=1, checkpoint=path)).tolist()
        # The file is only appended to, so a run that stops leaves its first lines.
        lines = path.read_bytes().splitlines(keepends=True)
        ends = [number for number, line in enumerate(lines) if b'"finished"' in line]
        (folder / f"{name}.half.jsonl").write_bytes(b"".join(lines[: ends[len(ends) // 2]]))
    (folder / "results.json").write_text(json.dumps(results, separators=(",", ":")) + "\n")


def write_others(folder):
    from qiskit_experiments.framework import ExperimentEncoder

    compiled = qmt.qiskit.pass_manager(device(), tilted_model(), seed_transpiler=1).run(assorted())
    with (folder / "compiled.qpy").open("wb") as file:
        qpy.dump(compiled, file, version=qpy.QPY_COMPATIBILITY_VERSION)
    probes = qmt.probes.tetrahedron(1)
    experiment = qmt.qiskit.MeasurementTomographyExperiment([2], turned(), probes=probes)
    data = experiment.run(AerSimulator(), shots=200, seed_simulator=1).block_for_results()
    result = data.analysis_results("tomography", dataframe=True).iloc[0].value
    encoded = {"experiment": experiment, "rows": data.data(), "result": result}
    (folder / "experiment.json").write_text(json.dumps(encoded, cls=ExperimentEncoder) + "\n")
    taken = qmt.ShadowExperiment(turned()).run(
        noisy_aer(), settings=1, shots=1, seed=1, calibration_shots=200_000
    )
    qmt.save(taken.calibration, folder / "shadow-calibration.json")


if __name__ == "__main__":
    write_checkpoints(Path(sys.argv[1]) / "checkpoints" / "v1")
    write_others(Path(sys.argv[1]))
