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
METHODS = {
    "calibrated, with perfect probes assumed": ("C3", {}, {}),
    'calibrated, with preparation="measured"': ("C0", {"preparation": "measured"}, {}),
    "raw readout": ("0.45", {}, {"calibration": False}),
}


def parity(width: int, options: dict, run_options: dict) -> qmt.Estimate:
    """Measure the X parity of a GHZ state."""
    ghz = QuantumCircuit(width)
    ghz.h(0)
    ghz.cx(range(width - 1), range(1, width))
    device = FaultyDevice([Faults(thermal=EXCITED, flips=(0.015, 0.04))] * width)
    experiment = qmt.ShadowExperiment(ghz, observables="X" * width, **options)
    shadow = experiment.run(device, total_shots=400_000, seed=width, **run_options)
    # A parity above 1 is warned of, and is what the picture is to show.
    with warnings.catch_warnings(action="ignore"):
        return shadow.estimate("X" * width)


figure, ax = plt.subplots(figsize=(7.5, 2.5), layout="constrained")
ax.axhline(1 - 2 * EXCITED, color="black", linewidth=0.8, linestyle="--")
for name, (colour, *options) in METHODS.items():
    values, errors = zip(
        *((e.value, e.stderr) for e in (parity(n, *options) for n in WIDTHS)), strict=True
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
