"""A number with its error bar, which knows what it shares with others."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from qmt_plugin.base._checks import listed
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import RealArray
from qmt_plugin.uncertainty._sources import (
    ErrorSource,
    KeyedShifts,
    Role,
    Shifts,
    covariances,
    variances,
)

# A derivative is taken over this share of an error bar, and over at least this share of the value.
_STEP, _LEAST_STEP = 0.01, 1e-9
# The second order may reach this share of the first, as for a divisor four error bars from zero.
_STRAIGHT = 0.25


class Derivation(NamedTuple):
    """How the errors of some estimates are found, once they are asked for.

    Attributes:
        shifts: Gives those of one estimate, by its number.
        sources: Gives all that any of them may depend on, at far less cost.
    """

    shifts: Callable[[int], Shifts]
    sources: Callable[[], Iterable[ErrorSource]]


class _Remainder(ErrorSource):
    """The part of an error bar that no other estimate is known to share."""


@dataclass(frozen=True)
class Estimate:
    """An estimate with one standard error.

    Estimates and numbers combine with ``+ - * /``, to first order. Shots and calibrations that two
    estimates share count, so their errors may cancel. One that you type in is independent of all
    others. One that was saved or pickled no longer knows what it shares: combined with another that
    may share something, it gives a warning and the widest error bar that is possible.

    Attributes:
        value: The estimate.
        stderr: Its standard error, that of the calibration included.
        calibration_stderr: The calibration's part, in quadrature. More shots of the state do not
            shrink it.

    Example:
        >>> energy = qmt.Estimate(-1.13728, 0.0042)
        >>> print(energy)
        -1.1373 ± 0.0042
        >>> float(energy)
        -1.13728
        >>> print(qmt.Estimate(-0.5316, 0.0056) - energy, 3 * energy - energy, sep=", ")
        0.6057 ± 0.0070, -2.2746 ± 0.0084
    """

    value: float
    stderr: float
    calibration_stderr: float = 0.0

    @classmethod
    def _of(
        cls,
        value: float,
        stderr: float,
        calibration_stderr: float,
        origin: Derivation,
        number: int = 0,
    ) -> Self:
        estimate = cls.__new__(cls)
        vars(estimate).update(
            value=value,
            stderr=stderr,
            calibration_stderr=calibration_stderr,
            _origin=(origin, number, 1.0),
        )
        return estimate

    @classmethod
    def _shifted(
        cls, value: float, stderr: float, calibration_stderr: float, shifts: Shifts
    ) -> Self:
        """Return an estimate whose shifts are at hand."""
        origin = Derivation(lambda _: shifts, shifts.keys)
        return cls._of(float(value), float(stderr), float(calibration_stderr), origin)

    @classmethod
    def _restored(
        cls,
        value: float,
        stderr: float,
        calibration_stderr: float,
        hides: frozenset[bytes] | None = None,
    ) -> Self:
        """Return an estimate whose shifts are lost."""
        estimate = cls(value, stderr, calibration_stderr)
        vars(estimate)["_errors"] = estimate._with_remainder({}, (), hides)
        return estimate

    @cached_property
    def _errors(self) -> KeyedShifts:
        """Its shifts, whose squares sum to just its variance."""
        if "_origin" not in vars(self):
            return self._with_remainder({}, ())
        origin, number, scale = vars(self)["_origin"]
        found: KeyedShifts = {}
        for source, shifts in origin.shifts(number).items():
            if shifts.any():
                _add(found, source, scale * shifts.ravel())
        # Shifts are noisy, and the error bar leaves their noise out. An allowance that is smaller
        # than the scatter comes from the same outcomes, and so is shared as they are.
        ratios = [
            wanted / had if 2 * had > wanted else 1.0
            for wanted, had in zip(self._variances, variances(found), strict=True)
        ]
        found = {
            key: (source, shift * math.sqrt(ratios[source.roles is not Role.STATE]))
            for key, (source, shift) in found.items()
        }
        # Estimates of one observable from the same data have the same allowances too.
        whole = np.concatenate([np.zeros(1), *(shift for _, shift in found.values())])
        lead = whole[np.abs(whole).round(12).argmax()] or 1.0
        name = (*found, (whole / lead).round(6) + 0) if found else ()
        return self._with_remainder(found, name, sign=math.copysign(1, lead))

    def _without_shifts(self) -> Self:
        """Return a copy that knows only the names of its sources."""
        restore, arguments, *_ = self.__reduce__()
        return restore(*arguments)

    @property
    def _variances(self) -> tuple[float, float]:
        calibration = min(self.calibration_stderr, self.stderr) ** 2
        return (self.stderr**2 - calibration if calibration < math.inf else 0.0), calibration

    def _with_remainder(
        self,
        found: KeyedShifts,
        name: tuple[Any, ...],
        hides: frozenset[bytes] | None = frozenset(),
        sign: float = 1.0,
    ) -> KeyedShifts:
        parts = zip((Role.STATE, Role.FIXED), self._variances, variances(found), strict=True)
        errors = dict(found)
        for role, wanted, had in parts:
            if not wanted - had <= 1e-12 * had:
                source = _Remainder(name and (*name, role), role, hides=hides)
                errors[source.key] = source, np.array([sign * math.sqrt(wanted - had)])
        return errors

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if not 0 < self.stderr < math.inf:
            return f"{self.value:.6g} ± {self.stderr:g}"
        digits = min(15, max(0, 1 - math.floor(math.log10(self.stderr))))
        return f"{self.value:.{digits}f} ± {self.stderr:.{digits}f}"

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Keep the names of the sources, by which others can still be known to be independent."""
        numbers = self.value, self.stderr, self.calibration_stderr
        if "_origin" in vars(self):
            sources = list(vars(self)["_origin"][0].sources())
        else:
            sources = [source for source, _ in self._errors.values()]
            if all(isinstance(source, _Remainder) for source in sources):
                return type(self), numbers, {"_errors": self._errors}
        return type(self)._restored, (*numbers, _keys(sources))

    def __add__(self, other: "Estimate | float") -> "Estimate":
        return _binary(self, other, lambda a, b: (a + b, (1, 1)))

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return _binary(self, other, lambda a, b: (a - b, (1, -1)))

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        if isinstance(other, Estimate):
            _require_straight(self.stderr * other.stderr, [other.value, self.value], [self, other])
        return _binary(self, other, lambda a, b: (a * b, (b, a)))

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        if isinstance(other, Estimate):
            _require_straight(other.stderr**2, [other.value], [other])
        return _binary(self, other, lambda a, b: (a / b, (1 / b, -a / b**2)))

    def __neg__(self) -> "Estimate":
        return self * -1

    def __pos__(self) -> Self:
        return self

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Estimate":
        return _binary(self, other, lambda a, b: (b - a, (-1, 1)))

    def __rtruediv__(self, other: float) -> "Estimate":
        return Estimate(float(other), 0.0) / self if isinstance(other, Real) else NotImplemented


def covariance(estimates: Iterable[Estimate]) -> RealArray:
    """Return the covariance matrix of some estimates. Its diagonal is ``stderr**2``.

    Shared shots and shared calibrations count. Allowances for what no shot has shown count on the
    diagonal only.

    Warns:
        QMTWarning: If an estimate has lost what it shares with another. That entry is NaN.

    Example:
        >>> model = qmt.ReadoutModel.from_assignment({0: np.eye(2), 1: np.eye(2)})
        >>> counts = {"00": 4900, "01": 300, "11": 4800}
        >>> found = model.expectation_value(counts, ["IZ", "ZI"], [0, 1])
        >>> (1e4 * qmt.covariance(found)).round(2).tolist()
        [[1.0, 0.94], [0.94, 1.0]]
    """
    given = _checked(estimates)
    errors = [estimate._errors for estimate in given]
    with np.errstate(invalid="ignore"):
        matrix = covariances(errors)
    for first, second in _unknown_pairs(errors):
        matrix[first, second] = matrix[second, first] = np.nan
    np.fill_diagonal(matrix, [estimate.stderr**2 for estimate in given])
    return matrix


def propagate(function: Callable[..., float], estimates: Iterable[Estimate]) -> Estimate:
    """Return ``function(*values)`` with its error bar, to first order.

    Args:
        function: A smooth function of as many numbers as there are estimates, such as a fit.
        estimates: Their shared shots and calibrations count.

    Warns:
        QMTWarning: If the function bends so much within the error bars that first order fails.

    Example:
        >>> noisy = [qmt.Estimate(0.81, 0.01), qmt.Estimate(0.53, 0.01)]  # At 1 and 3 folds.
        >>> print(qmt.propagate(lambda once, thrice: (once**3 / thrice) ** 0.5, noisy))
        1.001 ± 0.021
    """
    if not (given := _checked(estimates)):
        raise InputError("estimates is empty; give one for each argument of the function.")
    if not callable(function):
        raise InputError(f"function has type {type(function).__name__}; give one of the values.")
    values = [estimate.value for estimate in given]

    def at(steps: Any = 0.0) -> float:
        point = np.add(values, steps).tolist()
        found = np.asarray(function(*point))
        if found.size != 1 or found.dtype.kind not in "fiub" or not np.isfinite(found).all():
            raise InputError(f"The function gives {found} at {point}; it must give a real number.")
        return float(found.item())

    middle, slopes, bend = at(), [0.0] * len(given), 0.0
    for place, estimate in enumerate(given):
        if estimate.stderr:
            size = abs(estimate.value)
            step = _STEP * (estimate.stderr if estimate.stderr < math.inf else size or 1)
            step = max(step, _LEAST_STEP * size)
            up, down = (at(offset * (np.arange(len(given)) == place)) for offset in (step, -step))
            slopes[place] = (up - down) / (2 * step)
            bend += abs(up + down - 2 * middle) / 2 * min(estimate.stderr / step, 1 / _STEP) ** 2
    # A product of two values bends only where both move.
    steps = _STEP * np.nan_to_num([estimate.stderr for estimate in given], posinf=0)
    together = abs(at(steps) + at(-steps) - 2 * middle) - 1e-14 * abs(middle)
    _require_straight(max(bend, together / 2 / _STEP**2), slopes, given)
    return linear(middle, slopes, given)


def linear(value: float, slopes: Sequence[float], estimates: Sequence[Estimate]) -> Estimate:
    """Return a value that depends on some estimates with these slopes."""
    terms = [
        (s, estimate)
        for s, estimate in zip(slopes, estimates, strict=True)
        if s and estimate.stderr
    ]
    if len(terms) == 1 and "_origin" in vars(terms[0][1]):
        # A change of units or an offset need not know the errors yet.
        ((slope, only),) = terms
        origin, number, scale = vars(only)["_origin"]
        scaled = Estimate(value, abs(slope) * only.stderr, abs(slope) * only.calibration_stderr)
        vars(scaled)["_origin"] = origin, number, scale * slope
        return scaled
    total: KeyedShifts = {}
    for slope, estimate in terms:
        if slope == 1 and not total:
            total = dict(estimate._errors)
            continue
        for source, shifts in estimate._errors.values():
            _add(total, source, slope * shifts)
    state, calibration = variances(total)
    sizes = [abs(slope) * estimate.stderr for slope, estimate in terms]
    unknown = _unknown_pairs([estimate._errors for _, estimate in terms])
    if worst := sum(2 * sizes[first] * sizes[second] for first, second in unknown):
        worst = min(worst, max(0.0, sum(sizes) ** 2 - state - calibration))
        hides = _keys(source for source, _ in total.values())
        _add(total, _Remainder(roles=Role.STATE, hides=hides), np.sqrt([worst]))
    found = Estimate(value, math.sqrt(state + calibration + worst), math.sqrt(calibration))
    vars(found)["_errors"] = total
    return found


def _binary(
    first: Estimate, other: Any, rule: Callable[[float, float], tuple[float, Sequence[float]]]
) -> Estimate:
    if not isinstance(other, Estimate | Real):
        return NotImplemented
    second = other if isinstance(other, Estimate) else Estimate(float(other), 0.0)
    return linear(*rule(first.value, second.value), [first, second])


def _add(total: KeyedShifts, source: ErrorSource, shifts: RealArray) -> None:
    known = total.get(source.key)
    total[source.key] = (source, shifts) if known is None else (source, known[1] + shifts)


def _checked(estimates: Iterable[Estimate]) -> list[Estimate]:
    given = listed(estimates, "estimates")
    for entry in given:
        if not isinstance(entry, Estimate):
            raise InputError(f"estimates holds a {type(entry).__name__}; give a list of Estimate.")
    return given


def _require_straight(bend: float, slopes: Sequence[float], estimates: Sequence[Estimate]) -> None:
    spread = sum(
        abs(s) * estimate.stderr for s, estimate in zip(slopes, estimates, strict=True) if s
    )
    if bend > _STRAIGHT * spread:
        warn(
            "The function bends too much within these error bars, as a ratio does whose divisor "
            "may be zero. The error bar is of first order, and does not hold. Take more shots."
        )


def _keys(sources: Iterable[ErrorSource]) -> frozenset[bytes] | None:
    """Return the keys of all data behind some sources, unless those are lost."""
    keys = set[bytes]()
    for source in sources:
        if source.hides is None:
            return None
        keys |= {source.key, *(older.key for older, _ in source.earlier)}
        keys |= source.hides | {source.lookalike or source.key}
    return frozenset(keys)


def _unknown_pairs(values: Sequence[KeyedShifts]) -> list[tuple[int, int]]:
    """Return the pairs of values that may share more than is known, and warn of any."""
    pairs = set[tuple[int, int]]()
    for first, errors in enumerate(values):
        if doubtful := [source for source, _ in errors.values() if _is_doubtful(source)]:
            pairs |= {
                (min(first, second), max(first, second))
                for second, other in enumerate(values)
                if _may_share(doubtful, errors, other)
            }
    if pairs:
        warn(
            "It is not known what these estimates share: one was saved or pickled, or they come "
            "from equal counts that may be of one run or of two. Their covariance is left open, "
            "and an error bar is the widest possible. Estimate them anew from the same objects, or "
            "declare one independent with qmt.Estimate(estimate.value, estimate.stderr)."
        )
    return sorted(pairs)


def _is_doubtful(source: ErrorSource) -> bool:
    return source.lookalike is not None or source.hides != frozenset()


def _may_share(doubtful: Sequence[ErrorSource], errors: KeyedShifts, other: KeyedShifts) -> bool:
    # What both hold under one key is known to be the same.
    hidden = _keys(source for source in doubtful if source.key not in other)
    rest = [source for key, (source, _) in other.items() if key not in errors]
    if hidden is None:
        # Only what was typed in is sure to be independent of an estimate that was saved.
        return any(source.data or _is_doubtful(source) for source in rest)
    return not hidden.isdisjoint(_keys(rest) or ())
