"""The errors of the readings that steer a circuit, and the factors and weights that undo them.

A twirled reading writes a wrong record (a), flips its qubit (b), or does both, with chances that do
not depend on the state. Its eigenvalues are ``λ(s, t) = <(-1)^(sa + tb)>``. An error that ends as a
Pauli scales each string by one of those. Any other is undone by making it on purpose, with the
Walsh-Hadamard transform of ``1 / λ`` as the weights (Koh, Koh and Thompson, arXiv:2406.07611).
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, Group, IntArray, RealArray
from qmt_plugin.detectors._twirled_factors import TwirledFactors
from qmt_plugin.probes._simultaneous import hadamard_signs
from qmt_plugin.summaries._summary import first_few
from qmt_plugin.uncertainty._sources import Shifts, add_shifts

# The chance that independent readings are taken for correlated ones.
_FALSE_ALARM = 1e-4
# The weights of correlated readings come from a table of two to the power of their masked errors.
_MOST_JOINT_ERRORS = 10
# It keeps the overhead of a dead detector finite.
_DEAD = 1e-3


def walsh(bits: int) -> RealArray:
    """Return the matrix ``(-1)^(j·k)`` for numbers of so many bits."""
    return 1 - 2.0 * hadamard_signs(2**bits, np.arange(2**bits))


def _sizes(chances: RealArray) -> RealArray:
    """Return the sizes of the eigenvalues. An inverted detector costs no more than any other."""
    return np.abs(chances @ walsh(2)).clip(_DEAD)


@dataclass(frozen=True, eq=False)
class Steering:
    """The readings that steer one circuit. An error, or a character, is the number ``a + 2b``.

    Attributes:
        qubits: The physical qubit of each.
        instructions: Their names.
        layers: A number that each shares with those that can happen at the same time.
        frames: The Paulis that a wrong record and a flip leave, as ``(readings, 2, columns)``.
        masked: Marks those of the two that need masks instead.
    """

    qubits: Group
    instructions: tuple[str, ...]
    layers: IntArray
    frames: Bits
    masked: NDArray[np.bool_]

    @cached_property
    def matters(self) -> NDArray[np.bool_]:
        """Marks the errors that can change any column, in the shape of ``masked``."""
        return self.masked | self.frames.any(axis=2)

    def characters(self, letters: Bits) -> Bits:
        """Return which eigenvalue of each reading scales each string."""
        frames = self.frames.reshape(-1, self.frames.shape[2])
        anticommute = sum(
            (letters == letter) * 1.0 @ ((frames > 0) & (frames != letter)).T
            for letter in (1, 2, 3)
        )
        return (np.reshape(anticommute % 2, (len(letters), -1, 2)) @ [1, 2]).astype(np.uint8)

    def masked_part(self, chances: RealArray) -> RealArray:
        """Take the chances ``(readings, 4)`` of all errors to those of the masks."""
        kept = np.arange(4) & (self.masked @ [1, 2])[:, None]
        return np.einsum("re,rem->rm", chances, np.eye(4)[kept])

    def mask_overhead(self, chances: RealArray) -> float:
        """Return the factor γ² by which the masks raise the shots."""
        weights = 1 / _sizes(self.masked_part(chances)) @ walsh(2) / 4
        return float(np.exp(min(2 * np.log(np.abs(weights).sum(axis=1)).sum(), 300)))

    def overheads(self, letters: Bits, chances: RealArray) -> RealArray:
        """Return the same for each of some strings, with its rescaling."""
        logs = np.log(_sizes(chances))
        log_factors = logs[np.arange(len(logs)), self.characters(letters)].sum(axis=1)
        return self.mask_overhead(chances) * np.exp((-2 * log_factors).clip(max=300))


class Divisor(NamedTuple):
    """Joint eigenvalues by which some values are divided.

    Attributes:
        readings: Those of one layer and one instruction.
        characters: Of shape ``(eigenvalues, readings)``.
        terms: The part of each value that goes as one over each, as ``(eigenvalues, values)``.
    """

    readings: IntArray
    characters: Bits
    terms: RealArray


_Block: TypeAlias = tuple[IntArray, Bits]


@dataclass(frozen=True, eq=False)
class SteeringFactors:
    """The eigenvalues of some steering readings, from twirled readings of the start.

    With ``F(s, t)`` the factor of two readings in a row, ``λ(s, t) = F(s, t) / F(t, 0)``.

    Attributes:
        steering: The readings.
        twirled: The calibration of each instruction.
    """

    steering: Steering
    twirled: Mapping[str, TwirledFactors]

    def factors(self, letters: Bits) -> RealArray:
        """Return what the errors that end as Paulis scale some strings by."""
        characters = self.steering.characters(letters)
        each = (self._eigenvalues(readings, characters[:, readings]) for readings in self._rescaled)
        return np.prod([np.ones(len(letters)), *each], axis=0)

    def divisors(self, letters: Bits, terms: RealArray) -> list[Divisor]:
        """Return those ``factors``, for strings that add these ``terms`` to some values."""
        characters = self.steering.characters(letters)
        return [Divisor(readings, characters[:, readings], terms) for readings in self._rescaled]

    def mask_weights(self, masks: Bits) -> RealArray:
        """Return the quasi-probability of each of some masks, of shape ``(masks, readings)``."""
        return np.prod(self._by_block(masks)[1], axis=0)

    def mask_divisors(self, masks: Bits, values: RealArray) -> Iterator[Divisor]:
        """Yield what ``mask_weights(masks) @ values`` is divided by."""
        places, weights = self._by_block(masks)
        for number, (readings, characters) in enumerate(self._blocks):
            sums = np.zeros((len(characters), values.shape[1]))
            np.add.at(sums, places[number], np.delete(weights, number, 0).prod(0)[:, None] * values)
            terms = walsh(len(sums).bit_length() - 1) @ sums / len(sums)
            yield Divisor(readings, characters, terms / self._tables[number][:, None])

    def shifts(self, divisors: Iterable[Divisor]) -> tuple[Shifts, RealArray, NDArray[np.bool_]]:
        """Return the values' shifts, an allowance, and which have too faint an eigenvalue."""
        parts = defaultdict[str, list[tuple[NDArray[np.bool_], RealArray]]](list)
        for readings, characters, terms in divisors:
            signed = self._supports(readings, characters), np.vstack([terms, -terms])
            parts[self.steering.instructions[readings[0]]].append(signed)
        shifts, allowances, faint = Shifts(), list[RealArray](), list[NDArray[np.bool_]]()
        for instruction, pairs in parts.items():
            supports, terms = map(np.vstack, zip(*pairs, strict=True))
            more, allowance = self.twirled[instruction].shifts(supports, terms, with_gains=True)
            add_shifts(shifts, more)
            allowances.append(allowance)
            faint.append(self.twirled[instruction].are_too_faint(supports) @ (terms != 0))
        return shifts, np.max(allowances, axis=0), np.any(faint, axis=0)

    @cached_property
    def chances(self) -> RealArray:
        """Each reading's chances of no error, a wrong record, a flip and both, if they matter."""
        chances = np.tile(np.eye(4)[0], (len(self.steering.qubits), 1))
        for reading, errors in enumerate(self.steering.matters @ [1, 2]):
            if errors:
                characters = (np.arange(4, dtype=np.uint8) & errors)[:, None]
                chances[reading] = self._eigenvalues(np.array([reading]), characters) @ walsh(2) / 4
        return chances

    @property
    def cautions(self) -> list[str]:
        """The warning, if any, of correlations that the masks leave out."""
        block_of = {k: n for n, (readings, _) in enumerate(self._blocks) for k in readings.tolist()}
        qubits = self.steering.qubits
        pairs = [
            (qubits[j], qubits[k])
            for j, k in self._correlated
            if block_of.get(j) != block_of.get(k)
        ]
        text = (
            f"The readings that steer the circuit err together on qubits {first_few(pairs)}, and "
            "are corrected as if they did not. That is not in the error bars. Put a barrier "
            "between those readings."
        )
        return [text] if pairs else []

    @cached_property
    def _groups(self) -> list[IntArray]:
        """The readings that matter, by layer and instruction."""
        steering, groups = self.steering, defaultdict[tuple[int, str], list[int]](list)
        for reading in np.flatnonzero(steering.matters.any(axis=1)).tolist():
            groups[steering.layers[reading], steering.instructions[reading]].append(reading)
        return [*map(np.array, groups.values())]

    @cached_property
    def _rescaled(self) -> list[IntArray]:
        parts = (group[~self.steering.masked[group].any(axis=1)] for group in self._groups)
        return [part for part in parts if len(part)]

    @cached_property
    def _correlated(self) -> list[tuple[int, int]]:
        """The pairs with a masked reading that err together, the clearest first."""
        from scipy.special import pdtrc

        found, is_masked = [], self.steering.masked.sum(axis=1) > 0
        level = 2 * _FALSE_ALARM / len(is_masked) ** 2
        for group in (group for group in self._groups if is_masked[group].any()):
            records = self.twirled[self.steering.instructions[group[0]]].records
            columns = [records[0].qubits.index(self.steering.qubits[k]) for k in group]
            wrong = 1.0 * np.vstack([record.bits[:, columns] for record in records])
            counts = np.concatenate([record.counts for record in records])
            both = (wrong.T * counts) @ wrong
            chances = pdtrc(
                both.clip(1) - 1, np.outer(both.diagonal(), both.diagonal()) / counts.sum()
            )
            for j, k in np.argwhere(np.triu((chances < level) & (both > 0), 1)):
                if is_masked[group[[j, k]]].any():
                    found.append((chances[j, k], int(group[j]), int(group[k])))
        return [(j, k) for _, j, k in sorted(found)]

    @cached_property
    def _blocks(self) -> list[_Block]:
        """The masked readings that are inverted together, with all their characters."""
        masked = self.steering.masked
        block_of = {k: frozenset({k}) for k in np.flatnonzero(masked.any(axis=1)).tolist()}
        for j, k in (pair for pair in self._correlated if block_of.keys() >= set(pair)):
            if masked[[*(whole := block_of[j] | block_of[k])]].sum() <= _MOST_JOINT_ERRORS:
                block_of |= dict.fromkeys(whole, whole)
        blocks = []
        for readings in (np.array(sorted(block)) for block in dict.fromkeys(block_of.values())):
            size = masked[readings].sum()
            errors = np.zeros((2**size, len(readings), 2), dtype=np.uint8)
            errors[:, masked[readings]] = np.arange(2**size)[:, None] >> np.arange(size) & 1
            blocks.append((readings, errors[..., 0] + 2 * errors[..., 1]))
        return blocks

    @cached_property
    def _tables(self) -> list[RealArray]:
        return [self._eigenvalues(*block) for block in self._blocks]

    def _by_block(self, masks: Bits) -> tuple[list[IntArray], RealArray]:
        """Return each mask's number in each block, and the weight of that."""
        places, weights = [], []
        for (readings, _), table in zip(self._blocks, self._tables, strict=True):
            errors = (masks[:, readings, None] >> np.arange(2) & 1)[
                :, self.steering.masked[readings]
            ]
            places.append(errors @ (1 << np.arange(errors.shape[1])))
            weights.append((walsh(errors.shape[1]) @ (1 / table) / len(table))[places[-1]])
        return places, np.array(weights)

    def _eigenvalues(self, readings: IntArray, characters: Bits) -> RealArray:
        twirled = self.twirled[self.steering.instructions[readings[0]]]
        above, below = np.split(twirled.factors(self._supports(readings, characters)), 2)
        return above / below

    def _supports(self, readings: IntArray, characters: Bits) -> NDArray[np.bool_]:
        """Return the columns of ``F(s, t)`` for each character, and then those of ``F(t, 0)``."""
        twirled = self.twirled[self.steering.instructions[readings[0]]]
        columns = [twirled.qubits.index(self.steering.qubits[reading]) for reading in readings]
        supports = np.zeros((2, len(characters), 2, len(twirled.qubits)), dtype=bool)
        supports[0, :, 0][:, columns] = characters & 1
        supports[0, :, 1][:, columns] = supports[1, :, 0][:, columns] = characters >> 1
        return supports.reshape(2 * len(characters), -1)[:, : len(twirled.records[0].qubits)]
