"""Shadow estimates from arrays, beside PennyLane and povm-toolbox. Needs the bench extra."""

import sys
import tracemalloc
from functools import partial, reduce
from importlib.metadata import version

import numpy as np
from _timing import best_times, note, report
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

import qmt_plugin as qmt


def problem(qubits, shots, terms):
    """Return Pauli shadows of |0...0>, and random terms of weight 1 to 4."""
    rng = np.random.default_rng(1)
    bases = rng.integers(3, size=(shots, qubits), dtype=np.int8)
    bits = rng.integers(2, size=(shots, qubits), dtype=np.int8) * (bases < 2)
    hamiltonian = {}
    for weight in rng.integers(1, 5, size=10 * terms):
        letters = np.full(qubits, "I")
        letters[rng.choice(qubits, weight, replace=False)] = rng.choice(list("XYZ"), weight)
        hamiltonian["".join(letters)] = rng.normal()
        if len(hamiltonian) == terms:
            break
    return bases, bits, hamiltonian


def ours(bases, bits, hamiltonian, duals="canonical"):
    return qmt.Shadow.from_pauli(bases, bits).estimate(hamiltonian, duals).value


def calibrated_sites(qubits):
    """Return a real calibration's description of each qubit, its uncertainty included."""
    from qiskit_aer import AerSimulator

    experiment = qmt.ShadowExperiment(QuantumCircuit(qubits))
    backend = AerSimulator(method="matrix_product_state")
    return experiment.run(backend, settings=2, shots=1, seed=1, calibration_shots=200)._sites


def calibrated(sites, bases, bits, hamiltonian):
    plain = qmt.Shadow.from_pauli(bases, bits)
    return qmt.Shadow._assembled(sites, plain.bases, plain.outcomes).estimate(
        hamiltonian, "canonical"
    )


def pennylane(bases, bits, hamiltonian):
    import pennylane as qml

    letters = {"X": qml.X, "Y": qml.Y, "Z": qml.Z}
    words = [
        reduce(qml.prod, (letters[p](q) for q, p in enumerate(label[::-1]) if p != "I"))
        for label in hamiltonian
    ]
    weights = list(hamiltonian.values())
    # All terms in one call would take over 30 GB.
    parts = [slice(start, start + 50) for start in range(0, len(words), 50)]
    operators = [qml.Hamiltonian(weights[part], words[part]) for part in parts]
    return lambda: sum(float(qml.ClassicalShadow(bits, bases).expval(o, k=1)) for o in operators)


def povm_toolbox(qubits, shots, hamiltonian):
    from povm_toolbox.library import ClassicalShadows
    from povm_toolbox.post_processor import POVMPostProcessor
    from povm_toolbox.sampler import POVMSampler
    from qiskit_aer.primitives import SamplerV2

    povm = ClassicalShadows(qubits, seed=1)
    job = POVMSampler(SamplerV2(seed=1)).run([QuantumCircuit(qubits)], shots=shots, povm=povm)
    result, operator = job.result()[0], SparsePauliOp.from_list(hamiltonian.items())
    return lambda: POVMPostProcessor(result).get_expectation_value(operator)


def main() -> bool:
    data = problem(40, 10**5, 1000)
    tasks = {
        "canonical": partial(ours, *data),
        "calibrated": partial(calibrated, calibrated_sites(40), *data),
        "auto": partial(ours, *data, "auto"),
    }
    times = best_times(tasks, repeats=6)
    note(
        "40 qubits, 1e5 shots, 1,000 terms:", ", ".join(f"{k} {t:.2f} s" for k, t in times.items())
    )
    base = times["canonical"]
    met = [
        report("  calibrated / canonical", times["calibrated"] / base, at_most=2),
        report("  auto / canonical", times["auto"] / base, at_most=20),
    ]
    for name in ("canonical", "auto"):
        tracemalloc.start()
        tasks[name]()
        met.append(
            report(f"  peak MB, {name}", tracemalloc.get_traced_memory()[1] / 1e6, at_most=500)
        )
        tracemalloc.stop()

    larger = {
        "10 x shots": (40, 10**6, 1000),
        "10 x terms": (40, 10**5, 10**4),
        "150 qubits": (150, 10**5, 1000),
    }
    tasks = {name: partial(ours, *problem(*size)) for name, size in larger.items()}
    # The baseline is timed in the same rounds, so that a slow spell hits both sides of a ratio.
    times = best_times({"baseline": partial(ours, *data), **tasks}, repeats=4)
    for name in larger:
        met.append(report(f"  {name} / canonical", times[name] / times["baseline"], at_most=15))

    theirs, answers = pennylane(*data), []
    time = best_times({"peer": lambda: answers.append(theirs())}, repeats=1)["peer"]
    gap = abs(answers[0] - ours(*data))
    note(f"PennyLane {version('pennylane')}, 50 terms a call: {time:.1f} s, {gap:.0e} from ours")
    met.append(report("  PennyLane / ours", time / base, at_least=200) and gap < 1e-9)

    small = problem(12, 2000, 100)
    tasks = {"peer": povm_toolbox(12, 2000, small[2]), "ours": partial(ours, *small)}
    times = best_times(tasks, repeats=1)
    note(f"povm-toolbox {version('povm-toolbox')}, 12 qubits, 2,000 shots, 100 terms:")
    report(f"  {times['peer']:.1f} s / ours", times["peer"] / times["ours"])
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
