"""One shadow for each row of a task, in random or in tailored settings."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import IntArray, RealArray
from qmt_plugin.experiments._acquisition import Acquisition, Answer, Needs
from qmt_plugin.experiments._shadow_calibrator import ShadowCalibrator, ShadowPart
from qmt_plugin.experiments._shadow_readout import Snapshots
from qmt_plugin.experiments._shadow_sampler import FEWEST_CALIBRATION_SHOTS, ShadowSampler
from qmt_plugin.experiments._tailored_acquisition import Lesson, Memory, TailoredAcquisition
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.preparation._preparation import truth_of
from qmt_plugin.shadows._axes import MeasuredAxes
from qmt_plugin.shadows._estimation import FITTED_DUALS, Duals
from qmt_plugin.shadows._local_povm import LocalPOVM
from qmt_plugin.shadows._shadow import Shadow
from qmt_plugin.tailoring._itemised import Itemised
from qmt_plugin.tailoring._settings import one_hot
from qmt_plugin.tailoring._tailor import MARGIN, Goal, RoundPlan

# A term must be met in about this many random settings before its error bar can steer a run.
_SETTINGS_PER_TERM = 20
# Terms count as negligible while their sizes sum to less than this share of the precision.
_NEGLIGIBLE = 0.3
# Undoing a few qubits' readout errors widens a variance up to twofold, and calibrations add theirs.
_HEADROOM = 2.5
# A Pauli calibration needs about so many times the shots that would measure a short term directly.
_CALIBRATION_FACTOR = 24


class RandomShadows(ShadowPart):
    """Shadows in random settings. A row's size is its number of settings.

    Args:
        observables: Those of each row.
        sampler: The state on its device.
        calibrator: The estimator's.
        goal: The fewest shots of each row, with those of each setting as its ``unit``.
        duals: As in ``Shadow.estimate``.
        rng: Draws the settings.
    """

    def __init__(
        self,
        observables: Sequence[Sequence[PauliSum]],
        sampler: ShadowSampler,
        calibrator: ShadowCalibrator,
        goal: Goal,
        duals: Duals,
        rng: np.random.Generator,
    ) -> None:
        Acquisition.__init__(self, goal.precision)
        self.sampler, self._calibrator, self._observables = sampler, calibrator, observables
        self._goal, self._shots, self._duals, self._rng = goal, goal.unit or 1, duals, rng
        self._sizes = self._first_settings()
        self._snapshots: list[Snapshots] = []
        self._asked = np.zeros_like(self._sizes)
        self._estimates: list[list[Estimate]] | None = None
        # Compiling it now refuses what the device cannot run.
        self._first: list[Request] = []
        self._first = self.requests()

    def _first_settings(self) -> IntArray:
        """Return each row's settings, and refuse terms that the measurement cannot inform."""
        measurement, goal = self.sampler.readout.measurements[0], self._goal
        povm = LocalPOVM.of((0,), measurement.probabilities, measurement.effects)
        # The variance of a letter on a mixed state: for a basis, one over its probability.
        rarity = np.where(povm.reachable, povm.canonical**2 @ povm.effects[:, 0], np.inf)
        settings = []
        for row in self._observables:
            if not all(povm.reachable[one.letters].all() for one in row):
                missing = ", ".join(np.array(list("IXYZ"))[~povm.reachable])
                raise InputError(f"The measurement cannot reach {missing}; choose a complete one.")
            needed = likely = 0.0
            for one in row if goal.precision else ():
                costs, sizes = rarity[one.letters].prod(axis=1), np.abs(one.coefficients)
                order = np.argsort(-costs, kind="stable")
                kept = order[np.cumsum(sizes[order]) > _NEGLIGIBLE * (goal.precision or 0)]
                needed = max(needed, _SETTINGS_PER_TERM * costs[kept].max(initial=0))
                terms = PauliSum(one.letters[kept], one.coefficients[kept])
                likely = max(likely, _likely_shots(terms, goal, costs[kept]))
            if needed * self._shots > goal.most:
                raise InputError(
                    f"A term is so long that a precision takes {needed:.2g} settings or more, "
                    f"beyond max_shots={goal.most}. Raise that, or leave measurement out."
                )
            shots = max(goal.shots, min(likely, goal.most) * goal.queues)
            settings.append(max(int(shots // self._shots), math.ceil(needed)))
        return np.array(settings)

    @property
    def state_shots(self) -> int:
        """The most shots that a row has been given."""
        return int(self._sizes.max()) * self._shots

    def first_calibration(self) -> IntArray:
        """Return the shots of each probe in each basis, and none for the poles alone."""
        likely = _likely_calibration(self._observables, self._goal)
        return np.array([self.sampler.calibration_shots(max(self.state_shots, likely)), 0, 0, 0])

    def requests(self) -> list[Request]:
        """Return the request for the settings that are missing."""
        first, self._first = self._first, []
        missing, self._asked = self._sizes - self._asked, self._sizes
        if not missing.any():
            return first
        return [self.sampler.state_request(missing, self._shots, self._rng).then(self._add)]

    def _add(self, added: list[Snapshots]) -> None:
        pairs = zip(self._snapshots, added, strict=False)
        self._snapshots = [old + new for old, new in pairs] or added

    def refresh(self) -> None:
        """Estimate anew."""
        readout, calibration = self.sampler.readout, self._calibrator.of(self.sampler)
        self._estimates = [
            readout.shadow(snapshots, calibration).estimate(row, self._duals)
            for snapshots, row in zip(self._snapshots, self._observables, strict=True)
        ]

    def _variances(self) -> RealArray:
        """Return the state's and the calibration's, in units of the one to reach."""
        rows = self._estimates or ()
        errors = np.array([[(one.stderr, one.calibration_stderr) for one in row] for row in rows])
        total, fixed = np.moveaxis(errors / (self.precision or np.inf), -1, 0) ** 2
        return np.array([(total - fixed).clip(0), fixed])

    def needs(self) -> Needs | None:
        """Return what it needs, unless it is done."""
        scatter, fixed = self._variances()
        if (scatter + fixed).max() <= 1:
            return None
        state = float(scatter.max(axis=1) @ self._sizes) * self._shots
        return Needs(state, np.array([fixed.max(), 0, 0, 0]))

    def grow(self, shares: RealArray) -> bool:
        """Add settings to the rows that would miss the precision."""
        scatter, fixed = self._variances()
        left, sizes = fixed * shares[0], self._sizes
        # Where the calibration alone misses the precision, no number of shots would reach it.
        growth = (scatter / np.where(left < 1, 1 - left, 1)).max(axis=1)
        wanted = np.minimum(np.ceil(MARGIN * growth * sizes), self._goal.most // self._shots)
        self._sizes = np.where(growth > 1, np.maximum(wanted, sizes), sizes).astype(np.int64)
        return bool((self._sizes > sizes).any())

    def answer(self) -> Answer:
        """Return the estimates with the metadata."""
        facts = {"settings": self._sizes.tolist(), "shots": self._shots}
        return self._estimates or [], facts | _facts(self.sampler, self._calibrator)


class TailoredShadows(TailoredAcquisition, ShadowPart):
    """Shadows in settings that are chosen for the observables.

    Args:
        observables: Those of each row.
        sampler: The state on its device.
        calibrator: What calibrates it.
        goal: That of every row.
        rng: The source of any flips.
        memory: An estimator's.
        duals: As in ``Shadow.estimate``.
        shots: The number in which the metadata count a row's shots.
    """

    def __init__(
        self,
        observables: Sequence[Sequence[PauliSum]],
        sampler: ShadowSampler,
        calibrator: ShadowCalibrator,
        goal: Goal,
        rng: np.random.Generator,
        memory: Memory | None = None,
        duals: Duals = "auto",
        shots: int = 1,
    ) -> None:
        goal = replace(goal, draws_flips=sampler.twirls or sampler.undoes_excitation)
        if not calibrator.calibrates and calibrator.calibration is None:
            goal = replace(goal, headroom=1.0)
        super().__init__(observables, goal, rng, memory)
        self.sampler, self._calibrator, self._duals, self._shots = sampler, calibrator, duals, shots
        self._rounds: list[list[Snapshots]] = [[] for _ in observables]
        self._shadows: dict[int, Shadow] = {}
        self.begin()
        # Compiling it now refuses what the device cannot run.
        first = np.array([plan.settings[0] for plan in self._plans.values()])
        sampler.chosen_request(np.array(list(self._plans)), first, np.ones(len(first), int), rng)

    def shadow(self, row: int, measured: Sequence[int] | None = None) -> Shadow:
        """Return a row's shots so far."""
        if measured is not None or row not in self._shadows:
            stages, calibration = self._tailors[row].stages, self._calibrator.of(self.sampler)
            unit = math.gcd(*(stage.unit for stage in stages))
            first, *others = (one.in_rows_of(unit) for one in self._rounds[row])
            whole = sum(others, first)
            self._shadows[row] = self.sampler.readout.shadow(whole, calibration, measured, stages)
        return self._shadows[row]

    def first_calibration(self) -> IntArray:
        """Return the shots of each probe in each basis, and the further ones of each basis's poles.

        A later round adds what the state turns out to need. Without one, half goes to the poles.
        """
        total = max(self.state_shots, _likely_calibration(self.observables, self.goal) // 2)
        if self.is_open:
            return np.array([FEWEST_CALIBRATION_SHOTS, 0, 0, 0])
        whole = self.sampler.calibration_shots(total // 2)
        squares = sum(
            one.coefficients**2 @ one_hot(one.letters) for one in set().union(*self.observables)
        )
        roots = np.sqrt(np.reshape(squares, (-1, 3)).sum(axis=0))
        return np.append(whole, max(0, total - 18 * whole) / 2 * roots / roots.sum()).astype(int)

    def refresh(self) -> None:
        """Note that there are new shots, of the state or of its calibration."""
        super().refresh()
        self._shadows = {}

    def answer(self) -> Answer:
        """Return the estimates with the metadata, and give any warnings about them."""
        rows = [
            self.shadow(row)._reported(
                [(one.estimate, one.cautions) for one in self.found(row)], own
            )
            for row, own in enumerate(self.observables)
        ]
        facts = {
            "settings": [-(-tailor.shots // self._shots) for tailor in self._tailors],
            "shots": self._shots,
        }
        return rows, facts | self._concluded() | _facts(self.sampler, self._calibrator)

    def _requests(self, plans: dict[int, RoundPlan]) -> list[Request]:
        counts = [int(plan.rows.sum()) for plan in plans.values()]
        bases = np.vstack([np.repeat(plan.settings, plan.rows, axis=0) for plan in plans.values()])
        sizes = np.repeat([plan.stage.unit for plan in plans.values()], counts)

        def add(snapshots: list[Snapshots]) -> None:
            for row, own in zip(plans, snapshots, strict=True):
                self._rounds[row].append(own)

        request = self.sampler.chosen_request(
            np.repeat(list(plans), counts), bases, sizes, self._rng
        )
        return [request.then(add)]

    def _itemised(self, row: int) -> list[Itemised]:
        records, optimises = self.shadow(row)._fixed, self._duals in FITTED_DUALS
        return [records.itemised(one, optimises) for one in self.observables[row]]

    def _lesson(self, row: int) -> Lesson:
        records = self.shadow(row)._fixed
        return (
            [*map(records.axes.observable, self.observables[row])],
            records.batches,
            records.axes.read,
        )

    def _as_measured(self, observables: Sequence[PauliSum]) -> Sequence[PauliSum]:
        if (axes := self._axes()) is None:
            return observables
        return [*map(axes.observable, observables)]

    def _may_be_incomplete(self) -> bool:
        return (axes := self._axes()) is not None and bool(axes.is_tilted.any())

    def _axes(self) -> MeasuredAxes | None:
        if (calibration := self._calibrator.of(self.sampler)) is None:
            return None
        return MeasuredAxes(self.sampler.readout.sites(calibration, by_poles=True))


def _likely_shots(observable: PauliSum, goal: Goal, costs: RealArray | float = 1.0) -> float:
    """Return shots that usually reach the precision, if each term takes ``costs`` to measure once.

    Terms count as uncorrelated. Large coefficients are scaled down, since near an eigenstate they
    need far less than that says, and further rounds can add what is missing.
    """
    squares = observable.coefficients**2 * observable.letters.any(axis=1)
    variance = float((squares * costs).sum() / max(squares.sum(), 1))
    return _HEADROOM * variance / (goal.precision or np.inf) ** 2


def _likely_calibration(observables: Sequence[Sequence[PauliSum]], goal: Goal) -> int:
    """Return a calibration's shots that usually reach the precision, if that spares a wait."""
    likely = max(_likely_shots(one, goal) for one in set().union(*observables))
    return int(min(_CALIBRATION_FACTOR * likely * (goal.queues or goal.rounds == 1), goal.most))


def _facts(sampler: ShadowSampler, calibrator: ShadowCalibrator) -> dict[str, Any]:
    preparation = getattr(calibrator.of(sampler), "preparation", None)
    return {
        "physical_qubits": list(sampler.qubits),
        "preparation": truth_of(preparation, sampler.undoes_excitation),
    }
