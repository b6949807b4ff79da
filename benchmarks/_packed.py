"""The baseline for Pauli shadows: packed bits in NumPy, with values and no error bars."""

import numpy as np


def masks(marks):
    """Pack each column of ``(shots, qubits)`` into words."""
    rows = np.packbits(np.ascontiguousarray(marks.T), axis=1)
    return np.pad(rows, ((0, 0), (0, -rows.shape[1] % 8))).view(np.uint64)


def values(bases, bits, strings):
    """Return the mean of each string, given as pairs of a qubit and a basis, over its hits."""
    columns = np.ascontiguousarray(bases.T).T
    chosen, ones = [masks(columns == basis) for basis in range(3)], masks(bits)
    means = np.empty(len(strings))
    for place, ((qubit, basis), *rest) in enumerate(strings):
        hits, signs = chosen[basis][qubit], ones[qubit]
        for qubit, basis in rest:
            hits, signs = hits & chosen[basis][qubit], signs ^ ones[qubit]
        count, odd = np.bitwise_count(hits).sum(), np.bitwise_count(hits & signs).sum()
        means[place] = 1 - 2 * odd / max(count, 1)
    return means


def purity(bases, bits, qubits):
    """Add each shot's signed substrings into tables of sums and counts, one support at a time.

    As in Huang's program, the strings with two hits stand for all of their weight.
    """
    letters = [bases[:, qubit].astype(np.intp) for qubit in qubits]
    signs = [1 - 2.0 * bits[:, qubit] for qubit in qubits]
    totals, seen, strings = np.zeros((3, len(qubits) + 1))

    def extend(cells, products, first, weight):
        for place in range(first, len(qubits)):
            own, signed = 3 * cells + letters[place], products * signs[place]
            counts, sums = np.bincount(own), np.bincount(own, signed)
            counts, sums = counts[counts > 1], sums[counts > 1]
            totals[weight] += np.sum((sums**2 - counts) / (counts * (counts - 1.0)))
            seen[weight] += len(counts)
            strings[weight] += 3**weight
            extend(own, signed, place + 1, weight + 1)

    extend(0, 1.0, 0, 1)
    return (1 + totals @ (strings / seen.clip(1))) / 2 ** len(qubits)
