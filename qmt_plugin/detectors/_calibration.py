"""All that is known of what reads a state's qubits, whichever way it was calibrated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.detectors._axis_errors import AxisErrors
from qmt_plugin.detectors._cluster import ROUNDING
from qmt_plugin.detectors._detector import Detector
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.detectors._measured_axes import MeasuredAxes
from qmt_plugin.detectors._pair_factors import PairedTerms, PairFactors
from qmt_plugin.detectors._steering import Divisor, SteeringFactors
from qmt_plugin.detectors._twirled_factors import TwirledFactors
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.uncertainty._linearised import Linearised
from qmt_plugin.uncertainty._sources import ErrorSource, Role, Shifts, by_role

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Of the strings that tilts mix into a term, those with a smaller weight than this are only bounded.
_FAINTEST = 1e-5
_MOST_STRINGS = 20_000
_TOO_FAINT = (
    "The twirled readout leaves a term too little signal for its calibration to measure, so its "
    "value and its error bar mean nothing. Allow more shots."
)
_DOUBTFUL_PAIRS = (
    "Some two-qubit gates leave too little signal to calibrate, or disturb other qubits. The error "
    "bar is widened by the bias that this can cause. Allow more rounds, or leave entangled out."
)


@dataclass(frozen=True, eq=False)
class Rewritten:
    """Some Pauli strings as sums of strings of the measured operators.

    Attributes:
        letters: The latter.
        matrix: Of shape ``(Pauli strings, measured strings)``, or ``None`` if they are the same.
        dropped: For each Pauli string, the sum of the sizes of the weights that were left out.
    """

    letters: Bits
    matrix: "csr_array | None"
    dropped: RealArray


@dataclass(frozen=True, eq=False)
class Calibration:
    """The detectors behind the columns of a state's shots, with any twirl and preparation.

    Attributes:
        blocks: Each reads some columns. Local POVMs serve drawn settings too.
        twirl: What shows the readout's correlations, if it was twirled.
        preparation: That of the probes if it was measured, which weighs any flips at the start.
        reuses_preparation: Whether that was measured elsewhere, so that its shots cannot grow.
        steering: What undoes the errors of the readings that steer the state's circuit, if any do.
        pairs: The factors of Bell-type bases, if settings may have any.
        is_exact: Whether a simulator is known to have no errors, so that no shots missed any.
    """

    blocks: Sequence[LocalPOVM] | Sequence[Detector]
    twirl: TwirlRecord | TwirledFactors | None = None
    preparation: Preparation | None = None
    reuses_preparation: bool = False
    steering: SteeringFactors | None = None
    pairs: PairFactors | None = None
    is_exact: bool = False

    @cached_property
    def readers(self) -> dict[tuple[int, ...], Any]:
        """What an estimator has worked out for some of its columns."""
        return {}

    @cached_property
    def sites(self) -> Sequence[LocalPOVM]:
        """The blocks that are local POVMs."""
        return [block for block in self.blocks if isinstance(block, LocalPOVM)]

    @cached_property
    def detectors(self) -> Sequence[Detector]:
        """The blocks, as chosen settings need them."""
        return [
            MeasuredAxes(block) if isinstance(block, LocalPOVM) else block for block in self.blocks
        ]

    @cached_property
    def width(self) -> int:
        """The number of columns. Any beyond a state's own are read along Z."""
        return sum(len(detector.columns) for detector in self.detectors)

    @cached_property
    def axis_errors(self) -> AxisErrors:
        """How far each column's axes may be off."""
        places = np.argsort([column for detector in self.detectors for column in detector.columns])
        axes = [axes for detector in self.detectors for axes in detector.qubit_axes]
        misses, tilts, noise = (np.array(part)[places] for part in zip(*axes, strict=True))
        return AxisErrors(misses, tilts, noise, are_alike=not self.sites)

    @cached_property
    def tilted_axes(self) -> dict[int, RealArray]:
        """For each column whose axes are not those that were meant, the measured ones."""
        measured = (detector for detector in self.detectors if isinstance(detector, MeasuredAxes))
        return {
            detector.columns[0]: detector.axes
            for detector in measured
            if np.abs(detector.axes - np.eye(3)).max() > ROUNDING
        }

    def sources(self) -> Iterator[ErrorSource]:
        """Yield those of all its errors."""
        for block in self.blocks:
            yield from block.modes if isinstance(block, LocalPOVM) else block.sources
        yield from () if self.twirl is None else self.twirl.sources
        yield from (record.source for record in self.pairs.records if record) if self.pairs else ()
        if self.steering:
            for twirled in self.steering.twirled.values():
                yield from twirled.sources
        if self.preparation is not None:
            yield from (qubit.source for qubit in self.preparation._qubits.values())

    def propagated(self, shifts: Shifts, count: int, again: Shifts | None = None) -> RealArray:
        """Sum the shifts of so many values ``by_role``. They may have been found ``again``."""
        total, given = np.zeros((count, len(Role))), set()
        if self.reuses_preparation and self.preparation is not None:
            given = {qubit.source for qubit in self.preparation._qubits.values()}
        for source, source_shifts in shifts.items():
            roles = np.maximum(source.roles, Role.FIXED) if source in given else source.roles
            total += by_role(source_shifts, roles, None if again is None else again[source])
        return total

    def as_measured(self, observable: PauliSum) -> PauliSum:
        """Return the sum of measured operators that has an observable's value."""
        terms = self.rescaled(observable)
        found = self.rewritten(terms.letters, np.abs(terms.coefficients))
        if found.matrix is None:
            return terms
        return PauliSum(found.letters, terms.coefficients @ found.matrix)

    def rescaled(self, observable: PauliSum) -> PauliSum:
        """Return the observable that has this one's value under the readout's correlations."""
        if self.twirl is None:
            return observable
        factors = self.twirl.factors(observable.letters > 0)
        if self.steering is not None:
            factors = factors * self.steering.factors(observable.letters)
        return PauliSum(observable.letters, observable.coefficients / factors)

    def rewritten(self, letters: Bits, sizes: RealArray) -> Rewritten:
        """Rewrite Pauli strings. Where tilts give too many, the larger ``sizes`` get more."""
        from scipy.sparse import csr_array

        tilted = {q: axes for q, axes in self.tilted_axes.items() if letters[:, q].any()}
        if not tilted:
            return Rewritten(letters, None, np.zeros(len(letters)))
        parents: IntArray = np.arange(len(letters))
        weights, norms = np.ones((2, len(letters)))
        strings = letters
        for qubit, axes in sorted(tilted.items()):
            inverse = np.eye(4)
            inverse[1:, 1:] = np.linalg.pinv(axes)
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

    def twirl_shifts(
        self,
        found: Linearised,
        supports: NDArray[np.bool_],
        terms: RealArray,
        used: RealArray,
        paired: Sequence[PairedTerms] = (),
    ) -> Shifts:
        """Return the shifts from a twirl's factors, and note its allowance and any caution.

        Args:
            found: The values.
            supports: Those of their strings.
            terms: What each string adds to each value, of shape ``(strings, values)``.
            used: Which strings each value holds, in that shape.
            paired: The part of the terms from each setting that has pairs.
        """
        if self.twirl is None or self.is_exact:
            return {}
        if self.pairs is not None and paired:
            shifts, allowance, rare, doubtful = self.pairs.shifts(supports, terms, paired)
            found.calibration[:, Role.PAIRS] += rare
            variances = found.state_variances + self.propagated(shifts, len(rare)).sum(axis=1)
            found.caution(matters := doubtful**2 > variances, _DOUBTFUL_PAIRS)
            found.calibration[:, Role.FIXED] += matters * doubtful**2
        else:
            shifts, allowance = self.twirl.shifts(supports, terms, with_gains=not self.sites)
        found.calibration[:, Role.TWIRL] += allowance
        found.caution(self.twirl.are_too_faint(supports) @ (used != 0), _TOO_FAINT)
        return shifts

    def steering_shifts(self, found: Linearised, divisors: Sequence[Divisor]) -> Shifts:
        """Do the same for the eigenvalues of the steering readings."""
        assert self.steering is not None
        shifts, allowance, are_too_faint = self.steering.shifts(divisors)
        found.calibration[:, Role.TWIRL] += allowance
        found.caution(are_too_faint, _TOO_FAINT)
        found.cautions += [(0, text) for text in self.steering.cautions]
        return shifts
