"""Clusters whose probes were measured, and so need not be taken as perfect."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from qmt_plugin.base._types import Qubit, RealArray
from qmt_plugin.detectors._cluster import DUALS, PROBES, Cluster
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.operators._pauli import pauli_coefficients
from qmt_plugin.preparation._fit import PreparedQubit, to_perfect_probes
from qmt_plugin.preparation._sequences import LEAKAGE, chances_of_one
from qmt_plugin.uncertainty._sources import Shifts

_BLOCH = 2 * pauli_coefficients(PROBES)[:, 1:]
_DUALS = pauli_coefficients(DUALS)


@dataclass(frozen=True, eq=False)
class PreparedCluster(Cluster):
    """A cluster, as the frequencies that perfect probes would have given.

    Attributes:
        counted_as: What the real probes gave, unless the preparation's own fit is all there is.
        by_probe: The matrix that takes its rows to those of ``frequencies``.
        by_outcome: The same for its columns.
        moves: How each qubit's steps move ``frequencies``.
    """

    counted_as: Cluster | None
    by_probe: RealArray
    by_outcome: RealArray
    moves: dict[PreparedQubit, RealArray]

    def includes(self, older: Cluster) -> None:
        if self.counted_as is not None and isinstance(older, PreparedCluster) and older.counted_as:
            self.counted_as.includes(older.counted_as)

    def shifts(self, slopes: RealArray) -> Shifts:
        flat = slopes.reshape(len(slopes), -1)
        shifts = {
            q.source: flat @ derivative.reshape(len(derivative), -1).T
            for q, derivative in self.moves.items()
        }
        if self.counted_as is None:
            return shifts
        return shifts | self.counted_as.shifts(self.by_probe.T @ slopes @ self.by_outcome)

    def covariance(self, mixing: RealArray, values: RealArray) -> RealArray:
        """Return that of ``mixing @ frequencies @ values``, with the gauges counted as noise."""
        steps = np.vstack([moves @ values @ mixing.T for moves in self.moves.values()])
        if self.counted_as is None:
            return steps.T @ steps
        counted = self.counted_as.covariance(mixing @ self.by_probe, values @ self.by_outcome)
        return counted + steps.T @ steps


def fitted_cluster(name: Qubit, qubit: PreparedQubit, *, leaks: bool) -> PreparedCluster:
    """Return the detector that was fitted together with a qubit's preparation."""
    ones, moves = qubit.shifts(partial(chances_of_one, bloch=_BLOCH, leaks=leaks))
    frequencies, by_qubit = np.stack([1 - ones, ones], axis=-1), {qubit: moves[..., None] * [-1, 1]}
    return PreparedCluster((name,), frequencies, np.ones(6), None, np.eye(6), np.eye(2), by_qubit)


def with_real_probes(
    counted: Cluster, qubits: Sequence[PreparedQubit], *, leaks: bool
) -> PreparedCluster:
    """Return a cluster whose Pauli probes were those that these qubits really prepare.

    Args:
        counted: What they gave.
        qubits: The preparation of each of its qubits.
        leaks: Whether the readings of leaked qubits stay in.
    """
    probes, probe_moves = zip(
        *(q.shifts(partial(to_perfect_probes, duals=_DUALS)) for q in qubits), strict=True
    )
    outcomes, outcome_moves = zip(
        *(q.shifts(partial(_unleaked, leaks=leaks)) for q in qubits), strict=True
    )

    def mapped(by_probe: Sequence[RealArray], by_outcome: Sequence[RealArray]) -> RealArray:
        table = counted.frequencies.T
        # Each product consumes the fastest axis, and makes it the slowest.
        for matrix in (*by_probe, *by_outcome):
            table = matrix @ table.reshape(-1, len(matrix)).T
        return table.reshape(counted.frequencies.shape[::-1]).T

    moves = {
        qubit: np.array(
            [
                mapped([*probes[:k], of_probe, *probes[k + 1 :]], outcomes)
                + mapped(probes, [*outcomes[:k], of_outcome, *outcomes[k + 1 :]])
                for of_probe, of_outcome in zip(probe_moves[k], outcome_moves[k], strict=True)
            ]
        )
        for k, qubit in enumerate(qubits)
    }
    parts = counted, tensor(probes), tensor(outcomes), moves
    return PreparedCluster(counted.qubits, mapped(probes, outcomes), counted.shots, *parts)


def _unleaked(parameters: RealArray, leaks: bool) -> RealArray:
    """Return the matrices that take the shots of leaked qubits out of a qubit's two frequencies."""
    leakage = parameters[..., LEAKAGE, None, None] * (not leaks)
    return np.eye(2) + leakage / (1 - leakage) * np.array([[1, 0], [-1, 0]])
