"""Measurements that give one bit per qubit: each qubit's own part, and what is left over."""

import numpy as np

from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.operators._pauli import PAULI_MATRICES

_MAX_SWEEPS = 500


def marginal_effects(effects: ComplexArray, qubit: int) -> ComplexArray:
    """Return one qubit's two effects, with the other qubits maximally mixed and their bits ignored.

    Args:
        effects: Of shape ``(..., 2**n, 2**n, 2**n)``.
        qubit: The qubit, and the bit that it is read into.
    """
    dim = effects.shape[-1]
    split = (dim >> qubit + 1, 2, 1 << qubit)
    blocks = effects.reshape(*effects.shape[:-3], *split, *split, *split)
    return np.einsum("...hblxryxcy->...brc", blocks) * (2 / dim)


def flip_probabilities(pair: ComplexArray) -> RealArray:
    """Return ``P(1|0)`` and ``P(0|1)`` of qubit effects of shape ``(..., 2, 2, 2)``."""
    return np.stack([pair[..., 1, 0, 0].real, pair[..., 0, 1, 1].real], axis=-1)


def bloch_axis(pair: ComplexArray) -> RealArray:
    """Return the Bloch vector of ``E_0 - E_1``: the measurement axis, times the contrast."""
    difference = pair[..., 0, :, :] - pair[..., 1, :, :]
    return np.einsum("pab,...ba->...p", PAULI_MATRICES[1:], difference).real / 2


def tilt_vector(pair: ComplexArray) -> RealArray:
    """Return the axis's angle from +Z, as a vector in the XY plane that points along the tilt."""
    x, y, z = np.moveaxis(bloch_axis(pair), -1, 0)
    angle, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return np.stack([angle * np.cos(azimuth), angle * np.sin(azimuth)], axis=-1)


def coherent_part(effects: ComplexArray) -> ComplexArray:
    """Return what an assignment matrix cannot describe: the entries off the diagonal."""
    return effects * (1 - np.eye(effects.shape[-1]))


def crosstalk_part(effects: ComplexArray) -> ComplexArray:
    """Return the effects minus the product of one-qubit measurements nearest in Frobenius norm.

    The local search improves one qubit at a time, from the marginals. Factors are complete, but
    are not held positive, so that an unphysical estimate is not charged for being so.
    """
    width = len(effects).bit_length() - 1
    factors = [marginal_effects(effects, qubit).ravel() for qubit in range(width)]
    by_qubit = [axis * width + width - 1 - qubit for qubit in range(width) for axis in range(3)]
    table = effects.reshape([2] * 3 * width).transpose(by_qubit).reshape([8] * width)
    unfolded = [np.moveaxis(table, qubit, 0).reshape(8, -1) for qubit in range(width)]
    least = np.inf
    for _ in range(_MAX_SWEEPS):
        for qubit in range(width):
            others = np.ones(1, dtype=complex)
            for factor in factors[:qubit] + factors[qubit + 1 :]:
                others = np.outer(others, factor).ravel()
            pair = (unfolded[qubit] @ others.conj() / np.vdot(others, others)).reshape(2, 2, 2)
            factors[qubit] = (pair + (np.eye(2) - pair.sum(axis=0)) / 2).ravel()
        # Far from any product the factors can drift for ever, but the distance settles.
        previous, least = least, float(np.linalg.norm(unfolded[-1] - np.outer(factors[-1], others)))
        if previous - least <= 1e-6 * least + 1e-14:
            break
    return effects - tensor([factor.reshape(2, 2, 2) for factor in factors])
