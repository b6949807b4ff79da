"""Pauli settings, and the strings that they measure.

A setting has a basis for each qubit: 0, 1, 2 for X, Y, Z. A string has the letters 0 to 3 for IXYZ.
``probes/_bell_bases`` has the numbers of qubits that are paired.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.operators._observables import PAULI_OF
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.probes._bell_bases import are_paired, measured_strings

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_PAIRS_AT_ONCE = 2**22
# So many of the best strings compete for each place in a setting, by all that they leave possible.
_RIVALS = 12
# Each string that is still open counts as if its remaining bases were drawn at random.
_CHANCE = 1 / 3
# A string's first shot comes before any string's second.
_FIRST_SHOT = 1e12
# Beyond the settings that cover the strings, twice as many more are tried, within these limits.
_FEWEST_EXTRA, _MOST_EXTRA = 8, 800


def one_hot(letters: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark X, Y and Z on each qubit, as ``(strings, 3 * qubits)``."""
    return (PAULI_OF[letters][:, :, None] == np.arange(1, 4)).reshape(
        len(letters), 3 * letters.shape[1]
    )


def measures(bases: NDArray[Any], letters: NDArray[Any]) -> "csr_array":
    """Return the matrix ``(settings, strings)`` that is 1 where a setting measures a string."""
    from scipy.sparse import csr_array

    wanted = one_hot(letters).astype(np.float32).T
    weights, step = wanted.sum(axis=0), max(1, _PAIRS_AT_ONCE // max(1, len(letters)))
    parts = (bases[start : start + step] for start in range(0, len(bases) or 1, step))
    blocks = (
        measured_strings(part, letters)
        if are_paired(part).any()
        else one_hot(part + 1).astype(np.float32) @ wanted == weights
        for part in parts
    )
    strings, sizes = zip(
        *((np.nonzero(block)[1], block.sum(axis=1)) for block in blocks), strict=True
    )
    edges = np.cumsum(np.concatenate([[0], *sizes]))
    return csr_array(
        (np.ones(edges[-1]), np.concatenate(strings), edges), (len(bases), len(letters))
    )


def hits_of(pattern: "csr_array", shots: RealArray) -> RealArray:
    """Return ``shots @ pattern``, without the overhead that SciPy has on small ones."""
    each = shots.repeat(np.diff(pattern.indptr))
    return np.bincount(pattern.indices, each, pattern.shape[1]).astype(float)


def positions(strings: NDArray[Any], among: NDArray[Any]) -> IntArray:
    """Return where each string stands among some different ones, or -1."""
    kinds = distinct(np.vstack([among, strings]))[1][len(among) :]
    return np.where(kinds < len(among), kinds, -1)


def gains(weights: RealArray, hits: RealArray) -> RealArray:
    """Return what one more shot of each string takes off ``Σ weights / hits``."""
    return weights / np.maximum(hits * (hits + 1), 1 / _FIRST_SHOT)


def greedy_settings(letters: NDArray[Any], weights: RealArray, most: int) -> tuple[Bits, int]:
    """Return up to ``most`` settings, each of which lowers ``Σ weights / hits`` as far as it can.

    Returns:
        The settings, which may repeat, and how many of the first it takes to measure every string.
    """
    letters = PAULI_OF[letters]
    x, z = _packed((letters == 1) | (letters == 2)), _packed(letters >= 2)
    hits, cover, chosen = np.zeros(len(letters)), 0, list[tuple[Any, Any]]()
    # Long strings are the hardest to fit, so they come first if all can be measured.
    urgency = weights / weights.max() + np.count_nonzero(letters, axis=1) * (most >= len(letters))
    while len(chosen) < min(most, cover + np.clip(2 * cover, _FEWEST_EXTRA, _MOST_EXTRA)):
        is_covered = hits.all()
        cover += not is_covered
        worth = gains(weights, hits)
        first = int(worth.argmax() if is_covered else np.where(hits, -1, urgency).argmax())
        own_x, own_z = _filled(x, z, worth, first)
        # Qubits that no string needs are read along Z, which takes no pulse.
        own_z |= ~own_x
        hits += ~_clash(x, z, own_x, own_z)
        chosen.append((own_x, own_z))
    has_x, has_z = np.unpackbits(
        np.array(chosen).swapaxes(0, 1).copy().view(np.uint8),
        axis=-1,
        count=letters.shape[1],
        bitorder="little",
    )
    return np.where(has_x, has_z, 2).astype(np.uint8), cover


def commuting_sum(letters: NDArray[Any], sizes: RealArray) -> float:
    """Return about the most that strings can add up to, if each is at most of this size.

    Only strings that commute can be large at once, so it is the sum of the largest that do.
    """
    letters = PAULI_OF[
        letters[order := np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]]
    ]
    x, z, sizes = _packed((letters == 1) | (letters == 2)), _packed(letters >= 2), sizes[order]
    total = 0.0
    while len(sizes):
        if not _clash(x, z, np.bitwise_or.reduce(x), np.bitwise_or.reduce(z)).any():
            return total + float(sizes.sum())
        total += float(sizes[0])
        commutes = np.bitwise_count((x[1:] & z[0]) ^ (z[1:] & x[0])).sum(axis=1) % 2 == 0
        x, z, sizes = x[1:][commutes], z[1:][commutes], sizes[1:][commutes]
    return total


def survey(width: int, rng: np.random.Generator) -> Bits:
    """Return few settings in which any two qubits meet all nine pairs of bases equally often.

    They are 27 for 3 to 13 qubits, which is the complete list for three, and 81 for up to 40.
    """
    digits = _survey_digits(width)
    vectors = np.arange(3**digits)[:, None] // 3 ** np.arange(digits) % 3
    # No two of the vectors whose first digit other than 0 is 1 are multiples of each other.
    leading = vectors[np.arange(len(vectors)), (vectors > 0).argmax(axis=1)]
    columns = vectors[leading == 1]
    columns = columns[np.argsort(np.count_nonzero(columns, axis=1), kind="stable")[:width]]
    return ((vectors @ columns.T + rng.integers(3, size=width)) % 3).astype(np.uint8)


def survey_size(width: int) -> int:
    """Return the number of settings in a ``survey``."""
    return int(3 ** _survey_digits(width))


def _survey_digits(width: int) -> int:
    digits = min(width, 3)
    while (3**digits - 1) // 2 < width:
        digits += 1
    return digits


def _packed(marks: NDArray[np.bool_]) -> NDArray[np.uint64]:
    padded = np.pad(marks, ((0, 0), (0, -marks.shape[1] % 64)))
    return np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little")).view(np.uint64)


def _clash(x: Any, z: Any, other_x: Any, other_z: Any) -> NDArray[np.bool_]:
    """Tell where two strings have different letters on a qubit, neither of them I."""
    return ((x & other_z) ^ (z & other_x)).any(axis=-1)


def _filled(x: Any, z: Any, worth: RealArray, string: int) -> tuple[Any, Any]:
    """Begin with one string, and keep adding the one that leaves the most worth within reach."""
    own_x, own_z = x[string].copy(), z[string].copy()
    while True:
        is_open = ~_clash(x, z, own_x, own_z) & ((x | z) & ~(own_x | own_z)).any(axis=-1)
        x, z, worth = x[is_open], z[is_open], worth[is_open]
        all_x, all_z = own_x | np.bitwise_or.reduce(x), own_z | np.bitwise_or.reduce(z)
        if not _clash(x, z, all_x, all_z).any():
            return all_x, all_z
        rivals = np.argsort(-worth, kind="stable")[:_RIVALS]
        new_x, new_z = (own_x | x[rivals])[:, None], (own_z | z[rivals])[:, None]
        undecided = np.bitwise_count((x | z) & ~(new_x | new_z)).sum(axis=-1)
        best = ((_CHANCE**undecided * ~_clash(x, z, new_x, new_z)) @ worth).argmax()
        own_x, own_z = new_x[best, 0], new_z[best, 0]
