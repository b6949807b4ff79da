"""Reading large tables, against ``pandas.read_csv`` with its defaults, and against Arrow.

Both only split the cells. We also check every label and column, and build the result.
"""

import itertools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
from _timing import best_times, note, report

import qmt_plugin as qmt

SHOTS = 10**6
# A fresh process prints by how much one call raises its peak memory.
MEMORY = """
import re, sys, pandas, qmt_plugin
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before = peak()
{}(sys.argv[1])
print((peak() - before) / 1024)
"""


def words(digits: np.ndarray, first: str) -> np.ndarray:
    return (digits + ord(first)).astype(np.uint8).view(f"S{digits.shape[1]}").ravel().astype(str)


def tables() -> Iterator[tuple[str, str, dict]]:
    rng = np.random.default_rng(1)
    probes = list(map("".join, itertools.product("01+-rl", repeat=6)))
    outcomes = [f"{number:06b}" for number in range(64)]
    columns = {"probe": np.repeat(probes, 64), "outcome": np.tile(outcomes, len(probes))}
    counts = {"count": rng.poisson(15, 64 * len(probes))}
    yield "6 qubits, 3 million rows of counts", "read_counts", columns | counts
    for width in (10, 40):
        bases, bits = (rng.integers(size, size=(SHOTS, width), dtype=np.uint8) for size in (3, 2))
        shots = {"basis": words(bases, "X"), "outcome": words(bits, "0")}
        yield f"{width} qubits, a million shadow rows", "read_shadow", shots
    settings = np.arange(SHOTS) // 100
    shots = {"setting": settings, "basis": shots["basis"][settings], "outcome": shots["outcome"]}
    yield "The same in numbered settings of 100 shots", "read_shadow", shots


def megabytes(reader: str, path: Path) -> float:
    command = [sys.executable, "-c", MEMORY.format(reader), str(path)]
    return float(subprocess.run(command, check=True, capture_output=True).stdout)


def compared(title: str, reader: str, path: Path) -> bool:
    tasks = {"ours": lambda: getattr(qmt, reader)(path), "pandas": lambda: pd.read_csv(path)}
    tasks["arrow"] = lambda: pyarrow.csv.read_csv(path)
    ours, peer, fastest = best_times(tasks, repeats=3).values()
    own, theirs = (megabytes(name, path) for name in (f"qmt_plugin.{reader}", "pandas.read_csv"))
    note(f"{title}: ours {ours:.2f} s and {own:.0f} MB, pandas {peer:.2f} s and {theirs:.0f} MB")
    is_fast = report("time / pandas", ours / peer, at_most=3)
    report("time / Arrow", ours / fastest)
    return is_fast & report("memory / pandas", own / theirs, at_most=2)


def main() -> bool:
    verdicts = []
    with tempfile.TemporaryDirectory() as folder:
        for title, reader, columns in tables():
            pd.DataFrame(columns).to_csv(path := Path(folder, "table.csv"), index=False)
            verdicts.append(compared(title, reader, path))
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main())
