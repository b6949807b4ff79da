"""Strings of quarter turns, as they act on Bloch vectors.

A pulse of phase ``φ`` is meant to be ``Rz(φ) SX Rz(-φ)``. A string is an array of phases in the
order of time, in which NaN plays nothing.
"""

import numpy as np

from qmt_plugin.base._types import RealArray

QUARTER = np.pi / 2
# The probes 0 1 + - r l.
PAULI_PHASES = QUARTER * np.array([[np.nan, 0, 1, 3, 2, 0], [np.nan, 0, *[np.nan] * 4]]).T

_SAME_ANGLE = 1e-9


def probe_phases(bloch: RealArray) -> RealArray:
    """Return the shortest strings ``(..., 2)`` that take +Z to unit vectors ``(..., 3)``."""
    x, y, z = np.moveaxis(bloch, -1, 0)
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    phases = np.stack([azimuth + polar, azimuth + np.pi], axis=-1)
    phases[polar < _SAME_ANGLE] = PAULI_PHASES[0]
    phases[polar > np.pi - _SAME_ANGLE] = PAULI_PHASES[1]
    phases[np.abs(polar - QUARTER) < _SAME_ANGLE, 1] = np.nan
    return phases % (2 * np.pi)


def pulse_matrices(errors: RealArray, phases: RealArray) -> RealArray:
    """Return ``(1 - λ) Rz(φ + δ/2) Rx(π/2 + ε + a cos φ + b sin φ) Rz(δ/2 - φ)``.

    Args:
        errors: ``ε, δ, λ, a, b`` along the last axis. The other axes broadcast with ``phases``.
        phases: One for each pulse.
    """
    excess, detuning, loss, along_x, along_y = np.moveaxis(errors, -1, 0)
    phase = np.nan_to_num(phases)
    angle = QUARTER + excess + along_x * np.cos(phase) + along_y * np.sin(phase)
    turned = _about(2, phase + detuning / 2) @ _about(0, angle) @ _about(2, detuning / 2 - phase)
    return np.where(
        np.isnan(phases)[..., None, None], np.eye(3), (1 - loss)[..., None, None] * turned
    )


def string_matrices(errors: RealArray, strings: RealArray) -> RealArray:
    """Return what each of ``strings[..., pulse]`` does, for each of ``errors[..., 5]``.

    The axes of the errors come first, then those of the strings, and last those of the matrices.
    """
    pulses = pulse_matrices(errors.reshape(*errors.shape[:-1], *[1] * strings.ndim, -1), strings)
    product = pulses[..., 0, :, :]
    for later in range(1, strings.shape[-1]):
        product = pulses[..., later, :, :] @ product
    return product


def _about(axis: int, angles: RealArray) -> RealArray:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrices = np.zeros((*np.shape(angles), 3, 3))
    matrices[..., axis, axis] = 1
    matrices[..., first, first] = matrices[..., second, second] = np.cos(angles)
    matrices[..., second, first] = np.sin(angles)
    matrices[..., first, second] = -np.sin(angles)
    return matrices
