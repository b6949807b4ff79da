"""Undoing the initial excitation, by flipping qubits at the start and weighting those runs.

With ``z = 1 - 2p``, the state ``|0><0|`` is ``(1 - p) / z`` times the warm start, less ``p / z``
times its flip. Flips are drawn with a fixed chance, so they can run before ``p`` is known.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qmt_plugin.base._types import Bits, Group, RealArray
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.uncertainty._allowances import unseen
from qmt_plugin.uncertainty._sources import Shifts

# The best chance is the population itself. This one is nearly as good from 0 to 10%.
_CHANCE = 0.04
_FLIPS_PER_RUN = 0.5


@dataclass(frozen=True, eq=False)
class Excitations:
    """Which qubits were flipped before each run of a circuit.

    Attributes:
        qubits: All physical qubits that the circuit uses.
        chance: That with which each was flipped.
        flips: Of shape ``(runs, qubits)``.
    """

    qubits: Group
    chance: float
    flips: Bits

    @classmethod
    def drawn(cls, qubits: Group, runs: int, rng: np.random.Generator) -> Self:
        """Draw the flips of some runs."""
        return cls.of(qubits, (rng.random((runs, len(qubits))) < _chance(qubits)).astype(np.uint8))

    @classmethod
    def of(cls, qubits: Group, flips: Bits) -> Self:
        """Return flips that were drawn earlier."""
        return cls(qubits, _chance(qubits), flips)

    def weights(self, preparation: Preparation) -> RealArray:
        """Return each run's weight. Their mean is 1 in the long run."""
        return self._factors(preparation)[0].prod(axis=1)

    def shifts(self, preparation: Preparation, values: RealArray) -> Shifts:
        """Return those of ``weights @ values``, for values of shape ``(runs, values)``."""
        factors, slopes = self._factors(preparation)
        # Products that leave one qubit out, without dividing by a factor that may be zero.
        slopes[:, 1:] *= np.cumprod(factors[:, :-1], axis=1)
        slopes[:, :-1] *= np.cumprod(factors[:, :0:-1], axis=1)[:, ::-1]
        pairs = zip(preparation._of(self.qubits), slopes.T @ values, strict=True)
        return {qubit.source: np.outer(slope, qubit.population_shifts) for qubit, slope in pairs}

    def unseen_variances(self, preparation: Preparation, runs: RealArray) -> RealArray:
        """Return the variance of a string from single flips that none of its ``runs`` drew."""
        single = Excitations(self.qubits, self.chance, np.eye(len(self.qubits), dtype=np.uint8))
        reach = 2 * np.abs(single.weights(preparation)).max()
        return unseen(reach / runs.clip(1 / self.chance))

    def _factors(self, preparation: Preparation) -> tuple[RealArray, RealArray]:
        """Return each qubit's factor in each weight, and its derivative by the population."""
        p = np.array([fit.population for fit in preparation._of(self.qubits)])
        z, drawn = 1 - 2 * p, np.where(self.flips, -self.chance, 1 - self.chance)
        return np.where(self.flips, p, 1 - p) / (z * drawn), 1 / (z**2 * drawn)


def _chance(qubits: Group) -> float:
    return min(_CHANCE, _FLIPS_PER_RUN / len(qubits))
