"""Dual frames of small measurements, their exact variance, and the best measurement to make.

Equation numbers are those of Fischer et al., "Dual-frame optimization for informationally complete
quantum measurements", Phys. Rev. A 109, 062415 (2024).
"""

from qmt_plugin.duals._closed_form import (
    average_optimal,
    canonical,
    general,
    half_sided,
    state_optimal,
    variance,
    weighted,
)
from qmt_plugin.duals._design import OptimizedMeasurement, optimize_measurement
from qmt_plugin.duals._empirical import empirical
from qmt_plugin.duals._optimized import optimized

__all__ = [
    "OptimizedMeasurement",
    "average_optimal",
    "canonical",
    "empirical",
    "general",
    "half_sided",
    "optimize_measurement",
    "optimized",
    "state_optimal",
    "variance",
    "weighted",
]
