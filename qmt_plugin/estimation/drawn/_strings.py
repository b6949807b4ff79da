"""Estimates of many single Pauli strings at once, from counts of packed shots.

A string's counts of joint outcomes hold all that its value and its error bar need. A qubit has six
outcomes, of which three classes are enough if the duals give no weight to the two other bases.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._threads import parallel_map
from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.estimation.drawn._coverage import informative
from qmt_plugin.estimation.drawn._cross_fitting import FOLDS
from qmt_plugin.estimation.drawn._duals import FIXED_DUALS
from qmt_plugin.estimation.drawn._records import Records, packed
from qmt_plugin.estimation.drawn._string_duals import control_table, outer
from qmt_plugin.uncertainty._sources import Role, Shifts, by_role

# The most qubits in a string, for three classes and for six. Beyond, products are faster.
_MOST_POSITIONS = {3: 6, 6: 4}
_MOST_PACKED_CELLS = 3**6
_ENTRIES_PER_TASK = 2**17
_ROUNDING = 1e-12
# For X, Y and Z, the class of each outcome, and the mask of each class.
_CLASSES = np.minimum((np.arange(6) - 2 * np.arange(3)[:, None]) % 6, 2)
_CLASS_MASKS = np.array([[0, 1, 6], [2, 3, 7], [4, 5, 8]])
_MASKS = 9


@dataclass(frozen=True, eq=False)
class StringMoments:
    """What the shots say of each of some strings.

    Attributes:
        means: The estimates.
        variances: Their variances, from the scatter between settings.
        calibration: Their shifts by the calibration, summed ``by_role``.
        hits: The settings that measured the string.
        chances: That of a setting to do so.
    """

    means: RealArray
    variances: RealArray
    calibration: RealArray
    hits: RealArray
    chances: RealArray


class _Tables(NamedTuple):
    """Strings of one weight, with their cells' counts and values as ``(strings, folds, cells)``."""

    sites: IntArray
    bases: IntArray
    counts: RealArray
    deviations: RealArray
    means: RealArray
    hits: RealArray


def suits_strings(site: LocalPOVM) -> bool:
    """Tell whether a qubit is measured in three bases that are near X, Y and Z."""
    return (
        site.conditional.shape == (3, 2, 4)
        and bool(site.probabilities.all() and site.reachable.all())
        and np.array_equal(informative(site)[0][1:], _CLASSES < 2)
    )


class StringEstimator:
    """Fixed or ``"auto"`` duals on random settings, where every site ``suits_strings``."""

    def __init__(self, sites: Sequence[LocalPOVM], records: Records, kind: str) -> None:
        self._sites, self._records = sites, records
        self._is_fitted = kind == "auto"
        self._site_of = np.argsort([site.qubits[0] for site in sites])
        self._chances = np.array([site.probabilities for site in sites])
        duals = FIXED_DUALS["canonical" if self._is_fitted else kind]
        weights = np.array([duals(site)[1:] for site in sites]).reshape(-1, 3, 3, 2)
        same_basis = np.eye(3)[..., None]
        if self._is_fitted:
            # What another basis adds whatever its outcome is moved to the letter's own basis.
            constants = weights.mean(axis=-1, keepdims=True) * (1 - same_basis)
            moved = (constants[..., 0] * self._chances[:, None]).sum(axis=-1) / self._chances
            weights = weights - constants + same_basis * moved[..., None, None]
        self._signs = weights[:, range(3), range(3)] * self._chances[..., None]
        self._is_uncertain = any(site.modes for site in sites)
        self._classes = (
            6 if self._is_uncertain or abs(weights * (1 - same_basis)).max() > _ROUNDING else 3
        )
        self._weights = weights.reshape(-1, 3, 6)
        if self._classes == 3:
            self._weights = np.pad(weights[:, range(3), range(3)], ((0, 0), (0, 0), (0, 1)))
        self.most_qubits = _MOST_POSITIONS[self._classes]

    def __call__(self, letters: Bits) -> StringMoments:
        """Estimate strings that each act on 1 to ``most_qubits`` qubits."""
        lengths, batches = (letters > 0).sum(axis=1), []
        for length in np.unique(lengths)[::-1]:
            rows = np.flatnonzero(lengths == length)
            entries = self._classes**length * (2**length if self._is_fitted and length > 4 else 1)
            tasks = -(-len(rows) * entries // _ENTRIES_PER_TASK)
            batches += np.array_split(rows, min(tasks, len(rows)))
        found, masks = np.empty((4 + len(Role), len(letters))), self._masks
        with parallel_map(len(batches)) as mapper:
            parts = mapper(lambda rows: self._batch(letters[rows], masks), batches)
            for rows, part in zip(batches, parts, strict=True):
                found[:, rows] = part
        means, variances, hits, chances = found[:4]
        return StringMoments(means, variances, found[4:].T, hits, chances)

    def shifts(self, letters: Bits) -> tuple[RealArray, Shifts]:
        """Return what each unit adds to the error of one string, and its other shifts."""
        tables = self._tables(letters, self._masks)
        units, shifts = [], Shifts()
        for fold, deviations in zip(self._folds, tables.deviations[0], strict=True):
            codes = fold.shots[tables.sites[0]]
            classes = codes if self._classes == 6 else _CLASSES[tables.bases.T, codes]
            cells = np.ravel_multi_index(tuple(classes), [self._classes] * len(classes))
            units.append(fold.per_unit(deviations[cells]))
        for member, moved in zip(tables.sites[0], self._moves(tables), strict=False):
            site = self._sites[member]
            shifts |= site.by_source(moved.mean(axis=1)[:, : len(site.all_modes[0])])
        return np.concatenate(units) / self._records.units, shifts

    @cached_property
    def _folds(self) -> list[Records]:
        return [self._records.part(fold) for fold in self._records.splits(FOLDS)]

    @cached_property
    def _masks(self) -> list[NDArray[np.uint64]]:
        """For each fold and site, the shots with each outcome, and then those not in each basis."""
        folds = []
        for fold in self._folds:
            each = [packed(fold.shots == code) for code in range(6)]
            bases = [each[code] | each[code + 1] for code in (0, 2, 4)]
            each += [bases[basis - 1] | bases[basis - 2] for basis in range(3)]
            folds.append(np.stack(each, axis=1).reshape(_MASKS * len(self._sites), -1))
        return folds

    def _batch(self, letters: Bits, masks: Sequence[NDArray[np.uint64]]) -> list[RealArray]:
        """Return the fields of ``StringMoments``, for strings of one weight."""
        tables, records = self._tables(letters, masks), self._records
        sites, bases, counts = tables[:3]
        squares = self._squares(tables.deviations, counts, sites, bases)
        units = counts.sum(axis=2) / records.repeats if self._is_fitted else records.units
        variances = (squares * units / (units - 1)).sum(axis=1) / records.units**2
        calibration = np.zeros((len(letters), len(Role)))
        for members, moved in zip(sites.T, self._moves(tables), strict=False):
            # A product of independent folds does not count the noise of the slopes.
            roles = self._errors[2][members, None]
            calibration += by_role(moved, roles, np.roll(moved, 1, axis=1)).mean(axis=1)
        chances = self._chances[sites, bases].prod(axis=1)
        return [tables.means, variances, tables.hits, chances, *calibration.T]

    def _tables(self, letters: Bits, masks: Sequence[NDArray[np.uint64]]) -> _Tables:
        from qmt_plugin.estimation.drawn._bit_kernels import joint_counts, outcome_counts

        qubits = np.nonzero(letters)[1].reshape(len(letters), -1).copy()
        sites, bases = self._site_of[qubits], np.take_along_axis(letters, qubits, 1) - np.int64(1)
        chances, weights = self._chances[sites, bases], self._weights[sites, bases]

        def counted(classes: IntArray) -> RealArray:
            rows = _MASKS * sites[..., None] + classes
            return np.stack([joint_counts(fold, rows) for fold in masks], axis=1)

        whole = outer(np.tile([1.0, 1, 0], (qubits.shape[1], 1)))
        if self._is_fitted:
            coarse = counted(_CLASS_MASKS[bases])
        else:
            # Without controls, the shots that miss the string can share one cell.
            coarse = np.zeros((len(letters), FOLDS, len(whole)))
            coarse[..., whole > 0] = counted(_CLASS_MASKS[bases, :2])
            coarse[..., -1] = [fold.shots.shape[1] for fold in self._folds] - coarse.sum(axis=2)
        if self._classes ** qubits.shape[1] > _MOST_PACKED_CELLS:
            counts = np.stack([outcome_counts(fold.shots, sites) for fold in self._folds], axis=1)
        else:
            counts = coarse if self._classes == 3 else counted(np.arange(6))
        tables = outer(weights)[:, None]
        if self._is_fitted:
            others = coarse.sum(axis=1, keepdims=True) - coarse
            control = control_table(others, self._signs[sites, bases][:, None], chances[:, None])
            if self._classes == 6:
                control = np.take_along_axis(control, _coarse_cells(bases)[:, None], axis=2)
            tables = tables + control

        records, shots = self._records, counts.sum(axis=2)
        sums = (tables * counts).sum(axis=2)
        means = sums.sum(axis=1) / shots.sum(axis=1)
        # Each fold has duals of its own if they are fitted, and so has a mean of its own.
        deviations = tables - (sums / shots if self._is_fitted else means[:, None])[..., None]
        hits = coarse.sum(axis=1) @ whole / records.repeats
        return _Tables(sites, bases, counts, np.broadcast_to(deviations, counts.shape), means, hits)

    def _squares(
        self, tables: RealArray, counts: RealArray, sites: IntArray, bases: IntArray
    ) -> RealArray:
        """Return, for each string and fold, the sum of the squared means of the settings."""
        from qmt_plugin.estimation.drawn._bit_kernels import unit_squares

        if self._records.repeats == 1:
            return (tables**2 * counts).sum(axis=2)
        cells = sites, 2 * bases * (self._classes == 3), self._classes
        return np.transpose(
            [
                unit_squares(fold.shots.reshape(fold.codes.shape), *cells, tables[:, i].copy())
                for i, fold in enumerate(self._folds)
            ]
        )

    def _moves(self, tables: _Tables) -> Iterator[RealArray]:
        """Yield each position's shifts ``(strings, folds, modes)``. No control depends on those."""
        if not self._is_uncertain:
            return
        (canonical, mixings, _), (sites, bases, counts) = self._errors, tables[:3]
        weights, later = self._weights[sites, bases], counts / counts.sum(axis=2, keepdims=True)
        for position in range(sites.shape[1]):
            # The strings that differ from this one at one qubit, which its errors mix in.
            later = later.reshape(len(counts), FOLDS, 6, -1)
            rest = outer(weights[:, position + 1 :])
            neighbours = canonical[sites[:, position], None] @ (later @ rest[:, None, :, None])
            yield (mixings[sites[:, position], bases[:, position], None] @ neighbours)[..., 0]
            later = weights[:, None, None, position] @ later

    @cached_property
    def _errors(self) -> tuple[RealArray, RealArray, IntArray]:
        """Each site's canonical duals, what each mode mixes into each letter, and their roles."""
        most = max(len(site.mixings) for site in self._sites)
        mixings, roles = (
            np.zeros((len(self._sites), most, 4, 4)),
            np.zeros((len(self._sites), most), int),
        )
        for member, site in enumerate(self._sites):
            mixings[member, : len(site.mixings)] = site.mixings
            roles[member, : len(site.mixings)] = site.all_modes[1]
        canonical = np.array([site.canonical for site in self._sites])
        return canonical, mixings.swapaxes(1, 2)[:, 1:], roles


def _coarse_cells(bases: IntArray) -> IntArray:
    """Return the cell of three classes that each cell of six outcomes belongs to."""
    cells = np.zeros((len(bases), 1), dtype=np.int64)
    for position, column in enumerate(bases.T[::-1]):
        cells = (3**position * _CLASSES[column][..., None] + cells[:, None]).reshape(len(bases), -1)
    return cells
