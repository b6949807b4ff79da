"""Qiskit's estimator interface on top of robust shadows."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import get_args

import numpy as np

from qmt_plugin._checks import instance_of, one_of, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import Seed
from qmt_plugin.experiments._shadow import read_calibration
from qmt_plugin.experiments._shadow_setup import Record, Setup
from qmt_plugin.qiskit._pubs import (
    MAX_TOP_UPS,
    Answer,
    PubEstimator,
    Task,
    calibration_goal,
    row_goals,
    warn_if_missed,
)
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._estimation import Duals
from qmt_plugin.shadows._local_povm import LocalPOVM
from qmt_plugin.shadows._measurement import RandomizedMeasurement

# A term must be met in about this many settings before its error bar can steer a run.
_SETTINGS_PER_TERM = 20


class ShadowEstimator(PubEstimator):
    """An ``EstimatorV2`` that takes one calibrated shadow for each row of parameters.

    Circuits may be transpiled or not. As in Qiskit, observables are as wide as the circuit that is
    passed, and only the qubits on which they act are measured. Results have ``evs``, ``stds``, and
    the calibration's part of those as ``calibration_stds``.

    Args:
        backend: A Qiskit ``BackendV2`` or ``SamplerV2``, or a Qibo or Qibolab backend.
        settings: The settings of each shadow. With a precision, the fewest.
        shots: The shots of each setting.
        default_precision: The standard error to reach, where a call names none. Settings and
            calibration shots are added until every error bar is below it.
        max_shots: The most shots that a precision may spend on one shadow, or on a calibration.
        measurement: The measurement of every qubit. The default is Pauli shadows.
        duals: As in ``Shadow.estimate``, by name.
        calibration: ``True`` calibrates each qubit when it is first measured, and keeps that for
            later calls. ``False`` takes the measurement to be ideal. A given one is used as it is.
        calibration_shots: As in ``ShadowExperiment.run``.
        seed: Fixes the results of a sequence of calls on a simulator.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> job = ShadowEstimator(AerSimulator(), seed=1).run([(bell, ["XX", "YY"])])
        >>> job.result()[0].data.evs.round().tolist()
        [1.0, -1.0]
    """

    def __init__(
        self,
        backend: object,
        *,
        settings: int = 1000,
        shots: int = 10,
        default_precision: float | None = None,
        max_shots: int = 10**7,
        measurement: RandomizedMeasurement | None = None,
        duals: Duals = "auto",
        calibration: bool | ShadowCalibration = True,
        calibration_shots: int | None = None,
        seed: Seed = None,
    ) -> None:
        super().__init__(backend, default_precision, seed)
        self._settings, self._shots = (
            whole_number(settings, "settings"),
            whole_number(shots, "shots"),
        )
        self._max_shots = whole_number(max_shots, "max_shots")
        self._duals: Duals = one_of(duals, "duals", get_args(Duals))
        self._measurement = instance_of(
            RandomizedMeasurement.pauli() if measurement is None else measurement,
            "measurement",
            RandomizedMeasurement,
        )
        self._calibration, self._calibrates, self._calibration_shots = read_calibration(
            calibration, calibration_shots
        )

    @property
    def calibration(self) -> ShadowCalibration | None:
        """The calibration of all qubits so far, for another estimator or a ``ShadowExperiment``."""
        return self._calibration

    def _prepare(self, task: Task) -> Callable[[], Answer]:
        setup = Setup(self._backend, task.state, [self._measurement] * len(task.state.ends))
        if self._calibration is not None and not self._calibrates:
            setup.require(self._calibration)
        settings = self._first_settings(task)
        first = setup.draw(task.values, settings, self._shots, self._rng)
        return partial(self._answer, task, setup, first)

    def _first_settings(self, task: Task) -> list[int]:
        """Return each row's settings, and refuse terms that the measurement cannot inform."""
        site = LocalPOVM.of((0,), self._measurement.probabilities, self._measurement.effects)
        # The variance of a letter on a mixed state: for a basis, one over its probability.
        rarity = np.where(site.reachable, site.canonical**2 @ site.effects[:, 0], np.inf)
        settings = []
        for row in task.observables:
            letters = np.vstack([one.letters for one in row])
            if not site.reachable[letters].all():
                missing = ", ".join(np.array(list("IXYZ"))[~site.reachable])
                raise InputError(f"The measurement cannot reach {missing}; choose a complete one.")
            needed = _SETTINGS_PER_TERM * rarity[letters].prod(axis=1).max(initial=0)
            if task.precision is not None and needed * self._shots > self._max_shots:
                raise InputError(
                    f"A term is so long that a precision takes {needed:.2g} settings or more, "
                    f"beyond max_shots={self._max_shots}. Raise that, or bias the measurement."
                )
            wanted = 0 if task.precision is None else math.ceil(needed)
            settings.append(max(self._settings, wanted))
        return settings

    def _answer(self, task: Task, setup: Setup, first: Callable[[], list[Record]]) -> Answer:
        records = first()
        if self._calibrates and (self._calibration is None or setup.mismatch(self._calibration)):
            usual = setup.calibration_shots(max(len(bases) for bases, _ in records) * self._shots)
            self._calibrate(setup, self._calibration_shots or usual)
        estimates = self._estimates(task, setup, records)
        if task.precision is not None:
            for _ in range(MAX_TOP_UPS):
                if not self._top_up(task, setup, records, estimates, task.precision):
                    break
                estimates = self._estimates(task, setup, records)
            warn_if_missed(estimates, task.precision)
        return estimates, {
            "settings": [len(bases) for bases, _ in records],
            "shots": self._shots,
            "physical_qubits": list(setup.qubits),
        }

    def _estimates(
        self, task: Task, setup: Setup, records: Sequence[Record]
    ) -> list[list[Estimate]]:
        return [
            setup.shadow(record, self._calibration).estimate(row, self._duals)
            for record, row in zip(records, task.observables, strict=True)
        ]

    def _calibrate(self, setup: Setup, shots: int) -> None:
        taken = setup.calibrate(shots, self._rng)
        self._calibration = taken if self._calibration is None else self._calibration._with(taken)

    def _top_up(
        self,
        task: Task,
        setup: Setup,
        records: list[Record],
        estimates: Sequence[Sequence[Estimate]],
        precision: float,
    ) -> bool:
        """Take the shots that the error bars call for, and tell whether there were any."""
        # Variances in units of the one to reach, of shape (rows, observables).
        total = np.array([[one.stderr for one in row] for row in estimates]) ** 2 / precision**2
        if total.max() <= 1:
            return False
        fixed = np.array([[one.calibration_stderr for one in row] for row in estimates])
        fixed = fixed**2 / precision**2
        scatter = (total - fixed).clip(0)
        extra = 0
        if self._calibrates and self._calibration is not None:
            counts = self._calibration._on(setup.qubits).counts
            had = min(int(table.sum(axis=-1).min()) for table in counts)
            most = self._max_shots // counts[0][..., 0].size
            extra = math.ceil(calibration_goal(fixed, had, most)) - had
            if extra:
                self._calibrate(setup, extra)
                fixed *= had / (had + extra)
        sizes = np.array([len(bases) for bases, _ in records])
        goals = row_goals(scatter, fixed, sizes, self._max_shots // self._shots)
        short = np.flatnonzero(goals > sizes)
        if len(short):
            settings = (goals - sizes)[short].tolist()
            added = setup.draw(task.values[short], settings, self._shots, self._rng)()
            for row, (bases, outcomes) in zip(short, added, strict=True):
                records[row] = (
                    np.concatenate([records[row][0], bases]),
                    np.concatenate([records[row][1], outcomes]),
                )
        return bool(extra or len(short))
