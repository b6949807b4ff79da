"""Where errors come from, and the one place where they become variances.

A source is some data, such as a state's shots or one qubit's calibration. Its error modes are
independent, and a value's shift by a mode is how far one standard deviation of it moves the value.
"""

import hashlib
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.uncertainty._allowances import beyond_noise


class Role(IntEnum):
    """What kind of error a mode is, and so which shots lower it."""

    # Counts of a calibration: of its whole design, or of the eigenstates of one basis.
    DESIGN, X_POLES, Y_POLES, Z_POLES = range(4)
    # Those of a twirl's calibration.
    TWIRL = 4
    # Those of the probes of Bell-type bases, whose calibration has no poles of X besides.
    PAIRS = X_POLES
    # What no shots of this run lower, such as the uncertainty of a population that was given.
    FIXED = 5
    # The edge of a gauge. One cause can put every qubit at its edge, so these add up unsquared.
    BOUND = 6
    # The change that a check of the calibration found, its noise from the check's own shots, and
    # its noise from the calibration's, which the value has too.
    DRIFT, CHECK_NOISE, SHARED_NOISE = 7, 8, 9
    STATE = 10
    # What faint tilts can do, and the least error that their noise allows. Their signs are unknown,
    # so those of different states add up unsquared.
    TILT, FLOOR = 11, 12


GROWING = slice(Role.DESIGN, Role.FIXED)
CHECKS = slice(Role.DRIFT, Role.STATE)


@dataclass(eq=False)
class ErrorSource:
    """Some data, with their error modes.

    Attributes:
        data: What tells it from every other source, also in a copy. Without any, it is unique.
        roles: That of each mode, or one for all.
        earlier: The sources whose shots it includes, each with the correlation between their modes
            and its own: one number, one for each mode, or a matrix.
        lookalike: What it shares with sources that may or may not be the same data.
        owner: An object whose id is among the data, and so must live as long.
        family: For faint tilts, what tells their calibration from others.
        hides: The keys of the sources that are lost in it, or ``None`` if even those are lost.
    """

    data: tuple[Any, ...] = ()
    roles: IntArray | Role = Role.DESIGN
    earlier: list[tuple["ErrorSource", Any]] = field(default_factory=list)
    lookalike: bytes | None = None
    owner: object = None
    family: bytes = b""
    hides: frozenset[bytes] | None = frozenset()

    @cached_property
    def key(self) -> bytes:
        """A digest of the data."""
        return digest(self.data) if self.data else os.urandom(16)

    @property
    def first_key(self) -> bytes:
        """The key that it had before its counts grew."""
        return self.earlier[0][0].key if self.earlier else self.key

    def includes(self, older: "ErrorSource", correlation: Any) -> None:
        """Note that these data are those of ``older`` and more."""
        chain = [(source, _chained(weight, correlation)) for source, weight in older.earlier]
        self.earlier = [*chain, (older, correlation)]


# For each source, the shifts of some values by its modes, of shape (values, modes).
Shifts: TypeAlias = dict[ErrorSource, RealArray]
# The same for one value, by the source's key. Its modes may end early where the rest are zero.
KeyedShifts: TypeAlias = dict[bytes, tuple[ErrorSource, RealArray]]


def digest(parts: Sequence[Any]) -> bytes:
    """Digest some arrays and names."""
    total = hashlib.blake2b(digest_size=16)
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        total.update(repr(part.shape if is_array else part).encode())
        total.update(np.ascontiguousarray(part).data if is_array else b"")
    return total.digest()


def add_shifts(total: Shifts, more: Mapping[ErrorSource, RealArray]) -> Shifts:
    """Add shifts up before they are squared, since one error is common to all that it moves."""
    for source, shifts in more.items():
        total[source] = total[source] + shifts if source in total else shifts
    return total


def by_role(shifts: RealArray, roles: IntArray | Role, again: RealArray | None = None) -> RealArray:
    """Sum modes ``(..., modes)`` by their roles: as squares, but bounds and drifts as they are.

    Shifts that were found ``again`` from other shots give a product without their own noise.
    """
    middle = shifts if again is None else (shifts + again) / 2
    terms = shifts * (shifts if again is None else again)
    if isinstance(roles, Role):
        return terms.sum(axis=-1, keepdims=True) * (np.arange(len(Role)) == roles)
    terms = np.where(
        roles == Role.BOUND, np.abs(middle), np.where(roles == Role.DRIFT, middle, terms)
    )
    return (terms[..., None, :] @ np.eye(len(Role))[roles])[..., 0, :]


def calibration_variance(sums: RealArray) -> RealArray:
    """Return the variance that a calibration's part in ``by_role`` amounts to."""
    return sums[..., : Role.BOUND].sum(axis=-1).clip(0) + sums[..., Role.BOUND] ** 2


def drift_variance(sums: RealArray) -> RealArray:
    """Return what a check in ``by_role`` adds to a variance that holds the calibration's noise."""
    drifts, noise, shared = np.moveaxis(sums[..., CHECKS], -1, 0)
    return (beyond_noise(drifts**2, noise.clip(0)) - shared).clip(0) if drifts.any() else 0 * drifts


def variances(errors: KeyedShifts) -> tuple[float, float]:
    """Return one value's variance from the state's shots, and from calibrations."""
    sums, bounds = np.zeros(len(Role)), defaultdict[bytes, float](float)
    tilts = defaultdict[tuple[Role, bytes], float](float)
    for source, shifts in errors.values():
        if source.roles is Role.TILT or source.roles is Role.FLOOR:
            tilts[source.roles, source.family] += float(np.linalg.norm(shifts))
            continue
        sums += by_role(shifts, source.roles)
        # A gauge stays what it is when its counts grow.
        bounds[source.first_key] += float(np.sum(shifts * (source.roles == Role.BOUND)))
        for older, correlation in source.earlier:
            if older.key in errors:
                before = _seen_by(errors[older.key][1], correlation)
                sums[0] += 2 * before @ (shifts * (source.roles != Role.BOUND))[: len(before)]
    sums[Role.BOUND] = sum(map(abs, bounds.values()))
    for (role, _), size in tilts.items():
        sums[role] += size**2
    least = sums[Role.FLOOR] - sums[Role.STATE]
    calibration = max(calibration_variance(sums) + sums[Role.TILT], least) + drift_variance(sums)
    return float(sums[Role.STATE]), float(calibration)


def covariances(values: Sequence[KeyedShifts]) -> RealArray:
    """Return the covariance matrix of some values, as far as they share sources."""
    users = defaultdict[bytes, list[int]](list)
    for place, errors in enumerate(values):
        for key in errors:
            users[key].append(place)

    def stacked(key: bytes) -> RealArray:
        return np.array([values[place][key][1] for place in users[key]])

    matrix, bounds = np.zeros((len(values),) * 2), np.zeros(len(values))
    for key, places in users.items():
        source, shifts = values[places[0]][key][0], stacked(key)
        shifts *= np.logical_not(np.isin(source.roles, [*list(Role)[CHECKS], Role.FLOOR]))
        if np.any(is_bound := source.roles == Role.BOUND):
            bounds[places] += shifts @ is_bound
            shifts *= np.logical_not(is_bound)
        matrix[np.ix_(places, places)] += shifts @ shifts.T
        for older, correlation in source.earlier:
            if older.key in users:
                before = _seen_by(stacked(older.key), correlation)
                shared = before @ shifts[:, : before.shape[1]].T
                matrix[np.ix_(users[older.key], places)] += shared
                matrix[np.ix_(places, users[older.key])] += shared.T
    return matrix + np.outer(bounds, bounds)


def _seen_by(shifts: RealArray, correlation: Any) -> RealArray:
    return shifts @ correlation if np.ndim(correlation) == 2 else shifts * correlation


def _chained(first: Any, second: Any) -> Any:
    return first @ second if np.ndim(second) == 2 else first * second
