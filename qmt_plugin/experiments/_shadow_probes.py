"""Circuits that probe every qubit in every basis at once, in a number that no width changes."""

from collections.abc import Sequence

import numpy as np

from qmt_plugin._types import IntArray
from qmt_plugin.experiments._readout_probes import hadamard_signs

# In a block of eight rows each qubit keeps its axis and basis, and its probe's sign follows a
# column of the Hadamard matrix. Any two of these columns show all four pairs of signs twice.
_BLOCK = 8
_SIGNS = hadamard_signs(_BLOCK, np.arange(1, _BLOCK))
ROWS_PER_PROBE = _BLOCK // 2


def balanced_probes(
    num_bases: Sequence[int], rng: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """Return each qubit's Pauli probe and basis, as two arrays of shape ``(rows, qubits)``.

    Every qubit meets each probe in each basis in at least ``ROWS_PER_PROBE`` rows. Over those rows
    its neighbours are maximally mixed, so crosstalk adds its average and does not mimic a tilt.
    That is exact within each run of seven qubits, and holds in six blocks of seven otherwise.
    """
    blocks, width, columns = 3 * max(num_bases), len(num_bases), _SIGNS.shape[1]
    cells = rng.permuted(np.arange(blocks)[:, None] % (3 * np.array(num_bases)), axis=0)
    bases, axes = np.divmod(cells, 3)
    runs = np.tile(np.arange(columns), (blocks, -(-width // columns), 1))
    patterns = rng.permuted(runs, axis=2).reshape(blocks, -1)[:, :width]
    signs = _SIGNS[:, patterns] ^ rng.integers(2, size=(blocks, width))
    return (2 * axes + signs).reshape(-1, width), np.tile(bases, (_BLOCK, 1))
