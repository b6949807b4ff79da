"""IQ points as users give them, for a calibration or for a circuit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qmt_plugin.base._checks import is_iterable, listed, qubit_name
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, Qubit
from qmt_plugin.detectors._level_duals import FOLDS

# Every fold needs a few points of each level.
FEWEST_POINTS = 2 * FOLDS
_SHAPE = "Give a complex array (levels, shots), for two or three levels."


def read_points(given: object) -> dict[Qubit, tuple[ComplexArray, ...]]:
    """Read ``{qubit: points}``. Levels may differ in their shots, and a point be two numbers."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"points must be a dictionary by physical qubit. {_SHAPE}")
    return {qubit_name(qubit): _levels(clouds, qubit) for qubit, clouds in given.items()}


def _levels(given: Any, qubit: object) -> tuple[ComplexArray, ...]:
    name = f"The IQ points of qubit {qubit!r}"
    is_list = is_iterable(given) and not isinstance(given, Mapping | str | bytes)
    rows = listed(given, name, 2**31) if is_list else []
    if len(rows) not in (2, 3):
        hint = " They may be transposed." if len(rows) > 3 else ""
        raise InputError(f"{name} have {len(rows)} rows. {_SHAPE}{hint}")
    levels = []
    for level, row in enumerate(rows):
        require_unmasked(row, name)
        try:
            points = np.asarray(row)
            is_pair = points.dtype.kind in "fiu" and points.shape[1:] == (2,)
        except ValueError:
            points, is_pair = np.zeros((0, 0)), False
        if not is_pair and (points.ndim != 1 or points.dtype.kind not in "cf"):
            raise InputError(f"{name} are no list of points for level {level}. {_SHAPE}")
        points = np.array(points @ [1, 1j] if is_pair else points, dtype=complex)
        if len(points) < FEWEST_POINTS:
            raise InputError(
                f"{name} have {len(points)} shots of level {level}; give at least {FEWEST_POINTS}."
            )
        require_finite(points, f"{name}, of level {level},")
        levels.append(points)
    return tuple(levels)


def require_finite(points: ComplexArray, name: str) -> None:
    """Refuse points that an instrument lost."""
    with np.errstate(all="ignore"):
        is_tame = np.isfinite(flat := points.ravel("K")).all() and abs(flat.sum()) < 1e150
    if not is_tame:
        bad = np.argwhere(~(np.abs(points) < 1e140))
        raise InputError(
            f"{name} are NaN or infinite in {len(bad):,} places, first in shot {bad[0, 0]}. Leave "
            "those shots out, if their loss does not depend on the qubit's state."
        )


def require_unmasked(shots: object, name: str) -> None:
    """Refuse an array with masked entries, which NumPy would silently read as something else."""
    if isinstance(shots, np.ndarray) and np.any(getattr(shots, "mask", False)):
        raise InputError(f"{name} have masked entries; leave those shots out.")


def are_points(given: object) -> bool:
    """Tell IQ points from counts."""
    return isinstance(given, np.ndarray) and given.dtype.kind == "c"


def by_level(
    qubits: Sequence[Qubit], levels: Any, points: Sequence[ComplexArray]
) -> dict[Qubit, list[ComplexArray]]:
    """Sort the points ``(shots, qubits)`` of circuits that prepared ``levels[circuit, qubit]``."""
    return {
        qubit: [
            np.concatenate(
                [
                    np.zeros(0, complex),
                    *(
                        shots[:, k]
                        for shots, row in zip(points, levels, strict=True)
                        if row[k] == level
                    ),
                ]
            )
            for level in range(np.max(levels) + 1)
        ]
        for k, qubit in enumerate(qubits)
    }
