"""What each qubit really measures in the bases X, Y and Z, for shadows with fixed settings.

In basis ``b`` the sign of the outcome has the mean ``offset + gain n_b·<σ>``. Less the offset and
over the gain, it estimates the operator ``n_b·σ``. An observable is rewritten in those operators.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._types import Bits, IntArray, RealArray
from qmt_plugin.operators._axis_errors import SIGNIFICANT_TILT, AxisErrors
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.shadows._coverage import require_reachable
from qmt_plugin.shadows._local_povm import LocalPOVM

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ROUNDING = 1e-9
# Of the strings that tilts mix into a term, those with a smaller weight than this are only bounded.
_FAINTEST = 1e-5
_MOST_STRINGS = 20_000
# For each basis, the two others.
OTHER_BASES = np.array([[1, 2], [2, 0], [0, 1]])


@dataclass(frozen=True, eq=False)
class Rewritten:
    """Some Pauli strings as sums of strings of the measured operators.

    Attributes:
        letters: The latter.
        matrix: Of shape ``(Pauli strings, measured strings)``.
        dropped: For each Pauli string, the sum of the sizes of the weights that were left out.
    """

    letters: Bits
    matrix: "csr_array"
    dropped: RealArray


class MeasuredAxes:
    """The offsets, gains and axes of some qubits. An axis is tilted only if that is significant.

    Attributes:
        errors: For each qubit, independent errors of the offset and of ``gain n_b``, over the gain,
            of shape ``(errors, bases, 4)``.
        faint_tilts: Those that are not significant, towards ``OTHER_BASES``.
    """

    def __init__(self, sites: Sequence[LocalPOVM]) -> None:
        self.sites = sites
        means = np.array([signs_of(site.conditional) for site in sites])
        errors = [
            np.zeros((0, 3, 4)) if site.uncertainty is None else signs_of(site.uncertainty)
            for site in sites
        ]
        bases = np.arange(3)[:, None]
        self._across = means[:, bases, 1 + OTHER_BASES]
        self._noise = np.array([(one**2).sum(axis=0)[bases, 1 + OTHER_BASES] for one in errors])
        evidence = np.sum(self._across**2 / (self._noise + _ROUNDING**2), axis=-1)
        self.is_tilted = evidence > SIGNIFICANT_TILT
        vectors = means[..., 1:] * (self.is_tilted[..., None] | np.eye(3, dtype=bool))
        self.gains = np.linalg.norm(vectors, axis=-1).clip(_ROUNDING)
        self.faint_tilts = self._across * ~self.is_tilted[..., None] / self.gains[..., None]
        self.axes = vectors / self.gains[..., None]
        self.values = (np.array([1, -1]) - means[..., :1]) / self.gains[..., None]
        self.errors = [one / gain[:, None] for one, gain in zip(errors, self.gains, strict=True)]
        self._is_ideal = bool(np.abs(self.values - [1, -1]).max() < _ROUNDING)

    def read(self, bases: Bits, outcomes: Bits, letters: Bits) -> RealArray:
        """Return the value of each string of the measured operators in each outcome."""
        marks = (letters.T > 0).astype(np.float32)
        if self._is_ideal:
            return 1 - 2.0 * ((outcomes.astype(np.float32) @ marks).astype(np.int32) & 1)
        factors = self.factors(bases, outcomes)
        signs = 1 - 2 * (((factors < 0).astype(np.float32) @ marks).astype(np.int32) & 1)
        return signs * np.exp(np.log(np.abs(factors)) @ marks.astype(float))

    def factors(self, bases: Bits, outcomes: Bits) -> RealArray:
        """Return each qubit's value in each outcome."""
        return self.values[np.arange(len(bases)), bases, outcomes]

    @property
    def axis_errors(self) -> AxisErrors:
        """How far each qubit's axis in each basis may be from the one that is used."""
        noise, tilted = (self._noise.max(axis=-1) / self.gains**2).ravel(), self.is_tilted.ravel()
        faint = ~tilted & (noise > 0) & (noise < 1)
        tilts = (self._across / self.gains[..., None]).reshape(-1, 2)
        return AxisErrors(
            noise * tilted, faint, tilts[faint], noise[faint], np.flatnonzero(faint) % 3
        )

    def rewritten(self, letters: Bits, sizes: RealArray) -> Rewritten:
        """Rewrite Pauli strings. Where tilts give too many strings, the larger ``sizes`` get more.

        Raises:
            InputError: The measurement cannot reach a letter.
        """
        from scipy.sparse import csr_array

        for site, column in zip(self.sites, letters.T, strict=True):
            require_reachable(site, np.unique(column[column > 0]).astype(np.intp))
        parents: IntArray = np.arange(len(letters))
        weights, norms = np.ones((2, len(letters)))
        strings = letters
        for qubit in np.flatnonzero(np.abs(self.axes - np.eye(3)).max(axis=(1, 2)) > _ROUNDING):
            inverse = np.eye(4)
            inverse[1:, 1:] = np.linalg.pinv(self.axes[qubit])
            norms *= np.abs(inverse).sum(axis=1)[letters[:, qubit]]
            branches = weights[:, None] * inverse[strings[:, qubit]]
            rows, letter = np.nonzero(np.abs(branches) > _FAINTEST)
            if len(rows) > len(letters) + _MOST_STRINGS:
                worth = np.abs(branches[rows, letter]) * sizes[parents[rows]]
                kept = np.sort(np.argsort(-worth, kind="stable")[: len(letters) + _MOST_STRINGS])
                rows, letter = rows[kept], letter[kept]
            strings, parents, weights = strings[rows], parents[rows], branches[rows, letter]
            strings[:, qubit] = letter
        first, kinds = distinct(strings)
        matrix = csr_array((weights, (parents, kinds)), (len(letters), len(first)))
        return Rewritten(strings[first], matrix, (norms - abs(matrix).sum(axis=1)).clip(0))

    def observable(self, observable: PauliSum) -> PauliSum:
        """Return an observable in the measured operators."""
        found = self.rewritten(observable.letters, np.abs(observable.coefficients))
        return PauliSum(found.letters, observable.coefficients @ found.matrix)


def signs_of(conditional: RealArray) -> RealArray:
    """Return the Pauli coefficients of ``E_0 - E_1``, from those of both effects."""
    return conditional[..., 0, :] - conditional[..., 1, :]


def require_single_qubits(sites: Sequence[LocalPOVM]) -> None:
    """Refuse a measurement that is not one of X, Y or Z on each qubit alone."""
    for site in sites:
        if site.conditional.shape != (3, 2, 4):
            raise InputError(
                f"Qubits {list(site.qubits)} are not measured one by one in three bases, which "
                "fixed settings need. Give the POVMs of single qubits."
            )
