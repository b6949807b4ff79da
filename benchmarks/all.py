"""Run every benchmark, or those named, and print the tables of docs/benchmarks.md.

Each runs in a process of its own, so that its peak memory is its own. Needs the bench extra.
"""

import contextlib
import importlib
import os
import platform
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version

from _timing import ROWS

BENCHMARKS = "projection eight_qubits likelihood accuracy aer_run compressive shadows readout"
BENCHMARKS += " compilation preparation violations files tailored mitigated_shots estimators"
BENCHMARKS += " safe_default feed_forward iq_points entangled sampler photon_counter"
PACKAGES = "qmt-plugin numpy scipy cvxpy scs qiskit qiskit-aer pennylane numba mthree"
PACKAGES += " qiskit-mitigation pandas pyarrow"


def measure(name):
    with contextlib.redirect_stdout(sys.stderr):
        met = importlib.import_module(name).main()
    return met, ROWS, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def main(names) -> bool:
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES.split())
    print(f"Python {platform.python_version()} on {os.cpu_count()} cores, with {versions}.")
    verdicts = []
    for name in names:
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            met, rows, megabytes = pool.submit(measure, name).result()
        print(f"\n### `{name}`\n\n| Measurement | Figure | Target |\n| --- | ---: | --- |")
        for label, figure, verdict in rows:
            text = label if figure else f"*{label}*"
            print(f"| {text} | {figure} | {verdict.removeprefix('target ')} |")
        print(f"| Peak MB of the process, with any peers | {megabytes:,.0f} | |", flush=True)
        verdicts.append(met)
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] or BENCHMARKS.split()))
