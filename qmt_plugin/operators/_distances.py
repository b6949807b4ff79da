"""Distances between measurements."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import one_of
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._linalg import hermitian_stack, spectral_norms, traces
from qmt_plugin.operators._operational import EXACT_OUTCOMES, largest_partial_sum
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, dense

Effects: TypeAlias = POVM | ProductPOVM | ArrayLike
Distance: TypeAlias = Literal["operational", "average", "average-tv", "frobenius", "spectral"]


def distance(first: Effects, second: Effects, kind: Distance = "operational") -> float:
    r"""Return a distance between two POVMs, or two stacks of Hermitian matrices.

    Outcomes are matched by label if two POVMs have the same ones, and otherwise by position.
    With $\Delta_j$ the differences of the effects, and
    $s_j = \lVert \Delta_j \rVert_F^2 + (\operatorname{tr} \Delta_j)^2$:

    - ``"operational"``: $\max_x \lVert \sum_{j \in x} \Delta_j \rVert$ over subsets of outcomes.
      For POVMs, this is the largest total variation distance between their outcomes on any state.
    - ``"average"``: $\sqrt{\sum_j s_j / 2d}$, which the average projection minimises.
    - ``"average-tv"``: $\sum_j \sqrt{s_j} / 2d$, which tracks the total variation distance on a
      random state.
    - ``"frobenius"``: $\sqrt{\sum_j \lVert \Delta_j \rVert_F^2}$.
    - ``"spectral"``: $\sum_j \lVert \Delta_j \rVert$.

    Raises:
        InputError: If there are too many outcomes for an exact operational distance.
            ``operational_interval`` brackets it at any size.

    Example:
        >>> noisy = qmt.POVM([[[0.98, 0], [0, 0.05]], [[0.02, 0], [0, 0.95]]])
        >>> round(qmt.distance(noisy, qmt.povms.computational(1)), 6)
        0.05
    """
    return NORMS[one_of(kind, "kind", NORMS)](_differences(first, second))


def operational_interval(first: Effects, second: Effects) -> tuple[float, float]:
    """Return certified lower and upper limits on the operational distance.

    They are equal up to 16 outcomes.

    Example:
        >>> import numpy as np
        >>> z, x = qmt.povms.pauli_basis("ZZ"), qmt.povms.pauli_basis("ZX")
        >>> np.round(qmt.operational_interval(z, x), 4)
        array([0.7071, 0.7071])
    """
    lower, upper = largest_partial_sum(_differences(first, second))
    if isinstance(first, POVM | ProductPOVM) and isinstance(second, POVM | ProductPOVM):
        return min(lower, 1.0), min(upper, 1.0)
    return lower, upper


def effects_of(value: Effects, name: str) -> ComplexArray:
    """Return the matrices of a POVM, or a checked copy of a stack of Hermitian matrices."""
    if isinstance(value, POVM | ProductPOVM):
        return dense(value).effects
    return hermitian_stack(value, name)


def require_same_shape(first: ComplexArray, second: ComplexArray) -> None:
    """Raise unless two stacks of effects can be compared outcome by outcome."""
    if first.shape != second.shape:
        raise InputError(
            f"One measurement has {len(first)} outcomes in dimension {first.shape[1]}, and the "
            f"other {len(second)} in dimension {second.shape[1]}. They must agree in both."
        )


def paired_effects(first: Effects, second: Effects) -> tuple[ComplexArray, ComplexArray]:
    """Return both stacks of effects, matched by label if two POVMs name the same outcomes."""
    if isinstance(first, POVM | ProductPOVM) and isinstance(second, POVM | ProductPOVM):
        first = dense(first)
        second = dense(second)._ordered_as(first.labels)
    pair = effects_of(first, "first"), effects_of(second, "second")
    require_same_shape(*pair)
    return pair


def _differences(first: Effects, second: Effects) -> ComplexArray:
    return np.subtract(*paired_effects(first, second))


def _operational(deltas: ComplexArray) -> float:
    lower, upper = largest_partial_sum(deltas)
    if upper - lower > 1e-9:
        raise InputError(
            f"The operational distance lies between {lower:.4g} and {upper:.4g}. It is exact up to "
            f"{EXACT_OUTCOMES} outcomes, and here are {len(deltas)}: use qmt.operational_interval."
        )
    return upper


def _second_moments(deltas: ComplexArray) -> RealArray:
    return np.linalg.norm(deltas, axis=(1, 2)) ** 2 + traces(deltas) ** 2


NORMS: dict[Distance, Callable[[ComplexArray], float]] = {
    "operational": _operational,
    "average": lambda deltas: float(np.sqrt(_second_moments(deltas).sum() / (2 * deltas.shape[1]))),
    "average-tv": lambda deltas: float(np.sqrt(_second_moments(deltas)).sum() / 2 / len(deltas[0])),
    "frobenius": lambda deltas: float(np.linalg.norm(deltas)),
    "spectral": lambda deltas: float(spectral_norms(deltas).sum()),
}
