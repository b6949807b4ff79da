"""Readout that was probed with its levels alone, which show its flips and never a tilt."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qmt_plugin.base._checks import are_several, listed, real_array, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, Group, IntArray, Qubit, RealArray
from qmt_plugin.detectors._clouds import Clouds
from qmt_plugin.detectors._cluster import Cluster, QubitReadout
from qmt_plugin.detectors._level_duals import (
    FOLDS,
    LevelDetector,
    LevelDuals,
    cloud_scorers,
    cross_fitted,
    outcome_scorers,
)
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.readout._qubits import LARGEST_CLUSTER, read_groups
from qmt_plugin.summaries._summary import counted
from qmt_plugin.uncertainty._sources import Shifts

# Without a tilt, a probe on the equator gives the mean of the two poles.
_FROM_POLES = np.vstack([np.eye(2), np.full((4, 2), 0.5)])
# Other tools keep their matrices in single precision.
_SUM_TOLERANCE = 1e-5
# The standard errors by which stray points must exceed their usual number.
_CLEAR = 5


@dataclass(frozen=True)
class Origin:
    """Where a model's numbers come from, and what its summary must say of them."""

    source: str
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Assignment:
    """The chance of each outcome for each basis state of some qubits.

    Attributes:
        qubits: The physical qubits. The first is bit 0 of states and of outcomes.
        matrix: ``A[read, prepared]``.
        shots: Those behind each column. They are infinite where they are not known.
        points: One qubit's IQ points after each level, if the outcomes are their nearest clouds.
    """

    qubits: Group
    matrix: RealArray
    shots: RealArray
    points: tuple[ComplexArray, ...] | None = None

    @classmethod
    def of_points(cls, qubit: Qubit, points: tuple[ComplexArray, ...]) -> Self:
        """Return that of one qubit's IQ points."""
        counts = Clouds.of(points).nearest_counts(points)
        return replace(cls.counted((qubit,), counts), points=points)

    @classmethod
    def counted(cls, qubits: Group, counts: Any) -> Self:
        """Return the assignment that gave ``counts[prepared, read]``."""
        shots = counts.sum(axis=1, dtype=float)
        return cls(qubits, counts.T / shots, shots)

    @classmethod
    def of_flips(cls, qubits: Group, up: float, down: float) -> Self:
        """Return that of one qubit with these ``P(1|0)`` and ``P(0|1)``, and no uncertainty."""
        return cls(qubits, np.array([[1 - up, down], [up, 1 - down]]), np.full(2, np.inf))

    def cluster(self) -> "FlipCluster":
        """Return the cluster that flips bits so, and is taken to have no coherent part."""
        if self.points is not None or len(self.matrix) > 2 ** len(self.qubits):
            return LevelCluster.of(self)
        poles = Cluster(self.qubits, self.matrix.T, self.shots)
        by_probe = tensor([_FROM_POLES] * len(self.qubits))
        frequencies = by_probe @ poles.frequencies
        return FlipCluster(self.qubits, frequencies, self.shots, self, poles, by_probe)


@dataclass(frozen=True, eq=False)
class FlipCluster(Cluster):
    """A cluster, as the frequencies that all Pauli probes would give if it has no coherent part.

    Attributes:
        assignment: All that is known of it.
        poles: The same as rows of frequencies, whose shots are the only source of noise.
        by_probe: The matrix that takes those rows to the rows of ``frequencies``.
    """

    assignment: Assignment
    poles: Cluster
    by_probe: RealArray

    def shifts(self, slopes: RealArray) -> Shifts:
        return self.poles.shifts(self.by_probe.T @ slopes)

    def covariance(self, mixing: RealArray, values: RealArray) -> RealArray:
        return self.poles.covariance(mixing @ self.by_probe, values)


@dataclass(frozen=True, eq=False)
class LevelCluster(FlipCluster):
    """One qubit with many outcomes or three levels. Its ``poles`` hold all of those.

    Attributes:
        bits: Whether each outcome reads as anything but 0, by which it has flips like any other.
        duals: Of shape ``(levels, outcomes)``.
        squares: As in ``LevelDuals``.
        clouds: Those of its IQ points, whose cells are then the outcomes.
    """

    bits: IntArray
    duals: RealArray
    squares: RealArray
    clouds: Clouds | None

    @classmethod
    def of(cls, assignment: Assignment) -> Self:
        """Fit the duals."""
        frequencies, shots, points = assignment.matrix.T, assignment.shots, assignment.points
        clouds = None if points is None else Clouds.of(points)
        if points is not None and clouds is not None:
            likelihoods = clouds.log_likelihoods
            # Alternate shots share any drift.
            parts = [
                [clouds.cells(cloud[fold::FOLDS]) for cloud in points] for fold in range(FOLDS)
            ]
            folds = np.array(
                [
                    [np.bincount(x, None, len(likelihoods)) for x in fold_cells]
                    for fold_cells in parts
                ]
            )
            frequencies = folds.sum(axis=0) / shots[:, None]
            duals = cross_fitted(folds, cloud_scorers(likelihoods))
        elif len(frequencies) == frequencies.shape[1]:
            likelihoods = np.eye(len(frequencies))
            inverse = np.linalg.pinv(assignment.matrix, 1e-9).astype(float)
            inverse *= np.linalg.matrix_rank(inverse) == len(inverse)
            duals = LevelDuals(inverse, frequencies @ inverse.T**2)
        else:
            likelihoods = assignment.matrix
            duals = cross_fitted(_folds(frequencies, shots), outcome_scorers())
        bits, by_probe = np.sign(likelihoods.argmax(axis=1)), np.zeros((6, len(shots)))
        by_probe[:, :2] = _FROM_POLES
        flips, poles = (
            by_probe @ frequencies @ np.eye(2)[bits],
            Cluster(assignment.qubits, frequencies, shots),
        )
        return cls(
            assignment.qubits, flips, shots[:2], assignment, poles, by_probe, bits, *duals, clouds
        )

    def shifts(self, slopes: RealArray) -> Shifts:
        return super().shifts(slopes[..., self.bits])

    def covariance(self, mixing: RealArray, values: RealArray) -> RealArray:
        return super().covariance(mixing, values[..., self.bits])

    def detector_on(self, column: int) -> LevelDetector:
        """Return it as the block that reads a column of shots."""
        return LevelDetector([column], self.poles, self.duals, self.squares)

    def in_clouds_of(self, other: "LevelCluster") -> QubitReadout:
        """Return the flips that its points have by another's clouds, which shows if they moved."""
        assert other.clouds is not None
        counts = other.clouds.nearest_counts((self.assignment.points or ())[:2])
        bits = np.column_stack([counts[:, 0], counts[:, 1:].sum(axis=1)])
        return Assignment.counted(self.qubits, bits).cluster().detector(0)

    def misses(self, points: ComplexArray) -> bool:
        """Tell whether clearly more of some points lie in no cloud than any level's own did."""
        assert self.clouds is not None
        expected = self._stray_share * len(points)
        return bool(self.clouds.strays(points) > 2 * expected + _CLEAR * np.sqrt(expected + 1))

    @cached_property
    def _stray_share(self) -> float:
        assert self.clouds is not None
        return max(
            (self.clouds.strays(cloud) + 1) / len(cloud) for cloud in self.assignment.points or ()
        )


def _folds(frequencies: RealArray, shots: RealArray) -> RealArray:
    """Deal each level's shots out at random. Where they are not known, the matrix is exact."""
    if np.isinf(shots).any():
        return frequencies[None]
    counts = np.rint(frequencies * shots[:, None]).astype(np.int64)
    dealt = np.random.default_rng(0).multinomial(counts, np.full(FOLDS, 1 / FOLDS))
    return np.moveaxis(dealt * (frequencies / counts.clip(1))[..., None], 2, 0)


def read_assignments(matrices: object, shots: object) -> list[Assignment]:
    """Read ``{qubits: A}``, with one number of shots for all matrices, or a dictionary of them."""
    if not isinstance(matrices, Mapping) or not matrices:
        raise InputError(
            "matrices must be a dictionary from qubits to their A[read, prepared], such as "
            "{0: [[0.98, 0.06], [0.02, 0.94]]}."
        )
    groups = read_groups(map(as_group, matrices), "matrices", LARGEST_CLUSTER)
    by_group = dict.fromkeys(groups, shots)
    if isinstance(shots, Mapping):
        named = read_groups(map(as_group, shots), "shots", LARGEST_CLUSTER)
        if set(named) != set(groups) or any(count is None for count in shots.values()):
            raise InputError(f"shots is {shots!r:.80}; give a number for each key of matrices.")
        by_group = dict(zip(named, shots.values(), strict=True))
    given = [*map(_stochastic, matrices.values(), groups)]
    return [
        Assignment(group, matrix, _shots(by_group[group], group, matrix.shape[1]))
        for group, matrix in zip(groups, given, strict=True)
    ]


def as_group(key: object) -> object:
    """Return one qubit as a tuple, and several as they are."""
    return key if are_several(key) else (key,)


def _stochastic(given: Any, group: Group) -> RealArray:
    name, size = f"The matrix of qubits {list(group)}", 2 ** len(group)
    matrix = real_array(given, name)
    has_levels = size == 2 and matrix.ndim == 2 and matrix.shape[1] in (2, 3)
    if matrix.shape != (size, size) and not (has_levels and matrix.shape[1] <= len(matrix) <= 256):
        raise InputError(
            f"{name} has shape {matrix.shape}; that of {counted(len(group), 'qubit')} is "
            f"{size} by {size}. One qubit may also have 3 columns for its levels, and a row for "
            "each of as many outcomes or more, up to 256."
        )
    if matrix.min() < -_SUM_TOLERANCE:
        raise InputError(
            f"{name} has the entry {matrix.min():.3g}, which is no probability. If it is a "
            "mitigation matrix, give its inverse."
        )
    columns, rows = (np.abs(matrix.sum(axis=axis) - 1) for axis in (0, 1))
    if columns.max() > _SUM_TOLERANCE:
        if rows.max() <= _SUM_TOLERANCE:
            raise InputError(
                f"{name} is transposed: its rows sum to 1, and its columns do not. Give "
                "A[read, prepared], with a column for each prepared state."
            )
        worst = int(columns.argmax())
        raise InputError(
            f"{name} sums to {matrix[:, worst].sum():.6g} in column {worst}, and each column of "
            "A[read, prepared] must sum to 1. If it holds counts or rounded numbers with a column "
            "for each prepared state, divide the columns by their sums."
        )
    matrix = matrix.clip(0)
    return matrix / matrix.sum(axis=0)


def _shots(given: object, group: Group, size: int) -> RealArray:
    if given is None:
        return np.full(size, np.inf)
    numbers = listed(given, "shots") if are_several(given) else [given] * size
    if len(numbers) != size:
        raise InputError(
            f"shots has {len(numbers)} numbers for qubits {list(group)}; give one, or one for "
            f"each of the {size} prepared states."
        )
    return np.array([whole_number(count, "shots") for count in numbers], dtype=float)
