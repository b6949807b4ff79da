"""Shadow estimates from arrays, against packed bits in NumPy, which is the fastest peer."""

import sys
import tracemalloc
from functools import partial, reduce
from importlib.metadata import version

import _packed
import numpy as np
from _timing import best_times, note, report
from qiskit import QuantumCircuit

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


def factors(label):
    return [(q, "XYZ".index(letter)) for q, letter in enumerate(label[::-1]) if letter != "I"]


def separate(bases, bits, hamiltonian, *duals):
    return qmt.Shadow.from_pauli(bases, bits).estimate(list(hamiltonian), *duals)


def summed(bases, bits, hamiltonian, *duals):
    return qmt.Shadow.from_pauli(bases, bits).estimate(hamiltonian, *duals)


def purity(bases, bits, width):
    return qmt.Shadow.from_pauli(bases, bits).purity(range(width))


def calibrated_sites(qubits):
    """Return a real calibration's description of each qubit, its uncertainty included."""
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, ReadoutError

    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.03, 0.97]]))
    backend = AerSimulator(method="matrix_product_state", noise_model=noise)
    experiment = qmt.ShadowExperiment(QuantumCircuit(qubits))
    return experiment.run(backend, settings=2, shots=1, seed=1, calibration_shots=2000)._sites


def calibrated(sites, bases, bits, hamiltonian, *duals):
    return qmt.Shadow._assembled(sites, bases.astype("u1"), bits[:, None].astype("u1")).estimate(
        list(hamiltonian), *duals
    )


def pennylane(bases, bits, hamiltonian):
    import pennylane as qml

    letters = qml.X, qml.Y, qml.Z
    words = [reduce(qml.prod, (letters[b](q) for q, b in factors(label))) for label in hamiltonian]
    # All terms in one call would take over 30 GB.
    parts = [words[start : start + 50] for start in range(0, len(words), 50)]
    return np.concatenate([qml.ClassicalShadow(bits, bases).expval(part, k=1) for part in parts])


def peak_megabytes(task):
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return peak


def observables(data) -> list[bool]:
    bases, bits, hamiltonian = data
    strings = list(map(factors, hamiltonian))
    # Its outcomes have the flips that the calibration describes.
    flips = np.random.default_rng(2).random(bits.shape) < np.where(bits, 0.03, 0.01)
    noisy = calibrated_sites(bits.shape[1]), bases, bits ^ flips, hamiltonian
    jobs = {
        "separate, canonical": (partial(separate, *data, "canonical"), 2.5),
        "separate, calibrated, canonical": (partial(calibrated, *noisy, "canonical"), 5),
        "separate, default": (partial(separate, *data), 8),
        "separate, calibrated, default": (partial(calibrated, *noisy), 8),
        "one sum, canonical": (partial(summed, *data, "canonical"), None),
        "one sum, default": (partial(summed, *data), 4),
    }
    tasks = {name: task for name, (task, _) in jobs.items()}
    times = best_times({"baseline": partial(_packed.values, bases, bits, strings), **tasks}, 15)
    base = times["baseline"]
    note(f"40 qubits, 1e5 shots, 1,000 strings: the baseline takes {1000 * base:.0f} ms")
    met = [
        report(f"{name} / baseline", times[name] / base, at_most=limit)
        for name, (_, limit) in jobs.items()
    ]
    pairs = zip(separate(*data, "canonical"), _packed.values(bases, bits, strings), strict=True)
    gap = max(abs(one.value - theirs) / one.stderr for one, theirs in pairs)
    met.append(report("Largest gap to our canonical answers, in error bars", gap, at_most=4))

    answers = []
    time = best_times({"peer": lambda: answers.append(pennylane(*data))}, repeats=1)["peer"]
    gap = np.abs(answers[0] - [one.value for one in separate(*data, "canonical")]).max()
    label = f"PennyLane {version('pennylane')} ({time:.0f} s) / separate, default"
    return [*met, report(label, time / times["separate, default"]) and gap < 1e-9]


def scaling(data) -> list[bool]:
    sizes = {"10 x shots": problem(40, 10**6, 1000), "10 x terms": problem(40, 10**5, 10**4)}
    met, peak = [], 0.0
    for kind, job in (("separate", separate), ("one sum", summed)):
        tasks = {name: partial(job, *larger) for name, larger in sizes.items()}
        times = best_times({"plain": partial(job, *data), **tasks}, repeats=4)
        for name, task in tasks.items():
            met.append(
                report(f"{kind}, {name} / as above", times[name] / times["plain"], at_most=12)
            )
            peak = max(peak, peak_megabytes(task))
    return [*met, report("Largest peak of those, in MB", peak, at_most=1000)]


def purities(bases, bits) -> list[bool]:
    met = []
    for width in (7, 10):
        tasks = {
            "baseline": partial(_packed.purity, bases, bits, range(width)),
            "ours": partial(purity, bases, bits, width),
        }
        base, ours = best_times(tasks, repeats=7).values()
        label = f"Purity of {width} qubits / baseline ({base:.2f} s)"
        met.append(report(label, ours / base, at_most=1))
    time = best_times({"ours": partial(purity, bases, bits, 14)}, repeats=1)["ours"]
    return [*met, report("Purity of 14 qubits, in seconds", time)]


def main() -> bool:
    data = problem(40, 10**5, 1000)
    return all([*purities(*data[:2]), *observables(data), *scaling(data)])


if __name__ == "__main__":
    sys.exit(not main())
