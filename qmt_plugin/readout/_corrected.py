"""Values from the counts of one circuit, which are the shots of one chosen setting."""

from collections.abc import Sequence

import numpy as np

from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.estimation._reporting import reported
from qmt_plugin.estimation._shots import Stage, StateShots
from qmt_plugin.estimation.chosen._estimator import ChosenEstimator
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.readout._shots import Shots
from qmt_plugin.uncertainty._estimate import Derivation, Estimate
from qmt_plugin.uncertainty._sources import ErrorSource, Role, digest

# Counts stand for their run if another run gives the same ones less often than this.
_COINCIDENCE = 1e-6


def estimator_of(
    shots: Shots, calibration: Calibration, source: ErrorSource | None = None
) -> ChosenEstimator:
    """Return the estimator of a circuit's counts."""
    rounds = [StateShots.counted(shots.bits, shots.counts)]
    return ChosenEstimator(
        rounds, [Stage(shots.total, shots.total)], calibration, given_source=source
    )


def corrected(
    shots: Shots,
    calibration: Calibration,
    observables: Sequence[PauliSum],
    owner: tuple[object, int],
) -> list[Estimate]:
    """Estimate observables from counts, which are those of some number in a user's object."""

    def origin() -> Derivation:
        # In this order, the same shots have the same modes in whatever form they were given.
        merged = Shots.merged(shots.bits, shots.counts)
        source = ErrorSource((merged.bits, merged.counts), Role.STATE)
        # The chance of just these counts, by Stirling's formula.
        if -np.log(2 * np.pi * np.sort(merged.counts)[:-1]).sum() / 2 > np.log(_COINCIDENCE):
            source.lookalike, source.owner = digest(source.data), owner
            source.data += id(owner[0]), owner[1]
        return estimator_of(merged, calibration, source).origin(observables)

    lazy = Derivation(lambda row: origin().shifts(row), lambda: origin().sources())
    return reported(estimator_of(shots, calibration)(observables), lazy, observables, None)
