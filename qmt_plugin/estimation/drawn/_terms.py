"""An observable's value in each shot, at a cost that follows its non-identity letters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._threads import parallel_map
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.detectors._local_povm import JointPOVM
from qmt_plugin.estimation.drawn._records import Records
from qmt_plugin.operators._observables import PauliSum

# So many products of a term and a shot are worth a thread's task.
_PRODUCTS_PER_TASK = 2**24


class Terms:
    """A Pauli sum over disjoint blocks. A term is a product of one factor per block it touches.

    A factor is a Pauli string on a block, and its value in a shot is looked up in a table of dual
    weights. The identity has weight 1, which is unbiased for any POVM.

    Attributes:
        joint_povms: Those of the blocks that some term touches.
        paulis: For each of them, the strings that occur there.
        factors: For each term but the identity, the numbers of its factors. Rows are filled up to a
            multiple of four with ``num_factors``.
        coefficients: Those terms' coefficients.
        constant: The coefficient of the identity.
    """

    def __init__(self, observable: PauliSum, joint_povms: Sequence[JointPOVM]) -> None:
        self.constant, self.observable = observable.split()
        self.coefficients = np.asarray(self.observable.coefficients, dtype=float)
        touched = set(np.flatnonzero(observable.letters.any(axis=0)).tolist())
        self.joint_povms = [
            joint_povm for joint_povm in joint_povms if touched.intersection(joint_povm.qubits)
        ]
        block_of, place = np.zeros((2, observable.letters.shape[1]), dtype=np.int64)
        for block, joint_povm in enumerate(self.joint_povms):
            block_of[joint_povm.qubits], place[joint_povm.qubits] = (
                block,
                range(len(joint_povm.qubits)),
            )
        terms, qubits = np.nonzero(self.observable.letters)
        blocks, span = max(1, len(self.joint_povms)), 4 ** int(place.max() + 1)
        slots, slot_of = np.unique(terms * blocks + block_of[qubits], return_inverse=True)
        strings = np.bincount(slot_of, self.observable.letters[terms, qubits] * 4 ** place[qubits])
        kinds, numbers = np.unique(slots % blocks * span + strings.astype(int), return_inverse=True)
        self.num_factors, self.num_letters = len(kinds), len(slots)
        self._edges = np.searchsorted(kinds, span * np.arange(len(self.joint_povms) + 1))
        self.paulis: list[IntArray] = np.split(kinds % span, self._edges[1:])[:-1]
        owners = slots // blocks
        columns = np.arange(len(slots)) - np.searchsorted(owners, owners)
        shape = len(self.coefficients), columns.max(initial=0) // 4 * 4 + 4
        self.factors: IntArray = np.full(shape, self.num_factors)
        self.factors[owners, columns] = numbers

    def used(self, tables: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        """Keep, of one table ``[P, k]`` per joint POVM, the rows that occur."""
        return [table[paulis] for table, paulis in zip(tables, self.paulis, strict=True)]

    @cached_property
    def canonical(self) -> list[RealArray]:
        """The used rows of the canonical duals, where each joint POVM is a single local one."""
        return self.used([joint_povm.local_povms[0].canonical for joint_povm in self.joint_povms])

    def values(
        self, tables: Sequence[RealArray], records: Records, coefficients: RealArray | None = None
    ) -> RealArray:
        """Return the observable's estimate from each shot, or its terms' sum with other weights."""
        from qmt_plugin.estimation.drawn._product_kernels import weighted_sums

        weights = self.coefficients if coefficients is None else coefficients
        fixed = self._layout, (flat := _flat(tables)), self.factors, weights.astype(flat.dtype)
        chunks = list(records.chunks(_PRODUCTS_PER_TASK // len(weights)))
        with parallel_map(len(chunks)) as mapper:
            sums = np.concatenate(
                list(mapper(lambda chunk: weighted_sums(chunk.shots, *fixed), chunks))
            )
        return sums + self.constant if coefficients is None else sums

    def moments(
        self, records: Records, partners: Sequence[RealArray] | None = None
    ) -> tuple[RealArray, RealArray]:
        """Return ``unit_moments`` of the canonical duals, as ``(5, terms)``, and each shot's value.

        The units' weights count only without ``partners``.
        """
        from qmt_plugin.estimation.drawn._product_kernels import unit_moments

        tables = _flat(self.canonical), np.empty(0) if partners is None else _flat(partners)
        fixed = self._layout, *tables, self.factors, self.coefficients

        def of(chunk: Records) -> tuple[RealArray, RealArray]:
            is_plain = chunk.weights is None or partners is not None
            weights = np.ones(chunk.units) if is_plain else np.array(chunk.weights)
            return unit_moments(chunk.shots, *fixed, weights)

        chunks = list(records.chunks(_PRODUCTS_PER_TASK // len(self.coefficients)))
        with parallel_map(len(chunks)) as mapper:
            moments, values = zip(*mapper(of, chunks), strict=True)
        return np.sum(moments, axis=0).T, np.concatenate(values) + self.constant

    def derivatives(self, tables: Sequence[RealArray], records: Records) -> list[RealArray]:
        """Return the derivative of the weighted sum of all shots' estimates by each table."""
        from qmt_plugin.estimation.drawn._product_kernels import derivative_sums

        shots, weights = records.shots, records.shot_weights
        weights = np.ones(shots.shape[1]) if weights is None else weights
        sums = derivative_sums(
            shots, self._layout, _flat(tables), self.factors, self.coefficients, weights
        )
        parts = np.split(sums, np.cumsum([table.size for table in tables[:-1]], dtype=int))
        return [part.reshape(table.shape) for part, table in zip(parts, tables, strict=True)]

    @cached_property
    def members(self) -> IntArray:
        """For each factor, the first local POVM of its block."""
        firsts = [joint_povm.members[0] for joint_povm in self.joint_povms]
        return np.repeat(firsts, np.diff(self._edges))

    @cached_property
    def _layout(self) -> tuple[IntArray, IntArray, IntArray, IntArray]:
        most = max(len(joint_povm.members) for joint_povm in self.joint_povms)
        members, strides = np.zeros((2, len(self.joint_povms), most), dtype=np.int64)
        for block, joint_povm in enumerate(self.joint_povms):
            stride = 1
            for place, local_povm in enumerate(joint_povm.local_povms):
                members[block, place], strides[block, place] = joint_povm.members[place], stride
                stride *= local_povm.size
        sizes = np.repeat([povm.size for povm in self.joint_povms], np.diff(self._edges))
        return members, strides, self._edges, np.cumsum(sizes) - sizes


def _flat(tables: Sequence[RealArray]) -> RealArray:
    return np.concatenate([table.ravel() for table in tables])


def term_means(terms: Terms, records: Records) -> RealArray:
    """Return the canonical estimate of each term."""
    return terms.moments(records)[0][0] / records.units
