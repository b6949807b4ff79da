"""The value of a string in an outcome, and how the detectors' errors move its mean.

A string's value is a product of one weight for each block, so no width needs a truncation.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, IntArray, Qubit, RealArray
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._detector import Detector, Setting
from qmt_plugin.estimation._shots import StateShots
from qmt_plugin.operators._observables import LEVEL_VALUES, OUTCOME_VALUES, PAULI_OF
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.probes._bell_bases import are_paired
from qmt_plugin.uncertainty._sources import ErrorSource, Shifts, add_shifts

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_VALUES_AT_ONCE = 2**20
# Settings are read together while that takes fewer values than a call's overhead is worth.
_VALUES_TO_SPARE = 2**15
# It stands for a weight of zero, so that a product can be divided by any of its factors.
_NEXT_TO_NOTHING = 1e-100
_BASIS_OF = (PAULI_OF.astype(np.intp) - 1).clip(0)


class Piece(NamedTuple):
    """Some of a round's different outcomes, with the strings that their settings measure.

    Attributes:
        settings: Those settings.
        entries: Their part of the pattern's entries.
        rows: The outcomes.
        sizes: How many of those each setting has.
        strings: The numbers of the strings.
        measured: Which of those each setting measures.
        values: Each string's value in each outcome, or 0 where it is not measured.
        cells: Marks the cells of each outcome. With many for each block, it is sparse.
        gains: If its one setting has pairs, the factors that the values have been divided by.
    """

    settings: slice
    entries: slice
    rows: slice
    sizes: IntArray
    strings: IntArray
    measured: NDArray[np.bool_]
    values: RealArray
    cells: Any
    gains: RealArray | None = None

    def by_setting(self, counts: RealArray, table: NDArray[Any]) -> RealArray:
        """Sum a table over outcomes with the round's counts, as ``(folds, settings, columns)``."""
        piece_counts = counts[:, self.rows]
        if len(self.sizes) == 1:
            return (piece_counts @ table)[:, None]
        return np.add.reduceat(
            piece_counts[..., None] * table, np.cumsum(self.sizes) - self.sizes, axis=1
        )

    def by_cell(self, counts: RealArray) -> RealArray:
        """Sum the values of each cell's outcomes with these counts, as ``(cells, strings)``."""
        if isinstance(self.cells, np.ndarray):
            return (self.cells.T * counts) @ self.values
        return self.cells.T @ (counts[:, None] * self.values)

    def spread(self, weights: RealArray) -> RealArray:
        """Lay weights ``(folds, the pattern's entries)`` out as ``(folds, settings, strings)``."""
        factors = np.zeros((len(weights), *self.measured.shape))
        factors[:, self.measured] = weights[:, self.entries]
        return factors

    def weighted(self, values: RealArray, factors: RealArray, weights: RealArray) -> RealArray:
        """Sum values over the strings, with such factors and with weights ``(strings, sums)``."""
        if len(self.sizes) == 1:
            return values @ (factors[:, 0, :, None] * weights)
        return values * factors.repeat(self.sizes, axis=1) @ weights


class Reader:
    """The blocks of a calibration that hold some columns. A cell is one outcome of one block.

    Attributes:
        columns: Those that were asked for, and then the rest of their blocks. Settings, outcomes
            and strings are in this order, and strings may end early.
        pairs: As in ``Calibration``. A setting with pairs needs all columns, in their own order.
    """

    def __init__(self, calibration: Calibration, columns: Sequence[int]) -> None:
        wanted, self.pairs = set(columns), calibration.pairs
        self._detectors = [
            detector
            for detector in calibration.detectors
            if not wanted.isdisjoint(detector.columns)
        ]
        self._detectors.sort(key=lambda detector: len(detector.columns) > 1)
        mates = (column for detector in self._detectors for column in detector.columns)
        self.columns = list(dict.fromkeys([*columns, *mates]))
        place = {column: k for k, column in enumerate(self.columns)}
        self._places = [
            [place[column] for column in detector.columns] for detector in self._detectors
        ]
        self._singles = np.array(
            [places[0] for places in self._places if len(places) == 1], dtype=np.intp
        )
        self._joint = list(zip(self._detectors, self._places, strict=True))[len(self._singles) :]

    @classmethod
    def of(cls, calibration: Calibration, columns: Sequence[int]) -> Self:
        """Return the reader that the calibration keeps, since a sweep's rows all need the same."""
        if (reader := calibration.readers.get(key := tuple(columns))) is None:
            calibration.readers.clear()
            reader = calibration.readers[key] = cls(calibration, columns)
        return reader

    @property
    def singles(self) -> list[tuple[int, Detector]]:
        """The blocks of one qubit, each with its place among ``columns``."""
        return list(zip(self._singles.tolist(), self._detectors, strict=False))

    @cached_property
    def sources(self) -> list[ErrorSource]:
        """Those of its blocks' errors."""
        return [source for detector in self._detectors for source in detector.sources]

    @property
    def num_cells(self) -> int:
        """The outcomes of all blocks together."""
        return self._num_single_cells + sum(2 ** len(places) for _, places in self._joint)

    def require(self, letters: Bits) -> None:
        """Refuse strings that the detectors cannot measure."""
        letters = self._padded(letters)
        for detector, places in zip(self._detectors, self._places, strict=True):
            detector.require(letters[:, places])

    def pieces(self, shots: StateShots, letters: Bits, pattern: "csr_array") -> Iterator[Piece]:
        """Read a round, whose settings measure these strings as in ``pattern``."""
        (bits, starts, _), letters = shots.outcomes, self._padded(letters)
        # The weights of a joint block depend on the setting.
        is_sparse = self._single_inverses.shape[-1] > 2
        is_paired = are_paired(shots.settings).sum(axis=1) > 0
        together = max(1, _VALUES_TO_SPARE // max(len(letters), 1))
        together = 1 if self._joint or is_sparse or is_paired.any() else together
        is_first = np.diff(starts[:-1] // together, prepend=-1) > 0
        for first, end in pairwise(
            [*np.flatnonzero(is_first | (np.diff(starts) > together)).tolist(), len(is_first)]
        ):
            edges = pattern.indptr[first : end + 1]
            strings, places = np.unique(pattern.indices[edges[0] : edges[-1]], return_inverse=True)
            measured = np.zeros((end - first, len(strings)), dtype=bool)
            measured[np.arange(end - first).repeat(np.diff(edges)), places] = True
            read, gains = letters[strings], None
            if self.pairs is not None and is_paired[first]:
                marks, gains = self.pairs.gains(shots.settings[first], read)
                read = marks.astype(np.uint8)
            weights = self._weights(shots.settings[first], read)
            logs, negative = np.log(np.abs(weights)), (weights < 0).astype(np.float32)
            widest = max(len(strings), len(self.columns) if is_sparse else len(weights))
            step = max(1, _VALUES_AT_ONCE // widest) if end - first == 1 else len(bits)
            for start in range(starts[first], starts[end], step):
                rows = slice(start, min(start + step, starts[end]))
                sizes = np.diff(starts[first : end + 1].clip(rows.start, rows.stop))
                cells = (self._sparse_cells if is_sparse else self._cells)(bits[rows])
                values = 1 - 2.0 * ((cells @ negative).astype(np.int32) & 1)
                if logs.any():
                    values *= np.exp(cells @ logs)
                if len(sizes) > 1:
                    values *= measured.repeat(sizes, axis=0)
                if gains is not None:
                    values /= gains
                where = slice(first, end), slice(edges[0], edges[-1]), rows
                yield Piece(*where, sizes, strings, measured, values, cells, gains)

    def factor_sums(self, settings: Bits, occupied: RealArray) -> RealArray:
        """Sum each column's own value and its square, as ``(folds, settings, 2, columns)``.

        ``occupied`` counts the cells, and has the shape ``(folds, settings, cells)``.
        """
        sums, count = np.zeros((*occupied.shape[:2], 2, len(self.columns))), len(self._singles)
        single_weights = self._single_weights[np.arange(count), settings[:, self._singles] % 3 + 1]
        seen = occupied[..., : self._num_single_cells].reshape(
            *occupied.shape[:2], single_weights.shape[2], count
        )
        sums[..., self._singles] = np.einsum(
            "fsoq,psqo->fspq", seen, [single_weights, single_weights**2]
        )
        for (detector, places), cells in zip(self._joint, self._joint_cells, strict=True):
            signs = _ideal_values(3 * np.eye(len(places), dtype=np.uint8))
            single_weights = np.array(
                [signs @ detector.inverse(tuple(at)) for at in settings[:, places].tolist()]
            )
            sums[..., places] = np.einsum(
                "fso,psqo->fspq", occupied[..., cells], [single_weights, single_weights**2]
            )
        return sums

    def shifts(
        self,
        letters: Bits,
        coefficients: RealArray,
        by_cell: RealArray,
        joint: Sequence[tuple[Bits, IntArray, RealArray]],
    ) -> Shifts:
        """Return the shifts of sums of strings.

        The weights are ``w = z A⁻¹``, so ``dw = -w dA A⁻¹``.

        Args:
            letters: The strings.
            coefficients: Of shape ``(strings, values)``.
            by_cell: The part of each string's mean in each cell, as ``(cells, strings)``.
            joint: If there are joint blocks, each setting with its strings and their parts.
        """
        letters, shifts, count = self._padded(letters), Shifts(), len(self._singles)
        strings, blocks = np.nonzero(single_letters := letters[:, self._singles])
        kinds = single_letters[strings, blocks]
        weights = self._single_weights[blocks, kinds]
        *_, levels, size = self._single_inverses.shape
        others = by_cell[blocks[:, None] + count * np.arange(size), strings[:, None]] / weights
        pulled = np.vecdot(self._single_inverses[blocks, _BASIS_OF[kinds]], others[:, None])
        entries = size * levels
        places = entries * (3 * blocks + _BASIS_OF[kinds])[:, None] + np.arange(entries)
        each = np.zeros((len(letters), 3 * entries * count))
        each[strings[:, None], places] = -(weights[:, :, None] * pulled[:, None]).reshape(
            -1, entries
        )
        slopes = (coefficients.T @ each).reshape(coefficients.shape[1], count, 3, size, levels)
        for block, (detector, shape) in enumerate(zip(self._detectors, self._shapes, strict=False)):
            by_basis = slopes[:, block, :, : shape[1], : shape[0]]
            add_shifts(shifts, detector.shifts({(b,): by_basis[:, b] for b in range(3)}))
        for (detector, columns), cells in zip(self._joint, self._joint_cells, strict=True):
            by_setting: dict[Setting, RealArray] = defaultdict(lambda: np.zeros(1))
            for bases, measured, parts in joint:
                setting = tuple(bases[columns].tolist())
                weights = _joint_weights(detector, setting, letters[measured][:, columns])
                pulled = parts[cells].T / weights @ detector.inverse(setting).T
                moved = (weights[:, :, None] * pulled[:, None]).reshape(-1, weights.shape[1] ** 2)
                slope = -(coefficients[measured].T @ moved).reshape(-1, *[weights.shape[1]] * 2)
                by_setting[setting] = by_setting[setting] + slope
            add_shifts(shifts, detector.shifts(by_setting) if by_setting else {})
        return shifts

    @property
    def has_joint_blocks(self) -> bool:
        """Whether any block reads several columns."""
        return bool(self._joint)

    def biases(self, letters: Bits) -> tuple[RealArray, list[Qubit]]:
        """Return the most that each string is off by what counts cannot undo, and the culprits."""
        letters, count = self._padded(letters), len(self._singles)
        sizes = [*self._single_residuals[np.arange(count), letters[:, self._singles]].T]
        for detector, places in self._joint:
            first, kinds = distinct(block_letters := letters[:, places])
            sizes.append(
                np.array([_residual(detector, string) for string in block_letters[first]])[kinds]
            )
        pairs = zip(self._detectors, sizes, strict=True)
        culprits = [name for detector, marks in pairs if marks.any() for name in detector.names]
        return np.prod(1 + np.array(sizes), axis=0) - 1, culprits

    @cached_property
    def _single_residuals(self) -> RealArray:
        singles = zip(self._detectors, self._single_weights, self._shapes, strict=False)
        found = [
            [
                0,
                *(
                    detector.residual((basis,), dual[:size])
                    for basis, dual in zip(_BASIS_OF[1:], weights[1:], strict=True)
                ),
            ]
            for detector, weights, (_, size) in singles
        ]
        return np.reshape(found, (-1, len(_BASIS_OF)))

    def _padded(self, letters: Bits) -> Bits:
        missing = len(self.columns) - letters.shape[1]
        return np.pad(letters, ((0, 0), (0, missing))) if missing else letters

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        """The levels and the outcomes of each single qubit."""
        return [detector.inverse((2,)).shape for _, detector in self.singles]

    @cached_property
    def _single_inverses(self) -> RealArray:
        """Those of each single qubit in each basis, with zeros for what only others have."""
        inverses = np.zeros((len(self._singles), 3, *np.max([(2, 2), *self._shapes], axis=0)))
        for table, detector, (levels, size) in zip(
            inverses, self._detectors, self._shapes, strict=False
        ):
            table[:, :levels, :size] = [detector.inverse((basis,)) for basis in range(3)]
        return inverses

    @cached_property
    def _single_weights(self) -> RealArray:
        """For each single qubit and each letter, the weights of the outcomes."""
        values = LEVEL_VALUES[:, None, : self._single_inverses.shape[2]]
        weights = (values @ self._single_inverses[:, _BASIS_OF])[:, :, 0]
        weights[:, 0] = 1
        return _tidied(weights)

    @property
    def _num_single_cells(self) -> int:
        return self._single_inverses.shape[-1] * len(self._singles)

    @cached_property
    def _joint_cells(self) -> list[slice]:
        edges = np.cumsum(
            [self._num_single_cells, *(2 ** len(places) for _, places in self._joint)]
        )
        return list(map(slice, edges[:-1], edges[1:]))

    def _weights(self, bases: Bits, letters: Bits) -> RealArray:
        """Return each string's weight of each cell, as ``(cells, strings)``."""
        singles = self._single_weights[np.arange(len(self._singles)), letters[:, self._singles]]
        joint = (
            _joint_weights(detector, tuple(bases[places].tolist()), letters[:, places]).T
            for detector, places in self._joint
        )
        return np.vstack([singles.T.reshape(self._num_single_cells, len(letters)), *joint])

    def _cells(self, outcomes: Bits) -> RealArray:
        """Mark the cells of each outcome."""
        bits = outcomes[:, self._singles]
        joint = (
            (outcomes[:, places] @ (1 << np.arange(len(places))))[:, None]
            == np.arange(2 ** len(places))
            for _, places in self._joint
        )
        return np.hstack([1 - bits, bits, *joint], dtype=np.float32)

    def _sparse_cells(self, outcomes: Bits) -> "csr_array":
        from scipy.sparse import csr_array

        count = np.int32(len(self._singles))
        is_whole = np.array_equal(self._singles, range(outcomes.shape[1]))
        marks = (outcomes if is_whole else outcomes[:, self._singles]) * count
        marks += np.arange(count, dtype=np.int32)
        for (_, places), cells in zip(self._joint, self._joint_cells, strict=True):
            joint_cells = cells.start + outcomes[:, places] @ (1 << np.arange(len(places)))
            marks = np.column_stack([marks, joint_cells])
        edges = np.arange(0, marks.size + 1, marks.shape[1], dtype=marks.dtype)
        return csr_array((np.ones(marks.size), marks.ravel(), edges), (len(marks), self.num_cells))


def _residual(detector: Detector, string: Bits) -> float:
    setting = tuple(np.where(string, _BASIS_OF[string], 2).tolist())
    weights = _joint_weights(detector, setting, string[None])[0]
    return detector.residual(setting, weights) if string.any() else 0.0


def _joint_weights(detector: Detector, setting: Setting, letters: Bits) -> RealArray:
    weights = _ideal_values(letters) @ detector.inverse(setting)
    return _tidied(np.where(letters.any(axis=1, keepdims=True), weights, 1))


def _tidied(weights: RealArray) -> RealArray:
    """Keep perfect detectors exact, and every weight fit to divide by."""
    whole = np.round(weights)
    weights = np.where(np.abs(weights - whole) < 1e-13, whole, weights)
    return np.where(weights, weights, _NEXT_TO_NOTHING)


def _ideal_values(letters: Bits) -> RealArray:
    """Return the eigenvalues of strings on one block, with its first qubit fastest."""
    values = OUTCOME_VALUES[letters[:, 0]]
    for column in letters.T[1:]:
        values = OUTCOME_VALUES[column][:, :, None] * values[:, None]
        values = values.reshape(len(letters), 2 * values.shape[2])
    return values
