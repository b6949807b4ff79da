"""Redraws parity.png, on the simulated device of the tests."""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from qiskit import QuantumCircuit

import qmt_plugin as qmt

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1] / "tests"))
from faulty_device import Faults, FaultyDevice  # noqa: E402

EXCITED, WIDTHS = 0.02, range(2, 9)
METHODS = {"the usual calibration": "C3", "qmt.Estimator": "C0", "raw readout": "0.45"}


def parity(width: int, method: str) -> qmt.Estimate:
    """Measure the X parity of a GHZ state."""
    ghz, observable = QuantumCircuit(width), "X" * width
    ghz.h(0)
    ghz.cx(range(width - 1), range(1, width))
    device = FaultyDevice([Faults(thermal=EXCITED, flips=(0.015, 0.04))] * width)
    if method == "raw readout":
        experiment = qmt.ShadowExperiment(ghz, observables=observable)
        shadow = experiment.run(device, total_shots=100_000, seed=width, calibration=False)
        return shadow.estimate(observable)
    # Without the heat this is TREX, whose parity above 1 is warned of.
    options = {} if method == "qmt.Estimator" else {"preparation": "ideal"}
    with warnings.catch_warnings(action="ignore" if options else "default"):
        estimator = qmt.Estimator(device, seed=width, **options)
        return estimator.estimate(ghz, observable, budget=100_000)


figure, ax = plt.subplots(figsize=(7.5, 2.5), layout="constrained")
ax.axhline(1 - 2 * EXCITED, color="black", linewidth=0.8, linestyle="--")
for name, colour in METHODS.items():
    values, errors = zip(
        *((e.value, e.stderr) for e in (parity(n, name) for n in WIDTHS)), strict=True
    )
    ax.errorbar(WIDTHS, values, errors, fmt="o-", color=colour, markersize=4)
    ax.annotate(
        name, (WIDTHS[-1] + 0.2, values[-1]), color=colour, va="center", annotation_clip=False
    )
ax.set(xlabel="qubits in the GHZ state", ylabel="parity", xlim=(1.8, WIDTHS[-1] + 0.1))
ax.set_title(
    "A simulated device with 2% of thermal excitation. The dashed line is the truth.",
    size=10,
    loc="left",
)
ax.spines[["top", "right"]].set_visible(False)
figure.savefig(HERE / "parity.png", dpi=120, bbox_inches="tight")
