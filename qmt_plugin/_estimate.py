"""A number with its error bar."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """An estimate with one standard error.

    Attributes:
        value: The estimate.
        stderr: Its standard error, that of the calibration included.
        calibration_stderr: The calibration's part, in quadrature. More shots of the state do not
            shrink it.

    Example:
        >>> energy = qmt.Estimate(-1.13728, 0.0042)
        >>> print(energy)
        -1.1373 ± 0.0042
        >>> float(energy)
        -1.13728
    """

    value: float
    stderr: float
    calibration_stderr: float = 0.0

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if not 0 < self.stderr < math.inf:
            return f"{self.value:.6g} ± {self.stderr:g}"
        digits = min(15, max(0, 1 - math.floor(math.log10(self.stderr))))
        return f"{self.value:.{digits}f} ± {self.stderr:.{digits}f}"
