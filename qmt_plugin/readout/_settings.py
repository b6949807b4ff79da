"""Sums of Pauli strings from chosen settings, whose readout a model corrects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmt_plugin._types import Bits, RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.readout._aiming import Aim
from qmt_plugin.readout._cluster_readout import ClusterReadout
from qmt_plugin.readout._expectation import Corrector, KnownPulses, string_scales, string_values
from qmt_plugin.readout._partial import PartialEstimate, add_to
from qmt_plugin.readout._shots import Shots
from qmt_plugin.tailoring._batch import RoundShots
from qmt_plugin.tailoring._estimation import homes, omitted, unmeasured, weighted_shots
from qmt_plugin.tailoring._itemised import CalibrationVariance, Itemised, StateVariance
from qmt_plugin.tailoring._tailor import Stage

_Z = 2
# What each letter has become after its change of basis.
_ALONG_Z = np.array([0, 3, 3, 3, 4, 5, 4, 5, 4, 5], dtype=np.uint8)


class CorrectedSettings:
    """What corrects the shots of any setting. The clbits beyond a setting's are read along Z.

    Args:
        readouts: The clusters that read the clbits.
        aims: Each clbit's pulses, if their errors are known.
        twirl: The calibration of a twirl, which then corrects the readout in place of the clusters.
        preparation: What gives flips at the start their weights.
    """

    def __init__(
        self,
        readouts: Sequence[ClusterReadout],
        aims: Sequence[Aim],
        twirl: TwirlRecord | None,
        preparation: Preparation | None,
    ) -> None:
        self._readouts, self._twirl, self._preparation = readouts, twirl, preparation
        self._aimed = [(one.qubit, *one.scales(), one.squared_misses()) for one in aims]
        self._width = sum(len(one.clbits) for one in readouts)

    def read(self, bases: Bits, outcomes: Bits, letters: Bits) -> RealArray:
        """Return the corrected value of each string in each outcome."""
        letters = np.pad(letters, ((0, 0), (0, self._width - letters.shape[1])))
        values = string_values(self._readouts, outcomes, letters, corrects=self._twirl is None)
        return values / string_scales(letters > 0, self._pulses(bases), self._twirl)

    def itemised(
        self,
        observable: PauliSum,
        batches: Sequence[RoundShots],
        stages: Sequence[Stage],
        starts: Sequence[Excitations] | None,
    ) -> tuple[Itemised, PartialEstimate]:
        """Estimate an observable. The shots may have had flips at their ``starts``."""
        constant, terms = observable.split()
        if not len(terms.letters):
            nothing = StateVariance(np.zeros(len(batches)))
            return Itemised(constant, nothing, CalibrationVariance()), PartialEstimate(constant)
        preparation, runs, partial = self._preparation, None, PartialEstimate()
        if starts is not None and preparation is not None:
            runs = [one.weights(preparation) for one in starts]
        shots = weighted_shots(terms.letters, terms.coefficients, batches, self.read, runs=runs)
        state, hits = shots.variance, shots.moments.hits
        if starts is not None and preparation is not None:
            for flips, deviations in zip(starts, shots.deviations, strict=True):
                add_to(partial.shifts, flips.shifts(preparation, deviations))
            unseen = starts[0].unseen_variance(preparation, terms.coefficients * (hits > 0), hits)
            state = replace(state, unseen=state.unseen + unseen)

        # The calibration acts on the terms' values, whatever the weights, so one setting shows how.
        for group, own in homes(terms.letters, hits > 0, batches):
            taken = Shots(group.outcomes, group.counts().astype(np.int64))
            letters = np.pad(terms.letters[own], ((0, 0), (0, self._width - len(group.bases))))
            diagonal = PauliSum(_ALONG_Z[letters], terms.coefficients[own])
            corrector = Corrector(taken, self._readouts, self._pulses(group.bases), self._twirl)
            corrector.add(diagonal, partial, judges_axes=False)
        bounds = np.pad(
            shots.moments.turn_bounds(terms.coefficients),
            ((0, self._width - terms.letters.shape[1]), (0, 0)),
        )
        for basis in np.flatnonzero(bounds.any(axis=0) & hits.any()):
            pulses = self._pulses(np.full(self._width, basis, dtype=np.uint8))
            Corrector(taken, self._readouts, pulses, self._twirl).add_axis_errors(
                bounds[:, basis], partial
            )
        calibration = partial.calibration()
        rest = state.total + calibration.total
        missing, matters = omitted(shots.moments, terms.coefficients, rest, stages)
        partial.cautions += unmeasured(terms.labels(hits == 0)) * matters
        state = replace(state, unmeasured=missing)
        partial.value, partial.variance = constant + shots.value, state.total
        return Itemised(partial.value, state, calibration), partial

    def _pulses(self, bases: Bits) -> KnownPulses | None:
        if not self._aimed:
            return None
        rows = list(zip(self._aimed, [*bases.tolist(), *[_Z] * self._width], strict=False))
        shifts = {
            k: (q, moves[:, b])
            for k, ((q, _, moves, _), b) in enumerate(rows)
            if q and moves is not None
        }
        table = np.array([(scales[b], misses[b]) for (_, scales, _, misses), b in rows])
        return KnownPulses(table[:, 0], shifts, table[:, 1])
