"""The shots in the folder of one of Qibocal's readout protocols, as assignment matrices."""

import io
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import index_array, qubit_name, real_array
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import decode, parsing, reading
from qmt_plugin.base._types import Group, IntArray
from qmt_plugin.io.tables._kinds import kind_of
from qmt_plugin.readout._assignment import Assignment
from qmt_plugin.readout._points import read_points
from qmt_plugin.readout._qubits import LARGEST_CLUSTER

# One order of a matrix's bits must beat the other by this much contrast, and beyond noise.
_CLEAR_CONTRAST = 0.2
_CLEAR_SIGMAS = 6
_MOST_SHOTS = 2**53
QUTRITS = "qutrit_classification"


@dataclass(frozen=True)
class Action:
    """The folder that one run of a readout protocol wrote."""

    folder: Path
    operation: str

    @cached_property
    def arrays(self) -> dict[Any, NDArray[Any]]:
        """The raw data, by their decoded keys."""
        with reading(self.folder / "data.npz") as content, parsing("an archive of plain arrays"):
            if kind_of(content) != "numpy":
                raise InputError("This is not the NumPy archive that Qibocal writes.")
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                return {_key(name): archive[name] for name in archive.files}

    @property
    def targets(self) -> list[Group]:
        """The qubits of each matrix."""
        keys = [key if isinstance(key, tuple) else (key,) for key in self.arrays]
        if not keys or not all(keys):
            raise InputError(f"{self.folder}: The action has no data; run it again.")
        width = None if self.operation == "readout_mitigation_matrix" else 1
        return list(dict.fromkeys(tuple(map(qubit_name, key[:width])) for key in keys))

    def assignments(self, group: Group) -> list[Assignment]:
        """Return the matrix of one target, or those of its qubits if it is too large."""
        try:
            with parsing(f"the output of {self.operation} in a layout that is known"):
                counts = _COUNTS[self.operation](self, group)
            if not counts.sum(axis=1).all():
                raise InputError("One of the prepared states has no shots; run it again.")
        except InputError as error:
            raise InputError(f"{self.folder}, target {list(group)}: {error}") from None
        if len(group) <= LARGEST_CLUSTER:
            return [Assignment.counted(group, counts)]
        sides = np.eye(2, dtype=np.int64)[_bits(len(group)).T]
        return [
            Assignment.counted((qubit,), side.T @ counts @ side)
            for qubit, side in zip(group, sides, strict=True)
        ]

    def points(self, group: Group) -> list[Assignment]:
        """Return the IQ points of one target."""
        try:
            with parsing(f"the output of {self.operation} in a layout that is known"):
                found = read_points({group[0]: _points(self, group)})
        except InputError as error:
            raise InputError(f"{self.folder}, target {list(group)}: {error}") from None
        return [Assignment.of_points(*pair) for pair in found.items()]

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What was stored beside the raw data."""
        return _fields(self.folder / "data.json")

    @cached_property
    def results(self) -> dict[str, Any]:
        """What Qibocal fitted."""
        if not (self.folder / "results.json").is_file():
            raise InputError("No threshold has been fitted to these shots; run qq fit first.")
        return _fields(self.folder / "results.json")


def _fields(file: Path) -> dict[str, Any]:
    with reading(file) as content, parsing("Qibocal's JSON"):
        fields: dict[str, Any] = json.loads(
            decode(content), object_pairs_hook=lambda pairs: {_key(k): v for k, v in pairs}
        )
    return fields


def _key(text: str) -> Any:
    """Decode a key, which in all of Qibocal's files is itself JSON."""
    key = json.loads(text)
    return tuple(key) if isinstance(key, list) else key


def _points(action: Action, group: Group) -> list[Any]:
    if action.operation == "readout_mitigation_matrix" or "samples" in action.settings:
        raise InputError(f"This output of {action.operation} holds no IQ points.")
    (qubit,) = group
    if action.operation == "readout_characterization":
        return [action.arrays[qubit, state, 0].reshape(-1, 2) for state in (0, 1)]
    shots = action.arrays[qubit]
    points, levels = shots["i"] + 1j * shots["q"], index_array(shots["state"], "state", 3)
    return [points[levels == level] for level in range(2 + (action.operation == QUTRITS))]


def _classification(action: Action, group: Group) -> IntArray:
    (qubit,) = group
    shots, fit = action.arrays[qubit], action.results
    ones = _classified(shots["i"], shots["q"], fit["rotation_angle"], fit["threshold"], qubit)
    return np.bincount(2 * index_array(shots["state"], "state", 2) + ones, minlength=4).reshape(
        2, 2
    )


def _characterization(action: Action, group: Group) -> IntArray:
    (qubit,), settings = group, action.settings

    def first_reading(state: int) -> NDArray[Any]:
        # Later readings meet whatever the first one left.
        if "samples" in settings:
            # Early releases stored the instrument's own bits, and no threshold.
            return index_array(settings["samples"][qubit, state, 0], "samples", 2).ravel()
        i, q = np.moveaxis(action.arrays[qubit, state, 0], -1, 0)
        return _classified(i, q, settings["angle"], settings["threshold"], qubit)

    return np.array([np.bincount(first_reading(state), minlength=2) for state in (0, 1)])


def _classified(i: Any, q: Any, angles: Any, thresholds: Any, qubit: Any) -> IntArray:
    if angles.get(qubit) is None or thresholds.get(qubit) is None:
        raise InputError("The qubit has no threshold; run single_shot_classification first.")
    angle, threshold = real_array([angles[qubit], thresholds[qubit]], "The angle and threshold")
    rotated = real_array(i, "i") * np.cos(angle) - real_array(q, "q") * np.sin(angle)
    return (rotated > threshold).astype(np.int64).ravel()


def _mitigation_matrix(action: Action, group: Group) -> IntArray:
    records, size = action.arrays[group], 2 ** len(group)
    if len(records) != size**2 or (records["state"] != np.arange(size**2) // size).any():
        raise InputError(f"The data do not list {size} outcomes for each of {size} states in turn.")
    counts = index_array(records["frequency"], "frequency", _MOST_SHOTS).astype(np.int64)
    bits = _bits(len(group))
    mirror = bits[:, ::-1] @ (1 << np.arange(len(group)))
    # The first target is the high bit of the prepared state. It is the low bit of the outcome in
    # Qibocal 0.2.6, and was the high bit in earlier releases, so the counts must tell.
    counts = counts.reshape(size, size)[mirror]
    if len(group) == 1 or not counts.sum(axis=1).all():
        return counts
    signs = 1 - 2 * bits
    contrasts = np.abs(signs.T @ (counts / counts.sum(axis=1, keepdims=True)) @ signs) / size
    lead = np.trace(contrasts) - np.trace(contrasts[::-1])
    if abs(lead) < max(_CLEAR_CONTRAST, _CLEAR_SIGMAS * np.sqrt(2 * len(group) / counts.sum())):
        raise InputError(
            "The outcomes hardly follow the prepared states, so they do not show which bit is "
            "which qubit's, and Qibocal's releases differ in that. Tune the readout, or take more "
            "shots."
        )
    return counts if lead > 0 else counts[:, mirror]


def _bits(width: int) -> IntArray:
    return np.arange(2**width)[:, None] >> np.arange(width) & 1


# Each gives a target's ``counts[prepared, read]``, with its first qubit as bit 0.
_COUNTS: dict[str, Callable[[Action, Group], IntArray]] = {
    "readout_characterization": _characterization,
    "readout_mitigation_matrix": _mitigation_matrix,
    "single_shot_classification": _classification,
}
OPERATIONS = *_COUNTS, QUTRITS
