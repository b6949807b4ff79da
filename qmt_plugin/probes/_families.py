"""Standard sets of probe states."""

import itertools
import math
import string
from collections.abc import Iterable
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import (
    complex_array,
    generator,
    is_iterable,
    one_of,
    qubit_count,
    whole_number,
)
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, Seed
from qmt_plugin.operators._linalg import TOLERANCE, complex_normal, dagger
from qmt_plugin.operators._pauli import EIGENSTATE_LABELS, EIGENSTATES
from qmt_plugin.operators._sic import sic_kets
from qmt_plugin.probes._probe_set import ProbeSet, require_room_for

Solid: TypeAlias = Literal["tetrahedron", "octahedron", "cube", "icosahedron", "dodecahedron"]
_SOLIDS: tuple[Solid, ...] = get_args(Solid)


def pauli(num_qubits: int) -> ProbeSet:
    """Return the ``6**num_qubits`` products of ``0 1 + - r l``, where ``r`` is ``|+i>``.

    Example:
        >>> qmt.probes.pauli(2).labels[:8]
        ('00', '01', '0+', '0-', '0r', '0l', '10', '11')
    """
    return _on_each_qubit(ProbeSet(EIGENSTATES, EIGENSTATE_LABELS), num_qubits)


def tetrahedron(num_qubits: int) -> ProbeSet:
    """Return the ``4**num_qubits`` products of the qubit SIC states ``a b c d``.

    Their Bloch vectors are (1, 1, 1), (-1, -1, 1), (1, -1, -1) and (-1, 1, -1), over √3. They are
    as accurate per shot as Pauli probes, with the fewest circuits possible.

    Example:
        >>> few, many = qmt.probes.tetrahedron(2), qmt.probes.pauli(2)
        >>> len(few), len(many), round(few.mse_factor), round(many.mse_factor)
        (16, 36, 400, 400)
    """
    return _on_each_qubit(ProbeSet(sic_kets(2), "abcd"), num_qubits)


def sic(dim: int) -> ProbeSet:
    """Return ``dim²`` states with equal overlaps: the smallest 2-design, for ``dim`` up to 32.

    Example:
        >>> kets = qmt.probes.sic(3).kets
        >>> (abs(kets[1:5] @ kets[0].conj()) ** 2).round(3)
        array([0.25, 0.25, 0.25, 0.25])
    """
    return ProbeSet(sic_kets(dim))


def platonic(solid: Solid, num_qubits: int = 1) -> ProbeSet:
    """Return all products of the vertices of a Platonic solid on the Bloch sphere.

    All five are equally accurate per shot, and no product probes are better.

    Args:
        solid: ``"tetrahedron"`` (4 states), ``"octahedron"`` (6, the same as ``pauli``),
            ``"cube"`` (8), ``"icosahedron"`` (12) or ``"dodecahedron"`` (20).
        num_qubits: The number of qubits.

    Example:
        >>> probes = qmt.probes.platonic("icosahedron")
        >>> len(probes), round(probes.mse_factor)
        (12, 20)
    """
    if one_of(solid, "solid", _SOLIDS) == "tetrahedron":
        return tetrahedron(num_qubits)
    if solid == "octahedron":
        return pauli(num_qubits)
    golden = (1 + math.sqrt(5)) / 2
    cube = list(itertools.product((1, -1), repeat=3))

    def rectangles(width: float, height: float) -> list[ArrayLike]:
        corners = itertools.product([0], (width, -width), (height, -height))
        return [np.roll(corner, shift) for corner in corners for shift in range(3)]

    vertices = {
        "cube": cube,
        "icosahedron": rectangles(1, golden),
        "dodecahedron": [*cube, *rectangles(1 / golden, golden)],
    }
    x, y, z = _unit(np.array(vertices[solid])).T
    kets = _unit(np.column_stack([1 + z, x + 1j * y]))
    return _on_each_qubit(ProbeSet(kets, string.ascii_lowercase[: len(kets)]), num_qubits)


def gpb(dim: int, basis: ArrayLike | None = None) -> ProbeSet:
    """Return the ``dim²`` generalised Pauli basis states.

    They are all ``|j>``, then all ``(|j> + |k>) / √2``, then all ``(|j> + i|k>) / √2``, for
    ``j < k``.

    Args:
        dim: The dimension.
        basis: A unitary whose *column* ``j`` is ``|j>``, as ``numpy.linalg.eigh`` returns. The
            default is the computational basis.

    Example:
        >>> qmt.probes.gpb(2).labels
        ('0', '1', '0+1', '0+i1')
    """
    dim = whole_number(dim, "dim", minimum=2)
    require_room_for(dim**2, dim)
    unitary = complex_array(np.eye(dim) if basis is None else basis, "basis")
    if unitary.shape != (dim, dim):
        raise InputError(f"basis has shape {unitary.shape}; give a unitary of shape {dim, dim}.")
    if (gap := np.abs(dagger(unitary) @ unitary - np.eye(dim)).max()) > TOLERANCE:
        raise InputError(f"basis is {gap:.3g} away from unitary; give orthonormal columns.")
    rows = unitary.T
    low, high = np.triu_indices(dim, 1)
    kets = np.concatenate([rows, rows[low] + rows[high], rows[low] + 1j * rows[high]])
    pairs = [f"{j}{plus}{k}" for plus in ("+", "+i") for j, k in zip(low, high, strict=True)]
    return ProbeSet(_unit(kets), [*range(dim), *pairs])


def haar(dim: int, count: int, *, seed: Seed = None) -> ProbeSet:
    """Return ``count`` uniformly random pure states. A larger count keeps the earlier states.

    Example:
        >>> round(qmt.probes.haar(2, 5000, seed=1).mse_factor)  # The best possible is 20.
        20
    """
    return random_product(1, count, dims=whole_number(dim, "dim", minimum=2), seed=seed)


def random_product(
    num_qubits: int, count: int, *, dims: int | Iterable[int] = 2, seed: Seed = None
) -> ProbeSet:
    """Return ``count`` states, in each of which every subsystem has its own random pure state.

    Args:
        num_qubits: The number of subsystems.
        count: The number of states. A larger count keeps the earlier states.
        dims: The dimension of all subsystems, or of each. The first is the last Kronecker factor.
        seed: Fixes the states.

    Example:
        >>> qmt.probes.random_product(2, 50, dims=[2, 3], seed=1)  # A qubit and a qutrit.
        <ProbeSet: 50 states, dimension 6>
    """
    width, count = qubit_count(num_qubits), whole_number(count, "count")
    given = dims if is_iterable(dims) else [dims] * width
    sizes = [whole_number(size, "An entry of dims", minimum=2) for size in given]
    if len(sizes) != width:
        raise InputError(f"dims is {sizes}; give one number, or {width}: one per subsystem.")
    require_room_for(count, math.prod(sizes))
    draws = complex_normal((count, sum(sizes)), generator(seed))
    kets = np.ones((count, 1), dtype=complex)
    for part in np.hsplit(draws, np.cumsum(sizes[:-1], dtype=int)):
        kets = (part[:, :, None] * kets[:, None, :]).reshape(count, -1)
    return ProbeSet(_unit(kets))


def _unit(vectors: ComplexArray) -> ComplexArray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _on_each_qubit(single: ProbeSet, num_qubits: int) -> ProbeSet:
    return ProbeSet.product([single] * qubit_count(num_qubits))
