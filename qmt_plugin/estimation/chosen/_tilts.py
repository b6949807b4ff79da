"""By how much a tilt of each axis moves some values.

A turn of an axis mixes in strings that the shots may not show. Those are measured where they can
be, and bounded elsewhere.
"""

from collections.abc import Sequence

import numpy as np

from qmt_plugin.base._types import RealArray
from qmt_plugin.detectors._measured_axes import OTHER_BASES
from qmt_plugin.estimation._settings import hits_of, measures
from qmt_plugin.estimation._shots import StateShots
from qmt_plugin.estimation.chosen._moments import Moments, Strings
from qmt_plugin.estimation.chosen._reader import Reader

# A survey measures the neighbours of strings on two qubits, and often those of longer ones.
_SHORT, _LONGEST_TRIED = 2, 4
_FEWEST_HITS = 10


def tilt_slopes(
    coefficients: RealArray,
    moments: Moments,
    rounds: Sequence[StateShots],
    reader: Reader,
    refine: bool,
) -> tuple[RealArray, RealArray]:
    """Return the slopes of sums of the strings of ``moments`` by each qubit's axis in each basis.

    Returns:
        What the shots show of them towards each of the two other bases, of shape
        ``(values, qubits, 3, 2)``, and a size for the rest, of shape ``(values, qubits, 3)``.
    """
    from scipy.sparse import csr_array

    letters = moments.strings.letters
    lengths = np.count_nonzero(letters, axis=1)
    terms, qubits = np.repeat(np.nonzero(letters * (lengths <= _LONGEST_TRIED)[:, None]), 2, axis=1)
    bases, sides = letters[terms, qubits] - np.int64(1), np.arange(len(terms)) % 2
    # The strings with one letter of a short term changed.
    changed = letters[terms]
    changed[np.arange(len(terms)), qubits] = 1 + OTHER_BASES[bases, sides]
    pairs = [(shots, measures(shots.settings, changed)) for shots in rounds]
    hits = np.sum([hits_of(pattern, shots.setting_shots) for shots, pattern in pairs], axis=0)
    has_gaps = np.bincount(terms, hits < _FEWEST_HITS, len(letters)) > 0
    is_known = (lengths <= _SHORT) | ((lengths <= _LONGEST_TRIED) & ~has_gaps)
    kept = is_known[terms]
    strings, sizes = Strings.apart(changed[kept]), coefficients[terms[kept]]
    found = Moments.pooled(strings, (Moments.of(strings, shots, reader)[0] for shots in rounds))
    places = ((qubits * 3 + bases) * 2 + sides)[kept], np.arange(len(sizes))
    shape = 6 * letters.shape[1], len(sizes)

    def summed(each: RealArray, weights: RealArray) -> RealArray:
        return (csr_array((each, places), shape) @ weights).T.reshape(-1, letters.shape[1], 3, 2)

    values = summed(found.means, sizes)
    variances = summed(found.variances / found.hits.clip(1) * (found.hits > 0), sizes**2)
    unmeasured = summed(1.0 * (found.hits == 0), np.abs(sizes))
    most = moments.turn_bounds(coefficients * is_known[:, None], refine)
    # Subtract the square that shot noise alone would give a slope.
    shown = values * (1 - 2 * variances / np.maximum(values**2, 1e-300)).clip(0)
    doubt = np.linalg.norm(np.sqrt(variances) + unmeasured, axis=-1)
    rest = moments.turn_bounds(coefficients * ~is_known[:, None], refine)
    return shown * (doubt < most)[..., None], np.hypot(np.minimum(doubt, most), rest)
