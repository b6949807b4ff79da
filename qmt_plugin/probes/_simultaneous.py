"""Which Pauli probe each qubit gets in each circuit, when all qubits are probed at once."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from qmt_plugin.base._types import Group, IntArray, Qubit
from qmt_plugin.operators._outcomes import distinct

_COLOURS = 7
# The designs are fixed, so that counts can be analysed wherever the circuits ran. This only
# scrambles them, so that distant qubits of one colour do not get equal probes throughout.
_SCRAMBLE = 0
# The probes 0 1 + r, with which a calibration is checked.
CHECKED = [0, 1, 2, 4]


def hadamard_signs(rows: int, columns: IntArray) -> IntArray:
    """Return columns of a Hadamard matrix, as 0 and 1. Different columns vary independently."""
    return np.bitwise_count(np.arange(rows)[:, None] & columns).astype(np.int64) % 2


def check_probes(width: int) -> IntArray:
    """Return the six rows of Pauli probes that check a calibration.

    In four, each qubit is at either pole, independently of the next two. The others show a tilt.
    """
    poles = hadamard_signs(4, 1 + np.arange(width) % 3)
    return np.vstack([poles, np.tile(np.array(CHECKED[2:])[:, None], width)])


def cluster_probes(
    groups: Sequence[Group],
    qubits: Group,
    couplings: Iterable[tuple[Qubit, Qubit]],
    aligned: bool = True,
    tilts: bool = True,
) -> IntArray:
    """Return probes of shape ``(circuits, qubits)`` in which every group meets all its products.

    Over the circuits that give a group one probe, each neighbouring qubit is maximally mixed.
    Within a block of circuits the axes stay, and signs follow columns of a Hadamard matrix. A
    group's columns are independent, and no product of them is a column of another colour.

    Qubits that flip together show only where both are at a pole, so in one block all are. The first
    release's design, which its circuits and checkpoints still have, was not so ``aligned``. Without
    ``tilts``, that block is the only one.
    """
    rng = np.random.default_rng(_SCRAMBLE)
    size = max(map(len, groups))
    # Every bit of colour doubles the circuits, of which clusters take many already.
    colours = _colours(groups, qubits, couplings, spread=size == 1)
    aligned = aligned and len(groups) > 1
    bits = max(colours).bit_length()
    home = {
        q: (c, p) for group, c in zip(groups, colours, strict=True) for p, q in enumerate(group)
    }
    colour, place = np.array([home[qubit] for qubit in qubits]).T
    columns = colour | (1 << place >> 1) << bits
    signs = hadamard_signs(2 ** (bits + size - 1), columns)
    if not tilts:
        return signs
    digits = np.arange(3**size)[:, None] // 3**place % 3
    axes = _relabelled(digits, 3, rng)
    if aligned:
        # Each qubit's Z changes places with its first axis.
        axes = np.where(digits, np.where(axes, axes, axes[0]), 0)
    probes = 2 * axes[:, None] + (signs ^ rng.integers(2, size=axes.shape)[:, None])
    return probes.reshape(-1, len(qubits))


def most_cluster_circuits(size: int, width: int, tilts: bool = True) -> int:
    """Return the most rows that ``cluster_probes`` has for clusters of up to ``size`` qubits."""
    return (3**size if tilts else 1) * 2 ** (
        min(_COLOURS, width - size + 1).bit_length() + size - 1
    )


def pair_probes(width: int, tilts: bool = True) -> IntArray:
    """Return probes in which any two qubits meet all 36 products, in ``36 log3(width)`` circuits.

    Each qubit has a code word in base 3. In each block, one digit of it picks the row, the column
    or the entry of a Latin square, any two of which run through all pairs. Without ``tilts``, they
    meet the 4 basis states, in a ninth of the circuits.
    """
    rng, levels = np.random.default_rng(_SCRAMBLE), 6 if tilts else 2
    length = len(np.base_repr(width - 1, 3))
    # Running sums keep the words different, and make those of neighbours differ in most digits.
    words = np.cumsum(np.arange(width) // 3 ** np.arange(length)[:, None], axis=0) % 3
    rows, columns = np.divmod(np.arange(levels**2), levels)
    square = np.stack([rows, columns, (rows + columns) % levels], axis=1)
    probes = np.vstack([_relabelled(square[:, digits], levels, rng) for digits in words])
    return probes[distinct(probes)[0]] if width == 1 else probes


def _relabelled(table: IntArray, levels: int, rng: np.random.Generator) -> IntArray:
    """Permute the levels of each column."""
    names = rng.permuted(np.tile(np.arange(levels)[:, None], table.shape[1]), axis=0)
    return np.take_along_axis(names, table, axis=0)


def _colours(
    groups: Sequence[Group], qubits: Group, couplings: Iterable[tuple[Qubit, Qubit]], spread: bool
) -> list[int]:
    """Colour the groups from 1 up, so that neighbours differ as far as the colours last.

    Args:
        groups: What is coloured.
        qubits: Without couplings, neighbours are those next to each other here.
        couplings: The pairs of neighbouring qubits.
        spread: Whether to use all colours, and keep second neighbours apart too.
    """
    unit = {qubit: number for number, group in enumerate(groups) for qubit in group}
    near: list[set[int]] = [set() for _ in groups]
    for first, second in list(couplings) or pairwise(qubits):
        near[unit[first]].add(unit[second])
        near[unit[second]].add(unit[first])
    colours = np.zeros(len(groups), dtype=np.int64)
    palette = np.arange(1, _COLOURS + 1)
    for number, others in enumerate(near):
        costs = [palette]
        if spread:
            second_ring = set().union(*(near[other] for other in list(others)[:_COLOURS]))
            costs = [(palette - 1 - number) % _COLOURS, _uses(colours[list(second_ring)])]
        colours[number] = palette[np.lexsort([*costs, _uses(colours[list(others)])])[0]]
    return colours.tolist()


def _uses(colours: IntArray) -> IntArray:
    return np.bincount(colours, minlength=_COLOURS + 1)[1:]


# In a block of eight rows each qubit keeps its axis and basis, and its probe's sign follows a
# column of the Hadamard matrix. Any two of these columns show all four pairs of signs twice.
_BLOCK = 8
_SIGNS = hadamard_signs(_BLOCK, np.arange(1, _BLOCK))
ROWS_PER_PROBE = _BLOCK // 2


def balanced_probes(
    num_bases: Sequence[int], rng: np.random.Generator, aligned: bool = True
) -> tuple[IntArray, IntArray]:
    """Return each qubit's Pauli probe and basis, as two arrays of shape ``(rows, qubits)``.

    Every qubit meets each probe in each basis in at least ``ROWS_PER_PROBE`` rows. Over those rows
    its neighbours are maximally mixed, so crosstalk adds its average and does not mimic a tilt.
    That is exact within each run of seven qubits, and holds in six blocks of seven otherwise.
    If it is ``aligned``, one block gives all qubits 0 or 1 in their last basis, which for Pauli
    shadows is Z. Flips that they share show only there.
    """
    blocks, width, columns = 3 * max(num_bases), len(num_bases), _SIGNS.shape[1]
    cells = rng.permuted(np.arange(blocks)[:, None] % (3 * np.array(num_bases)), axis=0)
    if aligned:
        poles, qubits = 3 * (np.array(num_bases) - 1), np.arange(width)
        cells[(cells == poles).argmax(axis=0), qubits] = cells[0].copy()
        cells[0] = poles
    bases, axes = np.divmod(cells, 3)
    runs = np.tile(np.arange(columns), (blocks, -(-width // columns), 1))
    patterns = rng.permuted(runs, axis=2).reshape(blocks, -1)[:, :width]
    signs = _SIGNS[:, patterns] ^ rng.integers(2, size=(blocks, width))
    return (2 * axes + signs).reshape(-1, width), np.tile(bases, (_BLOCK, 1))


def block_probes(
    blocks: Sequence[Sequence[int]],
    num_bases: Sequence[int],
    rng: np.random.Generator,
    aligned: bool,
) -> tuple[IntArray, IntArray]:
    """Return each qubit's probe and each block's basis. A pair meets all 36 in each basis."""
    is_pair = np.array([len(block) > 1 for block in blocks])
    # The axis of a pair's second qubit counts as a part of the basis.
    factors = np.where(is_pair, 3, 1)
    probes, cells = balanced_probes((factors * num_bases).tolist(), rng, aligned)
    bases, axes = np.divmod(cells, factors)
    if is_pair.any():
        seconds = 2 * axes[:, is_pair] + rng.integers(2, size=(len(axes), is_pair.sum()))
        probes, bases = np.block([[probes, seconds], [probes, seconds ^ 1]]), np.tile(bases, (2, 1))
    order = [block[0] for block in blocks] + [block[1] for block in blocks if len(block) > 1]
    return probes[:, np.argsort(order)], bases


def balanced_signs(width: int) -> IntArray:
    """Return one block of signs, as 0 and 1. Any two of seven neighbours show all four pairs."""
    return _SIGNS[:, np.arange(width) % _SIGNS.shape[1]]
