"""Shots that were taken under random circuits, with flipped bits or with signs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from qmt_plugin.base._checks import real_array
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Bits
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._measured_axes import perfect_detectors
from qmt_plugin.estimation._shots import Stage, StateShots
from qmt_plugin.estimation.chosen._estimator import ChosenEstimator
from qmt_plugin.operators._observables import PauliSum

_FLIPS, _SIGNS, _Z = "measurement_flips.", "pauli_signs", 3


def is_executor_item(counts: object) -> bool:
    """Tell the arrays that IBM's executor returns for one item from a dictionary of counts."""
    values = counts.values() if isinstance(counts, Mapping) else ()
    return bool(values) and all(np.ndim(array) >= 2 for array in values)


class RandomisedShots(NamedTuple):
    """Bits of shape ``(randomisations, shots, columns)``: as read, their flips, and the sign.

    A flip or a sign multiplies a string's value, as a perfectly read qubit with a Z would.
    """

    bits: Bits

    @classmethod
    def of(cls, counts: Any, signs: Any, width: int) -> Self:
        """Read an executor's arrays, or one array of bits, with any signs."""
        flips: Any = np.zeros(width, dtype=bool)
        if is_executor_item(counts):
            names = [name for name in counts if not name.startswith(_FLIPS) and name != _SIGNS]
            if len(names) != 1:
                raise InputError(f"counts has the arrays {list(counts)}; keep one register's.")
            if _SIGNS in counts and signs is None:
                raise InputError(
                    f"counts has {_SIGNS}. Give their product in each randomisation as signs=, and "
                    "multiply the estimate by the cancellation's gamma."
                )
            counts, flips = counts[names[0]], np.asarray(counts.get(_FLIPS + names[0], flips))
            if np.ndim(counts) == 3 and flips.ndim == 1 and signs is None:
                raise InputError(
                    "Without flips or signs, the first axis may be a sweep or randomisations. For "
                    "a sweep give the array itself, and else give signs of 1."
                )
        bits = np.asarray(counts)
        if (
            bits.dtype != bool
            or bits.ndim not in (2, 3)
            or bits.shape[-1] != width
            or not bits.size
        ):
            raise InputError(
                f"Shots with flips or signs must be booleans of shape (shots, {width}) or "
                f"(randomisations, shots, {width}), not {bits.dtype} of shape {bits.shape}."
            )
        values = np.ones(len(bits)) if signs is None else real_array(signs, "signs")
        if values.shape not in (bits.shape[:1], bits.shape[:-1]) or (np.abs(values) != 1).any():
            raise InputError(
                f"signs must be 1 or -1, in the shape {bits.shape[:1]} or {bits.shape[:-1]}. "
                "Multiply the estimate by any common weight."
            )
        if flips.dtype != bool or flips.shape not in ((width,), (*bits.shape[:-2], 1, width)):
            raise InputError(f"The flips have shape {flips.shape}, and the bits {bits.shape}.")
        negative = (values < 0).reshape(values.shape + (1,) * (bits.ndim - values.ndim))
        parts = (
            bits,
            np.broadcast_to(flips, bits.shape),
            np.broadcast_to(negative, (*bits.shape[:-1], 1)),
        )
        joined = np.concatenate(parts, axis=-1).astype(np.uint8)
        return cls(joined if joined.ndim == 3 else joined[None])

    def estimator(self, calibration: Calibration) -> ChosenEstimator:
        """Return what estimates the observables of ``widened``."""
        draws, shots, columns = self.bits.shape
        blocks: Any = [*calibration.blocks, *perfect_detectors(range(columns // 2, columns))]
        bases, numbers = np.full((draws, columns), _Z - 1, dtype=np.uint8), np.arange(draws)
        rows = self.bits.reshape(-1, columns)
        taken = StateShots(bases, 0 * numbers + shots, rows, numbers if draws > 1 else None)
        return ChosenEstimator([taken], [Stage(len(rows), shots)], Calibration(blocks))

    @staticmethod
    def widened(observables: Sequence[PauliSum]) -> list[PauliSum]:
        """Return sums of strings of Z, with a Z on each of their qubits' flips and on the sign."""
        return [
            PauliSum(
                np.pad(np.tile(observable.letters, 2), ((0, 0), (0, 1)), constant_values=_Z),
                observable.coefficients,
            )
            for observable in observables
        ]
