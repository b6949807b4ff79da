"""Independent measurements on blocks of qubits."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import instance_of, is_iterable, require_room, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import density_matrix, tensor
from qmt_plugin.operators._povm import POVM


class ProductPOVM:
    """One POVM per block of qubits, stored block by block at any width.

    Joint outcomes count through the blocks in the order given, the first block fastest, so its
    outcome is the rightmost part of a label.

    Args:
        blocks: POVMs on consecutive qubits, starting from qubit 0, or a mapping such as
            ``{(0, 2): pair, (1,): single}``. A block's first qubit is its POVM's qubit 0.

    Example:
        >>> xz = qmt.ProductPOVM([qmt.povms.pauli_basis("Z"), qmt.povms.pauli_basis("X")])
        >>> xz.to_povm().labels
        ('00', '01', '10', '11')
        >>> xz.probabilities([0, 1, 0, 0]).round(3)  # Qubit 0 is in |1>, and qubit 1 in |0>.
        array([0. , 0.5, 0. , 0.5])
    """

    __slots__ = ("_blocks",)

    def __init__(self, blocks: Iterable[POVM] | Mapping[tuple[int, ...], POVM]) -> None:
        if isinstance(blocks, Mapping):
            self._blocks = {_block_qubits(key, povm): povm for key, povm in blocks.items()}
        elif is_iterable(blocks):
            free = itertools.count()
            self._blocks = {tuple(itertools.islice(free, _width(povm))): povm for povm in blocks}
        else:
            raise InputError(f"blocks has type {type(blocks).__name__}; give a list of POVMs.")
        qubits = sorted(self._qubit_order)
        if not qubits or qubits != list(range(len(qubits))):
            raise InputError(f"The blocks hold qubits {qubits}; give each of 0 to n - 1 once.")

    @property
    def _qubit_order(self) -> list[int]:
        return [qubit for block in self._blocks for qubit in block]

    @property
    def blocks(self) -> Mapping[tuple[int, ...], POVM]:
        """The POVM of each block of qubits."""
        return MappingProxyType(self._blocks)

    @property
    def num_qubits(self) -> int:
        """The number of qubits in all blocks."""
        return len(self._qubit_order)

    @property
    def dim(self) -> int:
        """The dimension of the measured system."""
        return 1 << self.num_qubits

    @property
    def num_outcomes(self) -> int:
        """The number of joint outcomes."""
        return math.prod(povm.num_outcomes for povm in self._blocks.values())

    def probabilities(self, state: ArrayLike) -> RealArray:
        """Return the probability of each joint outcome for one ket or density matrix."""
        require_room((self.dim, self.dim), "The density matrix", "Work block by block.")
        by_block = reorder_qubits(density_matrix(state, self.dim)[None], self._qubit_order)
        frame = Frame([povm.effects for povm in self._blocks.values()])
        return np.maximum(frame.overlaps(by_block)[:, 0], 0)

    def to_povm(self) -> POVM:
        """Multiply the blocks out, for a system small enough to hold the joint effects."""
        shape = (self.num_outcomes, self.dim, self.dim)
        require_room(shape, f"The effects on {self.num_qubits} qubits", "Work block by block.")
        povms = list(self._blocks.values())
        by_block = tensor([povm.effects for povm in povms])
        effects = reorder_qubits(by_block, np.argsort(self._qubit_order).tolist())
        return POVM._trusted(effects, product_labels([povm.labels for povm in povms]))

    def __repr__(self) -> str:
        return f"<ProductPOVM: {len(self._blocks)} blocks, {self.num_qubits} qubits>"


def dense(povm: object, name: str = "povm") -> POVM:
    """Return either kind of POVM as a ``POVM``."""
    return povm.to_povm() if isinstance(povm, ProductPOVM) else instance_of(povm, name, POVM)


def product_labels(factors: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Join one label of each factor in every way, with factor 0 rightmost and fastest."""
    fixed_width = all(len(set(map(len, labels))) == 1 for labels in factors)
    separator = "" if fixed_width else " "
    return tuple(map(separator.join, itertools.product(*reversed(factors))))


def _width(povm: POVM) -> int:
    width = instance_of(povm, "A block", POVM).num_qubits
    if width is None:
        raise InputError(f"A block has dimension {povm.dim}; blocks must act on whole qubits.")
    return width


def block_key(key: object) -> tuple[int, ...]:
    """Return the qubits that a dictionary's key names."""
    qubits = instance_of(key, f"The key {key!r}", tuple)
    return tuple(whole_number(qubit, "A qubit", minimum=0) for qubit in qubits)


def _block_qubits(key: object, povm: POVM) -> tuple[int, ...]:
    qubits = block_key(key)
    if len(qubits) != _width(povm):
        raise InputError(f"Block {qubits} has a POVM on {_width(povm)} qubits; make them agree.")
    return qubits


def reorder_qubits(matrices: ComplexArray, order: Sequence[int]) -> ComplexArray:
    """Return the matrices with their qubit ``order[k]`` moved to position ``k``."""
    width = len(order)
    rows = [width - qubit for qubit in reversed(order)]
    axes = (0, *rows, *(row + width for row in rows))
    return matrices.reshape(-1, *[2] * (2 * width)).transpose(axes).reshape(matrices.shape)
