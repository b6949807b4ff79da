"""The shots that ``qmt.Estimator`` takes with no options, against TREX. Every shot counts.

Needs the extra ``dev``, and the molecules in ../shared/data. A variance falls as one over the
shots, so its product with them compares methods at an equal error bar.
"""

import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from _hamiltonians import ground_state
from _timing import note, report
from joblib import Parallel, delayed
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit.result import Result
from qiskit_aer import AerSimulator

import qmt_plugin as qmt
from qmt_plugin.backends._collapse import collapse

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from clifford_line import CliffordLine, ghz
from fake_service import ibm_backend

FLIPS, HEAT, PRECISION = (0.015, 0.04), 0.01, 0.01
WEIGHTS, OVERSHOOT_RUNS = (1, 2, 6, 12, 30), 500
# Each CZ of the GHZ state depolarises so often.
GATE_ERROR = 0.005


def ideal_trex(weight: int, value: float, heat: float) -> float:
    """Return the shots times the variance of TREX, with its best split and no other cost."""
    gain = (1 - sum(FLIPS)) ** weight
    state, start = value * gain, gain * (1 - 2 * heat) ** weight
    return (np.sqrt(1 - state**2) / start + abs(state) / start**2 * np.sqrt(1 - start**2)) ** 2


def parity(weight: int, heat: float, seed: int, precision: float) -> tuple[float, int]:
    device = CliffordLine(weight, heat, FLIPS, GATE_ERROR, seed=seed)
    found = qmt.Estimator(device, seed=seed).estimate(
        ghz(weight), "X" * weight, precision=precision
    )
    return found.stderr, device.shots


def strings() -> list[bool]:
    met = []
    for heat in (0, HEAT):
        note(f"X on all qubits of a GHZ state, with {heat:.0%} of heat")
        for weight in WEIGHTS:
            device = CliffordLine(weight, heat, FLIPS, GATE_ERROR)
            (value,), _ = device.prepared(ghz(weight), ["X" * weight])
            precision, seeds = PRECISION * (1 + (weight > 20)), range(2 if weight > 20 else 8)
            runs = Parallel(2)(delayed(parity)(weight, heat, seed, precision) for seed in seeds)
            ratio = np.mean([bar**2 * shots for bar, shots in runs]) / ideal_trex(
                weight, value, heat
            )
            met.append(report(f"weight {weight}: our shots / ideal TREX", ratio, at_most=1.5))
    return met


def ibms_estimator() -> list[bool]:
    """Run both over the stand-in for IBM's service, which has no heat."""
    from qiskit_ibm_runtime import EstimatorV2

    met = []
    note("The same on the stand-in for IBM's service, with perfect gates")
    for weight in (2, 6):
        backend, api = ibm_backend("kingston")
        api.flips[:] = FLIPS
        circuit = transpile(ghz(weight), backend, initial_layout=range(weight), seed_transpiler=1)
        pub, costs = (circuit, SparsePauliOp("X" * weight).apply_layout(circuit.layout)), []
        # IBM's error bar leaves its calibration out, so its real scatter counts.
        for estimator, runs in ((qmt.Estimator(backend, seed=1), 1), (EstimatorV2(backend), 30)):
            api.jobs.clear()
            data = [estimator.run([pub], precision=PRECISION).result()[0].data for _ in range(runs)]
            variance = np.var([one.evs for one in data], ddof=1) if runs > 1 else data[0].stds ** 2
            costs.append(float(variance) * sum(job.executions for job in api.jobs) / runs)
        ideal = ideal_trex(weight, 1, 0)
        report(f"weight {weight}: IBM's estimator / ideal TREX", costs[1] / ideal)
        met.append(report(f"weight {weight}: ours / ideal TREX", costs[0] / ideal, at_most=1.5))
    return met


def overshoot() -> list[bool]:
    runs = Parallel(2)(delayed(parity)(4, HEAT, seed, PRECISION) for seed in range(OVERSHOOT_RUNS))
    excess = (PRECISION / np.array([bar for bar, _ in runs])) ** 2
    note(f"Shots over those that just reach the precision, in {len(runs)} warm runs of weight 4")
    report("share of runs that miss it", np.mean(excess < 1))
    return [
        report("median", np.median(excess), at_most=1.3),
        report("most", excess.max(), at_most=3),
    ]


class Molecule(AerSimulator):
    """A warm device on which a CX stands for the preparation of one ket."""

    def __init__(self, ket, seed: int):
        super().__init__(basis_gates=["rz", "sx", "cx"])
        self.ket, self.rng, self.shots = ket[None], np.random.default_rng(seed), 0

    def run(self, circuits, shots, **_):
        """Return a job with each circuit's counts."""
        results = [self._result(circuit, shots) for circuit in circuits]
        fields = {"backend_name": self.name, "backend_version": "1", "job_id": "job"}
        result = Result.from_dict({**fields, "success": True, "results": results})
        return SimpleNamespace(result=lambda: result, job_id=lambda: "job")

    def _result(self, circuit, shots: int):
        width, rng, self.shots = circuit.num_qubits, self.rng, self.shots + shots
        place = {bit: k for bits in (circuit.qubits, circuit.clbits) for k, bit in enumerate(bits)}
        gates, has_ket = np.tile(np.eye(2, dtype=complex), (width, 1, 1)), False
        levels, bits = rng.random((shots, width)) < HEAT, np.zeros((shots, circuit.num_clbits), int)
        for step in circuit.data:
            qubit = place[step.qubits[0]]
            if step.name == "cx":
                gates[:], has_ket = np.eye(2), True
            elif step.name == "measure":
                if has_ket:
                    zeros = np.zeros((shots, width), dtype=int)
                    levels = collapse(self.ket, zeros[:, 0], gates[::-1, None], zeros, rng)[:, ::-1]
                    gates[:], has_ket = np.eye(2), False
                levels[:, qubit] ^= rng.random(shots) < abs(gates[qubit, 1, 0]) ** 2
                misread = rng.random(shots) < np.where(levels[:, qubit], 0.03, 0.01)
                gates[qubit], bits[:, place[step.clbits[0]]] = np.eye(2), levels[:, qubit] ^ misread
            elif step.name != "barrier":
                gates[qubit] = step.matrix @ gates[qubit]
        keys, counts = np.unique(bits @ 2 ** np.arange(bits.shape[1]), return_counts=True)
        data = {"counts": dict(zip(map(hex, keys), counts.tolist(), strict=True))}
        header = {"name": circuit.name, "memory_slots": circuit.num_clbits}
        return {"shots": shots, "success": True, "data": data, "header": header}


def energy(name: str, seed: int) -> tuple[float, float, int]:
    operator, truth, prepared = ground_state(name)
    device, circuit = (
        Molecule(np.array(prepared.data[0].params), seed),
        QuantumCircuit(operator.num_qubits),
    )
    circuit.cx(0, 1)
    found = qmt.Estimator(device, seed=seed).estimate(circuit, operator, precision=1e-3)
    return (found.value - truth) / found.stderr, found.stderr, device.shots


def molecules() -> list[bool]:
    met = []
    note("Millions of shots for 1 mHa, with flips of 1% and 3%, and 1% of heat")
    for name, most in (("H2", 7), ("LiH", 8)):
        scores, bars, shots = np.transpose(Parallel(2)(delayed(energy)(name, s) for s in range(2)))
        met.append(report(name, shots.mean() / 1e6, at_most=most) and bars.max() <= 1e-3)
        met.append(report(f"{name}: largest error, in error bars", abs(scores).max(), at_most=3))
    return met


PARTS = {part.__name__: part for part in (strings, ibms_estimator, overshoot, molecules)}


def main(names=tuple(PARTS)) -> bool:
    warnings.simplefilter("ignore")
    return all([met for name in names for met in PARTS[name]()])  # noqa: C419


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] or PARTS))
