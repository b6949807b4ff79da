"""Linear algebra on stacks of matrices."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin.base._checks import complex_array
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray

# Loose enough for matrices that were saved in single precision or came from a convex solver.
TOLERANCE = 1e-6
# States from gate set tomography, or typed to four decimals, are this far from unit trace.
_NORM_TOLERANCE = 2e-4


def dagger(matrices: NDArray[Any]) -> NDArray[Any]:
    """Conjugate and transpose each matrix."""
    return matrices.conj().swapaxes(-1, -2)


def hermitian_part(matrices: ComplexArray) -> ComplexArray:
    """Return ``(A + A†) / 2`` for each matrix."""
    return (matrices + dagger(matrices)) * 0.5


def traces(matrices: ComplexArray) -> RealArray:
    """Return the trace of each Hermitian matrix."""
    return np.einsum("...ii->...", matrices).real


def inner(first: NDArray[Any], second: NDArray[Any]) -> float:
    """Return the real Hilbert-Schmidt product, summed over a stack."""
    return float(np.vdot(first, second).real)


def packed(matrices: ComplexArray) -> RealArray:
    """Return ``dim²`` real coordinates of each Hermitian matrix, which keep inner products."""
    # The real part is symmetric and the imaginary part antisymmetric, so their sum loses nothing.
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1)


def unpacked(coordinates: RealArray, dim: int) -> ComplexArray:
    """Invert ``packed``."""
    square = coordinates.reshape(*coordinates.shape[:-1], dim, dim)
    return (0.5 + 0.5j) * square + (0.5 - 0.5j) * square.swapaxes(-1, -2)


def spectral_norms(matrices: ComplexArray) -> RealArray:
    """Return the largest absolute eigenvalue of each Hermitian matrix."""
    return np.abs(np.linalg.eigvalsh(matrices)).max(axis=-1)


def from_spectrum(values: RealArray, vectors: ComplexArray) -> ComplexArray:
    """Return the matrices with these eigenvalues, and these eigenvectors as columns."""
    return (vectors * values[..., None, :]) @ dagger(vectors)


def positive_part(matrices: ComplexArray) -> ComplexArray:
    """Set the negative eigenvalues of each Hermitian matrix to zero."""
    values, vectors = np.linalg.eigh(matrices)
    return from_spectrum(np.maximum(values, 0), vectors)


def inverse_sqrt(matrix: ComplexArray) -> ComplexArray:
    """Return the inverse square root of a positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return from_spectrum(values**-0.5, vectors)


def complete(positive: ComplexArray) -> ComplexArray:
    """Rescale positive matrices, whose sum is invertible, so that they sum to the identity."""
    # Of all maps that restore completeness, the symmetric root is nearest to the identity.
    whitener = inverse_sqrt(positive.sum(axis=0))
    return hermitian_part(whitener @ positive @ whitener)


def nearest_distribution(values: RealArray) -> RealArray:
    """Return the probabilities that are nearest to ``values`` in Euclidean norm."""
    shift = ((np.cumsum(np.sort(values)[::-1]) - 1) / np.arange(1, len(values) + 1)).max()
    return np.maximum(values - shift, 0)


def projectors(kets: ComplexArray) -> ComplexArray:
    """Return ``|ψ><ψ|`` for each row of ``kets``."""
    return kets[..., :, None] * kets[..., None, :].conj()


def tensor(stacks: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Return all Kronecker products of one member of each stack, with stack 0 last and fastest."""
    return reduce(_kron, stacks)


def _kron(low: NDArray[Any], high: NDArray[Any]) -> NDArray[Any]:
    if low.ndim != high.ndim or low.ndim > 2:
        return np.kron(high, low)
    # On small arrays, NumPy's own takes five times as long.
    product = np.multiply.outer(high, low).swapaxes(1, low.ndim)
    return product.reshape(np.multiply(low.shape, high.shape))


def complex_normal(shape: tuple[int, ...], rng: np.random.Generator) -> ComplexArray:
    """Draw entries whose real and imaginary parts are independent standard normals."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0]


def hermitian_stack(values: ArrayLike, name: str) -> ComplexArray:
    """Return a checked copy of a user's Hermitian matrices, of shape ``(count, dim, dim)``."""
    matrices = complex_array(values, name)
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or matrices.size == 0:
        raise InputError(f"{name} has shape {matrices.shape}; give an array (count, dim, dim).")
    hermitian = hermitian_part(matrices)
    gaps = np.abs(matrices - hermitian).max(axis=(1, 2))
    if gaps.max() > TOLERANCE * max(1.0, np.abs(hermitian).max()):
        raise InputError(
            f"{name}[{gaps.argmax()}] is not Hermitian: an entry is {2 * gaps.max():.3g} away from "
            "the conjugate of its mirror image. Check for a missing complex conjugate."
        )
    return hermitian


def require_positive(matrices: ComplexArray, name: str, remedy: str) -> None:
    """Raise unless every Hermitian matrix is positive semidefinite."""
    lowest = np.linalg.eigvalsh(matrices)[:, 0]
    if lowest.min() < -TOLERANCE:
        raise InputError(
            f"{name}[{lowest.argmin()}] is not positive: it has the eigenvalue "
            f"{lowest.min():.3g}. {remedy}"
        )


def density_matrices(values: ArrayLike, name: str) -> ComplexArray:
    """Return checked density matrices from a user's kets ``(M, d)`` or matrices ``(M, d, d)``."""
    array = complex_array(values, name)
    if array.ndim not in (2, 3) or array.size == 0:
        raise InputError(
            f"{name} has shape {array.shape}; give kets (count, dim) or density matrices "
            "(count, dim, dim)."
        )
    if array.ndim == 2:
        states = projectors(array)
    else:
        states = hermitian_stack(array, name)
        require_positive(states, name, "Give density matrices.")
    norms = traces(states)
    worst = np.abs(norms - 1).argmax()
    if abs(norms[worst] - 1) > _NORM_TOLERANCE:
        raise InputError(
            f"{name}[{worst}] is not normalised: its total probability is {norms[worst]:.7g}. "
            "Rescale it to 1."
        )
    return states / norms[:, None, None]


def density_matrix(state: ArrayLike, dim: int) -> ComplexArray:
    """Return a checked density matrix from a user's ket or matrix."""
    matrix = density_matrices(complex_array(state, "state")[None], "state")[0]
    if len(matrix) != dim:
        raise InputError(f"state has dimension {len(matrix)}, but the POVM acts on {dim}.")
    return matrix


def lifted(matrix: NDArray[Any], output_dim: int) -> NDArray[Any]:
    """Return ``matrix ⊗ I``, from a channel's input to its Choi matrix."""
    return matrix if output_dim == 1 else np.kron(matrix, np.eye(output_dim))


def output_traced(matrices: NDArray[Any], output_dim: int) -> NDArray[Any]:
    """Return the partial trace of each Choi matrix over its output, which is the last factor."""
    if output_dim == 1:
        return matrices
    factors = matrices.shape[-1] // output_dim, output_dim
    return np.einsum("...aobo->...ab", matrices.reshape(*matrices.shape[:-2], *factors, *factors))
