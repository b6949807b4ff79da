"""Duals that are products over disjoint windows, as tables of weights."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._types import RealArray
from qmt_plugin.operators._linalg import hermitian_stack
from qmt_plugin.operators._pauli import pauli_coefficients
from qmt_plugin.shadows._blocks import best_blocks, hedged_frequencies, mutual_information
from qmt_plugin.shadows._local_povm import (
    MAX_WINDOW,
    JointPOVM,
    LocalPOVM,
    inverse_weights,
    weighted_duals,
)
from qmt_plugin.shadows._records import Records
from qmt_plugin.shadows._terms import Terms

DualTables: TypeAlias = dict[JointPOVM, RealArray]


def _inverse_channel(site: LocalPOVM) -> RealArray:
    ideal = site.joint(site.ideal)
    return np.linalg.pinv(ideal.T @ site.effects) @ ideal.T


FIXED_DUALS: dict[str, Callable[[LocalPOVM], RealArray]] = {
    "canonical": lambda site: site.canonical,
    "average_optimal": lambda site: weighted_duals(
        site.effects, inverse_weights(site.effects[:, 0])
    ),
    "half_sided": _inverse_channel,
}


def given_duals(sites: Sequence[LocalPOVM], arrays: Mapping[tuple[int, ...], Any]) -> DualTables:
    """Return a user's dual operators for some blocks, and canonical duals for the other sites."""
    duals: DualTables = {}
    for qubits, operators in arrays.items():
        window = window_on(sites, qubits)
        matrices = hermitian_stack(operators, f"duals[{qubits}]")
        shape = (window.size, 2 ** len(qubits), 2 ** len(qubits))
        if matrices.shape != shape:
            raise InputError(f"duals[{qubits}] has shape {matrices.shape}; give {shape}.")
        duals[window] = shape[1] * pauli_coefficients(matrices).T
    members = [member for window in duals for member in window.members]
    if len(set(members)) < len(members):
        raise InputError(f"The blocks of duals overlap: {list(arrays)}. Give each qubit once.")
    rest = sorted(set(range(len(sites))) - set(members))
    return duals | {JointPOVM.over(sites, [member]): sites[member].canonical for member in rest}


def window_on(sites: Sequence[LocalPOVM], qubits: Sequence[int]) -> JointPOVM:
    """Return the window of exactly these qubits, in this order."""
    starts = {site.qubits[0]: member for member, site in enumerate(sites)}
    listed = list(qubits) if isinstance(qubits, tuple | list | range) else []
    window = JointPOVM.over(sites, [starts[qubit] for qubit in listed if qubit in starts])
    if not listed or window.qubits != listed or len(set(listed)) < len(listed):
        raise InputError(
            f"{qubits!r} is not a tuple of whole measured blocks, each once. The blocks are "
            f"{[site.qubits for site in sites]}."
        )
    return window


def unbiased_tables(terms: Terms, duals: DualTables) -> list[RealArray]:
    """Return the rows of the duals that the terms use, after checking that they are duals."""
    tables = terms.used([duals[window] for window in terms.windows])
    for window, table, paulis in zip(terms.windows, tables, terms.paulis, strict=True):
        bias = table @ window.effects
        bias[np.arange(len(paulis)), paulis] -= 1
        if np.abs(bias).max() > 1e-5:
            raise InputError(
                f"The duals on qubits {window.qubits} would bias the estimate by up to "
                f"{np.abs(bias).max():.2g}: they are not dual to shadow.povm({window.qubits})."
            )
    return tables


def fits_empirical(sites: Sequence[LocalPOVM], block_size: int) -> bool:
    """Tell whether every block that could be formed has few enough outcomes to count."""
    per_qubit = max(site.size ** (1 / len(site.qubits)) for site in sites)
    width = min(block_size, sum(len(site.qubits) for site in sites))
    return max(round(per_qubit**width), *(site.size for site in sites)) <= MAX_WINDOW


def empirical_duals(
    sites: Sequence[LocalPOVM], members: Sequence[int], records: Records, block_size: int
) -> DualTables:
    """Return the duals of the observed frequencies, on blocks of the most correlated sites."""
    codes = records.shots
    information = mutual_information(codes[list(members)], [sites[m].size for m in members])
    duals: DualTables = {}
    for block in best_blocks(information, [len(sites[m].qubits) for m in members], block_size):
        window = JointPOVM.over(sites, [members[index] for index in block])
        counts = np.bincount(window.outcomes(codes), minlength=window.size)
        # Fischer et al. advise about one pseudo-shot per outcome.
        frequencies = hedged_frequencies(counts, window.prior, window.size * records.repeats)
        duals[window] = weighted_duals(window.effects, inverse_weights(frequencies))
    return duals
