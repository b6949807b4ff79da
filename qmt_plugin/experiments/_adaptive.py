"""Two-step tomography, whose second probes are aligned with a first estimate."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from qmt_plugin.backends._device import CircuitDevice, Device
from qmt_plugin.base._checks import fraction, one_of, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._types import Backend, Circuit, IntArray, Seed
from qmt_plugin.experiments._experiment import Experiment
from qmt_plugin.experiments._under_test import MeasurementUnderTest, ProbeRounds
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._plan import require_feasible
from qmt_plugin.jobs._resume import resumable
from qmt_plugin.operators._povm import POVM
from qmt_plugin.preparation._preparation import PreparationLike
from qmt_plugin.probes import haar, pauli
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._adaptive import (
    FAMILIES,
    Family,
    aligned_probes,
    per_effect_fit,
    require_alignable,
)
from qmt_plugin.tomography._data import MAX_COUNT, TomographyData, pooled
from qmt_plugin.tomography._estimators import two_stage
from qmt_plugin.tomography._reconstruct import reconstruct
from qmt_plugin.tomography._result import TomographyResult

_FIRST_SHARE = 0.5
# Each of the preparation's circuits gets one shot for so many of the budget.
_PREPARATION_SHARE = 72


class AdaptiveTomography(Experiment):
    """Estimates the POVM once, then probes along each effect's eigenvectors (Xiao et al.).

    For effects with zero eigenvalues, the infidelity then falls as ``1 / N`` and not ``1 / √N``.

    Args:
        physical_qubits: As in ``MeasurementTomography``.
        measurement: As in ``MeasurementTomography``.
        ancillas: As in ``MeasurementTomography``.
        probes: The first step's probes. The default is Pauli probes on qubits, and the unrotated
            ``family`` with ``dim``.
        dim: The dimension of a detector that takes states, in place of ``physical_qubits``.
        family: The set that is aligned with each effect: ``"gpb"``, ``"sic"`` or ``"mub"``. Only
            the first is sure to reach ``1 / N``.
        approximate: Turns the probes that the experiment wants into as many states that the bench
            can really make, such as superpositions from ``qmt.probes.fit_coherent``. Those are
            sent in and fitted with.
        preparation: As in ``MeasurementTomography``. Its circuits take about half as many shots as
            ``total_shots``, on top of those.

    Example:
        >>> detector = qmt.SimulatedDetector(qmt.povms.sic(2))
        >>> result = qmt.AdaptiveTomography(dim=2).run(detector, total_shots=10**6, seed=1)
        >>> qmt.distance(result.povm, detector.povm) < 0.01
        True
    """

    def __init__(
        self,
        physical_qubits: Iterable[int | str] | None = None,
        measurement: Circuit | None = None,
        *,
        ancillas: Iterable[int] = (),
        probes: ProbeSet | None = None,
        dim: int | None = None,
        family: Family = "gpb",
        approximate: Callable[[ProbeSet], ProbeSet] | None = None,
        preparation: PreparationLike = "ideal",
    ) -> None:
        self._under_test = MeasurementUnderTest(
            physical_qubits, measurement, ancillas, dim, preparation
        )
        self._family = family
        self._template = FAMILIES[one_of(family, "family", FAMILIES)](self._under_test.dim)
        if approximate is not None and not callable(approximate):
            raise InputError(f"approximate is {approximate!r}; give a function of a ProbeSet.")
        self._approximate = approximate
        self._first = None if probes is None else self._under_test.checked(probes)
        if self._first is None and dim is None:
            self._first = pauli(self._under_test.dim.bit_length() - 1)
        if self._first is not None:
            self._first._require_complete()

    def run(
        self,
        backend: Backend,
        *,
        total_shots: int,
        seed: Seed = None,
        first_share: float = _FIRST_SHARE,
        method: Literal["mle", "per-effect"] = "mle",
        checkpoint: FilePath | None = None,
        relaxation_time: float | None = None,
    ) -> TomographyResult:
        """Run both steps, and reconstruct the POVM.

        Error bounds, intervals and the fit test use the second step's counts alone. Those are
        independent once their probes are chosen, so the guarantees hold as they are.

        Args:
            backend: As in ``MeasurementTomography.run``.
            total_shots: The shots of both steps together, which are spent exactly.
            seed: An integer or a NumPy generator.
            first_share: The part of the shots that the first step takes.
            method: ``"mle"`` fits the likelihood of both steps. ``"per-effect"`` is the paper's
                estimate: each effect from its own probes, then the two-stage correction.
            checkpoint: A file that keeps every job as it finishes. The same call resumes from it.
            relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.
        """
        one_of(method, "method", ("mle", "per-effect"))
        total = whole_number(total_shots, "total_shots", maximum=MAX_COUNT)
        budget = round(total * fraction(first_share, "first_share"))
        device = Device.of(backend, relaxation_time)
        probes = self._first or self._preparable(self._template)
        # A detector that takes states shows its number of outcomes only in the first step.
        outcomes = self._under_test.known_outcomes(device) or 2
        _require_enough(total - budget, outcomes * len(self._template), "second")
        require_alignable(outcomes, self._template)
        self._under_test.require_entangling(device)
        if isinstance(device, CircuitDevice):
            require_feasible(total)
        facts = partial(self._under_test.facts, device, total_shots=total, family=self._family)
        with resumable(self, facts, seed, checkpoint) as rng:
            rounds = ProbeRounds(self._under_test)
            collect = partial(
                rounds.collect, device, rng=rng, preparation_shots=total // _PREPARATION_SHARE
            )
            first = _spend(collect, device, probes, budget, "first")

            aligned = journal().choice(
                lambda: {"probes": aligned_probes(reconstruct(first, "mle").povm, self._template)}
            )["probes"]
            second = _spend(collect, device, self._preparable(aligned), total - budget, "second")
            data = pooled([first, second], adapted_from=len(probes))
            ideal = self._under_test.ideal(data)
            if method == "mle":
                result = reconstruct(data, method, ideal=ideal)
            else:
                raw = per_effect_fit(second)
                povm = POVM._trusted(two_stage(raw), data.outcome_labels)
                result = TomographyResult(povm=povm, raw=raw, data=data, ideal=ideal, method=method)
            return self._under_test.placed(result, device, rounds.prepared)

    def _preparable(self, targets: ProbeSet) -> ProbeSet:
        if self._approximate is None:
            return targets
        probes = self._under_test.checked(self._approximate(targets))
        if len(probes) != len(targets):
            raise InputError(f"approximate gave {len(probes)} states for {len(targets)} targets.")
        probes._require_complete()
        return probes

    def _with_later_rounds(self, first: Cost, device: Device, options: Mapping[str, Any]) -> Cost:
        under_test, total = self._under_test, whole_number(options["total_shots"], "total_shots")
        budget = round(total * options.get("first_share", _FIRST_SHARE))
        outcomes = under_test.known_outcomes(device)
        # A function's outcomes show only in its counts, and each of its probes takes a shot.
        size = total - budget if outcomes is None else outcomes * len(self._template)
        if not isinstance(device, CircuitDevice):
            # A detector gets the first step in up to two calls, of which one has been counted.
            probes = self._first or self._template
            first = under_test.cost(device, probes, _shares(budget, len(probes)))
            return first._with_later(Cost(2, size, total - budget, None))
        # The second step's probes are as deep as random ones.
        probes = haar(under_test.dim, size, seed=0)
        return first._with_later(
            under_test.cost(device, probes, _shares(total - budget, size), True)
        )

    def __repr__(self) -> str:
        return f"<AdaptiveTomography: {self._under_test}>"


def _spend(
    collect: Callable[..., TomographyData], device: Device, probes: ProbeSet, budget: int, step: str
) -> TomographyData:
    """Share a budget out evenly. The probes with one shot more run apart, to waste none."""
    _require_enough(budget, len(probes), step)
    shots = _shares(budget, len(probes))
    if isinstance(device, CircuitDevice) and journal().revision > 1:
        return collect(probes, shots, exact=True)
    masks = [shots == value for value in np.unique(shots)[::-1]]
    return pooled([collect(probes if m.all() else probes.subset(m), shots[m]) for m in masks])


def _shares(budget: int, num_probes: int) -> IntArray:
    each, spare = divmod(budget, num_probes)
    return each + (np.arange(num_probes) < spare)


def _require_enough(shots: int, num_probes: int, step: str) -> None:
    if shots < num_probes:
        raise InputError(
            f"The {step} step would have {shots} shots for {num_probes} probes. Raise total_shots, "
            "or change first_share."
        )
