"""The shots that an energy takes under readout errors, against IBM's TREX and M3.

Needs the extra ``bench``, and the molecules in ../shared/data. Every method gets about 200,000
shots in all. A variance falls as one over the shots, so its product with them compares the methods.
Any bias counts against us, and not against the peers.
"""

import sys

import mthree
import numpy as np
from _hamiltonians import MOLECULES, ground_state
from _timing import note, report
from joblib import Parallel, delayed
from qiskit import QuantumCircuit
from qiskit.primitives import BindingsArray, ObservablesArray
from qiskit.quantum_info import hellinger_fidelity
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_mitigation import TREX, MitigationTask
from samplomatic.quantum_program import QuantumProgramItemResult, QuantumProgramResult

import qmt_plugin as qmt
from qmt_plugin.backends._collapse import collapse
from qmt_plugin.qiskit import MitigatedSampler

FLIPS = np.array([0.01, 0.03])
# The peers' calibrations get a fifth of the shots.
STATE, CALIBRATION, TWIRLS = 160_000, 40_000, 32
RUNS = {"H2": 200, "LiH": 60}
TO_Z = {"X": [[1, 1], [1, -1]], "Y": [[1, -1j], [1, 1j]], "Z": np.sqrt(2) * np.eye(2)}


def device() -> AerSimulator:
    noise, (up, down) = NoiseModel(), FLIPS
    noise.add_all_qubit_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]))
    return AerSimulator(noise_model=noise, max_parallel_threads=1)


def sampled(ket, gates, shots: int, rng):
    """Return the shots of a state after gates ``(circuits, qubits, 2, 2)``, with flips.

    Aer would take minutes to simulate the state anew for each of a peer's thousands of circuits.
    """
    kinds, choices = np.unique(gates.round(9).reshape(-1, 4), axis=0, return_inverse=True)
    choices = np.repeat(choices.reshape(gates.shape[:2])[:, ::-1], shots, axis=0)
    table = np.tile(kinds.reshape(-1, 2, 2), (gates.shape[1], 1, 1, 1))
    bits = collapse(ket[None], np.zeros(len(choices), dtype=int), table, choices, rng)[:, ::-1]
    return (bits ^ (rng.random(bits.shape) < FLIPS[bits])).reshape(len(gates), shots, -1)


def ours(name: str, seed: int) -> tuple[float, int]:
    operator, _, circuit = ground_state(name)
    experiment = qmt.ShadowExperiment(circuit, observables=operator)
    shadow = experiment.run(device(), total_shots=120_000, seed=seed)
    # Padding is at most a tenth of a calibration.
    return shadow.estimate(operator).value, 120_000 + 1.1 * shadow.calibration.counts[0].sum()


def trex(name: str, seed: int) -> tuple[float, int]:
    """Run its own program and post-processing, with the ground state in place of the start."""
    operator, _, circuit = ground_state(name)
    width, rng = operator.num_qubits, np.random.default_rng(seed)
    groups = len(operator.group_commuting(qubit_wise=True))
    shots, method, task = STATE // groups // TWIRLS, TREX(), MitigationTask()
    pub = QuantumCircuit(width), ObservablesArray([operator]), BindingsArray()
    program = task.prepare(*pub, None, shots, TWIRLS, True, method)
    kets = np.array(circuit.data[0].params), np.eye(1, 2**width, dtype=complex)[0]
    results, total = [], 0
    for item, ket in zip(method.prepare(CALIBRATION // shots, program).items, kets, strict=True):
        drawn = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
        angles = drawn.pop("parameter_values").reshape(-1, item.circuit.num_parameters)
        columns = dict(zip(item.circuit.parameters, angles.T.astype(float), strict=True))
        gates = np.tile(np.eye(2, dtype=complex), (len(angles), width, 1, 1))
        for step in item.circuit.data:
            qubit = item.circuit.find_bit(step.qubits[0]).index
            if step.name == "rz":
                gates[:, qubit, 1] *= np.exp(1j * columns[step.params[0]])[:, None]
            elif step.name not in ("barrier", "measure"):
                gates[:, qubit] = step.matrix @ gates[:, qubit]
        bits = sampled(ket, gates, shots, rng).reshape(*item.shape, shots, width)
        results.append(QuantumProgramItemResult({**drawn, "_meas": bits.astype(bool)}))
        total += len(angles) * shots
    whole = QuantumProgramResult(results, passthrough_data=program.passthrough_data)
    return float(np.ravel(task.postprocess(whole, None).data.evs)[0]), total


def m3(name: str, seed: int) -> tuple[float, int]:
    operator, _, circuit = ground_state(name)
    width, rng = operator.num_qubits, np.random.default_rng(seed)
    groups = operator.group_commuting(qubit_wise=True)
    # Its calibration with the fewest shots has all qubits in 0, and all in 1.
    up, down = rng.binomial(CALIBRATION // 2, FLIPS[:, None], (2, width)) / (CALIBRATION // 2)
    mitigation = mthree.M3Mitigation()
    mitigation.cals_from_matrices(
        [*np.array([[1 - up, down], [up, 1 - down]], "f4").transpose(2, 0, 1)]
    )
    bases = [
        [
            max(set(column) - {"I"}, default="Z")
            for column in zip(*one.paulis.to_labels(), strict=True)
        ]
        for one in groups
    ]
    gates = np.array([[TO_Z[letter] for letter in row[::-1]] for row in bases]) / np.sqrt(2)
    shots, value = STATE // len(groups), 0.0
    for one, bits in zip(
        groups, sampled(np.array(circuit.data[0].params), gates, shots, rng), strict=True
    ):
        numbers, counts = np.unique(bits @ 2 ** np.arange(width), return_counts=True)
        counts = {f"{n:0{width}b}": c for n, c in zip(numbers, counts.tolist(), strict=True)}
        strings = [label.replace("X", "Z").replace("Y", "Z") for label in one.paulis.to_labels()]
        value += one.coeffs.real @ mitigation.apply_correction(counts, range(width)).expval(strings)
    return value, shots * len(groups) + CALIBRATION


def needed(method, name: str) -> float:
    """Return the shots in all for an RMS error of one millihartree."""
    values, shots = np.transpose(Parallel(2)(delayed(method)(name, s) for s in range(RUNS[name])))
    truth = ground_state(name)[1] if method is ours else values.mean()
    return 1e6 * np.mean((values - truth) ** 2) * shots.mean()


def ghz_fidelities(seed: int) -> tuple[float, float]:
    """Return the Hellinger fidelities of our bit arrays, and of M3's nearest distribution."""
    ghz, backend = QuantumCircuit(30), device()
    ghz.h(0)
    ghz.cx(range(29), range(1, 30))
    sampler, ideal = MitigatedSampler(backend, seed=seed), {"0" * 30: 1, "1" * 30: 1}
    (result,) = sampler.run([ghz.measure_all(inplace=False)], shots=10_000).result()
    mitigation = mthree.M3Mitigation()
    mitigation.cals_from_matrices([np.array([[0.99, 0.03], [0.01, 0.97]], "f4")] * 30)
    quasi = mitigation.apply_correction(result.metadata["raw"]["meas"].get_counts(), range(30))
    both = result.data.meas.get_counts(), quasi.nearest_probability_distribution()
    return [hellinger_fidelity(one, ideal) for one in both]


def main() -> bool:
    mine, theirs = 100 * np.mean(Parallel(2)(map(delayed(ghz_fidelities), range(20))), axis=0)
    note("Fidelity in % of a 30-qubit GHZ distribution, from 10,000 shots, mean of 20 runs")
    met = [report("MitigatedSampler", mine, at_least=98.5), report("M3, with exact flips", theirs)]
    for name in RUNS if MOLECULES.exists() else ():
        own = needed(ours, name)
        note(f"{name}, {RUNS[name]} runs: we take {own / 1e6:.1f} million shots for 1 mHa")
        for label, peer in (("TREX", trex), ("M3", m3)):
            met.append(
                report(f"our shots / those of {label}", own / needed(peer, name), at_most=0.5)
            )
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
