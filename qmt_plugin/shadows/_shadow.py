"""Outcomes of a randomised measurement, and the estimates that follow from them."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin.base._checks import (
    are_several,
    flag,
    frozen,
    listed,
    one_of,
    real_array,
    require_room,
    whole_number,
)
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._threads import parallel_map, serial_blas
from qmt_plugin.base._types import ComplexArray, Group, Observable, RealArray
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.estimation._reporting import UnmeasuredHeat, reported, unmeasured, warn_of
from qmt_plugin.estimation._shots import Stage, StateShots
from qmt_plugin.estimation.chosen._estimator import ChosenEstimator
from qmt_plugin.estimation.drawn._duals import FIXED_DUALS, joint_povm_on
from qmt_plugin.estimation.drawn._estimator import FITTED_DUALS, DrawnEstimator, Duals
from qmt_plugin.estimation.drawn._records import Records
from qmt_plugin.operators._linalg import (
    TOLERANCE,
    density_matrix,
    from_spectrum,
    inner,
    nearest_distribution,
)
from qmt_plugin.operators._observables import (
    MOST_LISTED_QUBITS,
    PauliSum,
    all_strings,
    as_list,
    is_many,
    pauli_sum,
    pauli_sums,
    warn_of_reordered_qubits,
)
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.operators._pauli import pauli_frame
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._range import impossible
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.preparation._preparation import GIVEN_MEASUREMENT, Preparation, truth_fact
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.shadows import _inputs
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._inputs import ShadowMeasurement
from qmt_plugin.shadows._purity import PurityEstimator, entropy_of
from qmt_plugin.summaries._reading import Reading
from qmt_plugin.summaries._summary import Summarised, Summary, counted, qubits_are
from qmt_plugin.uncertainty._estimate import Derivation, Estimate
from qmt_plugin.uncertainty._sources import Shifts

Subsystems: TypeAlias = Iterable[int] | Iterable[Iterable[int]] | None
Calibrated: TypeAlias = ShadowCalibration | ReadoutModel


class Shadow(Summarised):
    """Outcomes of measuring one state, with the POVM that gave them.

    ``ShadowExperiment.run``, ``from_pauli`` and ``from_axes`` cover the usual cases.

    Args:
        measurement: A ``POVM`` or ``RandomizedMeasurement`` for every column, a list with one per
            column, a dict of them by their tuples of qubits, or a ``ProductPOVM``.
        outcomes: Outcome numbers, of shape ``(settings, blocks)`` or ``(settings, shots, blocks)``.
        bases: The basis that each block drew, of shape ``(settings, blocks)``.

    Example:
        >>> bases = [[0], [2]]  # One qubit, measured along X and along Z.
        >>> bits = [[[0]] * 90 + [[1]] * 10, [[0]] * 80 + [[1]] * 20]
        >>> shadow = qmt.Shadow.from_pauli(bases, bits, fixed=True)
        >>> print(*shadow.estimate(["X", "Z"]), sep=", ")
        0.800 ± 0.064, 0.600 ± 0.082
    """

    _reading: Reading | None = None
    _heat: UnmeasuredHeat | None = None

    def __init__(
        self, measurement: ShadowMeasurement, outcomes: ArrayLike, bases: ArrayLike | None = None
    ) -> None:
        shots = _inputs.shot_array(outcomes, "outcomes")
        local_povms = _inputs.read_sites(measurement, shots.shape[2])
        if bases is None and any(len(local_povm.probabilities) > 1 for local_povm in local_povms):
            raise InputError("A randomised measurement needs bases=, the one drawn per setting.")
        drawn = np.zeros(shots.shape[::2], dtype=np.uint8) if bases is None else bases
        self._store(local_povms, _inputs.basis_array(drawn, shots), shots)

    @classmethod
    def from_pauli(
        cls,
        bases: ArrayLike,
        bits: ArrayLike,
        *,
        probabilities: ArrayLike | None = None,
        povms: Mapping[tuple[int, ...], Mapping[str, POVM]] | None = None,
        fixed: bool = False,
    ) -> Self:
        """Take Pauli measurements. PennyLane's ``recipes`` and ``bits`` go in as they are.

        Args:
            bases: 0, 1, 2 for X, Y, Z, of shape ``(settings, n)``. Column ``q`` is qubit ``q``.
            bits: 0 for the eigenvalue +1, of shape ``(settings, n)`` or ``(settings, shots, n)``.
            probabilities: How the bases were drawn, as ``(3,)`` or ``(n, 3)``. The default is
                uniformly.
            povms: The real measurement of some blocks of qubits, such as
                ``{(0, 1): {"XX": povm, "XY": ...}}``, with the block's first qubit rightmost.
            fixed: Whether the settings were chosen and not drawn, as a derandomised list is. They
                must not have depended on any of these shots. Repeat a row to give it more shots.
        """
        shots = _inputs.shot_array(bits, "bits", 2)
        drawn = _inputs.basis_array(bases, shots, 3)
        if flag(fixed, "fixed") and probabilities is not None:
            raise InputError("Fixed settings were not drawn, so leave probabilities out.")
        parts = _inputs.pauli_sites(drawn, shots, probabilities, {} if povms is None else povms)
        stages = [Stage(shots.shape[0] * shots.shape[1], shots.shape[1])] if fixed else None
        return cls._assembled(*parts, stages=stages)

    @classmethod
    def from_axes(cls, axes: ArrayLike, bits: ArrayLike) -> Self:
        """Take measurements along any axes, drawn independently for each qubit.

        The duals are those of the axes that occur, so their distribution need not be uniform.

        Args:
            axes: Bloch vectors, of shape ``(settings, n, 3)``.
            bits: As in ``from_pauli``. Bit 0 is the effect ``(I + axis·σ) / 2``.
        """
        shots, vectors = _inputs.shot_array(bits, "bits", 2), real_array(axes, "axes")
        if vectors.shape != (*shots.shape[::2], 3):
            raise InputError(f"axes has shape {vectors.shape}; give {(*shots.shape[::2], 3)}.")
        return cls._assembled(*_inputs.axis_sites(vectors), shots)

    @classmethod
    def _assembled(
        cls,
        sites: Sequence[LocalPOVM],
        bases: NDArray[Any],
        outcomes: NDArray[Any],
        calibration: Calibrated | None = None,
        measured: Sequence[int] | None = None,
        excitations: Excitations | None = None,
        stages: Sequence[Stage] | None = None,
        physical_qubits: Group | None = None,
        drifts: Sequence[Drift | None] | None = None,
    ) -> Self:
        """Build a shadow from its parts.

        ``measured`` is the circuit's qubit behind each qubit. Chosen settings have ``stages``.
        A calibration gives the sites their effects, on ``physical_qubits`` or else on all its own.
        """
        shadow = cls.__new__(cls)
        shadow._store(sites, bases, outcomes)
        shadow._excitations, shadow._calibration = excitations, calibration
        if calibration is not None:
            shadow._physical_qubits, shadow._drifts = physical_qubits, drifts
            qubits = physical_qubits or calibration.physical_qubits
            real = calibration._applied(sites, qubits, drifts or [None] * len(qubits), bool(stages))
            shadow._as_sites, shadow._for_estimates = real
        if stages is not None:
            _inputs.require_rounds(outcomes, stages)
            shadow._stages = tuple(stages)
            _ = shadow._for_estimates.detectors
        if measured is not None and tuple(measured) != tuple(range(shadow.num_qubits)):
            shadow._measured = tuple(map(int, measured))
        return shadow

    def _store(
        self,
        local_povms: Sequence[LocalPOVM],
        bases: NDArray[Any],
        outcomes: NDArray[Any],
    ) -> None:
        _inputs.require_possible(local_povms, bases, outcomes)
        self._as_sites = self._for_estimates = Calibration(tuple(local_povms))
        self._calibration: Calibrated | None = None
        self._physical_qubits: Group | None = None
        self._drifts: Sequence[Drift | None] | None = None
        self._bases, self._outcomes = frozen(bases), frozen(outcomes)
        # None stands for 0, 1, 2 and so on.
        self._measured: tuple[int, ...] | None = None
        self._excitations: Excitations | None = None
        self._stages: tuple[Stage, ...] | None = None

    @property
    def _sites(self) -> Sequence[LocalPOVM]:
        return self._as_sites.sites

    @property
    def num_qubits(self) -> int:
        """The number of measured qubits."""
        return sum(len(local_povm.qubits) for local_povm in self._sites)

    @property
    def bases(self) -> NDArray[Any]:
        """The basis of each block, of shape ``(settings, blocks)``."""
        return self._bases

    @property
    def outcomes(self) -> NDArray[Any]:
        """The outcome of each block, of shape ``(settings, shots, blocks)``."""
        return self._outcomes

    @property
    def calibration(self) -> ShadowCalibration | ReadoutModel | None:
        """The ``ShadowCalibration`` or ``ReadoutModel`` that an experiment took or was given."""
        return self._calibration

    @property
    def preparation(self) -> Preparation | None:
        """The errors of preparation that were kept out of that calibration, if any were."""
        return self._as_sites.preparation

    def povm(self, qubits: Sequence[int]) -> POVM:
        """Return the joint POVM of whole blocks, the draw of the basis included.

        A calibrated one is the unbiased estimate that the duals use, so it can be slightly
        negative. ``qmt.project`` makes it physical.
        """
        joint_povm = joint_povm_on(self._sites, self._chosen(qubits))
        require_room(
            (joint_povm.size, 4 ** len(joint_povm.qubits)), "The effects", "Take fewer qubits."
        )
        return POVM._trusted(pauli_frame(2 ** len(joint_povm.qubits)).combine(joint_povm.effects.T))

    # A label is a sequence of labels to a type checker, so the order of these matters.
    @overload
    def estimate(  # type: ignore[overload-overlap]
        self,
        observable: Observable,
        duals: Duals | Mapping[tuple[int, ...], ArrayLike] = "auto",
        *,
        groups: int = 1,
        block_size: int = 2,
    ) -> Estimate: ...

    @overload
    def estimate(
        self,
        observable: Sequence[Observable],
        duals: Duals | Mapping[tuple[int, ...], ArrayLike] = "auto",
        *,
        groups: int = 1,
        block_size: int = 2,
    ) -> list[Estimate]: ...

    def estimate(
        self,
        observable: Observable | Sequence[Observable],
        duals: Duals | Mapping[tuple[int, ...], ArrayLike] = "auto",
        *,
        groups: int = 1,
        block_size: int = 2,
    ) -> Estimate | list[Estimate]:
        """Return an ``Estimate`` of an observable, or a list of them for a list.

        Args:
            observable: A Pauli label with qubit 0 rightmost, a ``{label: coefficient}`` dict, a
                ``SparsePauliOp``, a Qibo Hamiltonian or a matrix.
            duals: ``"canonical"``; ``"average_optimal"``, the best on a random state;
                ``"half_sided"``, the inverse of that channel; ``"empirical"``, from the
                frequencies on blocks; ``"optimized"`` for this observable; or ``"auto"``, which
                chooses on held-out shots. A dict gives your own duals of ``povm(qubits)``.
            groups: Take the median of the means of this many groups of settings.
            block_size: The most qubits in a block of ``"empirical"`` duals.

        Raises:
            InputError: If the measurement cannot reach a term.

        Warns:
            QMTWarning: If no shot measured a term. Its coefficient then joins the error bar. Also
                if a value is significantly outside its observable's range. Also if the observable
                is Qibo's and ``measured`` was not 0, 1, 2 and so on, since its qubit ``k`` is then
                ``measured[k]``.
        """
        many = is_many(observable)
        observables = as_list(observable)
        warn_of_reordered_qubits(self._measured, observables)
        sums = pauli_sums(observables, self.num_qubits)
        estimator = self._estimator(duals, block_size, groups)
        estimates = reported(estimator(sums), estimator.origin(sums), sums, self.preparation)
        if self._heat is not None and self._calibration is not None:
            qubits = self._physical_qubits or self._calibration.physical_qubits
            limits = self._calibration._false_ones(qubits)
            if len(limits) < self.num_qubits:
                owners = {q: k for k, site in enumerate(self._sites) for q in site.qubits}
                limits = limits[[owners[qubit] for qubit in range(self.num_qubits)]]
            self._heat.warn_if_it_matters(estimates, sums, limits)
        return estimates if many else estimates[0]

    def _estimator(
        self,
        duals: Duals | Mapping[tuple[int, ...], ArrayLike],
        block_size: int = 2,
        groups: int = 1,
    ) -> DrawnEstimator | ChosenEstimator:
        if self._stages is None:
            shots = self._records, self._for_estimates, self._excitations
            return DrawnEstimator(*shots, duals, block_size, groups)
        if isinstance(duals, Mapping) or whole_number(groups, "groups") > 1:
            raise InputError(
                "Your own duals and groups= need settings that were drawn at random, and these "
                "were chosen. Leave them out."
            )
        fits = one_of(duals, "duals", (*FITTED_DUALS, *FIXED_DUALS)) in FITTED_DUALS
        return self._fixed if fits else replace(self._fixed, optimises=False)

    def fidelity(self, state: ArrayLike, qubits: Iterable[int] | None = None) -> Estimate:
        """Estimate the fidelity of some qubits, or all, with a ket in Qiskit's order."""
        chosen = self._chosen(qubits)
        require_room((4 ** len(chosen), 64), "The target's Pauli strings", "Take fewer qubits.")
        target = density_matrix(state, 2 ** len(chosen))
        if inner(target, target) < 1 - TOLERANCE:
            raise InputError("The target is mixed, so its fidelity is no observable. Give a ket.")
        local = pauli_sum(target, len(chosen))
        letters = np.zeros((len(local.letters), self.num_qubits), dtype=np.uint8)
        letters[:, chosen] = local.letters
        return self.estimate(PauliSum(letters, local.coefficients))

    def reduced_state(
        self, qubits: Iterable[int] | None = None, *, physical: bool = False
    ) -> ComplexArray:
        """Estimate the density matrix of some qubits, the first of them as qubit 0.

        Args:
            qubits: By default, all.
            physical: Return the nearest true state. The default is unbiased, and can be negative.
        """
        chosen = self._chosen(qubits)
        dim = 2 ** len(chosen)
        state = pauli_frame(dim).combine(self._string_means(chosen)[:, None] / dim)[0]
        if not flag(physical, "physical"):
            return state
        values, vectors = np.linalg.eigh(state)
        return from_spectrum(nearest_distribution(values), vectors)

    @overload
    def purity(self, qubits: Iterable[int] | None = None) -> Estimate: ...

    @overload
    def purity(self, qubits: Iterable[Iterable[int]]) -> list[Estimate]: ...

    def purity(self, qubits: Subsystems = None) -> Estimate | list[Estimate]:
        r"""Estimate $\operatorname{tr} \rho^2$ from pairs of independent shots, without bias.

        Args:
            qubits: Up to 14, and by default all. A list of such lists gives a list of estimates.
        """
        return self._purities(qubits, lambda purity, _: (purity, []))

    @overload
    def entropy(self, qubits: Iterable[int] | None = None) -> Estimate: ...

    @overload
    def entropy(self, qubits: Iterable[Iterable[int]]) -> list[Estimate]: ...

    def entropy(self, qubits: Subsystems = None) -> Estimate | list[Estimate]:
        r"""Estimate the second Rényi entropy in bits, $-\log_2 \operatorname{tr} \rho^2$.

        Warns:
            QMTWarning: If the purity is within four error bars of zero. The entropy is then kept
                within its range, and two error bars span all that the shots allow.
        """
        return self._purities(qubits, entropy_of)

    def _purities(
        self,
        qubits: Subsystems,
        convert: Callable[[Estimate, Sequence[int]], tuple[Estimate, list[str]]],
    ) -> Estimate | list[Estimate]:
        given: list[Any] = list(
            range(self.num_qubits) if qubits is None else listed(qubits, "qubits")
        )
        many = bool(given) and all(map(are_several, given))
        parts = [self._chosen(part) for part in given] if many else [self._chosen(given)]
        fixed = None if self._stages is None else self._fixed
        estimator = PurityEstimator(self._records, self._as_sites, self._excitations, fixed)
        estimates, doubts = [], []
        with parallel_map(len(parts)) as mapper:
            for part, found in zip(parts, mapper(estimator, parts), strict=True):
                sources = self._estimator("canonical").origin([]).sources
                (purity,) = found.estimates(Derivation(partial(self._purity_shifts, part), sources))
                if len(part) > MOST_LISTED_QUBITS:
                    purity = purity._without_shifts()
                estimate, more = convert(purity, part)
                estimates.append(estimate)
                doubts += [text for _, text in found.cautions] + found.drift_cautions()
                doubts += impossible(purity, 2.0 ** -len(part), 1) + more
        warn_of(doubts)
        return estimates if many else estimates[0]

    def _purity_shifts(self, qubits: Sequence[int], _: int) -> Shifts:
        """To first order, a purity errs as the observable that is twice the state."""
        letters, estimator = all_strings(qubits, self.num_qubits)[1:], self._estimator("auto")
        means = estimator.string_means(letters)[0] * 2 / 2 ** len(qubits)
        return estimator.origin([PauliSum(letters[means != 0], means[means != 0])]).shifts(0)

    @cached_property
    def _records(self) -> Records:
        shots, preparation = (self._sites, self._bases, self._outcomes), self.preparation
        if self._excitations is not None and preparation is not None:
            return Records.drawn(*shots, self._excitations.weights(preparation))
        if self._stages is None and self._as_sites.twirl is None:
            return Records.arrange(*shots)
        return Records.drawn(*shots, None)

    @cached_property
    def _fixed(self) -> ChosenEstimator:
        assert self._stages is not None
        bases, outcomes = _inputs.by_qubit(self._sites, self._bases, self._outcomes)
        repeats, rounds, flips = outcomes.shape[1], [], self._excitations
        edges = np.cumsum([0, *(stage.shots // repeats for stage in self._stages)]).tolist()
        for stage, (start, end) in zip(self._stages, itertools.pairwise(edges), strict=True):
            rows, count = slice(start, end, stage.unit // repeats), stage.shots // stage.unit
            draws = np.arange(count) if self._as_sites.twirl or flips else None
            starts = flips and replace(flips, flips=flips.flips[rows])
            bits = outcomes[start:end].reshape(stage.shots, -1)
            rounds.append(StateShots(bases[rows], np.full(count, stage.unit), bits, draws, starts))
        return ChosenEstimator(rounds, self._stages, self._for_estimates)

    def _chosen(self, qubits: Iterable[int] | None) -> list[int]:
        given = range(self.num_qubits) if qubits is None else listed(qubits, "qubits")
        chosen = [whole_number(qubit, "A qubit", minimum=0) for qubit in given]
        if not chosen or len(set(chosen)) < len(chosen) or max(chosen) >= self.num_qubits:
            raise InputError(f"qubits is {chosen}; give different ones below {self.num_qubits}.")
        return chosen

    def _string_means(self, qubits: Sequence[int]) -> RealArray:
        letters = all_strings(qubits, self.num_qubits)[1:]
        with serial_blas:
            means, unknown = self._estimator("canonical").string_means(letters)
        warn_of(unmeasured(PauliSum(letters, means).labels(unknown > 0.05)))
        return np.append(1.0, means)

    def _summary(self) -> Summary:
        settings, shots, _ = self._outcomes.shape
        data = f"{counted(settings, 'setting')} of {counted(shots, 'shot')}"
        if self._stages is None:
            kind = "a complete list" if self._records.period > 1 else "drawn at random"
        else:
            different = counted(len(distinct(self._bases)[0]), "setting")
            data = f"{counted(settings * shots, 'shot')} in {different}"
            kind = f"tailored in {counted(len(self._stages), 'round')}"
            kind = "a fixed list" if self._stages[0].planned is None else kind
        measured = "calibrated in the experiment" if self._calibration is not None else "as given"
        facts = [
            ("Data", data),
            ("Settings", kind),
            ("Measurement", measured),
            truth_fact(self.preparation, self._excitations is not None)
            if self._calibration is not None
            else GIVEN_MEASUREMENT,
        ]
        if self._as_sites.twirl is not None:
            facts.append(("Readout", "twirled, with each term calibrated on its own qubits"))
        blind = [qubit for site in self._sites if not site.reachable.all() for qubit in site.qubits]
        doubt = f"{qubits_are(blind)} dead or measured in too few bases, so some terms are refused."
        summary = Summary(
            f"Classical shadow: {counted(self.num_qubits, 'qubit')}",
            facts,
            warnings=[doubt] if blind else [],
            verdict=getattr(self._calibration, "_verdict", ""),
            advice=".estimate(observable) gives a value with its error bar.",
        )
        return summary if self._reading is None else self._reading.added_to(summary)

    def __repr__(self) -> str:
        settings, shots, _ = self._outcomes.shape
        return f"<Shadow: {self.num_qubits} qubits, {settings} settings of {shots} shots>"
