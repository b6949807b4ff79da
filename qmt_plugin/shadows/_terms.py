"""An observable's value in each shot, at a cost that follows its non-identity letters."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._types import RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.shadows._local_povm import JointPOVM
from qmt_plugin.shadows._records import Records

_TERMS_PER_BATCH = 16


def _aligned(rows: int, columns: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return an empty array that starts on a cache line, so that no vector load straddles two."""
    size = rows * columns * dtype.itemsize
    raw = np.empty(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(rows, columns)


class Terms:
    """A Pauli sum over disjoint blocks. A term is a product of one factor per block it touches.

    A factor is a Pauli string on a block, and its value in a shot is looked up in a table of dual
    weights. The identity has weight 1, which is unbiased for any POVM.

    Attributes:
        joint_povms: Those of the blocks that some term touches.
        paulis: For each of them, the strings that occur there.
        rows: For each of them, the numbers of those factors.
        factors: For each term but the identity, the numbers of its factors.
        coefficients: Their coefficients.
        constant: The coefficient of the identity.
    """

    def __init__(self, observable: PauliSum, joint_povms: Sequence[JointPOVM]) -> None:
        acting = observable.letters.any(axis=1)
        self.observable = PauliSum(observable.letters[acting], observable.coefficients[acting])
        self.coefficients = self.observable.coefficients
        self.constant = float(observable.coefficients[~acting].sum())
        touched = set(np.flatnonzero(observable.letters.any(axis=0)).tolist())
        self.joint_povms = [
            joint_povm for joint_povm in joint_povms if touched.intersection(joint_povm.qubits)
        ]
        self.paulis: list[NDArray[np.intp]] = []
        self.rows: list[slice] = []
        self.factors: list[list[int]] = [[] for _ in self.coefficients]
        self.num_factors = 0
        for joint_povm in self.joint_povms:
            strings = joint_povm.paulis(self.observable.letters)
            users = np.flatnonzero(strings)
            paulis, position = np.unique(strings[users], return_inverse=True)
            for term, row in zip(users.tolist(), position.tolist(), strict=True):
                self.factors[term].append(self.num_factors + row)
            self.paulis.append(paulis)
            self.rows.append(slice(self.num_factors, self.num_factors + len(paulis)))
            self.num_factors += len(paulis)

    def used(self, tables: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        """Keep, of one table ``[P, k]`` per joint POVM, the rows that occur."""
        return [table[paulis] for table, paulis in zip(tables, self.paulis, strict=True)]

    def look_up(self, tables: Sequence[NDArray[Any]], codes: NDArray[Any]) -> NDArray[Any]:
        """Return every factor in every shot of ``codes`` ``(blocks, shots)``, from used tables."""
        values = _aligned(self.num_factors, codes.shape[1], tables[0].dtype)
        for joint_povm, table, rows in zip(self.joint_povms, tables, self.rows, strict=True):
            table.take(joint_povm.outcomes(codes), axis=1, out=values[rows], mode="clip")
        return values

    def products(self, values: NDArray[Any]) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Yield a few terms at a time with their products of ``values``, in one reused buffer."""
        buffer = _aligned(_TERMS_PER_BATCH, values.shape[1], values.dtype)
        rows, outputs = list(values), list(buffer)
        multiply = np.bitwise_and if values.dtype.kind == "u" else np.multiply
        for start in range(0, len(self.factors), _TERMS_PER_BATCH):
            batch = self.factors[start : start + _TERMS_PER_BATCH]
            for (first, *others), output in zip(batch, outputs, strict=False):
                if not others:
                    output[:] = rows[first]
                product = rows[first]
                for factor in others:
                    product = multiply(product, rows[factor], output)
            yield slice(start, start + len(batch)), buffer[: len(batch)]

    def weighted_sums(self, values: RealArray, coefficients: RealArray) -> RealArray:
        """Return ``coefficients @ products``, for coefficients of shape ``(..., terms)``."""
        total = np.zeros((*coefficients.shape[:-1], values.shape[1]))
        for terms, products in self.products(values):
            total += coefficients[..., terms] @ products
        return total

    def values(self, tables: Sequence[RealArray], records: Records) -> RealArray:
        """Return the observable's estimate from each shot."""
        pieces = [
            self.weighted_sums(self.look_up(tables, chunk.shots), self.coefficients)
            for chunk in records.chunks()
        ]
        return np.concatenate(pieces) + self.constant

    def derivatives(self, values: RealArray) -> RealArray:
        """Return the derivative of each shot's estimate by each of its factors' ``values``."""
        slopes = np.zeros_like(values)
        rows, outputs = list(values), list(slopes)
        for factors, coefficient in zip(self.factors, self.coefficients.tolist(), strict=True):
            before: list[Any] = [coefficient]
            for factor in factors[:-1]:
                before.append(before[-1] * rows[factor])
            outputs[factors[-1]] += before[-1]
            after = rows[factors[-1]]
            for position in range(len(factors) - 2, -1, -1):
                outputs[factors[position]] += before[position] * after
                if position:
                    after = after * rows[factors[position]]
        return slopes


def term_moments(terms: Terms, records: Records) -> tuple[RealArray, RealArray]:
    """Return the mean of each term, and the variance of that mean."""
    tables = terms.used([joint_povm.local_povms[0].canonical for joint_povm in terms.joint_povms])
    means, scatter = np.zeros((2, len(terms.factors)))
    for setting in range(records.period):
        sums, squares = np.zeros((2, len(terms.factors)))
        for chunk in records.part(slice(setting, None, records.period)).chunks():
            for batch, products in terms.products(terms.look_up(tables, chunk.shots)):
                values = chunk.per_unit(products)
                if chunk.weights is not None:
                    values = values * chunk.weights
                sums[batch] += values.sum(axis=1)
                squares[batch] += np.vecdot(values, values)
        means += sums / records.units
        scatter += squares - sums**2 / records.rounds
    return means, scatter / (max(records.rounds - 1, 1) * records.period * records.units)
