"""The clouds of a qubit's levels in the IQ plane, and the cells into which that plane is cut.

Round Gaussians only place the cells and suggest weights. What a cell means comes from its counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from qmt_plugin.base._types import Bits, ComplexArray, IntArray, RealArray

# The steps in which a point's lead over each rival cloud is told, for two and for three levels.
# A cell's number then fits a byte.
_STEPS = {2: 32, 3: 9}
# Beyond this log-likelihood ratio, a Gaussian cloud leaves no doubt.
_CERTAIN = 6
# A round Gaussian has a chance of 4e-6 to give a point so many widths from its centre.
_FAR = 5
_POINTS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class Clouds:
    """The centre of each level's points, and their standard deviation along any one axis."""

    centres: ComplexArray
    width: float

    @classmethod
    def of(cls, points: Sequence[ComplexArray]) -> Self:
        """Find them by medians, which the points in a wrong cloud hardly move."""
        centres = np.array([np.median(cloud.real) + 1j * np.median(cloud.imag) for cloud in points])
        nearest = np.abs(np.concatenate(points)[:, None] - centres).min(axis=1)
        # Points without any noise, as from an emulator, still need cells.
        least = 1e-3 * np.abs(centres - centres[0]).max()
        return cls(
            centres.astype(complex),
            float(max(np.median(nearest) / np.sqrt(2 * np.log(2)), least) or 1),
        )

    def cells(self, points: ComplexArray) -> Bits:
        """Return each point's cell. With two levels, those are strips from cloud 0 to cloud 1."""
        steps = _STEPS[len(self.centres)]
        if len(self.centres) == 2:
            return (self._lead(points, 1, 0) + steps).clip(0, 2 * steps - 1).astype(np.uint8)
        one, two, last = (self._lead(points, *pair) for pair in ((1, 0), (2, 0), (2, 1)))
        nearest = np.where((two > 0) & (last > 0), 2, one > 0)
        leads = np.choose(nearest, [[-one, -two], [one, -last], [two, last]])
        first, second = leads.clip(0, steps - 1).astype(np.uint8)
        return ((nearest * steps + first) * steps + second).astype(np.uint8)

    @cached_property
    def log_likelihoods(self) -> RealArray:
        """Those of the levels in the middle of each cell, up to a constant: ``(cells, levels)``."""
        levels, steps = len(self.centres), _STEPS[len(self.centres)]
        slopes = self._separations * self._reaches / steps
        if levels == 2:
            return np.outer((np.arange(2 * steps) - steps + 0.5) * slopes[0, 1], [0, 1])
        table = np.zeros((levels, steps, steps, levels))
        for level, level_table in enumerate(table):
            rivals = np.delete(np.arange(levels), level)
            level_table[..., rivals] = -(np.indices((steps, steps)).transpose(1, 2, 0) + 0.5)
            level_table *= slopes[level]
        return table.reshape(-1, levels)

    def nearest_counts(self, points: Sequence[ComplexArray]) -> IntArray:
        """Count how many points of each list lie nearest to each cloud."""
        nearest, levels = self.log_likelihoods.argmax(axis=1), len(self.centres)
        return np.array([np.bincount(nearest[self.cells(cloud)], None, levels) for cloud in points])

    def strays(self, points: ComplexArray) -> int:
        """Count the points that lie in no cloud."""
        return int(np.sum(np.abs(points[:, None] - self.centres).min(axis=1) > _FAR * self.width))

    @cached_property
    def _separations(self) -> RealArray:
        return (np.abs(self.centres[:, None] - self.centres) / self.width).clip(1e-3)

    @cached_property
    def _reaches(self) -> RealArray:
        """How many widths from each boundary the cells go on: to a centre, or until no doubt."""
        return np.maximum(self._separations / 2, (_CERTAIN / self._separations).clip(max=_FAR))

    def _lead(self, points: ComplexArray, level: int, rival: int) -> RealArray:
        """Return by how many steps points lie on one level's side of its boundary with another."""
        here, there = self.centres[level], self.centres[rival]
        step = self.width * self._reaches[level, rival] / _STEPS[len(self.centres)]
        normal = np.exp(1j * np.angle(here - there)) / step
        middle = ((here + there) / 2 * normal.conjugate()).real
        return points.real * normal.real + points.imag * normal.imag - middle


def cells_of(points: ComplexArray, clouds: Sequence[Clouds | None]) -> Bits:
    """Return the cells of points ``(shots, columns)``. A column without clouds gets zeros."""
    cells = np.zeros(points.shape, dtype=np.uint8)
    for start in range(0, len(points), _POINTS_AT_ONCE):
        rows = slice(start, start + _POINTS_AT_ONCE)
        for column, qubit_clouds in enumerate(clouds):
            if qubit_clouds is not None:
                cells[rows, column] = qubit_clouds.cells(points[rows, column])
    return cells
