"""Purities and entropies: which estimator suits the shots, and what the calibration adds."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._local_povm import JointPOVM, LocalPOVM
from qmt_plugin.estimation.chosen._estimator import ChosenEstimator
from qmt_plugin.estimation.drawn._coverage import informative_shots
from qmt_plugin.estimation.drawn._records import Records
from qmt_plugin.estimation.drawn._terms import Terms
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.operators._observables import PauliSum, all_strings
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.shadows._snapshot_pairs import SnapshotPairs, pauli_supports
from qmt_plugin.shadows._string_pairs import PairSum, StringPairs
from qmt_plugin.shadows._unit_sums import ThreeAxes
from qmt_plugin.uncertainty._estimate import Estimate, linear
from qmt_plugin.uncertainty._linearised import Linearised
from qmt_plugin.uncertainty._sources import Role, Shifts, add_shifts, calibration_variance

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
        records: Records,
        calibration: Calibration,
        excitations: Excitations | None,
        fixed: ChosenEstimator | None = None,
    ) -> None:
        if fixed is None and records.rounds < 2:
            raise InputError("A purity needs at least two settings.")
        sites = calibration.sites
        self._shares_flips = calibration.twirl is not None or records.weights is not None
        if fixed is not None and not self._shares_flips:
            records = Records(records.shots[..., None])
        self._sites, self._records, self._fixed = sites, records, fixed
        self._calibration, self._excitations = calibration, excitations
        self._is_drawn = fixed is None and not records.is_complete(sites)
        self._member_of = {qubit: i for i, site in enumerate(sites) for qubit in site.qubits}
        self._axes: dict[int, ThreeAxes | None] = {}

    def __call__(self, qubits: Sequence[int]) -> Linearised:
        """Estimate the purity of some qubits."""
        if len(qubits) > _MOST_QUBITS:
            raise InputError(
                f"The limit of a purity is {_MOST_QUBITS} qubits, and here are {len(qubits)}: each "
                "further one needs about twice the shots. Choose a smaller subsystem."
            )
        qubits, calibration = sorted(qubits), self._calibration
        members = list(dict.fromkeys(self._member_of[qubit] for qubit in qubits))
        for site in (self._sites[member] for member in members):
            site.require_reachable(np.flatnonzero(pauli_supports(site, qubits) > 0))
        dim, found, shifts = 2 ** len(qubits), Linearised.exact([0.0]), Shifts()
        if calibration.twirl is None:
            pairs = self._pairs(qubits, members, None)
        else:
            letters = np.zeros((dim, len(self._member_of)), dtype=np.uint8)
            letters[:, qubits] = np.arange(dim)[:, None] >> np.arange(len(qubits)) & 1
            scales = calibration.rescaled(PauliSum(letters, np.ones(dim))).coefficients
            pairs = self._pairs(qubits, members, scales)
            slopes = 2 * pairs.by_support[:, None]
            shifts = calibration.twirl_shifts(found, letters > 0, slopes, np.ones((dim, 1)))
        found.values[0], found.scatter[0] = pairs.value, pairs.variance
        found.cautions += [(0, text) for text in pairs.cautions]
        if self._is_drawn and self._records.units < _FEWEST_SETTINGS:
            text = (
                f"{self._records.units} random settings are too few for a purity's error bar to "
                "be sure. Take more, or give fixed=True if they were chosen."
            )
            found.cautions.append((0, text))
        purity = float(np.clip(pairs.value + math.sqrt(pairs.variance), 1 / dim, 1))
        if self._excitations is not None and calibration.preparation is not None:
            for qubit in calibration.preparation._of(self._excitations.qubits):
                shifts[qubit.source] = 2 * purity * qubit.population_shifts[None]
        found.calibration += calibration.propagated(shifts, 1)
        found.calibration += self._detector_errors(qubits, members, purity)
        return found

    def _pairs(self, qubits: list[int], members: list[int], scales: RealArray | None) -> PairSum:
        for member in set(members) - set(self._axes):
            self._axes[member] = ThreeAxes.of(self._sites[member])
        axes = [axis for member in members if (axis := self._axes[member]) is not None]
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
        sizes = np.concatenate([batch.sizes for batch in self._fixed.rounds])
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

    def _detector_errors(self, qubits: list[int], members: list[int], purity: float) -> RealArray:
        """Return what the errors of each block's effects give, summed ``by_role``."""
        sites, only = [self._sites[member] for member in members], np.eye(len(Role))[Role.DESIGN]
        if not any(site.modes for site in sites):
            return 0 * only
        kept = [pauli_supports(site, qubits) >= 0 for site in sites]
        bound = (2 * purity) ** 2 * _largest_variance(sites, kept)
        if (tables := self._tables(sites, members)) is None:
            return bound * only
        first, second = (table.reshape([len(outcomes) for outcomes in kept]) for table in tables)
        first, shifts, rise = first * tensor(kept[::-1]).reshape(first.shape), Shifts(), 0.0
        for place, site in enumerate(sites):
            others = [axis for axis in range(len(sites)) if axis != place]
            slopes = np.tensordot(first, second, (others, others)) * 2 / 2 ** len(qubits)
            mixings = site.mixings * kept[place][:, None]
            add_shifts(shifts, site.by_source(np.einsum("eab,ab->e", mixings, slopes)[None]))
            # The errors' squares raise a purity, and in a very mixed state outweigh the slopes.
            noise = mixings[site.all_modes[1] < Role.BOUND]
            rise += np.einsum("eab,bc,eac->", noise, slopes, noise) / 2
        sums = self._calibration.propagated(shifts, 1)[0] + rise**2 * only
        if calibration_variance(sums) > bound:
            sums[: Role.DRIFT] = bound * only[: Role.DRIFT]
        return sums

    def _tables(self, sites: list[LocalPOVM], members: list[int]) -> list[RealArray] | None:
        """Return all strings of whole blocks twice, from different shots if the settings allow."""
        qubits = [qubit for site in sites for qubit in site.qubits]
        if len(qubits) > (_SLOPE_QUBITS if self._fixed is None else _FIXED_SLOPE_QUBITS):
            return None
        if self._fixed is not None:
            letters = all_strings(qubits[::-1], len(self._member_of))
            return [np.append(1.0, self._fixed.string_means(letters[1:])[0])] * 2
        snapshots, records = self._snapshots(qubits, members), self._records
        shares = records.units * records.repeats * 4 ** len(qubits) // _SLOPE_PRODUCTS
        halves = records.splits(min(records.rounds, 2 * max(1, shares)))[:2]
        return [snapshots.table(half).astype(float) for half in halves]


def _largest_variance(sites: Sequence[LocalPOVM], kept: Sequence[np.ndarray]) -> float:
    """Bound that variance over all states, in units of twice the purity.

    The slopes by a block's mixing form a positive matrix whose trace is that unit. Qubits of the
    block that are traced out can raise it by the square of their dimension.
    """
    total, gauges = 0.0, 0.0
    for site, is_kept in zip(sites, kept, strict=True):
        errors, roles = site.mixings * is_kept[:, None], site.all_modes[1]
        errors = (errors + errors.swapaxes(1, 2)) / 2 * len(is_kept) / is_kept.sum()
        sizes, is_noise = np.abs(np.linalg.eigvalsh(errors)).max(axis=1), roles < Role.BOUND
        together = (
            np.linalg.norm(errors[is_noise].reshape(-1, len(is_kept) ** 2), 2) if site.modes else 0
        )
        total += min(together**2, sizes**2 @ is_noise)
        gauges += sizes @ (roles == Role.BOUND)
    return float(total + gauges**2)


def entropy_of(purity: Estimate, qubits: Sequence[int]) -> tuple[Estimate, list[str]]:
    """Return ``-log2`` of a purity, and the warning, if any, that the shots do not resolve it."""
    value, error = purity.value, purity.stderr
    if value > _RESOLVED * error:
        return linear(0 - math.log2(value), [-1 / (value * math.log(2))], [purity]), []
    ends = np.clip(value, 2.0 ** -len(qubits), 1) + 2 * error * np.array([1, 0, -1])
    low, middle, high = (0 - np.log2(ends.clip(2.0 ** -len(qubits), 1))).tolist()
    spread = max(middle - low, high - middle) / 1.96
    return linear(middle, [-spread / (error or 1)], [purity]), [
        f"The purity of qubits {list(qubits)} is {purity}, too uncertain for a logarithm. The "
        f"shots allow an entropy from {low:.2f} to {high:.2f} bits, and its error bar spans that. "
        "Take more shots, or fewer qubits."
    ]
