"""The value of a string in an outcome, and how the detectors' errors move its mean.

A string's value is a product of one weight for each block, so no width needs a truncation.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from qmt_plugin._types import Bits, IntArray, Qubit, RealArray
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._detector import Detector, Setting
from qmt_plugin.estimation._shots import SettingShots
from qmt_plugin.operators._observables import OUTCOME_VALUES, PAULI_OF
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.uncertainty._sources import Shifts, add_shifts

_VALUES_AT_ONCE = 2**20
# It stands for a weight of zero, so that a product can be divided by any of its factors.
_NEXT_TO_NOTHING = 1e-100
_BASIS_OF = (PAULI_OF.astype(np.intp) - 1).clip(0)


class Reader:
    """The blocks of a calibration that hold some columns. A cell is one outcome of one block.

    Attributes:
        columns: Those that were asked for, and then the rest of their blocks. Settings, outcomes
            and strings are in this order, and strings may end early.
    """

    def __init__(self, calibration: Calibration, columns: Sequence[int]) -> None:
        wanted = set(columns)
        self._detectors = [
            one for one in calibration.detectors if not wanted.isdisjoint(one.columns)
        ]
        self._detectors.sort(key=lambda detector: len(detector.columns) > 1)
        mates = (column for detector in self._detectors for column in detector.columns)
        self.columns = list(dict.fromkeys([*columns, *mates]))
        place = {column: k for k, column in enumerate(self.columns)}
        self._places = [[place[column] for column in one.columns] for one in self._detectors]
        self._singles = np.array([own[0] for own in self._places if len(own) == 1], dtype=np.intp)
        self._joint = list(zip(self._detectors, self._places, strict=True))[len(self._singles) :]

    @property
    def singles(self) -> list[tuple[int, Detector]]:
        """The blocks of one qubit, each with its place among ``columns``."""
        return list(zip(self._singles.tolist(), self._detectors, strict=False))

    @property
    def num_cells(self) -> int:
        """The outcomes of all blocks together."""
        return sum(2 ** len(places) for places in self._places)

    def require(self, letters: Bits) -> None:
        """Refuse strings that the detectors cannot measure."""
        letters = self._padded(letters)
        for detector, places in zip(self._detectors, self._places, strict=True):
            detector.require(letters[:, places])

    def values(
        self, group: SettingShots, letters: Bits
    ) -> Iterator[tuple[slice, RealArray, RealArray]]:
        """Yield some of a setting's outcomes at a time, each string's values, and their cells."""
        weights = self._weights(group.bases, self._padded(letters))
        logs, negative = np.log(np.abs(weights)), (weights < 0).astype(np.float32)
        step = max(1, _VALUES_AT_ONCE // max(weights.shape))
        for start in range(0, len(group.outcomes), step):
            part = slice(start, start + step)
            cells = self._cells(group.outcomes[part])
            values = 1 - 2.0 * ((cells @ negative).astype(np.int32) & 1)
            if logs.any():
                values *= np.exp(cells @ logs)
            yield part, values, cells

    def factor_sums(self, settings: Bits, occupied: RealArray) -> RealArray:
        """Sum each column's own value and its square, as ``(settings, folds, 2, columns)``.

        ``occupied`` counts the cells, and has the shape ``(settings, folds, cells)``.
        """
        sums, count = np.zeros((*occupied.shape[:2], 2, len(self.columns))), len(self._singles)
        own = self._single_weights[np.arange(count), settings[:, self._singles] + 1]
        seen = occupied[..., : 2 * count].reshape(*occupied.shape[:2], 2, count)
        sums[..., self._singles] = np.einsum("sfoq,psqo->sfpq", seen, [own, own**2])
        for (detector, places), cells in zip(self._joint, self._joint_cells, strict=True):
            signs = _ideal_values(3 * np.eye(len(places), dtype=np.uint8))
            own = np.array(
                [signs @ detector.inverse(tuple(at)) for at in settings[:, places].tolist()]
            )
            sums[..., places] = np.einsum("sfo,psqo->sfpq", occupied[..., cells], [own, own**2])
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
        strings, blocks = np.nonzero(own := letters[:, self._singles])
        kinds = own[strings, blocks]
        weights = self._single_weights[blocks, kinds]
        others = np.stack([by_cell[blocks + count * bit, strings] for bit in (0, 1)], 1) / weights
        pulled = np.vecdot(self._single_inverses[blocks, _BASIS_OF[kinds]], others[:, None])
        places = 4 * (3 * blocks + _BASIS_OF[kinds])[:, None] + np.arange(4)
        each = np.zeros((len(letters), 12 * count))
        each[strings[:, None], places] = -(weights[:, :, None] * pulled[:, None]).reshape(-1, 4)
        slopes = (coefficients.T @ each).reshape(coefficients.shape[1], count, 3, 2, 2)
        for block, detector in enumerate(self._detectors[:count]):
            add_shifts(shifts, detector.shifts({(b,): slopes[:, block, b] for b in range(3)}))
        for (detector, columns), cells in zip(self._joint, self._joint_cells, strict=True):
            by_setting: dict[Setting, RealArray] = defaultdict(lambda: np.zeros(1))
            for bases, measured, parts in joint:
                setting = tuple(bases[columns].tolist())
                weights = _joint_weights(detector, setting, letters[measured][:, columns])
                pulled = parts[cells].T / weights @ detector.inverse(setting).T
                moved = (weights[:, :, None] * pulled[:, None]).reshape(len(weights), -1)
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
        letters, factors, culprits = self._padded(letters), np.ones(len(letters)), list[Qubit]()
        for detector, places in zip(self._detectors, self._places, strict=True):
            first, kinds = distinct(own := np.ascontiguousarray(letters[:, places]))
            sizes = np.zeros(len(first))
            for kind, string in enumerate(own[first]):
                if string.any():
                    setting = tuple(np.where(string, _BASIS_OF[string], 2).tolist())
                    weights = _joint_weights(detector, setting, string[None])[0]
                    sizes[kind] = detector.residual(setting, weights)
            factors *= 1 + sizes[kinds]
            culprits += detector.names if sizes.any() else []
        return factors - 1, culprits

    def _padded(self, letters: Bits) -> Bits:
        missing = len(self.columns) - letters.shape[1]
        return np.pad(letters, ((0, 0), (0, missing))) if missing else letters

    @cached_property
    def _single_inverses(self) -> RealArray:
        singles = self._detectors[: len(self._singles)]
        inverses = [[detector.inverse((basis,)) for basis in range(3)] for detector in singles]
        return np.reshape(inverses, (-1, 3, 2, 2))

    @cached_property
    def _single_weights(self) -> RealArray:
        """For each single qubit and each letter, the weights of the two outcomes."""
        weights = (OUTCOME_VALUES[:, None] @ self._single_inverses[:, _BASIS_OF])[:, :, 0]
        weights[:, 0] = 1
        return _tidied(weights)

    @cached_property
    def _joint_cells(self) -> list[slice]:
        edges = np.cumsum([2 * len(self._singles), *(2 ** len(own) for _, own in self._joint)])
        return list(map(slice, edges[:-1], edges[1:]))

    def _weights(self, bases: Bits, letters: Bits) -> RealArray:
        """Return each string's weight of each cell, as ``(cells, strings)``."""
        singles = self._single_weights[np.arange(len(self._singles)), letters[:, self._singles]]
        joint = (
            _joint_weights(detector, tuple(bases[places].tolist()), letters[:, places]).T
            for detector, places in self._joint
        )
        return np.vstack([singles[..., 0].T, singles[..., 1].T, *joint])

    def _cells(self, outcomes: Bits) -> RealArray:
        """Mark the cells of each outcome."""
        bits = outcomes[:, self._singles]
        joint = (
            (outcomes[:, places] @ (1 << np.arange(len(places))))[:, None]
            == np.arange(2 ** len(places))
            for _, places in self._joint
        )
        return np.hstack([1 - bits, bits, *joint], dtype=np.float32)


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
        values = (OUTCOME_VALUES[column][:, :, None] * values[:, None]).reshape(len(letters), -1)
    return values
