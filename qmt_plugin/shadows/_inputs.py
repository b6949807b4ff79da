"""Users' descriptions of a measurement and its outcomes, as local POVMs and arrays."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin.base._checks import index_array, instance_of, is_iterable, real_array
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import RealArray
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.estimation._shots import Stage
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, block_key
from qmt_plugin.operators._standard import pauli_basis
from qmt_plugin.shadows._measurement import (
    RandomizedMeasurement,
    axis_effects,
    checked_probabilities,
)

BlockMeasurement: TypeAlias = POVM | RandomizedMeasurement
ShadowMeasurement: TypeAlias = (
    BlockMeasurement
    | Iterable[BlockMeasurement]
    | Mapping[tuple[int, ...], BlockMeasurement]
    | ProductPOVM
)

_ANY_INDEX = 2**32
_MAX_LISTED_AXES = 18


def shot_array(values: ArrayLike, name: str, size: int = _ANY_INDEX) -> NDArray[Any]:
    """Return outcomes of shape ``(settings, shots, columns)``."""
    array = index_array(values, name, size)
    if array.ndim not in (2, 3):
        raise InputError(
            f"{name} has shape {array.shape}; give (settings, qubits) or (settings, shots, qubits)."
        )
    return array[:, None] if array.ndim == 2 else array


def basis_array(values: ArrayLike, outcomes: NDArray[Any], size: int = _ANY_INDEX) -> NDArray[Any]:
    """Return one basis for each setting and column of ``outcomes``."""
    bases = index_array(values, "bases", size)
    if bases.shape != outcomes.shape[::2]:
        raise InputError(f"bases has shape {bases.shape}; the outcomes need {outcomes.shape[::2]}.")
    return bases


def read_blocks(measurement: Any) -> dict[tuple[int, ...], RandomizedMeasurement]:
    """Return each block's measurement, from a list, a dict by qubits or a ``ProductPOVM``."""
    if isinstance(measurement, ProductPOVM):
        measurement = measurement.blocks
    if not is_iterable(measurement):
        raise InputError(f"measurement is a {type(measurement).__name__}; give POVMs.")
    keyed = measurement if isinstance(measurement, Mapping) else {}
    free, blocks = itertools.count(), []
    for entry in measurement:
        block = keyed[entry] if keyed else entry
        block = (
            block if isinstance(block, RandomizedMeasurement) else RandomizedMeasurement([block])
        )
        width = block.effects.shape[-1].bit_length() - 1
        qubits = block_key(entry) if keyed else tuple(itertools.islice(free, width))
        if len(qubits) != width:
            raise InputError(
                f"Block {qubits} has a measurement on {width} qubits; make them agree."
            )
        blocks.append((qubits, block))
    covered = sorted(qubit for qubits, _ in blocks for qubit in qubits)
    if covered != list(range(len(covered))):
        raise InputError(
            f"The measurement has {len(blocks)} blocks on qubits {covered}. Give each of 0 to "
            "n - 1 once."
        )
    return dict(blocks)


def read_sites(measurement: Any, columns: int) -> list[LocalPOVM]:
    """Return each column's local POVM, from one measurement for all or as in ``read_blocks``."""
    is_one = isinstance(measurement, POVM | RandomizedMeasurement)
    blocks = read_blocks([measurement] * columns if is_one else measurement)
    if len(blocks) != columns:
        raise InputError(
            f"The measurement has {len(blocks)} blocks, and the outcomes have {columns} columns. "
            "Give one block per column."
        )
    return [
        LocalPOVM.of(qubits, block.probabilities, block.effects) for qubits, block in blocks.items()
    ]


def require_possible(
    local_povms: Sequence[LocalPOVM], bases: NDArray[Any], outcomes: NDArray[Any]
) -> None:
    """Refuse a basis or an outcome that its measurement does not have."""
    fewest = np.min([local_povm.conditional.shape[:2] for local_povm in local_povms], axis=0)
    chances = np.concatenate([local_povm.probabilities for local_povm in local_povms])
    # The maximum of a whole array is far faster than that of each column.
    if bases.max() < fewest[0] and outcomes.max() < fewest[1] and chances.all():
        return
    highest = zip(local_povms, bases.max(axis=0), outcomes.max(axis=(0, 1)), strict=True)
    for column, (local_povm, basis, outcome) in enumerate(highest):
        num_bases, num_outcomes, _ = local_povm.conditional.shape
        if basis >= num_bases or outcome >= num_outcomes:
            raise InputError(
                f"Column {column} goes up to basis {basis} and outcome {outcome}, but its "
                f"measurement has {num_bases} bases of {num_outcomes} outcomes, counted from 0."
            )
        if (
            not local_povm.probabilities.all()
            and not local_povm.probabilities[bases[:, column]].all()
        ):
            raise InputError(f"Column {column} holds a basis whose probability is given as 0.")


def pauli_sites(
    bases: NDArray[Any],
    bits: NDArray[Any],
    probabilities: ArrayLike | None,
    povms: Mapping[tuple[int, ...], Mapping[str, POVM]],
) -> tuple[list[LocalPOVM], NDArray[Any], NDArray[Any]]:
    """Return local POVMs, bases and outcomes, joining the qubits of each block of ``povms``."""
    width = bases.shape[1]
    given = None if probabilities is None else real_array(probabilities, "probabilities")
    per_qubit = [given] * width if given is None or given.ndim < 2 else list(given)
    if len(per_qubit) != width:
        raise InputError(f"probabilities has {len(per_qubit)} rows; give one, or {width}.")
    shares = [checked_probabilities(row, 3) for row in per_qubit]
    instance_of(povms, "povms", Mapping)  # type: ignore[type-abstract]
    noisy = {block_key(key): entry for key, entry in povms.items()}
    listed = [qubit for block in noisy for qubit in block]
    if len(set(listed)) < len(listed) or max(listed, default=0) >= width:
        raise InputError(f"povms has the blocks {list(noisy)}; give qubits below {width}, once.")

    plain = RandomizedMeasurement.pauli().effects
    blocks = sorted([*noisy, *((qubit,) for qubit in range(width) if qubit not in listed)])
    local_povms = [
        _noisy_povm(block, [shares[qubit] for qubit in block], noisy[block])
        if block in noisy
        else LocalPOVM.of(block, shares[block[0]], plain)
        for block in blocks
    ]
    return local_povms, *by_block(blocks, [3] * width, bases, bits)


def by_block(
    blocks: Sequence[Sequence[int]],
    num_bases: Sequence[int],
    bases: NDArray[Any],
    bits: NDArray[Any],
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Join the columns of each block's qubits, the first of them fastest."""
    if len(blocks) == len(num_bases):
        return bases, bits
    steps = (np.cumprod([1, *(num_bases[qubit] for qubit in block[:-1])]) for block in blocks)
    bases = np.stack([bases[:, b] @ step for b, step in zip(blocks, steps, strict=True)], axis=-1)
    return bases, np.stack([bits[..., b] @ 2 ** np.arange(len(b)) for b in blocks], axis=-1)


def by_qubit(
    sites: Sequence[LocalPOVM], bases: NDArray[Any], outcomes: NDArray[Any]
) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """Undo ``by_block`` for Pauli bases."""
    places = sorted(
        (q, column, k) for column, site in enumerate(sites) for k, q in enumerate(site.qubits)
    )
    qubits, columns, digits = np.array(places).T
    if (qubits != columns).any():
        bases, outcomes = bases[:, columns] // 3**digits % 3, outcomes[..., columns] >> digits & 1
    return bases.astype(np.uint8, copy=False), outcomes.astype(np.uint8, copy=False)


def require_rounds(outcomes: NDArray[Any], stages: Sequence[Stage]) -> None:
    """Refuse rounds that do not describe these shots."""
    rows, repeats, width = outcomes.shape
    fits = sum(stage.shots for stage in stages) == rows * repeats and all(
        0 < stage.share <= 1 + 1e-9
        and 0 < stage.unit <= stage.shots
        and stage.unit % repeats == stage.shots % stage.unit == 0
        and (stage.planned is None or (stage.planned.ndim == 2 and stage.planned.shape[1] >= width))
        for stage in stages
    )
    if not fits:
        raise InputError(f"The rounds do not fit {rows} settings of {repeats} shots.")


def axis_sites(axes: RealArray) -> tuple[list[LocalPOVM], NDArray[Any]]:
    """Return local POVMs whose bases are the ``axes`` that occur, and each setting's bases."""
    local_povms, columns = [], []
    _, firsts, setting, repeats = np.unique(axes, True, True, True, axis=0)
    flattened = 2 * len(firsts) <= len(axes)
    if not flattened:
        firsts = setting = np.arange(len(axes))
    for qubit, qubit_axes in enumerate(axes.swapaxes(0, 1)):
        distinct, drawn = np.unique(qubit_axes, axis=0, return_inverse=True)
        if len(distinct) > _MAX_LISTED_AXES:
            if flattened and np.ptp(repeats):
                raise InputError(
                    f"Settings recur from {repeats.min()} to {repeats.max()} times. Give each the "
                    "same number of shots, with bits as (settings, shots, n)."
                )
            # Canonical duals would give an axis that recurs by chance more weight per shot.
            distinct, drawn = qubit_axes[firsts], setting
        columns.append(drawn.ravel())
        local_povms.append(
            LocalPOVM.of(
                (qubit,), np.bincount(columns[-1]) / len(qubit_axes), axis_effects(distinct)
            )
        )
    return local_povms, np.stack(columns, axis=1)


def _noisy_povm(
    qubits: tuple[int, ...], shares: Sequence[Any], povms: Mapping[str, POVM]
) -> LocalPOVM:
    labels = ["".join(letters) for letters in itertools.product("XYZ", repeat=len(qubits))]
    if not isinstance(povms, Mapping) or set(povms) != set(labels):
        raise InputError(
            f"povms[{qubits}] must map each of the {len(labels)} bases, {labels[0]!r} to "
            f"{labels[-1]!r}, to its POVM."
        )
    real = RandomizedMeasurement(povms[label] for label in labels).effects
    ideal = np.array([pauli_basis(label).effects for label in labels])
    if real.shape != ideal.shape:
        raise InputError(f"povms[{qubits}] needs effects of shape {ideal.shape[1:]}.")
    probabilities = np.prod(list(itertools.product(*reversed(shares))), axis=1)
    return LocalPOVM.of(qubits, probabilities, ideal).measured_as(real)
