"""Qiskit's estimator interface on top of readout mitigation."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from qmt_plugin._checks import flag, instance_of, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._types import CircuitBackend, Flips, Qubit, RealArray, Seed
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.experiments._acquisition import Acquisition, Calibrator, Needs
from qmt_plugin.experiments._preparation_protocol import (
    USUAL_CIRCUITS,
    PreparationProtocol,
    PreparationStep,
)
from qmt_plugin.experiments._readout import ReadoutCalibration
from qmt_plugin.experiments._readout_jobs import check_request
from qmt_plugin.experiments._state_sampler import StateSampler
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.preparation._preparation import Preparation, PreparationChoice, PreparationLike
from qmt_plugin.qiskit._grouped_acquisition import Budget, GroupedAcquisition
from qmt_plugin.qiskit._pubs import PubEstimator, Task
from qmt_plugin.readout._model import ReadoutModel

_Work = list[tuple[GroupedAcquisition, Request]]


class MitigatedEstimator(PubEstimator):
    """An ``EstimatorV2`` that tailors its settings, and corrects them with a ``ReadoutModel``.

    An axis correction follows the change of basis where a detector is tilted. Circuits may be
    transpiled or not. As in Qiskit, observables are as wide as the circuit that is passed. Results
    have ``evs``, ``stds``, and the calibration's part of those as ``calibration_stds``.

    Args:
        backend: A Qiskit ``BackendV2`` or ``SamplerV2``, or a Qibo or Qibolab backend.
        model: The calibration to use. By default each qubit is calibrated alone when it is first
            measured, and that is kept for later calls.
        shots: A row gets so many for each setting that it takes to measure all terms, and shares
            them out by their variances. With a precision, the fewest of a row.
        default_precision: The standard error to reach, where a call names none. Shots of the
            circuits and of the calibration are added until every error bar is below it.
        max_shots: The most shots that a precision may spend on one row of parameters, or on a
            calibration.
        calibration_shots: The shots of each calibration circuit. The default is ``shots``, but at
            least 1,000.
        seed: Fixes the results of a sequence of calls on a simulator.
        relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.
        check_calibration: ``False`` uses a given calibration although the backend or its settings
            differ from those that it was taken with.
        preparation: As in ``ShadowExperiment``. Each result's metadata say which truth it reports.
        twirl: Whether to flip qubits at random before the readout, and calibrate each term on its
            own qubits. That removes readout errors however they are correlated.
        check_drift: Whether a few circuits in each call check a calibration from before that call,
            and warn if it has changed.
        rounds: As in ``ShadowEstimator``.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> job = qmt.qiskit.MitigatedEstimator(AerSimulator(), seed=1).run([(bell, ["XX", "YY"])])
        >>> job.result()[0].data.evs.round().tolist()
        [1.0, -1.0]
    """

    def __init__(
        self,
        backend: CircuitBackend,
        model: ReadoutModel | None = None,
        *,
        shots: int = 4096,
        default_precision: float | None = None,
        max_shots: int = 10**7,
        calibration_shots: int | None = None,
        seed: Seed = None,
        relaxation_time: float | None = None,
        check_calibration: bool = True,
        preparation: PreparationLike = "ideal",
        twirl: bool = False,
        check_drift: bool = True,
        rounds: int | None = None,
    ) -> None:
        super().__init__(backend, default_precision, seed, relaxation_time, max_shots, rounds)
        self._shots = shots = whole_number(shots, "shots", minimum=2)
        calibration = max(shots, 1000) if calibration_shots is None else calibration_shots
        self._budget = Budget(
            whole_number(calibration, "calibration_shots"),
            calibration_shots is not None,
            self._max_shots,
        )
        self._checks = flag(check_calibration, "check_calibration")
        self._twirl = flag(twirl, "twirl")
        self._choice = PreparationChoice.of(preparation, has_state=True)
        if (
            model is not None
            and instance_of(model, "model", ReadoutModel).preparation is None
            and not self._choice.is_ideal
        ):
            raise InputError(
                "The model took its probes to be ideal, so it has charged their errors to the "
                'detectors. Leave it out, or calibrate with preparation="measured".'
            )
        self._choice.require_same(None if model is None else model.preparation, "model")
        # A twirl and known pulses rescale each Pauli string by a factor of its own.
        self._takes_projectors = (
            not self._twirl
            and getattr(model, "preparation", None) is None
            and self._choice.is_ideal
        )
        self._calibrator: _ReadoutCalibrator = _ReadoutCalibrator(
            model, self._budget, self._choice, self._twirl, flag(check_drift, "check_drift")
        )

    @property
    def model(self) -> ReadoutModel | None:
        """The calibration of all qubits so far."""
        return self._calibrator.model

    @property
    def preparation(self) -> Preparation | None:
        """The errors of preparation that this calibration knows, if any."""
        return None if self.model is None else self.model.preparation

    def _compiled(self, device: CircuitDevice, task: Task) -> Acquisition:
        choice, given = self._choice, None if self._calibrator.calibrates else self.model
        sampler = StateSampler(
            device, task.state, task.values, self._twirl, choice.truth == "corrected"
        )
        as_pulses = not choice.is_ideal or self.preparation is not None
        part = GroupedAcquisition(
            task,
            sampler,
            self._goal(device, task, self._shots),
            self._budget,
            self._memory,
            self._rng,
            given,
            as_pulses,
        )
        if given is None:
            # This refuses a device that cannot measure the preparation.
            PreparationProtocol.on(device, part.needed_qubits, choice)
            return part
        part.follow(given)
        if self._checks and (reason := part.mismatch(given)):
            raise InputError(
                f"The model does not fit this run: {reason}. Leave it out to take a new one, "
                "or pass check_calibration=False to use it anyway."
            )
        return part


class _ReadoutCalibrator(Calibrator[GroupedAcquisition]):
    """The model of all qubits so far, unless one was given."""

    def __init__(
        self,
        model: ReadoutModel | None,
        budget: Budget,
        choice: PreparationChoice,
        twirl: bool,
        check_drift: bool,
    ) -> None:
        self.model, self.calibrates = model, model is None
        self._budget = budget
        self._choice = choice
        self._twirl = twirl
        self._check_drift = check_drift
        self._parts: Sequence[GroupedAcquisition] = ()
        # The readout errors of a Qibo circuit under which the model was taken, and its shots.
        self._flips: Flips = {}
        self._shots = 0
        self._is_renewed = self._is_first = False
        self._checked: set[Qubit] = set()

    def begin_call(self) -> None:
        self._is_renewed, self._checked = False, set()

    def first(self, parts: Sequence[GroupedAcquisition]) -> _Work:
        self._parts, model = parts, self.model
        if not self.calibrates:
            return []
        needed = [qubit for part in parts for qubit in part.needed_qubits]
        known = [] if model is None else list(model.physical_qubits)
        if (
            model is not None
            and set(needed) <= set(known)
            and not any(part.mismatch(model) for part in parts)
        ):
            self._adopt(model)
            return []
        # More qubits take no more circuits, so the earlier ones are renewed with them.
        device = parts[0].sampler.device
        known = [qubit for qubit in known if qubit not in device.capabilities.faulty]
        self._flips, self._is_renewed = parts[0].sampler.flips, True
        experiment = self._experiment(tuple(dict.fromkeys([*known, *needed])))
        shots = self._budget.calibration
        if not self._budget.is_calibration_set:
            # Where a precision raises the first round to spare a wait, the calibration follows.
            shots = max(
                shots,
                min(max(part.circuit_shots for part in parts), self._budget.most // USUAL_CIRCUITS),
            )
        return self._calibration(experiment, parts[0], shots, None)

    def checks(self, parts: Sequence[GroupedAcquisition]) -> _Work:
        needed = dict.fromkeys(qubit for part in parts for qubit in part.needed_qubits)
        qubits = tuple(qubit for qubit in needed if qubit not in self._checked)
        if not qubits or not self._check_drift:
            return []
        self._checked.update(qubits)
        part, model = parts[0], self.model
        device, flips = part.sampler.device, part.sampler.flips
        shots = max(one.circuit_shots for one in parts)
        # A twirl is calibrated afresh, so with one only the preparation is reused.
        is_stale = (
            model is not None
            and not self._is_renewed
            and not (self._twirl and model.preparation is None)
        )
        if model is None or not is_stale:
            reused = (
                PreparationChoice("measured", self._choice.reused)
                if self._choice.reused
                else PreparationChoice()
            )
            return [
                (part, one)
                for one in PreparationStep(device, qubits, reused, flips).requests(shots)
            ]
        if (
            not device.may_drift
            and model._fingerprints
            and not any(one.mismatch(model) for one in parts)
        ):
            return []
        then, as_pulses = model._probe_counts(qubits), model.preparation is not None
        budget = sum(one.state_shots * len(one.observables) for one in parts)
        return [(part, check_request(device, qubits, then, shots, flips, as_pulses, budget))]

    def more(
        self, needs: Mapping[GroupedAcquisition, Needs]
    ) -> tuple[_Work, dict[GroupedAcquisition, RealArray]]:
        work, shares, most = [], {}, self._budget.most
        needs = {part: own for part, own in needs.items() if part.precision is not None}
        if not needs or self.model is None:
            return [], {}
        experiment = self._experiment(self.model.physical_qubits) if self.calibrates else None
        circuits = 0 if experiment is None else len(experiment.probes) or USUAL_CIRCUITS
        growths = {}
        for part, own in needs.items():
            twirled = 0 if part.twirl is None else int(part.twirl.counts.sum())
            spent = np.array([twirled + circuits * self._shots])
            growths[part] = growth = float(own.growth(spent, has_precision=True)[0])
            if (extra := math.ceil(min(growth * twirled, most)) - twirled) > 0:
                work.append((part, part.twirl_request(extra)))
                shares[part] = np.array([twirled / (twirled + extra)])
        part, had = max(growths, key=growths.__getitem__), self._shots
        if (
            experiment is None
            or (extra := math.ceil(min(growths[part] * had, most // circuits)) - had) < 1
        ):
            return work, shares
        work += self._calibration(experiment, part, extra, self.model)
        return work, dict.fromkeys(needs, np.array([had / (had + extra)]))

    def must_come_first(self, queues: bool) -> bool:
        # A tilt or a pulse's error changes the states' circuits. Most detectors have no tilt, which
        # is worth a bet only where it saves a wait. A twirl cancels most errors of the pulses.
        detectors = () if self.model is None else self.model._detectors.values()
        aims = self._is_first and not (self._choice.is_ideal or self._twirl)
        return not queues or aims or any(one.correction is not None for one in detectors)

    def _experiment(self, qubits: Sequence[Qubit]) -> ReadoutCalibration:
        truth: PreparationLike = "ideal" if self._choice.is_ideal else "measured"
        return ReadoutCalibration(qubits, preparation=self._choice.given or truth)

    def _calibration(
        self,
        experiment: ReadoutCalibration,
        part: GroupedAcquisition,
        shots: int,
        earlier: ReadoutModel | None,
    ) -> _Work:
        had, self._is_first = (0, True) if earlier is None else (self._shots, False)

        def adopt(model: ReadoutModel) -> None:
            self._shots = had + shots
            self._adopt(model)

        requests = experiment._requests(
            part.sampler.device, shots, self._flips, earlier, adopt, not self._twirl
        )
        return [(part, request) for request in requests]

    def _adopt(self, model: ReadoutModel) -> None:
        self.model = model
        for part in self._parts:
            part.follow(model)
