"""The shots of one circuit, from whatever an SDK returned. Types are told by their attributes."""

import sys
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import whole_number
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import IntArray
from qmt_plugin.operators._outcomes import outcome_index
from qmt_plugin.readout._qibo_results import register_shots, result_shots


@dataclass(frozen=True, eq=False)
class Shots:
    """Outcomes, and how often each occurred.

    Attributes:
        bits: Zeros and ones of shape ``(outcomes, clbits)``. Column ``k`` is clbit ``k``.
        counts: A positive number for each outcome.
    """

    bits: NDArray[np.uint8]
    counts: IntArray

    @classmethod
    def merged(cls, bits: NDArray[Any], counts: IntArray | None = None) -> Self:
        """Return the shots with each outcome listed once."""
        packed = np.packbits(bits, axis=1, bitorder="little")
        # Numbers sort several times faster than strings of bytes.
        rows = np.zeros((len(packed), max(8, packed.shape[1])), dtype=np.uint8)
        rows[:, : packed.shape[1]] = packed
        keys = rows.view(np.uint64 if rows.shape[1] == 8 else (np.void, rows.shape[1])).ravel()
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        return cls(bits[first].astype(np.uint8), np.bincount(kinds, counts).astype(np.int64))

    def __add__(self, other: "Shots") -> "Shots":
        return self.merged(np.vstack([self.bits, other.bits]), np.append(self.counts, other.counts))

    @property
    def total(self) -> int:
        """The number of shots."""
        return int(self.counts.sum())


def read_shots(counts: Any, num_clbits: int, qubits: object = None) -> Shots:
    """Read a dictionary of counts, a ``BitArray``, the result of a PUB, or a Qibo result."""
    if hasattr(counts, "join_data"):
        counts = counts.join_data()
    if isinstance(counts, np.ndarray) and counts.dtype.kind == "c":
        raise InputError(
            "These are IQ points, and bits are needed here. Calibrate with iq=True, or with "
            "ReadoutModel.from_iq, for a model that weighs points."
        )
    if hasattr(counts, "num_bits") and hasattr(counts, "array"):
        if counts.size != 1:
            raise InputError(
                f"The BitArray holds {counts.size} circuits; index it, and give one at a time."
            )
        bits = unpacked(counts).reshape(counts.num_shots, counts.num_bits)
    elif is_bit_table(counts):
        bits = counts
    elif hasattr(counts, "samples") and hasattr(counts, "frequencies"):
        bits = qibo_samples(counts)
    elif isinstance(counts, Mapping):
        if getattr(qubits, "from_qibo", False) and num_clbits > 1:
            raise InputError(
                "The circuit is Qibo's, and a dictionary does not show its bit order. Give the "
                "Qibo result itself."
            )
        if isinstance(counts, Counter) and "qibo" in sys.modules and num_clbits > 1:
            warn(
                "counts is a Counter, and is read with clbit 0 rightmost. Qibo's frequencies() "
                "have the other order: give the Qibo result itself. If the keys are in Qiskit's "
                "order, give dict(counts)."
            )
        return from_counts(counts, num_clbits)
    else:
        raise InputError(
            f"counts has type {type(counts).__name__}; give one circuit's dictionary of counts, "
            "its BitArray, or its Qibo result."
        )
    if bits.shape[1] != num_clbits or not len(bits):
        raise InputError(
            f"counts has {len(bits)} shots of {bits.shape[1]} bits, and qubits has {num_clbits} "
            "entries; give some shots, and the physical qubit behind each of their bits."
        )
    return Shots.merged(bits.astype(np.uint8, copy=False))


def is_bit_table(counts: Any) -> bool:
    """Tell whether counts are booleans ``(shots, clbits)``, as IBM's executor gives them."""
    return isinstance(counts, np.ndarray) and counts.dtype == bool and counts.ndim == 2


def unpacked(bit_array: Any) -> NDArray[np.uint8]:
    """Return the bits of a ``BitArray``, of shape ``(..., shots, clbits)`` with clbit 0 first."""
    packed = bit_array.array[..., ::-1]
    return np.unpackbits(packed, axis=-1, count=bit_array.num_bits, bitorder="little")


def qibo_samples(result: Any) -> NDArray[np.uint8]:
    """Return a Qibo result's own shots, of shape ``(shots, bits)`` in the order measured.

    Neither the result nor its circuit changes. Shots that a simulator has yet to draw are drawn
    from the backend's random stream, as Qibo would, and every call gives one read-only array.

    Raises:
        InputError: The shots may be those of another run of the same ``M`` gate.
    """
    return result_shots(result) if hasattr(result, "measurements") else register_shots(result)


def qibo_order(counts: object) -> list[int] | None:
    """Return the wire behind each bit of a Qibo result, and ``None`` for any other counts."""
    gates = getattr(counts, "measurements", None)
    return None if gates is None else [wire for gate in gates for wire in gate.target_qubits]


def from_counts(counts: Mapping[Any, Any], num_clbits: int) -> Shots:
    """Read a dictionary whose keys have clbit 0 rightmost."""
    keys, values = list(counts), list(counts.values())
    if set(map(type, values)) - {int, np.int64} or min(values, default=0) < 0:
        values = [whole_number(counts[key], f"The count of {key!r}", minimum=0) for key in keys]
    if not 0 < sum(map(int, values)) < 2**53:
        raise InputError(f"counts holds {sum(map(int, values))} shots; give from 1 to 2^53.")
    numbers = np.array(values, dtype=np.int64)
    seen = numbers > 0
    if set(map(type, keys)) == {str} and set(map(len, keys)) == {num_clbits}:
        text = np.frombuffer("".join(keys).encode(errors="replace"), dtype=np.uint8) - ord("0")
        if text.max() <= 1:
            return Shots(text.reshape(-1, num_clbits)[seen, ::-1], numbers[seen])
    words = [
        key.replace(" ", "") for key in keys if isinstance(key, str) and "x" not in key.lower()
    ]
    if padded := [w for w in words if 1 < len(w) < num_clbits and w.startswith("0")]:
        raise InputError(
            f"Outcome {padded[0]!r} has {len(padded[0])} bits, leading zeros included, and qubits "
            f"has {num_clbits} entries. Give the physical qubit behind each of its bits."
        )
    size = -(-num_clbits // 8)
    packed = b"".join(outcome_index(key, num_clbits).to_bytes(size, "little") for key in keys)
    rows = np.frombuffer(packed, dtype=np.uint8).reshape(-1, size)[seen]
    bits = np.unpackbits(rows, axis=1, count=num_clbits, bitorder="little")
    return Shots.merged(bits, numbers[seen])
