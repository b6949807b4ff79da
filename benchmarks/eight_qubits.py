"""Joint tomography of 8 qubits with 256 outcomes, from counts to POVM.

Give 9 as the argument for the largest size, which takes several minutes and 20 GB.
"""

import resource
import sys
from functools import partial

import numpy as np
from _detectors import noisy_basis_data
from _timing import best_times, note, report
from threadpoolctl import threadpool_limits

import qmt_plugin as qmt


def main(qubits: int = 8) -> bool:
    povm, data = noisy_basis_data(qubits, family=qmt.probes.tetrahedron)
    results = []

    def fit():
        probes = qmt.probes.tetrahedron(qubits)
        results.append(qmt.reconstruct(qmt.TomographyData(probes, data.counts)))

    seconds = best_times({"fit": fit}, repeats=1)["fit"]
    (result,) = results
    task = {"eigh": partial(np.linalg.eigh, result.raw)}
    eigh = best_times(task, repeats=1)["eigh"]
    with threadpool_limits(1):
        eigh = min(eigh, best_times(task, repeats=1)["eigh"])
    before, after = (qmt.distance(fit, povm, "frobenius") for fit in (result.raw, result.povm))
    note(f"{qubits} qubits: counts to POVM {seconds:.0f} s, one batched eigh {eigh:.1f} s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return all(
        [
            report("  fit / eigh", seconds / eigh, at_most=25),
            report("  peak GB", peak, at_most=8 if qubits == 8 else None),
            report("  error after the projection / before", after / before, at_most=1),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
