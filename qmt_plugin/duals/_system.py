"""A measurement on a system small enough to list its outcomes, and blocks of its parts."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import complex_array, is_iterable, require_room
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.detectors._local_povm import weighted_duals
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import (
    TOLERANCE,
    density_matrix,
    hermitian_part,
    hermitian_stack,
    tensor,
    traces,
)
from qmt_plugin.operators._observables import pauli_sum
from qmt_plugin.operators._outcomes import bit_count
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, reorder_qubits
from qmt_plugin.shadows._measurement import RandomizedMeasurement

Single: TypeAlias = POVM | RandomizedMeasurement
Product: TypeAlias = ProductPOVM | Sequence[Single]
BlockDuals: TypeAlias = dict[tuple[int, ...], ComplexArray]
BlockValues: TypeAlias = ArrayLike | Mapping[tuple[int, ...], ArrayLike]

# State-optimal duals are those of ρ + _FLOOR·I, so that impossible outcomes need no special case.
_FLOOR = 1e-12
_NULL_TRACE = 1e-14
_UNEVEN = 1e-6


@dataclass(frozen=True, eq=False)
class Part:
    """One complete POVM, as ``E_k = √sizes[k] Σ_a isometry[k, a] scales[a] basis[a]``.

    The basis is orthonormal and Hermitian. Solving against the isometry keeps the conditioning of
    the effects apart from that of the weights. ``sizes`` are the traces, but 1 for a null effect.
    """

    qubits: tuple[int, ...]
    effects: ComplexArray
    sizes: RealArray
    isometry: RealArray
    scales: RealArray
    basis: ComplexArray

    @classmethod
    def of(cls, qubits: tuple[int, ...], povm: POVM, name: str) -> Self:
        """Decompose a POVM, which must be informationally complete."""
        effects, dim = povm.effects, povm.dim
        sizes = np.where(traces(effects) > _NULL_TRACE, traces(effects), 1)
        rows = effects.view(np.float64).reshape(len(effects), -1) / np.sqrt(sizes)[:, None]
        left, scales, right = np.linalg.svd(rows, full_matrices=False)
        rank = int((scales > TOLERANCE * scales[0]).sum())
        if rank < dim**2:
            raise InputError(
                f"{name} is not informationally complete: its effects span {rank} of {dim**2} "
                "dimensions, so it has no dual frame. Measure in more bases."
            )
        basis = np.ascontiguousarray(right[:rank]).view(np.complex128).reshape(rank, dim, dim)
        return cls(qubits, effects, sizes, left[:, :rank], scales[:rank], hermitian_part(basis))


class Block:
    """Parts taken as one measurement, with the first one's outcome and qubits fastest.

    A dual is held as a table ``w[a, k] = tr(basis[a] D_k)``, for which ``w @ coordinates = 1``.
    """

    def __init__(self, parts: Iterable[Part]) -> None:
        self.parts = tuple(parts)
        self.qubits = tuple(qubit for part in self.parts for qubit in part.qubits)
        self.effects = Frame([part.effects for part in self.parts])
        self.basis = Frame([part.basis for part in self.parts])
        self.size, self.dim = self.effects.size, self.effects.dim

    def require_room(self) -> None:
        """Refuse a block whose duals would not fit in memory."""
        shape = (self.size, self.dim, self.dim)
        require_room(shape, f"The duals of {len(self.qubits)} qubits", "Use smaller blocks.")

    def _joint(self, field: str) -> RealArray:
        self.require_room()
        return tensor([getattr(part, field) for part in self.parts])

    @cached_property
    def sizes(self) -> RealArray:
        """The trace of each effect, or a stand-in for a null one."""
        return self._joint("sizes")

    @cached_property
    def prior(self) -> RealArray:
        """The probability of each outcome in the maximally mixed state."""
        return np.maximum(tensor([traces(part.effects) for part in self.parts]), 0) / self.dim

    @cached_property
    def coordinates(self) -> RealArray:
        """``tr(E_k basis[a])``, of shape ``(outcomes, dim²)``."""
        return np.sqrt(self.sizes)[:, None] * self._joint("isometry") * self._joint("scales")

    def weighted(self, weights: RealArray) -> RealArray:
        """Return the table of the frame operator ``Σ_k weights[k] |E_k)(E_k|``."""
        isometry, relative = self._joint("isometry"), weights * self.sizes
        if 0 <= relative.min() < _UNEVEN * relative.max():
            table = weighted_duals(isometry, relative)
        else:
            # Forming the frame operator is faster and takes either sign, but loses more digits.
            adjoint = isometry.T * relative
            table = np.linalg.pinv(adjoint @ isometry, hermitian=True) @ adjoint
        residual = np.eye(len(table)) - table @ isometry
        if np.abs(residual).max() > TOLERANCE:
            raise InputError(
                f"Weights from {weights.min():.3g} to {weights.max():.3g} make the frame operator "
                "singular. Give positive weights within a factor 1e12 of each other."
            )
        # Very uneven weights leave rounding errors, which would be a bias.
        table += residual @ isometry.T
        return table / self._joint("scales")[:, None] / np.sqrt(self.sizes)

    def canonical(self) -> RealArray:
        """Return the table of the canonical dual."""
        return tensor([Block([part]).weighted(np.ones(len(part.effects))) for part in self.parts])

    def optimal(self, probabilities: RealArray) -> RealArray:
        """Return the table with the least variance when outcomes have these probabilities."""
        scale = (probabilities / self.sizes).max()
        return self.weighted(1 / (probabilities + _FLOOR * scale * self.sizes))

    @cached_property
    def identity(self) -> RealArray:
        """The coordinates of the identity, so that ``identity @ table`` is each dual's trace."""
        return tensor([traces(part.basis) for part in self.parts])

    def with_unit_trace(self, table: RealArray) -> RealArray:
        """Shift each operator by a multiple of the identity. A dual frame stays one."""
        return table + np.outer(self.identity, 1 - self.identity @ table) / self.dim

    def matrices(self, table: RealArray) -> ComplexArray:
        """Return the dual operators of a table."""
        return self.basis.combine(table)

    def stack(self, values: ArrayLike, name: str) -> ComplexArray:
        """Return a user's Hermitian matrices, one for each outcome."""
        matrices = hermitian_stack(values, name)
        if matrices.shape != (shape := (self.size, self.dim, self.dim)):
            raise InputError(f"{name} has shape {matrices.shape}; give one per outcome, {shape}.")
        return matrices

    def bias(self, table: RealArray) -> float:
        """Return how far ``Σ_k |D_k)(E_k|`` is from the identity."""
        return float(np.abs(table @ self.coordinates - np.eye(len(table))).max())

    def arranged(self, matrices: ComplexArray) -> ComplexArray:
        """Move the qubits of operators on the whole system into this block's order."""
        if self.qubits == tuple(sorted(self.qubits)):
            return matrices
        return reorder_qubits(matrices, self.qubits)

    def probabilities(self, state: ArrayLike) -> RealArray:
        """Return the probability of each outcome, if this block is the whole system."""
        require_room((self.size,), f"The outcomes of {len(self.qubits)} qubits", "Use fewer.")
        born = self.effects.overlaps(self.arranged(density_matrix(state, self.dim)[None]))
        return np.maximum(born[:, 0], 0)

    def marginal(self, values: RealArray, block: "Block") -> RealArray:
        """Sum values of this block's outcomes over the parts that ``block`` lacks."""
        grid = values.reshape([len(part.effects) for part in reversed(self.parts)])
        kept = [self.parts.index(part) for part in reversed(block.parts)]
        moved = np.moveaxis(grid, [grid.ndim - 1 - part for part in kept], range(len(kept)))
        return moved.sum(axis=tuple(range(len(kept), grid.ndim))).ravel()


class System(Block):
    """The whole of a user's measurement."""

    def __init__(self, povm: Single | Product, name: str = "povm") -> None:
        self.is_product = not isinstance(povm, Single)
        if isinstance(povm, Single):
            single = _as_povm(povm, name)
            super().__init__([Part.of(tuple(range(single.num_qubits or 1)), single, name)])
            return
        if isinstance(povm, Sequence) and not isinstance(povm, str):
            povm = ProductPOVM([_as_povm(each, f"An entry of {name}") for each in povm])
        if not isinstance(povm, ProductPOVM):
            raise InputError(
                f"{name} has type {type(povm).__name__}; give a POVM, a RandomizedMeasurement, a "
                "list of them on consecutive qubits, or a ProductPOVM."
            )
        super().__init__(
            Part.of(qubits, each, f"{name} on qubits {qubits}")
            for qubits, each in povm.blocks.items()
        )

    def blocks(self, groups: Iterable[Iterable[int]] = ()) -> list[Block]:
        """Return a block for each group of qubits, and then one for each part that is left."""
        free = {part.qubits[0]: part for part in self.parts}
        blocks = []
        for group in groups:
            qubits = tuple(group) if is_iterable(group) else ()
            block = Block(
                [
                    free.pop(qubit)
                    for qubit in qubits
                    if isinstance(qubit, Hashable) and qubit in free
                ]
            )
            if not block.parts or block.qubits != qubits:
                raise InputError(
                    f"{group!r} is no block. Blocks are tuples that do not overlap, made by "
                    f"joining whole parts of the measurement: {[p.qubits for p in self.parts]}."
                )
            blocks.append(block)
        return blocks + [Block([part]) for part in free.values()]

    def assigned(self, values: BlockValues) -> list[tuple[Block, ArrayLike | None]]:
        """Pair blocks with their entry in a mapping, or the whole system with a plain array."""
        if isinstance(values, Mapping):
            return [(block, values.get(block.qubits)) for block in self.blocks(values)]
        return [(self, values)]

    def result(self, tables: Iterable[tuple[Block, RealArray]]) -> Any:
        """Return dual operators: an array for a single POVM, and a dict for a product."""
        duals = {block.qubits: block.matrices(table) for block, table in tables}
        return duals if self.is_product else duals[self.qubits]


def observable_matrix(observable: Any, dim: int) -> ComplexArray:
    """Return any kind of observable as a matrix. Only qubits have Pauli labels."""
    if width := bit_count(dim):
        return pauli_sum(observable, width).matrix()
    matrix = complex_array(observable, "The observable")
    if matrix.shape != (dim, dim):
        raise InputError(f"The observable has shape {matrix.shape}; give a {dim} × {dim} matrix.")
    return hermitian_stack(matrix[None], "observable")[0]


def _as_povm(measurement: object, name: str) -> POVM:
    if not isinstance(measurement, Single):
        kind = type(measurement).__name__
        raise InputError(f"{name} has type {kind}; give a POVM or a RandomizedMeasurement.")
    return measurement if isinstance(measurement, POVM) else measurement.povm
