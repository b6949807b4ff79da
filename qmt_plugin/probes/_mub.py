"""Mutually unbiased bases in prime-power dimensions."""

import math

import numpy as np

from qmt_plugin.base._checks import whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import IntArray
from qmt_plugin.probes._probe_set import ProbeSet, require_room_for


def mub(dim: int) -> ProbeSet:
    """Return the ``dim (dim + 1)`` states of a full set of mutually unbiased bases.

    They come basis by basis, the computational one first, and ``"2:0"`` labels state 0 of basis 2.
    On qubits they are stabiliser states, which Clifford circuits prepare.

    Args:
        dim: A prime, or a power of one.

    Example:
        >>> probes = qmt.probes.mub(3)
        >>> probes.labels[:5]
        ('0:0', '0:1', '0:2', '1:0', '1:1')
        >>> probes.states[3].diagonal().real.round(3)
        array([0.333, 0.333, 0.333])
    """
    dim = whole_number(dim, "dim", minimum=2)
    require_room_for(dim * (dim + 1), dim)
    prime = next(p for p in range(2, dim + 1) if dim % p == 0)
    degree = round(math.log(dim, prime))
    if prime**degree != dim:
        raise InputError(
            f"dim is {dim}, and a full set of unbiased bases is known only for powers of a prime. "
            "qmt.probes.sic is as accurate."
        )
    digits = np.arange(dim)[:, None] // prime ** np.arange(degree) % prime
    quadratic = np.einsum("xj,ajk,xk->ax", digits, _field_of_forms(digits, prime), digits)
    # Modulo 2 a square is linear, so qubits need fourth roots of unity.
    order = 4 if prime == 2 else prime
    turns = quadratic[:, None] % order / order + digits @ digits.T % prime / prime
    kets = np.exp(2j * np.pi * turns).reshape(-1, dim) / np.sqrt(dim)
    labels = [f"{basis}:{state}" for basis in range(dim + 1) for state in range(dim)]
    return ProbeSet(np.concatenate([np.eye(dim), kets]), labels)


def _field_of_forms(digits: IntArray, prime: int) -> IntArray:
    """Return one symmetric matrix per row of digits, with differences invertible modulo a prime.

    The Hankel matrices of all sequences that obey one linear recurrence are closed under
    subtraction. All but zero are invertible if its polynomial is irreducible, and one always is.
    """
    degree = digits.shape[1]
    hankel = np.add.outer(np.arange(degree), np.arange(degree))

    def forms(recurrence: IntArray) -> IntArray:
        sequences = digits
        for _ in range(degree - 1):
            sequences = np.column_stack([sequences, sequences[:, -degree:] @ recurrence % prime])
        return sequences[:, hankel]

    return next(f for f in map(forms, digits) if (f[1:] @ digits[1:].T % prime).any(axis=1).all())
