"""Standard measurements."""

import numpy as np

from qmt_plugin.base._checks import generator, qubit_count, require_room, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Seed
from qmt_plugin.operators._linalg import complex_normal, dagger, projectors
from qmt_plugin.operators._pauli import EIGENSTATE_BASES, EIGENSTATE_LABELS, EIGENSTATES
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM
from qmt_plugin.operators._sic import sic_kets


def computational(num_qubits: int) -> POVM:
    """Return the measurement of every qubit along Z.

    Example:
        >>> qmt.povms.computational(2).probabilities([0.6, 0, 0, 0.8]).round(3)
        array([0.36, 0.  , 0.  , 0.64])
    """
    return pauli_basis("Z" * qubit_count(num_qubits))


def pauli_basis(bases: str) -> POVM:
    """Return the measurement of each qubit along one axis. Bit 0 is the eigenvalue +1.

    Args:
        bases: One of X, Y, Z per qubit, with qubit 0 rightmost.

    Example:
        >>> qmt.povms.pauli_basis("XZ").probabilities([0, 1, 0, 0]).round(3)
        array([0. , 0.5, 0. , 0.5])
    """
    if not isinstance(bases, str) or not bases or set(bases) - set(EIGENSTATE_BASES):
        raise InputError(f"bases is {bases!r}; give one of X, Y, Z per qubit, such as 'XZ'.")
    pairs = dict(zip(EIGENSTATE_BASES, projectors(EIGENSTATES).reshape(3, 2, 2, 2), strict=True))
    return ProductPOVM(POVM(pairs[letter]) for letter in reversed(bases)).to_povm()


def pauli(num_qubits: int) -> POVM:
    """Return the measurement of each qubit along a random axis, with outcomes ``0 1 + - r l``.

    Example:
        >>> povm = qmt.povms.pauli(1)
        >>> povm.labels
        ('0', '1', '+', '-', 'r', 'l')
        >>> povm.probabilities([1, 0]).round(3)
        array([0.333, 0.   , 0.167, 0.167, 0.167, 0.167])
    """
    single = POVM(projectors(EIGENSTATES) / 3, EIGENSTATE_LABELS)
    return ProductPOVM([single] * qubit_count(num_qubits)).to_povm()


def bell() -> POVM:
    """Return the Bell measurement ``cx(0, 1)``, ``h(0)``, whose outcomes are Φ+, Φ-, Ψ+, Ψ-.

    Example:
        >>> singlet = [0, 0.5**0.5, -(0.5**0.5), 0]
        >>> qmt.povms.bell().probabilities(singlet).round(3)
        array([0., 0., 0., 1.])
    """
    kets = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]], dtype=complex)
    return POVM(projectors(kets) / 2)


def sic(dim: int = 2) -> POVM:
    """Return the symmetric informationally complete POVM on the states of ``qmt.probes.sic``.

    Example:
        >>> qmt.povms.sic(2).probabilities([1, 0]).round(3)
        array([0.394, 0.394, 0.106, 0.106])
    """
    kets = sic_kets(dim)
    return POVM(projectors(kets) / kets.shape[1])


def random(dim: int, num_outcomes: int, *, rank: int | None = None, seed: Seed = None) -> POVM:
    r"""Return the square-root measurement of Gaussian matrices $A_j$.

    Its effects are $S^{-1/2} A_j A_j^\dagger S^{-1/2}$, with $S = \sum_j A_j A_j^\dagger$.
    With ``num_outcomes=dim`` and ``rank=1`` this is a Haar-random basis.

    Args:
        dim: The dimension.
        num_outcomes: The number of effects.
        rank: The rank of every effect. The default is ``dim``.
        seed: An integer or a NumPy generator.

    Example:
        >>> import numpy as np
        >>> povm = qmt.povms.random(3, 5, rank=2, seed=1)
        >>> np.linalg.matrix_rank(povm.effects, tol=1e-9).tolist()
        [2, 2, 2, 2, 2]
    """
    dim, num_outcomes = whole_number(dim, "dim"), whole_number(num_outcomes, "num_outcomes")
    rank = dim if rank is None else whole_number(rank, "rank")
    if rank > dim or rank * num_outcomes < dim:
        raise InputError(
            f"No POVM in dimension {dim} has {num_outcomes} effects of rank {rank}. The rank must "
            "be at most dim, and rank × num_outcomes at least dim."
        )
    require_room((num_outcomes, dim, dim), "The effects", "Use a smaller dimension.")
    # The polar factor is S^-½ A, without the rounding that squaring A would bring.
    gaussian = complex_normal((num_outcomes * rank, dim), generator(seed))
    left, _, right = np.linalg.svd(gaussian, full_matrices=False)
    roots = (left @ right).reshape(num_outcomes, rank, dim)
    return POVM(dagger(roots) @ roots)
