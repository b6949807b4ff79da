"""Purities and entropies: which estimator suits the shots, and what the calibration adds."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import IntArray, RealArray
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.operators._range import impossible
from qmt_plugin.shadows._corrections import Corrections
from qmt_plugin.shadows._coverage import informative_shots, require_reachable
from qmt_plugin.shadows._fixed import FixedRecords
from qmt_plugin.shadows._local_povm import JointPOVM, LocalPOVM
from qmt_plugin.shadows._records import Records
from qmt_plugin.shadows._snapshot_pairs import SnapshotPairs, pauli_supports
from qmt_plugin.shadows._string_pairs import PairSum, StringPairs
from qmt_plugin.shadows._subsystems import all_strings, fixed_means
from qmt_plugin.shadows._terms import Terms
from qmt_plugin.shadows._unit_sums import ThreeAxes

_MOST_QUBITS = 14
# Up to so many qubits, the calibration's error comes from the state. Beyond, it is bounded.
_SLOPE_QUBITS, _FIXED_SLOPE_QUBITS = 8, 5
_SLOPE_PRODUCTS = 2**33
# Above so many error bars, the logarithm is near enough to a straight line.
_RESOLVED = 4
_FEWEST_SETTINGS = 20


class PurityEstimator:
    """The purities of any subsystems of one shadow. ``fixed`` holds settings that were chosen."""

    def __init__(
        self,
        sites: Sequence[LocalPOVM],
        records: Records,
        corrections: Corrections,
        fixed: FixedRecords | None = None,
    ) -> None:
        if fixed is None and records.rounds < 2:
            raise InputError("A purity needs at least two settings.")
        self._shares_flips = corrections.twirl is not None or records.weights is not None
        if fixed is not None and not self._shares_flips:
            records = Records(records.shots[..., None])
        self._sites, self._records, self._fixed = sites, records, fixed
        self._corrections = corrections
        self._is_drawn = fixed is None and not records.is_complete(sites)
        self._member_of = {qubit: i for i, site in enumerate(sites) for qubit in site.qubits}
        self._axes: dict[int, ThreeAxes | None] = {}

    def __call__(self, qubits: Sequence[int]) -> tuple[Estimate, list[str]]:
        """Return the estimate, and the warnings that go with it."""
        if len(qubits) > _MOST_QUBITS:
            raise InputError(
                f"The limit of a purity is {_MOST_QUBITS} qubits, and here are {len(qubits)}: each "
                "further one needs about twice the shots. Choose a smaller subsystem."
            )
        qubits, corrections = sorted(qubits), self._corrections
        members = list(dict.fromkeys(self._member_of[qubit] for qubit in qubits))
        for site in (self._sites[member] for member in members):
            require_reachable(site, np.flatnonzero(pauli_supports(site, qubits) > 0))
        dim, cautions, calibration = 2 ** len(qubits), [], 0.0
        if corrections.twirl is None:
            pairs = self._pairs(qubits, members, None)
        else:
            letters = np.zeros((dim, len(self._member_of)), dtype=np.uint8)
            letters[:, qubits] = np.arange(dim)[:, None] >> np.arange(len(qubits)) & 1
            supports = PauliSum(letters, np.ones(dim))
            pairs = self._pairs(qubits, members, corrections.rescaled(supports).coefficients)
            calibration = corrections.twirl_variance(supports, 2 * pairs.by_support)
            cautions = corrections.twirl_doubts(supports)
        if self._is_drawn and self._records.units < _FEWEST_SETTINGS:
            cautions.append(
                f"{self._records.units} random settings are too few for a purity's error bar to "
                "be sure. Take more, or give fixed=True if they were chosen."
            )
        purity = float(np.clip(pairs.value + math.sqrt(pairs.variance), 1 / dim, 1))
        calibration += self._calibration_variance(qubits, members, purity)
        calibration += (2 * purity) ** 2 * corrections.population_variance()
        errors = math.sqrt(pairs.variance + calibration), math.sqrt(calibration)
        found = Estimate(pairs.value, *errors)
        return found, pairs.cautions + cautions + impossible(found, 1 / dim, 1)

    def _pairs(self, qubits: list[int], members: list[int], scales: RealArray | None) -> PairSum:
        for member in set(members) - set(self._axes):
            self._axes[member] = ThreeAxes.of(self._sites[member])
        axes = [one for member in members if (one := self._axes[member]) is not None]
        if len(axes) < len(members):
            self._require_independent_bases(qubits)
            return self._snapshots(qubits, members)(scales, not self._shares_flips)
        records = replace(self._records, codes=self._records.codes[members])
        strings = StringPairs(qubits, axes, records, self._is_drawn, self._draws())
        return strings(np.ones(2 ** len(qubits)) if scales is None else scales)

    def _draws(self) -> IntArray | None:
        """Return the first unit of each draw of flips, if there were any."""
        if not self._shares_flips:
            return None
        if self._fixed is None:
            return np.arange(self._records.units)
        sizes = np.concatenate([batch.sizes for batch in self._fixed.batches])
        return (np.cumsum(sizes) - sizes) // self._records.repeats

    def _snapshots(self, qubits: Sequence[int], members: list[int]) -> SnapshotPairs:
        records = replace(self._records, codes=self._records.codes[members])
        return SnapshotPairs([self._sites[member] for member in members], records, qubits)

    def _require_independent_bases(self, qubits: Sequence[int]) -> None:
        """Check the draw on all strings of one and two qubits."""
        width, singles = len(self._member_of), JointPOVM.singles(self._sites)
        parts = itertools.combinations(qubits, min(2, len(qubits)))
        letters = np.unique(np.vstack([all_strings(part, width) for part in parts]), axis=0)
        informative_shots(Terms(PauliSum(letters, np.ones(len(letters))), singles), self._records)

    def _calibration_variance(self, qubits: list[int], members: list[int], purity: float) -> float:
        """Return the variance that the errors of each block's effects give."""
        sites = [self._sites[member] for member in members]
        if all(site.uncertainty is None for site in sites):
            return 0.0
        kept = [pauli_supports(site, qubits) >= 0 for site in sites]
        mixings = [
            self._corrections.mixings(site, member) * own[:, None]
            for site, member, own in zip(sites, members, kept, strict=True)
        ]
        bound = (2 * purity) ** 2 * _largest_variance(mixings, kept)
        if (tables := self._tables(sites, members)) is None:
            return bound
        first, second = (table.reshape([len(own) for own in kept]) for table in tables)
        first, shifts, rise = first * tensor(kept[::-1]).reshape(first.shape), [], 0.0
        for place, own in enumerate(mixings):
            others = [axis for axis in range(len(sites)) if axis != place]
            slopes = np.tensordot(first, second, (others, others)) * 2 / 2 ** len(qubits)
            shifts.append(np.einsum("eab,ab->e", own, slopes))
            # The errors' squares raise a purity, and in a very mixed state outweigh the slopes.
            rise += np.einsum("eab,bc,eac->", own[:-1], slopes, own[:-1]) / 2
        gauges = sum(abs(own[-1]) for own in shifts)
        return min(bound, float(sum(own[:-1] @ own[:-1] for own in shifts) + gauges**2 + rise**2))

    def _tables(self, sites: list[LocalPOVM], members: list[int]) -> list[RealArray] | None:
        """Return all strings of whole blocks twice, from different shots if the settings allow."""
        qubits = [qubit for site in sites for qubit in site.qubits]
        if len(qubits) > (_SLOPE_QUBITS if self._fixed is None else _FIXED_SLOPE_QUBITS):
            return None
        if self._fixed is not None:
            letters = all_strings(qubits[::-1], len(self._member_of))
            return [fixed_means(self._fixed, letters)[0]] * 2
        snapshots, records = self._snapshots(qubits, members), self._records
        shares = records.units * records.repeats * 4 ** len(qubits) // _SLOPE_PRODUCTS
        halves = records.splits(min(records.rounds, 2 * max(1, shares)))[:2]
        return [snapshots.table(half).astype(float) for half in halves]


def _largest_variance(mixings: Sequence[RealArray], kept: Sequence[np.ndarray]) -> float:
    """Bound that variance over all states, in units of twice the purity.

    The slopes by a block's mixing form a positive matrix whose trace is that unit. Qubits of the
    block that are traced out can raise it by the square of their dimension.
    """
    total, gauges = 0.0, 0.0
    for errors, own in zip(mixings, kept, strict=True):
        errors = (errors + errors.swapaxes(1, 2)) / 2 * len(own) / own.sum()
        sizes = np.abs(np.linalg.eigvalsh(errors)).max(axis=1)
        together = np.linalg.norm(errors.reshape(len(errors), -1), 2)
        total, gauges = total + min(together**2, sizes[:-1] @ sizes[:-1]), gauges + sizes[-1]
    return float(total + gauges**2)


def entropy_of(purity: Estimate, qubits: Sequence[int]) -> tuple[Estimate, list[str]]:
    """Return ``-log2`` of a purity, and the warning, if any, that the shots do not resolve it."""
    value, error = purity.value, purity.stderr
    if value > _RESOLVED * error:
        slope = 1 / (value * math.log(2))
        return Estimate(0 - math.log2(value), slope * error, slope * purity.calibration_stderr), []
    ends = np.clip(value, 2.0 ** -len(qubits), 1) + 2 * error * np.array([1, 0, -1])
    low, middle, high = (0 - np.log2(ends.clip(2.0 ** -len(qubits), 1))).tolist()
    spread = max(middle - low, high - middle) / 1.96
    return Estimate(middle, spread, spread * purity.calibration_stderr / (error or 1)), [
        f"The purity of qubits {list(qubits)} is {purity}, too uncertain for a logarithm. The "
        f"shots allow an entropy from {low:.2f} to {high:.2f} bits, and its error bar spans that. "
        "Take more shots, or fewer qubits."
    ]
