"""Qiskit's estimator interface on top of readout mitigation."""

from typing import Any

from qmt_plugin.base._checks import flag, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import CircuitBackend, Seed
from qmt_plugin.estimation.planning._planner import Goal
from qmt_plugin.experiments.states._acquisition import Acquisition
from qmt_plugin.experiments.states._calibrator import CalibrationOptions, Calibrator
from qmt_plugin.experiments.states._estimation import Estimation
from qmt_plugin.experiments.states._readout_calibrator import ReadoutCalibrator
from qmt_plugin.experiments.states._shadow_calibrator import ShadowCalibrator
from qmt_plugin.experiments.states._shadow_sampler import FEWEST_CALIBRATION_SHOTS
from qmt_plugin.preparation._preparation import PreparationChoice, PreparationLike
from qmt_plugin.primitives._pubs import PubEstimator
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._measurement import RandomizedMeasurement


class MitigatedEstimator(PubEstimator):
    """An ``EstimatorV2`` that tailors its settings, and corrects them with a ``ReadoutModel``.

    An axis correction follows the change of basis where a detector is tilted. Circuits may be
    transpiled or not. As in Qiskit, observables are as wide as the circuit that is passed. Results
    have ``evs``, ``stds``, and the calibration's part of those as ``calibration_stds``.

    Args:
        backend: A Qiskit ``BackendV2`` or ``SamplerV2``, or a Qibo or Qibolab backend.
        model: The calibration to use, which may be that of Pauli shadows. By default each qubit is
            calibrated alone when it is first measured, and that is kept for later calls.
        shots: A row gets so many for each setting that it takes to measure all terms, and shares
            them out by their variances. With a precision, the fewest of a row.
        default_precision: The standard error to reach, where a call names none. Shots of the
            circuits and of the calibration are added until every error bar is below it.
        max_shots: The most shots that a precision may spend on one row of parameters and its
            calibration together.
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
        model: ReadoutModel | ShadowCalibration | None = None,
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
        shots, choice = (
            whole_number(shots, "shots", minimum=2),
            PreparationChoice.of(preparation, has_state=True),
        )
        if not isinstance(model, ReadoutModel | ShadowCalibration | None):
            raise InputError(
                f"model has type {type(model).__name__}; give a ReadoutModel or ShadowCalibration."
            )
        checks = check_calibration, check_drift
        options = CalibrationOptions.of(
            model or True, calibration_shots, choice, flag(twirl, "twirl"), *checks, "model"
        )
        calibrator: Calibrator[Any] = ReadoutCalibrator(
            options, max(shots, FEWEST_CALIBRATION_SHOTS)
        )
        if isinstance(model, ShadowCalibration):
            calibrator = ShadowCalibrator(options, RandomizedMeasurement.pauli())
        else:
            # A twirl and known pulses rescale each Pauli string by a factor of its own.
            self._takes_projectors = (
                not twirl and choice.is_ideal and not (model and model.preparation)
            )
        goal = Goal(shots, None, max_shots, rounds, per_setting=True)
        super().__init__(
            Estimation(backend, calibrator, goal, seed, relaxation_time), default_precision
        )

    @property
    def model(self) -> ReadoutModel | ShadowCalibration | None:
        """The ``ReadoutModel`` of all qubits so far, or whatever calibration was given."""
        return self._estimation.calibrator.calibration

    def _sizes(self, part: Acquisition) -> dict[str, Any]:
        pairs = zip(part.planners, part.covers, strict=True)
        return {
            "groups": part.covers,
            "shots": [planner.shots // count for planner, count in pairs],
        }
