"""Running on Qibocal's platform, and updating its calibration."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import qibo
from qibocal.auto.operation import Parameters
from qibocal.calibration.calibration import QubitCalibration
from scipy import constants

from qmt_plugin.base._checks import one_of
from qmt_plugin.base._types import Qubit
from qmt_plugin.preparation._preparation import Preparation

# A population counts as measured from so many error bars on.
_SIGNIFICANT = 3


@dataclass
class SharedParameters(Parameters):  # type: ignore[misc]
    """Those of both protocols. Qibocal adds ``nshots`` and ``relaxation_time``."""

    preparation: str | Mapping[Qubit, float] = "ideal"
    seed: int | None = None

    def chosen_preparation(self) -> Any:
        """Return the argument for an experiment."""
        if isinstance(self.preparation, Mapping):
            return Preparation(self.preparation)
        return one_of(self.preparation, "preparation", ("ideal", "measured"))

    def run_options(self, platform: Any) -> dict[str, Any]:
        """Return the arguments of an experiment's ``run``."""
        return {
            "backend": qibo.construct_backend("qibolab", platform=platform),
            "shots": self.nshots,
            "relaxation_time": self.relaxation_time,
            "seed": self.seed,
        }


def update_qubit(
    platform: Any, qubit: Qubit, flips: tuple[float, float], measured: Preparation | None
) -> None:
    """Set a qubit's readout fidelity, and its temperature if that was measured."""
    readout = platform.calibration.single_qubits.setdefault(qubit, QubitCalibration()).readout
    readout.fidelity = float(min(1.0, 1 - sum(flips)))
    if measured is None:
        return
    excited = measured.populations[qubit]
    # Readings that flip a cold qubit look like a population, of up to the gauge.
    least = excited.value - measured.gauges[qubit]
    if 0 < _SIGNIFICANT * excited.stderr < least and excited.value < 0.5:
        energy = constants.h * platform.config(platform.qubits[qubit].drive).frequency
        readout.effective_temperature = energy / (constants.k * math.log(1 / excited.value - 1))
