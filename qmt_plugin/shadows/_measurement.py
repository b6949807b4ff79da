"""Measurements that are drawn at random from a list."""

from collections.abc import Iterable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import complex_array, frozen, is_iterable, real_array
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._distances import require_same_shape
from qmt_plugin.operators._linalg import TOLERANCE, dagger
from qmt_plugin.operators._pauli import PAULI_MATRICES
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import dense
from qmt_plugin.operators._standard import sic
from qmt_plugin.probes._mub import mub


class RandomizedMeasurement:
    """One of several POVMs on the same qubits, drawn afresh for every setting.

    The class methods make the one-qubit classes of Fischer et al., which ``ShadowExperiment`` runs.
    It also runs any projective bases of two qubits.

    Args:
        povms: The measurement for each basis, all with the same outcomes.
        probabilities: How often each is drawn. The default is equally often.

    Example:
        >>> mostly_z = qmt.RandomizedMeasurement.pauli([0.1, 0.1, 0.8])
        >>> mostly_z.povm.probabilities([1, 0]).round(3)
        array([0.05, 0.05, 0.05, 0.05, 0.8 , 0.  ])
    """

    def __init__(self, povms: Iterable[POVM], probabilities: ArrayLike | None = None) -> None:
        if not is_iterable(povms):
            raise InputError(f"povms has type {type(povms).__name__}; give a list of POVMs.")
        members = [dense(povm, "An entry of povms") for povm in povms]
        if not members or members[0].num_qubits is None:
            raise InputError("povms must hold at least one POVM, and act on whole qubits.")
        for povm in members:
            require_same_shape(members[0].effects, povm.effects)
        self._effects = frozen(np.array([povm.effects for povm in members]))
        self._probabilities = frozen(checked_probabilities(probabilities, len(members)))

    @classmethod
    def pauli(cls, probabilities: ArrayLike | None = None) -> Self:
        """Return Pauli shadows, locally biased if the probabilities of X, Y and Z are given."""
        return cls.projective(np.eye(3), probabilities)

    @classmethod
    def mub(cls, unitary: ArrayLike, probabilities: ArrayLike | None = None) -> Self:
        """Return a ``unitary`` on one or two qubits, followed by one of their unbiased bases.

        Those of a qubit are X, Y and Z, and the five of a pair are those of ``qmt.probes.mub(4)``.
        """
        rotation = complex_array(unitary, "unitary")
        if (
            rotation.shape not in ((2, 2), (4, 4))
            or np.abs(dagger(rotation) @ rotation - np.eye(len(rotation))).max() > TOLERANCE
        ):
            raise InputError(
                f"unitary is {rotation.tolist()}; give a unitary 2 × 2 matrix, or 4 × 4 for a pair."
            )
        bases = axis_effects(np.eye(3)) if len(rotation) == 2 else mub(4).states.reshape(5, 4, 4, 4)
        return cls(map(POVM, dagger(rotation) @ bases @ rotation), probabilities)

    @classmethod
    def projective(cls, axes: ArrayLike, probabilities: ArrayLike | None = None) -> Self:
        """Return a measurement along one of the Bloch vectors ``axes``, for which bit 0 is +1."""
        vectors = real_array(axes, "axes")
        if vectors.ndim != 2:
            raise InputError(f"axes has shape {vectors.shape}; give one row (x, y, z) per basis.")
        return cls(map(POVM, axis_effects(vectors)), probabilities)

    @classmethod
    def dilation(cls, povm: POVM | None = None) -> Self:
        """Return four rank-one effects on a qubit, read with an ancilla. The default is the SIC."""
        povm = sic(2) if povm is None else dense(povm)
        if (
            povm.effects.shape != (4, 2, 2)
            or np.linalg.eigvalsh(povm.effects)[:, 0].max() > TOLERANCE
        ):
            raise InputError("A dilation needs a one-qubit POVM with four effects of rank one.")
        return cls([povm])

    @property
    def effects(self) -> ComplexArray:
        """The effects given the basis, of shape ``(bases, outcomes, dim, dim)``."""
        return self._effects

    @property
    def probabilities(self) -> RealArray:
        """The probability of each basis."""
        return self._probabilities

    @property
    def povm(self) -> POVM:
        """The draw and the measurement as one POVM, with outcome ``basis * outcomes + outcome``."""
        weighted = self._probabilities[:, None, None, None] * self._effects
        return POVM._trusted(weighted.reshape(-1, *weighted.shape[2:]))

    def __repr__(self) -> str:
        bases, outcomes, dim, _ = self._effects.shape
        return f"<RandomizedMeasurement: {bases} bases, {outcomes} outcomes, dimension {dim}>"


def checked_probabilities(probabilities: ArrayLike | None, size: int) -> RealArray:
    """Return ``size`` probabilities that sum to one."""
    if probabilities is None:
        return np.full(size, 1 / size)
    values = real_array(probabilities, "probabilities")
    if values.shape != (size,) or values.min() < 0 or abs(values.sum() - 1) > TOLERANCE:
        raise InputError(
            f"probabilities is {values.tolist()}; give {size} numbers of at least 0 that sum to 1."
        )
    return values / values.sum()


def axis_effects(axes: RealArray) -> ComplexArray:
    """Return ``(I ± n·σ) / 2`` for unit vectors ``(..., 3)``, with shape ``(..., 2, 2, 2)``."""
    lengths = np.linalg.norm(axes, axis=-1, keepdims=True)
    if axes.shape[-1] != 3 or np.abs(lengths - 1).max() > 1e-3:
        raise InputError("Every axis must be a unit vector (x, y, z). Normalise them.")
    along = np.tensordot(axes / lengths, PAULI_MATRICES[1:], 1)
    return np.stack([np.eye(2) + along, np.eye(2) - along], axis=-3) / 2
