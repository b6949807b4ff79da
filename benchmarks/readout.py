"""The parity of a 40-qubit GHZ state beside M3, and the analysis of a 1,000-qubit calibration.

Needs the extra ``bench``. Both libraries get the same counts and the exact readout errors.
"""

import sys

import mthree
import numpy as np
from _timing import best_times, note, report
from qiskit.primitives import BitArray

import qmt_plugin as qmt

UP, DOWN = 0.01, 0.03


def misread(states: np.ndarray, rng: np.random.Generator) -> BitArray:
    draws = rng.random(states.shape, dtype=np.float32)
    bits = np.where(states, draws >= DOWN, draws < UP)
    return BitArray(np.packbits(bits, axis=1, bitorder="little")[:, ::-1].copy(), bits.shape[1])


def tensored_parity(counts: dict[str, int], assignment: np.ndarray) -> float:
    """The fastest way to the same value, with no checks and no error bar: plain NumPy."""
    bits = np.frombuffer("".join(counts).encode(), np.uint8).reshape(len(counts), -1) - ord("0")
    values, shots = [1, -1] @ np.linalg.inv(assignment), np.fromiter(counts.values(), float)
    return values[bits].prod(axis=1) @ shots / shots.sum()


def ghz_parity(rng: np.random.Generator, width: int = 40, shots: int = 10**5) -> bool:
    counts = misread(np.repeat(rng.random((shots, 1)) < 0.5, width, axis=1), rng).get_counts()
    qubits, assignment = list(range(width)), np.array([[1 - UP, DOWN], [UP, 1 - DOWN]])
    povm = qmt.POVM([np.diag(row) for row in assignment])
    model = qmt.ReadoutModel({(qubit,): povm for qubit in qubits})
    m3 = mthree.M3Mitigation()
    m3.cals_from_matrices([assignment.astype(np.float32)] * width)
    values = {}
    times = best_times(
        {
            "qmt": lambda: values.update(qmt=model.expectation_value(counts, "Z" * width, qubits)),
            "M3": lambda: values.update(M3=m3.apply_correction(counts, qubits).expval()),
            "NumPy": lambda: values.update(NumPy=tensored_parity(counts, assignment)),
            "quasi": lambda: values.update(quasi=model.quasi_probabilities(counts, qubits)),
        },
        repeats=4,
    )
    note(f"GHZ parity of {width} qubits, {shots:,} shots, {len(counts):,} distinct strings")
    note(f"  qmt  {values['qmt']} in {times['qmt']:.4f} s")
    note(f"  M3   {values['M3']:.3f} in {times['M3']:.2f} s")
    note(f"  NumPy {values['NumPy']:.3f} in {times['NumPy']:.4f} s")
    population = values["quasi"]["0" * width] + values["quasi"]["1" * width]
    note(f"  qmt's quasi-probabilities: population {population:.3f} in {times['quasi']:.2f} s")
    miss = abs(values["qmt"].value - 1) / values["qmt"].stderr
    right = report("Distance from 1 in standard errors", miss, at_most=2)
    report("Our time / that of NumPy, the fastest", times["qmt"] / times["NumPy"])
    return report("Speed against M3", times["M3"] / times["qmt"], at_least=20) and right


def analysis(rng: np.random.Generator, clusters: str | None, width: int = 1000) -> None:
    experiment, shots = qmt.ReadoutCalibration(range(width), clusters), 1000
    results = []
    for probe in experiment.probes:
        ones = np.array([{"0": 0, "1": 1}.get(letter, 0.5) for letter in reversed(probe)])
        results.append(misread(rng.random((shots, width), dtype=np.float32) < ones, rng))
    (seconds,) = best_times({"qmt": lambda: experiment.analyze(results)}, repeats=1).values()
    note(
        f"Analysis of {width:,} qubits with clusters={clusters!r}, {len(results)} circuits of "
        f"{shots:,} shots: {seconds:.2f} s"
    )


def main() -> bool:
    generator = np.random.default_rng(0)
    met = ghz_parity(generator)
    analysis(generator, None, width=100)
    analysis(generator, None)
    analysis(generator, "auto")
    return met


if __name__ == "__main__":
    sys.exit(not main())
