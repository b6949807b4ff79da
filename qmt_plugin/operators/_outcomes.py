"""Names of outcomes, in Qiskit's bit order."""

import re
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import IntArray


def bit_count(size: int) -> int | None:
    """Return ``n`` if ``size`` is ``2**n`` with ``n >= 1``, and otherwise ``None``."""
    return size.bit_length() - 1 if size > 1 and size & (size - 1) == 0 else None


def default_labels(size: int) -> tuple[str, ...]:
    """Label outcomes by bit strings if their number is a power of two, and else by numbers."""
    bits = bit_count(size)
    return tuple(format(index, f"0{bits}b" if bits else "d") for index in range(size))


def outcome_index(key: object, num_bits: int) -> int:
    """Return the outcome that a key of a counts dictionary stands for.

    Args:
        key: An integer, a hex string, or a bit string with clbit 0 rightmost, in which spaces
            may separate registers.
        num_bits: The number of clbits.
    """
    text = key.replace(" ", "").lower() if isinstance(key, str) else ""
    if isinstance(key, Integral):
        index = int(key)
    elif re.fullmatch("0x[0-9a-f]+", text):
        index = int(text, 16)
    elif re.fullmatch("[01]+", text):
        if len(text) > num_bits:
            raise InputError(
                f"Outcome {key!r} has {len(text)} bits, but {num_bits} are measured. The outcomes "
                "are wider than the measured qubits, as from a second register or a whole device. "
                "Name a qubit for every bit, or sum over the other bits."
            )
        index = int(text, 2)
    else:
        raise InputError(f"Outcome {key!r} is not a bit string, a hex string or an integer.")
    if not 0 <= index < 2**num_bits:
        raise InputError(f"Outcome {key!r} does not fit in the {num_bits} measured bits.")
    return index


def distinct(settings: NDArray[Any]) -> tuple[IntArray, IntArray]:
    """Merge the equal lines of a table, so that each is loaded once.

    Returns:
        The first line of each kind, and the kind of each line. Kinds are numbered as they first
        appear: sorted, they would let a device's drift pass for an effect of the setting.
    """
    table = np.ascontiguousarray(settings)
    keys = table.view(np.dtype((np.void, table.itemsize * table.shape[1]))).ravel()
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[kinds]
