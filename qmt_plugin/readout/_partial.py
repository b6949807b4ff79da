"""One corrected value, with all that its error bar is made of."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qmt_plugin._errors import warn
from qmt_plugin._estimate import Estimate
from qmt_plugin._summary import first_few
from qmt_plugin._types import Qubit, RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.operators._range import outside_range
from qmt_plugin.preparation._fit import PreparedQubit, noise_and_gauge
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.readout._cluster import Cluster, QubitReadout
from qmt_plugin.tailoring._itemised import CalibrationVariance, Itemised, StateVariance

# As rare by chance as a tilt that is turned back.
_FAINT_SIGMAS = 3.7


@dataclass
class PartialEstimate:
    """The parts of one estimate, summed over circuits that share a calibration.

    Terms and circuits add up in the slopes, before the square, because an error of the calibration
    is common to them all.

    Attributes:
        value: The estimate.
        variance: Its variance from the circuits' own shots.
        gradients: Its derivative by each cluster's frequencies.
        shifts: How each qubit's steps move it, other than through those frequencies.
        twirls: The effect on it of each outcome of a twirl's calibration.
        twirled_size: The sum of the sizes of the terms that such a calibration rescales.
        axis_variance: Its variance from what is unknown of the measured axes.
        floor: The least variance that the noise of those axes allows.
        faint: For each detector whose tilt, if it has one, was too small to turn back, the most
            that a radian of it can move the value.
        bias: The most that the parts of the POVMs that counts cannot undo can move it.
        culprits: The qubits with such parts.
        cautions: Any other warnings.
    """

    value: float = 0.0
    variance: float = 0.0
    gradients: dict[Cluster, RealArray] = field(default_factory=dict)
    shifts: dict[PreparedQubit, RealArray] = field(default_factory=dict)
    twirls: dict[TwirlRecord, RealArray] = field(default_factory=dict)
    twirled_size: float = 0.0
    axis_variance: float = 0.0
    floor: float = 0.0
    faint: dict[QubitReadout, float] = field(default_factory=lambda: defaultdict(float))
    bias: float = 0.0
    culprits: dict[Qubit, None] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)

    def calibration(self) -> CalibrationVariance:
        """Return the calibration's part of the variance."""
        shared, shifts = self.axis_variance, dict(self.shifts)
        for cluster, slope in self.gradients.items():
            shared += cluster.shot_variance(slope)
            add_to(shifts, cluster.shifts(slope))
        noise, gauge = noise_and_gauge(shifts.values())
        shared += noise
        shared += sum(
            one.variance(effects, self.twirled_size) for one, effects in self.twirls.items()
        )
        return CalibrationVariance(np.array([shared]), gauge, self.floor)

    def estimate(self) -> Estimate:
        """Return the value with its error bar."""
        return Itemised(
            self.value, StateVariance(np.array([self.variance])), self.calibration()
        ).estimate

    def reported(self, observable: PauliSum) -> Estimate:
        """Return the estimate, with a warning if its error bar may not cover its bias."""
        estimate = self.estimate()
        warn_of_bias(self.bias, estimate.stderr, self.culprits)
        cautions = [*self.cautions, *outside_range(estimate, observable)]
        if (bias := self._faint_bias()) ** 2 > max(0.0, estimate.stderr**2 - self.axis_variance):
            cautions.append(
                "The calibration hints at tilted axes, too faintly to turn any one of them back. "
                f"They can bias the result by about {bias:.2g}, and widen its error bar to "
                f"{estimate.stderr:.2g}. Calibrate with more shots."
            )
        for caution in dict.fromkeys(cautions):
            warn(caution)
        return estimate

    def _faint_bias(self) -> float:
        """Return the bias of the small tilts, if together they stand out from the noise."""
        evidence = sum(detector.tilt_evidence for detector in self.faint)
        # The upper tail of χ² with two degrees of freedom per qubit, by Wilson and Hilferty.
        spread = 1 / (9 * max(1, len(self.faint)))
        if evidence <= 2 * len(self.faint) * (1 - spread + _FAINT_SIGMAS * spread**0.5) ** 3:
            return 0.0
        return sum(lever * abs(math.sin(one.tilt)) for one, lever in self.faint.items())


def warn_of_bias(bias: float, stderr: float, qubits: Iterable[Qubit]) -> None:
    """Warn if what counts cannot undo may exceed an error bar."""
    if bias > stderr:
        warn(
            f"The readout of physical qubits {first_few(list(qubits))} has a coherent part, or "
            f"depends on a qubit that was not measured. That can bias the result by up to "
            f"{bias:.2g}, against an error bar of {stderr:.2g}, and no processing of counts "
            "removes it. Turn the axes back with pass_manager(backend, model) and give its "
            "measured_qubits, and measure clusters whole."
        )


def add_to(totals: dict[Any, RealArray], more: Mapping[Any, RealArray]) -> None:
    """Add arrays to those under the same keys."""
    for key, array in more.items():
        totals[key] = totals[key] + array if key in totals else array
