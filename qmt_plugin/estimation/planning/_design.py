"""The settings of one round, and the shots of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.estimation._settings import gains, greedy_settings, hits_of, measures, positions
from qmt_plugin.estimation._shots import StateShots
from qmt_plugin.estimation.chosen._duals import SettingDuals
from qmt_plugin.estimation.chosen._moments import Moments, Strings
from qmt_plugin.estimation.chosen._reader import Reader
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.probes._bell_bases import are_paired

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SWEEPS = 12
# With more observables than this, each setting's shots follow the strings' variances alone.
_MOST_JOINT_OBSERVABLES = 32
MOST_ROWS = 20_000
_LEAST_SHARE = 1e-9
# Against a setting's own scatter, the model of its variance counts as so many shots.
TRUSTED_SHOTS = 200
# The settings without shots follow the others, once those make up more than this share.
_PRIOR_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Targets:
    """Some observables without their constants, over one list of strings.

    Attributes:
        letters: The strings.
        coefficients: Of shape ``(strings, observables)``.
    """

    letters: Bits
    coefficients: "csr_array"

    @classmethod
    def of(cls, observables: Sequence[PauliSum], slack: RealArray | float = 0.0) -> Self:
        """Leave out each observable's smallest terms, up to sizes that sum to ``slack``."""
        from scipy.sparse import csr_array

        letters, values, owners = [], [], []
        for number, (observable, allowed) in enumerate(
            zip(observables, np.broadcast_to(slack, len(observables)), strict=True)
        ):
            sizes = np.abs(observable.coefficients) * observable.letters.any(axis=1)
            order = np.argsort(sizes, kind="stable")
            # The largest term stays, so that there is always something to measure.
            kept = np.sort(
                order[
                    np.cumsum(sizes[order]) > min(allowed, sizes.sum() - sizes.max(initial=0) / 2)
                ]
            )
            letters.append(observable.letters[kept])
            values.append(observable.coefficients[kept])
            owners.append(np.full(len(kept), number))
        strings = np.vstack(letters)
        first, rows = distinct(strings)
        entries = np.concatenate(values), (rows, np.concatenate(owners))
        return cls(strings[first], csr_array(entries, (len(first), len(observables))))

    def __len__(self) -> int:
        return len(self.letters)


class Design:
    """Settings for some observables, with the share of the shots that is best for each.

    Args:
        targets: What is to be estimated.
        batches: Earlier shots, from which the covariances are learnt.
        reader: Gives their values.
        most: The most settings that could be run.
        doubt: As in ``SettingDuals``.
        evens: Whether the largest variance is to be least, and not the sum of the variances.

    Attributes:
        cover: The number of settings that it takes to measure every string.
        variances: That of each observable, times the number of shots.
        needs: What each pair's calibration must give, as in ``probe_shares``, if there are pairs.
        calibration_share: The shots of that calibration, over those of the state.
        readout_share: What pairs leave of the variance from the plain readout's calibration.
    """

    needs: RealArray = np.zeros((0, 0, 3))
    calibration_share, readout_share = 0.0, 1.0

    def __init__(
        self,
        targets: Targets,
        batches: Sequence[StateShots],
        reader: Reader | None,
        most: int,
        doubt: float = 0.0,
        evens: bool = False,
    ) -> None:
        self.targets, letters, width = targets, targets.letters, targets.letters.shape[1]
        self._squares = targets.coefficients**2
        sizes = self._squares.sum(axis=1)
        strings = Strings.apart(letters)
        if (
            batches
            and len(letters) > 1
            and targets.coefficients.shape[1] <= _MOST_JOINT_OBSERVABLES
        ):
            strings = Strings.largest_joint(letters, sizes, batches[-1].settings[:, :width])
        self.moments = Moments.pooled(
            strings, (Moments.of(strings, batch, reader)[0] for batch in batches if reader)
        )
        drawn, self.cover = greedy_settings(
            letters, sizes * (self.moments.variances + doubt), min(most, MOST_ROWS)
        )
        # Settings with shots have the best known variances, and greed seldom finds uniform ones.
        uniform = np.repeat(np.arange(3, dtype=np.uint8)[:, None], letters.shape[1], axis=1)
        tried = [batch.settings[batch.setting_shots > 1, :width] for batch in batches]
        pool = np.vstack([drawn, uniform, *tried])
        pool = pool[~are_paired(pool).any(axis=1)].astype(np.uint8)
        first, kinds = distinct(pool)
        pattern = measures(pool[first], letters)
        useful = _undominated(pattern)
        self._settings, self._pattern = pool[first][useful], pattern[useful]
        self._shares = np.bincount(kinds)[useful] / np.bincount(kinds)[useful].sum()
        self._duals = SettingDuals(self._pattern, self.moments, doubt)
        self._doubt, self._emphasis = doubt, np.ones(targets.coefficients.shape[1])
        self._evens = evens
        for sweep in range(_SWEEPS):
            multipliers = self._sweep()
            if sweep == _SWEEPS // 3 and reader and strings.joint.any() and not doubt:
                self._duals.scales = self._surprises(multipliers, batches, reader)
        self._multipliers()

    def _multipliers(self) -> RealArray:
        """Return ``λ`` for the present shares, and note the variances that come with them."""
        coefficients, moments = self.targets.coefficients, self.moments
        if moments.strings.joint.any():
            multipliers = self._duals.multipliers(self._shares, dense := coefficients.toarray())
            self.variances = np.sum(dense * multipliers, axis=0)
            return multipliers * np.sqrt(self._emphasis)
        costs = self._duals.costs(self._shares)
        self.variances = costs @ self._squares
        return (costs * np.sqrt(self._squares @ self._emphasis))[:, None]

    def _sweep(self) -> RealArray:
        """Move shots towards the settings whose single shots scatter most, and return the old λ."""
        multipliers = self._multipliers()
        shares = self._shares * np.sqrt(self._duals.shot_variances(multipliers))
        self._shares = (shares / shares.sum()).clip(_LEAST_SHARE)
        if self._evens:
            emphasis = self._emphasis * self.variances
            self._emphasis = (emphasis / emphasis.max()).clip(_LEAST_SHARE)
        return multipliers

    def _surprises(
        self, multipliers: RealArray, batches: Sequence[StateShots], reader: Reader
    ) -> RealArray:
        """Return each setting's real variance over that of the model, a product state."""
        seen, shots, _ = self._scatter(self._settings, self._duals, multipliers, batches, reader)
        expected = self._duals.shot_variances(multipliers)
        ratios = seen / np.where(expected > 0, expected, np.inf)
        # A setting that is hardly used says little, however far off its model is.
        known = self._shares * np.minimum(shots, TRUSTED_SHOTS) / TRUSTED_SHOTS
        typical = (known @ (ratios / shots.clip(1)) + _PRIOR_SHARE) / (known.sum() + _PRIOR_SHARE)
        return (ratios + TRUSTED_SHOTS * typical) / (shots + TRUSTED_SHOTS)

    def _scatter(
        self,
        tried: Bits,
        duals: SettingDuals,
        multipliers: RealArray,
        batches: Sequence[StateShots],
        reader: Reader,
    ) -> RealArray:
        """Return the squares that some settings show under duals, their number and their noise."""
        pattern, letters, weights = duals.pattern, self.targets.letters, duals.weights(multipliers)
        found = np.zeros((3, len(tried)))
        for batch in batches:
            settings, counts = batch.settings[:, : tried.shape[1]], batch.counts()[None]
            places, measured = positions(settings, tried), measures(settings, letters)
            is_ours, sizes = places >= 0, np.diff(measured.indptr)
            entries = np.arange(measured.nnz) + (
                pattern.indptr[places] - measured.indptr[:-1]
            ).repeat(sizes)
            mine = weights[entries * is_ours.repeat(sizes)].T
            sums = np.zeros((4, len(settings), len(mine)))
            for piece in reader.pieces(batch, letters, measured):
                ones = np.ones((len(piece.strings), 1))
                values = piece.weighted(piece.values, piece.spread(mine), ones)[..., 0].T
                for power, total in enumerate(sums, 1):
                    total[piece.settings] += piece.by_setting(counts, values**power)[0]
            shots = batch.setting_shots
            mean, square, cube, fourth = sums / shots[:, None]
            spread = (square - mean**2).clip(0)
            noise = (
                fourth - 4 * mean * cube + 6 * mean**2 * square - 3 * mean**4 - spread**2
            ).clip(0)
            parts = np.array([shots * spread.sum(axis=1), shots - 1, shots * noise.sum(axis=1)])
            np.add.at(found.T, places[is_ours], parts.T[is_ours])
        return found

    def rows(self, count: int, covers: bool) -> tuple[Bits, IntArray]:
        """Share out so many equal rows, and return the settings with the rows of each.

        Args:
            count: The number of rows.
            covers: Whether no later round will measure what this one leaves out.
        """
        wanted, pattern = count * self._shares, self._pattern
        # Were the shots not whole numbers, these weights would be least at just those shares.
        weights = hits_of(pattern, wanted) ** 2
        rows = np.floor(wanted * max(0.0, 1 - self.cover / count)).astype(np.int64)
        hits = hits_of(pattern, rows * 1.0)
        for _ in range(count - int(rows.sum())):
            worth = gains(weights, hits) if covers else weights / ((hits + 0.5) * (hits + 1))
            best = int((pattern @ worth).argmax())
            rows[best] += 1
            hits[pattern.indices[pattern.indptr[best] : pattern.indptr[best + 1]]] += 1
        return self._settings[rows > 0], rows[rows > 0]


def _undominated(pattern: "csr_array") -> IntArray:
    """Return the settings that measure some string, and not just a part of another's strings."""
    sizes = np.diff(pattern.indptr)
    if len(sizes) > 2**12:
        return np.flatnonzero(sizes)
    holds = (pattern @ pattern.T).toarray() == sizes[:, None]
    # Of settings that measure the same strings, the first stays.
    beaten = holds & ((sizes[:, None] < sizes) | np.tri(len(sizes), k=-1, dtype=bool))
    return np.flatnonzero((sizes > 0) & ~beaten.any(axis=1))
