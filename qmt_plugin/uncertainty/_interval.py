"""Confidence intervals from bootstrap samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import RealArray


@dataclass(frozen=True, eq=False)
class Interval:
    """An estimate with its confidence interval: numbers, or arrays with one interval per entry.

    For complex quantities, the real parts form one interval and the imaginary parts another.

    Attributes:
        value: The estimate.
        low: The lower end.
        high: The upper end.
        confidence: The probability with which each interval holds its true value.

    Example:
        >>> flips = qmt.Interval([0.020, 0.050], [0.012, 0.037], [0.028, 0.063], confidence=0.95)
        >>> print(flips[1])
        0.050 [0.037, 0.063]
    """

    value: Any
    low: Any
    high: Any
    confidence: float

    def __getitem__(self, index: Any) -> "Interval":
        return Interval(self.value[index], self.low[index], self.high[index], self.confidence)

    def __iter__(self) -> Iterator["Interval"]:
        if not np.ndim(self.value):
            raise TypeError("An Interval cannot be unpacked; use its .value, .low and .high.")
        return (self[index] for index in range(len(self.value)))

    def __format__(self, spec: str) -> str:
        if np.ndim(self.value):
            return repr(self)
        if not spec:
            width = abs(self.high - self.low)
            spec = f".{max(0, 1 - int(np.floor(np.log10(width)))) if width > 1e-12 else 4}f"
        return f"{self.value:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"

    def __str__(self) -> str:
        return format(self)


def finite_value(returned: object) -> NDArray[Any]:
    """Return what a user's function gave, if an interval can be made of it."""
    value = np.asarray(returned)
    if value.dtype.kind not in "iufc" or not np.isfinite(value).all():
        raise InputError(f"The function returned {value!r}; it must return finite numbers.")
    return value


def normal_interval(estimate: Any, errors: NDArray[Any], confidence: float) -> Interval:
    """Return the interval of an estimate whose errors are close to normal, from samples of them."""
    from scipy.special import stdtrit

    factor = stdtrit(len(errors) - 1, (1 + confidence) / 2)
    spread = errors.real.std(axis=0, ddof=1)
    if np.iscomplexobj(errors):
        spread = spread + 1j * errors.imag.std(axis=0, ddof=1)
    return Interval(estimate, estimate - factor * spread, estimate + factor * spread, confidence)


def clipped(interval: Interval, low: float, high: float) -> Interval:
    """Move an interval whose centre is impossible to the nearest possible one, and cut its ends."""
    value = np.clip(interval.value, low, high)
    start, end = (
        np.clip(end - interval.value + value, low, high) for end in (interval.low, interval.high)
    )
    return Interval(value, start, end, interval.confidence)


def size_interval(
    observed: float, sizes: RealArray, inflated: RealArray, plain: RealArray, confidence: float
) -> Interval:
    """Return the true sizes that could have given the observed one. Noise inflates a size.

    Args:
        observed: The size of the estimate.
        sizes: Rising candidates for the true size.
        inflated: What each candidate looks like in each sample, of shape ``(samples, sizes)``, if
            noise inflates it as much as is plausible. This sets the lower end.
        plain: The same if noise inflates it as little as is plausible. This sets the upper end.
        confidence: The probability to cover.
    """
    tail = (1 - confidence) / 2
    median = np.median(inflated + plain, axis=0) / 2
    curves = (
        median,
        np.quantile(inflated, 1 - tail, axis=0, method="weibull"),
        np.quantile(plain, tail, axis=0, method="weibull"),
    )
    # A size that looks smaller than pure noise usually does must not give an interval of zero.
    targets = (observed, observed, max(observed, median[0]))
    # Sizes add nearly in quadrature, so their squares interpolate well.
    value, low, high = (
        float(np.sqrt(np.interp(target**2, np.maximum.accumulate(curve) ** 2, sizes**2)))
        for target, curve in zip(targets, curves, strict=True)
    )
    return Interval(value, min(low, value), max(high, value), confidence)
