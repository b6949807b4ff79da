"""The estimator that is right with no options, for circuits and observables of either SDK."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._checks import complex_array, flag, real_array, standard_error, whole_number
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._extras import is_instance
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._types import Circuit, CircuitBackend, Observable, Seed
from qmt_plugin.circuits._state import State, read_state, with_values
from qmt_plugin.estimation.planning._planner import Goal
from qmt_plugin.experiments._experiment import first_cost, sent_jobs
from qmt_plugin.experiments.states._acquisition import Acquisition
from qmt_plugin.experiments.states._calibrator import CalibrationOptions, Calibrator
from qmt_plugin.experiments.states._estimation import Estimation, Task
from qmt_plugin.experiments.states._loop import warn_if_missed
from qmt_plugin.experiments.states._readout_calibrator import ReadoutCalibrator
from qmt_plugin.experiments.states._shadow_sampler import FEWEST_CALIBRATION_SHOTS
from qmt_plugin.experiments.states._twirl_calibrator import TwirlCalibrator
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.operators._observables import PauliSum, as_list, is_many, pauli_sum
from qmt_plugin.operators._stabilisers import with_stabilisers
from qmt_plugin.preparation._preparation import PreparationChoice, PreparationLike
from qmt_plugin.primitives._pubs import PubEstimator
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.summaries._summary import first_few
from qmt_plugin.uncertainty._estimate import Estimate

# Without a precision or a budget, each state gets so many shots, and so does the calibration.
_DEFAULT_SHOTS = 10_000
_DEFAULT_ROUNDS = 3


_Circuits = Circuit | Sequence[Circuit]
_Observables = Observable | Sequence[Observable]
_Values = (
    Sequence[float] | Sequence[Sequence[float]] | Mapping[Any, float] | np.typing.ArrayLike | None
)
_Estimates = Estimate | list[Estimate] | list[list[Estimate]] | list[list[list[Estimate]]]


class Estimator(PubEstimator):
    """Expectation values in the state that a circuit really prepares, free of readout errors.

    Each call tailors its settings, twirls the readout, and calibrates it beside the state. It is
    also a Qiskit ``EstimatorV2``.

    Args:
        backend: A Qiskit ``BackendV2`` or ``SamplerV2``, or a Qibo or Qibolab backend.
        preparation: ``"auto"`` measures the initial excitation where the backend can read a qubit
            in mid-circuit, and else warns. The other choices are those of ``ShadowExperiment``.
        twirl: ``False`` calibrates each detector and its tilt instead, which takes far more shots.
        model: A calibration to use in place of one with each call. There is then no twirl. A
            model of IQ points takes such points, and gives a leaked qubit's Paulis the value 0.
        entangled: Whether settings may also measure coupled pairs in Bell-type bases, where that
            saves shots. Their gates are twirled and calibrated with each call.
        seed: Fixes the results of a sequence of calls on a simulator.
        rounds: How often a call may wait for results. With 1 it plans from typical errors alone.
        max_shots: The most that a precision may spend for each state, with the calibration.
        relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> round(qmt.Estimator(AerSimulator(), seed=1).estimate(bell, "YY").value, 2)
        -1.0
    """

    def __init__(
        self,
        backend: CircuitBackend,
        *,
        preparation: PreparationLike | Literal["auto"] = "auto",
        twirl: bool = True,
        model: ReadoutModel | None = None,
        entangled: bool = False,
        seed: Seed = None,
        rounds: int = _DEFAULT_ROUNDS,
        max_shots: int = 10**8,
        relaxation_time: float | None = None,
    ) -> None:
        if not isinstance(model, ReadoutModel | None):
            raise InputError(f"model has type {type(model).__name__}; give a ReadoutModel.")
        device, twirls = (
            CircuitDevice.of(backend, relaxation_time),
            flag(twirl, "twirl") and not model,
        )
        if flag(entangled, "entangled") and not twirls:
            raise InputError(
                "entangled=True twirls its gates and calibrates them with each call. Leave out "
                f"{'the model' if model else 'twirl=False'}, or entangled."
            )
        if isinstance(preparation, str) and preparation == "auto":
            preparation = _automatic(device, model)
        choice = replace(PreparationChoice.of(preparation, has_state=True), skips_pulses=twirls)
        options = CalibrationOptions.of(model or True, None, choice, twirls, name="model")
        calibrator: Calibrator[Any] = TwirlCalibrator(options, bool(entangled))
        if not twirls:
            calibrator = ReadoutCalibrator(options, FEWEST_CALIBRATION_SHOTS, is_kept=False)
        # Its user has chosen an ideal start, or been warned of it, unless a model implies that.
        calibrator.heat = calibrator.heat if model else None
        goal = Goal(1, None, max_shots, whole_number(rounds, "rounds"))
        super().__init__(Estimation(backend, calibrator, goal, seed, relaxation_time), None)
        self._has_third_level = model is not None and model._has_third_level
        self._takes_projectors = "levels" if self._has_third_level else True

    def estimate(
        self,
        circuit: _Circuits,
        observables: _Observables,
        parameter_values: _Values = None,
        *,
        precision: float | None = None,
        budget: int | None = None,
        checkpoint: FilePath | None = None,
    ) -> _Estimates:
        """Return an ``Estimate``, or a list of them for a list of observables.

        Rows of parameter values add an outer list, and so does a list of circuits. All of them
        share one calibration, and their estimates know that when they are combined.

        Args:
            circuit: What prepares the state, in Qiskit or Qibo, compiled or not.
            observables: Pauli labels, dicts of them, operators of either SDK, or matrices. They act
                on all of a Qiskit circuit's qubits, or if fewer on those from before compiling. A
                ``StabilizerState`` or a bit string stands for the fidelity with that state.
            parameter_values: One value for each parameter, or rows of those.
            precision: The standard error that each value is to reach.
            budget: All shots of the call, the calibration's too. Without this or a precision,
                it is 10,000 for each state, and 10,000 more.
            checkpoint: A file that keeps every job as it finishes. The same call resumes from it,
                on an estimator that has made the same calls before.

        Raises:
            InputError: Something cannot run as it is. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for.
        """
        precision, budget = read_size(precision, budget)
        circuits = list(circuit) if isinstance(circuit, list | tuple) else [circuit]
        rows, has_rows = _rows_of(parameter_values)
        stderr = precision or (budget or _DEFAULT_SHOTS) ** -0.5
        rng = self._estimation.side_generator(may_resume=checkpoint is not None)
        read = partial(with_stabilisers, stderr=stderr, rng=rng, levels=self._has_third_level)
        groups = [
            _tasks(circuit, as_list(observables), rows, precision, read) for circuit in circuits
        ]
        with self._acquired(groups, checkpoint, budget) as (plans, _):
            found = [self._estimates(*pair) for pair in zip(groups, plans, strict=True)]
            warn_if_missed([part for parts in plans for part in parts])
        shaped: list[Any] = [
            [row if is_many(observables) else row[0] for row in rows_found] for rows_found in found
        ]
        shaped = shaped if has_rows else [rows_found[0] for rows_found in shaped]
        return shaped if isinstance(circuit, list | tuple) else shaped[0]

    def cost(
        self,
        circuit: _Circuits,
        observables: _Observables,
        parameter_values: _Values = None,
        *,
        precision: float | None = None,
        budget: int | None = None,
        checkpoint: FilePath | None = None,
    ) -> Cost:
        """Return the most that ``estimate`` would take with these arguments, and send nothing.

        For a precision, that is what ``max_shots`` allows. Give a budget to know the price.
        """
        twin = self._twin()
        call = partial(twin.estimate, circuit, observables, parameter_values)
        first = first_cost(partial(call, precision=precision, budget=budget))
        return replace(
            twin._estimation.with_later_rounds(first), overhead=twin._estimation.overhead
        )

    def submit(
        self,
        circuit: _Circuits,
        observables: _Observables,
        parameter_values: _Values = None,
        *,
        precision: float | None = None,
        budget: int | None = None,
        checkpoint: FilePath,
    ) -> list[str]:
        """Send what can be sent, and return the ids of those jobs at once.

        The same call to ``estimate`` collects them, in any process. Calling ``submit`` again sends
        nothing twice, and sends the next round if its jobs are done.
        """
        call = partial(self._twin().estimate, circuit, observables, parameter_values)
        return sent_jobs(
            partial(call, precision=precision, budget=budget), checkpoint, self.backend
        )

    def _twin(self) -> "Estimator":
        """Return an estimator whose next call is this one's, and leaves this one as it is."""
        twin = copy.copy(self)
        twin._estimation = self._estimation.twin()
        return twin

    def _acquired(
        self,
        groups: Sequence[Sequence[Task]],
        checkpoint: FilePath | None,
        budget: int | None = None,
    ) -> Any:
        tasks = [task for group in groups for task in group]
        precisions = [task.precision for task in tasks if task.precision is not None]
        if not precisions:
            states = sum(len(task.values) for task in tasks)
            budget = budget or _DEFAULT_SHOTS * (states + 1)
        # A PUB without a precision, among others that have one, gets about the default shots.
        default = _DEFAULT_SHOTS**-0.5 if precisions else None
        rng = self._estimation.side_generator(may_resume=checkpoint is not None)
        groups = [
            [_sampled(task, default, rng, self._has_third_level) for task in group]
            for group in groups
        ]
        return self._estimation.acquired(self, groups, checkpoint, budget)

    def _sizes(self, part: Acquisition) -> dict[str, Any]:
        return {"shots": [planner.shots for planner in part.planners]}


def _tasks(
    circuit: Any,
    given: list[Any],
    rows: list[Any],
    precision: float | None,
    read: Callable[..., PauliSum],
) -> list[Task]:
    """Read one circuit. A Qibo circuit holds its own values, so it has a task for each row."""
    bound = [with_values(circuit, row) for row in rows]
    if not is_instance(circuit, "qibo", "Circuit"):
        bound = [(circuit, np.array([values for _, values in bound]))]
    else:
        _warn_if_mirrored(given)
    # Observables that are as wide as a compiled circuit have been laid out on it.
    is_laid_out = any(
        _width(observable) == getattr(circuit, "num_qubits", None) for observable in given
    )
    states = [read_state(variant, virtual=not is_laid_out) for variant, _ in bound]
    given, width = (
        [_widened(observable, bound[0][0], states[0]) for observable in given],
        len(states[0].ends),
    )
    asked = _for_each_row([given] * len(rows), partial(read, width=width))
    different = set().union(*asked)
    if is_laid_out:
        _warn_if_moved(circuit, different)
    acts = np.vstack([np.zeros(width), *(observable.letters for observable in different)]).any(
        axis=0
    )
    narrow = {
        observable: replace(observable, letters=observable.letters[:, acts])
        for observable in different
    }
    each, tasks = ([narrow[observable] for observable in row] for row in asked), []
    for state, (_, values) in zip(states, bound, strict=True):
        values, state = np.atleast_2d(values), state.only(np.flatnonzero(acts).tolist())
        tasks.append(Task(state, values, [next(each) for _ in values], precision))
    return tasks


def _sampled(task: Task, default: float | None, rng: np.random.Generator, levels: bool) -> Task:
    """Return a task with any default precision, and with stabilisers for whole projectors."""
    precision = task.precision or default
    stderr, width = precision or _DEFAULT_SHOTS**-0.5, len(task.state.ends)
    read = partial(with_stabilisers, width=width, stderr=stderr, rng=rng, levels=levels)
    return replace(task, observables=_for_each_row(task.observables, read), precision=precision)


def _for_each_row(
    rows: Sequence[Sequence[Any]], read: Callable[[Any], PauliSum]
) -> list[list[PauliSum]]:
    """Read each observable once, but sample anew for each row, so that no two share their luck."""
    known: dict[int, PauliSum] = {}
    for row in rows:
        known |= {
            id(observable): read(observable) for observable in row if id(observable) not in known
        }
    return [
        [
            read(observable) if known[id(observable)].draws else known[id(observable)]
            for observable in row
        ]
        for row in rows
    ]


def _warn_if_moved(circuit: Any, observables: Iterable[PauliSum]) -> None:
    """Warn if observables would fit a circuit from before it was compiled too, and differ there."""
    final = [] if circuit.layout is None else circuit.layout.final_index_layout()
    if len(final) == circuit.num_qubits and any(
        (observable.letters[:, final] != observable.letters).any() for observable in observables
    ):
        warn(
            f"Compiling moved the circuit's qubits to {first_few(final)}, and kept its width. The "
            "observables are taken to be laid out already, as in Qiskit. If they are not, give "
            "observable.apply_layout(circuit.layout). The method run gives no such warning."
        )


def _warn_if_mirrored(observables: Sequence[Any]) -> None:
    """Warn if a bare matrix beside a Qibo circuit would mean something else in Qibo's order."""
    for observable in observables:
        if not isinstance(observable, np.ndarray | list | tuple):
            continue
        matrix = complex_array(observable, "The observable, if it is a matrix,")
        width = _width(matrix)
        if matrix.shape != (2**width,) * 2:
            continue
        mirror = np.arange(2**width).reshape((2,) * width).T.ravel()
        if not np.allclose(matrix[np.ix_(mirror, mirror)], matrix, atol=1e-9 * abs(matrix).max()):
            warn(
                "A bare matrix is read in Qiskit's order, with qubit 0 as the last factor, and "
                "Qibo's own matrices have it first. Give a Qibo Hamiltonian or a Qiskit "
                "SparsePauliOp, which say their order and give no warning."
            )
            return


def read_size(precision: float | None, budget: int | None) -> tuple[float | None, int | None]:
    """Check how the size of a call was given."""
    if precision is not None and budget is not None:
        raise InputError("Give a precision or a budget, and not both.")
    return standard_error(precision), None if budget is None else whole_number(budget, "budget")


def _automatic(device: CircuitDevice, model: ReadoutModel | None) -> PreparationLike:
    """Return the preparation that ``"auto"`` stands for."""
    if model is not None:
        return "ideal" if model.preparation is None else "measured"
    if device.capabilities.reads_twice and not device.fault_in_two_readings:
        return "measured"
    warn(
        f"{device.name} cannot read a qubit in mid-circuit, so the initial excitation is taken to "
        "be zero. If it is not, values come out too large by twice that on each qubit of a term. "
        'Give the populations as a Preparation, or preparation="measured" to find them by CNOTs.'
    )
    return "ideal"


def _rows_of(parameter_values: Any) -> tuple[list[Any], bool]:
    """Return the rows of parameter values, and whether they were given as rows."""
    if parameter_values is None or isinstance(parameter_values, Mapping):
        return [parameter_values], False
    is_list = isinstance(parameter_values, list | tuple) and len(parameter_values) > 0
    if is_list and all(isinstance(row, Mapping) for row in parameter_values):
        return list(parameter_values), True
    values = real_array(parameter_values, "parameter_values")
    if values.ndim == 0:
        raise InputError(
            f"parameter_values is the number {values}; give it in a list. If it is the size of "
            "the call, name it: precision= or budget=."
        )
    if values.ndim > 2 or (values.ndim == 2 and not len(values)):
        raise InputError(f"parameter_values has shape {values.shape}; give one row, or several.")
    return np.atleast_2d(values).tolist(), values.ndim == 2


def _width(observable: Any) -> int:
    first = next(iter(observable), "") if isinstance(observable, Mapping) else observable
    if isinstance(first, str):
        return len(first)
    is_matrix = isinstance(observable, np.ndarray) and observable.ndim == 2
    return len(first).bit_length() - 1 if is_matrix else getattr(observable, "num_qubits", -1)


def _widened(observable: Any, circuit: Any, state: State) -> Any:
    """Return an observable on all qubits, if it is Qibo's or its circuit was padded by Qibo."""
    meant, width = getattr(observable, "nqubits", None), len(state.ends)
    if meant is None:
        read = {wire for gate in getattr(circuit, "measurements", ()) for wire in gate.qubits}
        meant = len(read) if read == set(state.ends[: _width(observable)]) else width
    if not 0 < meant < width:
        return observable
    terms = pauli_sum(observable, meant, whole_projectors=True)
    return PauliSum(np.pad(terms.letters, ((0, 0), (0, width - meant))), terms.coefficients)
