"""Settings in which some pairs of qubits are measured in Bell-type bases, and their probes.

Each qubit of a pair has one axis turned onto Z and another onto X. A CZ and two Hadamards follow,
so each bit reads its own qubit's second axis times its partner's first, and the parity of both
bits reads the two third axes. Those are the pair's stabilisers 1, 2 and 3.

A setting holds 0, 1 or 2 for a qubit that is read along X, Y or Z. For a paired qubit it holds
``3 + 6 × partner + frame``, where the frame tells its two axes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, IntArray, RealArray

# For each frame, the axes that are turned onto Z, onto X and onto ±Y.
FRAME_AXES = np.array([(z, (z + k) % 3, (z - k) % 3) for z in range(3) for k in (1, 2)])
# For each frame and each of the letters IXYZ, whether it has become X or Y, and whether Z or Y.
_HAS_X = np.pad(np.arange(3) != FRAME_AXES[:, :1], ((0, 0), (1, 0)))
_HAS_Z = np.pad(np.arange(3) != FRAME_AXES[:, 1:2], ((0, 0), (1, 0)))
_Z = 2
# Three stabilisers, of which each is the product of the other two: ZZ, XY and YX.
_WITH_ZZ = [[_Z, _Z], [0, 1], [1, 0]]
# A calibration repeats its settings, so that it has about so many for each that it must have.
_PROBES_PER_COVER = 3


def are_paired(settings: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the qubits that have a partner."""
    return settings > _Z


def partners_of(settings: NDArray[Any]) -> IntArray:
    """Return each qubit's partner, or its own place."""
    return np.where(
        are_paired(settings), (settings.astype(int) - 3) // 6, range(settings.shape[-1])
    )


def frames_of(settings: NDArray[Any]) -> IntArray:
    """Return each qubit's frame. A single qubit gets one that turns its basis onto Z."""
    return np.where(are_paired(settings), (settings.astype(int) - 3) % 6, 2 * settings)


def pairs_of(setting: NDArray[Any]) -> tuple[IntArray, IntArray]:
    """Return the first and the second qubit of each pair in one setting."""
    partners = partners_of(setting)
    first = np.flatnonzero(partners > np.arange(len(setting)))
    return first, partners[first]


def pair_up(setting: NDArray[Any], pair: Sequence[int], stabilisers: Any) -> None:
    """Make a setting measure these stabilisers 1 and 2, each given as the axes of both qubits."""
    (first, second), ((letter, other), (others, its)) = pair, stabilisers
    for qubit, partner, onto_z, onto_x in (
        (first, second, others, letter),
        (second, first, other, its),
    ):
        setting[qubit] = 3 + 6 * partner + 2 * onto_z + (onto_x - onto_z) % 3 - 1


def measured_strings(settings: NDArray[Any], letters: Bits) -> NDArray[np.bool_]:
    """Tell which strings each setting measures, as ``(settings, strings)``."""
    qubits, frames = np.arange(letters.shape[1]), frames_of(settings)
    x, z = (np.packbits(table[:, letters.T], axis=-1)[frames, qubits] for table in (_HAS_X, _HAS_Z))
    across = np.take_along_axis(x, partners_of(settings)[..., None], axis=1)
    clashes = np.bitwise_or.reduce(np.where(are_paired(settings)[..., None], z ^ across, x), axis=1)
    return np.unpackbits(clashes, axis=-1, count=len(letters)) == 0


def parities(setting: NDArray[Any], letters: Bits) -> tuple[NDArray[np.bool_], RealArray]:
    """Return the bits whose parity gives each of a setting's strings, and the sign of that."""
    frames, is_paired = frames_of(setting), are_paired(setting)
    x, z = _HAS_X[frames, letters], _HAS_Z[frames, letters]
    # In every other frame the three axes are left-handed.
    signs = 1.0 - 2 * (np.sum(x & z & is_paired & (frames % 2 == 0), axis=1) % 2)
    return np.where(is_paired, x, z), signs


def stabilisers_of(setting: NDArray[Any], bits: NDArray[np.bool_]) -> IntArray:
    """Return which stabiliser of each pair those parities hold, or 0, as ``(strings, pairs)``."""
    first, second = pairs_of(setting)
    return bits[:, first] + 2 * bits[:, second]


def probe_shares(needs: RealArray) -> RealArray:
    """Return the share of a calibration that should probe each stabiliser of each pair.

    Args:
        needs: Of shape ``(first, second, stabiliser)``. A factor that gets ``N`` shots adds the
            variance ``needs² / N``. A shot probes many pairs, but each qubit in one alone.
    """
    loads = needs.sum(axis=(1, 2)) + needs.sum(axis=(0, 2))
    return needs / np.maximum.outer(loads, loads).clip(1e-300)[..., None]


def bell_probes(needs: RealArray, count: int = 0) -> tuple[NDArray[np.uint16], IntArray]:
    """Return settings that probe all that is needed, and the rows of each: ``count``, or more.

    The start is an eigenstate of ZZ, so each pair's setting makes that its probed stabiliser.
    """
    cells = np.argwhere(needs > 0)
    wanted, had = probe_shares(needs)[needs > 0], np.zeros(len(cells))
    settings, rows, step = list[Any](), list[int](), 1
    while not had.all() or sum(rows) < count:
        if not had.all():
            cover = len(rows) + 1
        else:
            step = min(max(1, count // (_PROBES_PER_COVER * cover)), count - sum(rows))
        setting, is_free = np.full(len(needs), _Z, dtype=np.uint16), [True] * len(needs)
        for cell in np.lexsort([-(wanted**2) / (had * (had + step)).clip(1), had > 0]).tolist():
            first, second, stabiliser = cells[cell].tolist()
            if is_free[first] and is_free[second]:
                is_free[first] = is_free[second] = False
                pair_up(setting, (first, second), np.roll(_WITH_ZZ, stabiliser, axis=0)[:2])
                had[cell] += step
        settings.append(setting)
        rows.append(step)
    return np.reshape(settings, (len(rows), len(needs))).astype(np.uint16), np.array(rows, int)


def probed_stabilisers(setting: NDArray[Any]) -> IntArray:
    """Return the stabiliser that one of ``bell_probes`` shows on each of its pairs."""
    bits, _ = parities(setting, np.full((1, len(setting)), 1 + _Z, dtype=np.uint8))
    return stabilisers_of(setting, bits)[0]
