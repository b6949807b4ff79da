"""Settings with pairs, grown one string at a time by the exact gain in their price.

A setting's price is ``λᵀ K⁻¹ λ`` over its strings. Which qubits are paired is left open for as long
as possible: qubits on which all strings so far act alike form a class, and any two of a class can
become a pair.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.estimation.chosen._pair_covariances import PairCovariances
from qmt_plugin.probes._bell_bases import pair_up

# The spread of the logarithm of the factors by which chance favours some strings.
_JITTER = 0.7


class BellSearch:
    """Grows settings for some strings.

    Args:
        letters: The strings.
        model: Their covariances.
        losses: As in ``PairNoise``.
    """

    def __init__(self, letters: Bits, model: PairCovariances, losses: RealArray) -> None:
        self._letters, self._model, self._losses = letters, model, losses
        joint, self._variances = model.with_own_bits()
        # The strings that are not joint share a last row of zeros.
        self._covariance = np.pad(joint, (0, 1))
        self._places = np.where(model.joint, np.cumsum(model.joint) - 1, -1)

    def grown(
        self, multipliers: RealArray, rng: np.random.Generator, with_pairs: bool
    ) -> NDArray[np.uint16]:
        """Return a setting whose price is high for these ``λ``."""
        left, variances = multipliers / self._model.gains[:, None], self._variances.copy()
        worth = np.vecdot(left, left) / variances
        luck = np.exp(_JITTER * rng.standard_normal(len(worth)))
        structure = _Structure(self._losses if with_pairs else self._losses + np.inf, rng)
        # What the strings so far explain of those still open, as rows of a Cholesky factor.
        strings, explained = np.arange(len(worth)), np.zeros((0, len(worth)))
        best, measured = int(np.argmax(worth / rng.exponential(size=len(worth)))), strings[:0]
        while True:
            letters = self._letters[strings]
            is_taken = structure.add(letters[best])
            is_open, is_measured = structure.sort(letters)
            is_open[best] = False
            new = np.flatnonzero(is_measured & (self._places[strings] >= 0) & is_taken)
            measured = np.append(measured, strings[is_measured])
            if not len(kept := np.flatnonzero(is_open & ~is_measured)):
                return structure.setting(self._letters[measured], worth[measured])
            if len(new):
                places, both = self._places[strings], np.append(new, kept)
                block = self._covariance[places[new, None], places[both]]
                block -= explained[:, new].T @ explained[:, both]
                whitener = np.linalg.inv(np.linalg.cholesky(block[:, : len(new)]))
                more = whitener @ block[:, len(new) :]
                left = left[kept] - more.T @ (whitener @ left[new])
                variances = variances[kept] - np.sum(more**2, axis=0)
                explained = np.vstack([explained[:, kept], more])
            else:
                left, variances, explained = left[kept], variances[kept], explained[:, kept]
            strings = strings[kept]
            best = int(np.argmax(np.vecdot(left, left) / variances * luck[strings]))


class _Structure:
    """What some strings have settled of a setting.

    Each qubit numbers its letters: 1 for the first that it met, 2 for the one that made it need a
    partner, and 3 for their product. A pair measures the letters with equal numbers.
    """

    def __init__(self, losses: RealArray, rng: np.random.Generator) -> None:
        width = len(losses)
        self._losses, self._coupled, self._qubits = losses, np.isfinite(losses), np.arange(width)
        self._is_complete = self._coupled.sum() == width * (width - 1)
        # How many independent letters each qubit has met, and the first qubit of its class.
        self._ranks, self._classes = np.zeros((2, width), dtype=np.intp)
        self._numbers = np.tile([0, 1, 1, 1], (width, 1))
        # Keys of one class and number cancel in an exclusive or if, and all but only if, they pair.
        self._keys = rng.integers(2**63, size=(width, 4))

    def sort(self, letters: Bits) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Mark the strings that may still fit, and those that are measured whatever else comes."""
        numbers, ranks, classes = self._numbers, self._ranks[:, None], self._classes
        needs_partner, cells = (numbers > 1) | (ranks > 1), letters.T + 4 * self._qubits[:, None]
        keys = self._keys[classes[:, None], numbers] * needs_partner
        fits = np.bitwise_xor.reduce(keys.take(cells), axis=0) == 0
        if not self._is_complete:
            near = self._coupled & (classes[:, None] == classes)
            marks = needs_partner.astype(np.float32).take(cells)
            fits &= (near.astype(np.float32) @ marks >= marks).all(axis=0)
        known = np.where(numbers < 1 << ranks, numbers, -1).astype(np.int8).take(cells)
        return fits, ((known == known[classes]) & (known >= 0)).all(axis=0)

    def add(self, letters: Bits) -> bool:
        """Take up a string that may fit, unless the couplings rule it out."""
        numbers = self._numbers[self._qubits, letters]
        rises, labels = numbers >= 1 << self._ranks, (4 * self._classes + numbers).tolist()
        classes = np.array([*map(labels.index, labels)])
        pairing = rises & (self._ranks == 1)
        if not self._is_complete:
            # Not every two of a class are coupled, so the pairs are settled at once.
            for label in set(classes[pairing].tolist()):
                if (pairs := self._matching(np.flatnonzero(classes == label))) is None:
                    return False
                for pair in pairs:
                    classes[list(pair)] = min(pair)
        for qubit in np.flatnonzero(rises).tolist():
            qubit_numbers = self._numbers[qubit]
            qubit_numbers[1:] = np.where(qubit_numbers[1:] == 1, 1, 3) if pairing[qubit] else 2
            qubit_numbers[letters[qubit]] = 1 + pairing[qubit]
        self._ranks, self._classes = self._ranks + rises, classes
        return True

    def setting(self, letters: Bits, worth: RealArray) -> NDArray[np.uint16]:
        """Return that of some strings. A pair's parity errs most, so it is what they use least."""
        axes = np.argsort(self._numbers[:, 1:], axis=1, kind="stable")
        setting = np.where(self._ranks, axes[:, 0], 2).astype(np.uint16)
        if (is_paired := self._ranks > 1).any():
            numbers = self._numbers[self._qubits, letters]
            for label in set(self._classes[is_paired].tolist()):
                uses = np.bincount(numbers[:, label], worth, 4)[1:]
                for pair in self._matching(np.flatnonzero(self._classes == label)) or ():
                    pair_up(
                        setting, pair, axes[list(pair)][:, np.delete(range(3), uses.argmin())].T
                    )
        return setting

    def _matching(self, qubits: IntArray) -> list[Any] | None:
        """Return the best pairs that hold all these qubits. Neighbours leave fewer to calibrate."""
        from rustworkx import PyGraph, max_weight_matching

        if len(qubits) == 2:
            return [tuple(qubits.tolist())] if self._coupled[*qubits] else None
        losses = self._losses[np.ix_(qubits, qubits)].clip(max=10)
        costs = np.rint(1e5 * losses) + np.abs(qubits[:, None] - qubits)
        weights = np.where(self._coupled[np.ix_(qubits, qubits)], 2e6 - costs, 0)
        found = max_weight_matching(PyGraph.from_adjacency_matrix(weights), True, int)
        pairs = sorted(tuple(qubits[sorted(pair)].tolist()) for pair in found)
        return pairs if 2 * len(pairs) == len(qubits) else None
