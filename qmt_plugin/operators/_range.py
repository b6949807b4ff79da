"""The values that an observable can take, and what it means if an estimate is none of them."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.uncertainty._estimate import Estimate

# A value at the edge of its range strays this far in one estimate of 4,000.
_SIGMAS = 3.5
_ROUNDING = 1e-7
_DENSE_QUBITS = 7
_DIAGONAL_QUBITS = 20
_SPARSE_ENTRIES = 2**22

_CAUSES = (
    "The likely causes are errors of preparation that were charged to the detector (give "
    'preparation="measured"), readout errors that are correlated (twirl=True, or clusters), and a '
    "calibration that has drifted or is of other qubits."
)


def impossible(estimate: Estimate, low: float, high: float) -> list[str]:
    """Return the warning, if any, about an estimate that is significantly outside a range."""
    margin = _SIGMAS * estimate.stderr + _ROUNDING * max(abs(low), abs(high))
    if not (estimate.value < low - margin or estimate.value > high + margin):
        return []
    return [
        f"The value {estimate} is outside its possible range, {low:.6g} to {high:.6g}. {_CAUSES}"
    ]


def outside_range(estimate: Estimate, observable: PauliSum) -> list[str]:
    """Return the warning, if any, about an estimate that no state can give."""
    # This settles most of a long list of single strings, at a tenth of the cost.
    if len(observable.coefficients) == 1:
        share, margin = estimate.value / observable.coefficients.item(), _SIGMAS * estimate.stderr
        kinds = set(observable.letters.tobytes())
        if abs(share) <= 1 + margin / abs(observable.coefficients.item()) and 0 < max(kinds) < 4:
            return []
    acts = observable.letters.any(axis=1)
    constant, sizes = observable.coefficients[~acts].sum(), np.abs(observable.coefficients[acts])
    if (is_projector := (observable.letters > 3).any(axis=1)).any():
        # A product of projectors alone is never negative.
        signed = ~is_projector | np.isin(observable.letters, (1, 2, 3)).any(axis=1)
        ends = np.array([observable.coefficients, -observable.coefficients * signed])[:, acts]
        return impossible(
            estimate, constant + ends.min(axis=0).sum(), constant + ends.max(axis=0).sum()
        )
    # Each term's own eigenstates reach this far, so most estimates need no spectrum.
    if not acts.any() or abs(estimate.value - constant) - _SIGMAS * estimate.stderr <= sizes.max():
        return []
    letters = np.ascontiguousarray(observable.letters[acts])
    low, high = _range(letters.tobytes(), observable.coefficients[acts].astype(float).tobytes())
    return impossible(estimate, constant + low, constant + high)


@lru_cache(maxsize=64)
def _range(strings: bytes, weights: bytes) -> RealArray:
    """Return bounds on the spectrum. They are exact where each connected part is small enough."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    coefficients = np.frombuffer(weights)
    letters = np.frombuffer(strings, dtype=np.uint8).reshape(len(coefficients), -1)
    supports = csr_array(letters > 0, dtype=np.float32)
    part_of = connected_components(supports.T @ supports, directed=False)[1]
    homes = part_of[(letters > 0).argmax(axis=1)]
    return sum(
        _connected_range(letters[homes == part][:, part_of == part], coefficients[homes == part])
        for part in np.unique(homes)
    )  # type: ignore[return-value]


def _connected_range(letters: NDArray[np.uint8], coefficients: RealArray) -> RealArray:
    terms, width = letters.shape
    values: NDArray[Any]
    # Terms that agree on every qubit are diagonal in one basis.
    is_diagonal = ((letters == 0) | (letters == letters.max(axis=0))).all()
    if terms > 1 and is_diagonal and width <= _DIAGONAL_QUBITS:
        values = np.bincount((letters > 0) @ (1 << np.arange(width)), coefficients, 2**width)
        for _ in range(width):
            values = np.array([[1, 1], [1, -1]]) @ values.reshape(-1, 2).T
    elif terms > 1 and width <= _DENSE_QUBITS:
        values = np.linalg.eigvalsh(PauliSum(letters, coefficients).matrix())
    elif terms > 1 and terms * 2**width <= _SPARSE_ENTRIES:
        values = _extreme_eigenvalues(letters, coefficients)
    else:
        values = np.abs(coefficients).sum() * np.array([-1, 1])
    return np.array([values.min(), values.max()])


def _extreme_eigenvalues(letters: NDArray[np.uint8], coefficients: RealArray) -> RealArray:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import eigsh

    bits, columns = 1 << np.arange(letters.shape[1]), np.arange(2 ** letters.shape[1])
    flips, phases = ((letters == 1) | (letters == 2)) @ bits, (letters >= 2) @ bits
    signs = 1 - 2.0 * (np.bitwise_count(phases[:, None] & columns) % 2)
    entries = (coefficients * 1j ** (letters == 2).sum(axis=1))[:, None] * signs
    places = (flips[:, None] ^ columns).ravel(), np.tile(columns, len(letters))
    matrix, start = (
        csr_array((entries.ravel(), places)),
        np.random.default_rng(0).random(len(columns)),
    )
    ends = (eigsh(matrix, 1, which=end, v0=start, tol=_ROUNDING / 10)[0][0] for end in ("SA", "LA"))
    return np.fromiter(ends, float)
