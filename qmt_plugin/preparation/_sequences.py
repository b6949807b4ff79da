"""The sequences of pulses and readings that tell a qubit's preparation from its detector.

A digit ``k`` is the pulse of phase ``k π/2``, and ``M`` is a reading, in the order of time. Reading
twice follows Khan, Norris and Viola, arXiv:2509.19448.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from qmt_plugin.base._types import RealArray
from qmt_plugin.preparation._pulses import QUARTER, pulse_matrices

# The probes 0 1 + - r l.
PAULI_SEQUENCES = ("M", "00M", "1M", "3M", "2M", "0M")
# The pulses that take +X, +Y and +Z to +Z.
BASIS_PULSES = ("3", "0", "")
_PAIRS = ("22", "01", "03", "12", "10", "23", "21", "30", "32")
_AMPLIFIED = (
    "000",
    "222",
    "1" * 9,
    "3" * 11,
    "02" * 4 + "1",
    "02" * 4 + "3",
    "02" * 8,
    "13" * 8 + "11",
)
READ_ONCE = ("M", *PAULI_SEQUENCES, *(f"{pulses}M" for pulses in (*_PAIRS, *_AMPLIFIED)))
READ_TWICE = tuple(
    f"{flip * before}M{flip * after}M"
    for flip in ("00", "22")
    for before in (0, 1)
    for after in (0, 1)
)
# Two readings of a superposition agree only if the first one collapses it.
COLLAPSE_CHECK = "0MM"

# The places of the parameters. The start is z (x, y, 1). With m = ±1 for the bits 0 and 1, the last
# reading has <m> = A + B·r, and the fit holds z B, on which the gauge has no effect.
Z, LEAN, PULSE, OFFSET, AXIS = 0, slice(1, 3), slice(3, 8), 8, slice(9, 12)
# The first of two readings takes a level s to a record m and a level s' with the probability
# [1 + m A₁ + s' U + ms B₁ + ms' C + ss' D + mss' F] / 4. These are A₁, z B₁, U, D and F.
FIRST_READING = slice(12, 17)
LEAKAGE = 17
PERFECT = np.array([1.0, *[0] * 10, 1, 0, 1, 0, 1, 0, 0])

_FIRST, _LAST = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])


def phases_of(strings: Sequence[str]) -> RealArray:
    """Return strings of digits as phases, of shape ``(strings, pulses)``."""
    phases = np.full((len(strings), max(map(len, strings))), np.nan)
    for row, string in zip(phases, strings, strict=True):
        row[: len(string)] = [QUARTER * int(digit) for digit in string]
    return phases


def mirrored(sequence: str) -> str:
    """Return a sequence with every pulse reversed."""
    return sequence.translate(str.maketrans("0123", "2301"))


def start(parameters: RealArray) -> RealArray:
    """Return the Bloch vector in which a qubit starts."""
    return parameters[..., Z, None] * _direction(parameters)


def chances_of_one(parameters: RealArray, bloch: RealArray, *, leaks: bool) -> RealArray:
    """Return the chance that each of the states ``(count, 3)`` reads 1, with or without leakage."""
    means = (
        parameters[..., OFFSET, None] + parameters[..., AXIS] @ bloch.T / parameters[..., Z, None]
    )
    leakage = parameters[..., LEAKAGE, None] * leaks
    return leakage + (1 - leakage) * (1 - means) / 2


def gauge_half_width(parameters: RealArray) -> RealArray:
    """Return how far the population can be off, given how often a reading excites ``|0>``."""
    _, contrast, drift, survival, _ = np.moveaxis(parameters[..., FIRST_READING], -1, 0)
    return parameters[..., Z] ** 2 * (1 - survival - drift) / (4 * np.abs(contrast).clip(1e-3))


def probabilities(parameters: RealArray, sequences: Sequence[str]) -> RealArray:
    """Return those of ``2 × first + last``, of shape ``(..., sequences, 4)``.

    A sequence with one reading has ``first = 0``. One more parameter, if there is any, is the
    agreement of two readings that a leaked qubit loses where it does not always read 1.
    """
    pulses = pulse_matrices(parameters[..., None, PULSE], phases_of(["0123"])[0])
    origins = {"start": _direction(parameters), "pole": np.array([0.0, 0, 1])}

    @cache
    def played(origin: str, string: str) -> RealArray:
        if not string:
            return origins[origin]
        return np.einsum(
            "...ab,...b->...a", pulses[..., int(string[-1]), :, :], played(origin, string[:-1])
        )

    z, offset, axis = parameters[..., Z], parameters[..., OFFSET], parameters[..., AXIS]
    first_offset, contrast, drift, survival, triple = np.moveaxis(
        parameters[..., FIRST_READING], -1, 0
    )
    # This fixes the gauge. It is exact for a qubit that decays at any time during the reading.
    agreement = contrast / z + first_offset - triple
    moments = np.empty((3, *z.shape, len(sequences)))
    for column, sequence in enumerate(sequences):
        before, *after = sequence.split("M")[:-1]
        state = played("start", before)
        if not after:
            last = offset + np.vecdot(axis, state)
            moments[..., column] = np.ones_like(z), last, last
            continue
        level, gain = state[..., 2], np.vecdot(axis, played("pole", after[0])) / z
        first = first_offset + level * contrast
        last = offset + gain * (drift + level * z * survival)
        moments[..., column] = first, last, offset * first + gain * (agreement + level * z * triple)
    chances = (1 + np.moveaxis(moments, 0, -1) @ np.array([_FIRST, _LAST, _FIRST * _LAST])) / 4
    leaked = np.eye(4)[[3 if sequence.count("M") > 1 else 1 for sequence in sequences]]
    chances += parameters[..., LEAKAGE, None, None] * (leaked - chances)
    lost = parameters[..., len(PERFECT) :].sum(axis=-1)[..., None, None]
    return chances - lost * np.outer(leaked[:, 3], _FIRST * _LAST) / 4


def _direction(parameters: RealArray) -> RealArray:
    return np.concatenate([parameters[..., LEAN], np.ones_like(parameters[..., :1])], axis=-1)
