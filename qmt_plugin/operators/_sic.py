"""Symmetric informationally complete sets of states."""

from functools import cache

import numpy as np

from qmt_plugin.base._checks import frozen, whole_number
from qmt_plugin.base._errors import InputError, SolverError
from qmt_plugin.base._types import ComplexArray, RealArray

MAX_SIC_DIM = 32
_ATTEMPTS = 2000


def sic_kets(dim: int) -> ComplexArray:
    """Return ``dim²`` kets whose squared overlaps are all ``1 / (dim + 1)``."""
    dim = whole_number(dim, "dim", minimum=2)
    if dim > MAX_SIC_DIM:
        raise InputError(f"dim is {dim}, and SIC states are available up to {MAX_SIC_DIM}.")
    return _orbit(_fiducial(dim))


def _orbit(ket: ComplexArray) -> ComplexArray:
    """Apply every ``X^a Z^b`` of the shift and clock matrices, with ``b`` fastest."""
    levels = np.arange(len(ket))
    clocked = np.exp(2j * np.pi * np.outer(levels, levels) / len(ket)) * ket
    return np.concatenate([np.roll(clocked, shift, axis=1) for shift in levels])


@cache
def _fiducial(dim: int) -> ComplexArray:
    """Return a ket whose orbit is a SIC."""
    if dim == 2:
        polar = np.arccos(3**-0.5)
        return frozen(np.array([np.cos(polar / 2), np.sin(polar / 2) * np.exp(0.25j * np.pi)]))
    if dim == 3:
        # Solutions form a continuous family here, on which a search converges poorly.
        return frozen(np.array([0, 1, -1], dtype=complex) / np.sqrt(2))
    return frozen(_search(dim))


def _search(dim: int) -> ComplexArray:
    """Solve the overlap equations from a fixed list of starts."""
    from scipy.optimize import least_squares

    values, vectors = np.linalg.eigh(_zauner_projector(dim))
    basis = vectors[:, values > 0.5]
    orbits = np.stack([_orbit(column) for column in basis.T], axis=-1)
    displacements = basis.conj().T @ orbits
    target = np.full(dim * dim, 1 / (dim + 1))
    target[0] = 1

    def misfit(point: RealArray) -> RealArray:
        ket = point.view(np.complex128)
        return np.abs(displacements @ ket @ ket.conj()) ** 2 - target

    def jacobian(point: RealArray) -> RealArray:
        ket = point.view(np.complex128)
        forward, backward = displacements @ ket, (ket.conj() @ displacements).conj()
        overlaps = (forward @ ket.conj())[:, None]
        return (2 * (overlaps.conj() * forward + overlaps * backward)).view(np.float64)

    rng = np.random.default_rng(dim)
    for _ in range(_ATTEMPTS):
        start = rng.standard_normal(2 * basis.shape[1])
        start /= np.linalg.norm(start)
        fit = least_squares(
            misfit, start, jacobian, method="lm", x_scale=1.0, xtol=1e-15, ftol=1e-3, max_nfev=100
        )
        if np.abs(fit.fun).max() < 1e-14:
            return basis @ fit.x.view(np.complex128)
    raise SolverError(f"No SIC was found in dimension {dim}. Use other probes.")


def _zauner_projector(dim: int) -> ComplexArray:
    """Project on the eigenspace of Zauner's order-3 unitary, where fiducials are easy to find."""
    row, column = np.indices((dim, dim))
    phases = (dim - 1) / 12 + (2 * row * column + (dim + 1) * row**2) % (2 * dim) / dim
    zauner = np.exp(1j * np.pi * phases) / np.sqrt(dim)
    return (np.eye(dim) + zauner + zauner @ zauner) / 3
