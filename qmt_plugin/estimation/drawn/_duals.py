"""Duals that are products over disjoint blocks, as tables of weights."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import RealArray
from qmt_plugin.detectors._local_povm import (
    MAX_JOINT_OUTCOMES,
    JointPOVM,
    LocalPOVM,
    inverse_weights,
    weighted_duals,
)
from qmt_plugin.estimation.drawn._blocks import best_blocks, hedged_frequencies, mutual_information
from qmt_plugin.estimation.drawn._records import Records
from qmt_plugin.estimation.drawn._terms import Terms
from qmt_plugin.operators._linalg import hermitian_stack
from qmt_plugin.operators._pauli import pauli_coefficients

DualTables: TypeAlias = dict[JointPOVM, RealArray]


def _inverse_channel(local_povm: LocalPOVM) -> RealArray:
    ideal = local_povm.joint(local_povm.ideal)
    return np.linalg.pinv(ideal.T @ local_povm.effects) @ ideal.T


FIXED_DUALS: dict[str, Callable[[LocalPOVM], RealArray]] = {
    "canonical": lambda local_povm: local_povm.canonical,
    "average_optimal": lambda local_povm: weighted_duals(
        local_povm.effects, inverse_weights(local_povm.effects[:, 0])
    ),
    "half_sided": _inverse_channel,
}


def given_duals(
    local_povms: Sequence[LocalPOVM], arrays: Mapping[tuple[int, ...], Any]
) -> DualTables:
    """Return a user's dual operators for some blocks, and canonical duals for the others."""
    duals: DualTables = {}
    for qubits, operators in arrays.items():
        joint_povm = joint_povm_on(local_povms, qubits)
        matrices = hermitian_stack(operators, f"duals[{qubits}]")
        shape = (joint_povm.size, 2 ** len(qubits), 2 ** len(qubits))
        if matrices.shape != shape:
            raise InputError(f"duals[{qubits}] has shape {matrices.shape}; give {shape}.")
        duals[joint_povm] = shape[1] * pauli_coefficients(matrices).T
    members = [member for joint_povm in duals for member in joint_povm.members]
    if len(set(members)) < len(members):
        raise InputError(f"The blocks of duals overlap: {list(arrays)}. Give each qubit once.")
    rest = sorted(set(range(len(local_povms))) - set(members))
    return duals | {
        JointPOVM.over(local_povms, [member]): local_povms[member].canonical for member in rest
    }


def joint_povm_on(local_povms: Sequence[LocalPOVM], qubits: Sequence[int]) -> JointPOVM:
    """Return the joint POVM of exactly these qubits, in this order."""
    starts = {local_povm.qubits[0]: member for member, local_povm in enumerate(local_povms)}
    listed = list(qubits) if isinstance(qubits, tuple | list | range) else []
    joint_povm = JointPOVM.over(local_povms, [starts[qubit] for qubit in listed if qubit in starts])
    if not listed or joint_povm.qubits != listed or len(set(listed)) < len(listed):
        raise InputError(
            f"{qubits!r} is not a tuple of whole measured blocks, each once. The blocks are "
            f"{[povm.qubits for povm in local_povms]}."
        )
    return joint_povm


def unbiased_tables(terms: Terms, duals: DualTables) -> list[RealArray]:
    """Return the rows of the duals that the terms use, after checking that they are duals."""
    tables = terms.used([duals[joint_povm] for joint_povm in terms.joint_povms])
    for joint_povm, table, paulis in zip(terms.joint_povms, tables, terms.paulis, strict=True):
        bias = table @ joint_povm.effects
        bias[np.arange(len(paulis)), paulis] -= 1
        if np.abs(bias).max() > 1e-5:
            raise InputError(
                f"The duals on qubits {joint_povm.qubits} would bias the estimate by up to "
                f"{np.abs(bias).max():.2g}: they are not dual to shadow.povm({joint_povm.qubits})."
            )
    return tables


def fits_empirical(local_povms: Sequence[LocalPOVM], block_size: int) -> bool:
    """Tell whether every block that could be formed has few enough outcomes to count."""
    per_qubit = max(local_povm.size ** (1 / len(local_povm.qubits)) for local_povm in local_povms)
    width = min(block_size, sum(len(local_povm.qubits) for local_povm in local_povms))
    return (
        max(round(per_qubit**width), *(local_povm.size for local_povm in local_povms))
        <= MAX_JOINT_OUTCOMES
    )


def correlated_blocks(
    local_povms: Sequence[LocalPOVM], members: Sequence[int], records: Records, block_size: int
) -> list[JointPOVM]:
    """Partition some local POVMs into blocks of the most correlated ones."""
    group = [local_povms[member] for member in members]
    widths = [len(local_povm.qubits) for local_povm in group]
    if sum(widths) <= block_size:
        return [JointPOVM.over(local_povms, members)]
    information = mutual_information(records.shots[list(members)], [povm.size for povm in group])
    return [
        JointPOVM.over(local_povms, [members[index] for index in block])
        for block in best_blocks(information, widths, block_size)
    ]


def empirical_duals(joint_povm: JointPOVM, records: Records) -> RealArray:
    """Return the duals of a block's observed frequencies."""
    counts = np.bincount(joint_povm.outcomes(records.shots), minlength=joint_povm.size)
    # Fischer et al. advise about one pseudo-shot per outcome.
    frequencies = hedged_frequencies(counts, joint_povm.prior, joint_povm.size * records.repeats)
    return weighted_duals(joint_povm.effects, inverse_weights(frequencies))
